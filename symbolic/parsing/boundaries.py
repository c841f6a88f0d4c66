"""The conditions of all unknowns at one end, solved for values or slopes where they can be."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import (
    as_expression,
    unknown_at,
    unknown_calls,
    unknown_index,
)
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.calculus.selections import (
    Same,
)
from parabolix.symbolic.components import BoundaryCondition, derivatives_in, jet, jets_in
from parabolix.symbolic.conditions import Dirichlet, Linear, Neumann, OpenEnd, Periodic, Robin
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.parsing.balances import Reader
from parabolix.symbolic.parsing.equation import residual_of
from parabolix.symbolic.parsing.fluxes import tidy_powers


def _residual(reader: Reader, condition: Any, unknown: int, axis: int, end: sp.Expr) -> sp.Expr:
    """What the condition sets to zero, in jets."""
    symbol_map, x = reader.symbol_map, reader.variables[axis]
    u, what = symbol_map.unknowns[unknown], f"The condition of {symbol_map.unknowns[unknown]} at "
    what += f"{x} = {end}"
    if isinstance(condition, Dirichlet | Neumann | Robin):
        *weights, value = (as_expression(given, what) for given in vars(condition).values())
        a, b = weights or ((1, 0) if isinstance(condition, Dirichlet) else (0, 1))
        written = a * u + b * u.diff(x) - value
    elif isinstance(condition, sp.Eq):
        written = residual_of(condition, what)
    else:
        raise ProblemError(
            f"{what} is {condition!r}. Use Dirichlet(value), Neumann(slope), Robin(a, b, value), "
            "Linear(), Transparent(), an Eq or None; Periodic() stands for both ends."
        )
    calls, here = symbol_map.to_calls(written), {}
    on_the_end = tuple(end if variable == x else variable for variable in reader.variables)
    for call in unknown_calls(calls):
        along_face = sum(call.orders) - call.orders[axis] - call.orders[-1]
        if call.arguments not in (reader.variables, on_the_end) or along_face:
            raise ProblemError(
                f"{what} has the term {symbol_map.from_calls(call)}. A condition may hold the "
                f"unknowns at that end, their first two derivatives by {x} and the time derivative "
                "of its own."
            )
        here[call] = unknown_at(reader.variables, call.orders, unknown_index(call))
    if (
        not here
        or calls.has(Optimum, sp.DiracDelta)
        or any(map(unknown_calls, calls.atoms(sp.Integral)))
    ):
        raise ProblemError(
            f"{what} cannot hold DiracDelta, Sup, Inf or an integral of an unknown."
            if here
            else f"{what} says nothing about the solution: it does not involve {u}."
        )
    return tidy_powers(reader.to_jets(calls.xreplace(here)))


def _solved_for(residual: sp.Expr, symbol: sp.Symbol) -> sp.Expr | None:
    """None unless the residual is linear in the symbol."""
    weight = partial(residual, symbol)
    conditions = residual.atoms(sp.core.relational.Relational, sp.Heaviside, sp.sign, sp.floor)
    if weight == 0 or any(part.has(symbol) for part in (weight, *conditions)):
        return None
    return (-residual.xreplace({symbol: sp.S.Zero}) / weight).xreplace({sp.zoo: sp.nan})


def _solved(reader: Reader, residual: sp.Expr, unknown: int, axis: int) -> BoundaryCondition:
    u, slope, rate = jet(unknown), jet(unknown, axis), jet(unknown, reader.time)
    jets = jets_in(residual)
    if any(reader.time in each.axes for each in jets.values()):
        found = _solved_for(residual, rate)
        if found is None or any(reader.time in each.axes for each in jets_in(found).values()):
            raise ProblemError(
                f"The condition {reader.shown(residual)} = 0 may hold only the time derivative of "
                f"{reader.shown(u)}, and must be linear in it."
            )
        return BoundaryCondition("rate", reader.direction * found)
    if list(jets) == [u] and (found := _solved_for(residual, u)) is not None:
        return BoundaryCondition("value", found)
    if any(len(each.axes) > 1 for each in jets.values()):
        is_straight = _solved_for(residual, jet(unknown, axis, axis)) == 0
        return (
            BoundaryCondition("straight")
            if is_straight
            else BoundaryCondition("relation", residual)
        )
    if (found := _solved_for(residual, slope)) is None:
        return BoundaryCondition("relation", residual)
    weight, value = partial(residual, slope), _solved_for(residual.xreplace({slope: sp.S.Zero}), u)
    if value is None or jets_in(weight) or jets_in(value) or weight.is_number:
        return BoundaryCondition("slope", found)
    return BoundaryCondition("slope", found, (Same(weight, 0), value))


def read_end(
    reader: Reader, conditions: Sequence[Any], axis: int, end: sp.Expr, is_steady: bool
) -> list[BoundaryCondition]:
    """`conditions` has an entry for each unknown."""
    x, closures, residuals = reader.variables[axis], [], {}
    for unknown, condition in enumerate(conditions):
        if isinstance(condition, Periodic):
            closures.append(BoundaryCondition("periodic"))
        elif isinstance(condition, OpenEnd):
            closures.append(BoundaryCondition("open", exterior=condition))
        elif isinstance(condition, Linear):
            closures.append(BoundaryCondition("straight"))
        elif condition is None and end.is_infinite:
            # A steady equation has straight solutions of its own, and this leaves the bounded one.
            closures.append(BoundaryCondition("slope" if is_steady else "straight"))
        elif condition is None:
            closures.append(BoundaryCondition("free"))
        else:
            residuals[unknown] = _residual(reader, condition, unknown, axis, end)
            if end.is_infinite and (not is_steady or residuals[unknown].has(x)):
                raise ProblemError(
                    f"{x} = {end} is infinite and takes no condition, but has {condition}. Give "
                    "None there, or make the end finite."
                )
            closures.append(_solved(reader, residuals[unknown], unknown, axis))
    slopes = {jet(k, axis): k for k, closure in enumerate(closures) if closure.kind == "slope"}
    for symbol, k in slopes.items():
        # Gauss–Jordan elimination, so that no slope is given in terms of one that is given too.
        own = closures[k].expression
        if own.has(symbol):
            solved = _solved_for(sp.expand(symbol - own), symbol)
            if solved is None:
                closures[k] = BoundaryCondition("relation", residuals[k])
                continue
            closures[k] = BoundaryCondition("slope", own := solved)
        for j in slopes.values():
            if closures[j].kind == "slope" and symbol in derivatives_in(closures[j].expression):
                closures[j] = BoundaryCondition(
                    "slope", closures[j].expression.xreplace({symbol: own})
                )
    return [each._replace(residual=residuals.get(k)) for k, each in enumerate(closures)]
