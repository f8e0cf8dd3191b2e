"""Numbers under float32's normal range, which a GPU flushes to zero, count alike everywhere."""

import numpy as np
import pytest

import stefan_gpu as sg

from ..harness import cupy_double
from ..literal import absorbed_counts, counts_with_feedback

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("tiny", [1e-60, 1e-45, 1e-40, 2.0**-126, 0.0, -1e-60, -1e-40])
def test_a_tiny_position_keeps_its_sign_under_a_delay(backend, tiny):
    z = np.array([[0, tiny, 1, 1], [0, 1, 1, -1]])
    problem = sg.Problem(
        0.5, np.array([1e-300, 1e-300]), 1.0, sg.Paths(z - [0, 1e-300, 0, 0]), delay=0.5
    )
    early = int(tiny <= 0)
    assert sg.simulate(problem, backend=backend).absorbed.tolist() == [0, early, early, early + 1]


@pytest.mark.parametrize("delay", [0, 0.25])
@pytest.mark.parametrize("has_common", [False, True])
@pytest.mark.parametrize("unit", [2.0**-145, 2.0**-130, 2.0**-105])
def test_a_tiny_system_matches_a_literal_iteration(backend, unit, has_common, delay):
    random = np.random.default_rng(1)
    start = random.integers(1, 40, 32) * unit
    walks = np.pad(random.integers(-6, 7, (33, 8)), ((0, 0), (1, 0))).cumsum(axis=1) * unit
    z, common = walks[1:], walks[0] * has_common
    problem = sg.Problem(
        32 * unit, start, 1.0, sg.Paths(z), common=common if has_common else None, delay=delay
    )
    arrived = 1.0 * ((np.arange(9) + 0.5) / 8 >= delay)
    right = counts_with_feedback(32 * unit, float, arrived, start, z + common)
    run = sg.simulate(problem, backend=backend)
    assert run.absorbed.tolist() == right.tolist()
    assert any("rescale x" in note for note in run.notes) == (delay > 0 and unit < 2.0**-140)
    assert 0 < right[2] < right[-1]


def test_float32_paths_on_a_gpu_keep_their_subnormal_values(emulated):
    start, z = np.full(2, 1e-42), np.array([[0, -1e-40, 1], [0, 1, 1]], np.float32)
    problem = sg.Problem(0, start, 1.0, sg.Paths(cupy_double.asarray(z)))
    right = absorbed_counts(0, start, z)[0].tolist()
    assert sg.simulate(problem, backend="cuda").absorbed.tolist() == right == [0, 1, 1]
