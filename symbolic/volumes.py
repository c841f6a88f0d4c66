"""Finite volumes: the fluxes through the faces of a node's cell, and what the cell holds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial as bound

import sympy as sp

from parabolix.symbolic.calls import FunctionCall
from parabolix.symbolic.code import Code
from parabolix.symbolic.differences import Differences, cell, moved
from parabolix.symbolic.equation import STEPS
from parabolix.symbolic.general import Balance, Flux, derivatives_in, jet, jets_in
from parabolix.symbolic.kinks import switches
from parabolix.symbolic.partials import partial
from parabolix.symbolic.selections import (
    Less,
    Size,
    Where,
    largest,
    sign_of,
)

_ROUGH = (*STEPS, sp.Mod, sp.frac, FunctionCall)
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
"""Two points on [0, 1], exact for cubics."""


def jumps_along(expression: sp.Expr, x: sp.Symbol) -> bool:
    """Whether it may jump at a fixed place. A function may prove to be a table of steps."""
    steps = (s for step in expression.atoms(*STEPS, sp.Mod, sp.frac) for s in switches(step))
    return any(e.has(x) and not jets_in(e) for e in (*steps, *expression.atoms(FunctionCall)))


def _halves(axis: int) -> list[tuple[sp.Expr, sp.Expr]]:
    """The start and the length of each part of the cell, below and above any interface."""
    own = cell(axis)
    return [
        (own.position - own.below / 2, own.below / 2 + own.split),
        (own.position + own.split, own.above / 2 - own.split),
    ]


def _over_cell(
    code: Code, at: Callable[[sp.Expr], sp.Expr], axis: int, points: Sequence[float]
) -> sp.Expr:
    """The mean of a function, by a rule on each part of the cell. At an end one part is empty."""
    total = sp.S.Zero
    for start, length in _halves(axis):
        mean = sp.Add(*(at(code.let(start + p * length)) for p in points)) / len(points)
        total += Where(Less(0, length), length * mean, 0)
    return total * (2 / (cell(axis).below + cell(axis).above))


def _jumps_at(expression: sp.Expr, x: sp.Symbol, place: sp.Expr) -> sp.Expr:
    """With what jumps read at another place. A pole must stay beside the slope that cancels it."""
    parts = (p for p in expression.atoms(*_ROUGH) if jumps_along(p, x))
    return expression.xreplace({part: part.xreplace({x: place}) for part in parts})


def averaged(
    code: Code, expression: sp.Expr, space: Sequence[sp.Symbol], axes: Sequence[int]
) -> sp.Expr:
    """The mean over the sides of any jump in the node's cell, along these axes."""
    for axis in axes:
        expression = _over_cell(code, bound(_jumps_at, expression, space[axis]), axis, (0.5,))
    return expression


def jumping_axes(expression: sp.Expr, space: Sequence[sp.Symbol], but: int = -1) -> list[int]:
    return [k for k, x in enumerate(space) if k != but and jumps_along(expression, x)]


class Volumes:
    """The fluxes of one unknown in one zone. `upwinding` is as `NodeRate.upwinding` gives it."""

    def __init__(
        self, code: Code, differences: Differences, unknown: int, balance: Balance
    ) -> None:
        self._code, self._differences = code, differences
        self._unknown, self._balance, self._space = unknown, balance, differences.form.space

    def divergence(self, flux: Flux, upwinding: int | None) -> sp.Expr:
        """Its share of the rate of change."""
        axis, code, space = flux.axis, self._code, self._space
        density = self._balance.mass / flux.factor
        if density.has(space[axis]):
            own = density
            density = _over_cell(code, lambda x: own.xreplace({space[axis]: x}), axis, _GAUSS)
        density = averaged(code, density, space, jumping_axes(density, space, axis))
        low, high = (self._through(flux, way, upwinding) for way in (-1, 1))
        return (high - low) / code.let(density * (cell(axis).below + cell(axis).above) / 2)

    def _through(self, flux: Flux, way: int, upwinding: int | None) -> sp.Expr:
        (axis, _, expression), differences, let = flux, self._differences, self._code.let
        across = jumping_axes(expression, self._space, axis)
        expression = averaged(self._code, expression, self._space, across)
        if not differences.has_neighbour(axis, way):
            return let(self._at_the_end(expression, axis))
        own, x, slope = cell(axis), self._space[axis], jet(self._unknown, axis)
        offsets = sorted([differences.here, moved(differences.here, axis, way)])
        spacing = own.spacing(way)
        start, values, slopes = own.position - int(way < 0) * spacing, {}, {}
        for symbol, (unknown, axes) in jets_in(sp.Tuple(expression, slope)).items():
            pair = [differences.value(unknown, offset) for offset in offsets]
            if not axes:
                values[symbol] = pair
            elif axes == (axis,):
                slopes[symbol] = differences.chord(pair[::way], axis, way)
            else:
                slopes[symbol] = let(
                    sum(differences.along(unknown, axes[0], o)[0] for o in offsets) / 2
                )

        def at(each: sp.Expr, place: sp.Expr, shares: Sequence[float]) -> sp.Expr:
            """The mean over states between those at the two nodes."""
            states = ({s: let(a + p * (b - a)) for s, (a, b) in values.items()} for p in shares)
            given = slopes | {x: let(start + place * spacing)}
            return sp.Add(*(each.xreplace(given | state) for state in states)) / len(shares)

        # The mean of k(u) over the states makes k(u)·u_x the difference of its integral.
        is_curved = any(partial(expression, symbol).has(*values) for symbol in values)
        shares, conductivity = _GAUSS if is_curved else (0.5,), partial(expression, slope)
        conductivity = self._code.guarded(conductivity)
        if jumps_along(expression, x):
            # Two materials in series: each counts by its share of the resistance.
            share = own.share_above if way > 0 else own.share_below
            places = share / 2, (1 + share) / 2
            below, above = (let(Size(at(conductivity, p, shares))) for p in places)
            both = let(share * above + (1 - share) * below)
            weight = let(Where(Less(0, both), share * above / both, share))
            total = sum(
                w * at(expression, p, shares)
                for w, p in zip((weight, 1 - weight), places, strict=True)
            )
        else:
            total = at(expression, sp.S.Half, shares)
        drift = self._code.guarded(
            partial(expression.xreplace({slope: sp.S.Zero}), jet(self._unknown))
        )
        if upwinding is not None and drift != 0:
            sign = let(sign_of(flux.factor / self._balance.mass))
            speed = largest([Size(let(at(drift, sp.S.Half, (p,)))) for p in (0, 1)])
            lack = speed * spacing / 2 - upwinding * sign * at(conductivity, sp.S.Half, shares)
            total += sign * let(largest([0, let(lack)])) * slopes[slope]
        return let(total)

    def _at_the_end(self, expression: sp.Expr, axis: int) -> sp.Expr:
        """A condition on the flux itself cancels here, even where the conductivity vanishes."""
        given = {}
        for symbol, (unknown, axes) in derivatives_in(expression).items():
            closure = self._differences.closure(unknown, axis)
            if axes == (axis,) and closure and closure.kind == "slope" and not closure.pinned:
                given[symbol] = closure.expression
        return expression.xreplace(given)
