"""The choice of difference formula for first derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np

from parabolix.errors import ProblemError
from parabolix.operators.compilation import Array
from parabolix.symbolic.stencils import three_point_weights

RULES = ("central", "central-a", "upwind", "mixed")


def check_rule(convection: Any) -> None:
    if convection not in RULES:
        raise ProblemError(f"Unknown convection {convection!r}. Known: {', '.join(RULES)}.")


def weights_of(rule: str, below: Any, above: Any) -> Array:
    """(3, ...) weights for the spacings below and above each node."""
    weights = np.empty((3, *np.shape(below)))
    weights[0], weights[1], weights[2] = three_point_weights(rule)({}, below, above)
    return weights


def central_rule(convection: str) -> str:
    return "central-a" if convection == "central-a" else "central"


def drift_weights(
    convection: str, below: Any, above: Any, second: Array, diffusion: Any, drift: Any
) -> Array:
    """The weights of the first derivative; the one-sided rules look at the coefficients."""
    central = weights_of(central_rule(convection), below, above)
    if convection.startswith("central"):
        return central
    upwind = np.where(
        drift > 0, weights_of("forward", below, above), weights_of("backward", below, above)
    )
    if convection == "upwind":
        return upwind
    # A negative neighbour is exactly a cell Péclet number above 2.
    row = diffusion * second + drift * central
    return np.where((row[0] < 0) | (row[2] < 0), upwind, central)
