"""Conditional sampling against independent particles, and the time to a given error."""

from collections.abc import Iterator
from typing import Any

from .cases import Case
from .figure import Figure, Results, rms
from .rough import example

EXACT = 0.075642  # for alpha = 0.5 in continuous time, from the integral equation
# The problem, and the targets for the variance and for variance times time.
_PROBLEMS: dict[str, tuple[float, dict[str, Any], int, int]] = {
    "Brownian, α = 0.5": (0.5, {}, 1000, 50),
    "Brownian, α = 1.5": (1.5, {}, 1000, 50),
    "circulant, H = 0.7": (0.5, example(0.7, "circulant"), 1000, 500),
    "circulant, H = 0.3": (0.5, example(0.3, "circulant"), 60, 40),
    "bisection, H = 0.7": (0.5, example(0.7), 1000, 500),
    "bisection, H = 0.3": (0.5, example(0.3), 60, 40),
}


def cases(shrink: int) -> Iterator[tuple[str, Case]]:
    for name, (alpha, problem, _, _) in _PROBLEMS.items():
        for sampling in ("iid", "conditional"):
            options = {"sampling": sampling, "replicates": 128}
            yield (
                f"{name}, {sampling}",
                Case("variance", alpha, 2**12 // shrink, 1024, 1, options, problem),
            )
    best: dict[str, Any] = {"sampling": "conditional", "monitoring": "continuous"}
    yield "to 1e-4", Case("cpu", 0.5, 2**14 // shrink, 512, 45, best)
    yield "to 1e-5", Case("cpu", 0.5, 2**14 // shrink, 8192, 5, best | {"replicates": 48})
    yield "H = 0.3 to 0.2%", Case("cpu", 0.5, 2**13 // shrink, 512, 30, best, example(0.3))
    yield (
        "H = 0.3, reference",
        Case("cpu", 0.5, 2**14 // shrink, 4096, 1, best | {"replicates": 16}, example(0.3)),
    )


def figures(results: Results) -> Iterator[Figure]:
    for name, (_, _, variance, efficiency) in _PROBLEMS.items():
        plain, ours = (results[f"{name}, {sampling}"] for sampling in ("iid", "conditional"))
        gain = plain["final_losses"][0] / ours["final_losses"][0]
        yield Figure(f"{name}: variance, iid / conditional", gain, variance)
        yield Figure(
            f"{name}: the same times the time",
            gain * plain["seconds"] / ours["seconds"],
            efficiency,
        )
    for name, goal in (("to 1e-4", 1e-4), ("to 1e-5", 1e-5)):
        yield Figure(f"{name}: RMS error", rms(results[name], EXACT), at_most=goal)
    exact = results["H = 0.3, reference"]["final_losses"][0]
    yield Figure(
        f"H = 0.3: relative RMS error against {exact:.5f}",
        rms(results["H = 0.3 to 0.2%"], exact) / exact,
        at_most=0.002,
    )
