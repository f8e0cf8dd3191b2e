"""From what a user passes as `common` to its kind."""

from typing import Any

from ..._base import checks
from ..._base.arrays import only_column
from ..._base.errors import ParameterError
from ..drivers import Brownian, FractionalBrownian
from .functions import FunctionCommon
from .kinds import Common, RandomCommon
from .series import common_of_series, series_of_data_array
from .tabulated import EvenCommon


def checked_common(common: Any, horizon: float) -> Common:
    if common is None:
        return Common(horizon)
    if isinstance(common, Brownian | FractionalBrownian):
        return RandomCommon(common, horizon)
    if callable(common):
        return FunctionCommon(common, horizon)
    is_row = hasattr(common, "__len__") and getattr(common, "ndim", 1) > 0
    if isinstance(common, str) or not is_row or len(common) < 2:
        raise ParameterError(
            "common must be Brownian(), FractionalBrownian(hurst), a function of t, or a pandas "
            f"Series or an array of two or more values, got {checks.shown(common)}"
        )
    common = only_column(common)
    if hasattr(common, "coords") and common.ndim == 1:
        common = series_of_data_array(common)
    if hasattr(common, "iloc") and common.ndim == 1:
        return common_of_series(common, horizon)
    return EvenCommon(common, horizon)
