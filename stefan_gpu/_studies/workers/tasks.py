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
from ..._results.ledger import Batch, verdict_rows
from ..._solvers.particles.solver import open_system, solve_and_judge

_MAX_TASK = 256  # replicates
_MAX_POINTS = 2**21  # of a task's loss curves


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


def _batch_size(problem: Problem, settings: Settings) -> int:
    """How many replicates the backend would solve as one job, or 0 if it does not batch them."""
    return (
        backend_for(problem, settings).batch_particles(problem.driver, settings)
        // settings.particles
    )


def task_size(problem: Problem, settings: Settings) -> int:
    """Replicates enough to hide a task's overhead, and few enough that losing one costs little."""
    size = _batch_size(problem, settings)
    if size == 0:
        size = 2**24 // (settings.particles * max(settings.steps * settings.stride, 256))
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
    backend, began = backend_for(problem, settings), time.perf_counter()
    size = max(1, _batch_size(problem, settings))
    absorbed: list[Absorbed] = []
    verdicts: list[Verdict] = []

    def progress(fraction: float) -> None:
        meter((len(absorbed) + fraction * len(part)) / len(task))

    while part := task[len(absorbed) : len(absorbed) + size]:
        try:
            with open_system(problem, settings, backend, part) as system:
                counts, judged = solve_and_judge(problem, system, backend, progress)
            absorbed.extend(counts)
            verdicts += judged
        except ResourceError:
            if len(part) == 1:
                raise
            size = len(part) // 2
    seconds = time.perf_counter() - began
    return Batch(task.start, np.array(absorbed), verdict_rows(verdicts), seconds, backend.name)
