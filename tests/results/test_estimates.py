"""Intervals cover, also where events are rare."""

import math

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._results import estimates

from ..references import example

RARE = sg.Problem(0, 3.3, 1.0)
RARE_LOSS = stats.norm.cdf(-3.3)


def assert_covers(found, exact):
    covered = np.mean([estimate.low <= exact <= estimate.high for estimate in found])
    assert covered > 0.95 - 4 * math.sqrt(0.95 * 0.05 / len(found))
    assert all(0 <= x.low < x.high <= 1 and x.stderr > 0 for x in found)


@pytest.mark.parametrize("events", [0.1, 1, 3, 10, 45, 55])
@pytest.mark.parametrize("replicates", [3, 32])
@pytest.mark.parametrize("cluster", [1, 20])
def test_rare_losses_are_covered(events, replicates, cluster):
    """Each first hit takes a cluster of particles along."""
    random, n = np.random.default_rng(1), 1000
    chance = events / replicates / (n // cluster)
    samples = random.binomial(n // cluster, chance, (3000, replicates)) * cluster / n
    for shares, exact in ((samples, chance), (1 - samples, 1 - chance)):
        assert_covers([estimates.mean_share(x, 0.95, n, n // cluster) for x in shares], exact)


def test_no_events_do_not_meet_a_tolerance():
    options = {"particles": 50, "steps": 1, "threads": 1}
    found = [sg.replicate(RARE, seed=s, tolerance=4e-4, **options).final_loss for s in range(30)]
    assert_covers(found, RARE_LOSS)
    assert all(estimate.value > 0 and estimate.high - estimate.low <= 4e-4 for estimate in found)


def test_with_feedback_an_unseen_hit_may_take_all():
    problem = sg.Problem(200, 3.3, 1.0)  # The first hit moves the barrier by 4.
    study = sg.replicate(problem, 20, 50, 1, seed=2)
    assert study.final_loss.value == 0
    assert study.final_loss.high > 0.75 * (1 - (1 - RARE_LOSS) ** 50)


def test_a_tolerance_from_two_replicates_covers():
    options = {"particles": 200, "steps": 1, "tolerance": 0.03, "threads": 1}
    found = [
        sg.replicate(sg.Problem(0, 1.0, 1.0), 2, seed=s, **options).final_loss for s in range(1000)
    ]
    assert_covers(found, stats.norm.cdf(-1))


def test_replicates_that_agree_on_the_grid_leave_some_doubt():
    study = sg.replicate(example(), 4, 10**5, 5, seed=1)
    assert np.ptp(study.jump_times) == 0 < study.jump_time.high - study.jump_time.low < 2 * 0.004


@pytest.mark.parametrize("seed", range(12, 24))
def test_changes_lost_in_noise_give_no_limit(seed):
    report = sg.convergence_study(
        example(0), 8, 2048, [16, 32, 64, 128], seed=seed, monitoring="continuous"
    )
    assert math.isnan(report.estimates["limit"].value) and math.isnan(
        report.estimates["order"].value
    )
    assert "lost in noise" in str(report) and "limit: none" in str(report)


@pytest.mark.parametrize("replicates", [20, 100, 2000])
@pytest.mark.parametrize("level", [0.9, 0.99])
def test_the_tail_s_intervals_cover(replicates, level):
    law = stats.beta(2, 12)
    samples, edge = law.rvs((500, replicates), random_state=1), law.ppf(level)
    assert_covers([estimates.quantile(x, level, 0.95) for x in samples], edge)
    found = [estimates.expected_shortfall(x, level, 0.95) for x in samples]
    assert_covers(found, law.expect(lb=edge, conditional=True))
    if replicates == 2000:
        assert found[0].value == pytest.approx(np.sort(samples[0])[round(level * 2000) :].mean())
