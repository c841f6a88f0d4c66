"""A problem's statement, rewritten in new variables and for scaled unknowns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import (
    SymbolMap,
    as_expression,
    is_unknown,
    unknown_at,
    unknown_calls,
    unknown_index,
)
from parabolix.symbolic.calculus.jets import in_calls
from parabolix.symbolic.calculus.kinks import invert
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import Limit, anchor, jet
from parabolix.symbolic.conditions import Dirichlet, Event, Neumann, Obstacle, Periodic, Robin
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.parsing.equation import linear_terms
from parabolix.symbolic.parsing.point_masses import read_delta
from parabolix.symbolic.parsing.unknowns import by_unknown, is_by_unknown
from parabolix.symbolic.problem import Problem


def exact(expression: sp.Expr) -> sp.Expr:
    """Puts fractions for floats, or terms that must cancel would leave their rounding behind."""
    return expression.xreplace(
        {f: sp.Rational(f"{float(f):.15g}") for f in expression.atoms(sp.Float)}
    )


def _tidy(expression: sp.Expr) -> sp.Expr:
    return sp.powsimp(sp.expand(sp.expand_log(expression, force=True), power_exp=False))


def _slope(expression: sp.Expr, call: sp.Expr) -> sp.Expr:
    marker = sp.Dummy(real=True)
    return partial(expression.xreplace({call: marker}), marker)


def _tidied(expression: sp.Expr, scale: sp.Expr) -> sp.Expr:
    """Divides by the scale, and gives each derivative one coefficient if all is linear."""
    integrals = {each: sp.Dummy() for each in expression.atoms(sp.Integral) if unknown_calls(each)}
    plain = expression.xreplace(integrals)
    found = None if plain.has(Optimum) else linear_terms(plain, unknown_calls(plain))
    if found is None:
        return sp.Add(*(sp.powsimp(term / scale) for term in sp.Add.make_args(expression)))
    terms, rest = found
    total = sum(sp.factor_terms(_tidy(sp.cancel(c / scale))) * call for call, c in terms.items())
    return total + sp.powsimp(rest / scale).xreplace({marker: i for i, marker in integrals.items()})


class ChangeOfVariables:
    def __init__(self, problem: Problem, substitutions: dict[sp.Symbol, Any], factor: Any) -> None:
        self.problem, self.form = problem, problem.form
        old = self.form.variables
        for variable, entry in substitutions.items():
            if variable not in old or not (isinstance(entry, tuple) and len(entry) == 2):
                raise ProblemError(
                    f"Give substitutions as {{old: (new, expression)}} with old among {old}; got "
                    f"{variable}: {entry!r}."
                )
        pairs = [substitutions.get(variable, (variable, variable)) for variable in old]
        self.new = tuple(new for new, _ in pairs)
        for new in self.new:
            if new.name in problem.signature.symbols:
                raise ProblemError(f"{new} is already a parameter; choose another new variable.")
        olds = self.form.symbol_map.unknowns
        first, *others = (u.func(*self.new[: len(u.args)]) for u in olds)
        self.symbol_map = SymbolMap(first, self.new, tuple(others))
        self.maps = [exact(as_expression(value, "A substitution")) for _, value in pairs]
        factors = (
            by_unknown(factor, olds, "factor") if is_by_unknown(factor) else [factor] * len(olds)
        )
        self.factors = [
            self.symbol_map.to_calls(exact(as_expression(1 if each is None else each, "factor")))
            for each in factors
        ]
        self.inverses = [self._inverse(k) for k in range(len(old))]
        self.rising = [self._rises(k) for k in range(len(old))]
        back = dict(zip(self.new, self.inverses, strict=True))
        self.answers = tuple(
            each.subs(back, simultaneous=True) * unknown_at(self.inverses, None, k)
            for k, each in enumerate(self.factors)
        )
        """The old unknowns in terms of the new ones."""

    def _inverse(self, k: int) -> sp.Expr:
        target = sp.Dummy()
        others = [variable for variable in self.new if variable != self.new[k]]
        zeros = None if self.maps[k].has(*others) else invert(self.maps[k] - target, self.new[k])
        if not zeros or len(zeros) > 1:
            raise ProblemError(
                f"{self.form.variables[k]} = {self.maps[k]} must depend on {self.new[k]} alone "
                "and have one inverse that can be written down."
            )
        return zeros[0].subs(target, self.form.variables[k])

    def _positive(self, expression: sp.Expr) -> tuple[sp.Expr, dict[sp.Symbol, sp.Symbol]]:
        free = expression.free_symbols - {*self.new, *self.form.variables}
        stand_ins = {s: sp.Dummy(positive=True) for s in free if s.is_positive is None}
        return expression.xreplace(stand_ins), {dummy: s for s, dummy in stand_ins.items()}

    def _rises(self, k: int) -> bool:
        slope, _ = self._positive(self.maps[k].diff(self.new[k]))
        slope = slope.subs(self.new[k], sp.Dummy(positive=True))
        if slope.is_positive == slope.is_negative:
            raise ProblemError(
                f"Cannot tell whether {self.maps[k]} rises or falls in {self.new[k]}."
            )
        return bool(slope.is_positive)

    def date(self, date: sp.Expr) -> Any:
        if not (date.is_Symbol and date.name.endswith("()")):
            return self.point(-1, date)
        name = date.name.removesuffix("()")
        if self.new[-1] != self.form.time or self.point(-1, self.form.time) != self.form.time:
            raise ProblemError(
                f"The time cannot be changed, as an event takes its times from the table {name}. "
                "List the times in the Event."
            )
        return self.problem.signature.functions[name]

    def point(self, k: int, position: sp.Expr, side: str = "+") -> sp.Expr:
        variable = self.form.variables[k]
        image = self.inverses[k].subs(variable, position)
        if image.has(sp.zoo, sp.nan, sp.oo, -sp.oo):
            inverse, back = self._positive(self.inverses[k])
            image = sp.limit(inverse, variable, position, side).xreplace(back)
        if image.has(sp.I):
            raise ProblemError(f"{variable} = {position} is not of the form {self.maps[k]}.")
        return self.symbol_map.from_calls(image)

    def interval(self, k: int, bounds: tuple[sp.Expr, sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
        low, high = self.point(k, bounds[0], "+"), self.point(k, bounds[1], "-")
        return (low, high) if self.rising[k] else (high, low)

    def _delta(self, delta: sp.DiracDelta) -> sp.Expr:
        """A point mass in the old variables, in the new ones."""
        axis, position, scale = read_delta(delta, self.form.variables)
        place = self.inverses[axis].subs(self.form.variables[axis], position)
        stretch = abs(self.maps[axis].diff(self.new[axis]).subs(self.new[axis], place))
        return scale * sp.DiracDelta(self.new[axis] - place) / stretch

    def _rewritten(self, expression: sp.Expr) -> sp.Expr:
        """An expression in the old unknowns and variables, in the new ones."""
        deltas = {delta: sp.Dummy(real=True) for delta in expression.atoms(sp.DiracDelta)}
        composed = self.form.compose(exact(expression.xreplace(deltas)), *self.answers)
        moved = composed.subs(
            dict(zip(self.form.variables, self.maps, strict=True)), simultaneous=True
        )
        return moved.xreplace({marker: self._delta(d) for d, marker in deltas.items()}).replace(
            is_unknown,
            lambda u: unknown_at([_tidy(a) for a in u.arguments], u.orders, unknown_index(u)),
        )

    def _value(self, expression: sp.Expr, unknown: int) -> sp.Expr:
        """A value of an old unknown, as that of the new one."""
        return self.symbol_map.from_calls(
            sp.powsimp(self._rewritten(expression) / self.factors[unknown])
        )

    def _equation(self, unknown: int) -> sp.Eq:
        """Fluxes stay fluxes, so that what was conserved still is."""
        form, shown = self.form, self.symbol_map.from_calls
        mass, fluxes, rest, is_algebraic = form.components[unknown].balance
        rate = unknown_at(self.new, [0] * len(form.space) + [1], unknown)
        if not is_algebraic:
            rest -= form.direction * mass * jet(unknown, len(form.space))
        terms = []
        for axis, factor, flux in fluxes:
            if flux.has(*map(anchor, range(len(form.components)))):
                raise ProblemError(
                    f"The flux of {form.symbol_map.unknowns[unknown]} has no closed form, so it "
                    f"would be lost. Write it as sympy.Derivative(flux, {form.space[axis]})."
                )
            inner, outer = (self._rewritten(in_calls(form, each)) for each in (flux, factor))
            terms.append(
                (
                    outer / self.maps[axis].diff(self.new[axis]),
                    sp.Derivative(shown(inner), self.new[axis]),
                )
            )
        rest = self._rewritten(in_calls(form, rest))
        # A capacity stays where it is, as the means over cells are weighted by it.
        capacity = sp.S.One if form.linear else self._rewritten(in_calls(form, mass))
        scale = sp.S.One if is_algebraic else -_slope(rest, rate) / capacity
        right = _tidied(rest.xreplace({rate: sp.S.Zero}), scale)
        total = shown(right) + sum(shown(sp.powsimp(outer / scale)) * each for outer, each in terms)
        return sp.Eq(0 if is_algebraic else shown(capacity * rate), total, evaluate=False)

    def _conditions(self, unknown: int, axis: int, bounds: tuple[sp.Expr, sp.Expr]) -> Any:
        form, ends = self.form, self.form.components[unknown].ends[axis]
        if form.periodic[axis]:
            if (
                self.factors[unknown].has(self.new[axis])
                or self.maps[axis].diff(self.new[axis], 2) != 0
            ):
                raise ProblemError(f"This change does not keep {form.space[axis]} periodic.")
            return Periodic()
        found = []
        for side, position in zip((0, 1) if self.rising[axis] else (1, 0), bounds, strict=True):
            end, residual = ends[side], ends[side].residual
            if (
                residual is None
                and end.kind == "straight"
                and not form.bounds[axis][side].is_infinite
            ):
                residual = jet(unknown, axis, axis)
            if residual is None or (position.is_infinite and not form.is_steady):
                found.append(end.exterior)
            else:
                found.append(
                    self._condition(unknown, axis, self._rewritten(in_calls(form, residual)))
                )
        return tuple(found)

    def _condition(self, unknown: int, axis: int, residual: sp.Expr) -> Any:
        """The plainest condition that sets the residual to zero."""
        shown, u, x = self.symbol_map.from_calls, self.symbol_map.unknowns[unknown], self.new[axis]
        own = [self.symbol_map.to_calls(u.diff(x, order)) for order in range(3)]
        found = linear_terms(residual, own)
        if found is None or unknown_calls(sp.Tuple(found[1], *found[0].values())):
            return sp.Eq(shown(residual), 0)
        terms, rest = found
        leading = terms[next(call for call in own[::-1] if call in terms)]
        a, b, c = (shown(_tidy(terms.get(call, sp.S.Zero) / leading)) for call in own)
        data = shown(sp.powsimp(-rest / leading))
        if c == 0:
            return Dirichlet(data) if b == 0 else Neumann(data) if a == 0 else Robin(a, b, data)
        return sp.Eq(a * u + b * u.diff(x) + c * u.diff(x, 2), data)

    def _limit(self, limit: Limit | None) -> Any:
        if limit is None:
            return None
        value = self._value(limit.expression, limit.unknown)
        is_whole = self.form.is_steady or limit.window == self.form.span
        return value if is_whole else Obstacle(value, self.interval(-1, limit.window))

    def arguments(self) -> dict[str, Any]:
        """The arguments of the new `Problem`."""
        form, unknowns = self.form, self.symbol_map.unknowns
        domain = {x: self.interval(k, form.bounds[k]) for k, x in enumerate(self.new[:-1])}
        is_named = len(unknowns) > 1 or is_by_unknown(self.problem.boundary)

        def each(entry: Callable[[int], Any]) -> Any:
            entries = {u: found for k, u in enumerate(unknowns) if (found := entry(k)) is not None}
            return (entries or None) if is_named else entries.get(unknowns[0])

        def event(dates: Sequence[sp.Expr], values: Sequence[sp.Expr]) -> Event:
            is_kept = [
                len(unknowns) > 1 and a == b for a, b in zip(values, form.unknowns, strict=True)
            ]
            replaced = each(lambda k: None if is_kept[k] else self._value(values[k], k))
            return Event([self.date(date) for date in dates], replaced)

        equations, time, name = [self._equation(k) for k in range(len(unknowns))], None, "guess"
        first: dict[sp.Symbol, sp.Expr] = {}
        if not form.is_steady:
            time = (self.new[-1], *self.interval(-1, form.span))
            is_forward = (form.direction == 1) == self.rising[-1]
            name, first = (
                ("initial", {time[0]: time[1]}) if is_forward else ("terminal", {time[0]: time[2]})
            )
        return {
            "equation": equations if len(equations) > 1 else equations[0],
            "time": time,
            "domain": domain,
            name: each(lambda k: self._value(form.components[k].data, k).subs(first)),
            "boundary": each(
                lambda k: {
                    x: self._conditions(k, axis, ends)
                    for axis, (x, ends) in enumerate(domain.items())
                }
            ),
            "obstacle": each(lambda k: self._limit(form.components[k].floor)),
            "ceiling": each(lambda k: self._limit(form.components[k].ceiling)),
            "events": [event(*dated) for dated in form.events],
            "conservative": self.problem.conservative,
        }
