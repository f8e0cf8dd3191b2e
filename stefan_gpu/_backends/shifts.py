"""A barrier that moves with a common path. Mirrors kernels/thresholds.h."""

from functools import cached_property
from typing import Any

import numpy as np

from .._base.types import Floats, Singles, Words

# Exceeds the rounding that a float32 path gathers on its way down the tree.
SLACK = 2.0**-18
_LEAST_SLACK = 2.0**-100  # It keeps the bounds on a tiny shift clear of the subnormal numbers.


class Shifts:
    """How far each replicate's barrier stands above the boundary at each step.

    `peaks` has float32 upper bounds for steps 1, 2, ..., then for their pairs, and so on.
    """

    def __init__(self, values: Floats) -> None:
        self.values = np.ascontiguousarray(values)
        self.span = 1 << (values.shape[1] - 2).bit_length()  # the steps, as a power of two

    @cached_property
    def peaks(self) -> Singles:
        """The bounds, as the host needs them. A GPU makes its own, in kernels/cuda/shifts.cu."""
        later = self.values[:, 1:]
        peaks = np.full((len(later), 2 * self.span), -np.inf, np.float32)
        slack = np.abs(later)
        slack *= SLACK
        np.maximum(slack, _LEAST_SLACK, out=slack)
        np.add(later, slack, out=peaks[:, : later.shape[1]], casting="same_kind")
        at, size = 0, self.span
        while size > 1:
            finer = peaks[:, at : at + size]
            at, size = at + size, size // 2
            np.maximum(finer[:, ::2], finer[:, 1::2], out=peaks[:, at : at + size])
        return peaks

    def above(self, first: Any, last: Any) -> Singles:
        """A bound on the first replicate's, from step `first` to step `last`."""
        level = np.frexp(last - first + 1)[1] - 1
        start, end = (first - 1) >> level, (last - 1) >> level
        blocks = (
            np.array([start, end, (start + end) // 2]) + 2 * self.span - (2 * self.span >> level)
        )
        return self.peaks[0, blocks].max(axis=0)

    def bounds(self, first: Words, width: int) -> tuple[Singles, Singles]:
        """From below and from above, at so many steps from each replicate's `first`."""
        steps = np.minimum(first[:, None] + np.arange(width), self.values.shape[1] - 1)
        up = np.take_along_axis(self.peaks, steps - 1, axis=1)
        slack = np.maximum(np.abs(up) * np.float32(SLACK), np.float32(_LEAST_SLACK))
        return up - 4 * slack, up
