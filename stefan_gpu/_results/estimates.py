"""Confidence intervals from independent replicates."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.types import Floats

_DIGITS, _MOST_DIGITS = 6, 15
_MANY_EVENTS = 50  # From here on, Student's interval of a count errs by under 0.5% in coverage.


@dataclass(frozen=True)
class Estimate:
    """A computed value, with its standard error and an interval.

    In a study the interval is a confidence interval. In a `Limit` it includes an estimate of each
    source of error. NaN marks a field that is unknown. ``float(estimate)`` gives the value, and a
    format such as ``f"{estimate:.3f}"`` applies to the value.

    Parameters
    ----------
    value : float
        The estimate itself.
    stderr : float, default NaN
        Its standard error.
    low : float, default NaN
        The lower end of the interval.
    high : float, default NaN
        The upper end of the interval.

    See Also
    --------
    Study : Estimates from independent replicates.
    Limit : Estimates of the limit.

    Examples
    --------
    >>> import stefan_gpu as sg
    >>> estimate = sg.Estimate(0.0756, stderr=0.0002, low=0.0752, high=0.076)
    >>> print(estimate)
    0.0756 [0.0752, 0.076]
    >>> f"{estimate:.2f}", float(estimate)
    ('0.08', 0.0756)
    """

    value: float
    stderr: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if math.isnan(self.low):
            return "none" if math.isnan(self.value) else f"{self.value:.6g}"
        digits = self._digits()
        return f"{self.value:.{digits}g} [{self.low:.{digits}g}, {self.high:.{digits}g}]"

    def __format__(self, spec: str) -> str:
        """A format applies to the value. One that only pads applies to the whole text."""
        only_pads = re.fullmatch(r"(.?[<^>])?\d*s?", spec)
        return format(str(self) if only_pads else self.value, spec)

    def _digits(self) -> int:
        """Six, or more if the ends of the interval need them to differ."""
        width, size = self.high - self.low, max(abs(self.low), abs(self.high))
        if not 0 < width < math.inf:
            return _DIGITS
        needed = math.floor(math.log10(size)) - math.floor(math.log10(width)) + 2
        return min(max(needed, _DIGITS), _MOST_DIGITS)

    def columns(self, name: str) -> dict[str, float]:
        """Return the value and the ends of the interval as the entries of a table's row.

        Parameters
        ----------
        name : str
            The name of the value's column.

        Returns
        -------
        dict
            The value under `name`, and the ends under that name with ``_low`` and ``_high`` added.

        See Also
        --------
        Report : Its table names its columns in this way.

        Examples
        --------
        >>> import stefan_gpu as sg
        >>> sg.Estimate(0.5, low=0.4, high=0.6).columns("loss")
        {'loss': 0.5, 'loss_low': 0.4, 'loss_high': 0.6}
        """
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


def student_factor(samples: float, confidence: float) -> float:
    """The standard errors to either side of a mean."""
    from scipy import special

    return float(special.stdtrit(samples - 1, (1 + confidence) / 2))


def _student(value: float, stderr: float, samples: int, confidence: float) -> Estimate:
    margin = student_factor(samples, confidence) * stderr
    return Estimate(value, stderr, value - margin, value + margin)


def mean(samples: Floats, confidence: float, grain: float = 0.0) -> Estimate:
    """Student's interval, from the samples that are not NaN.

    Samples on a grid of spacing `grain` may all agree by chance, and the next not.
    """
    known = samples[~np.isnan(samples)]
    if len(known) < 2:
        return Estimate(float(known[0]) if len(known) else math.nan)
    value = float(known.mean())
    if grain and not np.ptp(known):
        margin = grain * proportion(0, len(known), confidence).high
        return with_stderr(Estimate(value, 0.0, value - margin, value + margin), confidence)
    return _student(value, float(known.std(ddof=1)) / math.sqrt(len(known)), len(known), confidence)


def with_stderr(found: Estimate, confidence: float) -> Estimate:
    """Where the samples show no spread, the interval tells the standard error."""
    from scipy import special

    implied = (found.high - found.low) / 2 / float(special.ndtri((1 + confidence) / 2))
    return replace(found, stderr=found.stderr or implied)


def within(found: Estimate, least: float, most: float) -> Estimate:
    low, high = np.clip([found.low, found.high], least, most).tolist()
    return replace(found, low=low, high=high)


def is_rare(share: float, stderr: float) -> bool:
    return not 0 < stderr * math.sqrt(_MANY_EVENTS) < min(share, 1 - share)


def mean_share(shares: Floats, confidence: float, particles: int, trials: float) -> Estimate:
    """The mean of losses, each of so many `particles`. It holds when events are rare too.

    There Student's interval is widened to Clopper and Pearson's for the sample size that the
    spread implies (Korn and Graubard, 1998). Without any event, a replicate counts as `trials`.
    """
    found = mean(shares, confidence)
    share, stderr = found.value, found.stderr if np.ptp(shares) else 0.0
    if len(shares) < 2 or not is_rare(share, stderr):
        return within(found, 0, 1)
    if stderr:
        size = share * (1 - share) / stderr**2
    else:
        size = len(shares) * (particles if 0 < share < 1 else trials)
    exact = proportion(share * size, size, confidence)
    wide = Estimate(share, stderr, min(found.low, exact.low), max(found.high, exact.high))
    return with_stderr(within(wide, 0, 1), confidence)


def proportion(hits: float, trials: float, confidence: float) -> Estimate:
    """Clopper and Pearson's interval, which holds when there are no hits too."""
    from scipy import special

    share, tail = hits / trials, (1 - confidence) / 2
    low = special.betaincinv(hits, trials - hits + 1, tail) if hits else 0.0
    high = special.betaincinv(hits + 1, trials - hits, 1 - tail) if hits < trials else 1.0
    stderr = math.sqrt(share * (1 - share) / trials)
    return with_stderr(Estimate(share, stderr, float(low), float(high)), confidence)


