"""Reads each equation as a balance: mass·u′ = Σ fluxes + rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import (
    FunctionCall,
    SymbolMap,
    is_unknown,
    unknown_calls,
    unknown_index,
)
from parabolix.symbolic.calculus.kinks import is_continuous, switches
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import Balance, Flux, Jump, Shifted, derivatives_in, jet, jets_in
from parabolix.symbolic.controls import Inf, Optimum, Sup
from parabolix.symbolic.parsing.equation import (
    has_rough_pole,
    jumps_under,
    refuse_differentiated_jump,
)
from parabolix.symbolic.parsing.fluxes import has_nonlinear_transport, merged, recover, tidy_powers
from parabolix.symbolic.parsing.jumps import read_integral
from parabolix.symbolic.parsing.point_masses import read_delta

BRANCH = "<branch "
"""The name of a control that picks an argument of `Max`, `Min` or `Abs` starts like this."""


class Reader:
    """Turns the user's expressions into jets, and collects their shifted values and jumps.

    `fluxes` says which divergences stay in flux form: "none", those that are "written" as such or
    are nonlinear, or "all" that can be found.
    """

    def __init__(
        self, symbol_map: SymbolMap, direction: int, fluxes: Literal["none", "written", "all"]
    ) -> None:
        self.symbol_map, self.direction = symbol_map, direction
        self._keeps_fluxes, self._is_conservative = fluxes != "none", fluxes == "all"
        self.variables, self.time = symbol_map.variables, len(symbol_map.variables) - 1
        self.shifted: dict[FunctionCall, Shifted] = {}
        self.jumps: dict[Jump, sp.Symbol] = {}
        self._branches = 0

    def to_jets(self, expression: sp.Expr) -> sp.Expr:
        """An expression in calls, with a symbol for each value or integral of an unknown."""
        integrals = filter(unknown_calls, expression.atoms(sp.Integral))
        ordered = sorted(integrals, key=sp.default_sort_key)
        expression = expression.xreplace({each: self._opened(each) for each in ordered})
        return expression.xreplace({call: self._jet(call) for call in unknown_calls(expression)})

    def _opened(self, integral: sp.Integral) -> sp.Expr:
        jumps, total = read_integral(integral, self.symbol_map)
        for jump in jumps:
            symbol = sp.Symbol(f"<jump {len(self.jumps)}>", real=True)
            total += jump.rate * self.jumps.setdefault(replace(jump, rate=sp.S.One), symbol)
        return total

    def _jet(self, call: FunctionCall) -> sp.Symbol:
        unknown, orders = unknown_index(call), call.orders
        if sum(orders) + orders[-1] > 2:
            raise ProblemError(
                f"The term {self.symbol_map.from_calls(call)} is of too high an order: a parabolic "
                "equation is of first order in time and at most second order in space."
            )
        if call.arguments == self.variables:
            return jet(unknown, *(k for k, order in enumerate(orders) for _ in range(order)))
        *point, time = call.arguments
        if any(orders) or time != self.variables[-1] or unknown_calls(sp.Tuple(*point)):
            raise ProblemError(
                "The equation uses the unknown at another point, "
                f"{self.symbol_map.from_calls(call)}."
                " That must be its value at the same time, at a point that no unknown moves."
            )
        symbol = sp.Symbol(f"<shifted {len(self.shifted)}>", real=True)
        return self.shifted.setdefault(call, Shifted(symbol, unknown, tuple(point))).symbol

    def shown(self, expression: sp.Expr) -> sp.Expr:
        """An expression in jets, in the user's spelling."""
        back = {
            each.symbol: self.symbol_map.from_calls(call) for call, each in self.shifted.items()
        }
        back |= {symbol: sp.Symbol("(a jump integral)") for symbol in self.jumps.values()}
        for symbol, (unknown, axes) in jets_in(expression).items():
            value = self.symbol_map.unknowns[unknown]
            back[symbol] = value.diff(*(self.variables[k] for k in axes)) if axes else value
        return self.symbol_map.from_calls(expression).xreplace(back)

    def _flux_of(self, derivative: sp.Derivative) -> tuple[int, sp.Expr] | None:
        """The axis and the flux, if this is a divergence."""
        *inner, last = derivative.variables
        space = self.variables[:-1]
        if not set(derivative.variables) <= set(space):
            return None
        whole = sp.Derivative(derivative.expr, *inner) if inner else derivative.expr
        if is_unknown(self.symbol_map.to_calls(derivative.expr)) or whole.has(Optimum):
            return None
        for rough in jumps_under(whole):
            refuse_differentiated_jump(*rough)
        calls = self.symbol_map.to_calls(whole)
        found = unknown_calls(calls)
        if not found or any(c.arguments != self.variables or c.orders[-1] for c in found):
            return None
        flux = tidy_powers(self.to_jets(calls))
        if any(len(each.axes) > 1 for each in jets_in(flux).values()) or flux.has(
            *self.jumps.values()
        ):
            return None
        return space.index(last), flux

    def _split(self, residual: sp.Expr) -> tuple[list[Flux], sp.Expr]:
        """The divergences that are factors of terms, and all else."""
        fluxes, kept = [], []
        for term in sp.Add.make_args(residual):
            factors = sp.Mul.make_args(term)
            holders = [f for f in factors if unknown_derivatives(f, self.symbol_map)]
            others = sp.Mul(*(f for f in factors if f not in holders))
            if len(holders) != 1 or others.has(Optimum):
                kept.append(term)
            elif holders[0].is_Add:
                inner, rest = self._split(holders[0])
                factor = self._converted(others)
                fluxes += [flux._replace(factor=factor * flux.factor) for flux in inner]
                kept.append(others * rest if inner else term)
            elif isinstance(holders[0], sp.Derivative) and (found := self._flux_of(holders[0])):
                fluxes.append(Flux(found[0], self._converted(others), found[1]))
            else:
                kept.append(term)
        return fluxes, sp.Add(*kept)

    def _is_continuous_in_time(self, derivative: sp.Derivative) -> bool:
        """Whether this is the rate of a function of one unknown that has kinks, but no jumps."""
        if derivative.variables != self.variables[-1:]:
            return False
        stored = self.to_jets(self.symbol_map.to_calls(derivative.expr))
        moving = [s for s in switches(stored) if jets_in(s) or s.has(self.variables[-1])]
        values = jets_in(sp.Tuple(*moving))
        return len(values) == 1 and all(is_continuous(stored, s, *values) for s in moving)

    def _converted(self, expression: sp.Expr) -> sp.Expr:
        for rough, derivative in jumps_under(expression):
            if not self._is_continuous_in_time(derivative):
                refuse_differentiated_jump(rough, derivative)
        for derivative in expression.atoms(sp.Derivative):
            if derivative.has(Optimum):
                raise ProblemError(f"Sup and Inf cannot be differentiated, as in {derivative}.")
        return self.to_jets(self.symbol_map.to_calls(expression))

    def _as_controls(self, expression: sp.Expr) -> sp.Expr:
        """With an `Optimum` over the branches for each choice among derivatives."""
        if not (derivatives_in(expression) or expression.has(Optimum)):
            return expression
        arguments = expression.args
        if isinstance(expression, Optimum):
            return expression.of(self._as_controls(expression.expression))
        if isinstance(expression, sp.Max | sp.Min | sp.Abs):
            branches = list(map(self._as_controls, arguments))
            branches += [-branches[0]] if isinstance(expression, sp.Abs) else []
            index = sp.Symbol(f"{BRANCH}{self._branches}>", real=True)
            self._branches += 1
            pieces = [(branch, index < k + sp.S.Half) for k, branch in enumerate(branches[:-1])]
            picked = sp.Piecewise(*pieces, (branches[-1], True))
            return (Inf if isinstance(expression, sp.Min) else Sup)(
                picked, {index: list(range(len(branches)))}
            )
        holders = [a for a in arguments if derivatives_in(a) or a.has(Optimum)]
        if expression.is_Add or (expression.is_Mul and len(holders) == 1):
            return expression.func(*map(self._as_controls, arguments))
        if expression.has(Optimum):
            raise ProblemError(
                f"Sup and Inf must enter the equation as terms, perhaps with a factor that holds "
                f"no derivative; got {self.shown(expression)}."
            )
        return expression

    def _without_rates(self, rest: sp.Expr) -> tuple[dict[int, sp.Expr], sp.Expr]:
        """The coefficient of each unknown's time derivative, and all else."""
        rates = {s: each.unknown for s, each in jets_in(rest).items() if self.time in each.axes}
        controls = [c.symbol for optimum in rest.atoms(Optimum) for c in optimum.controls]
        bare = rest.replace(lambda e: isinstance(e, Optimum), lambda e: e.expression)
        masses = {unknown: partial(bare, symbol) for symbol, unknown in rates.items()}
        for (symbol, unknown), mass in zip(rates.items(), masses.values(), strict=True):
            if mass == 0 or mass.has(*rates, *controls):
                raise ProblemError(
                    f"The equation of {self.symbol_map.unknowns[unknown]} must be linear in "
                    f"{self.shown(symbol)}, whatever the controls. To keep the solution above or "
                    "below a bound, use obstacle= or ceiling=."
                )
        return masses, rest.xreplace(dict.fromkeys(rates, sp.S.Zero))

    def _with_recovered(self, fluxes: list[Flux], rest: sp.Expr) -> tuple[list[Flux], sp.Expr]:
        """A nonlinear flux moves fronts at the right speed only if it is conserved."""
        rough = [t for t in sp.Add.make_args(rest) if t.has(Optimum, sp.DiracDelta)]
        if any(map(derivatives_in, rough)):
            return fluxes, rest
        rest -= sp.Add(*rough)
        for axis, x in enumerate(self.variables[:-1]):
            is_begun = any(flux.axis == axis for flux in fluxes)
            if not any(axis in each.axes for each in derivatives_in(rest).values()):
                continue
            is_asked = self._is_conservative or has_rough_pole(rest, x, sp.S.Zero)
            if is_asked or is_begun or has_nonlinear_transport(rest, axis):
                found = recover(rest, axis, x, self._is_conservative)
                if found and not found[1].has(sp.DiracDelta):
                    fluxes, rest = [*fluxes, found[0]], found[1]
                elif self._is_conservative and not is_begun:
                    raise ProblemError(
                        f"conservative=True found no flux along {x} in {self.shown(rest)}. Write "
                        f"it as sympy.Derivative(flux, {x})."
                    )
        return fluxes, rest + sp.Add(*rough)

    def _check_deltas(self, rest: sp.Expr) -> None:
        for delta in rest.atoms(sp.DiracDelta):
            marker = sp.Dummy(real=True)
            factor = partial(rest.xreplace({delta: marker}), marker)
            if derivatives_in(factor) or factor.has(marker) or factor == 0 or jets_in(delta):
                raise ProblemError(
                    f"The equation holds {self.shown(delta)} other than as a source, as from "
                    "differentiating a jump. Leave the derivative to the solver, by writing "
                    "sympy.Derivative(flux, x)."
                )
            read_delta(delta, self.variables)

    def balances(self, residuals: Sequence[sp.Expr]) -> list[Balance]:
        """The k-th residual is that of the k-th unknown."""
        rows, masses = [], sp.zeros(len(residuals))
        for k, residual in enumerate(residuals):
            fluxes, rest = self._split(residual) if self._keeps_fluxes else ([], residual)
            own, rest = self._without_rates(self._as_controls(self._converted(rest)))
            self._check_deltas(rest)
            rest = tidy_powers(rest)
            rows.append(self._with_recovered(fluxes, rest) if self._keeps_fluxes else ([], rest))
            for unknown, mass in own.items():
                masses[k, unknown] = -self.direction * mass
        evolving = [k for k in range(len(rows)) if any(masses[k, :])]
        block = masses.extract(evolving, evolving)
        if masses.values() != block.values() or (not block.is_diagonal() and block.det() == 0):
            raise ProblemError(
                "The equations cannot be solved for the time derivatives of "
                f"{', '.join(map(str, self.symbol_map.unknowns))}. Write each with one of them."
            )
        if not block.is_diagonal():
            parts, inverse = [rows[k] for k in evolving], block.inv()
            for i, k in enumerate(evolving):
                pairs = list(zip(inverse[i, :], parts, strict=True))
                fluxes = [f._replace(factor=w * f.factor) for w, (own, _) in pairs for f in own]
                rows[k], masses[k, k] = (fluxes, sum(w * rest for w, (_, rest) in pairs)), 1
        return [
            Balance(masses[k, k] or sp.S.One, merged(f, self.variables), rest, k not in evolving)
            for k, (f, rest) in enumerate(rows)
        ]


def unknown_derivatives(expression: sp.Expr, symbol_map: SymbolMap) -> bool:
    """Whether the user's expression differentiates an unknown."""
    functions = [unknown.func for unknown in symbol_map.unknowns]
    return any(derivative.has(*functions) for derivative in expression.atoms(sp.Derivative))
