"""Convergence studies of delays and shocks that fall between the times of the grids."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stefan_gpu as sg

from ..references import example

OPTIONS = {"particles": 1024, "steps": [64, 128, 256, 512], "seed": 1, "sampling": "conditional"}


def shock(time):
    return pd.Series([0, 0, -0.1, -0.1], [0, time, time + 1e-7, 0.02])


# The final losses are from the integral equation, which has no grid.
BETWEEN = {
    "a fixed delay": (example(delay=0.003), "rounds the delay", 0.133114),
    "a narrow law": (example(delay=stats.expon(0.003, 1e-6)), "rounds the delay", 0.13309),
    "a shock": (example(0.5, common=shock(0.0103)), "shock between the steps", 0.18893),
    "a late shock": (example(0.5, common=shock(0.0191)), "shock between the steps", 0.13737),
    "a trough": (
        example(0.5, common=pd.Series([0, 0, -0.1, 0, 0], [0, 0.0103, 0.0104, 0.0105, 0.02])),
        "shock between the steps",
        0.10469,
    ),
}


@pytest.mark.parametrize("name", BETWEEN)
def test_the_interval_is_widened_with_a_warning(cpu, name):
    problem, cause, truth = BETWEEN[name]
    with pytest.warns(UserWarning) as warned:
        report = sg.convergence_study(problem, 16, **OPTIONS)
    assert cause in report.notes[0] == str(warned[0].message)
    limit = report.estimates["limit"]
    assert limit.low < truth < limit.high
    assert name == "a trough" or limit.high - limit.low < 0.02


LATE_SHOCK = sg.Problem(0, stats.uniform(0.5, 1), 1, common=lambda t: -0.5 * (t >= 31 / 32))


# The delay's loss is from a Volterra solver, and the shock's from the reflection principle.
@pytest.mark.parametrize("order", [None, 0.5])
@pytest.mark.parametrize(
    ("problem", "truth"), [(example(delay=0.00125), 0.26901), (LATE_SHOCK, 0.41971)]
)
def test_the_interval_allows_for_an_order_that_has_not_settled(cpu, problem, truth, order):
    report = sg.convergence_study(problem, 16, order=order, **OPTIONS | {"particles": 4096})
    limit = report.estimates["limit"]
    assert limit.low < truth < limit.high < limit.low + 0.12 and report.notes == ()


@pytest.mark.parametrize(
    "changes",
    [
        {"delay": 0.0025},
        {"delay": 0.0301},
        {"delay": 0.003, "alpha": 0},
        {"delay": stats.expon(scale=0.002)},
        {"delay": stats.expon(0.003, 0.002)},
        {"common": shock(0.01)},
        {"common": lambda t: -0.1 * (t >= 0.01)},
        {"common": lambda t: -0.05 * np.sin(300 * t)},
        {"common": sg.Brownian()},
    ],
)
def test_what_all_grids_see_alike_gets_no_note(changes):
    problem = example(**{"alpha": 0.5} | changes)
    report = sg.convergence_study(problem, 2, 100, [64, 128, 256], seed=1)
    assert not any("in its own way" in note for note in report.notes)
