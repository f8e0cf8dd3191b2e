"""Networks of banks against a NumPy loop, and two types against one population."""

from collections.abc import Iterator
from dataclasses import replace

from .cases import Case
from .figure import Figure, Results
from .network_work import BLOWING_TYPES, CALM_TYPES

# The arguments of `network_work.banks`, the number of systems, and the gain that is wanted.
# In the dense network about one bank in nine fails, and in the sparse one about one in 200.
_BANKS = {
    "87 banks, dense": ((87, 2000, 0.031, True), 4000, 30),
    "4,548 banks, sparse": ((4548, 12_000, 0.053), 200, 50),
}
_TYPES = {"calm": (CALM_TYPES, 0.5), "blow-up": (BLOWING_TYPES, 1.5)}
_LARGE, _TENTH = "100,000 banks", "10,000 banks"


def cases(shrink: int) -> Iterator[tuple[str, Case]]:
    for name, (banks, systems, _) in _BANKS.items():
        options = {"replicates": max(systems // shrink, 2)}
        ours = Case("network", 0, 1, 1000, 9, options, {"banks": banks})
        yield name, ours
        yield f"{name}, NumPy loop", replace(ours, who="network loop", rounds=2)
    for name, (exposures, alpha) in _TYPES.items():
        particles = 500_000 // shrink
        yield f"two types, {name}", Case("network", 0, particles, 4096, 9, {}, {"types": exposures})
        yield f"one type, {name}", Case("cpu", alpha, 2 * particles, 4096, 9)
    for name, count in ((_LARGE, 10**5 // shrink), (_TENTH, 10**4 // shrink)):
        yield name, Case("network", 0, 1, 1000, 9, {}, {"banks": (count, 10 * count, 0.04)})


def figures(results: Results) -> Iterator[Figure]:
    def ratio(over: str, under: str) -> tuple[str, float]:
        return f"{over} / {under}", results[over]["seconds"] / results[under]["seconds"]

    for name, (*_, gain) in _BANKS.items():
        yield Figure(*ratio(f"{name}, NumPy loop", name), at_least=gain)
    for name in _TYPES:
        yield Figure(*ratio(f"two types, {name}", f"one type, {name}"), at_most=4)
    yield Figure(*ratio(_LARGE, _TENTH), at_most=15)
    yield Figure(f"{_LARGE}: peak MB", results[_LARGE]["peak_bytes"] / 1e6, at_most=500)
