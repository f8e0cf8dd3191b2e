"""What the commands print."""

import click

from .._results.limits import Limit
from .._results.notes import REMARKS
from .._results.reports import Report
from .._results.runs import Result, Run, Solution, Tree
from .._results.studies import OF_SAMPLING_ALONE, Study
from .._storage.export import json_text, parameters, summary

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
    if isinstance(result, Study) and result.tail is not None:
        size = int(result.effective_sample_size())
        lines.append(("effective sample size", f"{size:,} in the tail at {result.tail}"))
    lines += [("note", note) for note in result.notes if note in REMARKS]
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
