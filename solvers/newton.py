"""Newton's method for an implicit level, between a floor and a ceiling.

With the controls and the nodes in contact read off each iterate, it is policy iteration.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parabolix.errors import SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.jacobian import Jacobian
from parabolix.operators.nonlinear import POLE, Flags, NonlinearOperator
from parabolix.operators.storage import follow_storage, keep_diagonal_positive
from parabolix.operators.tolerances import NOISE
from parabolix.solvers.guards import arm, crossing, guards_for, shorten

TOLERANCE = 1e-12
"""On the defect and on the last update, relative to the solution. It is so small that the errors of
all steps together stay below what a difference in a parameter can see."""
MOST_ITERATIONS = 40
LEAST_DAMPING = 2.0**-10
_CRAWLING, _MOST_CRAWLS = 0.1, 3
"""So many updates in a row, each damped below the first, show that no root is near."""


class NotConvergedError(SolverError):
    """Newton's method has failed. The message is a clause that says what went wrong and where."""


class Defect(NamedTuple):
    """How far an iterate is from solving the equations, and their Jacobian there."""

    residual: Array
    matrix: Jacobian
    sizes: Array
    is_met: bool
    guards: Array
    stiffness: Array
    """What F adds to the diagonal; NaN on a row that a bound holds."""


@dataclass
class LevelEquations:
    """H(x) − scale·F(t, x) = rhs, but F(t, x) = 0 on the rows that are `algebraic`.

    H is what the nodes store, which without a capacity is x itself.
    """

    nonlinear: NonlinearOperator
    t: float
    scale: float
    rhs: Array
    algebraic: Flags
    crossable: Collection[int] = ()
    """The kinds of guard that may pass through zero."""

    def __post_init__(self) -> None:
        self.limits = self.nonlinear.limits(self.t)
        self._scales = np.where(self.algebraic, 1.0, self.scale)
        self.guards = guards_for(self.nonlinear.guard_kinds)

    def start(self, guess: Array) -> Defect:
        """The defect of the first iterate, which sets the side that each guard keeps to."""
        defect = self.defect(guess)
        if defect.guards.size:
            arm(self.guards, defect.guards)
            self.guards.signs[np.isin(self.guards.kinds, list(self.crossable))] = 0.0
        return defect

    @property
    def most_iterations(self) -> int:
        """The edge of a region of contact, or of a dead core, may move by only a node in each."""
        has_edge = self.guards.kinds.size or not self.nonlinear.is_smooth
        edge = self.rhs.size ** (1 / self.nonlinear.dimension) if has_edge else 0
        return MOST_ITERATIONS + int(edge)

    def defect(self, x: Array) -> Defect:
        rate, jacobian, *_, guards = self.nonlinear.evaluate(self.t, x)
        stored, masses = (np.where(self.algebraic, 0.0, a) for a in self.nonlinear.stored(x))
        residual = np.where(self.algebraic, 0.0, stored - self.rhs) - self._scales * rate
        sizes, is_held = self.nonlinear.sizes(x), np.zeros(x.size, bool)
        allowed = TOLERANCE * sizes * abs(masses) + NOISE * abs(stored)
        stiffness = -self._scales * jacobian.diagonal
        if self.limits is not None:
            diagonal = masses + stiffness
            reached = x - residual / np.where(diagonal, diagonal, 1.0)
            held = reached.clip(*self.limits)
            is_held = (reached < held) | (reached > held)
            residual[is_held], allowed[is_held] = (x - held)[is_held], TOLERANCE * sizes[is_held]
            masses[is_held], stiffness[is_held] = 1.0, np.nan
        if self.nonlinear.storage:
            keep_diagonal_positive(masses, np.where(self.algebraic, np.nan, stiffness))
        # A row that is held says only that x is given.
        matrix = jacobian.shifted(np.where(is_held, 0.0, -self._scales), masses)
        terms = abs(matrix.entries * x[matrix.pattern.columns])
        allowed += NOISE * np.add.reduceat(terms, matrix.pattern.starts[:-1])
        is_met = bool((abs(residual) <= allowed).all())
        return Defect(residual, matrix, sizes, is_met, guards, stiffness)

    def follow_storage(self, x: Array, now: Defect, update: Array) -> bool:
        """As `operators.storage.follow_storage`."""
        storage, places = self.nonlinear.storage, self.nonlinear.free
        return storage is not None and follow_storage(storage, places, x, now.stiffness, update)

    def guarded_shares(self, x: Array, now: Defect, update: Array) -> Array | None:
        """The share of the update that each entry may take; None if the guards allow all of it."""
        if not self.guards.signs.any():
            return None
        new, shares = self.nonlinear.evaluate(self.t, x - update), np.empty(now.guards.shape[1])
        is_short = shorten(self.guards, now.guards, new.guards, shares)
        return shares[self.nonlinear.entry_nodes] if is_short else None

    def finished(self, x: Array) -> Array:
        """The solution within its bounds. It is refused if it lies beyond the zero of a guard."""
        if self.guards.signs.any():
            guard, node = crossing(self.guards, self.nonlinear.evaluate(self.t, x).guards)
            if guard >= 0:
                what = "a denominator" if self.guards.kinds[guard] == POLE else "the diffusion"
                place = self.nonlinear.place(int(abs(self.nonlinear.entry_nodes - node).argmin()))
                raise NotConvergedError(f"{what} passes through zero for {place}")
        return x if self.limits is None else x.clip(*self.limits)

    def failure(self, defect: Defect) -> NotConvergedError:
        if not (is_finite := np.isfinite(defect.residual)).all():
            place = self.nonlinear.place(int(is_finite.argmin()))
            return NotConvergedError(f"the equation has no finite value for {place}")
        diagonal = abs(defect.matrix.diagonal)
        worst = int((abs(defect.residual) / np.where(diagonal, diagonal, 1.0)).argmax())
        return NotConvergedError(
            f"Newton's method does not converge for {self.nonlinear.place(worst)}"
        )