def quantile(losses: Floats, level: float, confidence: float) -> Estimate:
    """Its interval runs between order statistics, so it assumes nothing of the losses' law."""
    from scipy import stats

    ranks = stats.binom(len(losses), level).ppf([(1 - confidence) / 2, (1 + confidence) / 2])
    low, high = np.concatenate([[0], np.sort(losses), [1]])[ranks.astype(int) + [0, 1]].tolist()  # noqa: RUF005
    value = float(np.quantile(losses, level))  # It interpolates, and may lie under both ends.
    return with_stderr(Estimate(value, 0.0, min(low, value), max(high, value)), confidence)


def expected_shortfall(losses: Floats, level: float, confidence: float) -> Estimate:
    """The mean of the worst 1 - `level` of the losses: a quantile, plus the mean excess over it."""
    edge = float(np.quantile(losses, level, method="inverted_cdf"))
    room = max(1 - edge, 1e-300)
    excess, scale = mean_share((losses - edge).clip(0) / room, confidence, 1, 1), room / (1 - level)
    value, low, high = (edge + scale * x for x in (excess.value, excess.low, excess.high))
    # With few losses in the tail, the quantile's own error matters too.
    around = quantile(losses, level, confidence)
    low, high = np.minimum(low, value - edge + around.low), np.maximum(high, around.high)
    return within(with_stderr(Estimate(value, scale * excess.stderr, low, high), confidence), 0, 1)


def of_means(statistic: Callable[[Floats], Floats], samples: Floats, confidence: float) -> Estimate:
    """The jackknife, for a smooth function of the means of the columns of `samples`.

    Columns may be correlated, as they are with common random numbers. `statistic` takes
    rows of means and gives a value for each row.
    """
    count, total = len(samples), samples.sum(axis=0)
    with np.errstate(all="ignore"):
        value = float(statistic(total[None] / count)[0])
        stderr = float(statistic((total - samples) / (count - 1)).std() * math.sqrt(count - 1))
    if not math.isfinite(value + stderr):
        return Estimate(value if math.isfinite(value) else math.nan)
    return _student(value, stderr, count, confidence)


def slopes(x: Floats, y: Floats) -> Floats:
    """The least-squares slope of log y against log x, for each row of y."""
    centred = np.log(x) - np.log(x).mean()
    return np.log(y) @ centred / (centred @ centred)
