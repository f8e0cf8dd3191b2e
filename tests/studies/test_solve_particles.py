"""The particle method of solve, against exact answers at every scale."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from scripts import coverage, exact
from stefan_gpu._studies.limit import grading
from stefan_gpu._studies.limit.corners import find_corners
from stefan_gpu._studies.limit.grids import EvenGrids

from ..references import FRACTIONAL_LIMITS, example, fractional_example

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GAMMA = stats.gamma(2, scale=1 / 3)


def holds(estimate, truth, slack=0.0):
    return estimate.low - slack <= truth <= estimate.high + slack


def rough(problem, tolerance=1e-2, **options):
    return sg.solve(problem, tolerance, method="particles", **{"seed": 1} | options)


def test_the_intervals_hold_exact_answers(cpu):
    """Intervals that held 80% of the time would miss at most 2 of 36 with a chance of 1.6%.

    The budget allows only the first plan, whose error estimates are the least reliable.
    """
    outcomes = [
        outcome
        for family in exact.FAMILIES
        for *_, outcome in coverage.trials("particles", family, count=3, seed=0, budget=1e-3)
    ]
    assert len(outcomes) >= 36
    for check in ("final_loss", "band", "jumps"):
        assert [getattr(outcome, check) for outcome in outcomes].count(False) <= 2
    assert np.median([outcome.width for outcome in outcomes]) < 1e-2


# The first two follow from the martingale of exact.escape. The others are from the integral
# equation, on a horizon that suits each.
LONG_BEFORE_THE_HORIZON = {
    "drift": (sg.Problem(0.5, GAMMA, 1e4, sg.Brownian(1, 1)), 2 * np.log(1.25)),
    "strong drift": (sg.Problem(0.5, GAMMA, 50, sg.Brownian(1, 10)), 0.0186489),
    "bailout": (sg.Problem(0.5, GAMMA, 1, common=lambda t: 5.0 * (t >= 4e-4)), 0.00176945),
}


@pytest.mark.parametrize("name", LONG_BEFORE_THE_HORIZON)
def test_a_loss_long_before_the_horizon(cpu, name):
    problem, truth = LONG_BEFORE_THE_HORIZON[name]
    limit = rough(problem)
    assert limit.converged and holds(limit.final_loss, truth) and limit.final_loss.low > truth / 2


def test_a_fractional_loss_long_before_the_horizon(cpu):
    """The drift has carried the survivors away by t = 0.5, which an even grid resolves."""
    driver = sg.FractionalBrownian(0.4, 1, 10)
    options = {"sampling": "conditional", "monitoring": "continuous", "seed": 2}
    short = sg.replicate(sg.Problem(0.5, GAMMA, 0.5, driver), 16, 256, 2048, **options).final_loss
    found = rough(sg.Problem(0.5, GAMMA, 100, driver)).final_loss
    assert holds(found, short.value, 4 * short.stderr) and holds(found, 0.108, 1e-3)


def test_a_jump_long_before_the_horizon(cpu):
    limit = rough(example(horizon=10))
    (jump,) = limit.jumps
    assert holds(limit.final_loss, 0.9928157)
    assert holds(jump.time, 0.0093439) and holds(jump.size, 0.9142912 - 0.1335)
    assert jump.time.high - jump.time.low < 0.002


def test_a_rough_jump_is_not_merged_with_the_loss_around_it(cpu):
    (jump,) = rough(fractional_example(0.15, 1.5), 5e-3, budget=1).jumps
    assert jump.time.low > 0 and holds(jump.size, 0.8) and jump.size.value < 0.85


def test_a_collapse_that_only_the_grids_have_is_not_believed(cpu):
    """Every grid loses all by t = 3, but the share exp(-6) survives."""
    problem = sg.Problem(1, stats.gamma(2, scale=0.5), 3, feedback="log")
    with pytest.warns(UserWarning) as caught:
        limit = rough(problem, 1e-3, budget=0.3)
    assert "largest part is 'survivors'" in str(caught[0].message)
    assert holds(limit.final_loss, -np.expm1(-6)) and not any(j.size.low for j in limit.jumps)


@pytest.mark.parametrize("changes", [{}, {"horizon": 100}, {"alpha": 3, "delay": 0.002}])
def test_a_true_collapse_converges(cpu, changes):
    limit = rough(example(feedback="log", **changes), 1e-3, budget=1)
    assert limit.converged and limit.final_loss.high == 1
    assert [holds(jump.time, 0.0082004) for jump in limit.jumps] == [True] * (
        "delay" not in changes
    )


def test_a_jump_at_the_start_has_the_time_0(cpu):
    """Near 0 the law's CDF is 4.5 x², so the loss l sets off 4.5 α² l, which is more than l."""
    (jump,) = rough(example(0.6, feedback=np.sqrt)).jumps
    assert jump.time.low == 0 and jump.time.high < 1e-9


