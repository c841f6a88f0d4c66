"""The steps of Newton's method in reverse, with the Jacobians along the solution."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator, Sparse
from parabolix.operators.pullback import Pullback, released
from parabolix.operators.system import System
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.protocol import Backend
from parabolix.timestepping.compiled.newton.march import compiled_newton
from parabolix.timestepping.intervals import Block, Step
from parabolix.timestepping.method import Kernel, Levels, Method
from parabolix.timestepping.nonlinear import NewtonWorkspace, StepPiece
from parabolix.timestepping.schemes.theta import Theta
from parabolix.timestepping.sensitivity.newton_tangents import AboutStates
from parabolix.timestepping.sensitivity.recording import Kind, NewtonRecorder, Operation
from parabolix.timestepping.sensitivity.reversal import (
    Checkpoint,
    Owed,
    Placed,
    ReversibleMarch,
    reverse_operations,
)
from parabolix.timestepping.workspace import Rule

_NARROW = 32
_VALUES_AT_ONCE = 2**14
"""The levels of a block of steps are held twice for a moment, so a block has no more values."""


class TransposedNewton(AboutStates):
    """Reverses the operations of a `NewtonRecorder`."""

    def __init__(self, system: System, backend: Backend, pullback: Pullback) -> None:
        super().__init__(system, backend)
        rows, columns, *_ = self.nonlinear.pattern
        self._pullback, self._width = pullback, int(abs(rows - columns).max())
        # Where the transpose's entries lie in LAPACK's bands, column by column.
        self._places = (3 * self._width + 1) * rows + 2 * self._width + columns - rows

    def _prepare(self, slot: Hashable, matrix: Operator, backend: Backend | None = None) -> None:
        super()._prepare(slot, Sparse(matrix.tocsr().T), backend)

    def _product(self, matrix: Operator, x: Array) -> Array:
        return matrix.add_transposed(x, np.zeros(x.size))

    def _solve_entries(self, entries: Array, rhs: Array) -> Array:
        """A narrow band goes straight to LAPACK, as setting up a backend would take far longer."""
        if type(self.backend) is not Compiled or self._width > _NARROW:
            return super()._solve_entries(entries, rhs)
        from scipy.linalg import lapack  # Slow to import.

        bands = np.zeros((3 * self._width + 1, rhs.size), order="F")
        bands.T.ravel()[self._places] = entries
        if self._width == 1:
            *_, x, zero_pivot = lapack.dgtsv(bands[3, :-1], bands[2], bands[1, 1:], rhs)
        else:
            *_, x, zero_pivot = lapack.dgbsv(self._width, self._width, bands, rhs, overwrite_ab=1)
        return np.asarray(np.nan * x if zero_pivot else x)

    def level(self, t: float, scale: float, x: Array, weights: Array) -> Array:
        """Takes weights on the solution x of the `LevelEquations` to their right-hand side."""
        matrix, scales, contact = self.level_matrix(t, scale, x)
        weights = released(self._pullback, t, contact, self.solve_jacobian(matrix, weights))
        self._pullback.rate(t, x, scales * weights)
        return np.asarray(self.masses * weights)

    def transpose(
        self, step: Step, states: Mapping[int, Array], operation: Operation, weights: Array
    ) -> Array:
        """The operation's time is a share of the step."""
        t = step.end if operation.t == 1 else step.start + operation.t * (step.end - step.start)
        u = states[operation.result]
        if operation.kind is Kind.RATE:
            self._pullback.rate(t, u, weights)
            return self._product(self.jacobian(t, u), weights)
        if operation.kind is Kind.NEWTON:
            return self.level(t, operation.scale, u, weights)
        return released(self._pullback, t, self.nonlinear.contact(t, u), weights)


class _NewtonNotes(NamedTuple):
    """What `NewtonWorkspace.take` leaves."""

    pieces: Sequence[StepPiece]
    met: Array | None = None


class _NewtonMarch(ReversibleMarch):
    _work: NewtonWorkspace
    _back: TransposedNewton

    def __init__(
        self, system: System, method: Method, steps: Sequence[Placed], pullback: Pullback
    ) -> None:
        work, scheme = NewtonWorkspace(system, method.backend, keeps_states=True), method.scheme
        assert scheme is not None
        super().__init__(work, TransposedNewton(system, method.backend, pullback), scheme, steps)
        self._recorder, self._kernel = NewtonRecorder(system, method), None
        self._recorded = lru_cache(8)(self._record)
        if method.kernel is Kernel.NEWTON and isinstance(scheme, Theta):
            self._kernel = compiled_newton([system], float(scheme.theta), work.statistics)

    def _record(self, rule: Rule, size: float) -> tuple[int, list[Operation]]:
        """Records a step.

        Newton's schemes remember nothing, so its size alone decides the operations.
        """
        w = np.zeros(self._recorder.system.size)
        return self._recorder.renew(w), self._recorder.operations(rule, Step(0.0, 1.0, size), w)

    def _in_a_block(self, index: int, most: int, u: Array) -> list[Checkpoint]:
        """After as many steps of one interval as the kernel takes whole."""
        if self._kernel is None:
            return []
        ahead = self._steps[index + 1 : index + min(most, _VALUES_AT_ONCE // u.size)]
        steps = [self._steps[index], *takewhile(lambda each: not each.opens_interval, ahead)]
        block = Block(
            np.array([steps[0].step.start, *(each.step.end for each in steps)]),
            np.array([each.step.size for each in steps]),
            np.array([each.is_damped for each in steps]),
        )
        found, is_implicit = [], getattr(self._scheme, "theta", None) == 1
        for placed, new in zip(steps, self._kernel.levels(block, u), strict=False):
            states = [new, new] if is_implicit or placed.is_damped else [u, new, new]
            found.append(Checkpoint(u := new, _NewtonNotes([StepPiece(placed.step, states)])))
        return found

    def advance(self, index: int, most: int, before: Checkpoint) -> list[Checkpoint]:
        work, placed = self._work, self._steps[index]
        work.begin_interval(placed.interval.sides, rough=False)
        start = self._after_events(index, before.u)
        if found := self._in_a_block(index, most, start):
            return found
        work.take(placed.rule(self._scheme), placed.step, u := start.copy())
        return [Checkpoint(u, _NewtonNotes(work.pieces, work.met))]

    def reverse(self, index: int, after: Checkpoint, weights: Array) -> Array:
        placed, (pieces, met) = self._steps[index], after.notes
        for step, noted in reversed(pieces):
            level, operations = self._recorded(placed.rule(self._scheme), step.size)
            states = dict(zip((each.result for each in operations[:-1]), noted, strict=True))
            owed: Owed = {operations[-1].result: weights}
            reverse_operations(operations, owed, partial(self._back.transpose, step, states))
            weights = owed[level]
        return weights if met is None else self._back.level(placed.step.start, 0.0, met, weights)


def newton_reversal(
    system: System, method: Method, steps: Sequence[Placed], pullback: Pullback
) -> ReversibleMarch | None:
    """None under repeated linearisation or with a storage, which have no record to transpose."""
    assert system.nonlinear is not None
    if method.levels is not Levels.NEWTON or system.nonlinear.storage:
        return None
    return _NewtonMarch(system, method, steps, pullback)
