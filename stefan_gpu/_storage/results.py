"""Results as JSON and arrays, and back."""

from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from .._base.types import Floats
from .._model.network.network import Network
from .._model.settings import Settings
from .._results.estimates import Estimate
from .._results.jumps import Jump
from .._results.limits import Limit
from .._results.reports import Report, Validation
from .._results.runs import Curve, Density, Result, Run, Solution, Tree
from .._results.studies import Study
from .archive import Arrays, Meta
from .limits import decode_limit, encode_limit, with_faithful_table
from .problems import decode_problem, encode_problem, finest_steps

_DENSITY = ("times", "edges", "values", "outside")
_KINDS: dict[type, str] = {
    Run: "run",
    Tree: "tree",
    Study: "study",
    Limit: "limit",
    Report: "report",
    Validation: "validation",
}
# The attributes that are stored as they are: in `meta`, and as arrays.
_VALUES = {
    "run": ("replicate",),
    "tree": ("scheme", "masses", "perturbation", "seed", "replicate"),
    "study": ("confidence", "seconds", "_undecided"),
    "limit": ("options", "backend", "errors", "converged"),
    "report": ("options", "backend"),
    "validation": ("options", "backend"),
}
_ARRAYS = {
    "run": ("absorbed", "absorption_steps", "common", "_node_failures"),
    "tree": ("loss", "iterations", "common"),
    "study": ("absorbed", "jump_times", "jump_sizes", "_node_failures", "_is_undecided"),
    "limit": ("loss", "low", "high", "common", "_boundary"),
}
# These follow from the others, and are stored for readers with plain NumPy.
_DERIVED = {
    "run": ("times", "loss", "boundary"),
    "tree": ("times", "boundary"),
    "study": ("times", "mean", "stderr", "weights"),
    "limit": ("times", "boundary"),
}
_SINCE_FORMAT_2: Meta = {"notes": (), "_undecided": 0, "seed": None, "replicate": None}


def kind_of(result: Result) -> str:
    return _KINDS[type(result)]


def encode(result: Result) -> tuple[Meta, Arrays]:
    kind = kind_of(result)
    assert isinstance(result, Run | Tree | Study | Limit | Report)
    model = with_faithful_table(result.problem) if isinstance(result, Limit) else result.problem
    problem, arrays = encode_problem(model, finest_steps(result.options))
    meta: Meta = {"kind": kind, "version": result.version, "problem": problem}
    meta["notes"] = result.notes
    meta |= {name: getattr(result, name) for name in _VALUES[kind]}
    derived = _DERIVED.get(kind, ())
    if isinstance(result.problem, Network):  # Its boundary has a curve for every node.
        derived = tuple(name for name in derived if name != "boundary")
    for name in (*_ARRAYS.get(kind, ()), *derived):
        if (array := getattr(result, name)) is not None:
            arrays[name] = array
    if isinstance(result, Run | Study):
        meta["settings"] = asdict(result._settings)
    if isinstance(result, Tree):
        meta["increments"] = list(result.increments.items())
    if isinstance(result, Solution):
        meta["jumps"] = [asdict(jump) for jump in result.jumps]
    if isinstance(result, Limit):
        arrays |= encode_limit(result)
    if isinstance(result, Curve) and result.density is not None:
        parts = {f"density_{name}": getattr(result.density, name) for name in _DENSITY}
        arrays |= {name: part for name, part in parts.items() if part is not None}
    if isinstance(result, Report):
        meta |= {"function": result.kind, "columns": list(result.table)}
        meta |= {"curves": list(result.curves), "estimates": list(result.estimates)}
        arrays |= {f"table_{name}": column for name, column in result.table.items()}
        arrays |= {f"curve_{i}": curve for i, curve in enumerate(result.curves.values())}
        for name, estimate in result.estimates.items():
            arrays[f"estimate_{name}"] = np.array(astuple(estimate))
    return meta, arrays


def checked_weights(arrays: Arrays) -> Floats:
    """Return the stored weights of a study or a batch. Raise ValueError if they are damaged."""
    weights = arrays["weights"]
    if (
        weights.shape != arrays["absorbed"].shape[:1]
        or not (np.isfinite(weights) & (weights > 0)).all()
    ):
        raise ValueError("it does not hold a positive weight for each replicate")
    return weights


def decode(meta: Meta, arrays: Arrays) -> Result:
    meta, kind = _SINCE_FORMAT_2 | meta, meta["kind"]
    cls = {name: cls for cls, name in _KINDS.items()}[kind]
    fields: dict[str, Any] = {name: meta[name] for name in ("version", *_VALUES[kind])}
    fields["notes"] = tuple(meta["notes"])
    fields |= {name: arrays[name] for name in _ARRAYS.get(kind, ()) if name in arrays}
    if cls in (Run, Study):
        fields["_settings"] = Settings(**meta["settings"])
        if arrays["absorbed"].shape[-1] != meta["settings"]["steps"] + 1:
            raise ValueError("its counts do not match its steps")
    if cls is Study and fields["_settings"].tail is not None:
        fields["_weights"] = checked_weights(arrays)
    if "increments" in meta:
        fields["increments"] = dict(meta["increments"])
    if issubclass(cls, Solution):
        fields["jumps"] = tuple(Jump(**jump) for jump in meta["jumps"])
    if cls is Limit:
        fields |= decode_limit(arrays)
    if "density_values" in arrays:
        times, edges, values = (arrays[f"density_{name}"] for name in _DENSITY[:-1])
        fields["density"] = Density(times, edges, values, arrays.get("density_outside"))
    if issubclass(cls, Report):
        fields |= {
            "kind": meta["function"],
            "table": {name: arrays[f"table_{name}"] for name in meta["columns"]},
            "curves": {name: arrays[f"curve_{i}"] for i, name in enumerate(meta["curves"])},
            "estimates": {
                name: Estimate(*arrays[f"estimate_{name}"].tolist()) for name in meta["estimates"]
            },
        }
    result = cls(problem=decode_problem(meta["problem"], arrays), **fields)
    if isinstance(result, Run | Study) and isinstance(result.problem, Network):
        result._failures.check()
    return result
