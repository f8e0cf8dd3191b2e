"""A measure spread by Brownian motion: P(X + deviation * normal <= x).

On a grid of cells a little wider than the deviation, the normal CDF is nearly a polynomial in each.
So a cell's mass can be put on a few Gauss points, however rough it is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtr

from ..._base.types import Counts, Floats
from . import polynomials
from .measure import Measure

_POINTS = 16  # a cell: they err by under 1e-12 of its mass
REACH = 9  # deviations or cells, past which the normal CDF is 0 or 1 to 1e-19
_NODES, _WEIGHTS = polynomials.gauss(_POINTS)
_AROUND = np.arange(-REACH, REACH + 1.0)
_OFFSETS = (_AROUND[:, None] + _NODES).ravel()
# From a cell's Legendre moments to the masses at its points.
_MASSES = (legendre.legvander(2 * _NODES - 1, _POINTS - 1) * (2 * np.arange(_POINTS) + 1)).T
_MASSES = _MASSES * _WEIGHTS
_CHUNK = 2**14  # pieces or atoms at a time


class Window(NamedTuple):
    """Point masses that stand for the measure around some x, and the mass that lies under them."""

    points: Floats
    masses: Floats
    below: Floats


def _ranges(firsts: Counts, ends: Counts) -> tuple[Counts, Counts]:
    """Each range's number and each of its members, for all the ranges in a row."""
    sizes = (ends - firsts).clip(0)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) + (firsts - np.cumsum(sizes) + sizes)[owner]


def _add_moments(moments: Floats, cell: Counts, u: Floats, masses: Floats) -> None:
    """A row of `u` and `masses` belongs to its `cell`, and the cells are in order."""
    if len(cell):
        rows = np.matmul(masses[:, None, :], legendre.legvander(2 * u - 1, _POINTS - 1))[:, 0]
        firsts = np.flatnonzero(np.diff(cell, prepend=-1))
        moments[cell[firsts]] += np.add.reduceat(rows, firsts)


class Heat:
    def __init__(self, measure: Measure) -> None:
        self.measure = measure
        self._windows: dict[tuple[float, float], Window] = {}

    def _cell_masses(self, width: float, numbers: Floats) -> Floats:
        """Cell i runs from just over i * width up to (i + 1) * width."""
        measure, edges = self.measure, self.measure.edges
        low, high = numbers * width, (numbers + 1) * width
        moments = np.zeros((len(numbers), _POINTS))

        firsts = (np.searchsorted(edges, low, side="right") - 1).clip(0)
        cells, pieces = _ranges(firsts, np.searchsorted(edges[:-1], high))
        for at in range(0, len(cells), _CHUNK):
            cell, piece = cells[at : at + _CHUNK], pieces[at : at + _CHUNK]
            left, right = edges[piece, None], edges[piece + 1, None]
            begin = np.maximum(low[cell, None], left)
            length = np.minimum(high[cell, None], right) - begin
            inside = length * _NODES
            density = polynomials.evaluate(
                measure.densities[piece], (begin - left + inside) / (right - left)
            )
            u = (begin - low[cell, None] + inside) / width
            _add_moments(moments, cell, u, density * length * _WEIGHTS)

        if len(measure.atoms):
            cells, atoms = _ranges(*np.searchsorted(measure.atoms, [low, high], side="right"))
            for at in range(0, len(cells), _CHUNK):
                cell, atom = cells[at : at + _CHUNK], atoms[at : at + _CHUNK, None]
                u = (measure.atoms[atom] - low[cell, None]) / width
                _add_moments(moments, cell, u, measure.masses[atom])
        return moments @ _MASSES

    def _window(self, x: float, deviation: float) -> Window:
        width = _cell_width(x, deviation)
        centre = float(math.floor(x / width))
        if (width, centre) not in self._windows:
            below = self.measure.cdf(np.array([(centre - REACH) * width]))[0]
            masses = self._cell_masses(width, centre + _AROUND).ravel()
            self._windows[width, centre] = Window((centre + _OFFSETS) * width, masses, below)
        return self._windows[width, centre]

    def windows(self, x: Floats, deviations: Floats) -> Window:
        """A row for each x and its deviation. They are kept, as a march asks again and again."""
        rows = map(self._window, x.tolist(), deviations.tolist())
        return Window(*map(np.array, zip(*rows, strict=True)))

    def cdf(self, x: Floats, deviation: float) -> Floats:
        if deviation == 0:
            return self.measure.cdf(x)
        width = _cell_width(float(np.abs(x).min()), deviation)
        centres = np.floor(x / width)
        numbers, places = np.unique(centres[:, None] + _AROUND, return_inverse=True)
        masses = self._cell_masses(width, numbers)[places].reshape(len(x), -1)
        gaps = (x - centres * width)[:, None] - _OFFSETS * width
        spread = (masses * ndtr(gaps / deviation)).sum(axis=1)
        return self.measure.cdf((centres - REACH) * width) + spread


def _cell_width(x: float, deviation: float) -> float:
    """The next power of two, so that the cells' ends are exact."""
    return math.ldexp(1.0, math.frexp(max(deviation, math.ulp(x)))[1])
