"""The θ-method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from parabolix.jit.compilation import Array
from parabolix.operators.system import System
from parabolix.timestepping.intervals import Step, TimeInterval
from parabolix.timestepping.schemes.base import Scheme, check_damping, check_theta, theta_step
from parabolix.timestepping.stability import check_explicit_steps
from parabolix.timestepping.workspace import Workspace


@dataclass(frozen=True)
class Theta(Scheme):
    """0 is forward Euler, ½ Crank–Nicolson and 1 backward Euler, on the unsplit system.

    Below ½ a step beyond the stability limit is refused unless `allow_unstable`.
    """

    theta: float = 0.5
    damping: int = 4
    _: KW_ONLY
    allow_unstable: bool = False
    solves_for_level = True

    def __post_init__(self) -> None:
        check_theta(self.theta)
        check_damping(self.damping)

    def step(self, work: Workspace, step: Step, u: Array) -> Array:
        return theta_step(work, step, u, float(self.theta))

    def check(self, system: System, legs: Sequence[TimeInterval]) -> None:
        if self.theta < 0.5 and not self.allow_unstable:
            check_explicit_steps(system, legs, float(self.theta))
