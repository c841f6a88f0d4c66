"""What users write for boundaries, obstacles and events."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from parabolix.errors import ProblemError, whole_number


@dataclass(frozen=True)
class Dirichlet:
    """u = value."""

    value: Any


@dataclass(frozen=True)
class Neumann:
    """∂u/∂x = slope, at either end (not the outward normal)."""

    slope: Any


@dataclass(frozen=True)
class Robin:
    """a·u + b·∂u/∂x = value."""

    a: Any
    b: Any
    value: Any


@dataclass(frozen=True)
class Linear:
    """∂²u/∂x² = 0."""


@dataclass(frozen=True)
class Periodic:
    """The two ends are the same point. It stands in place of the pair of conditions."""


class OpenEnd:
    """Any condition that stands for the equation continued beyond the end."""


@dataclass(frozen=True, kw_only=True)
class Transparent(OpenEnd):
    """The exterior, replaced by a short chain of auxiliary unknowns.

    `tol` is the reflection allowed, relative to the solution at the end; `unknowns` fixes the
    length of the chain instead.
    """

    tol: float = 1e-8
    unknowns: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, float) and 0 < self.tol < 1):
            raise ProblemError(f"Transparent needs 0 < tol < 1; got {self.tol!r}.")
        if self.unknowns is not None:
            whole_number(self.unknowns, "unknowns", 1)


@dataclass(frozen=True)
class TordeuxVoltchkova(OpenEnd):
    """A rational transparent condition on the nodes 1, 2, ½, 4, …, with a ghost point."""

    unknowns: int = 10

    def __post_init__(self) -> None:
        if whole_number(self.unknowns, "unknowns", 1) > 30:
            raise ProblemError(f"TordeuxVoltchkova takes at most 30 unknowns; got {self.unknowns}.")


@dataclass(frozen=True, kw_only=True)
class EhrhardtMickens(OpenEnd):
    """The exact discrete condition for Crank–Nicolson with constant steps.

    `history` keeps only that many past levels; `exponentials` replaces the past by a sum of that
    many exponentials.
    """

    history: int | None = None
    exponentials: int | None = None

    def __post_init__(self) -> None:
        if self.history is not None and self.exponentials is not None:
            raise ProblemError("Give EhrhardtMickens history or exponentials, not both.")
        for name in ("history", "exponentials"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name, 1)


@dataclass(frozen=True)
class Mayfield(OpenEnd):
    """Mayfield's quadrature of the exact continuous condition; constant steps."""


@dataclass(frozen=True)
class HanWu(OpenEnd):
    """Han and Wu's quadrature of the exact continuous condition; constant steps."""


@dataclass(frozen=True)
class Obstacle:
    """An obstacle that holds only for times in `window = (first, last)`, both included."""

    expression: Any
    window: tuple[Any, Any] | None = None


@dataclass(frozen=True)
class Event:
    """When the march reaches each of `times`, the unknown is replaced by `expression`.

    A time is a number, an expression in the parameters, or a `sympy.Function` that will be given
    a `Table`. That stands for those of the table's knots that lie within the span.
    """

    times: Any
    expression: Any

    def __post_init__(self) -> None:
        several = isinstance(self.times, list | tuple | range) or np.ndim(self.times) > 0
        object.__setattr__(self, "times", tuple(self.times) if several else (self.times,))
