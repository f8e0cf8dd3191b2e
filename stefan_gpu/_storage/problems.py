"""A problem as JSON and arrays. Names in a file are looked up, and never evaluated."""

import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from .._base.arrays import on_host
from .._model import defaults
from .._model.densities import PolynomialDensity, TabulatedDensity
from .._model.drivers import Brownian, Driver, FractionalBrownian, Paths, PathSummary
from .._model.laws import Law, ScipyName
from .._model.noise import GivenNoise
from .._model.problem import Problem, common_of, frozen, law_of, with_law
from .._model.quantiles import QuantileTable
from .archive import Arrays, Meta

MAX_STORED_PATHS = 2**25  # bytes
_TABLE = ("knots", "low", "high")


def _encode_law(law: Law) -> tuple[Meta, Arrays]:
    initial = law.initial
    if law.positions is not None:
        return {"kind": "positions"}, {"initial_positions": law.positions}
    if isinstance(initial, float):
        return {"kind": "point", "value": initial}, {}
    # With its table a particle run repeats to the bit, whatever becomes of SciPy's `ppf`.
    arrays = {f"initial_{name}": getattr(law.table, name) for name in _TABLE}
    if isinstance(initial, PolynomialDensity):
        return {"kind": "polynomial"} | asdict(initial), arrays
    if isinstance(initial, TabulatedDensity):
        return {"kind": "tabulated"}, arrays | {"initial_x": initial.x, "initial_u": initial.values}
    if named := law.named:
        parameters = {"args": list(named.args), "kwargs": dict(named.kwargs)}
        return {"kind": "scipy", "name": named.name} | parameters, arrays
    return {"kind": "table"}, arrays


def _decode_law(spec: Meta, arrays: Arrays) -> Law:
    if spec["kind"] == "positions":
        return Law(arrays["initial_positions"])
    if spec["kind"] == "point":
        return Law(spec["value"])
    knots, low, high = (arrays[f"initial_{name}"] for name in _TABLE)
    # The kernels index these without checks.
    ordered = knots.dtype == np.uint32 and knots[0] == 0 and (knots[1:] > knots[:-1]).all()
    if not (ordered and knots.shape == low.shape == high.shape and np.isfinite(high - low).all()):
        raise ValueError("its quantile table is inconsistent")
    table = QuantileTable(knots, low, high, str(spec["text"]))
    if spec["kind"] == "polynomial":
        return Law(PolynomialDensity(spec["alpha"], spec["c"], spec["a"]), table)
    if spec["kind"] == "tabulated":
        return Law(TabulatedDensity(arrays["initial_x"], arrays["initial_u"]), table)
    if spec["kind"] == "scipy":
        named = ScipyName(spec["name"], spec["args"], tuple(spec["kwargs"].items()))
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
    """A common path that is a function is stored as its values on so many steps."""
    problem = frozen(problem, steps)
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
    elif problem.common is not None:
        meta["common"] = {"kind": "values", "checksum": f"{zlib.crc32(problem.common):08x}"}
        arrays["common_values"] = problem.common
    return meta, arrays


def decode_problem(meta: Meta, arrays: Arrays) -> Problem:
    law, driver = _decode_law(meta["initial"], arrays), _decode_driver(meta["driver"], arrays)
    common: Any = meta.get("common")
    if common and common["kind"] == "values":
        common = arrays["common_values"]
    elif common:
        common = _decode_driver(common, {})
    return with_law(Problem(meta["alpha"], 0.0, meta["horizon"], driver, common=common), law)


def finest_steps(options: Meta) -> int:
    return int(np.max(options.get("tree_steps") or options["steps"]))
