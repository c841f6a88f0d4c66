"""TR-BDF2: a trapezoidal stage over part of the step, then a backward difference over all of it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from parabolix.jit.compilation import Array
from parabolix.operators.base import combine
from parabolix.timestepping.intervals import Step
from parabolix.timestepping.schemes.base import Scheme, check_damping
from parabolix.timestepping.sensitivity.tangents import TangentWorkspace
from parabolix.timestepping.workspace import Workspace

# The share of the step that the first stage covers. With this one both stages have one matrix.
GAMMA = 2 - math.sqrt(2)
STAGE_WEIGHT = 1 / (GAMMA * (2 - GAMMA))


@dataclass(frozen=True)
class TRBDF2(Scheme):
    """Second order and L-stable, by two solves with the unsplit system in each step.

    It damps what a step is too long to resolve, so by default it takes no damping half-steps.
    """

    damping: int = 0
    solves_for_level = True

    def __post_init__(self) -> None:
        check_damping(self.damping)

    def step(self, work: Workspace, step: Step, u: Array) -> Array:
        if isinstance(work, TangentWorkspace):
            return _step_of_tangent(work, step, u)
        stage = work.vector(0)  # Where a tangent or an adjoint will look for it.
        stage[:] = _trapezoid(work, step, u)
        return _backward_difference(work, step, u, stage)


def _first_stage(step: Step) -> Step:
    return Step(step.start, step.start + GAMMA * (step.end - step.start), GAMMA * step.size)


def _trapezoid(work: Workspace, step: Step, u: Array) -> Array:
    middle, scale = _first_stage(step).end, GAMMA / 2 * step.size
    rhs = work.rate(step.start, u, out=work.stored(u), scale=scale, keep=1.0)
    work.forcing(middle, out=rhs, scale=scale)
    return work.solve_for_level(middle, scale, rhs, u)


def _backward_difference(work: Workspace, step: Step, u: Array, stage: Array) -> Array:
    scale = GAMMA / 2 * step.size
    rhs = combine(work.stored(u), 1 - STAGE_WEIGHT, STAGE_WEIGHT, work.stored(stage))
    work.forcing(step.end, out=rhs, scale=scale)
    return work.solve_for_level(step.end, scale, rhs, stage)


def _step_of_tangent(work: TangentWorkspace, step: Step, w: Array) -> Array:
    """Each stage is driven by the solution's own, and held on that stage's region of contact."""
    (before, after, finished), between, first = (
        work.states,
        work.leader.vector(0),
        _first_stage(step),
    )
    work.begin_stage(first, (before, between, between), w)
    stage = _trapezoid(work, step, w)
    work.begin_stage(
        Step(first.end, step.end, step.size - first.size), (between, after, finished), stage
    )
    return _backward_difference(work, step, w, stage)
