"""Launches the kernels of kernels/cuda/conditional.cu."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._base.progress import Meter
from ..._base.types import Sums
from ..job import Distribution, Job
from .device import Device, blocks

_REACH_BYTES, _ITERATION_WORDS = 16, 6
_VISITS = 2**27  # to paths in one launch: a fraction of a second for a block


def integrate(
    device: Device,
    job: Job,
    params: Any,
    tiles: Callable[[int], Iterator[tuple[int, Any]]],
    single: bool,
    law: Distribution,
    meter: Meter,
) -> Sums:
    """`tiles` gives a replicate's paths."""
    replicates, n, points = job.replicates, job.particles, job.steps + 1
    kind = "single" if single else "double"
    held = device.empty((replicates, points, n), np.float32 if single else np.float64)
    iterations = device.full((replicates, _ITERATION_WORDS), 0, np.uint64)
    state = dict(
        reaches=device.empty((replicates, n, _REACH_BYTES), np.uint8), iterations=iterations
    )
    state |= dict(
        shifts=device.upload(job.shifts()), out=device.empty((replicates, points, 3), np.uint64)
    )
    table = dict(cells=device.upload(law.cells.view(np.uint8)), guides=device.upload(law.guides))
    table |= dict(size=len(law.cells), guide_count=len(law.guides) - 2, total=law.total)
    table |= dict(guide_low=law.guide_low, guide_scale=law.guide_scale)
    for replicate in range(replicates):
        for first, tile in tiles(replicate):
            place = dict(first=first, rows=len(tile), points=points, n=n, held=held[replicate])
            device.launch(f"hold_{kind}", blocks(tile.size, 1024), tile=tile, **place)
    shape = (replicates,), min(max(n // 4 // 32, 1) * 32, 1024)
    inputs = dict(params=params, paths=held, turns=max(_VISITS // max(n, 2**12), 1), **table)
    while True:
        device.launch(f"integrate_{kind}", *shape, **inputs, **state)
        if (done := int(iterations.get()[:, 0].min())) == points:
            return state["out"].get()
        meter(done / points)
