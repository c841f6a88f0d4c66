"""How kernels are compiled, and when they may use threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from parabolix.jit.internals import HAS_CACHE, HAS_PIPELINES, HAS_POOL

if HAS_CACHE:
    from parabolix.jit.cache import KernelCache
if HAS_PIPELINES:
    from parabolix.jit import pipelines

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
F = TypeVar("F", bound=Callable[..., Any])

# Under NUMBA_DISABLE_JIT=1 kernels run as Python, where intrinsics do not exist.
JIT_DISABLED = bool(numba.config.DISABLE_JIT)

# Below this many numbers, waking a second thread costs more than it saves.
_THREADED_FROM = 30_000
_one_launch_at_a_time = threading.Lock()
# PF_FORKNOEXEC, among the flags that Linux shows for a process.
_FORKED_WITHOUT_EXEC = 0x40


def _compile(function: F, is_cached: bool = True, **options: object) -> F:
    # Only fused multiply-add: the other fast-math flags assume that NaN never occurs.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    options["no_cfunc_wrapper"] = True
    dispatcher = numba.njit(**options)(function)
    if is_cached and HAS_CACHE and hasattr(dispatcher, "_cache"):
        dispatcher._cache = KernelCache(cast(FunctionType, function))
    return cast(F, dispatcher)


def _pipeline(name: str) -> dict[str, Any]:
    return {"pipeline_class": getattr(pipelines, name)} if HAS_PIPELINES else {}


def kernel(function: F) -> F:
    return _compile(function)


def routine(function: F) -> F:
    """A kernel that allocates nothing and returns no array.

    Without reference counts it compiles faster, and slicing in it is free.
    """
    return _compile(function, _nrt=False, **_pipeline("RoutineCompiler"))


def subroutine(function: F) -> F:
    """A `routine` that only kernels call. It is compiled and cached as a part of them."""
    compiled: Any = _compile(
        function, False, _nrt=False, no_cpython_wrapper=True, **_pipeline("SubroutineCompiler")
    )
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


def _is_forked() -> bool:
    try:
        after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2]
    except OSError:  # Not Linux, and elsewhere OpenMP survives a fork.
        return False
    return bool(int(after_name.split()[6]) & _FORKED_WITHOUT_EXEC)


def _is_pool_launched() -> bool:
    """In doubt it counts as launched, which is safe."""
    return not HAS_POOL or bool(numba.np.ufunc.parallel._is_initialized)


def _note_fork() -> None:
    global _pool_is_inherited
    _pool_is_inherited = _is_pool_launched()


# Any code may have launched Numba's pool, and the fork may have come before this import.
_pool_is_inherited: bool = _is_pool_launched() and _is_forked()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def thread_count() -> int:
    """How many threads the calling thread may use. Asking does not launch Numba's pool.

    It is 1 in a child forked after the pool was launched, where GNU OpenMP would abort.
    """
    if _pool_is_inherited or JIT_DISABLED:
        return 1
    # `set_num_threads` launches the pool, so until then nobody has called it.
    is_launched = _is_pool_launched()
    in_pool = numba.get_num_threads() if is_launched else numba.np.ufunc.parallel.NUM_THREADS
    # The pool is sized when Numba is imported, but the setting is read again at each compilation.
    return int(min(in_pool, numba.config.NUMBA_NUM_THREADS))


def run(
    serial: Callable[..., None], threaded: Callable[..., None], items: int, size: int, *rest: object
) -> None:
    """Calls `serial(0, items, *rest)`, or `threaded(thread_count(), items, *rest)` if that pays.

    Numba's fallback thread pool aborts when two Python threads enter it, so the second takes the
    serial kernel, which gives the same numbers.
    """
    threads = thread_count() if size >= _THREADED_FROM and items > 1 else 1
    if threads > 1 and _one_launch_at_a_time.acquire(blocking=False):
        try:
            threaded(threads, items, *rest)
        finally:
            _one_launch_at_a_time.release()
    else:
        serial(0, items, *rest)
