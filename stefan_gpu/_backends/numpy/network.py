"""Networks in NumPy: every path at every step, without pruning, for many replicates at once."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._base.progress import Meter, checkpoint
from ..._base.types import Singles, Words
from ..job import Quantiles, single_positions
from ..network.job import SURVIVES, Failures, NetworkJob
from ..network.layout import FROM_LAW, FROM_POSITIONS, Layout
from ..spans import Span, children
from . import draws
from .bridges import split


def solve_network(job: NetworkJob, meter: Meter) -> Failures:
    """Go step by step, and repeat an implicit step until nobody else fails."""
    layout, failures = job.layout, Failures.none(job.shape)
    by_node = job.replicates, len(layout.nodes), layout.particles
    hit_steps, hit_values = (array.reshape(by_node) for array in failures)
    replicate, node = np.ogrid[: job.replicates, : len(layout.nodes)]
    weights, pressures = layout.weight_matrix(), np.zeros(by_node[:2], np.int64)
    for step, values in enumerate(every_step(job)):
        values = values.reshape(by_node)
        while True:
            checkpoint()
            barriers = job.barriers(pressures, replicate, node, step)
            fails = (values <= barriers[..., None]) & (hit_steps == SURVIVES)
            if not fails.any():
                break
            hit_steps[fails], hit_values[fails] = step, values[fails]
            pressures += (weights @ fails.sum(axis=2, dtype=np.int64).T).T
            if not layout.is_implicit:
                break
        meter(step / layout.steps)
    return failures


def every_step(job: NetworkJob) -> Iterator[Singles]:
    """Yield the paths' values at each step in turn, with a row for each replicate."""
    layout, record = job.layout, job.params()
    params = SimpleNamespace(**{name: record[name] for name in record.dtype.names})
    params.first_replicate += np.arange(job.replicates, dtype=np.uint32)[:, None]
    ids = np.arange(job.shape[1], dtype=np.uint32)[None]
    words = draws.end_words(params, ids)
    starts = _starts(params, layout, words[0])
    ends = starts + (draws.normal(words[1]) * params.end_deviation + params.end_mean)
    noisy = np.repeat(layout.nodes["noisy"] > 0, layout.particles)

    def after_the_start_of(span: Span, left: Singles, right: Singles) -> Iterator[Singles]:
        if span.end - span.begin == 1:
            yield np.where(noisy, right, starts)
        elif span.end > span.begin:
            _, values = split(params, ids, span, left, right)
            for i, part in enumerate(children(layout.steps, span)):
                yield from after_the_start_of(part, values[i], values[i + 1])

    yield starts
    yield from after_the_start_of(Span(1, 0, layout.steps), starts, ends)


def _starts(params: Any, layout: Layout, words: Words) -> Singles:
    """Compute `start_in_node` of kernels/network.h for every particle."""
    nodes, particles = layout.nodes, layout.particles
    words = words.reshape(-1, len(nodes), particles)
    starts, within = np.zeros(words.shape, np.float32), np.arange(particles, dtype=np.uint32)
    given = nodes["start_kind"] == FROM_POSITIONS
    starts[:, given] = layout.positions[nodes["first_value"][given, None] + within]
    drawn = nodes["start_kind"] == FROM_LAW
    first_cells = np.unique(nodes["first_value"][drawn]).tolist()
    for first, end in zip(first_cells, [*first_cells[1:], None], strict=False):
        members = drawn & (nodes["first_value"] == first)
        knots, base, slope, guide = layout.laws
        table = Quantiles(knots[first:end], base[first:end], slope[first:end], guide)
        values = draws.initial_positions(params, table, within, words[:, members])
        starts[:, members] = single_positions(values * nodes["law_scale"][members, None])
    return starts.reshape(len(words), -1)
