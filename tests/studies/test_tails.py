"""Studies of a far tail, by importance sampling of the common path."""

import json
import shutil
import warnings
from dataclasses import astuple, replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import stefan_gpu as sg
from scripts import tail_coverage
from stefan_gpu._model.settings import Settings
from stefan_gpu._model.tail import likelihood_ratios
from stefan_gpu._solvers.paths.common import common_paths

from ..samples import DATA

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse", "ignore:.*too early")
SMALL = pytest.mark.filterwarnings("ignore:the effective sample size")
STRONG = tail_coverage.SYSTEMS["strong common noise"]
BANKS = sg.Problem(2.0, stats.gamma(9, scale=0.3), 1.0, sg.Brownian(0.8), common=sg.Brownian(0.6))
NETWORK = sg.Network(
    [[0, 0.5, 0.2], [0.3, 0, 0.6], [0.4, 0.1, 0]],
    {"a": 2.0, "b": 2.5, "c": 3.0},
    1.0,
    rows="creditors",
    common=sg.Brownian(),
    loadings=[0.6, 0.9, -0.5],
    sizes=[1, 2, 3],
)
MODELS = pytest.mark.parametrize("model", [BANKS, NETWORK], ids=["problem", "network"])
SIZES = {"particles": 32, "steps": 16, "seed": 1}


def agree(found, expected):
    """Tell whether an estimate is within 4 standard errors of a number or another estimate."""
    stderr = np.hypot(found.stderr, getattr(expected, "stderr", 0))
    return abs(found.value - float(expected)) <= 4 * stderr


@pytest.mark.parametrize(
    ("level", "quantile", "shortfall"),
    [(0.99, 0.23, 0.316935), (0.999, 0.435, 0.516115), (0.9999, 0.62, 0.685817)],
)
def test_the_far_tail_meets_the_exact_law(level, quantile, shortfall):
    assert STRONG.truths(level)["shortfall"] == pytest.approx(shortfall, abs=1e-6)
    with warnings.catch_warnings(action="error"):
        study = STRONG.study(4000, seed=1, tail=level)
        assert agree(study.loss_quantile(level), quantile)
        assert agree(study.expected_shortfall(level), shortfall)
    assert study.expected_shortfall(level).stderr < 0.005
    assert agree(study.loss_probability(0.5), 4.5228e-4)
    assert agree(study.final_loss, special.ndtr(-2))
    assert 0 < study.weights.min() < study.weights.max() <= 4
    assert "not a plain sample" in study.notes[0]


def test_the_intervals_hold_the_exact_answers():
    # An interval of 95% misses more than 7 of 30 with a probability of 1e-4.
    counts = tail_coverage.count(STRONG, 0.9999, seeds=30, replicates=800)
    assert counts.pop("warned") <= 1
    assert min(counts.values()) >= 23


@pytest.mark.parametrize("name", list(tail_coverage.SYSTEMS)[2:])
@SMALL
def test_it_stays_right_where_it_helps_less(name):
    system = tail_coverage.SYSTEMS[name]
    # With few replicates in the tail the estimates are skewed, which only the intervals allow for.
    four_sigma = 1 - 2 * special.ndtr(-4)
    study = system.study(2000, seed=2, tail=0.99, confidence=four_sigma)
    truths = system.truths(0.99)
    found = tail_coverage.estimates_of(study, 0.99, truths["quantile"])
    for estimate, truth in zip(found, truths.values(), strict=True):
        assert estimate.low <= truth <= estimate.high
    assert study.final_loss.stderr < 0.002


@pytest.mark.parametrize(
    "common",
    [
        sg.Brownian(3e4, -2e4),
        sg.FractionalBrownian(0.25, 3e-4, 1e-4),
        sg.FractionalBrownian(0.8, 2.0, method="bisection"),
    ],
    ids=repr,
)
def test_the_weights_restore_the_law_of_the_whole_path(common):
    problem, count = sg.Problem(0.0, 1.0, 3.0, common=common), 1500
    paths = common_paths(problem, Settings(1, 4, seed=1, tail=0.99), range(count))
    weights = likelihood_ratios(problem, 0.99, paths[:, -1])
    times, hurst = np.linspace(0, 3, 5), getattr(common, "hurst", 0.5)
    scores = (paths - common.drift * times)[:, 1:] / (common.volatility * times[1:] ** hurst)
    assert scores[:, -1].mean() < -1
    for values, exact in ((np.ones((count, 1)), 1), (scores, 0), (scores**2, 1)):
        assert (abs(stats.ttest_1samp(weights[:, None] * values, exact).statistic) < 4).all()
    # Given its end, the path must not depend on the shift, or the weights would not undo it.
    covariances = (times ** (2 * hurst) + 3 ** (2 * hurst) - (3 - times) ** (2 * hurst)) / 2
    plain = common_paths(problem, Settings(1, 4, seed=1), range(20))
    moves = paths[:20] - plain
    expected = np.outer(moves[:, -1], covariances / covariances[-1])
    np.testing.assert_allclose(moves, expected, atol=1e-12 * common.volatility)


