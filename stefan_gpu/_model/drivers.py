"""The noise Z that moves the particles."""

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import on_device, on_host
from .._base.errors import ParameterError
from . import defaults
from .path_checks import check_finite, check_starts, real_array
from .sampler import Sampler, SavedSampler

# Rougher paths need too many neighbours, and smoother ones have a singular covariance.
_BISECTED = 0.25, 0.9999


def can_bisect(hurst: float) -> bool:
    return _BISECTED[0] - checks.ROUNDING <= hurst <= _BISECTED[1]


@dataclass(frozen=True)
class Brownian:
    """Brownian motion with drift: Z_t = volatility * B_t + drift * t.

    It can be the ``driver`` of a `Problem`, or its random ``common`` path.

    Parameters
    ----------
    volatility : float, default 1
        The standard deviation of Z_1, greater than 0.
    drift : float, default 0
        The mean of Z_1. A positive drift carries the particles away from the boundary.

    Raises
    ------
    ParameterError
        If the volatility is not positive, or a value is not finite.

    See Also
    --------
    FractionalBrownian : A driver whose increments are correlated.
    Paths : A driver that you have simulated yourself.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> driver = sg.Brownian(volatility=0.8, drift=0.1)
    >>> problem = sg.Problem(alpha=0.5, initial=1.0, horizon=1.0, driver=driver)
    >>> problem.driver
    Brownian(volatility=0.8, drift=0.1)
    """

    volatility: float = 1.0
    drift: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "volatility", checks.positive("volatility", self.volatility))
        object.__setattr__(self, "drift", checks.real("drift", self.drift))


@dataclass(frozen=True)
class FractionalBrownian:
    """Fractional Brownian motion with drift: Z_t = volatility * B^H_t + drift * t.

    B^H has the variance t**(2 * hurst). This class can be the ``driver`` of a `Problem`, or its
    random ``common`` path.

    Parameters
    ----------
    hurst : float
        The Hurst index H, strictly between 0 and 1. H = 1/2 is Brownian motion, and a smaller H
        gives rougher paths.
    volatility : float, default 1
        The standard deviation of Z_1, greater than 0.
    drift : float, default 0
        The mean of Z_1.
    method : {"circulant", "bisection"}, default "circulant"
        How the paths are generated. "circulant" is exact in law, and computes every point of every
        path. "bisection" computes only the points near the boundary, which is many times faster.
        The variances of its increments are wrong by less than 0.1%, and it needs
        0.25 <= H <= 0.9999. See :doc:`/methods/paths`.

    Raises
    ------
    ParameterError
        If a value is out of range, or if `method` does not support this `hurst`.

    See Also
    --------
    Brownian : The case H = 1/2, which is faster.
    sample_paths : Return paths of a driver.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> driver = sg.FractionalBrownian(hurst=0.7, method="bisection")
    >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0, driver=driver)
    >>> run = sg.simulate(problem, particles=1000, steps=128, seed=1)
    >>> run.final_loss
    0.209
    """

    hurst: float
    volatility: float = 1.0
    drift: float = 0.0
    method: str = defaults.METHOD

    def __post_init__(self) -> None:
        object.__setattr__(self, "hurst", checks.fraction("hurst", self.hurst))
        checks.choice("method", self.method, defaults.METHODS)
        if self.method == "bisection" and not can_bisect(self.hurst):
            low, high = _BISECTED
            raise ParameterError(
                f'method="bisection" needs {low} <= hurst <= {high}, got {self.hurst:.9g}: '
                'use method="circulant"'
            )
        object.__setattr__(self, "volatility", checks.positive("volatility", self.volatility))
        object.__setattr__(self, "drift", checks.real("drift", self.drift))


@dataclass(frozen=True)
class PathSummary:
    """What one reading of a user's paths learns. It stands in for paths too large to save."""

    shape: tuple[int, int]
    checksum: str
    step_size: float  # the largest root mean square increment of any step
    spread: float  # the largest root mean square of Z at any step


class Paths:
    """A driver made of paths that you have simulated yourself.

    The array fixes the number of steps, and by default the number of particles. A study shares
    its rows out among the replicates.

    Parameters
    ----------
    array : array_like
        The values of Z on an even grid from 0 to the horizon, with shape
        ``(particles, steps + 1)``. Every row must start at 0. It may be a NumPy array, a memory
        map, or an array of CuPy, PyTorch or JAX. It is read in batches, and is neither copied nor
        changed, so do not change it yourself while it is in use.

    Raises
    ------
    ParameterError
        If the array has the wrong shape, has a value that is not finite, or does not start at 0.

    See Also
    --------
    Sampler : A driver from a function, which needs no array of all the paths.
    sample_paths : Return the paths of another driver.

    Examples
    --------
    Here the driver is a random walk whose steps follow Student's t distribution.

    >>> import numpy as np
    >>> import stefan_gpu as sg
    >>> increments = 0.05 * np.random.default_rng(1).standard_t(4, size=(1000, 100))
    >>> walks = np.pad(increments.cumsum(axis=1), ((0, 0), (1, 0)))
    >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0, driver=sg.Paths(walks))
    >>> run = sg.simulate(problem, seed=1)
    >>> run.particles, run.steps
    (1000, 100)
    """

    def __init__(self, array: Any) -> None:
        array = real_array("paths", array)
        if array.ndim != 2 or array.shape[0] < 1 or array.shape[1] < 2:
            raise ParameterError(
                f"paths must have shape (particles, steps + 1) with steps >= 1, got {array.shape}"
            )
        self._summary, has_subnormals = _summarise(array)
        # A GPU would flush these to zero as it widens float32, which the host does not.
        self.array = on_host(array) if has_subnormals else array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Paths) and self._summary == other._summary

    def __hash__(self) -> int:
        return hash(self._summary)

    def __repr__(self) -> str:
        return f"Paths(shape={self._summary.shape})"


def _summarise(array: Any) -> tuple[PathSummary, bool]:
    """Check and summarise the paths, and say if they are on a GPU with subnormal float32 values."""
    has_subnormals = False
    rows, points = array.shape
    checksum, squares, step_squares = 0, np.zeros(points), np.zeros(points - 1)
    batch = max(1, 2**18 // points)
    for first in range(0, rows, batch):
        block = np.ascontiguousarray(on_host(array[first : first + batch]), dtype=np.float64)
        check_finite("paths", block, first)
        check_starts("paths", block, first)
        if on_device(array) and array.dtype == np.float32:
            has_subnormals |= bool(block[np.abs(block) < np.finfo(np.float32).tiny].any())
        checksum = zlib.crc32(block.data, checksum)
        increments = np.diff(block)
        squares += np.einsum("ij,ij->j", block, block)
        step_squares += np.einsum("ij,ij->j", increments, increments)
    step_size, spread = (min(math.sqrt(x.max() / rows), 1e150) for x in (step_squares, squares))
    return PathSummary((rows, points), f"{checksum:08x}", step_size, spread), has_subnormals


Driver = Brownian | FractionalBrownian | Paths | PathSummary | Sampler | SavedSampler
