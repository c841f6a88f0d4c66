"""A weighted sum of levels, read in the user's own variables and differentiated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy as sp

from parabolix.assembly.tangent import bump
from parabolix.engine.level import Level
from parabolix.errors import ProblemError, SolverError
from parabolix.operators.compilation import Array
from parabolix.operators.reductions import all_finite, extremes
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.calls import UNKNOWN, unknown_calls
from parabolix.symbolic.form import Form, derivative, once_per_form
from parabolix.symbolic.formulas import formula
from parabolix.symbolic.kinks import invert
from parabolix.symbolic.problem import Problem
from parabolix.symbolic.tangent import TANGENT, moves_geometry, total_derivative


@once_per_form
def _composed(form: Form, outer: sp.Expr, inner: sp.Expr) -> sp.Expr:
    return form.compose(outer, inner)


@once_per_form
def _arguments(form: Form, expression: sp.Expr) -> tuple[sp.Expr, ...]:
    return unknown_calls(expression)[0].arguments


@once_per_form
def _inverse(form: Form, image: sp.Expr, k: int) -> sp.Expr:
    """The k-th variable as a function of `image`, which takes its place."""
    target, variable = sp.Dummy(), form.variables[k]
    zeros = invert(image - target, variable)
    assert zeros, "every change of variables was checked to have an inverse"
    return zeros[0].subs(target, variable)


@once_per_form
def _orders(form: Form, expression: sp.Expr) -> tuple[int, ...] | None:
    """The orders of the derivative of the unknown that the expression is, if it is no more."""
    calls = unknown_calls(expression)
    plain = calls == [expression] and expression.arguments == form.variables
    return expression.orders if plain else None


@dataclass(frozen=True, eq=False, repr=False)
class Extrapolation:
    problem: Problem
    _levels: Sequence[tuple[float, Level]]
    """Weights and levels; the last is the finest."""
    _derivatives: tuple[sp.Symbol, ...] = ()

    @property
    def _finest(self) -> Level:
        return self._levels[-1][1]

    @property
    def _is_as_solved(self) -> bool:
        return self.problem is self._finest.run.request.problem

    def _mapped(self, change: Callable[[Level], Level], **more: Any) -> Self:
        return replace(self, _levels=[(w, change(level)) for w, level in self._levels], **more)

    @cached_property
    def _parameters(self) -> tuple[Any, Any]:
        """The parameter taken by its tangent equation and that taken by a difference, or None."""
        solved, form = self._finest.run.request.problem.form, self.problem.form
        chosen = [symbol for symbol in self._derivatives if symbol not in form.variables]
        smooth = [symbol for symbol in chosen if not moves_geometry(solved, symbol)]
        tangent = smooth[0] if smooth and form.time not in self._derivatives else None
        if len(chosen) > 1 and (tangent is None or len(chosen) > 2 or form.obstacle is not None):
            raise ProblemError(
                "A second derivative by parameters needs a problem without an obstacle, and one "
                "parameter that moves no end, date or jump. Higher ones are not available."
            )
        if tangent is not None:
            chosen.remove(tangent)
        return tangent, chosen[0] if chosen else None

    @cached_property
    def _view(self) -> sp.Expr:
        """This problem's unknown in terms of the unknown of the problem that was solved."""
        solved = self._finest.run.request.problem
        view = solved.form.identity
        while solved is not self.problem:
            assert solved.origin is not None
            view = _composed(solved.form, solved.origin.answer, view)
            solved = solved.origin.problem
        return view

    @cached_property
    def _expression(self) -> sp.Expr:
        """What is evaluated: the events of this date act exactly, on the interpolant."""
        level = self._finest
        system, form = level.run.system, level.run.request.problem.form
        if level.t == system.timeline.start:
            expression = system.grid.bound.form.data
        else:
            expression = _composed(
                form, system.dates.replacement(form, level.t), system.open_ends.view
            )
        expression = _composed(form, self._view, expression)
        for symbol in self._derivatives:
            by = derivative if symbol in self.problem.form.variables else total_derivative
            expression = by(self.problem.form, expression, symbol)
        return expression

    def _own(self, k: int, value: Any) -> Any:
        """A coordinate of the problem that was solved, as the k-th variable of this one."""
        request, form = self._finest.run.request, self.problem.form
        if self._is_as_solved:
            return value
        inverse = _inverse(form, _arguments(form, self._view)[k], k)
        return formula(inverse, (form.variables[k],))(request.values, value)

    @property
    def time(self) -> float:
        """The time at which this solution holds."""
        return float(self._own(-1, self._finest.t))

    def _solved_coordinates(self, points: Sequence[Any], t: Any) -> Sequence[Any]:
        request, form = self._finest.run.request, self.problem.form
        if self._is_as_solved:
            return [*points, t]
        with np.errstate(all="ignore"):
            return list(form.formula(_arguments(form, self._view))(request.values, *points, t))

    def _check_inside(self, points: Sequence[Array]) -> None:
        system, space = self._finest.run.system, self.problem.form.space
        open_ends = system.open_ends
        for k, x in enumerate(self._solved_coordinates(points, self.time)[:-1]):
            (low, high), (least, largest) = open_ends.lines[k].trusted, extremes(x)
            if low <= least and largest <= high:
                continue
            slack = 1e-12 * np.abs(x)
            free = [system.grid.axes[k].cyclic or (k, side) in open_ends.places for side in (0, 1)]
            inside = (
                np.isfinite(x) & (free[0] | (x >= low - slack)) & (free[1] | (x <= high + slack))
            )
            if not inside.all():
                ends = sorted(self._own(k, np.array([low, high])))
                point = np.broadcast_to(points[k], inside.shape)[~inside].flat[0]
                bounds = BoundProblem(self.problem.form, open_ends.bound.values).constants(
                    self.problem.form.bounds[k]
                )
                advice = (
                    f" Give solve() a region={{{space[k]}: (low, high)}} that includes it."
                    if bounds[0] < point < bounds[1]
                    else ""
                )
                raise ProblemError(
                    f"{space[k]} = {point:g} is outside the domain [{ends[0]:g}, {ends[1]:g}] on "
                    f"which the solution is known.{advice}"
                )

    def _blend(self, orders: Sequence[int], *arguments: Any) -> Any:
        if len(self._levels) == 1:
            return self._finest(orders, *arguments)
        return sum(weight * level(orders, *arguments) for weight, level in self._levels if weight)

    def _blend_tangents(self, orders: Sequence[int], *arguments: Any) -> Any:
        parameter = self._parameters[0]
        levels = (pair for pair in self._levels if pair[0])
        return sum(w * level.tangent(parameter)(orders, *arguments) for w, level in levels)

    def _evaluate(self, points: Sequence[Array]) -> Array:
        if self._derivatives:
            tangent, differenced = self._parameters
            if differenced is not None:
                return self._difference(differenced, points)
            if tangent is not None and self._finest.has_chains:
                return self._used._mapped(Level.without_chains)._evaluate(points)
        form, system = self.problem.form, self._finest.run.system
        t, orders = np.float64(self.time), _orders(form, self._expression)
        fields = {UNKNOWN.name: self._blend, TANGENT.name: self._blend_tangents}
        bound = BoundProblem(form, {**system.grid.bound.values, **fields})
        with np.errstate(all="ignore"):
            if orders is None:
                result = bound.raw(self._expression, points, t) + 0 * sum(points)
            else:
                result = self._blend(orders, *points, t)
            if not self._derivatives and system.timeline.holds_obstacle(self._finest.t):
                # Between nodes the interpolant may dip below the obstacle.
                result = np.maximum(result, bound.raw(form.obstacle, points, t))
        if not all_finite(result):
            where = bound.where(~np.isfinite(result), points, t)
            if self._finest.t in system.dates.events:
                raise ProblemError(
                    f"The event on this date has no value at {where}: it needs the solution "
                    "outside the domain, where no condition gives it, or it is not finite."
                )
            raise SolverError(f"The result is not finite at {where}.")
        return np.asarray(result)

    @property
    def _used(self) -> Extrapolation:
        return Extrapolation(
            self.problem, [pair for pair in self._levels if pair[0]], self._derivatives
        )

    def _difference(self, parameter: sp.Symbol, points: Sequence[Array]) -> Array:
        rest = list(self._derivatives)
        rest.remove(parameter)
        # A derivative carries more rounding, which a longer step keeps down.
        step = bump(self._finest.run.request.values[parameter.name]) * (20 if rest else 1)

        def moved(by: float) -> Array:
            blend = self._used._mapped(
                lambda level: level.bumped(parameter, by), _derivatives=tuple(rest)
            )
            return blend._evaluate(points)

        return (moved(step) - moved(-step)) / (2 * step)
