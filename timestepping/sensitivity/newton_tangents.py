"""The tangent of a march by Newton's method: the same scheme, linearised about its states."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import deepcopy

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.jacobian import Jacobian
from parabolix.operators.nonlinear import Contact, any_contact
from parabolix.operators.system import Part, System, Tangent
from parabolix.solvers.protocol import Backend
from parabolix.timestepping.intervals import Step
from parabolix.timestepping.nonlinear import LinearisedWorkspace, NewtonWorkspace
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.workspace import Rule


class AboutStates(NewtonWorkspace):
    """Linear algebra with the Jacobians of a march that has been taken."""

    def __init__(self, system: System, backend: Backend) -> None:
        super().__init__(system, backend)
        self.masses: Array = np.where(self.nonlinear.is_algebraic, 0.0, 1.0)
        self._latest: tuple[float, Array, Jacobian] | None = None

    def jacobian(self, t: float, u: Array) -> Jacobian:
        # One step ends where the next starts, and no state is written to.
        if self._latest is None or self._latest[0] != t or self._latest[1] is not u:
            self._latest = t, u, self.nonlinear.jacobian(t, u)
        return self._latest[2]

    def level_matrix(self, t: float, scale: float, x: Array) -> tuple[Jacobian, Array, Contact]:
        """The Jacobian of the `LevelEquations` at their solution x, F's factors and contact."""
        masses, contact = self.masses * self.nonlinear.stored(x)[1], self.nonlinear.contact(t, x)
        scales = np.where(self.masses, scale, 1.0)
        if contact:
            is_held = any_contact(contact)
            scales, masses = np.where(is_held, 0.0, scales), np.where(is_held, 1.0, masses)
        return self.jacobian(t, x).shifted(-scales, masses), scales, contact


class NewtonTangentWorkspace(AboutStates):
    """Once the `leader` has taken a step, `follow` takes the tangent over the same pieces."""

    def __init__(self, leader: NewtonWorkspace, tangent: Tangent) -> None:
        super().__init__(tangent.system, leader.backend)
        self._leader, self.tangent, self.statistics = leader, tangent, leader.statistics
        self._next: Iterator[Array] = iter(())

    def follow(self, rule: Rule, step: Step, states: Sequence[Array], w: Array) -> None:
        if self._leader.met is not None:
            w[:] = self.balanced(step.start, self._leader.met, w)
        for piece, noted in self._leader.pieces:
            w[:] = self._follow_piece(rule, piece, noted, w)

    def _follow_piece(self, rule: Rule, piece: Step, noted: Sequence[Array], w: Array) -> Array:
        self._next = iter(noted)
        return self._attempt(rule, piece, w)

    def _state(self, t: float) -> Array:
        """The solution's state in the operation that the scheme now asks of the tangent."""
        return next(self._next)

    def _forcing(self, t: float, u: Array) -> Array:
        assert self.tangent.forcing is not None
        return self.tangent.forcing(t, u, None)

    def _whole_rate(self, t: float, u: Array) -> Array:
        state = self._state(t)
        return np.asarray(self.jacobian(t, state) @ u + self._forcing(t, state))

    def stored(self, u: Array) -> Array:
        return u.copy() if self.tangent.stored is None else self._stored(next(self._next), u)

    def _stored(self, x: Array, w: Array) -> Array:
        """The tangent of what the state x stores."""
        moved = self.tangent.stored
        return w if moved is None else self.nonlinear.stored(x)[1] * w + moved(x)

    def balanced(self, t: float, x: Array, w: Array) -> Array:
        """The tangent of a state that meets the algebraic rows, from that of its guess."""
        return self.level(t, 0.0, x, self._stored(x, w), np.zeros(w.size))

    def level(self, t: float, scale: float, x: Array, rhs: Array, guess: Array) -> Array:
        """The tangent of the solution x of the `LevelEquations`, from that of their right side."""
        matrix, scales, contact = self.level_matrix(t, scale, x)
        rhs = rhs if self.tangent.stored is None else rhs - self.tangent.stored(x)
        rhs = np.where(self.nonlinear.is_algebraic, 0.0, rhs) + scales * self._forcing(t, x)
        w = guess
        # An iterative solve is loose, as it counts on Newton's method to repeat it.
        for _ in range(1 + (self.nonlinear.dimension > 1)):
            w = w + self.solve_jacobian(matrix, self.held_on(contact, t, rhs) - matrix @ w)
        return w

    def solve_for_level(
        self, t: float, scale: float, rhs: Array, u: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        return self.level(t, scale, self._state(t), rhs, u)

    def project(self, t: float, u: Array) -> Array:
        return self.held_on(self.nonlinear.contact(t, self._state(t)), t, u)


class LinearisedTangentWorkspace(LinearisedWorkspace, NewtonTangentWorkspace):
    """Steps the tangent equation along the straight line that the solution took in each step.

    A scheme may remember earlier steps, so the tangent has a copy of its own.
    """

    def __init__(self, leader: NewtonWorkspace, tangent: Tangent, scheme: Scheme) -> None:
        super().__init__(leader, tangent)
        self._scheme = deepcopy(scheme)

    def _follow_piece(self, rule: Rule, piece: Step, noted: Sequence[Array], w: Array) -> Array:
        self._linearise_along(piece, *noted)
        own = getattr(self._scheme, rule.__name__)
        return self.project(piece.end, self.stepped(own, piece, w.copy()))

    def _state(self, t: float) -> Array:
        step, before, after = self._path
        return step.between(before, after, t)
