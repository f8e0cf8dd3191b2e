"""Families of random networks of types whose answers are known exactly.

As in `scripts/exact.py`, no answer comes from a solver of this package. Each type has its own unit
of length, so the types of one network may differ in scale by a factor of up to 1e8.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import stefan_gpu as sg
from stefan_gpu._base.types import Floats

from . import exact
from .exact import OUT_OF_REACH, ExactJump, first_passage, log_uniform


@dataclass(frozen=True)
class NetworkCase:
    """A network with each type's exact final loss, and the exact jumps of some types."""

    network: sg.Network
    final_losses: Floats
    jumps: tuple[tuple[int, ExactJump], ...] = ()  # all of them, each with the number of its type


def _lengths(random: Generator, count: int) -> Floats:
    return np.array([log_uniform(random, 1e-4, 1e4) for _ in range(count)])


def _pattern(random: Generator, count: int) -> Floats:
    """Draw exposures whose rows add up to 1. Nobody is exposed to the last of three or more."""
    table = random.random((count, count)) * (random.random((count, count)) < 0.7)
    table[:, 0] += 0.01
    table[:, -1] *= count < 3
    return table / table.sum(axis=1, keepdims=True)


def flat(random: Generator) -> NetworkCase:
    """Flat densities c near 0 give L = √t c σ φ(z) / (1 - Φ(z)), where z = (A L) / (σ √t)."""
    count, time = int(random.integers(2, 7)), log_uniform(random, 1e-6, 1e6)
    lengths, volatilities = _lengths(random, count), 10 ** random.uniform(-3, 0, count)
    exposures = _pattern(random, count) * random.uniform(0.05, 0.85, (count, 1))
    rates = np.zeros(count)  # of L / √t, for the densities 1
    for _ in range(500):  # The map is a contraction by 0.85 or better.
        z = exposures @ rates / volatilities
        rates = volatilities * math.sqrt(2 / math.pi) / special.erfcx(z / math.sqrt(2))
    root = log_uniform(random, 1e-3, 1) / (exposures @ rates + OUT_OF_REACH * volatilities).max()
    network = sg.Network(
        lengths[:, None] * exposures,
        [stats.uniform(0, length) for length in lengths],
        root**2 * time,
        rows="creditors",
        volatility=lengths * volatilities / math.sqrt(time),
    )
    return NetworkCase(network, rates * root)


def _scaled(law: Any, factor: float) -> Any:
    """Return the law of a position that is this many times as far from 0."""
    if not hasattr(law, "dist"):
        return law * factor
    shapes = law.args[: law.dist.numargs]
    given = dict(zip(("loc", "scale"), law.args[len(shapes) :], strict=False)) | law.kwds
    return law.dist(*shapes, loc=factor * given.get("loc", 0), scale=factor * given.get("scale", 1))


def alike(random: Generator) -> NetworkCase:
    """Types that are alike in their own units, with equal row sums, have the scalar loss."""
    case = exact.FAMILIES[random.choice(["escape", "neumann", "wave", "cascade"])](random)
    problem, count = case.problem, int(random.integers(2, 5))
    lengths = _lengths(random, count)
    driver: Any = problem.driver
    network = sg.Network(
        problem.alpha * lengths[:, None] * _pattern(random, count),
        [_scaled(problem.initial, length) for length in lengths],
        problem.horizon,
        rows="creditors",
        volatility=lengths * driver.volatility,
        drift=lengths * driver.drift,
        common=problem.common,
        loadings=lengths,
    )
    jumps = tuple((kind, jump) for kind in range(count) for jump in case.jumps)
    return NetworkCase(network, np.full(count, case.final_loss), jumps)


def diagonal(random: Generator) -> NetworkCase:
    """Types that are exposed only to themselves are scalar problems, each on its own time scale.

    Only the first feels the common path. So one type may jump at a shock, and another at the start.
    """
    cases = [exact.FAMILIES[random.choice(["shock", "cascade", "cascade"])](random)]
    count = int(random.integers(2, 5))
    while len(cases) < count:
        name = random.choice(["point", "elastic", "escape", "neumann", "wave", "cascade"])
        if (case := exact.FAMILIES[name](random)).problem.common is None:
            cases.append(case)
    problems = [case.problem for case in cases]
    drivers: list[Any] = [problem.driver for problem in problems]
    speeds = np.array([problem.horizon / problems[0].horizon for problem in problems])
    network = sg.Network(
        np.diag([problem.alpha for problem in problems]),
        [problem.initial for problem in problems],
        problems[0].horizon,
        rows="creditors",
        volatility=np.sqrt(speeds) * [driver.volatility for driver in drivers],
        drift=speeds * [driver.drift for driver in drivers],
        common=problems[0].common,
        loadings=1.0 * (np.arange(count) == 0),
    )
    jumps = tuple((kind, jump) for kind, case in enumerate(cases) for jump in case.jumps)
    return NetworkCase(network, np.array([case.final_loss for case in cases]), jumps)


def triangular(random: Generator) -> NetworkCase:
    """The first type is a travelling wave, whose steady loss is a drift for its creditors."""
    case, count = exact.wave(random), int(random.integers(1, 4))
    problem, lengths = case.problem, _lengths(random, count)
    driver: Any = problem.driver
    # In the units of each creditor, the horizon and the volatility are 1.
    starts = np.array([log_uniform(random, 0.01, 3) for _ in range(count)])
    pushes = np.array([log_uniform(random, 0.01, 1000) for _ in range(count)])
    drifts = np.array([log_uniform(random, 0.01, 1000) for _ in range(count)])
    exposures = np.zeros((count + 1, count + 1))
    exposures[:, 0] = np.append(problem.alpha, lengths * pushes / case.final_loss)
    network = sg.Network(
        exposures,
        [problem.initial, *(lengths * starts)],
        problem.horizon,
        rows="creditors",
        volatility=np.append(driver.volatility, lengths / math.sqrt(problem.horizon)),
        drift=np.append(0.0, lengths * drifts / problem.horizon),
    )
    losses = list(map(first_passage, starts, drifts - pushes, np.ones(count)))
    return NetworkCase(network, np.array([case.final_loss, *losses]))


FAMILIES: dict[str, Callable[[Generator], NetworkCase]] = {
    family.__name__: family for family in (flat, alike, diagonal, triangular)
}


def draw(family: str, index: int, seed: int = 0) -> NetworkCase:
    """Return the case with this index in a family. It depends on the three arguments alone."""
    return FAMILIES[family](np.random.default_rng([seed, index, *family.encode()]))
