"""A problem as JSON and arrays. Names in a file are looked up, and never evaluated."""

import math
import zlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._base.arrays import on_host
from .._base.errors import ParameterError
from .._base.types import Floats
from .._model import defaults
from .._model.common.functions import OUTLINE_STEPS
from .._model.common.tabulated import EvenCommon, TimedCommon
from .._model.densities import PolynomialDensity, TabulatedDensity
from .._model.drivers import Brownian, Driver, FractionalBrownian, Paths, PathSummary
from .._model.feedback import Feedback
from .._model.laws import Law, ScipyName
from .._model.noise import GivenNoise
from .._model.problem import (
    Problem,
    common_of,
    continuity_lifts,
    feedback_of,
    law_of,
    steps_to_see_common,
    with_delay,
    with_law,
)
from .._model.quantiles import QuantileTable
from .._model.shapes import Tabulated
from .archive import Arrays, Meta

MAX_STORED_PATHS = 2**25  # bytes
_TABLE = ("knots", "low", "high")


def _encode_law(law: Law, role: str = "initial") -> tuple[Meta, Arrays]:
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


def _decode_law(spec: Meta, arrays: Arrays, role: str = "initial") -> Law:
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
    # The default method goes unnamed, as in the folders of format 1.
    fields = {name: value for name, value in asdict(driver).items() if value != defaults.METHOD}
    return {"kind": "brownian" if isinstance(driver, Brownian) else "fractional"} | fields


def _decode_driver(spec: Meta, arrays: Arrays) -> Driver:
    fields = {name: value for name, value in spec.items() if name != "kind"}
    if spec["kind"] != "paths":
        return {"brownian": Brownian, "fractional": FractionalBrownian}[spec["kind"]](**fields)
    if "paths" in arrays:
        return Paths(arrays["paths"])
    return PathSummary(tuple(fields.pop("shape")), **fields)


def encode_problem(problem: Problem, steps: int) -> tuple[Meta, Arrays]:
    """`steps` is the finest grid on which it was solved, or 0 for none."""
    law, arrays = _encode_law(law_of(problem))
    driver = problem.driver
    if isinstance(driver, Paths) and driver.array.nbytes <= MAX_STORED_PATHS:
        arrays["paths"] = on_host(driver.array)
    meta = {
        "alpha": problem.alpha,
        "horizon": problem.horizon,
        "initial": law | {"text": repr(law_of(problem))},
        "driver": describe_driver(driver),
    }
    if common_of(problem).is_random:
        meta["common"] = describe_driver(problem.common)
    elif common_of(problem).is_given:
        meta["common"], path = _encode_path(problem, steps)
        arrays |= path
    feedback, tables = _encode_feedback(feedback_of(problem))
    return meta | feedback, arrays | tables


def _encode_feedback(feedback: Feedback) -> tuple[Meta, Arrays]:
    """Nothing for the defaults, as in the files before format 3."""
    meta: Meta = {}
    arrays: Arrays = {}
    if isinstance(shape := feedback.shape, Tabulated):
        arrays["feedback_table"] = np.array([shape.knots, shape.values])
        meta["feedback"] = {"text": shape.__name__, "is_bounded": math.isfinite(shape.at_one)}
    elif shape.table is not None:
        meta["feedback"] = shape.value
    if feedback.delay is not None:
        spec, tables = _encode_law(feedback.delay, "delay")
        meta["delay"], arrays = spec | {"text": repr(feedback.delay)}, arrays | tables
    return meta, arrays


def _decode_shape(spec: Any, arrays: Arrays) -> Any:
    if isinstance(spec, str):
        return spec
    knots, values = table = np.array(arrays["feedback_table"], np.float64)
    # The kernels index it without checks.
    rises = (np.diff(knots) > 0).all() and (np.diff(values) >= 0).all()
    if not (rises and np.isfinite(table).all() and (knots[0], values[0], knots[-1]) == (0, 0, 1)):
        raise ValueError("its table of the feedback is inconsistent")
    return Tabulated(
        knots, values, str(spec["text"]), values[-1] if spec["is_bounded"] else math.inf
    )


def _checksum(values: Floats) -> str:
    return f"{zlib.crc32(values.tobytes()):08x}"


def _encode_path(problem: Problem, steps: int) -> tuple[Meta, Arrays]:
    """`common_values` are on an even grid. Where they would not do, `common_outline` serves."""
    common = common_of(problem)
    if isinstance(common, EvenCommon):
        values, outline = common.value, None
    elif isinstance(common, TimedCommon):
        values, outline = common.on_grid(steps or 1), np.array(common.outline())
    else:
        values, outline = common.on_grid(steps or OUTLINE_STEPS), None
        if not steps or _moves_between(problem, steps):
            outline = np.array(common.recorded().known_on(steps))
    spec, arrays = {"kind": "values", "checksum": _checksum(values)}, {"common_values": values}
    if outline is None:
        return spec, arrays
    return spec | {"outline": _checksum(outline)}, arrays | {"common_outline": outline}


def _moves_between(problem: Problem, steps: int) -> bool:
    """Whether the path's values on the grid would fail to repeat a run, or its notes."""
    if steps_to_see_common(problem, steps):
        return True
    try:
        straight = replace(problem, common=common_of(problem).on_grid(steps))
        return any(continuity_lifts(one, steps) is not None for one in (problem, straight))
    except ParameterError:  # These paths cannot be monitored continuously.
        return False


def _decode_common(spec: Meta | None, arrays: Arrays) -> Any:
    if spec is None:
        return None
    if spec["kind"] != "values":
        return _decode_driver(spec, {})
    if "common_outline" not in arrays:
        return arrays["common_values"]
    import pandas as pd

    times, values = arrays["common_outline"]
    return pd.Series(values, times)


def decode_problem(meta: Meta, arrays: Arrays) -> Problem:
    law, driver = _decode_law(meta["initial"], arrays), _decode_driver(meta["driver"], arrays)
    common = _decode_common(meta.get("common"), arrays)
    shape = _decode_shape(meta.get("feedback", "linear"), arrays)
    problem = Problem(meta["alpha"], 0.0, meta["horizon"], driver, common=common, feedback=shape)
    delay = _decode_law(meta["delay"], arrays, "delay") if "delay" in meta else None
    return with_delay(with_law(problem, law), delay)


def finest_steps(options: Meta) -> int:
    """0 for a limit, which has no grid."""
    return int(np.max(options.get("tree_steps") or options.get("steps", 0)))
