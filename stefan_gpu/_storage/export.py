"""Results as CSV, JSON and data frames, for other programs to read."""

import codecs
import csv
import io
import json
import math
from dataclasses import asdict
from typing import Any, BinaryIO

import numpy as np

from .._base.errors import ParameterError
from .._model.network.network import Network, matrix_of, nodes_of
from .._model.problem import Model, common_of, feedback_of, law_of
from .._results.limits import Limit
from .._results.reports import Report, Validation
from .._results.runs import Curve, Result, Run, Solution, Tree
from .._results.studies import Study
from .archive import Arrays, Meta
from .networks import exported_label
from .parts import describe_driver
from .results import kind_of

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_ROWS_AT_ONCE = 2**14
_DRIVER_FIELDS = ("hurst", "method", "volatility", "drift", "checksum", "function")


def _common_parameters(problem: Model) -> Meta:
    if not common_of(problem).is_random:
        return {} if problem.common is None else {"common": repr(common_of(problem))}
    common = describe_driver(problem.common)
    fields = {f"common_{name}": common[name] for name in _DRIVER_FIELDS if name in common}
    return {"common": common["kind"]} | fields


def _problem_parameters(problem: Model) -> Meta:
    if isinstance(problem, Network):
        sizes = {"nodes": len(problem.labels), "edges": int(matrix_of(problem).nnz)}
        given = {"rows": problem.rows, "horizon": problem.horizon}
        return sizes | given | _common_parameters(problem)
    found = {"alpha": problem.alpha, "horizon": problem.horizon, "initial": repr(law_of(problem))}
    driver = describe_driver(problem.driver)
    found["driver"] = driver["kind"]
    found |= {name: driver[name] for name in _DRIVER_FIELDS if name in driver}
    found |= _common_parameters(problem)
    feedback = feedback_of(problem)
    if feedback.shape.table is not None:
        found["feedback"] = str(feedback.shape.value)
    if feedback.delay is not None:
        found["delay"] = problem.delay if isinstance(problem.delay, float) else repr(feedback.delay)
    return found


def parameters(result: Result) -> Meta:
    """What was solved, and how."""
    assert isinstance(result, Run | Tree | Study | Limit | Report)
    found = _problem_parameters(result.problem)
    if isinstance(result, Limit) and "method" in found:
        found["driver_method"] = found.pop("method")
    found |= {name: value for name, value in result.options.items() if value is not None}
    if isinstance(result, Study):
        found |= {"replicates": result.replicates, "confidence": result.confidence}
    if not isinstance(result, Tree):
        found["backend"] = result.backend
    return found | {"version": result.version}


def table(result: Result) -> Arrays:
    if isinstance(result, Report):
        return result.table
    assert isinstance(result, Curve | Study)
    columns: Arrays = {"step": np.arange(len(result.times)), "time": result.times}
    if isinstance(result, Study):
        names = (f"quantile_{level:g}" for level in _QUANTILES)
        bands = dict(zip(names, result.quantiles(_QUANTILES), strict=True))
        return columns | {"mean": result.mean, "stderr": result.stderr} | bands
    columns["loss"] = result.loss
    if isinstance(result, Limit):
        columns |= {"low": result.low, "high": result.high}
    if not isinstance(result.problem, Network):  # Each of its nodes has a boundary of its own.
        columns["boundary"] = result.boundary
    if result.common is not None:
        columns["common_path"] = result.common
    return columns | ({"absorbed": result.absorbed} if isinstance(result, Run) else {})


def node_table(result: Result) -> Arrays:
    """Return the columns that have a row for each node of a network."""
    if not isinstance(result, Run | Study | Limit):
        raise ParameterError(
            "by='node' needs a Run, a Study or a Limit, got a report: leave by out"
        )
    columns: Arrays
    if isinstance(result, Run):
        columns = {"loss": result.node_losses}
    else:
        fields = {"loss": "value", "loss_stderr": "stderr", "loss_low": "low", "loss_high": "high"}
        columns = {
            column: np.array([getattr(loss, field) for loss in result.node_losses])
            for column, field in fields.items()
        }
    sizes = nodes_of(result.problem).sizes
    if isinstance(result, Limit):
        assert result._nodes is not None
        times = result._nodes.failure_times
    else:
        times = result._failures.mean_times()
    return columns | {"failure_time": times, "weight": sizes / len(sizes)}


