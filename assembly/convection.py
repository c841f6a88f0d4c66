"""The choice of difference formula for first derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.symbolic.stencils.weights import three_point_weights

RULES = ("central", "central-a", "upwind", "mixed")


def check_rule(convection: Any) -> None:
    if convection not in RULES:
        raise ProblemError(f"Unknown convection {convection!r}. Known: {', '.join(RULES)}.")


def weights_of(below: Any, above: Any, *rules: str) -> Array:
    """For each rule, (3, ...) weights for the spacings below and above each node."""
    weights = np.empty((3 * len(rules), *getattr(below, "shape", ())))
    for k, row in enumerate(three_point_weights(rules).function({}, below, above)):
        weights[k] = row
    return weights.reshape(-1, 3, *weights.shape[1:])


def central_rule(convection: str) -> str:
    return "central-a" if convection == "central-a" else "central"


def drift_weights(
    convection: str, below: Any, above: Any, second: Array, diffusion: Any, drift: Any
) -> Array:
    """The weights of the first derivative by a one-sided rule, which looks at the coefficients."""
    central, forward, backward = weights_of(below, above, "central", "forward", "backward")
    upwind: Array = np.where(drift > 0, forward, backward)
    if convection == "upwind":
        return upwind
    # A negative neighbour is exactly a cell Péclet number above 2.
    row = diffusion * second + drift * central
    return np.asarray(np.where((row[0] < 0) | (row[2] < 0), upwind, central))
