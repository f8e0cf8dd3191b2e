"""Where and when the surviving density is measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.errors import ParameterError
from .._base.machine import require_memory
from .._base.types import Floats, Words
from .._model.problem import Problem, feedback_of, law_of, noise_of, time_grid
from .._results.runs import Density

_MAX_BINS = 2**20
_BIN_BYTES = 32  # at each time: the counts, the masses, the values and their copy


@dataclass(frozen=True)
class DensityRequest:
    steps: Words  # sorted, without repeats
    rows: NDArray[np.intp]  # for each requested time, its place in `steps`
    times: Floats
    edges: Floats

    def density(self, masses: Floats, alive: Floats) -> Density:
        """Both have a row for each of `steps`, and `masses` a column for each bin."""
        return density_of(self.times, self.edges, masses[self.rows], alive[self.rows])


def density_of(times: Floats, edges: Floats, masses: Floats, alive: Floats) -> Density:
    return Density(times, edges, masses / np.diff(edges), (alive - masses.sum(axis=1)).clip(0))


def _edges(problem: Problem, bins: Any) -> Floats:
    if np.ndim(bins) > 0:
        edges = checks.vector("density_bins", bins)
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise ParameterError(
                f"density_bins must be a count or increasing edges, got {checks.shown(bins)}"
            )
        return edges
    quartile, tail = law_of(problem).ppf(np.array([0.75, 0.9999]))
    # The second bound keeps a heavy tail from squeezing the boundary into one bin.
    bulk = max(min(tail, 2 * feedback_of(problem).typical().highest + 5 * max(quartile, 0)), 0)
    top = bulk + 4 * noise_of(problem).spread(problem.horizon) or 1.0
    return np.linspace(0.0, top * (1 + 1e-9), checks.count("density_bins", bins, 1, _MAX_BINS) + 1)


def checked_density(problem: Problem, times: Any, bins: Any) -> tuple[Floats, Floats]:
    """The times that were asked for, and the bins' edges."""
    listed = [times] if np.ndim(times) == 0 else times
    wanted = checks.between("density_times", listed, 0, problem.horizon, "the horizon ")
    edges = _edges(problem, bins)
    require_memory("the density", len(wanted), _BIN_BYTES * len(edges), "times")
    return wanted, edges


def density_request(problem: Problem, steps: int, times: Any, bins: Any) -> DensityRequest | None:
    """At the nearest times of a grid."""
    if times is None:
        return None
    wanted, edges = checked_density(problem, times, bins)
    nearest = np.rint(wanted / problem.horizon * steps).astype(np.uint32)
    distinct, rows = np.unique(nearest, return_inverse=True)
    return DensityRequest(distinct, rows, time_grid(problem.horizon, steps)[nearest], edges)
