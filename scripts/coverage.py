"""Counts how often the intervals of `solve` hold the truth, on random Brownian problems.

The particles are held to the integral method, and the integral method to a much finer solve.
"""

import warnings
from collections import Counter
from typing import Any

import click
import numpy as np
from scipy import stats

import stefan_gpu as sg

FINE = 1e-9  # the tolerance of the solve that stands for the truth
_NEAR_CRITICAL = 0.04  # the spread of alpha around the critical one, as a share of it


def _law(kind: str, random: np.random.Generator) -> tuple[Any, float, float]:
    """A law, with an alpha and a horizon that suit it."""
    alpha, horizon = random.uniform(0.1, 2.0), 10 ** random.uniform(-2.2, -1)
    match kind:
        case "smooth":
            return (
                stats.gamma(random.uniform(1.8, 4), scale=random.uniform(0.15, 0.4)),
                alpha,
                horizon,
            )
        case "early jump":
            law = stats.gamma(random.uniform(1.2, 1.7), scale=1 / 3)
            return law, random.uniform(1.3, 2), horizon
        case "near critical":  # The example's law blows up from alpha = 1.155 on.
            return stats.gamma(2, scale=1 / 3), 1.155 * (1 + _NEAR_CRITICAL * random.normal()), 0.1
        case "atoms":
            return random.uniform(0.1, 0.7, random.integers(1, 6)), alpha / 2, 2 * horizon
        case "positive at 0":
            laws = (
                stats.expon(scale=random.uniform(0.4, 2)),
                stats.uniform(0, random.uniform(0.5, 2)),
            )
            return laws[random.integers(2)], alpha / 2, horizon
        case _:
            return (
                stats.norm(random.uniform(0.3, 0.8), random.uniform(0.1, 0.3)),
                alpha / 2,
                horizon,
            )


KINDS = ("smooth", "early jump", "near critical", "atoms", "positive at 0", "mass below 0")


def random_problem(seed: int) -> sg.Problem:
    random = np.random.default_rng([7, seed])
    law, alpha, horizon = _law(KINDS[seed % len(KINDS)], random)
    driver, common = sg.Brownian(), None
    if random.random() < 0.4:
        driver = sg.Brownian(random.uniform(0.6, 1.4), random.uniform(-1.5, 1))
    if random.random() < 0.25:
        common = np.append(0, random.normal(0, 0.2 * horizon**0.5, random.integers(1, 8)).cumsum())
    return sg.Problem(alpha, law, horizon, driver, common=common)


def _holds(found: sg.Estimate, truth: sg.Estimate) -> bool:
    return found.low <= truth.value <= found.high


def checks(found: sg.Limit, truth: sg.Limit) -> dict[str, bool]:
    """A jump that is not found counts as a miss."""
    held = {"final loss": _holds(found.final_loss, truth.final_loss)}
    if truth.jumps:
        largest = max(truth.jumps, key=lambda jump: jump.size.value)
        timely = [jump for jump in found.jumps if _holds(jump.time, largest.time)]
        held["jump time"] = bool(timely)
        held["jump size"] = any(_holds(jump.size, largest.size) for jump in found.jumps)
    # The band is compared at the times that the two grids share, allowing for the truth's own.
    shared = np.gcd(len(found.times) - 1, len(truth.times) - 1)
    ours, theirs = ((len(limit.times) - 1) // shared for limit in (found, truth))
    under, over = (
        found.low[::ours] <= truth.high[::theirs],
        found.high[::ours] >= truth.low[::theirs],
    )
    held["band"] = bool((under & over).all())
    held["converged"] = found.converged
    return held


def count(
    method: str, seeds: range, budget: float, verbose: bool = False
) -> dict[str, tuple[int, int]]:
    """For each check, how often it held and how often it was made."""
    held: Counter[str] = Counter()
    made: Counter[str] = Counter()
    for seed in seeds:
        problem = random_problem(seed)
        with warnings.catch_warnings(action="ignore"):
            truth = sg.solve(problem, FINE, progress=False)
            found = sg.solve(problem, method=method, seed=seed, budget=budget, progress=False)
        outcome = checks(found, truth)
        made.update(outcome.keys())
        held.update(name for name, passed in outcome.items() if passed)
        if verbose and not all(outcome.values()):
            missed = [name for name, passed in outcome.items() if not passed]
            click.echo(f"{seed}: {missed} for {problem!r}\n{found}\n{truth}\n", err=True)
    return {name: (held[name], made[name]) for name in made}


@click.command()
@click.option("--problems", default=200)
@click.option("--method", "methods", default=["integral", "particles"], multiple=True)
@click.option("--budget", default=30.0)
@click.option("--verbose", is_flag=True, help="Show each miss.")
def main(problems: int, methods: tuple[str, ...], budget: float, verbose: bool) -> None:
    """Prints the counts, in about a quarter of an hour on two cores."""
    for method in methods:
        for name, (held, made) in count(method, range(problems), budget, verbose).items():
            click.echo(f"{method:<10} {name:<11} {held} of {made}")


if __name__ == "__main__":
    main()
