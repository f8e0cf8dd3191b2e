"""Copies of SciPy's new-style distributions that are the same distribution.

Some of their classes choose another class when they are made without arguments, as pickle and
deepcopy make them: a copy of Normal(mu=1, sigma=0.1) is the standard normal.
"""

import copy
from typing import Any


def _blank(kind: type) -> Any:
    return object.__new__(kind)


class _Faithful:
    """Its copy or its pickle is a copy of the distribution that it holds."""

    def __init__(self, distribution: Any) -> None:
        self._kind, self._state = type(distribution), faithful(vars(distribution))

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (self._kind,), self._state


def faithful(value: Any) -> Any:
    """A stand-in for `value`, to be copied or pickled."""
    if type(value) in (list, tuple):
        return type(value)(map(faithful, value))
    if type(value) is dict:
        return {name: faithful(item) for name, item in value.items()}
    is_scipy = any(kind.__name__ == "_ProbabilityDistribution" for kind in type(value).__mro__)
    return _Faithful(value) if is_scipy else value


def copied(distribution: Any) -> Any:
    return copy.deepcopy(faithful(distribution))
