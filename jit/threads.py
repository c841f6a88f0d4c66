"""Shares the members of a batch among threads, for kernels that release the interpreter's lock."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError

from parabolix.jit.compilation import thread_count

_WORTH_A_THREAD = 4e-4
"""Seconds of work. Starting and joining a thread takes a quarter of that."""
_PIECES_PER_THREAD = 4
_worker = threading.local()


def stop_if_abandoned() -> None:
    """Ctrl-C reaches only the main thread, so long work on another must call this now and then."""
    if getattr(_worker, "failures", None):
        raise CancelledError


def share(work: Callable[[int, int], None], count: int, seconds: float, granule: int = 1) -> None:
    """Calls `work(first, last)` on ranges that cover `count` items and take about `seconds` in all.

    Ranges start at multiples of `granule`, so that results do not depend on the number of threads.
    """
    granules = -(-count // granule)
    wanted = min(granules, int(seconds / _WORTH_A_THREAD))
    threads = min(wanted, thread_count()) if wanted > 1 else 1
    if threads == 1:
        return work(0, count)
    length = granule * -(-granules // min(wanted, _PIECES_PER_THREAD * threads))
    firsts, failures = iter(range(0, count, length)), list[BaseException]()

    def take_turns() -> None:
        _worker.failures = failures
        try:
            for first in firsts:
                stop_if_abandoned()
                work(first, min(first + length, count))
        except BaseException as error:
            failures.append(error)
        finally:
            _worker.failures = None

    others = [threading.Thread(target=take_turns) for _ in range(threads - 1)]
    try:
        for thread in others:
            thread.start()
        take_turns()
        for thread in others:
            thread.join()
    except BaseException as error:
        failures.append(error)
        raise
    if failures:
        raise failures[0]
