"""Panels, which are the intervals of time on each of which the loss is one polynomial.

After the start, a jump or a kink, the loss is a power series in the square root of the time since
that *origin*. So the variable of a panel's polynomial is that root, scaled to run from 0 to 1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from ..._base.types import Floats
from . import polynomials
from .arrays import Rows

DEGREE = 8
# The nodes are the panel's start and the Radau points. Collocation at the Radau points stays
# stable where the barrier is steep, as it does for stiff differential equations.
NODES = np.concatenate([[0.0], (roots_jacobi(DEGREE - 1, 1, 0)[0] + 1) / 2, [1.0]])
INTERPOLATOR = polynomials.interpolator(NODES)
# This matrix turns a polynomial's values at the nodes into the coefficients of its derivative.
DERIVATIVE = INTERPOLATOR @ polynomials.differentiator(DEGREE)


class Panel(NamedTuple):
    """An interval over which the root of the time since the origin grows from `root` by `width`."""

    root: float
    width: float

    @property
    def duration(self) -> float:
        return self.width * (2 * self.root + self.width)

    def elapsed(self, u: Floats) -> Floats:
        """Return the time from the panel's start to the places `u` in [0, 1]."""
        return self.width * u * (2 * self.root + self.width * u)

    def place(self, elapsed: Floats) -> Floats:
        """Invert `elapsed`, in a form that does not cancel."""
        return elapsed / (self.width * (self.root + np.sqrt(self.root**2 + elapsed)) + 1e-300)


def panel_lasting(root: float, duration: float) -> Panel:
    """Return the panel that starts at this root and has this duration."""
    return Panel(root, duration / (root + math.sqrt(root * root + duration)))


class PiecewisePolynomial:
    """Some functions of time that share their panels. They are 0 before the first panel.

    They are continuous from the right, and constant between the end of a panel and the start of
    the next.
    """

    def __init__(self, functions: int) -> None:
        self._starts, self._panels = Rows(), Rows(2)
        self._firsts, self._changes = Rows(functions), Rows(functions, DEGREE + 1)

    def add(self, start: float, panel: Panel, values: Floats) -> None:
        """Append a panel, with a row of values at its nodes for each function."""
        self._starts.append(start)
        self._panels.append(panel)
        self._firsts.append(values[:, 0])
        self._changes.append((values - values[:, :1]) @ INTERPOLATOR)

    def hold(self, start: float, values: Floats) -> None:
        """Give each function a constant value from `start` on."""
        self.add(start, Panel(0.0, 1.0), np.repeat(values[:, None], DEGREE + 1, axis=1))

    def __call__(self, times: Floats) -> Floats:
        """Return a row of values at these times for each function."""
        starts = self._starts.array
        panel = np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)
        root, width = self._panels.array[panel].T
        u = np.minimum(Panel(root, width).place(np.maximum(times - starts[panel], 0)), 1)
        changes = polynomials.evaluate(self._changes.array[panel], u[:, None, None])[..., 0].T
        # At the start of a panel, its polynomial would give the first value with a rounding error.
        values = self._firsts.array[panel].T + np.where(u > 0, changes, 0.0)
        return np.where(times < 0, 0.0, values)

    def mean_times(self) -> Floats:
        """Return the mean of t under each function's measure dL_t, or NaN where it has no mass."""
        starts, firsts, changes = self._starts.array, self._firsts.array, self._changes.array
        nodes, weights = polynomials.gauss(DEGREE)
        root, width = self._panels.array.T[:, :, None]
        times = starts[:, None] + Panel(root, width).elapsed(nodes)
        rates = changes @ polynomials.differentiator(DEGREE) @ polynomials.basis(nodes, DEGREE).T
        lasts = firsts + changes.sum(axis=2)
        leaps = firsts - np.vstack([np.zeros(lasts.shape[1]), lasts[:-1]])
        moments = np.einsum("pkn,pn,n->k", rates, times, weights) + starts @ leaps
        return moments / np.where(lasts[-1] > 0, lasts[-1], np.nan)