def replicate_table(result: Result) -> Arrays:
    """Return the columns that have a row for each replicate of a study."""
    if not isinstance(result, Study):
        raise ParameterError(
            f"by='replicate' needs a Study, got a {type(result).__name__}: leave by out"
        )
    return {
        "replicate": np.arange(result.replicates),
        "final_loss": result.final_losses,
        "jump_time": result.jump_times,
        "jump_size": result.jump_sizes,
        "weight": result.weights,
    }


def frame(result: Result, by: str = "time") -> Any:
    import pandas as pd

    if by == "node":
        made = pd.DataFrame(node_table(result), pd.Index(list(result.problem.labels)))
        if made.index.nlevels == 1:  # Tuples make a MultiIndex, whose levels have no names.
            made.index.name = "node"
    else:
        made = pd.DataFrame(replicate_table(result) if by == "replicate" else table(result))
    made.attrs = parameters(result) | {"notes": list(result.notes)}
    return made


def summary(result: Result) -> Meta:
    """The findings and the parameters, without the curves."""
    found: Meta = {"kind": result.kind if isinstance(result, Report) else kind_of(result)}
    if isinstance(result, Solution):
        found |= {"final_loss": result.final_loss, "jumps": [asdict(j) for j in result.jumps]}
    if isinstance(result, Limit):
        found |= {"final_loss": asdict(result.final_loss), "jumps": list(map(asdict, result.jumps))}
        found |= {"errors": result.errors, "converged": result.converged}
    if isinstance(result, Tree):
        found["mean_iterations"] = float(result.iterations.mean())
        found["max_iterations"] = int(result.iterations.max())
    if isinstance(result, Study | Report):
        found |= {name: asdict(estimate) for name, estimate in result.estimates.items()}
    if isinstance(result, Study) and result.tail is not None:
        found["effective_sample_size"] = result.effective_sample_size()
    if isinstance(result, Validation):
        found["passed"] = result.passed
    if isinstance(result, Report):
        found |= {"table": result.table}
    if isinstance(result, Curve) and result.density is not None:
        found["density_outside"] = result.density.outside
    return found | {"notes": result.notes} | parameters(result)


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity, so null stands in."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        return [
            _plain(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)
        ]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(meta: Meta) -> str:
    return json.dumps(_plain(meta), allow_nan=False)


def write_json(result: Result, file: BinaryIO) -> None:
    tables: Meta = {"table": table(result)}
    if isinstance(result.problem, Network) and not isinstance(result, Report):
        labels = list(map(exported_label, result.problem.labels))
        tables["node_table"] = {"node": labels} | node_table(result)
    if isinstance(result, Study) and result.tail is not None:
        tables["replicate_table"] = replicate_table(result)
    file.write(json_text(summary(result) | tables).encode() + b"\n")


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, so an apostrophe goes first."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value if value == math.inf else _plain(value)


def write_csv(result: Result, file: BinaryIO) -> None:
    """Each row repeats the parameters, so that tables of several results can be stacked."""
    columns = table(result)
    constants = {
        name: _cell(" ".join(map(str, value)) if isinstance(value, list) else value)
        for name, value in (
            parameters(result) | {"notes": " | ".join(result.notes) or None}
        ).items()
        if name not in columns and value is not None
    }
    if not str(constants).isascii():
        file.write(codecs.BOM_UTF8)  # Without it, Excel assumes a legacy code page.
    text = io.TextIOWrapper(file, "utf-8", "replace", newline="")
    writer = csv.writer(text)
    writer.writerow([*columns, *constants])
    for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
        parts = (column[first : first + _ROWS_AT_ONCE].tolist() for column in columns.values())
        writer.writerows(
            [*map(_cell, row), *constants.values()] for row in zip(*parts, strict=True)
        )
    text.detach()
