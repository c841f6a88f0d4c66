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
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from parabolix.jit.compilation import Array

WIDTH = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, as does each row whose length is a multiple of `WIDTH`."""
    size = math.prod(shape)
    spare = np.zeros(size + WIDTH)
    skip = -(spare.ctypes.data // 8) % WIDTH
    return spare[skip : skip + size].reshape(shape)


class _Lanes(types.Type):
    """`WIDTH` values of the type `scalar`. One such value converts to it, by repetition."""

    def __init__(self, name: str, scalar: Any, machine_type: Any) -> None:
        super().__init__(name)
        self.scalar, self.machine_type = scalar, machine_type

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if types.unliteral(other) == self.scalar else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if types.unliteral(other) == self.scalar else None


VECTOR = _Lanes("parabolix.vector", types.float64, _DOUBLES)
MASK = _Lanes("parabolix.mask", types.boolean, ir.VectorType(ir.IntType(1), WIDTH))


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.machine_type)


def _shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), WIDTH)(lanes))


def spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.VectorType(value.type, WIDTH)(None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return _shuffled(builder, first, first, [0] * WIDTH)


for _scalar in (types.Float, types.Boolean):
    lower_cast(_scalar, _Lanes)(lambda _, builder, __, ___, value: spread(builder, value))


def _define(
    function: Callable[..., Any],
    emit: Callable[..., Any],
    given: Any = VECTOR,
    result: Any = VECTOR,
) -> None:
    """An operation on two values, of which one may be a scalar."""
    pairs = [(given, given), (given.scalar, given), (given, given.scalar)]
    type_callable(function)(lambda _: lambda a, b: result if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(
            lambda _, builder, __, values: emit(builder, *(spread(builder, v) for v in values))
        )


def _define_unary(function: Callable[..., Any], emit: Callable[..., Any], given: Any) -> None:
    type_callable(function)(lambda _: lambda a: given if a == given else None)
    lower_builtin(function, given)(lambda _, builder, __, values: emit(builder, *values))


def _absolute(builder: Any, value: Any) -> Any:
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fabs.v{WIDTH}f64")
    return builder.call(function, [value])


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def larger(a: Any, b: Any) -> Any:
    """The maximum in each lane, which is NaN where b is."""
    raise TypeError("larger works only inside a kernel")


def left_of(before: Any, here: Any) -> Any:
    """Each number's left neighbour, given the vector before."""
    raise TypeError("left_of works only inside a kernel")


def right_of(here: Any, after: Any) -> Any:
    raise TypeError("right_of works only inside a kernel")


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _arithmetic(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _comparison(_code), VECTOR, MASK)
for _operation in (operator.and_, operator.iand):
    _define(_operation, lambda builder, a, b: builder.and_(a, b), MASK, MASK)
for _operation in (operator.or_, operator.ior):
    _define(_operation, lambda builder, a, b: builder.or_(a, b), MASK, MASK)
_define_unary(operator.neg, lambda builder, a: builder.fneg(a), VECTOR)
_define_unary(operator.invert, lambda builder, a: builder.not_(a), MASK)
_define_unary(abs, _absolute, VECTOR)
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

    return VECTOR(array, types.intp), emit


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, VECTOR), emit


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
