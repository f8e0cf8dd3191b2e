"""Launches and allocations on one CUDA device."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_MAX_BLOCKS = 4096  # enough to fill any card; kernels stride over the rest


class Device:
    """Named device arrays within a budget, and the kernels of one compiled module.

    Raw kernels check nothing, so every scalar argument carries its width: a Python int
    is sent as 32 bits, and a 64-bit argument is written as np.uint64.
    """

    def __init__(self, cupy: Any, module: Any, memory: int) -> None:
        self.cupy = cupy
        self._module = module
        self._kernels: dict[str, Any] = {}
        self._memory = memory
        self._arrays: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        return self._arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def free(self, *names: str) -> None:
        for name in names:
            self._arrays.pop(name, None)

    def spare(self) -> int:
        return self._memory - sum(array.nbytes for array in self._arrays.values())

    def empty(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        held = self._arrays.get(name)
        if held is None or held.shape != shape or held.dtype != dtype:
            del held
            self.free(name)
            if math.prod(shape) * np.dtype(dtype).itemsize > self.spare():
                raise MemoryError
            self._arrays[name] = self.cupy.empty(shape, dtype)
        return self._arrays[name]

    def zeros(self, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.uint32) -> Any:
        array = self.empty(name, shape, dtype)
        array.fill(0)
        return array

    def upload(self, name: str, values: NDArray[Any]) -> Any:
        array = self.empty(name, values.shape, values.dtype)
        array.set(np.ascontiguousarray(values))
        return array

    def launch(
        self, name: str, grid: tuple[int, ...], *arguments: Any, block: int = 256, shared: int = 0
    ) -> None:
        if name not in self._kernels:
            self._kernels[name] = self._module.get_function(name)
        typed = tuple(np.uint32(x) if isinstance(x, int) else x for x in arguments)
        self._kernels[name](grid, (block,), typed, shared_mem=shared)


def blocks(items: int, per_block: int = 256, rows: int = 1) -> tuple[int, int]:
    """A grid with `rows` rows, each of which strides over `items`."""
    return max(1, min(-(-items // per_block), _MAX_BLOCKS // rows)), rows


HOW_TO_INSTALL = "in the checkout run pip install '.[cuda13]' (or '.[cuda12]' for a CUDA 12 driver)"
