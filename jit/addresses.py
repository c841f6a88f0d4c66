"""Arrays made from addresses, for kernels that run a program over many arrays."""

from typing import Any

from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

FLOAT_BYTES = 8


def _array_at(_: Any, place: Any) -> Any:
    """The numbers from a place on, as an array that neither owns them nor knows their count."""
    kind = types.Array(types.float64, 1, "C")

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        array, integer = context.make_array(kind)(context, builder), values[0].type
        data = builder.inttoptr(builder.mul(values[0], integer(FLOAT_BYTES)), array.data.type)
        strides = [integer(FLOAT_BYTES)]
        populate_array(array, data, [integer(1)], strides, itemsize=FLOAT_BYTES, meminfo=None)
        return array._getvalue()

    return kind(types.intp), emit


array_at = intrinsic(_array_at)
