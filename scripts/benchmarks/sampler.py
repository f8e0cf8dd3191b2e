"""A driver from a function, against the time that the function alone needs for the same paths."""

from collections.abc import Iterator
from dataclasses import replace

import stefan_gpu as sg

from .baselines import brownian_paths
from .cases import Case
from .figure import Figure, Results

_ALONE = "the function alone"
_TARGETS = {"Sampler, calm": 1.5, "Sampler, blow-up": 2.5}
_PARALLEL = "Sampler, calm, thread_safe"
_MOST_MEGABYTES = 400


def cases(shrink: int) -> Iterator[tuple[str, Case]]:
    calm = Case("cpu", 0.5, 10**6 // shrink, 1000, 3, {}, {"driver": sg.Sampler(brownian_paths)})
    yield _ALONE, replace(calm, who="function")
    yield "Sampler, calm", calm
    yield "Sampler, blow-up", replace(calm, alpha=1.5)
    yield _PARALLEL, replace(calm, problem={"driver": sg.Sampler(brownian_paths, thread_safe=True)})


def figures(results: Results) -> Iterator[Figure]:
    for name in (*_TARGETS, _PARALLEL):
        ratio = results[name]["seconds"] / results[_ALONE]["seconds"]
        yield Figure(f"{name} / {_ALONE}", ratio, at_most=_TARGETS.get(name))
        yield Figure(f"{name}: peak MB", results[name]["peak_bytes"] / 1e6, at_most=_MOST_MEGABYTES)
