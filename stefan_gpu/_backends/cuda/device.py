"""Launches and allocations on one CUDA device."""

import math
import weakref
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._base.progress import checkpoint
from .source import signatures

_MAX_BLOCKS = 4096  # enough to fill any card; kernels stride over the rest
# A display's watchdog resets a card after two seconds in one kernel, and Ctrl-C waits for it.
LAUNCH_POINTS = 2**32  # of paths, which one launch may have to make if nothing is pruned
BUSY_WARPS = 4096  # 131,072 threads
_WARP, _LEAST_TURNS = 32, 4
_SCALARS = {"u32": np.uint32, "u64": np.uint64, "float": np.float32, "double": np.float64}


class Device:
    """Device arrays within a budget, and the kernels of one compiled module."""

    def __init__(self, cupy: Any, module: Any, memory: int) -> None:
        self.cupy, self._memory, self._kernel = cupy, memory, cache(module.get_function)
        self._arrays: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def spare(self) -> int:
        return self._memory - sum(array.nbytes for array in self._arrays.values())

    def charge(self, size: int) -> None:
        """For memory that a library has taken."""
        self._memory -= size
        if self.spare() < 0:
            raise MemoryError

    def trim(self) -> None:
        """Gives freed arrays back at once, since a small one in their place would pin them."""
        self.cupy.get_default_memory_pool().free_all_blocks()

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.uint32) -> Any:
        """It counts against the budget for as long as it lives."""
        if math.prod(shape) * np.dtype(dtype).itemsize > self.spare():
            raise MemoryError
        array = self.cupy.empty(shape, dtype)
        self._arrays[id(array)] = array
        return array

    def full(self, shape: tuple[int, ...], value: int = 0, dtype: DTypeLike = np.uint32) -> Any:
        array = self.empty(shape, dtype)
        array.fill(value)
        return array

    def upload(self, values: NDArray[Any]) -> Any:
        array = self.empty(values.shape, values.dtype)
        array.set(np.ascontiguousarray(values))
        return array

    def slices(self, paths: int, points: int) -> Iterator[tuple[int, int]]:
        """Cuts paths of so many points each into launches. Each waits for the last to end."""
        size = max(LAUNCH_POINTS // points, 1)
        for first in range(0, paths, size):
            if first:
                self.cupy.cuda.get_current_stream().synchronize()
            yield first, min(first + size, paths)

    def launch(
        self, kernel: str, grid: tuple[int, ...], block: int = 256, shared: int = 0, /, **named: Any
    ) -> None:
        """Raw kernels check nothing, so the signature sets the arguments' order and widths."""
        checkpoint()
        signature = signatures()[kernel]
        assert named.keys() == signature.keys(), (kernel, named.keys() ^ signature.keys())
        arguments = tuple(_typed(named[name], kind) for name, kind in signature.items())
        self._kernel(kernel)(grid, (block,), arguments, shared_mem=shared)


def _typed(value: Any, kind: str) -> Any:
    if kind != "*":
        return _SCALARS[kind](value)
    return np.uintp(0) if value is None else value


def blocks(items: int, per_block: int = 256, rows: int = 1) -> tuple[int, int]:
    """A grid with `rows` rows, each of which strides over `items`."""
    return max(1, min(-(-items // per_block), _MAX_BLOCKS // rows)), rows


def pieces(rows: int, length: int) -> dict[str, int]:
    """How to cut each of so many rows, so that there are warps enough to fill a card."""
    size = max(-(-length * rows // BUSY_WARPS // _WARP), _LEAST_TURNS) * _WARP
    return {"pieces": -(-length // size), "size": size}
