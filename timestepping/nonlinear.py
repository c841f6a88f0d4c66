"""Workspaces on which any scheme steps a system that need not be linear."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from parabolix.errors import SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator, Sparse, combine, total
from parabolix.operators.jacobian import Jacobian
from parabolix.operators.nonlinear import DEGENERACY, Flags, NonlinearOperator
from parabolix.operators.storage import most_negative
from parabolix.operators.system import Part, Patches, System
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.incomplete import Incomplete
from parabolix.solvers.newton import LevelEquations, NotConvergedError, newton
from parabolix.solvers.obstacle import Exact
from parabolix.solvers.perturbed import solve_perturbed
from parabolix.solvers.petsc.backend import PETSc
from parabolix.solvers.petsc.newton import NonlinearSolver, snes_for
from parabolix.solvers.protocol import Backend
from parabolix.solvers.scipy_backend import SciPy
from parabolix.timestepping.compiled.newton.march import FAST_GROWTH, LARGE_CHANGE
from parabolix.timestepping.intervals import Step
from parabolix.timestepping.schemes.adi import ADI
from parabolix.timestepping.workspace import Rule, Workspace

_MOST_PIECES, _SHORTEST = 5000, 1e-6
"""The most pieces that one step is cut in, and the least share of it that a piece may have."""
_MOST_REPEATS, _SETTLED = 12, 1e-10
_BLOWN_UP = 50.0
"""A march that stops with values so many times those that it started from has blown up."""


class StepPiece(NamedTuple):
    """A step, or a part of one that was halved, and each state in which it evaluated or solved."""

    step: Step
    states: list[Array]


class NewtonWorkspace(Workspace):
    """For a scheme that only takes rates and solves for levels. F(t, u) holds all the forcing.

    If it `keeps_states`, then `take` leaves its `pieces` for a tangent or an adjoint to linearise
    about. One that had to meet the algebraic rows first also leaves that state as `met`.
    """

    def __init__(self, system: System, backend: Backend, keeps_states: bool = False) -> None:
        assert system.nonlinear is not None
        self.keeps_states, self.pieces, self._states = (
            keeps_states,
            list[StepPiece](),
            list[Array](),
        )
        self.met: Array | None = None
        self.crossable: tuple[int, ...] = ()
        """The kinds of guard that may pass through zero."""
        self.nonlinear: NonlinearOperator = system.nonlinear
        super().__init__(system, backend, Exact())
        self._factored: Array | None = None
        self._is_fresh = False
        self._newton_backend: Backend | None = None

    def _parts_of(self, system: System) -> tuple[Part, ...]:
        return ()

    def rate(
        self,
        t: float,
        u: Array,
        parts: Sequence[Part] | None = None,
        *,
        out: Array | None = None,
        scale: float = 1.0,
        keep: float = 0.0,
    ) -> Array:
        if parts is not None and (not parts or len(parts) < len(self.parts)):
            return super().rate(t, u, parts, out=out, scale=scale, keep=keep)
        out = np.zeros(self.system.size) if out is None else out
        return combine(out, keep, scale, self._whole_rate(t, u))

    def stored(self, u: Array) -> Array:
        if self.nonlinear.storage is None:
            return u.copy()
        return self.nonlinear.stored(self._noted(u))[0]

    def _whole_rate(self, t: float, u: Array) -> Array:
        return self.nonlinear.evaluate(t, self._noted(u)).rate

    def _noted(self, u: Array) -> Array:
        if self.keeps_states:
            self._states.append(u.copy())
        return u

    def solve_for_level(
        self, t: float, scale: float, rhs: Array, u: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        return self._noted(self.implicit(t, scale, rhs, u, self.nonlinear.is_algebraic))

    def implicit(self, t: float, scale: float, rhs: Array, guess: Array, algebraic: Flags) -> Array:
        """The solution of the `LevelEquations`."""
        equations = LevelEquations(self.nonlinear, t, scale, rhs, algebraic, self.crossable)
        self._scale = scale
        if scale == 0 and not algebraic.any() and self.nonlinear.storage is None:
            return equations.finished(rhs)
        x = self._solution(equations, guess)
        while self.nonlinear.widen_storage(t, x):
            x = self._solution(equations, guess)
        return x

    def _solution(self, equations: LevelEquations, guess: Array) -> Array:
        # SNES would need the jump integrals as entries of its matrix.
        if type(self.backend) is PETSc and not self.nonlinear.integrals:
            if "snes" not in self._solvers:
                self._solvers["snes"] = snes_for(self.backend, equations, self.statistics)
            try:
                return cast(NonlinearSolver, self._solvers["snes"]).level(equations, guess)
            except NotConvergedError:
                # Its line search knows neither guards nor peaks of a capacity.
                if not (equations.guards.signs.any() or self.nonlinear.storage):
                    raise
        return newton(equations, guess, self.solve_jacobian)

    def _default_backend(self, is_steady: bool) -> Backend:
        pattern, dimension = self.nonlinear.pattern, self.nonlinear.dimension
        if dimension > 2 or (dimension == 2 and not is_steady):
            return Incomplete(40 if dimension == 2 else 1000)
        width = int(abs(pattern.rows - pattern.columns).max())
        return SciPy("banded" if width * width < pattern.diagonal.size or width < 8 else "superlu")

    def solve_jacobian(self, matrix: Jacobian, rhs: Array) -> Array:
        """A linear solve, in which the matrix without its jumps is factored if it is new."""
        local = partial(self._solve_entries, matrix.entries)
        if not matrix.jumps:
            return local(rhs)
        return solve_perturbed(local, partial(self._product, total(matrix.jumps)), rhs)

    def _product(self, matrix: Operator, x: Array) -> Array:
        return matrix @ x

    def _solve_entries(self, entries: Array, rhs: Array) -> Array:
        if self._newton_backend is None:
            is_default, is_steady = (
                type(self.backend) is Compiled,
                self.nonlinear.is_algebraic.all(),
            )
            self._newton_backend = (
                self._default_backend(bool(is_steady)) if is_default else self.backend
            )
        if self._factored is None or not np.array_equal(self._factored, entries):
            self._factored, matrix = None, Sparse(self.nonlinear.pattern.matrix(entries.copy()))
            try:
                self._prepare("newton", matrix, self._newton_backend)
            except SolverError as error:
                raise NotConvergedError("the matrix of Newton's method is singular") from error
            self._factored = entries
        return self._substitute("newton", rhs, np.zeros(rhs.size))

    def project(self, t: float, u: Array) -> Array:
        limits = self.nonlinear.limits(t)
        return self._noted(u) if limits is None else np.clip(self._noted(u), *limits, out=u)

    def begin_interval(self, sides: tuple[int, ...], rough: bool) -> None:
        self._is_fresh = rough

    def finish_step(self, step: Step, u: Array) -> None:
        """`take` has counted the step, and applied the limits."""

    def settled(self, t: float, u: Array) -> Array:
        """With the algebraic rows met and the other unknowns as they are."""
        try:
            return self.implicit(
                t, 0.0, self.nonlinear.stored(u.copy())[0], u, self.nonlinear.is_algebraic
            )
        except NotConvergedError as error:
            raise SolverError(f"At time {t:.6g}, before any step, {error}.") from None

    def _attempt(self, rule: Rule, step: Step, u: Array) -> Array:
        return self.project(step.end, self.stepped(rule, step, u.copy()))

    def _checked(self, rule: Rule, step: Step, u: Array) -> Array:
        self._scale, self._states = step.size / 2, []
        new = self._attempt(rule, step, u)
        rate, _, growth, complaint, sizes, _ = self.nonlinear.evaluate(step.end, new)
        if not (is_finite := np.isfinite(new + rate)).all():
            place = self.nonlinear.place(int(is_finite.argmin()))
            raise NotConvergedError(f"the equation has no finite value for {place}")
        if complaint:
            raise NotConvergedError(complaint)
        capacity = self.nonlinear.stored(new)[1]
        if self.nonlinear.storage and (least := most_negative(capacity)) >= 0:
            place = self.nonlinear.place(least)
            raise NotConvergedError(f"the factor on the time derivative changes sign for {place}")
        # A step longer than the time of growth may land on a root that no solution passes through.
        is_fast = (self._scale * growth > FAST_GROWTH * capacity) & ~self.nonlinear.is_algebraic
        if (
            is_fast.any()
            and (leaps := is_fast * abs(new - u)).max() > LARGE_CHANGE * abs(u).max() > 0
        ):
            raise NotConvergedError(
                f"{self.nonlinear.place(int(leaps.argmax()))} grows without bound"
            )
        np.maximum(self.nonlinear.peaks, sizes, out=self.nonlinear.peaks)
        return new

    def take(self, rule: Rule, step: Step, u: Array) -> None:
        """A step that fails is taken in halves."""
        self.pieces, self.met = [], None
        if self._is_fresh and self.nonlinear.is_algebraic.any():
            u[:] = self.met = self.settled(step.start, u).copy()
        self._is_fresh = False
        self.nonlinear.widen_storage(step.start, u)  # An event may have moved it.
        pending, size = [step], float(abs(u).max())
        for _ in range(_MOST_PIECES):
            piece = pending.pop()
            restore = self._snapshot(rule)
            # If even the shortest piece takes the diffusion through zero, the equation does so.
            self.crossable = (DEGENERACY,) if piece.size < step.size * _SHORTEST else ()
            try:
                u[:] = self._checked(rule, piece, u)
            except SolverError as error:
                if not isinstance(error, NotConvergedError):
                    raise SolverError(f"In the step to time {step.end:.6g}: {error}") from error
                failure = error
                if piece.size < step.size * _SHORTEST:
                    break
                restore()
                middle = (piece.start + piece.end) / 2
                pending += [
                    Step(middle, piece.end, piece.size / 2),
                    Step(piece.start, middle, piece.size / 2),
                ]
            else:
                self.statistics.steps += 1
                self.pieces.append(StepPiece(piece, self._states))
            if not pending:
                return
        when = f"time {round(piece.start, 14) + 0:.6g}"
        if abs(u).max() > _BLOWN_UP * (min(size, abs(self.system.initial).max()) or size) > 0:
            largest = int(abs(u).argmax())
            raise SolverError(
                f"The solution blows up at about {when}: {self.nonlinear.place(largest)} has "
                f"reached {u[largest]:.3g}, and no step is short enough to follow it."
            )
        raise SolverError(f"At {when} {failure}, even in a step of {piece.size:.2g}.")

    def _snapshot(self, rule: Rule) -> Callable[[], None]:
        """What puts back all that a scheme may remember of earlier steps."""
        return lambda: None


class LinearisedWorkspace(NewtonWorkspace):
    """For any other scheme: its parts are the system's, linearised along the step.

    That is about the straight line to a guess of the new level, and the step is repeated until it
    arrives there. The line is off by O(Δt²), and so the linearisation by O(Δt⁴). ADI is of
    second order at best, and repeating it need not converge, so it linearises about the old level.
    """

    def _parts_of(self, system: System) -> tuple[Part, ...]:
        return tuple(
            replace(
                part,
                operator=partial(self._operator, name),
                patches=partial(self._patches, part),
                steady=False,
                steady_forcing=False,
            )
            for name, part in system.parts.items()
        )

    def _linearised(self, t: float) -> Mapping[str, tuple[Operator, Array]]:
        if t not in self._known:
            step, before, after = self._path
            when = step.start if after is before else t
            self._known[t] = self.system.linearised(t, step.between(before, after, t), when)
        return self._known[t]

    def _operator(self, name: str, t: float) -> Operator:
        self._has_used_matrices = True
        return self._linearised(t)[name][0]

    def _patches(self, part: Part, t: float) -> Patches:
        return [(..., self._linearised(t)[part.name][1].reshape(part.shape))]

    def solve_for_level(
        self, t: float, scale: float, rhs: Array, u: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        if parts is not None and len(parts) < len(self.parts):
            return self.project(t, self.solve(t, scale, rhs, u, parts))
        return super().solve_for_level(t, scale, self.forcing(t, out=rhs, scale=-scale), u)

    def _snapshot(self, rule: Rule) -> Callable[[], None]:
        attributes: dict[str, Any] = getattr(rule, "__self__", rule).__dict__
        plain = {k: v for k, v in attributes.items() if isinstance(v, np.ndarray | list | dict)}
        kept, copies, carried = dict(attributes), deepcopy(plain), self.carried(with_vectors=True)

        def restore() -> None:
            attributes.clear()
            attributes.update(kept | deepcopy(copies))
            self.restore(carried)

        return restore

    def _linearise_along(self, step: Step, before: Array, after: Array) -> None:
        self._path, self._has_used_matrices, self._prepared = (step, before, after), False, {}
        self._known: dict[float, Mapping[str, tuple[Operator, Array]]] = {}

    def _attempt(self, rule: Rule, step: Step, u: Array) -> Array:
        guess, restore = u, self._snapshot(rule)
        is_split = isinstance(getattr(rule, "__self__", None), ADI)
        for _ in range(_MOST_REPEATS):
            self._linearise_along(step, u, guess)
            new = super()._attempt(rule, step, u)
            misses = abs(new - guess) - _SETTLED * self.nonlinear.sizes(new)
            if is_split or not (self._has_used_matrices and ((misses > 0).any() or guess is u)):
                self._states = [u.copy(), new] if self.keeps_states else []
                return new
            guess = new
            restore()
        place = self.nonlinear.place(int(misses.argmax()))
        raise NotConvergedError(f"the repeated linearisation does not converge for {place}")
