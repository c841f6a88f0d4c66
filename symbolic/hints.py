"""What nodes, cuts and dates are chosen by."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from parabolix.symbolic.calculus.calls import UNKNOWN
from parabolix.symbolic.components import Equations, Limit
from parabolix.symbolic.linear import Coefficients, LinearEnd, LinearEquation
from parabolix.symbolic.parsing.point_masses import breakpoints_of
from parabolix.symbolic.stencils.closures import EndRelation


@dataclass(frozen=True, eq=False)
class GridHints:
    """The scales, kinks and dates of a problem, as those of one linear equation.

    For a linear problem they are its own. Otherwise `FrozenCoefficients` makes them up, and they
    are never solved. All expressions are in calls.
    """

    variables: tuple[sp.Symbol, ...]
    rates: Coefficients
    data: sp.Expr
    """The data once the first date has acted on it."""
    stated_data: sp.Expr
    ends: tuple[tuple[LinearEnd, LinearEnd], ...]
    obstacle: sp.Expr | None
    """An expression with the kinks of every obstacle and ceiling."""
    events: tuple[tuple[tuple[sp.Expr, ...], sp.Expr], ...]
    breakpoints: tuple[sp.Expr, ...]
    """Further expressions whose kinks want a node: those of point masses and interfaces."""
    pace: sp.Expr = sp.S.Zero
    """How many times a nonlinear reaction may turn the solution over within the span."""
    wave_speeds: tuple[sp.Expr, ...] = ()
    """Along each axis, the speed of the waves of a system."""

    @cached_property
    def relations(self) -> list[EndRelation]:
        return [end for pair in self.ends for end in pair if isinstance(end, EndRelation)]

    @cached_property
    def coefficients(self) -> tuple[sp.Expr, ...]:
        return tuple(self.rates.expressions())

    @cached_property
    def constraints(self) -> tuple[sp.Expr, ...]:
        """The weights and the data of the boundary conditions, and the bounds."""
        conditions = (e for end in self.relations for e in (*end.weights, end.data))
        # Tapes take no means over steps, so each step of a table in them must be a date.
        dated = (e for e in self.breakpoints if e.has(self.variables[-1]))
        return (*conditions, *dated, *([] if self.obstacle is None else [self.obstacle]))

    @cached_property
    def expressions(self) -> tuple[sp.Expr, ...]:
        """All that may depend on space or time."""
        events = (expression for _, expression in self.events)
        return (self.data, *self.coefficients, *self.constraints, *events)

    @cached_property
    def varies_in_time(self) -> bool:
        """Whether anything that bears on the matrix or on the bounds depends on time."""
        weights = [weight for end in self.relations for weight in end.weights]
        given = sp.Tuple(*self.coefficients, *weights, self.obstacle or 0)
        return bool(given.has(self.variables[-1]))

    @cached_property
    def has_free_boundary(self) -> bool:
        """Whether the solution itself decides where a kink lies, as with early exercise."""
        choices = sp.Tuple(*(event for _, event in self.events)).atoms(sp.Max, sp.Min)
        return self.obstacle is not None or any(choice.has(UNKNOWN) for choice in choices)


def mixture(expressions: Sequence[sp.Expr]) -> sp.Expr:
    """A sum with the features of all the expressions, weighted so that none cancel."""
    return sp.Add(*(e * sp.Rational(7, 7 + 3 * k) for k, e in enumerate(expressions)))


def hint_of_limits(limits: Sequence[Limit]) -> sp.Expr | None:
    finite = {sp.oo: sp.S.Zero, -sp.oo: sp.S.Zero}
    expressions = dict.fromkeys(limit.expression.xreplace(finite) for limit in limits)
    return mixture(list(expressions)) if expressions else None


def linear_hints(
    linear: LinearEquation, equations: Equations, variables: tuple[sp.Symbol, ...]
) -> GridHints:
    data = equations.components[0].data
    return GridHints(
        variables=variables,
        rates=linear.rates,
        data=data,
        stated_data=data,
        ends=linear.ends,
        obstacle=hint_of_limits(equations.limits),
        events=tuple((dates, replacements[0]) for dates, replacements in equations.events),
        breakpoints=tuple(breakpoints_of(sp.Tuple(data, linear.rates.source), variables)),
    )
