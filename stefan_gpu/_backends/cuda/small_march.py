"""Launches the kernel of kernels/cuda/small_march.cu."""

from typing import Any

import numpy as np

from ..._base.types import Counts
from ..job import Job
from .device import Device
from .search import Fates

# A block reads one word for each particle at every step, so larger systems are left to windows.
SMALL_SYSTEM = 2**12
_NARROW_SYSTEM = 2**10  # particles, up to which a block of 128 threads is enough
# A step costs a block a few microseconds more than it costs in a window, whereas windows cost the
# host about 0.15 µs for each step of each replicate. So a few replicates on a long grid are better
# solved in windows. These are estimates, since no GPU has been timed.
MANY_REPLICATES, SHORT_GRID = 32, 512


def suits_one_block_each(replicates: int, particles: int, steps: int) -> bool:
    """Tell whether a batch of this size should be faster with one block for each replicate."""
    if replicates == 1 or particles > SMALL_SYSTEM:
        return False
    return replicates >= MANY_REPLICATES or steps <= SHORT_GRID


def suits_small_march(job: Job) -> bool:
    """Tell whether `march_small` can solve this job, and should be faster than windows."""
    skips_steps = job.prunes and job.grid.weights is None
    return skips_steps and suits_one_block_each(job.replicates, job.particles, job.steps)


def march_small(
    device: Device, job: Job, params: Any, ends: Any, fates: Fates, hits: Counts
) -> None:
    """Fill in `hits` after step 0. A MemoryError leaves every particle as it was."""
    replicates = job.replicates
    progress = device.upload(np.array([np.ones(replicates), hits[:, 0]], np.uint32))
    counts = device.empty(hits.shape)
    arguments = dict(
        params=params,
        ends=ends,
        turns=device.turns(replicates),
        work=device.empty((replicates, 3, job.particles)),
        **fates._asdict(),
        next_steps=progress[0],
        absorbed_counts=progress[1],
        hits=counts,
    )
    is_wide = job.particles > _NARROW_SYSTEM or device.limits.always_wide
    while True:
        device.launch("march_small", (replicates,), 256 if is_wide else 128, **arguments)
        if progress.get()[0].min() > job.steps:
            break
    hits[:, 1:] = counts.get()[:, 1:]
