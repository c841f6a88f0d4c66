"""A convergence study: one problem on a series of grids, with its error taken apart."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from parabolix import _plots
from parabolix._solution import Solution
from parabolix._solve import solve
from parabolix.errors import ProblemError
from parabolix.grids.arguments import bounds_of, regions_of
from parabolix.grids.specifications import Sinh, Uniform
from parabolix.grids.time.steps import Steps
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.problem import Problem

_KINDS = ("spatial", "temporal", "total")
_OF_THE_MARCH = ("scheme", "obstacle_method", "backend")
Function = Callable[..., Any]


def _refined(grid: Any, factor: int) -> Any:
    if isinstance(grid, Mapping):
        return {x: _refined(entry, factor) for x, entry in grid.items()}
    if isinstance(grid, Uniform | Sinh):
        return replace(grid, intervals=grid.intervals * factor)
    if np.ndim(grid) == 0:
        return grid * factor
    intervals = len(grid) - 1
    from scipy.interpolate import PchipInterpolator  # Slow to import.

    nodes = PchipInterpolator(range(len(grid)), grid)(np.arange(intervals * factor + 1) / factor)
    nodes[::factor] = grid
    return nodes


def _count(steps: Any) -> int:
    return int(
        steps.count if isinstance(steps, Steps) else len(steps) - 1 if np.ndim(steps) else steps
    )


def _extrapolated(coarse: Function, fine: Function, order: float) -> Function:
    return lambda *points: fine(*points) + (fine(*points) - coarse(*points)) / (2**order - 1)


def _largest(difference: Any) -> float:
    return float(np.abs(difference).max())


@dataclass(frozen=True)
class _Subject:
    """What every run of a study shares."""

    problem: Problem
    parameters: Mapping[Any, Any] | None
    region: Mapping[Any, Any] | None
    derivative: tuple[Any, ...]
    options: Mapping[str, Any]

    @cached_property
    def _bound(self) -> BoundProblem:
        return BoundProblem(self.problem.form, self.problem.signature.bind(self.parameters or {}))

    def run(self, grid: Any, steps: Any, *, as_reference: bool = False) -> Solution:
        options = {
            k: v for k, v in self.options.items() if not as_reference or k not in _OF_THE_MARCH
        }
        solution = solve(
            self.problem, self.parameters, grid=grid, steps=steps, region=self.region, **options
        )
        if not isinstance(solution, Solution):
            raise ProblemError(
                "A convergence study takes one number for each parameter, no arrays."
            )
        return solution.diff(*self.derivative) if self.derivative else solution

    def without_time_error(self, grid: Any, scale: int) -> Function:
        """From the default scheme, with four and eight times `scale` steps."""
        coarse, fine = (self.run(grid, k * max(scale, 25), as_reference=True) for k in (4, 8))
        return _extrapolated(coarse, fine, 2)

    def points(self, solution: Solution) -> list[Array]:
        """The nodes in the region; along an axis on which it holds none, its ends."""
        form, members, chosen = self.problem.form, ParameterBatch.single(self._bound.values), []
        (regions,) = regions_of(form, members, self.region)
        for k, (x, nodes) in enumerate(zip(self.problem.domain, solution.nodes, strict=True)):
            ends = bounds_of(form, members, k)[0] if np.isnan(regions[k, 0]) else regions[k]
            if not np.isfinite(ends).all():
                raise ProblemError(
                    f"The domain of {x} is infinite. Give region={{{x}: (low, high)}}, on which "
                    "the error is measured."
                )
            inside = nodes[(nodes >= ends[0]) & (nodes <= ends[1])]
            chosen.append(inside if inside.size else np.array(ends))
        return lattice(chosen)

    def known(self, exact: Any, t: float) -> Function:
        """The user's exact solution as a function that is checked to be finite."""
        if self.derivative and hasattr(exact, "diff"):
            exact = exact.diff(*self.derivative)
        form, function = self.problem.form, exact
        if isinstance(exact, sp.Expr):
            for symbol in exact.free_symbols - {*form.variables, *self.problem.parameters}:
                raise ProblemError(f"exact holds {symbol}, which is not a symbol of the problem.")

            def function(*points: Array) -> Any:
                return self._bound.raw(form.symbol_map.to_calls(exact), points, np.float64(t))

        elif not callable(exact):
            raise ProblemError(f"exact must be a function or a SymPy expression; got {exact!r}.")

        def checked(*points: Array) -> Any:
            with np.errstate(all="ignore"):
                values = function(*points)
            if not np.isfinite(values).all():
                where = self._bound.where(~np.isfinite(values), points, t)
                raise ProblemError(f"exact is not finite at {where}. Give a region without it.")
            return values

        return checked


