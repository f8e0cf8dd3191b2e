"""Confidence intervals from independent replicates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.types import Floats


@dataclass(frozen=True)
class Estimate:
    """A value with its standard error and confidence interval. NaN marks what is unknown."""

    value: float
    stderr: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def __str__(self) -> str:
        if math.isnan(self.low):
            return "none" if math.isnan(self.value) else f"{self.value:.6g}"
        return f"{self.value:.6g} [{self.low:.6g}, {self.high:.6g}]"

    def columns(self, name: str) -> dict[str, float]:
        """Its entries in a table's row."""
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


def _student(value: float, stderr: float, samples: int, confidence: float) -> Estimate:
    from scipy import special

    margin = float(special.stdtrit(samples - 1, (1 + confidence) / 2)) * stderr
    return Estimate(value, stderr, value - margin, value + margin)


def mean(samples: Floats, confidence: float) -> Estimate:
    """Student's interval, from the samples that are not NaN."""
    known = samples[~np.isnan(samples)]
    if len(known) < 2:
        return Estimate(float(known[0]) if len(known) else math.nan)
    stderr = float(known.std(ddof=1)) / math.sqrt(len(known))
    return _student(float(known.mean()), stderr, len(known), confidence)


def proportion(hits: int, trials: int, confidence: float) -> Estimate:
    """Clopper and Pearson's interval, which holds when there are no hits too."""
    from scipy import special

    share, tail = hits / trials, (1 - confidence) / 2
    low = special.betaincinv(hits, trials - hits + 1, tail) if hits else 0.0
    high = special.betaincinv(hits + 1, trials - hits, 1 - tail) if hits < trials else 1.0
    return Estimate(share, math.sqrt(share * (1 - share) / trials), float(low), float(high))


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
