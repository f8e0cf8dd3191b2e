"""A progress bar on stderr that appears only once a run has proved long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from . import checks

Meter = Callable[[float], None]  # hears the share of the work that is done
Progress = bool | Meter | None

DELAY = 1.0


def silent(fraction: float) -> None:
    """A meter that nobody reads."""


def portion(meter: Meter, index: int, count: float) -> Meter:
    """The meter for the index-th of `count` equal parts of a job."""
    return lambda fraction: meter((index + fraction) / count)


@contextmanager
def metering(progress: Progress, label: str) -> Iterator[Meter]:
    """`progress` is a callback, True, False, or None for a bar if stderr is a terminal."""
    if callable(progress):
        yield progress
        progress(1.0)
        return
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    if not checks.flag("progress", progress):
        yield silent
        return

    due = time.monotonic() + DELAY
    lock = threading.Lock()
    bar: Any = None

    def meter(fraction: float) -> None:
        nonlocal bar
        if time.monotonic() < due:
            return
        with lock:
            if bar is None:
                from rich.console import Console
                from rich.progress import Progress as Bar

                bar = Bar(console=Console(stderr=True), redirect_stdout=False)
                bar.add_task(label, total=1.0)
                bar.start()
            bar.update(bar.task_ids[0], completed=max(fraction, bar.tasks[0].completed))

    try:
        yield meter
        if bar is not None:
            meter(1.0)
    finally:
        if bar is not None:
            bar.stop()


_this_thread = threading.local()


def cancel_on(event: threading.Event) -> None:
    """Only the main thread hears Ctrl-C. This lets it end the calling thread's work too."""
    _this_thread.cancelled = event


def checkpoint() -> None:
    """Long loops call this several times a second."""
    if hasattr(_this_thread, "cancelled") and _this_thread.cancelled.is_set():
        raise CancelledError