@SMALL
def test_every_summary_agrees_with_a_plain_study():
    problem, sizes = replace(BANKS, alpha=4.0), {"particles": 200, "steps": 64}
    plain = sg.replicate(problem, 4000, seed=1, **sizes)
    weighted = sg.replicate(problem, 2000, seed=2, tail=0.999, **sizes)
    assert weighted.final_losses.mean() > 3 * plain.final_loss.value
    for name, expected in plain.estimates.items():
        assert agree(weighted.estimates[name], expected), name
    assert (abs(weighted.mean - plain.mean) <= 4 * np.hypot(weighted.stderr, plain.stderr))[
        16:
    ].all()

    weights, jumped = weighted.weights, np.isfinite(weighted.jump_times)
    np.testing.assert_allclose(weighted.mean, np.average(weighted.losses, 0, weights))
    assert weighted.stderr[-1] == pytest.approx(weighted.final_loss.stderr)
    assert weighted.blowup_probability.value == pytest.approx(np.average(jumped, 0, weights))
    for found, values in (
        (weighted.jump_time, weighted.jump_times),
        (weighted.jump_size, weighted.jump_sizes),
    ):
        assert found.value == pytest.approx(np.average(values[jumped], 0, weights[jumped]))
    assert weighted.quantiles(0.99)[-1] == weighted.loss_quantile(0.99).value


@SMALL
def test_a_network_s_nodes_use_the_weights():
    network = replace(NETWORK, exposures=np.zeros((3, 3)))
    study = sg.replicate(network, 4000, steps=1, seed=1, tail=0.999)
    exact = special.ndtr(-np.array([2.0, 2.5, 3.0]) / np.hypot(1, [0.6, 0.9, -0.5]))
    assert all(map(agree, study.node_losses, exact))
    values = [loss.value for loss in study.node_losses]
    np.testing.assert_allclose(study.node_curves()[:, -1], values)
    np.testing.assert_allclose(study.to_frame(by="node")["loss"], values)
    assert study.final_loss.value == pytest.approx(np.average(values, weights=[1, 2, 3]))


@SMALL
def test_a_node_s_failure_time_uses_the_weights():
    study = sg.replicate(NETWORK, 40, steps=16, seed=1, tail=0.9999)
    runs = [sg.simulate(NETWORK, replicate=r, **study.options) for r in range(40)]
    times = np.array([run.to_frame(by="node")["failure_time"]["a"] for run in runs])
    failed = np.isfinite(times)
    expected = np.average(times[failed], weights=study.weights[failed])
    assert study.to_frame(by="node")["failure_time"]["a"] == pytest.approx(expected)


def test_the_shifts_go_where_the_loadings_do_harm():
    system = tail_coverage.OneStep(2.0, 0.8, (-0.6, -0.6))
    study = system.study(2000, seed=1, tail=0.9999)
    assert study.effective_sample_size() > 80
    assert agree(study.expected_shortfall(0.9999), 0.685817)


@SMALL
@MODELS
def test_every_backend_gives_the_same_replicates(model, backend):
    study = sg.replicate(model, 6, tail=0.999, backend=backend, **SIZES)
    longer = sg.replicate(model, 9, tail=0.999, threads=1, backend="numpy", **SIZES)
    np.testing.assert_array_equal(study.absorbed, longer.absorbed[:6])
    np.testing.assert_array_equal(study.weights, longer.weights[:6])


@SMALL
@pytest.mark.parametrize("sampling", ["iid", "antithetic", "stratified", "sobol", "conditional"])
@pytest.mark.parametrize("common", [sg.Brownian(0.6), sg.FractionalBrownian(0.3, 0.6)], ids=repr)
def test_simulate_repeats_a_replicate(sampling, common):
    problem = replace(BANKS, common=common)
    study = sg.replicate(problem, 12, tail=0.999, sampling=sampling, **SIZES)
    worst = int(study.final_losses.argmax())
    run = sg.simulate(problem, replicate=worst, **study.options)
    np.testing.assert_array_equal(run.loss, study.losses[worst])
    np.testing.assert_array_equal(sg.simulate(problem, **run.options).loss, run.loss)
    weight = likelihood_ratios(problem, 0.999, run.common[-1:])
    assert study.weights[worst] == pytest.approx(weight[0])
    assert any("not a plain sample" in note for note in run.notes) and "tail=0.999" in repr(run)


