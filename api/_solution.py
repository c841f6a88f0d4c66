"""`Solution`: the result of `solve`, and anything derived from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from parabolix import _plots
from parabolix._exercise import ExerciseBoundary, trace_exercise
from parabolix._level import Level
from parabolix.assembly.setting import Setting, lattice
from parabolix.errors import ProblemError, SolverError
from parabolix.operators.compilation import Array
from parabolix.solvers.protocol import Statistics
from parabolix.symbolic.form import Form, derivative, once_per_form
from parabolix.symbolic.formulas import formula
from parabolix.symbolic.kinks import invert
from parabolix.symbolic.parameters import name_of
from parabolix.symbolic.probes import UNKNOWN, unknown_probes
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.schedule import snap


@once_per_form
def _composed(form: Form, outer: sp.Expr, inner: sp.Expr) -> sp.Expr:
    return form.compose(outer, inner)


@once_per_form
def _arguments(form: Form, expression: sp.Expr) -> tuple[sp.Expr, ...]:
    return unknown_probes(expression)[0].arguments


@once_per_form
def _inverse(form: Form, image: sp.Expr, k: int) -> sp.Expr:
    """The k-th variable as a function of `image`, which takes its place."""
    target, variable = sp.Dummy(), form.variables[k]
    zeros = invert(image - target, variable)
    assert zeros, "every change of variables was checked to have an inverse"
    return zeros[0].subs(target, variable)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Call it with one coordinate for each axis; they broadcast as in NumPy.

    It never extrapolates: a point outside the domain is an error, unless it lies beyond a
    transparent or periodic end.
    """

    problem: Problem
    _levels: Sequence[tuple[float, Level]]
    """Weights and the levels they blend; the last is the finest."""
    _derivatives: tuple[sp.Symbol, ...] = ()
    error: float | None = None
    """The estimated largest error on the region, when `tol` was given."""

    @property
    def _finest(self) -> Level:
        return self._levels[-1][1]

    @property
    def statistics(self) -> Statistics:
        """The work of the (finest) march."""
        return self._finest.run.statistics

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
            expression = system.grid.setting.form.data
        else:
            expression = _composed(
                form, system.dates.replacement(form, level.t), system.openings.view
            )
        expression = _composed(form, self._view, expression)
        for symbol in self._derivatives:
            expression = derivative(self.problem.form, expression, symbol)
        return expression

    def _own(self, k: int, value: Any) -> Any:
        """A coordinate of the problem that was solved, as the k-th variable of this one."""
        request, form = self._finest.run.request, self.problem.form
        if self.problem is request.problem:
            return value
        inverse = _inverse(form, _arguments(form, self._view)[k], k)
        return formula(inverse, (form.variables[k],))(request.values, value)

    @property
    def time(self) -> float:
        """The time at which this solution holds."""
        return float(self._own(-1, self._finest.t))

    @property
    def times(self) -> Array:
        """The times that `at` accepts: those saved, and the end of the march."""
        return np.sort(self._own(-1, np.array(list(self._finest.run.states))))

    def at(self, t: float) -> Solution:
        """The solution at one of the times given to `solve` as `save=`."""
        run = self._finest.run
        wanted = self._solved_coordinates([1.0] * len(self.problem.domain), t)[-1]
        wanted = snap(wanted, run.system.timeline, "The time")
        found = min(run.states, key=lambda saved: abs(saved - wanted))
        if abs(found - wanted) > 1e-12 * run.system.timeline.span:
            raise ProblemError(f"The time {t} was not saved. Pass save=[{t}] to solve().")
        return replace(self, _levels=[(w, level.at(found)) for w, level in self._levels])

    @property
    def original(self) -> Solution:
        """The solution of the problem that this one's was made from by changes of variable."""
        problem = self.problem
        while problem.origin is not None:
            problem = problem.origin.problem
        if problem is self.problem:
            return self
        if self._derivatives:
            raise ProblemError("Take .original first and .diff after it.")
        return replace(self, problem=problem, error=None)

    @cached_property
    def nodes(self) -> tuple[Array, ...]:
        """The grid's nodes along each axis."""
        nodes = self._finest.run.system.nodes
        return tuple(np.sort(self._own(k, x)) for k, x in enumerate(nodes))

    @cached_property
    def values(self) -> Array:
        """An array over `nodes`."""
        level = self._finest
        if len(self._levels) == 1 and self._expression == level.run.request.problem.form.identity:
            return level.field.values[tuple(level.run.system.openings.shown)].copy()
        return self._evaluate(lattice(self.nodes))

    def diff(self, *symbols: Any) -> Solution:
        """A derivative, spelled as in SymPy: `diff(S, 2)`, `diff(S, S)` or `diff((S, 2))`."""
        form = self.problem.form
        known = {symbol.name: symbol for symbol in form.variables}
        chosen: list[sp.Symbol] = []
        for item in (
            i for entry in symbols for i in (entry if isinstance(entry, tuple) else [entry])
        ):
            if isinstance(item, int | np.integer | sp.Integer) and chosen and item >= 0:
                chosen[-1:] = chosen[-1:] * int(item)
            elif name_of(item) in known:
                chosen.append(known[name_of(item)])
            else:
                raise ProblemError(f"Cannot differentiate by {item}. Known: {', '.join(known)}.")
        if not symbols:
            raise ProblemError(f"Say what to differentiate by. Known: {', '.join(known)}.")
        return replace(self, _derivatives=(*self._derivatives, *chosen), error=None)

    def __call__(self, *coordinates: Any) -> Any:
        space = self.problem.form.space
        try:
            points = [np.asarray(x, dtype=float) for x in coordinates]
            if len(points) > 1:
                np.broadcast_shapes(*(x.shape for x in points))
        except (TypeError, ValueError) as error:
            raise ProblemError(
                f"Coordinates must be numbers that broadcast together: {error}"
            ) from None
        if len(points) != len(space):
            raise ProblemError(f"Give one coordinate for each of {space}; got {len(points)}.")
        self._check_inside(points)
        return self._evaluate(points)[()]

    def _solved_coordinates(self, points: Sequence[Any], t: Any) -> Sequence[Any]:
        request, form = self._finest.run.request, self.problem.form
        if self.problem is request.problem:
            return [*points, t]
        with np.errstate(all="ignore"):
            return list(form.formula(_arguments(form, self._view))(request.values, *points, t))

    def _check_inside(self, points: Sequence[Array]) -> None:
        system, space = self._finest.run.system, self.problem.form.space
        openings = system.openings
        for k, x in enumerate(self._solved_coordinates(points, self.time)[:-1]):
            (low, high), slack = openings.lines[k].trusted, 1e-12 * np.abs(x)
            free = [system.grid.axes[k].cyclic or (k, side) in openings.places for side in (0, 1)]
            inside = (
                np.isfinite(x) & (free[0] | (x >= low - slack)) & (free[1] | (x <= high + slack))
            )
            if not inside.all():
                ends = sorted(self._own(k, np.array([low, high])))
                point = np.broadcast_to(points[k], inside.shape)[~inside].flat[0]
                bounds = Setting(self.problem.form, openings.setting.values).constants(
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
        return sum(weight * level(orders, *arguments) for weight, level in self._levels)

    def _evaluate(self, points: Sequence[Array]) -> Array:
        form, system = self.problem.form, self._finest.run.system
        t = np.float64(self.time)
        setting = Setting(form, {**system.grid.setting.values, UNKNOWN.name: self._blend})
        with np.errstate(all="ignore"):
            result = setting.raw(self._expression, points, t) + 0 * sum(points)
            if not self._derivatives and system.timeline.holds_obstacle(self._finest.t):
                # Between nodes the interpolant may dip below the obstacle.
                result = np.maximum(result, setting.raw(form.obstacle, points, t))
        if not np.isfinite(result).all():
            where = setting.where(~np.isfinite(result), points, t)
            if self._finest.t in system.dates.events:
                raise ProblemError(
                    f"The event on this date has no value at {where}: it needs the solution "
                    "outside the domain, where no condition gives it, or it is not finite."
                )
            raise SolverError(f"The result is not finite at {where}.")
        return np.asarray(result)

    def exercise_boundary(self) -> ExerciseBoundary:
        """Where the obstacle starts and stops binding, at every time level of a 1-D problem.

        It repeats the march, so that a solve does not have to store its past.
        """
        times, points = trace_exercise(self._finest.run.request)
        own = np.sort(self._own(0, points), axis=1)
        return ExerciseBoundary(self._own(-1, times), own, self.problem.form.variables)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draws the solution with matplotlib and returns the axes.

        In two dimensions `kind` is "contour" or "surface". Other options go to matplotlib.
        """
        name = self.problem.unknown.func.__name__
        name += "_" * bool(self._derivatives) + "".join(map(str, self._derivatives))
        limits = [
            np.sort(self._own(k, np.array(line.trusted)))
            for k, line in enumerate(self._finest.run.system.openings.lines)
        ]
        keep = [(x >= low) & (x <= high) for x, (low, high) in zip(self.nodes, limits, strict=True)]
        nodes = [x[kept] for x, kept in zip(self.nodes, keep, strict=True)]
        return _plots.draw_solution(
            nodes, self.values[np.ix_(*keep)], self.problem.form.space, name, ax, **options
        )

    def __repr__(self) -> str:
        derivative = "".join(f".diff({symbol})" for symbol in self._derivatives)
        axes = ", ".join(
            f"{x.size} nodes of {symbol} in [{x[0]:.4g}, {x[-1]:.4g}]"
            for symbol, x in zip(self.problem.form.space, self.nodes, strict=True)
        )
        error = "" if self.error is None else f", error ≈ {self.error:.1e}"
        return f"<Solution {self.problem.unknown}{derivative} at {self.problem.form.time} = {self.time:g}: {axes}{error}>"