def _norm(vector: Array) -> float:
    return float(np.sqrt(np.mean(vector * vector)))


def newton(
    equations: LevelEquations, guess: Array, solve: Callable[[Jacobian, Array], Array]
) -> Array:
    """`solve` takes a matrix and a right-hand side, which it may overwrite.

    An update is damped until the defect, or else the next update, is smaller. Policy iteration
    converges through larger defects, so it takes every update that is finite; and so does an
    iteration that a guard or a capacity has altered.
    """
    x, now, damped = guess, equations.start(guess), 0
    for _ in range(equations.most_iterations if np.isfinite(now.residual).all() else 0):
        update, damping = solve(now.matrix, now.residual.copy()).copy(), 1.0
        is_settled = abs(update) <= TOLERANCE * np.maximum(now.sizes, 0.1 * now.sizes.min())
        is_altered = equations.follow_storage(x, now, update)
        if (shares := equations.guarded_shares(x, now, update)) is not None:
            update, is_settled, is_altered = shares * update, is_settled | (shares == 0), True
        if is_settled.all():
            return equations.finished(x - update)
        weights = 1 / np.maximum(abs(now.matrix.diagonal), 1e-100)
        while True:
            new = equations.defect(trial := x - damping * update)
            if new.is_met:
                return equations.finished(trial)
            if np.isfinite(new.residual).all() and (
                is_altered
                or not equations.nonlinear.is_smooth
                or _norm(weights * new.residual) < _norm(weights * now.residual)
                or _norm(solve(now.matrix, new.residual.copy())) < _norm(update)
            ):
                break
            if (damping := damping / 2) < LEAST_DAMPING:
                raise equations.failure(now)
        x, now, damped = trial, new, damped + 1 if damping < _CRAWLING else 0
        if damped > _MOST_CRAWLS:
            break
    raise equations.failure(now)
