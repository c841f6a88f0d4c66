"""Solving a statement until the value, and any Greeks asked for, are within their tolerances."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance._statement import Reading, Statement
from parabolix.finance.instruments._numbers import Floats, Numbers

_ROUNDS = 10
_LEEWAY = 1.5
_BY_TANGENTS = {"vega": (0,), "rho": ()}


def _rows_of(columns: Mapping[Any, Any], rows: Any) -> dict[Any, Any]:
    return {key: x[rows] if isinstance(x, np.ndarray) else x for key, x in columns.items()}


def _with_region(statement: Statement) -> tuple[Statement, dict[Any, Any], bool]:
    """In a batch each member has its own point. The last result says whether it is one."""
    problem, parameters, point = statement
    arrays = [value for value in parameters.values() if isinstance(value, np.ndarray)]
    if arrays:
        point = {x: np.broadcast_to(at, arrays[0].shape) for x, at in point.items()}
    region = {
        x: (at, at) if arrays or isinstance(at, float) else (at.min(), at.max())
        for x, at in point.items()
    }
    return Statement(problem, parameters, point), region, bool(arrays)


class Solved:
    """Members that differ only in the spot share one solve; any others are solved as a batch."""

    def __init__(self, statement: Statement, reading: Reading, solution: Any, tol: Numbers) -> None:
        self._statement, self._reading, self.solution, self.tol = statement, reading, solution, tol
        self._derivatives: dict[tuple[Any, ...], Any] = {(): solution}

    @classmethod
    def within(cls, statement: Statement, reading: Reading, tol: Numbers, **options: Any) -> Solved:
        statement, region, is_batch = _with_region(statement)
        tol = tol if is_batch or isinstance(tol, float) else np.min(tol)
        solution = pb.solve(*statement[:2], region=region, tol=tol, **options)
        return cls(statement, reading, solution, tol)

    @classmethod
    def on_grid(
        cls, statement: Statement, reading: Reading, intervals: int, loose_axes: Container[str]
    ) -> Solved:
        """Unchecked. Along the `loose_axes`, today's point may move when it is `restated`."""
        statement, region, _ = _with_region(statement)
        for x, (low, high) in region.items():
            if x.name in loose_axes:
                region[x] = low / _LEEWAY, high * _LEEWAY
        solution = pb.solve(*statement[:2], region=region, grid=intervals, steps=intervals // 2)
        return cls(statement, reading, solution, np.inf)

    def again(self, rows: Any, **changes: Numbers) -> Solved:
        """Some of the members, on the same grids, with these parameters changed and expected."""
        problem, parameters, point = self._statement
        parameters, point = _rows_of(parameters, rows) | changes, _rows_of(point, rows)
        point = {x: np.broadcast_to(at, rows.shape) for x, at in point.items()}
        grid = self.solution[rows] if isinstance(self.solution, pb.Batch) else self.solution
        solution = pb.solve(problem, parameters, grid=grid, sensitivities=list(changes))
        return Solved(Statement(problem, parameters, point), self._reading, solution, self.tol)

    @property
    def is_moving(self) -> bool:
        return any(name.startswith("frame") for name in self._statement.parameters)

    def restated(self, statement: Statement, reading: Reading) -> Solved:
        """All the members, on the same grids, with other numbers in the same problem."""
        problem, parameters, point = statement
        # The problem may have left the cache since, and a grid is lent only to its own.
        problem = self._statement.problem
        solution = pb.solve(problem, parameters, grid=self.solution)
        if isinstance(solution, pb.Batch):
            point = {x: np.broadcast_to(at, len(solution)) for x, at in point.items()}
        return Solved(Statement(problem, parameters, point), reading, solution, self.tol)

    @cached_property
    def _gradient(self) -> Mapping[str, Any]:
        gradient: Mapping[str, Any] = self.solution.gradient(*self._statement.point.values())
        return gradient

    def gradient(self, parameter: str, entries: int) -> Floats:
        """By a number or a table: a column for each entry, and a row for each member or for all."""
        if parameter not in self._gradient:
            return np.zeros((1, entries))
        return np.reshape(self._gradient[parameter], (-1, entries))

    def _terms(self, quantity: str, assets: tuple[int, ...]) -> Iterator[tuple[Numbers, Any]]:
        for weight, symbols in self._reading(quantity, assets):
            if symbols not in self._derivatives:
                self._derivatives[symbols] = self.solution.diff(*symbols)
            yield weight, self._derivatives[symbols]

    def read(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        if quantity in _BY_TANGENTS and len(self._statement.point) == 1:
            # On a line, who wants one gets the other from the same march, at half its cost.
            for each in _BY_TANGENTS.items():
                list(self._terms(*each))
        return self.read_alone(quantity, assets)

    def read_alone(self, quantity: str, assets: tuple[int, ...]) -> Numbers:
        point = self._statement.point.values()
        return sum(
            weight * (term.each if isinstance(term, pb.Batch) else term)(*point)
            for weight, term in self._terms(quantity, assets)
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
    attempt = partial(Solved.within, statement, reading, sensitivities=tangents, **options)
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
