"""Runs the cases in turn, round after round, so that a machine's moods touch them all alike."""

import json
import multiprocessing
import platform
import statistics
import subprocess
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import numpy as np

from stefan_gpu._backends import survey
from stefan_gpu._base.machine import processor_name
from stefan_gpu._plots.figures import new_figure, save_figure

from . import gpu_counts, gpu_host, plan
from .cases import Case, measure, warm_up
from .figure import Results

_WITHOUT_GPU = ("counts", "host")  # what the emulation can measure of the cuda backend
_HOST_ROUNDS = 15
STOCHASTIC = """
import timeit
from stochastic.processes.continuous import FractionalBrownianMotion
process = FractionalBrownianMotion(0.7, 0.02)
print(sorted(timeit.repeat(lambda: process.sample(1024), number=1000, repeat=5))[2] / 1000)
"""


def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _run(cases: dict[str, Case], most_rounds: int) -> Results:
    rounds = min(max((case.rounds for case in cases.values()), default=0), most_rounds)
    samples: dict[str, list[tuple[float, float, int]]] = {name: [] for name in cases}
    with ExitStack() as stack:
        processes = {name: stack.enter_context(_process()) for name in cases}
        idle = {
            name: processes[name].submit(warm_up, case).result() for name, case in cases.items()
        }
        for turn in range(rounds):
            click.echo(f"  round {turn + 1} of {rounds}", err=True)
            for name, case in cases.items():
                # A case of few rounds has them spread among the others'.
                if turn * case.rounds % rounds < case.rounds:
                    samples[name].append(processes[name].submit(measure, case, turn).result())
    results = {}
    for name, case in cases.items():
        seconds, losses, peaks = zip(*samples[name], strict=True)
        results[name] = {
            **{"alpha": case.alpha, "particles": case.particles, "steps": case.steps},
            **{"seconds": statistics.median(seconds), "all_seconds": seconds},
            **{"peak_bytes": max(peaks), "added_bytes": max(peaks) - idle[name]},
            "final_losses": losses,
        }
    return results


def _machine() -> dict[str, Any]:
    packages = {
        name: metadata.version(name) for name in ("numpy", "scipy", "jax") if find_spec(name)
    }
    backends = {name: text for name, (works, text) in survey().items() if works}
    return {
        "processor": processor_name(),
        "python": platform.python_version(),
        "backends": backends,
    } | packages


def _counts(shrink: int) -> dict[str, Any]:
    found: dict[str, Any] = {"kernels": gpu_counts.resources()}
    with _process() as process:
        for name in gpu_counts.NAMES:
            found[name] = process.submit(gpu_counts.traffic, name, shrink).result()
    return found


def _draw(results: Results, path: Path) -> None:
    figure, axes = new_figure(2)
    for ax, alpha in zip(axes, plan.ALPHAS, strict=True):
        bars = {}
        for name in (
            "NumPy loop",
            "JAX scan",
            "numpy",
            "cpu unpruned",
            "cpu",
            "cuda unpruned",
            "cuda",
        ):
            if result := results.get(f"{name}, α = {alpha}"):
                bars[name] = result["seconds"]
                ax.set_title(f"α = {alpha}, {result['particles']:,} particles, 4,096 steps")
        colours = ["0.6" if name in ("NumPy loop", "JAX scan") else "C0" for name in bars]
        drawn = ax.barh(list(bars), list(bars.values()), color=colours, log=True)
        ax.bar_label(drawn, fmt="%.3g s", padding=3)
        ax.set(xlabel="seconds", xlim=np.array([min(bars.values()) / 3, max(bars.values()) * 4]))
        ax.invert_yaxis()
    save_figure(figure, path)


@click.command()
@click.option(
    "--only", type=click.Choice([*plan.GROUPS, *_WITHOUT_GPU]), multiple=True, help="These groups."
)
@click.option(
    "--shrink", type=click.IntRange(1, 1000), default=1, help="Divide the particle counts."
)
@click.option(
    "--rounds", type=click.IntRange(1), default=99, help="Time each case at most so often."
)
@click.option("--output", type=Path, default="results", help="For benchmark.json and .png.")
@click.option("--stochastic-python", help="A Python that has the stochastic package.")
def main(
    only: tuple[str, ...], shrink: int, rounds: int, output: Path, stochastic_python: str | None
) -> None:
    """Times the backends and the baselines. All groups take under an hour on two cores."""
    output.mkdir(parents=True, exist_ok=True)
    report: dict[str, Any] = {"machine": _machine(), "shrink": shrink}
    if "cpu" not in report["machine"]["backends"]:
        raise click.ClickException("the cpu backend is missing: see stefan-gpu doctor")
    chosen = only or (*plan.GROUPS, *_WITHOUT_GPU)
    results: Results = {}
    for group in (group for group in plan.GROUPS if group in chosen):
        click.echo(group, err=True)
        results |= _run(
            dict(plan.cases(group, shrink, "cuda" in report["machine"]["backends"])), rounds
        )
    if stochastic_python and "fractional" in chosen:
        per_path = subprocess.check_output([stochastic_python, "-c", STOCHASTIC])
        report["stochastic_seconds_per_path"] = float(per_path)
    figures = list(plan.figures(results))
    report |= {"cases": results, "figures": [asdict(f) | {"met": f.met} for f in figures]}
    if "counts" in chosen and find_spec("cupy"):
        click.echo("counts", err=True)
        report["gpu_counts"] = _counts(shrink)
    if "host" in chosen:
        click.echo("host", err=True)
        with _process() as process:
            shares = process.submit(gpu_host.host_shares, shrink, min(rounds, _HOST_ROUNDS))
            report["gpu_host_replayed"] = shares.result()

    (output / "benchmark.json").write_text(json.dumps(report, indent=1))
    if "cpu, α = 0.5" in results:
        _draw(results, output / "benchmark.png")
    click.echo(report["machine"])
    for name, result in results.items():
        click.echo(f"{name:<50} {result['seconds']:>9.3f} s {result['added_bytes'] / 1e6:>8.0f} MB")
    for figure in figures:
        bounds = ((">=", figure.at_least), ("<=", figure.at_most))
        target = "".join(f"{sign} {bound:g}" for sign, bound in bounds if bound)
        click.echo(
            f"{figure.measure:<88} {figure.value:>9.4g}  {target}{'' if figure.met else '  MISSED'}"
        )
    if "host" in chosen:
        click.echo("\n".join(gpu_host.lines(report["gpu_host_replayed"])))
    for name in ("stochastic_seconds_per_path", "gpu_counts"):
        if name in report:
            click.echo(f"{name}: {json.dumps(report[name], ensure_ascii=False)}")


if __name__ == "__main__":
    main()
