"""How a part changes in time: the few functions of time alone that it is a weighted sum of."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from parabolix.assembly.linear.axes import Grid
from parabolix.jit.compilation import Array
from parabolix.operators.system import Profiles
from parabolix.symbolic.calculus.separation import factors_in_time


def profiles_of(
    grid: Grid, coefficients: Sequence[sp.Expr], data: Sequence[sp.Expr] = ()
) -> Profiles | None:
    """For what is linear in the coefficients, and in the boundary data. None if there are none."""
    bound, form = grid.bound, grid.bound.form
    averaged, pointwise = (factors_in_time(form, tuple(each)) for each in (coefficients, data))
    if averaged is None or pointwise is None or not (averaged or pointwise):
        return None

    def evaluate(factors: tuple[sp.Expr, ...], times: Array) -> Array:
        values = np.empty((len(factors), times.size))
        for row, found in zip(values, bound.raw(factors, grid.coordinates, times), strict=True):
            row[:] = found
        return values

    def at_both_ends(factors: tuple[sp.Expr, ...], times: Array) -> Array:
        values = evaluate(factors, times)
        return np.stack((values[:, :-1], values[:, 1:]), axis=1)

    @np.errstate(all="ignore")
    def profiles(times: Array) -> Array:
        if not averaged:
            return at_both_ends(pointwise, times)
        if grid.means:
            means = grid.means.over(lambda t: evaluate(averaged, t), times)
            values = np.stack((means, means), axis=1)
        else:
            values = at_both_ends(averaged, times)
        if not pointwise:
            return values
        given = at_both_ends(pointwise, times)
        return np.concatenate((values, given, *(values * each for each in given)))

    return profiles
