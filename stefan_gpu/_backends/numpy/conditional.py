"""The scheme with the initial position integrated out, as in kernels/conditional.h."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.progress import checkpoint
from ..._base.types import Floats, Sums
from ..job import Distribution, Job


def _masses(law: Distribution, levels: Floats) -> Sums:
    at = law.cells[np.maximum(np.searchsorted(law.cells["low"], levels, side="right") - 1, 0)]
    inside = np.minimum((levels.clip(at["low"], at["high"]) - at["low"]) * at["slope"], at["mass"])
    return at["before"] + np.where(levels >= at["high"], at["mass"], inside.astype(np.uint64))


def iterate(job: Job, law: Distribution, paths: NDArray[Any], out: Sums) -> None:
    """`paths` has a row for each step."""
    n, total = job.particles, 0
    levels, masses = np.full(n, np.nextafter(law.cells["low"][0], -np.inf)), np.zeros(n, np.uint64)
    for step, shift in enumerate(job.shifts()[0]):
        z, backlog = paths[step, :n].astype(np.float64), list[int]()
        while not backlog or (backlog[-1] and job.params.implicit):
            checkpoint()
            reached = job.feedback.of_count(float(total) / law.total, n) + shift - z
            raised = np.flatnonzero(reached > levels)
            higher = _masses(law, reached[raised])
            backlog.append(int((higher - masses[raised]).sum()))
            levels[raised], masses[raised], total = reached[raised], higher, total + backlog[-1]
        out[step] = total, backlog[0], (backlog - np.minimum.accumulate(backlog)).max()
