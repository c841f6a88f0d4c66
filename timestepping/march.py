"""The time loop: intervals, damping, events and saved levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from parabolix.errors import ProblemError, SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.reductions import all_finite
from parabolix.operators.system import System, Tangent
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import (
    Complementarity,
    Exact,
    ObstacleMethod,
    PolicyIteration,
    StagedMultiplier,
)
from parabolix.solvers.protocol import Backend, Statistics
from parabolix.timestepping.compiled.adi import march as fused_adi
from parabolix.timestepping.compiled.adi.blocks import compiled_on_block
from parabolix.timestepping.compiled.newton.march import CompiledNewton
from parabolix.timestepping.intervals import FINAL_SUBSTEPS, Block, Step, TimeInterval
from parabolix.timestepping.nonlinear import LinearisedWorkspace, NewtonWorkspace
from parabolix.timestepping.schemes.adi import ADI, ModifiedCraigSneyd
from parabolix.timestepping.schemes.base import Scheme, check_damping
from parabolix.timestepping.schemes.imex import IMEX
from parabolix.timestepping.schemes.theta import Theta
from parabolix.timestepping.schemes.trbdf2 import TRBDF2
from parabolix.timestepping.sensitivity.tangents import TangentWorkspace
from parabolix.timestepping.stability import check_growth, largest_step
from parabolix.timestepping.unsplit import UnsplitWorkspace, has_stalled, outlasts_its_modes
from parabolix.timestepping.workspace import Workspace

_CRANK_NICOLSON = Theta()


def default_scheme(system: System) -> Scheme:
    if system.nonlinear is not None:
        return _CRANK_NICOLSON
    if len(system.shape) > 1:
        return ModifiedCraigSneyd(full_damping=system.starts_at_a_point)
    if len(system.parts) > 1:
        return IMEX()
    return Theta(damping=0) if system.memories else _CRANK_NICOLSON


def _checked(system: System, scheme: Any, method: Any) -> tuple[Scheme, ObstacleMethod]:
    scheme = default_scheme(system) if scheme is None else scheme
    if not isinstance(scheme, Scheme):
        raise ProblemError(f"scheme must be a Scheme, such as Theta(0.5); got {scheme!r}.")
    check_damping(scheme.damping)
    name = type(scheme).__name__
    if system.nonlinear is not None:
        return scheme, _checked_for_newton(system, scheme, method)
    if method is None:
        method = Exact() if scheme.solves_for_level else StagedMultiplier()
    elif not isinstance(method, ObstacleMethod):
        raise ProblemError(f"obstacle_method must be one such as Penalty(); got {method!r}.")
    elif system.floor is None:
        raise ProblemError("obstacle_method= was given, but the problem has no obstacle.")
    elif isinstance(method, Complementarity) and not scheme.solves_for_level:
        raise ProblemError(
            f"{type(method).__name__} needs one implicit solve per step, which {name} does not "
            "have. Use IkonenToivanen(), or the scheme Theta()."
        )
    if system.algebraic and not scheme.solves_for_level:
        raise ProblemError(f"{name} cannot impose this boundary. Use Theta(), or Transparent().")
    if system.memories and scheme.damping:
        raise ProblemError(
            "This boundary condition needs constant steps, so no damping half-steps. Use "
            "Theta(0.5, damping=0), or Transparent()."
        )
    if system.needs_crank_nicolson and getattr(scheme, "theta", None) != 0.5:
        raise ProblemError(
            f"{system.needs_crank_nicolson} is exact only for Crank–Nicolson. Use "
            "Theta(0.5, damping=0), or Transparent()."
        )
    return scheme, method


def _checked_for_newton(system: System, scheme: Scheme, method: Any) -> ObstacleMethod:
    assert system.nonlinear is not None
    if method is not None and not system.nonlinear.has_limits:
        raise ProblemError("obstacle_method= was given, but the problem has no obstacle.")
    if method is not None and type(method) not in (Exact, PolicyIteration):
        raise ProblemError(
            f"{type(method).__name__} is for the obstacle of one linear equation in time. This "
            "problem takes its limits by policy iteration; leave out obstacle_method=."
        )
    if not scheme.solves_for_level and system.algebraic:
        place = system.nonlinear.place(system.algebraic[0])
        raise ProblemError(
            f"{type(scheme).__name__} cannot solve for {place}, whose equation has no "
            "time derivative. Use Theta() or TRBDF2()."
        )
    return Exact()


def _compiled(
    work: Workspace, scheme: Scheme, followers: Sequence[TangentWorkspace]
) -> fused_adi.FusedADI | CompiledNewton | None:
    """What takes whole blocks of steps in one compiled loop, if anything can."""
    nonlinear = work.system.nonlinear
    if nonlinear is None:
        if isinstance(scheme, ADI) and fused_adi.fits(work, scheme):
            return fused_adi.FusedADI(work, scheme, followers)
    elif type(scheme) is Theta and type(work.backend) is Compiled and (tapes := nonlinear.line()):
        # Without damping, an unknown with no time derivative must first be settled in Python.
        inside = tapes[-1].is_algebraic[len(tapes[-1].rates) // 2]
        if scheme.damping or not inside.any():
            return CompiledNewton(nonlinear, tapes, float(scheme.theta), work.statistics)
    return None


class _Observers(NamedTuple):
    at_stop: Callable[[float, Array], None] | None
    at_step: Callable[[Step, Array], None] | None
    after_block: Callable[[Block], None] | None


def march(
    system: System,
    time_intervals: Sequence[TimeInterval],
    scheme: Scheme | None,
    backend: Backend,
    method: ObstacleMethod | None = None,
    *,
    tangents: Sequence[Tangent] = (),
    at_stop: Callable[[float, Array], None] | None = None,
    at_step: Callable[[Step, Array], None] | None = None,
    after_block: Callable[[Block], None] | None = None,
) -> tuple[Array, Statistics]:
    """The state at the end: one row for the solution, and one for each tangent.

    `at_stop` sees that at each stop, before the date's events; `at_step` sees the solution.
    Where the default ADI march turns out to have stalled, it is taken again without splitting.
    """
    observers = _Observers(at_stop, at_step, after_block)
    if system.nonlinear is not None:
        if scheme is None and system.nonlinear.starts_smoothly(
            system.initial, largest_step(time_intervals)
        ):
            # Damping would add an error of third order, which extrapolation does not remove.
            scheme = Theta(damping=0)
        scheme, _ = _checked(system, scheme, method)
        needs_matrices = type(scheme) not in (Theta, TRBDF2, IMEX)
        newton = (LinearisedWorkspace if needs_matrices else NewtonWorkspace)(system, backend)
        return _march(newton, time_intervals, scheme, (), observers), newton.statistics
    may_unsplit = (
        scheme is None and method is None and len(system.shape) > 1 and bool(time_intervals)
    )
    # With `at_step` the system is one block of a grid, and the caller has asked this of the whole.
    if may_unsplit and at_step is None and outlasts_its_modes(system):
        scheme, may_unsplit = TRBDF2(), False
    scheme, method = _checked(system, scheme, method)
    is_unsplit = isinstance(scheme, TRBDF2) and len(system.shape) > 1
    work = (UnsplitWorkspace if is_unsplit else Workspace)(system, backend, method)
    state = _march(work, time_intervals, scheme, tangents, observers)
    if may_unsplit and has_stalled(system, time_intervals, state[0], work.multiplier, backend):
        work = UnsplitWorkspace(system, backend, Exact())
        state = _march(work, time_intervals, TRBDF2(), tangents, observers)
    return state, work.statistics


def _march(
    work: Workspace,
    time_intervals: Sequence[TimeInterval],
    scheme: Scheme,
    tangents: Sequence[Tangent],
    observers: _Observers,
) -> Array:
    system, (at_stop, at_step, after_block) = work.system, observers
    scheme.check(system, time_intervals)
    check_growth(system, time_intervals)
    followers = [TangentWorkspace(work, tangent) for tangent in tangents]
    compiled = compiled_on_block(work, scheme) if at_step else _compiled(work, scheme, followers)
    length = compiled.block_length() if compiled else max(1, min(256, 2**22 // system.size))
    state, to_damp = np.array([system.initial, *(each.system.initial for each in tangents)]), 0
    u, w = state[0], state[1:]
    try:
        for interval in time_intervals:
            for row, tangent in zip(w, tangents, strict=True):
                row[:] = tangent.after_events(interval.start, u, row)
            u[:] = system.after_events(interval.start, u)
            to_damp = scheme.damping // 2 if interval.rough else to_damp
            final = interval is time_intervals[-1] and interval.constrained and scheme.damping > 0
            for each in (work, *followers):
                each.begin_interval(interval.constrained, interval.rough)
            for block in interval.blocks(length, to_damp, FINAL_SUBSTEPS if final else 0):
                done = compiled.advance(block, u, w) if compiled else 0
                if done < block.sizes.size:
                    _step_through(work, followers, scheme, block, done, state, at_step)
                if not all_finite(state):
                    raise SolverError(
                        f"The solution is no longer finite at time {block.times[-1]:.6g}. Take "
                        "smaller steps or an implicit scheme, and check the equation's signs."
                    )
                if after_block is not None:
                    after_block(block)
            to_damp = max(0, to_damp - interval.count)
            if system.nonlinear is not None:
                system.nonlinear.inspect(system.timeline.just_before(interval.end), u)
            if at_stop is not None:
                at_stop(interval.end, state)
    finally:
        work.close()
        if system.means:
            system.means.leave()
    return state


def _step_through(
    work: Workspace,
    followers: Sequence[TangentWorkspace],
    scheme: Scheme,
    block: Block,
    first: int,
    state: Array,
    at_step: Callable[[Step, Array], None] | None,
) -> None:
    times, sizes = block.times.tolist(), block.sizes.tolist()
    u, *tangents = state
    for k in range(first, len(sizes)):
        step = Step(times[k], times[k + 1], sizes[k])
        for each in (work, *followers):
            each.begin_step(step)
        advance = scheme.damped_step if block.damped[k] else scheme.step
        before = u.copy() if followers else u
        work.take(advance, step, u)
        stepped = u.copy() if followers else u
        work.finish_step(step, u)
        for follower, w in zip(followers, tangents, strict=True):
            follower.follow(step, before, stepped, u, w)
            follower.take(advance, step, w)
            follower.finish_step(step, w)
        if at_step is not None:
            at_step(step, u)
