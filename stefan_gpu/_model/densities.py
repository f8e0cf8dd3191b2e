"""Initial densities that SciPy does not have. Each has SciPy's `pdf`, `cdf` and `ppf`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.errors import ParameterError
from .._base.types import Floats
from .quantiles import invert

# Tables are typed with few digits, and the trapezoid rule errs a little too.
_MASS_TOLERANCE = 1e-6


@dataclass(frozen=True)
class PolynomialDensity:
    """The initial density 1/alpha - c * x**a, from 0 to the point where its mass reaches 1.

    At x = 0 it equals the critical density 1/alpha, above which the loss would jump at once.
    Cuchiero, Reisinger and Rigger use it as a borderline case.

    Parameters
    ----------
    alpha : float
        The reciprocal of the density at 0. It is usually the ``alpha`` of the problem.
    c : float
        The coefficient, greater than 0.
    a : float
        The exponent, greater than 0. A larger one keeps the density near 1/alpha for longer.

    Raises
    ------
    ParameterError
        If a value is not positive, or if the density turns negative before its mass reaches 1.

    See Also
    --------
    TabulatedDensity : A density given by a table of values.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> law = sg.PolynomialDensity(alpha=1, c=0.1, a=2)
    >>> problem = sg.Problem(alpha=1, initial=law, horizon=1e-4)
    >>> print(f"the support ends at {law.ppf(1):.4f}")
    the support ends at 1.0372
    """

    alpha: float
    c: float
    a: float

    def __post_init__(self) -> None:
        for name in ("alpha", "c", "a"):
            object.__setattr__(self, name, checks.positive(name, getattr(self, name)))
        with np.errstate(over="ignore"):
            largest = np.float64(self.alpha * (self.a + 1) / self.a) ** -self.a / self.alpha
        if self.c > largest * (1 + checks.ROUNDING):
            raise ParameterError(
                f"1/alpha - c*x^a turns negative before its mass reaches 1: with "
                f"alpha={self.alpha:g} and a={self.a:g}, c must be at most {largest:.6g}, "
                f"got {self.c:g}"
            )
        self._end  # noqa: B018  Now, so that using the density does not change its pickle.

    def _mass(self, x: Floats) -> Floats:
        return x / self.alpha - self.c * x ** (self.a + 1) / (self.a + 1)

    @cached_property
    def _end(self) -> float:
        # The mass reaches 1 by here, and the density is still positive here.
        return float(invert(self._mass, 1.0, 0.0, self.alpha * (self.a + 1) / self.a))

    def pdf(self, x: ArrayLike) -> Floats:
        """Evaluate the density.

        Parameters
        ----------
        x : array_like
            The positions.

        Returns
        -------
        numpy.ndarray
            The density at each position.

        See Also
        --------
        cdf : The integral of the density.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> sg.PolynomialDensity(alpha=1, c=0.1, a=2).pdf([0, 0.5, 2]).round(3)
        array([1.   , 0.975, 0.   ])
        """
        inside = np.clip(x, 0.0, self._end)
        return np.where(inside == x, 1 / self.alpha - self.c * inside**self.a, 0.0).clip(0)

    def cdf(self, x: ArrayLike) -> Floats:
        """Evaluate the cumulative distribution function.

        Parameters
        ----------
        x : array_like
            The positions.

        Returns
        -------
        numpy.ndarray
            The probability that X_0 is at most each position.

        See Also
        --------
        ppf : The inverse of this function.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> sg.PolynomialDensity(alpha=1, c=0.1, a=2).cdf([0, 0.5, 2]).round(3)
        array([0.   , 0.496, 1.   ])
        """
        return np.minimum(self._mass(np.clip(x, 0.0, self._end)), 1.0)

    def ppf(self, probability: ArrayLike) -> Floats:
        """Evaluate the quantile function.

        Parameters
        ----------
        probability : array_like
            Probabilities from 0 to 1.

        Returns
        -------
        numpy.ndarray
            The position below which X_0 lies with each probability.

        See Also
        --------
        cdf : The inverse of this function.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> sg.PolynomialDensity(alpha=1, c=0.1, a=2).ppf([0.25, 0.5]).round(3)
        array([0.251, 0.504])
        """
        return invert(self._mass, probability, 0.0, self._end)


class TabulatedDensity:
    """An initial density that is linear between given points, and zero outside them.

    Parameters
    ----------
    x : array_like
        Two or more points, in increasing order.
    values : array_like
        The density at each point. No value may be negative.
    normalize : bool, default False
        Whether to rescale the values so that they integrate to 1. Otherwise their integral must
        already be within 1e-6 of 1.

    Raises
    ------
    ParameterError
        If the points do not increase, a value is negative, or the integral is not 1.

    See Also
    --------
    read_initial : Read such a table from a file.
    PolynomialDensity : A density that is critical at 0.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> triangle = sg.TabulatedDensity([0, 1, 2], [0, 5, 0], normalize=True)
    >>> triangle.values
    array([0., 1., 0.])
    >>> problem = sg.Problem(alpha=0.5, initial=triangle, horizon=1)
    """

    def __init__(self, x: ArrayLike, values: ArrayLike, *, normalize: bool = False) -> None:
        self.x = checks.vector("x", x)
        self.values = checks.vector(
            "values", checks.without_rounding(checks.vector("values", values))
        )
        if len(self.x) != len(self.values) or len(self.x) < 2:
            raise ParameterError(
                "a density needs two or more x and as many values, "
                f"got {len(self.x)} and {len(self.values)}"
            )
        widths = np.diff(self.x)
        if (widths <= 0).any():
            i = int(np.argmax(widths <= 0))
            raise ParameterError(f"x must increase, got {self.x[i + 1]:g} after {self.x[i]:g}")
        if (self.values < 0).any():
            i = int(np.argmax(self.values < 0))
            raise ParameterError(
                f"a density cannot be negative, got {self.values[i]:g} at x = {self.x[i]:g}: "
                "for a temperature profile, give the degrees below freezing"
            )
        masses = np.append(0.0, np.cumsum(widths * (self.values[1:] + self.values[:-1]) / 2))
        total = masses[-1]
        if not 0 < total < np.inf:
            raise ParameterError(f"the density's integral must be positive, got {total:g}")
        if checks.flag("normalize", normalize):
            self.values = checks.vector("values", self.values / total)
        elif abs(total - 1) > _MASS_TOLERANCE * (1 + checks.ROUNDING):
            raise ParameterError(
                f"the density integrates to {total:.7g}, not 1: pass normalize=True "
                f"(--normalize) to rescale it, and multiply alpha by {total:.7g} if the "
                "values are temperatures"
            )
        self._masses = masses / total
        self._heights = self.values if normalize else self.values / total
        self._slopes = np.diff(self._heights) / widths

    def __repr__(self) -> str:
        return f"TabulatedDensity({len(self.x)} points on [{self.x[0]:g}, {self.x[-1]:g}])"

    def pdf(self, x: ArrayLike) -> Floats:
        """Evaluate the density.

        Parameters
        ----------
        x : array_like
            The positions.

        Returns
        -------
        numpy.ndarray
            The density at each position.

        See Also
        --------
        cdf : The integral of the density.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> sg.TabulatedDensity([0, 1, 2], [0, 1, 0]).pdf([0.5, 1, 3]).round(3)
        array([0.5, 1. , 0. ])
        """
        return np.interp(np.asarray(x, float), self.x, self._heights, left=0.0, right=0.0)

    def cdf(self, x: ArrayLike) -> Floats:
        """Evaluate the cumulative distribution function.

        Parameters
        ----------
        x : array_like
            The positions.

        Returns
        -------
        numpy.ndarray
            The probability that X_0 is at most each position.

        See Also
        --------
        ppf : The inverse of this function.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> sg.TabulatedDensity([0, 1, 2], [0, 1, 0]).cdf([0.5, 1, 3]).round(3)
        array([0.125, 0.5  , 1.   ])
        """
        inside = np.clip(x, self.x[0], self.x[-1])
        cell = np.minimum(np.searchsorted(self.x, inside, side="right"), len(self.x) - 1) - 1
        run = inside - self.x[cell]
        return self._masses[cell] + run * (self._heights[cell] + run * self._slopes[cell] / 2)

    def ppf(self, probability: ArrayLike) -> Floats:
        """Evaluate the quantile function.

        Parameters
        ----------
        probability : array_like
            Probabilities from 0 to 1.

        Returns
        -------
        numpy.ndarray
            The position below which X_0 lies with each probability.

        See Also
        --------
        cdf : The inverse of this function.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> sg.TabulatedDensity([0, 1, 2], [0, 1, 0]).ppf([0.125, 0.5]).round(3)
        array([0.5, 1. ])
        """
        cell = np.clip(np.searchsorted(self._masses, np.asarray(probability)), 1, len(self.x) - 1)
        rest, height = probability - self._masses[cell - 1], self._heights[cell - 1]
        # The root of the cell's quadratic, in the form that does not cancel.
        ends = height + np.sqrt(np.maximum(height**2 + 2 * self._slopes[cell - 1] * rest, 0))
        return np.minimum(self.x[cell - 1] + 2 * rest / np.where(ends > 0, ends, 1), self.x[cell])
