"""`Problem`: what the user states, checked and brought into the library's form."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from parabolix.errors import ProblemError
from parabolix.operators.system import SAME_TIME
from parabolix.symbolic.calls import (
    UNKNOWN,
    FunctionCall,
    Spelling,
    as_expression,
    handle_of,
    is_unknown,
    unknown_calls,
)
from parabolix.symbolic.closures import EndRelation, read_condition
from parabolix.symbolic.conditions import (
    Dirichlet,
    Event,
    Linear,
    Neumann,
    Obstacle,
    OpenEnd,
    Periodic,
    Robin,
)
from parabolix.symbolic.equation import find_unknown, read_coefficients, residual_of
from parabolix.symbolic.form import End, Form
from parabolix.symbolic.parameters import Signature


class Origin(NamedTuple):
    """The problem that another was made from, and its unknown in terms of the new one."""

    problem: Problem
    answer: sp.Expr


class Problem:
    """A linear parabolic equation with its domain, data and conditions. Immutable.

    Args:
        equation: An `Eq`, or an expression equal to zero, linear in the unknown.
        time: `(t, start, end)`.
        domain: `{x: (low, high)}`, in the order of array axes. Ends may be infinite.
        initial: The solution at `start`; the march goes forward.
        terminal: The solution at `end`; the march goes backward.
        boundary: `{x: (at_low, at_high)}` or `{x: Periodic()}`. `None`, or no entry, is for an
            end that is infinite, degenerate or outflow.
        obstacle: The solution stays at or above this expression, or this `Obstacle`.
        events: `Event`s. Those on one date act in the order listed.
    """

    equation: sp.Basic
    time: tuple[sp.Symbol, sp.Expr, sp.Expr]
    domain: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]
    initial: sp.Expr | None
    terminal: sp.Expr | None
    boundary: Mapping[sp.Symbol, Any]
    obstacle: Any
    events: tuple[Event, ...]
    unknown: sp.Expr
    origin: Origin | None
    form: Form
    signature: Signature

    def __init__(
        self,
        equation: Any,
        *,
        time: tuple[Any, Any, Any],
        domain: Mapping[Any, Any],
        initial: Any = None,
        terminal: Any = None,
        boundary: Mapping[Any, Any] | None = None,
        obstacle: Any = None,
        events: Iterable[Event] | None = (),
    ) -> None:
        if (initial is None) == (terminal is None):
            raise ProblemError("Give exactly one of initial= (forward) and terminal= (backward).")
        residual = residual_of(equation, "The equation")
        time, domain = _read_time(time), _read_domain(domain)
        variables = (*domain, time[0])
        if time[0] in domain:
            raise ProblemError(f"{time[0]} is both the time and a space variable.")
        # Set through __dict__, as __setattr__ refuses.
        self.__dict__.update(
            equation=equation,
            time=time,
            domain=MappingProxyType(domain),
            initial=None if initial is None else as_expression(initial, "initial"),
            terminal=None if terminal is None else as_expression(terminal, "terminal"),
            boundary=MappingProxyType(_read_boundary(boundary or {}, domain)),
            obstacle=obstacle,
            events=_read_events(events),
            origin=None,
        )
        written = sp.Tuple(residual, *self._written())
        _check_names(written.free_symbols | set(variables))
        unknown = find_unknown(residual, variables)
        functions = {call.func for call in written.atoms(AppliedUndef) if call.name != unknown.name}
        self.__dict__.update(
            unknown=unknown,
            form=self._build_form(residual, Spelling(unknown, variables)),
            signature=Signature(written.free_symbols - set(variables), functions),
        )

    @property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        """The symbols that `solve` needs numbers for."""
        return tuple(self.signature.symbols.values())

    def replace(self, **changes: Any) -> Problem:
        """A problem like this one, with the given arguments changed."""
        return Problem(**{**self._arguments(), **changes})

    def _arguments(self) -> dict[str, Any]:
        names = ("equation", "time", "initial", "terminal", "obstacle", "events")
        return {name: getattr(self, name) for name in names} | {
            "domain": dict(self.domain),
            "boundary": dict(self.boundary),
        }

    def _written(self) -> Iterable[sp.Basic]:
        """Every expression besides the equation."""
        yield from self.time[1:]
        yield self.terminal if self.initial is None else self.initial
        for x, bounds in self.domain.items():
            yield from bounds
            for end in self.boundary[x] if isinstance(self.boundary[x], tuple) else ():
                if isinstance(end, Dirichlet | Neumann | Robin):
                    yield from (as_expression(v, f"{end} at {x}") for v in vars(end).values())
                elif isinstance(end, sp.Eq):
                    yield end
        if self.obstacle is not None:
            expression, window = self._obstacle_and_window()
            yield from (expression, *window)
        for event in self.events:
            yield as_expression(event.expression, "An event's expression")
            for date in event.times:
                if isinstance(date, UndefinedFunction):
                    yield date(self.time[0])
                elif type(date) not in (int, float):
                    yield as_expression(date, "An event's time")

    def _obstacle_and_window(self) -> tuple[sp.Expr, tuple[sp.Expr, sp.Expr]]:
        given = self.obstacle if isinstance(self.obstacle, Obstacle) else Obstacle(self.obstacle)
        window = _pair(given.window or self.time[1:], "The obstacle's window")
        return as_expression(given.expression, "obstacle"), window

    def _build_form(self, residual: sp.Expr, spelling: Spelling) -> Form:
        variables = spelling.variables
        direction = 1 if self.terminal is None else -1
        rates = read_coefficients(residual, spelling, direction)

        def known(expression: sp.Expr, what: str) -> sp.Expr:
            converted = spelling.to_calls(expression)
            if converted.has(UNKNOWN, sp.DiracDelta):
                raise ProblemError(
                    f"{what} must be an ordinary function, without {spelling.unknown} or "
                    f"DiracDelta; got {expression}."
                )
            return converted

        def constant(value: Any, what: str) -> sp.Expr:
            expression = as_expression(value, what)
            if expression.is_Number:
                return expression
            expression = known(expression, what)
            if expression.has(*variables):
                raise ProblemError(f"{what} may hold only parameters; got {expression}.")
            return expression

        def constants(pair: Any, what: str) -> tuple[sp.Expr, sp.Expr]:
            return constant(pair[0], what), constant(pair[1], what)

        def end(axis: int, side: int) -> End:
            x = variables[axis]
            given, position = self.boundary[x], self.domain[x][side]
            condition = given if isinstance(given, Periodic) else given[side]
            if position.is_infinite and not isinstance(condition, OpenEnd | Linear | None):
                raise ProblemError(
                    f"{x} = {position} is infinite and takes no condition, but has {condition}. "
                    "Give None there, or make the end finite."
                )
            if isinstance(condition, OpenEnd | Periodic | None):
                return condition
            read: EndRelation = read_condition(
                condition, axis, position, spelling, rates, direction
            )
            return None if position.is_infinite else read

        def event_form(event: Event) -> tuple[tuple[sp.Expr, ...], sp.Expr]:
            expression = spelling.to_calls(as_expression(event.expression, "An event"))
            for call in unknown_calls(expression):
                if call.orders[-1] or call.arguments[-1] != variables[-1]:
                    raise ProblemError(
                        f"An event sees the unknown only at its own time; got "
                        f"{spelling.from_calls(call)}."
                    )
            handles = [handle_of(d.name) for d in event.times if isinstance(d, UndefinedFunction)]
            dates = (d for d in event.times if not isinstance(d, UndefinedFunction))
            if handles:
                expression = _read_on_knots(expression, variables[-1], self.time[2] - self.time[1])
            return (*(constant(date, "An event's time") for date in dates), *handles), expression

        obstacle, window = (
            (None, self.time[1:]) if self.obstacle is None else self._obstacle_and_window()
        )
        data = self.initial if direction == 1 else self.terminal
        return Form(
            spelling=spelling,
            variables=variables,
            span=constants(self.time[1:], "An end of time"),
            direction=direction,
            bounds=tuple(constants(b, f"An end of {x}") for x, b in self.domain.items()),
            rates=rates,
            data=known(data, "initial" if direction == 1 else "terminal"),
            ends=tuple((end(axis, 0), end(axis, 1)) for axis in range(len(self.domain))),
            obstacle=None if obstacle is None else known(obstacle, "obstacle"),
            window=constants(window, "The obstacle's window"),
            events=tuple(event_form(event) for event in self.events),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Problem is immutable; use replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Problem is immutable.")

    def __reduce__(self) -> tuple[Any, ...]:
        if self.origin is None:
            return partial(Problem, **self._arguments()), ()
        return descendant, (self.origin, self._arguments())

    def __repr__(self) -> str:
        arguments = self._arguments()
        arguments["boundary"] = {x: b for x, b in self.boundary.items() if b != (None, None)}
        lines = [f"    {arguments.pop('equation')},"]
        lines += [f"    {k}={v}," for k, v in arguments.items() if v not in (None, (), {})]
        return "\n".join(["Problem(", *lines, ")"])

    def _repr_latex_(self) -> str:
        t, start, end = self.time
        equation = self.equation if isinstance(self.equation, sp.Eq) else sp.Eq(self.equation, 0)
        ranges = [(x, *bounds) for x, bounds in self.domain.items()] + [self.time]
        first, data = (end, self.terminal) if self.initial is None else (start, self.initial)
        lines = [
            sp.latex(equation),
            r",\quad ".join(" < ".join(map(sp.latex, (low, x, high))) for x, low, high in ranges),
            f"{sp.latex(self.unknown.subs(t, first))} = {sp.latex(data)}",
        ]
        for x, ends, bounds in zip(self.domain, self.form.ends, self.form.bounds, strict=True):
            for condition, position in zip(ends, bounds, strict=True):
                text = rf"\text{{{type(condition).__name__}}}"
                if isinstance(condition, EndRelation):
                    left = sum(w * self.unknown.diff(x, k) for k, w in enumerate(condition.weights))
                    sides = (self.form.show(sp.S(left)), self.form.show(condition.data))
                    text = " = ".join(map(sp.latex, sides))
                if condition is not None:
                    lines.append(
                        rf"{text} \quad\text{{at }} {sp.latex(sp.Eq(x, position, evaluate=False))}"
                    )
        unknown = sp.latex(self.unknown)
        if self.obstacle is not None:
            lines.append(rf"{unknown} \geq {sp.latex(self._obstacle_and_window()[0])}")
        for event in self.events:
            dates = ", ".join(map(sp.latex, event.times))
            lines.append(
                rf"{unknown} \leftarrow {sp.latex(event.expression)} \quad\text{{at }} "
                rf"{sp.latex(t)} = {dates}"
            )
        return r"$$\begin{array}{l}" + r" \\ ".join(lines) + r"\end{array}$$"


def descendant(origin: Origin, arguments: dict[str, Any]) -> Problem:
    """A problem that remembers its origin, and takes every parameter that the origin takes."""
    problem = Problem(**arguments)
    problem.__dict__.update(
        origin=origin, signature=problem.signature.joined(origin.problem.signature)
    )
    return problem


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


def _read_time(time: Any) -> tuple[sp.Symbol, sp.Expr, sp.Expr]:
    if not isinstance(time, tuple | list) or len(time) != 3 or not isinstance(time[0], sp.Symbol):
        raise ProblemError(f"time must be (symbol, start, end); got {time!r}.")
    start, end = _pair(time[1:], f"The span of {time[0]}")
    if start.is_infinite or end.is_infinite:
        raise ProblemError(f"The span of {time[0]} must be finite; got ({start}, {end}).")
    return time[0], start, end


def _read_domain(domain: Any) -> dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
    if not (
        isinstance(domain, Mapping) and domain and all(isinstance(x, sp.Symbol) for x in domain)
    ):
        raise ProblemError(f"domain must be {{symbol: (low, high)}}; got {domain!r}.")
    return {x: _pair(bounds, f"The domain of {x}") for x, bounds in domain.items()}


def _read_boundary(boundary: Any, domain: Mapping[sp.Symbol, Any]) -> dict[sp.Symbol, Any]:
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


def _read_events(events: Any) -> tuple[Event, ...]:
    listed = tuple(events) if isinstance(events, Iterable) else (events,) if events else ()
    if not all(isinstance(event, Event) for event in listed):
        raise ProblemError(f"events must be a list of Event(times, expression); got {events!r}.")
    return listed


def _check_names(symbols: Iterable[sp.Symbol]) -> None:
    seen: set[str] = set()
    for symbol in symbols:
        if symbol.name in seen:
            raise ProblemError(
                f"Two different symbols are both named {symbol.name}, probably made with "
                "different assumptions. Use one of them throughout."
            )
        seen.add(symbol.name)
