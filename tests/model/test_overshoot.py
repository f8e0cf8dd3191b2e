"""Continuous monitoring of fractional paths."""

import math

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from scripts.overshoot import shortfalls
from stefan_gpu._model.overshoot import overshoot

from ..references import FRACTIONAL, OVERSHOOT, example, fractional_example


def test_the_table():
    assert overshoot(0.5) == 0.5826
    for hurst, other in OVERSHOOT.items():
        assert overshoot(hurst) == pytest.approx(other, rel=0.02)
    assert (np.diff([overshoot(hurst) for hurst in np.linspace(0.15, 0.95, 200)]) < 0).all()


@pytest.mark.parametrize("hurst", [0.28, 0.5, 0.72, 0.93])
def test_the_script_measures_the_table_s_values(hurst):
    found = shortfalls(hurst, 2**13, 4000, [8])[:, 0]
    assert abs(found.mean() - overshoot(hurst)) < 4 * stats.sem(found)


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
