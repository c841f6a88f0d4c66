"""Terms in divergence form, found again where SymPy has multiplied them out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from sympy.integrals.rationaltools import ratint_ratpart

from parabolix.operators.tolerances import CANCELLATION
from parabolix.symbolic.calculus.calls import for_real_symbols
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import Flux, anchor, derivatives_in, jet, jets_in

_QUADRATURE_POINTS = 5
_LARGEST_TO_CANCEL = 200
"""Operations in an expression; SymPy may take very long over more."""


def divergence(flux: sp.Expr, axis: int, x: sp.Symbol) -> sp.Expr:
    """The derivative by x of an expression in jets."""

    def by(symbol: sp.Symbol) -> sp.Expr:
        return for_real_symbols(flux, lambda expression, real: expression.diff(real(symbol)))

    slopes = (by(s) * jet(each.unknown, *each.axes, axis) for s, each in jets_in(flux).items())
    return sp.Add(*slopes, by(x))


def tidy_powers(expression: sp.Expr) -> sp.Expr:
    """With uᵐ⁻¹ for the uᵐ/u of SymPy's derivatives, which has no value at u = 0."""
    symbols = list(jets_in(expression))

    def is_symbolic(term: sp.Expr) -> bool:
        return any(p.base.has(*symbols) and not p.exp.is_Number for p in term.atoms(sp.Pow))

    def tidy(term: sp.Expr) -> sp.Expr:
        return sp.powsimp(sp.expand_mul(term), combine="exp") if is_symbolic(term) else term

    return sp.Add(*map(tidy, sp.Add.make_args(expression)))


def _difference(whole: sp.Expr, part: sp.Expr) -> sp.Expr:
    """whole − part, without the terms that cancel, or would but for rounding."""
    sums: dict[sp.Expr, list[sp.Expr]] = {}
    for sign, side in ((1, whole), (-1, part)):
        for term in sp.Add.make_args(tidy_powers(sp.expand_mul(side, deep=False))):
            for piece in sp.Add.make_args(sp.expand_mul(term) if derivatives_in(term) else term):
                number, rest = sp.powsimp(piece, combine="exp").as_coeff_Mul()
                sums.setdefault(rest, []).append(sign * number)
    groups: dict[sp.Expr, sp.Expr] = {}
    for rest, numbers in sums.items():
        if abs(sum(numbers)) > CANCELLATION * max(map(abs, numbers)):
            coefficient, slopes = rest.as_independent(*derivatives_in(rest), as_Add=False)
            groups[slopes] = groups.get(slopes, sp.S.Zero) + sum(numbers) * coefficient
    return sp.Add(*(c * slopes for slopes, c in groups.items() if slopes == 1 or not _is_zero(c)))


def without_rounding(whole: sp.Expr, part: sp.Expr) -> sp.Expr:
    """whole − part, multiplied out, and without the terms that would cancel but for rounding."""
    return _difference(sp.expand_mul(whole), sp.expand_mul(part))


def _is_zero(expression: sp.Expr) -> bool:
    is_worth_trying = expression.is_Add and sp.count_ops(expression) < _LARGEST_TO_CANCEL
    return bool(is_worth_trying and sp.expand(expression.as_numer_denom()[0]) == 0)


def _antiderivative(term: sp.Expr, u: sp.Symbol) -> sp.Expr | None:
    """Integrates a power or an exponential of what is linear in u. `sympy.integrate` may hang."""
    constant, own = term.as_independent(u, as_Add=False)
    base, exponent = own.as_base_exp()
    inner = exponent if base == sp.E else base
    if own == 1:
        return constant * u
    if (slope := partial(inner, u)).has(u) or not inner.is_polynomial(u) or slope == 0:
        return None
    if base == sp.E:
        return term / slope
    if exponent.has(u):
        return None
    if exponent == -1:
        return constant * sp.log(base) / slope
    return constant * base ** (exponent + 1) / ((exponent + 1) * slope)


