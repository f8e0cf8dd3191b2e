"""Variance, convergence, sweeps and cross-validation."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._results import estimates
from stefan_gpu._studies.comparison import levy_distance

from ..literal import absorbed_counts
from ..references import CONTINUOUS, example


def test_the_iid_variance_slope_is_minus_one():
    report = sg.variance_study(example(0.5), 600, [256, 1024, 4096], 32, sampling="iid", seed=1)
    slope, table = report.estimates["slope_iid"], report.table
    assert slope.stderr < 0.04
    assert abs(slope.value + 1) < 4 * slope.stderr
    finals = sg.replicate(example(0.5), 600, 1024, 32, seed=1).losses[:, -1]
    assert table["variance"][1] == pytest.approx(finals.var(ddof=1))
    assert table["efficiency"] == pytest.approx(table["variance"] * table["seconds"])
    assert (table["seconds"] > 0).all()


def test_a_variance_that_is_mostly_missed_blow_ups_is_flagged():
    report = sg.variance_study(example(1.25), 30, 2000, 50, sampling="iid", seed=1)
    assert "of the replicates blow up" in str(report)


def test_a_variance_of_zero_is_no_error(tmp_path):
    report = sg.variance_study(sg.Problem(1.0, 100.0, 0.01), 5, [10, 20], 2, seed=1)
    assert not report.table["variance"].any()
    assert math.isnan(report.estimates["slope_iid"].value)
    report.plot(tmp_path / "flat.png")


def test_the_jackknife_of_a_mean_is_student_s_interval():
    samples = np.random.default_rng(0).normal(size=(20, 2))
    found = estimates.of_means(lambda means: means[:, 0] - means[:, 1], samples, 0.95)
    exact = stats.ttest_rel(*samples.T).confidence_interval()
    assert (found.low, found.high) == pytest.approx(tuple(exact))


@pytest.mark.parametrize("order", [None, 0.5])
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_richardson_finds_the_continuous_limit(fast, alpha, order):
    options = {"seed": 1, "sampling": "sobol", "backend": fast, "confidence": 0.9999}
    report = sg.convergence_study(
        example(alpha), 24, 2**16, [64, 256, 1024, 4096], order=order, **options
    )
    limit, exact = report.estimates["limit"], CONTINUOUS[2, alpha][3]
    assert limit.low < exact < limit.high
    assert not limit.low < report.table["final_loss"][-1] < limit.high
    assert report.notes == ()


@pytest.mark.parametrize("kind", ["fractional", "paths"])
def test_whole_paths_are_nested_too(backend, kind):
    driver, start = sg.FractionalBrownian(0.3, drift=-1), np.linspace(0.1, 2, 301)
    z = [
        sg.sample_paths(
            driver, paths=301, steps=48, horizon=0.1, seed=1, replicate=r, backend=backend
        )
        for r in range(2)
    ]
    problem = sg.Problem(
        0.5, start, 0.1, driver if kind == "fractional" else sg.Paths(np.vstack(z))
    )
    report = sg.convergence_study(problem, 2, steps=[3, 12, 48], seed=1, backend=backend)
    for steps in (3, 12, 48):
        expected = [absorbed_counts(0.5, start, paths[:, :: 48 // steps])[0] / 301 for paths in z]
        assert report.curves[f"{steps} steps"] == pytest.approx(np.mean(expected, axis=0))


def test_an_unresolved_fit_says_so(tmp_path):
    report = sg.convergence_study(example(0.5), 2, 10, [2, 4, 8], seed=1)
    assert "unreliable" in str(report)
    report.plot(tmp_path / "noise.png")


def test_a_sweep_has_common_random_numbers():
    report = sg.sweep(example(), 2, 5000, 100, alpha=[0.5, 0.501, 0.502, 1.5], seed=1)
    assert (np.diff(list(report.curves.values()), axis=0) >= 0).all()
    assert report.table["blowup_probability"].tolist() == [0, 0, 0, 1]
    assert (
        report.table["final_loss"][3]
        == sg.replicate(example(), 2, 5000, 100, seed=1).final_loss.value
    )


def test_rougher_paths_blow_up_sooner():
    report = sg.sweep(example(horizon=0.05), 3, 4000, 128, hurst=[0.4, 0.5, 0.6], seed=1)
    assert (np.diff(report.table["jump_time"]) > 0).all()


def test_the_critical_alpha_brackets_each_replicate_and_matches_the_tree():
    report = sg.critical_alpha(
        example(0.4), 10, 2**14, 800, seed=1, monitoring="continuous", sampling="sobol"
    )
    options = {"seed": 1, "monitoring": "continuous", "sampling": "sobol", "replicate": 3}
    low, high = (report.table[f"alpha_{end}"][3] for end in ("low", "high"))
    assert 0 < high - low <= 1e-3 * high
    assert not sg.simulate(example(low), 2**14, 800, **options).jumps
    assert sg.simulate(example(high), 2**14, 800, **options).jumps
    found = report.estimates["critical_alpha"]
    margin = 4 * found.stderr + high - low
    assert margin < 0.02
    assert not sg.donsker(example(found.value - margin), 12_800).jumps
    assert sg.donsker(example(found.value + margin), 12_800).jumps


def test_no_critical_alpha_is_an_error():
    with pytest.raises(sg.ParameterError, match="no blow-up for any alpha"):
        sg.critical_alpha(sg.Problem(1.0, 100.0, 0.01), 2, 50, 4)


def test_the_levy_distance_meets_its_definition():
    random, times = np.random.default_rng(0), np.linspace(-1, 2, 60_001)

    def at(loss, t):
        steps = np.floor(t * (len(loss) - 1) + 1e-9).astype(int)
        return np.where(steps < 0, 0, loss[steps.clip(0, len(loss) - 1)])

    def within(first, second, gap):
        return (at(first, times - gap) - gap <= at(second, times)).all()

    for _ in range(20):
        first, second = (random.dirichlet([0.2] * (k + 1)).cumsum()[:k] for k in (6, 11))
        gap = levy_distance(first, second)
        assert within(first, second, gap + 1e-3) and within(second, first, gap + 1e-3)
        assert not (within(first, second, gap - 1e-3) and within(second, first, gap - 1e-3))
    assert levy_distance(np.arange(101) >= 50.0, np.arange(101) >= 51.0) == pytest.approx(0.01)


PAPER = {
    "shape 3/2": example(1.5, 1.5),
    "shape 5/4": example(1.5, 1.25),
    **{f"a = {a}": sg.Problem(1.0, sg.PolynomialDensity(1, 0.1, a), 1e-4) for a in (1, 2, 4)},
    "drift": replace(example(1.0), driver=sg.Brownian(0.8, -5)),
}


@pytest.mark.parametrize("name", PAPER)
def test_validation_passes_on_the_paper_s_cases(fast, name):
    found = sg.validate(PAPER[name], 16, 2**15, 800, seed=1, backend=fast)
    assert found, str(found)


@pytest.mark.parametrize(("alpha", "error"), [(0.5, 0), (0.5, 0.03), (1.5, 0), (1.5, -0.03)])
def test_validation_catches_three_percent_in_alpha(fast, cli, alpha, error):
    line = f"validate --alpha {alpha} --tree-alpha {alpha * (1 + error)} --backend {fast}"
    status, out, _ = cli(line, "--seed=1", "--json")
    report = json.loads(out)
    assert (status, report["passed"]) == ((1, False) if error else (0, True))
    jumps = ["jump_time", "jump_size"] if alpha == 1.5 else []
    assert report["table"]["quantity"] == ["final_loss", *jumps, "levy_distance"]
