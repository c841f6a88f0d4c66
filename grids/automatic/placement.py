"""Nodes that follow a density and keep to pins, for each member."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.grids.mesh import Mesh
from parabolix.grids.specifications import check_sorted
from parabolix.jit.compilation import Array, kernel, routine, subroutine
from parabolix.jit.threads import share
from parabolix.symbolic.binding.batch import ParameterBatch, Rows, naming

AXIS = np.dtype(
    [
        # Given, with an entry for each end. The region is NaN if there is none. The reach is how
        # much further out than diffusion a jump or a turning drift goes.
        *((name, float, 2) for name in ("bounds", "region", "reach", "is_barrier")),
        ("follows_mass", float),  # 1 if kinks travel with the survey's drift, and not against it.
        # Found by the survey. Beyond the edge of what is of interest lies the cut.
        *((name, float, 2) for name in ("edge", "cut", "trusted")),
        # Nodes cluster in y = x, or in y = asinh((x - origin) / core) if there is a core. That y is
        # the logarithm away from the origin, yet reaches it.
        ("origin", float),
        ("core", float),
        ("peaks", np.int64),
        ("intervals", np.int64),  # Just enough to start refining from.
        ("travel", float),  # How many standard deviations the drift carries a kink.
        ("still_at", float),  # A rough point where nothing diffuses or drifts, or NaN.
    ]
)
_SECONDS_PER_NODE = 4e-8


@subroutine
def warp(axis: np.void, x: float) -> float:
    return math.asinh((x - axis["origin"]) / axis["core"]) if axis["core"] else x


@subroutine
def integral(axis: np.void, peaks: Array, x: float) -> float:
    """The integral of the density up to x."""
    return _count(peaks, warp(axis, x))[0] if len(peaks) else warp(axis, x)


@subroutine
def _count(peaks: Array, y: float) -> tuple[float, float]:
    """The integral of the density up to y, and the density there."""
    total = density = 0.0
    for k in range(peaks.shape[0]):
        nearest, width = min(max(y, peaks[k, 0]), peaks[k, 1]), peaks[k, 2]
        distance = (y - nearest) / width
        root = math.sqrt(1 + distance * distance)
        total += math.copysign(math.log(abs(distance) + root), distance)
        total += (nearest - peaks[k, 0]) / width
        density += 1 / (width * root)
    return total, density


@subroutine
def _sinh(y: float) -> float:
    """Through one exponential, which is twice as quick."""
    if not 0.1 < abs(y) < 700:
        return math.sinh(y)
    grown = math.exp(y)
    return 0.5 * (grown - 1 / grown)


@subroutine
def _through(knots: Array, count: int, counts: Array) -> None:
    """Fills `counts` with monotone cubics through the knots, whose rows are indices and counts.

    Straight lines would make the spacing jump at a pin, which costs second derivatives an order.
    """
    before = 0.0
    for k in range(1, count):
        start, rise = knots[0, k - 1], knots[1, k] - knots[1, k - 1]
        step, after = 1 / (knots[0, k] - start), 0.0
        if k + 1 < count:
            beside = (knots[1, k + 1] - knots[1, k]) / (knots[0, k + 1] - knots[0, k])
            after = (rise * step - beside) / (rise * step + beside)
        for i in range(math.ceil(start), math.floor(knots[0, k]) + 1):
            s = (i - start) * step
            counts[i] = knots[1, k - 1] + rise * s * (1 + (1 - s) * ((1 - s) * before + s * after))
        before = after


@subroutine
def _invert(axis: np.void, peaks: Array, nodes: Array) -> None:
    """Inverts `_count` for every node; for several peaks by Newton's method in a bracket."""
    y, last, origin, core = (
        warp(axis, axis["cut"][0]),
        warp(axis, axis["cut"][1]),
        axis["origin"],
        axis["core"],
    )
    previous, gap = y, 0.0
    for i in range(nodes.size):
        target, low, high = nodes[i], previous, last
        for _ in range(100 if len(peaks) > 1 else 0):
            total, density = _count(peaks, y)
            miss = target - total
            low, high = (y, high) if miss > 0 else (low, y)
            y += miss / density
            if abs(miss) < 3e-8:  # The step just taken has squared that.
                break
            if not low < y < high:
                y = (low + high) / 2
        if len(peaks) == 1:
            flat = min(max(target, 0.0), (peaks[0, 1] - peaks[0, 0]) / peaks[0, 2])
            y = peaks[0, 0] + peaks[0, 2] * (flat + _sinh(target - flat))
        y = y if len(peaks) else target
        step, previous = y - previous, y
        nodes[i] = origin + core * _sinh(y) if core else y
        y, gap = min(last, y + (step * step / gap if gap > 0 and len(peaks) > 1 else step)), step


