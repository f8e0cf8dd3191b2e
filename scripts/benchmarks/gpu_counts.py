"""What can be counted of the CUDA backend without a GPU, through the tests' harness."""

import sys
from dataclasses import replace
from typing import Any

from scipy import stats

import stefan_gpu as sg
from stefan_gpu._backends import get_backend
from tests.harness import cupy_double, nvrtc


def resources() -> dict[str, dict[str, int]]:
    """For each kernel, the worst over the architectures."""
    worst: dict[str, dict[str, int]] = {}
    for architecture in nvrtc.supported():
        cubin, usage = nvrtc.compile_for(architecture)
        for name, code in nvrtc.disassemble(cubin).items():
            found = usage[name] | {"float64": sum(bool(nvrtc.FLOAT64.search(i)) for i in code)}
            worst[name] = {k: max(v, worst.get(name, {}).get(k, 0)) for k, v in found.items()}
    return dict(sorted(worst.items()))


def traffic(alpha: float, particles: int, common: bool = False) -> dict[str, Any]:
    """It replaces CuPy for good, so call it in a process of its own."""
    sys.modules.update(cupy_double.MODULES)
    get_backend("cuda")
    machine = cupy_double.machine
    machine.reset()
    problem = sg.Problem(alpha, stats.gamma(2, scale=1 / 3), 0.02)
    if common:
        problem = replace(problem, driver=sg.Brownian(0.8), common=sg.Brownian(0.6))
    run = sg.simulate(problem, particles, 4096, seed=1, backend="cuda", progress=False)
    reference = sg.simulate(problem, particles, 4096, seed=1, backend="cpu", progress=False)
    return dict(machine.counts) | {
        "synchronisations": machine.counts["downloads"] + machine.counts["uploads"],
        "largest_download": machine.largest_download,
        "peak_bytes": machine.peak,
        "equals_cpu": bool((run.absorbed == reference.absorbed).all()),
    }
