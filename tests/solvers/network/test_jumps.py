"""What counts as a jump of a network."""

import numpy as np
import pytest
from scipy import sparse, stats

import stefan_gpu as sg
from stefan_gpu._solvers.network.blow_ups import spectral_radii

GAMMA = stats.gamma(2, scale=1 / 3)


def jumps(exposures, initial=GAMMA, particles=20_000, steps=400, scheme="implicit", **more):
    network = sg.Network(exposures, initial, 0.02, rows="creditors", **more)
    return sg.simulate(network, particles, steps, seed=1, scheme=scheme).jumps


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_two_types_blow_up_together_where_neither_would_alone(scheme):
    (jump,) = jumps([[0, 1.8], [1.6, 0]], scheme=scheme)
    assert jump.size > 0.6


def test_a_steep_loss_without_a_feedback_loop_is_no_blow_up():
    """The first type drives the second through its whole law within a few steps."""
    network = sg.Network([[0, 0], [1000, 0]], GAMMA, 0.02, rows="creditors")
    run = sg.simulate(network, 20_000, 400, seed=1)
    assert np.diff(run.loss).max() > 0.05
    assert (run.jumps, run.notes) == ((), ())


def test_two_types_may_jump_at_different_times():
    first, second = jumps(np.diag([0.5, 1.5]), [0.1, GAMMA], sizes=[1, 3])
    assert first.time < 0.004 < second.time
    assert 0.2 < first.size < 0.27 and 0.55 < second.size < 0.62


@pytest.mark.parametrize("units", [(1e-120, 1e-120), (1e120, 1e120), (1e-40, 1e40)])
def test_a_blow_up_is_found_in_any_units(units):
    def in_units(units):
        laws = [stats.gamma(2, scale=unit / 3) for unit in units]
        return jumps(np.diag(units) @ [[1.2, 0.5], [1, 0.2]], laws, volatility=units)

    assert in_units(units) == in_units((1, 1)) != ()


def test_many_types_that_are_alike_blow_up_as_one():
    ring = sparse.eye(40, k=1) + sparse.eye(40, k=-39) + sparse.eye(40)
    assert jumps(0.75 * ring, particles=2000)
    assert not jumps(0.25 * ring, particles=2000)


@pytest.mark.parametrize("nodes", [6, 60])
def test_spectral_radii_of_a_cycle_and_a_chain(nodes):
    chain = sparse.eye(nodes, k=1, format="csr")
    cycle = chain + sparse.eye(nodes, k=1 - nodes)
    densities = np.resize([8.0, 0.5], (1, nodes))
    assert spectral_radii(densities, cycle) == pytest.approx([2])
    assert spectral_radii(densities, chain) == pytest.approx([0])


def test_banks_jump_when_many_fail_at_once_and_half_by_contagion():
    def of_a_star(creditors, drifting, scheme="implicit"):
        """Of 27 banks, some drift to 0 at t = 0.01. The first brings down its creditors."""
        exposures = np.zeros((27, 27))
        exposures[27 - creditors :, 0] = 1
        drift = -100.0 * (np.arange(27) < drifting)
        return jumps(exposures, 1, 1, 4, scheme, volatility=0, drift=drift)

    assert of_a_star(creditors=9, drifting=1) == (sg.Jump(0.01, 10 / 27, 2),)
    assert of_a_star(creditors=8, drifting=1) == ()  # 27**(2/3) is 9.
    assert of_a_star(creditors=6, drifting=6) == (sg.Jump(0.01, 12 / 27, 2),)
    assert of_a_star(creditors=6, drifting=7) == ()
    assert of_a_star(creditors=10, drifting=1, scheme="explicit") == (sg.Jump(0.02, 10 / 27, 4),)
