"""Infinite ends from which a drift brings nothing but zeros, as for a density in a well.

To follow such a drift to its source would put the cut absurdly far out. The solution is zero far
nearer, and is held at zero there.

Without it, the "density in a well" of `test_hard_problems.py` misses its tolerance.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from parabolix.accuracy.hierarchy import GridHierarchy, cut_ends
from parabolix.grids.automatic.placement import Placement
from parabolix.grids.features.scales import rates_at
from parabolix.jit.compilation import Array
from parabolix.symbolic.calculus.enclosures import ANYTHING, enclose, magnitude
from parabolix.symbolic.conditions import Dirichlet
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.problem import Origin, Problem, descendant

_DEVIATIONS = 7.0
_FAR = 10.0
"""A cut is left alone unless it is so many times further out than diffusion alone would put it."""
_NEGLIGIBLE = 1e-15
_OFFSETS = np.append((-1.0, 0.0), np.geomspace(1e-3, 1e12, 200))
"""The first cell looks inward, to show how large the data gets."""


@once_per_form
def may_be_confined(form: Form) -> bool:
    pairs = zip(form.space, form.hints.rates.drift, cut_ends(form), strict=True)
    is_carried = any(any(cut) and drift.has(x) for x, drift, cut in pairs)
    is_free = form.hints.obstacle is None and not (form.hints.events or form.hints.rates.jumps)
    # A payoff is piecewise linear, and is cut as such.
    decays = form.hints.data.has(
        sp.exp, sp.Piecewise, sp.Heaviside, sp.cosh, sp.sech, sp.DiracDelta
    )
    return bool(
        is_carried and is_free and form.linear is not None and (decays or form.hints.data == 0)
    )


@once_per_form
def _held_at_zero(
    form: Form, problem: Problem, cuts: tuple[tuple[int, int, float], ...]
) -> Problem:
    domain = {x: list(ends) for x, ends in problem.domain.items()}
    boundary: dict[Any, Any] = dict(problem.boundary)
    for axis, side, position in cuts:
        x = form.space[axis]
        domain[x][side], boundary[x] = position, list(boundary[x])
        boundary[x][side] = Dirichlet(0)
    arguments = problem._arguments() | {"domain": domain, "boundary": boundary}
    return descendant(Origin(problem, form.unknowns), arguments)


def _support(
    hierarchy: GridHierarchy, edges: list[Array], row: int, axis: int, outward: Array
) -> float:
    """How far along these points the data or the source is more than rounding."""
    form, values = hierarchy.schedule.form, hierarchy.schedule.members.values_of(row)
    box = {x: (each[0], each[-1]) for x, each in zip(form.variables, edges, strict=True)}
    box[form.space[axis]] = tuple(np.sort([outward[:-1], outward[1:]], axis=0))
    furthest = 1
    for given in (form.hints.data, form.hints.rates.source):
        sizes = magnitude(enclose(given, box, values, lambda _: ANYTHING))[1] + 0 * outward[1:]
        counts = ~(sizes <= _NEGLIGIBLE * np.max(sizes[np.isfinite(sizes)], initial=0.0))
        furthest = max(furthest, *(np.flatnonzero(counts) + 1), 1)
    return float(outward[furthest])


def confined(hierarchy: GridHierarchy) -> Iterator[tuple[int, Problem]]:
    """The rows that have such ends, each with its problem with those made finite."""
    schedule, edges = hierarchy.schedule, hierarchy.edges()
    span, cuts = np.ptp(edges[-1], axis=1), defaultdict(list)
    for axis, placement in enumerate(hierarchy.placements):
        assert isinstance(placement, Placement)
        marks = np.hstack((hierarchy.asked[:, axis], placement.pins[:, :, 0]))
        marks[np.isnan(marks).all(axis=1)] = np.clip(0.0, *placement.axes["bounds"][0])
        for side in np.flatnonzero(cut_ends(schedule.form)[axis]).tolist():
            sign, cut = 2 * side - 1, edges[axis][:, -side]
            edge = sign * np.fmax.reduce(sign * marks, axis=1)
            diffusion = rates_at(schedule, edges, axis, np.stack((edge, cut), axis=1))[0]
            room = _DEVIATIONS * np.sqrt(2 * diffusion.max(axis=1) * span)
            for row in np.flatnonzero((abs(cut - edge) > _FAR * room) & (room > 0)).tolist():
                outward = edge[row] + sign * room[row] * _OFFSETS
                reach = _support(hierarchy, [x[row] for x in edges], row, axis, outward)
                if abs(reach - edge[row]) + room[row] < abs(cut - edge)[row] / 2:
                    cuts[row].append((axis, side, float(reach + sign * room[row])))
    for row, own in cuts.items():
        yield row, _held_at_zero(schedule.form, hierarchy.problem, tuple(own))
