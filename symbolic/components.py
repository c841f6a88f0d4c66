"""The equations, boundary conditions, bounds and events of each unknown.

Equations and conditions are written in jets: a plain symbol for each unknown and each of its
derivatives by space, at the point and the time at hand.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, NamedTuple

import sympy as sp

from parabolix.symbolic.conditions import OpenEnd
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.parsing.equation import linear_terms

_JET = "<jet "
SIZE = sp.Symbol("jump size", real=True)


class Jet(NamedTuple):
    """The derivative of an unknown by the `axes`, which are sorted. The last axis is time."""

    unknown: int
    axes: tuple[int, ...]


@cache
def jet(unknown: int, *axes: int) -> sp.Symbol:
    return sp.Symbol(f"{_JET}{' '.join(map(str, (unknown, *sorted(axes))))}>", real=True)


def anchor(unknown: int) -> sp.Symbol:
    """The unknown at the node whose balance is taken, from which a flux may be measured."""
    return sp.Symbol(f"<anchor {unknown}>", real=True)


def jets_in(expression: sp.Basic) -> dict[sp.Symbol, Jet]:
    found = {}
    for symbol in sorted((s for s in expression.free_symbols if s.name.startswith(_JET)), key=str):
        unknown, *axes = map(int, symbol.name[len(_JET) : -1].split())
        found[symbol] = Jet(unknown, tuple(axes))
    return found


def derivatives_in(expression: sp.Basic) -> dict[sp.Symbol, Jet]:
    return {symbol: each for symbol, each in jets_in(expression).items() if each.axes}


class Flux(NamedTuple):
    """The term factor·∂(flux), by the variable of `axis`."""

    axis: int
    factor: sp.Expr
    flux: sp.Expr


class Balance(NamedTuple):
    """mass·u′ = Σ fluxes + rest, with u′ along the march.

    If it `is_algebraic` the left side is zero, and `mass` is the sign that makes the right side
    diffuse.
    """

    mass: sp.Expr
    fluxes: tuple[Flux, ...]
    rest: sp.Expr
    is_algebraic: bool = False


class BoundaryCondition(NamedTuple):
    """What one unknown does at one end. `expression` is, by `kind`:

    - value: the unknown itself;
    - slope: its derivative across the end, except where `pinned`, a condition and a value, holds;
    - rate: its rate of change;
    - relation: zero.

    At a straight end the curvature vanishes, a free one takes no condition, and beyond an open one
    the equation continues by the `exterior` method.
    """

    kind: Literal["value", "slope", "rate", "relation", "straight", "free", "periodic", "open"]
    expression: sp.Expr = sp.S.Zero
    pinned: tuple[sp.Basic, sp.Expr] | None = None
    residual: sp.Expr | None = None
    """What the condition sets to zero as the user wrote it, if it was written as an equation."""
    exterior: OpenEnd | None = None

    @property
    def is_flat(self) -> bool:
        """Whether the slope is zero on the whole face."""
        return self.kind == "slope" and self.expression == 0 and not self.pinned


class Limit(NamedTuple):
    """A bound on an unknown: an obstacle if `side` is 0, and a ceiling if it is 1."""

    unknown: int
    side: int
    expression: sp.Expr
    window: tuple[sp.Expr, sp.Expr]
    """The first and the last time at which the bound holds."""

    @property
    def name(self) -> str:
        return ("obstacle", "ceiling")[self.side]

    @property
    def sign(self) -> int:
        """The sign of the unknown minus the bound."""
        return 1 - 2 * self.side


class Generator(NamedTuple):
    """The coefficients of the backward equation, whose transpose a forward equation is.

    The flux along axis i is Σ ∂_j(diffusions[i][j]·u) − drifts[i]·u.
    """

    diffusions: tuple[tuple[sp.Expr, ...], ...]
    drifts: tuple[sp.Expr, ...]


class Component(NamedTuple):
    """One unknown. `data` is the guess if the problem is steady."""

    balance: Balance
    data: sp.Expr
    ends: tuple[tuple[BoundaryCondition, BoundaryCondition], ...]
    floor: Limit | None
    ceiling: Limit | None
    generator: Generator | None = None
    """Given for a forward equation whose diffusion vanishes at an end."""


class Shifted(NamedTuple):
    """A symbol that stands for an unknown at another point."""

    symbol: sp.Symbol
    unknown: int
    point: tuple[sp.Expr, ...]


@dataclass(frozen=True)
class Jump:
    """rate·∫ u(landing)·density dw, with w = `SIZE` running between the two `limits`.

    The landing point along `axis` is x·exp(w) if `multiplicative`, else x + w.
    """

    unknown: int
    axis: int
    multiplicative: bool
    rate: sp.Expr
    density: sp.Expr
    limits: tuple[sp.Expr, sp.Expr]

    def scaled(self, factor: sp.Expr, variables: Sequence[sp.Symbol]) -> Jump:
        """The integral times a factor, whose constant part goes into the density."""
        constant, rate = sp.factor_terms(factor).as_independent(*variables, as_Add=False)
        return replace(self, rate=rate * self.rate, density=constant * self.density)


class DatedEvent(NamedTuple):
    """On each of the dates, every unknown is replaced by its expression, which is in calls."""

    dates: tuple[sp.Expr, ...]
    replacements: tuple[sp.Expr, ...]


@dataclass(frozen=True, eq=False)
class Equations:
    """One `Component` for each unknown, with the nonlocal values that their balances read."""

    components: tuple[Component, ...]
    shifted: tuple[Shifted, ...]
    jumps: Mapping[sp.Symbol, Jump]
    """The jump integrals, by the symbols that stand for them."""
    events: tuple[DatedEvent, ...]
    is_steady: bool

    @cached_property
    def limits(self) -> list[Limit]:
        return [limit for c in self.components for limit in (c.floor, c.ceiling) if limit]

    @property
    def nonlocal_symbols(self) -> dict[sp.Symbol, int]:
        """The symbols of the shifted values and of the jump integrals, with their unknowns."""
        shifted = {each.symbol: each.unknown for each in self.shifted}
        return shifted | {symbol: jump.unknown for symbol, jump in self.jumps.items()}

    @property
    def terms(self) -> Sequence[sp.Expr]:
        """All the expressions of the balances."""
        balances = [component.balance for component in self.components]
        fluxes = [e for b in balances for flux in b.fluxes for e in (flux.factor, flux.flux)]
        return [*(e for b in balances for e in (b.mass, b.rest)), *fluxes]

    @property
    def conditions(self) -> Sequence[sp.Expr]:
        return [end.expression for c in self.components for pair in c.ends for end in pair]

    @cached_property
    def are_linear(self) -> bool:
        """Whether every balance and boundary condition is linear in the unknowns."""
        balances = [component.balance for component in self.components]
        factors = [e for b in balances for e in (b.mass, *(flux.factor for flux in b.fluxes))]
        everything = sp.Tuple(*self.terms, *self.conditions)
        values = [*jets_in(everything), *self.nonlocal_symbols]
        return not (everything.has(Optimum) or sp.Tuple(*factors).has(*values)) and all(
            linear_terms(each, values) is not None for each in everything
        )

    def with_components(self, components: Iterable[Component]) -> Equations:
        return replace(self, components=tuple(components))