def test_a_shock_just_after_the_start(cpu):
    moved = sg.Problem(0.5, stats.gamma(2, -0.1, 1 / 3), 0.02)
    limit = rough(example(0.5, common=lambda t: -0.1 * (t > 0)))
    assert limit.converged and holds(limit.final_loss, sg.solve(moved).final_loss.value)


@pytest.mark.parametrize(("drift", "truth"), [(3, 0.853088), (3.05, 0.56750)])
def test_either_side_of_a_jump_that_a_drift_prevents(cpu, drift, truth):
    """The truths are from the integral equation. Coarse grids jump in both cases."""
    with pytest.warns(UserWarning):
        limit = rough(example(driver=sg.Brownian(1, drift), horizon=1), 0.1, budget=0.3)
    assert holds(limit.final_loss, truth) and not limit.converged
    assert "cannot tell" in limit.notes[-1]


@pytest.mark.parametrize(
    "problem",
    [
        sg.Problem(1e4, 1.0, 1, sg.Brownian(1, 5)),
        sg.Problem(2500, 1.0, 1, sg.Brownian(1, 5)),
        sg.Problem(1e6, 1.0, 0.1, sg.FractionalBrownian(0.7)),
    ],
)
def test_a_loss_too_rare_to_draw_may_set_off_a_collapse(cpu, problem):
    """All is lost, by the integral equation or by iterating L >= P(X_0 + Z_t <= αL)."""
    with pytest.warns(UserWarning):
        assert rough(problem, budget=0.1).final_loss.high == 1


def test_a_critical_density_does_not_crawl(cpu):
    assert holds(rough(sg.Problem(1, stats.uniform(), 0.01)).final_loss, 1.0)


def test_the_bounds_catch_a_loss_that_every_grid_misses(cpu, monkeypatch):
    monkeypatch.setattr(grading, "chosen_grids", lambda survey, *_: EvenGrids(survey.problem))
    problem, truth = LONG_BEFORE_THE_HORIZON["drift"]
    with pytest.warns(UserWarning, match="largest part is 'bounds'"):
        limit = rough(problem, budget=0.01)
    assert not limit.converged and holds(limit.final_loss, truth)


def test_corners_are_found_at_any_scale():
    def path(t):
        return -1.0 * ((t >= 3e-7) & (t < 4e-7)) + 1e4 * np.maximum(t - 0.7, 0)

    corners = find_corners(sg.Problem(0, 1.0, 1, common=path))
    assert len(corners) == 3
    for (before, after), time in zip(corners, (3e-7, 4e-7, 0.7), strict=True):
        assert before * (1 - 1e-12) <= time <= after * (1 + 1e-12) and after - before < 1e-10 * time
    assert not find_corners(example(common=lambda t: 0.03 * np.sin(300 * t)))


def test_any_finite_budget_will_do(cpu):
    assert rough(example(0.5), budget=1e308).converged


def test_a_tolerance_out_of_reach_of_any_budget_says_so(cpu, monkeypatch):
    monkeypatch.setattr("stefan_gpu._model.overshoot.table_correction", lambda hurst: (0.0, 1.0))
    monkeypatch.setattr("stefan_gpu._studies.limit.costs.most_steps", lambda grids: 256)
    with pytest.warns(UserWarning, match="'beta': more work would hardly narrow it"):
        assert not rough(fractional_example(0.3), budget=1e308).converged


def test_a_folder_of_the_third_release_resumes(cpu, tmp_path):
    folder = tmp_path / "folder"
    shutil.copytree(Path(__file__).parents[1] / "data/format-3/solve-folder", folder)
    stored = sorted(folder.glob("rung-*/*"))
    limit = sg.solve(
        sg.Problem(0.5, stats.uniform(0, 2), 0.02), 5e-3, method="particles", folder=folder
    )
    assert sorted(folder.glob("rung-*/*")) == stored
    assert limit.final_loss.value == pytest.approx(0.06772239167207772, abs=1e-12)  # as it was


