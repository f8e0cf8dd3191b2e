"""The exact law of bisected paths: every point's coefficient of every normal, in float64."""

import numpy as np
from scipy.spatial import distance

import stefan_gpu as sg
from stefan_gpu._backends.paths import TAPS
from stefan_gpu._base.types import Counts, Floats
from stefan_gpu._model.noise import noise_for
from stefan_gpu._solvers.paths import bisection


def coefficients(hurst: float, steps: int, zoom: float | None = None) -> tuple[Counts, Floats]:
    """Steps of the grid on [0, 1], and a row for each, from the filters that the kernels get.

    With `zoom`, each level refines only 16 spans around that time, which reaches any depth.
    """
    plan = bisection.plan(
        noise_for(sg.FractionalBrownian(hurst, method="bisection")), 1.0, steps, 1.0, True
    )
    filters, half, margin = plan.filters, int(plan.filters.half), int(plan.filters.margin)
    points, first = plan.factor[1:, : filters.points].T.astype(float), 0
    found: dict[int, Floats] = {}
    for level in range(filters.levels + 1):
        size = 1 << int(filters.levels) - level
        found |= {
            (first + i) * size: row for i, row in enumerate(points[margin : len(points) - margin])
        }
        if size == 1:
            break
        if zoom:
            skipped = min(
                max(int(zoom * steps) // size - 8 - first, 0), len(points) - 2 * margin - 17
            )
            points, first = points[skipped : skipped + 2 * margin + 17], first + skipped
        count = len(points) - 1 - 2 * half
        middles = sum(
            float(filters.weights[j])
            * (points[half - j :][:count] + points[half + 1 + j :][:count])
            for j in range(half)
        )
        normals = count + 2 * (TAPS - 1)
        noise = sum(
            float(filters.taps[level, abs(j)]) * np.eye(count, normals, TAPS - 1 + j)
            for j in range(1 - TAPS, TAPS)
        )
        finer = np.zeros((2 * count + 1, points.shape[1] + normals))
        finer[::2, :-normals], finer[1::2] = points[half:-half], np.hstack([middles, noise])
        points, first = finer, 2 * first
    at = np.array(sorted(step for step in found if step <= steps))
    return at, np.array([np.pad(found[k], (0, points.shape[1] - len(found[k]))) for k in at])


def worst_variance_error(hurst: float, steps: int, zoom: float | None = None) -> float:
    """The largest relative error of Var(Z_t - Z_s), over all pairs of those points."""
    at, rows = coefficients(hurst, steps, zoom)
    found = distance.pdist(rows, "sqeuclidean")
    exact = (distance.pdist(at[:, None]) / steps) ** (2 * hurst)
    return float(np.abs(found / exact - 1).max())
