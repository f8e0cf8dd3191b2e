"""The cases of each group, and the ratios that are read from them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import stefan_gpu as sg

from . import conditional, feedback, limit, networks, rough, sampler, tails
from .cases import Case
from .figure import Figure, Results

ALPHAS = (0.5, 1.5)
EXACT = {0.5: 0.075642, 1.5: 0.932007}  # in continuous time, from the integral equation
FRACTIONAL = ((0.7, 0.5), (0.5, 1.5), (0.3, 1.5))  # smooth, a jump midway, a jump at once
HARD_TO_PRUNE: dict[str, tuple[float, dict[str, Any]]] = {
    "T = 1": (0.5, {"horizon": 1.0}),
    "a point mass at 0.01": (0.5, {"initial": 0.01}),
    "a point mass at 0.01, no feedback": (0.0, {"initial": 0.01}),
}
# Groups with a module of their own.
_MODULES: dict[str, Any] = {
    "bisection": rough,
    "conditional": conditional,
    "limit": limit,
    "feedback": feedback,
    "networks": networks,
    "sampler": sampler,
    "tails": tails,
}
GROUPS = (
    "contenders",
    "scaling",
    "replicates",
    "fractional",
    *_MODULES,
    "common",
    "reading",
    "large",
    "gpu",
)


def cases(group: str, shrink: int, has_gpu: bool) -> Iterator[tuple[str, Case]]:
    """`shrink` divides the particle counts, for a trial of the benchmark itself."""
    if group in _MODULES:
        yield from _MODULES[group].cases(shrink)
    n, fast, slow = 10**6 // shrink, 15, 3
    for alpha in ALPHAS:
        base, at = Case("cpu", alpha, n, 4096, fast), f", α = {alpha}"
        unpruned = replace(base, rounds=slow, options={"prune": False})
        if group == "contenders":
            yield "cpu" + at, base
            yield "NumPy loop" + at, replace(base, who="loop", rounds=slow)
            if find_spec("jax"):
                yield "JAX scan" + at, replace(base, who="jax", rounds=slow)
            yield "cpu unpruned" + at, unpruned
            yield "numpy" + at, replace(base, who="numpy", rounds=slow)
            yield "numpy unpruned, n / 16" + at, replace(unpruned, who="numpy", particles=n // 16)
        if group == "scaling":
            for steps in (1024, 4096, 4099, 65_536):
                yield f"cpu, {steps:,} steps" + at, replace(base, steps=steps)
            for threads in (1, 2):
                yield f"cpu, threads={threads}" + at, replace(base, options={"threads": threads})
            yield "cpu, 10 n" + at, replace(base, particles=10 * n, rounds=5)
        if group == "common":
            alone = replace(base, problem={"driver": sg.Brownian(0.8)})
            yield "no common noise" + at, alone
            yield (
                "common noise" + at,
                replace(alone, problem=alone.problem | {"common": sg.Brownian(0.6)}),
            )
        if group == "replicates":
            small = Case("cpu", alpha, n // 100, 256, 5, {"replicates": 1000})
            yield "1,000 replicates" + at, small
            yield "one run of as many" + at, replace(small, particles=10 * n, options={})
        if group == "gpu" and has_gpu:
            yield "cuda" + at, replace(base, who="cuda")
            yield "cuda unpruned" + at, replace(unpruned, who="cuda")
            for who in ("cuda", "cpu", "cupy loop"):
                yield f"{who}, 100 n" + at, replace(base, who=who, particles=100 * n, rounds=slow)
    if group == "scaling":
        for name, (alpha, changes) in HARD_TO_PRUNE.items():
            for prune in (True, False):
                yield (
                    f"{name}, prune={prune}",
                    Case("cpu", alpha, n, 4096, 5, {"prune": prune}, changes),
                )
        for kernel in ("philox", "refine"):
            yield kernel, Case(kernel, 0, 32 * n, 4096, fast)
        yield "refine, threads=2", Case("refine", 0, 32 * n, 4096, fast, {"threads": 2})
    if group == "reading":
        for columns in (1, 4):
            for who in ("read_initial", "loadtxt"):
                yield f"{who}, {columns} columns", Case(who, 0, n, columns, 5)
    if group == "fractional":
        for hurst, alpha in FRACTIONAL:
            ours = Case(
                "cpu", alpha, n // 10, 1024, 7, {}, {"driver": sg.FractionalBrownian(hurst)}
            )
            yield f"cpu, H = {hurst}, α = {alpha}", ours
            yield (
                f"Davies-Harte, H = {hurst}, α = {alpha}",
                replace(ours, who="davies-harte", rounds=slow),
            )
    if group == "large":
        for alpha in ALPHAS:
            corrected = {"monitoring": "continuous"}
            yield (
                f"100 n, 65,536 steps, α = {alpha}",
                Case("cpu", alpha, 100 * n, 65_536, 1, corrected),
            )
        for hurst, alpha in FRACTIONAL[:2]:
            driver = {"driver": sg.FractionalBrownian(hurst)}
            yield (
                f"n, 4,096 steps, H = {hurst}, α = {alpha}",
                Case("cpu", alpha, n, 4096, 1, {}, driver),
            )


def _time_ratios() -> Iterator[tuple[str, str, float | None, float | None]]:
    """One case's time over another's, with its bounds."""
    for alpha, loop, fallback in ((0.5, 300, 10), (1.5, 100, 3)):
        for over, under, least, most in (
            ("NumPy loop", "cpu", loop, None),
            ("JAX scan", "cpu", 50, None),
            ("NumPy loop", "numpy", fallback, None),
            ("cpu, 65,536 steps", "cpu, 1,024 steps", None, 3),
            ("cpu, 4,099 steps", "cpu, 4,096 steps", None, 1.5),
            ("cpu, threads=1", "cpu, threads=2", 1.6, None),
            ("cpu, 10 n", "cpu, 4,096 steps", None, 12),
            ("1,000 replicates", "one run of as many", None, 2),
            ("common noise", "no common noise", None, 4),
            ("cpu, 100 n", "cuda, 100 n", 30, None),
            ("cupy loop, 100 n", "cuda, 100 n", 50, None),
        ):
            yield f"{over}, α = {alpha}", f"{under}, α = {alpha}", least, most
    for name in HARD_TO_PRUNE:
        yield f"{name}, prune=True", f"{name}, prune=False", None, 1.1
    for hurst, alpha in FRACTIONAL:
        yield f"Davies-Harte, H = {hurst}, α = {alpha}", f"cpu, H = {hurst}, α = {alpha}", 6, None
    for columns in (1, 4):
        yield f"read_initial, {columns} columns", f"loadtxt, {columns} columns", None, 3
    yield "philox", "refine", None, None
    yield "refine", "refine, threads=2", None, None  # what a second thread can give on this machine


def figures(results: Results) -> Iterator[Figure]:
    for over, under, least, most in _time_ratios():
        if over in results and under in results:
            ratio = results[over]["seconds"] / results[under]["seconds"]
            yield Figure(f"{over} / {under}", ratio, least, most)
    for module in _MODULES.values():
        if next(module.cases(1))[0] in results:
            yield from module.figures(results)
    for name, result in results.items():
        if name.startswith("100 n"):
            alpha, n = result["alpha"], result["particles"]
            yield Figure(f"{name}: bytes a particle", result["peak_bytes"] / n, at_most=40)
            stderr = math.sqrt({0.5: 0.11, 1.5: 0.15}[alpha] / n)
            error = abs(result["final_losses"][0] - EXACT[alpha]) / stderr
            yield Figure(f"{name}: standard errors from the exact loss", error, at_most=4)
        if name.startswith("n, 4,096"):
            yield Figure(f"{name}: peak GB", result["peak_bytes"] / 1e9, at_most=2)
