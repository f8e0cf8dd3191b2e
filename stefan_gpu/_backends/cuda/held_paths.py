"""Every path of a job over a stretch of steps, as conditional sampling reads them.

Each function yields a stretch's first step, and an array of shape (steps, replicates, paths) that
the next stretch overwrites. Only paths that cannot be made in parts are held whole.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..job import Job
from ..spans import Span, children
from .bisection import Bisector
from .device import Device, blocks

Stretches = Iterator[tuple[int, Any]]
_STRETCH = 256  # steps
_LAUNCH_POINTS = 2**30  # of a stretch, unless a single step has more


def stretch_steps(steps: int, paths: int = 1, bisected: bool = False) -> int:
    """Planning a bisected stretch takes time for every step of the grid, so those are longer."""
    wanted = max(_STRETCH, 4 * math.isqrt(steps)) if bisected else _STRETCH
    return max(min(wanted, steps, _LAUNCH_POINTS // paths), 1)


def _cut_down(steps: int, span: Span, longest: int) -> Iterator[Span]:
    if span.end - span.begin > longest:
        for child in children(steps, span):
            yield from _cut_down(steps, child, longest)
    elif span.end > span.begin:
        yield span


def _with_inner_points(steps: int, span: Span) -> Iterator[Span]:
    if span.end - span.begin > 1:
        yield span
        for child in children(steps, span):
            yield from _with_inner_points(steps, child)


def bridges(device: Device, job: Job, params: Any, ends: Any) -> Stretches:
    longest = stretch_steps(job.steps, job.replicates * job.particles)
    held = device.empty((longest + 1, job.replicates, job.particles), np.float32)
    for span in _cut_down(job.steps, Span(1, 0, job.steps), longest):
        inner = list(_with_inner_points(job.steps, span))
        spans = dict(spans=device.upload(np.array(inner or [span], np.uint32)), count=len(inner))
        grid = blocks(job.particles, rows=job.replicates)
        device.launch("hold_bridges", grid, params=params, ends=ends, **spans, held=held)
        first = span.begin + 1 if span.begin else 0
        yield first, held[first - span.begin : span.end + 1 - span.begin]


def bisected(device: Device, job: Job, params: Any, bisector: Bisector) -> Stretches:
    paths = job.replicates * job.particles
    longest = stretch_steps(job.steps, paths, bisected=True)
    held = device.empty((longest, job.replicates, job.particles), np.float32)
    every = dict(params=params, first_replicate=0, first=0, count=job.particles)
    for first in range(0, job.steps + 1, longest):
        steps = np.arange(first, min(first + longest, job.steps + 1), dtype=np.uint32)
        trace = bisector.tracer(steps, job.replicates)
        trace(**every, path_stride=1, step_stride=paths, out=held)
        yield first, held[: len(steps)]


def whole(
    device: Device, job: Job, tiles: Callable[[int], Iterator[tuple[int, Any]]], single: bool
) -> Stretches:
    """`tiles` gives a replicate's paths, in float32 if `single`."""
    shape = job.steps + 1, job.replicates, job.particles
    held = device.empty(shape, np.float32 if single else np.float64)
    kernel = "hold_single" if single else "hold_double"
    size = dict(points=job.steps + 1, n=job.replicates * job.particles, held=held)
    for replicate in range(job.replicates):
        for first, tile in tiles(replicate):
            rows = dict(tile=tile, first=replicate * job.particles + first, rows=len(tile))
            device.launch(kernel, blocks(tile.size, 1024), **rows, **size)
    longest = stretch_steps(job.steps, job.replicates * job.particles)
    for first in range(0, job.steps + 1, longest):
        yield first, held[first : first + longest]
