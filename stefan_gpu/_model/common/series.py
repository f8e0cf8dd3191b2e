"""A given path that is a pandas Series, whose index may hold its times."""

import warnings
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.date_spellings import COMPACT_DATE
from ..._base.dates import AmbiguousDates, UnreadableDate, parsed_dates
from ..._base.errors import ParameterError
from ..._base.types import Floats
from .kinds import Common
from .tabulated import EvenCommon, TimedCommon

# An index that counts up from 0 or 1 under one of these names holds row numbers.
_ROW_NAMES = ("", "row", "index", "step", "i", "k", "n", "no", "id", "#", "unnamed: 0")
_YEARS = range(1800, 2300)  # An index that starts in this range holds years, not row numbers.
_LEAST_USED = 0.1  # A horizon that uses a smaller share of the times suggests another unit of time.
_EVEN = 1e-12  # Times within this share of the horizon of an even grid are that grid.
_ROUNDED = 0.01  # Such a grid may miss the horizon by this share of its step.
_CONVERT = "convert it with pandas.to_datetime, or pass series.to_numpy() for an even grid"
_STRETCH = "read_common's stretch=True (--common-stretch)"


def series_of_data_array(array: Any) -> Any:
    """Return a one-dimensional xarray ``DataArray`` as a Series, indexed by its coordinate."""
    along = [name for name, coordinate in array.coords.items() if coordinate.ndim == 1]
    along = [name for name in along if array[name].dtype.kind in "Mm"] or along  # Dates come first.
    if len(along) == 1:
        array = array.swap_dims({array.dims[0]: along[0]})
    return array.to_series() if array.indexes else array.to_numpy()


def common_of_series(series: Any, horizon: float) -> Common:
    """Return the path of a Series whose index holds times, dates, durations or row numbers."""
    index = series.index
    if index.nlevels > 1:
        raise ParameterError(
            f"common has an index of {index.nlevels} levels: keep the one with the times"
        )
    index = index.get_level_values(0)
    shares = _shares_of_dates(index)
    if shares is None and _holds_row_numbers(index, horizon):
        return EvenCommon(series, horizon)
    if shares is None and index.dtype.kind not in "fiu":
        raise ParameterError(
            f"common's index must hold times, dates or row numbers, got {checks.shown(index[0])}: "
            f"{_CONVERT}"
        )
    times = checks.vector("common's times", index if shares is None else shares * horizon)
    order = np.argsort(times, kind="stable")
    times, ordered = times[order], series.iloc[order].copy()
    if (repeats := np.flatnonzero(np.diff(times) == 0)).size:
        raise ParameterError(
            f"common has two values for the time {ordered.index[repeats[0]]}: keep one of them"
        )
    is_even = np.abs(times - np.linspace(0.0, times[-1], len(times))).max() < _EVEN * horizon
    if is_even and abs(times[-1] - horizon) < _ROUNDED * times[1]:
        return EvenCommon(ordered, horizon)
    _check_reach(times, horizon)
    return TimedCommon(ordered, times, checks.vector("common", ordered), horizon)


def _holds_row_numbers(index: Any, horizon: float) -> bool:
    """Whether an index of whole numbers only numbers the rows, so that the grid is even."""
    if index.dtype.kind not in "iu":
        return False
    steps = set(np.diff(index.to_numpy().astype(np.int64)).tolist())
    if index[0] in (0, 1) and steps == {1} and str(index.name or "").strip().lower() in _ROW_NAMES:
        return True
    if index.name is not None or index.min() in _YEARS:
        return False
    if index.min() == 0 and index.max() == horizon and index.is_unique:
        return False
    if len(steps) > 1:
        warnings.warn(
            "common's index is taken as row numbers, and its values are spread evenly though some "
            "rows are missing: if it holds times, make it an index of floats",
            stacklevel=2,
        )
    return True


def _as_dates(index: Any) -> Any:
    """Return an index as pandas' own dates or durations, or None if it holds something else."""
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "fiu":
        if not all(COMPACT_DATE.fullmatch(str(x).removesuffix(".0")) for x in index):
            return None
        index = index.astype(np.int64)
    labels = index.astype(object)  # This unwraps Arrow's types and categories.
    kind = pd.api.types.infer_dtype(labels)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(labels, utc=True)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(labels)
    try:
        return parsed_dates(list(map(str, labels))) if kind in ("string", "integer") else None
    except AmbiguousDates as error:
        raise ParameterError(
            f"in common's index, {error}: convert it with pandas.to_datetime and dayfirst= or "
            "format="
        ) from None
    except UnreadableDate as error:
        raise ParameterError(
            "common's index must hold times, dates or row numbers, got "
            f"{checks.shown(labels[error.row])}: {_CONVERT}"
        ) from None


def _shares_of_dates(index: Any) -> Floats | None:
    """Return how far each date or duration lies from the first (0) towards the last (1)."""
    if index.hasnans and index.dtype.kind != "f":
        raise ParameterError("common has a value without a date: drop it, or give it one")
    if (dates := _as_dates(index)) is None:
        return None
    # A span of more than 292 years overflows pandas' signed nanoseconds, but not unsigned ones.
    elapsed = (dates.asi8 - dates.asi8.min()).view(np.uint64)
    return elapsed / max(elapsed.max(), np.uint64(1))


def _check_reach(times: Floats, horizon: float) -> None:
    """Check that the times reach from 0 to the horizon, and warn if they go far beyond it."""
    slack = checks.ROUNDING * horizon
    if abs(times[0]) > slack or times[-1] < horizon - slack:
        raise ParameterError(
            f"the common path's times must reach from 0 to the horizon {horizon:g}, got "
            f"{times[0]:g} to {times[-1]:g}: change the horizon, or stretch them over it with an "
            f"index of dates or, for a file, with {_STRETCH}"
        )
    if horizon < _LEAST_USED * times[-1]:
        warnings.warn(
            f"the common path's times run to {times[-1]:g}, and only those up to the horizon "
            f"{horizon:g} are used: if they have another unit, use {_STRETCH}",
            stacklevel=2,
        )
