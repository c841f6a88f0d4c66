"""How to tell that ADI would stall, so that TR-BDF2 takes its place as the default.

ADI divides a mode's rate of change by Π(1 + θ·z_k), with z_k the step times its decay rate along
axis k, where the equation asks for 1 + θ·Σ z_k. So a mode that is fast along two axes hardly moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator
from parabolix.operators.implicit import Implicit
from parabolix.operators.system import Part, System
from parabolix.operators.tolerances import ROUNDING
from parabolix.solvers.alternating import slowest_rates
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import Exact, Reductions
from parabolix.timestepping.intervals import TimeInterval
from parabolix.timestepping.stability import largest_step
from parabolix.timestepping.workspace import Workspace

_LONG_SPAN = 30.0
"""After so many decay times the data is forgotten down to rounding."""
_STALLED = 1e-3
"""The share of the solution's range that may be left in modes which ADI cannot move."""
_STALLED_UNDER_OBSTACLE = 1e-2
"""The moving edge of the contact region keeps such modes alive, whatever the scheme."""


class UnsplitWorkspace(Workspace):
    """Hands the backend the matrix in parts, which the default one solves without assembly."""

    def _matrix(self, parts: Sequence[Part], t: float, scale: float) -> Operator:
        operators = [part.operator(t) for part in parts]
        axes = [each for each in operators if isinstance(each, Banded)]
        return Implicit(axes, [each for each in operators if each not in axes], scale)


def central_line(axis: Banded) -> Array:
    _, lines, _, across = axis.packed.shape
    return axis.packed[:, lines // 2, :, across // 2]


def outlasts_its_modes(system: System, line_of: Callable[[Banded], Array]) -> bool:
    """Whether even the slowest mode along each of two axes dies out long before the end.

    It asks the equation alone, so that all grids and steps for one problem take one scheme.
    """
    timeline, fast = system.timeline, 0
    for part in system.parts.values():
        axis = part.operator(timeline.just_after(timeline.start)) if part.kind == "axis" else None
        if isinstance(axis, Banded):
            central = line_of(axis)[:, None, :, None]
            n = central.shape[2]
            reaction = float(central[:, 0, n // 2].sum())
            fast += (
                n > 2 and (slowest_rates(central).item() - reaction) * timeline.span > _LONG_SPAN
            )
    return fast > 1


def has_stalled(marched: Workspace, time_intervals: Sequence[TimeInterval], u: Array) -> bool:
    """Whether the end of an ADI march is far from equilibrium in modes that its steps cannot move.

    This finds what is fast only in places or on a small scale, as a narrow bump is.
    """
    system, backend = marched.system, marched.backend
    # One block of a grid reaches the others through its backend.
    solver, whole = (
        (backend, backend) if isinstance(backend, Reductions) else (Compiled(), Reductions())
    )
    work, timeline, largest = Workspace(system, solver, Exact()), system.timeline, whole.largest
    work.multiplier = marched.multiplier
    steps = sum(interval.count for interval in time_intervals)
    # In a step a stiff mode moves by about 1 / z of its way in two dimensions, and 1 / z² in more.
    fast = largest_step(time_intervals) / (steps if len(work.axes) == 2 else math.sqrt(steps))
    low, high, t = -largest(-u), largest(u), timeline.just_before(timeline.end)
    # Any solution moves by about its range over the span, and that is no sign of a stall.
    share = max(
        _STALLED_UNDER_OBSTACLE if system.floor or system.ceiling else _STALLED,
        2 * fast / timeline.span,
    )
    allowed = share * (high - low) + ROUNDING * max(high, -low, largest(np.abs(system.initial)))
    change = work.rate(t, u, scale=fast)
    if largest(np.abs(change)) <= allowed:
        return False

    def slow_along(axis: Part, vector: Array) -> Array:
        return work.solve(t, fast, vector.copy(), vector, (axis,))

    for pair in combinations(work.axes, 2):
        stiff = change
        for axis in pair:
            stiff = stiff - slow_along(axis, stiff)
        # Each solve bounds the distance from equilibrium, which is the rate over Σ z_k.
        if all(largest(np.abs(slow_along(axis, stiff))) > allowed for axis in pair):
            return True
    return False
