"""Checks of the paths that a user supplies, whether as one array or a tile at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.arrays import adopted, on_device
from .._base.errors import ParameterError, one_line


def real_array(subject: str, paths: Any) -> Any:
    """Return the paths as a NumPy or CuPy array of real numbers, without copying them.

    `subject` names the paths in an error message.
    """
    if np.ma.is_masked(paths):
        raise ParameterError(f"{subject} must have no masked values: fill them in first")
    array = adopted(f"the array of {subject}", paths)
    if not on_device(array):
        try:
            array = np.asarray(array)
        except ValueError:
            raise ParameterError(f"{subject} must all have the same length") from None
        except TypeError as error:
            raise ParameterError(
                f"{subject} must be float32 or float64 ({one_line(error)})"
            ) from None
    if array.dtype.kind not in "fiu":
        raise ParameterError(f"{subject} must hold real numbers, got dtype {array.dtype}")
    return array


def check_finite(subject: str, block: NDArray[Any], first_row: int = 0) -> None:
    """Refuse a block of paths that holds a NaN or an infinity, and say where."""
    if not np.isfinite(block).all():
        row, step = np.argwhere(~np.isfinite(block))[0]
        value = "NaN" if np.isnan(block[row, step]) else block[row, step]
        raise ParameterError(
            f"{subject} must be finite, got {value} in row {first_row + row} at step {step}"
        )


def check_starts(subject: str, block: NDArray[Any], first_row: int = 0) -> None:
    """Refuse a block in which a path starts further from 0 than rounding can explain."""
    nonzero = np.flatnonzero(block[:, 0])
    sizes = np.abs(block[nonzero]).max(axis=1)
    wrong = nonzero[np.abs(block[nonzero, 0]) > checks.ROUNDING * sizes]
    if wrong.size:
        row = wrong[0]
        raise ParameterError(
            f"{subject} must start at Z_0 = 0, got {block[row, 0]:g} in row {first_row + row}: "
            "subtract the first column, and check that each row is one path"
        )
