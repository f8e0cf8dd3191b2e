"""Continuous monitoring of fractional paths."""

import math

import numpy as np
import pytest

import stefan_gpu as sg
from scripts.overshoot import STRIDES, Sample, fit, sample
from stefan_gpu._model.overshoot import overshoot, table_correction

from ..references import FRACTIONAL, OVERSHOOT, example, fractional_example


def test_the_table():
    assert overshoot(0.5) == 0.5826
    for hurst, other in OVERSHOOT.items():
        assert overshoot(hurst) == pytest.approx(other, rel=0.02)
    assert (np.diff([overshoot(hurst) for hurst in np.linspace(0.15, 0.95, 200)]) < 0).all()


@pytest.mark.parametrize("hurst", [0.28, 0.5, 0.72, 0.93])
def test_the_script_measures_the_best_values_between_the_table_s_entries(hurst):
    found = fit(hurst, [sample(hurst, points, 40_000) for points in (2**9, 2**11)])
    best = overshoot(hurst) * (1 + table_correction(hurst)[0])
    assert abs(found.beta - best) < 4 * found.stderr < 0.015 * best


def test_the_fit_removes_the_error_of_finite_grids():
    """Spitzer's formula gives the mean maximum of a Brownian bridge on any grid."""

    def mean_maximum(points):
        k = np.arange(1, points)
        return np.sqrt((points - k) / (k * points) / (2 * math.pi)).sum()

    def exact(points):
        gaps = [mean_maximum(points) - mean_maximum(points // m) * m**0.5 for m in STRIDES]
        return Sample(points, np.array(gaps) / (STRIDES**0.5 - 1), np.eye(len(STRIDES)))

    beta = 1.4603545088095868 / math.sqrt(2 * math.pi)  # The numerator is -zeta(1/2).
    assert abs(exact(2**9).mean[3] - beta) > 1e-3
    assert fit(0.5, [exact(2**9), exact(2**11)]).beta == pytest.approx(beta, abs=1e-5)


def test_beta_is_known_to_a_thousandth():
    corrections, bounds = np.transpose([table_correction(h) for h in np.linspace(0.25, 0.9, 131)])
    assert bounds.max() <= 1e-3 and np.abs(corrections).max() < 5e-3
    assert table_correction(0.5)[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("method", ["circulant", "bisection"])
@pytest.mark.parametrize("hurst", FRACTIONAL)
def test_128_steps_are_within_a_percent(fast, hurst, method):
    options = {"seed": 1, "sampling": "sobol", "monitoring": "continuous", "backend": fast}
    found = sg.replicate(
        fractional_example(hurst, 0.5, method), 32, 2**15, 128, **options
    ).final_loss
    exact = FRACTIONAL[hurst][0][0]
    assert abs(found.value - exact) < 0.01 * exact and found.stderr < 0.0025 * exact


@pytest.mark.parametrize("hurst", FRACTIONAL)
def test_plain_grids_extrapolate_to_the_same_loss(fast, hurst):
    """This shares no assumption with the correction, but for the order H."""
    problem = fractional_example(hurst, 0.5, "bisection")
    options = {"seed": 1, "sampling": "sobol", "backend": fast}
    limit = sg.convergence_study(
        problem, 16, 2**15, [256, 1024, 4096], order=hurst, **options
    ).estimates["limit"]
    corrected = sg.replicate(problem, 16, 2**15, 128, monitoring="continuous", **options).final_loss
    assert abs(limit.value - corrected.value) < 0.01 * corrected.value + 4 * limit.stderr


@pytest.mark.parametrize("hurst", FRACTIONAL)
def test_the_jump_time(fast, hurst):
    exact, margin = FRACTIONAL[hurst][1]
    problem = fractional_example(hurst, 1.5, "bisection", horizon=1.5 * exact)
    options = {"seed": 1, "sampling": "sobol", "monitoring": "continuous", "backend": fast}
    found = sg.replicate(problem, 16, 2**14, 1024, **options).jump_time
    assert abs(found.value - exact) < 4 * found.stderr + margin


def test_a_half_has_the_brownian_barrier(backend):
    problem = example(0.5, driver=sg.FractionalBrownian(0.5))
    run = sg.simulate(problem, 500, 20, seed=1, monitoring="continuous", backend=backend)
    z = sg.sample_paths(problem.driver, paths=500, steps=20, horizon=0.02, seed=1, backend=backend)
    z[:, 1:] -= 0.5826 * math.sqrt(0.001)
    assert np.array_equal(
        run.absorbed, sg.simulate(example(0.5, driver=sg.Paths(z)), seed=1).absorbed
    )
