"""A cache for what a march asks for again and again at the same time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from parabolix.operators.system import StepMeans

T = TypeVar("T")


@np.errstate(all="ignore")
def quietly(function: Callable[[Any], T], t: Any) -> T:
    return function(t)


def recent(
    function: Callable[[Any], T],
    steady: bool,
    start: float,
    means: StepMeans | None = None,
    *,
    only_means: bool = False,
) -> Callable[[Any], T]:
    """Remembers the one result of a steady function, or those for the last two times.

    With `only_means`, the function is the same throughout a step that has means.
    """
    results: dict[Any, T] = {}

    def remembered(t: float) -> T:
        key: Any = None if steady else t
        if means and means.samples and not steady:
            key = (None if only_means else key, means.samples)
        if key not in results:
            if len(results) > 1:
                del results[next(iter(results))]
            results[key] = quietly(function, np.float64(start if steady else t))
        return results[key]

    return remembered
