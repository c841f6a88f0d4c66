"""Finite volumes: the fluxes through the faces of a node's cell, and what the cell holds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, product
from typing import Any

import sympy as sp

from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.calculus.functions import JUMPING
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.calculus.selections import Larger, Less, Size, Where, largest, sign_of
from parabolix.symbolic.codegen.code import Code
from parabolix.symbolic.components import Balance, Flux, derivatives_in, jet, jets_in
from parabolix.symbolic.frozen import speed_of
from parabolix.symbolic.stencils.differences import Differences, cell, moved
from parabolix.symbolic.stencils.transposed import TransposedFluxes

_ROUGH = (*JUMPING, FunctionCall)
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
"""Two points on [0, 1], exact for cubics."""


def _fixed_switches(expression: sp.Expr) -> set[sp.Expr]:
    """The switches of those jumps in an expression that no unknown moves."""
    steps = expression.atoms(*JUMPING)
    return {switch for step in steps for switch in switches(step) if not jets_in(switch)}


def jumps_along(expression: sp.Expr, x: sp.Symbol) -> bool:
    """Whether it may jump at a fixed place. A function may prove to be a table of steps."""
    calls = (call for call in expression.atoms(FunctionCall) if not jets_in(call))
    return any(each.has(x) for each in (*_fixed_switches(expression), *calls))


def _zero_share(code: Code, first: sp.Expr, last: sp.Expr) -> sp.Expr:
    """The share of the way from one value to the other at which a line changes sign, or else 0."""
    first, last = code.let(first), code.let(last)
    return code.let(Where(Less(first * last, 0), first / (first - last), 0))


def _in_order(code: Code, values: Iterable[sp.Expr]) -> list[sp.Expr]:
    found: list[sp.Expr] = []
    for value in values:
        for k, other in enumerate(found):
            found[k], value = code.let(-Larger(-other, -value)), code.let(Larger(other, value))
        found.append(value)
    return found


def _edges(axis: int) -> tuple[sp.Expr, sp.Expr]:
    own = cell(axis)
    return own.position - own.below / 2, own.position + own.above / 2


def _stray_switches(expression: sp.Expr, variables: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The switches of jumps that move or run aslant, which no interface marks."""
    found = sorted(_fixed_switches(expression), key=sp.default_sort_key)
    return [switch for switch in found if sum(map(switch.has, variables)) > 1]


def _crossing(code: Code, switch: sp.Expr, x: sp.Symbol, axis: int) -> sp.Expr:
    """The offset from the node at which it changes sign along the axis, or else of the low edge."""
    (low, high), own = _edges(axis), cell(axis)
    first, last = (code.let(switch.xreplace({x: end})) for end in (low, high))
    share = _zero_share(code, first, last)
    if partial(switch, x).has(x):
        # A second step of regula falsi, since a chord lies on one side of a curve all along.
        middle = code.let(switch.xreplace({x: low + share * (high - low)}))
        before, after = _zero_share(code, first, middle), _zero_share(code, middle, last)
        share = Where(Less(first * middle, 0), share * before, share + (1 - share) * after)
    return share * (own.below + own.above) / 2 - own.below / 2


def _over_cell(
    code: Code,
    at: Callable[[sp.Expr], sp.Expr],
    axis: int,
    points: Sequence[Any],
    cuts: Sequence[sp.Expr] = (),
) -> sp.Expr:
    """The mean of a function, by a rule on each part of the cell, which may be empty.

    The parts lie between any interface and the `cuts`, which are offsets from the node.
    """
    own, total = cell(axis), sp.S.Zero
    for low, high in pairwise(
        [-own.below / 2, *_in_order(code, [own.split, *cuts]), own.above / 2]
    ):
        start, length = own.position + low, high - low
        mean = sp.Add(*(at(code.let(start + p * length)) for p in points)) / len(points)
        total += Where(Less(0, length), length * mean, 0)
    return total * (2 / (cell(axis).below + cell(axis).above))


