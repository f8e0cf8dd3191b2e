"""Times each backend on this machine, and checks that they all give the same counts."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import BackendError, ResourceError
from .._model.drivers import Brownian, FractionalBrownian
from .._model.problem import Problem
from .._solvers.simulate import simulate
from .replicate import replicate

SMALL = 64  # NumPy gets only runs that are so many times smaller, and the others get both sizes.
_ROUNDS, _ENOUGH = 3, 1.5  # The best of so many runs counts, unless they pass so many seconds.
_BANKS = 200
# The choice of "auto" counts as right if it loses no more than this factor and so many seconds.
_CLOSE_FACTOR, _CLOSE_SECONDS = 1.25, 0.005


class Workload(NamedTuple):
    name: str
    size: int
    described: str  # with a place for the size
    run: Callable[..., Any]  # takes the size and the options


class Timing(NamedTuple):
    workload: str
    size: str
    seconds: dict[str, float | None]  # by backend: None where it failed or memory was short
    counts_agree: bool
    errors: dict[str, str]  # of the backends that failed
    auto: str | None  # the backend that "auto" took, if both cuda and cpu were timed

    @property
    def fastest(self) -> str | None:
        timed = {name: own for name, own in self.seconds.items() if own}
        return min(timed, key=timed.__getitem__, default=None)

    @property
    def auto_is_right(self) -> bool | None:
        """Whether "auto" took a backend that was about as fast as any, if it had a choice."""
        chosen, best = (self.seconds.get(name or "") for name in (self.auto, self.fastest))
        return chosen <= _CLOSE_FACTOR * best + _CLOSE_SECONDS if chosen and best else None

    @property
    def speedups(self) -> dict[str, float]:
        """Over the cpu backend, or without that over NumPy."""
        unit = self.seconds.get("cpu") or self.seconds.get("numpy")
        return {name: unit / own for name, own in self.seconds.items() if unit and own}


def workloads() -> list[Workload]:
    from scipy import stats

    law = stats.gamma(2, scale=1 / 3)
    jumping, calm = Problem(1.5, law, 0.02), Problem(0.5, law, 0.02)
    smooth = Problem(0.5, law, 1.0, FractionalBrownian(0.7, 0.02**0.5, method="bisection"))
    capital = stats.gamma(9, scale=0.3).ppf((np.arange(_BANKS) + 0.5) / _BANKS)
    banks = Problem(2.0, capital, 1.0, Brownian(0.8), common=Brownian(0.6))
    return [
        Workload(
            "Brownian",
            4_000_000,
            "{:,} particles x 4,096 steps",
            lambda size, **how: simulate(jumping, size, 4096, **how),
        ),
        Workload(
            "bisected",
            1_000_000,
            "{:,} particles x 4,096 steps",
            lambda size, **how: simulate(smooth, size, 4096, **how),
        ),
        Workload(
            "conditional",
            2**16,
            "{:,} paths x 1,024 steps",
            lambda size, **how: simulate(calm, size, 1024, sampling="conditional", **how),
        ),
        Workload(
            "many systems",
            4000,
            f"{{:,}} x {_BANKS} banks x 1,000 steps",
            lambda size, **how: replicate(banks, size, _BANKS, 1000, **how),
        ),
    ]


def _timed(workload: Workload, size: int, backend: str) -> tuple[float, Any]:
    """The counts come back to the host, so a device has finished when the clock is read."""
    times: list[float] = []
    with warnings.catch_warnings(action="ignore"):
        how = {"seed": 1, "backend": backend, "progress": False}
        workload.run(max(size // SMALL, 2), **how)  # compiles, checks and fills the caches
        while len(times) < _ROUNDS and sum(times) < _ENOUGH:
            began = time.perf_counter()
            counts = workload.run(size, **how).absorbed
            times.append(time.perf_counter() - began)
    return min(times), counts


def _auto_choice(workload: Workload, size: int) -> str | None:
    """Run the workload once more, to see where "auto" sends it now that the GPU has started."""
    with warnings.catch_warnings(action="ignore"), suppress(BackendError, ResourceError):
        return str(workload.run(size, seed=1, backend="auto", progress=False).backend)
    return None


def _compared(workload: Workload, size: int, backends: Sequence[str]) -> Timing:
    seconds: dict[str, float | None] = dict.fromkeys(backends)
    found, errors = [], {}
    for backend in backends:
        try:
            seconds[backend], counts = _timed(workload, size, backend)
        except ResourceError:
            continue
        except BackendError as error:
            errors[backend] = str(error)
            continue
        found.append(counts)
    agree = all(np.array_equal(counts, found[0]) for counts in found)
    auto = _auto_choice(workload, size) if seconds.get("cuda") and seconds.get("cpu") else None
    return Timing(workload.name, workload.described.format(size), seconds, agree, errors, auto)


def timings(backends: Sequence[str]) -> Iterator[Timing]:
    compiled = [backend for backend in backends if backend != "numpy"]
    for workload in workloads():
        yield _compared(workload, max(workload.size // SMALL, 2), backends)
        if compiled:
            yield _compared(workload, workload.size, compiled)
