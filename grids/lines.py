"""From `grid=` to nodes: cuts infinite ends, and places nodes where the user left it open."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parabolix.errors import ProblemError, warn, whole_number
from parabolix.grids.crowding import Crowding
from parabolix.grids.jump_law import jump_reach
from parabolix.grids.landmarks import corner_jumps, has_affine_tails, kinks_on
from parabolix.grids.placement import (
    FEWEST_INTERVALS,
    Density,
    Placement,
    Sinh,
    Uniform,
    check_sorted,
    given_nodes,
)
from parabolix.grids.truncation import Propagation
from parabolix.operators.compilation import Array
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.calls import as_expression
from parabolix.symbolic.conditions import OpenEnd, Periodic
from parabolix.symbolic.parameters import name_of

DEVIATIONS = 5.5
"""Standard deviations between the points of interest and the cut of an infinite end."""
_UNASKED = 2.5
"""Without a region, this many more around the kinks count as being of interest."""
_TO_TRANSPARENT = 2.0
"""What stands for `DEVIATIONS` at an infinite end that is transparent."""
COARSEST = Ellipsis
"""In place of a grid: just enough intervals to start refining from."""


@dataclass
class Line:
    """The nodes of one axis. Between the `trusted` two, the cut of an infinite end is harmless.

    `travel` is how many standard deviations the drift carries a kink.
    """

    nodes: Array
    trusted: tuple[float, float]
    placement: Placement | None = None
    travel: float = 0.0
    region: Sequence[float] = ()
    """The points of interest: none, or (low, high)."""

    @property
    def refinement(self) -> int:
        assert self.placement is not None
        return (self.nodes.size - 1) // self.placement.intervals

    def refined(self, refinement: int) -> Line:
        assert self.placement is not None
        if self.nodes.size - 1 == refinement * self.placement.intervals:
            return self
        return replace(self, nodes=self.placement.nodes(refinement))

    def with_intervals(self, intervals: int) -> Placement:
        assert self.placement is not None
        return self.placement._replace(intervals=intervals)

    def scaled(self, factor: float) -> Line:
        placement = self.with_intervals(math.ceil((self.nodes.size - 1) * factor))
        return replace(self, nodes=placement.nodes(), placement=placement)


def widened(nodes: Array, low: bool, high: bool) -> Array:
    """With ever wider cells added beyond these ends, along the last axis."""
    count = max(4, nodes.shape[-1] // 8)

    def beyond(end: Array, inner: Array, third: Array) -> Any:
        growth = np.clip((end - inner) / (inner - third), 1 + 1 / count, 1e6 ** (1 / count))
        return end + (end - inner) * (growth ** np.arange(1, count + 1)).cumsum(axis=-1)

    pieces = [nodes]
    if low:
        pieces.insert(0, beyond(nodes[..., :1], nodes[..., 1:2], nodes[..., 2:3])[..., ::-1])
    if high:
        pieces.append(beyond(nodes[..., -1:], nodes[..., -2:-1], nodes[..., -3:-2]))
    return np.concatenate(pieces, axis=-1)


def by_axis(bound: BoundProblem, given: Any, what: str) -> list[Any]:
    """A mapping from space variables, or their names, as a list by axis."""
    names = [x.name for x in bound.form.space]
    if not isinstance(given, Mapping):
        raise ProblemError(f"{what} must map space variables to values; got {given!r}.")
    entries = {name_of(key): value for key, value in given.items()}
    for name in entries.keys() - names:
        raise ProblemError(f"{what} names {name}, but the space variables are {', '.join(names)}.")
    return [entries.get(name) for name in names]


def numbers(bound: BoundProblem, given: Any, what: str) -> list[float]:
    """One value or several, each a number or an expression in the parameters."""
    result = []
    for item in given if isinstance(given, list | tuple | np.ndarray) else [given]:
        if not isinstance(item, int | float):
            expression = as_expression(item, what)
            for symbol in expression.free_symbols:
                if symbol.name not in bound.values:
                    raise ProblemError(f"{what} holds {symbol}, which is not a parameter.")
            (item,) = bound.constants((expression,))
        if not math.isfinite(item):
            raise ProblemError(f"{what} must be finite; got {item}.")
        result.append(float(item))
    return result


def bounds_of(bound: BoundProblem, axis: int) -> tuple[float, float]:
    form = bound.form
    low, high = bound.constants(form.bounds[axis])
    if not low < high:
        raise ProblemError(
            f"The domain of {form.space[axis]}, {form.bounds[axis]}, is ({low:g}, {high:g}); its "
            "low end must be below its high end."
        )
    return low, high


def region_of(bound: BoundProblem, axis: int, given: Any, low: float, high: float) -> list[float]:
    """The points of interest: none, or (low, high). Only a transparent end may be passed."""
    if given is None:
        return []
    x = bound.form.space[axis]
    points = numbers(bound, given, f"The region of {x.name}")
    if len(points) not in (1, 2) or points[0] > points[-1]:
        raise ProblemError(f"The region of {x} must be a point or (low, high); got {given!r}.")
    outside = (points[0] < low, points[-1] > high)
    for end, is_outside in zip(bound.form.ends[axis], outside, strict=True):
        if is_outside and not isinstance(end, OpenEnd):
            raise ProblemError(f"The region {given} of {x} leaves its domain [{low:g}, {high:g}].")
    return [points[0], points[-1]]


def intervals_of(spec: Any, name: str) -> int:
    if spec is COARSEST:
        return 16
    if isinstance(spec, Uniform | Sinh):
        return int(spec.intervals)
    if isinstance(spec, int | float | np.number):
        return whole_number(spec, f"The number of intervals of {name}", FEWEST_INTERVALS)
    return given_nodes(spec, name).size - 1


def build_lines(
    bound: BoundProblem,
    specs: Sequence[Any],
    regions: Sequence[Any],
    times: Sequence[float],
    span: float,
    deviations: float,
) -> list[Line]:
    form, axes = bound.form, range(len(specs))
    start = bound.constants(form.span)[form.direction < 0]
    surveys = [_Survey(bound, k, regions[k], start, deviations) for k in axes]
    point = [survey.typical() for survey in surveys]
    # An axis whose diffusion depends on another, as on a variance, sees that one at a high value.
    for k in axes if len(specs) > 1 else ():
        if any(form.formula(form.rates.diffusion[j]).uses[k] for j in axes if j != k):
            far = Propagation(bound, k, point, times, span).beyond(
                max(point[k], *surveys[k].region, -math.inf), 1, 1.0
            )
            point[k] = min(far, surveys[k].high)
    return [
        survey.line(spec, Propagation(bound, k, point, times, span), span)
        for k, (survey, spec) in enumerate(zip(surveys, specs, strict=True))
    ]


class _Survey:
    """What matters along one axis: its ends, the region of interest and the kinks."""

    def __init__(self, bound: BoundProblem, axis: int, region: Any, t: float, deviations: float):
        self.bound, self.axis, self.t, self.deviations = bound, axis, t, deviations
        self.name = bound.form.space[axis].name
        self.low, self.high = bounds_of(bound, axis)
        self.asked = region_of(bound, axis, region, self.low, self.high)
        self.region = [min(max(x, self.low), self.high) for x in self.asked]
        self.pins, self.kinks = kinks_on(bound, axis, self.low, self.high, t)
        self.finite = [end for end in (self.low, self.high) if math.isfinite(end)]

    def typical(self) -> float:
        points = self.region or self.kinks or self.finite or [0.0]
        return (min(points) + max(points)) / 2

    def line(self, spec: Any, reach: Propagation, span: float) -> Line:
        if isinstance(self.bound.form.ends[self.axis][0], Periodic) and len(self.finite) < 2:
            raise ProblemError(f"A periodic {self.name} needs two finite ends.")
        if not (spec is COARSEST or isinstance(spec, Uniform | Sinh | int | float | np.number)):
            return self._from_nodes(given_nodes(spec, self.name), reach)
        (low, high), trusted = self._cut(reach, span)
        intervals, travel = intervals_of(spec, self.name), 0.0
        if isinstance(spec, Uniform | Sinh):
            on, between = (
                numbers(self.bound, p, "A grid point") for p in (spec.node_at, spec.midway)
            )
            for x in (*on, *between):
                if not low <= x <= high:
                    raise ProblemError(
                        f"The grid point {self.name} = {x:g} is outside [{low:g}, {high:g}]."
                    )
            density = self._sinh(spec) if isinstance(spec, Sinh) else Density()
            placement = Placement(low, high, intervals, density, on, between)
        else:
            density, travel = self._density(low, high, reach)
            if spec is COARSEST:
                extent = (
                    density.integral(high) - density.integral(low) if density.peaks.size else 0.0
                )
                # In several dimensions an axis without kinks makes little of the error.
                each = 2 if len(self.bound.form.space) > 1 and not self.kinks else 4
                intervals = max(intervals, math.ceil(each * extent), 4 * len(self.pins))
            pins = self.pins if 4 * len(self.pins) <= intervals else []
            placement = Placement(low, high, intervals, density, pins, strict=False)
        nodes = placement.nodes()
        check_sorted(nodes, self.name)
        return Line(nodes, trusted, placement, travel, self.asked)

    def _density(self, low: float, high: float, reach: Propagation) -> tuple[Density, float]:
        form = self.bound.form
        if isinstance(form.ends[self.axis][0], Periodic):
            return Density(), 0.0
        barriers = corner_jumps(self.bound, self.axis, reach.point, self.t)
        rough = [*self.kinks[:: 1 + len(self.kinks) // 6], *barriers]
        if len(self.finite) == 2 and not rough:
            return Density(), 0.0
        if rough and form.rates.jumps and reach.local(rough[0]) == (0, 0):
            span = self.bound.constants(form.span)
            widths = (
                jump_reach(self.bound, self.axis, x, 1, reach.point, span[1] - span[0], 1.0)
                for x in rough
            )
            peaks = [(x, x, 0.2 * width) for x, width in zip(rough, widths, strict=True) if width]
            return Density(np.array(peaks).reshape(-1, 3)), 0.0
        walls = barriers if form.obstacle is None else rough
        crowding = Crowding(reach, (self.low, self.high), (low, high))
        return crowding.density(rough, walls, self.region, self.typical()), crowding.travel

    def _from_nodes(self, nodes: Array, reach: Propagation) -> Line:
        for index, end, sign in ((0, self.low, -1), (-1, self.high, 1)):
            if math.isinf(end):
                anchors = [sign * x for x in (*self.kinks, *self.region)]
                far = reach.beyond(sign * max(anchors), sign, 3.0) if anchors else -end
                if sign * nodes[index] < sign * far:
                    warn(
                        f"The grid cuts the infinite end of {self.name} at {nodes[index]:g}, "
                        "within three standard deviations of a kink or the region. Extend it to "
                        f"{far:.4g}."
                    )
            elif abs(nodes[index] - end) <= 1e-9 * (nodes[-1] - nodes[0]):
                nodes[index] = end
            else:
                raise ProblemError(
                    f"The nodes of {self.name} run from {nodes[0]:g} to {nodes[-1]:g}, but its "
                    f"domain is ({self.low:g}, {self.high:g})."
                )
        return Line(nodes, (nodes[0], nodes[-1]))

    def _cut(self, reach: Propagation, span: float) -> tuple[list[float], tuple[float, float]]:
        ends, trusted = [self.low, self.high], [self.low, self.high]
        if len(self.finite) == 2:
            return ends, (self.low, self.high)
        anchors = [*self.region, *self.kinks] or self.finite or [0.0]
        if not (self.region or self.kinks) and self.finite and reach.local(anchors[0]) == (0, 0):
            raise ProblemError(
                f"Nothing tells which values of {self.name} matter, so its infinite end cannot be "
                f"cut. Give region={{{self.name}: (low, high)}}, or make the end finite."
            )
        affine = has_affine_tails(self.bound.form)
        for side, sign in enumerate((-1, 1)):
            if math.isfinite(ends[side]):
                continue
            # Outward is positive from here on.
            edge = max(sign * x for x in anchors)
            spread, shift = reach.local(sign * edge)
            carried = edge + max(0.0, -sign * shift)
            least = edge + (1e-3 * abs(edge) if spread else 0.25 * (abs(edge) or 1.0))
            if not self.region:
                room = max((2 * abs(sign * edge - end) for end in self.finite), default=0.0)
                least = edge + (room or max(1.0, abs(edge)))
                edge = carried if affine else sign * reach.beyond(sign * carried, sign, _UNASKED)
                edge = edge if affine or self.kinks else max(edge, least)
            is_open = isinstance(self.bound.form.ends[self.axis][side], OpenEnd)
            cut = reach.beyond(sign * edge, sign, _TO_TRANSPARENT if is_open else self.deviations)
            cut += jump_reach(
                self.bound, self.axis, sign * edge, sign, reach.point, span, self.deviations
            )
            ends[side] = sign * max(sign * cut, least)
            # Far from every kink a piecewise affine solution is affine, as the cut assumes.
            clear = affine and sign * ends[side] >= carried + self.deviations * spread
            trusted[side] = ends[side] if clear or is_open else sign * edge
        return ends, (trusted[0], trusted[1])

    def _sinh(self, spec: Sinh) -> Density:
        centres = numbers(self.bound, spec.center, "The centre of Sinh")
        widths = numbers(self.bound, spec.width, "The width of Sinh")
        widths = widths * len(centres) if len(widths) == 1 else widths
        if not centres or len(widths) != len(centres) or min(widths) <= 0:
            raise ProblemError(f"Sinh needs one positive width, or one per centre; got {spec}.")
        return Density(np.array([centres, centres, widths]).T.copy())
