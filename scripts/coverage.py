"""Counts how often the intervals of `solve` hold exact answers.

The problems are the random ones of `scripts/exact.py` and `scripts/exact_networks.py`, whose
answers come from closed forms.
"""

import statistics
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import click
import numpy as np

import stefan_gpu as sg

from . import exact, exact_networks

# The exact answers are computed to about eleven digits, and are allowed this error of their own.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-11, 1e-17
# The band is checked at these shares of the horizon, since some exact curves are costly.
_BAND_SHARES = np.array([0.001, 0.01, 0.1, 0.5, 0.9])


class Outcome(NamedTuple):
    """What one limit got right. A check that does not apply to its problem is None."""

    final_loss: bool
    band: bool | None
    jumps: bool
    converged: bool
    width: float


def holds(low: float, high: float, truth: float) -> bool:
    slack = _RELATIVE_ERROR * truth + _ABSOLUTE_ERROR
    return bool(low - slack <= truth <= high + slack)


def _band_holds(limit: sg.Limit, case: exact.Case) -> bool | None:
    if case.curve is None:
        return None
    steps = np.searchsorted(limit.times, _BAND_SHARES * case.problem.horizon)
    return all(map(holds, limit.low[steps], limit.high[steps], case.curve(limit.times[steps])))


def _jumps_hold(limit: sg.Limit, case: exact.Case) -> bool:
    """Tell whether the jumps are the true ones. A jump whose size may be 0 is not a false one."""
    unmatched = list(limit.jumps)
    for truth in case.jumps:
        for jump in unmatched:
            in_time = holds(jump.time.low, jump.time.high, truth.time)
            if in_time and holds(jump.size.low, jump.size.high, truth.size):
                unmatched.remove(jump)
                break
        else:
            return False
    return all(jump.size.low == 0 for jump in unmatched)


def judge(limit: sg.Limit, case: exact.Case) -> Outcome:
    found = limit.final_loss
    return Outcome(
        final_loss=holds(found.low, found.high, case.final_loss),
        band=_band_holds(limit, case),
        jumps=_jumps_hold(limit, case),
        converged=limit.converged,
        width=found.high - found.low,
    )


def judge_network(limit: sg.Limit, case: exact_networks.NetworkCase) -> Outcome:
    """Judge every type's final loss, and the time and the size of every type's jumps."""
    jumps: Any = limit.jumps

    def is_found(kind: int, truth: exact.ExactJump) -> bool:
        return any(
            holds(jump.time.low, jump.time.high, truth.time)
            and holds(jump.node_sizes[kind].low, jump.node_sizes[kind].high, truth.size)
            for jump in jumps
        )

    lows, highs = np.array([(found.low, found.high) for found in limit.node_losses]).T
    has_no_others = len(jumps) == len({truth.time for _, truth in case.jumps})
    return Outcome(
        final_loss=all(map(holds, lows, highs, case.final_losses)),
        band=None,
        jumps=has_no_others and all(is_found(*one) for one in case.jumps),
        converged=limit.converged,
        width=float((highs - lows).max()),
    )


def network_trials(
    family: str, count: int, seed: int, budget: float
) -> Iterator[tuple[exact_networks.NetworkCase, sg.Limit, Outcome]]:
    """Solve and judge the first `count` networks of a family."""
    for index in range(count):
        case = exact_networks.draw(family, index, seed)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            limit = sg.solve(case.network, budget=budget, progress=False)
        yield case, limit, judge_network(limit, case)


def trials(
    method: str, family: str, count: int, seed: int, budget: float
) -> Iterator[tuple[exact.Case, sg.Limit, Outcome]]:
    """Solve and judge the first `count` problems of a family."""
    for index in range(count):
        case = exact.draw(family, index, seed)
        options = {"seed": index} if method == "particles" else {}
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            limit = sg.solve(case.problem, method=method, budget=budget, progress=False, **options)  # type: ignore[arg-type]
        yield case, limit, judge(limit, case)


def _summary(name: str, outcomes: Iterable[Outcome]) -> str:
    *checks, widths = zip(*outcomes, strict=True)
    counts = (
        f"{label} {results.count(True)} of {len(results) - results.count(None)}"
        for label, results in zip(Outcome._fields, checks, strict=False)
    )
    return f"{name:<10} {', '.join(counts)}, median width {statistics.median(widths):.1e}"


@click.command()
@click.option("--method", default="integral", type=click.Choice(["integral", "particles"]))
@click.option("--count", default=50, help="The number of problems of each family.")
@click.option("--family", "families", multiple=True, help="By default, all of them.")
@click.option("--networks", is_flag=True, help="Solve networks of types, by the integral method.")
@click.option("--seed", default=0)
@click.option("--budget", default=3.0)
def main(
    method: str, count: int, families: tuple[str, ...], networks: bool, seed: int, budget: float
) -> None:
    """Print the counts of each family and their total, and show each miss."""
    run: Any = network_trials if networks else partial(trials, method)
    everything = []
    for family in families or (exact_networks if networks else exact).FAMILIES:
        outcomes = []
        for index, (case, limit, outcome) in enumerate(run(family, count, seed, budget)):
            outcomes.append(outcome)
            if not (outcome.final_loss and outcome.jumps) or outcome.band is False:
                click.echo(f"{family} {index} missed: {outcome}\n{case}\n{limit}\n", err=True)
        click.echo(_summary(family, outcomes))
        everything += outcomes
    click.echo(_summary("all", everything))


if __name__ == "__main__":
    main()
