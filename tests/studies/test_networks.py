"""Studies of networks, and their results, files and plots."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import stefan_gpu as sg
from stefan_gpu._results import estimates

NAMES = ["north", "south", "$west_"]
FORMAT_4 = Path(__file__).parents[1] / "data" / "format-4"


def banks(**changes):
    exposures = pd.DataFrame([[0, 0.5, 0.9], [0.3, 0, 0], [0, 2, 0]], NAMES, NAMES)
    given = {"volatility": [1, 0.8, 0], "common": sg.Brownian(0.3), "sizes": [3, 1, 0.1]} | changes
    return sg.Network(exposures, [1, 1.5, 2.1], 1, rows="creditors", **given)


def types():
    return sg.Network(
        sparse.csr_array([[0.2, 0.3, 0], [0, 0.1, 0.2], [0.1, 0, 0]]),
        {("a", 1): stats.gamma(2, scale=1 / 3), ("a", 2): [0.2, 0.4, 0.9], ("b", 1): 0.5},
        0.1,
        rows="debtors",
        loadings=[1, -1, 0],
        common=lambda t: 0.1 * np.sin(700 * t),
    )


def assert_same(one, other):
    assert np.array_equal(one.absorbed, other.absorbed)
    assert np.array_equal(one.node_curves(), other.node_curves())
    pd.testing.assert_frame_equal(one.to_frame(by="node"), other.to_frame(by="node"))


def test_a_study_is_its_replicates(backend):
    study = sg.replicate(banks(), 12, steps=20, seed=1, backend=backend)
    runs = [sg.simulate(study.problem, replicate=r, **study.options) for r in range(12)]
    assert np.array_equal(study.losses, [run.loss for run in runs])
    assert study.node_curves() == pytest.approx(np.mean([run.node_curves() for run in runs], 0))
    failures = np.sum([run.node_losses for run in runs], axis=0)
    assert [loss.value for loss in study.node_losses] == pytest.approx(failures / 12)
    for loss, count in zip(study.node_losses, failures, strict=True):
        exact = estimates.proportion(count, 12, 0.95)
        assert loss.low <= exact.low + 1e-12 and exact.high <= loss.high + 1e-12
    table = study.to_frame(by="node")
    assert (table.index.name, list(table.index)) == ("node", NAMES)
    assert table.loss @ table.weight == pytest.approx(study.final_loss.value)


def test_threads_and_memory_change_nothing(cpu):
    expected = sg.replicate(banks(), 600, steps=30, seed=1, threads=1)
    assert_same(sg.replicate(banks(), 600, steps=30, seed=1, threads=3), expected)
    assert_same(sg.replicate(banks(), 600, steps=30, seed=1, max_memory=150_000), expected)
    with pytest.raises(sg.ResourceError, match="3,000,000 particles in all the nodes"):
        sg.simulate(banks(), 10**6, 30, max_memory=10**7)


def test_a_total_loss_is_exactly_one():
    sizes = np.random.default_rng(1).uniform(0, 1, (20, 50))
    for row in sizes:
        network = sg.Network(np.eye(50), -1, 1, rows="creditors", sizes=row)
        assert sg.simulate(network, steps=1).loss.tolist() == [1, 1]


def test_a_weighted_study_agrees_with_a_plain_one(fast):
    network = banks(volatility=[0.3, 0.3, 0], common=sg.Brownian(0.3))
    plain = sg.replicate(network, 20_000, steps=10, seed=1, backend=fast)
    weighted = sg.replicate(network, 4000, steps=10, seed=2, tail=0.999, backend=fast)
    for ours, theirs in zip(weighted.node_losses, plain.node_losses, strict=True):
        assert abs(ours.value - theirs.value) < 4 * np.hypot(ours.stderr, theirs.stderr)
    assert weighted.node_curves()[:, -1] == pytest.approx([x.value for x in weighted.node_losses])


def test_a_tolerance_adds_replicates():
    study = sg.replicate(banks(), steps=20, seed=1, tolerance=0.05)
    assert study.final_loss.high - study.final_loss.low <= 0.05
    assert_same(study, sg.replicate(banks(), study.replicates, steps=20, seed=1))


def test_a_study_without_a_failure_keeps_an_open_interval():
    study = sg.replicate(banks(volatility=0, common=None), 100, steps=5, seed=1)
    assert study.final_loss.high == study.node_losses[0].high == pytest.approx(0.0362, abs=1e-4)
    assert study.to_frame(by="node").failure_time.isna().all()


@pytest.mark.parametrize(("build", "particles"), [(banks, 1), (types, 50)])
def test_results_are_saved_whole_and_repeat(tmp_path, build, particles):
    options = {"particles": particles, "steps": 20, "seed": 1, "monitoring": "continuous"}
    run, study = sg.simulate(build(), **options), sg.replicate(build(), 5, **options)
    for result in (run, study):
        result.save(tmp_path / "result.npz")
        loaded = sg.load(tmp_path / "result.npz")
        assert_same(loaded, result)
        assert (repr(loaded), loaded.problem.labels) == (repr(result), result.problem.labels)
        assert sparse.issparse(loaded.problem.exposures) == (build is types)
        assert_same(sg.simulate(loaded.problem, **options), run)
        result.save(tmp_path / "result.csv")
        assert len(pd.read_csv(tmp_path / "result.csv")) == 21
        result.save(tmp_path / "result.json")
        nodes = json.loads((tmp_path / "result.json").read_text())["node_table"]
        assert nodes["loss"] == result.to_frame(by="node").loss.tolist()


def test_labels_come_back_as_they_were_or_saving_says_so(tmp_path):
    def reloaded(labels):
        network = sg.Network(np.eye(len(labels)), dict.fromkeys(labels, 1), 1, rows="debtors")
        sg.simulate(network, steps=2).save(tmp_path / "run.npz")
        return sg.load(tmp_path / "run.npz").problem.labels

    day = pd.Timestamp("2020-01-31")
    labels = (day, day.tz_localize("UTC"), (day.date(), "a"), 1.5, "2020-01-31")
    assert reloaded(labels) == labels
    with pytest.warns(UserWarning, match="stored as their text"):
        assert reloaded([day.to_period("M")]) == ("2020-01",)


def test_drawing_one_start_from_an_array_by_default_is_pointed_out():
    network = sg.Network(np.eye(2), np.ones((2, 8)), 1, rows="debtors")
    with pytest.warns(UserWarning, match="pass particles=8") as said:
        assert sg.simulate(network, steps=3).particles == 1
    assert said[0].filename == __file__


@pytest.mark.parametrize(("build", "particles"), [(banks, 1), (types, 50)])
def test_a_folder_resumes(tmp_path, build, particles):
    options = {"particles": particles, "steps": 20, "monitoring": "continuous"}
    sg.replicate(build(), 5, seed=1, folder=tmp_path, **options)
    expected = sg.replicate(build(), 9, seed=1, **options)
    assert_same(sg.replicate(build(), 9, folder=tmp_path, **options), expected)
    assert_same(sg.load(tmp_path), expected)
    shorter = sg.replicate(build(), 2, folder=tmp_path, **options)
    assert_same(shorter, sg.replicate(build(), 2, seed=1, **options))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (replace(banks(), rows="debtors"), "differs in its exposures"),
        (replace(banks(), initial=1), "differs in its initial"),
        (banks(sizes=None), "differs in its sizes"),
        (banks(common=sg.Brownian()), "with common="),
        (sg.Network(np.eye(2), 1, 1, rows="debtors", common=sg.Brownian(0.3)), "in its labels"),
        (sg.Problem(1, 1, 1), "problem=Network, got Problem"),
    ],
)
def test_a_folder_refuses_another_network(tmp_path, other, message):
    sg.replicate(banks(), 2, steps=5, folder=tmp_path)
    with pytest.raises(sg.FileError, match=message):
        sg.replicate(other, 2, 1, 5, folder=tmp_path)


def test_stored_networks_open_and_keep_their_numbers(tmp_path):
    run = sg.load(FORMAT_4 / "network-run.npz")
    assert run.problem.labels == types().labels
    assert_same(sg.simulate(run.problem, **run.options), run)
    shutil.copytree(FORMAT_4 / "network-folder", tmp_path / "folder")
    resumed = sg.replicate(banks(), 12, steps=20, folder=tmp_path / "folder")
    assert_same(resumed, sg.replicate(banks(), 12, steps=20, seed=1))


def test_a_cluster_gives_the_same_study():
    distributed = pytest.importorskip("distributed")
    options = {"particles": 50, "steps": 20, "seed": 1, "monitoring": "continuous"}
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        study = sg.replicate(types(), 9, client=client, **options)
    assert_same(study, sg.replicate(types(), 9, **options))


def test_a_plot_shows_the_nodes_or_the_most_endangered(tmp_path):
    def legend(result):
        figure = result.plot(tmp_path / "plot.png")
        return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]

    assert legend(sg.simulate(banks(), steps=5, seed=1)) == ["total", "north", "south", r"\$west_"]
    many = sg.Network(np.eye(20), np.arange(20, 0, -1), 1, rows="debtors", volatility=0, drift=-10)
    endangered = [f"node {node}" for node in range(19, 11, -1)]
    assert legend(sg.replicate(many, 2, steps=10)) == ["total", *endangered]


def test_curves_are_chosen_by_label():
    run = sg.simulate(types(), 50, 20, seed=1, monitoring="continuous")
    assert np.array_equal(run.node_curves([("b", 1), ("a", 1)]), run.node_curves()[[2, 0]])
    assert np.array_equal(run.node_curves(("a", 2)), run.node_curves()[[1]])
    with pytest.raises(sg.ParameterError, match="no node has the label 'c'"):
        run.node_curves(["c"])


@pytest.mark.parametrize(
    "call",
    [
        lambda network: sg.donsker(network, 10),
        lambda network: sg.sweep(network, alpha=[1, 2], particles=10, steps=10),
        lambda network: sg.critical_alpha(network, particles=10, steps=10),
        lambda network: sg.convergence_study(network, particles=10),
        lambda network: sg.variance_study(network, steps=10),
        lambda network: sg.simulate(network, 64, 10, sampling="conditional"),
        lambda network: sg.simulate(network, 64, 10, density_times=[1]),
        lambda network: sg.simulate(network, 1, 10).plot_density(),
    ],
)
def test_what_does_not_support_networks_says_so(call):
    with pytest.raises(sg.ParameterError, match="does not support networks"):
        call(banks())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling": "antithetic"}, "must be even"),
        ({"sampling": "sobol"}, "at least 32 particles"),
        ({"particles": 10**9}, "use at most 666,666,666"),
        ({"monitoring": "continuous"}, "one Hurst index"),
    ],
)
def test_options_that_would_change_the_model_are_refused(options, message):
    with pytest.raises(sg.ParameterError, match=message):
        sg.simulate(banks(common=sg.FractionalBrownian(0.3)), steps=10, **options)


def test_a_problem_has_no_nodes():
    run = sg.simulate(sg.Problem(0.1, 1, 1), 10, 10)
    for call in (run.node_curves, lambda: run.to_frame(by="node")):
        with pytest.raises(sg.ParameterError, match="needs the result of a Network"):
            call()
