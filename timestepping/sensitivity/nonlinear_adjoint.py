"""The backward march of a system that need not be linear, with its Jacobians along the solution."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import closing
from functools import lru_cache, partial
from itertools import takewhile
from typing import NamedTuple, Protocol

import numpy as np

from parabolix.jit.compilation import Array, routine
from parabolix.operators.base import Operator, Sparse
from parabolix.operators.nonlinear import Flags, Pattern, add_transposed_product
from parabolix.operators.system import Part, System
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import Exact
from parabolix.solvers.protocol import Backend
from parabolix.timestepping.compiled.newton.march import CompiledNewton
from parabolix.timestepping.intervals import Block, Step, TimeInterval
from parabolix.timestepping.march import _compiled, default_scheme
from parabolix.timestepping.nonlinear import NewtonWorkspace
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.schemes.imex import IMEX
from parabolix.timestepping.schemes.theta import Theta
from parabolix.timestepping.schemes.trbdf2 import TRBDF2
from parabolix.timestepping.sensitivity.adjoint import Placed, arrives, steps_until
from parabolix.timestepping.sensitivity.checkpoints import in_reverse, states_to_keep
from parabolix.timestepping.sensitivity.recording import Kind, NewtonRecorder, Operation
from parabolix.timestepping.sensitivity.reversal import Owed, reverse
from parabolix.timestepping.stability import largest_step
from parabolix.timestepping.workspace import Rule

_NARROW = 32
_VALUES_AT_ONCE = 2**14
"""The levels of a block of steps are held twice for a moment, so a block has no more values."""


class Pullback(Protocol):
    """What takes the weights that leave the march."""

    def rate(self, t: float, u: Array, weights: Array) -> None: ...

    def held(self, t: float, u: Array) -> Flags | None: ...

    def release(self, t: float, held: Flags | None, weights: Array) -> Array: ...

    def events(self, t: float, u: Array, weights: Array) -> Array: ...

    def data(self, weights: Array) -> None: ...


class _Piece(NamedTuple):
    """A step, or a part of one that was halved; and the state at each of its operations."""

    step: Step
    states: list[Array]


class _State(NamedTuple):
    u: Array
    pieces: Sequence[_Piece] = ()
    settled: Array | None = None
    """The state that began the step, if algebraic rows had to be met first."""


class _ForwardReplay(NewtonWorkspace):
    """Takes any step of a march again, and notes where it evaluates, solves and clips."""

    def __init__(self, system: System, backend: Backend, scheme: Scheme, steps: Sequence[Placed]):
        super().__init__(system, backend)
        self._scheme, self._steps, self._compiled = scheme, steps, _compiled(self, scheme, ())
        self._noted: list[Array] = []
        self._pieces: list[_Piece] = []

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
        if parts is None:
            self._noted.append(u.copy())
        return super().rate(t, u, parts, out=out, scale=scale, keep=keep)

    def solve_for_level(
        self, t: float, scale: float, rhs: Array, u: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        level = super().solve_for_level(t, scale, rhs, u, parts)
        self._noted.append(level.copy())
        return level

    def project(self, t: float, u: Array) -> Array:
        self._noted.append(u.copy())
        return super().project(t, u)

    def _checked(self, rule: Rule, step: Step, u: Array) -> Array:
        self._noted = []
        new = super()._checked(rule, step, u)
        self._pieces.append(_Piece(step, self._noted))
        return new

    def _in_a_block(self, index: int, most: int, u: Array) -> list[_State]:
        """After as many steps of one interval as the compiled march takes whole."""
        if not isinstance(self._compiled, CompiledNewton):
            return []
        ahead = self._steps[index + 1 : index + min(most, _VALUES_AT_ONCE // u.size)]
        steps = [self._steps[index], *takewhile(lambda each: not each.opens_interval, ahead)]
        block = Block(
            np.array([steps[0].step.start, *(each.step.end for each in steps)]),
            np.array([each.step.size for each in steps]),
            np.array([each.is_damped for each in steps]),
        )
        states, is_implicit = [], getattr(self._scheme, "theta", None) == 1
        for placed, new in zip(steps, self._compiled.levels(block, u), strict=False):
            noted = [new, new] if is_implicit or placed.is_damped else [u, new, new]
            states.append(_State(u := new, [_Piece(placed.step, noted)]))
        return states

    def advance(self, index: int, most: int, state: _State) -> list[_State]:
        step, _, interval, opens_interval = placed = self._steps[index]
        before = (
            self.system.after_events(interval.start, state.u.copy()) if opens_interval else state.u
        )
        if states := self._in_a_block(index, most, before):
            return states
        u, settled = before.copy(), None
        if opens_interval and interval.rough and self.nonlinear.is_algebraic.any():
            u[:] = settled = self.settled(step.start, u).copy()
        self._pieces = []
        self.take(placed.rule(self._scheme), step, u)
        return [_State(u, self._pieces, settled)]


@routine
def _level_matrix(
    pattern: Pattern, jacobian: Array, scales: Array, diagonal: Array, out: Array
) -> None:
    """The entries of diag(diagonal) − diag(scales)·jacobian."""
    for k in range(out.size):
        out[k] = -scales[np.uint64(pattern.rows[k])] * jacobian[k]
    for i in range(diagonal.size):
        out[np.uint64(pattern.diagonal[i])] += diagonal[i]


class Transposed(NewtonWorkspace):
    """Reverses the operations of a `NewtonRecorder`."""

    def __init__(self, system: System, backend: Backend, pullback: Pullback) -> None:
        super().__init__(system, backend)
        rows, columns, *_ = self.nonlinear.pattern
        self._pullback, self._width = pullback, int(abs(rows - columns).max())
        # Of the transpose's entries in LAPACK's bands, column by column.
        self._places = (3 * self._width + 1) * rows + 2 * self._width + columns - rows
        self._algebraic = self.nonlinear.is_algebraic.astype(float)
        self._masses = 1.0 - self._algebraic
        self._latest: tuple[float, Array, Array] | None = None

    def _jacobian(self, t: float, u: Array) -> Array:
        """Its entries. One step ends where the next starts, and no state is written to."""
        if self._latest is None or self._latest[0] != t or self._latest[1] is not u:
            self._latest = t, u, self.nonlinear.jacobian(t, u)
        return self._latest[2]

    def _prepare(self, slot: Hashable, matrix: Operator, backend: Backend | None = None) -> None:
        super()._prepare(slot, Sparse(matrix.tocsr().T), backend)

    def _solve_transposed(self, entries: Array, rhs: Array) -> Array:
        """A narrow band goes straight to LAPACK, as setting up a backend would take far longer."""
        if type(self.backend) is not Compiled or self._width > _NARROW:
            return self.solve_entries(entries, rhs)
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
        pattern, held = self.nonlinear.pattern, self._pullback.held(t, x)
        scales, diagonal = scale * self._masses + self._algebraic, self._masses
        if held is not None:
            is_held = held[0] | held[1]
            scales, diagonal = np.where(is_held, 0.0, scales), np.where(is_held, 1.0, diagonal)
        entries = np.empty(pattern.rows.size)
        _level_matrix(pattern, self._jacobian(t, x), scales, diagonal, entries)
        weights = self._pullback.release(t, held, self._solve_transposed(entries, weights))
        self._pullback.rate(t, x, scales * weights)
        return np.asarray(self._masses * weights)

    def transpose(
        self, step: Step, states: Mapping[int, Array], operation: Operation, weights: Array
    ) -> Array:
        """The operation's time is a share of the step."""
        t = step.end if operation.t == 1 else step.start + operation.t * (step.end - step.start)
        u = states[operation.result]
        if operation.kind is Kind.RATE:
            found = np.zeros(u.size)
            add_transposed_product(self.nonlinear.pattern, self._jacobian(t, u), weights, found)
            self._pullback.rate(t, u, weights)
            return found
        if operation.kind is Kind.NEWTON:
            return self.level(t, operation.scale, u, weights)
        return self._pullback.release(t, self._pullback.held(t, u), weights)


