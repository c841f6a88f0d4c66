"""From `grid=` to nodes: cuts infinite ends, and places nodes where the user left it open."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.errors import ProblemError, warn
from parabolix.grids.arguments import bounds_of, by_axis, intervals_of, numbers
from parabolix.grids.automatic import propagation, still_axes
from parabolix.grids.automatic.clustering import (
    MOST_KINKS,
    cluster,
    cluster_at_renewed,
    room_for_peaks,
)
from parabolix.grids.automatic.coupling import Breakpoints, Coupling
from parabolix.grids.automatic.placement import AXIS, Placement, integral
from parabolix.grids.automatic.shifts import take_in_events, take_in_excursions
from parabolix.grids.automatic.truncation import DEVIATIONS, cut
from parabolix.grids.features.breakpoints import (
    corner_jumps,
    has_affine_tails,
    kinks_on,
    renewed_jumps,
)
from parabolix.grids.jump_law import jump_reach
from parabolix.grids.mesh import Mesh
from parabolix.grids.size_limit import check_grid
from parabolix.grids.specifications import Sinh, Uniform, given_nodes
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array, Integers, routine
from parabolix.jit.threads import share
from parabolix.operators.tapes.interpreter import Machine
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.conditions import OpenEnd, Periodic
from parabolix.symbolic.form import Form, once_per_form

_DEFAULT_INTERVALS = {1: 400, 2: 120, 3: 48}
_COARSEST_INTERVALS = 16
_SECONDS_PER_MEMBER = 4e-6


class _Traits(NamedTuple):
    """What the survey's kernel must know of an axis, whatever the parameters."""

    is_affine: bool
    is_open: tuple[bool, bool]
    is_periodic: bool
    has_obstacle: bool
    is_alone: bool


@once_per_form
def _traits(form: Form, axis: int) -> _Traits:
    low, high = form.hints.ends[axis]
    return _Traits(
        is_affine=any(end.is_infinite for end in form.bounds[axis]) and has_affine_tails(form),
        is_open=(isinstance(low, OpenEnd), isinstance(high, OpenEnd)),
        is_periodic=isinstance(low, Periodic),
        has_obstacle=form.hints.obstacle is not None,
        is_alone=len(form.space) == 1,
    )


@routine
def _survey(
    machine: Machine,
    parameters: Array,
    stops: NDArray[np.void],
    counts: Integers,
    traits: _Traits,
    deviations: float,
    kinks: Array,
    renewed: Array,
    placement: Placement,
    inside: Array,
    first: int,
    last: int,
) -> int:
    """Fills in the axes and the peaks. Gives a row whose infinite end cannot be cut, or -1."""
    for row in range(first, last):
        axis, peaks, count = placement.axes[row], placement.peaks[row], 0
        axis["peaks"], axis["still_at"] = 0, np.nan
        for x in kinks[row]:
            if axis["bounds"][0] < x < axis["bounds"][1]:
                inside[count], count = x, count + 1
        propagation.prepare(machine, parameters[row], stops[row][: counts[row]])
        for side in range(2):
            is_affine, is_open = traits.is_affine, traits.is_open[side]
            if not cut(machine, axis, inside[:count], side, deviations, is_affine, is_open):
                return row
        if not (placement.is_strict or traits.is_periodic):
            cluster(machine, axis, inside[: count + 2], traits.has_obstacle, peaks)
            for x in renewed[row]:
                cluster_at_renewed(machine, axis, x, counts[row] - 1, peaks)
        peaks = peaks[: axis["peaks"]]
        extent = integral(axis, peaks, axis["cut"][1]) - integral(axis, peaks, axis["cut"][0])
        # In several dimensions an axis without kinks makes little of the error.
        each = 0 if not len(peaks) else 4 if traits.is_alone or count else 2
        pins = count if placement.pins.shape[1] else 0
        axis["intervals"] = max(_COARSEST_INTERVALS, max(int(np.ceil(each * extent)), 4 * pins))
    return -1


