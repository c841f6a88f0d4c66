"""Coefficients as sums of products of one factor per axis: the Kronecker structure."""

from __future__ import annotations

import sympy as sp

from parabolix.symbolic.form import Form, once_per_form

Factors = tuple[sp.Expr, ...]
# With more factors in time than this, evaluating a coefficient afresh at each step is as cheap.
_MOST_FACTORS = 12
_HIGHEST_POWER = 4


def _product(term: sp.Expr, space: tuple[sp.Symbol, ...], owner: int) -> Factors | None:
    """One factor per axis; whatever is constant in space goes to the axis `owner`."""
    factors = [sp.S.One] * len(space)
    for factor in sp.Mul.make_args(sp.factor_terms(term)):
        axes = [k for k, x in enumerate(space) if factor.has(x)]
        if len(axes) > 1:
            return None
        factors[axes[0] if axes else owner] *= factor
    return tuple(factors)


@once_per_form
def separate(form: Form, coefficient: sp.Expr, owner: int) -> tuple[Factors, ...] | None:
    """The terms of the coefficient, or None if it does not factor by axis."""
    whole = _product(coefficient, form.space, owner)
    if whole is not None:
        return () if coefficient == 0 else (whole,)
    terms = [_product(t, form.space, owner) for t in sp.Add.make_args(sp.expand(coefficient))]
    found = tuple(term for term in terms if term is not None)
    return found if len(found) == len(terms) else None


@once_per_form
def axis_terms(form: Form, axis: int) -> dict[Factors, list[sp.Expr]] | None:
    """One axis's (diffusion, drift, share of the reaction), grouped by the other axes' factors."""
    rates = form.rates
    coefficients = (rates.diffusion[axis], rates.drift[axis], rates.reaction / len(form.space))
    groups: dict[Factors, list[sp.Expr]] = {}
    for order, coefficient in enumerate(coefficients):
        terms = separate(form, coefficient, axis)
        if terms is None:
            return None
        for factors in terms:
            others = (*factors[:axis], sp.S.One, *factors[axis + 1 :])
            groups.setdefault(others, [sp.S.Zero] * 3)[order] += factors[axis]
    return groups


@once_per_form
def split_mixed(form: Form, coefficient: sp.Expr, inner: int) -> tuple[sp.Expr, sp.Expr]:
    """The coefficient as (the rest, a factor that depends on no other axis than `inner`)."""
    others = [x for k, x in enumerate(form.space) if k != inner]
    own, rest = sp.factor_terms(coefficient).as_independent(*others, as_Add=False)
    if rest.has(form.time):
        # Only one of the two may change in time, or their means would not give that of the whole.
        own, changing = own.as_independent(form.time, as_Add=False)
        rest *= changing
    return rest, own


def _factors_in_time(form: Form, expression: sp.Expr) -> set[sp.Expr] | None:
    if not expression.has(form.time):
        return {sp.S.One}
    if not expression.has(*form.space):
        return {expression.as_independent(form.time, as_Add=False)[1]}
    is_power = expression.is_Pow and expression.exp in range(2, _HIGHEST_POWER + 1)
    if not (expression.is_Add or expression.is_Mul or is_power):
        return None
    found: set[sp.Expr] = set() if expression.is_Add else {sp.S.One}
    for argument in [expression.base] * int(expression.exp) if is_power else expression.args:
        if (own := _factors_in_time(form, argument)) is None:
            return None
        found = found | own if expression.is_Add else {a * b for a in found for b in own}
        if len(found) > _MOST_FACTORS:
            return None
    return found


@once_per_form
def factors_in_time(form: Form, expressions: tuple[sp.Expr, ...]) -> Factors | None:
    """Functions of time alone that, with 1, make up each expression with weights steady in time."""
    found: set[sp.Expr] = set()
    for expression in expressions:
        if (own := _factors_in_time(form, sp.sympify(expression))) is None:
            return None
        found |= own
    return tuple(sorted(found - {sp.S.One}, key=sp.default_sort_key))
