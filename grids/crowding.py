"""Where the nodes of an axis should crowd, when the user leaves that open."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parabolix.grids.placement import Density
from parabolix.grids.truncation import Propagation

Peak = tuple[float, float, float]


class Crowding:
    """A peak a standard deviation wide on each rough point, and a plateau over the region.

    `bounds` are the ends of the domain, and `cut` those of the grid. The solution is held at
    the `walls`, by a barrier or an obstacle. `travel` is how many standard deviations the drift
    carries a rough point.
    """

    def __init__(self, reach: Propagation, bounds: Sequence[float], cut: Sequence[float]) -> None:
        self._reach, self._bounds, self._cut = reach, bounds, cut
        self._finite = [end for end in bounds if math.isfinite(end)]
        self.travel = 0.0

    def density(
        self,
        rough: Sequence[float],
        walls: Sequence[float],
        region: Sequence[float],
        typical: float,
    ) -> Density:
        reach, bounded = self._reach, len(self._finite) == 2
        centres, centre = list(rough), rough[0] if rough else typical
        frame = self._frame(centre, min([*rough, *region, centre]))
        if not frame.core and self._finite:
            spread, shift = reach.local(self._finite[0])
            if spread == 0 < shift:
                # At an end like that of a variance, the solution bends on the scale of the drift.
                centres.append(self._finite[0])
        first, last = map(frame.warp, self._cut)
        peaks = [p for x in centres or [centre] for p in self._peaks(frame, x, x in walls)]
        wanted = [frame.warp(x) for x in region] or ([] if rough else [first, last])
        if wanted and not any(
            a - 1.5 * w <= wanted[0] and wanted[1] <= b + 1.5 * w for a, b, w in peaks
        ):
            peaks.append((wanted[0], wanted[1], max(peaks[0][2], (wanted[1] - wanted[0]) / 2)))
        if bounded and last - first <= 5 * min(peak[2] for peak in peaks):
            peaks = []
        return Density(np.array(peaks).reshape(-1, 3), frame.origin, frame.core)

    def _peaks(self, frame: Density, x: float, is_wall: bool) -> list[Peak]:
        first, last = map(frame.warp, self._cut)
        spread, shift = self._reach.local(x)
        slope = 1 / math.hypot(x - frame.origin, frame.core) if frame.core else 1.0
        y, travel = frame.warp(x), -shift * slope
        if frame.core:
            # Itô's term: in the logarithm, diffusion drifts too.
            travel += 0.5 * (spread * slope) ** 2 * (x - frame.origin) * slope
        if not (spread or shift):
            return [(y, y, last - first)]
        if spread == 0 and x in self._finite:
            inward = 1 if x == self._cut[0] else -1
            spread, travel = 0.25 * abs(self._reach.beyond(x, inward, 1.0) - x), 0.0
        width = max(0.7 * spread * slope, 0.1 * abs(travel), 1e-5 * (last - first))
        deviations = abs(travel) / max(spread * slope, 0.01 * abs(travel), 1e-300)
        self.travel = max(self.travel, deviations)
        # The point travels with the drift, and needs nodes all along its way.
        end = y + math.copysign(max(0.0, abs(travel) - width), travel)
        peaks = [(min(y, end), max(y, end), width)]
        if is_wall and deviations > 1 and spread:
            # Against a wall the drift leaves a layer as thin as diffusion over drift.
            peaks.append((y, y, spread * slope / (2 * deviations)))
        return peaks

    def _frame(self, centre: float, least: float) -> Density:
        """The logarithm where the standard deviation grows about in proportion, as for prices."""
        low = self._cut[0]
        origin = min(low, 0.0)
        if math.isinf(self._bounds[0]) or centre <= origin:
            return Density()
        spread, shift = self._reach.local(centre)
        nearby = centre + 0.01 * (centre - origin) * (-1 if centre == self._bounds[1] else 1)
        slope = (self._reach.local(nearby)[0] - spread) / (nearby - centre)
        if not slope * (centre - origin) > 0.7 * spread:
            return Density()
        depth = (3 * spread + max(0.0, shift)) / (centre - origin)
        core = max(least - origin, 1e-3 * (centre - origin)) * math.exp(-min(depth, 20.0))
        return Density(
            origin=origin, core=min(core, 1e-3 * (low - origin)) if low > origin else core
        )
