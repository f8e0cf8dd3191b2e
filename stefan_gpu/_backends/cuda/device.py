"""Launches and allocations on one CUDA device."""

import math
import weakref
from collections.abc import Callable, Iterator
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._base.progress import checkpoint
from .source import signatures

_MAX_BLOCKS = 4096  # enough to fill any card; kernels stride over the rest
# A display's watchdog resets a card after two seconds in one kernel, and Ctrl-C waits for it.
LAUNCH_POINTS = 2**32  # of paths, which one launch may have to make if nothing is pruned
# In a turn, each thread of a block looks at one record or step, which takes a few microseconds.
LAUNCH_TURNS = 2**17
BUSY_WARPS = 4096  # 131,072 threads
_WARP, _LEAST_TURNS = 32, 4
_NULL = np.uintp(0)
_SCALARS = {"u32": np.uint32, "u64": np.uint64, "float": np.float32, "double": np.float64}


class Card(NamedTuple):
    """The kernels as compiled for one GPU, and the size of that GPU."""

    module: Any
    multiprocessors: int


class Limits(NamedTuple):
    """The most work in one launch. The self-check lowers it, to reach the code for large runs."""

    points: int
    turns: int
    always_wide: bool = False  # whether `resolve` has its widest block even for a small window


class Device:
    """Device arrays within a budget, and the kernels of one compiled module."""

    def __init__(self, cupy: Any, card: Card, memory: int, limits: Limits | None = None) -> None:
        self.cupy, self._card, self._memory = cupy, card, memory
        self.limits = limits or Limits(LAUNCH_POINTS, LAUNCH_TURNS)
        self._kernel = cache(card.module.get_function)
        self._sizes: dict[int, int] = {}  # the bytes of each living array, by its id

    def spare(self) -> int:
        return self._memory - sum(self._sizes.values())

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
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > self.spare():
            raise MemoryError
        array = self.cupy.empty(shape, dtype)
        self._sizes[id(array)] = size
        weakref.finalize(array, self._sizes.pop, id(array))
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
        size = max(self.limits.points // points, 1)
        for first in range(0, paths, size):
            if first:
                self.cupy.cuda.get_current_stream().synchronize()
            yield first, min(first + size, paths)

    def turns(self, block_count: int) -> int:
        """Share the turns of one launch among so many blocks, which each work through the steps.

        A multiprocessor may hold only one such block. The blocks then run in waves, one after
        another, and the watchdog sees the sum of their times.
        """
        waves = -(-block_count // self._card.multiprocessors)
        return max(self.limits.turns // waves, 1)

    def launch(
        self, kernel: str, grid: tuple[int, ...], block: int = 256, shared: int = 0, /, **named: Any
    ) -> None:
        """Raw kernels check nothing, so the signature sets the arguments' order and widths."""
        checkpoint()
        in_order, scalars = _layout(kernel)
        arguments = [_NULL if value is None else value for value in in_order(named)]
        assert len(arguments) == len(named), (kernel, named.keys() - signatures()[kernel].keys())
        for place, typed in scalars:
            arguments[place] = typed(arguments[place])
        self._kernel(kernel)(grid, (block,), tuple(arguments), shared_mem=shared)


@cache
def _layout(kernel: str) -> tuple[Callable[..., Any], list[tuple[int, Any]]]:
    """Return a function that orders a kernel's arguments, and each scalar's place and type."""
    signature = signatures()[kernel]
    kinds = enumerate(signature.values())
    scalars = [(place, _SCALARS[kind]) for place, kind in kinds if kind != "*"]
    return itemgetter(*signature), scalars


def blocks(items: int, per_block: int = 256, rows: int = 1) -> tuple[int, int]:
    """A grid with `rows` rows, each of which strides over `items`."""
    return max(1, min(-(-items // per_block), _MAX_BLOCKS // rows)), rows


def pieces(rows: int, length: int) -> dict[str, int]:
    """How to cut each of so many rows, so that there are warps enough to fill a card."""
    size = max(-(-length * rows // BUSY_WARPS // _WARP), _LEAST_TURNS) * _WARP
    return {"pieces": -(-length // size), "size": size}
