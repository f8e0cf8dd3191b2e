"""Laws, drivers and common paths as JSON and arrays. Names are looked up, and never evaluated."""

import zlib
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from .._base.types import Floats
from .._model import defaults
from .._model.common.functions import OUTLINE_STEPS
from .._model.common.kinds import Common
from .._model.common.tabulated import EvenCommon, TimedCommon
from .._model.densities import PolynomialDensity, TabulatedDensity
from .._model.drivers import Brownian, Driver, FractionalBrownian, Paths, PathSummary
from .._model.laws import Law, ScipyName
from .._model.noise import GivenNoise, SampledNoise
from .._model.quantiles import QuantileTable
from .._model.sampler import Sampler, SavedSampler, Trial, name_of
from .archive import Arrays, Meta

_TABLE = ("knots", "low", "high")


def encode_law(law: Law, role: str = "initial") -> tuple[Meta, Arrays]:
    initial = law.initial
    if law.positions is not None:
        return {"kind": "positions"}, {"initial_positions": law.positions}
    if isinstance(initial, float):
        return {"kind": "point", "value": initial}, {}
    # With its table a particle run repeats to the bit, whatever becomes of SciPy's `ppf`.
    arrays = {f"{role}_{name}": getattr(law.table, name) for name in _TABLE}
    if isinstance(initial, PolynomialDensity):
        return {"kind": "polynomial"} | asdict(initial), arrays
    if isinstance(initial, TabulatedDensity):
        return {"kind": "tabulated"}, arrays | {f"{role}_x": initial.x, f"{role}_u": initial.values}
    if named := law.named:
        parameters: Meta = {"args": list(named.args), "kwargs": dict(named.kwargs)}
        if named.settings:
            parameters["settings"] = dict(named.settings)
        return {"kind": "scipy", "name": named.name} | parameters, arrays
    return {"kind": "table"}, arrays


def decode_law(spec: Meta, arrays: Arrays, role: str = "initial") -> Law:
    if spec["kind"] == "positions":
        return Law(arrays["initial_positions"])
    if spec["kind"] == "point":
        return Law(spec["value"])
    knots, low, high = (arrays[f"{role}_{name}"] for name in _TABLE)
    # The kernels index these without checks.
    ordered = knots.dtype == np.uint32 and knots[0] == 0 and (knots[1:] > knots[:-1]).all()
    if not (ordered and knots.shape == low.shape == high.shape and np.isfinite(high - low).all()):
        raise ValueError("its quantile table is inconsistent")
    table = QuantileTable(knots, low, high, str(spec["text"]))
    if spec["kind"] == "polynomial":
        return Law(PolynomialDensity(spec["alpha"], spec["c"], spec["a"]), table)
    if spec["kind"] == "tabulated":
        return Law(TabulatedDensity(arrays[f"{role}_x"], arrays[f"{role}_u"]), table)
    if spec["kind"] == "scipy":
        pairs = (tuple(spec.get(part, {}).items()) for part in ("kwargs", "settings"))
        named = ScipyName(spec["name"], spec["args"], *pairs)
        return Law(named.build() or table, table)
    return Law(table, table)


def describe_driver(driver: Driver) -> Meta:
    if isinstance(driver, Paths | PathSummary):
        return {"kind": "paths"} | asdict(GivenNoise(driver).summary)
    if isinstance(driver, Sampler | SavedSampler):
        name = name_of(driver.function) if isinstance(driver, Sampler) else driver.name
        trials = [asdict(trial) for trial in SampledNoise(driver).trials]
        return {"kind": "sampler", "function": name, "trials": trials}
    # The default method goes unnamed, as in the folders of format 1.
    fields = {name: value for name, value in asdict(driver).items() if value != defaults.METHOD}
    return {"kind": "brownian" if isinstance(driver, Brownian) else "fractional"} | fields


def _decode_trial(spec: Meta) -> Trial:
    shares, sizes = tuple(spec["shares"]), tuple(spec["sizes"])
    return Trial(spec["steps"], spec["usual_step"], spec["spread"], shares, sizes)


def decode_driver(spec: Meta, arrays: Arrays) -> Driver:
    fields = {name: value for name, value in spec.items() if name != "kind"}
    if spec["kind"] == "sampler":
        return SavedSampler(spec["function"], tuple(map(_decode_trial, spec["trials"])))
    if spec["kind"] != "paths":
        return {"brownian": Brownian, "fractional": FractionalBrownian}[spec["kind"]](**fields)
    if "paths" in arrays:
        return Paths(arrays["paths"])
    return PathSummary(tuple(fields.pop("shape")), **fields)


def _checksum(values: Floats) -> str:
    return f"{zlib.crc32(values.tobytes()):08x}"


def encode_common(
    common: Common, steps: int, needs_outline: Callable[[], bool]
) -> tuple[Meta, Arrays]:
    """Describe a common path, if there is one.

    `needs_outline` tells whether a function's values on the grid would fail to repeat a run.
    """
    if common.is_random:
        return {"common": describe_driver(common.value)}, {}
    if not common.is_given:
        return {}, {}
    described, arrays = _encode_path(common, steps, needs_outline)
    return {"common": described}, arrays


def _encode_path(common: Any, steps: int, needs_outline: Callable[[], bool]) -> tuple[Meta, Arrays]:
    """`common_values` are on an even grid. Where they would not do, `common_outline` serves."""
    if isinstance(common, EvenCommon):
        values, outline = common.value, None
    elif isinstance(common, TimedCommon):
        values, outline = common.on_grid(steps or 1), np.array(common.outline())
    else:
        values, outline = common.on_grid(steps or OUTLINE_STEPS), None
        if not steps or needs_outline():
            outline = np.array(common.recorded().known_on(steps))
    spec, arrays = {"kind": "values", "checksum": _checksum(values)}, {"common_values": values}
    if outline is None:
        return spec, arrays
    return spec | {"outline": _checksum(outline)}, arrays | {"common_outline": outline}


def decode_common(spec: Meta | None, arrays: Arrays) -> Any:
    if spec is None:
        return None
    if spec["kind"] != "values":
        return decode_driver(spec, {})
    if "common_outline" not in arrays:
        return arrays["common_values"]
    import pandas as pd

    times, values = arrays["common_outline"]
    return pd.Series(values, times)
