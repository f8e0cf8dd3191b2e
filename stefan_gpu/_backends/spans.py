"""The tree of time spans along which Brownian paths are bisected. Mirrors kernels/bridge.h."""

from typing import Any, NamedTuple


class Span(NamedTuple):
    node: int
    begin: int
    end: int


class Source(NamedTuple):
    """Where paths are read from: a child span of the pool at `level`, or (-1) the whole grid."""

    level: int
    child: int
    span: Span


def _cut(odd_unit: Any, begin: Any, end: Any) -> Any:
    half = (end - begin) // 2
    return begin + half - (end - begin > odd_unit) * (half & (odd_unit - 1))


def quarters(odd_unit: Any, begin: Any, end: Any) -> list[Any]:
    """The five cuts of a span, or of arrays of spans."""
    middle = _cut(odd_unit, begin, end)
    return [begin, _cut(odd_unit, begin, middle), middle, _cut(odd_unit, middle, end), end]


def children(steps: int, span: Span) -> list[Span]:
    cuts = quarters(steps & -steps, span.begin, span.end)
    return [Span(4 * span.node + i, cuts[i], cuts[i + 1]) for i in range(4)]


def depth(steps: int) -> int:
    """How many four-way splits bring a span down to single steps."""
    return ((steps - 1).bit_length() + 1) // 2
