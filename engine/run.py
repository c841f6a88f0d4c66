"""Marches a request, and keeps its values on the nodes at the kept times."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.batched.program import end_kind
from parabolix.assembly.discretization import Discretization, Options
from parabolix.assembly.interpolant import Interpolant, ends_of, interpolant
from parabolix.assembly.linear.discretization import BandedDiscretization
from parabolix.assembly.nonlinear.discretization import NodalDiscretization, continued_to_faces
from parabolix.assembly.sensitivity.nodal_tangent import nodal_tangent
from parabolix.assembly.sensitivity.tangent import banded_tangent
from parabolix.assembly.transparent.open_ends import OpenEnds
from parabolix.engine.lines import has_open_ends, march_lines
from parabolix.engine.method import select_method, traits_found
from parabolix.engine.progress import Progress
from parabolix.engine.request import Request
from parabolix.engine.steady import solve_steady
from parabolix.engine.traits import Trait
from parabolix.grids.size_limit import check_solve
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.banded import Banded
from parabolix.operators.line.layout import FIXED
from parabolix.operators.system import System, Tangent
from parabolix.solvers.protocol import Statistics
from parabolix.symbolic.binding.batch import Rows
from parabolix.timestepping.intervals import TimeInterval
from parabolix.timestepping.march import UNOBSERVED, Observers, march
from parabolix.timestepping.method import Kernel, Method
from parabolix.timestepping.nonlinear import NewtonWorkspace
from parabolix.timestepping.sensitivity.newton_tangents import NewtonTangentWorkspace
from parabolix.timestepping.unsplit import central_line, has_stalled
from parabolix.timestepping.workspace import Workspace


class GridSolution(ABC):
    """The values of a request on its nodes, with the method that gave them.

    Arrays have a leading axis over the members. A slot is the index of a kept time, at which values
    are those before the date's events.
    """

    def __init__(self, request: Request, method: Method) -> None:
        self.request, self.schedule, self.method = request, request.schedule, method
        self.tangents: dict[sp.Symbol, GridSolution] = {}
        self._related: dict[Hashable, GridSolution] = {}

    @property
    @abstractmethod
    def open_ends(self) -> OpenEnds | None:
        """What transparent ends changed about the problem and its nodes, if there are any."""

    @property
    @abstractmethod
    def nodes(self) -> Sequence[Array]:
        """Along each axis, with any that continue the grid beyond a transparent end."""

    @abstractmethod
    def values(self, slot: int, unknown: int = 0) -> Array: ...

    @abstractmethod
    def rates(self, slot: int, unknown: int = 0) -> tuple[Sequence[slice], Array]:
        """The nodes that have a differential row, and what the equation gives there for u'."""

    @abstractmethod
    def work(self) -> Statistics:
        """The work of the first member."""

    def statistics(self) -> Statistics:
        """The work and the method of the first member."""
        return replace(self.work(), method=str(self.method))

    def interpolant(
        self, slot: int, unknown: int, width: int, kinks: Sequence[Array] | None, is_lenient: bool
    ) -> Any:
        """If `is_lenient`, it is trusted for a cell beyond each end."""
        return self.interpolant_on(
            unknown, self.nodes, self.values(slot, unknown), width, kinks, is_lenient
        )

    def interpolant_on(
        self,
        unknown: int,
        nodes: Sequence[Array],
        values: Array,
        width: int,
        kinks: Sequence[Array] | None = None,
        is_lenient: bool = False,
    ) -> Interpolant:
        """The same for any values, on nodes that may leave out the ends."""
        form, whole, opened = self.schedule.form, self.nodes, self.open_ends
        domain, chained = list(map(ends_of, whole)), opened.outsides if opened else ()
        for k, x in enumerate(whole if is_lenient else ()):
            domain[k] += 0.0 if form.periodic[k] else domain[k] - x[:, [1, -2]]
        return interpolant(
            form, unknown, nodes, values, width, kinks=kinks, domain=domain, chained=chained
        )

    @property
    def failed(self) -> Sequence[int]:
        """The rows that hold NaN. Solved alone, each gives a result or says what is wrong."""
        return ()

    def take(self, rows: Rows, schedule: EventSchedule | None = None) -> GridSolution:
        return self

    def tangent(self, parameter: sp.Symbol, expected: Sequence[sp.Symbol] = ()) -> GridSolution:
        """The derivative by a parameter.

        If that was not named beforehand, one more march gives it and those `expected`.
        """
        if parameter not in self.tangents:
            wanted = dict.fromkeys(p for p in (*expected, parameter) if p not in self.tangents)
            request = self.request.with_settings(sensitivities=tuple(wanted), keeps_rates=False)
            self.tangents |= self._again(request).tangents
        return self.tangents[parameter]

    def _again(self, request: Request) -> GridSolution:
        return run(request)

    def related(self, key: Hashable, request: Callable[[], Request]) -> GridSolution:
        """Another run that this one keeps, so that it is made once."""
        if key not in self._related:
            self._related[key] = run(request())
        return self._related[key]


