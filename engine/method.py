"""Chooses the method of a solve: its scheme, obstacle method, backend and kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set
from functools import cache
from types import NoneType
from typing import Any

from parabolix.assembly.discretization import Discretization
from parabolix.assembly.nonlinear.discretization import NodalDiscretization
from parabolix.assembly.nonlinear.parts import NodalParts
from parabolix.engine.capabilities import (
    LINEAR_KERNELS,
    NEWTON_SCHEMES,
    POLICY_ITERATION,
    Choice,
    check_choice,
    is_in_scope,
    suits_newton_kernel,
)
from parabolix.engine.settings import Settings
from parabolix.engine.traits import Trait, algebraic_unknown, traits_of
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import Complementarity, Exact, ObstacleMethod, StagedMultiplier
from parabolix.solvers.protocol import Backend
from parabolix.symbolic.form import Form
from parabolix.timestepping.intervals import TimeInterval
from parabolix.timestepping.method import Kernel, Levels, Method
from parabolix.timestepping.schemes.adi import ADI, ModifiedCraigSneyd
from parabolix.timestepping.schemes.base import Scheme, check_damping
from parabolix.timestepping.schemes.imex import IMEX
from parabolix.timestepping.schemes.theta import Theta
from parabolix.timestepping.schemes.trbdf2 import TRBDF2
from parabolix.timestepping.stability import largest_step
from parabolix.timestepping.unsplit import central_line, outlasts_its_modes


def select_method(form: Form, settings: Settings, found: Set[Trait] = frozenset()) -> Method:
    """What the user chose, checked against the table of capabilities, and defaults for the rest.

    `found` are the traits that the form alone does not show.
    """
    traits = traits_of(form, settings.options.chains)
    traits = traits | found if found else traits
    if settings.sensitivities and Trait.NODAL in traits:
        traits |= {Trait.NODAL_TANGENTS}
    if settings.sensitivities and Trait.CAPACITY in traits:
        traits |= {Trait.CAPACITY_TANGENTS}
    if (settings.scheme, settings.obstacle_method, type(settings.backend)) == (
        None,
        None,
        Compiled,
    ):
        return _default_method(traits)
    return _method(
        traits, settings.scheme, settings.obstacle_method, settings.backend, algebraic_unknown(form)
    )


@cache
def _default_method(traits: frozenset[Trait]) -> Method:
    return _method(traits, None, None, Compiled())


def _method(
    traits: Set[Trait], given: Any, obstacle_method: Any, backend: Backend, unknown: str = ""
) -> Method:
    if not isinstance(given, Scheme | None):
        raise ProblemError(f"scheme must be a Scheme, such as Theta(0.5); got {given!r}.")
    if not isinstance(obstacle_method, ObstacleMethod | None):
        raise ProblemError(
            f"obstacle_method must be one such as Penalty(); got {obstacle_method!r}."
        )
    is_bounded, is_steady = Trait.BOUNDED in traits, Trait.STEADY in traits
    if is_steady and given is not None:
        raise ProblemError("A steady problem has no time, so it takes no scheme=.")
    if obstacle_method is not None and not (is_bounded or is_steady):
        raise ProblemError("obstacle_method= was given, but the problem has no obstacle.")
    scheme = default_scheme(traits, obstacle_method) if given is None else given
    choice = Choice(scheme, None if is_steady else obstacle_method, backend)
    check_damping(scheme.damping)
    check_choice(choice, traits, unknown)
    if _uses_newton(traits, choice):
        levels = Levels.NEWTON if type(scheme) in NEWTON_SCHEMES else Levels.LINEARISED
        # Without damping, an unknown with no time derivative must first be settled in Python.
        is_compiled = suits_newton_kernel(choice, traits)
        is_compiled &= bool(scheme.damping) or Trait.ALGEBRAIC not in traits
        kernel = Kernel.NEWTON if is_compiled else None
        return Method(
            None if is_steady else scheme, Exact(), backend, levels, kernel, is_bounded, False
        )
    if isinstance(obstacle_method, Complementarity) and not scheme.solves_for_level:
        raise ProblemError(
            f"{type(obstacle_method).__name__} needs one implicit solve per step, which "
            f"{type(scheme).__name__} does not have. Use IkonenToivanen(), or the scheme Theta()."
        )
    kernels = (k for k, scope in LINEAR_KERNELS.items() if is_in_scope(scope, choice, traits))
    may_stall = given is obstacle_method is None and isinstance(scheme, ADI)
    obstacle_method = obstacle_method or (
        Exact() if scheme.solves_for_level else StagedMultiplier()
    )
    return Method(
        scheme, obstacle_method, backend, Levels.LINEAR, next(kernels, None), is_bounded, may_stall
    )


def default_scheme(traits: Set[Trait], obstacle_method: ObstacleMethod | None) -> Scheme:
    is_linear = traits.isdisjoint({Trait.NONLINEAR, Trait.ALGEBRAIC, Trait.IRREGULAR})
    can_split = is_linear and traits.isdisjoint({Trait.ONE_AXIS, Trait.SYSTEM, Trait.SHIFTED})
    if isinstance(obstacle_method, Complementarity):
        can_split &= not _may_fall_back(traits)
    if can_split:
        if Trait.STIFF in traits:
            return TRBDF2()
        return ModifiedCraigSneyd(full_damping=Trait.STARTS_AT_A_POINT in traits)
    if is_linear and Trait.JUMPS in traits:
        return IMEX()
    if Trait.FRONTS in traits:
        # Crank–Nicolson would ring at each node that a front passes, and where nothing is stored.
        return TRBDF2(damping=0 if Trait.SMOOTH_START in traits else 2)
    # On smooth data damping would add an error of third order, which extrapolation does not remove.
    return Theta() if traits.isdisjoint({Trait.MEMORY, Trait.SMOOTH_START}) else Theta(damping=0)


def _may_fall_back(traits: Set[Trait]) -> bool:
    """Whether Newton's method may replace linear solves that would refuse the problem."""
    return Trait.OPEN_END not in traits and not traits.isdisjoint({Trait.NODAL, Trait.CEILING})


