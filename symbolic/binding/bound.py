"""A problem with numbers for its parameters: evaluation that says where it failed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parabolix.errors import ProblemError
from parabolix.operators.reductions import all_finite
from parabolix.symbolic.codegen.formulas import Values, formula
from parabolix.symbolic.form import Form

_DIVERGENT = " Its integral may diverge, as for jumps of infinite activity; cut off the smallest."


@dataclass(eq=False)
class BoundProblem:
    form: Form
    values: Values
    _constants: dict[int, Any] = field(default_factory=dict, init=False, repr=False)

    def constants(self, expressions: tuple[Any, ...]) -> list[float]:
        """Expressions in the parameters alone."""
        if not expressions:
            return []
        key = id(expressions)  # Hashing SymPy costs more than evaluating; the entry pins the id.
        if key not in self._constants:
            values = formula(expressions).function(self.values)
            self._constants[key] = expressions, list(map(float, values))
        return list(self._constants[key][1])

    def raw(self, expression: Any, coordinates: Sequence[Any], t: Any) -> Any:
        return self.form.formula(expression).function(self.values, *coordinates, t)

    def evaluate(self, expression: Any, coordinates: Sequence[Any], t: Any, what: str) -> Any:
        return self.finite(self.raw(expression, coordinates, t), expression, coordinates, t, what)

    def finite(
        self,
        result: Any,
        expression: Any,
        coordinates: Sequence[Any],
        t: Any,
        what: str,
        advice: str = "",
    ) -> Any:
        if not all_finite(result):
            good = np.isfinite(result)
            raise ProblemError(
                f"{what}, {self.form.show(expression)}, is {np.asarray(result)[~good].flat[0]} at "
                f"{self.where(~good, coordinates, t)}. It must be finite on the whole grid."
                + (_DIVERGENT if "Integral(" in str(expression) else advice)
            )
        return result

    def where(self, mask: Any, coordinates: Sequence[Any], t: Any) -> str:
        """The first point at which `mask` holds, in the user's symbols."""
        # The march reads its data a few roundings away from each date.
        scale = np.max(np.abs(formula(self.form.span).function(self.values)[1])) or 1.0
        mask, *arrays = np.broadcast_arrays(
            mask, *coordinates, np.where(abs(t) < 1e-14 * scale, 0, t)
        )
        index = int(np.argmax(mask))
        pairs = zip(self.form.variables, arrays, strict=True)
        parts = [f"{symbol} = {array.flat[index]:.6g}" for symbol, array in pairs]
        return ", ".join(parts[:-1] if self.form.is_steady else parts)

    def depends_on_time(self, *expressions: Any) -> bool:
        return self.form.formula(expressions).uses[-1]


def along(array: Any, axis: int, dimension: int) -> Any:
    """A vector shaped so that it broadcasts along one axis of the grid."""
    return array if axis == dimension - 1 else array.reshape(-1, *[1] * (dimension - 1 - axis))


def lattice(vectors: Sequence[Any]) -> list[Any]:
    if len(vectors) == 1:
        return list(vectors)
    return [
        along(vector, axis, len(vectors)) if isinstance(vector, np.ndarray) else vector
        for axis, vector in enumerate(vectors)
    ]
