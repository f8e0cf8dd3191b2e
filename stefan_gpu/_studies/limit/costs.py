"""What conditional runs cost, in seconds on two cores, and how large they may be.

The work is counted from these rates and never timed, so that a result does not depend on the
machine or its load. The rates are rounded from the CPU time of the cpu backend.
"""

import numpy as np

from ..._base.types import Floats
from ..._model.problem import feedback_of, noise_of
from .grids import EvenGrids, Grids

# The points of paths that are made and integrated in a second on an even grid, by their method.
_POINTS_A_SECOND = {"bridge": 3e8, "bisection": 2.5e8, "circulant": 1e8}
_GRADED_POINTS_A_SECOND = 1.6e8
_PRODUCTS_A_SECOND = 3e10  # in the matrix that makes fractional paths on a graded grid
_ENTRIES_A_SECOND = 1e7  # of that matrix, or of a delay's weights, that are computed
# Most points cost little, since they lie far from their path's lowest so far. But a barrier that
# rises by a step's noise in each step reaches nearly every path, several times over.
_SWEPT_POINTS_A_SECOND = 4e7
_POINTS_TO_START = 64  # Starting a path costs as much as so many of its points.
# The fixed cost of a replicate is that of so many points, or of twice as many on a graded grid.
_LEAST_POINTS = 2**17

_MOST_PATHS = 2**16
_MOST_STEPS = 2**16
_MOST_STEPS_WITH_MATRIX = 2**11  # The matrix then takes 34 MB, and about a second to make.
_MOST_POINTS = 2**26  # A replicate may be held whole, and so many points take 270 MB.


def _matrices(grids: Grids) -> int:
    """How many matrices with a row and a column for each step a run on these grids needs."""
    if isinstance(grids, EvenGrids):
        return 0
    return (noise_of(grids.problem).hurst != 0.5) + (feedback_of(grids.problem).delay is not None)


def swept_steps(grids: Grids, steps: int, times: Floats, loss: Floats) -> float:
    """In about how many steps the barrier outruns the noise, given the loss at some times."""
    problem, grid = grids.problem, grids.times(steps)
    noise, loss = noise_of(problem), np.interp(grid, times, loss)
    rises = np.diff(feedback_of(problem).of_count(loss, 1) - noise.drift * grid)
    speeds = rises / (noise.deviation(1.0) * np.diff(grid) ** noise.hurst)
    return float(speeds.clip(0, 1)[np.diff(loss) > 0].sum()) if problem.alpha else 0.0


def of_replicate(grids: Grids, paths: int, steps: int, swept: float) -> float:
    """The cost of one replicate, of whose steps so many are `swept`."""
    noise, points = noise_of(grids.problem), paths * (steps + _POINTS_TO_START)
    sweeping = paths * swept / _SWEPT_POINTS_A_SECOND
    if isinstance(grids, EvenGrids):
        return max(points, _LEAST_POINTS) / _POINTS_A_SECOND[noise.method] + sweeping
    products = 0 if noise.hurst == 0.5 else paths * steps**2
    making = (points + 2 * _LEAST_POINTS) / _GRADED_POINTS_A_SECOND + products / _PRODUCTS_A_SECOND
    return making + sweeping


def of_setup(grids: Grids, steps: int) -> float:
    """The cost of what all the replicates on one grid share."""
    return _matrices(grids) * steps**2 / _ENTRIES_A_SECOND


def most_steps(grids: Grids) -> int:
    """The steps of the finest grid that may be used."""
    return _MOST_STEPS_WITH_MATRIX if _matrices(grids) else _MOST_STEPS


def most_paths(steps: int) -> int:
    """The most paths that one replicate on this grid may have."""
    return min(_MOST_PATHS, _MOST_POINTS // steps)
