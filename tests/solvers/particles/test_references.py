"""Particles against closed forms, quadrature and continuous time."""

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg

from ...references import CLOSED_FORMS, CONTINUOUS, QUADRATURE_ERROR, TIME_STEPPING, example


def study(problem, steps, backend, particles=2**17, **options):
    options = {"seed": 1, "sampling": "sobol", "backend": backend} | options
    return sg.replicate(problem, 32, particles, steps, **options)


def assert_near(estimate, expected, known_error):
    assert abs(estimate.value - expected) < 4 * estimate.stderr + known_error


@pytest.mark.parametrize(("alpha", "steps"), TIME_STEPPING)
def test_the_time_stepping_table(fast, alpha, steps):
    implicit, jump_step, explicit, raised = TIME_STEPPING[alpha, steps]
    found = study(example(alpha), steps, fast)
    assert_near(found.final_loss, implicit, QUADRATURE_ERROR)
    if jump_step:
        # The limit's jump lies somewhere in its step, and a replicate's on either side.
        assert_near(found.jump_time, jump_step * 0.02 / steps, 0.5 * 0.02 / steps)
    assert_near(
        study(example(alpha), steps, fast, scheme="explicit").final_loss, explicit, QUADRATURE_ERROR
    )
    corrected = study(example(alpha), steps, fast, monitoring="continuous")
    assert_near(corrected.final_loss, CONTINUOUS[2, alpha][3] + raised, QUADRATURE_ERROR)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(fast, name):
    problem, exact = CLOSED_FORMS[name]
    found = study(problem, 8192, fast, 2**15, monitoring="continuous")
    for step in (2048, 4096, 8192):
        assert abs(found.mean[step] - exact(found.times[step])) < 4 * found.stderr[step]


def test_the_no_feedback_value():
    assert CLOSED_FORMS["no feedback"][1](1.0) == pytest.approx(0.317311, abs=5e-7)


@pytest.mark.parametrize(("shape", "alpha"), CONTINUOUS)
def test_the_continuous_time_final_loss(fast, shape, alpha):
    found = study(example(alpha, shape), 8192, fast, 2**16, monitoring="continuous")
    assert_near(found.final_loss, CONTINUOUS[shape, alpha][3], 5e-7)


@pytest.mark.parametrize(("shape", "digit"), [(2, 1e-6), (1.5, 1e-6), (1.25, 1e-8)])
def test_the_continuous_time_jump(fast, shape, digit):
    time, before, after, _ = CONTINUOUS[shape, 1.5]
    # The horizon is cut to fit the jump, which for shape 5/4 comes at 1e-5 of the example's.
    found = study(example(1.5, shape, horizon=3 * time), 2**14, fast, monitoring="continuous")
    assert found.blowup_probability.value == 1
    assert_near(found.jump_time, time, digit / 2 + 3 * time / 2**14)
    steps = np.rint(found.jump_times / (3 * time) * 2**14).astype(int)
    ends = found.losses[np.arange(32), steps]
    # After the jump the boundary moves as the square root of time, so a step overshoots.
    noise = np.sqrt(3 * time / 2**14)
    assert abs(ends.mean() - after) < 4 * stats.sem(ends) + 5e-6 + noise
    assert_near(found.jump_size, after - before, 5e-4 + 4 * noise)


def test_the_order_is_a_half_on_the_grid_and_one_with_continuous_monitoring(fast):
    options = {"seed": 2, "sampling": "sobol", "backend": fast}
    grid = sg.convergence_study(example(0.5), 32, 2**17, [512, 2048, 8192], **options)
    order = grid.estimates["order"]
    assert_near(order, 0.5, 0.02)  # The next term of the error bends the slope this much.
    assert order.stderr < 0.02
    steps = np.array([4, 8, 16, 32])
    found = [study(example(0.5), int(n), fast, monitoring="continuous").final_loss for n in steps]
    errors = np.array([estimate.value for estimate in found]) - CONTINUOUS[2, 0.5][3]
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(1, abs=0.15)


def test_volatility_and_drift_against_the_inverse_gaussian_law(fast):
    problem = sg.Problem(0.0, 0.5, 2.0, sg.Brownian(volatility=0.6, drift=-0.3))
    exact = stats.invgauss(0.6**2 / (0.5 * 0.3), scale=(0.5 / 0.6) ** 2).cdf(2.0)
    assert_near(study(problem, 2048, fast, 2**14, monitoring="continuous").final_loss, exact, 0)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("hurst", [None, 0.7])
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_units_do_not_matter(alpha, hurst, scale):
    driver = sg.FractionalBrownian(hurst) if hurst else sg.Brownian()
    plain = example(alpha, driver=driver, horizon=0.1)
    horizon = 0.1 * scale ** (1 / (hurst or 0.5))
    scaled = sg.Problem(alpha * scale, stats.gamma(2, scale=scale / 3), horizon, driver)
    first, second = (sg.simulate(p, 50_000, 64, seed=1) for p in (plain, scaled))
    # They share their draws, so only rounding parts them: far less than sampling error.
    assert abs(first.absorbed[-1] - second.absorbed[-1]) <= 3
    assert [jump.step for jump in first.jumps] == [jump.step for jump in second.jumps]
