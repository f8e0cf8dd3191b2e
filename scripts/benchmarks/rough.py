"""Fractional paths by bisection, against the circulant method."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import stefan_gpu as sg

from .cases import Case
from .figure import Figure, Results, rms

CONTINUOUS_LOSS = 0.172  # for H = 0.3 and alpha = 0.5, from an independent sampler
_TARGETS = {(0.7, 0.5): 50, (0.7, 1.5): 25, (0.3, 0.5): 15, (0.3, 1.5): 15}


def example(hurst: float, method: str = "bisection") -> dict[str, Any]:
    return {"horizon": 1.0, "driver": sg.FractionalBrownian(hurst, 0.02**0.5, method=method)}


def cases(shrink: int) -> Iterator[tuple[str, Case]]:
    n = 10**6 // shrink
    for hurst, alpha in _TARGETS:
        at, ours = f", H = {hurst}, α = {alpha}", Case("cpu", alpha, n, 4096, 5, {}, example(hurst))
        yield "bisection" + at, ours
        yield (
            "circulant, n / 10" + at,
            replace(ours, particles=n // 10, rounds=3, problem=example(hurst, "circulant")),
        )
        if alpha == 0.5:
            yield "bisection, 64 N" + at, replace(ours, steps=2**18, rounds=3)
            yield (
                "bisection, 2^20 steps" + at,
                replace(ours, particles=n // 10, steps=2**20, rounds=3),
            )
    # A whole circulant run would take hours. Making its paths once is the least that it must do.
    yield (
        "circulant, 2^20 steps, paths alone",
        Case("transforms", 0, 128, 2**20, 3, {}, example(0.3, "circulant")),
    )
    yield "bisection, 10 n", Case("cpu", 1.5, 10 * n, 4096, 1, {}, example(0.7))
    best = {"sampling": "sobol", "monitoring": "continuous"}
    yield "H = 0.3 to 1%", Case("cpu", 0.5, 2**16 // shrink, 32, 30, best, example(0.3))
    every_point = Case(
        "cpu", 0, n // 50, 4096, 5, {"prune": False, "threads": 1}, {"initial": 99.0}
    )
    yield "every Brownian point", every_point
    for hurst in (0.3, 0.7):
        yield (
            f"every midpoint, H = {hurst}",
            replace(every_point, problem=example(hurst) | {"initial": 99.0}),
        )


def figures(results: Results) -> Iterator[Figure]:
    def each(name: str) -> float:
        return results[name]["seconds"] / results[name]["particles"]

    for (hurst, alpha), target in _TARGETS.items():
        at = f", H = {hurst}, α = {alpha}"
        yield Figure(
            "circulant / bisection" + at,
            each("circulant, n / 10" + at) / each("bisection" + at),
            target,
        )
        if alpha == 0.5:
            ratio = each("circulant, 2^20 steps, paths alone") / each("bisection, 2^20 steps" + at)
            yield Figure("the same at 2^20 steps" + at, ratio, 500)
            yield Figure(
                "64 N / N" + at, each("bisection, 64 N" + at) / each("bisection" + at), at_most=6
            )
    yield Figure(
        "bisection, 10 n: peak GB", results["bisection, 10 n"]["peak_bytes"] / 1e9, at_most=2
    )
    quick = results["H = 0.3 to 1%"]
    yield Figure(
        "H = 0.3 to 1%: relative RMS error",
        rms(quick, CONTINUOUS_LOSS) / CONTINUOUS_LOSS,
        at_most=0.01,
    )
    slow = results["circulant, n / 10, H = 0.3, α = 0.5"]["seconds"]
    yield Figure("its time / the circulant run's of n / 10", quick["seconds"] / slow, at_most=0.1)
    for name in results:
        if name.startswith("every "):
            yield Figure(f"{name}: ns on one core", 1e9 * each(name) / 4096)
