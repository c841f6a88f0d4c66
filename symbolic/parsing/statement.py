"""From the arguments of a `Problem` to its canonical form."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import SymbolMap, unknown_at
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import (
    BoundaryCondition,
    Component,
    DatedEvent,
    Equations,
    Limit,
    jet,
)
from parabolix.symbolic.conditions import Periodic
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form
from parabolix.symbolic.frozen import FrozenCoefficients
from parabolix.symbolic.hints import linear_hints
from parabolix.symbolic.linear import linear_equation
from parabolix.symbolic.parsing.arguments import Stated, Translator, read_boundary
from parabolix.symbolic.parsing.balances import Reader
from parabolix.symbolic.parsing.boundaries import read_end
from parabolix.symbolic.parsing.equation import has_pole, jumps_under, vanishes_in_part
from parabolix.symbolic.parsing.forward import with_forward_equations
from parabolix.symbolic.parsing.unknowns import by_unknown, find_unknowns
from parabolix.symbolic.stencils.positivity import Bounds


def _ends(
    reader: Reader, stated: Stated, bounds: Sequence[tuple[sp.Expr, sp.Expr]]
) -> list[tuple[tuple[BoundaryCondition, BoundaryCondition], ...]]:
    """For each unknown and axis."""
    unknowns, by_axis = reader.symbol_map.unknowns, []
    given = [
        read_boundary(each or {}, stated.domain)
        for each in by_unknown(stated.boundary, unknowns, "boundary")
    ]
    for axis, x in enumerate(stated.domain):
        entries = [each[x] for each in given]
        if any(isinstance(entry, Periodic) for entry in entries):
            for unknown, entry in zip(unknowns, entries, strict=True):
                if entry != Periodic() and entry != (None, None):
                    raise ProblemError(
                        f"{x} is periodic for one unknown, so {unknown} cannot have {entry} there."
                    )
            entries = [(Periodic(), Periodic())] * len(entries)
        low, high = (
            read_end(reader, [entry[side] for entry in entries], axis, end, stated.time is None)
            for side, end in enumerate(bounds[axis])
        )
        by_axis.append(list(zip(low, high, strict=True)))
    return list(zip(*by_axis, strict=True))


def _replacements(
    translator: Translator, expression: Any, is_tabulated: bool
) -> tuple[sp.Expr, ...]:
    symbol_map = translator.symbol_map
    return tuple(
        unknown_at(symbol_map.variables, None, k)
        if each is None
        else translator.event(each, is_tabulated)
        for k, each in enumerate(
            by_unknown(expression, symbol_map.unknowns, "an Event's expression")
        )
    )


def _limits(translator: Translator, given: Any, side: int, is_steady: bool) -> list[Limit | None]:
    what = ("obstacle", "ceiling")[side]
    entries = by_unknown(given, translator.symbol_map.unknowns, what)
    if is_steady and any(getattr(entry, "window", None) for entry in entries):
        raise ProblemError(f"A steady problem has no time, so its {what} takes no window.")
    return [
        None if entry is None else Limit(k, side, *translator.limit(entry, what))
        for k, entry in enumerate(entries)
    ]


def _equations(
    stated: Stated, residuals: Sequence[sp.Expr], translator: Translator, reader: Reader
) -> Equations:
    """The k-th residual is that of the k-th unknown."""
    unknowns, is_steady = reader.symbol_map.unknowns, stated.time is None
    balances, data = reader.balances(residuals), by_unknown(stated.data, unknowns, stated.data_name)
    for unknown, balance, given in zip(unknowns, balances, data, strict=True):
        if given is None and not balance.is_algebraic:
            raise ProblemError(f"{stated.data_name} has no entry for the unknown {unknown}.")
    components = map(
        Component,
        balances,
        (translator.data(0 if given is None else given) for given in data),
        _ends(reader, stated, translator.bounds),
        _limits(translator, stated.obstacle, 0, is_steady),
        _limits(translator, stated.ceiling, 1, is_steady),
    )
    events = []
    for event in stated.events:
        dates, is_tabulated = translator.dates(event)
        events.append(DatedEvent(dates, _replacements(translator, event.expression, is_tabulated)))
    jumps = {symbol: jump for jump, symbol in reader.jumps.items()}
    shifted = tuple(reader.shifted.values())
    return Equations(tuple(components), shifted, jumps, tuple(events), is_steady)


def _may_multiply_out(stated: Stated, residuals: Sequence[sp.Expr], symbol_map: SymbolMap) -> bool:
    """Whether the problem, if it proves linear, is differenced without fluxes."""
    (residual, *others), space = residuals, set(symbol_map.variables[:-1])
    if others or stated.time is None or stated.conservative or any(jumps_under(residual)):
        return False
    has_divergence = any(
        each.expr != symbol_map.unknown
        and each.has(symbol_map.unknown)
        and space & {*each.variables}
        for each in residual.atoms(sp.Derivative)
    )
    return not (has_divergence and (stated.named_unknowns or stated.ceiling is not None))


def _has_only_fluxes(residual: sp.Expr, symbol_map: SymbolMap) -> bool:
    """Whether all derivatives by space are written as divergences, with constant factors."""
    space, fluxes = set(symbol_map.variables[:-1]), []
    for term in sp.Add.make_args(residual):
        _, varying = term.as_independent(*space, as_Add=False)
        if varying.is_Add:
            fluxes.append(_has_only_fluxes(varying, symbol_map))
        elif any(space & set(each.variables) for each in varying.atoms(sp.Derivative)):
            is_divergence = isinstance(varying, sp.Derivative)
            fluxes.append(is_divergence and varying.expr not in symbol_map.unknowns)
    return all(fluxes)


def _without_poles(residual: sp.Expr, space: Sequence[sp.Symbol], bounds: Bounds) -> sp.Expr:
    """A steady equation times the distance from each end where its reaction has a simple pole."""
    for x, end in ((x, end) for x, pair in zip(space, bounds, strict=True) for end in pair):
        if end.is_infinite or residual.has(Optimum) or not has_pole(residual, x, end):
            continue
        terms = sp.Add.make_args(sp.expand_mul(residual))
        multiplied = [sp.factor_terms((x - end) * term) for term in terms]
        is_singular = any(has_pole(term, x, end) for term in terms if not term.has(sp.Derivative))
        if is_singular and not has_pole(sp.Tuple(*multiplied), x, end):
            residual = sp.Add(*multiplied)
    return residual


def _check_for_tapes(equations: Equations, reader: Reader, translator: Translator) -> None:
    """Refuses what only the banded assembly of one linear equation can do, or neither can."""
    for k, axis, side in product(range(len(equations.components)), range(reader.time), (0, 1)):
        unknown, end = reader.symbol_map.unknowns[k], equations.components[k].ends[axis][side]
        what = f"The condition of {unknown} at {reader.variables[axis]} = "
        what += str(translator.bounds[axis][side])
        if end.kind == "open":
            raise ProblemError(
                f"{what} is {type(end.exterior).__name__}, which needs a single linear equation in "
                "time, without flux form. Give None at an infinite end, which is then cut."
            )
        if end.pinned and end.residual is not None:
            weight = partial(end.residual, jet(k, axis))
            if vanishes_in_part(weight, reader.variables[-1:]):
                raise ProblemError(
                    f"{what} switches between a value and a slope in time, which is not supported."
                )
    controls = {c.symbol for o in sp.Tuple(*equations.terms).atoms(Optimum) for c in o.controls}
    for jump in equations.jumps.values():
        if chosen := controls & sp.Tuple(jump.density, *jump.limits).free_symbols:
            raise ProblemError(
                f"The control {min(chosen, key=str)} may scale a jump integral, but not change the "
                "sizes of its jumps. Write an integral for each of its values, inside Max or Min."
            )


def _oriented(equations: Equations, frozen: FrozenCoefficients) -> Equations:
    """With the sign that makes each equation without a time derivative diffuse."""
    return equations.with_components(
        c._replace(balance=c.balance._replace(mass=frozen.orientation(k)))
        if c.balance.is_algebraic
        else c
        for k, c in enumerate(equations.components)
    )


def canonical_form(
    stated: Stated, written: Sequence[sp.Expr], variables: tuple[sp.Symbol, ...]
) -> Form:
    time, direction = stated.time and stated.time[0], stated.direction
    found = find_unknowns(written, variables[:-1], time, stated.named_unknowns)
    unknowns, residuals = zip(*found, strict=True)
    symbol_map = SymbolMap(unknowns[0], variables, unknowns[1:])
    translator = Translator(stated, symbol_map)
    span, bounds = translator.span, translator.bounds
    if time is None:
        residuals = tuple(_without_poles(each, variables[:-1], bounds) for each in residuals)

    def as_forward(equations: Equations) -> Equations | None:
        if time is None or direction < 0:
            return None
        written = [_has_only_fluxes(each, symbol_map) for each in residuals]
        return with_forward_equations(
            equations, variables[:-1], bounds, written, stated.conservative
        )

    if _may_multiply_out(stated, residuals, symbol_map):
        try:
            equations = _equations(
                stated, residuals, translator, Reader(symbol_map, direction, "none")
            )
            linear = linear_equation(equations, variables, bounds, direction)
        except ProblemError:
            linear = None  # A flux may have kinks that its derivative may not; read on and see.
        if linear is not None and as_forward(equations) is None:
            hints = linear_hints(linear, equations, variables)
            return Form(symbol_map, variables, span, direction, bounds, equations, linear, hints)
    reader = Reader(symbol_map, direction, "all" if stated.conservative else "written")
    equations, start = _equations(stated, residuals, translator, reader), span[direction < 0]
    equations = as_forward(equations) or equations
    _check_for_tapes(equations, reader, translator)
    equations = _oriented(equations, FrozenCoefficients(equations, variables, bounds, start))
    frozen = FrozenCoefficients(equations, variables, bounds, start)
    if equations.is_steady:
        span = (sp.S.Zero, frozen.stand_in_time())
    hints = frozen.hints(span[1] - span[0])
    return Form(symbol_map, variables, span, direction, bounds, equations, None, hints)
