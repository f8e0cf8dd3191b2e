"""Shares tasks among the workers of a Dask cluster."""

import copy
import pickle
import queue
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import Any

from ..._backends import backend_for, working_devices
from ..._base import checks
from ..._base.arrays import on_host
from ..._base.errors import BackendError, ParameterError, one_line
from ..._base.progress import Meter
from ..._model.drivers import Paths
from ..._model.laws import Law
from ..._model.problem import Problem, feedback_of, law_of, with_delay, with_law
from ..._model.settings import Settings
from ..._results.ledger import Batch
from .tasks import Order, backend_name, solve_task, split, task_size

_PATIENCE = 10  # seconds for a scheduler to answer
_POLL = 0.5  # seconds
_DESERTED_POLLS = 6  # So many without a worker are worth a warning.


@dataclass(frozen=True)
class _Rows:
    """A task's own rows of a user's paths, indexed like the whole array."""

    first: int
    rows: Any

    def __getitem__(self, index: tuple[slice, slice]) -> Any:
        rows, columns = index
        return self.rows[rows.start - self.first : rows.stop - self.first, columns]


def _with_rows(problem: Problem, rows: _Rows | None) -> Problem:
    if not isinstance(problem.driver, Paths):
        return problem
    driver = copy.copy(problem.driver)
    driver.array = rows
    return replace(problem, driver=driver)


def _portable(problem: Problem) -> Problem:
    """Workers need a law's table alone, and may lack the module that defines the law."""
    if law_of(problem).positions is None:
        problem = with_law(problem, Law(law_of(problem).table))
    if (delay := feedback_of(problem).delay) is not None:
        problem = with_delay(problem, Law(delay.table))
    return _with_rows(problem, None)


def _seats(addresses: Iterable[str]) -> dict[str, int]:
    """Numbers the workers of each host."""
    hosts = groupby(sorted(addresses), lambda address: address.rpartition(":")[0])
    return {address: seat for _, group in hosts for seat, address in enumerate(group)}


def solve_seated(problem: Problem, settings: Settings, task: range, seat: int) -> Batch:
    """Workers that see the same GPUs spread over them."""
    devices = list(working_devices(problem, settings)) or [0]
    with backend_for(problem, settings).using(devices[seat % len(devices)]):
        return solve_task(problem, settings, task)


def _solve(
    problem: Problem, settings: Settings, task: range, rows: _Rows | None, seats: dict[str, int]
) -> Batch:
    from distributed import get_worker

    return solve_seated(
        _with_rows(problem, rows), settings, task, seats.get(get_worker().address, 0)
    )


class ClusterWorkers:
    def __init__(self, client: Any) -> None:
        self._client = client

    def _submit(self, done: queue.SimpleQueue[Any], function: Any, *arguments: Any) -> Any:
        future = self._client.submit(function, *arguments, pure=False)
        future.add_done_callback(done.put)
        return future

    def _next(self, done: queue.SimpleQueue[Any]) -> Any:
        """The next future to end. Workers may yet come, as from a batch queue, so it waits on."""
        deserted = 0
        while True:
            with suppress(queue.Empty):
                return done.get(timeout=_POLL)
            if self._client.status != "running":
                raise BackendError(
                    f"the Dask client is {self._client.status}: connect again; "
                    "with a folder the study resumes"
                )
            deserted = 0 if self._client.nthreads() else deserted + 1
            if deserted == _DESERTED_POLLS:
                warnings.warn(
                    "the cluster has no workers, so the study is waiting: start some, or stop it "
                    "with Ctrl-C; with a folder it resumes",
                    stacklevel=2,
                )

    def _call(self, function: Any, *arguments: Any) -> Any:
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        future = self._submit(done, function, *arguments)
        self._next(done)
        return future.result()

    def backend(self, problem: Problem, settings: Settings) -> str:
        return str(self._call(backend_name, _portable(problem), settings))

    def run(self, order: Order, finished: Callable[[Batch], None], meter: Meter) -> None:
        import cloudpickle

        problem, settings, replicates = order
        client = self._client
        # Dask gives each task one of a worker's threads.
        settings = replace(settings, threads=settings.threads or 1)
        # Unlike scattered data, a task's result is made again when its worker dies.
        shared = client.submit(pickle.loads, cloudpickle.dumps(_portable(problem)), pure=False)
        size = self._call(task_size, shared, settings)
        tasks = split(replicates, size, 4 * max(sum(client.nthreads().values()), 1))
        upcoming = iter(tasks)
        arrivals: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending: set[Any] = set()

        def top_up() -> None:
            threads = client.nthreads()
            wanted, seats = 2 * sum(threads.values()) + 2, _seats(threads)
            for task in islice(upcoming, max(wanted - len(pending), 0)):
                rows = None
                if isinstance(problem.driver, Paths):
                    first, stop = (end * settings.particles for end in (task.start, task.stop))
                    rows = _Rows(first, on_host(problem.driver.array[first:stop]))
                pending.add(self._submit(arrivals, _solve, shared, settings, task, rows, seats))

        try:
            top_up()
            for done in range(1, len(tasks) + 1):
                future = self._next(arrivals)
                finished(future.result())
                pending.remove(future)
                meter(done / len(tasks))
                top_up()
        finally:
            if client.status == "running":
                client.cancel(list(pending))


@contextmanager
def connected(client: Any) -> Iterator[ClusterWorkers]:
    """`client` is a Dask client, which stays open, or a scheduler's address."""
    try:
        from distributed import Client, KilledWorker
        from distributed.client import FutureCancelledError
        from distributed.comm import get_address_host_port
    except ImportError:
        raise BackendError(
            "a cluster needs Dask: in the checkout run pip install '.[dask]'"
        ) from None
    if not isinstance(client, Client | str) or client == "":
        raise ParameterError(
            f"client must be a distributed.Client or an address, got {checks.shown(client)}"
        )
    opened: Any = client
    try:
        if isinstance(client, str):
            get_address_host_port(client)  # A client that fails on this cannot even be closed.
            opened = Client(client, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"no Dask scheduler answers at {client!r} ({one_line(error)}): "
            "check the address that `dask scheduler` printed"
        ) from None
    try:
        if opened.status != "running":
            raise BackendError(f"the Dask client is {opened.status}: pass one that is running")
        yield ClusterWorkers(opened)
    except (KilledWorker, FutureCancelledError) as error:
        raise BackendError(
            f"the cluster gave up a task ({type(error).__name__}): check the workers' logs and "
            "memory, then run the study again; with a folder it resumes"
        ) from error
    finally:
        if opened is not client:
            opened.close()