def _jumps_at(expression: sp.Expr, x: sp.Symbol, place: sp.Expr) -> sp.Expr:
    """With what jumps read at another place. A pole must stay beside the slope that cancels it."""
    parts = (p for p in expression.atoms(*_ROUGH) if jumps_along(p, x))
    return expression.xreplace({part: part.xreplace({x: place}) for part in parts})


def averaged(
    code: Code, expression: sp.Expr, variables: Sequence[sp.Symbol], axes: Sequence[int]
) -> sp.Expr:
    """The mean over the sides of any jump in the node's cell, along these axes.

    An axis is split where a jump meets an edge of the cell, which is exact for a straight line.
    """

    def mean(integrand: sp.Expr, surfaces: list[sp.Expr], axes: Sequence[int]) -> sp.Expr:
        if not axes:
            return integrand
        (axis, *inner), x = axes, variables[axes[0]]
        corners = [
            {variables[k]: end for k, end in zip(inner, ends, strict=True)}
            for ends in product(*map(_edges, inner))
        ]
        on_edges = dict.fromkeys(each.xreplace(corner) for each in surfaces for corner in corners)

        def at(place: sp.Expr) -> sp.Expr:
            there = [each.xreplace({x: place}) for each in surfaces]
            return mean(_jumps_at(integrand, x, place), there, inner)

        cuts = [_crossing(code, each, x, axis) for each in on_edges if each.has(x)]
        is_curved = any(partial(each, x).has(*variables) for each in surfaces)
        return _over_cell(code, at, axis, _GAUSS if inner and is_curved else (sp.S.Half,), cuts)

    return mean(expression, _stray_switches(expression, variables), axes)


def jumping_axes(expression: sp.Expr, space: Sequence[sp.Symbol], but: int = -1) -> list[int]:
    return [k for k, x in enumerate(space) if k != but and jumps_along(expression, x)]


class _Face:
    """Between a node and its neighbour, where the unknowns pass from one's values to the other's.

    The mean over those states makes k(u)·u_x the difference of its integral, however k jumps.
    """

    def __init__(
        self,
        code: Code,
        differences: Differences,
        flux: sp.Expr,
        slope: sp.Symbol,
        axis: int,
        way: int,
    ) -> None:
        self._let, self._x, own = code.let, differences.form.space[axis], cell(axis)
        self._spacing = own.spacing(way)
        self._start = own.position - int(way < 0) * self._spacing
        offsets = sorted([differences.here, moved(differences.here, axis, way)])
        self._values, self.slopes = {}, {}
        for symbol, (unknown, axes) in jets_in(sp.Tuple(flux, slope)).items():
            pair = [differences.value(unknown, offset) for offset in offsets]
            if not axes:
                self._values[symbol] = pair
            elif axes == (axis,):
                self.slopes[symbol] = differences.chord(pair[::way], axis, way)
            else:
                across = (differences.along(unknown, axes[0], offset)[0] for offset in offsets)
                self.slopes[symbol] = code.let(sum(across) / 2)
        is_curved = any(partial(flux, symbol).has(*self._values) for symbol in self._values)
        self._points: Sequence[Any] = _GAUSS if is_curved else (sp.S.Half,)
        self._edges = [sp.S.Zero, *self._crossings(code, flux), sp.S.One]

    def _crossings(self, code: Code, flux: sp.Expr) -> list[sp.Expr]:
        """The shares of the way at which a switch in the values changes sign, sorted."""
        shares = (
            _zero_share(code, self.at(switch, 0), self.at(switch, 1))
            for switch in switches(flux)
            if switch.has(*self._values) and not derivatives_in(switch)
        )
        return _in_order(code, shares)

    def at(
        self, expression: sp.Expr, share: sp.Expr | float, place: sp.Expr = sp.S.Half
    ) -> sp.Expr:
        """In the state this share of the way along, and at that share of the spacing."""
        state = {s: self._let(a + share * (b - a)) for s, (a, b) in self._values.items()}
        position = self._let(self._start + place * self._spacing)
        return expression.xreplace(self.slopes | state | {self._x: position})

    def mean(self, expression: sp.Expr, place: sp.Expr = sp.S.Half) -> sp.Expr:
        pieces = (
            (last - first) * self.at(expression, self._let(first + p * (last - first)), place)
            for first, last in pairwise(self._edges)
            for p in self._points
        )
        return sp.Add(*pieces) / len(self._points)