def _uses_newton(traits: Set[Trait], choice: Choice) -> bool:
    """Whether Newton's method is needed, or is the quicker way through linear equations."""
    if not traits.isdisjoint({Trait.NONLINEAR, Trait.ALGEBRAIC}):
        return True
    method = type(choice.obstacle_method)
    if not _may_fall_back(traits) or method not in (NoneType, *POLICY_ITERATION):
        return False
    if Trait.IRREGULAR in traits or not (choice.scheme.solves_for_level or method is NoneType):
        return True
    if Trait.NODAL not in traits:
        return False
    if suits_newton_kernel(choice, traits):
        return True
    # A sparse factorisation pays only if it serves many steps, and fills in little.
    is_dear = not traits.isdisjoint({Trait.MOVING, Trait.BOUNDED, Trait.THREE_AXES})
    return type(choice.scheme) in NEWTON_SCHEMES and Trait.SEVERAL_AXES in traits and is_dear


def traits_found(
    system: Discretization,
    time_intervals: Sequence[TimeInterval],
    settings: Settings,
    method: Method,
    line_of: Callable[[Banded], Array] = central_line,
) -> set[Trait]:
    """The traits of an assembled system that bear on a `method` chosen from its form alone."""
    form, found, is_split = system.form, set(), isinstance(method.scheme, ADI)
    is_default = settings.scheme is None
    if not method.uses_newton and _may_fall_back(traits_of(form, settings.options.chains)):
        is_ragged = isinstance(system.parts, NodalParts) and not system.parts.are_banded
        # Newton's method halves a step that is too long for the growth.
        if (is_ragged and is_split and is_default) or largest_step(
            time_intervals
        ) * system.growth >= 1:
            found.add(Trait.IRREGULAR)
    may_skip_damping = is_default and not form.is_steady and (found or not is_split)
    if may_skip_damping and isinstance(system, NodalDiscretization):
        is_smooth = system.nodal.starts_smoothly(system.initial, largest_step(time_intervals))
        found |= {Trait.SMOOTH_START} if is_smooth else set()
    if method.may_stall and time_intervals and not found and outlasts_its_modes(system, line_of):
        found.add(Trait.STIFF)
    return found
