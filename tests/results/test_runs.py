"""Runs and trees as results."""

import numpy as np
import pytest

import stefan_gpu as sg

from ..references import example
from ..samples import MAKERS, made


@pytest.mark.parametrize(("horizon", "steps"), [(0.05, 11), (0.1, 3), (1e-7, 49), (0.02, 1)])
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_the_grid_ends_at_the_horizon(horizon, steps):
    problem = example(horizon=horizon)
    for result in (sg.simulate(problem, 5, steps), sg.donsker(problem, steps)):
        assert len(result.times) == len(result.loss) == steps + 1
        assert (result.times[0], result.times[-1]) == (0, horizon)
        assert np.array_equal(result.boundary, 1.5 * result.loss)


def arrays_of(result):
    for name in dir(result):
        value = getattr(result, name) if not name.startswith("_") else None
        if isinstance(value, sg.Density):
            yield from arrays_of(value)
        for item in value.values() if isinstance(value, dict) else [value]:
            if isinstance(item, np.ndarray) and item.dtype.kind in "fi":
                yield item


@pytest.mark.parametrize("kind", MAKERS)
def test_changing_an_array_harms_nothing(kind):
    result = made(kind)
    before, text = [array.copy() for array in arrays_of(result)], str(result)
    for array in arrays_of(result):
        array *= 100
        array[0] = 7
    np.testing.assert_equal(list(arrays_of(result)), before)
    assert str(result) == text and len(before) > 3
