"""Shares tasks among this machine's GPUs, or else its cores."""

import queue
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from ..._backends import backend_for, working_devices
from ..._base.machine import available_cores, usable_threads
from ..._base.progress import Meter, portion
from ..._base.threads import helpers
from ..._model.drivers import Brownian
from ..._model.problem import Problem
from ..._model.settings import Settings
from ..._results.ledger import Batch
from ..._solvers.conditional.solver import path_bytes
from ..._solvers.particles.solver import memory_budget
from .tasks import Order, backend_name, solve_task, split, task_size

# Bytes a particle with which a worker never has to save memory at the cost of time.
_COMFORT = {True: 128, False: 2048}


def _lanes(problem: Problem, settings: Settings, replicates: int) -> list[tuple[int, Settings]]:
    """Each worker's device, and its settings with its share of the threads and the memory."""
    backend = backend_for(problem, settings)
    if backend.devices():
        return [
            (device, settings) for device in islice(working_devices(problem, settings), replicates)
        ]
    cores, memory = (
        usable_threads(settings.threads or available_cores()),
        memory_budget(backend, settings),
    )
    brownian = isinstance(problem.driver, Brownian)
    each = _COMFORT[brownian] * max(settings.particles, 2**16)
    if settings.is_conditional:
        each = 2 * path_bytes(problem.driver, settings.steps) * (settings.particles + 2**10)
    count = min(cores, replicates, memory // each, backend.max_workers)
    if count <= 1:
        return [(0, settings)]
    share = replace(settings, threads=cores // count, max_memory=memory // count)
    return [(0, share)] * count


class LocalWorkers:
    def backend(self, problem: Problem, settings: Settings) -> str:
        return backend_name(problem, settings)

    def run(self, order: Order, finished: Callable[[Batch], None], meter: Meter) -> None:
        problem, settings, replicates = order
        lanes = _lanes(problem, settings, len(replicates))
        tasks = split(replicates, task_size(problem, settings), len(lanes))
        backend = backend_for(problem, settings)
        upcoming, underway = iter(tasks), [0.0] * len(lanes)
        results: queue.SimpleQueue[Batch] = queue.SimpleQueue()

        def work(lane: int) -> None:
            def progress(fraction: float) -> None:
                underway[lane] = fraction % 1

            device, share = lanes[lane]
            with backend.using(device):
                for task in upcoming:
                    results.put(solve_task(problem, share, task, progress))

        done = 0
        with helpers(work, len(lanes) if len(lanes) > 1 else 0) as threads:
            while done < len(tasks) and (any(t.is_alive() for t in threads) or not results.empty()):
                with suppress(queue.Empty):
                    finished(results.get(timeout=0.1))
                    done += 1
                meter(min((done + sum(underway)) / len(tasks), 1.0))
        with backend.using(lanes[0][0]):  # One lane needs no thread, and maybe none could start.
            for index, task in enumerate(upcoming):
                finished(solve_task(problem, settings, task, portion(meter, index, len(tasks))))
