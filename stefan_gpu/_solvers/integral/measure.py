"""A measure on the line, to about eleven digits: atoms, and a piecewise polynomial CDF."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._base.types import Floats
from . import polynomials

DEGREE = 12
NODES = polynomials.lobatto_nodes(DEGREE)
INTERPOLATOR = polynomials.interpolator(NODES)

# The CDF is fitted to a relative error, so that a rare loss keeps its digits. SciPy's special
# functions are good to about 1e-13, and this leaves room above their noise.
_RELATIVE_ERROR = 1e-11
# A cell that its polynomial does not fit is cut into this many equal parts.
_PARTS = 4
# A cell is not cut once its width is this share of its distance from 0. It then spans only some
# hundreds of floating-point numbers, and its nodes could not be placed.
_NARROWEST = 1e-13
# Next to 0 there is no such limit. After this many cuts a cell is 1e-17 of its first width.
_MOST_LEVELS = 28
# A noisy CDF fits at no width, so the cutting stops when this many cells are left to fit.
_MOST_CELLS = 2**15


def _none() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True)
class Measure:
    """A measure with atoms and a continuous part.

    `cells[i]` holds the polynomial that gives the continuous part's CDF from `edges[i]` to
    `edges[i + 1]`. The `atoms` are in increasing order. `error` estimates the error of the CDF in
    any cells that could not be fitted. `below` is the mass at or under the first edge.
    """

    edges: Floats
    cells: Floats
    atoms: Floats = field(default_factory=_none)
    masses: Floats = field(default_factory=_none)
    error: float = 0.0
    below: float = 0.0

    @cached_property
    def _atom_sums(self) -> Floats:
        return np.append(0.0, np.cumsum(self.masses))

    @cached_property
    def densities(self) -> Floats:
        """The polynomial of the continuous part's density in each cell."""
        return self.cells @ polynomials.differentiator(DEGREE) / np.diff(self.edges)[:, None]

    @property
    def top(self) -> float:
        """A position above which there is no mass."""
        return float(max(self.edges[-1], self.atoms.max(initial=-np.inf)))

    def continuous_cdf(self, x: Floats) -> Floats:
        """Return the mass at or under `x`, without the atoms."""
        inside = np.minimum(np.maximum(x, self.edges[0]), self.edges[-1])
        cell = np.searchsorted(self.edges[1:-1], inside, side="right")
        u = (inside - self.edges[cell]) / (self.edges[cell + 1] - self.edges[cell])
        values = polynomials.evaluate(self.cells[cell], u[..., None])[..., 0]
        # The polynomial would give a mass of exactly 0 with a rounding error.
        return np.where(x > self.edges[0], values, self.below)

    def cdf(self, x: Floats) -> Floats:
        """Return the mass at or under `x`."""
        in_atoms = self._atom_sums[np.searchsorted(self.atoms, x, side="right")]
        return self.continuous_cdf(x) + in_atoms

    def above(self, cut: float) -> "Measure":
        """Return the measure without its mass at or under `cut`."""
        kept = self.atoms > cut
        cut = max(cut, self.edges[0])
        later = self.edges > cut
        if not later.any():
            return of_atoms(self.atoms[kept], self.masses[kept], self.edges[-1])
        edges = np.append(cut, self.edges[later])
        cells = self.cells[later[1:]].copy()
        first = self.continuous_cdf(cut + (edges[1] - cut) * NODES)
        cells[0] = first @ INTERPOLATOR
        cells[:, 0] -= first[0]
        return Measure(edges, cells, self.atoms[kept], self.masses[kept], self.error)


def of_atoms(atoms: Floats, masses: Floats, bottom: float = 0.0) -> Measure:
    """Return a measure that has nothing but atoms. Its one empty cell lies at `bottom`."""
    edges = np.array([bottom, np.nextafter(bottom + 1e-300, np.inf)])
    return Measure(edges, np.zeros((1, DEGREE + 1)), atoms, masses)


def fitted(
    cdf: Callable[[Floats], Floats], edges: Floats, negligible: float, root_error: float = 0.0
) -> Measure:
    """Fit a CDF by cutting the cells between `edges` until a polynomial fits in each.

    A CDF only rises, so no mass can hide between the nodes of a cell. An absolute error of
    `negligible` is accepted, and so is one of `root_error` times the root of the CDF.
    """
    left, right = edges[:-1], edges[1:]
    lefts, cells, error, below = [], [], 0.0, 0.0
    for level in range(_MOST_LEVELS + 1):
        widths = right - left
        points = left[:, None] + widths[:, None] * NODES
        points[:, -1] = right
        values = cdf(points.ravel()).reshape(points.shape)
        below = below if level else float(values[0, 0])
        coefficients = values @ INTERPOLATOR
        masses, heights = np.abs(values[:, -1] - values[:, 0]), np.abs(values[:, -1])
        distances = np.maximum(np.abs(left), np.abs(right))
        # The nodes are rounded, which shows as noise where the CDF is steep and far from 0.
        noise = masses * np.spacing(distances) / widths
        allowed = _RELATIVE_ERROR * heights + root_error * np.sqrt(heights) + negligible
        misfit = polynomials.tail(coefficients)
        fits = misfit <= allowed + 4 * noise
        # What is still rough in so narrow a cell is an atom or a pole. A chord stands for it.
        is_point = (widths <= _NARROWEST * distances) | (level == _MOST_LEVELS)
        chords = values[:, :1] + (values[:, -1:] - values[:, :1]) * NODES
        coefficients = np.where((is_point & ~fits)[:, None], chords @ INTERPOLATOR, coefficients)
        done = fits | is_point
        if _PARTS * np.count_nonzero(~done) > _MOST_CELLS:
            error, done[:] = float(misfit[~done].max()), True
        lefts.append(left[done])
        cells.append(coefficients[done])
        if done.all():
            break
        cuts = np.linspace(left[~done], right[~done], _PARTS + 1, axis=1)
        left, right = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    starts = np.concatenate(lefts)
    order = np.argsort(starts)
    edges = np.append(starts[order], edges[-1])
    return Measure(edges, np.vstack(cells)[order], error=error, below=below)


def widening_edges(bottom: float, top: float, first_width: float) -> Floats:
    """Return edges from `bottom` to `top` whose cells widen geometrically."""
    first_width = max(first_width, _PARTS * _NARROWEST * abs(bottom))
    count = np.log(max((top - bottom) / first_width, 1.0)) / np.log(_PARTS)
    inner = bottom + first_width * float(_PARTS) ** np.arange(int(count))
    return np.concatenate([[bottom], inner, [max(top, bottom + first_width)]])
