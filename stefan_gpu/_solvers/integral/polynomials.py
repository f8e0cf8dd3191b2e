"""Polynomials on [0, 1], as Chebyshev coefficients along the last axis."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..._base.types import Floats


@cache
def gauss(points: int) -> tuple[Floats, Floats]:
    """The nodes and weights of Gauss's rule."""
    nodes, weights = legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def basis(u: Floats, degree: int) -> Floats:
    """Each basis polynomial at `u`, along a new last axis."""
    return np.asarray(chebyshev.chebvander(2 * u - 1, degree), np.float64)


def interpolator(nodes: Floats) -> Floats:
    """`values @ interpolator(nodes)` are the coefficients."""
    return np.asarray(np.linalg.inv(basis(nodes, len(nodes) - 1)).T, np.float64)


@cache
def differentiator(degree: int) -> Floats:
    """`coefficients @ differentiator(degree)` are those of the derivative."""
    return np.pad(2 * chebyshev.chebder(np.eye(degree + 1), axis=1), ((0, 0), (0, 1)))


def evaluate(coefficients: Floats, u: Floats) -> Floats:
    """Each row of coefficients at its row of points."""
    return np.matmul(basis(u, coefficients.shape[-1] - 1), coefficients[..., None])[..., 0]


def tail(coefficients: Floats) -> Floats:
    """The size of the last two terms, which stands for the error of an interpolant."""
    return np.abs(coefficients[..., -2:]).sum(axis=-1)