class Convergence:
    """The largest errors at the nodes in the region, with one entry for each run.

    Each kind of error is computed when it is first asked for. `print` gives the table.
    """

    intervals: Array
    """The intervals of each run's grid, along the axis that has most."""
    steps: Array

    def __init__(self, component: _Subject, runs: Sequence[tuple[Any, Any]], exact: Any) -> None:
        self._component, self._grids = component, [grid for grid, _ in runs]
        self._points, self._values, intervals = [], [], []
        for grid, steps in runs:
            solution = component.run(grid, steps)
            self._points.append(component.points(solution))
            self._values.append(solution(*self._points[-1]))
            intervals.append(max(nodes.size - 1 for nodes in solution.nodes))
        self.intervals, self.steps = np.array(intervals), np.array([_count(n) for _, n in runs])
        self._known = None if exact is None else component.known(exact, solution.time)

    @cached_property
    def _semidiscrete(self) -> list[Array]:
        references: dict[int, Function] = {}
        for grid, intervals in zip(self._grids, self.intervals, strict=True):
            if id(grid) not in references:
                most = self.steps[[other is grid for other in self._grids]].max()
                references[id(grid)] = self._component.without_time_error(
                    grid, max(most, intervals)
                )
        pairs = zip(self._grids, self._points, strict=True)
        return [references[id(grid)](*points) for grid, points in pairs]

    @cached_property
    def _exact(self) -> list[Array]:
        function = self._known or self._estimate()
        return [function(*points) for points in self._points]

    def _estimate(self) -> Function:
        """From the finest grid refined twice, extrapolated at the order that those show."""
        k = int(self.intervals.argmax())
        levels = [
            self._component.without_time_error(
                _refined(self._grids[k], factor), factor * self.intervals[k] // 8
            )
            for factor in (1, 2, 4)
        ]
        first, second = map(_largest, np.diff([u(*self._points[k]) for u in levels], axis=0))
        order = math.log2(np.clip(first / second, 2, 4)) if second else 2
        return _extrapolated(levels[1], levels[2], order)

    @staticmethod
    def _distances(these: Sequence[Array], those: Sequence[Array]) -> Array:
        return np.array([_largest(a - b) for a, b in zip(these, those, strict=True)])

    @cached_property
    def spatial(self) -> Array:
        """The semidiscrete solution against the exact one."""
        return self._distances(self._semidiscrete, self._exact)

    @cached_property
    def temporal(self) -> Array:
        """Each run against the semidiscrete solution on its grid."""
        return self._distances(self._values, self._semidiscrete)

    @cached_property
    def total(self) -> Array:
        """Each run against the exact solution."""
        return self._distances(self._values, self._exact)

    def _series(self, kind: str) -> tuple[Array, Array]:
        """The counts that this error should fall with, and the error."""
        if kind not in _KINDS:
            raise ProblemError(f"Unknown kind of error {kind!r}. Known: {', '.join(_KINDS)}.")
        in_time = kind == "temporal" or (kind == "total" and not np.ptp(self.intervals))
        return self.steps if in_time else self.intervals, getattr(self, kind)

    def order(self, kind: str = "total") -> float:
        """The observed order of the "spatial", "temporal" or "total" error: a least-squares fit."""
        counts, errors = self._series(kind)
        if not (np.ptp(counts) and errors.all()):
            raise ProblemError(
                f"The {kind} error has no order here: that needs runs with different numbers of "
                f"{'steps' if counts is self.steps else 'intervals'}, and errors above zero."
            )
        return float(-np.polyfit(np.log(counts), np.log(errors), 1)[0])

    def plot(self, ax: Any = None, kind: str | None = None, **options: Any) -> Any:
        """Draws one kind of error, or all three, and returns the axes.

        They stand over the number of intervals, or of steps if all runs share a grid. Other
        options go to matplotlib.
        """
        ax, in_space = _plots.axes_or_new(ax), bool(np.ptp(self.intervals))
        for name in _KINDS if kind is None else [kind]:
            style = {"marker": "o", "markersize": 3, "linewidth": 1, "label": name} | options
            ax.loglog(self.intervals if in_space else self.steps, self._series(name)[1], **style)
        ax.set(xlabel="intervals" if in_space else "steps", ylabel=f"{kind or 'largest'} error")
        ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        ax.legend()
        return ax

    def __str__(self) -> str:
        columns = [["intervals", *map(str, self.intervals)], ["steps", *map(str, self.steps)]]
        for kind in _KINDS:
            counts, errors = self._series(kind)
            with np.errstate(all="ignore"):
                orders = -np.diff(np.log(errors)) / np.diff(np.log(counts))
            columns.append([kind, *(f"{error:.3e}" for error in errors)])
            columns.append(["order", "", *(f"{p:.2f}" if np.isfinite(p) else "" for p in orders)])
        padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
        return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))

    def __repr__(self) -> str:
        return f"<Convergence of {self._component.problem.unknown}: {self.steps.size} runs>"


