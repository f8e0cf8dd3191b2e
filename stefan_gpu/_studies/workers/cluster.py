"""Shares tasks among the workers of a Dask cluster."""

import copy
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from ..._base import checks
from ..._base.errors import BackendError, ParameterError, one_line
from ..._base.progress import Meter
from ..._model.drivers import Paths, on_host
from ..._model.problem import Problem
from ..._model.settings import Settings
from ..._results.ledger import Batch
from .tasks import Order, backend_name, solve_task, split, task_size

_PATIENCE = 10  # seconds for a scheduler to answer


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


def _solve(problem: Problem, settings: Settings, task: range, rows: _Rows | None) -> Batch:
    return solve_task(_with_rows(problem, rows), settings, task)


class ClusterWorkers:
    def __init__(self, client: Any) -> None:
        self._client = client

    def backend(self, name: str) -> str:
        return str(self._client.submit(backend_name, name, pure=False).result())

    def run(self, order: Order, finished: Callable[[Batch], None], meter: Meter) -> None:
        problem, settings, replicates = order
        from distributed import as_completed

        client = self._client
        # Dask gives each task one of a worker's threads.
        settings = replace(settings, threads=settings.threads or 1)
        # Unlike scattered data, a task's result is made again when its worker dies.
        shared = client.submit(pickle.loads, pickle.dumps(_with_rows(problem, None)), pure=False)
        size = client.submit(task_size, shared, settings, pure=False).result()
        tasks = split(replicates, size, 4 * max(sum(client.nthreads().values()), 1))
        upcoming, arrivals = iter(tasks), as_completed(loop=client.loop)
        pending: set[Any] = set()

        def top_up() -> None:
            wanted = 2 * sum(client.nthreads().values()) + 2
            for task in islice(upcoming, max(wanted - len(pending), 0)):
                rows = None
                if isinstance(problem.driver, Paths):
                    first, stop = (end * settings.particles for end in (task.start, task.stop))
                    rows = _Rows(first, on_host(problem.driver.array[first:stop]))
                future = client.submit(_solve, shared, settings, task, rows, pure=False)
                pending.add(future)
                arrivals.add(future)

        try:
            top_up()
            for done, future in enumerate(arrivals, start=1):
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
