"""Two array tools that several parts of the integral method share."""

import numpy as np
from numpy.typing import ArrayLike

from ..._base.types import Counts, Floats


def ragged_ranges(sizes: Counts) -> tuple[Counts, Counts]:
    """Lay `range(size)` for each of the sizes end to end.

    The result gives, for each member, the index of its range and its place within that range.
    """
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]


class Rows:
    """An array to which rows of one shape are appended, at a constant average cost."""

    def __init__(self, *shape: int) -> None:
        self._store, self._count = np.empty((1, *shape)), 0

    def __len__(self) -> int:
        return self._count

    def append(self, row: ArrayLike) -> None:
        if self._count == len(self._store):
            self._store = np.concatenate([self._store, self._store])
        self._store[self._count] = row
        self._count += 1

    @property
    def array(self) -> Floats:
        return self._store[: self._count]
