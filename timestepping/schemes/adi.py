"""Alternating direction schemes: each axis implicit in turn, mixed and jump terms explicit.

They are written in increments Y - u, so that one product with the whole operator serves a stage.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.base import combine
from parabolix.operators.system import System
from parabolix.solvers.obstacle import StagedMultiplier
from parabolix.timestepping.intervals import Step, TimeInterval
from parabolix.timestepping.schemes.base import Scheme, check_damping, check_theta, theta_step
from parabolix.timestepping.stability import check_explicit_jumps
from parabolix.timestepping.workspace import Workspace

TREND = 0.9
"""The share of its last change by which a staged multiplier is carried on into the next step.

Its updates are pointwise and a step is stiff, so without this it trails the moving edge of the
contact region by many cells, at first order. A share below 1 keeps the extrapolation damped.
"""


def _extrapolate_multiplier(work: Workspace, share: float) -> None:
    if work.multiplier is not None and isinstance(work.method, StagedMultiplier):
        change = work.multiplier - work.earlier_multiplier
        work.earlier_multiplier[:] = work.multiplier
        combine(work.multiplier, 1.0, share, change)


def _sweeps(work: Workspace, step: Step, theta: float, change: Array, u: Array | None) -> Array:
    """The implicit stages, in place. With u, each adds how its part changes in time at u."""
    scale = theta * step.size
    for part in work.axes:
        if u is not None:
            work.add_change(part, step, u, change, scale)
        solved = work.solve(step.end, scale, change, work.guess_like(change), (part,))
        if solved is not change:
            change[:] = solved
    return change


def _douglas_step(work: Workspace, step: Step, u: Array, theta: float) -> Array:
    change = work.rate(step.start, u, out=work.vector(0), scale=step.size)
    return combine(u, 1.0, 1.0, _sweeps(work, step, theta, change, u))


@dataclass(frozen=True)
class ADI(Scheme):
    theta: float | None = None
    damping: int = 4
    _: KW_ONLY
    full_damping: bool = False
    allow_unstable: bool = False

    def __post_init__(self) -> None:
        if self.theta is not None:
            check_theta(self.theta)
        check_damping(self.damping)

    def least_theta(self, dimension: int) -> float:
        """The θ from which the scheme is stable for any step and any correlation."""
        return 0.5 * max(1.0, dimension * (1 - 1 / dimension) ** (dimension - 1))

    def theta_for(self, dimension: int) -> float:
        return self.least_theta(dimension) if self.theta is None else float(self.theta)

    def damped_theta(self, dimension: int) -> float:
        return max(1.0, Douglas().least_theta(dimension))

    def correction(self, theta: float) -> tuple[float, float] | None:
        """The second stage, if there is one, for steady parts and the first stage's increment P.

        It sweeps dt·F(u) + dt·(a·A_axes + ½·A_others)·P - k·P, and adds k·P; this gives (a, k).
        """
        return None

    def damped_step(self, work: Workspace, step: Step, u: Array) -> Array:
        _extrapolate_multiplier(work, 0.0)
        if self.full_damping:
            return theta_step(work, step, u, 1.0)
        return _douglas_step(work, step, u, self.damped_theta(len(work.axes)))

    def check(self, system: System, legs: Sequence[TimeInterval]) -> None:
        if self.allow_unstable:
            return
        dimension = len(system.shape)
        coupled = any(part.kind == "mixed" for part in system.parts.values())
        least = self.least_theta(dimension if coupled else 1)
        if self.theta_for(dimension) < least - 1e-3:
            raise ProblemError(
                f"{type(self).__name__} with theta = {self.theta:g} can be unstable in {dimension} "
                f"dimensions; it needs at least {least:.4g}. Pass allow_unstable=True to insist."
            )
        check_explicit_jumps(system, legs)


@dataclass(frozen=True)
class Douglas(ADI):
    """First order in time if there is a mixed term.

    Like every ADI scheme here it takes `theta` (by default one that is stable in the dimension
    at hand), `damping` half-steps of Douglas with θ = 1, or of unsplit backward Euler if
    `full_damping`, and `allow_unstable`.
    """

    def step(self, work: Workspace, step: Step, u: Array) -> Array:
        return _douglas_step(work, step, u, self.theta_for(len(work.axes)))


@dataclass(frozen=True)
class CraigSneyd(ADI):
    """Douglas with a correction of the explicit parts. Second order for θ = ½."""

    def least_theta(self, dimension: int) -> float:
        return 0.5 * max(1.0, dimension * (1 - 1 / dimension) ** dimension)

    def correction(self, theta: float) -> tuple[float, float]:
        return 0.0, 0.0

    def step(self, work: Workspace, step: Step, u: Array) -> Array:
        theta = self.theta_for(len(work.axes))
        _extrapolate_multiplier(work, TREND)
        explicit = work.rate(step.start, u, out=work.vector(0), scale=step.size)
        predicted = _sweeps(work, step, theta, combine(work.vector(1), 0.0, 1.0, explicit), u)
        work.hold_prediction(step, u, predicted, explicit)
        for part in work.parts:
            weight = step.size * (self.correction(theta)[0] if part.kind == "axis" else 0.5)
            if weight:
                work.add_change(part, step, u, explicit, weight)
                part.operator(step.end).accumulate(predicted, explicit, weight, 1.0)
        return combine(u, 1.0, 1.0, _sweeps(work, step, theta, explicit, u))


@dataclass(frozen=True)
class ModifiedCraigSneyd(CraigSneyd):
    """Second order for any θ. The default in several dimensions."""

    def least_theta(self, dimension: int) -> float:
        if dimension == 1:
            return 0.25
        return 0.5 * dimension / (1 + (dimension / (dimension - 1)) ** (dimension - 1))

    def theta_for(self, dimension: int) -> float:
        return super().theta_for(max(2, dimension))

    def correction(self, theta: float) -> tuple[float, float]:
        return 0.5 - theta, 0.0


@dataclass(frozen=True)
class HundsdorferVerwer(ADI):
    """Second order for any θ. The default, ½ + √3/6, also suits strong convection."""

    def least_theta(self, dimension: int) -> float:
        return {1: 0.25, 2: 1 - math.sqrt(0.5)}.get(dimension, dimension * (1 - math.sqrt(0.75)))

    def theta_for(self, dimension: int) -> float:
        least = super().theta_for(dimension)
        return max(least, 0.5 + math.sqrt(3) / 6) if self.theta is None else least

    def correction(self, theta: float) -> tuple[float, float]:
        return 0.5, 1.0

    def step(self, work: Workspace, step: Step, u: Array) -> Array:
        theta = self.theta_for(len(work.axes))
        _extrapolate_multiplier(work, TREND)
        explicit = work.rate(step.start, u, out=work.vector(0), scale=step.size)
        predicted = _sweeps(work, step, theta, combine(work.vector(1), 0.0, 1.0, explicit), u)
        work.hold_prediction(step, u, predicted, explicit)
        combine(u, 1.0, 1.0, predicted)
        combine(explicit, 0.5, -1.0, predicted)
        work.rate(step.end, u, out=explicit, scale=0.5 * step.size, keep=1.0)
        return combine(u, 1.0, 1.0, _sweeps(work, step, theta, explicit, None))


BUILT_IN = (Douglas, CraigSneyd, ModifiedCraigSneyd, HundsdorferVerwer)
