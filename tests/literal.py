"""The paper's particle schemes, written as it states them."""

import numpy as np


def counts_with_feedback(alpha, f, arrived, start, z, scheme="implicit"):
    """`arrived[j]` is the share of a loss that is felt within j steps."""
    n, hit, counts = len(z), np.zeros(len(z), bool), []
    weights = np.diff(arrived, prepend=0)
    for k, column in enumerate(z.T):
        past = sum(alpha * weights[k - i] * f(counts[i] / n) for i in range(k) if weights[k - i])
        count = hit.sum()
        while True:
            at_once = alpha * weights[0] * f(count / n) if alpha * weights[0] else 0.0
            now = hit | (start + column <= at_once + past)
            if scheme == "explicit" or now.sum() == count:
                break
            count = now.sum()
        counts.append(count)
        hit = now
    return np.array(counts)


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
