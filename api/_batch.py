"""`Batch`: the solutions for arrays of parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np

from parabolix._solution import Solution
from parabolix.engine.stack import Marched, Stack
from parabolix.errors import ProblemError, SolverError
from parabolix.operators.compilation import Array
from parabolix.symbolic.problem import Problem


@contextmanager
def naming(member: int) -> Iterator[None]:
    try:
        yield
    except (ProblemError, SolverError) as error:
        if error.member is None:
            error.member, error.args = member, (f"Member {member} of the batch: {error}",)
        raise


class Sheet(NamedTuple):
    """Members whose results lie in the same arrays, and so are evaluated at once.

    `members` are their places in the batch and `rows` those in the stack. The value is the last
    of `levels`, extrapolated with `gain`. `solution` makes the k-th into a `Solution`.
    """

    members: Any
    rows: Any
    stack: Stack
    levels: Sequence[Marched]
    gain: Array
    error: Array | None
    trusted: Array
    width: int
    solution: Callable[[int], Solution]

    def at(self, points: Array, order: int) -> Array:
        values = self.levels[-1].at(points, order, self.width)
        if self.gain.any():
            values += self.gain[:, None] * (values - self.levels[-2].at(points, order, self.width))
        return values if order else self.stack.floored(self.rows, points, values)


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """What `solve` gives for arrays of parameters: a `Solution` whose results gain a leading axis.

    `batch[i]` is one member. Where members have grids of different sizes, as they may under
    `tol`, `nodes` and `values` hold one array for each member.
    """

    problem: Problem
    _solutions: list[Solution | None]
    """None for a member of a sheet that nobody has asked for yet."""
    _sheets: Sequence[Sheet] = ()
    _changes: tuple[Callable[[Solution], Solution], ...] = ()
    _changed: dict[int, Solution] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self._solutions)

    def __iter__(self) -> Iterator[Solution]:
        return (self[member] for member in range(len(self)))

    def __getitem__(self, member: int) -> Solution:
        member = range(len(self))[member]
        if member not in self._changed:
            solution = self._solutions[member]
            if solution is None:
                sheet, k = self._places[member]
                solution = self._solutions[member] = sheet.solution(k)
            with naming(member):
                for change in self._changes:
                    solution = change(solution)
            self._changed[member] = solution
        return self._changed[member]

    @cached_property
    def _places(self) -> dict[int, tuple[Sheet, int]]:
        return {m: (sheet, k) for sheet in self._sheets for k, m in enumerate(sheet.members)}

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.problem, list(self))

    def _of_each(self, read: Callable[[Solution], Any], members: Any = None) -> list[Any]:
        results = []
        for member in range(len(self)) if members is None else members:
            with naming(member):
                results.append(read(self[member]))
        return results

    def _then(self, change: Callable[[Solution], Solution]) -> Batch:
        problem = change(self[0]).problem
        return replace(self, problem=problem, _changes=(*self._changes, change))

    def diff(self, *symbols: Any) -> Batch:
        """As `Solution.diff`."""
        return self._then(methodcaller("diff", *symbols))

    def at(self, t: float) -> Batch:
        """As `Solution.at`."""
        return self._then(methodcaller("at", t))

    @property
    def original(self) -> Batch:
        """As `Solution.original`."""
        return self._then(attrgetter("original"))

    def __call__(self, *coordinates: Any) -> Array:
        """Every member at the same points."""
        points = Solution._points(self.problem, coordinates)
        return self.each(
            *(np.broadcast_to(x, (len(self), *x.shape)) for x in np.broadcast_arrays(*points))
        )

    def each(self, *coordinates: Any) -> Array:
        """Every member at its own points: the first axis of the coordinates runs over members."""
        points = np.broadcast_arrays(*Solution._points(self.problem, coordinates))
        if points[0].shape[:1] != (len(self),):
            raise ProblemError(
                f"each() needs coordinates whose first axis has the batch's length, {len(self)}; "
                f"got the shape {points[0].shape}."
            )
        result = np.full(points[0].shape, np.nan)
        rows, derivatives = result.reshape(len(self), -1), self[0]._derivatives
        if set(derivatives) <= set(self.problem.form.space) and self[0]._is_as_solved:
            for sheet in self._sheets:
                x = points[0].reshape(rows.shape)[sheet.members]
                inside = (x >= sheet.trusted[:, :1]) & (x <= sheet.trusted[:, 1:])
                rows[sheet.members] = np.where(inside, sheet.at(x, len(derivatives)), np.nan)
        for member in np.flatnonzero(~np.isfinite(rows).all(axis=1)).tolist():
            with naming(member):
                result[member] = self[member](*(x[member] for x in points))
        return result

    @cached_property
    def error(self) -> Array | None:
        """Each member's `Solution.error`."""
        if self[0]._estimate is None:
            return None
        errors = np.full(len(self), np.nan)
        for sheet in () if self._changes else self._sheets:
            errors[sheet.members] = sheet.error
        rest = np.flatnonzero(np.isnan(errors)).tolist()
        errors[rest] = self._of_each(attrgetter("error"), rest)
        return errors

    @property
    def time(self) -> Array:
        """Each member's `Solution.time`."""
        return np.array(self._of_each(attrgetter("time")))

    @cached_property
    def nodes(self) -> tuple[Any, ...]:
        """For each axis, every member's nodes."""
        return tuple(map(_gathered, zip(*self._of_each(attrgetter("nodes")), strict=True)))

    @cached_property
    def values(self) -> Any:
        """Every member's values on its own nodes."""
        return _gathered(self._of_each(attrgetter("values")))

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draws every member of a 1-D batch on the same axes, and returns those."""
        if len(self.problem.domain) > 1:
            raise ProblemError("In several dimensions, plot one member: batch[i].plot().")
        for member in self:
            ax = member.plot(ax, **options)
        return ax

    def __repr__(self) -> str:
        return f"<Batch of {len(self)} solutions, the first {self[0]!r}>"


def _gathered(arrays: Sequence[Array]) -> Any:
    if len({array.shape for array in arrays}) == 1:
        return np.array(arrays)
    return np.fromiter(arrays, object, len(arrays))
