"""The error at a front, which passes from node to node and so converges unevenly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parabolix.accuracy.estimate.richardson import Estimate, estimate
from parabolix.jit.compilation import Array
from parabolix.operators.tolerances import ROUNDING

_SAFETY = 2.0
"""The factor on the largest change, each counted as it would have fallen at first order.

It is set by the Stefan and Richards families of `benchmarks/reliability.py`.
"""


def at_fronts(
    found: Estimate, refinements: Sequence[int], samples: Array, emphasis: Array, erratic: float
) -> Estimate:
    """What `estimate` has found, doubted unless the levels before showed the same order."""
    is_exact = np.maximum(found.last, found.previous) <= ROUNDING * abs(samples[-1]).max(axis=1)
    if len(refinements) < 4:
        return found._replace(doubt=np.where(is_exact, 0.0, np.maximum(found.last, found.previous)))
    earlier = estimate(refinements[:-1], samples[:-1], emphasis, erratic)
    first, second, third = earlier.previous, found.previous, found.last
    # Regular changes fall by one factor, so the middle one is the mean of the other two.
    is_regular = (found.gain > 0) & (abs(np.log(second**2 / (first * third))) < np.log(1.5))
    shares = refinements[-2] / refinements[-1], refinements[-3] / refinements[-1]
    uneven = _SAFETY * np.max([third, shares[0] * second, shares[1] * first], axis=0)
    is_trusted = is_regular | is_exact
    return found._replace(
        gain=np.where(is_trusted, found.gain, 0.0),
        error=np.where(is_trusted, found.error, uneven),
    )
