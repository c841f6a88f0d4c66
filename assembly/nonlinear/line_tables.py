"""Where the Newton kernel finds each rate and slope among the rows of the tapes, on one axis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.jit.compilation import Array, Integers
from parabolix.operators.nonlinear import LineTables
from parabolix.operators.storage import NO_STORAGE
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.node_rows import node_program


@once_per_form
def line_tables(form: Form, *recipe: Any) -> LineTables:
    """The tables that do not depend on the grid. The arguments are those of `node_program`."""
    tapes, shifted = node_program(form, *recipe), form.equations.shifted
    zones, count, taps = tapes.zones, len(form.components), len(tapes.taps)
    entries = np.empty((len(zones), count, count, 5), np.int64)
    shift_entries = np.empty((len(zones), count, len(shifted)), np.int64)
    for table, of_shifts, zone in zip(entries, shift_entries, zones, strict=True):
        table[:] = of_shifts[:] = zone.zero
        for unknown, source, row in zone.entries:
            if source < taps:
                table[unknown, tapes.taps[source][0], 2 + tapes.taps[source][1][0]] = row
            else:
                of_shifts[unknown, source - taps] = row
    return LineTables(
        starts=np.zeros(0, np.int64),
        taps=np.array([(unknown, offset) for unknown, (offset,) in tapes.taps]),
        shifted=np.array([each.unknown for each in shifted], np.int64),
        shift_nodes=np.zeros((0, 0, 0), np.int64),
        shift_weights=np.zeros((0, 0, 0)),
        rates=np.array([zone.rates for zone in zones]),
        entries=entries,
        shift_entries=shift_entries,
        drivers=np.array([z.drivers for z in zones], np.int64).reshape(len(zones), -1, count, 3),
        growths=np.array([zone.growths for zone in zones]),
        limits=np.array([list(zip(z.floors, z.ceilings, strict=True)) for z in zones]),
        watched=np.array([zone.watched for zone in zones], np.int64),
        peaks=np.zeros(0),
        guards=np.array([zone.guards for zone in zones], np.int64),
        storage=NO_STORAGE,
        is_algebraic=np.array([zone.is_algebraic for zone in zones]),
        is_cyclic=len(zones) == 1,
        is_smooth=tapes.is_smooth,
        is_autonomous=tapes.is_autonomous,
    )


def with_shifts(
    line: LineTables, shifts: Sequence[tuple[Integers, Array]], count: int
) -> LineTables:
    """With the indices and weights by which each of `count` nodes reads each shifted value."""
    if not shifts:
        return line
    most = max(len(index) for index, _ in shifts)
    nodes, weights = (
        np.array([np.pad(each[k], ((0, most - len(each[k])), (0, 0))) for each in shifts])
        for k in (0, 1)
    )
    return line._replace(shift_nodes=nodes % count, shift_weights=weights)
