"""How much of a large run takes place on one thread, which no number of cores can shorten."""

import json
import statistics
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import click

from stefan_gpu._backends import get_backend

from . import workloads

_NAMES = [name for name in workloads.WORKLOADS if "α" in name]
_MANY_THREADS = 64
_MOST_IN_PYTHON = 0.04


@dataclass
class _Times:
    compiled: float = 0.0  # seconds in the extension
    shared: float = 0.0  # those of them in which the threads shared the work
    by_task: float = 0.0  # the same, with each job's time divided by its number of tasks


@contextmanager
def _timed_extension() -> Iterator[_Times]:
    """Add up the time of every call of the compiled `System`."""
    native, times = get_backend("cpu").native, _Times()  # type: ignore[attr-defined]
    open_system = native.System

    class TimedSystem:
        def __init__(self, *arguments: Any) -> None:
            began = time.perf_counter()
            self._system = open_system(*arguments)
            times.compiled += time.perf_counter() - began

        def __getattr__(self, name: str) -> Any:
            def timed(*arguments: Any) -> Any:
                began = time.perf_counter()
                result = getattr(self._system, name)(*arguments)
                times.compiled += time.perf_counter() - began
                return result

            return timed

        def __del__(self) -> None:
            shared, by_task = self._system.sharing()
            times.shared += shared
            times.by_task += by_task
            began = time.perf_counter()
            del self._system
            times.compiled += time.perf_counter() - began

    with mock.patch.object(native, "System", TimedSystem):
        yield times


def _shares(name: str, seed: int, shrink: int) -> tuple[float, float, float]:
    with _timed_extension() as times:
        seconds, *_ = workloads.measure(name, seed, 2, shrink)
    return seconds, 1 - times.compiled / seconds, 1 - times.shared / seconds


def _pieces(name: str, shrink: int) -> float:
    """The number of tasks in a job of a run on many threads, as a harmonic mean over the time."""
    cores = mock.patch("stefan_gpu._base.machine.available_cores", lambda: _MANY_THREADS)
    with cores, _timed_extension() as times:
        workloads.measure(name, 0, _MANY_THREADS, shrink)
    return times.shared / times.by_task


def figures(name: str, rounds: int, shrink: int) -> dict[str, float]:
    workloads.measure(name, 0, 2, shrink)  # The first run builds tables and checks the kernels.
    rows = [_shares(name, seed, shrink) for seed in range(rounds)]
    seconds, python, serial = map(statistics.median, zip(*rows, strict=True))
    return {
        "seconds": seconds,
        "share in Python": python,
        "target": _MOST_IN_PYTHON,
        "share on one thread": serial,
        f"pieces for {_MANY_THREADS} threads": _pieces(name, shrink),
    }


@click.command()
@click.option("--rounds", type=click.IntRange(1), default=9)
@click.option("--shrink", type=click.IntRange(1, 1000), default=1, help="Divide the sizes.")
@click.option("--only", type=click.Choice(_NAMES), multiple=True)
def main(rounds: int, shrink: int, only: tuple[str, ...]) -> None:
    """Prints a JSON object for each workload. The shares are those of a run on two threads."""
    warnings.simplefilter("ignore")
    for name in only or _NAMES:
        rounded = {key: round(value, 3) for key, value in figures(name, rounds, shrink).items()}
        click.echo(json.dumps({"workload": name} | rounded, ensure_ascii=False))


if __name__ == "__main__":
    main()
