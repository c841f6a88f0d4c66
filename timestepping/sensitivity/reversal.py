"""What a march must offer to be gone through backward, and the reversal of recorded operations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from parabolix.jit.compilation import Array
from parabolix.operators import kernels
from parabolix.timestepping.intervals import Step, TimeInterval
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.sensitivity.recording import Kind, Operation
from parabolix.timestepping.workspace import Rule, Workspace

Owed = dict[int, Array]
"""The weights on the results of operations that have yet to be reversed, by their numbers."""


class Placed(NamedTuple):
    """A step of a march, and the interval that it lies in."""

    step: Step
    is_damped: bool
    interval: TimeInterval
    opens_interval: bool

    def rule(self, scheme: Scheme) -> Rule:
        return scheme.damped_step if self.is_damped else scheme.step


class Checkpoint(NamedTuple):
    """The state after a step, with all else that going on from it, or reversing the step, needs."""

    u: Array
    notes: Any = None


class ReversibleMarch(ABC):
    """The steps of a march, each of which can be taken again or transposed."""

    def __init__(
        self, work: Workspace, back: Workspace, scheme: Scheme, steps: Sequence[Placed]
    ) -> None:
        self._work, self._back, self._scheme, self._steps = work, back, scheme, steps

    @abstractmethod
    def advance(self, index: int, most: int, before: Checkpoint) -> list[Checkpoint]:
        """Takes at least one step and at most so many, with any events before the first."""

    @abstractmethod
    def reverse(self, index: int, after: Checkpoint, weights: Array) -> Array:
        """Takes weights on the state after a step to the state before it, but after any events."""

    def _after_events(self, index: int, u: Array) -> Array:
        _, _, interval, opens_interval = self._steps[index]
        if not opens_interval:
            return u
        self._work.begin_interval(interval.sides, interval.rough)
        return self._work.system.after_events(interval.start, u.copy())

    def close(self) -> None:
        self._work.close()
        self._back.close()
        if self._work.system.means:
            self._work.system.means.leave()


def reverse_operations(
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
