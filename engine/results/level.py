"""The solution of one run at one time, as a function that formulas can call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.batched.program import end_kind
from parabolix.assembly.cells import interfaces, on_nodes
from parabolix.assembly.fields import Field, LineField
from parabolix.engine.results.components import Fields
from parabolix.engine.results.distributed import RankRun
from parabolix.engine.run import GeneralRun, Run, SystemRun
from parabolix.engine.sensitivity.bump import bumped
from parabolix.errors import ProblemError
from parabolix.grids.features.breakpoints import has_peaks, peaks_in_contact
from parabolix.jit.compilation import Array
from parabolix.operators.line.layout import STRAIGHT
from parabolix.operators.reductions import extremes
from parabolix.symbolic.bound import BoundProblem, lattice
from parabolix.symbolic.conditions import Periodic
from parabolix.symbolic.form import Form, derivative, once_per_form

_TOUCHING = 1e-13


@once_per_form
def _straight_ends(form: Form) -> tuple[bool, bool] | None:
    """None unless the problem is on one axis that is not periodic."""
    if len(form.space) > 1 or isinstance(form.ends[0][0], Periodic):
        return None
    return end_kind(form, 0) == STRAIGHT, end_kind(form, 1) == STRAIGHT


class Level:
    """It interpolates on `width` nodes, and trusts that a cell past its ends if `is_lenient`."""

    def __init__(self, run: Run, slot: int, width: int = 4, is_lenient: bool = False) -> None:
        self.run, self.slot, self.width, self._is_lenient = run, slot, width, is_lenient
        self.output_time = run.schedule.output_times[slot]
        self._wider: Level | None = None
        self._tangents: dict[sp.Symbol, Level] = {}
        self._tangent_of: tuple[Level, sp.Symbol] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Level, (self.run, self.slot, self.width)

    def on(self, run: Run) -> Level:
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

    def _field(
        self, values: Array, nodes: Sequence[Array], kinks: Array | None
    ) -> Field | LineField:
        """`nodes` may leave out a fixed one at each end."""
        run, straight = self.run, _straight_ends(self.run.schedule.form)
        if straight is None:
            assert isinstance(run, SystemRun)
            field = run.system.field(values[0], [x[0] for x in nodes], self.width)
            if not self._is_lenient:
                return field
            limits = [
                ends if cyclic else (ends[0] - (x[1] - x[0]), ends[1] + (x[-1] - x[-2]))
                for x, ends, cyclic in zip(field.nodes, field.limits, field.cyclic, strict=True)
            ]
            return replace(field, limits=limits)
        (whole,), outsides = run.nodes, run.open_ends.outsides if run.open_ends else ()
        ends = whole[:, :: whole.shape[1] - 1].copy()
        if self._is_lenient:
            ends += ends - whole[:, [1, -2]]
        if outsides:
            straight = (
                straight[0] and (0, 0) not in outsides,
                straight[1] and (0, 1) not in outsides,
            )
        kinks = np.empty((len(whole), 0)) if kinks is None else kinks
        x, values = np.ascontiguousarray(nodes[0]), np.ascontiguousarray(values)
        return LineField(x, values, straight, ends, self.width, kinks)

    @cached_property
    def _kinks(self) -> Array | None:
        if self._tangent_of:
            return self._tangent_of[0]._kinks
        run = self.run
        if not (self.output_time.held and has_peaks(run.schedule.form)):
            return None
        return peaks_in_contact(self.bound, run.nodes[0], run.values(self.slot), self.time)

    @cached_property
    def fields(self) -> Fields:
        """Those of a general problem."""
        assert isinstance(self.run, GeneralRun)
        return Fields(self.run, self.slot, self.width, self._is_lenient)

    @cached_property
    def field(self) -> Field | LineField:
        run = self.run
        if run.schedule.form.breakpoints:
            sources = on_nodes(interfaces(self.bound, 0), run.nodes[0][0])
            return self._field(run.values(self.slot), run.nodes, sources[None])
        may_peak = self.output_time.held and has_peaks(run.schedule.form)
        return self._field(run.values(self.slot), run.nodes, self._kinks if may_peak else None)

    @cached_property
    def _time_derivative(self) -> Field | LineField:
        """From the equation itself, on the nodes that have a differential row."""
        run, bound = self.run, self.bound
        form, (picks, rate) = bound.form, run.rates(self.slot)
        nodes = [x[:, pick] for x, pick in zip(run.nodes, picks, strict=True)]
        if self.output_time.held:
            points = nodes if len(nodes) == 1 else lattice([x[0] for x in nodes])
            t = np.nextafter(self.time, -form.direction * np.inf)
            floor, rise = bound.raw(
                (form.obstacle, derivative(form, form.obstacle, form.time)), points, t
            )
            touches = run.values(self.slot)[(slice(None), *picks)] <= floor + _TOUCHING * abs(floor)
            rate = np.where(touches, np.maximum(rate, form.direction * rise), rate)
        return self._field(form.direction * rate, nodes, None)

    def __call__(self, orders: Sequence[int], *arguments: Any) -> Array:
        if self.run.schedule.form.general is not None:
            return self.fields.unknown(0, orders, *arguments)
        if self.run.open_ends and (cover := self._uncovered(arguments)):
            return self._continued(cover)(orders, *arguments)
        if isinstance(self.run, RankRun) and not orders[-1]:
            return self.run.field(self.slot, self.width)(orders, *arguments)
        if orders[-1] > 1:
            raise ProblemError("Only the first derivative by time is available.")
        return (self._time_derivative if orders[-1] else self.field)(orders, *arguments)

    def _uncovered(self, arguments: Sequence[Any]) -> dict[tuple[int, int], float]:
        """The points furthest beyond each transparent end."""
        open_ends, cover = self.run.open_ends, {}
        assert open_ends is not None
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
            wanted = tuple((dict(request.settings.options.cover) | cover).items())
            self._wider = self.on(
                self.run.related(wanted, lambda: request.with_options(cover=wanted))
            )
        return self._wider
