"""The integral method for networks of types."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stefan_gpu as sg
from scripts import coverage, exact_networks
from stefan_gpu._solvers.integral.budget import Budget
from stefan_gpu._solvers.integral.cascade import Coupling, cascade
from stefan_gpu._solvers.integral.measure import of_atoms

from ...references import LIMITS, example

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LAWS = {"traders": stats.gamma(2, scale=1 / 3), "lenders": stats.gamma(3, scale=1 / 4)}

# From an independent march by arc length, extrapolated from two meshes: the exposures, the final
# losses and their error, the jump's time (to 1e-5) and the losses after it (to 3e-4).
TWO_TYPES = {
    "calm": ([[0.4, 0.2], [0.6, 0.1]], [0.0772718, 0.0570468], 5e-7, None, None),
    "blow-up": ([[1.2, 0.5], [1.0, 0.2]], [0.954123, 0.851967], 1e-5, 0.011369, [0.9419, 0.8065]),
    "only together": ([[0, 1.8], [1.6, 0]], [0.966609, 0.951010], 1e-5, 0.014643, None),
}


def holds(estimate, truth, slack=0.0):
    return estimate.low - slack <= truth <= estimate.high + slack


def two_types(exposures, **changes):
    network = sg.Network(exposures, LAWS, 0.02, rows="creditors", volatility=[1, 1.3])
    return replace(network, **changes)


@pytest.fixture(scope="module")
def limit():
    return sg.solve(two_types(TWO_TYPES["blow-up"][0], sizes=[1, 3]), density_times=[0.01, 0.02])


@pytest.mark.parametrize("name", TWO_TYPES)
def test_the_references(name):
    exposures, losses, error, time, after = TWO_TYPES[name]
    found = sg.solve(two_types(exposures))
    assert found.converged and all(map(holds, found.node_losses, losses, [error] * 2))
    assert all(one.high - one.low <= 1e-6 for one in found.node_losses)
    assert [holds(jump.time, time, 1e-5) for jump in found.jumps] == [True] * (time is not None)
    if after:
        just_after = sg.solve(two_types(exposures, horizon=found.jumps[0].time.high + 1e-9), 1e-3)
        assert [one.value for one in just_after.node_losses] == pytest.approx(after, abs=6e-4)


def test_one_type_is_the_problem():
    problem = example()
    ours = sg.solve(sg.Network([[1.5]], problem.initial, 0.02, rows="creditors"))
    theirs = sg.solve(problem)
    assert ours.node_losses[0].value == theirs.final_loss.value == ours.final_loss.value
    assert np.array_equal(ours.boundary[0], theirs.boundary)


def test_two_types_jump_at_their_own_times():
    """The second is the example with four times the variance, in units a thousand times larger."""
    laws = [example().initial, stats.gamma(2, scale=1000 / 3)]
    network = sg.Network(np.diag([1.5, 1500]), laws, 0.02, rows="debtors", volatility=[1, 2000])
    early, late = sg.solve(network).jumps
    time, size = LIMITS["blow-up"][1][0][0], sg.solve(example()).jumps[0].size.value
    assert holds(early.time, time / 4, 1e-7) and holds(late.time, time, 3e-7)
    assert all(map(holds, early.node_sizes + late.node_sizes, [0, size, size, 0], [1e-5] * 4))


@pytest.mark.parametrize("family", exact_networks.FAMILIES)
def test_exact_answers_are_held_at_every_scale(family):
    for case, _, outcome in coverage.network_trials(family, count=4, seed=32, budget=8):
        assert outcome.final_loss and outcome.jumps and outcome.converged, case


@pytest.mark.parametrize("seed", range(20))
def test_a_cascade_ends_at_the_least_fixed_point(seed):
    """With atoms, plain iteration from 0 ends exactly, and larger fixed points are common."""
    random = np.random.default_rng(seed)
    exposures = random.random((4, 4)) * (random.random((4, 4)) < 0.5) * 1.5
    atoms = np.sort(random.random((4, 40)) ** random.uniform(0.5, 1.2, (4, 1)), axis=1)
    base, gains = random.random(4) * 0.1, np.zeros(4)
    for _ in range(200):
        gains = (atoms <= (base + exposures @ gains)[:, None]).mean(axis=1)
    living = [of_atoms(row, np.full(40, 1 / 40)) for row in atoms]
    coupling = Coupling(base, exposures, lambda gains: gains)
    found = cascade(living, np.ones(4), coupling, np.full(4, 1e-9), 1e-10, False, Budget(np.inf))
    assert found.gains == pytest.approx(gains, abs=1e-12)


def test_the_total_is_weighted_and_each_density_has_the_survivors(limit):
    curves = limit.node_curves()
    assert limit.loss == pytest.approx([0.25, 0.75] @ curves)
    sizes = [size.value for size in limit.jumps[0].node_sizes]
    assert limit.jumps[0].size.value == pytest.approx(np.dot([0.25, 0.75], sizes))
    assert (limit.node_curves(part="low") <= curves).all()
    assert (limit.node_curves("lenders", part="high") - curves[1]).max() < 1e-4
    for density, curve in zip(limit.node_densities, curves, strict=True):
        assert density.values @ np.diff(density.edges) == pytest.approx(
            1 - curve[[500, -1]], abs=1e-4
        )


def test_a_density_and_the_failure_time_are_those_of_a_type_alone():
    """Without exposures, the method of images gives the one, and E[τ] = 1 / |μ| the other."""
    network = sg.Network(np.zeros((2, 2)), [1.0, 2.0], 1e4, rows="creditors", drift=[0, -4])
    edges = np.linspace(0, 3, 7)
    found = sg.solve(network, density_times=0.5, density_bins=edges)
    free, image = (np.diff(stats.norm.cdf(edges, x, 0.5**0.5)) for x in (1, -1))
    assert found.node_densities[0].values[0] / 2 == pytest.approx(free - image, abs=1e-7)
    assert found.to_frame(by="node")["failure_time"][1] == pytest.approx(0.5, abs=1e-5)
    assert "infinitely many particles" in found.notes[0]


def test_it_is_a_result_like_the_others(limit, tmp_path):
    assert "loss of lenders  0.8519665" in str(limit) and "nodes=2" in repr(limit)
    assert "jump of lenders  0.7375" in str(limit)
    assert "loss of traders" in limit._repr_html_()
    frame = limit.to_frame(by="node")
    assert frame.loc["lenders", "loss_high"] == limit.node_losses[1].high
    for name in ("a.npz", "a.csv", "a.json"):
        limit.save(tmp_path / name)
    figure = limit.plot(tmp_path / "a.png")
    assert [line.get_label() for line in figure.axes[0].lines] == ["total", *LAWS]
    assert len(limit.plot_density(tmp_path / "b.png").axes) == 6  # with two colour bars
    loaded = sg.load(tmp_path / "a.npz")
    pd.testing.assert_frame_equal(loaded.to_frame(by="node"), frame)
    assert str(loaded) == str(limit) and str(loaded.jumps) == str(limit.jumps)
    assert np.array_equal(loaded.node_densities[1].values, limit.node_densities[1].values)
    assert str(sg.solve(loaded.problem, **loaded.options)) == str(limit)
    exported = json.loads((tmp_path / "a.json").read_text())
    assert len(exported["jumps"][0]["node_sizes"]) == len(exported["node_table"]["loss"]) == 2


def test_a_file_of_format_4_opens():
    stored = sg.load(Path(__file__).parents[2] / "data" / "format-4" / "network-limit.npz")
    assert all(map(holds, stored.node_losses, TWO_TYPES["blow-up"][1], [1e-5] * 2))
    assert len(stored.jumps[0].node_sizes) == len(stored.node_densities) == 2


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (two_types(np.eye(2), volatility=[1, 0]), {}, "got 0 for node 'lenders': use simulate"),
        (two_types(np.eye(2), common=sg.Brownian()), {}, "no single limit: use replicate"),
        (two_types(np.eye(2)), {"method": "particles"}, "does not support networks"),
        (sg.Network(np.eye(65), 1.0, 1, rows="creditors"), {}, "at most 64 types.*use replicate"),
    ],
)
def test_what_has_no_limit_is_refused(network, options, message):
    with pytest.raises(sg.ParameterError, match=message):
        sg.solve(network, **options)


def test_a_missed_tolerance_names_the_type():
    with pytest.warns(UserWarning, match="for node 'traders'.*raise budget"):
        found = sg.solve(two_types(TWO_TYPES["blow-up"][0]), budget=0.02)
    assert "none so far" in str(found) and found.to_frame(by="node")["failure_time"].isna().all()
    assert not found.converged and all(map(holds, found.node_losses, TWO_TYPES["blow-up"][1]))


def test_particles_agree_with_it(cpu):
    network = two_types(TWO_TYPES["only together"][0], common=lambda t: -t, loadings=[1, -0.5])
    check = sg.validate(network, 8, 2**14, 800, seed=1)
    assert check.passed and "loss of lenders" in check.table["quantity"]
    assert check.table["tolerance"][check.table["quantity"] == "loss of lenders"] < 0.01
    with pytest.raises(sg.ParameterError, match="has no tree"):
        sg.validate(network, tree_alpha=1)


def test_a_validation_is_sharp_for_a_safe_type_and_notes_a_rare_one(cpu, tmp_path):
    network = sg.Network([[0, 0], [1e8, 0]], [6.0, 1.0], 1, rows="creditors")
    with pytest.warns(UserWarning, match="node 0 is 2e-09, which matters"):
        check = sg.validate(network, 8, 1024, 50, seed=1)
    assert check.table["tolerance"][check.table["quantity"] == "loss of 0"] < 2e-3
    assert len(check.plot(tmp_path / "a.png").axes[0].lines) == 2
