"""Which times differ only by rounding, and so are one date."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from parabolix.finance.instruments._numbers import Floats, Numbers

TODAY = 1e-12
"""A time nearer to zero is what rounding has left of a difference."""
_DOUBLE = 4e-12
"""The solver merges dates that are closer than this share of the span, or a little less."""
_SINGLE = 2e-6
"""Enough for the sum of a year's daily steps in float32. In a year it is a minute."""


def _was_single(times: Numbers) -> Any:
    """Whether float32 holds it exactly, though it is no short fraction such as 1.25."""
    mantissa, _ = np.frexp(times)
    return (mantissa * 2**24 % 1 == 0) & (mantissa * 2**12 % 1 != 0)


def same_date(a: Numbers, b: Numbers, span: float = 0.0) -> Any:
    """A small gap between doubles, such as 1e-9, is meant; only float32 explains one so wide."""
    share = np.where(_was_single(a) | _was_single(b), _SINGLE, _DOUBLE)
    return abs(a - b) <= np.maximum(share * np.maximum(abs(a), abs(b)), TODAY + _DOUBLE * span)


def common_dates(times: Floats, span: float) -> dict[float, float]:
    """For each time that must move, the time that stands for its date."""
    distinct = sorted({0.0, *np.ravel(times).tolist()})
    widest = max(_SINGLE * max(distinct[-1], -distinct[0]), TODAY + _DOUBLE * span)
    if all(b - a > widest for a, b in pairwise(distinct)):
        return {}
    times = np.array(distinct)
    is_same = same_date(times[:-1], times[1:], span)
    moves: dict[float, float] = {}
    for group in np.split(times, np.flatnonzero(~is_same) + 1):
        if group.size > 1:
            own = group.tolist()
            best = min(own, key=lambda time: (time != 0, bool(_was_single(time)), len(repr(time))))
            moves |= {time: best for time in own if time != best}
    return moves


def in_order(payments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Sorted by their `time`. Those of one date keep their order."""
    if len(payments) < 2:
        return payments
    moves = common_dates(np.array([paid.time for paid in payments]), 0.0)
    return tuple(sorted(payments, key=lambda paid: moves.get(paid.time, paid.time)))