def test_conditional_replicates_give_the_tail_of_the_limit():
    problem = replace(STRONG.problem(), initial=stats.norm(2, 0.6), driver=sg.Brownian(0.28**0.5))
    study = sg.replicate(problem, 2000, 256, 1, seed=1, tail=0.9999, sampling="conditional")
    exact = special.ndtr((0.6 * special.ndtri(0.9999) - 2) / 0.8)
    assert agree(study.loss_quantile(0.9999), exact)
    assert agree(study.final_loss, special.ndtr(-2))


def test_a_plain_study_has_unit_weights_and_the_exact_interval_of_a_probability():
    study = STRONG.study(1000, seed=1)
    assert study.tail is None and "tail" not in study.options
    np.testing.assert_array_equal(study.weights, np.ones(1000))
    above = int((study.absorbed[:, -1] > 14).sum())
    assert (study.absorbed[:, -1] == 14).any()
    found = study.loss_probability(0.07)
    assert found.value == above / 1000
    assert (found.low, found.high) == pytest.approx(stats.binomtest(above, 1000).proportion_ci())
    with pytest.raises(sg.ParameterError, match="threshold must lie between 0 and 1, got 50"):
        study.loss_probability(50)


def test_ties_at_the_quantile_do_not_count_as_a_tail():
    problem = sg.Problem(0.0, 4.2, 1.0, common=sg.Brownian(0.05))
    with pytest.warns(UserWarning, match="effective sample size"):
        study = sg.replicate(problem, 2000, 50, 1, seed=0, tail=0.999)
    assert study.effective_sample_size() <= np.count_nonzero(study.final_losses) == 2


def test_a_total_loss_counts_as_a_tail_and_cannot_be_exceeded():
    with warnings.catch_warnings(action="error"):
        study = tail_coverage.SYSTEMS["a nearly total loss"].study(200, seed=1, tail=0.999)
        assert astuple(study.expected_shortfall(0.999)) == (1, 0, 1, 1)
    assert astuple(study.loss_probability(1)) == (0, 0, 0, 0)


@SMALL
def test_a_large_bank_that_ignores_the_common_path_widens_the_intervals():
    parts = {"volatility": [0.5, 1], "common": sg.Brownian(), "loadings": [0.6, 0.1]}
    network = sg.Network(np.zeros((2, 2)), [2.5, 3.5], 1.0, rows="creditors", sizes=[1, 9], **parts)
    study = sg.replicate(network, 4000, steps=1, seed=4, tail=0.9999)
    assert any("effective sample size" in note for note in study.notes)
    assert study.loss_probability(0.5).high > special.ndtr(-3.5 / 1.01**0.5) > 1e-4
    assert min(study.loss_quantile(0.9999).high, study.expected_shortfall(0.9999).high) > 0.9


def test_tolerance_is_the_width_of_the_shortfall_s_interval():
    with warnings.catch_warnings(action="error"):
        study = STRONG.study(None, seed=1, tail=0.999, tolerance=0.015)
        loose = STRONG.study(32, seed=1, tail=0.999, tolerance=1)
    found = study.expected_shortfall(0.999)
    assert 0.007 < found.high - found.low <= 0.015
    assert loose.effective_sample_size() >= 30
    with pytest.warns(UserWarning, match="stopped at 1,500 replicates"):
        STRONG.study(None, seed=1, tail=0.999, tolerance=1e-4, max_replicates=1500)


def test_a_small_effective_sample_size_is_reported():
    with pytest.warns(UserWarning, match="effective sample size in the tail at level 0.9999"):
        weak = tail_coverage.SYSTEMS["weak common noise"].study(1000, seed=1, tail=0.9999)
    assert weak.effective_sample_size() < 10 and "effective sample size" in weak.notes[1]
    study = STRONG.study(1000, seed=1, tail=0.99)
    weights = study.weights[study.final_losses > study.loss_quantile(0.99).value]
    size = weights.sum() ** 2 / (weights @ weights)
    assert study.effective_sample_size() == pytest.approx(size)
    for text in (str(study), study._repr_html_()):
        assert f"size of {int(size)}" in text
    assert f"expected shortfall 0.99: {study.expected_shortfall(0.99)}" in str(study)
    with pytest.warns(UserWarning, match="run the study with tail=0.9999999$"):
        study.expected_shortfall(0.9999999)


