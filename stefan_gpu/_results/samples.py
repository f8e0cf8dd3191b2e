"""The replicates of a study as a sample, through which all its summaries are computed.

A plain study is the case of equal weights, for which exact intervals are known. The intervals of
a weighted sample are described in docs/methods/importance-sampling.md.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from .._base.types import Absorbed, Floats
from . import estimates
from .estimates import Estimate

# With a smaller effective sample size in the tail, its intervals are not to be trusted.
# scripts/tail_coverage.py counts how often they hold on either side of this size.
TRUSTED_SIZE = 30
# With a smaller effective size, some replicates do not show that they are like their neighbours.
_TELLING_SIZE = 10
_BLOCK_POINTS = 2**20  # of the loss curves that are sorted or copied at a time


class Sample(ABC):
    """The weights of some replicates, and the estimates that follow from values on them.

    Every argument has one entry, or one row, for each replicate. Losses lie between 0 and 1.
    Curves are counts out of `population`.
    """

    def __init__(self, weights: Floats, confidence: float) -> None:
        self.weights, self.confidence = weights, confidence

    @abstractmethod
    def mean_curve(self, curves: Absorbed, population: int) -> Floats:
        """Compute the mean loss at each time."""

    @abstractmethod
    def stderr_curve(self, curves: Absorbed, population: int) -> Floats:
        """Compute the standard error of `mean_curve`, from two or more replicates."""

    @abstractmethod
    def quantile_curves(self, curves: Absorbed, population: int, levels: Floats) -> Floats:
        """Compute a row of the loss's quantiles at each time, for each level."""

    @abstractmethod
    def median(self, values: Floats) -> float:
        """Compute the median of the values that are not NaN, of which there must be one."""

    @abstractmethod
    def mean(self, values: Floats, spacing: float) -> Estimate:
        """Estimate the mean of the values that are not NaN. They lie on a grid of this spacing."""

    @abstractmethod
    def mean_loss(self, losses: Floats, particles: int, trials: float) -> Estimate:
        """Estimate the mean loss. The last two arguments are those of `estimates.mean_share`."""

    @abstractmethod
    def probability(self, events: NDArray[np.bool_], losses: Floats | None = None) -> Estimate:
        """Estimate the probability of an event. Pass `losses` if the highest of them define it."""

    @abstractmethod
    def quantile(self, losses: Floats, level: float) -> Estimate:
        """Estimate a quantile of the loss."""

    @abstractmethod
    def expected_shortfall(self, losses: Floats, level: float) -> Estimate:
        """Estimate the mean of the worst fraction ``1 - level`` of the losses."""

    def tail_size(self, losses: Floats, level: float) -> float:
        """Compute the effective size of the part of the sample beyond a quantile.

        Losses that tie with the quantile say nothing of what lies beyond it, so they do not count.
        The exception is a total loss, beyond which there is nothing.
        """
        is_beyond = (losses > self._lowest_quantile(losses, level)) | (losses == 1)
        return _effective_size(self.weights[is_beyond])

    def _lowest_quantile(self, values: Floats, level: float) -> float:
        """Find the lowest value that has the fraction `level` of the weight at or under it."""
        return float(np.quantile(values, level, weights=self.weights, method="inverted_cdf"))


class PlainSample(Sample):
    """Replicates that all have the weight 1."""

    def __init__(self, replicates: int, confidence: float) -> None:
        super().__init__(np.ones(replicates), confidence)

    def mean_curve(self, curves: Absorbed, population: int) -> Floats:
        return curves.sum(axis=0) / (population * len(curves))

    def stderr_curve(self, curves: Absorbed, population: int) -> Floats:
        return curves.std(axis=0, ddof=1) / (population * math.sqrt(len(curves)))

    def quantile_curves(self, curves: Absorbed, population: int, levels: Floats) -> Floats:
        return np.quantile(curves, levels, axis=0) / population

    def median(self, values: Floats) -> float:
        return float(np.nanmedian(values))

    def mean(self, values: Floats, spacing: float) -> Estimate:
        return estimates.mean(values, self.confidence, spacing)

    def mean_loss(self, losses: Floats, particles: int, trials: float) -> Estimate:
        return estimates.mean_share(losses, self.confidence, particles, trials)

    def probability(self, events: NDArray[np.bool_], losses: Floats | None = None) -> Estimate:
        return estimates.proportion(int(events.sum()), len(events), self.confidence)

    def quantile(self, losses: Floats, level: float) -> Estimate:
        return estimates.quantile(losses, level, self.confidence)

    def expected_shortfall(self, losses: Floats, level: float) -> Estimate:
        return estimates.expected_shortfall(losses, level, self.confidence)


