"""What `solve` costs: against a Brownian run, against a fixed delay, and against its budget."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

import stefan_gpu as sg

from .cases import Case
from .figure import Figure, Results
from .rough import example

_UNIT = "the unit: Brownian, α = 0.5"
# Alpha, the changes to the example, the tolerance, the rounds and the target. The targets were set
# against the Brownian run of version 0.3.0, which takes about a third longer than this unit.
_SOLVES: dict[str, tuple[float, dict[str, Any], float, int, float | None]] = {
    "solve to 1e-6, α = 0.5": (0.5, {}, 1e-6, 9, 3),
    "solve to 1e-6, α = 1.5": (1.5, {}, 1e-6, 9, 1),
    "solve to 1e-8, α = 0.5": (0.5, {}, 1e-8, 9, None),
    "solve to 1e-8, α = 1.5": (1.5, {}, 1e-8, 9, None),
    "solve to 1e-4, H = 0.7": (0.5, example(0.7), 1e-4, 9, 8),
    "solve to 2e-4, H = 0.3": (0.5, example(0.3), 2e-4, 5, 40),
}

_FIXED_DELAY = "solve with a fixed delay"
_DELAYS = {
    _FIXED_DELAY: 0.004,
    "solve with a uniform delay": stats.uniform(0.002, 0.004),
    "solve with a narrow uniform delay": stats.uniform(0.004 - 1e-9, 2e-9),
    "solve with an exponential delay": stats.expon(scale=0.004),
    "solve with a gamma delay": stats.gamma(2, scale=0.002),
}
_TYPES = {2: 4, 10: 60}  # their number, and the most that they may cost against one
_BUDGET = 2.0  # of the problems that are too hard for it


def _types(count: int, alpha: float) -> sg.Network:
    """Return unlike types near the example, whose exposures add up to alpha in each row.

    Their laws have the example's shape. One that is no whole number costs a single type more, too.
    """
    random = np.random.default_rng(count)
    exposures = random.random((count, count))
    exposures *= alpha / exposures.sum(axis=1, keepdims=True)
    laws = [stats.gamma(2, scale=scale / 3) for scale in np.linspace(1, 1.2, count)]
    volatilities = np.linspace(1, 1.4, count)
    return sg.Network(exposures, laws, 0.02, rows="creditors", volatility=volatilities)


def _fast_wave(times: np.ndarray) -> np.ndarray:
    return 0.01 * np.sin(5e6 * times)


def _hard_problems() -> dict[str, tuple[dict[str, Any], dict[str, Any]]]:
    """Return the changes to the example, and the options, of problems that use up their budget."""
    path = sg.sample_paths(sg.Brownian(0.3), paths=1, steps=3200, horizon=0.02, seed=1)[0]
    everything = {"common": path, "feedback": "log", "delay": stats.gamma(2, scale=0.001)}
    particles = {"method": "particles", "tolerance": 1e-7}
    return {
        "a rough path": ({"common": path}, {}),
        "a rough path, a gamma delay and the logarithm": (everything, {}),
        "a fast wave": ({"common": _fast_wave}, {}),
        "a very short delay": ({"delay": 1e-12, "feedback": np.square}, {"tolerance": 1e-10}),
        "particles": ({}, particles),
        "particles on a long horizon": ({"horizon": 1e6, "driver": sg.Brownian(1, 3)}, particles),
        "particles with a delay": (everything, particles),
        "fractional particles": (example(0.3), particles),
    }


def cases(shrink: int) -> Iterator[tuple[str, Case]]:
    yield _UNIT, Case("cpu", 0.5, 10**6 // shrink, 4096, 15)
    for name, (alpha, problem, tolerance, rounds, _) in _SOLVES.items():
        yield name, Case("solve", alpha, 0, 0, rounds, {"tolerance": tolerance * shrink}, problem)
    for count, alpha in product(_TYPES, (0.5, 1.5)):
        options, network = {"tolerance": 1e-6 * shrink}, {"network": _types(count, alpha)}
        yield f"solve {count} types, α = {alpha}", Case("solve", alpha, 0, 0, 5, options, network)
    for name, delay in _DELAYS.items():
        yield name, Case("solve", 1.5, 0, 0, 5, {"tolerance": 1e-6 * shrink}, {"delay": delay})
    for name, (problem, options) in _hard_problems().items():
        options = options | {"budget": _BUDGET / shrink}
        yield f"out of budget: {name}", Case("solve", 1.5, 0, 0, 1, options, problem)


def figures(results: Results) -> Iterator[Figure]:
    for name, (*_, target) in _SOLVES.items():
        converged = not any(map(math.isnan, results[name]["final_losses"]))
        cost = results[name]["seconds"] / results[_UNIT]["seconds"] if converged else math.inf
        yield Figure(f"{name}: units", cost, at_most=target)
    for (count, target), alpha in product(_TYPES.items(), (0.5, 1.5)):
        name, one = f"solve {count} types, α = {alpha}", f"solve to 1e-6, α = {alpha}"
        cost = results[name]["seconds"] / results[one]["seconds"]
        yield Figure(f"{name} / one type", cost, at_most=target)
    for name in list(_DELAYS)[1:]:
        cost = results[name]["seconds"] / results[_FIXED_DELAY]["seconds"]
        yield Figure(f"{name} / a fixed delay", cost, at_most=10)
    for name in _hard_problems():
        seconds = results[f"out of budget: {name}"]["seconds"]
        yield Figure(f"{name}: time / budget", seconds / _BUDGET, at_most=3)