class Volumes:
    """The fluxes of one unknown in one zone. `upwinding` is as `NodeRate.upwinding` gives it."""

    def __init__(
        self, code: Code, differences: Differences, unknown: int, balance: Balance
    ) -> None:
        self._code, self._differences = code, differences
        self._variables = differences.form.variables
        self._unknown, self._balance, self._space = unknown, balance, differences.form.space
        generator = differences.form.components[unknown].generator
        self._transposed = generator and TransposedFluxes(code, differences, unknown, generator)

    def divergence(self, flux: Flux, upwinding: int | None) -> sp.Expr:
        """A flux's share of the rate of change."""
        axis, code, space = flux.axis, self._code, self._space
        density = self._balance.mass / flux.factor
        if density.has(space[axis]):
            own = density
            density = _over_cell(code, lambda x: own.xreplace({space[axis]: x}), axis, _GAUSS)
        density = averaged(code, density, self._variables, jumping_axes(density, space, axis))
        low, high = (self._through(flux, way, upwinding) for way in (-1, 1))
        return (high - low) / code.let(density * (cell(axis).below + cell(axis).above) / 2)

    def _through(self, flux: Flux, way: int, upwinding: int | None) -> sp.Expr:
        if self._transposed and self._transposed.decides(flux.axis, way):
            return self._code.let(self._transposed.flux(flux.axis, way, upwinding))
        (axis, _, expression), code, let = flux, self._code, self._code.let
        expression = averaged(
            code, expression, self._variables, jumping_axes(expression, self._space, axis)
        )
        if not self._differences.has_neighbour(axis, way):
            return let(self._at_the_end(expression, axis))
        slope, own = jet(self._unknown, axis), cell(axis)
        face = _Face(code, self._differences, expression, slope, axis, way)
        conductivity, total = code.guarded(partial(expression, slope)), face.mean(expression)
        if jumps_along(expression, self._space[axis]):
            # Two materials in series: each counts by its share of the resistance.
            share = own.share_above if way > 0 else own.share_below
            places = share / 2, (1 + share) / 2
            below, above = (let(Size(face.mean(conductivity, place))) for place in places)
            both = let(share * above + (1 - share) * below)
            weight = let(Where(Less(0, both), share * above / both, share))
            first, second = (face.mean(expression, place) for place in places)
            total = weight * first + (1 - weight) * second
        drift = code.guarded(speed_of(expression, self._unknown, axis))
        if upwinding is not None and drift != 0:
            is_straight = not jets_in(partial(drift, jet(self._unknown)))
            speeds = (
                Size(let(face.at(drift, p))) for p in (0, 1, *([] if is_straight else _GAUSS))
            )
            sign = let(sign_of(flux.factor / self._balance.mass))
            need = largest(list(speeds)) * own.spacing(way) / 2
            lack = let(need - upwinding * sign * face.mean(conductivity))
            total += sign * let(largest([0, lack])) * face.slopes[slope]
        return let(total)

    def _at_the_end(self, expression: sp.Expr, axis: int) -> sp.Expr:
        """A condition on the flux itself cancels here, even where the conductivity vanishes."""
        given = {}
        for symbol, (unknown, axes) in derivatives_in(expression).items():
            closure = self._differences.closure(unknown, axis)
            if axes == (axis,) and closure and closure.kind == "slope" and not closure.pinned:
                given[symbol] = closure.expression
        return expression.xreplace(given)
