"""The table of what each scheme, obstacle method and kernel can take, and how it refuses."""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set
from types import NoneType
from typing import NamedTuple

from parabolix.engine.traits import Trait
from parabolix.errors import ProblemError
from parabolix.solvers import obstacle
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.mpi.blocks import BlockBackend
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.petsc.backend import PETScVI
from parabolix.solvers.protocol import Backend
from parabolix.timestepping.method import Kernel
from parabolix.timestepping.schemes import adi
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.schemes.imex import IMEX
from parabolix.timestepping.schemes.theta import Theta
from parabolix.timestepping.schemes.trbdf2 import TRBDF2

ALONE = "Run on one process, or pass PETSc(distributed=False) to give each rank its own problem."
_UNDAMPED = "Use Theta(0.5, damping=0), or Transparent()."

POLICY_ITERATION = (obstacle.Exact, obstacle.PolicyIteration)
"""The obstacle methods that Newton's method stands for."""
NEWTON_SCHEMES = (Theta, TRBDF2, IMEX)
"""The schemes that need only rates and implicit levels. Any other steps a linearisation."""
# Each of these takes a solve between any two products, and the solve refills the halo.
_DISTRIBUTED_SCHEMES = (Theta, IMEX, TRBDF2, *adi.BUILT_IN)
_DISTRIBUTED_METHODS = (
    *POLICY_ITERATION,
    obstacle.Penalty,
    obstacle.IkonenToivanen,
    obstacle.ExplicitPayoff,
    PETScVI,
)


class Choice(NamedTuple):
    """A scheme and a backend, with the obstacle method if the user gave one."""

    scheme: Scheme
    obstacle_method: ObstacleMethod | None
    backend: Backend

    @property
    def is_distributed(self) -> bool:
        return isinstance(self.backend, BlockBackend)


class Refusal(NamedTuple):
    """A choice for which `applies` holds takes no problem with any of the `traits`.

    Without traits it takes none at all. The message may name the {scheme}, the obstacle {method},
    the {trait} and an algebraic {unknown}.
    """

    applies: Callable[[Choice], object]
    traits: Sequence[Trait]
    message: str


def _names(kinds: Sequence[type]) -> str:
    return ", ".join(kind.__name__ for kind in kinds)


REFUSALS = (
    Refusal(
        lambda c: c.is_distributed,
        (Trait.ONE_AXIS, Trait.MANY_AXES),
        f"Only problems in two or three dimensions are distributed; this one has {{trait}}. "
        f"{ALONE}",
    ),
    Refusal(
        lambda c: c.is_distributed,
        (
            Trait.STEADY,
            Trait.SYSTEM,
            Trait.NONLINEAR,
            Trait.SHIFTED,
            Trait.NODAL,
            Trait.CEILING,
            Trait.POINT_MASS,
        ),
        f"Only one linear equation in time is distributed, and not {{trait}}. {ALONE}",
    ),
    Refusal(
        lambda c: c.is_distributed, (Trait.JUMPS,), f"A jump integral is not distributed. {ALONE}"
    ),
    Refusal(
        lambda c: c.is_distributed and type(c.scheme) not in _DISTRIBUTED_SCHEMES,
        (),
        f"The scheme {{scheme}} is not distributed. Those that are: "
        f"{_names(_DISTRIBUTED_SCHEMES)}.",
    ),
    Refusal(
        lambda c: (
            c.is_distributed and type(c.obstacle_method) not in (NoneType, *_DISTRIBUTED_METHODS)
        ),
        (),
        "The obstacle method {method} is not distributed. Those that are: "
        f"{_names(_DISTRIBUTED_METHODS)}.",
    ),
    Refusal(
        lambda c: c.is_distributed and isinstance(c.scheme, adi.ADI) and c.scheme.theta == 0,
        (),
        "An ADI scheme with theta = 0 is not distributed. Use Theta(0).",
    ),
    Refusal(
        lambda c: type(c.obstacle_method) not in (NoneType, *POLICY_ITERATION),
        (Trait.NONLINEAR, Trait.ALGEBRAIC),
        "{method} is for the bounds of linear equations in time. With {trait}, bounds are met by "
        "policy iteration; leave out obstacle_method=.",
    ),
    Refusal(
        lambda c: not c.scheme.solves_for_level,
        (Trait.ALGEBRAIC,),
        "{scheme} cannot solve for {unknown}, which has {trait}. Use Theta() or TRBDF2().",
    ),
    Refusal(
        lambda c: not c.scheme.solves_for_level,
        (Trait.BOUNDARY_ROWS,),
        "{scheme} cannot impose this boundary. Use Theta(), or Transparent().",
    ),
    Refusal(
        lambda c: c.scheme.damping,
        (Trait.MEMORY,),
        f"This boundary condition needs constant steps, so no damping half-steps. {_UNDAMPED}",
    ),
    Refusal(
        lambda c: getattr(c.scheme, "theta", None) != 0.5,
        (Trait.EXACT_MEMORY,),
        f"{{trait}} is exact only for Crank–Nicolson. {_UNDAMPED}",
    ),
    Refusal(
        lambda c: isinstance(c.scheme, TRBDF2),
        (Trait.MEMORY,),
        f"This boundary condition needs one solve in each step, and TRBDF2 takes two. {_UNDAMPED}",
    ),
)


