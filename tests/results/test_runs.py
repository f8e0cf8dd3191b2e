"""Runs and trees as results."""

import numpy as np
import pytest

import stefan_gpu as sg

from ..references import example


@pytest.mark.parametrize(("horizon", "steps"), [(0.05, 11), (0.1, 3), (1e-7, 49), (0.02, 1)])
def test_the_grid_ends_at_the_horizon(horizon, steps):
    problem = example(horizon=horizon)
    for result in (sg.simulate(problem, 5, steps), sg.donsker(problem, steps)):
        assert len(result.times) == len(result.loss) == steps + 1
        assert (result.times[0], result.times[-1]) == (0, horizon)
        assert np.array_equal(result.boundary, 1.5 * result.loss)
