"""The harness must behave like a GPU, refuse what a GPU gets wrong, and match real CuPy."""

import inspect
import os
import re

import numpy as np
import pytest

import stefan_gpu as sg
from stefan_gpu._backends.cuda.library import load_cufft, translating

from ..harness import cupy_double as double

CODE = """
#define SG_KERNEL(threads) extern "C" __global__ void __launch_bounds__(threads)
SG_KERNEL(128)
reverse(unsigned* values, unsigned synchronise) {
  __shared__ unsigned held[128];
  held[threadIdx.x] = threadIdx.x;
  if (synchronise) __syncthreads();
  values[threadIdx.x] = held[blockDim.x - 1 - threadIdx.x];
}
SG_KERNEL(128)
vote(unsigned* values, unsigned* counter) {
  const unsigned odd = __ballot_sync(0xFFFFFFFFu, threadIdx.x & 1);
  values[atomicAdd(counter, 1u)] = __shfl_sync(0xFFFFFFFFu, threadIdx.x, 3) + (odd != 0xAAAAAAAAu);
}
SG_KERNEL(128)
diverge(unsigned* values) {
  if (threadIdx.x == 5) return;
  values[0] = __ballot_sync(0xFFFFFFFFu, 1);
}
SG_KERNEL(128)
convert(double* values, float* singles) {
  singles[0] = (float)values[0];
  values[1] = singles[1];
}
"""
ONE = np.uint32(1)


@pytest.fixture
def kernel(emulated):
    return double.RawModule(CODE, options=("--fmad=false",)).get_function


def test_barriers_matter(kernel):
    values = double.empty((128,), np.uint32)
    assert (values.get() == 0xCDCDCDCD).all()
    kernel("reverse")((1,), (128,), (values, np.uint32(0)))
    assert values.get().tolist() != list(range(127, -1, -1))
    kernel("reverse")((1,), (128,), (values, ONE))
    assert values.get().tolist() == list(range(127, -1, -1))


def test_warps_exchange_values_and_run_in_any_order(kernel):
    values, counter = double.empty((128,), np.uint32), double.asarray(np.zeros(1, np.uint32))
    kernel("vote")((1,), (128,), (values, counter))
    found = values.get().tolist()
    assert found != sorted(found) == np.repeat([3, 35, 67, 99], 32).tolist()


def test_kernels_flush_subnormal_numbers_and_the_host_does_not(kernel):
    values, singles = (double.asarray(np.full(2, 1e-40, kind)) for kind in (np.float64, np.float32))
    kernel("convert")((1,), (32,), (values, singles))
    assert singles.get()[0] == values.get()[1] == 0
    assert np.float32(values.get()[0]) == singles.get()[1] > 0


def test_a_missing_lane_is_caught(kernel):
    with pytest.raises(double.Misuse):
        kernel("diverge")((1,), (32,), (double.empty((1,), np.uint32),))


MISUSES = {
    "argument count": lambda a: ((1,), (32,), (a,)),
    "NumPy scalar": lambda a: ((1,), (32,), (a, 1)),
    "width": lambda a: ((1,), (32,), (a, np.uint64(1))),
    "device array": lambda a: ((1,), (32,), (a.get(), ONE)),
    "contiguous": lambda a: ((1,), (32,), (a[::2], ONE)),
    "dtype": lambda a: ((1,), (32,), (double.empty((128,), np.float32), ONE)),
    "empty": lambda a: ((0,), (32,), (a, ONE)),
    "oversized grid": lambda a: ((1, 65_536), (32,), (a, ONE)),
    "oversized block": lambda a: ((1,), (256,), (a, ONE)),
}


@pytest.mark.parametrize("fault", MISUSES)
def test_bad_launches_are_refused(kernel, fault):
    with pytest.raises(double.Misuse, match=fault):
        kernel("reverse")(*MISUSES[fault](double.empty((128,), np.uint32)))


@pytest.mark.parametrize("copy", [np.asarray, bool, list, lambda a: a[0]])
def test_implicit_copies_are_refused(emulated, copy):
    with pytest.raises(double.Misuse, match="implicit copy"):
        copy(double.empty((4,), np.uint32))


def parameter_names(function):
    """Cython hides a signature in the first line of the docstring."""
    if inspect.isfunction(function):
        return [name for name in inspect.signature(function).parameters if name != "self"]
    listed = re.match(r"[\w.]+\((.*)\)", function.__doc__.strip().splitlines()[0])[1]
    names = [part.split("=")[0].split(":")[0].split()[-1] for part in listed.split(", ") if part]
    return [name.lstrip("*") for name in names if name not in ("self", "*")]


def test_the_double_has_cupy_s_signatures():
    if not os.environ.get("CI"):
        pytest.importorskip("cupy", reason="CuPy comes with the cuda12 or cuda13 extra")
    import cupy
    from cupy.cuda import runtime

    cufft = load_cufft(cupy)

    pairs = [
        *((getattr(double, n), getattr(cupy, n)) for n in ("empty", "asarray", "copyto")),
        *((getattr(double.ndarray, n), getattr(cupy.ndarray, n)) for n in ("get", "set", "fill")),
        *((stand_in, getattr(runtime, name)) for name, stand_in in vars(double.runtime).items()),
        (double.get_default_memory_pool, cupy.get_default_memory_pool),
        *(
            (getattr(double.MemoryPool, n), getattr(cupy.cuda.MemoryPool, n))
            for n in ("free_all_blocks", "total_bytes", "get_limit")
        ),
        (double.nvrtc.getSupportedArchs, cupy.cuda.nvrtc.getSupportedArchs),
        (double.RawModule.get_function, cupy.RawModule.get_function),
        (double.Plan1d.__init__, cufft.Plan1d),
        (double.Plan1d.fft, cufft.Plan1d.fft),
    ]
    for stand_in, real in pairs:
        ours = parameter_names(stand_in)
        assert ours == parameter_names(real)[: len(ours)], real
    module = parameter_names(cupy.RawModule)
    assert module[0] == "code" and "options" in module
    assert parameter_names(cupy.RawKernel.__call__)[:3] == ["grid", "block", "args"]
    assert "shared_mem" in cupy.RawKernel.__call__.__doc__
    for name in ("CUFFT_C2C", "CUFFT_FORWARD"):
        assert getattr(double.cufft, name) == getattr(cufft, name)
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert hasattr(cufft.Plan1d, "work_area") and hasattr(cupy.cuda.MemoryPointer, "mem")
    assert cupy.ndarray.__weakrefoffset__ and hasattr(cupy.cuda.MemoryPointer, "ptr")
    for error, ours in (
        (runtime.CUDARuntimeError(2), MemoryError),
        (runtime.CUDARuntimeError(46), sg.BackendError),
        (cufft.CuFFTError(2), MemoryError),
        (cufft.CuFFTError(5), sg.BackendError),
    ):
        with pytest.raises(ours), translating():
            raise error
