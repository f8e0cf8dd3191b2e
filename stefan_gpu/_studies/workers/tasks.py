"""The unit of work that a thread, a GPU or a Dask worker takes: some consecutive replicates."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._backends import backend_for
from ..._base.errors import ResourceError
from ..._base.progress import Meter, silent
from ..._base.types import Absorbed
from ..._model.problem import Problem
from ..._model.settings import Settings
from ..._results.jumps import Verdict
from ..._results.ledger import Batch, jump_rows, verdict_rows
from ..._solvers.simulate import solver_for

_MAX_TASK = 256  # replicates
_MAX_POINTS = 2**21  # of a task's loss curves
_TASK_POINTS = 2**24  # of the paths of a task that is not batched: a fraction of a second
_LEAST_STEPS = 256  # A shorter path costs no less.


class Order(NamedTuple):
    problem: Problem
    settings: Settings
    replicates: Sequence[int]


class Workers(Protocol):
    def backend(self, problem: Problem, settings: Settings) -> str:
        """The backend that would run there."""

    def run(self, order: Order, finished: Callable[[Batch], None], meter: Meter) -> None:
        """Solves the replicates, and calls `finished` from the calling thread."""


def backend_name(problem: Problem, settings: Settings) -> str:
    return backend_for(problem, settings).name


def task_size(problem: Problem, settings: Settings) -> int:
    """Replicates enough to hide a task's overhead, and few enough that losing one costs little."""
    size = solver_for(problem, settings).batch_size()
    if size == 0:
        steps = max(settings.steps * settings.stride, _LEAST_STEPS)
        size = _TASK_POINTS // (settings.particles * steps)
    return max(1, min(size, _MAX_TASK, _MAX_POINTS // settings.steps))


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


def solve_task(problem: Problem, settings: Settings, task: range, meter: Meter = silent) -> Batch:
    """Solves as many replicates at once as the backend likes, and fewer if memory runs out."""
    solver, began = solver_for(problem, settings), time.perf_counter()
    size = max(1, solver.batch_size())
    absorbed: list[Absorbed] = []
    verdicts: list[Verdict] = []

    def progress(fraction: float) -> None:
        meter((len(absorbed) + fraction * len(part)) / len(task))

    while part := task[len(absorbed) : len(absorbed) + size]:
        try:
            with solver.open(part) as system:
                counts, judged = solver.solve(system, progress)
            absorbed.extend(counts)
            verdicts += judged
        except ResourceError:
            if len(part) == 1:
                raise
            size = len(part) // 2
    seconds = time.perf_counter() - began
    largest, every = verdict_rows(verdicts), jump_rows(task.start, verdicts)
    return Batch(task.start, np.array(absorbed), largest, seconds, solver.backend.name, every)
