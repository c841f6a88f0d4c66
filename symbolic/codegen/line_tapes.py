"""The algebra behind compiled work along one axis."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from parabolix.symbolic.calculus.kinks import kinks_along, switches
from parabolix.symbolic.codegen.tapes import Program, Tape
from parabolix.symbolic.events import held_value
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.closures import (
    ZERO_CURVATURE,
    EndRelation,
    extrapolation,
    ghost_terms,
)

SPACING, NEXT_SPACING = sp.symbols("<h> <h_next>", real=True)
"""The spacings of the two outermost cells at an end."""
WINDOWS = sp.symbols(("<floor_first> <floor_last>", "<ceiling_first> <ceiling_last>"), real=True)


@once_per_form
def split_time(form: Form, expression: sp.Expr, x: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """An amplitude without x, and a profile that holds the time only if the two do not part."""
    if not expression.has(form.time):
        return sp.S.One, expression
    amplitude, profile = sp.factor_terms(expression).as_independent(x, as_Add=False)
    return (sp.S.One, expression) if profile.has(form.time) else (amplitude, profile)


def sampling_tapes(form: Form, expression: sp.Expr, is_averaged: bool) -> list[Tape]:
    """The two tapes that `operators.tapes.sampling.sample` reads."""
    (x,) = form.space
    is_averaged = is_averaged and any(switch.has(x) for switch in switches(expression))
    known, unsolved = kinks_along(expression, x, (x,)) if is_averaged else ((), ())
    return [Tape([expression, *unsolved], [x]), Tape(known, [x])]


@once_per_form
def sampling_program(
    form: Form, expression: sp.Expr, names: Sequence[str], functions: Sequence[str]
) -> Program:
    return Program(sampling_tapes(form, expression, True), [form.time.name, *names], functions)


def is_fixed(form: Form, side: int) -> bool:
    condition = form.ends[0][side]
    return isinstance(condition, EndRelation) and not any(condition.weights[1:])


def is_free(form: Form, side: int) -> bool:
    return form.ends[0][side] is None and not form.bounds[0][side].is_infinite


def halo_terms(form: Form, side: int, is_one_sided: bool) -> list[sp.Expr]:
    """Weights of the three outermost unknowns in the value beyond them, and the rest of it."""
    condition, zero = form.ends[0][side], sp.S.Zero
    if form.periodic[0]:
        return [zero, zero, sp.S.One, zero]  # The third slot of an end row holds the corner.
    if is_free(form, side) and not is_one_sided:
        return [*extrapolation(SPACING, NEXT_SPACING), zero]
    relation = condition if isinstance(condition, EndRelation) else ZERO_CURVATURE
    if not is_fixed(form, side):
        end, inner, gain = ghost_terms(side, relation, SPACING)
        return [end, inner, zero, gain * relation.data]
    windows = [WINDOWS[limit.side] for limit in form.limits]
    return [zero, zero, zero, held_value(form, relation.data / relation.weights[0], windows)]
