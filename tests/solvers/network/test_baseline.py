"""The benchmark's NumPy loop, which shares no code and no draws with the solver."""

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from scripts.benchmarks.network_work import banks, network_loop


@pytest.mark.parametrize("is_dense", [True, False])
def test_the_baseline_solves_the_same_network(fast, is_dense):
    network = banks(30, 200, 0.02, is_dense)
    theirs = network_loop(network, 4000, 20, seed=1)
    ours = sg.replicate(network, 4000, steps=20, seed=1, backend=fast).final_loss
    assert abs(ours.value - theirs.mean()) < 4 * np.hypot(ours.stderr, stats.sem(theirs))
    assert ours.value > 0.1
