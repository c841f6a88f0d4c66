"""Checks the arguments of a `Problem`, and translates those that every kind of problem shares."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from parabolix.errors import ProblemError
from parabolix.operators.tolerances import SAME_TIME
from parabolix.symbolic.calculus.calls import (
    FunctionCall,
    SymbolMap,
    as_expression,
    handle_of,
    is_unknown,
    unknown_calls,
)
from parabolix.symbolic.conditions import Dirichlet, Event, Neumann, Obstacle, Periodic, Robin
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.parsing.point_masses import split_masses
from parabolix.symbolic.parsing.unknowns import is_by_unknown

Pair = tuple[sp.Expr, sp.Expr]


class Stated(NamedTuple):
    """The arguments besides the equation. `data` is what the argument `data_name` holds."""

    time: tuple[sp.Symbol, sp.Expr, sp.Expr] | None
    domain: Mapping[sp.Symbol, Pair]
    data: Any
    data_name: str
    boundary: Mapping[Any, Any]
    obstacle: Any
    ceiling: Any
    events: tuple[Event, ...]
    conservative: bool

    @property
    def direction(self) -> int:
        return -1 if self.data_name == "terminal" else 1

    @property
    def named_unknowns(self) -> list[Any]:
        """The keys of whatever was given by unknown."""
        events = (event.expression for event in self.events)
        given = (self.data, self.boundary, self.obstacle, self.ceiling, *events)
        return [key for each in given if is_by_unknown(each) for key in each]

    def written(self) -> Iterator[sp.Basic]:
        """Every expression."""
        yield from self.time[1:] if self.time else ()
        yield from (end for bounds in self.domain.values() for end in bounds)
        yield from (as_expression(each, self.data_name) for each in _entries(self.data))
        for boundary in _entries(self.boundary):
            for x, ends in read_boundary(boundary, self.domain).items():
                for end in ends if isinstance(ends, tuple) else ():
                    if isinstance(end, Dirichlet | Neumann | Robin):
                        yield from (as_expression(v, f"{end} at {x}") for v in vars(end).values())
                    elif isinstance(end, sp.Eq):
                        yield end
        for what in ("obstacle", "ceiling"):
            for each in _entries(getattr(self, what)):
                expression, window = read_limit(each, what)
                yield from (expression, *(window or ()))
        for event in self.events:
            for each in _entries(event.expression) or [None]:
                yield as_expression(each, "An event's expression")
            for date in event.times:
                if isinstance(date, UndefinedFunction) and self.time:
                    yield date(self.time[0])
                elif type(date) not in (int, float):
                    yield as_expression(date, "An event's time")


def _entries(given: Any) -> list[Any]:
    listed = given.values() if is_by_unknown(given) else [given]
    return [entry for entry in listed if entry is not None]


class Translator:
    """Turns what was stated into calls."""

    def __init__(self, stated: Stated, symbol_map: SymbolMap) -> None:
        self._stated, self.symbol_map = stated, symbol_map
        self.span = self._constants(stated.time[1:] if stated.time else (0, 1), "An end of time")
        self.bounds = tuple(self._constants(b, f"An end of {x}") for x, b in stated.domain.items())

    def _known(self, expression: sp.Expr, what: str, *also_refused: type) -> sp.Expr:
        converted = self.symbol_map.to_calls(expression)
        if converted.has(Optimum, *also_refused) or unknown_calls(converted):
            names = [*map(str, self.symbol_map.unknowns), *(c.__name__ for c in also_refused)]
            raise ProblemError(
                f"{what} must be an ordinary function, without {', '.join(names)} or controls; got "
                f"{expression}."
            )
        return converted

    def _constant(self, value: Any, what: str) -> sp.Expr:
        expression = as_expression(value, what)
        if expression.is_Number:
            return expression
        expression = self._known(expression, what, sp.DiracDelta)
        if expression.has(*self.symbol_map.variables):
            raise ProblemError(f"{what} may hold only parameters; got {expression}.")
        return expression

    def _constants(self, pair: Any, what: str) -> Pair:
        return self._constant(pair[0], what), self._constant(pair[1], what)

    def data(self, given: Any) -> sp.Expr:
        data = self._known(as_expression(given, self._stated.data_name), self._stated.data_name)
        split_masses(data, self.symbol_map.variables)
        return data

    def limit(self, given: Any, what: str) -> tuple[sp.Expr, Pair]:
        """An obstacle or a ceiling, and its window."""
        expression, window = read_limit(given, what)
        own = self._constants(window, f"The {what}'s window") if window else self.span
        return self._known(expression, what, sp.DiracDelta), own

    def dates(self, event: Event) -> tuple[tuple[sp.Expr, ...], bool]:
        """With whether any are the knots of a table."""
        for date in event.times:
            if isinstance(date, AppliedUndef) and date.has(self.symbol_map.variables[-1]):
                raise ProblemError(
                    f"For an event on the knots of a Table, give {date.func} as its times, not "
                    f"{date}."
                )
        handles = [handle_of(d.name) for d in event.times if isinstance(d, UndefinedFunction)]
        dates = (d for d in event.times if not isinstance(d, UndefinedFunction))
        return (*(self._constant(d, "An event's time") for d in dates), *handles), bool(handles)

    def event(self, given: Any, is_tabulated: bool) -> sp.Expr:
        symbol_map, t = self.symbol_map, self.symbol_map.variables[-1]
        expression = symbol_map.to_calls(as_expression(given, "An event"))
        if expression.has(Optimum, sp.DiracDelta):
            raise ProblemError(f"An event cannot hold Sup, Inf or DiracDelta; got {given}.")
        for call in unknown_calls(expression):
            if call.orders[-1] or call.arguments[-1] != t:
                raise ProblemError(
                    f"An event sees the unknown only at its own time; got "
                    f"{symbol_map.from_calls(call)}."
                )
        if is_tabulated:
            return _read_on_knots(expression, t, self.span[1] - self.span[0])
        return expression


def read_limit(given: Any, what: str) -> tuple[sp.Expr, Pair | None]:
    limit = given if isinstance(given, Obstacle) else Obstacle(given)
    window = _pair(limit.window, f"The {what}'s window") if limit.window else None
    return as_expression(limit.expression, what), window


def _read_on_knots(expression: sp.Expr, t: sp.Symbol, span: sp.Expr) -> sp.Expr:
    """Merging dates that differ by rounding must not move one past its step in a table."""

    def earlier(call: FunctionCall) -> sp.Expr:
        return call.func(*(t - 2 * SAME_TIME * span if a == t else a for a in call.args))

    return expression.replace(lambda e: isinstance(e, FunctionCall) and not is_unknown(e), earlier)


def _pair(value: Any, what: str) -> tuple[sp.Expr, sp.Expr]:
    if not isinstance(value, tuple | list | sp.Tuple) or len(value) != 2:
        raise ProblemError(f"{what} must be a pair (low, high); got {value!r}.")
    low, high = (as_expression(end, what) for end in value)
    if (high - low).is_extended_negative or high - low == sp.nan:
        raise ProblemError(f"{what} must run from low to high; got ({low}, {high}).")
    return low, high


def read_time(time: Any) -> tuple[sp.Symbol, sp.Expr, sp.Expr]:
    if not isinstance(time, tuple | list) or len(time) != 3 or not isinstance(time[0], sp.Symbol):
        raise ProblemError(f"time must be (symbol, start, end); got {time!r}.")
    start, end = _pair(time[1:], f"The span of {time[0]}")
    if start.is_infinite or end.is_infinite:
        raise ProblemError(f"The span of {time[0]} must be finite; got ({start}, {end}).")
    return time[0], start, end


def read_domain(domain: Any) -> dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
    if not (
        isinstance(domain, Mapping) and domain and all(isinstance(x, sp.Symbol) for x in domain)
    ):
        raise ProblemError(f"domain must be {{symbol: (low, high)}}; got {domain!r}.")
    return {x: _pair(bounds, f"The domain of {x}") for x, bounds in domain.items()}


def read_boundary(boundary: Any, domain: Mapping[sp.Symbol, Any]) -> dict[sp.Symbol, Any]:
    if not isinstance(boundary, Mapping):
        raise ProblemError(f"boundary must be {{symbol: (at_low, at_high)}}; got {boundary!r}.")
    for x, given in boundary.items():
        if x not in domain:
            raise ProblemError(f"boundary has a condition for {x}, which is not in the domain.")
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        if is_pair and any(isinstance(end, Periodic) for end in given):
            raise ProblemError(f"Periodic() stands for both ends: write {{{x}: Periodic()}}.")
        if not (is_pair or isinstance(given, Periodic | None)):
            raise ProblemError(
                f"{x} takes one condition for each of its two ends, (at_low, at_high), or "
                f"Periodic(); got {given!r}."
            )
    entries = {x: boundary.get(x) or (None, None) for x in domain}
    return {
        x: entry if isinstance(entry, Periodic) else tuple(entry) for x, entry in entries.items()
    }


def read_events(events: Any) -> tuple[Event, ...]:
    listed = tuple(events) if isinstance(events, Iterable) else (events,) if events else ()
    if not all(isinstance(event, Event) for event in listed):
        raise ProblemError(f"events must be a list of Event(times, expression); got {events!r}.")
    return listed


def check_names(symbols: Iterable[sp.Symbol]) -> None:
    seen: set[str] = set()
    for symbol in symbols:
        if symbol.name in seen:
            raise ProblemError(
                f"Two different symbols are both named {symbol.name}, probably made with "
                "different assumptions. Use one of them throughout."
            )
        seen.add(symbol.name)
