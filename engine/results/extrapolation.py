"""Two levels extrapolated, or one alone, read in the user's own variables and differentiated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from parabolix.engine.results.components import ComponentKey, read
from parabolix.engine.results.level import Level
from parabolix.engine.run import GeneralRun
from parabolix.engine.sensitivity.difference import difference_step
from parabolix.errors import ProblemError, SolverError
from parabolix.grids.time.dates import NOTHING, Action, EventSchedule
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.reductions import all_finite, extremes
from parabolix.operators.system import SAME_TIME
from parabolix.symbolic.batch import Rows
from parabolix.symbolic.bound import BoundProblem, lattice
from parabolix.symbolic.calculus.calls import UNKNOWN, unknown_calls
from parabolix.symbolic.calculus.kinks import invert
from parabolix.symbolic.calculus.tangent import TANGENT, has_no_tangent, total_derivative
from parabolix.symbolic.codegen.formulas import formula
from parabolix.symbolic.conditions import Periodic
from parabolix.symbolic.form import Form, derivative, once_per_form
from parabolix.symbolic.problem import Problem

_WHOLE = ComponentKey()
_GENERAL_STEPS = 10, 200
"""A general problem's differences in one parameter and in two are so many times longer than a
linear one's, as its iterations leave more noise."""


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
def _reading(
    form: Form,
    solved: Form,
    before: sp.Expr,
    action: Action,
    view: sp.Expr,
    by: tuple[sp.Symbol, ...],
) -> tuple[sp.Expr, tuple[int, ...] | None]:
    """What is evaluated: the date's action works exactly, on the interpolant.

    If that is no more than a derivative of the unknown, its orders come with it.
    """
    expression = solved.compose(view, solved.compose(action.replacement(solved), before))
    for symbol in by:
        expression = (derivative if symbol in form.variables else total_derivative)(
            form, expression, symbol
        )
    is_plain = unknown_calls(expression) == [expression] and expression.arguments == form.variables
    return expression, expression.orders if is_plain else None


