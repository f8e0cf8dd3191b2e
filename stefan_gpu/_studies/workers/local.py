"""Shares tasks among this machine's GPUs, or else its cores."""

import queue
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from ..._backends import backend_for, settled, working_devices
from ..._base.machine import available_cores, usable_threads
from ..._base.progress import Meter, portion
from ..._base.threads import helpers
from ..._model.problem import Model
from ..._model.settings import Settings
from ..._results.ledger import Batch
from ..._solvers.simulate import study_solver
from .tasks import Order, backend_name, solve_task, split, task_size


def _lanes(problem: Model, settings: Settings, replicates: int) -> list[tuple[int, Settings]]:
    """Each worker's device, and its settings with its share of the threads and the memory."""
    solver = study_solver(problem, settings)
    if solver.backend.devices():
        devices = islice(working_devices(problem, settings), replicates)
        return [(device, settings) for device in devices]
    cores, memory = usable_threads(settings.threads or available_cores()), solver.memory_budget()
    count = min(cores, replicates, memory // solver.comfortable_bytes(), solver.backend.max_workers)
    if count <= 1:
        return [(0, settings)]
    share = replace(settings, threads=cores // count, max_memory=memory // count)
    return [(0, share)] * count


class LocalWorkers:
    def backend(self, problem: Model, settings: Settings) -> str:
        return backend_name(problem, settings)

    def run(self, order: Order, finished: Callable[[Batch], None], meter: Meter) -> None:
        problem, settings, replicates = order
        settings = settled(problem, settings, len(replicates))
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
