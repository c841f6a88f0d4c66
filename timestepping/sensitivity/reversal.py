"""Does a recorded step of a linear system backward: each operation transposed, the last first."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.compilation import Array
from parabolix.operators import kernels
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator, Sparse, total
from parabolix.operators.system import System
from parabolix.operators.transposes import TransposedLines, add_transposed
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.incomplete import Incomplete
from parabolix.solvers.obstacle import Exact
from parabolix.solvers.protocol import Backend
from parabolix.solvers.tridiagonal.sweeps import factor_lines
from parabolix.timestepping.sensitivity import contact
from parabolix.timestepping.sensitivity.contact_adjoint import release_values, retract
from parabolix.timestepping.sensitivity.recording import Kind, Operation, StepStates
from parabolix.timestepping.workspace import Workspace

Owed = dict[int, Array]
"""The weights on the results of operations that have yet to be reversed, by their numbers."""


def reverse(
    operations: Sequence[Operation],
    owed: Owed,
    transpose: Callable[[Operation, Array], Array | None],
) -> None:
    """`transpose` gives the weights on what an operation acted on; it may spoil those given."""
    for operation in reversed(operations):
        weights = given = owed.pop(operation.result, None)
        if weights is not None and operation.kind is not Kind.COPY:
            weights = transpose(operation, weights)
        if weights is not None:
            # What comes back in another array may be a backend's scratch, and must be copied.
            is_spare = weights is given and operation.weights == [1.0]
            for source, share in zip(operation.sources, operation.weights, strict=True):
                if source in owed:
                    kernels.combine(0, weights.size, owed[source], 1.0, share, weights)
                else:
                    owed[source] = weights if is_spare else share * weights


class Pullback(Protocol):
    """What takes the weights that leave the march."""

    def forcing(self, name: str, t: float, u: Array, weights: Array) -> None: ...

    def floor(self, t: float, weights: Array) -> None: ...


class Seen(NamedTuple):
    """The solution's states in a step, by the numbers in `StepStates`, and its contact halfway."""

    states: Mapping[int, Array]
    held_midway: NDArray[np.bool_] | None


class TransposedWorkspace(Workspace):
    """It solves with transposes, which any backend is given as matrices to prepare."""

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

    def transpose(self, seen: Seen, operation: Operation, weights: Array) -> Array | None:
        kind, t, path = operation.kind, operation.t, operation.path
        assert path is not None
        parts = [self.system.parts[name] for name in operation.parts]
        if kind is Kind.PRODUCT:
            return add_transposed(parts[0].operator(t), weights, np.zeros(weights.size))
        if kind is Kind.SOLVE:
            return self.solve(t, operation.scale, weights, self._guess, parts)
        before, after = seen.states[path.before], seen.states[path.after]
        if kind is Kind.FORCING:
            share = (t - path.step.start) / (path.step.end - path.step.start)
            u = after if share == 1 else before if share == 0 else before + share * (after - before)
            self._pullback.forcing(parts[0].name, t, u, weights)
            return None
        on_floor = np.zeros(weights.size)
        if kind is Kind.EXTEND:
            retract(before, after, self.floor(t), on_floor, weights)
            self._pullback.floor(t, on_floor)
            return weights
        held = seen.held_midway if kind is Kind.HOLD_MIDWAY else self._held(seen, path)
        assert held is not None
        if kind is Kind.SOLVE_ON_OBSTACLE:
            operator = total([part.operator(t) for part in parts])
            matrix = operator.shifted(np.where(held, 0.0, -operation.scale), 1.0)
            if len(self.axes) == 1 and isinstance(matrix, Banded):
                contact.hold_rows(after, self.floor(t), matrix.bands)
                weights = self.solve_with(matrix, weights, self._guess)
                release_values(after, self.floor(t), matrix.bands, on_floor, weights)
                self._pullback.floor(t, on_floor)
                return weights
            weights = self.solve_with(matrix, weights, self._guess)
        np.copyto(on_floor, weights, where=held)
        self._pullback.floor(t, on_floor)
        return weights - on_floor

    def _held(self, seen: Seen, path: StepStates) -> NDArray[np.bool_]:
        return seen.states[path.finished] <= self.floor(path.step.end)
