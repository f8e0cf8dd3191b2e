"""What every study shares: its seed, its workers, its folder and its progress bar."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._base import checks
from .._base.atomic import check_writable, checked_path
from .._base.errors import FileError
from .._base.machine import require_memory
from .._base.progress import Meter, Progress, metering, portion
from .._base.types import PathLike
from .._model.problem import Model, Problem, common_of, laws_of, noise_of
from .._model.settings import Settings, checked_seed
from .._results.ledger import Batch, Ledger, joined
from .._results.missed_loss import missed_loss
from .._results.studies import Study
from .._storage import folder as folders
from .workers.cluster import connected
from .workers.local import LocalWorkers
from .workers.tasks import Order, Workers


def study_seed(seed: Any, folder: PathLike | None) -> int:
    return checked_seed(folders.stored_seed(folder) if seed is None else seed)


def checked_replicates(replicates: Any, least: int) -> int:
    return checks.count("replicates", replicates, least, checks.MAX_REPLICATES)


class Series:
    """The replicates of one run. Each is solved once, and kept in the folder if there is one."""

    def __init__(
        self, problem: Model, settings: Settings, workers: Workers, folder: Path | None
    ) -> None:
        # Counts depend on the FFT's rounding, so one backend must make them all.
        uses_fft = isinstance(problem, Problem) and noise_of(problem).uses_fft
        if uses_fft:
            settings = replace(settings, backend=workers.backend(problem, settings))
        if folder is not None:
            options = settings.options() | {"stride": settings.stride}
            if settings.common_steps:
                options["common_steps"] = settings.common_steps
            # A Study has an even grid, so `load` must not make one of a folder with another.
            function = "replicate" if settings.times is None else "solve"
            problem, version = folders.claim(folder, function, problem, options)
            settings = replace(settings, sees_between=version >= folders.SEES_BETWEEN_SINCE)
        self._workers, self._folder, self.ledger = workers, folder, Ledger(problem, settings)
        for batch in folders.batches(folder, problem, settings) if folder else ():
            if uses_fft and batch.backend != settings.backend:
                raise FileError(
                    f"{folder} holds fractional replicates from backend={batch.backend}, got "
                    f"{settings.backend}, which rounds differently: use that one or another folder"
                )
            self.ledger.enter(batch)

    def _finished(self, batch: Batch) -> None:
        if self._folder is not None:
            folders.add(self._folder, self.ledger.settings, batch)
        self.ledger.enter(batch)

    def study(self, replicates: Sequence[int], confidence: float, meter: Meter) -> Study:
        ledger = self.ledger
        each = 24 * (ledger.settings.steps + 1) + 200
        require_memory("the loss curves", len(replicates), each, "replicates")
        if missing := ledger.missing(replicates):
            if self._folder is not None:
                check_writable(self._folder / "replicates")
            # The quantile table and a function's values are made once, for all the workers.
            for law in laws_of(ledger.problem):
                law.for_particles(ledger.settings.particles)
            common_of(ledger.problem).on_grid(ledger.settings.steps)
            share = len(missing) / len(replicates)
            order = Order(ledger.problem, ledger.settings, missing)
            self._workers.run(order, self._finished, lambda done: meter(1 - share + share * done))
        study = ledger.study(replicates, confidence)
        final_counts = study._own("absorbed")[:, -1]
        missed = missed_loss(study.problem, study.steps, final_counts, study.particles)
        return replace(study, notes=study.notes + missed) if missed else study


class Session:
    def __init__(self, workers: Workers, folder: Path | None, meter: Meter) -> None:
        self._workers, self._folder, self.meter = workers, folder, meter
        self.backend = ""
        self.notes: tuple[str, ...] = ()  # of all its studies

    def claim(self, function: str, problem: Problem, options: dict[str, Any]) -> None:
        """Ties the folder to a study of several series. More replicates may be asked for later."""
        if self._folder is not None:
            fixed = {k: v for k, v in options.items() if k not in ("replicates", "confidence")}
            folders.claim(self._folder, function, problem, fixed)

    def series(self, problem: Model, settings: Settings, name: str = "") -> Series:
        return Series(problem, settings, self._workers, self._folder and self._folder / name)

    def note(self, study: Study) -> Study:
        self.backend = joined(filter(None, (self.backend, study.backend)))
        self.notes = tuple(dict.fromkeys(self.notes + study.notes))
        return study

    def studies(
        self, runs: Mapping[str, tuple[Model, Settings]], replicates: int, confidence: float
    ) -> Iterator[Study]:
        """A study of each named run, one in memory at a time."""
        for index, (name, run) in enumerate(runs.items()):
            meter = portion(self.meter, index, len(runs))
            yield self.note(self.series(*run, name).study(range(replicates), confidence, meter))


@contextmanager
def session(
    label: str, folder: PathLike | None, client: Any, progress: Progress
) -> Iterator[Session]:
    place = None if folder is None else checked_path(folder)
    with (
        nullcontext(LocalWorkers()) if client is None else connected(client, place) as workers,
        metering(progress, label) as meter,
    ):
        yield Session(workers, place, meter)
