"""Any scheme applied to a tangent equation, with the solvers of the solution's own step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, total
from parabolix.operators.nonlinear import SIGNS, Contact, any_contact
from parabolix.operators.system import Part, Patches, System, Tangent
from parabolix.solvers.obstacle import Complementarity, ObstacleMethod
from parabolix.timestepping.intervals import Step
from parabolix.timestepping.sensitivity import contact
from parabolix.timestepping.workspace import Rule, Workspace


def is_on_a_line(method: ObstacleMethod, system: System) -> bool:
    """Whether bounds are met exactly by one unknown on one axis, so that `contact.py` applies."""
    axes = (part for part in system.parts.values() if part.kind == "axis")
    if not isinstance(method, Complementarity) or len(system.shape) > 1:
        return False
    start = system.timeline.just_after(system.timeline.start)
    return system.nonlinear is None or isinstance(next(axes).operator(start), Banded)


def held_matrix(parts: Sequence[Part], t: float, scale: float, held: Contact) -> Operator:
    """The matrix of an implicit level, in which a row in contact says that its value is given."""
    operator = total([part.operator(t) for part in parts])
    return operator.shifted(np.where(any_contact(held), 0.0, -scale), 1.0)


class TangentWorkspace(Workspace):
    """Once the `leader` has taken a step, `follow` takes the tangent over it."""

    def __init__(self, leader: Workspace, tangent: Tangent) -> None:
        self.leader, self.tangent = leader, tangent
        parts = {
            name: replace(
                part,
                patches=partial(self._patches, part),
                steady_forcing=False,
                forcing_profiles=None,
            )
            if tangent.forcing or tangent.drivers[name]
            else part
            for name, part in tangent.system.parts.items()
        }
        super().__init__(replace(tangent.system, parts=parts), leader.backend, leader.method)
        self._driven: dict[tuple[str, float], Array] = {}
        self._on_a_line = is_on_a_line(self.method, leader.system)

    def follow(self, rule: Rule, step: Step, states: Sequence[Any], w: Array) -> None:
        """`states` are the solution's before the step, after it, and once bounds have acted."""
        self.begin_stage(step, states, w)
        self.take(rule, step, w)
        self.finish_step(step, w)

    def begin_stage(self, step: Step, states: Sequence[Any], w: Array) -> None:
        """Makes ready for a step, or a stage of one, over which the solution took these states."""
        before, after, finished = self.states = states
        self._step, self._before, self._after = step, before, after
        kept = () if self.constrained or self.system.means else self._driven.items()
        self._driven = {key: value for key, value in kept if key[1] == step.start}
        self._held = self.leader.contact(step.end, finished)
        for side in self.sides if self._on_a_line else ():
            bound, held = self.leader.bound(side, step.end), self.bound(side, step.end)
            contact.extend(before, after, bound, SIGNS[side], held, w)

    def _patches(self, own: Part, t: float) -> Patches:
        if (own.name, t) not in self._driven:
            u, forcing = self._step.between(self._before, self._after, t), self.tangent.forcing
            out = self._driven[own.name, t] = (
                forcing(t, u, own.name) if forcing else np.zeros(u.size)
            )
            for weight, part in self.tangent.drivers[own.name]:
                part.operator(t).accumulate(u, out, weight, 1.0)
                part.add_forcing(t, out, weight)
        return [*own.patches(t), (..., self._driven[own.name, t].reshape(own.shape))]

    def _leading(self, parts: Sequence[Part] | None) -> list[Part]:
        chosen = self.parts if parts is None else parts
        return [self.leader.system.parts[part.name] for part in chosen]

    def solve(
        self, t: float, scale: float, rhs: Array, guess: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        return self.leader.solve(t, scale, rhs, guess, self._leading(parts))

    def solve_for_level(
        self, t: float, scale: float, rhs: Array, u: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        if not (self.constrained and isinstance(self.method, Complementarity)):
            return self.solve(t, scale, rhs, u, parts)
        matrix = held_matrix(self._leading(parts), t, scale, self._held)
        if self._on_a_line and isinstance(matrix, Banded):
            for side in reversed(self.sides):
                touched = self._after, self.leader.bound(side, t), SIGNS[side]
                contact.hold_rows(*touched, matrix.bands)
                contact.hold_values(*touched, matrix.bands, self.bound(side, t), rhs)
        else:
            self.project(t, rhs)
        return self.leader.solve_with(matrix, rhs, u)

    def _held_midway(self, step: Step, free: Array) -> Array:
        return self.held_on(self.leader.held_midway, step.end, free.copy())

    def project(self, t: float, u: Array) -> Array:
        return self.held_on(self._held, t, u)
