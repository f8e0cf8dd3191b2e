"""What `solve` costs, in units of a Brownian run that is timed beside it."""

import math
from collections.abc import Iterator
from typing import Any

from .cases import Case
from .figure import Figure, Results
from .rough import example

_UNIT = "the unit: Brownian, α = 0.5"
# Alpha, the changes to the example, the tolerance, the rounds and the target.
_SOLVES: dict[str, tuple[float, dict[str, Any], float, int, float | None]] = {
    "solve to 1e-6, α = 0.5": (0.5, {}, 1e-6, 9, 3),
    "solve to 1e-6, α = 1.5": (1.5, {}, 1e-6, 9, 12),
    "solve to 1e-8, α = 0.5": (0.5, {}, 1e-8, 9, None),
    "solve to 1e-8, α = 1.5": (1.5, {}, 1e-8, 9, None),
    "solve to 1e-4, H = 0.7": (0.5, example(0.7), 1e-4, 5, 12),
    "solve to 2e-4, H = 0.3": (0.5, example(0.3), 2e-4, 3, 60),
}


def cases(shrink: int) -> Iterator[tuple[str, Case]]:
    yield _UNIT, Case("cpu", 0.5, 10**6 // shrink, 4096, 15)
    for name, (alpha, problem, tolerance, rounds, _) in _SOLVES.items():
        yield name, Case("solve", alpha, 0, 0, rounds, {"tolerance": tolerance * shrink}, problem)


def figures(results: Results) -> Iterator[Figure]:
    for name, (*_, target) in _SOLVES.items():
        converged = not any(map(math.isnan, results[name]["final_losses"]))
        cost = results[name]["seconds"] / results[_UNIT]["seconds"] if converged else math.inf
        yield Figure(f"{name}: units", cost, at_most=target)
