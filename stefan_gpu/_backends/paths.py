"""The kinds of paths that are solved in passes, as the backends get them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from .._base.types import Singles, Words
from .job import Job
from .sampled import SampledPaths
from .window import NEVER, Windows


@dataclass(frozen=True)
class Spectrum:
    """Fractional paths, as the weights of frequencies 0 to length / 2."""

    weights: Singles

    @property
    def length(self) -> int:
        return 2 * (len(self.weights) - 1)

    def tile_rows(self, points: int) -> int:
        """How many transforms to do at once.

        An FFT may round differently in a batch of another shape. So the shape depends on
        the length alone, and counts cannot depend on threads or memory.
        """
        return max(1, points >> (self.length - 1).bit_length())


COARSE_SPANS, TAPS = 32, 5
# Mirrors kernels/bisection.h.
FILTERS = np.dtype(
    [(name, "u4") for name in ("levels", "half", "spans", "margin", "normals", "points", "row")]
    + [("used", "u4", 12), ("weights", "f4", 32), ("taps", "f4", (19, TAPS)), ("reach", "f4", 19)]
    + [("scout", "f4", (5, 4)), ("scout_reach", "f4")]
)


@dataclass(frozen=True)
class Bisection:
    """Fractional paths that are made only where they are wanted."""

    filters: Any  # one record of dtype FILTERS
    factor: Singles  # the coarse points' means, then each normal's part in them
    hurst: float = 0.5
    step: float = 1.0  # the standard deviation of one step

    def limits(
        self, first: Sequence[int], floors: Sequence[Singles], ceilings: Sequence[Singles]
    ) -> Singles:
        """For each replicate, the floor at each span's end and the highest ceiling within it.

        Each replicate's bounds start at its step `first`. A level's spans follow the last's.
        """
        size = COARSE_SPANS << int(self.filters.levels)
        limits = np.full((len(first), 2, 2 * size), -np.inf, np.float32)
        for row, step in enumerate(first):
            at = size - COARSE_SPANS + step - 1
            limits[row, :, at : at + len(floors[row])] = floors[row], ceilings[row]
        while size > COARSE_SPANS:
            finer = limits[..., size - COARSE_SPANS : 2 * size - COARSE_SPANS]
            coarser = limits[..., size // 2 - COARSE_SPANS : size - COARSE_SPANS]
            coarser[:, 0] = finer[:, 0, 1::2]
            coarser[:, 1] = np.maximum(finer[:, 1, ::2], finer[:, 1, 1::2])
            size //= 2
        return limits

    def corridor(self, windows: Windows, job: Job) -> tuple[Singles, Singles]:
        """The limits of these windows, and each replicate's highest ceiling."""
        floors, ceilings = (
            [row[:n] for row, n in zip(bound, windows.length, strict=True)]
            for bound in windows.corridor(job)
        )
        limits = self.limits(
            np.maximum(windows.first * (windows.length > 0), 1).tolist(), floors, ceilings
        )
        return limits, limits[:, 1, :COARSE_SPANS].max(axis=1)

    def wanting(self, steps: Words) -> tuple[Singles, Words]:
        """Limits under which these steps are found and no others, and each step's column."""
        columns = np.full(int(steps[-1]) + 1, NEVER, np.uint32)
        columns[steps] = np.arange(len(steps))
        ceilings = np.where(columns[1:] == NEVER, -np.inf, np.inf).astype(np.float32)
        return self.limits([1], [np.full_like(ceilings, -np.inf)], [ceilings])[0], columns


# The last two kinds are the user's, and have a row for each particle of each replicate. `Any` is
# an array of NumPy or CuPy.
WholePaths = Spectrum | Bisection | SampledPaths | Any


def is_traced(paths: WholePaths | None) -> TypeGuard[Bisection | None]:
    """Whether any step can be made without the others. None stands for Brownian paths."""
    return paths is None or isinstance(paths, Bisection)


def tile_size(paths: WholePaths, steps: int, points: int) -> int:
    """How many paths to make or read at a time."""
    if isinstance(paths, Spectrum):
        return 2 * paths.tile_rows(points)
    if isinstance(paths, SampledPaths):
        return paths.tile_rows  # No two threads then ask the function for the same tile.
    return max(1, points // (steps + 1))


def is_given(paths: WholePaths | None) -> bool:
    return not isinstance(paths, Spectrum | Bisection | None)
