"""Crank–Nicolson for the differential parts, Heun's method for the jump integral."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from parabolix.jit.compilation import Array
from parabolix.operators.system import Part, System
from parabolix.timestepping.intervals import Step, TimeInterval
from parabolix.timestepping.schemes.base import Scheme, check_damping
from parabolix.timestepping.stability import check_explicit_jumps
from parabolix.timestepping.workspace import Workspace


def _split(work: Workspace) -> tuple[list[Part], list[Part]]:
    jumps = [part for part in work.parts if part.kind == "nonlocal"]
    return [part for part in work.parts if part not in jumps], jumps


@dataclass(frozen=True)
class IMEX(Scheme):
    """Second order, and never solves with the dense jump matrix. Damped by IMEX Euler."""

    damping: int = 4
    _: KW_ONLY
    allow_unstable: bool = False
    solves_for_level = True

    def __post_init__(self) -> None:
        check_damping(self.damping)

    def step(self, work: Workspace, step: Step, u: Array) -> Array:
        local, jumps = _split(work)
        half = 0.5 * step.size
        explicit = work.rate(step.start, u, scale=half)
        predicted = work.project(step.end, u + 2 * explicit)
        rhs = work.stored(u) + explicit
        work.rate(step.end, predicted, jumps, out=rhs, scale=half, keep=1.0)
        work.forcing(step.end, local, out=rhs, scale=half)
        return work.solve_for_level(step.end, half, rhs, u, local)

    def damped_step(self, work: Workspace, step: Step, u: Array) -> Array:
        local, jumps = _split(work)
        rhs = work.rate(step.start, u, jumps, out=work.stored(u), scale=step.size, keep=1.0)
        work.forcing(step.end, local, out=rhs, scale=step.size)
        return work.solve_for_level(step.end, step.size, rhs, u, local)

    def check(self, system: System, legs: Sequence[TimeInterval]) -> None:
        if not self.allow_unstable:
            check_explicit_jumps(system, legs)
