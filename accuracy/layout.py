"""The coarsest grid and steps of a ladder, which must see all of the problem."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parabolix.accuracy.coarse_steps import coarse_steps
from parabolix.accuracy.confinement import confined, may_be_confined
from parabolix.accuracy.hierarchy import Ladder
from parabolix.engine.request import Settings
from parabolix.grids.advice import warn_of_jumping_diffusion
from parabolix.grids.automatic.builder import surveys
from parabolix.grids.automatic.fitted import Demand, Fitted, fit
from parabolix.grids.automatic.truncation import DEVIATIONS
from parabolix.grids.features import scales
from parabolix.grids.features.breakpoints import has_affine_tails
from parabolix.grids.features.breaks import find_breaks
from parabolix.grids.features.search import features
from parabolix.grids.time.dates import Calendar, calendars
from parabolix.grids.time.steps import may_ring
from parabolix.jit.compilation import Array
from parabolix.symbolic.batch import groups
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
    calendar: Calendar,
    regions: Array,
    settings: Settings,
    deviations: float = DEVIATIONS,
) -> Iterator[Ladder]:
    """A ladder for each group of members that share their number of intervals."""
    for ladder in _surveyed(problem, calendar, regions, settings, deviations):
        form, members = ladder.calendar.form, ladder.calendar.members
        if may_be_confined(form) and not has_affine_tails(form):
            rest = np.ones(members.count, bool)
            for row, finite in confined(ladder):
                ((_, dated),) = calendars(finite.form, members.take([row]), settings.save)
                yield from coarsest(finite, dated, ladder.asked[[row]], settings, deviations)
                rest[row] = False
            if not rest.any():
                continue
            ladder = ladder.take(np.flatnonzero(rest))
            members = ladder.calendar.members
        if not (members.has_python_functions or scales.may_be_small(form)):
            yield ladder
            continue
        edges = ladder.edges()
        if members.has_python_functions:
            find_breaks(form, members, edges)
        if not members.lacks_breaks:
            yield from _seeing_everything(ladder, edges)
            continue
        # Breaks are dates and landmarks, so all that is laid out afresh.
        members = members.take(np.arange(members.count))
        for rows, dated in calendars(problem.form, members, settings.save):
            yield from coarsest(problem, dated, ladder.asked[rows], settings, deviations)


def _surveyed(
    problem: Problem, calendar: Calendar, asked: Array, settings: Settings, deviations: float
) -> Iterator[Ladder]:
    form, rounding = calendar.form, _ROUNDED_TO if len(calendar.form.space) == 1 else 1
    placements = [each.placement(deviations=deviations) for each in surveys(calendar, asked)]
    regions, travel = asked.copy(), placements[0].axes["travel"]
    for k, placement in enumerate(placements):
        np.copyto(regions[:, k], placement.axes["trusted"], where=np.isnan(regions[:, k]))
        travel = np.maximum(travel, placement.axes["travel"]) if k else travel
    if len(placements) == 1:
        warn_of_jumping_diffusion(calendar, placements[0].axes["cut"])
    if form.general is not None:
        # A stiff reaction settles at once and needs no steps of its own, so the pace is capped.
        travel = travel + np.fmin(calendar.members.constants((form.general.pace,))[:, 0] / 2, 21)
    steps = coarse_steps(form, settings, travel)
    if settings.scheme is None and may_ring(calendar):
        steps = steps._replace(ends_damped=True)
    for rows in groups((placements[0].axes["intervals"] - 1) // rounding):
        counted = [
            p._replace(intervals=-(-int(p.axes["intervals"][rows[0]]) // rounding) * rounding)
            for p in placements
        ]
        whole = Ladder(problem, calendar, settings, counted, steps, asked, regions, deviations)
        yield whole if rows.size == travel.size else whole.take(rows)


def _unmet(calendar: Calendar, edges: Sequence[Array]) -> tuple[list[Demand], list[int]]:
    """What the problem demands, and the rows whose coarse grids fall short of that."""
    found = (
        *features(calendar.form, calendar.members, edges),
        *scales.gaps(calendar, edges),
        *scales.swings(calendar),
    )
    demands = [d for d in (*found, *scales.layers(calendar, edges, found)) if d.rows.size]
    rows = {row for demand in demands for row in demand.unmet(edges[demand.axis]).tolist()}
    return demands, sorted(rows)


def _keeping_phase(ladder: Ladder, axis: int, laps: float) -> Ladder:
    """Levels whose errors of phase are whole turns apart would seem to agree."""
    placements = list(ladder.placements)
    cells = max(placements[axis].intervals, 4 * math.ceil(_CELLS_BY_LAPS * math.sqrt(laps) / 4))
    placements[axis] = placements[axis]._replace(intervals=cells)
    coarse = np.maximum(ladder.steps.coarse, int(min(laps * cells / _CELLS_A_STEP, 1e15)))
    return replace(ladder, placements=placements, steps=ladder.steps._replace(coarse=coarse))


def _seeing_everything(ladder: Ladder, edges: Sequence[Array]) -> Iterator[Ladder]:
    """Members that need a grid of their own get a ladder of their own."""
    for axis, (end, _) in enumerate(ladder.calendar.form.ends):
        if isinstance(end, Periodic) and (laps := scales.laps(ladder.calendar, edges, axis)).any():
            ladder = _keeping_phase(ladder, axis, float(laps.max()))
            edges = ladder.edges()
    demands, rows = _unmet(ladder.calendar, edges)
    if len(rows) < len(ladder.regions):
        yield ladder.take(np.delete(np.arange(len(ladder.regions)), rows)) if rows else ladder
    for row in rows:
        alone, unmet = ladder.take([row]), [row]
        if len(ladder.regions) > 1:
            demands, unmet = _unmet(alone.calendar, alone.edges())
        for attempt in range(_MOST_FITTINGS):
            if not unmet:
                break
            own = alone.edges()
            carried = (d for d in demands if d.travels and d.axis < len(own) - 1 and not attempt)
            trails = [
                each
                for demand in carried
                if demand.unmet(own[demand.axis]).size
                for follow in (scales.trail, scales.first_steps)
                for each in follow(alone.calendar, own, demand)
            ]
            alone = fitted(alone, [*demands, *trails])
            demands, unmet = _unmet(alone.calendar, alone.edges())
        yield alone


def fitted(ladder: Ladder, demands: Sequence[Demand]) -> Ladder:
    """That of one member, with more nodes and steps along the axes where these are far from met."""
    calendar, edges, placements = ladder.calendar, ladder.edges(), list(ladder.placements)
    form, times = calendar.form, ladder.times
    for axis, (x,) in enumerate(edges):
        own = [demand for demand in demands if demand.axis == axis]
        if not any(demand.unmet(edges[axis]).size for demand in own):
            continue
        if axis == len(placements):
            stops = calendar.stops["time"][0, : calendar.counts[0]]
            times = fit(ladder.coarse_times(), stops, own, np.zeros(0))
            continue
        before = placements[axis]
        pins = before.pins if isinstance(before, Fitted) else before.pins[0, :, 0]
        pins = np.append(pins, scales.kink_positions(form, calendar.members, axis))
        is_periodic = isinstance(form.ends[axis][0], Periodic)
        placements[axis] = fit(x, pins, own, ladder.meshes(1)[axis].trusted, is_periodic)
    return replace(ladder, placements=placements, times=times)
