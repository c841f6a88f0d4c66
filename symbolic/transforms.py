"""Changes of variable. Each gives a new `Problem`; `solution.original` maps the answer back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import (
    UNKNOWN,
    SymbolMap,
    as_expression,
    is_unknown,
    unknown_at,
)
from parabolix.symbolic.calculus.kinks import invert
from parabolix.symbolic.conditions import Dirichlet, Event, Neumann, Obstacle, Periodic, Robin
from parabolix.symbolic.parsing.equation import linear_terms, residual_of
from parabolix.symbolic.problem import Origin, Problem, descendant
from parabolix.symbolic.stencils.closures import EndRelation


def change_variables(
    problem: Problem,
    substitutions: Mapping[sp.Symbol, tuple[sp.Symbol, Any]] | None = None,
    *,
    factor: Any = 1,
) -> Problem:
    """The same problem in new variables.

    Args:
        problem: The problem to rewrite.
        substitutions: `{old: (new, old in terms of new)}`, for space variables and time. Each map
            must be monotone, with parameters taken as positive.
        factor: The old unknown is this positive expression in the new variables times the new one.
    """
    problem.form.refuse_unless_linear("A change of variables")
    change = _Change(problem, dict(substitutions or {}), factor)
    form = problem.form
    ranges = [change.interval(k, bounds) for k, bounds in enumerate([*form.bounds, form.span])]
    forward = (form.direction == 1) == change.rising[-1]
    data = change.value(form.data).subs(change.new[-1], ranges[-1][0 if forward else 1])
    obstacle: Any = None if form.obstacle is None else change.value(form.obstacle)
    if obstacle is not None and form.window != form.span:
        obstacle = Obstacle(obstacle, change.interval(-1, form.window))
    arguments = {
        "equation": change.equation(),
        "time": (change.new[-1], *ranges[-1]),
        "domain": dict(zip(change.new[:-1], ranges[:-1], strict=True)),
        "initial" if forward else "terminal": data,
        "boundary": {x: change.conditions(k, ranges[k]) for k, x in enumerate(change.new[:-1])},
        "obstacle": obstacle,
        "events": [
            Event([change.date(date) for date in dates], change.value(expression))
            for dates, expression in form.events
        ],
    }
    return descendant(Origin(problem, change.answer), arguments)


def _exact(expression: sp.Expr) -> sp.Expr:
    """With fractions for floats, or terms that must cancel would leave their rounding behind."""
    return expression.xreplace(
        {f: sp.Rational(f"{float(f):.15g}") for f in expression.atoms(sp.Float)}
    )


def _tidy(expression: sp.Expr) -> sp.Expr:
    return sp.powsimp(sp.expand(sp.expand_log(expression, force=True), power_exp=False))


class _Change:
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
        self.symbol_map = SymbolMap(problem.unknown.func(*self.new), self.new)
        self.maps = [_exact(as_expression(value, "A substitution")) for _, value in pairs]
        self.factor = self.symbol_map.to_calls(_exact(as_expression(factor, "factor")))
        self.inverses = [self._inverse(k) for k in range(len(old))]
        self.rising = [self._rises(k) for k in range(len(old))]
        back = dict(zip(self.new, self.inverses, strict=True))
        self.answer = self.factor.subs(back, simultaneous=True) * unknown_at(self.inverses)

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

    def _rewritten(self, expression: sp.Expr) -> sp.Expr:
        """An expression in the old unknown and variables, in the new ones."""
        composed = self.form.compose(_exact(expression), self.answer)
        moved = composed.subs(
            dict(zip(self.form.variables, self.maps, strict=True)), simultaneous=True
        )
        return moved.replace(
            is_unknown, lambda call: unknown_at([_tidy(a) for a in call.arguments], call.orders)
        )

    def value(self, expression: sp.Expr) -> sp.Expr:
        return self.symbol_map.from_calls(sp.powsimp(self._rewritten(expression) / self.factor))

    def _collected(self, residual: sp.Expr) -> tuple[dict[sp.Expr, sp.Expr], sp.Expr]:
        return linear_terms(self._rewritten(residual), self.symbol_map, "The equation")

    def equation(self) -> sp.Eq:
        residual = self.form.symbol_map.to_calls(residual_of(self.problem.equation, "The equation"))
        markers = {i: sp.Dummy() for i in residual.atoms(sp.Integral) if i.has(UNKNOWN)}
        terms, rest = self._collected(residual.xreplace(markers))
        rate = unknown_at(self.new, [0] * len(self.form.space) + [1])
        mass = terms.pop(rate)
        right = sum(sp.factor_terms(_tidy(sp.cancel(-c / mass))) * p for p, c in terms.items())
        integrals = {marker: self._rewritten(integral) for integral, marker in markers.items()}
        right -= sp.powsimp(rest / mass).xreplace(integrals)
        return sp.Eq(self.symbol_map.from_calls(rate), self.symbol_map.from_calls(right))

    def conditions(self, axis: int, bounds: tuple[sp.Expr, sp.Expr]) -> Any:
        ends = self.form.ends[axis]
        if isinstance(ends[0], Periodic):
            if self.factor.has(self.new[axis]) or self.maps[axis].diff(self.new[axis], 2) != 0:
                raise ProblemError(f"This change does not keep {self.form.space[axis]} periodic.")
            return ends[0]
        ordered = ends if self.rising[axis] else ends[::-1]
        return tuple(
            (None if position.is_infinite else self._condition(axis, end))
            if isinstance(end, EndRelation)
            else end
            for end, position in zip(ordered, bounds, strict=True)
        )

    def _condition(self, axis: int, end: EndRelation) -> Any:
        old = [self.form.identity.diff(self.form.space[axis], order) for order in range(3)]
        terms, rest = self._collected(sp.Matrix(end.weights).dot(old) - end.data)
        by_order = {call.orders[axis]: weight for call, weight in terms.items()}
        leading = by_order[max(by_order)]
        a, b, c = (
            self.symbol_map.from_calls(_tidy(by_order.get(k, sp.S.Zero) / leading))
            for k in range(3)
        )
        data = self.symbol_map.from_calls(sp.powsimp(-rest / leading))
        if c == 0:
            return Dirichlet(data) if b == 0 else Neumann(data) if a == 0 else Robin(a, b, data)
        u, x = self.symbol_map.unknown, self.new[axis]
        return sp.Eq(a * u + b * u.diff(x) + c * u.diff(x, 2), data)


def _fresh(problem: Problem, name: str) -> sp.Symbol:
    taken = {*problem.signature.symbols, *map(str, problem.form.variables)}
    return sp.Symbol(name) if name not in taken else _fresh(problem, name + "_")


def log_price(
    problem: Problem, old: sp.Symbol | None = None, new: sp.Symbol | None = None, *, scale: Any = 1
) -> Problem:
    """`old = scale * exp(new)`; by default the first space variable becomes x."""
    new = new or _fresh(problem, "x")
    return change_variables(problem, {old or problem.form.space[0]: (new, scale * sp.exp(new))})


def reverse_time(problem: Problem, new: sp.Symbol | None = None) -> Problem:
    """`t = end - new`, which turns terminal data into initial data."""
    problem.form.refuse_unless_linear("A change of variables")
    t, _, end = problem.time
    new = new or _fresh(problem, "tau")
    return change_variables(problem, {t: (new, end - new)})


def discount(problem: Problem) -> Problem:
    """Removes a reaction term that does not depend on space."""
    form = problem.form
    form.refuse_unless_linear("A change of variables")
    reaction, t = form.show(form.rates.reaction), form.time
    if reaction.has(*form.space):
        raise ProblemError(f"The reaction {reaction} depends on space; no discounting removes it.")
    first = problem.time[1 if form.direction == 1 else 2]
    past = sp.Dummy("s")
    growth = sp.Integral(reaction.subs(t, past), (past, first, t))
    growth = growth.doit() if reaction.is_polynomial(t) else growth
    return change_variables(problem, factor=sp.exp(form.direction * growth))


def to_heat(problem: Problem, *, scale: Any = 1) -> Problem:
    """Black–Scholes, or any 1-D equation with constant coefficients, as v_tau = v_xx.

    An equation of Euler type is first written in x = log(S / scale).
    """
    form = problem.form
    form.refuse_unless_linear("A change of variables")
    if len(form.space) == 1 and form.rates.diffusion[0].has(form.space[0]):
        problem = log_price(problem, scale=scale)
        form = problem.form
    a, b, c = map(_exact, (*form.rates.diffusion[:1], form.rates.drift[0], form.rates.reaction))
    if len(form.space) > 1 or form.rates.jumps or a == 0 or sp.Tuple(a, b, c).has(*form.variables):
        raise ProblemError(
            "Only a 1-D equation without jumps whose coefficients are constant, or of Euler type, "
            f"becomes the heat equation. Here they are {tuple(map(form.show, (a, b, c)))}."
        )
    tau = _fresh(problem, "tau")
    first = _exact(problem.time[1 if form.direction == 1 else 2])
    exponent = -b / (2 * a) * form.space[0] + (c / a - b**2 / (4 * a**2)) * tau
    return change_variables(
        problem,
        {form.time: (tau, first + form.direction * tau / a)},
        factor=scale * sp.exp(exponent),
    )
