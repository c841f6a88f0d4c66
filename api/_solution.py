"""`Solution`: the result of `solve`, and anything derived from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from parabolix import _plots
from parabolix._exercise import ExerciseBoundary, trace_exercise
from parabolix.accuracy.error import ErrorEstimate
from parabolix.engine.extrapolation import Extrapolation
from parabolix.errors import ProblemError
from parabolix.operators.compilation import Array
from parabolix.solvers.protocol import Statistics
from parabolix.symbolic.bound import lattice
from parabolix.symbolic.parameters import name_of
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.schedule import snap


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Extrapolation):
    """Call it with one coordinate for each axis; they broadcast as in NumPy.

    It never extrapolates: a point outside the domain is an error, unless it lies beyond a
    transparent or periodic end.
    """

    _estimate: ErrorEstimate | None = None

    @cached_property
    def error(self) -> float | None:
        """The estimated largest error on the region, truncation included; None without `tol`.

        A derivative has its own, which `tol` does not bound.
        """
        return None if self._estimate is None else self._estimate.error_of(self)

    @property
    def statistics(self) -> Statistics:
        """The work of the (finest) march."""
        return self._finest.run.statistics

    @property
    def times(self) -> Array:
        """The times that `at` accepts: those saved, and the end of the march."""
        return np.sort(self._own(-1, np.array(list(self._finest.run.states))))

    def at(self, t: float) -> Solution:
        """The solution at one of the times given to `solve` as `save=`."""
        run = self._finest.run
        wanted = self._solved_coordinates([1.0] * len(self.problem.domain), t)[-1]
        wanted = snap(wanted, run.system.timeline, "The time")
        found = min(run.states, key=lambda saved: abs(saved - wanted))
        if abs(found - wanted) > 1e-12 * run.system.timeline.span:
            raise ProblemError(f"The time {t} was not saved. Pass save=[{t}] to solve().")
        return self._mapped(lambda level: level.at(found))

    @property
    def original(self) -> Solution:
        """The solution of the problem that this one's was made from by changes of variable."""
        problem = self.problem
        while problem.origin is not None:
            problem = problem.origin.problem
        if problem is self.problem:
            return self
        if self._derivatives:
            raise ProblemError("Take .original first and .diff after it.")
        return replace(self, problem=problem)

    @cached_property
    def nodes(self) -> tuple[Array, ...]:
        """The grid's nodes along each axis."""
        nodes = self._finest.run.system.nodes
        return tuple(np.sort(self._own(k, x)) for k, x in enumerate(nodes))

    @cached_property
    def values(self) -> Array:
        """An array over `nodes`."""
        level = self._finest
        plain = len(self._levels) == 1 and not self._derivatives
        if plain and self._expression == level.run.request.problem.form.identity:
            return level.field.values[tuple(level.run.system.open_ends.shown)].copy()
        return self._evaluate(lattice(self.nodes))

    def diff(self, *symbols: Any) -> Solution:
        """A derivative by space, time or a parameter, spelled as in SymPy: `diff(S, 2)`."""
        known = {s.name: s for s in (*self.problem.form.variables, *self.problem.parameters)}
        chosen: list[sp.Symbol] = []
        for item in (
            i for entry in symbols for i in (entry if isinstance(entry, tuple) else [entry])
        ):
            if isinstance(item, int | np.integer | sp.Integer) and chosen and item >= 0:
                chosen[-1:] = chosen[-1:] * int(item)
            elif name_of(item) in known:
                chosen.append(known[name_of(item)])
            else:
                raise ProblemError(f"Cannot differentiate by {item}. Known: {', '.join(known)}.")
        if not symbols:
            raise ProblemError(f"Say what to differentiate by. Known: {', '.join(known)}.")
        return replace(self, _derivatives=(*self._derivatives, *chosen))

    @staticmethod
    def _points(problem: Problem, coordinates: Sequence[Any]) -> list[Array]:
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

    def __call__(self, *coordinates: Any) -> Any:
        points = self._points(self.problem, coordinates)
        self._check_inside(points)
        return self._evaluate(points)[()]

    def exercise_boundary(self) -> ExerciseBoundary:
        """Where the obstacle starts and stops binding, at every time level of a 1-D problem.

        It repeats the march, so that a solve does not have to store its past.
        """
        times, points = trace_exercise(self._finest.run.request)
        own = np.sort(self._own(0, points), axis=1)
        return ExerciseBoundary(self._own(-1, times), own, self.problem.form.variables)

    @property
    def _name(self) -> str:
        subscript = "".join(map(str, self._derivatives))
        return f"{self.problem.unknown.func.__name__}{'_' if subscript else ''}{subscript}"

    def _trusted(self) -> tuple[list[Array], Any]:
        """The nodes that no cut of an infinite end has touched, and their index into `values`."""
        keep = []
        for k, line in enumerate(self._finest.run.system.open_ends.lines):
            low, high = np.sort(self._own(k, np.array(line.trusted)))
            keep.append((self.nodes[k] >= low) & (self.nodes[k] <= high))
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
        form, request = self.problem.form, self._finest.run.request
        (nodes, index), levels = self._trusted(), [self.at(t) for t in self.times]
        attributes: dict[str, Any] = {"equation": str(self.problem.equation)}
        attributes |= {
            f"parameter_{s.name}": request.values[s.name] for s in self.problem.parameters
        }
        if self._estimate is not None:
            attributes["error"] = max(map(self._estimate.error_of, levels))
            for k, (x, bounds) in enumerate(zip(form.space, self._estimate.region, strict=True)):
                attributes[f"region_{x.name}"] = np.sort(self._own(k, np.array(bounds)))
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
        derivative = "".join(f".diff({symbol})" for symbol in self._derivatives)
        axes = ", ".join(
            f"{x.size} nodes of {symbol} in [{x[0]:.4g}, {x[-1]:.4g}]"
            for symbol, x in zip(self.problem.form.space, self.nodes, strict=True)
        )
        error = "" if self.error is None else f", error ≈ {self.error:.1e}"
        when = f"{self.problem.form.time} = {self.time:g}"
        return f"<Solution {self.problem.unknown}{derivative} at {when}: {axes}{error}>"
