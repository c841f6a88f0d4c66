"""Reads the stability function off any scheme, by running its `step` on symbols.

A traced vector holds the coefficients of a growing list of expressions. Sums and multiples are
then NumPy's own work, and each product or solve with a part adds one expression to the list.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence, Set
from typing import Any, Literal, NoReturn

import numpy as np
import sympy as sp

from parabolix.engine.method import default_scheme
from parabolix.engine.traits import Trait
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator, combine
from parabolix.operators.system import Part, System, Timeline
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import Exact
from parabolix.timestepping.intervals import Step
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.workspace import Workspace

Kind = Literal["axis", "mixed", "nonlocal"]
_ROOM = 1024


class UntraceableError(ProblemError):
    """The scheme looks at the entries of the matrix, which symbols do not have."""


def chosen_scheme(scheme: Any, traits: Set[Trait]) -> Scheme:
    """The scheme to analyse: by default the one that `solve` chooses for these traits."""
    if scheme is None:
        return default_scheme(traits, None)
    if not isinstance(scheme, Scheme):
        raise ProblemError(f"scheme must be a Scheme, such as Theta(0.5); got {scheme!r}.")
    # A scheme may keep state, which must not leak into the user's next solve.
    return copy.deepcopy(scheme)


def refuse_unless_linear(scheme: Scheme, is_linear: bool) -> None:
    if not is_linear:
        raise ProblemError(
            f"{type(scheme).__name__}.step is not linear in u, or it remembers earlier steps. Only "
            "linear one-step schemes can be analysed."
        )


def _number(value: float) -> sp.Expr:
    fraction = sp.Rational(value).limit_denominator(10_000)
    return fraction if abs(fraction - value) <= 1e-14 * abs(value) else sp.Float(value)


class _Terms:
    def __init__(self) -> None:
        self._expressions: list[sp.Expr] = []
        self.weight = 1
        """The entry that new vectors get. It must not matter to a linear scheme."""

    def read(self, vector: Array) -> sp.Expr:
        pairs = zip(vector.tolist(), self._expressions, strict=False)
        return sp.Add(*(_number(weight) * term for weight, term in pairs if weight))

    def add(self, expression: sp.Expr) -> Array:
        if len(self._expressions) == _ROOM:
            raise UntraceableError("The scheme takes too many products and solves to be traced.")
        self._expressions.append(expression / self.weight)
        return self.weight * np.eye(1, _ROOM, len(self._expressions) - 1).ravel()


class _Multiple(Operator):
    size = _ROOM

    def __init__(self, terms: _Terms, factor: sp.Expr) -> None:
        self._terms, self._factor = terms, factor

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        combine(out, keep, scale, self._terms.add(self._factor * self._terms.read(u)))

    def tocsr(self) -> NoReturn:
        raise UntraceableError(
            "The scheme uses the matrix itself, so no stability function can be derived. Write its "
            "step with work.rate and work.solve."
        )


class _Tracer(Workspace):
    def __init__(self, factors: Mapping[str, sp.Symbol], kinds: Mapping[str, Kind]) -> None:
        self.terms, self._factors = _Terms(), factors
        shape = (_ROOM, *[1] * (list(kinds.values()).count("axis") - 1))

        def part(name: str) -> Part:
            operator = _Multiple(self.terms, factors[name])
            return Part(name, kinds[name], shape, lambda t: operator, lambda t: (), True, True)

        system = System(
            shape=shape,
            parts={name: part(name) for name in kinds},
            initial=np.zeros(_ROOM),
            timeline=Timeline(0.0, 2.0, {}),
        )
        super().__init__(system, Compiled(), Exact())

    def solve(
        self, t: float, scale: float, rhs: Array, guess: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        total = sum(self._factors[part.name] for part in (self.parts if parts is None else parts))
        return self.terms.add(self.terms.read(rhs) / (1 - _number(scale) * total))


def trace(scheme: Scheme | None, kinds: Mapping[str, Kind]) -> tuple[sp.Expr, list[sp.Symbol]]:
    """What one step multiplies u by, and its variables: step size × eigenvalue, for each part."""
    variables = [sp.Dummy(f"z_{name}") for name in kinds]
    work = _Tracer(dict(zip(kinds, variables, strict=True)), kinds)
    traits = {Trait.SEVERAL_AXES if len(work.axes) > 1 else Trait.ONE_AXIS}
    chosen, terms = (
        chosen_scheme(scheme, traits | ({Trait.JUMPS} if work.others else set())),
        work.terms,
    )
    factor = terms.read(chosen.step(work, Step(0.0, 1.0, 1.0), terms.add(sp.S.One)))
    terms.weight = -2
    again = terms.read(chosen.step(work, Step(1.0, 2.0, 1.0), terms.add(sp.S.One)))
    point = {z: sp.Float(-0.37 / (k + 1)) for k, z in enumerate(variables)}
    refuse_unless_linear(chosen, bool(abs((factor - again).xreplace(point)) < 1e-10))
    return _in_lowest_terms(factor), variables


def _in_lowest_terms(expression: sp.Expr) -> sp.Expr:
    """Factoring floats would cancel nothing and blur the poles, so those stay as traced."""
    return expression if expression.has(sp.Float) else sp.factor(expression)
