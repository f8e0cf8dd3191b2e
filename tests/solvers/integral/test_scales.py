"""The integral method on problems whose loss has a far shorter scale than their horizon."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import stefan_gpu as sg
from scripts import coverage, exact

from ...references import LIMITS, example

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PHI = stats.norm.cdf
# The loss from the start 1 just after the barrier has leapt to 0.5 at t = 0.5, by reflection.
AFTER_SHOCK = PHI(-0.5 / 0.5**0.5) + PHI(-1.5 / 0.5**0.5)


def holds(estimate, truth, slack=0.0):
    return estimate.low - slack <= truth <= estimate.high + slack


def recovery(speed):
    return sg.Problem(0, 1.0, 1, common=lambda t: np.where(t >= 0.5, speed * (t - 0.5) - 0.5, 0))


def series(values, times):
    return sg.Problem(0, 1.0, 1, common=pd.Series(values, times))


# Each problem has its exact loss, and the rounding of that figure. The figures are quadratures of
# the first-passage formula against the surviving law, or come from the martingale exp(-2μX).
SHORT_SCALES = {
    "escape": (sg.Problem(0, 0.01, 1000, sg.Brownian(1, 100)), np.exp(-2), 0),
    "escape at once": (sg.Problem(0, 1e-9, 1, sg.Brownian(1, 1e9)), np.exp(-2), 0),
    "escape after a jump": (example(horizon=1e6, driver=sg.Brownian(1, 3)), 0.8531066, 5e-8),
    "recovery": (recovery(1000), 0.2568876053, 5e-11),
    "recovery within rounding": (recovery(1e15), AFTER_SHOCK, 0),
    "ramp": (series([0, 0, -0.5, -0.5], [0, 0.999, 0.999 + 1e-12, 1]), 0.38096171, 5e-9),
    "spike": (series([0, 0, -0.5, 50, 50], [0, 0.5, 0.5 + 2e-16, 0.5 + 4e-16, 1]), AFTER_SHOCK, 0),
}


@pytest.mark.parametrize("name", SHORT_SCALES)
def test_a_short_scale_is_not_missed(name):
    problem, truth, rounding = SHORT_SCALES[name]
    limit = sg.solve(problem)
    assert limit.converged and holds(limit.final_loss, truth, rounding)


def test_a_jump_is_found_long_before_the_horizon():
    (jump,) = sg.solve(SHORT_SCALES["escape after a jump"][0]).jumps
    assert holds(jump.time, 0.05794, 5e-6)


def test_an_early_pulse_is_seen_on_a_long_horizon():
    def loss(horizon):
        pulse = sg.Problem(
            0, 1.0, horizon, sg.Brownian(1, 1), common=lambda t: -1.0 * (t // 0.1 == 1)
        )
        return sg.solve(pulse).final_loss

    assert holds(loss(1e6), loss(100).value) and loss(1e6).low > 0.5


@pytest.mark.parametrize("drift", [5, 10, 15, 17])
def test_a_rare_escape_keeps_its_digits(drift):
    found, truth = (
        sg.solve(sg.Problem(0, 1.0, 10, sg.Brownian(1, drift))).final_loss,
        np.exp(-2 * drift),
    )
    assert holds(found, truth) and found.high - found.low < 2e-3 * truth


def test_with_little_noise_the_drift_alone_times_the_jumps():
    """The first half is reached at t = 1/4. Its loss moves the boundary to 1/4, and so on."""
    limit = sg.solve(sg.Problem(0.5, [0.5, 1.0], 0.7, sg.Brownian(1e-5, -2)))
    assert [jump.time.value for jump in limit.jumps] == pytest.approx([0.25, 0.375], abs=1e-4)
    assert all(jump.time.high - jump.time.low < 1e-5 for jump in limit.jumps)


def test_a_blow_up_at_the_horizon_is_not_given_to_one_side():
    time = sg.solve(example(), 1e-9).jumps[0].time.value
    with pytest.warns(UserWarning, match="misses tolerance|edge of a blow-up"):
        limit = sg.solve(example(horizon=time), budget=1)
    assert not limit.converged and limit.final_loss.low < 0.134 and limit.final_loss.high > 0.914


def test_a_threshold_is_crossed_when_the_loss_without_feedback_reaches_it():
    problem = sg.Problem(0.3, 0.5, 0.1, feedback=lambda loss: 1.0 * (loss > 0.1))
    time = (0.5 / stats.norm.isf(0.05)) ** 2
    limit = sg.solve(problem)
    (jump,) = limit.jumps
    assert limit.errors["inputs"] == 0  # The function itself was called.
    size = PHI(-0.2 / time**0.5) + PHI(-0.8 / time**0.5) - 0.1
    assert holds(jump.time, time) and holds(jump.size, size)


@pytest.mark.parametrize("alpha", [0.01, 0.45, 0.5])
def test_a_square_root_feedback_jumps_only_above_its_critical_alpha(alpha):
    """Near 0 the law's CDF is 4.5 x², so the loss l sets off 4.5 α² l. That needs α > 0.4714."""
    problem = example(alpha, feedback=np.sqrt)
    limit = sg.solve(problem)
    coarse, fine = (sg.donsker(problem, steps).final_loss for steps in (1000, 4000))
    assert abs(limit.final_loss.value - fine) < 2 * abs(fine - coarse) + 1e-3
    assert len(limit.jumps) == (alpha == 0.5)
    for jump in limit.jumps:
        size = optimize.brentq(lambda g: problem.initial.cdf(alpha * g**0.5) - g, 1e-4, 1)
        assert holds(jump.size, size) and jump.time.low == 0


