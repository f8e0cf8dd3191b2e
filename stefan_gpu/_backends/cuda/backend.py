"""Finds CuPy and the GPUs."""

import copy
import sys
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from ..._base.errors import BackendError, one_line
from ..._base.progress import Meter
from ..._model.noise import Noise
from ..contract import Backend, System
from ..job import Job
from ..network.job import Failures, NetworkBytes, NetworkJob
from . import network
from .device import Card, Device, Limits
from .held_paths import stretch_steps
from .library import (
    HOW_TO_INSTALL,
    check_capability,
    has_driver,
    load_cupy,
    raise_if_fatal,
    translating,
)
from .search import RECORD_BYTES
from .source import OPTIONS, kernel_text
from .system import CudaSystem

_SMALL_ARRAYS = 2**19  # bytes
_WINDOW_STEP_BYTES = 24  # for a window over the whole grid, with its offsets and its outcome
_LIMITS_STEP_BYTES = 40  # for bisection's floors and ceilings on every level
_TILE_POINT_BYTES = 20  # for a tile's transforms, cuFFT's work area and the paths
_LEAST_TILE_PATHS = 4  # One transform may be as long as four paths.


class CudaBackend(Backend):
    """Works on the calling thread's current device."""

    name = "cuda"
    particle_bytes = 10 + RECORD_BYTES
    record_bytes = RECORD_BYTES
    tile_points = 2**22
    network_batch = 2**22

    def __init__(self) -> None:
        # Importing CuPy takes a second, which a machine without a driver is spared.
        if "cupy" not in sys.modules and not has_driver():
            raise BackendError(
                "no NVIDIA driver is installed: use backend 'auto', or on a machine with a GPU "
                f"install the driver, and {HOW_TO_INSTALL}"
            )
        self.cupy = load_cupy()
        try:
            self._count = int(self.cupy.cuda.runtime.getDeviceCount())
            if self._count == 0:
                raise RuntimeError("the driver lists none")
        except RuntimeError as error:
            raise BackendError(
                f"no CUDA device is usable ({one_line(error)}): check that nvidia-smi shows a "
                "GPU and that CUDA_VISIBLE_DEVICES does not hide it, or use backend 'auto'"
            ) from None
        self._cards: dict[int, Card] = {}
        self._limits: Limits | None = None
        self._lock = threading.Lock()

    def with_limits(self, limits: Limits) -> "CudaBackend":
        """Return a backend with the same compiled kernels, and other limits on a launch."""
        limited = copy.copy(self)
        limited._limits = limits
        return limited

    def current(self) -> int:
        with translating():
            return int(self.cupy.cuda.runtime.getDevice())

    def device(self, memory: int) -> Device:
        with self._lock:
            if self.current() not in self._cards:
                card = self.cupy.cuda.runtime.getDeviceProperties(self.current())
                check_capability(self.cupy, card["name"].decode(), card["major"], card["minor"])
                module = self.cupy.RawModule(code=kernel_text(), options=OPTIONS)
                self._cards[self.current()] = Card(module, card["multiProcessorCount"])
            return Device(self.cupy, self._cards[self.current()], memory, self._limits)

    def open(self, job: Job) -> System:
        return CudaSystem(job, self.device(job.memory), self.tile_points)

    def solve_network(self, job: NetworkJob, meter: Meter) -> Failures:
        return network.NetworkSweeps(self.device(job.memory), job).run(meter)

    def network_bytes(self, steps: int) -> NetworkBytes:
        return NetworkBytes(network.PARTICLE_BYTES, network.NODE_BYTES)

    def describe(self) -> str:
        runtime = self.cupy.cuda.runtime
        names = [runtime.getDeviceProperties(device)["name"].decode() for device in self.devices()]
        return f"{', '.join(names)}; CuPy {self.cupy.__version__}"

    def free_memory(self) -> int:
        # What the pool still calls free after this is in split blocks, too small to count on.
        with translating():
            pool = self.cupy.get_default_memory_pool()
            pool.free_all_blocks()
            free = int(self.cupy.cuda.runtime.memGetInfo()[0])
        return (
            min(free, max(pool.get_limit() - pool.total_bytes(), 0)) if pool.get_limit() else free
        )

    def fixed_bytes(self, noise: Noise, steps: int) -> int:
        if noise.is_brownian:
            return _SMALL_ARRAYS
        if noise.is_local:
            return _SMALL_ARRAYS + (_WINDOW_STEP_BYTES + _LIMITS_STEP_BYTES) * steps
        tile = max(self.tile_points, _LEAST_TILE_PATHS * steps)
        return _SMALL_ARRAYS + _TILE_POINT_BYTES * tile + _WINDOW_STEP_BYTES * steps

    def batch_particles(self, noise: Noise) -> int:
        return 2**24

    def batch_points(self, noise: Noise) -> int:
        return 2**29

    def path_bytes(self, noise: Noise, steps: int) -> int:
        if not noise.is_local:
            return super().path_bytes(noise, steps)
        return 4 * (stretch_steps(steps, bisected=not noise.is_brownian) + 1)

    def devices(self) -> Sequence[int]:
        return range(self._count)

    def use(self, device: int) -> None:
        try:
            self.cupy.cuda.runtime.setDevice(device)
        except RuntimeError as error:
            raise_if_fatal(error)
            raise BackendError(
                f"GPU {device} is busy or unavailable ({one_line(error)}): wait for the process "
                "that holds it, or choose another with CUDA_VISIBLE_DEVICES"
            ) from None

    def translating(self) -> AbstractContextManager[Any]:
        return translating()
