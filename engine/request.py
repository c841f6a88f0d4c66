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
from parabolix.grids.time.dates import Calendar, Dates, calendars
from parabolix.grids.time.steps import Nested, Plan, plan
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.protocol import Backend
from parabolix.symbolic.batch import Members, Rows
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.intervals import Leg, count_if_constant, legs_of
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
    calendar: Calendar
    meshes: tuple[Mesh, ...]
    steps: Any
    settings: Settings

    def with_settings(self, **changes: Any) -> Self:
        return replace(self, settings=self.settings._replace(**changes))

    def with_options(self, **changes: Any) -> Self:
        return replace(self, settings=self.settings.with_options(**changes))

    def take(self, rows: Rows, calendar: Calendar | None = None) -> Request:
        """`calendar` is that of these rows, if it is at hand."""
        return Request(
            self.problem,
            calendar or self.calendar.take(rows),
            tuple(mesh.take(rows) for mesh in self.meshes),
            self.steps.take(rows) if isinstance(self.steps, Nested) else self.steps,
            self.settings,
        )

    def plan(self) -> Plan:
        is_graded = not needs_constant_steps(self.calendar.form)
        return plan(self.calendar, self.steps, is_graded=is_graded)

    @np.errstate(all="ignore")
    def lay_out(self) -> tuple[Dates, OpenEnds, list[float]]:
        """With times that sample the span."""
        calendar, lines = self.calendar, [mesh.line() for mesh in self.meshes]
        bound, dates = BoundProblem(calendar.form, calendar.members.values), calendar.dates()
        return dates, *lay_out(bound, dates, lines, self.settings.options)

    @np.errstate(all="ignore")
    def prepare(self) -> tuple[Discretization, list[Leg]]:
        """The system and its time grid."""
        legs, options = legs_of(self.plan()), self.settings.options
        if self.calendar.form.general is not None:
            nodes = [mesh.nodes[0] for mesh in self.meshes]
            return GeneralDiscretization(self.calendar, nodes, options), legs
        count = count_if_constant(legs) if needs_constant_steps(self.calendar.form) else None
        dates, open_ends, times = self.lay_out()
        axes = build_axes(open_ends, options.convection, times)
        return assemble_on(axes, open_ends, dates, times, options, count), legs

    def __reduce__(self) -> tuple[Any, ...]:
        # A calendar holds a form, whose derivations do not pickle.
        return _restored, (
            self.problem,
            self.calendar.members,
            self.meshes,
            self.steps,
            self.settings,
        )


@np.errstate(all="ignore")
def _restored(
    problem: Problem, members: Members, meshes: tuple[Mesh, ...], steps: Any, settings: Settings
) -> Request:
    ((_, calendar),) = calendars(problem.form, members, settings.save)
    return Request(problem, calendar, meshes, steps, settings)