class WeightedSample(Sample):
    """Independent replicates from another law, each weighted by its likelihood ratio.

    Every estimate divides by the sum of the weights, and not by their number. A mean then stays
    within the range of its values, and a loss that is nearly always total has a small error.
    """

    def __init__(self, weights: Floats, confidence: float) -> None:
        super().__init__(weights, confidence)
        self._shares = weights / weights.sum()

    def mean_curve(self, curves: Absorbed, population: int) -> Floats:
        means = [_weighted_mean(block, self._shares) for block in _blocks(curves)]
        return np.concatenate(means) / population

    def stderr_curve(self, curves: Absorbed, population: int) -> Floats:
        errors = [_standard_error(block, self._shares) for block in _blocks(curves)]
        return np.concatenate(errors) / population

    def quantile_curves(self, curves: Absorbed, population: int, levels: Floats) -> Floats:
        found = [
            np.quantile(block, levels, axis=1, weights=self.weights, method="inverted_cdf")
            for block in _blocks(curves)
        ]
        return np.concatenate(found, axis=1) / population

    def median(self, values: Floats) -> float:
        return float(np.nanquantile(values, 0.5, weights=self.weights, method="inverted_cdf"))

    def mean(self, values: Floats, spacing: float) -> Estimate:
        is_known = ~np.isnan(values)
        known, weights = values[is_known], self.weights[is_known]
        if len(known) < 2:
            return estimates.mean(known, self.confidence)
        shares, size = weights / weights.sum(), _effective_size(weights)
        value = float(_weighted_mean(known, shares))
        stderr = float(_standard_error(known, shares))
        if stderr:
            margin = estimates.student_factor(max(size, 2), self.confidence) * stderr
        else:  # The values may all agree by chance, and the next one not.
            margin = spacing * estimates.proportion(0, size, self.confidence).high
        found = Estimate(value, stderr, value - margin, value + margin)
        return estimates.with_stderr(found, self.confidence)

    def mean_loss(self, losses: Floats, particles: int, trials: float) -> Estimate:
        return self._bounded_mean(losses, losses)

    def probability(self, events: NDArray[np.bool_], losses: Floats | None = None) -> Estimate:
        values = events.astype(np.float64)
        return self._bounded_mean(values, values if losses is None else losses)

    def quantile(self, losses: Floats, level: float) -> Estimate:
        """Keep the losses x at which the interval of P(loss > x) allows ``1 - level``."""
        value, beyond = self._lowest_quantile(losses, level), 1 - level

        def is_surely_above(candidate: float) -> bool:
            return self.probability(losses > candidate, losses).high <= beyond

        def is_surely_below(candidate: float) -> bool:
            return self.probability(losses >= candidate, losses).low >= beyond

        distinct = np.unique(losses)
        higher, lower = distinct[distinct >= value], distinct[distinct <= value][::-1]
        high = _nearest_passing(higher, is_surely_above, default=1.0)
        low = _nearest_passing(lower, is_surely_below, default=0.0)
        return estimates.with_stderr(Estimate(value, 0.0, low, high), self.confidence)

    def expected_shortfall(self, losses: Floats, level: float) -> Estimate:
        """Use that the shortfall is the minimum over x of x + E max(loss - x, 0) / (1 - level).

        The minimum lies at the quantile. Any x therefore gives an upper limit, while the lower
        limit must allow for the quantile's own interval.
        """

        def objective(edge: float) -> Estimate:
            if (room := 1 - edge) <= 0:
                return Estimate(1.0, 0.0, 1.0, 1.0)
            excess = self._bounded_mean((losses - edge).clip(0) / room, losses)
            scale = room / (1 - level)
            value, low, high = (edge + scale * x for x in (excess.value, excess.low, excess.high))
            return Estimate(min(value, 1.0), scale * excess.stderr, low, high)

        quantile = self.quantile(losses, level)
        found = objective(quantile.value)
        low = min(found.low, objective(quantile.low).low, objective(quantile.high).low)
        wide = Estimate(found.value, found.stderr, low, max(found.high, quantile.high))
        return estimates.within(wide, 0, 1)

    def _bounded_mean(self, values: Floats, losses: Floats) -> Estimate:
        """Estimate the mean of values between 0 and 1, which rise with the losses."""
        value = float(_weighted_mean(values, self._shares))
        if len(values) < 2:
            return Estimate(value)
        stderr = float(_standard_error(values, self._shares))
        high = self._upper_limit(values, losses, value, stderr)
        low = 1 - self._upper_limit(1 - values, -losses, 1 - value, stderr)
        found = Estimate(value, stderr, min(low, value) if value else 0.0, max(high, value))
        return estimates.with_stderr(found, self.confidence)

    def _upper_limit(self, values: Floats, losses: Floats, mean: float, stderr: float) -> float:
        """Compute the upper end of the interval of a mean, allowing for one more high value.

        A sample that happens to lack a heavy replicate with a high value underestimates both the
        mean and its error. As in the method of Fay and Feuer (1997), one such replicate is added.
        """
        from scipy import special

        is_high = values > mean
        high_value = 1.0
        if is_high.any():
            high_value = float(np.average(values[is_high], weights=self.weights[is_high]))
        share = self._heaviest_share(is_high, losses)
        added = share / (1 + share) * (high_value - mean)
        centre, variance = mean + added, stderr**2 + added**2
        if not variance or centre >= 1:
            return min(centre, 1.0)
        # The beta law with this mean and variance gives Clopper and Pearson's limit, nearly, if
        # the weights are equal and the values are 0 or 1.
        size = max(centre * (1 - centre) / variance - 1, 1.0)
        level = (1 + self.confidence) / 2
        return float(special.betaincinv(centre * size, (1 - centre) * size, level))

    def _heaviest_share(self, chosen: NDArray[np.bool_], losses: Floats) -> float:
        """Find the largest share of the weight that one more replicate like the chosen may have.

        A few replicates say little about that. The others with the highest losses are therefore
        counted too, until together they have the effective size `TRUSTED_SIZE`. Very few
        replicates may have another cause than those others, and then any weight is possible.
        """
        shares = self._shares[chosen]
        if (size := _effective_size(shares)) >= TRUSTED_SIZE:
            return float(shares.max())
        if size < _TELLING_SIZE:
            return float(self._shares.max())
        others = self._shares[~chosen][np.argsort(-losses[~chosen], kind="stable")]
        ordered = np.append(shares, others)
        sizes = np.cumsum(ordered) ** 2 / np.cumsum(ordered * ordered)
        is_enough = (sizes >= TRUSTED_SIZE) & (np.arange(len(ordered)) >= len(shares))
        last = int(is_enough.argmax()) if is_enough.any() else len(ordered)
        return float(ordered[: last + 1].max())


