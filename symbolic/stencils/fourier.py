"""Von Neumann symbols: what each discrete term does to a wave, with its coefficients frozen."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from parabolix.symbolic.components import SIZE
from parabolix.symbolic.form import Form
from parabolix.symbolic.stencils.weights import stencil

_CENTRED = (-1, 0, 1)
_SHOWN_SIZE = sp.Dummy("w", real=True)


def _difference(order: int, offsets: Sequence[int], spacing: sp.Expr, angle: sp.Expr) -> sp.Expr:
    """The factor by which a difference formula multiplies exp(i·j·angle) at node j."""
    weights = stencil(order, offsets, spacing).weights
    waves = (sp.exp(sp.I * offset * angle).rewrite(sp.cos) for offset in offsets)
    return sp.factor_terms(sum(w * wave for w, wave in zip(weights, waves, strict=True)))


def _slope(
    convection: str, diffusion: sp.Expr, drift: sp.Expr, spacing: sp.Expr, angle: sp.Expr
) -> sp.Expr:
    central, forward, backward = (
        _difference(1, offsets, spacing, angle) for offsets in (_CENTRED, (0, 1), (-1, 0))
    )
    if convection.startswith("central"):
        return central
    resolved = convection == "mixed" and abs(drift) * spacing <= 2 * diffusion
    return sp.Piecewise((central, resolved), (forward, drift > 0), (backward, True), evaluate=False)


def part_symbols(
    form: Form, convection: str, spacings: Sequence[sp.Symbol], angles: Sequence[sp.Symbol]
) -> dict[str, sp.Expr]:
    """The symbol of each part of the system on a uniform grid, by the part's name."""
    rates, waves = form.rates, list(zip(spacings, angles, strict=True))
    parts = {
        x.name: diffusion * _difference(2, _CENTRED, *wave)
        + drift * _slope(convection, diffusion, drift, *wave)
        + rates.reaction / len(waves)
        for x, diffusion, drift, wave in zip(
            form.space, rates.diffusion, rates.drift, waves, strict=True
        )
    }
    if rates.mixed:
        slopes = [_difference(1, _CENTRED, *wave) for wave in waves]
        parts["mixed"] = sum(value * slopes[i] * slopes[j] for i, j, value in rates.mixed)
    for jump in rates.jumps:
        spacing, angle = waves[jump.axis]
        distance = form.space[jump.axis] * (sp.exp(SIZE) - 1) if jump.multiplicative else SIZE
        wave = sp.exp(sp.I * angle * distance / spacing)
        integral = sp.Integral(jump.density * wave, (SIZE, *jump.limits))
        parts["jumps"] = parts.get("jumps", 0) + jump.rate * integral.xreplace({SIZE: _SHOWN_SIZE})
    return {name: form.show(symbol) for name, symbol in parts.items()}