class LineSolution(GridSolution):
    """From the compiled march on one axis. Its arrays are as in `Results`, for one equation."""

    def __init__(
        self, request: Request, method: Method, values: Array, rates: Array, work: Integers
    ) -> None:
        super().__init__(request, method)
        self._values, self._rates, self._counts = values, rates, work
        if not has_open_ends(self.schedule.form):
            self.__dict__["open_ends"] = None

    @cached_property
    def open_ends(self) -> OpenEnds | None:
        return self.request.lay_out()[1]

    @property
    def nodes(self) -> Sequence[Array]:
        opened = self.open_ends
        return [opened.lines[0].nodes[None] if opened else self.request.meshes[0].nodes]

    def values(self, slot: int, unknown: int = 0) -> Array:
        values: Array = self._values[slot]
        return values

    def rates(self, slot: int, unknown: int = 0) -> tuple[Sequence[slice], Array]:
        if self.schedule.output_times[slot].is_start:
            return [slice(None)], self._first_rates()
        if not len(self._rates):
            request = self.request.with_settings(sensitivities=(), keeps_rates=True)
            return self.related("rates", lambda: request).rates(slot)
        low, high = (end_kind(self.schedule.form, side) == FIXED for side in (0, 1))
        if self.schedule.form.periodic[0]:
            self._rates[slot, :, -1] = self._rates[slot, :, 0]
        free = slice(int(low), self._rates.shape[2] - high)
        return [free], self._rates[slot, :, free]

    def _first_rates(self) -> Array:
        """The rates at the start, which the kernel does not keep. A batch gets NaN."""
        rates = np.full(self.nodes[0].shape, np.nan)
        if len(rates) == 1:
            system = self.request.prepare()[0]
            (picks,), rates[0, picks] = system.rates(system.initial, system.timeline.start, 0)
            continued_to_faces(rates[0], [self.nodes[0][0]], is_linear=True)
        return rates

    def work(self) -> Statistics:
        _, steps, factorizations, constrained, solves = self._counts[0].tolist()
        return Statistics(steps, steps, factorizations, solves, obstacle_iterations=constrained)

    @property
    def failed(self) -> Sequence[int]:
        is_sound = self._counts[:, 0]
        return (
            ()
            if np.count_nonzero(is_sound) == is_sound.size
            else np.flatnonzero(is_sound == 0).tolist()
        )

    def take(self, rows: Rows, schedule: EventSchedule | None = None) -> GridSolution:
        if self.schedule.members.count == 1:
            return self
        request = self.request.take(rows, schedule)
        taken = LineSolution(
            request,
            self.method,
            self._values.take(rows, 1),
            self._rates.take(rows, 1),
            self._counts[rows],
        )
        tangents = {p: each.take(rows, request.schedule) for p, each in self.tangents.items()}
        # A tangent that failed side by side is marched again, alone.
        taken.tangents = {
            p: each for p, each in tangents.items() if len(rows) > 1 or not each.failed
        }
        return taken

    def __reduce__(self) -> tuple[Any, ...]:
        return LineSolution, (self.request, self.method, self._values, self._rates, self._counts)


