"""In several dimensions each axis is surveyed alone, with the others held at a typical point."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parabolix.grids.dates import Calendar
from parabolix.grids.propagation import beyond_each, spread_name
from parabolix.operators.compilation import Array
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.members import Members


def _holding(calendar: Calendar, bounds: Sequence[Array], point: Sequence[float]) -> Members:
    """With each coordinate, and a standard deviation of it that stays in the domain."""
    form, dates, columns = calendar.form, calendar.dates(), {}
    bound, span = BoundProblem(form, calendar.members.values), dates.timeline.span
    for k, x in enumerate(form.space):
        at = list(np.array(point))
        diffusion = np.mean(
            [bound.raw(form.rates.diffusion[k], at, t) for t in dates.sample_times(form)]
        )
        spread = math.sqrt(2 * diffusion * span) if 0 < diffusion < math.inf else 0.0
        low, high = bounds[k] - point[k]
        columns[x.name] = point[k]
        columns[spread_name(x)] = max(min(spread, high), max(-spread, low), key=abs)
    return calendar.members.joined(columns)


def held_still(
    calendar: Calendar, landmarks: Sequence[tuple[Array, Array, Array]]
) -> tuple[Members, list[float]]:
    """The point, and the member that holds it, from each axis's bounds, region and kinks."""
    form, bounds, point, highest = calendar.form, [ends for ends, _, _ in landmarks], [], []
    for ends, region, kinks in landmarks:
        asked = region[np.isfinite(region)].clip(*ends).tolist()
        points = asked or kinks.tolist() or ends[np.isfinite(ends)].tolist() or [0.0]
        point.append((min(points) + max(points)) / 2)
        highest.append(max([point[-1], *asked]))
    # An axis whose diffusion depends on another, as on a variance, sees that one at a high value.
    for k in range(len(point)):
        if any(form.formula(d).uses[k] for j, d in enumerate(form.rates.diffusion) if j != k):
            members = _holding(calendar, bounds, point)
            (far,) = beyond_each(calendar, k, members, np.array([highest[k]]), 1, 1.0)
            point[k] = min(far, bounds[k][1])
    return _holding(calendar, bounds, point), point
