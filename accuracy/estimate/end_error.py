"""The error that a fractional power at a fixed end leaves, which nested grids hardly show."""

from __future__ import annotations

import numpy as np

from parabolix.engine.run import GridSolution
from parabolix.grids.features.power_ends import power_ends, powers
from parabolix.jit.compilation import Array


def end_error(run: GridSolution) -> Array:
    """For each member, the share of the rise over the first cell that its differences may miss."""
    form, members = run.schedule.form, run.schedule.members
    error, edges = np.zeros(members.count), [*run.nodes, run.schedule.times]
    for end in (each for each in power_ends(form) if each.is_fixed):
        lines = np.moveaxis(run.values(-1, end.unknown), end.axis + 1, 0)[:: 1 - 2 * end.side]
        rises = abs(lines[1] - lines[0]).reshape(members.count, -1).max(axis=1)
        error += np.fmax(1 - powers(form, members, end, edges), 0.0) ** 2 * rises
    return error
