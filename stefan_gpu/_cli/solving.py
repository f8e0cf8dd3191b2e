"""From a command's flags to a call of the package, and on to its output."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import click
import numpy as np

import stefan_gpu

from .._backends import suits_cpu
from .._base import checks
from .._base.atomic import PLOT_SUFFIXES, RESULT_SUFFIXES, check_writable, suffix_of
from .._base.errors import ParameterError
from .._model import defaults
from .._model.drivers import Brownian, Driver, FractionalBrownian, Paths
from .._model.problem import Problem, law_of
from .._model.settings import checked_settings
from .._readers.common import read_common
from .._readers.initial import read_initial
from .._readers.sources import read_array
from .._results.reports import Validation
from .._results.runs import Curve
from .._solvers.simulate import solver_for
from .._storage.store import load
from .options import EXAMPLE
from .printing import print_result
from .values import Default, law

_READING = ("column", "decimal", "delimiter", "missing")  # the options of both readers
_PATH_READING = ("time", "changes", "scale", "stretch", "date_format")


def _take(given: dict[str, Any], *names: str) -> dict[str, Any]:
    """Removes these flags, and returns those that were set."""
    taken = {name: given.pop(name, None) for name in names}
    return {k: v for k, v in taken.items() if v is not None and v is not False and v != ()}


def _initial(given: dict[str, Any]) -> Any:
    text, path = given.pop("initial"), given.pop("initial_file")
    alpha = given.pop("alpha")
    reading = _take(given, *_READING, "kind", "normalize")
    if path is None:
        if reading:
            raise ParameterError(f"--{next(iter(reading))} describes a file: add --initial-file")
        return law(EXAMPLE if text is None else text, alpha)
    if text is not None:
        raise ParameterError(f"--initial {text} and --initial-file {path} conflict: give one")
    return read_initial(path, **reading)


def _driver(given: dict[str, Any]) -> Driver:
    path, shape = given.pop("paths"), _take(given, "hurst", "volatility", "drift", "method")
    if path is None:
        if "method" in shape and "hurst" not in shape:
            raise ParameterError(f"--method {shape['method']} is for fractional paths: add --hurst")
        return FractionalBrownian(**shape) if "hurst" in shape else Brownian(**shape)
    if shape:
        raise ParameterError(f"--paths is the whole driver: leave out --{next(iter(shape))}")
    return Paths(read_array(path))


def _common_reading(given: dict[str, Any]) -> dict[str, Any]:
    """The options of `read_common`. A lone file takes those without a prefix too."""
    dayfirst = given.pop("common_dayfirst")
    own = _take(given, *(f"common_{name}" for name in (*_READING, *_PATH_READING)))
    if dayfirst is not None:
        own["common_dayfirst"] = dayfirst
    if given["common_file"] is None:
        if own:
            flag = next(iter(own)).replace("_", "-")
            raise ParameterError(f"--{flag} describes a file: add --common-file")
        return {}
    reading = _take(given, *_READING) if given["initial_file"] is None else {}
    reading |= {name.removeprefix("common_"): value for name, value in own.items()}
    return reading | ({"time": False} if reading.get("time") == "none" else {})


def _common(given: dict[str, Any]) -> Any:
    reading = _common_reading(given)
    path, flags = given.pop("common_file"), _take(given, "common_volatility", "common_hurst")
    if path is not None and flags:
        raise ParameterError(
            "--common-file is the whole common path: "
            f"leave out --{next(iter(flags)).replace('_', '-')}"
        )
    if path is not None:
        return read_common(path, **reading)
    volatility = checks.non_negative("--common-volatility", flags.get("common_volatility", 1.0))
    if not (flags and volatility):
        return None
    if "common_hurst" in flags:
        return FractionalBrownian(flags["common_hurst"], volatility)
    return Brownian(volatility)


def _check_outputs(results: Sequence[str], pictures: Sequence[str], inputs: Sequence[str]) -> None:
    taken = {os.path.realpath(path) for path in inputs}
    for paths, suffixes in ((results, RESULT_SUFFIXES), (pictures, PLOT_SUFFIXES)):
        for path in paths:
            suffix_of(path, suffixes)
            check_writable(path)
            if os.path.realpath(path) in taken:
                raise ParameterError(f"{path} is already read or written here: choose another name")
            taken.add(os.path.realpath(path))


def _fill_sizes(function: str, problem: Problem, given: dict[str, Any]) -> None:
    """Files that give the particles or the steps come before the command's defaults."""
    has_positions = law_of(problem).positions is not None and given.get("sampling") != "conditional"
    rows = len(problem.driver.array) if isinstance(problem.driver, Paths) else None
    if isinstance(given.get("particles"), Default) and (rows or has_positions):
        given["particles"] = None
        if rows and not has_positions and function != "simulate":
            default = defaults.TAIL_REPLICATES if given.get("tail") else defaults.REPLICATES
            given["particles"] = max(rows // (given["replicates"] or default), 1)
    if isinstance(given.get("steps"), Default) and rows:
        given["steps"] = None


def _refuse_early(problem: Problem, given: dict[str, Any]) -> None:
    """Checks the sizes before the initial law is built, for which SciPy takes seconds to load."""
    sizes = {"particles": 1} | _take(dict(given), "particles", "steps")
    largest = {name: max(x) if isinstance(x, list) else x for name, x in sizes.items()}
    how = _take(dict(given), "seed", "backend", "threads", "max_memory")
    settings = checked_settings(problem, **largest, **how)
    if "backend" in given and not given.get("scheduler"):
        if suits_cpu(problem, settings):
            settings = replace(settings, backend="cpu")
        solver = solver_for(problem, settings)
        solver.check_fit(solver.memory_budget())


def solve(function: str, given: dict[str, Any]) -> int:
    outputs, as_json = given.pop("output"), given.pop("as_json")
    pictures = _take(given, "plot", "density_plot")
    inputs = [given[name] for name in ("initial_file", "paths", "common_file") if given[name]]
    if "folder" in given and (bare := [path for path in outputs if not os.path.splitext(path)[1]]):
        raise ParameterError(
            f"--output {bare[0]} must end in {', '.join(RESULT_SUFFIXES)}: for a folder from "
            "which the study can resume, use --folder"
        )
    if given.get("folder"):
        for path in (*outputs, *pictures.values()):
            if os.path.realpath(os.path.dirname(path)) == os.path.realpath(given["folder"]):
                with suppress(OSError):  # The check below reports it.
                    os.makedirs(given["folder"], exist_ok=True)
    _check_outputs(outputs, list(pictures.values()), inputs)
    if given.get("absorption_steps") and not any(o.lower().endswith(".npz") for o in outputs):
        raise ParameterError("--absorption-steps are saved, not printed: add --output FILE.npz")

    if given.get("sampling") == "conditional" and isinstance(given["particles"], Default):
        given["particles"] = Default(defaults.CONDITIONAL_PATHS)
    problem = Problem(given["alpha"], 0.0, given.pop("horizon"), _driver(given))
    problem = replace(problem, common=_common(given), feedback=given.pop("feedback"))
    delay = given.pop("delay")
    if not inputs and "steps" in given:
        _refuse_early(problem, given)
    problem = replace(problem, initial=_initial(given), delay=law(delay, problem.alpha, "--delay"))
    _fill_sizes(function, problem, given)
    if "density_plot" in pictures and given["density_times"] is None:
        given["density_times"] = np.linspace(0, problem.horizon, 101)
    if "scheduler" in given:
        given["client"] = given.pop("scheduler")
    given |= given.pop("arguments", {})
    result = getattr(stefan_gpu, function)(problem, **given)

    # Whichever of printing and saving fails, the other keeps the result.
    try:
        print_result(result, as_json)
    finally:
        for path in outputs:
            result.save(path)
    for name, path in pictures.items():
        (result.plot if name == "plot" else result.plot_density)(path)
    for path in (*outputs, *pictures.values()):
        click.echo(f"saved {path}", err=True)
    return int(isinstance(result, Validation) and not result.passed)


def draw(files: Sequence[str], output: str, labels: Sequence[str] | None, density: bool) -> None:
    _check_outputs((), [output], files)
    results = [load(path) for path in files]
    from .._plots.density import plot_density
    from .._plots.overlay import plot

    if not density:
        # A label here is plain text, which neither $ nor a leading _ may change.
        plain = ["\u200b" * x.startswith("_") + x.replace("$", r"\$") for x in labels or ()]
        plot(results, output, labels=plain)
    elif isinstance(results[0], Curve):
        plot_density(results[0], output)
    else:
        raise ParameterError(f"{files[0]} is a study, which has no density: pass a run or a tree")
    click.echo(f"saved {output}", err=True)
