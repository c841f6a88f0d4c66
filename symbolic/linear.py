"""The coefficients and boundary weights of a problem that is one linear equation in time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import sympy as sp

from parabolix.symbolic.components import Balance, Equations, Jump, jet, jets_in
from parabolix.symbolic.conditions import OpenEnd, Periodic
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.parsing.equation import has_rough_pole, linear_terms, vanishes_in_part
from parabolix.symbolic.stencils.closures import ZERO_CURVATURE, EndRelation

LinearEnd = EndRelation | OpenEnd | Periodic | None
"""A linear boundary condition. None stands for an end that is infinite or takes no condition."""


@dataclass(frozen=True)
class Coefficients:
    """The rate of change along the march is

    Σ diffusion[i]·u_ii + Σ mixed[i, j]·u_ij + Σ drift[i]·u_i + reaction·u + jumps + source.
    """

    diffusion: tuple[sp.Expr, ...]
    drift: tuple[sp.Expr, ...]
    mixed: tuple[tuple[int, int, sp.Expr], ...]
    reaction: sp.Expr
    source: sp.Expr
    jumps: tuple[Jump, ...]

    def expressions(self) -> list[sp.Expr]:
        return [
            *self.diffusion,
            *self.drift,
            *(coefficient for _, _, coefficient in self.mixed),
            self.reaction,
            self.source,
            *(jump.rate for jump in self.jumps),
        ]


class LinearEquation(NamedTuple):
    """What the banded assembly reads of the only unknown's balance and boundary conditions."""

    rates: Coefficients
    ends: tuple[tuple[LinearEnd, LinearEnd], ...]


def coefficients_of(
    balance: Balance, unknown: int, jumps: Mapping[sp.Symbol, Jump], variables: Sequence[sp.Symbol]
) -> Coefficients | None:
    """None unless the balance has no fluxes, and is linear in its own unknown and in no other."""
    mass, fluxes, rest, is_algebraic = balance
    jets, dimension = jets_in(rest), len(variables) - 1
    if fluxes or is_algebraic or jets_in(mass) or rest.has(Optimum):
        return None
    found = linear_terms(rest, [*jets, *jumps])
    if found is None or any(each.unknown != unknown for each in jets.values()):
        return None
    terms, source = found
    if sp.Tuple(mass, *terms.values()).has(sp.DiracDelta):
        return None

    def rate(coefficient: sp.Expr) -> sp.Expr:
        # An equation scaled through must not leave 0/0 at a degenerate end.
        quotient = coefficient / mass
        return quotient if mass.is_number else sp.factor_terms(sp.cancel(quotient))

    def term(*axes: int) -> sp.Expr:
        return rate(terms.get(jet(unknown, *axes), sp.S.Zero))

    pairs = [(i, j) for j in range(dimension) for i in range(j)]
    return Coefficients(
        diffusion=tuple(term(i, i) for i in range(dimension)),
        drift=tuple(term(i) for i in range(dimension)),
        mixed=tuple((i, j, term(i, j)) for i, j in pairs if term(i, j) != 0),
        reaction=term(),
        source=rate(source),
        jumps=tuple(j.scaled(terms[s] / mass, variables) for s, j in jumps.items() if s in terms),
    )


def _relation(
    residual: sp.Expr, axis: int, rates: Coefficients, direction: int
) -> EndRelation | None:
    found, time = linear_terms(residual, jets_in(residual)), len(rates.drift)
    if found is None:
        return None
    terms, rest = found
    weights = [terms.get(jet(0, *[axis] * order), sp.S.Zero) for order in range(3)]
    if (of_time := terms.get(jet(0, time))) is not None:
        if time > 1 or rates.jumps:
            return None
        # The equation itself says what the time derivative is.
        for k, rate in enumerate([rates.reaction, rates.drift[0], rates.diffusion[0]]):
            weights[k] += direction * of_time * rate
        rest += direction * of_time * rates.source
    return EndRelation((weights[0], weights[1], weights[2]), -rest)


def _has_rows(
    relation: EndRelation, axis: int, end: sp.Expr, rates: Coefficients, space: Sequence[sp.Symbol]
) -> bool:
    """Whether all the face's nodes have one kind of row, which a ghost point or a value gives."""
    if along_face := [x for k, x in enumerate(space) if k != axis]:
        return relation.weights[2] != 0 or not vanishes_in_part(relation.weights[1], along_face)
    return not (relation.is_flat and has_rough_pole(rates.drift[0], space[0], end))


def linear_equation(
    equations: Equations,
    variables: Sequence[sp.Symbol],
    bounds: Sequence[tuple[sp.Expr, sp.Expr]],
    direction: int,
) -> LinearEquation | None:
    """None unless the problem is one linear equation in time, with linear boundary conditions."""
    (component, *others), space = equations.components, variables[:-1]
    if others or equations.shifted:
        return None
    rates = coefficients_of(component.balance, 0, equations.jumps, variables)
    if rates is None:
        return None
    ends: list[list[LinearEnd]] = [[None, None] for _ in space]
    varying = set()
    for axis, side in product(range(len(space)), (0, 1)):
        condition, end = component.ends[axis][side], bounds[axis][side]
        if condition.residual is not None:
            relation = _relation(condition.residual, axis, rates, direction)
            if relation is None or not _has_rows(relation, axis, end, rates, space):
                return None
            if sp.Tuple(*relation.weights).has(*space[:axis], *space[axis + 1 :]):
                varying.add(axis)
            ends[axis][side] = relation
        elif condition.kind == "straight":
            ends[axis][side] = None if end.is_infinite else ZERO_CURVATURE
        else:
            ends[axis][side] = Periodic() if condition.kind == "periodic" else condition.exterior
    # A mixed derivative differentiates the condition of one of its axes along the face.
    if any({i, j} <= varying for i, j, _ in rates.mixed):
        return None
    return LinearEquation(rates, tuple((low, high) for low, high in ends))
