"""The solution of one run at one time, as a function that formulas can call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from parabolix.assembly.fields import Field
from parabolix.engine.bump import bumped
from parabolix.engine.request import Run
from parabolix.errors import ProblemError
from parabolix.grids.landmarks import has_peaks, peaks_in_contact
from parabolix.operators.compilation import Array
from parabolix.operators.reductions import extremes
from parabolix.symbolic.bound import lattice
from parabolix.symbolic.form import derivative


class Level:
    """It interpolates on `width` nodes, and trusts that a sliver past its ends if `lenient`."""

    def __init__(self, run: Run, t: float, width: int = 4, lenient: bool = False) -> None:
        self.run, self.t, self._width, self._lenient = run, t, width, lenient
        self._wider: Level | None = None
        self._tangents: dict[Any, Level] = {}
        self._tangent_of: tuple[Level, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Level, (self.run, self.t, self._width)

    def at(self, t: float) -> Level:
        return self if t == self.t else Level(self.run, t, self._width)

    def _on(self, run: Run) -> Level:
        return Level(run, self.t, self._width, self._lenient)

    @property
    def has_chains(self) -> bool:
        return bool(self.run.system.open_ends.places) and self.run.request.options.chains

    def without_chains(self) -> Level:
        """A chain is built for one parameter value, so tangents need real nodes in its place."""
        request = self.run.request
        return self._on(self.run.related("no chains", lambda: request.with_options(chains=False)))

    def tangent(self, parameter: Any) -> Level:
        if parameter not in self._tangents:
            self._tangents[parameter] = self._on(self.run.tangent(parameter))
            self._tangents[parameter]._tangent_of = (self, parameter)
        return self._tangents[parameter]

    def bumped(self, parameter: Any, step: float) -> Level:
        request = self.run.request
        if self.has_chains:
            request = request.with_options(chains=False)
        run = self.run.related((parameter, step), lambda: bumped(request, parameter, step))
        t = sorted(run.states)[sorted(self.run.states).index(self.t)]
        return Level(run, t, self._width, lenient=True)

    def _field(self, values: Array, nodes: Any = None) -> Field:
        field = self.run.system.field(values, nodes, self._width)
        if not self._lenient:
            return field
        limits = [
            ends if cyclic else (ends[0] - (x[1] - x[0]), ends[1] + (x[-1] - x[-2]))
            for x, ends, cyclic in zip(field.nodes, field.limits, field.cyclic, strict=True)
        ]
        return replace(field, limits=limits)

    @cached_property
    def field(self) -> Field:
        system, timeline = self.run.system, self.run.system.timeline
        t = self.t if self.t == timeline.start else timeline.just_before(self.t)
        field = self._field(system.grid.expand(self.run.states[self.t], t))
        level = self._tangent_of[0] if self._tangent_of else self
        if timeline.holds_obstacle(t) and has_peaks(level.run.system.grid.bound.form):
            values = field.values if level is self else level.field.values
            peaks = peaks_in_contact(level.run.system.grid.bound, field.nodes[0], values, t)
            return replace(field, kinks=peaks)
        return field

    @cached_property
    def _time_derivative(self) -> Field:
        """From the equation itself, on the nodes that have a differential row."""
        system, u = self.run.system, self.run.states[self.t]
        timeline, grid = system.timeline, system.grid
        t = np.float64(timeline.just_before(self.t))
        rate = (system.operator(t) @ u + system.forcing(t)).reshape(system.shape)
        if system.floor is not None and timeline.holds_obstacle(t):
            form, floor = grid.bound.form, system.floor.values(t)
            rise = form.direction * grid.bound.raw(
                derivative(form, form.obstacle, form.time), grid.coordinates, t
            )
            touching = u.reshape(system.shape) <= floor + 1e-13 * np.abs(floor)
            rate = np.where(touching, np.maximum(rate, rise), rate)
        nodes, picks = [], []
        for axis in grid.axes:
            low, high = (
                int(row in system.algebraic) for row in (axis.real.start, axis.real.stop - 1)
            )
            pick = np.arange(axis.real.start + low, axis.real.stop - high)
            nodes.append(axis.nodes if axis.cyclic else axis.coordinates[pick])
            picks.append(np.append(pick, 0) if axis.cyclic else pick)
        values = timeline.direction * rate[tuple(lattice(picks))]
        return self._field(values, nodes)

    def __call__(self, orders: Sequence[int], *arguments: Any) -> Array:
        cover = self._uncovered(arguments)
        if cover:
            return self._continued(cover)(orders, *arguments)
        if orders[-1] > 1:
            raise ProblemError("Only the first derivative by time is available.")
        return (self._time_derivative if orders[-1] else self.field)(orders, *arguments)

    def _uncovered(self, arguments: Sequence[Any]) -> dict[tuple[int, int], float]:
        """The points furthest beyond each transparent end."""
        open_ends, cover = self.run.system.open_ends, {}
        for k, side in open_ends.places:
            furthest, edge = float(extremes(arguments[k])[side]), open_ends.lines[k].trusted[side]
            if math.isfinite(furthest) and (2 * side - 1) * (furthest - edge) > 1e-12 * abs(edge):
                cover[k, side] = furthest
        return cover

    def _continued(self, cover: dict[tuple[int, int], float]) -> Level:
        """The same solve on the grid continued outward.

        That is the discrete form of the integral over the boundary's past which gives the
        exterior, and it needs no past to be stored.
        """
        if self._tangent_of is not None:
            level, parameter = self._tangent_of
            return level._continued(cover).tangent(parameter)
        if self._wider is None:
            request = self.run.request
            self._wider = self._on(
                request.with_options(cover={**request.options.cover, **cover}).run()
            )
        return self._wider
