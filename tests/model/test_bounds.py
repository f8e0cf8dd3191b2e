"""The bounds that need no grid, and the note that they give to a grid that misses the loss."""

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from scripts import exact
from stefan_gpu._model import bounds
from stefan_gpu._model.problem import recorded

from ..references import example

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("family", exact.FAMILIES)
def test_the_bounds_hold_exact_answers(family):
    for index in range(3):
        case = exact.draw(family, index)
        problem, times = recorded(case.problem), case.problem.horizon * np.geomspace(1e-12, 1, 200)
        *_, earlier, least = bounds.least_losses(problem, times)
        raised = bounds.least_loss_given(problem, earlier, times[-2])
        assert max(least, raised) <= case.final_loss + 1e-6
        assert case.final_loss <= bounds.most_loss(problem, times) + 1e-6
        if family == "point":
            assert least == pytest.approx(case.final_loss, rel=1e-9)


RUNS = {
    "simulate": lambda problem, steps: sg.simulate(problem, 10_000, steps, seed=1),
    "replicate": lambda problem, steps: sg.replicate(problem, 4, 2500, steps, seed=1),
    "donsker": sg.donsker,
}


@pytest.mark.parametrize("run", RUNS)
def test_a_grid_that_misses_the_loss_names_solve(run):
    drifting = sg.Problem(0.5, 1.0, 100, sg.Brownian(1, 1.5))
    with pytest.warns(UserWarning, match="128 steps miss much of the loss.* solve"):
        RUNS[run](drifting, 128)
    assert not RUNS[run](drifting, 8192).notes


def test_a_tree_that_overstates_the_loss_names_solve():
    with pytest.warns(UserWarning, match="overstate the loss.* at most 0.6.* solve"):
        assert (
            sg.donsker(example(0.5, driver=sg.Brownian(1, 1), horizon=1e4), 100).final_loss > 0.99
        )


@pytest.mark.parametrize(
    "changes",
    [
        {"driver": sg.FractionalBrownian(0.4, 1, 10), "horizon": 100},
        {"common": lambda t: 50.0 * (t >= 0.1), "horizon": 100},
    ],
)
def test_other_ways_to_miss_the_loss(changes):
    with pytest.warns(UserWarning, match="miss much of the loss"):
        sg.simulate(example(0.5, **changes), 10_000, 64, seed=1)


def test_neither_one_step_nor_chance_makes_the_note():
    assert not sg.simulate(sg.Problem(0, 1.0, 1), 10**5, 1, seed=1).notes
    # The limit collapses here, and a system in which no particle fails first does not.
    assert not sg.simulate(sg.Problem(1e4, 1.0, 1, sg.Brownian(1, 5)), 200, 256, seed=1).notes
    # These steps are long enough for the bound to be computed, and some runs lose no particle.
    problem = sg.Problem(0, stats.uniform(0, 10), 1, sg.Brownian(1, 1))
    runs = [sg.simulate(problem, 50, 4, seed=seed) for seed in range(30)]
    assert any(run.absorbed[-1] == 0 for run in runs) and not any(run.notes for run in runs)
