"""Measures by how much bisected paths bias the loss, since their law is not quite exact.

The covariance of bisected paths is known exactly, so a linear map that is close to the identity
turns each of them into an exact fractional path. The same problem is solved on both sets of paths.
The two losses share nearly all of their noise, and their mean difference is the bias. It is given
as the rise of the barrier that would change the loss as much, which varies little between problems.
"""

import warnings
from typing import Any

import click
import numpy as np
from scipy import linalg, stats

import stefan_gpu as sg
from stefan_gpu._base.types import Floats
from stefan_gpu._model.overshoot import overshoot

from .exact_bisection import coefficients

# Each index up to 0.47 is the lowest that gets its number of neighbours, and so errs the most.
_INDICES = (0.25, 0.27, 0.3, 0.33, 0.36, 0.4, 0.44, 0.47, 0.55, 0.6, 0.7, 0.8, 0.9, 0.95)
_PATHS = 2**12  # of one replicate
_RISE = 0.01  # of the barrier, with which its effect is measured
# Alpha and the initial law, in units of the driver's deviation at the horizon.
PROBLEMS: dict[str, tuple[float, Any]] = {
    "example": (0.5 / 0.02**0.5, stats.gamma(2, scale=1 / 3 / 0.02**0.5)),
    "blow-up": (1.5 / 0.02**0.5, stats.gamma(2, scale=1 / 3 / 0.02**0.5)),
    "flat": (5.0, stats.uniform(0, 10)),
    "near": (0.0, stats.gamma(25, scale=1 / 25)),
    "far": (0.0, stats.gamma(100, scale=3 / 100)),
}


def exact_from_bisected(hurst: float, steps: int) -> Floats:
    """The matrix by which a bisected path, without its 0, becomes an exact path.

    Of all such matrices this one moves the path the least: it is the optimal transport map.
    """
    rows = coefficients(hurst, steps)[1][1:]
    powers = (np.arange(steps + 1) / steps) ** (2 * hurst)
    exact = (powers[1:, None] + powers[1:] - linalg.toeplitz(powers[:-1])) / 2
    ours, wanted = (linalg.cholesky(covariance) for covariance in (rows @ rows.T, exact))
    rotation, _ = linalg.polar(ours @ wanted.T)
    return linalg.solve_triangular(ours, rotation @ wanted)


def _final_losses(paths: Floats, rise: float) -> Floats:
    given = sg.Paths(np.pad(paths - rise, ((0, 0), (1, 0))))
    problems = (sg.Problem(alpha, law, 1.0, given) for alpha, law in PROBLEMS.values())
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return np.array([sg.simulate(one, sampling="conditional").loss[-1] for one in problems])


def biases(hurst: float, steps: int, replicates: int) -> Floats:
    """As rises of the barrier: a row for each replicate, and a column for each problem."""
    driver = sg.FractionalBrownian(hurst, method="bisection")
    to_exact, correction = exact_from_bisected(hurst, steps), overshoot(hurst) / steps**hurst
    gaps, slopes = [], []
    for replicate in range(replicates):
        paths = sg.sample_paths(
            driver, paths=_PATHS, steps=steps, horizon=1.0, seed=1, replicate=replicate
        )[:, 1:]
        losses = _final_losses(paths, correction)
        gaps.append(losses - _final_losses(paths @ to_exact, correction))
        slopes.append((_final_losses(paths, correction + _RISE) - losses) / _RISE)
    return np.array(gaps) / np.mean(slopes, axis=0)


@click.command()
@click.option("--hurst", "indices", multiple=True, type=float, help="By default 0.25 to 0.95.")
@click.option("--steps", default=1024)
@click.option("--replicates", default=8)
def main(indices: tuple[float, ...], steps: int, replicates: int) -> None:
    """Prints each bias and two standard errors, in millionths of the deviation at the horizon."""
    for hurst in indices or _INDICES:
        found = 1e6 * biases(hurst, steps, replicates)
        columns = zip(PROBLEMS, found.mean(axis=0), 2 * stats.sem(found), strict=True)
        cells = (f"{name} {bias:.0f} ± {doubt:.0f}" for name, bias, doubt in columns)
        click.echo(f"{hurst:.2f}  {'  '.join(cells)}")


if __name__ == "__main__":
    main()
