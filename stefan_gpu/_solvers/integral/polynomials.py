"""Polynomials on [0, 1], held as Chebyshev coefficients along the last axis of an array."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..._base.types import Floats


@cache
def gauss(points: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def lobatto_nodes(degree: int) -> Floats:
    """Return the extrema of the Chebyshev polynomial of this degree, which include 0 and 1."""
    return (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2


def basis(u: Floats, degree: int) -> Floats:
    """Evaluate each basis polynomial at `u`, along a new last axis."""
    return np.asarray(chebyshev.chebvander(2 * u - 1, degree), np.float64)


def interpolator(nodes: Floats) -> Floats:
    """Return the matrix M for which `values @ M` are the coefficients of the interpolant."""
    return np.asarray(np.linalg.inv(basis(nodes, len(nodes) - 1)).T, np.float64)


@cache
def differentiator(degree: int) -> Floats:
    """Return the matrix D for which `coefficients @ D` are the coefficients of the derivative."""
    return np.pad(2 * chebyshev.chebder(np.eye(degree + 1), axis=1), ((0, 0), (0, 1)))


def evaluate(coefficients: Floats, u: Floats) -> Floats:
    """Evaluate each row of coefficients at the corresponding row of points."""
    return np.matmul(basis(u, coefficients.shape[-1] - 1), coefficients[..., None])[..., 0]


def tail(coefficients: Floats) -> Floats:
    """Estimate the error of an interpolant by the size of its last two terms.

    One term would not do, because every other term of an even or an odd function vanishes.
    """
    return np.abs(coefficients[..., -2:]).sum(axis=-1)
