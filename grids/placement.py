"""Grids along one axis: what users ask for, and the nodes that result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from parabolix.errors import ProblemError, whole_number
from parabolix.operators.compilation import Array, kernel
from parabolix.operators.reductions import extremes

FEWEST_INTERVALS = 4


@dataclass(frozen=True)
class Uniform:
    """`intervals` equal intervals.

    `node_at` puts a node on each of the given points and `midway` puts each halfway between two
    nodes; the spacing then varies slightly. Points may hold parameters.
    """

    intervals: int
    _: KW_ONLY
    node_at: Any = ()
    midway: Any = ()

    def __post_init__(self) -> None:
        whole_number(self.intervals, "The number of intervals", FEWEST_INTERVALS)


@dataclass(frozen=True)
class Sinh:
    """Nodes `center + width·sinh(ξ)` for evenly spaced ξ: densest within `width` of the centre.

    With several centres, and one width or one for each, the densities add up. `node_at` and
    `midway` are as for `Uniform`.
    """

    intervals: int
    center: Any
    width: Any
    _: KW_ONLY
    node_at: Any = ()
    midway: Any = ()

    def __post_init__(self) -> None:
        whole_number(self.intervals, "The number of intervals", FEWEST_INTERVALS)


class Density(NamedTuple):
    """Where nodes crowd, in the coordinate y = x, or y = asinh((x - origin) / core) if `core`.

    That y is the logarithm away from the origin, yet reaches it. Each row of `peaks` is
    (low, high, width): density 1 / width between low and high, falling off as for sinh outside.
    """

    peaks: Array = np.zeros((0, 3))
    origin: float = 0.0
    core: float = 0.0

    def warp(self, x: float) -> float:
        return math.asinh((x - self.origin) / self.core) if self.core else x

    def integral(self, x: float) -> float:
        """The integral of the density up to x."""
        return _count(self.peaks, self.warp(x))[0] if self.peaks.size else self.warp(x)


@kernel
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


@kernel
def _sinh(y: float) -> float:
    """Through one exponential, which is twice as quick."""
    if not 0.1 < abs(y) < 700:
        return math.sinh(y)
    grown = math.exp(y)
    return 0.5 * (grown - 1 / grown)


@kernel
def _through(knots: Array, counts: Array) -> None:
    """Fills `counts` with monotone cubics through the knots, whose rows are indices and counts.

    Straight lines would make the spacing jump at a pin, which costs second derivatives an order.
    """
    before = 0.0
    for k in range(1, knots.shape[1]):
        start, rise = knots[0, k - 1], knots[1, k] - knots[1, k - 1]
        step, after = 1 / (knots[0, k] - start), 0.0
        if k + 1 < knots.shape[1]:
            beside = (knots[1, k + 1] - knots[1, k]) / (knots[0, k + 1] - knots[0, k])
            after = (rise * step - beside) / (rise * step + beside)
        for i in range(math.ceil(start), math.floor(knots[0, k]) + 1):
            s = (i - start) * step
            counts[i] = knots[1, k - 1] + rise * s * (1 + (1 - s) * ((1 - s) * before + s * after))
        before = after


@kernel
def _place(
    peaks: Array, first: float, last: float, knots: Array, origin: float, core: float, nodes: Array
) -> None:
    """Inverts `_count` for every node; for several peaks by Newton's method in a bracket."""
    y, previous, gap = first, first, 0.0
    _through(knots, nodes)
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
        y = y if peaks.size else target
        step, previous = y - previous, y
        nodes[i] = origin + core * _sinh(y) if core else y
        y, gap = min(last, y + (step * step / gap if gap > 0 and len(peaks) > 1 else step)), step


class Placement(NamedTuple):
    """Nodes that follow `density`, with pins `on` nodes and midway `between` two.

    Pins that cannot be honoured are an error if `strict`, and dropped otherwise.
    """

    low: float
    high: float
    intervals: int
    density: Density
    on: Sequence[float] = ()
    between: Sequence[float] = ()
    strict: bool = True

    def nodes(self, refinement: int = 1) -> Array:
        """Refined grids keep every pin where it was, so they nest."""
        low, high, intervals, density = self[:4]
        indices, counts, placed = self._pinned()
        nodes, knots = (
            np.empty(intervals * refinement + 1),
            [[i * refinement for i in indices], counts],
        )
        ends = density.warp(low), density.warp(high)
        _place(density.peaks, *ends, np.array(knots), density.origin, density.core, nodes)
        nodes[0], nodes[-1] = low, high
        for x, coarse in zip(placed, indices[1:], strict=False):
            index = coarse * refinement
            if index % 1:
                pair = slice(math.floor(index), math.ceil(index) + 1)
                nodes[pair] += x - nodes[pair].mean()
            else:
                nodes[int(index)] = x
        return nodes

    def _pinned(self) -> tuple[list[float], list[float], list[float]]:
        """The node index and the density's count at the ends and at the pins; and those pins."""
        low, high, intervals, density = self[:4]
        pins = {(x, 0.0) for x in self.on if low < x < high} | {(x, 0.5) for x in self.between}
        first, last = density.integral(low), density.integral(high)
        indices, counts = [0.0], [first]
        placed: list[float] = []
        for x, offset in sorted(pins):
            position = density.integral(x)
            index = round((position - first) / (last - first) * intervals - offset) + offset
            room = 2 if offset or indices[-1] % 1 else 1
            earliest = math.ceil(indices[-1] + room - offset - 0.5 * (not placed)) + offset
            index = max(min(index, intervals - 1 - offset), earliest)
            close = min(position - counts[-1], last - position) < 1e-3 * (last - first) / intervals
            if index > intervals - 1 and self.strict:
                raise ProblemError(f"{intervals} intervals are too few to place the point {x:g}.")
            if index <= intervals - 1 and (self.strict or not close):
                indices.append(index)
                counts.append(position)
                placed.append(x)
        return [*indices, intervals], [*counts, last], placed


def given_nodes(given: Any, name: str) -> Array:
    try:
        nodes = np.array(given, dtype=float)
    except (TypeError, ValueError):
        nodes = np.zeros(())
    if nodes.ndim != 1:
        raise ProblemError(
            f"The grid of {name} must be a number of intervals, an array of nodes, Uniform or "
            f"Sinh; got {given!r}."
        )
    if nodes.size <= FEWEST_INTERVALS:
        raise ProblemError(
            f"The grid of {name} is too short: {nodes.size} nodes, where {FEWEST_INTERVALS + 1} "
            "are the least."
        )
    check_sorted(nodes, name)
    return nodes


def check_sorted(nodes: Array, name: str) -> None:
    least, largest = extremes(nodes[1:] - nodes[:-1])
    if not (least > 0 and largest < math.inf):
        k = int(np.argmin((np.diff(nodes) > 0) & np.isfinite(np.diff(nodes))))
        raise ProblemError(
            f"The nodes of {name} must be finite, sorted and strictly increasing, but "
            f"{nodes[k]:.17g} is followed by {nodes[k + 1]:.17g}."
        )
