"""Replicates, their intervals and variance reduction."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._model.defaults import PARTICLE_SAMPLINGS

from ..references import N_VARIANCE, QUADRATURE_ERROR, TIME_STEPPING, example

DRIVERS = {
    "brownian": sg.Brownian(),
    "fractional": sg.FractionalBrownian(0.4),
    "paths": sg.Paths(
        sg.sample_paths(sg.Brownian(), paths=8 * 401, steps=24, horizon=0.02, seed=0)
    ),
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_replicates_differ_and_each_stands_alone(backend, driver):
    problem, options = example(driver=DRIVERS[driver]), {"seed": 1, "backend": backend}
    study = sg.replicate(problem, 8, 401, 24, **options)
    assert study.losses.shape == (8, 25)
    assert len({tuple(loss) for loss in study.losses}) == 8
    fewer = sg.replicate(problem, 3, 401, 24, threads=1, **options)
    assert np.array_equal(fewer.absorbed, study.absorbed[:3])
    for r in (0, 7):
        alone = sg.simulate(problem, replicate=r, backend=backend, **study.options)
        assert np.array_equal(alone.loss, study.losses[r])


@pytest.mark.parametrize("options", [{}, {"scheme": "explicit"}, {"max_memory": 400_000}])
def test_batches_equal_lone_runs(cpu, options):
    study = sg.replicate(example(), 40, 5000, 300, seed=2, backend=cpu, **options)
    for r in range(40):
        alone = sg.simulate(example(), replicate=r, backend=cpu, **study.options)
        assert np.array_equal(alone.absorbed, study.absorbed[r])


def test_the_statistics_are_the_textbook_ones():
    study = sg.replicate(example(1.25), 50, 4000, 100, seed=1, confidence=0.9)
    assert study.mean == pytest.approx(study.losses.mean(axis=0))
    assert study.stderr == pytest.approx(stats.sem(study.losses))
    assert study.quantiles([0.1, 0.5]) == pytest.approx(
        np.quantile(study.losses, [0.1, 0.5], axis=0)
    )
    jumps = [sg.simulate(study.problem, replicate=r, **study.options).jumps for r in range(50)]
    times = [found[0].time for found in jumps if found]
    assert 2 < len(times) < 48
    exact = stats.binomtest(len(times), 50).proportion_ci(0.9)
    probability = study.blowup_probability
    assert (probability.low, probability.high) == pytest.approx(tuple(exact))
    for estimate, sample in ((study.jump_time, times), (study.final_loss, study.losses[:, -1])):
        interval = stats.ttest_1samp(sample, 0).confidence_interval(0.9)
        assert (estimate.low, estimate.high) == pytest.approx(tuple(interval))


def test_no_blow_up_and_one_replicate():
    study = sg.replicate(example(0.5), 1, 1000, 20, seed=1)
    assert (study.blowup_probability.low, study.blowup_probability.high) == pytest.approx(
        (0, 0.975)
    )
    assert math.isnan(study.jump_time.value) and math.isnan(study.final_loss.low)
    assert np.isnan(study.stderr).all()


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
def test_intervals_cover_a_known_value(sampling):
    """Without feedback there is no finite-n bias, and two steps have a closed form."""
    problem = sg.Problem(0.0, stats.norm(1, 0.5), 1.0)
    covariance = 0.25 + np.minimum.outer(*[[0, 0.5, 1]] * 2)
    exact = 1 - stats.multivariate_normal(cov=covariance, seed=1).cdf([1, 1, 1])
    options = {"particles": 256, "steps": 2, "sampling": sampling, "threads": 1}
    found = [sg.replicate(problem, 12, seed=seed, **options).final_loss for seed in range(400)]
    covered = np.mean([estimate.low <= exact <= estimate.high for estimate in found])
    assert abs(covered - 0.95) < 4 * math.sqrt(0.95 * 0.05 / 400)


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_sobol_cuts_the_variance_eightfold(fast, alpha):
    report = sg.variance_study(
        example(alpha), 600, 2**14, 64, seed=1, sampling=["iid", "sobol"], backend=fast
    )
    iid, sobol = report.table["n_variance"]
    assert iid / sobol >= 8
    assert iid == pytest.approx(N_VARIANCE[alpha], rel=4 * math.sqrt(2 / 600))


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_sampling_keeps_the_mean(fast, alpha, sampling):
    found = sg.replicate(example(alpha), 48, 50_000, 100, seed=1, sampling=sampling, backend=fast)
    error = found.final_loss.value - TIME_STEPPING[alpha, 100][0]
    assert abs(error) < 4 * found.final_loss.stderr + QUADRATURE_ERROR


def test_sampling_helps_fractional_paths_too():
    problem = example(0.5, driver=sg.FractionalBrownian(0.7), horizon=0.1)
    table = sg.variance_study(problem, 100, 2048, 16, seed=1).table
    assert table["variance_high"][3] < table["variance_low"][0] / 3
    assert np.abs(table["final_loss"] - table["final_loss"][3]).max() < 4 * math.sqrt(
        table["variance"][0] / 100
    )


def test_tolerance_adds_just_enough_replicates():
    study = sg.replicate(example(0.5), particles=2000, steps=20, seed=1, tolerance=1.5e-3)
    width = study.final_loss.high - study.final_loss.low
    assert study.replicates > 100 and 1.2e-3 < width <= 1.5e-3
    plain = sg.replicate(example(0.5), study.replicates, **study.options)
    assert np.array_equal(plain.absorbed, study.absorbed)


def test_an_unreachable_tolerance_warns_and_keeps_the_work():
    with pytest.warns(UserWarning, match="stopped at 50 replicates.*needs about"):
        study = sg.replicate(example(), None, 500, 20, seed=1, tolerance=1e-9, max_replicates=50)
    assert study.replicates == 50


def test_finished_replicates_hold_no_particles(cpu):
    sg.simulate(example(), 10, 10, backend=cpu)
    tracemalloc.start()
    sg.replicate(example(0.5), 60, 2**18, 4, seed=1, backend=cpu, threads=1)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 2**18
    assert peak < 60 * 2**18


def test_progress_rises_to_the_end():
    shares = []
    sg.replicate(example(), 6, 20_000, 100, seed=1, threads=1, progress=shares.append)
    assert len(shares) > 3 and shares == sorted(shares) and shares[-1] == 1
