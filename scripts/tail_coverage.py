"""Checks the studies of a far tail against exact answers, and against a large plain study.

In one plain step without feedback, the particles are independent given the end of the common path.
The count is then binomial, and a quadrature over that end gives the exact law of the loss.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

import stefan_gpu as sg
from stefan_gpu._results.samples import TRUSTED_SIZE, PlainSample

from .benchmarks.workloads import BANKS

LEVELS = (0.99, 0.999, 0.9999)
ESTIMATES = ("quantile", "shortfall", "probability", "mean")
_PARTICLES = 200  # in a whole system
_ENDS = np.linspace(-10, 10, 2001)  # the nodes of the trapezoidal rule, in standard deviations
_BATCH = 50_000  # plain replicates whose loss curves are held at once


@dataclass(frozen=True)
class OneStep:
    """A system of equally large types, which differ only in their loadings on the common path."""

    start: float
    volatility: float
    loadings: tuple[float, ...]
    drift: float = 0.0

    def problem(self) -> sg.Problem | sg.Network:
        if (types := len(self.loadings)) == 1:
            own, common = sg.Brownian(self.volatility, self.drift), sg.Brownian(self.loadings[0])
            return sg.Problem(0.0, self.start, 1.0, own, common=common)
        return sg.Network(
            np.zeros((types, types)),
            self.start,
            1.0,
            rows="creditors",
            volatility=self.volatility,
            drift=self.drift,
            common=sg.Brownian(),
            loadings=self.loadings,
        )

    def study(self, replicates: int, **options: Any) -> sg.Study:
        particles = _PARTICLES // len(self.loadings)
        return sg.replicate(self.problem(), replicates, particles, 1, progress=False, **options)

    def law(self) -> NDArray[np.float64]:
        """Compute the probability of each count from 0 to all the particles."""
        particles, law = _PARTICLES // len(self.loadings), np.zeros(_PARTICLES + 1)
        means = self.start + self.drift + np.outer(_ENDS, self.loadings)
        chances = special.ndtr(-means / self.volatility)
        given_ends = stats.binom.pmf(np.arange(particles + 1), particles, chances[..., None])
        for density, types in zip(stats.norm.pdf(_ENDS), given_ends, strict=True):
            total = np.ones(1)
            for counts in types:
                total = np.convolve(total, counts)
            law += density * total
        return law / law.sum()

    def truths(self, level: float) -> dict[str, float]:
        """Compute the `ESTIMATES`. The probability is that of a loss above the quantile."""
        law, losses = self.law(), np.arange(_PARTICLES + 1) / _PARTICLES
        quantile = losses[np.argmax(np.cumsum(law) >= level)]
        shortfall = quantile + law @ (losses - quantile).clip(0) / (1 - level)
        exact = quantile, shortfall, law[losses > quantile].sum(), law @ losses
        return dict(zip(ESTIMATES, map(float, exact), strict=True))


SYSTEMS = {
    "strong common noise": OneStep(2.0, 0.8, (0.6,)),
    "moderate common noise": OneStep(2.0, 1.0, (0.2,)),
    "weak common noise": OneStep(2.0, 1.0, (0.05,)),
    "loadings of both signs": OneStep(2.0, 0.8, (0.6, -0.5)),
    "a nearly total loss": OneStep(1.0, 0.8, (0.6,), drift=-4.0),
}


def estimates_of(study: sg.Study, level: float, threshold: float) -> Sequence[sg.Estimate]:
    """Return the study's `ESTIMATES`."""
    tail = study.loss_quantile(level), study.expected_shortfall(level)
    return *tail, study.loss_probability(threshold), study.final_loss


def count(system: OneStep, level: float, seeds: int, replicates: int) -> dict[str, int]:
    """Count the seeds whose intervals hold each truth, and those that come with a warning."""
    truths, counts = system.truths(level), dict.fromkeys((*ESTIMATES, "warned"), 0)
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore"):
            study = system.study(replicates, seed=seed, tail=level)
            found = estimates_of(study, level, truths["quantile"])
        for (name, truth), estimate in zip(truths.items(), found, strict=True):
            counts[name] += estimate.low <= truth <= estimate.high
        counts["warned"] += study.effective_sample_size() < TRUSTED_SIZE
    return counts


@click.group()
def main() -> None:
    """Check the studies of a far tail."""


@main.command()
@click.option("--seeds", default=200)
@click.option("--replicates", default=4000)
@click.option("--only", type=click.Choice(list(SYSTEMS)), multiple=True)
def exact(seeds: int, replicates: int, only: tuple[str, ...]) -> None:
    """Count how often the 95% intervals hold the exact answers."""
    for name in only or SYSTEMS:
        for level in LEVELS:
            counts = count(SYSTEMS[name], level, seeds, replicates)
            click.echo(f"{name}, {level}: {counts} of {seeds}")


@main.command()
@click.option("--replicates", default=4_000_000, help="The size of the plain study.")
@click.option("--weighted", default=40_000, help="The size of each study of the tail.")
@click.option("--steps", default=250)
def plain(replicates: int, weighted: int, steps: int) -> None:
    """Compare with a large plain study of 200 banks with feedback."""
    options: dict[str, Any] = {"steps": steps, "monitoring": "continuous", "progress": False}
    seeds = range(1, 1 + max(replicates // _BATCH, 1))
    with warnings.catch_warnings(action="ignore"):  # Some jumps are too small to be decided.
        batches = (sg.replicate(BANKS, _BATCH, seed=seed, **options) for seed in seeds)
        losses = np.concatenate([batch.final_losses for batch in batches])
        sample = PlainSample(len(losses), 0.95)
        for level in LEVELS:
            quantile = sample.quantile(losses, level)
            references = (
                quantile,
                sample.expected_shortfall(losses, level),
                sample.probability(losses > quantile.value, losses),
                sample.mean(losses, 0),
            )
            study = sg.replicate(BANKS, weighted, seed=0, tail=level, **options)
            found = estimates_of(study, level, quantile.value)
            for name, theirs, ours in zip(ESTIMATES, references, found, strict=True):
                click.echo(f"{level} {name}: plain {theirs}, with tail {ours}")


if __name__ == "__main__":
    main()