class GridBuilder:
    """What matters along one axis, for each member: its ends, the region and the kinks."""

    def __init__(self, schedule: EventSchedule, axis: int, region: Array) -> None:
        form, members = schedule.form, schedule.members
        self.schedule, self.axis, self.name = schedule, axis, form.space[axis].name
        self.bounds, self.region = bounds_of(form, members, axis), region
        self.pins, self.kinks = kinks_on(form, members, axis, self.bounds, schedule.starts)
        self._renewed = members.constants(renewed_jumps(form))
        self.members, self.point = members, [0.0]
        """In several dimensions the members also hold a `point`, for the other coordinates."""
        self.coupling: Coupling | None = None
        self.leader: GridBuilder | None = None
        """The builder whose nodes this axis takes, if any."""
        self.others: Sequence[GridBuilder] = ()
        """The builders of all axes, if this is a still axis that is not being laid out already."""
        if isinstance(form.hints.ends[axis][0], Periodic) and not np.isfinite(self.bounds).all():
            raise ProblemError(f"A periodic {self.name} needs two finite ends.")

    def placement(self, spec: Any = None, deviations: float = DEVIATIONS) -> Placement:
        """Without a `spec`, the number of intervals is left for the caller to fill in."""
        if self.leader:
            return self.leader.placement(spec, deviations)
        form, count, is_strict = (
            self.schedule.form,
            len(self.bounds),
            isinstance(spec, Uniform | Sinh),
        )
        axes, pins = np.zeros(count, AXIS), np.zeros((*self.pins.shape, 2))
        axes["bounds"], axes["region"], pins[..., 0] = self.bounds, self.region, self.pins
        axes["follows_mass"] = propagation.follows_mass(form)
        if form.hints.relations and not is_strict:
            axes["is_barrier"] = corner_jumps(self.schedule, self.axis, self.bounds, self.point)
        peaks = np.empty((count, room_for_peaks(self.kinks.shape[1], self._renewed.shape[1]), 3))
        intervals = 0 if spec is None else intervals_of(spec, self.name)
        placement = Placement(axes, peaks, pins, intervals, is_strict)
        self._fill(placement, deviations)
        is_still = still_axes.readings_of(form, self.axis)
        for take_in in () if is_still else (take_in_excursions, take_in_events):
            if take_in(self.schedule, self.axis, axes, self.point):
                axes["origin"] = axes["core"] = axes["travel"] = 0.0
                self._fill(placement, deviations)
        if form.hints.rates.jumps:
            self._heed_jumps(placement, deviations)
        if self.others:
            start = self._start(placement)
            likely, possible = (self._reached(start, d) for d in (None, deviations))
            still_axes.lay_out(placement, start, likely, possible)
        elif self.coupling:
            self.coupling.refit(self.axis, placement, deviations)
        return self._as_specified(placement, spec) if is_strict else placement

    def _start(self, placement: Placement) -> Array:
        """The region, or without one all that is trusted."""
        region = self.region[0].clip(*self.bounds[0])
        return np.asarray(np.where(np.isnan(region), placement.axes["trusted"][0], region))

    def _reached(self, start: Array, deviations: float | None) -> Array:
        """Where events take this still axis: as far as the others' cuts allow, or else likely."""
        others, self.others = self.others, ()  # Events may also read another axis by this one.
        try:
            ranges = {b.axis: b._range(deviations) for b in others if b is not self}
        finally:
            self.others = others
        return still_axes.reached(self.schedule, self.axis, start, ranges)

    def _range(self, deviations: float | None) -> Array:
        """The cuts for so many deviations; without them, the values that are likely."""
        if deviations is not None:
            return np.array(self.placement(deviations=deviations).axes["cut"][0])
        if self.leader:
            return self.leader._range(None)
        start = self._start(self.placement())
        if self.others:
            return self._reached(start, None)
        beyond = partial(propagation.beyond_each, self.schedule, self.axis, self.members)
        ends = (beyond(start[[k]], 2 * k - 1, still_axes.LIKELY_DEVIATIONS) for k in (0, 1))
        return np.asarray(np.concatenate(list(ends)).clip(*self.bounds[0]))

    def take_on(self, follower: GridBuilder) -> None:
        """Heeds the region and the kinks of a still axis that will have the same nodes."""
        pins, kinks = [self.pins, follower.pins], [self.kinks, follower.kinks]
        if np.isnan(self.region).any():
            kinks.append(follower.region)
        else:
            both = np.hstack((self.region, follower.region))
            self.region = np.array([[np.nanmin(both), np.nanmax(both)]])
        self.pins, self.kinks = (np.unique(np.hstack(each))[None] for each in (pins, kinks))

    def _fill(self, placement: Placement, deviations: float) -> None:
        schedule, members = self.schedule, self.members

        def fill(first: int, last: int) -> None:
            loaded = propagation.load(schedule.form, self.axis, members)
            row = _survey(
                loaded.machine,
                members.numbers,
                schedule.stops,
                schedule.counts,
                _traits(schedule.form, self.axis),
                deviations,
                self.kinks,
                self._renewed,
                placement,
                np.empty(self.kinks.shape[1] + 2),
                first,
                last,
            )
            if row >= 0:
                raise members.refusal(
                    row,
                    f"Nothing tells which values of {self.name} matter, so its infinite end cannot "
                    f"be cut. Give region={{{self.name}: (low, high)}}, or make the end finite.",
                )

        seconds = 0.0 if members.has_python_functions else members.count * _SECONDS_PER_MEMBER
        share(fill, members.count, seconds)

    def _heed_jumps(self, placement: Placement, deviations: float) -> None:
        """Problems with jumps come one member at a time."""
        (axis,), schedule = placement.axes, self.schedule
        bound, span = (
            BoundProblem(schedule.form, schedule.members.values),
            schedule.dates().timeline.span,
        )

        def reach(x: float, sign: int, deviations: float) -> float:
            return jump_reach(bound, self.axis, x, sign, self.point, span, deviations)

        for side in np.flatnonzero(np.isinf(axis["bounds"])).tolist():
            axis["reach"][side] += reach(axis["edge"][side], 2 * side - 1, deviations)
        axis["origin"] = axis["core"] = axis["travel"] = 0.0
        self._fill(placement, deviations)
        if not np.isnan(axis["still_at"]):
            kinks = self.inner_kinks()
            rough = [
                *kinks[:: 1 + kinks.size // MOST_KINKS],
                *axis["bounds"][axis["is_barrier"] > 0],
            ]
            peaks = [(x, x, 0.2 * width) for x in rough if (width := reach(x, 1, 1.0))]
            axis["core"], axis["travel"], axis["peaks"] = 0.0, 0.0, len(peaks)
            placement.peaks[0, : len(peaks)] = np.reshape(peaks, (-1, 3))
            extent = sum(np.ptp(np.arcsinh((axis["cut"] - x) / width)) for x, _, width in peaks)
            axis["intervals"] = max(_COARSEST_INTERVALS, np.ceil(4 * extent))

    def inner_kinks(self) -> Array:
        """The first member's kinks inside the domain."""
        (low, high), kinks = self.bounds[0], self.kinks[0]
        return np.extract((low < kinks) & (kinks < high), kinks)

    def _as_specified(self, placement: Placement, spec: Uniform | Sinh) -> Placement:
        members, axes = self.schedule.members, placement.axes
        on, between = (numbers(members, p, "A grid point") for p in (spec.node_at, spec.midway))
        points, cuts = np.concatenate((on, between), axis=1), axes["cut"]
        for row, k in np.argwhere((points < cuts[:, :1]) | (points > cuts[:, 1:])).tolist():
            x, (low, high) = points[row, k], cuts[row]
            message = f"The grid point {self.name} = {x:g} is outside [{low:g}, {high:g}]."
            raise members.refusal(row, message)
        order = points.argsort(kind="stable")
        pins = np.stack((np.take_along_axis(points, order, 1), (order >= on.shape[1]) / 2), axis=2)
        if isinstance(spec, Uniform):
            return placement._replace(pins=pins)
        centres = numbers(members, spec.center, "The centre of Sinh")
        widths = numbers(members, spec.width, "The width of Sinh")
        fits = (widths > 0).all(axis=1) & (
            centres.size > 0 and widths.shape[1] in (1, centres.shape[1])
        )
        for row in np.flatnonzero(~fits).tolist():
            raise members.refusal(
                row, f"Sinh needs one positive width, or one per centre; got {spec}."
            )
        axes["peaks"] = centres.shape[1]
        peaks = np.stack(np.broadcast_arrays(centres, centres, widths), axis=2)
        return placement._replace(pins=pins, peaks=np.ascontiguousarray(peaks))

    def mesh(self, spec: Any) -> Mesh:
        members = self.schedule.members
        if isinstance(spec, int | Uniform | Sinh | float | np.number):
            return self.placement(spec).mesh(members, self.name)
        nodes = np.tile(given_nodes(spec, self.name), (members.count, 1))
        for side, sign in enumerate((-1, 1)):
            ends, outermost = self.bounds[:, side], nodes[:, -side]
            if np.isinf(ends[0]):
                self._warn_if_near(outermost[0], sign)
                continue
            for row in np.flatnonzero(abs(outermost - ends) > 1e-9 * np.ptp(nodes[0])).tolist():
                raise members.refusal(
                    row,
                    f"The nodes of {self.name} run from {nodes[row, 0]:g} to {nodes[row, -1]:g}, "
                    f"but its domain is ({self.bounds[row, 0]:g}, {self.bounds[row, 1]:g}).",
                )
            outermost[:] = ends
        return Mesh(nodes, nodes[:, [0, -1]])

    def _warn_if_near(self, end: float, sign: int) -> None:
        low, high = self.bounds[:, :1], self.bounds[:, 1:]
        inside = np.where((low < self.kinks) & (self.kinks < high), self.kinks, np.nan)
        anchors = np.fmax.reduce(sign * np.hstack((inside, self.region.clip(low, high))), axis=1)
        far = propagation.beyond_each(
            self.schedule, self.axis, self.members, sign * anchors, sign, 3.0
        )
        if (sign * end < sign * far).any():
            warn(
                f"The grid cuts the infinite end of {self.name} at {end:g}, within three standard "
                "deviations of a kink or the region. Extend it to "
                f"{sign * np.nanmax(sign * far):.4g}."
            )


def grid_builders(schedule: EventSchedule, regions: Array) -> list[GridBuilder]:
    """One for each axis. In several dimensions there is a single member."""
    found = [GridBuilder(schedule, k, regions[:, k]) for k in range(len(schedule.form.space))]
    if len(found) > 1:
        for each in found:
            if (leader := still_axes.leader_of(schedule.form, each.axis)) is not None:
                each.leader = found[leader]
                each.leader.take_on(each)
            elif still_axes.readings_of(schedule.form, each.axis):
                each.others = found
        breakpoints = [Breakpoints(s.bounds[0], s.region[0], s.inner_kinks()) for s in found]
        coupling = Coupling(schedule, breakpoints)
        for each in found:
            each.members, each.point, each.coupling = coupling.members, coupling.point, coupling
    return found


def usual_intervals(form: Form) -> int:
    return _DEFAULT_INTERVALS.get(len(form.space), 16)


def specifications(form: Form, grid: Any, ranks: int) -> Sequence[Any]:
    """What `grid=` says of each axis. The grid's memory is shared among so many `ranks`."""
    given = usual_intervals(form) if grid is None else grid
    specs = (
        by_axis(form, given, "grid") if isinstance(given, Mapping) else [given] * len(form.space)
    )
    counts = []
    for x, spec in zip(form.space, specs, strict=True):
        if spec is None:
            raise ProblemError(f"grid has no entry for {x}.")
        counts.append(intervals_of(spec, x.name) + 1)
    check_grid(counts, ranks)
    return specs
