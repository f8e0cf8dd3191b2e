"""What can be counted of the CUDA backend without a GPU, through the tests' harness."""

import sys
from dataclasses import replace
from typing import Any, NamedTuple

from scipy import stats

import stefan_gpu as sg
from stefan_gpu._backends import get_backend, self_check
from tests.harness import cupy_double, nvrtc

from .workloads import BANKS, CONTINUOUS, LAW, WORKLOADS


def resources() -> dict[str, dict[str, int]]:
    """For each kernel, the worst over the architectures."""
    worst: dict[str, dict[str, int]] = {}
    for architecture in nvrtc.supported():
        cubin, usage = nvrtc.compile_for(architecture)
        for name, code in nvrtc.disassemble(cubin).items():
            found = usage[name] | {"float64": sum(bool(nvrtc.FLOAT64.search(i)) for i in code)}
            worst[name] = {k: max(v, worst.get(name, {}).get(k, 0)) for k, v in found.items()}
    return dict(sorted(worst.items()))


class Counted(NamedTuple):
    problem: sg.Problem
    kernel: str  # that does most of the work
    options: dict[str, Any]


def _counted() -> dict[str, Counted]:
    calm, jumping = (sg.Problem(alpha, LAW, 0.02) for alpha in (0.5, 1.5))
    noisy = replace(jumping, driver=sg.Brownian(0.8), common=sg.Brownian(0.6))
    delayed = replace(jumping, delay=stats.expon(scale=0.002))
    large, fine = {"particles": 10**6, "steps": 4096}, {"particles": 10**5, "steps": 2**20}
    conditional = WORKLOADS["conditional run"].options
    return {
        "α = 0.5": Counted(calm, "walk", large),
        "α = 1.5": Counted(jumping, "walk", large),
        "α = 1.5, common noise": Counted(noisy, "walk", large),
        "α = 1.5, logarithm": Counted(replace(jumping, feedback="log"), "walk", large),
        "α = 1.5, delay": Counted(delayed, "walk", large),
        "conditional, α = 0.5": Counted(calm, "sweep_single", conditional),
        "conditional, α = 1.5": Counted(jumping, "sweep_single", conditional),
        "fine grid": Counted(
            replace(WORKLOADS["H = 0.7, α = 1.5"].problem, alpha=0.5), "bisect", fine
        ),
        "banks": Counted(BANKS, "march_small", CONTINUOUS | {"replicates": 250, "steps": 1000}),
    }


NAMES = tuple(_counted())
_SERIAL = ("resolve", "running_sums", "sum_tiles", "sweep_single", "march_small")


def traffic(name: str, shrink: int) -> dict[str, Any]:
    """It replaces CuPy for good, so call it in a process of its own."""
    sys.modules.update(cupy_double.MODULES)
    get_backend("cuda", list(self_check.CHECKS))
    machine = cupy_double.machine
    machine.reset()
    problem, kernel, options = _counted()[name]
    size = "particles" if "particles" in options else "replicates"
    options = options | {size: max(options[size] // shrink, 2), "seed": 1, "progress": False}
    solve: Any = sg.replicate if "replicates" in options else sg.simulate
    run, reference = (solve(problem, backend=backend, **options) for backend in ("cuda", "cpu"))
    counts = machine.counts
    grids = [columns * rows for name, (columns, rows), _ in machine.launches if name == kernel]
    return {
        "launches": counts["launches"],
        "synchronisations": counts["downloads"] + counts["uploads"] + counts["waits"],
        "main_kernel": kernel,
        "its_launches": len(grids),
        "its_most_blocks": max(grids),
        "barriers_in_a_row": sum(counts[f"barriers in a row in {name}"] for name in _SERIAL),
        "bytes_uploaded": counts["bytes_uploaded"],
        "bytes_downloaded": counts["bytes_downloaded"],
        "peak_bytes": machine.peak,
        "equals_cpu": bool((run.absorbed == reference.absorbed).all()),
    }
