"""Threads, as many as the system will start."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .progress import cancel_on


@contextmanager
def helpers(work: Callable[[int], None], count: int) -> Iterator[list[threading.Thread]]:
    """Runs work(0), work(1), ... beside the block. If the block fails, they are cancelled.

    The first error of a helper cancels the others, and is raised when the block ends.
    """
    stop, errors, threads = threading.Event(), [], []

    def guarded(index: int) -> None:
        cancel_on(stop)
        try:
            work(index)
        except BaseException as error:
            errors.append(error)
            stop.set()

    try:
        with suppress(RuntimeError, MemoryError):  # Those that did start share the work.
            for index in range(count):
                thread = threading.Thread(target=guarded, args=(index,))
                thread.start()
                threads.append(thread)
        yield threads
        for thread in threads:
            thread.join()
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    if errors:
        raise errors[0]
