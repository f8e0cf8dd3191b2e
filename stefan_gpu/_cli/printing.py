"""What the commands print."""

import platform
import warnings

import click

from .._backends import get_backend, survey
from .._base.machine import available_cores, available_memory, size_text
from .._results.limits import Limit
from .._results.reports import Report
from .._results.runs import Result, Run, Solution, Tree
from .._results.studies import OF_SAMPLING_ALONE, Study
from .._storage.export import json_text, parameters, summary
from .._version import __version__

_OWN_LINE = ("backend", "seed")


def _findings(result: Result) -> list[tuple[str, object]]:
    lines: list[tuple[str, object]] = []
    if isinstance(result, Solution):
        lines.append(("final loss", f"{result.final_loss:.6g}"))
        jumps = [f"time {j.time:.6g}, size {j.size:.6g} (step {j.step})" for j in result.jumps]
        lines += [("jump", text) for text in jumps or ["none"]]
    if isinstance(result, Limit):
        lines += result._lines()
    if isinstance(result, Tree):
        counts = result.iterations
        lines.append(("iterations", f"mean {counts.mean():.4f}, max {counts.max()}"))
    if isinstance(result, Study):
        lines += [(name.replace("_", " "), value) for name, value in result.estimates.items()]
        level = f"{100 * result.confidence:g}%"
        lines.append(("intervals", f"{level}, {OF_SAMPLING_ALONE}"))
    if isinstance(result, Run | Study) and result.sampling == "conditional":
        limit = f"the limit of infinitely many particles, from {result.particles:,} paths"
        lines.append(("estimates", limit))
    return lines


def print_result(result: Result, as_json: bool) -> None:
    if as_json:
        click.echo(json_text(summary(result)))
        return
    if isinstance(result, Report):
        click.echo(f"{result}\n")
    used = parameters(result)
    rest = " ".join(f"{k}={v}" for k, v in used.items() if k not in _OWN_LINE)
    lines = [*_findings(result), *((k, used[k]) for k in _OWN_LINE if k in used), ("with", rest)]
    width = max(len(name) for name, _ in lines)
    for name, value in lines:
        click.echo(f"{name:<{width}}  {value}")


def print_survey(as_json: bool) -> list[str]:
    """Returns the backends that work, fastest first."""
    found = survey()
    working = [name for name, (works, _) in found.items() if works]
    with warnings.catch_warnings(action="ignore"):
        auto = get_backend("auto").name
    cores, memory = available_cores(), available_memory()
    if as_json:
        backends = {name: {"works": works, "detail": text} for name, (works, text) in found.items()}
        machine = {"version": __version__, "cores": cores, "free_memory": memory}
        click.echo(json_text({"auto": auto, "backends": backends} | machine))
        return working
    click.echo(
        f"stefan-gpu {__version__}, Python {platform.python_version()}, {platform.machine()}, "
        f"{cores} cores, {size_text(memory)} free"
    )
    for name, (works, text) in found.items():
        click.echo(f"{name:<6} {'works' if works else 'unavailable'}: {text}")
    click.echo(f"auto uses {auto}")
    return working
