"""A law on the line, precise enough for ten digits: atoms, and a piecewise polynomial CDF."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._base.types import Floats
from . import polynomials

DEGREE = 12
_NODES = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 1))) / 2
_INTERPOLATOR = polynomials.interpolator(_NODES)
RELATIVE_ERROR = 1e-11  # of the CDF, so that a rare loss keeps its digits
_PARTS = 4  # into which a cell is cut that its polynomial does not fit
_NARROWEST = 1e-13  # cell, against its distance from 0
_MOST_LEVELS = 28  # of cuts: they narrow a cell by 1e-17
_MOST_CELLS = 2**15  # on a level. A noisy CDF would otherwise be cut for ever.


def _none() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True)
class Measure:
    """`cells[i]` is the CDF of the part without atoms, from `edges[i]` to `edges[i + 1]`."""

    edges: Floats
    cells: Floats
    atoms: Floats = field(default_factory=_none)  # in order
    masses: Floats = field(default_factory=_none)
    error: float = 0.0  # of the CDF, in the cells that could not be fitted

    @cached_property
    def _atom_sums(self) -> Floats:
        return np.append(0.0, np.cumsum(self.masses))

    @cached_property
    def densities(self) -> Floats:
        return self.cells @ polynomials.differentiator(DEGREE) / np.diff(self.edges)[:, None]

    @property
    def top(self) -> float:
        return float(max(self.edges[-1], self.atoms.max(initial=-np.inf)))

    def _piecewise(self, cells: Floats, x: Floats) -> Floats:
        inside = x.clip(self.edges[0], self.edges[-1])
        cell = np.searchsorted(self.edges, inside, side="right").clip(1, len(cells)) - 1
        u = (inside - self.edges[cell]) / (self.edges[cell + 1] - self.edges[cell])
        return polynomials.evaluate(cells[cell], u[..., None])[..., 0]

    def density(self, x: Floats) -> Floats:
        """Within the edges, and without the atoms."""
        return self._piecewise(self.densities, x)

    def cdf(self, x: Floats) -> Floats:
        smooth = self._piecewise(self.cells, x)
        return smooth + self._atom_sums[np.searchsorted(self.atoms, x, side="right")]

    def above(self, cut: float) -> "Measure":
        """Without the mass at or under `cut`."""
        kept = self.atoms > cut
        cut = max(cut, self.edges[0])
        later = self.edges > cut
        if not later.any():
            return of_atoms(self.atoms[kept], self.masses[kept], cut)
        edges = np.append(cut, self.edges[later])
        cells = self.cells[later[1:]].copy()
        first = Measure(self.edges, self.cells).cdf(cut + (edges[1] - cut) * _NODES)
        cells[0] = first @ _INTERPOLATOR
        cells[:, 0] -= first[0]
        return Measure(edges, cells, self.atoms[kept], self.masses[kept], self.error)


def of_atoms(atoms: Floats, masses: Floats, bottom: float = 0.0) -> Measure:
    edges = np.array([bottom, np.nextafter(bottom + 1e-300, np.inf)])
    return Measure(edges, np.zeros((1, DEGREE + 1)), atoms, masses)


def fitted(cdf: Callable[[Floats], Floats], edges: Floats, negligible: float) -> Measure:
    """Cuts the cells between `edges` until each polynomial fits. A `negligible` error does too.

    A CDF only rises, so no mass can hide between the nodes.
    """
    left, right = edges[:-1], edges[1:]
    lefts, cells, error = [], [], 0.0
    for level in range(_MOST_LEVELS + 1):
        points = left[:, None] + (right - left)[:, None] * _NODES
        points[:, -1] = right
        values = cdf(points.ravel()).reshape(points.shape)
        coefficients = values @ _INTERPOLATOR
        misfit = polynomials.tail(coefficients)
        fits = misfit <= RELATIVE_ERROR * np.abs(values[:, -1]) + negligible
        # What is still rough on this scale is an atom or a pole, whose place is known well enough.
        is_point = (right - left <= _NARROWEST * np.abs(right)) | (level == _MOST_LEVELS)
        done = fits | is_point
        if _PARTS * np.count_nonzero(~done) > _MOST_CELLS:
            error, done[:] = float(misfit[~done].max()), True
        chords = values[:, :1] + (values[:, -1:] - values[:, :1]) * _NODES
        coefficients = np.where((is_point & ~fits)[:, None], chords @ _INTERPOLATOR, coefficients)
        lefts.append(left[done])
        cells.append(coefficients[done])
        if done.all():
            break
        cuts = np.linspace(left[~done], right[~done], _PARTS + 1, axis=1)
        left, right = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    starts = np.concatenate(lefts)
    order = np.argsort(starts)
    return Measure(np.append(starts[order], edges[-1]), np.vstack(cells)[order], error=error)


def widening_edges(bottom: float, top: float, first_width: float) -> Floats:
    """From `bottom` to `top`, in cells that are each some times wider than the last."""
    first_width = max(first_width, _PARTS * _NARROWEST * abs(bottom))
    count = np.log(max((top - bottom) / first_width, 1.0)) / np.log(_PARTS)
    inner = bottom + first_width * float(_PARTS) ** np.arange(int(count))
    return np.concatenate([[bottom], inner, [max(top, bottom + first_width)]])
