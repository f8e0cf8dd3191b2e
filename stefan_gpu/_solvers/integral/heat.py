"""A measure that Brownian motion has spread: P(X + deviation * normal <= x).

On a grid of cells about as wide as the deviation, the normal CDF is nearly a polynomial in each
cell. So the mass of a cell, however rough it is, can be replaced by point masses at the cell's
Gauss nodes that have the same moments. This is the idea of the fast Gauss transform.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr

from ..._base.types import Counts, Floats
from . import polynomials
from .arrays import ragged_ranges
from .budget import Budget
from .measure import Measure

# This many nodes interpolate the normal CDF to 1e-12 on a cell of two deviations.
_POINTS = 16
_NODES, _WEIGHTS = polynomials.gauss(_POINTS)
# This matrix turns the Legendre moments of a cell into the masses at its nodes.
_MASSES = (legendre.legvander(2 * _NODES - 1, _POINTS - 1) * (2 * np.arange(_POINTS) + 1)).T
_MASSES = _MASSES * _WEIGHTS
# Pieces and atoms are taken this many at a time, which keeps the temporaries to about 30 MB.
_CHUNK = 2**14


class Grid(NamedTuple):
    """Cells at least `width` deviations wide, of which `reach` on either side of x are summed."""

    width: float
    reach: int

    @property
    def deviations(self) -> float:
        """The distance beyond which the normal CDF is taken as 0 or 1."""
        return self.width * self.reach


# The standard grid errs by about 1e-12 times the root of the result, and by Φ(-9) = 1e-19.
STANDARD_GRID = Grid(width=1.0, reach=9)
# For rare losses, cells of half the width err 2**16 times less, and Φ(-10.5) is 4e-26.
FINE_GRID = Grid(width=0.5, reach=21)


class Window(NamedTuple):
    """Point masses that stand for the measure around some x, and the mass that lies under them."""

    points: Floats
    masses: Floats
    below: Floats


def _add_moments(moments: Floats, cell: Counts, u: Floats, masses: Floats) -> None:
    """Add each row of `masses`, at the places `u`, to the moments of its cell. Cells are sorted."""
    rows = np.matmul(masses[:, None, :], legendre.legvander(2 * u - 1, _POINTS - 1))[:, 0]
    firsts = np.flatnonzero(np.diff(cell, prepend=-1))
    moments[cell[firsts]] += np.add.reduceat(rows, firsts)


class Heat:
    """Evaluates a measure's convolution with a normal law of any deviation."""

    def __init__(self, measure: Measure, grid: Grid, budget: Budget) -> None:
        self.measure, self._grid, self._budget = measure, grid, budget
        self._around = np.arange(-grid.reach, grid.reach + 1.0)
        self._offsets = (self._around[:, None] + _NODES).ravel()
        # Successive panels ask for the same cells again and again, so they are kept.
        self._cells: dict[tuple[float, float], Floats] = {}
        self._windows: dict[tuple[float, float], Window] = {}
        self._last_keys: list[tuple[float, float]] = []
        self._last_rows = Window(np.zeros(0), np.zeros(0), np.zeros(0))

    def _width_exponents(self, x: Floats, deviations: Floats | float) -> Counts:
        """Round each cell's width up to a power of two, so that the ends of the cells are exact."""
        return np.frexp(np.maximum(self._grid.width * deviations, np.spacing(np.abs(x))))[1]

    def _continuous_moments(self, low: Floats, width: float) -> Floats:
        measure, edges, high = self.measure, self.measure.edges, low + width
        moments = np.zeros((len(low), _POINTS))
        firsts = np.maximum(np.searchsorted(edges, low, side="right") - 1, 0)
        cells, places = ragged_ranges(np.maximum(np.searchsorted(edges[:-1], high) - firsts, 0))
        for at in range(0, len(cells), _CHUNK):
            cell = cells[at : at + _CHUNK]
            self._budget.spend(2 * len(cell) * _POINTS, routines=2)
            piece = firsts[cell] + places[at : at + _CHUNK]
            left, right = edges[piece, None], edges[piece + 1, None]
            begin = np.maximum(low[cell, None], left)
            length = np.minimum(high[cell, None], right) - begin
            inside = length * _NODES
            density = polynomials.evaluate(
                measure.densities[piece], (begin - left + inside) / (right - left)
            )
            u = (begin - low[cell, None] + inside) / width
            _add_moments(moments, cell, u, density * length * _WEIGHTS)
        return moments

    def _atom_moments(self, low: Floats, width: float) -> Floats:
        measure, moments = self.measure, np.zeros((len(low), _POINTS))
        firsts, ends = np.searchsorted(measure.atoms, [low, low + width], side="right")
        cells, places = ragged_ranges(ends - firsts)
        for at in range(0, len(cells), _CHUNK):
            cell = cells[at : at + _CHUNK]
            self._budget.spend(4 * len(cell))
            atom = (firsts[cell] + places[at : at + _CHUNK])[:, None]
            u = (measure.atoms[atom] - low[cell, None]) / width
            _add_moments(moments, cell, u, measure.masses[atom])
        return moments

    def _cell_masses(self, width: float, numbers: Floats) -> Floats:
        """Return the masses at the nodes of each cell. Cell i is (i * width, (i + 1) * width]."""
        keys = [(width, number) for number in numbers.tolist()]
        if missing := [key for key in keys if key not in self._cells]:
            low = np.array(missing)[:, 1] * width
            moments = self._continuous_moments(low, width)
            if len(self.measure.atoms):
                moments += self._atom_moments(low, width)
            self._cells.update(zip(missing, moments @ _MASSES, strict=True))
        return np.array([self._cells[key] for key in keys])

    def _window(self, width: float, centre: float) -> Window:
        if (width, centre) not in self._windows:
            self._budget.spend()
            below = self.measure.cdf(np.array([(centre - self._grid.reach) * width]))[0]
            masses = self._cell_masses(width, centre + self._around).ravel()
            self._windows[width, centre] = Window((centre + self._offsets) * width, masses, below)
        return self._windows[width, centre]

    def windows(self, x: Floats, deviations: Floats) -> Window:
        """Return the windows of a few positions, each with its own deviation, as rows."""
        widths = np.ldexp(1.0, self._width_exponents(x, deviations))
        keys = list(zip(widths.tolist(), np.floor(x / widths).tolist(), strict=True))
        if keys != self._last_keys:  # Newton's method seldom moves a position into another cell.
            rows = (self._window(*key) for key in keys)
            self._last_keys, self._last_rows = keys, Window(*map(np.array, zip(*rows, strict=True)))
        return self._last_rows

    def cdf(self, x: Floats, deviation: float) -> Floats:
        """Return the mass at or under each of many positions, for one deviation."""
        if deviation == 0:
            return self.measure.cdf(x)
        self._budget.spend(len(x) * len(self._offsets))
        width = math.ldexp(1.0, int(self._width_exponents(x, deviation).min()))
        centres = np.floor(x / width)
        numbers, places = np.unique(centres[:, None] + self._around, return_inverse=True)
        masses = self._cell_masses(width, numbers)[places].reshape(len(x), -1)
        gaps = (x - centres * width)[:, None] - self._offsets * width
        spread = (masses * ndtr(gaps / deviation)).sum(axis=1)
        return self.measure.cdf((centres - self._grid.reach) * width) + spread
