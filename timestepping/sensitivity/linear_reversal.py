"""The steps of a linear system in reverse, under any scheme that is written against `Workspace`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, Sparse
from parabolix.operators.nonlinear import SIGNS, Contact
from parabolix.operators.pullback import Pullback, released
from parabolix.operators.system import System
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.incomplete import Incomplete
from parabolix.solvers.obstacle import Complementarity, Exact
from parabolix.solvers.protocol import Backend
from parabolix.solvers.tridiagonal.sweeps import factor_lines
from parabolix.solvers.tridiagonal.transposed_sweeps import TransposedLines
from parabolix.timestepping.method import Method
from parabolix.timestepping.schemes.base import Scheme, is_built_in
from parabolix.timestepping.schemes.trbdf2 import TRBDF2
from parabolix.timestepping.sensitivity import contact
from parabolix.timestepping.sensitivity.contact_adjoint import release_values, retract
from parabolix.timestepping.sensitivity.recording import (
    AFTER,
    BEFORE,
    FINISHED,
    STAGE,
    Kind,
    Operation,
    Recorder,
)
from parabolix.timestepping.sensitivity.reversal import (
    Checkpoint,
    Owed,
    Placed,
    ReversibleMarch,
    reverse_operations,
)
from parabolix.timestepping.sensitivity.tangents import held_matrix
from parabolix.timestepping.workspace import Carried, Workspace


class _Recorded(NamedTuple):
    """A step's operations, and the number of the level that they start from."""

    level: int
    operations: list[Operation]


def _record(recorder: Recorder, scheme: Scheme, steps: Sequence[Placed]) -> list[_Recorded]:
    w, level, recorded = np.zeros(recorder.system.size), -1, []
    for placed in steps:
        if placed.opens_interval:
            level = recorder.renew(w)
            recorder.begin_interval(placed.interval.sides, placed.interval.rough)
        recorded.append(_Recorded(level, recorder.operations(placed.rule(scheme), placed.step, w)))
        level = recorded[-1].operations[-1].result
    return recorded


def _recording(
    system: System, scheme: Scheme, method: Method, steps: Sequence[Placed]
) -> list[_Recorded] | None:
    """None for a user's scheme that does more with its vectors than to combine them."""
    if is_built_in(scheme):
        return _record(Recorder(system, method), scheme, steps)
    try:
        # Other unit vectors show whatever is not linear, goes by position or looks too far back.
        first = _record(Recorder(system, method), deepcopy(scheme), steps)
        second = _record(Recorder(system, method, length=251, unit=-4.0), deepcopy(scheme), steps)
    except Exception:  # The stand-ins lack what it asked for, and that may raise anything.
        return None

    def sums(recorded: list[_Recorded]) -> Iterator[tuple[Kind, dict[int, float]]]:
        for operation in (operation for step in recorded for operation in step.operations):
            yield operation.kind, dict(zip(operation.sources, operation.weights, strict=True))

    return first if list(sums(first)) == list(sums(second)) else None


class _LinearNotes(NamedTuple):
    carried: Carried
    scheme: Scheme | None
    """A user's scheme, which may remember earlier steps."""
    states: Mapping[int, Array]
    """The solution's, by the numbers in `StepStates`."""
    held_midway: Contact


