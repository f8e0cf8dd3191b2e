"""A problem and its settings as the kernels see them."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from .._base.errors import ParameterError
from .._base.types import Absorbed, Floats, Singles, Words
from .._model.defaults import SAMPLINGS
from .._model.feedback import Feedback, OnGrid
from .._model.laws import Law
from .._model.problem import (
    Problem,
    continuity_lifts,
    continuity_shift,
    feedback_of,
    law_of,
    noise_of,
)
from .._model.quantiles import WORDS, QuantileTable
from .._model.settings import Settings, avalanche
from .._model.shapes import Tabulated
from . import boundary
from .shifts import SLACK, Shifts

GUIDE_SHIFT = 18
PROFILE_WORDS = 17
_LEVEL_GUIDES, _GUIDED = 2**13, (1e-4, 0.99)  # for a level's cell, and the quantiles that they span
# Positions stay between these, so that no float32 product overflows or goes subnormal.
_TINY, _HUGE = 2.0**-60, 2.0**60
_SMALLEST = 2.0**-100  # Likewise for drifts and slopes.
_TOUCH_EXPONENT = 20  # A bridge is left alone if it touches with a chance under exp(-2 * 20).

# Mirrors kernels/params.h.
PARAMS = np.dtype(
    [(name, "f8") for name in ("alpha", "shift", "per_length")]
    + [("knots", "u8"), ("guides", "u8"), ("guide_top", "f8"), ("weights", "u8"), ("echoes", "u8")]
    + [("first_lag", "u4"), ("last_lag", "u4")]
    + [("shifts", "u8"), ("peaks", "u8"), ("peak_span", "u4"), ("stream", "u4")]
    + [(name, "u4") for name in ("particles", "steps", "odd_unit", "implicit")]
    + [("key", "u4", 2), ("first_replicate", "u4"), ("sampling", "u4")]
    + [(name, "f4") for name in ("step_variance", "step_drift", "end_mean", "end_deviation")]
    + [(name, "f4") for name in ("reach", "shift_up", "shift_down")]
    + [("avalanche", "u4"), ("index_bits", "u4"), ("directions", "u4", (64, 32))],
    align=True,
)


class Quantiles(NamedTuple):
    """Mirrors kernels/initial.h."""

    knots: Words
    base: Singles
    slope: Singles
    guide: Words


# Mirrors kernels/conditional.h.
CELL = np.dtype([("low", "f8"), ("high", "f8"), ("slope", "f8"), ("before", "u8"), ("mass", "u8")])


class Distribution(NamedTuple):
    """A law's CDF as a whole number of parts in `total`."""

    cells: NDArray[Any]
    total: int
    guides: Words
    guide_low: float
    guide_scale: float


