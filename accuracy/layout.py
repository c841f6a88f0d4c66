"""The coarsest grid and steps of a hierarchy, which must see all of the problem."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parabolix.accuracy.coarse_steps import coarse_steps
from parabolix.accuracy.confinement import confined, may_be_confined
from parabolix.accuracy.hierarchy import GridHierarchy
from parabolix.engine.request import method_for
from parabolix.engine.settings import Settings
from parabolix.grids.advice import warn_of_jumping_diffusion
from parabolix.grids.automatic.builder import grid_builders
from parabolix.grids.automatic.fitted import Fitted, SizeConstraint, fit
from parabolix.grids.automatic.truncation import DEVIATIONS
from parabolix.grids.features import scales
from parabolix.grids.features.breakpoints import has_affine_tails
from parabolix.grids.features.breaks import find_breaks
from parabolix.grids.features.power_ends import graded_ends
from parabolix.grids.features.search import features
from parabolix.grids.time.dates import EventSchedule, event_schedules
from parabolix.grids.time.steps import may_ring
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import groups
from parabolix.symbolic.conditions import Periodic
from parabolix.symbolic.problem import Problem

_ROUNDED_TO = 4
"""On a line the intervals are a multiple of this, so that many members share their number."""
_CELLS_BY_LAPS, _CELLS_A_STEP = 5.0, 1.4
"""With these a wave is less than half a turn off on the coarsest grid, at the least work."""
_MOST_FITTINGS = 3
"""A fitted grid may show the search a further feature, inside the first."""


def coarsest(
    problem: Problem,
    schedule: EventSchedule,
    regions: Array,
    settings: Settings,
    deviations: float = DEVIATIONS,
) -> Iterator[GridHierarchy]:
    """A hierarchy for each group of members that share their number of intervals."""
    for hierarchy in _surveyed(problem, schedule, regions, settings, deviations):
        form, members = hierarchy.schedule.form, hierarchy.schedule.members
        if may_be_confined(form) and not has_affine_tails(form):
            rest = np.ones(members.count, bool)
            for row, finite in confined(hierarchy):
                ((_, dated),) = event_schedules(finite.form, members.take([row]), settings.save)
                yield from coarsest(finite, dated, hierarchy.asked[[row]], settings, deviations)
                rest[row] = False
            if not rest.any():
                continue
            hierarchy = hierarchy.take(np.flatnonzero(rest))
            members = hierarchy.schedule.members
        if not (members.has_python_functions or scales.may_be_small(form)):
            yield hierarchy
            continue
        edges = hierarchy.edges()
        if members.has_python_functions:
            find_breaks(form, members, edges)
        if not members.lacks_breaks:
            yield from _seeing_everything(hierarchy, edges)
            continue
        # Breaks are dates and breakpoints, so all that is laid out afresh.
        members = members.take(np.arange(members.count))
        for rows, dated in event_schedules(problem.form, members, settings.save):
            yield from coarsest(problem, dated, hierarchy.asked[rows], settings, deviations)


def _surveyed(
    problem: Problem, schedule: EventSchedule, asked: Array, settings: Settings, deviations: float
) -> Iterator[GridHierarchy]:
    form, rounding = schedule.form, _ROUNDED_TO if len(schedule.form.space) == 1 else 1
    placements = [each.placement(deviations=deviations) for each in grid_builders(schedule, asked)]
    regions, travel = asked.copy(), placements[0].axes["travel"]
    for k, placement in enumerate(placements):
        np.copyto(regions[:, k], placement.axes["trusted"], where=np.isnan(regions[:, k]))
        travel = np.maximum(travel, placement.axes["travel"]) if k else travel
    if len(placements) == 1:
        warn_of_jumping_diffusion(schedule, placements[0].axes["cut"])
    if form.hints.pace != 0:
        # A stiff reaction settles at once and needs no steps of its own, so the pace is capped.
        travel = travel + np.fmin(schedule.members.constants((form.hints.pace,))[:, 0] / 2, 21)
    steps = coarse_steps(form, method_for(schedule, settings), travel)
    if settings.scheme is None and may_ring(schedule):
        steps = steps._replace(ends_damped=True)
    for rows in groups((placements[0].axes["intervals"] - 1) // rounding):
        counted = [
            p._replace(intervals=-(-int(p.axes["intervals"][rows[0]]) // rounding) * rounding)
            for p in placements
        ]
        whole = GridHierarchy(
            problem, schedule, settings, counted, steps, asked, regions, deviations
        )
        yield whole if rows.size == travel.size else whole.take(rows)


def _unmet(
    schedule: EventSchedule, edges: Sequence[Array]
) -> tuple[list[SizeConstraint], list[int]]:
    """What the problem demands, and the rows whose coarse grids fall short of that."""
    found = (
        *features(schedule.form, schedule.members, edges),
        *scales.gaps(schedule, edges),
        *scales.swings(schedule),
        *graded_ends(schedule.form, schedule.members, edges),
    )
    size_constraints = [d for d in (*found, *scales.layers(schedule, edges, found)) if d.rows.size]
    rows = {
        row
        for size_constraint in size_constraints
        for row in size_constraint.unmet(edges[size_constraint.axis]).tolist()
    }
    return size_constraints, sorted(rows)


def _keeping_phase(hierarchy: GridHierarchy, axis: int, laps: float) -> GridHierarchy:
    """Refines an axis until the error in the phase of its waves is under half a period.

    Otherwise two wrong grids can agree, and `test_a_wave_that_travels_around_a_ring` fails.
    """
    placements = list(hierarchy.placements)
    cells = max(placements[axis].intervals, 4 * math.ceil(_CELLS_BY_LAPS * math.sqrt(laps) / 4))
    placements[axis] = placements[axis]._replace(intervals=cells)
    coarse = np.maximum(hierarchy.steps.coarse, int(min(laps * cells / _CELLS_A_STEP, 1e15)))
    return replace(hierarchy, placements=placements, steps=hierarchy.steps._replace(coarse=coarse))


def _seeing_everything(hierarchy: GridHierarchy, edges: Sequence[Array]) -> Iterator[GridHierarchy]:
    """Members that need a grid of their own get a hierarchy of their own."""
    for axis in range(len(hierarchy.placements)):
        if (laps := scales.laps(hierarchy.schedule, edges, axis)).any():
            hierarchy = _keeping_phase(hierarchy, axis, float(laps.max()))
            edges = hierarchy.edges()
    size_constraints, rows = _unmet(hierarchy.schedule, edges)
    if len(rows) < len(hierarchy.regions):
        yield (
            hierarchy.take(np.delete(np.arange(len(hierarchy.regions)), rows))
            if rows
            else hierarchy
        )
    for row in rows:
        alone, unmet = hierarchy.take([row]), [row]
        if len(hierarchy.regions) > 1:
            size_constraints, unmet = _unmet(alone.schedule, alone.edges())
        for attempt in range(_MOST_FITTINGS):
            if not unmet:
                break
            own = alone.edges()
            carried = (
                d for d in size_constraints if d.travels and d.axis < len(own) - 1 and not attempt
            )
            trails = [
                each
                for size_constraint in carried
                if size_constraint.unmet(own[size_constraint.axis]).size
                for follow in (scales.trail, scales.first_steps)
                for each in follow(alone.schedule, own, size_constraint)
            ]
            alone = fitted(alone, [*size_constraints, *trails])
            size_constraints, unmet = _unmet(alone.schedule, alone.edges())
        yield alone


def fitted(hierarchy: GridHierarchy, size_constraints: Sequence[SizeConstraint]) -> GridHierarchy:
    """One member's hierarchy, refined along the axes whose size constraints are far from met."""
    schedule, edges, placements = hierarchy.schedule, hierarchy.edges(), list(hierarchy.placements)
    form, times = schedule.form, hierarchy.times
    for axis, (x,) in enumerate(edges):
        own = [
            size_constraint for size_constraint in size_constraints if size_constraint.axis == axis
        ]
        if not any(size_constraint.unmet(edges[axis]).size for size_constraint in own):
            continue
        if axis == len(placements):
            stops = schedule.stops["time"][0, : schedule.counts[0]]
            times = fit(hierarchy.coarse_times(), stops, own, np.zeros(0))
            continue
        before = placements[axis]
        pins = before.pins if isinstance(before, Fitted) else before.pins[0, :, 0]
        pins = np.append(pins, scales.kink_positions(form, schedule.members, axis))
        is_periodic = isinstance(form.hints.ends[axis][0], Periodic)
        placements[axis] = fit(x, pins, own, hierarchy.meshes(1)[axis].trusted, is_periodic)
    return replace(hierarchy, placements=placements, times=times)
