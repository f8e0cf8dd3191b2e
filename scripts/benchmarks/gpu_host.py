"""The host's share of a run on the cuda backend. No GPU is timed.

Each workload runs once under emulation, and every array that the host reads from the device is
recorded. The run is then replayed with a card that answers at once from that recording. What
remains is the Python around the kernels, which no card can shorten. The replay leaves out the
kernels, the transfers, and CuPy's own cost for each call.
"""

import math
import statistics
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import click
import numpy as np
from numpy.typing import NDArray

import stefan_gpu as sg
from stefan_gpu._backends import get_backend, self_check
from tests.harness import cupy_double

from .workloads import BANKS, CAPITAL, CONTINUOUS, LAW

Recording = list[NDArray[Any]]


class Workload(NamedTuple):
    run: Callable[..., Any]  # takes the backend
    target: float  # the most that the host should take, as a share of the cpu run


def workloads(shrink: int) -> dict[str, Workload]:
    """Return the workloads, with `shrink` times fewer systems or particles."""
    example = sg.Problem(1.5, LAW, 0.02)
    generator, banks = np.random.default_rng(1), len(CAPITAL)
    exposures = 0.1 * (generator.random((banks, banks)) < 0.1) * (1 - np.eye(banks))
    network = sg.Network(
        exposures, list(CAPITAL), 1.0, rows="creditors", volatility=0.8, common=sg.Brownian(0.6)
    )
    how: dict[str, Any] = {"seed": 1, "threads": 1, "progress": False}
    study, run = partial(sg.replicate, **how), partial(sg.simulate, **how)
    systems = max(250 // shrink, 2)
    return {
        "250 systems of the banks": Workload(
            partial(study, BANKS, systems, steps=1000, **CONTINUOUS), 1 / 4
        ),
        "the README's replicate": Workload(
            partial(study, example, max(100 // shrink, 2), 1000, 400), 1 / 4
        ),
        "the README's simulate": Workload(partial(run, example, 10**6 // shrink, 3200), 1 / 30),
        "250 networks of 200 banks": Workload(partial(study, network, systems, steps=1000), 1 / 4),
    }


class InstantArray:
    """A device array that holds nothing, and is read from a recording."""

    data = SimpleNamespace(ptr=0)

    def __init__(self, card: "InstantCard", shape: tuple[int, ...], dtype: Any) -> None:
        self._card, self.shape, self.dtype = card, shape, np.dtype(dtype)
        self.size = math.prod(shape)
        self.nbytes = self.size * self.dtype.itemsize

    def __getitem__(self, index: Any) -> "InstantArray":
        return InstantArray(self._card, np.broadcast_to(0, self.shape)[index].shape, self.dtype)

    def fill(self, value: Any) -> None:
        self._card.calls["launches"] += 1

    def set(self, values: NDArray[Any]) -> None:
        self._card.calls["copies"] += 1

    def get(self) -> NDArray[Any]:
        self._card.calls["copies"] += 1
        answer = next(self._card.answers)
        if answer.shape != self.shape:
            raise RuntimeError("the replay asked for another array than the recorded run did")
        return answer.copy()


class InstantCard:
    """Stands in for CuPy's arrays and kernels, and counts the calls that CuPy would get."""

    def __init__(self, recording: Recording) -> None:
        self.answers = iter(recording)
        self.calls: Counter[str] = Counter()

    def launch(self, *arguments: Any, **options: Any) -> None:
        self.calls["launches"] += 1

    @contextmanager
    def installed(self) -> Iterator[None]:
        with (
            mock.patch.object(cupy_double, "empty", partial(InstantArray, self)),
            mock.patch.object(cupy_double.RawModule, "get_function", lambda *_: self.launch),
        ):
            yield


def record(workload: Workload) -> Recording:
    """Run the workload under emulation, and return what the host read from the device."""
    recording: Recording = []
    download = cupy_double.ndarray.get

    def noted(array: Any) -> NDArray[Any]:
        recording.append(download(array))
        return recording[-1].copy()

    with mock.patch.object(cupy_double.ndarray, "get", noted):
        workload.run(backend="cuda")
    return recording


def _cpu_seconds(workload: Workload, backend: str) -> tuple[float, Any]:
    began = time.process_time()
    result = workload.run(backend=backend)
    return time.process_time() - began, result.absorbed


def replay(workload: Workload, recording: Recording, rounds: int) -> dict[str, Any]:
    """Time the host alone and the whole run on one thread of the cpu backend, in turns."""
    host, whole = [], []
    for _ in range(rounds):
        card = InstantCard(recording)
        with card.installed():
            seconds, replayed = _cpu_seconds(workload, "cuda")
        host.append(seconds)
        seconds, counts = _cpu_seconds(workload, "cpu")
        whole.append(seconds)
        if not np.array_equal(replayed, counts):
            raise RuntimeError("the replayed run has other counts than the cpu backend")
    return {
        "host_seconds": statistics.median(host),
        "cpu_seconds": statistics.median(whole),
        "share": statistics.median(np.divide(host, whole).tolist()),
        "target": workload.target,
    } | dict(card.calls)


def host_shares(shrink: int, rounds: int) -> dict[str, dict[str, Any]]:
    """Measure every workload. This replaces CuPy for good, so call it in a process of its own."""
    sys.modules.update(cupy_double.MODULES)
    get_backend("cuda", list(self_check.CHECKS))
    with warnings.catch_warnings(action="ignore"):
        return {
            name: replay(workload, record(workload), rounds)
            for name, workload in workloads(shrink).items()
        }


def lines(shares: dict[str, dict[str, Any]]) -> Iterator[str]:
    """Describe what `host_shares` found."""
    yield "The host's share on cuda, replayed with a card that answers at once. No GPU was timed."
    for name, row in shares.items():
        missed = "  MISSED" if row["share"] > row["target"] else ""
        yield (
            f"{name:<28} host {1e3 * row['host_seconds']:6.1f} ms, one thread of cpu "
            f"{1e3 * row['cpu_seconds']:6.1f} ms, ratio {row['share']:.3f} <= {row['target']:.3f}, "
            f"{row['launches']} launches, {row['copies']} copies{missed}"
        )


@click.command()
@click.option("--shrink", type=click.IntRange(1, 1000), default=1, help="Divide the sizes.")
@click.option("--rounds", type=click.IntRange(1), default=15, help="Time each run so often.")
def main(shrink: int, rounds: int) -> None:
    """Measure the host's share of runs on the cuda backend, without a GPU."""
    click.echo("\n".join(lines(host_shares(shrink, rounds))))


if __name__ == "__main__":
    main()
