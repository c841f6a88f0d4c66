"""The nonlocal part of one linear equation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.assembly.jumps.integral import JumpIntegral
from parabolix.assembly.linear.axes import Grid
from parabolix.assembly.linear.profiles import profiles_of
from parabolix.assembly.recent import recent
from parabolix.grids.time.dates import Dates
from parabolix.operators.base import Operator, total
from parabolix.operators.system import Part, Patches


def jump_part(grid: Grid, dates: Dates, times: Sequence[float], product: str) -> tuple[Part, float]:
    """The part, and the largest rate at which jumps occur at any of these times."""
    bound, jumps, start = grid.bound, grid.bound.form.rates.jumps, dates.timeline.start
    vectors, start = [axis.coordinates for axis in grid.axes], dates.timeline.just_after(start)
    integrals = [
        JumpIntegral(bound, dates, jump, axis.nodes, axis.free, vectors, product)
        for jump in jumps
        for axis in [grid.axes[jump.axis]]
    ]
    steady = not bound.depends_on_time(*(jump.rate for jump in jumps))
    moving = not all(integral.is_steady for integral in integrals)

    def rates(t: float) -> list[Any]:
        return [bound.evaluate(j.rate, grid.coordinates, t, "The jump rate") for j in jumps]

    def operator(t: float) -> Operator:
        pairs = zip(integrals, grid.mean(rates, t), strict=True)
        return total([integral.operator(rate) for integral, rate in pairs])

    def patches(t: float) -> Patches:
        pairs = zip(integrals, grid.mean(rates, t), strict=True)
        return [(..., rate * known) for each, rate in pairs if (known := each.known(t)) is not None]

    profiles = None if steady else profiles_of(grid, [jump.rate for jump in jumps])
    part = Part(
        *("jumps", "nonlocal", grid.shape),
        operator=recent(operator, steady, start, grid.means, only_means=True),
        patches=recent(patches, steady and not moving, start, grid.means),
        steady=steady,
        steady_forcing=steady and not moving,
        profiles=profiles,
        forcing_profiles=None if moving else profiles,
    )
    activities = [integral.law.activity for integral in integrals]
    return part, max(np.dot([np.abs(r).max() for r in rates(t)], activities) for t in times)