def sample_of(weights: Floats | None, replicates: int, confidence: float) -> Sample:
    """Return the sample of a study, which is plain if it has no weights."""
    if weights is None:
        return PlainSample(replicates, confidence)
    return WeightedSample(weights, confidence)


def _effective_size(weights: Floats) -> float:
    """Compute Kish's effective sample size: equal weights would need this many replicates."""
    return float(weights.sum() ** 2 / (weights * weights).sum()) if len(weights) else 0.0


def _nearest_passing(candidates: Floats, test: Callable[[float], bool], default: float) -> float:
    """Find the first candidate that passes a test, in strides that grow by a quarter.

    The farthest candidates have too few replicates beyond them to pass, so a bisection of the
    whole range could miss the nearer ones that do.
    """
    begin = 0
    while begin < len(candidates):
        end = min(begin + begin // 4, len(candidates) - 1)
        if test(candidates[end]):
            return float(candidates[bisect_left(candidates, True, begin, end, key=test)])
        begin = end + 1
    return default


def _blocks(curves: Absorbed) -> Iterator[Floats]:
    """Yield a few times at once, in rows, so that no copy of all the curves is needed."""
    width = max(_BLOCK_POINTS // len(curves), 1)
    for first in range(0, curves.shape[1], width):
        yield np.ascontiguousarray(curves[:, first : first + width].T, np.float64)


def _weighted_mean(values: Floats, shares: Floats) -> Floats:
    """Average along the last axis. Rounding must not carry a mean outside its values."""
    return np.clip((values * shares).sum(axis=-1), values.min(axis=-1), values.max(axis=-1))


def _standard_error(values: Floats, shares: Floats) -> Floats:
    """Compute the standard error of `_weighted_mean`, by the delta method.

    A heavy replicate pulls the mean towards itself, which hides its own deviation. Dividing by the
    share of the others corrects for that, and gives the usual formula for equal weights.
    """
    deviations = values - _weighted_mean(values, shares)[..., None]
    others = np.maximum(1 - shares, np.finfo(np.float64).eps)
    return np.sqrt((deviations * deviations * (shares * shares / others)).sum(axis=-1))
