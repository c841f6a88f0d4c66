"""Reductions for the short vectors of a small solve, on which NumPy's own are mostly overhead."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from parabolix.jit.compilation import Array, routine


@routine
def _extremes(values: Array) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for value in values:
        if np.isnan(value):
            return np.nan, np.nan
        low, high = value if value < low else low, value if value > high else high
    return low, high


def extremes(values: Any) -> tuple[float, float]:
    """The least and the largest value, both NaN if any is."""
    if not isinstance(values, np.ndarray):
        return values, values
    if values.ndim == 0:
        return values.item(), values.item()
    if values.size > 2000:
        return values.min(), values.max()
    flat = values.ravel()
    # One type of argument, so that one kernel is compiled.
    return _extremes(
        flat if flat.dtype.char == "d" and flat.flags.writeable else flat.astype(float)
    )


def all_finite(values: Any) -> bool:
    low, high = extremes(values)
    return bool(low > -math.inf and high < math.inf)


def any_true(flags: Any) -> bool:
    return bool(np.count_nonzero(flags) if isinstance(flags, np.ndarray) else flags)
