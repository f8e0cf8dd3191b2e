"""The paper's particle schemes, written as it states them."""

import numpy as np


def absorbed_counts(alpha, start, z, scheme="implicit", shift=0.0):
    """The count at each step, and each particle's first step at or under the boundary."""
    n, points = z.shape
    hit, steps, counts = np.zeros(n, bool), np.full(n, -1), []
    for k in range(points):
        y = np.asarray(start, np.float64) + z[:, k]
        count = hit.sum()
        while True:
            now = hit | (y <= alpha * count / n + (shift if k else 0.0))
            if scheme == "explicit" or now.sum() == count:
                break
            count = now.sum()
        counts.append(count)
        steps[now & ~hit], hit = k, now
    return np.array(counts), steps
