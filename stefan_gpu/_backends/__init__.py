"""Finds the backends that work on this machine."""

import threading
import warnings

from .._base.errors import BackendError
from . import self_check
from .contract import Backend
from .cpu import CpuBackend
from .cuda.backend import CudaBackend
from .numpy.system import NumpyBackend

_KINDS: dict[str, type[Backend]] = {"cuda": CudaBackend, "cpu": CpuBackend, "numpy": NumpyBackend}

_lock = threading.RLock()
_loaded: dict[str, Backend | str] = {}  # a backend, or why there is none
_faults: dict[tuple[str, int], str | None] = {}  # each device's known-answer check
_said: set[str] = set()


def _load(name: str) -> Backend | str:
    """The backend if it works on the current device, or else the reason and the remedy."""
    with _lock:
        if name not in _loaded:
            try:
                _loaded[name] = _KINDS[name]()
            except BackendError as error:
                _loaded[name] = str(error)
        backend = _loaded[name]
        if isinstance(backend, str | NumpyBackend):
            return backend
        device = (name, backend.current())
        if device not in _faults:
            try:
                self_check.check(backend)
                _faults[device] = None
            except BackendError as error:
                _faults[device] = str(error)
        return _faults[device] or backend


def _say_once(message: str) -> None:
    with _lock:
        if message not in _said:
            _said.add(message)
            warnings.warn(message, stacklevel=4)


def get_backend(name: str) -> Backend:
    """The named backend, which never falls back, or for "auto" the fastest that works."""
    if name != "auto":
        backend = _load(name)
        if isinstance(backend, str):
            raise BackendError(f"backend {name!r} is not available: {backend}")
        return backend
    gpu = _load("cuda")
    if isinstance(gpu, Backend):
        return gpu
    if isinstance(_loaded["cuda"], Backend):
        _say_once(f"not using the GPU: {gpu}")
    cpu = _load("cpu")
    if isinstance(cpu, Backend):
        return cpu
    _say_once(f"running on NumPy, which is many times slower than the cpu backend; {cpu}")
    return get_backend("numpy")


def survey() -> dict[str, tuple[bool, str]]:
    """For each backend: whether it works, and what it runs on or how to get it."""
    found = {name: _load(name) for name in _KINDS}
    return {
        name: (False, backend) if isinstance(backend, str) else (True, backend.describe())
        for name, backend in found.items()
    }
