"""Shares tasks among the workers of a Dask cluster."""

import asyncio
import copy
import pickle
import queue
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from ..._backends import backend_for, working_devices
from ..._base import checks
from ..._base.arrays import on_host
from ..._base.errors import BackendError, ParameterError, StefanError, one_line
from ..._base.progress import Meter
from ..._model import tiles
from ..._model.drivers import Paths
from ..._model.laws import Law
from ..._model.network.network import Network, with_laws
from ..._model.problem import (
    Model,
    Problem,
    feedback_of,
    law_of,
    laws_of,
    time_grid,
    with_delay,
    with_law,
)
from ..._model.sampler import Sampler
from ..._model.settings import Settings
from ..._results.ledger import Batch
from .tasks import Order, backend_name, solve_task, split, task_size

_PATIENCE = 10  # seconds for a scheduler to answer
_POLL = 0.5  # seconds
_DESERTED_POLLS = 6  # So many without a worker are worth a warning.
# By the names of Dask's errors, since older versions lack some of the classes.
_REMEDIES = {
    "KilledWorker": "check the workers' logs and memory",
    "NoWorkerError": "start some workers, or raise the scheduler's no-workers-timeout",
    "ModuleNotFoundError": (
        "install the same version of stefan-gpu on every worker, and the module of any Sampler"
    ),
}


@dataclass(frozen=True)
class _Rows:
    """A task's own rows of a user's paths, indexed like the whole array."""

    first: int
    rows: Any

    def __getitem__(self, index: tuple[slice, slice]) -> Any:
        rows, columns = index
        return self.rows[rows.start - self.first : rows.stop - self.first, columns]


def _with_rows(problem: Model, rows: _Rows | None) -> Model:
    if not (isinstance(problem, Problem) and isinstance(problem.driver, Paths)):
        return problem
    driver = copy.copy(problem.driver)
    driver.array = rows
    return replace(problem, driver=driver)


def _table_alone(law: Law) -> Law:
    return Law(law.table) if law.positions is None else law


def _portable(problem: Model) -> Model:
    """Workers need a law's table alone, and may lack the module that defines the law."""
    if isinstance(problem, Network):
        return with_laws(problem, [_table_alone(law) for law in laws_of(problem)])
    problem = with_law(problem, _table_alone(law_of(problem)))
    if (delay := feedback_of(problem).delay) is not None:
        problem = with_delay(problem, Law(delay.table))
    return _with_rows(problem, None)


def _pickled(problem: Model) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(_portable(problem)))
    except (pickle.PicklingError, TypeError) as error:
        raise ParameterError(
            f"{problem!r} cannot be sent to the cluster ({one_line(error)}): let its function "
            "refer to no open file, lock or connection"
        ) from error


def _seats(addresses: Iterable[str]) -> dict[str, int]:
    """Numbers the workers of each host."""
    hosts = groupby(sorted(addresses), lambda address: address.rpartition(":")[0])
    return {address: seat for _, group in hosts for seat, address in enumerate(group)}


def solve_seated(problem: Model, settings: Settings, task: range, seat: int) -> Batch:
    """Workers that see the same GPUs spread over them."""
    devices = list(working_devices(problem, settings)) or [0]
    with backend_for(problem, settings).using(devices[seat % len(devices)]):
        return solve_task(problem, settings, task)


def _solve(
    problem: Model, settings: Settings, task: range, rows: _Rows | None, seats: dict[str, int]
) -> Batch:
    from distributed import get_worker

    if isinstance(problem, Problem) and isinstance(problem.driver, Sampler):
        times = time_grid(problem.horizon, settings.steps * settings.stride)
        tiles.check_same_on_worker(problem.driver, times)
    return solve_seated(
        _with_rows(problem, rows), settings, task, seats.get(get_worker().address, 0)
    )


