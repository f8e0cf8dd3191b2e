"""The driver whose paths come from a user's function, and what a result keeps of it."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks
from .._base.errors import ParameterError
from .._base.types import Floats

PathFunction = Callable[[np.random.Generator, int, Floats], Any]

_NORMAL_MEAN = math.sqrt(2 / math.pi)  # of the absolute value of a standard normal variable


@dataclass(frozen=True)
class Trial:
    """What a small sample of a function's paths showed, on the grid with so many steps."""

    steps: int
    # These two scales are given as the standard deviation of a normal variable of the same size.
    usual_step: float  # of the noisiest step, whatever its rare jumps
    spread: float  # of Z itself
    # The absolute increments of all the steps, in groups of similar size: their shares and means.
    shares: tuple[float, ...]
    sizes: tuple[float, ...]

    def step_size(self, reach: float) -> float:
        """Estimate the scale of a step's noise, in which no increment counts for more than `reach`.

        A root mean square would be that of the one largest jump in the sample. The mean takes in
        rare jumps as far as they matter: a particle is absorbed only once, however far it falls.
        """
        mean = float(np.dot(self.shares, np.minimum(self.sizes, reach)))
        return max(self.usual_step, mean / _NORMAL_MEAN)


class Sampler:
    """A driver whose paths are made by a function that you write.

    The solver asks the function for a few hundred or thousand paths at a time, and discards them
    when it has read them. The function can therefore drive far more particles than an array of
    `Paths` could hold, on any grid.

    Parameters
    ----------
    function : callable
        ``function(rng, paths, times)`` receives a ``numpy.random.Generator``, a number of paths,
        and the grid's times from 0 to the horizon. It returns independent paths of Z, as an array
        of shape ``(paths, len(times))`` whose first column is 0. The array may be of any kind that
        `Paths` takes. All its randomness must come from ``rng``, because the solver may ask for
        the same paths again.
    thread_safe : bool, default False
        Whether several threads may be inside the function at once. By default the calls take
        turns, although they may come from different threads. Pass True to use all the cores, if
        the function writes to nothing but its own local arrays. This does not change the result.

    Raises
    ------
    ParameterError
        If `function` is not callable. A run raises it too, if the function returns the wrong
        shape, a value that is not finite or a start away from 0, or if its paths are not decided
        by ``rng``.

    See Also
    --------
    Paths : A driver from an array that you already have.
    sample_paths : Return the paths that a run uses.

    Notes
    -----
    A saved result keeps the function's name, but never its code. To run a loaded problem again,
    put the function back with ``dataclasses.replace(problem, driver=Sampler(function))``.

    See :doc:`/how-to/sampler` for examples, and :doc:`/methods/paths` for the method.

    Examples
    --------
    Here the driver is a Cauchy process.

    >>> import numpy as np
    >>> import stefan_gpu as sg
    >>> def cauchy(rng, paths, times):
    ...     steps = rng.standard_cauchy((paths, len(times) - 1)) * np.diff(times)
    ...     return np.c_[np.zeros(paths), steps.cumsum(axis=1)]
    >>> problem = sg.Problem(alpha=0.1, initial=1.0, horizon=1.0, driver=sg.Sampler(cauchy))
    >>> run = sg.simulate(problem, particles=4000, steps=100, seed=1)
    >>> print(f"{run.final_loss:.1f}")
    0.3
    """

    def __init__(self, function: PathFunction, *, thread_safe: bool = False) -> None:
        if not callable(function):
            raise ParameterError(
                f"Sampler needs a function(rng, paths, times), got {checks.shown(function)}: "
                "pass the function without calling it, or use Paths for an array"
            )
        self.function = function
        self.thread_safe = checks.flag("thread_safe", thread_safe)
        # These two are filled in, by the number of steps, in the copy that `untried` makes.
        self._trials: dict[int, Trial] = {}
        self._fingerprints: dict[int, str] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sampler) and self.function == other.function

    def __hash__(self) -> int:
        return hash(name_of(self.function))  # A callable object need not be hashable.

    def __repr__(self) -> str:
        return f"Sampler({name_of(self.function)})"


@dataclass(frozen=True, repr=False)
class SavedSampler:
    """Stands in for a `Sampler` in a problem that was read from a file, which holds no code."""

    name: str
    trials: tuple[Trial, ...]

    def __repr__(self) -> str:
        return f"Sampler({self.name}, without its function)"


def name_of(function: Any) -> str:
    """Name a function, a partial application of one, or a callable object."""
    if isinstance(function, functools.partial):
        return name_of(function.func)
    return str(getattr(function, "__name__", type(function).__name__))


def untried(sampler: Sampler) -> Sampler:
    """Copy a sampler for one run or study, which notes in the copy what it learns of the paths.

    A function may read parameters that its author changes between runs. So nothing that was
    learnt in one run is used in the next, and a result keeps what was true when it was computed.
    """
    fresh = copy.copy(sampler)
    fresh._trials, fresh._fingerprints = {}, {}
    return fresh
