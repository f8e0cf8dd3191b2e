"""A given path that is a pandas Series, whose index may hold its times."""

import warnings
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.dates import AmbiguousDates, NoDate, parsed_dates
from ..._base.errors import ParameterError
from ..._base.types import Floats
from .kinds import Common
from .tabulated import EvenCommon, TimedCommon

_ROW_NAMES = ("", "row", "index", "step", "i", "k", "n", "no", "id", "#", "unnamed: 0")
_YEARS = range(1800, 2300)  # Whole numbers that start here are no row numbers.
_LEAST_USED = 0.1  # of a path's times. A horizon that takes less suggests another unit of time.
_EVEN = 1e-12  # of the horizon: times that are so close to an even grid are one
_ROUNDED = 0.01  # of its step, by which such a grid may miss the horizon
_STRETCH = "read_common's stretch=True (--common-stretch)"


def common_of_series(series: Any, horizon: float) -> Common:
    index = series.index
    if index.nlevels > 1:
        raise ParameterError(
            f"common has an index of {index.nlevels} levels: keep the one with the times"
        )
    if _holds_row_numbers(index, horizon):
        return EvenCommon(series, horizon)
    shares = _shares_of_dates(index)
    if shares is None and index.dtype.kind not in "fiu":
        raise ParameterError(
            f"common's index must hold times, dates or row numbers, got {checks.shown(index[0])}: "
            "convert it with pandas.to_datetime, or pass series.to_numpy() for an even grid"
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


def _count_rows(numbers: Any, name: object) -> bool:
    """They count up from 0 or 1, under a name that does not speak of time."""
    is_counting = numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())
    return is_counting and str(name or "").strip().lower() in _ROW_NAMES


def _holds_row_numbers(index: Any, horizon: float) -> bool:
    if index.dtype.kind not in "iu":
        return False
    if _count_rows(index.to_numpy(), index.name):
        return True
    if index.name is not None or index.min() in _YEARS:
        return False
    if index.min() == 0 and index.max() == horizon and index.is_unique:
        return False
    if len(set(np.diff(index.to_numpy().astype(np.int64)).tolist())) > 1:
        warnings.warn(
            "common's index is taken as row numbers, and its values are spread evenly though some "
            "rows are missing: if it holds times, make it an index of floats",
            stacklevel=2,
        )
    return True


def _shares_of_dates(index: Any) -> Floats | None:
    """If it holds dates or durations: how far each lies from the first towards the last."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime"):
        index = pd.to_datetime(index, utc=True)
    elif index.inferred_type == "timedelta":
        index = pd.to_timedelta(index)
    elif index.inferred_type == "string":
        try:
            index = parsed_dates(index.tolist())
        except AmbiguousDates as error:
            raise ParameterError(
                f"in common's index, {error}: convert it with pandas.to_datetime and dayfirst="
            ) from None
        except NoDate:
            return None
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return None
    if index.hasnans:
        raise ParameterError("common has a value without a date: drop it, or give it one")
    elapsed = index - index.min()
    return np.asarray(elapsed / elapsed.max() if elapsed.max() else np.zeros(len(index)), float)


def _check_reach(times: Floats, horizon: float) -> None:
    slack = checks.ROUNDING * horizon
    if abs(times[0]) > slack or times[-1] < horizon - slack:
        raise ParameterError(
            f"the common path's times must reach from 0 to the horizon {horizon:g}, got "
            f"{times[0]:g} to {times[-1]:g}: change the horizon, or stretch them over it with "
            f"{_STRETCH} or an index of dates"
        )
    if horizon < _LEAST_USED * times[-1]:
        warnings.warn(
            f"the common path's times run to {times[-1]:g}, and only those up to the horizon "
            f"{horizon:g} are used: if they have another unit, use {_STRETCH}",
            stacklevel=2,
        )
