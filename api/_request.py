"""One solve on one grid: what was asked, and running it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parabolix.assembly.dates import dates_of
from parabolix.assembly.discretization import (
    Discretization,
    Options,
    assemble,
    needs_constant_steps,
)
from parabolix.assembly.setting import Setting
from parabolix.operators.compilation import Array
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.protocol import Backend, Statistics
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.march import march
from parabolix.timestepping.schedule import Leg, Step, count_if_constant, plan, snap
from parabolix.timestepping.scheme import Scheme


@dataclass(frozen=True)
class Request:
    problem: Problem
    values: Mapping[str, Any]
    options: Options
    steps: Any
    scheme: Scheme | None
    backend: Backend
    method: ObstacleMethod | None
    save: tuple[Any, ...]

    def prepare(self) -> tuple[Discretization, list[Leg], list[float]]:
        """The system, its time grid and the times to save."""
        form = self.problem.form
        setting = Setting(form, self.values)
        with np.errstate(all="ignore"):
            dates = dates_of(setting)
            saved = [snap(t, dates.timeline, "The time to save") for t in self.save]
            constant = needs_constant_steps(form)
            steps = self.steps
            if steps is None:
                steps = (200 if len(form.space) == 1 else 100) + 4 * len(dates.timeline.stops)
            legs = plan(
                dates.timeline,
                steps,
                saved,
                graded=not constant,
                refinement=self.options.refinement,
            )
            count = count_if_constant(legs) if constant else None
            return assemble(setting, dates, self.options, count), legs, saved

    def run(self, at_step: Callable[[Discretization, Step, Array], None] | None = None) -> Run:
        system, legs, saved = self.prepare()
        timeline = system.timeline
        states = {timeline.start: system.initial} if timeline.start in saved else {}

        def at_stop(t: float, u: Array) -> None:
            if t in saved:
                states[t] = u.copy()

        with np.errstate(all="ignore"):
            states[timeline.end], statistics = march(
                *(system, legs, self.scheme, self.backend, self.method),
                at_stop=at_stop,
                at_step=at_step and (lambda step, u: at_step(system, step, u)),
            )
        return Run(self, states, statistics, system)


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

    @property
    def system(self) -> Discretization:
        if self._system is None:
            self._system = self.request.prepare()[0]
        return self._system

    def __reduce__(self) -> tuple[Any, ...]:
        # A system is made of closures, which do not pickle; it is assembled again on demand.
        return Run, (self.request, self.states, self.statistics)
