"""The time loop: intervals, events and blocks of steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from parabolix.errors import SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.reductions import all_finite
from parabolix.operators.system import Tangent
from parabolix.timestepping.compiled.adi.blocks import compiled_on_block
from parabolix.timestepping.compiled.adi.march import FusedADI, is_programmable
from parabolix.timestepping.compiled.newton.march import CompiledNewton, compiled_newton
from parabolix.timestepping.free_boundary import NO_TRACE, Trace
from parabolix.timestepping.intervals import Block, Step, TimeInterval, damped_blocks, steps_of
from parabolix.timestepping.method import Kernel, Method
from parabolix.timestepping.nonlinear import LinearisedWorkspace, NewtonWorkspace
from parabolix.timestepping.schemes.adi import ADI
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.schemes.theta import Theta
from parabolix.timestepping.sensitivity.newton_tangents import (
    LinearisedTangentWorkspace,
    NewtonTangentWorkspace,
)
from parabolix.timestepping.sensitivity.tangents import TangentWorkspace
from parabolix.timestepping.stability import check_growth
from parabolix.timestepping.workspace import Rule, Workspace

Follower = TangentWorkspace | NewtonTangentWorkspace


class Observers(NamedTuple):
    at_stop: Callable[[float, Array], None] | None = None
    """Sees the solution and its tangents at each stop, before the date's events."""
    at_step: Callable[[Step, Array], None] | None = None
    """Sees the solution after each step that is taken in Python."""
    after_block: Callable[[Block], None] | None = None
    trace: Trace = NO_TRACE
    """Where a kernel notes the free boundaries."""


UNOBSERVED = Observers()


def _followers_of(work: Workspace, tangents: Sequence[Tangent], scheme: Scheme) -> list[Follower]:
    if isinstance(work, LinearisedWorkspace):
        return [LinearisedTangentWorkspace(work, tangent, scheme) for tangent in tangents]
    if isinstance(work, NewtonWorkspace):
        return [NewtonTangentWorkspace(work, tangent) for tangent in tangents]
    return [TangentWorkspace(work, tangent) for tangent in tangents]


def _kernel(
    method: Method, work: Workspace, followers: Sequence[Any], trace: Trace
) -> FusedADI | CompiledNewton | None:
    """The method's compiled loop, unless it cannot take this system's matrices."""
    scheme = method.scheme
    if method.kernel is Kernel.NEWTON:
        systems = [each.system for each in (work, *followers)]
        theta = scheme.theta if isinstance(scheme, Theta) else None
        return compiled_newton(systems, theta, work.statistics, trace)
    if method.kernel is Kernel.ADI and isinstance(scheme, ADI) and is_programmable(work, scheme):
        return FusedADI(work, scheme, followers)
    if method.kernel is Kernel.BLOCK_ADI and isinstance(scheme, ADI):
        return compiled_on_block(work, scheme)
    return None


def _left_to_python(
    kernel: FusedADI | CompiledNewton | None, block: Block, u: Array, w: Array
) -> Iterator[tuple[Step, bool]]:
    """Lets the kernel move the state along the block, and yields the steps that it cannot take.

    Newton's kernel fails on single steps, so it tries again, ever more rarely if that is in vain.
    """
    patience = 1
    while block.sizes.size:
        done = kernel.advance(block, u, w) if kernel else 0
        if done == block.sizes.size:
            return
        patience = 1 if done else 2 * patience
        last = done + patience if isinstance(kernel, CompiledNewton) else block.sizes.size
        yield from islice(steps_of(block, done), last - done)
        block = Block._make(array[last:] for array in block)


def march(
    work: Workspace,
    time_intervals: Sequence[TimeInterval],
    method: Method,
    tangents: Sequence[Tangent],
    observers: Observers,
) -> Array:
    """The state at the end: one row for the solution, and one for each tangent."""
    system, scheme, (at_stop, at_step, after_block, trace) = work.system, method.scheme, observers
    assert scheme is not None
    scheme.check(system, time_intervals)
    if not method.uses_newton:
        check_growth(system, time_intervals)
    followers = _followers_of(work, tangents, scheme)
    kernel = _kernel(method, work, followers, trace)
    length = kernel.block_length() if kernel else max(1, min(256, 2**22 // system.size))
    state = np.array([system.initial, *(each.system.initial for each in tangents)])
    u, w = state[0], state[1:]
    try:
        for interval, blocks in damped_blocks(time_intervals, scheme.damping, length):
            for row, tangent in zip(w, tangents, strict=True):
                row[:] = tangent.after_events(interval.start, u, row)
            u[:] = system.after_events(interval.start, u)
            for each in (work, *followers):
                each.begin_interval(interval.sides, interval.rough)
            for block in blocks:
                for step, is_damped in _left_to_python(kernel, block, u, w):
                    rule = scheme.damped_step if is_damped else scheme.step
                    _step(work, followers, rule, step, state)
                    if at_step is not None:
                        at_step(step, u)
                if not all_finite(state):
                    raise SolverError(
                        f"The solution is no longer finite at time {block.times[-1]:.6g}. Take "
                        "smaller steps or an implicit scheme, and check the equation's signs."
                    )
                if after_block is not None:
                    after_block(block)
            if system.nonlinear is not None:
                system.nonlinear.inspect(system.timeline.just_before(interval.end), u)
            if at_stop is not None:
                at_stop(interval.end, state)
    finally:
        for each in (work, *followers):
            each.close()
        if system.means:
            system.means.leave()
    return state


def _step(
    work: Workspace, followers: Sequence[Follower], rule: Rule, step: Step, state: Array
) -> None:
    u, *tangents = state
    for each in (work, *followers):
        each.begin_step(step)
    before = u.copy() if followers else u
    work.take(rule, step, u)
    stepped = u.copy() if followers else u
    work.finish_step(step, u)
    for follower, w in zip(followers, tangents, strict=True):
        follower.follow(rule, step, (before, stepped, u), w)
