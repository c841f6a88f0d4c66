"""A guard against grids that could only end in swapping or being killed."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

from parabolix.errors import ProblemError

_NODAL_VECTORS = {False: (60, 60, 80), True: (70, 180, 250)}
"""Vectors of the grid for each unknown, by dimension, under linear solves and Newton's method."""


def _available() -> float:
    """The least of the machine's memory, a container's, and what is left of the process's limit."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource  # Not on Windows.

        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - int(used) * resource.getpagesize())
    return min(limits)


def check_memory(counts: Sequence[int], vectors: float, remedy: str = "Use fewer nodes.") -> None:
    needed = 8.0 * vectors * math.prod(counts)
    if needed >= 1e8 and needed > (available := _available()):
        raise ProblemError(
            f"A grid of {' × '.join(map(str, counts))} nodes needs about {needed / 1e9:,.1f} GB of "
            f"memory, and there are {available / 1e9:.1f} GB. {remedy}"
        )


def check_grid(counts: Sequence[int], ranks: int = 1) -> None:
    """For a solve on so many nodes along each axis, whose memory the `ranks` share."""
    check_memory(counts, (32 if len(counts) == 1 else 10) / ranks)


def check_solve(counts: Sequence[int], kept: int, nodal_unknowns: int, uses_newton: bool) -> None:
    """For a solve that keeps so many vectors, and assembles so many unknowns node by node."""
    work = _NODAL_VECTORS[uses_newton][min(len(counts), 3) - 1] * nodal_unknowns
    remedy = "Save fewer times, or use fewer nodes." if kept > work + 10 else "Use fewer nodes."
    check_memory(counts, kept + work, remedy)
