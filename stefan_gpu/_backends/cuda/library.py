"""Loads CuPy and its libraries, and tells which cards they serve. It needs no device."""

import ctypes
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..._base.errors import BackendError, one_line

HOW_TO_INSTALL = (
    "in the checkout run pip install '.[cuda13]' (or '.[cuda12]' for a CUDA 12 driver or a V100)"
)
_OLDEST = 70  # Volta, the first with __match_any_sync
_CUFFT_ALLOC_FAILED = 2
# CUDA's runtime and its driver share these codes. After any of them, says driver_types.h, every
# further call fails until the process is started again.
_LAUNCH_TIMEOUT = 702
_FATAL = {700, _LAUNCH_TIMEOUT, 710, 714, 715, 716, 717, 718, 719}


def has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def load_cupy() -> Any:
    try:
        return importlib.import_module("cupy")
    except Exception as error:  # A broken installation raises nearly anything.
        raise BackendError(f"CuPy does not import ({one_line(error)}): {HOW_TO_INSTALL}") from None


def load_cufft(cupy: Any) -> Any:
    """By attribute: importing it by name would skip CuPy's preloading of the wheel's library."""
    try:
        return cupy.cuda.cufft
    except (ImportError, OSError) as error:
        raise BackendError(f"cuFFT does not load ({one_line(error)}): {HOW_TO_INSTALL}") from None


def check_capability(cupy: Any, name: str, major: int, minor: int) -> None:
    card = f"{name} has compute capability {major}.{minor}"
    if 10 * major + minor < _OLDEST:
        raise BackendError(f"{card}, and the kernels need 7.0 or higher: use backend 'cpu'")
    try:
        oldest = min(cupy.cuda.nvrtc.getSupportedArchs())
    except Exception as error:
        raise BackendError(f"NVRTC does not load ({one_line(error)}): {HOW_TO_INSTALL}") from None
    if 10 * major + minor < oldest:
        raise BackendError(
            f"{card}, for which CUDA 13 cannot compile: run pip uninstall cupy-cuda13x, "
            "and then in the checkout pip install '.[cuda12]'"
        )


def raise_if_fatal(error: RuntimeError) -> None:
    """Raise a BackendError if this error of CuPy has left CUDA unusable in this process."""
    status = getattr(error, "status", None)
    if status not in _FATAL:
        return
    remedy = "use backend 'cpu'"
    if status == _LAUNCH_TIMEOUT:
        remedy += ", or choose a GPU that drives no display with CUDA_VISIBLE_DEVICES"
    raise BackendError(
        f"the GPU failed ({one_line(error)}), and every further CUDA call in this process will "
        f"fail too: restart Python before you use the GPU again. If it happens again, {remedy}"
    ) from error


@contextmanager
def translating() -> Iterator[None]:
    """CuPy's own OutOfMemoryError is a MemoryError already."""
    try:
        yield
    except RuntimeError as error:
        kind = type(error).__name__
        if kind not in ("CuFFTError", "CUDARuntimeError", "CUDADriverError"):
            raise
        if getattr(error, "result", 0) == _CUFFT_ALLOC_FAILED or "out of memory" in str(error):
            raise MemoryError from error
        raise_if_fatal(error)
        raise BackendError(
            f"the GPU failed ({kind}: {one_line(error)}): see whether nvidia-smi shows it free "
            "and sound, or use backend 'cpu'"
        ) from error