class ClusterWorkers:
    """The workers behind a Dask client. `folder` is where the study keeps what they finish."""

    def __init__(self, client: Any, folder: Path | None) -> None:
        self._client, self._folder = client, folder
        self._finished = 0  # replicates

    def _failure(self, cause: str) -> BackendError:
        """Make the error for a cluster that has failed, and say what became of the work."""
        if self._folder is None:
            kept = "Nothing is saved: pass folder= (--folder) so that a study can resume"
        else:
            kept = (
                f"This call has saved {self._finished:,} replicates in {self._folder}, and the "
                "same call resumes from all that are there"
            )
        return BackendError(f"{cause}. {kept}")

    def _lost_client(self) -> BackendError:
        status = self._client.status
        state = "has lost its scheduler" if status == "connecting" else f"is {status}"
        return self._failure(f"the Dask client {state}: connect again")

    @contextmanager
    def _translating(self) -> Iterator[None]:
        """Report whatever a call of Dask raises as a `BackendError`.

        Dask's failures have no common base class, and a closed client raises even AttributeError.
        This package's own errors come from a task, and keep their type, as do those that the
        function of a `Sampler` raises.
        """
        try:
            yield
        except StefanError:
            raise
        except (Exception, asyncio.CancelledError) as error:
            if tiles.is_from_function(error):
                raise
            if self._client.status != "running":
                raise self._lost_client() from error
            kind = type(error).__name__
            remedy = _REMEDIES.get(kind, "check the logs of the scheduler and the workers")
            cause = f"the cluster gave up a task ({kind}: {one_line(error)}): {remedy}"
            raise self._failure(cause) from error

    def _threads(self) -> dict[str, int]:
        """Ask for each worker's address and number of threads."""
        with self._translating():
            return dict(self._client.nthreads())

    def _submit(self, done: queue.SimpleQueue[Any], function: Any, *arguments: Any) -> Any:
        with self._translating():
            future = self._client.submit(function, *arguments, pure=False)
            future.add_done_callback(done.put)
        return future

    def _result(self, future: Any) -> Any:
        with self._translating():
            return future.result()

    def _next(self, done: queue.SimpleQueue[Any]) -> Any:
        """Wait for the next future to end, even without workers: a batch queue may start some."""
        deserted = 0
        while True:
            with suppress(queue.Empty):
                return done.get(timeout=_POLL)
            if self._client.status != "running":
                raise self._lost_client()
            deserted = 0 if self._threads() else deserted + 1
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
        return self._result(future)

    def backend(self, problem: Model, settings: Settings) -> str:
        return str(self._call(backend_name, _portable(problem), settings))

    def run(self, order: Order, finished: Callable[[Batch], None], meter: Meter) -> None:
        problem, settings, replicates = order
        # Dask gives each task one of a worker's threads.
        settings = replace(settings, threads=settings.threads or 1)
        # Unlike scattered data, a task's result is made again when its worker dies.
        pickled = _pickled(problem)
        with self._translating():
            shared = self._client.submit(pickle.loads, pickled, pure=False)
        size = self._call(task_size, shared, settings)
        tasks = split(replicates, size, 4 * max(sum(self._threads().values()), 1))
        upcoming = iter(tasks)
        arrivals: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending: set[Any] = set()

        def top_up() -> None:
            threads = self._threads()
            wanted, seats = 2 * sum(threads.values()) + 2, _seats(threads)
            for task in islice(upcoming, max(wanted - len(pending), 0)):
                rows = None
                if isinstance(problem, Problem) and isinstance(problem.driver, Paths):
                    first, stop = (end * settings.particles for end in (task.start, task.stop))
                    rows = _Rows(first, on_host(problem.driver.array[first:stop]))
                pending.add(self._submit(arrivals, _solve, shared, settings, task, rows, seats))

        try:
            top_up()
            for done in range(1, len(tasks) + 1):
                future = self._next(arrivals)
                batch = self._result(future)
                finished(batch)
                self._finished += len(batch.absorbed)
                pending.remove(future)
                meter(done / len(tasks))
                if done < len(tasks):
                    top_up()
        finally:
            if pending and self._client.status == "running":
                with suppress(BackendError), self._translating():  # The first failure matters.
                    self._client.cancel(list(pending))


@contextmanager
def connected(client: Any, folder: Path | None = None) -> Iterator[ClusterWorkers]:
    """Reach the workers through a Dask client, which stays open, or a scheduler's address."""
    try:
        from distributed import Client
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
        yield ClusterWorkers(opened, folder)
    finally:
        if opened is not client:
            with suppress(OSError):  # A scheduler that has gone must not cost a finished study.
                opened.close()
