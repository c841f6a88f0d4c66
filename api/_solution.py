"""`Solution`: the result of `solve`, and anything derived from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from parabolix import _plots
from parabolix._exercise import ExerciseBoundary
from parabolix._gradient import Gradient, gradient_of
from parabolix.accuracy.estimate.error import Result
from parabolix.engine.results.components import ComponentKey, control_of
from parabolix.engine.results.exercise import trace_exercise
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.results.integral import integral
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.solvers.protocol import Statistics
from parabolix.symbolic.binding.parameters import name_of
from parabolix.symbolic.parsing.unknowns import index_of
from parabolix.symbolic.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    form = quantity.problem.form
    variables = form.space if form.is_steady else form.variables
    known = {s.name: s for s in (*variables, *quantity.problem.parameters)}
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


def for_unknown(result: Result, key: Any) -> Result:
    quantity = result.quantity
    index = index_of(quantity.problem.form.symbol_map.unknowns, key, "The index")
    return (
        result
        if len(quantity.unknowns()) == 1
        else result.reading(quantity.of(ComponentKey(index)))
    )


def for_control(result: Result, key: Any) -> Result:
    quantity = result.quantity
    if quantity.derivatives:
        raise ProblemError("Take .control of the solution itself, not of a derivative.")
    return result.reading(quantity.of(control_of(quantity.problem.form, quantity.component, key)))


def _single(quantity: Extrapolation) -> Extrapolation:
    unknowns = quantity.problem.form.symbol_map.unknowns
    if len(unknowns) > 1 and quantity.component.unknown is None:
        raise ProblemError(
            f"This solves a system. Choose one of {', '.join(map(str, unknowns))} first, as in "
            f"solution[{unknowns[0].name}]."
        )
    return quantity


def in_original_variables(result: Result) -> Result:
    quantity, problem = result.quantity, result.quantity.problem
    while problem.origin is not None:
        problem = problem.origin.problem
    if problem is quantity.problem:
        return result
    if quantity.derivatives:
        raise ProblemError("Take .original first and .diff after it.")
    return result.reading(
        Extrapolation(problem, quantity.levels, quantity.gain, component=quantity.component)
    )


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Call it with one coordinate for each axis; they broadcast as in NumPy.

    It never extrapolates: a point outside the domain is an error, unless it lies beyond a
    transparent or periodic end. For a system, `solution[u]` is the solution for one unknown.
    """

    _result: Result
    __iter__ = None

    def __getitem__(self, unknown: Any) -> Self:
        return type(self)(for_unknown(self._result, unknown))

    def _each(self) -> list[Self]:
        """For each unknown if this is a whole system, and else itself."""
        unknowns = self.problem.form.symbol_map.unknowns
        is_whole = len(unknowns) > 1 and self._result.quantity.component.unknown is None
        return [self[unknown] for unknown in unknowns] if is_whole else [self]

    def control(self, symbol: Any) -> Self:
        """The best value of a control of `Sup` or `Inf`, as a function like the solution."""
        return type(self)(for_control(self._result, symbol))

    def integral(self, weight: Any = 1) -> float:
        """The integral over the domain, of the solution times an expression or a function."""
        return integral(_single(self._result.quantity), weight)

    @property
    def problem(self) -> Problem:
        """What this solves."""
        return self._result.quantity.problem

    @cached_property
    def error(self) -> float | None:
        """The estimated largest error on the region, truncation included; None without `tol`.

        A derivative has its own, which `tol` does not bound. That of a system is the largest of its
        unknowns'.
        """
        if self._result.estimate is not None and len(each := self._each()) > 1:
            return max(one.error or 0.0 for one in each)
        error = self._result.error()
        return None if error is None else float(error[0])

    @property
    def statistics(self) -> Statistics:
        """The work of the (finest) march."""
        return self._result.quantity.finest.run.statistics()

    @property
    def time(self) -> float:
        """The time at which this solution holds; infinity if it is steady."""
        return np.inf if self.problem.form.is_steady else float(self._result.quantity.time)

    @property
    def times(self) -> Array:
        """The times that `at` accepts: those saved, and the end of the march."""
        quantity = self._result.quantity
        times = np.unique(quantity.own(-1, quantity.finest.run.schedule.times[0]))
        return times[:0] if self.problem.form.is_steady else times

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
        values: Array = _single(self._result.quantity).values()[0]
        return values

    def diff(self, *symbols: Any) -> Self:
        """A derivative by space, time or a parameter, spelled as in SymPy: `diff(S, 2)`."""
        return type(self)(differentiated(self._result, symbols))

    @overload
    def __call__(self, *coordinates: float) -> float: ...

    @overload
    def __call__(self, *coordinates: ArrayLike) -> Array: ...

    def __call__(self, *coordinates: ArrayLike) -> Any:
        """The value at a point, or an array of them in the shape of the coordinates."""
        quantity = _single(self._result.quantity)
        points = points_of(quantity.problem, coordinates)
        quantity.check_inside(points)
        return quantity.evaluate(points)[()]

    def gradient(self, *coordinates: ArrayLike, weights: ArrayLike | None = None) -> Gradient:
        """The derivatives of the value at a point by every parameter and every entry of a `Table`.

        It maps each name to a number, or to an array like the table's values. Arrays of points add
        leading axes, unless there are `weights`: then it is the gradient of the weighted sum.
        """
        quantity = _single(self._result.quantity)
        return gradient_of(quantity, points_of(quantity.problem, coordinates), weights)

    def exercise_boundary(self) -> ExerciseBoundary:
        """Where the obstacle starts and stops binding, at every time level of a 1-D problem.

        It repeats the march, so that a solve does not have to store its past. Without an obstacle,
        it traces the ceiling.
        """
        quantity = _single(self._result.quantity)
        times, points = trace_exercise(quantity.finest.run, quantity.component.unknown or 0)
        own = np.sort(quantity.own(0, points), axis=1)
        return ExerciseBoundary(quantity.own(-1, times), own, self.problem.form.variables)

    @property
    def _component(self) -> Any:
        unknown, control = self._result.quantity.component
        return control.symbol if control else self.problem.form.symbol_map.unknowns[unknown or 0]

    @property
    def _name(self) -> str:
        subscript = "".join(map(str, self._result.quantity.derivatives))
        return f"{self._component.name}{'_' if subscript else ''}{subscript}"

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
        the error on it. Store it with xarray's `to_netcdf`. A system gives a `Dataset`, with one
        for each unknown, and a steady problem has no axis of time.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: pip install xarray") from error
        if len(each := self._each()) > 1:
            arrays = [one.to_xarray() for one in each]
            attributes = dict(max(arrays, key=lambda array: array.attrs.get("error", 0)).attrs)
            return xarray.Dataset({array.name: array for array in arrays}, attrs=attributes)
        form, (quantity, estimate, _) = self.problem.form, self._result
        (nodes, index), levels = self._trusted(), [self.at(t) for t in self.times] or [self]
        attributes = {"equation": str(self.problem.equation)}
        attributes |= {
            f"parameter_{s.name}": quantity.members.values[s.name] for s in self.problem.parameters
        }
        if estimate is not None:
            attributes["error"] = max(level.error or 0.0 for level in levels)
            for k, (x, bounds) in enumerate(zip(form.space, estimate.regions[0], strict=True)):
                attributes[f"region_{x.name}"] = np.sort(quantity.own(k, bounds))
        values = np.array([level.values[index] for level in levels])
        axes = list(zip(map(str, form.space), nodes, strict=True))
        if form.is_steady:
            return xarray.DataArray(values[0], axes, name=self._name, attrs=attributes)
        axes.insert(0, (form.time.name, self.times))
        return xarray.DataArray(values, axes, name=self._name, attrs=attributes)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draws the solution with matplotlib and returns the axes.

        In two dimensions `kind` is "contour" or "surface". Other options go to matplotlib. In one,
        the unknowns of a system share the axes.
        """
        if len(each := self._each()) > 1 and len(self.nodes) == 1:
            ax = _plots.axes_or_new(ax)
            for one in each:
                one.plot(ax, **{"label": one._name} | options)
            ax.set(ylabel="")
            lines = ax.lines[-len(each) :]
            ax.legend(lines, [str(line.get_label()) for line in lines])
            return ax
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
        form, names = self.problem.form, ", ".join(str(one._component) for one in self._each())
        when = ", steady" if form.is_steady else f" at {form.time} = {self.time:g}"
        return f"<Solution {names}{derivative}{when}: {axes}{error}>"
