"""The unit of work that a thread, a GPU or a Dask worker takes: some consecutive replicates."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import ResourceError
from ..._base.progress import Meter, silent
from ..._model.network.network import Network
from ..._model.problem import Model
from ..._model.settings import Settings
from ..._model.tail import likelihood_ratios
from ..._results.jumps import Verdict
from ..._results.ledger import Batch, jump_rows, verdict_rows
from ..._solvers.simulate import study_solver
from ..._solvers.solver import Solved

_MAX_TASK = 256  # replicates
# A small network takes some 50 microseconds, so tasks of 256 would spend a sixth on their overhead.
_MAX_NETWORK_TASK = 1024
_MAX_POINTS = 2**21  # of a task's loss curves
_TASK_POINTS = 2**24  # of the paths of a task that is not batched: a fraction of a second
_LEAST_STEPS = 256  # A shorter path costs no less.


class Order(NamedTuple):
    problem: Model
    settings: Settings
    replicates: Sequence[int]


class Workers(Protocol):
    def backend(self, problem: Model, settings: Settings) -> str:
        """The backend that would run there."""

    def run(self, order: Order, finished: Callable[[Batch], None], meter: Meter) -> None:
        """Solves the replicates, and calls `finished` from the calling thread."""


def backend_name(problem: Model, settings: Settings) -> str:
    return study_solver(problem, settings).backend.name


def task_size(problem: Model, settings: Settings) -> int:
    """Replicates enough to hide a task's overhead, and few enough that losing one costs little."""
    size = study_solver(problem, settings).batch_size()
    if size == 0:
        steps = max(settings.steps * settings.stride, _LEAST_STEPS)
        size = _TASK_POINTS // (settings.particles * steps)
    most = _MAX_NETWORK_TASK if isinstance(problem, Network) else _MAX_TASK
    return max(1, min(size, most, _MAX_POINTS // settings.steps))


def split(replicates: Sequence[int], size: int, workers: int) -> list[range]:
    """Consecutive replicates in tasks of at most `size`, about equally many for each worker."""
    rounds = -(-len(replicates) // (size * workers))
    size = -(-len(replicates) // (rounds * workers))
    tasks: list[range] = []
    for replicate in replicates:
        if tasks and tasks[-1].stop == replicate and len(tasks[-1]) < size:
            tasks[-1] = range(tasks[-1].start, replicate + 1)
        else:
            tasks.append(range(replicate, replicate + 1))
    return tasks


def solve_task(problem: Model, settings: Settings, task: range, meter: Meter = silent) -> Batch:
    """Solves as many replicates at once as the backend likes, and fewer if memory runs out."""
    solver, began = study_solver(problem, settings), time.perf_counter()
    size = max(1, solver.batch_size())
    parts: list[Solved] = []
    verdicts: list[Verdict] = []

    def progress(fraction: float) -> None:
        meter((len(verdicts) + fraction * len(part)) / len(task))

    while part := task[len(verdicts) : len(verdicts) + size]:
        try:
            parts.append(solver.solve_replicates(part, progress))
            verdicts += parts[-1].verdicts
        except ResourceError:
            if len(part) == 1:
                raise
            size = len(part) // 2
    seconds = time.perf_counter() - began
    largest, every = verdict_rows(verdicts), jump_rows(task.start, verdicts)
    absorbed = _joined([solved.absorbed for solved in parts])
    events = [solved.node_failures for solved in parts if solved.node_failures is not None]
    failures = _joined(events) if events else None
    weights = None
    if settings.tail is not None:
        ends = _joined([solved.common_ends for solved in parts if solved.common_ends is not None])
        weights = likelihood_ratios(problem, settings.tail, ends)
    backend = solver.backend.name
    return Batch(task.start, absorbed, largest, seconds, backend, every, failures, weights)


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
