"""The expected shortfall of the banks by importance sampling, against plain replicates."""

from collections.abc import Iterator

import numpy as np

from .cases import Case
from .figure import Figure, Results

_TARGETS = {0.999: 20, 0.9999: 100}  # the gains in variance times time
_REPLICATES, _STEPS, _ROUNDS = 20_000, 1000, 9


def cases(shrink: int) -> Iterator[tuple[str, Case]]:
    plain = {"replicates": max(_REPLICATES // shrink, 2)}
    yield "the banks, plain", Case("shortfall", 2.0, 200, _STEPS, _ROUNDS, plain)
    for level in _TARGETS:
        options = plain | {"tail": level}
        yield f"the banks, tail={level}", Case("shortfall", 2.0, 200, _STEPS, _ROUNDS, options)


def figures(results: Results) -> Iterator[Figure]:
    for level, target in _TARGETS.items():
        weighted = results[f"the banks, tail={level}"]
        gain = 1 / float(np.mean(weighted["final_losses"]))
        slowdown = weighted["seconds"] / results["the banks, plain"]["seconds"]
        yield Figure(f"shortfall at {level}: variance, plain / tail", gain)
        yield Figure(f"shortfall at {level}: time, tail / plain", slowdown)
        yield Figure(
            f"shortfall at {level}: variance x time, plain / tail", gain / slowdown, target
        )
