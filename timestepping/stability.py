"""Limits on the step size."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from parabolix.errors import ProblemError, TooCoarseError
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator
from parabolix.operators.system import System
from parabolix.timestepping.intervals import TimeInterval


def largest_step(time_intervals: Sequence[TimeInterval]) -> float:
    """Steps never shrink along an interval, unless the user gave the times."""
    firsts = (
        (interval, 0 if interval.given is not None else interval.count - 1)
        for interval in time_intervals
    )
    return max(
        (float(interval.levels(k, interval.count)[1].max()) for interval, k in firsts), default=0.0
    )


def _limits(operator: Operator, sharp: bool) -> tuple[float, float]:
    """Bounds on the spectral radius, and on 2 / (largest step that convection allows)."""
    if not isinstance(operator, Banded):
        return float(abs(operator.tocsr()).sum(axis=1).max()), 0.0
    lower, diagonal, upper = operator.packed
    radius = float((np.abs(lower) + np.abs(upper) - diagonal).max())
    # Eigenvalues miss the instability of convection, so von Neumann's condition is taken per row.
    spread, drift = (lower + upper)[:, 1:-1], (upper - lower)[:, 1:-1]
    moving = np.abs(drift) > 1e-12 * radius
    with np.errstate(divide="ignore"):
        convection = float((2 * drift[moving] ** 2 / np.abs(spread[moving])).max(initial=0.0))
    if sharp and lower.size == lower.shape[1] and not (lower.flat[0] or upper.flat[-1]):
        from scipy.linalg import eigvalsh_tridiagonal

        products = lower.ravel()[1:] * upper.ravel()[:-1]
        if (products[1:-1] >= 0).all():
            least = eigvalsh_tridiagonal(diagonal.ravel(), np.sqrt(np.abs(products)), "i", (0, 0))
            radius = min(radius, -float(least[0]))
    return radius, convection


def stable_step(system: System, theta: float, t: float, sharp: bool = True) -> float:
    """The largest stable step of the θ-method; without `sharp`, a quick lower bound on it."""
    if theta >= 0.5:
        return math.inf
    limits = np.array([_limits(part.operator(t), sharp) for part in system.parts.values()])
    stiffness = float(limits.sum(axis=0).max())
    return 2 / ((1 - 2 * theta) * stiffness) if stiffness > 0 else math.inf


def _steps(system: System, time_intervals: Sequence[TimeInterval]) -> Iterator[tuple[float, float]]:
    """Each (time, size) that needs a check: just the largest if nothing changes in time."""
    if all(part.steady for part in system.parts.values()):
        yield system.timeline.start, largest_step(time_intervals)
        return
    for interval in time_intervals:
        for block in interval.blocks(4096, 0, 0):
            yield from zip(block.times[:-1].tolist(), block.sizes.tolist(), strict=True)


def _refuse(size: float, limit: float, system: System, reason: str, remedy: str) -> None:
    enough = system.timeline.span / limit if limit > 0 else math.inf
    advice = (
        f"Take at least {math.ceil(enough)} equal steps"
        if enough < 1e12
        else 'Use convection="upwind"'
    )
    raise TooCoarseError(
        f"A step of {size:.4g} is unstable for {reason}: the largest stable step is {limit:.6g}. "
        f"{advice}, or {remedy}"
    )


def check_explicit_steps(
    system: System, time_intervals: Sequence[TimeInterval], theta: float
) -> None:
    if system.algebraic:
        raise ProblemError(
            "The stability limit of theta < 1/2 is not known with this boundary condition. Use "
            "Transparent(), or pass allow_unstable=True."
        )
    limits = [
        (limit, size)
        for t, size in _steps(system, time_intervals)
        if size > stable_step(system, theta, t, sharp=False)
        and size > (limit := stable_step(system, theta, t)) * (1 + 1e-12)
    ]
    if limits:
        limit, size = min(limits)
        remedy = "use theta >= 1/2, or pass allow_unstable=True to insist."
        _refuse(size, limit, system, f"theta = {theta:g}", remedy)


def check_explicit_jumps(system: System, time_intervals: Sequence[TimeInterval]) -> None:
    if system.jump_rate and (size := largest_step(time_intervals)) * system.jump_rate > 1:
        remedy = "use Theta(), or pass allow_unstable=True to insist."
        _refuse(size, 1 / system.jump_rate, system, "explicit jumps at this rate", remedy)


def check_growth(system: System, time_intervals: Sequence[TimeInterval]) -> None:
    """An implicit step longer than the time of growth turns the sign of the solution."""
    if system.growth * system.timeline.span >= 1:
        size = largest_step(time_intervals)
        if size * system.growth >= 1 and size * (growth := _true_growth(system)) >= 1:
            _refuse(size, 0.5 / growth, system, "a reaction that grows this fast", "rescale.")


def _true_growth(system: System) -> float:
    """The rightmost eigenvalue, if it is to be had: transport may undo what the reaction adds."""
    from scipy.sparse import linalg

    steady = all(part.steady for part in system.parts.values())
    if not steady or system.algebraic or not 3 < system.size < 200_000:
        return system.growth
    try:
        (nearest,), _ = linalg.eigs(
            system.matrix().tocsc(),
            1,
            sigma=1.01 * system.growth,
            v0=np.ones(system.size),
            maxiter=5,
            tol=1e-6,
        )
    except RuntimeError:
        return system.growth
    return float(nearest.real)
