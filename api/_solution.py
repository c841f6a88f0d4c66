"""`Solution`: the result of `solve`, and anything derived from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy as sp

from parabolix import _plots
from parabolix._exercise import ExerciseBoundary, trace_exercise
from parabolix.accuracy.error import Result
from parabolix.engine.extrapolation import Extrapolation
from parabolix.errors import ProblemError
from parabolix.operators.compilation import Array
from parabolix.solvers.protocol import Statistics
from parabolix.symbolic.parameters import name_of
from parabolix.symbolic.problem import Problem


def points_of(problem: Problem, coordinates: Sequence[Any]) -> list[Array]:
    space = problem.form.space
    try:
        points = [np.asarray(x, dtype=float) for x in coordinates]
        if len(points) > 1:
            np.broadcast_shapes(*(x.shape for x in points))
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"Coordinates must be numbers that broadcast together: {error}"
        ) from None
    if len(points) != len(space):
        raise ProblemError(f"Give one coordinate for each of {space}; got {len(points)}.")
    return points


def differentiated(result: Result, symbols: Sequence[Any]) -> Result:
    """`symbols` are the arguments of `diff`."""
    quantity = result.quantity
    known = {s.name: s for s in (*quantity.problem.form.variables, *quantity.problem.parameters)}
    chosen: list[sp.Symbol] = []
    for item in (i for entry in symbols for i in (entry if isinstance(entry, tuple) else [entry])):
        if isinstance(item, int | np.integer | sp.Integer) and chosen and item >= 0:
            chosen[-1:] = chosen[-1:] * int(item)
        elif name_of(item) in known:
            chosen.append(known[name_of(item)])
        else:
            raise ProblemError(f"Cannot differentiate by {item}. Known: {', '.join(known)}.")
    if not symbols:
        raise ProblemError(f"Say what to differentiate by. Known: {', '.join(known)}.")
    return result.reading(quantity.differentiated((*quantity.derivatives, *chosen)))


def in_original_variables(result: Result) -> Result:
    quantity, problem = result.quantity, result.quantity.problem
    while problem.origin is not None:
        problem = problem.origin.problem
    if problem is quantity.problem:
        return result
    if quantity.derivatives:
        raise ProblemError("Take .original first and .diff after it.")
    return result.reading(Extrapolation(problem, quantity.levels, quantity.gain))


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Call it with one coordinate for each axis; they broadcast as in NumPy.

    It never extrapolates: a point outside the domain is an error, unless it lies beyond a
    transparent or periodic end.
    """

    _result: Result

    @property
    def problem(self) -> Problem:
        """What this solves."""
        return self._result.quantity.problem

    @cached_property
    def error(self) -> float | None:
        """The estimated largest error on the region, truncation included; None without `tol`.

        A derivative has its own, which `tol` does not bound.
        """
        error = self._result.error()
        return None if error is None else float(error[0])

    @property
    def statistics(self) -> Statistics:
        """The work of the (finest) march."""
        return self._result.quantity.finest.run.statistics()

    @property
    def time(self) -> float:
        """The time at which this solution holds."""
        return float(self._result.quantity.time)

    @property
    def times(self) -> Array:
        """The times that `at` accepts: those saved, and the end of the march."""
        quantity = self._result.quantity
        return np.unique(quantity.own(-1, quantity.finest.run.calendar.times[0]))

    def at(self, t: float) -> Self:
        """The solution at one of the times given to `solve` as `save=`."""
        (slot,) = self._result.quantity.slots_at(t).tolist()
        return type(self)(self._result.at(slot))

    @property
    def original(self) -> Self:
        """The solution of the problem that this one's was made from by changes of variable."""
        result = in_original_variables(self._result)
        return self if result is self._result else type(self)(result)

    @cached_property
    def nodes(self) -> tuple[Array, ...]:
        """The grid's nodes along each axis."""
        return tuple(self._result.quantity.nodes(k)[0] for k in range(len(self.problem.domain)))

    @cached_property
    def values(self) -> Array:
        """An array over `nodes`."""
        values: Array = self._result.quantity.values()[0]
        return values

    def diff(self, *symbols: Any) -> Self:
        """A derivative by space, time or a parameter, spelled as in SymPy: `diff(S, 2)`."""
        return type(self)(differentiated(self._result, symbols))

    def __call__(self, *coordinates: Any) -> Any:
        quantity = self._result.quantity
        points = points_of(quantity.problem, coordinates)
        quantity.check_inside(points)
        return quantity.evaluate(points)[()]

    def exercise_boundary(self) -> ExerciseBoundary:
        """Where the obstacle starts and stops binding, at every time level of a 1-D problem.

        It repeats the march, so that a solve does not have to store its past.
        """
        quantity = self._result.quantity
        times, points = trace_exercise(quantity.finest.run.request)
        own = np.sort(quantity.own(0, points), axis=1)
        return ExerciseBoundary(quantity.own(-1, times), own, self.problem.form.variables)

    @property
    def _name(self) -> str:
        subscript = "".join(map(str, self._result.quantity.derivatives))
        return f"{self.problem.unknown.func.__name__}{'_' if subscript else ''}{subscript}"

    def _trusted(self) -> tuple[list[Array], Any]:
        """The nodes that no cut of an infinite end has touched, and their index into `values`."""
        keep, quantity = [], self._result.quantity
        for k, x in enumerate(self.nodes):
            low, high = np.sort(quantity.own(k, quantity.trusted(k)[0]))
            keep.append((x >= low) & (x <= high))
        return [x[kept] for x, kept in zip(self.nodes, keep, strict=True)], np.ix_(*keep)

    def to_xarray(self) -> Any:
        """A `DataArray` over the saved times and the nodes at which the solution is known.

        Its attributes hold the equation, the parameters and, if `tol` was given, the region and
        the error on it. Store it with xarray's `to_netcdf`.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: pip install xarray") from error
        form, (quantity, estimate, _) = self.problem.form, self._result
        (nodes, index), levels = self._trusted(), [self.at(t) for t in self.times]
        attributes: dict[str, Any] = {"equation": str(self.problem.equation)}
        attributes |= {
            f"parameter_{s.name}": quantity.members.values[s.name] for s in self.problem.parameters
        }
        if estimate is not None:
            attributes["error"] = max(level.error or 0.0 for level in levels)
            for k, (x, bounds) in enumerate(zip(form.space, estimate.regions[0], strict=True)):
                attributes[f"region_{x.name}"] = np.sort(quantity.own(k, bounds))
        return xarray.DataArray(
            np.array([level.values[index] for level in levels]),
            [(form.time.name, self.times), *zip(map(str, form.space), nodes, strict=True)],
            name=self._name,
            attrs=attributes,
        )

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draws the solution with matplotlib and returns the axes.

        In two dimensions `kind` is "contour" or "surface". Other options go to matplotlib.
        """
        nodes, index = self._trusted()
        space = self.problem.form.space
        return _plots.draw_solution(nodes, self.values[index], space, self._name, ax, **options)

    def __repr__(self) -> str:
        derivative = "".join(f".diff({symbol})" for symbol in self._result.quantity.derivatives)
        axes = ", ".join(
            f"{x.size} nodes of {symbol} in [{x[0]:.4g}, {x[-1]:.4g}]"
            for symbol, x in zip(self.problem.form.space, self.nodes, strict=True)
        )
        error = "" if self.error is None else f", error ≈ {self.error:.1e}"
        when = f"{self.problem.form.time} = {self.time:g}"
        return f"<Solution {self.problem.unknown}{derivative} at {when}: {axes}{error}>"
