"""One solve on one grid: what was asked, and running it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parabolix.assembly.discretization import (
    Discretization,
    Options,
    assemble,
    needs_constant_steps,
    survey,
)
from parabolix.assembly.tangent import tangent_of
from parabolix.engine.progress import Progress
from parabolix.grids.dates import Dates, dates_of
from parabolix.grids.lines import Line
from parabolix.operators.compilation import Array
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.protocol import Backend, Statistics
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.march import march
from parabolix.timestepping.schedule import Leg, Step, count_if_constant, plan, snap
from parabolix.timestepping.scheme import Scheme


@dataclass
class Request:
    problem: Problem
    values: Mapping[str, Any]
    options: Options
    steps: Any
    scheme: Scheme | None
    backend: Backend
    method: ObstacleMethod | None
    save: tuple[Any, ...]
    sensitivities: tuple[Any, ...] = ()
    """The parameters whose tangents are marched beside the solution."""

    def with_options(self, **changes: Any) -> Request:
        return replace(self, options=replace(self.options, **changes))

    @np.errstate(all="ignore")
    def survey(self) -> tuple[BoundProblem, Dates, list[Line]]:
        bound = BoundProblem(self.problem.form, self.values)
        dates = dates_of(bound)
        return bound, dates, survey(bound, dates, self.options)[1]

    def schedule(self, dates: Dates) -> tuple[list[Leg], list[float]]:
        """The time grid and the times to save."""
        form, steps = self.problem.form, self.steps
        saved = [snap(t, dates.timeline, "The time to save") for t in self.save]
        if steps is None:
            steps = (200 if len(form.space) == 1 else 100) + 4 * len(dates.timeline.stops)
        return plan(dates.timeline, steps, saved, graded=not needs_constant_steps(form)), saved

    def assemble(self, bound: BoundProblem, dates: Dates, count: int | None) -> Discretization:
        return assemble(bound, dates, self.options, count)

    @np.errstate(all="ignore")
    def prepare(self, dates: Dates | None = None) -> tuple[Discretization, list[Leg], list[float]]:
        """The system, its time grid and the times to save."""
        bound = BoundProblem(self.problem.form, self.values)
        dates = dates or dates_of(bound)
        legs, saved = self.schedule(dates)
        count = count_if_constant(legs) if needs_constant_steps(bound.form) else None
        return self.assemble(bound, dates, count), legs, saved

    @np.errstate(all="ignore")
    def run(
        self,
        at_step: Callable[[Discretization, Step, Array], None] | None = None,
        prepared: tuple[Discretization, list[Leg], list[float]] | None = None,
    ) -> Run:
        """`prepared` is the result of `prepare`, if that is at hand."""
        system, legs, saved = prepared or self.prepare()
        timeline, product = system.timeline, self.options.jump_product
        with Progress(timeline.span) as progress:
            tangents = [tangent_of(system, symbol, product) for symbol in self.sensitivities]
            systems: list[Any] = [system, *(tangent.system for tangent in tangents)]
            states: dict[float, Any] = {}
            if timeline.start in saved:
                states[timeline.start] = [each.initial for each in systems]

            def at_stop(t: float, state: Array) -> None:
                if t in saved:
                    states[t] = state.copy()

            states[timeline.end], statistics = march(
                *(system, legs, self.scheme, self.backend, self.method),
                tangents=tangents,
                at_stop=at_stop,
                at_step=at_step and (lambda step, u: at_step(system, step, u)),
                after_block=progress,
            )
        run, *followers = (
            Run(self, {t: state[k] for t, state in states.items()}, statistics, each)
            for k, each in enumerate(systems)
        )
        run.tangents.update(zip(self.sensitivities, followers, strict=True))
        return run


class Run:
    """The states at the saved times, each before the events of its date."""

    def __init__(
        self,
        request: Request,
        states: dict[float, Array],
        statistics: Statistics,
        system: Discretization | None = None,
    ) -> None:
        self.request, self.states, self.statistics = request, states, statistics
        self._system = system
        self.tangents: dict[Any, Run] = {}
        self._related: dict[Any, Run] = {}

    @property
    def system(self) -> Discretization:
        if self._system is None:
            self._system = self.request.prepare()[0]
        return self._system

    def tangent(self, parameter: Any) -> Run:
        """It repeats the march if the parameter was not named beforehand."""
        if parameter not in self.tangents:
            prepared = (self.system, *self.request.schedule(self.system.dates))
            again = replace(self.request, sensitivities=(parameter,)).run(prepared=prepared)
            self.tangents[parameter] = again.tangents[parameter]
        return self.tangents[parameter]

    def related(self, key: Any, request: Callable[[], Request]) -> Run:
        """Another run that this one keeps, so that it is made once."""
        if key not in self._related:
            self._related[key] = request().run()
        return self._related[key]

    def __reduce__(self) -> tuple[Any, ...]:
        # A system is made of closures, which do not pickle; it is assembled again on demand.
        return Run, (self.request, self.states, self.statistics)
