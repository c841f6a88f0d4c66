"""From an expression in jets back to one in calls of the unknowns."""

from __future__ import annotations

import sympy as sp

from parabolix.symbolic.calculus.calls import unknown_at
from parabolix.symbolic.components import SIZE, Jump, jets_in
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form
from parabolix.symbolic.parsing.balances import BRANCH


def _as_written(optimum: Optimum) -> sp.Expr:
    """A choice among branches was a `Max` or a `Min`."""
    control = optimum.controls[0]
    if not control.symbol.name.startswith(BRANCH):
        return optimum
    branches = (optimum.expression.xreplace({control.symbol: k}) for k in control.values)
    return (sp.Max if optimum.sense > 0 else sp.Min)(*branches, evaluate=False)


def _integral(form: Form, jump: Jump) -> sp.Expr:
    size, point = sp.Dummy("y", real=True), list(form.variables)
    x = point[jump.axis]
    point[jump.axis] = x * sp.exp(size) if jump.multiplicative else x + size
    integrand = unknown_at(point, None, jump.unknown) * jump.density.xreplace({SIZE: size})
    return sp.Integral(integrand, (size, *jump.limits))


def nonlocal_calls(form: Form) -> dict[sp.Symbol, sp.Expr]:
    """What the symbols of the shifted values and of the jump integrals stand for."""
    shifted, jumps = form.equations.shifted, form.equations.jumps
    found = {
        each.symbol: unknown_at([*each.point, form.time], None, each.unknown) for each in shifted
    }
    return found | {symbol: _integral(form, jump) for symbol, jump in jumps.items()}


def without_branches(expression: sp.Expr) -> sp.Expr:
    return expression.replace(lambda node: isinstance(node, Optimum), _as_written)


def in_calls(form: Form, expression: sp.Expr) -> sp.Expr:
    calls = {
        symbol: unknown_at(
            form.variables, [axes.count(k) for k in range(len(form.variables))], unknown
        )
        for symbol, (unknown, axes) in jets_in(expression).items()
    }
    return without_branches(expression).xreplace(calls | nonlocal_calls(form))
