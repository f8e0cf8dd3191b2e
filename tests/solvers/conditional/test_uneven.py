"""Conditional runs on uneven grids."""

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._model.problem import feedback_of
from stefan_gpu._model.settings import Settings
from stefan_gpu._solvers.paths.uneven import move_to_times
from stefan_gpu._studies.workers.tasks import solve_task

from ...references import example, fractional_covariance

TIMES = np.append(0, np.geomspace(1e-9, 1, 16))


@pytest.mark.parametrize("hurst", [0.15, 0.5, 0.9])
def test_the_paths_have_the_right_covariance_and_nest(hurst):
    # The map is linear, so the images of the unit increments give the covariance exactly.
    even = (np.tri(17, 16, -1) / 4).astype(np.float32)
    fine, coarse = even.copy(), even[::2].copy()
    move_to_times(fine, tuple(TIMES), hurst)
    move_to_times(coarse, tuple(TIMES[::2]), hurst)
    deviations = TIMES[1:] ** hurst
    errors = fine[1:].astype(float) @ fine[1:].T - fractional_covariance(TIMES[1:], hurst)
    assert np.abs(errors / np.outer(deviations, deviations)).max() < 1e-5
    assert np.abs((coarse[1:] - fine[2::2]) / deviations[1::2, None]).max() < 1e-5


@pytest.mark.parametrize(
    ("delay", "mean", "longest"), [(1e-4, 1e-4, 1e-4), (stats.uniform(0.01, 0.04), 0.03, 0.05)]
)
def test_a_delay_shifts_a_straight_loss_by_its_mean(delay, mean, longest):
    weights = feedback_of(sg.Problem(2.0, 1.0, 1.0, delay=delay)).on_times(TIMES).weights
    boundary = np.array(
        [sum(TIMES[j] * weights[j, k - j] for j in range(k + 1)) for k in range(17)]
    )
    late = longest < TIMES
    assert boundary[late] == pytest.approx(2 * (TIMES[late] - mean), abs=1e-9)


def test_backends_agree_under_a_delay(backend):
    problem = example(0.8, feedback="log", delay=stats.expon(scale=1e-3))
    times = tuple(0.02 * np.linspace(0, 1, 33) ** 2)

    def absorbed(name):
        settings = Settings(64, 32, 1, sampling="conditional", backend=name, times=times)
        return solve_task(problem, settings, range(2)).absorbed

    assert np.array_equal(absorbed(backend), absorbed("numpy"))
