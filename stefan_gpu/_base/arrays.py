"""Arrays of other libraries, which may be on a GPU."""

import importlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import ParameterError, one_line


def on_device(array: Any) -> bool:
    return hasattr(array, "__cuda_array_interface__")


def adopted(name: str, array: Any) -> Any:
    """A GPU array of PyTorch, JAX or Numba as CuPy's view of it. Others are left to NumPy."""
    array = array.detach() if hasattr(array, "detach") else array  # from PyTorch's gradients
    try:
        if on_device(array) and not hasattr(array, "get"):
            return importlib.import_module("cupy").asarray(array)
    except Exception as error:  # CuPy is missing, or lacks that dtype.
        raise ParameterError(
            f"{name} is on a GPU, where CuPy cannot read it ({one_line(error)}): "
            "move it to the host as float32 or float64"
        ) from None
    return array


def on_host(array: Any) -> NDArray[Any]:
    return array.get() if on_device(array) else np.asarray(array)


def only_column(table: Any) -> Any:
    """The column of a frame or an array that has only one. Anything else is left as it is."""
    if tuple(getattr(table, "shape", ()))[1:] != (1,):
        return table
    return table.iloc[:, 0] if hasattr(table, "iloc") else table[:, 0]
