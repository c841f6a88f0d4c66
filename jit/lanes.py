"""Kernels that are written once, and run on one problem or on `WIDTH` of them side by side.

Such a kernel sees arrays whose entries are floats or vectors. It uses arithmetic and comparisons
as they are, and `select` and `any_lane` in place of branches on the data. Outside it, the same
memory is an array of floats with a last axis over the lanes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, update_wrapper
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from parabolix.jit.compilation import JIT_DISABLED, Array, routine, subroutine
from parabolix.jit.vectors import MASK, VECTOR, WIDTH, spread

Lanes = Any
"""A float or a vector, a flag or a mask, or an array of them."""
F = TypeVar("F", bound=Callable[..., Any])


def generic(function: F) -> F:
    """A `subroutine` to kernels, which may give it vectors, and a `routine` to Python."""
    if JIT_DISABLED:
        return function
    inner: Any = subroutine(function)
    # Under a name of its own, so that the two do not share a cache file.
    copy = FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ += "_from_python"
    both: Any = update_wrapper(partial(routine(copy)), function)
    both._numba_type_, both.subroutine, both.py_func = inner._numba_type_, inner, function
    return cast(F, both)


def _as_lanes(_: Any, array: Any, lanes: Any) -> Any:
    """A contiguous array with its last axis, which is as long as `lanes`, made into its entries."""
    if array.layout != "C" or len(lanes) not in (1, WIDTH):
        return None
    entry = VECTOR if len(lanes) == WIDTH else types.float64
    result = types.Array(entry, array.ndim - 1, "C", aligned=entry is not VECTOR)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        given = context.make_array(array)(context, builder, values[0])
        view, kept = context.make_array(result)(context, builder), range(result.ndim)
        populate_array(
            view,
            data=builder.bitcast(given.data, view.data.type),
            shape=[builder.extract_value(given.shape, k) for k in kept],
            strides=[builder.extract_value(given.strides, k) for k in kept],
            itemsize=8 * len(lanes),
            meminfo=None,
        )
        return view._getvalue()

    return result(array, lanes), emit


def _select(_: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    if condition == MASK:
        signature = VECTOR(MASK, VECTOR, VECTOR)
    else:
        kind = VECTOR if VECTOR in (then, otherwise) else types.float64
        signature = kind(types.boolean, kind, kind)
    return signature, lambda _, builder, __, values: builder.select(*values)


def _any_lane(_: Any, condition: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.bitcast(spread(builder, values[0]), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(MASK if condition == MASK else types.boolean), emit


as_lanes: Callable[[Array, tuple[int, ...]], Lanes]
select: Callable[[Lanes, Lanes, Lanes], Lanes]
any_lane: Callable[[Lanes], bool]
if JIT_DISABLED:
    # Plain Python takes one problem at a time.
    as_lanes, any_lane = lambda array, _: array[..., 0], bool
    select = lambda condition, a, b: np.float64(a if condition else b)  # noqa: E731
else:
    as_lanes, select, any_lane = map(intrinsic, (_as_lanes, _select, _any_lane))
