"""The weighted sample, against plain loops and exact laws."""

import numpy as np
import pytest
from scipy import special, stats

from stefan_gpu._base import portable
from stefan_gpu._results import samples
from stefan_gpu._results.samples import PlainSample, WeightedSample


def test_the_portable_exponential_is_accurate():
    x = np.append(np.linspace(-300, 300, 2001), 0)
    np.testing.assert_allclose(portable.exponential(x), np.exp(x), rtol=1e-13)
    assert portable.exponential(x)[-1] == 1


def test_whole_weights_act_as_repeated_replicates(monkeypatch):
    monkeypatch.setattr(samples, "_BLOCK_POINTS", 200)
    random = np.random.default_rng(1)
    curves, weights = random.integers(0, 10, (61, 10)).cumsum(axis=1), random.integers(1, 6, 61)
    repeated, sample = (
        np.repeat(curves, weights, axis=0) / 100,
        WeightedSample(1e-3 * weights, 0.95),
    )
    losses, worst_first = curves[:, -1] / 100, np.sort(repeated[:, -1])[::-1]

    np.testing.assert_allclose(sample.mean_curve(curves, 100), repeated.mean(axis=0))
    levels = np.array([0, 0.123, 0.789, 1])
    expected = np.quantile(repeated, levels, axis=0, method="inverted_cdf")
    np.testing.assert_array_equal(sample.quantile_curves(curves, 100, levels), expected)
    assert sample.quantile(losses, 0.789).value == expected[2, -1]
    assert sample.probability(losses > 0.5, losses).value == pytest.approx(
        (worst_first > 0.5).mean()
    )
    shortfall = sample.expected_shortfall(losses, 1 - 20 / len(repeated))
    assert shortfall.value == pytest.approx(worst_first[:20].mean())
    only_high = np.where(losses > 0.5, losses, np.nan)
    assert sample.mean(only_high, 0.01).value == pytest.approx(
        worst_first[worst_first > 0.5].mean()
    )
    assert sample.median(only_high) == np.median(worst_first[worst_first > 0.5])


@pytest.mark.parametrize("hits", [0, 1, 7, 500, 999, 1000])
def test_equal_weights_give_nearly_clopper_and_pearson_s_interval(hits):
    events = np.arange(1000) < hits
    found = WeightedSample(np.full(1000, 0.3), 0.95).probability(events, 1.0 * events)
    exact = stats.binomtest(hits, 1000).proportion_ci()
    assert (found.low, found.high) == pytest.approx(exact, abs=0.01 * (exact.high - exact.low))


def test_equal_weights_give_the_plain_standard_errors_and_sizes():
    curves = np.random.default_rng(2).permuted(np.tile(np.arange(100), (3, 1)), axis=1).T
    plain, weighted = PlainSample(100, 0.95), WeightedSample(np.full(100, 7.0), 0.95)
    np.testing.assert_allclose(weighted.stderr_curve(curves, 100), plain.stderr_curve(curves, 100))
    losses = curves[:, 0] / 100
    assert weighted.mean(losses, 0).high == pytest.approx(plain.mean(losses, 0).high)
    assert weighted.tail_size(losses, 0.905) == plain.tail_size(losses, 0.905) == 9


def test_intervals_hold_when_the_weights_hardly_help():
    # The loss is Φ(Y) for a standard normal Y, of which the shifted variable explains only 9%.
    # The tail then holds a few heavy replicates, which most samples lack.
    random, level, shifts, held = np.random.default_rng(3), 0.999, np.arange(4.0), []
    for _ in range(100):
        shifted = random.normal(random.choice(shifts, 1000))
        weights = 1 / np.exp(np.outer(shifted, shifts) - shifts**2 / 2).mean(axis=1)
        losses = special.ndtr(0.3 * shifted + 0.91**0.5 * random.normal(size=1000))
        sample = WeightedSample(weights, 0.95)
        found = (
            sample.quantile(losses, level),
            sample.expected_shortfall(losses, level),
            sample.probability(losses > level, losses),
        )
        truths = level, (1 + level) / 2, 1 - level
        held.append([x.low <= truth <= x.high for x, truth in zip(found, truths, strict=True)])
    assert (np.sum(held, axis=0) >= 92).all()


def test_one_replicate_and_equal_losses():
    alone = WeightedSample(np.array([0.2]), 0.95)
    assert np.isnan(alone.mean_loss(np.array([0.5]), 10, 1).low)
    assert alone.expected_shortfall(np.array([0.5]), 0.99).value == 0.5
    sample = WeightedSample(np.random.default_rng(4).uniform(0, 4, 999), 0.95)
    for loss in (0.0, 0.3, 1.0):
        losses = np.full(999, loss)
        for found in (sample.mean_loss(losses, 10, 1), sample.expected_shortfall(losses, 0.9)):
            assert 0 <= found.low <= found.value == loss <= found.high <= 1
