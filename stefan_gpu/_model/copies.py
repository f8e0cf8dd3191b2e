"""Copies of SciPy's new-style distributions that are the same distribution.

Some of their classes choose another class when they are made without arguments, as pickle and
deepcopy make them: a copy of Normal(mu=1, sigma=0.1) is the standard normal. And they mark
an unset tolerance by one particular object, which a copy replaces.
"""

import copy
from typing import Any


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _unset() -> Any:
    from scipy import stats

    return stats.Normal().tol


class _Unset:
    def __reduce__(self) -> tuple[Any, ...]:
        return _unset, ()


class _Faithful:
    """Its copy or its pickle is a copy of the distribution that it holds."""

    def __init__(self, distribution: Any) -> None:
        state = dict(vars(distribution))
        if "_method_cache" in state:  # Its methods are bound to the original.
            state["_method_cache"] = {}
        self._kind, self._state = type(distribution), faithful(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (self._kind,), self._state


def faithful(value: Any) -> Any:
    """A stand-in for `value`, to be copied or pickled."""
    if type(value) in (list, tuple):
        return type(value)(map(faithful, value))
    if type(value) is dict:
        return {name: faithful(item) for name, item in value.items()}
    if type(value) is object and value is _unset():
        return _Unset()
    is_scipy = any(kind.__name__ == "_ProbabilityDistribution" for kind in type(value).__mro__)
    return _Faithful(value) if is_scipy else value


def copied(distribution: Any) -> Any:
    return copy.deepcopy(faithful(distribution))
