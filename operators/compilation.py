"""How kernels are compiled, and when they may use threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
F = TypeVar("F", bound=Callable[..., Any])

# Below this many numbers, waking a second thread costs more than it saves.
_THREADED_FROM = 30_000
_one_launch_at_a_time = threading.Lock()
_launched_in: int | None = None


def _compile(function: F, **options: Any) -> F:
    # Only fused multiply-add: the other fast-math flags assume that NaN never occurs.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so nothing can be cached.
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    return _compile(function)


def subroutine(function: F) -> F:
    """A kernel that only kernels call, and that allocates nothing.

    Without wrappers and reference counts it compiles faster, and slicing in it is free.
    """
    compiled: Any = _compile(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    if template := getattr(compiled, "get_call_template", None):
        # Numba would compile it once more for each constant that it is called with.
        compiled.get_call_template = lambda given, named: template(
            tuple(map(numba.types.unliteral, given)),
            {name: numba.types.unliteral(kind) for name, kind in named.items()},
        )
    return cast(F, compiled)


def inlined(function: F) -> F:
    return _compile(function, inline="always")


def threaded_kernel(function: F) -> F:
    return _compile(function, parallel=True)


def run(
    serial: Callable[..., None], threaded: Callable[..., None], items: int, size: int, *rest: Any
) -> None:
    """Calls `serial(0, items, *rest)`, or `threaded(threads, items, *rest)` where that is safe.

    Numba's fallback thread pool aborts when two Python threads enter it, and GNU OpenMP aborts
    in a forked child, so both cases take the serial kernel, which gives the same numbers.
    """
    global _launched_in
    worthwhile = size >= _THREADED_FROM and items > 1 and _launched_in in (None, os.getpid())
    if worthwhile and _one_launch_at_a_time.acquire(blocking=False):
        try:
            _launched_in = os.getpid()
            threads = numba.get_num_threads()
            if threads > 1:
                threaded(threads, items, *rest)
                return
        finally:
            _one_launch_at_a_time.release()
    serial(0, items, *rest)
