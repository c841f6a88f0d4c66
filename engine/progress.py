"""A progress bar that shows only on a terminal, and only once a march has proved long."""

from __future__ import annotations

import threading
import time
from typing import Any

from parabolix.jit.threads import stop_if_abandoned

_PATIENCE = 1.0
_one_at_a_time = threading.Lock()


class Progress:
    """A context whose value is told of each amount of the `total` as it is done."""

    def __init__(self, total: float) -> None:
        self._total, self._done, self._started = total, 0.0, time.monotonic()
        self._bar: Any = None

    def __call__(self, amount: float, _: int = 0) -> None:
        stop_if_abandoned()
        self._done += amount
        if time.monotonic() - self._started < _PATIENCE:
            return
        with _one_at_a_time:
            if self._bar is not None:
                self._bar.update(max(0.0, min(amount, self._total - self._bar.n)))
            elif self._done < 0.9 * self._total:
                from tqdm import tqdm

                self._bar = tqdm(
                    desc="Marching",
                    total=self._total,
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
