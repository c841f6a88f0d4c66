"""Writes down what a scheme does to a tangent, so that it can be done backward and transposed.

A scheme is linear in its vectors. So it is run on short ones, whose entries are coefficients: each
product, forcing and solve gives a new unit vector, and what it was given is a sum of earlier ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator, combine
from parabolix.operators.system import Bound, Part, Patches, System
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import Complementarity
from parabolix.timestepping.intervals import Step
from parabolix.timestepping.method import Method
from parabolix.timestepping.sensitivity.tangents import TangentWorkspace, is_on_a_line
from parabolix.timestepping.workspace import Rule, Workspace

LENGTH = 127
"""Unit vectors are used again in turn, so a scheme can look back over so many operations."""
BEFORE, STAGE, AFTER, FINISHED = range(4)
"""The solution's states in a step. A splitting method makes `FINISHED` of `AFTER`."""


class Kind(Enum):
    COPY = auto()
    PRODUCT = auto()
    FORCING = auto()
    SOLVE = auto()
    SOLVE_ON_OBSTACLE = auto()
    PROJECT = auto()
    HOLD_MIDWAY = auto()
    EXTEND = auto()
    RATE = auto()
    NEWTON = auto()
    CLIP = auto()


class StepStates(NamedTuple):
    """The part of a step that the tangent is following, and which states lie at its ends."""

    step: Step
    before: int
    after: int
    finished: int


class Operation(NamedTuple):
    """A linear map of the sum of the numbered `sources` with these `weights`.

    Its result is numbered too.
    """

    kind: Kind
    result: int
    sources: list[int]
    weights: list[float]
    t: float
    scale: float
    parts: tuple[str, ...]
    path: StepStates | None


class _Product(Operator):
    def __init__(self, recorder: Recorder, name: str, t: float) -> None:
        self._record, self.size = partial(recorder.record, t=t, parts=(name,)), recorder.system.size

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        combine(out, keep, scale, self._record(Kind.PRODUCT, u))

    def tocsr(self) -> sparse.csr_array:
        raise TypeError("a recorded product has no matrix")


class _Leader:
    """TR-BDF2 asks it for the solution's stage."""

    def vector(self, _: int) -> int:
        return STAGE


class Recorder(TangentWorkspace):
    """Stands in for a tangent's workspace. Its unit vectors have this `length` and this `unit`."""

    def __init__(
        self, system: System, method: Method, length: int = LENGTH, unit: float = 1.0
    ) -> None:
        parts = {
            name: replace(
                part,
                shape=(length,),
                operator=partial(_Product, self, name),
                patches=partial(self._forcing, name),
                steady_forcing=False,
            )
            for name, part in (() if method.uses_newton else system.parts.items())
        }
        bound = Bound(np.zeros_like, steady=True)
        short = System(
            shape=(length,),
            parts=parts,
            initial=np.zeros(length),
            timeline=system.timeline,
            floor=system.floor and bound,
            ceiling=system.ceiling and bound,
        )
        Workspace.__init__(self, short, Compiled(), method.obstacle_method)
        self.leader: Any = _Leader()
        self._on_a_line = not method.uses_newton and is_on_a_line(self.method, system)
        self._unit, self._count = unit, 0
        self._path: StepStates | None = None
        self._operations: list[Operation] = []
        self._forcings: dict[tuple[str, float], Array] = {}

    def record(
        self,
        kind: Kind,
        given: Array | None,
        t: float = 0.0,
        scale: float = 0.0,
        parts: Sequence[str] = (),
    ) -> Array:
        length, latest = self.system.size, self._count - 1
        places = [] if given is None else given.nonzero()[0].tolist()
        sources = [latest - (latest - place) % length for place in places]
        weights = [] if given is None else (given[places] / self._unit).tolist()
        self._operations.append(
            Operation(kind, self._count, sources, weights, t, scale, tuple(parts), self._path)
        )
        result = np.zeros(length)
        result[self._count % length], self._count = self._unit, self._count + 1
        return result

    def renew(self, w: Array) -> int:
        """Makes w a unit vector that owes nothing to earlier ones, and gives its number."""
        w[:] = self.record(Kind.COPY, None)
        self._operations.clear()
        return self._count - 1

    def operations(self, rule: Rule, step: Step, w: Array) -> list[Operation]:
        """Records one step. The last operation gives the new level, which w then stands for."""
        self.follow(rule, step, (BEFORE, AFTER, FINISHED), w)
        if self.multiplier is not None:
            # Left as sums, these would reach further back with every step.
            for vector in (self.multiplier, self.earlier_multiplier):
                vector[:] = self.record(Kind.COPY, vector)
        w[:] = self.record(Kind.COPY, w)
        recorded, self._operations = self._operations, []
        return recorded

    def begin_stage(self, step: Step, states: Sequence[Any], w: Array) -> None:
        self._path, self.states = StepStates(step, *states), states
        self._forcings = {}
        if self.constrained and self._on_a_line:
            w[:] = self.record(Kind.EXTEND, w, step.end)

    def _forcing(self, name: str, t: float) -> Patches:
        if (name, t) not in self._forcings:
            self._forcings[name, t] = self.record(Kind.FORCING, None, t, parts=(name,))
        return [(..., self._forcings[name, t])]

    def _names(self, parts: Sequence[Part] | None) -> list[str]:
        return [part.name for part in (self.parts if parts is None else parts)]

    def solve(
        self, t: float, scale: float, rhs: Array, guess: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        return self.record(Kind.SOLVE, rhs, t, scale, self._names(parts)) if scale else rhs

    def solve_for_level(
        self, t: float, scale: float, rhs: Array, u: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        if self.constrained and isinstance(self.method, Complementarity):
            return self.record(Kind.SOLVE_ON_OBSTACLE, rhs, t, scale, self._names(parts))
        return self.solve(t, scale, rhs, u, parts)

    def project(self, t: float, u: Array) -> Array:
        if self.constrained:
            u[:] = self.record(Kind.PROJECT, u, t)
        return u

    def _held_midway(self, step: Step, free: Array) -> Array:
        return self.record(Kind.HOLD_MIDWAY, free, step.end)


class NewtonRecorder(Recorder):
    """The same for a `NewtonWorkspace`: rates and solves are linearised where that took them."""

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
        if parts is not None and not parts:
            return super().rate(t, u, parts, out=out, scale=scale, keep=keep)
        out = np.zeros(self.system.size) if out is None else out
        return combine(out, keep, scale, self.record(Kind.RATE, u, t))

    def solve_for_level(
        self, t: float, scale: float, rhs: Array, u: Array, parts: Sequence[Part] | None = None
    ) -> Array:
        return self.record(Kind.NEWTON, rhs, t, scale)

    def project(self, t: float, u: Array) -> Array:
        u[:] = self.record(Kind.CLIP, u, t)
        return u

    def finish_step(self, step: Step, u: Array) -> None:
        self.project(step.end, u)
