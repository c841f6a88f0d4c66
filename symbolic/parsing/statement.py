"""From the arguments of a `Problem` that is not one linear equation in time, to its form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import SymbolMap, unknown_at
from parabolix.symbolic.components import Closure, Component, General, Limit
from parabolix.symbolic.conditions import Periodic
from parabolix.symbolic.form import Form
from parabolix.symbolic.frozen import FrozenCoefficients, mixture
from parabolix.symbolic.parsing.arguments import Stated, Translator, read_boundary
from parabolix.symbolic.parsing.balances import Reader
from parabolix.symbolic.parsing.boundaries import read_end
from parabolix.symbolic.parsing.unknowns import by_unknown


def _ends(
    reader: Reader, stated: Stated, bounds: Sequence[tuple[sp.Expr, sp.Expr]]
) -> list[tuple[tuple[Closure, Closure], ...]]:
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


def _limits(translator: Translator, given: Any, what: str, is_steady: bool) -> list[Limit | None]:
    entries = by_unknown(given, translator.symbol_map.unknowns, what)
    if is_steady and any(getattr(entry, "window", None) for entry in entries):
        raise ProblemError(f"A steady problem has no time, so its {what} takes no window.")
    return [None if entry is None else Limit(*translator.limit(entry, what)) for entry in entries]


def general_form(stated: Stated, residuals: Sequence[sp.Expr], symbol_map: SymbolMap) -> Form:
    """The k-th residual is that of the k-th unknown."""
    variables, unknowns, is_steady = symbol_map.variables, symbol_map.unknowns, stated.time is None
    translator = Translator(stated, symbol_map)
    reader = Reader(symbol_map, stated.direction, stated.conservative)
    balances, bounds = reader.balances(residuals), translator.bounds
    data = by_unknown(stated.data, unknowns, stated.data_name)
    for unknown, balance, given in zip(unknowns, balances, data, strict=True):
        if given is None and not balance.is_algebraic:
            raise ProblemError(f"{stated.data_name} has no entry for the unknown {unknown}.")
    components = map(
        Component,
        balances,
        (translator.data(0 if given is None else given) for given in data),
        _ends(reader, stated, bounds),
        _limits(translator, stated.obstacle, "obstacle", is_steady),
        _limits(translator, stated.ceiling, "ceiling", is_steady),
    )
    dates = [translator.dates(event) for event in stated.events]
    events = tuple(
        _replacements(translator, event.expression, is_tabulated)
        for event, (_, is_tabulated) in zip(stated.events, dates, strict=True)
    )
    general = General(tuple(components), tuple(reader.shifted.values()), events, is_steady)
    start, length = translator.span[stated.direction < 0], translator.span[1] - translator.span[0]
    general = _oriented(general, FrozenCoefficients(general, variables, bounds, start))
    frozen = FrozenCoefficients(general, variables, bounds, start)
    span = (sp.S.Zero, frozen.stand_in_time()) if is_steady else translator.span
    # The ends of a window are dates, on which nothing happens but that a limit starts to hold.
    windows = [limit.window for limit in general.limits if limit.window != translator.span]
    return Form(
        symbol_map=symbol_map,
        variables=variables,
        span=span,
        direction=stated.direction,
        bounds=bounds,
        rates=frozen.rates(span[1] - span[0]),
        data=frozen.data,
        ends=tuple((frozen.end(k, 0), frozen.end(k, 1)) for k in range(len(bounds))),
        obstacle=_stand_in_obstacle(general),
        window=span,
        events=(
            *((own, frozen.event(each)) for (own, _), each in zip(dates, events, strict=True)),
            *((window, unknown_at(variables)) for window in dict.fromkeys(windows)),
        ),
        breakpoints=frozen.breakpoints(),
        general=general if is_steady else replace(general, pace=frozen.pace(length)),
    )


def _oriented(general: General, frozen: FrozenCoefficients) -> General:
    components = (
        c._replace(balance=c.balance._replace(mass=frozen.orientation(k)))
        if c.balance.is_algebraic
        else c
        for k, c in enumerate(general.components)
    )
    return replace(general, components=tuple(components))


def _stand_in_obstacle(general: General) -> sp.Expr | None:
    expressions = dict.fromkeys(limit.expression for limit in general.limits)
    finite: Mapping[sp.Expr, sp.Expr] = {sp.oo: sp.S.Zero, -sp.oo: sp.S.Zero}
    return mixture([e.xreplace(finite) for e in expressions]) if expressions else None
