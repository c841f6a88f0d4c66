"""Two levels extrapolated, or one alone, read in the user's own variables and differentiated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from parabolix.engine.results.components import ComponentKey, control_values
from parabolix.engine.results.expressions import (
    arguments_of,
    at_the_start,
    clamping_limits,
    composed,
    inverse_of,
    reading_of,
)
from parabolix.engine.results.level import Level
from parabolix.engine.sensitivity.difference import difference_step
from parabolix.errors import ProblemError, SolverError
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.reductions import all_finite, extremes
from parabolix.operators.tolerances import ROUNDING, SAME_TIME
from parabolix.symbolic.binding.batch import Rows
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.calculus.calls import from_single_precision, unknown_handle
from parabolix.symbolic.calculus.tangent import (
    has_tangent,
    tangent_handle,
)
from parabolix.symbolic.codegen.formulas import formula
from parabolix.symbolic.components import Limit
from parabolix.symbolic.events import NOTHING
from parabolix.symbolic.problem import Problem

_WHOLE = ComponentKey()
_NEWTON_BUMP_FACTORS = 10, 200
"""Newton's method leaves more noise, so its differences in one parameter and in two are so many
times longer."""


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
            self._expected += [s for s in chosen if self._has_tangent(s)]
        return Extrapolation(
            self.problem, self.levels, self.gain, derivatives, self._expected, self.component
        )

    def _has_tangent(self, parameter: sp.Symbol) -> bool:
        return has_tangent(self.solved.form, self.members, parameter)

    @cached_property
    def parameters(self) -> tuple[sp.Symbol | None, sp.Symbol | None]:
        """The parameter taken by its tangent equation and that taken by a difference."""
        form = self.problem.form
        chosen = [symbol for symbol in self.derivatives if symbol not in form.variables]
        smooth = [symbol for symbol in chosen if self._has_tangent(symbol)]
        tangent = smooth[0] if smooth and form.time not in self.derivatives else None
        if len(chosen) > 1 and (
            len(chosen) > 2 or form.limits or (tangent is None and form.linear)
        ):
            raise ProblemError(
                "A second derivative by parameters needs a problem without an obstacle, and one "
                "parameter that moves no end, date or jump. Higher ones are not available."
            )
        if tangent is not None:
            chosen.remove(tangent)
        return tangent, chosen[0] if chosen else None

    @property
    def _view(self) -> sp.Expr:
        """This problem's unknown in terms of the unknowns of the problem that was solved."""
        solved, views = self.solved, self.solved.form.unknowns
        while solved is not self.problem:
            assert solved.origin is not None
            views = composed(solved.form, solved.origin.answers, views)
            solved = solved.origin.problem
        return views[self.component.unknown or 0]

    def _reading(self) -> tuple[sp.Expr, tuple[int, tuple[int, ...]] | None]:
        level, form, solved = self.finest, self.problem.form, self.solved.form
        opened, action = level.run.open_ends, level.output_time.action
        before = (opened.view,) if opened else solved.unknowns
        if level.output_time.is_start:
            # The data holds the first date already. Only the equation gives a derivative by time.
            action = NOTHING
            before = before if form.time in self.derivatives else at_the_start(level.bound.form)
        return reading_of(form, solved, before, action, self._view, self.derivatives)

    def expression(self) -> tuple[BoundProblem, sp.Expr]:
        """The expression that gives this quantity, with all that it calls."""
        expression, fields = self._reading()[0], {}
        for k in range(len(self.solved.form.components)):
            fields[unknown_handle(k).name] = partial(self._combined, self.levels, k)
            fields[tangent_handle(k).name] = partial(self._tangents, k)
        return BoundProblem(self.problem.form, {**self.finest.bound.values, **fields}), expression

    def limits(self) -> list[Limit]:
        """The bounds that this quantity is kept within, as an interpolant may pass them between
        nodes.
        """
        if self.derivatives:
            return []
        return clamping_limits(
            self.problem.form, self.finest.output_time, self.component.unknown or 0
        )

    def own(self, k: int, value: Any) -> Any:
        """A coordinate of the problem that was solved, as the k-th variable of this one."""
        form = self.problem.form
        if self.problem is self.solved:
            return value
        inverse = inverse_of(form, arguments_of(form, self._view)[k], k)
        return formula(inverse, (form.variables[k],))(self.members.values, value)

    def solved_coordinates(self, points: Sequence[Any], t: Any) -> Sequence[Any]:
        form = self.problem.form
        if self.problem is self.solved:
            return [*points, t]
        with np.errstate(all="ignore"):
            return list(
                form.formula(arguments_of(form, self._view))(self.members.values, *points, t)
            )

    @property
    def time(self) -> Any:
        """The time at which this holds, in the shape of the members' `values`."""
        return self.own(-1, self.finest.time)

    def slots_at(self, t: Any) -> Integers:
        """Which of each member's kept times this is."""
        schedule = self.finest.run.schedule
        if schedule.form.is_steady:
            raise ProblemError("A steady solution holds at all times; leave out at().")
        t = from_single_precision(t) if isinstance(t, np.float32) else t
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
        unknown, is_stored = (
            self.component.unknown or 0,
            len(self.levels) == 1 and not self.component.control,
        )
        if (
            is_stored
            and not self.derivatives
            and self._reading()[0] == self.solved.form.unknowns[unknown]
        ):
            shown = run.open_ends.shown if run.open_ends else ()
            return run.values(self.finest.slot, unknown)[(slice(None), *shown)].copy()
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
            slack, is_cyclic = ROUNDING * np.abs(x), self.solved.form.periodic[k]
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

    def _combined(
        self, levels: Sequence[Level], unknown: int, orders: Sequence[int], *arguments: Any
    ) -> Any:
        finest = levels[-1].read(unknown, orders, *arguments)
        if self.gain is None:
            return finest
        coarser = levels[-2].read(unknown, orders, *arguments)
        return finest + self.members.column(self.gain) * (finest - coarser)

    def _tangents(self, unknown: int, orders: Sequence[int], *arguments: Any) -> Any:
        parameter = self.parameters[0]
        assert parameter is not None
        levels = [level.tangent(parameter, self._expected) for level in self.levels]
        return self._combined(levels, unknown, orders, *arguments)

    @np.errstate(all="ignore")
    def evaluate(self, points: Sequence[Array]) -> Array:
        if (control := self.component.control) is not None:
            if self.derivatives:
                raise ProblemError(
                    f"The derivatives of the control {control.symbol} are not available."
                )
            # Extrapolation would leave a list, or pass the end of a range where that binds.
            there = self.solved_coordinates(points, self.time)[:-1]
            return self._checked(control_values(self.finest, self.component, there), points)
        if self.derivatives:
            tangent, differenced = self.parameters
            if differenced is not None:
                return self._difference(differenced, points)
            if tangent is not None and self.finest.has_chains:
                return self.mapped(Level.without_chains).evaluate(points)
        form, t, values, plain = (
            self.problem.form,
            self.time,
            self.members.values,
            self._reading()[1],
        )
        if plain is None:
            bound, expression = self.expression()
            result = bound.raw(expression, points, t) + 0 * sum(points)
        else:
            result = self._combined(self.levels, *plain, *points, t)
        for limit in self.limits() if form.limits else ():
            keep = np.minimum if limit.side else np.maximum
            result = keep(result, form.formula(limit.expression).function(values, *points, t))
        return self._checked(result, points)

    def _checked(self, result: Any, points: Sequence[Array]) -> Array:
        if self.members.count == 1 and not all_finite(result):
            bound = BoundProblem(self.problem.form, self.members.values)
            where = bound.where(~np.isfinite(result), points, self.time)
            if self.finest.output_time.action.events:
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
        uses_newton, variables = self.finest.run.method.uses_newton, self.problem.form.variables
        factor = factor or (_NEWTON_BUMP_FACTORS[bool(rest)] if uses_newton else 20 if rest else 1)
        inner = [] if self.parameters[0] else [symbol for symbol in rest if symbol not in variables]
        step = difference_step(self.finest.run.request, parameter) * factor

        def moved(by: float) -> Array:
            levels = [level.bumped(parameter, by) for level in self.levels]
            other = Extrapolation(
                self.problem, levels, self.gain, tuple(rest), None, self.component
            )
            return other._difference(inner[0], points, factor) if inner else other.evaluate(points)

        return (moved(step) - moved(-step)) / (2 * step)
