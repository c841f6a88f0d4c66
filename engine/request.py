"""One solve on one grid for each of some members: what was asked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from parabolix.assembly.discretization import Discretization
from parabolix.assembly.linear.discretization import (
    assemble_on,
    build_axes,
    lay_out,
    needs_constant_steps,
)
from parabolix.assembly.nonlinear.discretization import assemble_on_nodes
from parabolix.assembly.transparent.open_ends import OpenEnds
from parabolix.engine.method import select_method
from parabolix.engine.settings import Settings
from parabolix.engine.traits import Trait
from parabolix.grids.mesh import Mesh
from parabolix.grids.time.dates import Dates, EventSchedule, event_schedules
from parabolix.grids.time.steps import Nested, Plan, plan
from parabolix.symbolic.binding.batch import ParameterBatch, Rows
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.intervals import TimeInterval, count_if_constant, intervals_of
from parabolix.timestepping.method import Levels, Method


def method_for(schedule: EventSchedule, settings: Settings) -> Method:
    found = {Trait.NO_SPAN} if schedule.output_times[-1].is_start else frozenset()
    return select_method(schedule.form, settings, found)


@dataclass
class Request:
    """The inputs of one solve on one grid. The methods that assemble take a single member."""

    problem: Problem
    schedule: EventSchedule
    meshes: tuple[Mesh, ...]
    steps: Any
    settings: Settings

    def with_settings(self, **changes: Any) -> Self:
        return replace(self, settings=self.settings._replace(**changes))

    def with_options(self, **changes: Any) -> Self:
        return replace(self, settings=self.settings.with_options(**changes))

    @cached_property
    def method(self) -> Method:
        """The method as far as the form decides it. The assembled system may change a default."""
        return method_for(self.schedule, self.settings)

    def take(self, rows: Rows, schedule: EventSchedule | None = None) -> Request:
        """`schedule` is that of these rows, if it is at hand."""
        return Request(
            self.problem,
            schedule or self.schedule.take(rows),
            tuple(mesh.take(rows) for mesh in self.meshes),
            self.steps.take(rows) if isinstance(self.steps, Nested) else self.steps,
            self.settings,
        )

    def plan(self) -> Plan:
        is_graded = not needs_constant_steps(self.schedule.form)
        return plan(self.schedule, self.steps, is_graded=is_graded)

    @np.errstate(all="ignore")
    def lay_out(self) -> tuple[Dates, OpenEnds, list[float]]:
        """The dates, the transparent ends, and times that sample the span."""
        schedule, lines = self.schedule, [mesh.line() for mesh in self.meshes]
        bound, dates = BoundProblem(schedule.form, schedule.members.values), schedule.dates()
        return dates, *lay_out(bound, dates, lines, self.settings.options)

    @np.errstate(all="ignore")
    def prepare(self, method: Method | None = None) -> tuple[Discretization, list[TimeInterval]]:
        """The system and its time grid. A `method` by Newton's iteration needs a nodal system."""
        time_intervals, options = intervals_of(self.plan()), self.settings.options
        if self.schedule.form.linear is None or (method and method.uses_newton):
            nodes = [mesh.nodes[0] for mesh in self.meshes]
            parameters = self.settings.sensitivities
            options = options._replace(
                conserves=method is not None and method.levels is Levels.NEWTON
            )
            return assemble_on_nodes(self.schedule, nodes, options, parameters), time_intervals
        count = (
            count_if_constant(time_intervals) if needs_constant_steps(self.schedule.form) else None
        )
        dates, open_ends, times = self.lay_out()
        axes = build_axes(open_ends, options.convection, times)
        return assemble_on(axes, open_ends, dates, times, options, count), time_intervals

    def __reduce__(self) -> tuple[Any, ...]:
        # A schedule holds a form, whose derivations do not pickle.
        return _restored, (
            self.problem,
            self.schedule.members,
            self.meshes,
            self.steps,
            self.settings,
        )


@np.errstate(all="ignore")
def _restored(
    problem: Problem,
    members: ParameterBatch,
    meshes: tuple[Mesh, ...],
    steps: Any,
    settings: Settings,
) -> Request:
    ((_, schedule),) = event_schedules(problem.form, members, settings.save)
    return Request(problem, schedule, meshes, steps, settings)