class KernelScope(NamedTuple):
    """A kernel runs the choices for which `applies` holds, on problems with none of the `traits`.

    Types must match exactly, since a subclass may have changed what the kernel does in its place.
    """

    applies: Callable[[Choice], object]
    traits: Sequence[Trait]


def _is_compiled_theta(choice: Choice) -> bool:
    return type(choice.scheme) is Theta and type(choice.backend) is Compiled


LINEAR_KERNELS = {
    Kernel.LINE: KernelScope(
        lambda c: _is_compiled_theta(c) and type(c.obstacle_method) in (NoneType, obstacle.Exact),
        (
            *(Trait.SEVERAL_AXES, Trait.NO_SPAN, Trait.NODAL, Trait.JUMPS, Trait.POINT_MASS),
            *(Trait.BOUNDARY_ROWS, Trait.BOUNDED_RING, Trait.OPEN_UNDER_CEILING),
        ),
    ),
    Kernel.ADI: KernelScope(
        lambda c: type(c.scheme) in adi.BUILT_IN and type(c.backend) is Compiled,
        (Trait.ONE_AXIS, Trait.SYSTEM, Trait.CEILING, Trait.NODAL_TANGENTS),
    ),
    Kernel.BLOCK_ADI: KernelScope(
        lambda c: type(c.scheme) in adi.BUILT_IN and c.is_distributed, ()
    ),
}
_NOT_FOR_NEWTON = (Trait.SEVERAL_AXES, Trait.STEADY, Trait.JUMPS)
NEWTON_KERNELS = (
    KernelScope(_is_compiled_theta, (*_NOT_FOR_NEWTON, Trait.CAPACITY_TANGENTS)),
    KernelScope(
        lambda c: type(c.scheme) is TRBDF2 and type(c.backend) is Compiled,
        (*_NOT_FOR_NEWTON, Trait.NODAL_TANGENTS),
    ),
)


def check_choice(choice: Choice, traits: Set[Trait], unknown: str) -> None:
    """Raises the first refusal that applies. `unknown` names one that is algebraic, if any is."""
    for applies, refused, message in REFUSALS:
        found = [trait.value for trait in refused if trait in traits] if refused else [""]
        if found and applies(choice):
            scheme, method = (type(each).__name__ for each in choice[:2])
            raise ProblemError(
                message.format(scheme=scheme, method=method, trait=found[0], unknown=unknown)
            )


def is_in_scope(scope: KernelScope, choice: Choice, traits: Set[Trait]) -> bool:
    return traits.isdisjoint(scope.traits) and bool(scope.applies(choice))


def suits_newton_kernel(choice: Choice, traits: Set[Trait]) -> bool:
    return any(is_in_scope(scope, choice, traits) for scope in NEWTON_KERNELS)
