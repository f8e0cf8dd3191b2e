"""Measures beta(H): how far a grid's maximum of a fractional path falls short of the path's own.

A grid of spacing d misses the maximum by beta * d**H on average. So on one path, a subgrid of
every m-th point falls short of the whole grid by beta * (m**H - 1) spacings**H. Averaging over
the m subgrids cuts the noise. The paths are periodic: an interval's ends would add a term of
order d, which cannot be told from d**H when H is large.
"""

import click
import numpy as np
from scipy import fft

from stefan_gpu._base.types import Floats
from stefan_gpu._solvers.paths.circulant import eigenvalues

_BATCH_POINTS, _COLUMNS = 2**18, 512


def shortfalls(hurst: float, points: int, paths: int, strides: list[int]) -> Floats:
    """Estimates of beta: a row for each path, and a column for each stride."""
    random, rows = np.random.default_rng([1, points]), max(_BATCH_POINTS // points, 1)
    # Summing the noise divides each frequency by 2 sin(angle / 2), and turns its phase.
    angles = np.pi * np.arange(1, points // 2 + 1) / points
    weights = np.sqrt(eigenvalues(hurst, points // 2)[1:] * points / 2) / (2 * np.sin(angles))
    weights[-1] *= np.sqrt(2)
    scales, found = np.append(0, weights).astype(np.float32), []
    for _ in range(-(-paths // rows)):
        normals = random.standard_normal((rows, points + 2), np.float32).view(np.complex64)
        z = fft.irfft(normals * scales)
        for signed in (z, -z):
            maxima = signed.reshape(rows, -1, _COLUMNS).max(axis=1)
            subgrids = [maxima.reshape(rows, -1, m).max(axis=1).mean(axis=1) for m in strides]
            found.append(maxima.max(axis=1)[:, None] - np.transpose(subgrids))
    pairs = np.reshape(found, (-1, 2, rows, len(strides))).mean(axis=1, dtype=np.float64)
    return pairs.reshape(-1, len(strides)) / (np.array(strides) ** hurst - 1)


@click.command()
@click.option("--paths", default=40_000, help="For each index.")
@click.option("--lowest", default=0.15, help="The index to start from.")
@click.option("--stride", default=8, help="Of the subgrids: a power of two up to 512.")
def main(paths: int, lowest: float, stride: int) -> None:
    """Prints the table of stefan_gpu/_model/overshoot.py, in about ten minutes.

    The last column is from grids 8 times finer, and shows whether the figure has settled.
    Where it is lower by over two standard errors, as for the roughest paths, the table takes it.
    """
    for hurst in (np.arange(round(20 * lowest), 20) / 20).tolist():
        cells = []
        least = 2**14 if hurst < 0.4 else 2**11
        for points, count in ((least, paths), (8 * least, paths // 4)):
            found = shortfalls(hurst, points, count, [stride])
            cells.append(f"{found.mean():.4f} +- {found.std() / len(found) ** 0.5:.4f}")
        click.echo(f"{hurst:.2f}  {'  '.join(cells)}")


if __name__ == "__main__":
    main()