class SystemSolution(GridSolution):
    """One member, from a march of its system. There is a state for each kept time."""

    def __init__(
        self, request: Request, method: Method, states: Sequence[Array], statistics: Statistics
    ) -> None:
        super().__init__(request, method)
        self.states, self._statistics = states, statistics

    @cached_property
    def prepared(self) -> tuple[Discretization, list[TimeInterval]]:
        return self.request.prepare(self.method)

    @property
    def system(self) -> Discretization:
        return self.prepared[0]

    @property
    def open_ends(self) -> OpenEnds | None:
        return self.system.open_ends

    @property
    def nodes(self) -> Sequence[Array]:
        return [x[None] for x in self.system.all_nodes]

    def time_of(self, slot: int) -> Any:
        """The time at which a state is read: before a date, unless it is the first."""
        timeline, t = self.system.timeline, self.schedule.times[0, slot]
        return t if t == timeline.start else timeline.just_before(t)

    def values(self, slot: int, unknown: int = 0) -> Array:
        return self.system.on_nodes(self.states[slot], self.time_of(slot))[unknown, None]

    def rates(self, slot: int, unknown: int = 0) -> tuple[Sequence[slice], Array]:
        picks, rates = self.system.rates(self.states[slot], self.time_of(slot), unknown)
        return picks, rates[None]

    def work(self) -> Statistics:
        return self._statistics

    def _again(self, request: Request) -> GridSolution:
        # Bands serve any tangent, but a node's tapes are made for the parameters named.
        return run_system(
            request, None if isinstance(self.system, NodalDiscretization) else self.prepared
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A system is made of closures, which do not pickle; it is assembled again on demand.
        return SystemSolution, (self.request, self.method, self.states, self._statistics)


@np.errstate(all="ignore")
def run_system(
    request: Request,
    prepared: tuple[Discretization, list[TimeInterval]] | None = None,
    observers: Observers = UNOBSERVED,
    line_of: Callable[[Banded], Array] = central_line,
) -> SystemSolution:
    """Solves a single member on its assembled system, which is `prepared` if that is at hand."""
    method, settings = request.method, request.settings
    system, time_intervals = prepared or request.prepare(method)
    if found := traits_found(system, time_intervals, settings, method, line_of):
        method = select_method(request.schedule.form, settings, found)
    if method.uses_newton and system.nonlinear is None:
        system, _ = request.prepare(method)
    parameters = settings.sensitivities
    tangents = [tangent_of(system, parameter, settings.options) for parameter in parameters]
    if isinstance(system, NodalDiscretization) and system.form.is_steady:
        state, statistics = solve_steady(request, system)
        states = [[state, *(_balanced_tangent(each, method, 0.0, state) for each in tangents)]]
    else:
        if has_algebraic_equations(system):
            _meet_algebraic_equations(system, tangents, method)
        marched = partial(_march, request, system, time_intervals, tangents, observers)
        states, work = marched(method)
        if method.may_stall and time_intervals and has_stalled(work, time_intervals, states[-1][0]):
            method = select_method(request.schedule.form, settings, {Trait.STIFF})
            states, work = marched(method)
        statistics = work.statistics
    if not statistics.compiled_steps:
        method = replace(method, kernel=None)
    solutions = []
    for k, own in enumerate([system, *(tangent.system for tangent in tangents)]):
        solutions.append(SystemSolution(request, method, [each[k] for each in states], statistics))
        solutions[-1].__dict__["prepared"] = own, time_intervals
    solutions[0].tangents.update(zip(parameters, solutions[1:], strict=True))
    return solutions[0]


def tangent_of(system: Discretization, parameter: sp.Symbol, options: Options) -> Tangent:
    if isinstance(system, NodalDiscretization):
        return nodal_tangent(system, parameter)
    assert isinstance(system, BandedDiscretization)
    return banded_tangent(system, parameter, options.jump_product)


def has_algebraic_equations(system: Discretization) -> bool:
    return any(component.balance.is_algebraic for component in system.form.components)


def _meet_algebraic_equations(system: System, tangents: Sequence[Tangent], method: Method) -> None:
    """Puts the unknowns that have no time derivative in balance with the data."""
    t = system.timeline.just_after(system.timeline.start)
    with closing(NewtonWorkspace(system, method.backend)) as work:
        system.initial = work.settled(t, system.initial)
    for tangent in tangents:
        tangent.system.initial = _balanced_tangent(tangent, method, t, system.initial)


def _balanced_tangent(tangent: Tangent, method: Method, t: float, state: Array) -> Array:
    """The tangent of a state that solves the algebraic rows, from the tangent of its guess."""
    leader = NewtonWorkspace(tangent.system, method.backend)
    with closing(NewtonTangentWorkspace(leader, tangent)) as work:
        return work.balanced(t, state, tangent.system.initial)


def _march(
    request: Request,
    system: System,
    time_intervals: Sequence[TimeInterval],
    tangents: Sequence[Tangent],
    observers: Observers,
    method: Method,
) -> tuple[list[Any], Workspace]:
    """The solution and its tangents at each kept time."""
    times, work = request.schedule.times[0].tolist(), method.workspace(system, bool(tangents))
    states: dict[float, Any] = {
        system.timeline.start: [system.initial, *(tangent.system.initial for tangent in tangents)]
    }

    def at_stop(t: float, state: Array) -> None:
        if t in times[:-1]:
            states[t] = state.copy()

    with Progress(system.timeline.span) as progress:
        observers = observers._replace(
            at_stop=at_stop,
            after_block=lambda block: progress(abs(block.times[-1] - block.times[0])),
        )
        states[system.timeline.end] = march(work, time_intervals, method, tangents, observers)
    return [states[t] for t in times], work


def _check_size(request: Request) -> None:
    schedule, settings = request.schedule, request.settings
    unknowns = len(schedule.form.components)
    copies = 1 + len(settings.sensitivities) + (request.method.kernel is Kernel.LINE)
    check_solve(
        [mesh.nodes.shape[1] for mesh in request.meshes],
        kept=schedule.times.size * unknowns * copies,
        nodal_unknowns=unknowns * (schedule.form.linear is None),
        uses_newton=request.method.uses_newton,
    )


@np.errstate(all="ignore")
def run(request: Request) -> GridSolution:
    """Solves a request. A single member that the line kernel fails on is marched in Python."""
    settings, method = request.settings, request.method
    _check_size(request)
    if method.kernel is not Kernel.LINE:
        return run_system(request)
    if method.scheme and method.may_be_unstable:
        method.scheme.check(*request.prepare())
    (values, rates, work), open_ends = march_lines(request)
    leader = LineSolution(request, method, values[0], rates, work)
    if failed := leader.failed:
        if len(work) == 1:
            return run_system(request)
        values[:, :, failed] = rates[:, failed] = np.nan
    for parameter, own in zip(settings.sensitivities, values[1:], strict=True):
        leader.tangents[parameter] = LineSolution(request, method, own, rates[:0], work)
    for each in (leader, *leader.tangents.values()) if open_ends else ():
        each.__dict__["open_ends"] = open_ends
    return leader
