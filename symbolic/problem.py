"""`Problem`: what the user states, checked and brought into the library's form."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from parabolix.errors import ProblemError
from parabolix.symbolic.binding.parameters import Signature
from parabolix.symbolic.calculus.calls import as_expression
from parabolix.symbolic.conditions import Event
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.display import latex_of
from parabolix.symbolic.form import Form
from parabolix.symbolic.parsing.arguments import (
    Stated,
    check_names,
    read_boundary,
    read_domain,
    read_events,
    read_time,
)
from parabolix.symbolic.parsing.equation import residual_of
from parabolix.symbolic.parsing.statement import canonical_form
from parabolix.symbolic.parsing.unknowns import is_by_unknown

_STAND_IN_TIME = sp.Symbol("<time>", real=True)
"""With it, a steady problem is laid out and refined as any other."""


class Origin(NamedTuple):
    """The problem that another was made from, and its unknowns in terms of the new ones."""

    problem: Problem
    answers: tuple[sp.Expr, ...]


class Problem:
    """A parabolic equation or system, with its domain, data and conditions. Immutable.

    For a system, give the data, `boundary`, `obstacle`, `ceiling` and the expression of each event
    as mappings by unknown.

    Args:
        equation: An `Eq` or an expression equal to zero, or a list with one for each unknown.
        time: `(t, start, end)`. Without it the problem is steady.
        domain: `{x: (low, high)}`, in the order of array axes. Ends may be infinite.
        initial: The solution at `start`; the march goes forward.
        terminal: The solution at `end`; the march goes backward.
        boundary: `{x: (at_low, at_high)}` or `{x: Periodic()}`. `None`, or no entry, is for an
            end that is infinite, degenerate or outflow.
        obstacle: The solution stays at or above this expression, or this `Obstacle`.
        ceiling: The solution stays at or below this expression, or this `Obstacle`.
        events: `Event`s. Those on one date act in the order listed.
        conservative: Whether to difference every divergence as a balance of fluxes. One that is
            nonlinear, or whose coefficient jumps, always is.
        guess: Where Newton's method starts for a steady problem; by default at zero.
    """

    equation: Any
    time: Any
    domain: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]
    initial: Any
    terminal: Any
    boundary: Mapping[Any, Any]
    obstacle: Any
    ceiling: Any
    events: tuple[Event, ...]
    conservative: bool
    guess: Any
    unknown: sp.Expr
    origin: Origin | None
    form: Form
    signature: Signature

    def __init__(
        self,
        equation: Any,
        *,
        time: tuple[Any, Any, Any] | None = None,
        domain: Mapping[Any, Any],
        initial: Any = None,
        terminal: Any = None,
        boundary: Mapping[Any, Any] | None = None,
        obstacle: Any = None,
        ceiling: Any = None,
        events: Iterable[Event] | None = (),
        conservative: bool = False,
        guess: Any = None,
    ) -> None:
        data, events = (
            {"initial": initial, "terminal": terminal, "guess": guess},
            read_events(events),
        )
        name = _data_name(data, time is None, bool(events))
        residuals = _residuals(equation)
        time, domain = None if time is None else read_time(time), read_domain(domain)
        variables = (*domain, time[0] if time else _STAND_IN_TIME)
        if variables[-1] in domain:
            raise ProblemError(f"{variables[-1]} is both the time and a space variable.")
        if conservative not in (True, False):
            raise ProblemError(f"conservative must be True or False; got {conservative!r}.")
        if data[name] is not None:
            data[name] = _each(data[name], partial(as_expression, what=name))
        boundary = _each(boundary or {}, partial(read_boundary, domain=domain))
        limits = {"obstacle": _each(obstacle), "ceiling": _each(ceiling)}
        stated = Stated(
            time=time,
            domain=domain,
            data=data[name],
            data_name=name,
            boundary=boundary,
            obstacle=limits["obstacle"],
            ceiling=limits["ceiling"],
            events=events,
            conservative=bool(conservative),
        )
        written = sp.Tuple(*residuals, *stated.written())
        check_names(written.free_symbols | set(variables))
        _check_controls(written, variables)
        form = canonical_form(stated, residuals, variables)
        names = {unknown.name for unknown in form.symbol_map.unknowns}
        functions = {call.func for call in written.atoms(AppliedUndef) if call.name not in names}
        # Set through __dict__, as __setattr__ refuses.
        self.__dict__.update(
            data | limits,
            equation=list(equation) if isinstance(equation, list) else equation,
            time=time,
            domain=MappingProxyType(domain),
            boundary=MappingProxyType(boundary),
            events=events,
            conservative=stated.conservative,
            origin=None,
            unknown=form.symbol_map.unknown,
            form=form,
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
        names = (
            "equation",
            "time",
            "initial",
            "terminal",
            "guess",
            "obstacle",
            "ceiling",
            "events",
        )
        return {name: getattr(self, name) for name in names} | {
            "domain": dict(self.domain),
            "boundary": dict(self.boundary),
            "conservative": self.conservative,
        }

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
        arguments["conservative"] = self.conservative or None
        lines = [f"    {arguments.pop('equation')},"]
        lines += [f"    {k}={v}," for k, v in arguments.items() if v not in (None, (), {})]
        return "\n".join(["Problem(", *lines, ")"])

    def _repr_latex_(self) -> str:
        return latex_of(self.form, self._arguments())


def descendant(origin: Origin, arguments: dict[str, Any]) -> Problem:
    """A problem that remembers its origin, and takes every parameter that the origin takes."""
    problem = Problem(**arguments)
    problem.__dict__.update(
        origin=origin, signature=problem.signature.joined(origin.problem.signature)
    )
    return problem


def _each(given: Any, read: Any = lambda entry: entry) -> Any:
    """The argument as read, or a copy with each entry read if it is given by unknown."""
    if is_by_unknown(given):
        return {key: None if entry is None else read(entry) for key, entry in given.items()}
    return read(given)


def _data_name(data: Mapping[str, Any], is_steady: bool, has_events: bool) -> str:
    given = [name for name, value in data.items() if value is not None]
    if is_steady and (has_events or given not in ([], ["guess"])):
        raise ProblemError(
            f"{'events' if has_events else given[0]}= needs time=(t, start, end). Without time= "
            "the problem is steady, and takes at most a guess=."
        )
    if not is_steady and "guess" in given:
        raise ProblemError("guess= is for a steady problem, which has no time=.")
    if not is_steady and len(given) != 1:
        raise ProblemError("Give exactly one of initial= (forward) and terminal= (backward).")
    return "guess" if is_steady else given[0]


def _residuals(equation: Any) -> list[sp.Expr]:
    if not isinstance(equation, list | tuple | sp.Tuple | sp.MatrixBase):
        return [residual_of(equation, "The equation")]
    if not len(equation):
        raise ProblemError("The list of equations is empty.")
    return [residual_of(each, f"Equation {k + 1}") for k, each in enumerate(equation)]


def _check_controls(written: sp.Tuple, variables: Sequence[sp.Symbol]) -> None:
    taken = {symbol.name for symbol in (*written.free_symbols, *variables)}
    for control in (c for optimum in written.atoms(Optimum) for c in optimum.controls):
        if control.symbol.name in taken:
            raise ProblemError(
                f"{control.symbol} is a control, and is also used outside its Sup or Inf."
            )
        values = sp.Tuple(*control.values).atoms(AppliedUndef)
        if unknowns := values & {each.expr for each in written.atoms(sp.Derivative)}:
            raise ProblemError(
                f"The values of the control {control.symbol} may not depend on the unknown "
                f"{min(unknowns, key=str)}. Make the control a share of it, from 0 to 1."
            )
