"""A strict stand-in for the part of CuPy that the CUDA backend uses.

It raises wherever a GPU would go wrong in silence, and it counts launches and copies.
"""

import ctypes
import sys
import threading
import types
import weakref
from collections import Counter

import numpy as np
from scipy import fft

from . import compiler

__version__ = "test double"
MULTIPROCESSORS = 40


class Misuse(AssertionError):
    """Something that real CuPy would accept, with a wrong result."""


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, message, status=None):
        super().__init__(message)
        self.status = status


class CuFFTError(RuntimeError):
    def __init__(self, result):
        super().__init__(f"CUFFT error {result}")
        self.result = result


class MemoryPool:
    """It keeps freed blocks and cuts new arrays from them. It cannot give back a split one."""

    def __init__(self):
        self.blocks, self.limit = [], 0  # Each block is its size, and the bytes in use.

    def take(self, size):
        with machine.lock:
            fitting = [block for block in self.blocks if block[0] - block[1] >= size]
            if not fitting:
                room = min(machine.memory, self.limit or machine.memory)
                if self.total_bytes() + size > room:
                    self.free_all_blocks()
                if self.total_bytes() + size > room:
                    raise OutOfMemoryError(size)
                self.blocks.append(fresh := [size, 0])
                fitting = [fresh]
            block = min(fitting, key=lambda block: block[0] - block[1])
            block[1] += size
            machine.peak = max(machine.peak, self.used_bytes())
            return block

    def hold(self, owner, size):
        block = self.take(size)
        weakref.finalize(owner, lambda: block.__setitem__(1, block[1] - size))

    def free_all_blocks(self):
        with machine.lock:
            self.blocks = [block for block in self.blocks if block[1]]

    def total_bytes(self):
        return sum(size for size, _ in self.blocks)

    def used_bytes(self):
        return sum(used for _, used in self.blocks)

    def free_bytes(self):
        return self.total_bytes() - self.used_bytes()

    def get_limit(self):
        return self.limit


class Machine:
    """The imaginary devices, and a count of what was asked of them."""

    def __init__(self):
        self.lock = threading.RLock()
        self.local = threading.local()
        self.reset()

    def reset(self, devices=1, memory=2**33, busy=(), capability=(8, 9)):
        self.pools = [MemoryPool() for _ in range(max(devices, 1))]
        self.busy, self.capability, self.local.device = busy, capability, 0
        self.devices, self.memory = devices, memory
        self.counts, self.launches = Counter(), []
        self.peak = self.largest_download = 0

    @property
    def current(self):
        return getattr(self.local, "device", 0)


machine = Machine()


def _require(condition, message):
    if not condition:
        raise Misuse(message)


class ndarray:
    def __init__(self, data, owner=None):
        self._data, self._owner = data, owner
        self._device = machine.current if owner is None else owner._device
        if owner is None:
            get_default_memory_pool().hold(self, data.nbytes)

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    data = property(lambda self: types.SimpleNamespace(ptr=_address(self, "an array")))
    nbytes = property(lambda self: self._data.nbytes)
    __cuda_array_interface__ = property(lambda self: {"version": 3, "data": self})

    def __len__(self):
        return len(self._data)

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        _require(all(isinstance(part, int | slice) for part in parts), "fancy indexing copies")
        view = self._data[index]
        _require(view.ndim > 0, "reading one element is an implicit copy to the host")
        return ndarray(view, self)

    def __array__(self, *arguments, **keywords):
        raise Misuse("implicit copy to the host")

    __bool__ = __int__ = __float__ = __index__ = __iter__ = __array__

    def get(self):
        machine.counts.update(downloads=1, bytes_downloaded=self.nbytes)
        machine.largest_download = max(machine.largest_download, self.nbytes)
        return self._data.copy()

    def set(self, arr):
        _require(isinstance(arr, np.ndarray), "set takes a NumPy array")
        _require(
            (arr.shape, arr.dtype) == (self.shape, self.dtype), "set needs one shape and dtype"
        )
        _require(self._data.flags.c_contiguous, "set needs a contiguous target")
        machine.counts.update(uploads=1, bytes_uploaded=self.nbytes)
        self._data[...] = arr

    def fill(self, value):
        machine.counts.update(fills=1)
        self._data.fill(value)


def empty(shape, dtype=float):
    data = np.empty(shape, dtype)
    data.reshape(-1).view(np.uint8).fill(0xCD)
    return ndarray(data)


def asarray(a):
    if hasattr(a, "__cuda_array_interface__") and not isinstance(a, ndarray):
        return a.__cuda_array_interface__["data"][:]
    if isinstance(a, ndarray):
        return a if a._device == machine.current else ndarray(a._data.copy())
    machine.counts.update(uploads=1, bytes_uploaded=np.asarray(a).nbytes)
    return ndarray(np.array(a))


def copyto(dst, src):
    _require(isinstance(src, ndarray) and dst.shape == src.shape, "copyto needs a like array")
    values = src._data
    if src.dtype == np.float32 != dst.dtype:  # CuPy's own kernels flush subnormal numbers too.
        values = np.where(np.abs(values) < np.finfo(np.float32).tiny, 0, values)
    dst._data[...] = values


def _address(array, where):
    _require(isinstance(array, ndarray), f"{where} must be a device array, got {type(array)}")
    _require(array._data.flags.c_contiguous, f"{where} is not contiguous")
    _require(array.size > 0, f"{where} is empty")
    _require(array._device == machine.current, f"{where} is on another device")
    return array._data.ctypes.data