@subroutine
def _pin(
    axis: np.void, peaks: Array, pins: Array, intervals: int, is_strict: bool, knots: Array
) -> int:
    """Fills a column of `knots` for each end and pin: its index, its count and its position.

    Gives their number, or -1 - k if pin k finds no room.
    """
    low, high = axis["cut"][0], axis["cut"][1]
    first, last, inside = integral(axis, peaks, low), integral(axis, peaks, high), 0
    for k in range(len(pins)):
        inside += low < pins[k, 0] < high
    knots[0, 0], knots[1, 0], knots[2, 0], n = 0.0, first, low, 1
    for k in range(len(pins) if is_strict or 4 * inside <= intervals else 0):
        x, offset = pins[k, 0], pins[k, 1]
        if not (offset or low < x < high) or (
            k and x == pins[k - 1, 0] and offset == pins[k - 1, 1]
        ):
            continue
        position, previous = integral(axis, peaks, x), knots[0, n - 1]
        index = np.rint((position - first) / (last - first) * intervals - offset) + offset
        room = 2 if offset or previous != np.floor(previous) else 1
        earliest = np.ceil(previous + room - offset - 0.5 * (n == 1)) + offset
        index = max(min(index, intervals - 1 - offset), earliest)
        close = min(position - knots[1, n - 1], last - position) < 1e-3 * (last - first) / intervals
        if index > intervals - 1 and is_strict:
            return -1 - k
        if index <= intervals - 1 and (is_strict or not close):
            knots[0, n], knots[1, n], knots[2, n], n = index, position, x, n + 1
    knots[0, n], knots[1, n], knots[2, n] = intervals, last, high
    return n + 1


@routine
def _place(
    placement: Placement, refinement: int, first: int, last: int, knots: Array, out: Array
) -> tuple[int, int]:
    """Gives the row at fault, if any; and the pin that finds no room, or -1 if nodes coincide."""
    axes, all_peaks, pins, intervals, is_strict = placement
    for row in range(first, last):
        axis, nodes = axes[row], out[row]
        peaks = all_peaks[row][: axis["peaks"]]
        count = _pin(axis, peaks, pins[row], intervals, is_strict, knots)
        if count < 0:
            return row, -1 - count
        for k in range(count):
            knots[0, k] *= refinement
        _through(knots, count, nodes)
        _invert(axis, peaks, nodes)
        for k in range(count):
            i, x = int(knots[0, k]), knots[2, k]
            if i == knots[0, k]:
                nodes[i] = x
            else:
                shift = x - (nodes[i] + nodes[i + 1]) / 2
                nodes[i], nodes[i + 1] = nodes[i] + shift, nodes[i + 1] + shift
        for i in range(nodes.size - 1):
            if not 0 < nodes[i + 1] - nodes[i] < np.inf:
                return row, -1
    return -1, -1


class Placement(NamedTuple):
    """Arrays have a row for each member.

    A peak is (low, high, width): density 1 / width between low and high, falling off as for sinh
    outside. A pin is a point, with 0 to put a node on it or ½ to put it midway between two. Pins
    are sorted; those that cannot be honoured are an error if `is_strict`, and else dropped.
    """

    axes: NDArray[np.void]
    peaks: Array
    pins: Array
    intervals: int
    is_strict: bool

    def take(self, rows: Rows) -> Placement:
        return self._replace(axes=self.axes[rows], peaks=self.peaks[rows], pins=self.pins[rows])

    def mesh(self, members: ParameterBatch, name: str, refinement: int = 1) -> Mesh:
        """Refined grids keep every pin where it was, so they nest."""
        nodes = np.empty((len(self.axes), self.intervals * refinement + 1))

        def place(first: int, last: int) -> None:
            knots = np.empty((3, self.pins.shape[1] + 2))
            row, pin = _place(self, refinement, first, last, knots, nodes)
            if pin >= 0:
                x = self.pins[row, pin, 0]
                raise members.refusal(
                    row, f"{self.intervals} intervals are too few to place the point {x:g}."
                )
            if row >= 0:
                with naming(members.place_of(row)):
                    check_sorted(nodes[row], name)

        share(place, len(nodes), nodes.size * _SECONDS_PER_NODE)
        return Mesh(nodes, self.axes["trusted"])


@kernel
def extent_of(placement: Placement) -> float:
    """The integral of the density over the axis."""
    record = placement.axes[0]
    peaks = placement.peaks[0][: record["peaks"]]
    return integral(record, peaks, record["cut"][1]) - integral(record, peaks, record["cut"][0])
