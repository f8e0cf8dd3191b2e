"""Nonlinear and delayed feedback, against the linear and instant run of about the same loss."""

from collections.abc import Iterator
from dataclasses import replace

from scipy import stats

from .cases import Case
from .figure import Figure, Results

_LINEAR = "linear feedback"
_TARGETS = {"logarithmic feedback": 1.5, "exponential delay": 4, "fixed delay": 4}


def cases(shrink: int) -> Iterator[tuple[str, Case]]:
    linear = Case("cpu", 0.5, 10**6 // shrink, 4096, 15)
    delayed = replace(linear, problem={"delay": stats.expon(scale=0.0005)})
    yield _LINEAR, linear
    yield "logarithmic feedback", replace(linear, problem={"feedback": "log"})
    yield "exponential delay", delayed
    yield "fixed delay", replace(linear, problem={"delay": 0.0005})
    yield "exponential delay, 16 N", replace(delayed, steps=16 * 4096, rounds=5)


def figures(results: Results) -> Iterator[Figure]:
    for name, target in _TARGETS.items():
        ratio = results[name]["seconds"] / results[_LINEAR]["seconds"]
        yield Figure(f"{name} / {_LINEAR}", ratio, at_most=target)
    ratio = results["exponential delay, 16 N"]["seconds"] / results["exponential delay"]["seconds"]
    yield Figure("exponential delay, 16 N / N", ratio, at_most=16)
