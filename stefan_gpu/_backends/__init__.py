"""Finds the backends that work on this machine."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._base.errors import BackendError
from .._model.network.network import Network
from .._model.problem import Problem
from .._model.settings import Settings
from . import choice, self_check
from .contract import Backend
from .cpu import CpuBackend
from .cuda.backend import CudaBackend
from .numpy.system import NumpyBackend

_KINDS: dict[str, type[Backend]] = {"cuda": CudaBackend, "cpu": CpuBackend, "numpy": NumpyBackend}

_lock = threading.RLock()
_loaded: dict[str, Backend | str] = {}  # a backend, or why there is none
_faults: dict[tuple[str, int, str], str | None] = {}  # each known-answer check on each device
_said: set[str] = set()
_forgone = 0.0  # the seconds that a GPU might have saved so far, had it been started


def _fault(backend: Backend, device: int, checks: Sequence[str]) -> str | None:
    """Why the device cannot serve, with the remedy. A busy or full one is asked again next time."""
    try:
        with _lock, backend.using(device):
            for check in (next(iter(self_check.CHECKS)), *checks):
                if (key := (backend.name, device, check)) not in _faults:
                    try:
                        self_check.check(backend, check)
                        _faults[key] = None
                    except BackendError as error:
                        _faults[key] = str(error)
                if _faults[key]:
                    return _faults[key]
    except BackendError as error:
        return str(error)
    except MemoryError:
        return (
            "memory is too short even for its small known-answer check: free some (nvidia-smi "
            "shows what holds a GPU's) and try again, or use another backend"
        )
    return None


def _load(name: str, checks: Sequence[str] = ()) -> Backend | str:
    """The backend, with the calling thread on a device that works, or else the reason."""
    with _lock:
        if name not in _loaded:
            try:
                _loaded[name] = _KINDS[name]()
            except BackendError as error:
                _loaded[name] = str(error)
    backend = _loaded[name]
    if isinstance(backend, str | NumpyBackend):
        return backend
    try:
        current = backend.current()
    except BackendError as error:
        return str(error)
    if fault := _fault(backend, current, checks):
        working = (other for other in backend.devices() if not _fault(backend, other, checks))
        if (other := next(working, None)) is None:
            return fault
        _say_once(f"not using GPU {current}: {fault}")
        backend.use(other)
    return backend


def _say_once(message: str) -> None:
    with _lock:
        if message not in _said:
            _said.add(message)
            warnings.warn(message, stacklevel=4)


def get_backend(name: str, checks: Sequence[str] = ()) -> Backend:
    """The named backend, which never falls back, or for "auto" the first that works."""
    if name != "auto":
        backend = _load(name, checks)
        if isinstance(backend, str):
            raise BackendError(f"backend {name!r} is not available: {backend}")
        return backend
    gpu = _load("cuda", checks)
    if isinstance(gpu, Backend):
        return gpu
    if isinstance(_loaded["cuda"], Backend):
        _say_once(f"not using the GPU: {gpu}")
    cpu = _load("cpu", checks)
    if isinstance(cpu, Backend):
        return cpu
    _say_once(f"running on NumPy, which is many times slower than the cpu backend; {cpu}")
    return get_backend("numpy")


def suits_cpu(problem: Problem | Network, settings: Settings) -> bool:
    """Tell whether "auto" would give one such run to the cpu backend, without loading CuPy."""
    return _saving_forgone(problem, settings, 1) is not None


def settled(problem: Problem | Network, settings: Settings, replicates: int = 1) -> Settings:
    """Replace the backend "auto" by "cpu" if that suits the work which is about to be done.

    Starting a GPU takes longer than many a run. It is therefore put off until this run and the
    earlier ones together might have saved that time. Call this once for each piece of work.
    """
    global _forgone
    if (saving := _saving_forgone(problem, settings, replicates)) is None:
        return settings
    _forgone += saving
    return replace(settings, backend="cpu")


def _saving_forgone(
    problem: Problem | Network, settings: Settings, replicates: int
) -> float | None:
    """Return the seconds that "auto" may lose by using the CPU, or None if it tries the GPU."""
    if settings.backend != "auto" or isinstance(_loaded.get("cuda"), str):
        return None
    if isinstance(cpu := _load("cpu"), str):
        return None
    saving = max(choice.most_saved_by_gpu(problem, settings, replicates, cpu), 0.0)
    if saving and ("cuda" in _loaded or _forgone + saving > choice.GPU_START):
        return None
    is_sound = isinstance(_load("cpu", self_check.needed(problem, settings)), Backend)
    return saving if is_sound else None


def backend_for(problem: Problem | Network, settings: Settings) -> Backend:
    return get_backend(settings.backend, self_check.needed(problem, settings))


def host_backend(problem: Problem) -> Backend:
    """The faster of the two that need no device."""
    cpu = _load("cpu", self_check.needed(problem, Settings(1, 1, 0)))
    return cpu if isinstance(cpu, Backend) else get_backend("numpy")


def working_devices(problem: Problem | Network, settings: Settings) -> Iterator[int]:
    backend = backend_for(problem, settings)
    for device in backend.devices():
        if fault := _fault(backend, device, self_check.needed(problem, settings)):
            _say_once(f"not using GPU {device}: {fault}")
        else:
            yield device


def survey() -> dict[str, tuple[bool, str]]:
    """For each backend: whether it passes every check, and what it runs on or how to get it."""
    found, checks = {}, list(self_check.CHECKS)
    for name in _KINDS:
        with warnings.catch_warnings(action="ignore"):
            backend = _load(name, checks)
        if isinstance(backend, str):
            found[name] = False, backend
            continue
        faults = ((device, _fault(backend, device, checks)) for device in backend.devices())
        unused = [f"GPU {device} is not used: {fault}" for device, fault in faults if fault]
        found[name] = True, "; ".join([backend.describe(), *unused])
    return found
