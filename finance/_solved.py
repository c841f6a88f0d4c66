"""Solving a statement until the value, and any Greeks asked for, are within their tolerances."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance._numbers import Numbers
from parabolix.finance._statement import Reading, Statement

_ROUNDS = 10


class Solved:
    """Members that differ only in the spot share one solve; any others are solved as a batch."""

    def __init__(self, statement: Statement, reading: Reading, **options: Any) -> None:
        problem, parameters, point = statement
        arrays = [value for value in parameters.values() if isinstance(value, np.ndarray)]
        if arrays:
            point = {x: np.broadcast_to(at, arrays[0].shape) for x, at in point.items()}
        region = {
            x: (at, at) if arrays or isinstance(at, float) else (at.min(), at.max())
            for x, at in point.items()
        }
        self.solution: Any = pb.solve(problem, parameters, region=region, **options)
        self._point, self._reading, self._is_batch = list(point.values()), reading, bool(arrays)
        self._derivatives: dict[tuple[Any, ...], Any] = {(): self.solution}

    def _terms(self, quantity: str, assets: tuple[int, ...]) -> Iterator[tuple[Numbers, Any]]:
        for weight, symbols in self._reading(quantity, assets):
            if symbols not in self._derivatives:
                self._derivatives[symbols] = self.solution.diff(*symbols)
            yield weight, self._derivatives[symbols]

    def read(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        return sum(
            weight * (derivative.each if self._is_batch else derivative)(*self._point)
            for weight, derivative in self._terms(quantity, assets)
        )

    def error(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        return sum(abs(weight) * term.error for weight, term in self._terms(quantity, assets))


def solved(
    statement: Statement,
    reading: Reading,
    tolerances: Mapping[tuple[str, tuple[int, ...]], float],
    options: Mapping[str, Any],
) -> Solved:
    """The solver bounds only the value's error, so that bound falls until the Greeks follow."""
    greeks = dict(tolerances)
    tol = greeks.pop(("value", ()))
    needed = {symbol for key in greeks for _, symbols in reading(*key) for symbol in symbols}
    tangents = [symbol for symbol in statement.problem.parameters if symbol in needed]
    result = Solved(statement, reading, tol=tol, sensitivities=tangents, **options)
    for attempt in range(_ROUNDS + 1):
        excess = {key: np.max(result.error(*key)) / allowed for key, allowed in greeks.items()}
        worst = max(excess, key=excess.__getitem__, default=None)
        if worst is None or excess[worst] <= 1:
            return result
        refusal = pb.SolverError(
            f"The tol of {worst[0]} was not reached: its estimated error is still "
            f"{excess[worst]:.2g} times that. Raise its tol, or the budget."
        )
        refusal.solution = result.solution
        if attempt == _ROUNDS:
            break
        tol = (np.max(result.solution.error) or tol) / np.clip(excess[worst], 1.5, 16)
        try:
            result = Solved(statement, reading, tol=tol, sensitivities=tangents, **options)
        except pb.SolverError as error:
            raise refusal from error
    raise refusal
