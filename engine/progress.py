"""A progress bar that shows only on a terminal, and only once a march has proved long.

Ctrl-C reaches only the main thread, so this is also where a march on another one is stopped.
"""

from __future__ import annotations

import threading
import time
from concurrent.futures import CancelledError
from typing import Any

from parabolix.timestepping.schedule import Block

_PATIENCE = 1.0
worker = threading.local()
"""A pool gives each of its threads the event `worker.abandoned`."""


class Progress:
    """A context whose value takes each block of steps as it is finished."""

    def __init__(self, span: float) -> None:
        self._span, self._done, self._started = span, 0.0, time.monotonic()
        self._bar: Any = None

    def __call__(self, block: Block) -> None:
        if hasattr(worker, "abandoned") and worker.abandoned.is_set():
            raise CancelledError
        covered = abs(block.times[-1] - block.times[0])
        self._done += covered
        if self._bar is not None:
            self._bar.update(max(0.0, min(covered, self._span - self._bar.n)))
        elif time.monotonic() - self._started > _PATIENCE and self._done < 0.9 * self._span:
            from tqdm import tqdm

            self._bar = tqdm(
                desc="Marching",
                total=self._span,
                initial=self._done,
                disable=None,
                leave=False,
                bar_format="{l_bar}{bar}| {remaining} left",
            )

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