@pytest.mark.parametrize(
    ("problem", "tail", "message"),
    [
        (replace(BANKS, common=None), 0.999, "random common path.*has none"),
        (replace(BANKS, common=[0, -1]), 0.999, "random common path.*has a given one"),
        (replace(NETWORK, common=None, loadings=1.0), 0.999, "random common path"),
        (BANKS, 0.001, r"in \(0.5, 1\), got 0.001.*pass 0.999"),
        (BANKS, 99.9, r"in \(0.5, 1\), got 99.9"),
        (BANKS, 1, r"in \(0.5, 1\), got 1"),
        (BANKS, True, "tail must be a finite number"),
    ],
)
def test_a_wrong_tail_is_refused(problem, tail, message):
    for function in (sg.replicate, sg.simulate):
        with pytest.raises(sg.ParameterError, match=message):
            function(problem, tail=tail, **SIZES)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (sg.sweep, {"alpha": [1, 2], **SIZES}),
        (sg.critical_alpha, SIZES),
        (sg.convergence_study, {"particles": 32}),
        (sg.variance_study, {"steps": 16}),
        (sg.validate, {}),
    ],
)
def test_other_studies_refuse_a_tail(function, arguments):
    with pytest.raises(sg.ParameterError, match="tail"):
        function(BANKS, tail=0.999, **arguments)


def assert_same_study(found, expected):
    np.testing.assert_array_equal(found.weights, expected.weights)
    np.testing.assert_array_equal(found.absorbed, expected.absorbed)
    assert (found.options, found.notes) == (expected.options, expected.notes)
    for ours, theirs in zip(found.estimates.values(), expected.estimates.values(), strict=True):
        np.testing.assert_array_equal(astuple(ours), astuple(theirs))


@SMALL
@MODELS
def test_files_and_folders_keep_the_weights(model, tmp_path):
    folder, study = tmp_path / "folder", sg.replicate(model, 50, tail=0.999, **SIZES)
    sg.replicate(model, 20, tail=0.999, folder=folder, **SIZES)
    assert_same_study(sg.replicate(model, 50, tail=0.999, folder=folder, **SIZES), study)
    assert_same_study(sg.load(folder), study)
    for tail in (None, 0.99):
        with pytest.raises(sg.FileError, match=f"tail=0.999, got {tail}"):
            sg.replicate(model, 50, tail=tail, folder=folder, **SIZES)
    sg.replicate(model, 2, folder=tmp_path / "plain", **SIZES)
    with pytest.raises(sg.FileError, match=r"tail=None, got 0\.999"):
        sg.replicate(model, 2, tail=0.999, folder=tmp_path / "plain", **SIZES)

    for suffix in ("npz", "json", "csv"):
        study.save(tmp_path / f"study.{suffix}")
    assert_same_study(sg.load(tmp_path / "study.npz"), study)
    with np.load(tmp_path / "study.npz") as arrays:
        np.testing.assert_array_equal(arrays["weights"], study.weights)
    exported = json.loads((tmp_path / "study.json").read_text())
    assert exported["replicate_table"]["weight"] == study.weights.tolist()
    assert exported["expected_shortfall_0.999"]["value"] == study.expected_shortfall(0.999).value
    last_row = pd.read_csv(tmp_path / "study.csv").iloc[-1]
    assert (last_row["tail"], last_row["mean"]) == pytest.approx((0.999, study.final_loss.value))
    np.testing.assert_array_equal(study.to_frame(by="replicate")["weight"], study.weights)


@SMALL
def test_stored_studies_of_format_4_open_and_resume(tmp_path):
    fresh = sg.replicate(STRONG.problem(), 40, tail=0.999, **SIZES)
    stored = sg.load(DATA / "format-4" / "tail.npz")
    assert_same_study(replace(stored, notes=fresh.notes), fresh)
    assert "not a plain sample" in stored.notes[0]
    folder = shutil.copytree(DATA / "format-4" / "folder-with-a-tail", tmp_path / "folder")
    assert_same_study(sg.replicate(STRONG.problem(), 40, tail=0.999, folder=folder, **SIZES), fresh)


def test_the_plot_shows_probabilities():
    study = STRONG.study(1000, seed=1, tail=0.999)
    fan, histogram = study.plot().axes
    bars = [bar.get_width() for bar in histogram.patches]
    assert sum(bars) == pytest.approx(1) and bars[0] > 0.5
    assert histogram.lines[1].get_ydata()[0] == study.expected_shortfall(0.999).value
    assert fan.lines[0].get_ydata()[-1] == pytest.approx(study.final_loss.value)
    assert max(line.get_ydata()[-1] for line in fan.lines) == study.loss_quantile(0.999).value


def test_the_command_line_takes_a_tail(cli):
    flags = "--alpha 0 --initial point:2 --horizon 1 --volatility 0.8 --particles 200 --steps 1"
    flags += " --seed 1 --tail 0.999"
    study = STRONG.study(None, seed=1, tail=0.999)
    status, printed, errors = cli(f"study {flags} --common-volatility 0.6")
    assert (status, errors) == (0, "")
    assert str(study.expected_shortfall(0.999)) in printed and "effective sample size" in printed
    _, printed, _ = cli(f"simulate {flags} --common-volatility 0.6 --replicate 7 --json")
    assert json.loads(printed)["final_loss"] == study.final_losses[7]
    status, _, errors = cli(f"study {flags}")
    assert status == 2 and "--common-volatility" in errors
