"""The terms of a problem that could vary on a scale that no grid has been told of."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import sympy as sp

from parabolix.symbolic.calculus.calls import UNKNOWN, FunctionCall, is_unknown, unknown_calls
from parabolix.symbolic.calculus.functions import JUMPING
from parabolix.symbolic.calculus.kinks import invert, switches
from parabolix.symbolic.calculus.rewriting import rewritten
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.closures import EndRelation

_PIECEWISE_LINEAR = (*JUMPING, sp.Max, sp.Min, sp.Abs, sp.DiracDelta)
_HIGHEST_PLAIN_POWER = 4


class Subexpression(NamedTuple):
    """`node` counts only where `taken` holds. `axes` are the places of its variables."""

    node: sp.Expr
    taken: sp.Basic
    axes: tuple[int, ...]
    is_data: bool


@once_per_form
def on_faces(form: Form) -> tuple[sp.Expr, ...]:
    """The weights and the data of the boundary conditions, each on its own end."""
    found = (
        expression.xreplace({x: position})
        for x, ends, bounds in zip(form.space, form.hints.ends, form.bounds, strict=True)
        for end, position in zip(ends, bounds, strict=True)
        if isinstance(end, EndRelation)
        for expression in (*end.weights, end.data)
    )
    return tuple(e for e in found if not e.has(sp.zoo, sp.nan))


@once_per_form
def opaque_events(form: Form) -> tuple[sp.Expr, ...]:
    """With a plain symbol for the unknown: the Max in V(Max(S - D, 0)) is no kink of note."""
    return tuple(rewritten(event, is_unknown, lambda _: UNKNOWN) for _, event in form.hints.events)


@once_per_form
def given_expressions(form: Form) -> tuple[sp.Expr, ...]:
    """All that the problem gives as a function of its variables, with the data first."""
    start = form.span[form.direction < 0]
    data = form.hints.stated_data.xreplace({form.time: start})
    events = [event for _, event in form.hints.events]
    return (
        form.hints.stated_data if data.has(sp.zoo, sp.nan) else data,
        *form.hints.coefficients,
        *on_faces(form),
        *([] if form.hints.obstacle is None else [form.hints.obstacle]),
        *opaque_events(form),
        *(a for event in events for call in unknown_calls(event) for a in call.arguments),
    )


def _is_plain(node: sp.Expr) -> bool:
    """Whether a grid that resolves its arguments resolves it too."""
    if node.is_Pow and node.exp.is_Number:
        is_low = abs(node.exp) <= _HIGHEST_PLAIN_POWER
        return bool(is_low and (node.exp > 0 or node.base.is_Symbol))
    return bool(node.is_Add or node.is_Mul or node.is_Atom) or isinstance(node, _PIECEWISE_LINEAR)


def curved_parts(node: sp.Basic, taken: sp.Basic, form: Form) -> Iterator[tuple[sp.Expr, sp.Basic]]:
    """The parts that may have a scale of their own, each with the condition for it to count."""
    if not node.has(*form.variables):
        return
    if isinstance(node, sp.Piecewise):
        for value, condition in node.args:
            yield from curved_parts(condition, taken, form)
            yield from curved_parts(value, sp.And(taken, condition), form)
            taken = sp.And(taken, sp.Not(condition))
        return
    if isinstance(node, sp.Expr) and not (_is_plain(node) or node.has(UNKNOWN)):
        yield node, sp.true if taken.has(UNKNOWN) else taken
    for argument in () if isinstance(node, sp.Sum | sp.Integral) else node.args:
        yield from curved_parts(argument, taken, form)


def _needs_search(switch: sp.Expr, form: Form) -> bool:
    """Whether its zeros are neither known points nor the graph of a function."""
    zeros = [invert(switch, x) for x in form.variables if switch.has(x)]
    if not zeros or switch.has(UNKNOWN):
        return False
    return zeros[0] is None if len(zeros) == 1 else all(len(z or ()) != 1 for z in zeros)


def _regions(expression: sp.Expr) -> Iterator[sp.Expr]:
    """Expressions whose signs choose its branches, one for conditions that must hold together."""
    yield from switches(expression)
    for both in expression.atoms(sp.And):
        if len(gaps := [c.gts - c.lts for c in both.args if hasattr(c, "gts")]) > 1:
            yield sp.Min(*gaps, evaluate=False)


@once_per_form
def terms_of(form: Form) -> list[Subexpression]:
    """Each is looked at by itself, so that a small feature shows beside a large one."""
    found: dict[tuple[sp.Expr, sp.Basic], bool] = {}
    for place, expression in enumerate(given_expressions(form)):
        sides = (s for s in _regions(expression) if _needs_search(s, form))
        # A small region shows as a bump in the part of a switch that has its sign.
        bumps = [(sp.Max(sign * s, 0, evaluate=False), sp.true) for s in sides for sign in (1, -1)]
        for pair in (*curved_parts(expression, sp.true, form), *bumps):
            found.setdefault(pair, place == 0)
    terms = []
    for (node, taken), is_data in found.items():
        axes = tuple(k for k, x in enumerate(form.variables) if node.has(x) or taken.has(x))
        # Following a jump along a curve would never end. Its switch is a term of its own.
        if len(axes) == 1 or not node.has(*JUMPING):
            terms.append(Subexpression(node, taken, axes, is_data))
    return terms


@once_per_form
def calls_of(form: Form) -> list[FunctionCall]:
    """The calls of the user's functions that depend on the variables."""
    calls = sp.Tuple(*given_expressions(form)).atoms(FunctionCall)
    return sorted(
        (call for call in calls if call.has(*form.variables) and not call.has(UNKNOWN)),
        key=sp.default_sort_key,
    )
