"""The rule that tells a blow-up from a fast loss."""

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg

from ..references import CLOSED_FORMS, example


@pytest.mark.parametrize("particles", [10**4, 10**6])
@pytest.mark.parametrize("steps", [100, 65_536])
def test_jumps_are_blow_ups_and_nothing_else(fast, steps, particles):
    assert sg.simulate(example(0.5), particles, steps, seed=1, backend=fast).jumps == ()
    neumann = CLOSED_FORMS["Neumann"][0]
    assert sg.simulate(neumann, particles, steps, seed=1, backend=fast).jumps == ()
    run = sg.simulate(example(1.5), particles, steps, seed=1, backend=fast)
    (jump,) = run.jumps
    assert jump.size == pytest.approx(0.78, abs=0.04)
    assert jump.time == run.times[np.argmax(np.diff(run.loss)) + 1]


def test_a_jump_at_time_zero():
    run = sg.simulate(sg.Problem(1.5, stats.uniform(-0.1, 1.1), 0.02), 1000, 100, seed=1)
    assert run.jumps == (sg.Jump(0.0, 1.0, 0),)
