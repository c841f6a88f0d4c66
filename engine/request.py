"""One solve on one grid for each of some members: what was asked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import sympy as sp

from parabolix.assembly.discretization import (
    Discretization,
    Options,
    assemble_on,
    build_axes,
    lay_out,
    needs_constant_steps,
)
from parabolix.assembly.nonlinear.discretization import GeneralDiscretization
from parabolix.assembly.transparent.open_ends import OpenEnds
from parabolix.grids.mesh import Mesh
from parabolix.grids.time.dates import Dates, EventSchedule, event_schedules
from parabolix.grids.time.steps import Nested, Plan, plan
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.protocol import Backend
from parabolix.symbolic.batch import ParameterBatch, Rows
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.intervals import TimeInterval, count_if_constant, intervals_of
from parabolix.timestepping.schemes.base import Scheme


class Settings(NamedTuple):
    """What is the same for all members and on all grids."""

    options: Options
    scheme: Scheme | None = None
    backend: Backend = Compiled()
    method: ObstacleMethod | None = None
    save: tuple[Any, ...] = ()
    sensitivities: tuple[sp.Symbol, ...] = ()
    """The parameters whose tangents are marched beside the solution."""
    keeps_rates: bool = True
    """If not, a derivative by time repeats the march."""

    def with_options(self, **changes: Any) -> Settings:
        return self._replace(options=self.options._replace(**changes))


@dataclass
class Request:
    """The methods that assemble are for a single member."""

    problem: Problem
    schedule: EventSchedule
    meshes: tuple[Mesh, ...]
    steps: Any
    settings: Settings

    def with_settings(self, **changes: Any) -> Self:
        return replace(self, settings=self.settings._replace(**changes))

    def with_options(self, **changes: Any) -> Self:
        return replace(self, settings=self.settings.with_options(**changes))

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
        """With times that sample the span."""
        schedule, lines = self.schedule, [mesh.line() for mesh in self.meshes]
        bound, dates = BoundProblem(schedule.form, schedule.members.values), schedule.dates()
        return dates, *lay_out(bound, dates, lines, self.settings.options)

    @np.errstate(all="ignore")
    def prepare(self) -> tuple[Discretization, list[TimeInterval]]:
        """The system and its time grid."""
        time_intervals, options = intervals_of(self.plan()), self.settings.options
        if self.schedule.form.general is not None:
            nodes = [mesh.nodes[0] for mesh in self.meshes]
            return GeneralDiscretization(self.schedule, nodes, options), time_intervals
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
