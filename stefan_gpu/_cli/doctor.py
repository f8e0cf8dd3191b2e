"""What `doctor` prints: the backends that work, and if asked how fast they are."""

import platform
import time
import warnings
from typing import Any

import click

from .._backends import get_backend, survey
from .._backends.choice import GPU_START
from .._base.errors import BackendError
from .._base.machine import available_cores, available_memory, processor_name, size_text
from .._storage.export import json_text
from .._studies.timing import Timing, timings
from .._version import __version__

_WORKLOAD_WIDTH, _SIZE_WIDTH, _CELL_WIDTH = 14, 36, 20
_COUNTS_WIDTH = 8


def examine(require: str | None, as_json: bool, timed: bool) -> bool:
    """Print the report, and return whether the required backend works and any counts agree.

    If a backend fails while it is timed, the whole report is printed before the error is raised.
    """
    gpu_start = _time_gpu_start() if timed else None
    found = survey()
    working = [name for name, (works, _) in found.items() if works]
    with warnings.catch_warnings(action="ignore"):
        auto = get_backend("auto").name
    report: dict[str, Any] = {
        "auto": auto,
        "backends": {name: {"works": ok, "detail": text} for name, (ok, text) in found.items()},
        "version": __version__,
        "processor": processor_name(),
        "cores": available_cores(),
        "free_memory": available_memory(),
    }
    if as_json:
        rows = list(timings(working)) if timed else []
        if timed:
            report["timings"] = [_as_json(row) for row in rows]
            report["gpu_start_seconds"] = gpu_start
        click.echo(json_text(report))
    else:
        _print_survey(report)
        rows = _print_timings(working) if timed else []
        _print_choices(rows, gpu_start)
    for row in rows:
        for backend, error in row.errors.items():
            raise BackendError(f"{backend} failed in the workload {row.workload!r}: {error}")
    return require in (None, *working) and all(row.counts_agree for row in rows)


def _time_gpu_start() -> float | None:
    """Return the seconds that it takes to load CuPy and check a GPU, if there is one."""
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            get_backend("cuda")
    except BackendError:
        return None
    return time.perf_counter() - began


def _as_json(row: Timing) -> dict[str, Any]:
    return row._asdict() | {"speedups": row.speedups, "auto_is_right": row.auto_is_right}


def _print_survey(report: dict[str, Any]) -> None:
    click.echo(
        f"stefan-gpu {__version__}, Python {platform.python_version()}, {report['processor']}, "
        f"{report['cores']} cores, {size_text(report['free_memory'])} free"
    )
    for name, backend in report["backends"].items():
        state = "works" if backend["works"] else "unavailable"
        click.echo(f"{name:<6} {state}: {backend['detail']}")
    has_choice = report["auto"] == "cuda" and report["backends"]["cpu"]["works"]
    click.echo(f"auto uses {report['auto']}{', and cpu for small work' if has_choice else ''}")


def _print_choices(rows: list[Timing], gpu_start: float | None) -> None:
    """Say whether "auto" chose well on this machine, and what to do where it did not."""
    judged = [row for row in rows if row.auto_is_right is not None]
    if not judged:
        return
    right = sum(bool(row.auto_is_right) for row in judged)
    click.echo(f"\nauto chose well in {right} of {len(judged)} cases.")
    for row in judged:
        if not row.auto_is_right:
            click.echo(f"For work like {row.workload}, {row.size}, use backend {row.fastest!r}.")
    if gpu_start is not None:
        click.echo(
            f"These times leave out the start of the GPU, which took {gpu_start:.2g} s. "
            f"auto expects {GPU_START:g} s."
        )


def _print_timings(backends: list[str]) -> list[Timing]:
    click.echo(f"\nseconds, and speed over {'cpu' if 'cpu' in backends else 'numpy'}")
    has_choice = "cuda" in backends and "cpu" in backends
    click.echo(_line("workload", "size", backends, "counts", "auto" if has_choice else ""))
    rows = []
    for row in timings(backends):
        verdict = "agree" if row.counts_agree else "DIFFER"
        compared = sum(seconds is not None for seconds in row.seconds.values()) > 1
        cells = [_cell(row, backend) for backend in backends]
        auto = f"{row.auto}, {'right' if row.auto_is_right else 'SLOWER'}" if row.auto else ""
        click.echo(_line(row.workload, row.size, cells, verdict if compared else "-", auto))
        rows.append(row)
    if not all(row.counts_agree for row in rows):
        click.echo("The backends must give the same counts: use 'numpy', and report this output.")
    return rows


def _cell(row: Timing, backend: str) -> str:
    if backend not in row.seconds:
        return "-"
    if backend in row.errors:
        return "FAILED"
    if row.seconds[backend] is None:
        return "short of memory"
    speedup = f" ({row.speedups[backend]:.3g}x)" if backend in row.speedups else ""
    return f"{row.seconds[backend]:.3g}{speedup}"


def _line(workload: str, size: str, cells: list[str], counts: str, auto: str) -> str:
    middle = "".join(cell.ljust(_CELL_WIDTH) for cell in cells)
    start = workload.ljust(_WORKLOAD_WIDTH) + size.ljust(_SIZE_WIDTH)
    return (start + middle + counts.ljust(_COUNTS_WIDTH) + auto).rstrip()
