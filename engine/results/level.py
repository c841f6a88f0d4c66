"""The solution of one run at one time, as a function that formulas can call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.cells import has_interfaces, interface_nodes
from parabolix.assembly.interpolant import Interpolant
from parabolix.engine.run import GridSolution
from parabolix.engine.sensitivity.bump import bumped
from parabolix.errors import ProblemError
from parabolix.grids.features.breakpoints import peaks_in_contact, peaks_of
from parabolix.jit.compilation import Array
from parabolix.operators.reductions import extremes
from parabolix.operators.tolerances import ROUNDING, TOUCHING
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.form import Form, derivative, once_per_form


@once_per_form
def _peaked(form: Form, limits: tuple[int, ...], unknown: int) -> list[int]:
    """The unknown's bounds, among these, that have a kink which it may share."""
    return [k for k in limits if form.limits[k].unknown == unknown and peaks_of(form, k)]


class Level:
    """A grid solution at one kept time, interpolated on `width` nodes.

    If `is_lenient`, it is trusted for a cell past its ends.
    """

    def __init__(
        self, run: GridSolution, slot: int, width: int = 4, is_lenient: bool = False
    ) -> None:
        self.run, self.slot, self.width, self._is_lenient = run, slot, width, is_lenient
        self.output_time = run.schedule.output_times[slot]
        self._wider: Level | None = None
        self._interpolants: dict[tuple[int, int], Any] = {}
        self._tangents: dict[sp.Symbol, Level] = {}
        self._tangent_of: tuple[Level, sp.Symbol] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Level, (self.run, self.slot, self.width)

    def on(self, run: GridSolution) -> Level:
        return Level(run, self.slot, self.width, self._is_lenient)

    @property
    def time(self) -> Any:
        """In the shape of the members' `values`."""
        schedule = self.run.schedule
        return schedule.members.column(schedule.times[:, self.slot])

    @property
    def bound(self) -> BoundProblem:
        """The problem as it was marched."""
        opened, schedule = self.run.open_ends, self.run.schedule
        return opened.bound if opened else BoundProblem(schedule.form, schedule.members.values)

    @property
    def has_chains(self) -> bool:
        opened = self.run.open_ends
        return bool(opened and opened.places) and self.run.request.settings.options.chains

    def without_chains(self) -> Level:
        """A chain is built for one parameter value, so tangents need real nodes in its place."""
        request = self.run.request
        return self.on(self.run.related("no chains", lambda: request.with_options(chains=False)))

    def tangent(self, parameter: sp.Symbol, expected: Sequence[sp.Symbol] = ()) -> Level:
        if parameter not in self._tangents:
            self._tangents[parameter] = self.on(self.run.tangent(parameter, expected))
            self._tangents[parameter]._tangent_of = (self, parameter)
        return self._tangents[parameter]

    def bumped(self, parameter: sp.Symbol, step: float) -> Level:
        request = self.run.request
        if self.has_chains:
            request = request.with_options(chains=False)
        run = self.run.related((parameter, step), lambda: bumped(request, parameter, step))
        return Level(run, self.slot, self.width, is_lenient=True)

    def _kinks(self, unknown: int) -> list[Array] | None:
        """The nodes on an interface, and those where the solution shares a kink of a bound."""
        if self._tangent_of:
            return self._tangent_of[0]._kinks(unknown)
        run, form = self.run, self.run.schedule.form
        peaked = _peaked(form, self.output_time.held, unknown)
        if not (peaked or has_interfaces(form)):
            return None
        first, *others = interface_nodes(self.bound, run.nodes)
        for k in peaked:
            values = run.values(self.slot, unknown)
            first = np.hstack(
                (first, peaks_in_contact(self.bound, k, run.nodes[0], values, self.time))
            )
        return [first, *others]

    def _time_derivative(self, unknown: int) -> Interpolant:
        """From the equation itself, or from a bound where that holds the solution."""
        run, bound = self.run, self.bound
        form, (picks, rate) = bound.form, run.rates(self.slot, unknown)
        nodes = [x[:, pick] for x, pick in zip(run.nodes, picks, strict=True)]
        held = (form.limits[k] for k in self.output_time.held)
        for limit in (each for each in held if each.unknown == unknown):
            points = nodes if len(nodes) == 1 else lattice([x[0] for x in nodes])
            t = np.nextafter(self.time, -form.direction * np.inf)
            value, rise = bound.raw(
                (limit.expression, derivative(form, limit.expression, form.time)), points, t
            )
            u = run.values(self.slot, unknown)[(slice(None), *picks)]
            touches = limit.sign * (u - value) <= TOUCHING * abs(u)
            rate = np.where(
                touches & (limit.sign * (rate - form.direction * rise) < 0),
                form.direction * rise,
                rate,
            )
        return run.interpolant_on(
            unknown, nodes, form.direction * rate, self.width, None, self._is_lenient
        )

    def interpolant(self, unknown: int, by_time: int = 0) -> Any:
        """The interpolant of an unknown, or of its derivative by time."""
        if by_time > 1:
            raise ProblemError("Only the first derivative by time is available.")
        if (key := (unknown, by_time)) not in self._interpolants:
            self._interpolants[key] = (
                self._time_derivative(unknown)
                if by_time
                else self.run.interpolant(
                    self.slot, unknown, self.width, self._kinks(unknown), self._is_lenient
                )
            )
        return self._interpolants[key]

    def read(self, unknown: int, orders: Sequence[int], *arguments: Any) -> Array:
        """A derivative of an unknown at points, with the time last in both."""
        level = self.covering(arguments) if self.run.open_ends else self
        values: Array = level.interpolant(unknown, orders[-1])(orders, *arguments)
        return values

    def covering(self, points: Sequence[Any]) -> Level:
        """This level on a grid that reaches points beyond a transparent end."""
        if self.run.open_ends and (cover := self._uncovered(points)):
            return self._continued(cover).covering(points)
        return self

    def _uncovered(self, arguments: Sequence[Any]) -> dict[tuple[int, int], float]:
        """The points furthest beyond each transparent end."""
        open_ends, cover = self.run.open_ends, {}
        assert open_ends is not None
        for k, side in open_ends.places:
            furthest, edge = float(extremes(arguments[k])[side]), open_ends.lines[k].trusted[side]
            beyond = (2 * side - 1) * (furthest - edge)
            if math.isfinite(furthest) and beyond > ROUNDING * abs(edge):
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
            wanted = tuple((dict(request.settings.options.cover) | cover).items())
            self._wider = self.on(
                self.run.related(wanted, lambda: request.with_options(cover=wanted))
            )
        return self._wider
