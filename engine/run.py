"""A request that has been marched: its values on the nodes at the kept times."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.batched.program import end_kind
from parabolix.assembly.discretization import Discretization
from parabolix.assembly.nonlinear.discretization import GeneralDiscretization
from parabolix.assembly.sensitivity.tangent import tangent_of
from parabolix.assembly.transparent.open_ends import OpenEnds
from parabolix.engine.lines import has_open_ends, is_compiled, march_lines, needs_stability_check
from parabolix.engine.progress import Progress
from parabolix.engine.request import Request
from parabolix.engine.steady import solve_steady
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.line.layout import FIXED
from parabolix.solvers.protocol import Statistics
from parabolix.symbolic.batch import Rows
from parabolix.symbolic.bound import lattice
from parabolix.timestepping.intervals import Step, TimeInterval
from parabolix.timestepping.march import march
from parabolix.timestepping.nonlinear import NewtonWorkspace


class Run(ABC):
    """Arrays have a leading axis over the members. Values are those before a date's events."""

    def __init__(self, request: Request) -> None:
        self.request, self.schedule = request, request.schedule
        self.tangents: dict[sp.Symbol, Run] = {}
        self._related: dict[Hashable, Run] = {}

    @property
    @abstractmethod
    def open_ends(self) -> OpenEnds | None:
        """What transparent ends changed about the problem and its nodes, if there are any."""

    @property
    @abstractmethod
    def nodes(self) -> Sequence[Array]:
        """Along each axis, with any that continue the grid beyond a transparent end."""

    @abstractmethod
    def values(self, slot: int) -> Array: ...

    @abstractmethod
    def rates(self, slot: int) -> tuple[Sequence[slice], Array]:
        """The nodes that have a differential row, and what the equation gives there for u'."""

    @abstractmethod
    def statistics(self) -> Statistics:
        """Those of the first member."""

    @property
    def failed(self) -> Sequence[int]:
        """The rows that hold NaN. Solved alone, each gives a result or says what is wrong."""
        return ()

    def take(self, rows: Rows, schedule: EventSchedule | None = None) -> Run:
        return self

    def tangent(self, parameter: sp.Symbol, expected: Sequence[sp.Symbol] = ()) -> Run:
        """It repeats the march if the parameter was not named beforehand, with those `expected`."""
        if parameter not in self.tangents:
            wanted = dict.fromkeys(p for p in (*expected, parameter) if p not in self.tangents)
            request = self.request.with_settings(sensitivities=tuple(wanted), keeps_rates=False)
            self.tangents |= self._again(request).tangents
        return self.tangents[parameter]

    def _again(self, request: Request) -> Run:
        return run(request)

    def related(self, key: Hashable, request: Callable[[], Request]) -> Run:
        """Another run that this one keeps, so that it is made once."""
        if key not in self._related:
            self._related[key] = run(request())
        return self._related[key]


class LineRun(Run):
    """From the compiled march on one axis. Its arrays are as in `Results`, for one equation."""

    def __init__(self, request: Request, values: Array, rates: Array, work: Integers) -> None:
        super().__init__(request)
        self._values, self._rates, self._work = values, rates, work
        if not has_open_ends(self.schedule.form):
            self.__dict__["open_ends"] = None

    @cached_property
    def open_ends(self) -> OpenEnds | None:
        return self.request.lay_out()[1]

    @property
    def nodes(self) -> Sequence[Array]:
        opened = self.open_ends
        return [opened.lines[0].nodes[None] if opened else self.request.meshes[0].nodes]

    def values(self, slot: int) -> Array:
        values: Array = self._values[slot]
        return values

    def rates(self, slot: int) -> tuple[Sequence[slice], Array]:
        if not len(self._rates):
            request = self.request.with_settings(sensitivities=(), keeps_rates=True)
            return self.related("rates", lambda: request).rates(slot)
        low, high = (end_kind(self.schedule.form, side) == FIXED for side in (0, 1))
        free = slice(int(low), self._rates.shape[2] - high)
        return [free], self._rates[slot, :, free]

    def statistics(self) -> Statistics:
        _, steps, factorizations, constrained, solves = self._work[0].tolist()
        return Statistics(steps, steps, factorizations, solves, obstacle_iterations=constrained)

    @property
    def failed(self) -> Sequence[int]:
        is_sound = self._work[:, 0]
        return (
            ()
            if np.count_nonzero(is_sound) == is_sound.size
            else np.flatnonzero(is_sound == 0).tolist()
        )

    def take(self, rows: Rows, schedule: EventSchedule | None = None) -> Run:
        if self.schedule.members.count == 1:
            return self
        request = self.request.take(rows, schedule)
        taken = LineRun(
            request, self._values.take(rows, 1), self._rates.take(rows, 1), self._work[rows]
        )
        tangents = {p: each.take(rows, request.schedule) for p, each in self.tangents.items()}
        # A tangent that failed side by side is marched again, alone.
        taken.tangents = {
            p: each for p, each in tangents.items() if len(rows) > 1 or not each.failed
        }
        return taken

    def __reduce__(self) -> tuple[Any, ...]:
        return LineRun, (self.request, self._values, self._rates, self._work)


