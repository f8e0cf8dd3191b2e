"""Fractional paths by local bisection, bit for bit as in kernels/bisection.h.

Paths are refined in blocks of 32 spans, each with its own margin.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.progress import checkpoint
from ..._base.types import Counts, Singles, Words
from ..paths import COARSE_SPANS, TAPS, Bisection
from . import draws

_BLOCKS = 2**9  # at a time, so that temporaries stay in cache


class Blocks(NamedTuple):
    paths: NDArray[np.intp]  # each one's place among the particles
    firsts: Counts  # its first span
    values: Singles


def _coarse_grid(params: Any, paths: Bisection, ids: Words) -> Singles:
    filters = paths.filters
    z = _normals(params, draws.Purpose.COARSE, ids, np.zeros(1, np.int64), int(filters.normals))
    for j in range(min(draws.sobol_normals(params), z.shape[1])):
        z[:, j] = draws.normal(draws.sobol_normal_word(params, j, ids))
    points = np.zeros((len(ids), COARSE_SPANS + 2 * int(filters.margin) + 1), np.float32)
    known = points[:, : filters.points]
    known += paths.factor[0, : filters.points]
    for j, row in enumerate(paths.factor[1:, : filters.points]):
        known += row * z[:, j, None]
    return points


def _normals(params: Any, purpose: draws.Purpose, ids: Words, nodes: Counts, count: int) -> Singles:
    """So many for each particle, four a node, from its first node on."""
    words = draws.random_words(
        params, purpose, ids[:, None], nodes[:, None] + np.arange(-(-count // 4))
    )
    return draws.normal(np.stack(list(words), axis=-1).reshape(len(ids), -1))[:, :count]


def _bisected(params: Any, filters: Any, level: int, ids: Words, blocks: Blocks) -> Blocks:
    """The two halves of each block, on the next level."""
    half, points = int(filters.half), blocks.values
    count, reach = COARSE_SPANS + 2 * half, TAPS - 1
    nodes, skipped = divmod((level << 26) + 256 - half - reach, 4)
    z = _normals(
        params,
        draws.Purpose.MIDPOINTS,
        ids,
        nodes + blocks.firsts // 4,
        skipped + count + 2 * reach,
    )

    def at(array: Singles, first: int) -> Singles:
        return array[:, first : first + count]

    middles = at(z, skipped + reach) * filters.taps[level, 0]
    for j in range(1, TAPS):
        middles += (at(z, skipped + reach - j) + at(z, skipped + reach + j)) * filters.taps[
            level, j
        ]
    for j in reversed(range(half)):
        middles += (at(points, half - j) + at(points, half + 1 + j)) * filters.weights[j]
    finer = np.empty((len(points), 2 * count + 1), np.float32)
    finer[:, ::2], finer[:, 1::2] = points[:, half:-half], middles
    return Blocks(
        np.tile(blocks.paths, 2),
        np.append(2 * blocks.firsts, 2 * blocks.firsts + COARSE_SPANS),
        np.vstack([finer[:, :-COARSE_SPANS], finer[:, COARSE_SPANS:]]),
    )


def points_within(
    params: Any, paths: Bisection, limits: Singles, ids: Words, starts: Singles
) -> Iterator[tuple[Counts, NDArray[np.intp], Singles]]:
    """The steps, places in `ids` and positions of the points under the ceilings.

    A path is followed up to its first point under a floor, and perhaps a little further.
    """
    filters, spans = paths.filters, np.arange(COARSE_SPANS)
    levels, margin = int(filters.levels), int(filters.margin)
    sunk = np.full(len(ids), np.iinfo(np.int64).max)

    def visit(level: int, blocks: Blocks) -> Iterator[tuple[Counts, NDArray[np.intp], Singles]]:
        checkpoint()
        index, start = blocks.firsts[:, None] + spans, starts[blocks.paths, None]
        floors, ceilings = limits[:, (COARSE_SPANS << level) - COARSE_SPANS + index]
        points = blocks.values[:, margin : margin + COARSE_SPANS + 1]
        positions, ends = start + points[:, 1:], (index + 1) << (levels - level)
        np.minimum.at(
            sunk, blocks.paths, np.where(positions <= floors, ends, sunk.max()).min(axis=1)
        )
        wanted = index << (levels - level) < sunk[blocks.paths, None]
        if level == levels:
            found = wanted & (positions <= ceilings)
            yield ends[found], blocks.paths[np.nonzero(found)[0]], positions[found]
            return
        lowest = start + (np.minimum(points[:, :-1], points[:, 1:]) - filters.reach[level])
        near = np.flatnonzero((wanted & (lowest <= ceilings)).any(axis=1))
        near = near[np.argsort(blocks.firsts[near], kind="stable")]
        for first in range(0, len(near), _BLOCKS):
            some = Blocks._make(column[near[first : first + _BLOCKS]] for column in blocks)
            yield from visit(level + 1, _bisected(params, filters, level, ids[some.paths], some))

    for first in range(0, len(ids), 2 * _BLOCKS):
        places = np.arange(first, min(first + 2 * _BLOCKS, len(ids)))
        yield from visit(0, Blocks(places, 0 * places, _coarse_grid(params, paths, ids[places])))
