"""A call from a kernel back into Python, for users' functions, progress and Ctrl-C."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic


def _call_python(_: Any, address: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        arguments = [python.long_from_longlong(value) for value in values[1:]]
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), arguments)
        for reference in (*arguments, result):
            python.decref(reference)
        python.gil_release(lock)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)

    return types.void(types.int64, types.int64, types.int64), emit


def _call_directly(address: int, first: int, second: int) -> None:
    ctypes.cast(address, ctypes.py_object).value(first, second)


call_python: Callable[[int, int, int], None] = (
    _call_directly if config.DISABLE_JIT else intrinsic(_call_python)
)
"""Calls the function whose `id` is given, with two integers; the caller keeps it alive.

What it raises passes through the kernels. They must then hold no memory of their own.
"""


def _check_signals(_: Any) -> Any:
    def emit(context: Any, builder: Any, *_: Any) -> None:
        python, kind = context.get_python_api(builder), ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals")
        lock = python.gil_ensure()
        status = builder.call(check, [])
        python.gil_release(lock)
        with builder.if_then(cgutils.is_not_null(builder, status), likely=False):
            context.call_conv.return_exc(builder)

    return types.void(), emit


check_signals: Callable[[], None] = (
    (lambda: None) if config.DISABLE_JIT else intrinsic(_check_signals)
)
"""Raises `KeyboardInterrupt` through the kernels after Ctrl-C. Long iterations call it."""
NODES_BETWEEN_CHECKS = 2**21
