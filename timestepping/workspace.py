"""What a scheme works with: products, prepared solves and scratch vectors."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from parabolix.errors import ProblemError, SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator, combine, total
from parabolix.operators.nonlinear import SIGNS, Contact
from parabolix.operators.system import Bound, Part, System
from parabolix.operators.tolerances import SAME_SCALE
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import (
    Complementarity,
    IkonenToivanen,
    ObstacleMethod,
    StagedMultiplier,
)
from parabolix.solvers.protocol import Backend, LinearSolver, Statistics
from parabolix.solvers.two_sided import solve_between
from parabolix.timestepping.intervals import Step

_WATCH_TOLERANCE = 1e-6
Rule = Callable[["Workspace", Step, Array], Array]
"""A scheme's `step` or `damped_step`."""


class Carried(NamedTuple):
    """What one step leaves in a workspace for the next."""

    multipliers: tuple[Array, Array] | None
    vectors: dict[int, Array] | None


class Workspace:
    """The state of one march. A scheme reaches the system and the backend only through it.

    `parts` holds every part, `axes` those of one axis each and `others` the mixed and nonlocal.
    """

    def __init__(self, system: System, backend: Backend, method: ObstacleMethod) -> None:
        self.system, self.backend, self.method = system, backend, method
        self.statistics = Statistics()
        self.parts = self._parts_of(system)
        self.axes = tuple(part for part in self.parts if part.kind == "axis")
        self.others = tuple(part for part in self.parts if part.kind != "axis")
        self.sides: tuple[int, ...] = ()
        """The bounds in force: 0 for the obstacle, 1 for the ceiling."""
        self._vectors: dict[int, Array] = {}
        self._solvers: dict[Hashable, LinearSolver] = {}
        self._prepared: dict[Hashable, tuple[float | None, float]] = {}
        self._shifted: tuple[Any, float, Operator] | None = None
        self._bounds: dict[int, tuple[float | None, Array]] = {}
        self.multiplier: Array | None = None
        self.earlier_multiplier = np.zeros(0)
        self.held_midway: Contact = {}
        self._memories = [make() for make in system.memories]

    def _parts_of(self, system: System) -> tuple[Part, ...]:
        return tuple(system.parts.values())

    @property
    def constrained(self) -> bool:
        """Whether an obstacle or a ceiling is in force."""
        return bool(self.sides)

    def stepped(self, rule: Rule, step: Step, u: Array) -> Array:
        """What the rule makes of u, which it may overwrite."""
        new = rule(self, step, u)
        if np.shape(new) != u.shape:
            scheme = getattr(rule, "__self__", rule)
            raise ProblemError(f"{type(scheme).__name__}.step must return a vector like u.")
        return new

    def take(self, rule: Rule, step: Step, u: Array) -> None:
        """Moves u over the step."""
        try:
            new = self.stepped(rule, step, u)
        except SolverError as error:
            raise SolverError(f"In the step to time {step.end:.6g}: {error}") from error
        if new is not u:
            u[:] = new

    def vector(self, index: int) -> Array:
        """A scratch vector; the same one for the same index, throughout the march."""
        if index not in self._vectors:
            self._vectors[index] = np.zeros(self.system.size)
        return self._vectors[index]

    def carried(self, with_vectors: bool) -> Carried:
        """A copy for `restore`. Only a user's scheme may carry anything in its scratch vectors."""
        pair = None if self.multiplier is None else (self.multiplier, self.earlier_multiplier)
        return deepcopy(Carried(pair, self._vectors if with_vectors else None))

    def restore(self, carried: Carried) -> None:
        multipliers, vectors = deepcopy(carried)
        self.multiplier, self.earlier_multiplier = multipliers or (None, self.earlier_multiplier)
        self._vectors = self._vectors if vectors is None else vectors

    def guess_like(self, rhs: Array) -> Array:
        """The right-hand side as a first guess, copied unless the backend ignores guesses."""
        if isinstance(self.backend, Compiled):
            return rhs
        return combine(self.vector(-1), 0.0, 1.0, rhs)

    def stored(self, u: Array) -> Array:
        """A new vector of what the rates change: u, or the integral of a capacity up to u."""
        return u.copy()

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
        """keep·out + scale·Σ(A_k(t)·u + g_k(t)) over `parts`, by default over all."""
        out = np.zeros(self.system.size) if out is None else out
        chosen = self.parts if parts is None else parts
        for k, part in enumerate(chosen):
            part.operator(t).accumulate(u, out, scale, 1.0 if k else keep)
        if not chosen:
            out *= keep
        return self.forcing(t, parts, out=out, scale=scale)

    def forcing(
        self,
        t: float,
        parts: Sequence[Part] | None = None,
        *,
        out: Array | None = None,
        scale: float = 1.0,
    ) -> Array:
        """Adds scale·Σ g_k(t) to `out`."""
        out = np.zeros(self.system.size) if out is None else out
        chosen = self.parts if parts is None else parts
        for part in chosen:
            part.add_forcing(t, out, scale)
        if self.multiplier is not None and self.parts[0] in chosen:
            combine(out, 1.0, scale, self.multiplier)
        return out

    def add_change(self, part: Part, step: Step, u: Array, out: Array, scale: float) -> None:
        """Adds scale·(F(step.end, u) - F(step.start, u)) for one part; free if it is steady."""
        for t, factor in ((step.start, -scale), (step.end, scale)):
            if not (part.steady or part.steady_in_steps):
                part.operator(t).accumulate(u, out, factor, 1.0)
            if not part.steady_forcing:
                part.add_forcing(t, out, factor)

    def solve(
        self, t: float, scale: float, rhs: Array, guess: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        """The x with x - scale·Σ A_k(t)·x = rhs. It may overwrite `rhs`."""
        chosen = self.parts if parts is None else tuple(parts)
        if scale == 0 and not self.system.algebraic:
            return rhs
        when = None if all(part.steady for part in chosen) else t
        last_when, last_scale = self._prepared.get(chosen, (when, np.inf))
        if last_when != when or abs(last_scale - scale) > SAME_SCALE * scale:
            self._prepare(chosen, self._matrix(chosen, t, scale))
            self._prepared[chosen] = (when, scale)
        return self._substitute(chosen, rhs, guess)

    def solve_for_level(
        self, t: float, scale: float, rhs: Array, u: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        """`solve` for the new level after `u`, subject to the bounds and the algebraic rows."""
        if self.system.algebraic:
            rows = list(self.system.algebraic)
            rhs[rows] = self.system.forcing(t)[rows]
            for memory in self._memories:
                rhs[memory.row] += memory.advance(u)
        if not (self.sides and isinstance(self.method, Complementarity)):
            return self.solve(t, scale, rhs, u, parts)
        chosen = self.parts if parts is None else tuple(parts)
        key = (chosen, None if all(part.steady for part in chosen) else t)
        if self._shifted is None or self._shifted[:2] != (key, scale):
            self._shifted = (key, scale, self._matrix(chosen, t, scale))
        method, matrix = self.method, self._shifted[2]
        if self.sides == (0,):
            return method.solve(self, matrix, rhs, self.bound(0, t), u)
        if self.sides == (1,):  # A ceiling is the floor of the negated problem.
            return -method.solve(self, matrix, -rhs, -self.bound(1, t), -u)
        return solve_between(method, self, matrix, rhs, (self.bound(0, t), self.bound(1, t)), u)

    def solve_with(self, matrix: Operator, rhs: Array, guess: Array) -> Array:
        self._prepare("obstacle", matrix)
        return self._substitute("obstacle", rhs, guess)

    def _matrix(self, parts: Sequence[Part], t: float, scale: float) -> Operator:
        return self.system.implicit(total([part.operator(t) for part in parts]), scale)

    def _prepare(self, slot: Hashable, matrix: Operator, backend: Backend | None = None) -> None:
        self.statistics.factorizations += 1
        update = getattr(self._solvers.get(slot), "update", None)
        if update is not None:
            update(matrix)
        else:
            _close(self._solvers.pop(slot, None))
            self._solvers[slot] = (backend or self.backend).prepare(matrix)

    def _substitute(self, slot: Hashable, rhs: Array, guess: Array) -> Array:
        solver, statistics = self._solvers[slot], self.statistics
        x = np.ascontiguousarray(solver.solve(rhs, guess), dtype=float)
        if x.shape != rhs.shape:
            raise SolverError(f"The backend gave the shape {x.shape} for {rhs.size} unknowns.")
        statistics.linear_solves += 1
        statistics.linear_iterations += getattr(solver, "iterations", 0)
        statistics.largest_residual = max(
            statistics.largest_residual, getattr(solver, "residual", 0)
        )
        return x

    def _bound_on(self, side: int) -> Bound:
        bound = (self.system.floor, self.system.ceiling)[side]
        assert bound is not None
        return bound

    def bound(self, side: int, t: float) -> Array:
        """The obstacle (side 0) or the ceiling (side 1) at time t, infinite where it is absent."""
        bound = self._bound_on(side)
        when = None if bound.steady else t
        if side not in self._bounds or self._bounds[side][0] != when:
            values = np.full(self.system.shape, np.inf if side else -np.inf)
            values[bound.inside] = bound.values(t)[bound.inside]
            self._bounds[side] = when, values.ravel()
        return self._bounds[side][1]

    def floor(self, t: float) -> Array:
        """The obstacle at time t; minus infinity where it does not bind."""
        return self.bound(0, t)

    def contact(self, t: float, u: Array) -> Contact:
        """Where u is at or past the bounds in force. A tie between them goes to the obstacle."""
        found = {s: SIGNS[s] * (u - self.bound(s, t)) <= 0 for s in self.sides}
        return {0: found[0], 1: found[1] & ~found[0]} if len(found) == 2 else found

    def project(self, t: float, u: Array) -> Array:
        """Moves u, in place, within the bounds that are in force."""
        for side in self.sides:
            (np.minimum if side else np.maximum)(u, self.bound(side, t), out=u)
        return u

    def held_on(self, contact: Contact, t: float, u: Array) -> Array:
        """Sets u, in place, to the bounds wherever there is contact."""
        for side, flags in contact.items():
            if flags.any():
                np.copyto(u, self.bound(side, t), where=flags)
        return u

    def hold_prediction(self, step: Step, u: Array, predicted: Array, explicit: Array) -> None:
        """Updates the multiplier by the level u + predicted, and both increments with it."""
        if self.multiplier is None or not isinstance(self.method, StagedMultiplier):
            return
        free = u + predicted - step.size * self.multiplier
        level = self._held_midway(step, free)
        combine(explicit, 1.0, -step.size, self.multiplier)
        combine(self.multiplier, 0.0, 1 / step.size, level - free)
        combine(explicit, 1.0, step.size, self.multiplier)
        np.subtract(level, u, out=predicted)

    def _held_midway(self, step: Step, free: Array) -> Array:
        self.held_midway = self.contact(step.end, free)
        return self.project(step.end, free.copy())

    def begin_interval(self, sides: tuple[int, ...], rough: bool) -> None:
        self.sides = sides
        if not (sides and isinstance(self.method, IkonenToivanen)):
            self.multiplier = None
        elif rough or self.multiplier is None:
            self.multiplier, self.earlier_multiplier = np.zeros((2, self.system.size))

    def begin_step(self, step: Step) -> None:
        if self.system.means:
            self.system.means.enter(step.start, step.end)
            # What was prepared for the last step's end held that step's means.
            self._prepared = {k: v for k, v in self._prepared.items() if v[0] is None}

    def finish_step(self, step: Step, u: Array) -> None:
        """Applies a splitting method for the bounds in place, after a step that ignored them."""
        self.statistics.steps += 1
        if not self.sides:
            return
        if self.multiplier is not None:
            combine(u, 1.0, -step.size, self.multiplier)
            combine(self.multiplier, 0.0, 1.0, u)
        if not isinstance(self.method, Complementarity):
            self.project(step.end, u)
        if self.multiplier is not None:
            combine(self.multiplier, -1 / step.size, 1 / step.size, u)
        for side in self.sides:
            bound = self._bound_on(side)
            for index, message in bound.watched:
                gap = u.reshape(self.system.shape)[index] - bound.values(step.end)[index]
                shortfall = np.max(-SIGNS[side] * gap)
                if shortfall > 0 and shortfall > _WATCH_TOLERANCE * np.abs(u).max():
                    raise ProblemError(message)

    def close(self) -> None:
        while self._solvers:
            _close(self._solvers.popitem()[1])


def _close(solver: Any) -> None:
    if hasattr(solver, "close"):
        solver.close()
