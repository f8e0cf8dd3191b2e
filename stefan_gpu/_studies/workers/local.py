"""Shares tasks among this machine's GPUs, or else its cores."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace

from ..._backends import get_backend
from ..._backends.contract import Backend
from ..._base.errors import BackendError
from ..._base.machine import available_cores
from ..._base.progress import Meter, portion
from ..._model.drivers import Brownian
from ..._model.problem import Problem
from ..._model.settings import Settings
from ..._results.ledger import Batch
from ..._solvers.particles import memory_budget
from .tasks import Order, backend_name, solve_task, split, task_size

# Bytes a particle with which a worker never has to save memory at the cost of time.
_COMFORT = {True: 128, False: 2048}


def _usable(backend: Backend, device: int) -> bool:
    try:
        with backend.using(device):
            return get_backend(backend.name) is backend
    except BackendError:
        return False


def _lanes(problem: Problem, settings: Settings, replicates: int) -> list[tuple[int, Settings]]:
    """Each worker's device, and its settings with its share of the threads and the memory."""
    backend = get_backend(settings.backend)
    if backend.devices():
        devices = [device for device in backend.devices()[:replicates] if _usable(backend, device)]
        return [(device, settings) for device in devices or [backend.current()]]
    cores, memory = settings.threads or available_cores(), memory_budget(backend, settings)
    brownian = isinstance(problem.driver, Brownian)
    each = _COMFORT[brownian] * max(settings.particles, 2**16)
    count = min(cores, replicates, memory // each, backend.max_workers)
    if count <= 1:
        return [(0, settings)]
    share = replace(settings, threads=cores // count, max_memory=memory // count)
    return [(0, share)] * count


class LocalWorkers:
    def backend(self, name: str) -> str:
        return backend_name(name)

    def run(self, order: Order, finished: Callable[[Batch], None], meter: Meter) -> None:
        problem, settings, replicates = order
        lanes = _lanes(problem, settings, len(replicates))
        tasks = split(replicates, task_size(problem, settings), len(lanes))
        backend = get_backend(settings.backend)
        if len(lanes) == 1 and not backend.devices():
            for index, task in enumerate(tasks):
                finished(solve_task(problem, settings, task, portion(meter, index, len(tasks))))
            return

        upcoming, stop = iter(tasks), threading.Event()
        results: queue.SimpleQueue[Batch | BaseException] = queue.SimpleQueue()
        underway = [0.0] * len(lanes)

        def work(lane: int, device: int, share: Settings) -> None:
            def progress(fraction: float) -> None:
                if stop.is_set():
                    raise CancelledError
                underway[lane] = fraction % 1

            try:
                with backend.using(device):
                    for task in upcoming:
                        results.put(solve_task(problem, share, task, progress))
            except BaseException as error:
                results.put(error)

        threads = [threading.Thread(target=work, args=(i, *lane)) for i, lane in enumerate(lanes)]
        try:
            for thread in threads:
                thread.start()
            done = 0
            while done < len(tasks):
                try:
                    result = results.get(timeout=0.1)
                except queue.Empty:
                    pass
                else:
                    if isinstance(result, BaseException):
                        raise result
                    finished(result)
                    done += 1
                meter(min((done + sum(underway)) / len(tasks), 1.0))
        finally:
            stop.set()
            for thread in threads:
                if thread.is_alive():
                    thread.join()
