"""Finds CuPy and the GPUs."""

import ctypes
import importlib
import sys
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from ..._base.errors import BackendError, one_line
from ..._model.drivers import Brownian, Driver
from ..contract import Backend, System
from ..job import Job
from .device import HOW_TO_INSTALL, Device
from .search import RECORD_BYTES
from .source import OPTIONS, kernel_text
from .system import CudaSystem


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


class CudaBackend(Backend):
    """Works on the calling thread's current device."""

    name = "cuda"
    particle_bytes = 10 + RECORD_BYTES
    record_bytes = RECORD_BYTES
    tile_points = 2**22

    def __init__(self) -> None:
        # Importing CuPy takes a second, which a machine without a driver is spared.
        if "cupy" not in sys.modules and not _has_driver():
            raise BackendError(
                "no NVIDIA driver is installed: use backend 'auto', or on a machine with a GPU "
                f"install the driver, and {HOW_TO_INSTALL}"
            )
        try:
            self.cupy = importlib.import_module("cupy")
        except Exception as error:  # A broken installation raises nearly anything.
            raise BackendError(
                f"CuPy does not import ({one_line(error)}): {HOW_TO_INSTALL}"
            ) from None
        try:
            self._count = int(self.cupy.cuda.runtime.getDeviceCount())
            if self._count == 0:
                raise RuntimeError("the driver lists none")
        except RuntimeError as error:
            raise BackendError(
                f"no CUDA device is usable ({one_line(error)}): check that nvidia-smi shows a "
                "GPU and that CUDA_VISIBLE_DEVICES does not hide it, or use backend 'auto'"
            ) from None
        self._modules: dict[int, Any] = {}
        self._lock = threading.Lock()

    def current(self) -> int:
        return int(self.cupy.cuda.runtime.getDevice())

    def device(self, memory: int) -> Device:
        with self._lock:
            if self.current() not in self._modules:
                self._modules[self.current()] = self.cupy.RawModule(
                    code=kernel_text(), options=OPTIONS
                )
            return Device(self.cupy, self._modules[self.current()], memory)

    def open(self, job: Job) -> System:
        return CudaSystem(job, self.device(job.memory), self.tile_points)

    def describe(self) -> str:
        runtime = self.cupy.cuda.runtime
        names = [runtime.getDeviceProperties(device)["name"].decode() for device in self.devices()]
        return f"{', '.join(names)}; CuPy {self.cupy.__version__}"

    def free_memory(self) -> int:
        # CuPy's pool keeps freed blocks, and gives them up when an allocation fails.
        pooled = self.cupy.get_default_memory_pool().free_bytes()
        return int(self.cupy.cuda.runtime.memGetInfo()[0] + pooled)

    def fixed_bytes(self, driver: Driver, steps: int) -> int:
        if isinstance(driver, Brownian):
            return 2**19
        # A tile's transforms and paths, and a window over the whole grid.
        return 2**19 + 12 * max(self.tile_points, 4 * steps) + 24 * steps

    def batch_particles(self, brownian: bool) -> int:
        return 2**24

    def devices(self) -> Sequence[int]:
        return range(self._count)

    def using(self, device: int) -> AbstractContextManager[Any]:
        return self.cupy.cuda.Device(device)
