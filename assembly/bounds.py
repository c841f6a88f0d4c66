"""Obstacles and ceilings in numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parabolix.assembly.averaging import on_grid
from parabolix.errors import ProblemError
from parabolix.grids.time.dates import Dates
from parabolix.jit.compilation import Array
from parabolix.operators.tolerances import ROUNDING
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.components import Limit
from parabolix.symbolic.form import Form


class Held(NamedTuple):
    """A bound, with the earliest and the latest time at which it holds."""

    limit: Limit
    first: float
    last: float

    def holds(self, t: Any) -> Any:
        return (self.first <= t) & (t <= self.last)


def held_bounds(form: Form, dates: Dates) -> list[Held]:
    return [Held(limit, *window) for limit, window in zip(form.limits, dates.windows, strict=True)]


def bound_values(bound: BoundProblem, limit: Limit, points: Sequence[Any], t: float) -> Array:
    """A bound on a lattice of points. It may be infinite where it does not bind."""
    shape = np.broadcast_shapes(*map(np.shape, points))
    values = on_grid(bound.raw(limit.expression, points, np.float64(t)), shape)
    if (is_bad := ~(limit.sign * values < np.inf)).any():
        raise ProblemError(
            f"The {limit.name} of {bound.form.symbol_map.names[limit.unknown]}, "
            f"{bound.form.show(limit.expression)}, is {values[is_bad][0]} at "
            f"{bound.where(is_bad, points, t)}. It must be finite wherever it binds."
        )
    return values


def check_order(
    bound: BoundProblem, unknown: int, floor: Array, ceiling: Array, points: Sequence[Any], t: float
) -> None:
    if (is_bad := ceiling < floor - ROUNDING * abs(floor)).any():
        raise ProblemError(
            f"The ceiling of {bound.form.symbol_map.names[unknown]} is below its obstacle at "
            f"{bound.where(is_bad, points, t)}: {ceiling[is_bad][0]:.6g} against "
            f"{floor[is_bad][0]:.6g}."
        )
