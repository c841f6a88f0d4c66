"""Richardson extrapolation, and the error that is left after it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parabolix.operators.compilation import Array, routine, subroutine

_ROUNDING = 1e-14
_SLOWEST = 0.4
"""The lowest order that counts as convergence. A square root at an end gives a half."""
_TREND = 0.2


class Estimate(NamedTuple):
    """The best value is finest + `gain`·(finest − next finest), and is off by about `error`."""

    gain: Array
    error: Array
    last: Array
    """The largest change from the next finest level to the finest."""
    previous: Array
    doubt: Array
    """The largest change that the levels have not yet been seen to shrink; 0 if they converge."""


@subroutine
def _assess(
    spacings: Array, samples: Array, emphasis: Array, scale: float, last: float, previous: float
) -> tuple[float, float]:
    levels = spacings.size
    noise = _ROUNDING * scale / spacings[-1]
    if max(last, previous) <= noise:
        return 0.0, max(last, previous, _ROUNDING * scale)
    a, b, c = spacings[-3], spacings[-2], spacings[-1]
    observed = 0.0
    while observed < 4 and previous * (b ** (observed + 0.05) - c ** (observed + 0.05)) > last * (
        a ** (observed + 0.05) - b ** (observed + 0.05)
    ):
        observed += 0.05
    # Unextrapolated, the error is the rest of a series; its last term may be small by accident.
    assumed = min(max(observed - 0.25, 0.25), 2.0)
    term = max(last, previous * (b * b - c * c) / (a * a - b * b))
    gain, error = 0.0, 1.5 * term / ((b / c) ** assumed - 1)
    order = 2.0 if observed > 1.4 else 1.0
    if observed > 1.3 * order and order == 2:
        # Faster than the scheme can be: two errors may be cancelling.
        return gain, max(error, term)
    # Erratic levels often look like first order once.
    if abs(observed - order) > 0.3 * order or (order == 1 and levels == 3):
        return gain, error
    change = latest = 0.0
    for back in range(1, min(levels - 1, 3)):
        a, b, c = spacings[-back - 2], spacings[-back - 1], spacings[-back]
        older, newer = 1 / ((a / b) ** order - 1), 1 / ((b / c) ** order - 1)
        # The change before the last counts too, as it would have fallen at the next order up.
        weight = (spacings[-1] / c) ** (order + 1.5) / min(1.0, (b / c) ** order / 2 - 0.5)
        largest = 0.0
        for p in range(emphasis.size):
            x, y, z = samples[-back - 2, p], samples[-back - 1, p], samples[-back, p]
            moved = z + newer * (z - y) - y - older * (y - x)
            largest = max(largest, emphasis[p] * abs(moved))
        # Changes that do not even halve are noise, as of rounding, and one sample may be low.
        change = max(change * (2 if latest > largest / 2 else 1), weight * largest)
        latest = largest
    newer = 1 / ((spacings[-2] / spacings[-1]) ** order - 1)
    change = max(change, noise, (0.05 if levels == 3 else 0.01) * newer * last)
    return (newer, change) if change < error else (gain, error)


@routine
def _assess_each(spacings: Array, samples: Array, emphasis: Array, out: Array) -> None:
    for k in range(samples.shape[1]):
        own, scale, last, previous, finite = samples[:, k], 0.0, 0.0, 0.0, 0.0
        earliest = 0.0
        for p in range(emphasis.size):
            if len(own) > 3:
                earliest = max(earliest, emphasis[p] * abs(own[-3, p] - own[-4, p]))
            scale, finite = (
                max(scale, abs(own[-1, p])),
                finite + 0 * (own[-1, p] + own[-2, p] + own[-3, p]),
            )
            last = max(last, emphasis[p] * abs(own[-1, p] - own[-2, p]))
            previous = max(previous, emphasis[p] * abs(own[-2, p] - own[-3, p]))
        gain, error = _assess(spacings, own, emphasis, scale, last, previous)
        out[0, k], out[1, k], out[2, k], out[3, k] = gain, error + finite, last, previous
        # Each change, in units of what the slowest convergence that counts would give.
        rate = last / (spacings[-2] ** _SLOWEST - spacings[-1] ** _SLOWEST)
        before = previous / (spacings[-3] ** _SLOWEST - spacings[-2] ** _SLOWEST)
        # A change may be small by chance, and the next one larger, within a trend that holds.
        converges = rate <= before or max(last, previous) <= _TREND * earliest
        is_rounding = last <= _ROUNDING * scale / spacings[-1]
        out[4, k] = 0.0 if converges or is_rounding else last


def estimate(refinements: Sequence[int], samples: Array, emphasis: Array) -> Estimate:
    """`samples` is (levels, members, points), coarsest level first and at least three.

    `emphasis` is 1 on the points in the region, and less on those around it.
    """
    out = np.empty((5, samples.shape[1]))
    _assess_each(np.array([1 / k for k in refinements]), samples, emphasis, out)
    return Estimate(*out)
