"""Eight numbers as one value inside a kernel, for loops that LLVM does not vectorise well.

LLVM splits such a value into whatever registers the processor has. Nothing here checks bounds.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from parabolix.operators.compilation import Array

WIDTH = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


def aligned_zeros(*shape: int) -> Array:
    """It starts on a cache line, as then does each row whose length is a multiple of `WIDTH`."""
    size = math.prod(shape)
    spare = np.zeros(size + WIDTH)
    skip = -(spare.ctypes.data // 8) % WIDTH
    return spare[skip : skip + size].reshape(shape)


class _VectorType(types.Type):
    pass


_VECTOR = _VectorType("parabolix.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), WIDTH)(lanes))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(_DOUBLES(None), value, ir.IntType(32)(0))
    return _shuffled(builder, first, first, [0] * WIDTH)


def _define(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """An operation on two vectors, or on a float and a vector."""
    pairs = [(_VECTOR, _VECTOR), (types.float64, _VECTOR)]
    type_callable(function)(lambda _: lambda a, b: _VECTOR if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(
            lambda _, builder, __, values: emit(builder, *(_spread(builder, v) for v in values))
        )


def larger(a: Any, b: Any) -> Any:
    """The maximum in each lane, which is NaN where b is."""
    raise TypeError("larger works only inside a kernel")


def left_of(before: Any, here: Any) -> Any:
    """Each number's left neighbour, given the vector before."""
    raise TypeError("left_of works only inside a kernel")


def right_of(here: Any, after: Any) -> Any:
    raise TypeError("right_of works only inside a kernel")


_FUSING = {"flags": ["contract"]}
for _add in (operator.add, operator.iadd):
    _define(_add, lambda builder, a, b: builder.fadd(a, b, **_FUSING))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, **_FUSING))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, **_FUSING))
_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(left_of, lambda builder, a, b: _shuffled(builder, a, b, [*range(WIDTH - 1, 2 * WIDTH - 1)]))
_define(right_of, lambda builder, a, b: _shuffled(builder, a, b, [*range(1, WIDTH + 1)]))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _DOUBLES.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    """The vector at a flat index of a contiguous array."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _VECTOR(array, types.intp), emit


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, _VECTOR), emit


def _transpose(_: Any, source: Any, i: Any, stride: Any, target: Any, j: Any, step: Any) -> Any:
    """Copies a square whose rows start at i, i + stride, … to the rows at j, j + step, …"""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def row(kind: Any, place: Any, k: int) -> Any:
            array, first, apart = place
            index = builder.add(first, builder.mul(apart, apart.type(k)))
            return _address(context, builder, kind, array, index)

        rows = [builder.load(row(source, values[:3], k), align=8) for k in range(WIDTH)]
        # Each round swaps one bit of the row's number with that bit of the lane's.
        for bit in (1, 2, 4):
            low = [lane - bit + WIDTH if lane & bit else lane for lane in range(WIDTH)]
            high = [lane + bit for lane in low]
            rows = [
                _shuffled(builder, rows[k & ~bit], rows[k | bit], high if k & bit else low)
                for k in range(WIDTH)
            ]
        for k, vector in enumerate(rows):
            builder.store(vector, row(target, values[3:], k), align=8)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


load, store, transpose = map(intrinsic, (_load, _store, _transpose))
