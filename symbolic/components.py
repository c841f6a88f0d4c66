"""What a problem holds beyond one linear equation in time.

Equations and conditions are written in jets: a plain symbol for each unknown and each of its
derivatives by space, at the point and the time at hand.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

import sympy as sp

_JET = "<jet "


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


class Closure(NamedTuple):
    """What one unknown does at one end. `expression` is, by `kind`:

    - value: the unknown itself;
    - slope: its derivative across the end, except where `pinned`, a condition and a value, holds;
    - rate: its rate of change;
    - relation: zero.

    At a straight end the curvature vanishes, and a free one takes no condition.
    """

    kind: Literal["value", "slope", "rate", "relation", "straight", "free", "periodic"]
    expression: sp.Expr = sp.S.Zero
    pinned: tuple[sp.Basic, sp.Expr] | None = None


class Limit(NamedTuple):
    """An obstacle or a ceiling, and the times between which it holds."""

    expression: sp.Expr
    window: tuple[sp.Expr, sp.Expr]


class Component(NamedTuple):
    """One unknown. `data` is the guess if the problem is steady."""

    balance: Balance
    data: sp.Expr
    ends: tuple[tuple[Closure, Closure], ...]
    floor: Limit | None
    ceiling: Limit | None


class Shifted(NamedTuple):
    """A symbol that stands for an unknown at another point."""

    symbol: sp.Symbol
    unknown: int
    point: tuple[sp.Expr, ...]


@dataclass(frozen=True, eq=False)
class General:
    """Each of the `events` has an expression, in calls, for every unknown."""

    components: tuple[Component, ...]
    shifted: tuple[Shifted, ...]
    events: tuple[tuple[sp.Expr, ...], ...]
    is_steady: bool
    pace: sp.Expr = sp.S.Zero
    """How many times a nonlinear reaction may turn the solution over; it guides the steps."""

    @property
    def limits(self) -> list[Limit]:
        return [limit for c in self.components for limit in (c.floor, c.ceiling) if limit]

    @property
    def terms(self) -> Sequence[sp.Expr]:
        """All the expressions of the equations."""
        balances = [component.balance for component in self.components]
        fluxes = [e for b in balances for flux in b.fluxes for e in (flux.factor, flux.flux)]
        return [*(e for b in balances for e in (b.mass, b.rest)), *fluxes]

    @property
    def conditions(self) -> Sequence[sp.Expr]:
        return [end.expression for c in self.components for pair in c.ends for end in pair]