def convergence(
    problem: Problem,
    parameters: Mapping[Any, Any] | None = None,
    *,
    grids: Any,
    steps: Any,
    exact: Any = None,
    region: Mapping[Any, Any] | None = None,
    derivative: Any = (),
    **options: Any,
) -> Convergence:
    """Solves once for each grid and number of steps, and measures the errors.

    Args:
        problem: What to solve.
        parameters: As in `solve`, with one number for each.
        grids: A list with the `grid` of each run, or one grid for all. An array counts as such
            a list, so put an array of nodes in a list of its own.
        steps: A list with the `steps` of each run, or one number for all.
        exact: The solution at the end of the march: a function of the coordinates, a SymPy
            expression or a `Solution`. Without it the finest grid is refined fourfold for an
            estimate, which cannot see the error of cutting off the domain.
        region: `{x: (low, high)}`, where the error is measured; by default the whole domain.
        derivative: Study `solution.diff(*derivative)` instead. An expression or a `Solution` given
            as `exact` is differentiated too; a function must give the derivative itself.
        **options: For `solve`: `scheme`, `convection` and so on.
    """
    for name in options.keys() - (inspect.signature(solve).parameters.keys() - {"grid", "tol"}):
        raise ProblemError(f"{name}= is not an option of a convergence study.")
    series = [
        list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
        for given in (grids, steps)
    ]
    count = max(map(len, series))
    if any(len(given) not in (1, count) for given in series) or not count:
        raise ProblemError(
            f"Give as many grids as steps, or just one of either; got {len(series[0])} and "
            f"{len(series[1])}."
        )
    if any(entry is None for given in series for entry in given):
        raise ProblemError("A convergence study needs the grid and the steps of every run.")
    runs = list(zip(*(given * (count // len(given)) for given in series), strict=True))
    derivative = tuple(derivative) if isinstance(derivative, tuple | list) else (derivative,)
    return Convergence(_Subject(problem, parameters, region, derivative, options), runs, exact)
