"""A common path from a user's file."""

import numpy as np

from .._base.errors import FileError
from .._base.types import Floats, PathLike
from .initial import data_columns
from .sources import read_table


def read_path(path: PathLike, horizon: float) -> Floats:
    """A column of values on an even grid from 0 to the horizon, perhaps after one of times."""
    table = read_table(path)
    columns = data_columns(table)
    if len(columns) > 2:
        raise FileError(
            f"{table.name} has {len(columns)} columns of numbers: "
            "keep the path, and its times if you like"
        )
    values = table.values(columns[-1])
    if len(columns) == 2:
        times, even = table.values(columns[0]), np.linspace(0, horizon, len(values))
        if (astray := np.flatnonzero(np.abs(times - even) > horizon / len(values) / 100)).size:
            row = int(astray[0])
            raise FileError(
                f"{table.place(row)}: the times must run evenly from 0 to the horizon {horizon:g}, "
                f"got {times[row]:g} for {even[row]:g}: resample the path, or change --horizon"
            )
    return values