@pytest.mark.parametrize("feedback", ["log", lambda loss: -np.log1p(-loss)])
def test_the_logarithm_fades_out_without_a_jump(feedback):
    limit = sg.solve(sg.Problem(1, stats.gamma(2, scale=0.5), 10, feedback=feedback))
    assert limit.jumps == () and holds(limit.final_loss, -np.expm1(-20))
    assert limit.boundary == pytest.approx(2 * limit.times, abs=1e-3)


def test_a_function_that_has_changed_is_not_called():
    weight = [1.0]
    problem = example(0.5, feedback=lambda loss: weight[0] * loss)
    weight[0] = 2.0
    assert holds(sg.solve(problem).final_loss, LIMITS["calm"][2], 3e-7)


@pytest.mark.parametrize(("alpha", "converges"), [(3, True), (7.5, False), (200, False)])
def test_a_problem_that_amplifies_errors_says_so(alpha, converges):
    """The common path cancels the boundary, so the loss is 2Φ(-1/√t) however large alpha is."""

    def loss(t):
        return exact.first_passage(1.0, 0.0, t)

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        limit = sg.solve(sg.Problem(alpha, 1.0, 2, common=lambda t: alpha * loss(t)), budget=1)
    assert limit.converged == converges and holds(limit.final_loss, loss(2.0))
    assert all(jump.size.low == 0 for jump in limit.jumps)


def test_a_feedback_that_feels_the_tiniest_loss_cannot_time_its_jump():
    """L >= Φ((α L^¼ - 1) / √t), iterated from 0, shows a total loss by t = 0.0124."""
    limit = sg.solve(sg.Problem(1000, 1.0, 0.05, feedback=lambda loss: loss**0.25))
    assert limit.jumps[0].time.low < 0.0124 and limit.high[limit.times >= 0.0124].min() == 1


@pytest.mark.parametrize(
    ("family", "shapes", "shift"),
    [(stats.poisson, [30], 0.1), (stats.binom, [40, 0.5], 0), (stats.bernoulli, [1 - 1e-10], 0)],
)
def test_the_lightest_atoms_of_a_discrete_law_count(family, shapes, shift):
    points, horizon = np.arange(200), 0.01 if family is stats.bernoulli else 1
    truth = family.pmf(points, *shapes) @ (2 * PHI(-(points + shift) / horizon**0.5))
    found = sg.solve(sg.Problem(0, family(*shapes, loc=shift), horizon)).final_loss
    assert holds(found, truth) and found.high - found.low < 1e-3 * truth


@pytest.mark.parametrize(
    "problem",
    [
        example(0.5, horizon=1e4, common=lambda t: t - np.sin(np.pi * np.minimum(t, 1))),
        sg.Problem(0, 1.0, 1, common=lambda t: -0.5 * ((t >= 0.3) & (t < 0.3001))),
    ],
)
def test_a_saved_function_of_time_keeps_its_limit(problem, tmp_path):
    limit = sg.solve(problem)
    limit.save(tmp_path / "limit.npz")
    assert holds(
        sg.solve(sg.load(tmp_path / "limit.npz").problem).final_loss, limit.final_loss.value
    )


@pytest.mark.parametrize("family", exact.FAMILIES)
def test_exact_answers_are_held_at_every_scale(family):
    """No miss is allowed, so a method with 80% coverage would pass all 48 with a chance of 2e-5."""
    for case, _, outcome in coverage.trials("integral", family, count=4, seed=28, budget=3):
        assert outcome.final_loss and outcome.jumps and outcome.converged, case.text
        assert outcome.band is not False, case.text