class TransposedWorkspace(Workspace):
    """Reverses the operations of a `Recorder`. Any backend is given transposes to prepare."""

    def __init__(self, system: System, backend: Backend, pullback: Pullback) -> None:
        super().__init__(system, backend, Exact())
        self._pullback, self._guess = pullback, np.zeros(system.size)

    def _prepare(self, slot: Hashable, matrix: Operator, backend: Backend | None = None) -> None:
        if type(self.backend) is Compiled:
            if isinstance(matrix, Banded) and not matrix.cyclic:
                factors = np.empty_like(matrix.packed)
                if factor_lines(matrix.packed, factors):
                    self._solvers[slot] = TransposedLines(factors, matrix.layout)
                    return
            elif len(self.system.shape) > 2 and not isinstance(matrix, Banded):
                backend = Incomplete(1000)  # A direct solve would fill in too much.
        super()._prepare(slot, Sparse(matrix.tocsr().T), backend)

    def transpose(self, notes: _LinearNotes, operation: Operation, weights: Array) -> Array | None:
        kind, t, path = operation.kind, operation.t, operation.path
        assert path is not None
        parts = [self.system.parts[name] for name in operation.parts]
        if kind is Kind.PRODUCT:
            return parts[0].operator(t).add_transposed(weights, np.zeros(weights.size))
        if kind is Kind.SOLVE:
            return self.solve(t, operation.scale, weights, self._guess, parts)
        before, after = notes.states[path.before], notes.states[path.after]
        if kind is Kind.FORCING:
            self._pullback.rate(t, path.step.between(before, after, t), weights, parts[0].name)
            return None
        if kind is Kind.EXTEND:
            return self._to_bounds(t, self.sides[::-1], partial(retract, before, after), weights)
        if kind is Kind.HOLD_MIDWAY:
            return released(self._pullback, t, notes.held_midway, weights)
        held = self.contact(path.step.end, notes.states[path.finished])
        if kind is Kind.SOLVE_ON_OBSTACLE:
            matrix = held_matrix(parts, t, operation.scale, held)
            if len(self.axes) == 1 and isinstance(matrix, Banded):
                return self._solve_on_a_line(t, matrix, after, weights)
            weights = self.solve_with(matrix, weights, self._guess)
        return released(self._pullback, t, held, weights)

    def _solve_on_a_line(self, t: float, matrix: Banded, u: Array, weights: Array) -> Array:
        for side in reversed(self.sides):
            contact.hold_rows(u, self.bound(side, t), SIGNS[side], matrix.bands)

        def release(bound: Array, sign: float, on_bound: Array, weights: Array) -> None:
            release_values(u, bound, sign, matrix.bands, on_bound, weights)

        return self._to_bounds(
            t, self.sides, release, self.solve_with(matrix, weights, self._guess)
        )

    def _to_bounds(
        self, t: float, sides: Sequence[int], move: Callable[..., None], weights: Array
    ) -> Array:
        """`move` takes a bound, its sign, the weights to add to on it, and those to take from."""
        for side in sides:
            move(self.bound(side, t), SIGNS[side], on_bound := np.zeros(weights.size), weights)
            self._pullback.bound(side, t, on_bound)
        return weights


class _LinearMarch(ReversibleMarch):
    _back: TransposedWorkspace

    def __init__(
        self,
        work: Workspace,
        back: TransposedWorkspace,
        scheme: Scheme,
        steps: Sequence[Placed],
        recorded: Sequence[_Recorded],
    ) -> None:
        super().__init__(work, back, scheme, steps)
        self._recorded = recorded
        self._owed: Owed = {}

    def advance(self, index: int, most: int, before: Checkpoint) -> list[Checkpoint]:
        work, scheme, placed = self._work, self._scheme, self._steps[index]
        notes = before.notes or (
            _LinearNotes(Carried(None, None), None, {}, {})
            if is_built_in(scheme)
            else _LinearNotes(Carried(None, {}), scheme, {}, {})
        )
        own = deepcopy(notes.scheme)
        scheme, work.sides = own or scheme, placed.interval.sides
        work.restore(notes.carried)
        start = self._after_events(index, before.u)
        work.begin_step(placed.step)
        work.take(placed.rule(scheme), placed.step, u := start.copy())
        states = {BEFORE: start, AFTER: u, FINISHED: u}
        if work.constrained and not isinstance(work.method, Complementarity):
            states[AFTER] = u.copy()
        if isinstance(scheme, TRBDF2):
            states[STAGE] = work.vector(0).copy()
        work.finish_step(placed.step, u)
        carried = work.carried(with_vectors=own is not None)
        return [Checkpoint(u, _LinearNotes(carried, own, states, work.held_midway))]

    def reverse(self, index: int, after: Checkpoint, weights: Array) -> Array:
        (level, operations), placed, owed = self._recorded[index], self._steps[index], self._owed
        # A scheme with a memory has left weights on this level already.
        last = operations[-1].result
        owed[last] = weights + owed[last] if last in owed else weights
        self._back.sides = placed.interval.sides
        self._back.begin_step(placed.step)
        reverse_operations(operations, owed, partial(self._back.transpose, after.notes))
        return owed.pop(level)


def linear_reversal(
    system: System, method: Method, steps: Sequence[Placed], pullback: Pullback
) -> ReversibleMarch | None:
    assert method.scheme is not None
    if (recorded := _recording(system, method.scheme, method, steps)) is None:
        return None
    back = TransposedWorkspace(system, method.backend, pullback)
    return _LinearMarch(method.workspace(system), back, method.scheme, steps, recorded)
