"""Where the nodes of an axis should cluster, when the user leaves that open.

There is a peak a standard deviation wide on each rough point, and a plateau over the region.
"""

from __future__ import annotations

import math

import numpy as np

from parabolix.grids.automatic.placement import warp
from parabolix.grids.automatic.propagation import beyond, local
from parabolix.grids.automatic.truncation import wanted
from parabolix.jit.compilation import Array, subroutine
from parabolix.operators.tapes.interpreter import Machine

MOST_KINKS = 6
"""At most so many kinks get a peak in the density of nodes."""
_MANY_DATES = 8


def room_for_peaks(kinks: int, renewed: int = 0) -> int:
    """Two for each kink and each end, the plateau, and one for each jump that events renew."""
    return 2 * (min(kinks, MOST_KINKS) + 3) + 1 + renewed


@subroutine
def _add(axis: np.void, peaks: Array, low: float, high: float, width: float) -> None:
    k = axis["peaks"]
    peaks[k, 0], peaks[k, 1], peaks[k, 2], axis["peaks"] = low, high, width, k + 1


@subroutine
def _choose_frame(machine: Machine, axis: np.void, centre: float, least: float) -> None:
    """The logarithm where the standard deviation grows about in proportion, as for prices."""
    low = axis["cut"][0]
    origin = min(low, 0.0)
    if axis["bounds"][0] == -np.inf or centre <= origin:
        return
    spread, shift = local(machine, centre)
    nearby = centre + 0.01 * (centre - origin) * (-1 if centre == axis["bounds"][1] else 1)
    slope = (local(machine, nearby)[0] - spread) / (nearby - centre)
    if slope * (centre - origin) > 0.7 * spread:
        depth = (3 * spread + max(0.0, shift)) / (centre - origin)
        core = max(least - origin, 1e-3 * (centre - origin)) * math.exp(-min(depth, 20.0))
        axis["origin"] = origin
        axis["core"] = min(core, 1e-3 * (low - origin)) if low > origin else core


@subroutine
def _add_peaks(machine: Machine, axis: np.void, peaks: Array, x: float, is_wall: bool) -> None:
    """The solution is held at a wall, by a barrier or an obstacle."""
    extent = warp(axis, axis["cut"][1]) - warp(axis, axis["cut"][0])
    (spread, shift), y, offset = local(machine, x), warp(axis, x), x - axis["origin"]
    slope = 1 / math.hypot(offset, axis["core"]) if axis["core"] else 1.0
    travel = (shift if axis["follows_mass"] else -shift) * slope
    if axis["core"]:
        # Itô's term: in the logarithm, diffusion drifts too.
        ito = 0.5 * (spread * slope) * (spread * slope) * offset * slope
        travel += -ito if axis["follows_mass"] else ito
    if not (spread or shift):
        _add(axis, peaks, y, y, extent)
        return
    if spread == 0 and (x == axis["bounds"][0] or x == axis["bounds"][1]):
        inward = 1.0 if x == axis["cut"][0] else -1.0
        spread, travel = 0.25 * abs(beyond(machine, x, inward, 1.0) - x), 0.0
    width = max(0.7 * spread * slope, max(0.1 * abs(travel), 1e-5 * extent))
    deviations = abs(travel) / max(spread * slope, max(0.01 * abs(travel), 1e-300))
    axis["travel"] = max(axis["travel"], deviations)
    # The point travels with the drift, and needs nodes all along its way.
    end = y + math.copysign(max(0.0, abs(travel) - width), travel)
    _add(axis, peaks, min(y, end), max(y, end), width)
    if is_wall and deviations > 1 and spread:
        # Against a wall the drift leaves a layer as thin as diffusion over drift.
        _add(axis, peaks, y, y, spread * slope / (2 * deviations))


@subroutine
def cluster_at_renewed(machine: Machine, axis: np.void, x: float, dates: int, peaks: Array) -> None:
    """A jump that many dates renew, as a monitored barrier does, spreads only between two."""
    if dates >= _MANY_DATES and axis["peaks"] and axis["cut"][0] < x < axis["cut"][1]:
        slope = 1 / math.hypot(x - axis["origin"], axis["core"]) if axis["core"] else 1.0
        width = local(machine, x)[0] * slope / math.sqrt(dates)
        if width > 0:
            _add(axis, peaks, warp(axis, x), warp(axis, x), width)


@subroutine
def cluster(
    machine: Machine, axis: np.void, kinks: Array, has_obstacle: bool, peaks: Array
) -> None:
    """`kinks` is sorted, and has room for both ends besides."""
    count, stride, rough = kinks.size - 2, 1 + (kinks.size - 2) // MOST_KINKS, 0
    for k in range(0, count, stride):
        kinks[rough], rough = kinks[k], rough + 1
    inner, low, high = rough, axis["bounds"][0], axis["bounds"][1]
    for side in range(2):
        if axis["is_barrier"][side]:
            kinks[rough], rough = axis["bounds"][side], rough + 1
    is_bounded, finite = high - low < np.inf, low if low > -np.inf else high
    if is_bounded and not rough:
        return
    first, last = wanted(axis, 0), wanted(axis, 1)
    centre = (first + last) / 2 if first == first else finite if finite < np.inf else 0.0
    centre = kinks[0] if rough else centre
    least = min(centre, first) if first == first else centre
    for k in range(rough):
        least = min(least, kinks[k])
    if rough and local(machine, centre) == (0.0, 0.0):
        axis["still_at"] = centre
    _choose_frame(machine, axis, centre, least)
    for k in range(rough):
        _add_peaks(machine, axis, peaks, kinks[k], has_obstacle or k >= inner)
    if not axis["core"] and finite < np.inf:
        spread, shift = local(machine, finite)
        if spread == 0 < shift:
            # At an end like that of a variance, the solution bends on the scale of the drift.
            _add_peaks(machine, axis, peaks, finite, False)
    if not axis["peaks"]:
        _add_peaks(machine, axis, peaks, centre, False)
    if first != first and not rough:
        first, last = axis["cut"][0], axis["cut"][1]
    first, last, is_covered, narrowest = warp(axis, first), warp(axis, last), first != first, np.inf
    for k in range(axis["peaks"]):
        width = peaks[k, 2]
        is_covered |= peaks[k, 0] - 1.5 * width <= first and last <= peaks[k, 1] + 1.5 * width
        narrowest = min(narrowest, width)
    if not is_covered:
        _add(axis, peaks, first, last, max(peaks[0, 2], (last - first) / 2))
    if is_bounded and warp(axis, high) - warp(axis, low) <= 5 * narrowest:
        axis["peaks"] = 0
