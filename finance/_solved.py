"""Solving a statement until the value, and any Greeks asked for, are within their tolerances."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance._numbers import Numbers
from parabolix.finance._statement import Reading, Statement

_ROUNDS = 10


class Solved:
    """Members that differ only in the spot share one solve; any others are solved as a batch."""

    def __init__(
        self, statement: Statement, reading: Reading, tol: Numbers, **options: Any
    ) -> None:
        problem, parameters, point = statement
        arrays = [value for value in parameters.values() if isinstance(value, np.ndarray)]
        if arrays:
            point = {x: np.broadcast_to(at, arrays[0].shape) for x, at in point.items()}
        region = {
            x: (at, at) if arrays or isinstance(at, float) else (at.min(), at.max())
            for x, at in point.items()
        }
        self.tol = tol if arrays or isinstance(tol, float) else np.min(tol)
        self.solution: Any = pb.solve(problem, parameters, region=region, tol=self.tol, **options)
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
    tolerances: Mapping[tuple[str, tuple[int, ...]], Numbers],
    options: Mapping[str, Any],
) -> Solved:
    """The solver bounds only the value's error, so that bound falls until the Greeks follow."""
    greeks = dict(tolerances)
    tol = greeks.pop(("value", ()))
    needed = {symbol for key in greeks for _, symbols in reading(*key) for symbol in symbols}
    tangents = [symbol for symbol in statement.problem.parameters if symbol in needed]
    attempt = partial(Solved, statement, reading, sensitivities=tangents, **options)
    result, rounds = attempt(tol=tol), 0
    while greeks:
        excesses = np.broadcast_arrays(*(result.error(*key) / greeks[key] for key in greeks))
        excess = np.max(excesses, axis=0)
        if np.all(excess <= 1):
            break
        name, _ = list(greeks)[np.argmax([each.max() for each in excesses])]
        refusal = pb.SolverError(
            f"The tol of {name} was not reached: its estimated error is still "
            f"{excess.max():.2g} times that. Raise its tol, or the budget."
        )
        refusal.solution, rounds = result.solution, rounds + 1
        if rounds > _ROUNDS:
            raise refusal
        reached = np.where(result.solution.error > 0, result.solution.error, result.tol)
        try:
            result = attempt(
                tol=np.where(excess > 1, reached / np.clip(excess, 1.5, 16), result.tol)
            )
        except pb.SolverError as error:
            raise refusal from error
    return result
