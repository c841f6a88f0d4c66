"""The exercise boundary of a 1-D obstacle problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from parabolix import _plots
from parabolix.assembly.discretization import Discretization
from parabolix.assembly.nonlinear.discretization import GeneralDiscretization
from parabolix.engine.run import GeneralRun, Run, run_system
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.timestepping.intervals import Step

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class ExerciseBoundary:
    """`points[n]` holds the boundaries at `times[n]` in rising order, padded with NaN.

    Times are in the order of the march. An end of the domain is not a boundary.
    """

    times: Array
    points: Array
    _variables: tuple[Any, ...]

    def __call__(self, t: float = np.inf) -> Array:
        """The boundaries at time t: interpolated, unless their number changes there.

        A steady problem needs no t.
        """
        if np.isinf(self.times[0]):
            return np.asarray(self.points[0][~np.isnan(self.points[0])])
        order = np.argsort(self.times)
        times, points = self.times[order], self.points[order]
        slack = (times[-1] - times[0]) / times.size
        if not times[0] - slack <= t <= times[-1] + slack:
            raise ProblemError(f"The time {t} is outside [{times[0]:g}, {times[-1]:g}].")
        k = int(np.clip(times.searchsorted(t), 1, times.size - 1))
        weight = float(np.clip((t - times[k - 1]) / (times[k] - times[k - 1]), 0, 1))
        if (np.isnan(points[k - 1]) == np.isnan(points[k])).all():
            row = (1 - weight) * points[k - 1] + weight * points[k]
        else:
            row = points[k - 1 + round(weight)]
        return np.asarray(row[~np.isnan(row)])

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draws the boundaries against time and returns the axes."""
        ax = _plots.axes_or_new(ax)
        several = len({int(count) for count in np.isfinite(self.points).sum(axis=1)} - {0}) > 1
        style = {"color": "C0"} | ({"linestyle": "", "marker": "."} if several else {})
        options = style | options
        ax.plot(self.times, self.points, **options)
        ax.set(xlabel=str(self._variables[-1]), ylabel=f"exercise boundary in {self._variables[0]}")
        return ax


def trace_exercise(run: Run, unknown: int) -> tuple[Array, Array]:
    form, times, rows = run.request.problem.form, [], []
    own = form.general.components[unknown] if form.general else None
    if len(form.space) > 1 or not (own.floor or own.ceiling if own else form.obstacle is not None):
        raise ProblemError("An exercise boundary needs a 1-D problem with an obstacle.")

    def record(system: Discretization, step: Step, u: Array) -> None:
        times.append(step.end)
        if isinstance(system, GeneralDiscretization):
            rows.append(np.array(_general_edges(system, unknown, step, u)))
            return
        edges = _linear_edges(system, step, u) if system.timeline.holds_obstacle(step.end) else []
        rows.append(system.grid.bound.raw(system.open_ends.position, [np.array(edges)], step.end))

    if isinstance(run, GeneralRun) and form.is_steady:
        record(run.system, Step(np.inf, np.inf, 1.0), run.states[0])
    else:
        run_system(run.request.with_settings(sensitivities=()), at_step=record)
    points = np.full((len(rows), max([1, *map(len, rows)])), np.nan)
    for padded, row in zip(points, rows, strict=True):
        padded[: len(row)] = row
    return np.array(times), points


def _linear_edges(system: Discretization, step: Step, u: Array) -> list[float]:
    assert system.floor is not None
    (axis,), t = system.grid.axes, step.end
    floor = system.floor.values(t)
    rise = (floor - system.floor.values(step.start)) / step.size
    pressure = (rise - system.operator(t) @ u - system.forcing(t)) * system.timeline.span
    return _edges(*(each[axis.real] for each in (axis.coordinates, u, floor, pressure)))


@np.errstate(all="ignore")
def _general_edges(
    system: GeneralDiscretization, unknown: int, step: Step, u: Array
) -> list[float]:
    nodal, side = system.nodal, int(system.nodal.limit(unknown, 0) is None)
    if not nodal.holding(step.end)[unknown, side]:
        return []
    own, sign = nodal.free // nodal.count == unknown, 1 - 2 * side
    before, limit = ((nodal.limits(t) or (u, u))[side] for t in (step.start, step.end))
    pressure = (
        (limit - before) / step.size - nodal.evaluate(step.end, u).rate
    ) * system.timeline.span
    x = system.nodes[0][nodal.free[own] % nodal.count]
    return _edges(x, *(sign * each[own] for each in (u, limit, pressure)))


def _edges(x: Array, u: Array, floor: Array, pressure: Array) -> list[float]:
    """`pressure` is how far the equation alone would take u below the floor within the span."""
    gap = u - floor
    # Contact without pressure is a tie, as where a worthless option meets its zero payoff.
    pressed = pressure > 1e-9 * np.abs(floor) + 1e-12 * np.abs(floor).max()
    touching = gap <= 1e-13 * np.abs(floor)
    changes = np.flatnonzero(np.diff(touching, prepend=False, append=False))
    edges = []
    for first, stop in changes.reshape(-1, 2):
        if pressed[first:stop].any() and (floor[first:stop].any() or not floor.any()):
            edges += [
                _locate(x, gap, k, way)
                for k, way in ((first, -1), (stop - 1, 1))
                if 0 <= k + way < x.size
            ]
    return edges


def _locate(x: Array, gap: Array, k: int, way: int) -> float:
    """Where the gap's slope vanishes, from the last node in contact and the free ones past it."""
    if not (0 <= k + 2 * way < x.size and 0 <= k - way < x.size):
        return float(x[k])
    near = [k, k + way, k + 2 * way]
    slopes, middles = np.diff(gap[near]) / np.diff(x[near]), (x[near][1:] + x[near][:-1]) / 2
    vertex = middles[0] - slopes[0] * (middles[1] - middles[0]) / (slopes[1] - slopes[0])
    # At a kink of the obstacle the solution does not paste smoothly, and the node is the edge.
    return float(vertex if x[k - 1] <= vertex <= x[k + 1] else x[k])
