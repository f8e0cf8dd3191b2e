"""Every backend's failures against a plain loop on the same paths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

import stefan_gpu as sg
from stefan_gpu._backends import cpu as cpu_module
from stefan_gpu._backends import get_backend, self_check
from stefan_gpu._backends.network.job import NetworkJob
from stefan_gpu._backends.network.layout import layout_of
from stefan_gpu._base.progress import silent
from stefan_gpu._model.network.network import Network
from stefan_gpu._model.settings import Settings

from .plain import plain_hit_steps, random_network


def failures(network, backend, settings, common=None, replicates=1, threads=1):
    common = np.zeros((1, settings.steps + 1)) if common is None else common
    job = NetworkJob(layout_of(network, settings), common[:, None], 0, replicates, threads)
    return get_backend(backend).solve_network(job, silent)


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
@pytest.mark.parametrize(
    ("nodes", "particles", "steps", "density"),
    [(12, 1, 70, 1.0), (40, 1, 33, 0.1), (3, 50, 64, 1.0), (9, 5, 1, 0.5), (7, 3, 6, 0.4)],
)
def test_every_failure_is_that_of_a_plain_loop(backend, scheme, nodes, particles, steps, density):
    random = np.random.default_rng(nodes)
    network = random_network(random, nodes, particles, density)
    common = np.cumsum(random.normal(0, 0.5 / steps**0.5, (2, steps + 1)), axis=1)
    common -= common[:, :1]
    found = failures(network, backend, Settings(particles, steps, 5, scheme), common, replicates=2)
    for replicate, hits in enumerate(found.steps):
        expected = plain_hit_steps(
            network, particles, steps, 5, scheme, common[replicate], replicate
        )
        assert np.array_equal(hits, expected.ravel())
    assert (found.steps > 0).any()


@pytest.mark.parametrize("sampling", ["iid", "antithetic", "stratified", "sobol"])
def test_backends_agree_to_the_bit_on_laws(compiled, sampling):
    laws = [stats.gamma(2, scale=1 / 3), stats.uniform(0, 900), [0.1, 0.5, 2], stats.expon()]
    exposures = np.array([[1.2], [800], [0.5], [0.9]]) * np.full(4, 0.35)
    network = Network(exposures, laws, 0.05, rows="creditors", volatility=[1, 1e3, 1.3, 0])
    settings = Settings(100, 45, 2, sampling=sampling)
    ours, theirs = (failures(network, name, settings, replicates=2) for name in (compiled, "numpy"))
    assert np.array_equal(ours.steps, theirs.steps)
    assert np.array_equal(ours.values, theirs.values)
    assert len(np.unique(ours.steps)) > 10


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_threads_and_pruning_change_nothing(cpu, monkeypatch, scheme):
    monkeypatch.setattr(cpu_module, "SHARD_PARTICLES", 100)
    law = stats.gamma(2, scale=1 / 3)
    network = Network([[1.2, 0.5], [1, 0.2]], law, 0.02, rows="creditors", volatility=[1, 1.3])
    settings = Settings(4001, 300, 3, scheme)
    expected = failures(network, "numpy", settings).steps
    assert (expected >= 0).mean() > 0.8  # It has blown up.
    for threads, prune in [(1, True), (3, True), (2, False)]:
        found = failures(network, cpu, replace(settings, prune=prune), threads=threads)
        assert np.array_equal(found.steps, expected)


def test_instruction_sets_agree(cpu):
    random = np.random.default_rng(2)
    common = np.cumsum(random.normal(0, 0.05, (5, 1, 302)), axis=2)
    for particles in (1, 70):
        layout = layout_of(random_network(random, 9, particles, 0.5), Settings(particles, 301, 1))
        job = NetworkJob(layout, common, replicates=5)
        expected = get_backend("numpy").solve_network(job, silent).steps
        for name in get_backend(cpu).native.instruction_sets():
            found = cpu_module.CpuBackend(name).solve_network(job, silent)
            assert np.array_equal(found.steps, expected), name


def test_threads_share_the_replicates_of_many_banks(cpu):
    network, settings = random_network(np.random.default_rng(1), 60, 1, 0.2), Settings(1, 200, 4)
    ours = failures(network, cpu, settings, replicates=40, threads=3)
    assert np.array_equal(ours.steps, failures(network, "numpy", settings, replicates=40).steps)


def test_the_result_is_the_least_fixed_point(backend):
    """Banks 1 and 2 would bring each other down, but nothing starts that."""
    exposures = [[0, 0, 0, 0], [0.5, 0, 2, 0], [0, 2, 0, 0], [1, 0, 0, 0]]
    network = Network(exposures, [0, 1, 1, 1], 1, rows="creditors", volatility=0)
    assert failures(network, backend, Settings(1, 3, 0)).steps.tolist() == [[0, -1, -1, 0]]


@pytest.mark.parametrize("scale", [1e-100, 0.1, 1, 1e9 + 1, 1e100])
def test_a_loss_of_exactly_the_equity_is_a_failure(backend, scale):
    equity = scale * np.array([0, 0.3, 0.3 * (1 + 1e-9), 1e9])
    exposures = np.zeros((4, 4))
    exposures[1:3, 0], exposures[1:3, 3] = equity[1], 1e3 * scale
    network = Network(exposures, equity, 1, rows="creditors", volatility=0)
    assert failures(network, backend, Settings(1, 1, 0)).steps.tolist() == [[0, 0, -1, -1]]


def test_a_type_s_loss_of_exactly_its_start_is_a_failure(cpu):
    for particles in range(2, 60):
        network = Network([[0, 0], [0.9, 0]], [0, 0.9], 1, rows="creditors", volatility=0)
        assert not failures(network, cpu, Settings(particles, 1, 0)).steps.any(), particles


def test_a_cascade_may_take_a_round_for_each_particle(backend):
    count = 150
    chain = Network(
        sparse.eye(count, k=-1), np.arange(count) > 0, 1, rows="creditors", volatility=0
    )
    assert not failures(chain, backend, Settings(1, 2, 0)).steps.any()
    explicit = failures(chain, backend, Settings(1, 40, 0, "explicit")).steps[0]
    assert explicit.tolist() == [*range(41), *[-1] * (count - 41)]

    positions = np.arange(256.0)
    positions[200:] += 0.5  # The cascade stops at this gap.
    row = Network([[256]], [positions[::-1]], 1, rows="creditors", volatility=0)
    assert failures(row, backend, Settings(256, 1, 0)).steps.tolist() == [[-1] * 56 + [0] * 200]


def test_the_self_check_has_failures_in_every_node_and_window():
    steps = self_check._network(get_backend("numpy"))[0].reshape(2, 3, -1)
    assert (steps > 0).any(axis=2).all()
    assert {0, -1} <= set(steps.ravel()) and steps.max() > 31


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"volatility": [1, 1e-200]}, "first with 1e-200 at node 1: set that volatility to 0"),
        ({"initial": [1e200, 1]}, "initial must be at most 1e\\+140"),
        ({"exposures": [[0.1, 1e30], [0, 0]]}, "lower the largest exposures"),
    ],
)
def test_scales_that_the_arithmetic_cannot_hold_are_refused(change, message):
    network = replace(Network(np.eye(2), 1, 1, rows="creditors"), **change)
    with pytest.raises(sg.ParameterError, match=message):
        layout_of(network, Settings(1, 1, 0))
