"""What the arguments of `solve` may be. SymPy gives its symbols as `Any`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

from numpy.typing import ArrayLike

from parabolix._batch import Batch
from parabolix._solution import Solution
from parabolix.grids.specifications import Sinh, Uniform
from parabolix.grids.time.steps import Steps
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.protocol import Backend
from parabolix.timestepping.schemes.base import Scheme

Name: TypeAlias = Any
"""A symbol or a function, or its name."""
Function: TypeAlias = Callable[..., Any]
# Keys that are `Any` make mypy give up on overloads, unless all that fit take the same type. With
# variables for the values they do, and the first wins.
Single = TypeVar("Single", bound=float | Function)
Several = TypeVar("Several", bound=ArrayLike | Function)
Anything = TypeVar("Anything")
AxisGrid: TypeAlias = int | Uniform | Sinh | ArrayLike
Grid: TypeAlias = AxisGrid | Mapping[Name, AxisGrid]
TimeSteps: TypeAlias = int | Steps | ArrayLike
Region: TypeAlias = Mapping[Name, object]
"""For an axis a point or (low, high): numbers, expressions in parameters, or a batch's arrays."""
Convection: TypeAlias = Literal["central", "central-a", "upwind", "mixed"] | str
JumpProduct: TypeAlias = Literal["auto", "dense", "fft"] | str


class Keywords(TypedDict, total=False):
    """The keywords of `solve` that do not bear on the type of its result."""

    grid: Grid | Solution | Batch | None
    steps: TimeSteps | None
    region: Region | None
    budget: float
    sensitivities: Name | Sequence[Name]
    scheme: Scheme | None
    backend: str | Backend
    obstacle_method: ObstacleMethod | None
    save: ArrayLike
    convection: Convection
    averaging: bool
    jump_product: JumpProduct
