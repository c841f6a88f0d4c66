"""Differences at one node, in symbols, inside the grid or at its ends."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import sympy as sp

from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.calculus.selections import (
    Where,
)
from parabolix.symbolic.codegen.code import Code
from parabolix.symbolic.components import (
    BoundaryCondition,
    anchor,
    derivatives_in,
    jet,
    jets_in,
)
from parabolix.symbolic.form import Form
from parabolix.symbolic.parsing.equation import has_pole
from parabolix.symbolic.stencils.weights import stencil

Offset = tuple[int, ...]
Zone = tuple[int | None, ...]
"""For each axis the end that a node lies on, 0 or 1, or None."""
_NUDGE = 1e-6
"""Where a coefficient has a pole at an end, it is read this share of a cell inside."""


class Cell(NamedTuple):
    """What a node knows of one axis. Beyond an end the spacing is zero."""

    position: sp.Symbol
    below: sp.Symbol
    above: sp.Symbol
    beyond: sp.Symbol
    """At an end, the second spacing inward."""
    split: sp.Symbol
    """From the node to an interface within half a spacing of it, or 0."""
    share_below: sp.Symbol
    share_above: sp.Symbol
    """The share of that spacing which lies below an interface in it, or ½."""

    def spacing(self, way: int) -> sp.Symbol:
        return self.above if way > 0 else self.below


@cache
def cell(axis: int) -> Cell:
    return Cell(*(sp.Symbol(f"<{name} {axis}>", real=True) for name in Cell._fields))


def stand_in(name: str, *indices: int) -> sp.Symbol:
    """A symbol whose meaning depends on the zone, as that of a jet does."""
    return sp.Symbol(f"<{name} {' '.join(map(str, indices))}>", real=True)


def moved(offset: Offset, axis: int, by: int) -> Offset:
    return tuple(step + by * (k == axis) for k, step in enumerate(offset))


def relation_weights(condition: BoundaryCondition, unknown: int, axis: int) -> list[sp.Expr] | None:
    """The weights of the slope, the curvature and 1, if a ghost point can meet this relation."""
    own = jet(unknown, axis), jet(unknown, axis, axis)
    if condition.kind != "relation" or not condition.expression.has(own[1]):
        return None
    weights = [partial(condition.expression, symbol) for symbol in own]
    weights.append(condition.expression.xreplace(dict.fromkeys(own, sp.S.Zero)))
    return None if derivatives_in(sp.Tuple(*weights)) else weights


class Differences:
    """`taps` collects the values at neighbouring nodes that any zone has asked for."""

    def __init__(
        self,
        form: Form,
        code: Code,
        zone: Zone,
        taps: dict[tuple[int, Offset], sp.Symbol],
        convection: str,
        is_monotone: Sequence[bool],
        nudge: sp.Expr | float = _NUDGE,
    ) -> None:
        self._nudge = nudge
        self.form, self.zone, self.here = form, zone, (0,) * len(zone)
        self._components = form.components
        self._let, self._taps = code.let, taps
        self._convection, self._is_monotone = convection, is_monotone
        self._is_nudged = [side is not None and self._has_centre(k) for k, side in enumerate(zone)]

    def _has_centre(self, axis: int) -> bool:
        """Whether the equations have poles at this end, all of which have a limit there."""
        x, end, poles = self.form.space[axis], self.form.bounds[axis][self.zone[axis] or 0], []
        for unknown, (balance, *_) in enumerate(self._components):
            closure = self.closure(unknown, axis)
            if closure is None or closure.kind == "value" or end.is_infinite:
                continue
            along = [f.factor for f in balance.fluxes if f.axis == axis]
            poles.append(has_pole(sp.Tuple(balance.rest, 1 / balance.mass, *along), x, end))
            across = (f.flux for f in balance.fluxes if f.axis != axis)
            terms = sp.expand_mul(sp.Add(balance.rest, *across) / balance.mass) if poles[-1] else 0
            for term in sp.Add.make_args(terms):
                is_damped = closure.is_flat and term.has(jet(unknown, axis))
                if not is_damped and has_pole(sp.Tuple(*term.atoms(sp.Pow)), x, end):
                    return False
        return any(poles)

    def closure(self, unknown: int, axis: int) -> BoundaryCondition | None:
        side = self.zone[axis]
        return None if side is None else self._components[unknown].ends[axis][side]

    def inward(self, axis: int) -> int:
        return -1 if self.zone[axis] else 1

    def has_neighbour(self, axis: int, way: int) -> bool:
        return self.zone[axis] is None or way == self.inward(axis)

    def value(self, unknown: int, offset: Offset) -> sp.Symbol:
        return self._taps.setdefault((unknown, offset), stand_in("tap", unknown, *offset))

    def chord(self, values: Sequence[sp.Expr], axis: int, way: int) -> sp.Expr:
        """The slope from the first value to the second, which lies one node that way."""
        return self._let((values[1] - values[0]) * (way / cell(axis).spacing(way)))

    def _parabola(self, values: dict[int, sp.Expr], axis: int) -> tuple[sp.Expr, sp.Expr]:
        """The slope and the curvature from the values at the `_steps`, by SymPy's weights."""
        own, way = cell(axis), self.inward(axis)
        if self.zone[axis] is None:
            points = {-1: -own.below, 0: sp.S.Zero, 1: own.above}
        else:
            points = {
                0: sp.S.Zero,
                way: way * own.spacing(way),
                2 * way: way * (own.spacing(way) + own.beyond),
            }

        def derivative(order: int, steps: Sequence[int]) -> sp.Expr:
            # In differences from the node's own value, which are exact where the solution is flat.
            weights = stencil(order, [points[k] for k in steps], 1).weights
            terms = (
                self._let(w) * self._let(values[k] - values[0])
                for k, w in zip(steps, weights, strict=True)
                if k
            )
            return self._let(sp.Add(*terms))

        skips_centre = self._convection == "central-a" and self.zone[axis] is None
        return derivative(1, (-1, 1) if skips_centre else list(points)), derivative(2, list(points))

    def _steps(self, axis: int) -> Sequence[int]:
        return (-1, 0, 1) if self.zone[axis] is None else [k * self.inward(axis) for k in range(3)]

    def _at(self, expression: sp.Expr, axis: int, offset: Offset) -> sp.Expr:
        """A condition at a node of the face, with differences for its derivatives."""
        given = {}
        for k, step in enumerate(offset):
            if step:
                own, way = cell(k), 1 if step > 0 else -1
                distance = own.spacing(way) + (abs(step) - 1) * own.beyond
                given[self.form.space[k]] = self._let(own.position + way * distance)
        for symbol, (unknown, axes) in jets_in(expression).items():
            given[symbol] = (
                self.along(unknown, axis, offset)[len(axes) - 1]
                if axes
                else self.value(unknown, offset)
            )
        return expression.xreplace(given)

    def along(self, unknown: int, axis: int, offset: Offset) -> tuple[sp.Expr, sp.Expr]:
        """The slope and the curvature, at a node that is offset along other axes."""
        closure, way, let = self.closure(unknown, axis), self.inward(axis), self._let

        def through_three() -> tuple[sp.Expr, sp.Expr]:
            values = {k: self.value(unknown, moved(offset, axis, k)) for k in self._steps(axis)}
            return self._parabola(values, axis)

        if closure is None or closure.kind in ("value", "rate"):
            return through_three()
        pair = [self.value(unknown, moved(offset, axis, k)) for k in (0, way)]
        chord, reach = self.chord(pair, axis, way), way * cell(axis).spacing(way) / 2
        if closure.kind == "straight" or (closure.kind == "free" and self._is_monotone[unknown]):
            return chord, sp.S.Zero
        if closure.kind == "slope":
            slope = self._at(closure.expression, axis, offset)
            if closure.pinned:
                slope = Where(self._at(closure.pinned[0], axis, offset), chord, let(slope))
        elif weights := self.ghost_weights(unknown, axis):
            first, second, rest = (self._at(each, axis, offset) for each in weights)
            slope = (second * chord / reach + rest) / (second / reach - first)
        else:
            return through_three()
        curvature = let((chord - let(slope)) / reach)
        if slope == 0 and self._is_nudged[axis]:
            slope = curvature * (self.form.space[axis] - cell(axis).position)
        return let(slope), curvature

    def ghost_weights(self, unknown: int, axis: int) -> list[sp.Expr] | None:
        closure = self.closure(unknown, axis)
        return None if closure is None else relation_weights(closure, unknown, axis)

    def _twists(self, unknown: int, first: int, second: int) -> tuple[sp.Expr, sp.Expr]:
        """The mixed derivative, and what makes its stencil lean along the rising diagonal."""
        if self.zone[first] is None and self.zone[second] is None and self._is_monotone[unknown]:
            quarters = {}
            for a, b in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
                rows = [moved(self.here, first, k) for k in (0, a)]
                pairs = [[self.value(unknown, moved(r, second, k)) for k in (0, b)] for r in rows]
                chords = [self.chord(pair, second, b) for pair in pairs]
                quarters[a, b] = self.chord(chords, first, a) / 4
            return sum(quarters.values()), sum(a * b * q for (a, b), q in quarters.items())
        # A condition on the slope is differentiated along its face.
        closure = self.closure(unknown, first)
        inner, outer = (first, second) if closure and closure.kind == "slope" else (second, first)
        offsets = {k: moved(self.here, outer, k) for k in self._steps(outer)}
        slopes = {k: self.along(unknown, inner, offset)[0] for k, offset in offsets.items()}
        return self._parabola(slopes, outer)[0], sp.S.Zero

    def meanings(self, used: set[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
        """What the space variables, and the `used` jets and stand-ins, mean in this zone."""
        found: dict[sp.Symbol, sp.Expr] = {}
        for axis, x in enumerate(self.form.space):
            own, inward, is_nudged = cell(axis), self.inward(axis), self._is_nudged[axis]
            found[x] = own.position + int(is_nudged) * self._nudge * inward * own.spacing(inward)
            is_swapped = self._convection == "central-a" and self.zone[axis] is None
            for way in (-1, 1):
                # At a centre the drift is a diffusion in disguise, and needs no upwinding.
                reach = own.spacing(-way if is_swapped else way) / 2
                found[stand_in("reach", axis, way)] = sp.S.Zero if is_nudged else reach
        for unknown in range(len(self._components)):
            found[jet(unknown)] = found[anchor(unknown)] = centre = self.value(unknown, self.here)
            for axis in range(len(self.zone)):
                pair = jet(unknown, axis), jet(unknown, axis, axis)
                if used & set(pair):
                    found |= zip(pair, self.along(unknown, axis, self.here), strict=True)
                for way in (-1, 1):
                    if (symbol := stand_in("chord", unknown, axis, way)) in used:
                        step = way if self.has_neighbour(axis, way) else -way
                        beside = self.value(unknown, moved(self.here, axis, step))
                        found[symbol] = self.chord((centre, beside), axis, step)
                for other in range(axis):
                    pair = jet(unknown, other, axis), stand_in("lean", unknown, other, axis)
                    if used & set(pair):
                        found |= zip(pair, self._twists(unknown, other, axis), strict=True)
        return found
