"""A guard against grids that could only end in swapping or being killed."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

from parabolix.errors import ProblemError


def check_memory(counts: Sequence[int], vectors: float) -> None:
    needed = 8.0 * vectors * math.prod(counts)
    if needed < 1e8:
        return
    limits = []
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):  # A container may allow less.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if limits and needed > min(limits):
        raise ProblemError(
            f"A grid of {' × '.join(map(str, counts))} nodes needs about {needed / 1e9:,.1f} GB of "
            f"memory, and there are {min(limits) / 1e9:.1f} GB. Use fewer nodes."
        )


def check_grid(counts: Sequence[int], ranks: int = 1) -> None:
    """For a solve on so many nodes along each axis, whose memory the `ranks` share."""
    check_memory(counts, (32 if len(counts) == 1 else 10) / ranks)
