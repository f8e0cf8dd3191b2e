"""Measures beta(H): how far a grid's maximum of a fractional path falls short of the path's own.

A grid of spacing d misses the maximum by beta * d**H on average. So on one path, a subgrid of
every m-th point falls short of the whole grid by beta * (m**H - 1) spacings**H. Averaging over
the m subgrids cuts the noise. The paths are periodic: an interval's ends would add a term of
order d, which cannot be told from d**H when H is large.

That law holds only in the limit of fine grids, which rough paths approach slowly. So grids of
several sizes are measured, and beta is fitted together with two terms of higher order.
"""

import json
import math
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from scipy import fft, linalg

from stefan_gpu._base.types import Floats
from stefan_gpu._solvers.paths.circulant import eigenvalues

STRIDES = 2 ** np.arange(1, 7)
_BATCH_POINTS, _COLUMNS = 2**18, 512
_FEWEST_POINTS = 32  # A subgrid with fewer is too far from the limit for two terms to describe.


class Sample(NamedTuple):
    """The mean estimate of beta for each stride on grids of one size, and their covariance."""

    points: int
    mean: Floats
    covariance: Floats


class Fit(NamedTuple):
    beta: float
    stderr: float
    misfit: float  # chi-squared for each degree of freedom, which should be near 1


def shortfalls(hurst: float, points: int, paths: int) -> Floats:
    """Estimates of beta: a row for each path, and a column for each stride."""
    random = np.random.Generator(np.random.SFC64([points, round(1000 * hurst)]))
    rows = max(_BATCH_POINTS // points, 1)
    # Summing the noise divides each frequency by 2 sin(angle / 2), and turns its phase.
    angles = np.pi * np.arange(1, points // 2 + 1) / points
    weights = np.sqrt(eigenvalues(hurst, points // 2)[1:] * points / 2) / (2 * np.sin(angles))
    weights[-1] *= np.sqrt(2)
    scales, found = np.append(0, weights).astype(np.float32), []
    for _ in range(-(-paths // rows)):
        normals = random.standard_normal((rows, points + 2), np.float32).view(np.complex64)
        z = fft.irfft(normals * scales).reshape(rows, -1, _COLUMNS)
        # A minimum is the maximum of the reflected path, which has the same law.
        found.append((_gaps(z.max(axis=1)) + _gaps(-z.min(axis=1))) / 2)
    return np.concatenate(found) / (STRIDES**hurst - 1)


def _gaps(maxima: Floats) -> Floats:
    """From the maxima of many subgrids: by how much those of each stride fall short on average."""
    maxima, means = np.ascontiguousarray(maxima.T), {}
    while len(maxima) > 1:
        maxima = np.maximum(*np.split(maxima, 2))
        means[len(maxima)] = maxima.mean(axis=0, dtype=np.float64)
    return np.transpose([means[1] - means[stride] for stride in STRIDES.tolist()])


def sample(hurst: float, points: int, paths: int) -> Sample:
    found = shortfalls(hurst, points, paths)
    return Sample(points, found.mean(axis=0), np.cov(found.T) / len(found))


def fit(hurst: float, samples: list[Sample], second_order: float = 1.5) -> Fit:
    """Fits the shortfall beta * d**H * (1 + a * d**k + b * d**(second_order * k)).

    The order k = 2H is exact for Brownian paths, and is the one that rough paths show. Smooth paths
    show hardly any such term.
    """
    orders = min(2 * hurst, 1) * np.array([0, 1, second_order])
    rows = []
    for points, mean, covariance in samples:
        strides = STRIDES[points >= STRIDES * _FEWEST_POINTS][:, None]
        terms = (strides ** (hurst + orders) - 1) / (strides**hurst - 1) / points**orders
        root = linalg.cholesky(covariance[: len(strides), : len(strides)], lower=True)
        rows.append(linalg.solve(root, np.column_stack([terms, mean[: len(strides)]])))
    whitened = np.vstack(rows)
    terms, values = whitened[:, :-1], whitened[:, -1]
    coefficients, residual, *_ = np.linalg.lstsq(terms, values)
    stderr = math.sqrt(np.linalg.inv(terms.T @ terms)[0, 0])
    return Fit(coefficients[0], stderr, residual[0] / (len(values) - len(orders)))


def _effort(hurst: float) -> dict[int, int]:
    """The paths for each size of grid that give a bound of 0.1%.

    That is out of reach below H = 0.25, where paths approach the limit too slowly.
    """
    if hurst >= 0.45:
        return dict.fromkeys((2**9, 2**11), 1_000_000)
    if 0.25 <= hurst < 0.3:
        return dict.fromkeys((2**9, 2**11, 2**13, 2**15), 1_000_000) | {2**17: 500_000}
    return dict.fromkeys((2**9, 2**11, 2**13, 2**15), 500_000)


def _kept_sample(folder: Path, hurst: float, points: int, paths: int) -> Sample:
    """A sample is drawn once and kept, so that an interrupted measurement can go on."""
    file = folder / f"{hurst:g}-{points}x{paths}.json"
    if not file.exists():
        _, mean, covariance = sample(hurst, points, paths)
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps([mean.tolist(), covariance.tolist()]))
    return Sample(points, *map(np.array, json.loads(file.read_text())))


@click.command()
@click.option("--shrink", default=1, help="Divide the number of paths.")
@click.option("--hurst", "indices", multiple=True, type=float, help="By default 0.15 to 0.95.")
@click.option("--folder", default="results/overshoot", type=Path, help="Keeps the samples.")
def main(shrink: int, indices: tuple[float, ...], folder: Path) -> None:
    """Prints the best values of stefan_gpu/_model/overshoot.py, in about an hour.

    The bound is two standard errors, plus the change that another second order makes.
    """
    for hurst in indices or (np.arange(3, 20) / 20).tolist():
        sizes = _effort(hurst).items()
        samples = [_kept_sample(folder, hurst, points, paths // shrink) for points, paths in sizes]
        best, other = fit(hurst, samples), fit(hurst, samples, second_order=2.0)
        bound = (2 * best.stderr + abs(other.beta - best.beta)) / best.beta
        click.echo(f"{hurst:.2f}  {best.beta:.5f} ± {bound:.3%}  misfit {best.misfit:.1f}")


if __name__ == "__main__":
    main()
