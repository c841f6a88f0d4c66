"""The search for two volatilities whose prices lie on either side of a quote.

The price of a barrier or a digital rises and falls, so it may pass the quote and come back between
two rungs of the search. Each search is a generator, so that those of a chain share their solves.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple, TypeVar

RUNG = 1.5
"""The largest factor by which one step changes the volatility."""
_GOLDEN = (3 - math.sqrt(5)) / 2
_NARROWEST = 1e-4
"""The least relative width of an interval in which a peak is sought."""
_FINEST = 1e-8
"""The least error asked of a price, as a share of the quote."""

Result = TypeVar("Result")
Steps = Generator[tuple[float, float], float, Result]
"""Yields a volatility and the error allowed in its price, and is sent that price."""


class Point(NamedTuple):
    """`excess` is the price less the quote."""

    volatility: float
    excess: float


class Bracket(NamedTuple):
    """`room` is how far the price is known to go beyond the quote, where it soon turns back."""

    below: Point
    above: Point
    room: float = math.inf


def bracket(
    quote: float, start: float, limits: tuple[float, float], accuracy: float
) -> Steps[Bracket | Point]:
    """One front moves down from the start and one up. Without a bracket, the nearest point."""

    def point(volatility: float, error: float = accuracy) -> Steps[Point]:
        """The price is refined until it is plain on which side it lies."""
        while True:
            excess = (yield volatility, error) - quote
            if abs(excess) > 2 * error or error <= _FINEST * quote:
                return Point(volatility, excess)
            error = max(error / 30, _FINEST * quote)

    def peak(left: Point, middle: Point, right: Point) -> Steps[Bracket | Point]:
        """A golden-section search for the price nearest the quote, while that could reach it."""
        while right.volatility > left.volatility * (1 + _NARROWEST):
            gap = abs(middle.excess)
            if gap > 2 * (max(abs(left.excess), abs(right.excess)) - gap) + 4 * min(
                accuracy, gap / 8
            ):
                break
            is_right = right.volatility * left.volatility > middle.volatility**2
            far = right if is_right else left
            volatility = middle.volatility * (far.volatility / middle.volatility) ** _GOLDEN
            new = yield from point(volatility, min(accuracy, max(gap / 30, _FINEST * quote)))
            a, b = sorted((middle, new))
            if _straddle(middle, new):
                before, after = (middle, right) if is_right else (left, middle)
                return _ordered(before if start < volatility else after, new, abs(new.excess))
            left, middle, right = (left, a, b) if abs(a.excess) < abs(b.excess) else (a, b, right)
        return middle

    path = [(yield from point(start))]
    nearest = path[0]
    while (path[0].volatility, path[-1].volatility) != limits:
        for end, factor in ((0, 1 / RUNG), (-1, RUNG)):
            last = path[end]
            if last.volatility == limits[end]:
                continue
            new = yield from point(min(max(last.volatility * factor, limits[0]), limits[1]))
            if _straddle(last, new):
                return _ordered(last, new)
            path = [*path, new] if end else [new, *path]
            three = path[-3:] if end else path[:3]
            if len(three) == 3 and abs(last.excess) <= min(abs(x.excess) for x in three):
                if isinstance(found := (yield from peak(*three)), Bracket):
                    return found
                new = found
            nearest = min(nearest, new, key=lambda x: abs(x.excess))
    return nearest


def _straddle(a: Point, b: Point) -> bool:
    return (a.excess > 0) != (b.excess > 0)


def _ordered(a: Point, b: Point, room: float = math.inf) -> Bracket:
    return Bracket(b, a, room) if a.excess > 0 else Bracket(a, b, room)