def test_a_graded_folder_resumes_and_holds_no_study(cpu, tmp_path):
    problem = sg.Problem(0.3, 1.0, 1e3, sg.Brownian(1, 1), delay=0.1)
    first = rough(problem, 0.1, folder=tmp_path)
    files = sorted(tmp_path.rglob("*"))
    assert rough(problem, 0.1, folder=tmp_path).final_loss == first.final_loss
    assert sorted(tmp_path.rglob("*")) == files
    with pytest.raises(sg.FileError, match="parts of a solve"):
        sg.load(next(tmp_path.glob("rung-*-graded-*")))


@pytest.mark.parametrize(("hurst", "alpha"), FRACTIONAL_LIMITS)
def test_the_fractional_references(cpu, hurst, alpha):
    loss, time = FRACTIONAL_LIMITS[hurst, alpha]
    limit = sg.solve(fractional_example(hurst, alpha), seed=1)
    assert (limit.method, limit.converged) == ("particles", True)
    assert holds(limit.final_loss, *loss) and limit.final_loss.high - limit.final_loss.low <= 1e-3
    assert [holds(jump.time, *time) for jump in limit.jumps] == [True] * (time is not None)
    assert limit.errors["beta"] > 0


def test_very_rough_paths_keep_the_even_grids_that_suit_them(cpu, monkeypatch):
    """They lose over half by T / 32. The reference is from 32 x 2,048 paths of 16,384 steps."""
    problem = sg.Problem(0.3, stats.gamma(2, scale=1 / 3), 0.1, sg.FractionalBrownian(0.24))
    monkeypatch.delattr("stefan_gpu._studies.limit.grading._step_density")
    limit = rough(problem, 6e-3)
    assert limit.converged and holds(limit.final_loss, 0.7934, 9e-4)


def test_the_band_holds_an_early_loss_that_no_path_has_shown(cpu):
    """The band holds at each time on its own, so all its times are checked at four sigma."""
    limit = rough(sg.Problem(0, 1.0, 1.0), 3e-3, confidence=1 - 2 * stats.norm.sf(4))
    exact = 2 * stats.norm.cdf(-1 / np.sqrt(limit.times[1:]))
    assert limit.loss[1] < 1e-8 and exact[1] > 0
    assert (limit.low[1:] <= exact).all() and (exact <= limit.high[1:]).all()
    assert (limit.high - limit.low).max() < 0.01


def test_particles_find_a_jump_long_before_their_first_step(cpu):
    limit = sg.solve(example(shape=1.25), method="particles", seed=1)
    (jump,) = limit.jumps
    assert holds(jump.time, 1.6407e-7) and jump.time.high < 2e-7
    assert holds(limit.final_loss, 0.9850204)


def test_a_trough_within_a_step_does_not_pass_for_convergence(cpu):
    problem = sg.Problem(0.5, stats.gamma(9, scale=0.3), 1, common=-3.0 * (np.arange(251) == 101))
    truth = sg.solve(problem).final_loss.value
    assert holds(rough(problem).final_loss, truth)


def test_a_tight_tolerance_adds_samples_on_the_coarsest_grid(cpu, tmp_path):
    limit = sg.solve(example(0.5), 1.2e-4, method="particles", seed=1, folder=tmp_path)
    assert limit.converged and holds(limit.final_loss, 0.07564157)
    assert any(tmp_path.glob("bulk-*"))


def test_particles_out_of_budget_say_so(cpu):
    with pytest.warns(UserWarning, match="misses tolerance=1e-05.*raise budget"):
        limit = sg.solve(example(0.5), 1e-5, method="particles", seed=1, budget=0.2)
    assert not limit.converged and holds(limit.final_loss, 0.07564157)


def test_a_folder_resumes_and_backends_agree(cpu, tmp_path):
    options = {"method": "particles", "tolerance": 5e-3}
    first = sg.solve(example(0.5), **options, folder=tmp_path)
    files = sorted(tmp_path.rglob("*"))
    again = sg.solve(example(0.5), **options, folder=tmp_path)
    assert sorted(tmp_path.rglob("*")) == files
    slow = sg.solve(first.problem, **first.options, backend="numpy")
    assert first.final_loss == again.final_loss == slow.final_loss
    with pytest.raises(sg.FileError, match=r"alpha=0\.5"):
        sg.solve(example(0.6), **options, folder=tmp_path)
