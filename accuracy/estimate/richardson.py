"""Richardson extrapolation, and the error that is left after it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import Array, routine, subroutine
from parabolix.operators.tolerances import ATTAINABLE

_SLOWEST = 0.4
"""The lowest order that counts as convergence. A square root at an end gives a half."""
_HIGHEST_ORDER = 4.0
_TREND = 0.2
"""Two changes that are both below this share of the one before them converge, in either order."""
_NEAR = 0.3
"""An order within this share of 1 or 2 counts as that. Erratic levels often look like first order
once, so that takes a fourth level."""
_SAFETY, _DOUBT = 1.5, 0.25
"""The factor on the sum of a series of changes, and what is taken off its observed order."""
_GAINED = 1.5
"""The orders that extrapolation gains: 1 at a kink, and 2 where all is smooth."""
SMOOTH = 0.001
"""The share of a level's error that may be erratic even in a problem without a free boundary."""
_FOURTH_ORDER = 2 / 15
"""Where extrapolations are seen to gain two orders, twice the rest of their series."""
_LEFT_AT_FIRST = 0.05
"""With only three levels, extrapolation never counts as leaving less of a level's error."""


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
def _largest(samples: Array, emphasis: Array, back: int, older: float, newer: float) -> float:
    """The largest change up to the level `back` from the end, if the gains extrapolate each."""
    largest = 0.0
    for p in range(emphasis.size):
        y, z = samples[-back - 1, p], samples[-back, p]
        before = y + older * (y - samples[-back - 2, p]) if older else y
        largest = max(largest, emphasis[p] * abs(z + newer * (z - y) - before))
    return largest


@subroutine
def _observed_order(a: float, b: float, c: float, last: float, previous: float) -> float:
    """From the changes between three spacings, by bisection."""
    order, step = _HIGHEST_ORDER / 2, _HIGHEST_ORDER / 4
    for _ in range(6):
        is_higher = previous * (b**order - c**order) > last * (a**order - b**order)
        order, step = order + (step if is_higher else -step), step / 2
    return order


@subroutine
def _left_by_extrapolation(
    spacings: Array, samples: Array, emphasis: Array, order: float, is_smooth: bool
) -> float:
    """The last change between extrapolations, and the one before as it would have fallen since."""
    change = latest = 0.0
    for back in range(1, min(spacings.size - 1, 3)):
        a, b, c = spacings[-back - 2], spacings[-back - 1], spacings[-back]
        older, newer = 1 / ((a / b) ** order - 1), 1 / ((b / c) ** order - 1)
        weight = (spacings[-1] / c) ** (order + _GAINED) / min(1.0, (b / c) ** order / 2 - 0.5)
        largest = _largest(samples, emphasis, back, older, newer)
        if (
            back == 2
            and is_smooth
            and a == 2 * b == 4 * c
            and abs(largest - 16 * latest) < largest / 4
        ):
            return latest * _FOURTH_ORDER
        # Changes that do not even halve are noise, as of rounding, and one sample may be low.
        change = max(change * (2 if latest > largest / 2 else 1), weight * largest)
        latest = largest
    return change


@subroutine
def _assess(spacings: Array, samples: Array, emphasis: Array, erratic: float, out: Array) -> None:
    """Fills `out` as an `Estimate` of one member."""
    a, b, c, levels = spacings[-3], spacings[-2], spacings[-1], spacings.size
    last, previous = _largest(samples, emphasis, 1, 0, 0), _largest(samples, emphasis, 2, 0, 0)
    scale = finite = 0.0
    for p in range(emphasis.size):
        scale = max(scale, abs(samples[-1, p]))
        finite += 0 * (samples[-1, p] + samples[-2, p] + samples[-3, p])
    noise, order = ATTAINABLE * scale / c, _observed_order(a, b, c, last, previous)
    # One change may be small by chance, and so the next one larger, within a trend that holds.
    earliest = _largest(samples, emphasis, 3, 0, 0) if levels > 3 else 0.0
    converges = order >= _SLOWEST or max(last, previous) <= _TREND * earliest or last <= noise
    # Unextrapolated, the error is the rest of a series. Its last terms may be small by chance, as
    # where errors of two orders cancel, so each earlier one counts as it would have fallen since.
    term = max(last, previous * (b * b - c * c) / (a * a - b * b))
    if levels > 3:
        term = max(term, earliest * (b * b - c * c) / (spacings[-4] * spacings[-4] - a * a))
    gain, error = 0.0, _SAFETY * term / ((b / c) ** min(max(order - _DOUBT, _DOUBT), 2.0) - 1)
    whole = 2.0 if order > 2 * (1 - _NEAR) else 1.0
    if max(last, previous) <= noise:
        error = max(last, max(previous, ATTAINABLE * scale))
    elif order > 2 * (1 + _NEAR):
        # Faster than the scheme can be: two errors may be cancelling, or be alike by chance.
        error = max(error, term if levels > 3 else 2 * term)
    elif abs(order - whole) <= _NEAR * whole and (whole == 2 or levels > 3):
        newer = 1 / ((b / c) ** whole - 1)
        least = max(erratic, 0.0 if levels > 3 else _LEFT_AT_FIRST) * newer * last
        is_smooth = whole == 2 and erratic <= SMOOTH
        left = _left_by_extrapolation(spacings, samples, emphasis, whole, is_smooth)
        left = max(left, max(least, noise))
        gain, error = (newer, left) if left < error else (gain, error)
    out[0], out[1], out[2], out[3] = gain, error + finite, last, previous
    out[4] = 0.0 if converges else last


@routine
def _assess_each(
    spacings: Array, samples: Array, emphasis: Array, erratic: float, out: Array
) -> None:
    for k in range(samples.shape[1]):
        _assess(spacings, samples[:, k], emphasis, erratic, out[:, k])


def estimate(
    refinements: Sequence[int], samples: Array, emphasis: Array, erratic: float
) -> Estimate:
    """`samples` is (levels, members, points), coarsest level first and at least three.

    `emphasis` is 1 on the points in the region, and less on those around it. The share `erratic`
    of a level's error may follow no order, so that extrapolation leaves it.
    """
    out = np.empty((5, samples.shape[1]))
    _assess_each(np.array([1 / k for k in refinements]), samples, emphasis, erratic, out)
    return Estimate(*out)