@lru_cache(4)  # Each task of a study asks again.
def distribution(law: Law, unit: float, shape: Tabulated | None = None) -> Distribution:
    """Express a law's CDF in whole parts, so that no tie depends on how a mass is rounded.

    Samples therefore count as they are. Other masses keep their side of the steps of `shape`,
    which is the feedback's table.
    """
    table, total = law.table, len(law.positions) if law.positions is not None else WORDS
    cells = np.zeros(len(table.knots), CELL)
    cells["low"], cells["high"] = (
        _in_units(x, unit).clip(-1e300, 1e300) for x in (table.low, table.high)
    )
    cells["before"] = (
        -(-table.knots.astype(np.int64) * total // WORDS) if total < WORDS else table.knots
    )
    if shape is not None and law.positions is None:
        cells["before"] = shape.rounded_beside_steps(table.knots.astype(np.int64), total)
    cells["mass"] = np.diff(cells["before"], append=np.uint64(total))
    cells["slope"] = cells["mass"] / np.maximum(cells["high"] - cells["low"], 1e-290)
    low, high = (table.ppf(np.array(_GUIDED)) / unit).clip(-1e15, 1e15).tolist()
    width = max(high - low, 1e-15) / (_LEVEL_GUIDES - 1)
    inner = np.searchsorted(cells["low"][1:], low + width * np.arange(_LEVEL_GUIDES), side="right")
    guides = np.concatenate([[0], inner, [len(cells) - 1]]).astype(np.uint32)
    return Distribution(cells, total, guides, low, 1 / width)


@dataclass(frozen=True)
class Job:
    """Consecutive replicates of one run. Lengths are in units of `unit`."""

    params: Any  # one record of dtype PARAMS
    unit: float
    feedback: Feedback
    grid: OnGrid  # the feedback on this run's steps
    start: Quantiles | Floats  # a law to draw from, or each particle's position
    stride: int = 1
    replicates: int = 1
    keep_steps: bool = False
    threads: int = 1
    memory: int = 2**62  # bytes
    common: Floats | None = None  # each replicate's common path
    lifts: Floats | None = None  # of the barrier, for what a given path does between the steps
    crowd: int = 0  # lowers the size from which a GPU shares a step among its blocks

    @cached_property
    def particles(self) -> int:
        return int(self.params.particles)

    @cached_property
    def steps(self) -> int:
        return int(self.params.steps)

    def only(self, replicate: int) -> "Job":
        params = np.array([self.params]).view(np.recarray)[0]
        params.first_replicate += replicate
        common = None if self.common is None else self.common[replicate : replicate + 1]
        return replace(self, params=params, replicates=1, common=common)

    @cached_property
    def moving(self) -> Shifts | None:
        return None if self.common is None else Shifts(self.shifts())

    def common_path(self, replicate: int) -> Floats | None:
        """In the problem's units."""
        return None if self.common is None else self.common[replicate] * self.unit

    @cached_property
    def felt_common(self) -> Floats | None:
        """The common paths as the barrier feels them."""
        if self.common is None or self.lifts is None:
            return self.common
        return self.common - self.lifts

    def felt_path(self, replicate: int) -> Floats | None:
        """In the problem's units."""
        return None if self.felt_common is None else self.felt_common[replicate] * self.unit

    def common_at(self, steps: Words) -> Floats:
        return np.zeros(len(steps)) if self.common is None else self.common[0, steps]

    def tables(self, with_peaks: bool = True) -> dict[str, NDArray[Any]]:
        """The arrays that the kernels' Params point to. They write to `echoes`, which is new."""
        found = boundary.tables(self.grid)
        if self.grid.weights is not None:
            found["echoes"] = np.zeros((self.replicates, self.steps + 1))
        if self.moving:
            found["shifts"] = self.moving.values
        if self.moving and with_peaks:
            found["peaks"] = self.moving.peaks
        return found

    def packed(self, addresses: dict[str, int]) -> bytes:
        """The kernels' Params, given where the backend keeps the `tables`."""
        params = np.array([self.params])
        for name, address in addresses.items():
            params[name] = address
        params["peak_span"] = self.moving.span if self.moving else 0
        return params.tobytes()

    def shifts(self) -> Floats:
        """How far each replicate's barrier stands above the boundary at each step."""
        shifts = np.empty((self.replicates, self.steps + 1))
        felt = 0.0 if self.felt_common is None else self.felt_common
        np.subtract(self.params.shift, felt, out=shifts)
        shifts[:, 0] = 0.0
        return shifts

    def counted(self, hits: Absorbed) -> Absorbed:
        """The explicit scheme's loss at a step counts the hits before it."""
        return hits if self.params.implicit else np.pad(hits[:, :-1], ((0, 0), (1, 0)))

    @property
    def profiles_shape(self) -> tuple[int, int, int]:
        return self.replicates, self.particles // int(self.params.avalanche), PROFILE_WORDS

    @cached_property
    def scheme(self) -> str:
        return "implicit" if self.params.implicit else "explicit"

    @cached_property
    def tile_checksums(self) -> dict[tuple[int, int], int]:
        """The checksums of a sampler's tiles, by replicate and number, which every pass shares."""
        return {}

    @cached_property
    def prunes(self) -> bool:
        return bool(np.isfinite(self.params.reach))

    @cached_property
    def noise_count(self) -> float:
        """One Brownian step's standard deviation, as the count that moves the barrier so far."""
        return min(math.sqrt(self.params.step_variance) * self.per_length, self.particles)

    @cached_property
    def per_length(self) -> float:
        """A guess at the count that moves the barrier by a unit."""
        return float(self.feedback.typical().loss_to_move(self.particles))


@cache
def sobol_directions() -> Words:
    """A row for each dimension, with the digits in reverse."""
    rows = [[1] * 32]
    for line in Path(__file__).with_name("sobol.txt").read_text().splitlines()[2:]:
        polynomial, *numbers = map(int, line.split())
        degree = len(numbers)
        while len(numbers) < 32:
            following = numbers[-degree]
            for lag in range(1, degree + 1):
                following ^= (polynomial >> degree - lag & 1) * numbers[-lag] << lag
            numbers.append(following)
        rows.append(numbers)
    return np.array(
        [[int(f"{m:0{bit + 1}b}"[::-1], 2) for bit, m in enumerate(row)] for row in rows], np.uint32
    )


def single_positions(positions: Floats) -> Singles:
    """Rounds to float32 without changing a sign."""
    return (np.sign(positions) * np.clip(np.abs(positions), _TINY, _HUGE)).astype(np.float32)


def _flushed(value: Any) -> Any:
    return np.where(np.abs(value) < _SMALLEST, 0.0, value)


def _in_units(values: Floats, unit: float) -> Floats:
    with np.errstate(over="ignore"):
        return values / unit


def single_quantiles(table: QuantileTable, unit: float) -> Quantiles:
    """Round a quantile table to float32, in this unit, and add the guide to its cells."""
    low, high = (single_positions(_in_units(ends, unit)) for ends in (table.low, table.high))
    slope = _flushed((high.astype(np.float64) - low) / table.widths).astype(np.float32)
    # Each cell is counted at the first guide that lies in it or past it.
    first_guides = (table.knots.astype(np.int64) + 2**GUIDE_SHIFT - 1) >> GUIDE_SHIFT
    guide = np.bincount(first_guides, minlength=(WORDS >> GUIDE_SHIFT) + 1).cumsum() - 1
    return Quantiles(table.knots, low, slope, guide.astype(np.uint32))


# Each run of a loop asks again. A table may be large, so its entry ends when the table does.
_LAST_QUANTILES: WeakKeyDictionary[QuantileTable, tuple[float, Quantiles]] = WeakKeyDictionary()


def _kept_quantiles(table: QuantileTable, unit: float) -> Quantiles:
    kept = _LAST_QUANTILES.get(table)
    if kept is None or kept[0] != unit:
        kept = _LAST_QUANTILES[table] = unit, single_quantiles(table, unit)
    return kept[1]


def _unit(problem: Problem) -> float:
    """A power of two near the spread of Z: dividing by it changes no comparison."""
    driver = noise_of(problem)
    if not driver.has_law:
        if problem.alpha > 1e15:
            raise ParameterError(
                f"with {driver!r}, alpha must be at most 1e15, got {problem.alpha:g}: rescale x"
            )
        return 1.0
    noise = driver.deviation(problem.horizon)
    if not 1e-140 < noise < 1e140:
        raise ParameterError(
            f"the spread of Z at the horizon must lie between 1e-140 and 1e140, got {noise:g}: "
            "rescale x, or change horizon or volatility"
        )
    largest = max(problem.alpha, abs(driver.drift) * problem.horizon)
    if largest > 1e15 * noise:
        raise ParameterError(
            f"alpha and drift * horizon must be at most 1e15 times the spread of Z ({noise:g}), "
            f"got {largest:g}: lower them, or raise horizon or volatility"
        )
    return math.ldexp(1.0, math.frexp(noise)[1])


def set_shift(params: Any, shift: float) -> None:
    params.shift = shift
    params.shift_up, params.shift_down = shift * (1 + SLACK), shift * (1 - SLACK)


def sized(params: Any, grid: OnGrid, particles: int) -> Any:
    """A copy for a system of this size, with this feedback."""
    params = np.array([params]).view(np.recarray)[0]
    params.particles, params.avalanche = particles, avalanche(particles)
    params.alpha = grid.instant.alpha
    params.per_length = grid.instant.loss_to_move(particles)
    params.guide_top = boundary.guide_top(grid.instant)
    if grid.weights is not None:
        params.first_lag, params.last_lag = np.flatnonzero(grid.weights)[[0, -1]]
    return params


def make_job(
    problem: Problem,
    settings: Settings,
    first_replicate: int = 0,
    common: Floats | None = None,
    starts: Law | None = None,
    **how: Any,
) -> Job:
    """The paths start from `starts`, by default the problem's law."""
    unit, driver = _unit(problem), noise_of(problem)
    particles, steps, stride = settings.particles, settings.steps, settings.stride
    params = np.zeros(1, PARAMS).view(np.recarray)[0]
    feedback, shift, lifts = feedback_of(problem).in_units(unit), 0.0, None
    if driver.has_law:
        noise = driver.deviation(problem.horizon) / unit
        params.end_deviation = noise
        params.end_mean = _flushed(driver.drift * problem.horizon / unit)
        params.step_drift = _flushed(driver.drift * problem.horizon / unit / (steps * stride))
        params.step_variance = noise * noise / steps
        if settings.monitoring == "continuous":
            shift = continuity_shift(problem, noise, steps)
            lifts = continuity_lifts(problem, steps) if settings.sees_between else None
    set_shift(params, shift)
    params.steps, params.odd_unit = steps, steps & -steps
    params.implicit = settings.scheme == "implicit"
    params.key = (settings.seed % 2**32, settings.seed >> 32)
    params.first_replicate = first_replicate
    params.sampling = SAMPLINGS.index(settings.sampling)
    params.reach = _TOUCH_EXPONENT * params.step_variance if settings.prune else math.inf
    params.index_bits = particles.bit_length()
    params.directions = sobol_directions()

    law = (starts or law_of(problem)).for_particles(particles)
    start = _kept_quantiles(law, unit) if isinstance(law, QuantileTable) else _in_units(law, unit)
    if common is not None:
        if max(common.max(), -common.min()) > 1e15 * unit:
            raise ParameterError(
                "the common path must stay within 1e15 times the spread of Z, got "
                f"{np.abs(common).max():g}: "
                "lower it, or raise horizon or volatility"
            )
        common = common / unit
    if lifts is not None:
        how["lifts"] = lifts / unit
    grid = feedback.on_grid(steps)
    return Job(
        sized(params, grid, particles), unit, feedback, grid, start, stride, common=common, **how
    )
