"""The base of every time scheme."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from parabolix.errors import ProblemError, whole_number
from parabolix.jit.compilation import Array
from parabolix.operators.system import System
from parabolix.timestepping.intervals import Step, TimeInterval
from parabolix.timestepping.workspace import Workspace


class Scheme(ABC):
    """Subclass this and write `step`.

    `damping` is the number of damped half-steps that stand in for the first steps, at the start
    and after each event.
    """

    damping: int = 4
    """The number of damped half-steps."""
    solves_for_level: ClassVar[bool] = False
    """True if `step` ends in `work.solve_for_level`, and so can meet an obstacle exactly."""

    @abstractmethod
    def step(self, work: Workspace, step: Step, u: Array) -> Array:
        """The solution at `step.end` from u at `step.start`. It may overwrite u."""

    def damped_step(self, work: Workspace, step: Step, u: Array) -> Array:
        """A first-order step that damps high frequencies: backward Euler."""
        return theta_step(work, step, u, 1.0)

    def check(self, system: System, legs: Sequence[TimeInterval]) -> None:  # noqa: B027
        """Raises a `ProblemError` if the scheme does not fit the system or these steps."""


def is_built_in(scheme: Scheme) -> bool:
    """Whether this is one of the library's schemes, and not a user's."""
    return type(scheme).__module__.startswith("parabolix.")


def theta_step(work: Workspace, step: Step, u: Array, theta: float) -> Array:
    rhs = work.stored(u)
    if theta < 1:
        work.rate(step.start, u, out=rhs, scale=(1 - theta) * step.size, keep=1.0)
    work.forcing(step.end, out=rhs, scale=theta * step.size)
    return work.solve_for_level(step.end, theta * step.size, rhs, u)


def check_damping(damping: Any) -> None:
    if whole_number(damping, "damping", 0) % 2:
        raise ProblemError(f"damping counts half-steps, so it must be even; got {damping}.")


def check_theta(theta: Any) -> None:
    try:
        valid = 0 <= theta <= 1
    except TypeError:
        valid = False
    if not valid:
        raise ProblemError(f"theta must be a number from 0 to 1; got {theta!r}.")
