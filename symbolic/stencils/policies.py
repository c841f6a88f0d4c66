"""Code that finds the best controls at a node, for the differenced equation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import product

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.kinks import invert, switches
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.calculus.selections import (
    Larger,
    Less,
    Size,
    Where,
    finite_or,
    largest,
    sign_of,
)
from parabolix.symbolic.codegen.code import Code
from parabolix.symbolic.controls import Control, Optimum

Outcome = dict[Hashable, sp.Expr]
"""Values that depend on the policy: the `RATE`, each control by its symbol, and any others."""
Policy = dict[sp.Symbol, sp.Expr]
RATE, UNBOUNDED, AT_A_POLE = "rate", "unbounded", "at a pole"
_FEW = 4
"""So many choices are each differentiated. Of more, the best is found first."""
_SAMPLES, _SECTIONS = 16, 32
"""Without a closed form a range is sampled, and then narrowed by golden sections to 3e-8 of it."""
_GOLDEN = (3 - 5**0.5) / 2
_FAR, _NEAR = 1e12, 1e-14
"""If a control this large, or this near a pole, does better than the best, there is no optimum."""


def _polynomial(expression: sp.Expr, control: sp.Symbol) -> list[sp.Expr] | None:
    """The three coefficients in the control from the constant up, or None above second degree."""
    if any(switch.has(control) for switch in switches(expression)):
        return None
    slope = partial(expression, control)
    if (curvature := partial(slope, control)).has(control):
        return None
    return [*(e.xreplace({control: sp.S.Zero}) for e in (expression, slope)), curvature / 2]


def _zeros(expression: sp.Expr, control: sp.Symbol) -> list[sp.Expr] | None:
    """None if they have no closed form. Some may be spurious, or have no real value."""
    if not expression.has(control):
        return []
    if (coefficients := _polynomial(expression, control)) is None:
        is_kinked = any(switch.has(control) for switch in switches(expression))
        return None if is_kinked else invert(expression, control)
    c, b, a = coefficients
    if a == 0:
        return [-c / b] if b != 0 else []
    # This form stays right where the leading coefficient vanishes.
    half = -(b + Where(Less(b, 0), -1, 1) * sp.sqrt(b**2 - 4 * a * c)) / 2
    return [half / a, c / half]


def _outermost(expression: sp.Expr) -> Iterator[Optimum]:
    if isinstance(expression, Optimum):
        yield expression
    else:
        for argument in expression.args:
            yield from _outermost(argument)


class ControlOptimiser:
    """`outcome(expression, is_wanted)` differences an expression without choices; it need give only
    the `RATE` unless `is_wanted`. `variants(expression)` gives the smooth functions that upwinding
    may make of it, and those that vanish where it passes from one to another.
    """

    def __init__(
        self,
        code: Code,
        mass: sp.Expr,
        outcome: Callable[[sp.Expr, bool], Outcome],
        variants: Callable[[sp.Expr], tuple[list[sp.Expr], list[sp.Expr]]],
    ) -> None:
        self._code, self._mass, self._outcome, self._variants = code, mass, outcome, variants

    def best(self, expression: sp.Expr, is_wanted: bool = True) -> Outcome:
        optima = sorted(_outermost(expression), key=lambda o: any(c.is_range for c in o.controls))
        if not optima:
            return self._outcome(expression, is_wanted)
        optimum, marker = optima[0], sp.Dummy(real=True)
        factor = partial(expression.xreplace({optimum: marker}), marker) / self._mass
        sense = self._code.let(optimum.sense * sign_of(factor))
        lists = [control for control in optimum.controls if not control.is_range]
        ranges = [control for control in optimum.controls if control.is_range]
        if not lists:
            return self._over_ranges(expression, optimum, sense, is_wanted)
        inner = optimum.expression
        if ranges:
            inner = optimum.func(inner, {c.symbol: c.values for c in ranges})

        def under(policy: Policy, is_wanted: bool) -> Outcome:
            chosen = expression.xreplace({optimum: inner.xreplace(policy)})
            return self.best(chosen, is_wanted) | policy

        symbols = [control.symbol for control in lists]
        policies = [
            dict(zip(symbols, values, strict=True))
            for values in product(*(c.values for c in lists))
        ]
        if len(policies) <= _FEW:
            return self._best_of([under(policy, is_wanted) for policy in policies], sense)
        found = self._best_of([under(policy, False) for policy in policies], sense)
        return under(self._frozen(found, symbols), True) if is_wanted else found

    def _frozen(self, found: Outcome, symbols: Sequence[sp.Symbol]) -> Policy:
        """Newton's method with the policy held still is policy iteration."""
        return {symbol: self._code.let(found[symbol], is_frozen=True) for symbol in symbols}

    def _picked(self, gain: sp.Expr, first: Outcome, second: Outcome) -> Outcome:
        """The first where the gain is positive."""
        is_better, let = Less(0, self._code.let(gain)), self._code.let
        return {
            key: let(Where(is_better, let(first.get(key, 0)), let(second.get(key, 0))))
            for key in first | second
        }

    def _best_of(self, outcomes: Sequence[Outcome], sense: sp.Expr) -> Outcome:
        best = outcomes[0]
        for outcome in outcomes[1:]:
            best = self._picked(sense * (outcome[RATE] - best[RATE]), outcome, best)
        return best

    def _within(self, value: sp.Expr, control: Control) -> sp.Expr:
        low, high = control.values
        value = self._code.let(finite_or(self._code.let(value), 0))
        value = value if low.is_infinite else largest([value, low])
        return self._code.let(value if high.is_infinite else -Larger(-value, -high))

    def _over_ranges(
        self, expression: sp.Expr, optimum: Optimum, sense: sp.Expr, is_wanted: bool
    ) -> Outcome:
        controls, objective, let = optimum.controls, optimum.expression, self._code.let
        whole = expression.xreplace({optimum: objective})
        symbols = [control.symbol for control in controls]

        def under(policy: Policy) -> Outcome:
            try:
                chosen = whole.xreplace(policy)
            except (TypeError, ValueError):  # A comparison with what has no value there.
                chosen = sp.nan
            has_value = not chosen.has(sp.nan, sp.zoo, sp.I)
            rate = self.best(chosen, False)[RATE] if has_value else sp.nan
            return {RATE: let(finite_or(rate, -sense * sp.oo)), **policy}

        best = self._best_of([under(start) for start in self._starts(optimum)], sense)
        for control in controls:
            others = {symbol: best[symbol] for symbol in symbols if symbol != control.symbol}
            candidates = self._candidates(whole, objective, control)

            def at(
                value: sp.Expr, symbol: sp.Symbol = control.symbol, held: Policy = others
            ) -> Outcome:
                return under(held | {symbol: value})

            if candidates is None:
                best = self._best_of([best, *self._searched(at, control, sense)], sense)
            else:
                values = (self._within(value.xreplace(others), control) for value in candidates)
                ends = (end for end in control.values if not end.is_infinite)
                best = self._best_of([best, *map(at, dict.fromkeys([*ends, *values]))], sense)
        if not is_wanted:
            return best
        policy = self._frozen(best, symbols)
        outcome = self.best(whole.xreplace(policy)) | policy
        for control in controls:
            for kind, value in self._extremes(objective, control):
                far, key = under(policy | {control.symbol: value})[RATE], (kind, control.symbol)
                gain = Less(Size(outcome[RATE]) + 1, sense * (far - outcome[RATE]))
                outcome[key] = outcome.get(key, 0) + gain
        return outcome

    def _extremes(self, objective: sp.Expr, control: Control) -> Iterator[tuple[str, sp.Expr]]:
        """Values near which the objective may grow without bound: infinite ends, and poles."""
        symbol, powers = control.symbol, objective.atoms(sp.Pow)
        yield from ((UNBOUNDED, sp.sign(end) * _FAR) for end in control.values if end.is_infinite)
        singular = [each.base for each in powers if not each.exp.is_nonnegative]
        singular += [each.args[0] for each in objective.atoms(sp.log)]
        zeros = {zero for each in singular for zero in _zeros(each, symbol) or ()}
        for zero in sorted(zeros, key=sp.default_sort_key):
            for way in () if zero.has(sp.I, sp.zoo, sp.nan) else (-1, 1):
                yield AT_A_POLE, self._within(zero + way * (_NEAR**4 + _NEAR * Size(zero)), control)

    def _starts(self, optimum: Optimum) -> Iterator[Policy]:
        """Controls that are coupled start from the best stationary point on a face of their box."""
        controls, objective = optimum.controls, optimum.expression
        symbols = [control.symbol for control in controls]
        yield {control.symbol: self._within(sp.S.Zero, control) for control in controls}
        bare = objective.replace(lambda e: isinstance(e, Optimum), lambda e: e.expression)
        slopes = sp.Matrix([partial(bare, symbol) for symbol in symbols])
        hessian = sp.Matrix([[partial(slope, symbol) for symbol in symbols] for slope in slopes])
        shared = any(sum(s.has(c) for c in symbols) > 1 for s in switches(bare))
        if hessian.is_diagonal() and not shared:
            return
        if (
            hessian.has(*symbols)
            or bare != objective
            or any(s.has(*symbols) for s in switches(bare))
        ):
            raise ProblemError(
                f"The controls {', '.join(map(str, symbols))} range together in an expression "
                "that is neither quadratic in them nor a sum with a term for each. Give all but "
                "one a list of values."
            )
        for face in product(
            *([None, *(e for e in c.values if not e.is_infinite)] for c in controls)
        ):
            free = [k for k, value in enumerate(face) if value is None]
            policy = {s: value or sp.S.Zero for s, value in zip(symbols, face, strict=True)}
            block = hessian.extract(free, free).applyfunc(self._code.let)
            if free and (determinant := block.det(method="berkowitz")) != 0:
                pull = slopes.extract(free, [0]).xreplace(policy).applyfunc(self._code.let)
                for k, value in zip(free, -block.adjugate() * pull / determinant, strict=True):
                    policy[symbols[k]] = value
            yield {c.symbol: self._within(policy[c.symbol], c) for c in controls}

    def _candidates(
        self, whole: sp.Expr, objective: sp.Expr, control: Control
    ) -> list[sp.Expr] | None:
        """Points among which, with the ends, the best lies; None if they have no closed form."""
        if objective.has(Optimum):
            return None
        smooth, passes = self._variants(objective if whole.has(Optimum) else whole)
        slopes = [partial(variant, control.symbol) for variant in smooth]
        is_kinked = any(switch.has(control.symbol) for switch in switches(objective))
        if is_kinked or _zeros(slopes[0], control.symbol) is None:
            return None
        found = (_zeros(each, control.symbol) or [] for each in (*slopes, *passes))
        return [zero for zeros in found for zero in zeros if not zero.has(sp.I, sp.zoo, sp.nan)]

    def _searched(
        self, at: Callable[[sp.Expr], Outcome], control: Control, sense: sp.Expr
    ) -> list[Outcome]:
        (low, high), let, symbol = control.values, self._code.let, control.symbol
        if low.is_infinite or high.is_infinite:
            raise ProblemError(
                f"The best {symbol} has no closed form, so it must be searched for, and its range "
                f"({low}, {high}) must be finite."
            )
        gap = let((high - low) / _SAMPLES)
        sampled = self._best_of([at(let(low + k * gap)) for k in range(_SAMPLES + 1)], sense)
        near, far = (self._within(sampled[symbol] + way * gap, control) for way in (-1, 1))
        best = at(let(near + _GOLDEN * (far - near)))
        for _ in range(_SECTIONS):
            # The best point so far lies nearer to `near`, and the trial mirrors it.
            trial = at(let(best[symbol] + _GOLDEN * (far - best[symbol])))
            kept = self._picked(
                sense * (trial[RATE] - best[RATE]),
                trial | {"near": best[symbol], "far": far},
                best | {"near": trial[symbol], "far": near},
            )
            near, far = kept.pop("near"), kept.pop("far")
            best = kept
        return [sampled, best]