class SystemRun(Run):
    """One member, from a scheme in Python on its system. There is a state for each kept time."""

    def __init__(self, request: Request, states: Sequence[Array], statistics: Statistics) -> None:
        super().__init__(request)
        self.states, self._statistics = states, statistics

    @cached_property
    def prepared(self) -> tuple[Discretization, list[TimeInterval]]:
        return self.request.prepare()

    @property
    def system(self) -> Discretization:
        return self.prepared[0]

    @property
    def open_ends(self) -> OpenEnds:
        return self.system.open_ends

    @property
    def nodes(self) -> Sequence[Array]:
        return [axis.nodes[None] for axis in self.system.grid.axes]

    def time_of(self, slot: int) -> Any:
        """That at which the state is read: before a date, unless it is the first."""
        timeline, t = self.system.timeline, self.schedule.times[0, slot]
        return t if t == timeline.start else timeline.just_before(t)

    def values(self, slot: int) -> Array:
        return self.system.grid.expand(self.states[slot], self.time_of(slot))[None]

    def rates(self, slot: int) -> tuple[Sequence[slice], Array]:
        system, t = self.system, self.time_of(slot)
        rate = (system.operator(t) @ self.states[slot] + system.forcing(t)).reshape(system.shape)
        nodes, unknowns = [], []
        for axis in system.grid.axes:
            real, free = axis.real, axis.free
            low, high = (int(row in system.algebraic) for row in (real.start, real.stop - 1))
            picks = np.arange(real.start + low, real.stop - high)
            nodes.append(slice(None) if axis.cyclic else slice(free.start + low, free.stop - high))
            unknowns.append(np.append(picks, 0) if axis.cyclic else picks)
        return nodes, rate[tuple(lattice(unknowns))][None]

    def statistics(self) -> Statistics:
        return self._statistics

    def _again(self, request: Request) -> Run:
        return run_system(request, self.prepared)

    def __reduce__(self) -> tuple[Any, ...]:
        # A system is made of closures, which do not pickle; it is assembled again on demand.
        return type(self), (self.request, self.states, self._statistics)


class GeneralRun(SystemRun):
    """Of a general problem. Its `values` are those of the first unknown."""

    @property
    def system(self) -> GeneralDiscretization:
        system = self.prepared[0]
        assert isinstance(system, GeneralDiscretization)
        return system

    @property
    def open_ends(self) -> Any:
        return None

    @property
    def nodes(self) -> Sequence[Array]:
        return [mesh.nodes for mesh in self.request.meshes]

    def all_values(self, slot: int) -> Array:
        """Each unknown's."""
        return self.system.on_nodes(self.states[slot], self.time_of(slot))

    def values(self, slot: int) -> Array:
        return self.all_values(slot)[:1]


@np.errstate(all="ignore")
def run_system(
    request: Request,
    prepared: tuple[Discretization, list[TimeInterval]] | None = None,
    at_step: Callable[[Discretization, Step, Array], None] | None = None,
) -> SystemRun:
    """`prepared` is the result of `request.prepare`, if that is at hand."""
    (system, time_intervals), settings = prepared or request.prepare(), request.settings
    timeline, times = system.timeline, request.schedule.times[0].tolist()
    kind = SystemRun if system.nonlinear is None else GeneralRun
    if isinstance(system, GeneralDiscretization):
        if system.form.is_steady:
            state, statistics = solve_steady(request, system)
            steady = GeneralRun(request, [state], statistics)
            steady.prepared = system, time_intervals
            return steady
        if any(c.balance.is_algebraic for c in system.nodal.general.components):
            with closing(NewtonWorkspace(system, settings.backend)) as work:
                system.initial = work.settled(timeline.just_after(timeline.start), system.initial)
    with Progress(timeline.span) as progress:
        tangents = [
            tangent_of(system, p, settings.options.jump_product) for p in settings.sensitivities
        ]
        systems: list[Any] = [system, *(tangent.system for tangent in tangents)]
        states: dict[float, Any] = {timeline.start: [each.initial for each in systems]}

        def at_stop(t: float, state: Array) -> None:
            if t in times[:-1]:
                states[t] = state.copy()

        states[timeline.end], statistics = march(
            system,
            time_intervals,
            settings.scheme,
            settings.backend,
            settings.method,
            tangents=tangents,
            at_stop=at_stop,
            at_step=at_step and (lambda step, u: at_step(system, step, u)),
            after_block=lambda block: progress(abs(block.times[-1] - block.times[0])),
        )
    leader, *followers = runs = [
        kind(request, [states[t][k] for t in times], statistics) for k in range(len(systems))
    ]
    for each, own in zip(runs, systems, strict=True):
        each.prepared = own, time_intervals
    leader.tangents.update(zip(settings.sensitivities, followers, strict=True))
    return leader


@np.errstate(all="ignore")
def run(request: Request) -> Run:
    """A single member that the compiled march cannot serve goes to the scheme in Python."""
    settings = request.settings
    if not is_compiled(request.schedule, settings):
        return run_system(request)
    if settings.scheme and needs_stability_check(settings):
        settings.scheme.check(*request.prepare())
    (values, rates, work), open_ends = march_lines(request)
    leader = LineRun(request, values[0], rates, work)
    if failed := leader.failed:
        if len(work) == 1:
            return run_system(request)
        values[:, :, failed] = rates[:, failed] = np.nan
    for parameter, own in zip(settings.sensitivities, values[1:], strict=True):
        leader.tangents[parameter] = LineRun(request, own, rates[:0], work)
    for each in (leader, *leader.tangents.values()) if open_ends else ():
        each.__dict__["open_ends"] = open_ends
    return leader
