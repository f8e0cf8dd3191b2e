"""A problem as JSON and arrays. Names in a file are looked up, and never evaluated."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.arrays import on_host
from .._base.errors import ParameterError
from .._model.drivers import Paths
from .._model.feedback import Feedback
from .._model.network.network import Network
from .._model.problem import (
    Model,
    Problem,
    common_of,
    continuity_lifts,
    feedback_of,
    law_of,
    steps_to_see_common,
    with_delay,
    with_law,
)
from .._model.shapes import Tabulated
from .archive import Arrays, Meta
from .networks import decode_network, encode_network
from .parts import (
    decode_common,
    decode_driver,
    decode_law,
    describe_driver,
    encode_common,
    encode_law,
)

MAX_STORED_PATHS = 2**25  # bytes


def encode_problem(problem: Model, steps: int) -> tuple[Meta, Arrays]:
    """`steps` is the finest grid on which it was solved, or 0 for none."""
    if isinstance(problem, Network):
        return encode_network(problem, steps)
    law, arrays = encode_law(law_of(problem))
    driver = problem.driver
    if isinstance(driver, Paths) and driver.array.nbytes <= MAX_STORED_PATHS:
        arrays["paths"] = on_host(driver.array)
    meta = {
        "alpha": problem.alpha,
        "horizon": problem.horizon,
        "initial": law | {"text": repr(law_of(problem))},
        "driver": describe_driver(driver),
    }
    common, path = encode_common(common_of(problem), steps, lambda: _moves_between(problem, steps))
    feedback, tables = _encode_feedback(feedback_of(problem))
    return meta | common | feedback, arrays | path | tables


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
        spec, tables = encode_law(feedback.delay, "delay")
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


def _moves_between(problem: Problem, steps: int) -> bool:
    """Whether the path's values on the grid would fail to repeat a run, or its notes."""
    if steps_to_see_common(problem, steps):
        return True
    try:
        straight = replace(problem, common=common_of(problem).on_grid(steps))
        return any(continuity_lifts(one, steps) is not None for one in (problem, straight))
    except ParameterError:  # These paths cannot be monitored continuously.
        return False


def decode_problem(meta: Meta, arrays: Arrays) -> Model:
    if meta.get("kind") == "network":
        return decode_network(meta, arrays)
    law, driver = decode_law(meta["initial"], arrays), decode_driver(meta["driver"], arrays)
    common = decode_common(meta.get("common"), arrays)
    shape = _decode_shape(meta.get("feedback", "linear"), arrays)
    problem = Problem(meta["alpha"], 0.0, meta["horizon"], driver, common=common, feedback=shape)
    delay = decode_law(meta["delay"], arrays, "delay") if "delay" in meta else None
    return with_delay(with_law(problem, law), delay)


def finest_steps(options: Meta) -> int:
    """0 for a limit, which has no grid."""
    return int(np.max(options.get("tree_steps") or options.get("steps", 0)))