def _integrated(speed: sp.Expr, unknown: int) -> sp.Expr:
    """The flux of a speed.

    At worst it is integrated from the node's own value, which adds a constant.
    """
    u, start = jet(unknown), anchor(unknown)
    if speed.free_symbols == {u} and speed.is_rational_function(u):
        # Where it was the derivative of a fraction, linear algebra finds that again.
        top, bottom = sp.cancel(sp.nsimplify(speed, rational=True)).as_numer_denom()
        whole, left = sp.div(top, bottom, u)
        fraction, logarithmic = ratint_ratpart(left, bottom, u)
        if logarithmic == 0:
            return sp.Poly(whole, u).integrate().as_expr() + fraction
    points, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    values = (speed.xreplace({u: start + (1 + p) / 2 * (u - start)}) for p in points)
    return (u - start) * sp.Add(*(w / 2 * value for w, value in zip(weights, values, strict=True)))


def _convected(rest: sp.Expr, axis: int, x: sp.Symbol, is_forced: bool) -> tuple[sp.Expr, sp.Expr]:
    """The flux behind the terms in first derivatives, and what is left of `rest`."""
    flux = sp.S.Zero
    for slope, each in derivatives_in(rest).items():
        if each.axes != (axis,):
            continue
        u, gained, left = jet(each.unknown), sp.S.Zero, sp.S.Zero
        for term in sp.Add.make_args(sp.expand_mul(partial(rest, slope))):
            if not derivatives_in(term) and (is_forced or not term.has(x)):
                found = _antiderivative(sp.powsimp(term, combine="exp"), u)
                gained += found or 0
                left += term if found is None and not term.has(x) and len(jets_in(term)) == 1 else 0
        flux += gained + _integrated(left, each.unknown)
        rest = _difference(rest, divergence(gained, axis, x) + left * slope)
    return flux, rest


def _nonlinear_terms(rest: sp.Expr, axis: int) -> int:
    """How many derivatives along the axis have a coefficient that holds an unknown."""
    along = (symbol for symbol, each in derivatives_in(rest).items() if axis in each.axes)
    return sum(bool(jets_in(partial(rest, symbol))) for symbol in along)


def recover(rest: sp.Expr, axis: int, x: sp.Symbol, is_forced: bool) -> tuple[Flux, sp.Expr] | None:
    """A flux whose divergence is all that `rest` holds of derivatives along the axis.

    It tries the plane, the cylinder and the sphere. If `is_forced`, a drift that varies along the
    axis joins the flux too, and leaves its derivative behind as a reaction.
    """
    diffused = sp.S.Zero
    for symbol, (unknown, axes) in derivatives_in(rest).items():
        if len(axes) == 2 and axes[0] == axis:
            if derivatives_in(coefficient := partial(rest, symbol)):
                return None
            diffused += coefficient * jet(unknown, axes[1])
    attempts = []
    for weight, takes_all in ((sp.S.One, False), (x, False), (x**2, False), (sp.S.One, is_forced)):
        left = _difference(rest, divergence(weight * diffused, axis, x) / weight)
        convected, left = _convected(left, axis, x, takes_all) if weight == 1 else (0, left)
        attempts.append((Flux(axis, 1 / weight, weight * diffused + convected), left))
        if not any(axis in each.axes for each in derivatives_in(left).values()):
            return attempts[-1]
    # A linear drift may stay behind, as it moves no front.
    return None if is_forced or _nonlinear_terms(attempts[0][1], axis) else attempts[0]


def merged(fluxes: Sequence[Flux], space: Sequence[sp.Symbol]) -> tuple[Flux, ...]:
    """One flux for each axis and each way in which the factor varies along it."""
    sums: dict[tuple[int, sp.Expr], sp.Expr] = {}
    for axis, factor, flux in fluxes:
        varying = (space[axis], *jets_in(factor))
        inside, outside = sp.factor_terms(factor).as_independent(*varying, as_Add=False)
        sums[axis, outside] = sums.get((axis, outside), sp.S.Zero) + inside * flux
    return tuple(Flux(*key, tidy_powers(flux)) for key, flux in sums.items() if flux != 0)


def has_nonlinear_transport(rest: sp.Expr, axis: int) -> bool:
    return _nonlinear_terms(rest, axis) > 0