def _packed(argument, parameter, where):
    """One argument as the kernel will read it."""
    if parameter.startswith("*"):
        if isinstance(argument, np.uintp) and argument == 0:
            return np.array([argument])
        address = _address(argument, where)
        size = int(parameter[2:])
        if parameter[1] == "V":
            _require(argument.nbytes % size == 0, f"{where} is no whole number of structs")
        else:
            _require(argument.dtype == np.dtype(parameter[1:]), f"{where} has the wrong dtype")
        return np.array([address], np.uintp)
    # CuPy would send a Python int as 64 bits and a float as a double.
    _require(isinstance(argument, np.generic), f"{where} must be a NumPy scalar")
    _require(argument.dtype == np.dtype(parameter), f"{where} has the wrong width or kind")
    return np.array([argument])


class RawKernel:
    def __init__(self, library, name, bound):
        self._library, self._name, self._bound = library, name, bound
        self._device = machine.current
        signature = getattr(library, f"signature_{name}")
        signature.restype = library.launch.restype = ctypes.c_char_p
        self._parameters = signature().decode().split()

    def __call__(self, grid, block, args, *, shared_mem=0):
        name = self._name
        _require(all(type(size) is int for size in (*grid, *block, shared_mem)), "sizes are ints")
        _require(1 <= len(grid) <= 2 and len(block) == 1, "only x and y are modelled")
        columns, rows = (*grid, 1)[:2]
        _require(0 < columns < 2**31 and 0 < rows < 2**16, f"{name}: empty or oversized grid")
        _require(0 < block[0] <= self._bound, f"{name}: empty or oversized block")
        _require(block[0] % 32 == 0, f"{name}: blocks must be whole warps")
        _require(shared_mem <= 44 * 1024, f"{name}: no room left for static shared memory")
        _require(self._device == machine.current, f"{name} was loaded on another device")
        _require(len(args) == len(self._parameters), f"{name}: wrong argument count")
        values = [
            _packed(argument, parameter, f"argument {i} of {name}")
            for i, (argument, parameter) in enumerate(zip(args, self._parameters, strict=True))
        ]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        counts = (ctypes.c_ulonglong * 2)()
        with machine.lock:
            machine.launches.append((name, (columns, rows), machine.current))
            failure = self._library.launch(
                getattr(self._library, f"call_{name}"),
                pointers,
                *(columns, rows, block[0], shared_mem, len(machine.launches)),
                counts,
            )
            machine.counts.update({"launches": 1, f"atomics in {name}": counts[0]})
            machine.counts[f"barriers in a row in {name}"] += counts[1]
        _require(failure is None, f"{name}: {failure}")


class RawModule:
    def __init__(self, code, *, options=()):
        _require(isinstance(options, tuple), "options must be a tuple")
        with machine.lock:
            self._library = compiler.build(code, options)
        self._bounds = compiler.kernel_bounds(code)

    def get_function(self, name):
        return RawKernel(self._library, name, self._bounds[name])


def _set_device(device):
    _require(0 <= device < machine.devices, "no such device")
    if device in machine.busy:
        raise CUDARuntimeError("cudaErrorDevicesUnavailable: CUDA-capable device(s) is/are busy")
    machine.local.device = device


def _properties(device):
    major, minor = machine.capability
    name = b"Emulated GPU %d" % device
    return {"name": name, "major": major, "minor": minor, "multiProcessorCount": MULTIPROCESSORS}


class Plan1d:
    def __init__(self, nx, fft_type, batch):
        _require(fft_type == cufft.CUFFT_C2C, "only complex64 is modelled")
        self._shape = (batch, nx)
        self.work_area = types.SimpleNamespace(mem=types.SimpleNamespace(size=8 * batch * nx))
        get_default_memory_pool().hold(self, self.work_area.mem.size)

    def fft(self, a, out, direction):
        for array in (a, out):
            _address(array, "a transform")
            _require((array.shape, array.dtype) == (self._shape, np.complex64), "not as planned")
        _require(direction == cufft.CUFFT_FORWARD, "only forward transforms are modelled")
        machine.counts.update(transforms=1)
        out._data[...] = fft.fft(a._data)


def get_default_memory_pool():
    _set_device(machine.current)
    return machine.pools[machine.current]


cufft = types.SimpleNamespace(Plan1d=Plan1d, CUFFT_C2C=0x29, CUFFT_FORWARD=-1)
runtime = types.SimpleNamespace(
    getDeviceCount=lambda: machine.devices,
    getDevice=lambda: machine.current,
    setDevice=_set_device,
    getDeviceProperties=_properties,
    memGetInfo=lambda: (machine.memory - get_default_memory_pool().total_bytes(), machine.memory),
)
nvrtc = types.SimpleNamespace(getSupportedArchs=lambda: (75, 80, 89, 90, 120))
stream = types.SimpleNamespace(synchronize=lambda: machine.counts.update(waits=1))
cuda = types.SimpleNamespace(
    get_current_stream=lambda: stream, runtime=runtime, nvrtc=nvrtc, cufft=cufft
)

# What to put in sys.modules. Importing cuFFT by name fails, as it does with the wheels.
MODULES = {"cupy": sys.modules[__name__], "cupy.cuda.cufft": None}