def march_back(
    system: System,
    time_intervals: Sequence[TimeInterval],
    scheme: Scheme | None,
    backend: Backend,
    *,
    settles_first: bool,
    end: float,
    state: Array,
    seed: Array,
    pullback: Pullback,
    report: Callable[[float], None],
) -> bool:
    """Takes weights on the `state` at the stop `end` back to the start. False if it cannot.

    Other schemes step a linearisation, whose derivative would need the second derivatives of F.
    """
    assert system.nonlinear is not None
    if scheme is None:
        is_smooth = system.nonlinear.starts_smoothly(system.initial, largest_step(time_intervals))
        scheme = Theta(damping=0) if is_smooth else default_scheme(system)
    if type(scheme) not in (Theta, TRBDF2, IMEX):
        return False
    steps, weights = list(steps_until(time_intervals, scheme, end)), seed.copy()
    recorder, kept = NewtonRecorder(system, Exact()), states_to_keep(len(steps), seed.nbytes)

    @lru_cache(8)
    def recorded(rule: Rule, size: float) -> tuple[int, list[Operation]]:
        """These schemes remember nothing, so steps of one size differ only in their times."""
        w = np.zeros(recorder.system.size)
        return recorder.renew(w), recorder.operations(rule, Step(0.0, 1.0, size), w)

    with (
        closing(_ForwardReplay(system, backend, scheme, steps)) as work,
        closing(Transposed(system, backend, pullback)) as back,
    ):
        for index, before, after in in_reverse(
            _State(system.initial), len(steps), kept, work.advance
        ):
            if index == len(steps) - 1 and not arrives(after.u, state):
                return False
            placed = steps[index]
            for step, noted in reversed(after.pieces):
                level, operations = recorded(placed.rule(scheme), step.size)
                states = dict(zip((each.result for each in operations[:-1]), noted, strict=True))
                owed: Owed = {operations[-1].result: weights}
                reverse(operations, owed, partial(back.transpose, step, states))
                weights = owed[level]
            if after.settled is not None:
                weights = back.level(placed.step.start, 0.0, after.settled, weights)
            if placed.opens_interval and index:
                weights = pullback.events(placed.interval.start, before.u, weights)
            report(placed.step.size)
        if settles_first:
            start = system.timeline.just_after(system.timeline.start)
            weights = back.level(start, 0.0, system.initial, weights)
    pullback.data(weights)
    return True
