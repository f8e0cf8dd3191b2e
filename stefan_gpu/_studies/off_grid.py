"""Delays and shocks that fall between the times of a grid.

Richardson extrapolation assumes that the error is a power of the step. But a grid moves a fixed
delay, or the time of a shock, to one of its own times, and how far is an accident of each grid.
This module finds such inputs, and estimates how much they can change the final loss on a grid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Floats
from .._model.problem import (
    Problem,
    common_of,
    feedback_of,
    noise_of,
    steps_to_see_common,
    time_grid,
)
from .._model.quantiles import WORDS
from .._results.studies import Study

# These are in steps. A time that is this close to the grid counts as lying on it.
_ON_GRID = 1e-3
# A density that a grid resolves is rounded both ways, and its mean moves by less than this.
# For an exponential law the mean moves by 1/24 of the step over the scale.
_SMOOTH_ROUNDING = 0.02
_BESIDE = 0.02  # A shock that is this close to a time of the grid is taken to be at that time.
_SHOCK = 0.25  # A path that leaves its chord by this share of one step's noise has a shock there.
_LEAST_SPAN = 1 / 32  # of the horizon, over which the loss's last slope is measured


class OffGrid(NamedTuple):
    """The inputs that some grids misplace, and an estimate of each grid's error from them."""

    errors: Floats
    notes: tuple[str, ...]


def off_grid(finest: Study, levels: Sequence[int]) -> OffGrid:
    """Examine the grids with these numbers of steps, given the study on the finest of them."""
    problem = finest.problem
    delays = np.array([_delay_shift(problem, steps) for steps in levels])
    shocks = np.array([_has_shock(problem, steps, levels[-1]) / steps for steps in levels])
    consequence = "so the fitted order is unreliable and the limit's interval is widened"
    notes = []
    if delays.any():
        notes.append(
            f"each grid rounds the delay in its own way, {consequence}: use solve, or "
            "monitoring='continuous' with steps of which the delay is a whole number"
        )
    if shocks.any():
        notes.append(
            f"the common path has a shock between the steps, which each grid times in its own "
            f"way, {consequence}: use solve, or monitoring='continuous' with steps that have the "
            "shock on the grid"
        )
    errors = np.array([_last_rise(finest.mean, shift) for shift in (delays + shocks).tolist()])
    if finest.monitoring == "grid" and steps_to_see_common(problem, levels[-1]):
        errors[-1] = 1.0  # Nothing tells how much is lost in a trough that every grid passes over.
    return OffGrid(errors, tuple(notes))


def _last_rise(loss: Floats, share: float) -> float:
    """Estimate how much the loss rises over this last share of the horizon."""
    span = min(max(share, _LEAST_SPAN), 1.0)
    before = np.interp(1 - span, np.linspace(0, 1, len(loss)), loss)
    return float(loss[-1] - before) * min(share / span, 1.0)


def _delay_shift(problem: Problem, steps: int) -> float:
    """Estimate the share of the horizon by which this grid's rounding of the delay shifts the loss.

    Each round of contagion takes one delay, so a delay that is 1% too long slows it by up to 1%.
    """
    feedback = feedback_of(problem)
    if feedback.delay is None or not feedback.alpha:
        return 0.0
    table = feedback.delay.table
    felt = table.low <= problem.horizon
    masses = table.widths[felt] / WORDS
    low, high = (
        np.minimum(ends[felt], problem.horizon) / problem.horizon * steps
        for ends in (table.low, table.high)
    )
    # The law is uniform on each cell of its table. The offset from the nearest step is a sawtooth,
    # whose integral is half its square.
    low_offsets, high_offsets = low - np.rint(low), high - np.rint(high)
    is_atom = table.low[felt] == table.high[felt]
    is_within = np.rint(low) == np.rint(high)
    across = (high_offsets**2 - low_offsets**2) / 2 / np.where(is_within, 1.0, high - low)
    moved = masses * np.where(is_within, (low_offsets + high_offsets) / 2, across)
    by_atoms, by_density = np.abs(moved[is_atom]).sum(), abs(moved[~is_atom].sum())
    if by_atoms < _ON_GRID and by_density < _SMOOTH_ROUNDING:
        return 0.0
    mean_delay = float(masses @ (low + high)) / 2
    return float(by_atoms + by_density) / max(mean_delay, 1.0)


def _has_shock(problem: Problem, steps: int, finest: int) -> bool:
    """Say whether a given common path leaves its chord within a step, by more than the noise hides.

    The chords start just after each time of the grid and end just before the next, so that a
    shock at one of those times, which every finer grid sees alike, does not count.
    """
    common, horizon = common_of(problem), problem.horizon
    times, values = common.outline()
    if not common.is_given or len(times) == 2:
        return False
    margin = _BESIDE * horizon / finest
    grid = time_grid(horizon, steps)
    ends = np.column_stack([grid[:-1] + margin, grid[1:] - margin]).ravel()
    is_inside = np.searchsorted(ends, times) % 2 == 1
    gaps = np.abs(values - np.interp(times, ends, common.at(ends)))[is_inside]
    return bool((gaps > _SHOCK * noise_of(problem).step_size(horizon, steps)).any())
