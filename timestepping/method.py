"""How a system is marched: the result of `engine.method.select_method`."""

from __future__ import annotations

from dataclasses import dataclass, fields, is_dataclass
from enum import Enum

import numpy as np

from parabolix.operators.system import System
from parabolix.solvers.obstacle import Complementarity, ObstacleMethod
from parabolix.solvers.protocol import Backend
from parabolix.timestepping.nonlinear import LinearisedWorkspace, NewtonWorkspace
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.schemes.theta import Theta
from parabolix.timestepping.schemes.trbdf2 import TRBDF2
from parabolix.timestepping.unsplit import UnsplitWorkspace
from parabolix.timestepping.workspace import Workspace


class Levels(Enum):
    """How the implicit levels are found."""

    LINEAR = "linear solves"
    NEWTON = "Newton's method"
    LINEARISED = "repeated linearisation"


class Kernel(Enum):
    """A compiled loop that takes the same steps as the scheme in Python."""

    LINE = "the line kernel"
    NEWTON = "the Newton kernel"
    ADI = "the ADI kernel"
    BLOCK_ADI = "the distributed ADI kernel"


@dataclass(frozen=True)
class Method:
    scheme: Scheme | None
    """None for a steady problem."""
    obstacle_method: ObstacleMethod
    backend: Backend
    levels: Levels
    kernel: Kernel | None
    has_bounds: bool
    may_stall: bool
    """Whether the scheme is the default splitting, which gives way to TR-BDF2 if it stalls."""

    @property
    def uses_newton(self) -> bool:
        return self.levels is not Levels.LINEAR

    @property
    def splits_bounds(self) -> bool:
        """Whether bounds act after each step, which leaves an error of no fixed order."""
        return self.has_bounds and not isinstance(self.obstacle_method, Complementarity)

    @property
    def may_be_unstable(self) -> bool:
        """Whether the steps must first be checked against a limit that depends on the matrix."""
        scheme = self.scheme
        return isinstance(scheme, Theta) and scheme.theta < 0.5 and not scheme.allow_unstable

    def workspace(self, system: System, keeps_states: bool = False) -> Workspace:
        if self.uses_newton:
            kind = NewtonWorkspace if self.levels is Levels.NEWTON else LinearisedWorkspace
            return kind(system, self.backend, keeps_states)
        is_unsplit = isinstance(self.scheme, TRBDF2) and len(system.shape) > 1
        return (UnsplitWorkspace if is_unsplit else Workspace)(
            system, self.backend, self.obstacle_method
        )

    def __str__(self) -> str:
        choices = [self.scheme, self.has_bounds and self.obstacle_method, self.backend]
        names = [_name(choice) for choice in choices if choice]
        return (
            ", ".join([*names, self.levels.value])
            + f", in {self.kernel.value if self.kernel else 'Python'}"
        )


def _name(choice: object) -> str:
    """As a user would write it: without the arguments that are at their defaults."""
    given = [
        f"{field.name}={getattr(choice, field.name)!r}"
        for field in (fields(choice) if is_dataclass(choice) else ())
        if field.repr and np.any(getattr(choice, field.name) != field.default)
    ]
    return f"{type(choice).__name__}({', '.join(given)})"
