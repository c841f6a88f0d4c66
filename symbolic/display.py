"""A problem in LaTeX, for notebooks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp

from parabolix.symbolic.conditions import Dirichlet, Neumann, Periodic, Robin
from parabolix.symbolic.form import Form
from parabolix.symbolic.parsing.arguments import read_limit
from parabolix.symbolic.parsing.unknowns import by_unknown
from parabolix.symbolic.stencils.closures import EndRelation


def _condition(form: Form, given: Any, read: Any, u: sp.Expr, x: sp.Symbol) -> str:
    if form.linear is not None and isinstance(read, EndRelation):
        left = sum(w * u.diff(x, k) for k, w in enumerate(read.weights))
        sides = form.show(sp.S(left)), form.show(read.data)
    elif isinstance(given, Dirichlet):
        sides = u, given.value
    elif isinstance(given, Neumann):
        sides = u.diff(x), given.slope
    elif isinstance(given, Robin):
        sides = given.a * u + given.b * u.diff(x), given.value
    elif isinstance(given, sp.Eq):
        sides = given.lhs, given.rhs
    else:
        return rf"\text{{{type(given).__name__}}}"
    return " = ".join(map(sp.latex, sides))


def _lines(form: Form, arguments: Mapping[str, Any]) -> Iterator[str]:
    unknowns, time, domain = form.symbol_map.unknowns, arguments["time"], arguments["domain"]

    def each(given: Any) -> list[tuple[sp.Expr, Any]]:
        pairs = zip(unknowns, by_unknown(given, unknowns, "it"), strict=True)
        return [(u, entry) for u, entry in pairs if entry is not None]

    written = arguments["equation"]
    for equation in [written] if isinstance(written, sp.Expr | sp.Eq) else written:
        yield sp.latex(equation if isinstance(equation, sp.Eq) else sp.Eq(equation, 0))
    ranges = [(x, *bounds) for x, bounds in domain.items()] + ([time] if time else [])
    yield r",\quad ".join(" < ".join(map(sp.latex, (low, x, high))) for x, low, high in ranges)
    for place, name in ((1, "initial"), (2, "terminal")):
        for u, data in each(arguments[name]):
            yield f"{sp.latex(u.subs(time[0], time[place]))} = {sp.latex(data)}"
    for u, boundary in each(arguments["boundary"]):
        for (x, given), ends, bounds in zip(
            boundary.items(), form.hints.ends, form.bounds, strict=True
        ):
            pair = (given, given) if isinstance(given, Periodic) else given
            for own, read, position in zip(pair, ends, bounds, strict=True):
                if own is not None and read is not None:
                    at = sp.latex(sp.Eq(x, position, evaluate=False))
                    yield rf"{_condition(form, own, read, u, x)} \quad\text{{at }} {at}"
    for name, relation in (("obstacle", r"\geq"), ("ceiling", r"\leq")):
        for u, limit in each(arguments[name]):
            yield f"{sp.latex(u)} {relation} {sp.latex(read_limit(limit, name)[0])}"
    for event in arguments["events"]:
        at = rf"\quad\text{{at }} {sp.latex(time[0])} = {', '.join(map(sp.latex, event.times))}"
        for u, expression in each(event.expression):
            yield rf"{sp.latex(u)} \leftarrow {sp.latex(expression)} {at}"


def latex_of(form: Form, arguments: Mapping[str, Any]) -> str:
    """`arguments` are those of `Problem`."""
    return r"$$\begin{array}{l}" + r" \\ ".join(_lines(form, arguments)) + r"\end{array}$$"
