"""Any scheme applied to a tangent equation, with the solvers of the solution's own step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import total
from parabolix.operators.system import Part, Patches, Tangent
from parabolix.solvers.obstacle import Complementarity
from parabolix.timestepping.intervals import Step
from parabolix.timestepping.sensitivity import contact
from parabolix.timestepping.workspace import Workspace


class TangentWorkspace(Workspace):
    """Call `follow` once the solution has taken a step; the scheme can then take it here."""

    def __init__(self, leader: Workspace, tangent: Tangent) -> None:
        self._leader, self.tangent = leader, tangent
        parts = {
            name: replace(
                part,
                patches=partial(self._patches, part),
                steady_forcing=False,
                forcing_profiles=None,
            )
            if tangent.drivers[name]
            else part
            for name, part in tangent.system.parts.items()
        }
        super().__init__(replace(tangent.system, parts=parts), leader.backend, leader.method)
        self._driven: dict[tuple[str, float], Array] = {}
        self._on_a_line = isinstance(self.method, Complementarity) and len(self.axes) == 1

    def follow(self, step: Step, before: Array, after: Array, finished: Array, w: Array) -> None:
        """`finished` differs from `after` where a splitting method has applied the obstacle."""
        self._step, self._before, self._after = step, before, after
        kept = () if self.constrained or self.system.means else self._driven.items()
        self._driven = {key: value for key, value in kept if key[1] == step.start}
        if self.constrained:
            self._held = finished <= self._leader.floor(step.end)
        if self.constrained and self._on_a_line:
            contact.extend(before, after, self._leader.floor(step.end), self.floor(step.end), w)

    def _patches(self, own: Part, t: float) -> Patches:
        if (own.name, t) not in self._driven:
            fraction = (t - self._step.start) / (self._step.end - self._step.start)
            u = self._after
            if fraction != 1:
                u = self._before + fraction * (self._after - self._before)
            out = self._driven[own.name, t] = np.empty(u.size)
            for k, (weight, part) in enumerate(self.tangent.drivers[own.name]):
                part.operator(t).accumulate(u, out, weight, 1.0 if k else 0.0)
                part.add_forcing(t, out, weight)
        return [*own.patches(t), (..., self._driven[own.name, t].reshape(own.shape))]

    def _leading(self, parts: Sequence[Part] | None) -> list[Part]:
        chosen = self.parts if parts is None else parts
        return [self._leader.system.parts[part.name] for part in chosen]

    def solve(
        self, t: float, scale: float, rhs: Array, guess: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        return self._leader.solve(t, scale, rhs, guess, self._leading(parts))

    def solve_for_level(
        self, t: float, scale: float, rhs: Array, u: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        if not (self.constrained and isinstance(self.method, Complementarity)):
            return self.solve(t, scale, rhs, u, parts)
        operator = total([part.operator(t) for part in self._leading(parts)])
        matrix = operator.shifted(np.where(self._held, 0.0, -scale), 1.0)
        if self._on_a_line and isinstance(matrix, Banded):
            contact.hold_rows(self._after, self._leader.floor(t), matrix.bands)
            contact.hold_values(
                self._after, self._leader.floor(t), matrix.bands, self.floor(t), rhs
            )
        else:
            self.project(t, rhs)
        return self._leader.solve_with(matrix, rhs, u)

    def _contact_midway(self, step: Step, free: Array) -> NDArray[np.bool_]:
        assert self._leader.held_midway is not None
        return self._leader.held_midway

    def project(self, t: float, u: Array) -> Array:
        if self.constrained:
            np.copyto(u, self.floor(t), where=self._held)
        return u
