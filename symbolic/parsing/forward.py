"""Finds forward equations whose diffusion vanishes at an end, and writes them as such.

There the equation alone has two solutions. A forward equation means the one that keeps its mass,
which is the transpose of the backward equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import sympy as sp

from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import (
    Balance,
    BoundaryCondition,
    Component,
    Equations,
    Flux,
    Generator,
    derivatives_in,
    jet,
    jets_in,
)
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.parsing.equation import STEPS, linear_terms, value_at
from parabolix.symbolic.parsing.fluxes import without_rounding
from parabolix.symbolic.stencils.positivity import Bounds


def fluxes_of(
    balance: Balance, unknown: int, space: Sequence[sp.Symbol]
) -> tuple[list[sp.Expr], sp.Expr, sp.Expr] | None:
    """One flux for each axis, the rest, and the reaction that terms leave as they join it."""
    mass, written, rest, is_algebraic = balance
    outside, u = sp.Tuple(mass, *(each.factor for each in written)), jet(unknown)
    if is_algebraic or rest.has(Optimum) or outside.has(*space) or jets_in(outside):
        return None
    fluxes, left = [sp.S.Zero] * len(space), sp.S.Zero
    for axis, factor, flux in written:
        fluxes[axis] += factor * flux / mass
    if (found := linear_terms(rest / mass, derivatives_in(rest))) is None:
        return None
    terms, rest = found
    if jets_in(sp.Tuple(*terms.values())):
        return None
    for symbol, (other, axes) in jets_in(sp.Tuple(*terms)).items():
        if other != unknown:
            return None
        if len(axes) == 2:
            lower = jet(unknown, axes[0])
            fluxes[axes[1]] += terms[symbol] * lower
            left_behind = partial(terms[symbol], space[axes[1]])
            terms[lower] = without_rounding(terms.get(lower, sp.S.Zero), left_behind)
    for axis, x in enumerate(space):
        drift = terms.get(jet(unknown, axis), sp.S.Zero)
        fluxes[axis] += drift * u
        left -= partial(drift, x)
    return fluxes, rest, left


def _generator(
    fluxes: Sequence[sp.Expr], unknown: int, space: Sequence[sp.Symbol]
) -> Generator | None:
    slopes, diffusions, drifts = [jet(unknown, k) for k in range(len(space))], [], []
    for flux in fluxes:
        found = linear_terms(flux, [jet(unknown), *slopes])
        if found is None or found[1] != 0 or jets_in(sp.Tuple(*found[0].values())):
            return None
        row = tuple(found[0].get(slope, sp.S.Zero) for slope in slopes)
        if any(step.has(*space) for step in sp.Tuple(*row).atoms(*STEPS)):
            return None
        diffusions.append(row)
        spreading = sp.Add(*map(partial, row, space))
        drifts.append(without_rounding(spreading, found[0].get(jet(unknown), sp.S.Zero)))
    return Generator(tuple(diffusions), tuple(drifts))


def _is_natural(generator: Generator, axis: int, x: sp.Symbol, end: sp.Expr) -> bool:
    """Whether nothing reaches this end or leaves it, as at a price of zero."""
    diffusion = generator.diffusions[axis][axis]
    slope = partial(diffusion, x)
    is_smooth = value_at(slope, x, end) == 0 and diffusion.is_rational_function(x)
    return bool(diffusion == 0 or (is_smooth and value_at(generator.drifts[axis], x, end) == 0))


def _says_no_flux(condition: BoundaryCondition, flux: sp.Expr, values: Sequence[sp.Symbol]) -> bool:
    """Whether the condition is a multiple of the flux, in its weights on a value and a slope."""
    found = condition.residual is not None and linear_terms(condition.residual, values)
    if not found or found[1] != 0 or len(found[0]) < 2:
        return False
    (a, b), (c, d) = (found[0][each] for each in values), (partial(flux, each) for each in values)
    return bool(without_rounding(a * d, b * c) == 0)


def _as_forward(
    component: Component,
    unknown: int,
    space: Sequence[sp.Symbol],
    bounds: Bounds,
    is_written_as_fluxes: bool,
    is_conservative: bool,
) -> Component | None:
    if (found := fluxes_of(component.balance, unknown, space)) is None:
        return None
    (fluxes, rest, left), u = found, jet(unknown)
    if (generator := _generator(fluxes, unknown, space)) is None:
        return None
    reaction, ends = partial(rest, u), [list(pair) for pair in component.ends]
    # Multiplied out, it shows by a reaction that is just what the divergence leaves.
    has_a_sign = is_conservative or component.data.has(sp.DiracDelta) or left != 0
    killing, is_forward = without_rounding(reaction, -left), False
    for (axis, x), side in product(enumerate(space), (0, 1)):
        end, condition = bounds[axis][side], ends[axis][side]
        if end.is_infinite or _is_natural(generator, axis, x, end):
            continue
        if condition.kind == "free":
            is_forward |= is_written_as_fluxes or (has_a_sign and value_at(killing, x, end) == 0)
        elif value_at(generator.diffusions[axis][axis], x, end) == 0 and _says_no_flux(
            condition, fluxes[axis], [u, jet(unknown, axis)]
        ):
            ends[axis][side], is_forward = BoundaryCondition("free"), True
    if not is_forward:
        return None
    balance = Balance(
        sp.S.One,
        tuple(Flux(axis, sp.S.One, flux) for axis, flux in enumerate(fluxes) if flux != 0),
        without_rounding(rest, -left * u),
    )
    return component._replace(
        balance=balance, ends=tuple((low, high) for low, high in ends), generator=generator
    )


def with_forward_equations(
    equations: Equations,
    space: Sequence[sp.Symbol],
    bounds: Bounds,
    written_as_fluxes: Sequence[bool],
    is_conservative: bool,
) -> Equations | None:
    """None if there is none. `written_as_fluxes` flags equations whose derivatives all are so."""
    components = equations.components
    if any(end.kind == "open" for c in components for pair in c.ends for end in pair):
        return None
    found = [
        _as_forward(c, k, space, bounds, written_as_fluxes[k], is_conservative)
        if _may_degenerate(c)
        else None
        for k, c in enumerate(components)
    ]
    pairs = zip(found, components, strict=True)
    return equations.with_components(new or old for new, old in pairs) if any(found) else None


def _may_degenerate(component: Component) -> bool:
    """Whether an end has no condition, or one whose weight on the slope is not a number."""
    return any(end.kind == "free" or end.pinned for pair in component.ends for end in pair)