class Extrapolation:
    """finest + `gain`·(finest − the level before), for each member, as a solution of `problem`.

    For several members there is one axis, and points have a row for each. What would be an error
    for a single member is then NaN.
    """

    def __init__(
        self,
        problem: Problem,
        levels: Sequence[Level],
        gain: Array | None = None,
        derivatives: tuple[sp.Symbol, ...] = (),
        expected: list[sp.Symbol] | None = None,
        component: ComponentKey = _WHOLE,
    ) -> None:
        self.component = component
        self.problem, self.levels, self.gain, self.derivatives = problem, levels, gain, derivatives
        self.finest = levels[-1]
        self.members, self.solved = (
            self.finest.run.schedule.members,
            self.finest.run.request.problem,
        )
        self._expected = [] if expected is None else expected
        """The parameters that any derivative of this has named. One march serves them all."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Extrapolation, (
            self.problem,
            self.levels,
            self.gain,
            self.derivatives,
            None,
            self.component,
        )

    def on(self, levels: Sequence[Level], gain: Array | None = None) -> Extrapolation:
        return Extrapolation(
            self.problem, levels, gain, self.derivatives, self._expected, self.component
        )

    def mapped(self, change: Callable[[Level], Level]) -> Extrapolation:
        return self.on([change(level) for level in self.levels], self.gain)

    def take(self, rows: Rows, schedule: EventSchedule) -> Extrapolation:
        levels = [level.on(level.run.take(rows, schedule)) for level in self.levels]
        return self.on(levels, None if self.gain is None else self.gain[rows])

    def unknowns(self) -> list[Extrapolation]:
        """This for each unknown of the problem, all of which a tolerance bounds.

        The first is still that of the whole system, which reads as its first unknown.
        """
        count = len(self.problem.form.symbol_map.unknowns)
        return [self] if count == 1 else [self.of(ComponentKey(k or None)) for k in range(count)]

    def of(self, component: ComponentKey) -> Extrapolation:
        return Extrapolation(
            self.problem, self.levels, self.gain, self.derivatives, None, component
        )

    def differentiated(self, derivatives: tuple[sp.Symbol, ...]) -> Extrapolation:
        """With these in place of its own derivatives."""
        form = self.problem.form
        if len(form.space) == 1:
            chosen = (s for s in derivatives if s not in form.variables and s not in self._expected)
            self._expected += [
                s for s in chosen if not has_no_tangent(self.solved.form, self.members, s)
            ]
        return Extrapolation(
            self.problem, self.levels, self.gain, derivatives, self._expected, self.component
        )

    @cached_property
    def parameters(self) -> tuple[sp.Symbol | None, sp.Symbol | None]:
        """The parameter taken by its tangent equation and that taken by a difference."""
        form = self.problem.form
        chosen = [symbol for symbol in self.derivatives if symbol not in form.variables]
        if form.general is not None and len(chosen) == 2 and form.obstacle is None:
            return None, chosen[0]
        smooth = [s for s in chosen if not has_no_tangent(self.solved.form, self.members, s)]
        tangent = smooth[0] if smooth and form.time not in self.derivatives else None
        if len(chosen) > 1 and (tangent is None or len(chosen) > 2 or form.obstacle is not None):
            raise ProblemError(
                "A second derivative by parameters needs a problem without an obstacle, and one "
                "parameter that moves no end, date or jump. Higher ones are not available."
            )
        if tangent is not None:
            chosen.remove(tangent)
        return tangent, chosen[0] if chosen else None

    @property
    def _view(self) -> sp.Expr:
        """This problem's unknown in terms of the unknown of the problem that was solved."""
        solved, view = self.solved, self.solved.form.identity
        while solved is not self.problem:
            assert solved.origin is not None
            view = _composed(solved.form, solved.origin.answer, view)
            solved = solved.origin.problem
        return view

    def _reading(self) -> tuple[sp.Expr, tuple[int, ...] | None]:
        level, solved = self.finest, self.solved.form
        opened, action = level.run.open_ends, level.output_time.action
        before = opened.view if opened else solved.identity
        if level.output_time.is_start and not (
            solved.breakpoints and solved.data.has(sp.DiracDelta)
        ):
            before, action = level.bound.form.data, NOTHING
        return _reading(self.problem.form, solved, before, action, self._view, self.derivatives)

    def own(self, k: int, value: Any) -> Any:
        """A coordinate of the problem that was solved, as the k-th variable of this one."""
        form = self.problem.form
        if self.problem is self.solved:
            return value
        inverse = _inverse(form, _arguments(form, self._view)[k], k)
        return formula(inverse, (form.variables[k],))(self.members.values, value)

    def solved_coordinates(self, points: Sequence[Any], t: Any) -> Sequence[Any]:
        form = self.problem.form
        if self.problem is self.solved:
            return [*points, t]
        with np.errstate(all="ignore"):
            return list(form.formula(_arguments(form, self._view))(self.members.values, *points, t))

    @property
    def time(self) -> Any:
        """That at which this holds, in the shape of the members' `values`."""
        return self.own(-1, self.finest.time)

    def slots_at(self, t: Any) -> Integers:
        """Which of each member's kept times this is."""
        schedule = self.finest.run.schedule
        if schedule.form.is_steady:
            raise ProblemError("A steady solution holds at all times; leave out at().")
        try:
            wanted = self.solved_coordinates(
                [1.0] * len(self.problem.domain), np.float64(float(t))
            )[-1]
        except (TypeError, ValueError):
            raise ProblemError(f"The time must be a number; got {t!r}.") from None
        gaps, start, end = abs(schedule.times - wanted), schedule.starts, schedule.times[:, -1]
        for row in np.flatnonzero(~(gaps.min(axis=1) <= SAME_TIME * abs(end - start))).tolist():
            (low, high), own = (
                sorted((start[row], end[row])),
                np.ravel(wanted)[row % np.size(wanted)],
            )
            raise self.members.refusal(
                row,
                f"The time {t} was not saved. Pass save=[{t}] to solve()."
                if low <= own <= high
                else f"The time {own:g} is outside the time span [{low:g}, {high:g}].",
            )
        return np.asarray(gaps.argmin(axis=1))

    def trusted(self, k: int) -> Array:
        """For each member the two ends of the k-th axis, as solved, that no cut has touched."""
        run = self.finest.run
        if run.open_ends:
            return np.array([run.open_ends.lines[k].trusted])
        return run.request.meshes[k].trusted

    def nodes(self, k: int) -> Array:
        """Each member's along the k-th axis."""
        run = self.finest.run
        nodes = run.nodes[k][:, run.open_ends.shown[k]] if run.open_ends else run.nodes[k]
        return np.sort(self.own(k, nodes))

    def values(self) -> Array:
        """Each member's over its `nodes`."""
        run, dimension = self.finest.run, len(self.problem.domain)
        is_linear = self.solved.form.general is None
        if is_linear and len(self.levels) == 1 and self._reading()[0] == self.solved.form.identity:
            shown = run.open_ends.shown if run.open_ends else ()
            return run.values(self.finest.slot)[(slice(None), *shown)].copy()
        if dimension == 1:
            return self.evaluate([self.nodes(0)])
        return self.evaluate(lattice([self.nodes(k)[0] for k in range(dimension)]))[None]

    def covers(self, points: Array) -> Any:
        """Flags the points, on one axis, that lie where each of several members is trusted."""
        (x, _), ends = self.solved_coordinates([points], self.time), self.trusted(0)
        return (ends[:, :1] <= x) & (x <= ends[:, 1:])

    def check_inside(self, points: Sequence[Array]) -> None:
        """For a single member."""
        form, opened = self.problem.form, self.finest.run.open_ends
        solved = (
            points if self.problem is self.solved else self.solved_coordinates(points, self.time)
        )
        for k, x in enumerate(solved[: len(points)]):
            (low, high), (least, largest) = self.trusted(k)[0].tolist(), extremes(x)
            if low <= least and largest <= high:
                continue
            slack, is_cyclic = 1e-12 * np.abs(x), isinstance(self.solved.form.ends[k][0], Periodic)
            free = [
                is_cyclic or (opened is not None and (k, side) in opened.places) for side in (0, 1)
            ]
            inside = (
                np.isfinite(x) & (free[0] | (x >= low - slack)) & (free[1] | (x <= high + slack))
            )
            if not inside.all():
                ends = sorted(self.own(k, np.array([low, high])))
                point = np.broadcast_to(points[k], inside.shape)[~inside].flat[0]
                (bounds,) = self.members.constants(form.bounds[k])
                advice = (
                    f" Give solve() a region={{{form.space[k]}: (low, high)}} that includes it."
                    if bounds[0] < point < bounds[1]
                    else ""
                )
                raise ProblemError(
                    f"{form.space[k]} = {point:g} is outside the domain [{ends[0]:g}, {ends[1]:g}] "
                    f"on which the solution is known.{advice}"
                )

    def _combined(self, levels: Sequence[Any], orders: Sequence[int], *arguments: Any) -> Any:
        finest = levels[-1](orders, *arguments)
        if self.gain is None:
            return finest
        return finest + self.members.column(self.gain) * (finest - levels[-2](orders, *arguments))

    def _tangents(self, orders: Sequence[int], *arguments: Any) -> Any:
        parameter = self.parameters[0]
        assert parameter is not None
        levels = [level.tangent(parameter, self._expected) for level in self.levels]
        return self._combined(levels, orders, *arguments)

    @np.errstate(all="ignore")
    def evaluate(self, points: Sequence[Array]) -> Array:
        if self.derivatives:
            tangent, differenced = self.parameters
            if differenced is not None:
                return self._difference(differenced, points)
            if tangent is not None and self.finest.has_chains:
                return self.mapped(Level.without_chains).evaluate(points)
        form, level, t = self.problem.form, self.finest, self.time
        if form.general is not None:
            return self._checked(self._of_general(points), self.members.values, points)
        (expression, orders), values = self._reading(), self.members.values
        if orders is None:
            fields = {
                UNKNOWN.name: partial(self._combined, self.levels),
                TANGENT.name: self._tangents,
            }
            values = {**level.bound.values, **fields}
            result = form.formula(expression).function(values, *points, t) + 0 * sum(points)
        else:
            result = self._combined(self.levels, orders, *points, t)
        if level.output_time.holds and not self.derivatives:
            # Between nodes the interpolant may dip below the obstacle.
            result = np.maximum(result, form.formula(form.obstacle).function(values, *points, t))
        return self._checked(result, values, points)

    def _of_general(self, points: Sequence[Array]) -> Array:
        run, (unknown, control) = self.finest.run, self.component
        assert isinstance(run, GeneralRun)
        if control is not None:
            if self.derivatives:
                raise ProblemError(
                    f"The derivatives of the control {control.symbol} are not available."
                )
            # Extrapolation would leave a list, or pass the end of a range where that binds.
            return self.finest.fields.control(self.component, points)
        fields = [
            partial(self._combined, [partial(level.fields.unknown, k) for level in self.levels])
            for k in range(len(self.problem.form.symbol_map.unknowns))
        ]
        return read(run.system, fields, unknown or 0, self.derivatives, points, self.time)

    def _checked(self, result: Any, values: Any, points: Sequence[Array]) -> Array:
        if self.members.count == 1 and not all_finite(result):
            bound = BoundProblem(self.problem.form, values)
            where = bound.where(~np.isfinite(result), points, self.time)
            if self.finest.output_time.action is not NOTHING:
                raise ProblemError(
                    f"The event on this date has no value at {where}: it needs the solution "
                    "outside the domain, where no condition gives it, or it is not finite."
                )
            raise SolverError(f"The result is not finite at {where}.")
        return np.asarray(result)

    def _difference(self, parameter: sp.Symbol, points: Sequence[Array], factor: int = 0) -> Array:
        if self.members.count > 1:
            return np.full(points[0].shape, np.nan)
        rest = list(self.derivatives)
        rest.remove(parameter)
        # A derivative carries more rounding, which a longer step keeps down.
        form = self.problem.form
        inner = [symbol for symbol in rest if form.general and symbol not in form.variables]
        factor = factor or (_GENERAL_STEPS[bool(rest)] if form.general else 20 if rest else 1)
        step = difference_step(self.finest.run.request, parameter) * factor

        def moved(by: float) -> Array:
            levels = [level.bumped(parameter, by) for level in self.levels]
            other = Extrapolation(
                self.problem, levels, self.gain, tuple(rest), None, self.component
            )
            return other._difference(inner[0], points, factor) if inner else other.evaluate(points)

        return (moved(step) - moved(-step)) / (2 * step)
