"""One end of an axis in numbers: how the value just outside the unknowns follows from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.reductions import all_finite
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.stencils.closures import (
    ZERO_CURVATURE,
    EndRelation,
    extrapolation_weights,
    ghost_weights,
)


@dataclass
class Layers:
    """Auxiliary unknowns beyond an end, listed from the inside out.

    Coefficients are read at `neighbour`, the next node of the continued grid. `weights` are the
    rows (inward, centre, outward) per unit of diffusion there. Data is read at `samples`, and
    `lift` maps those values to the layers.
    """

    neighbour: float
    weights: Array
    samples: Array
    lift: Array
    labels: Sequence[tuple[str, int]]

    @property
    def count(self) -> int:
        return int(self.weights.shape[1])


@cache
def _straight_halo(side: int) -> tuple[float, ...]:
    """Zero curvature has no data, and the same weights at any spacing."""
    end, inner, _ = ghost_weights(side)({}, 0.0, 0.0, 1.0, 1.0)
    return end, inner, 0.0, 0.0


@dataclass
class End:
    """`kind` says what the halo, the value next beyond the outermost unknown, is:

    - fixed: the end node itself, given by a Dirichlet condition;
    - ghost: a mirrored point, eliminated with the condition;
    - free: a mirrored point, extrapolated, where the equation needs no condition;
    - open: nothing, as a transparent condition takes over;
    - wrapped: the unknown at the other end.
    """

    kind: Literal["fixed", "ghost", "free", "open", "wrapped"]
    side: int
    position: Any
    spacings: tuple[Any, Any]
    name: str
    relation: EndRelation = ZERO_CURVATURE
    layers: Layers | None = None

    @property
    def edge(self) -> slice:
        return slice(-1, None) if self.side else slice(1)

    @property
    def is_linear(self) -> bool:
        return self.kind == "ghost" and self.relation is ZERO_CURVATURE

    def halo(
        self, bound: BoundProblem, face: Sequence[Any], t: Any, one_sided: bool
    ) -> Sequence[Any]:
        """Weights of the three outermost unknowns and of the boundary data in the halo value."""
        if self.kind == "free" and not one_sided:
            return (*extrapolation_weights()({}, *self.spacings), 0.0)
        if self.relation is ZERO_CURVATURE:
            return _straight_halo(self.side)
        weights = bound.raw(self.relation.weights, face, t)
        if self.kind == "fixed":
            end, inner, data = 0.0, 0.0, np.divide(1.0, weights[0])
        else:
            end, inner, data = ghost_weights(self.side)({}, *weights, np.float64(self.spacings[0]))
        if not all_finite(end + inner + data):
            good = np.isfinite(end + inner + data)
            shown = tuple(map(bound.form.show, self.relation.weights))
            raise ProblemError(
                f"The condition at {self.name} says nothing about the solution at "
                f"{bound.where(~good, face, t)}: its weights {shown} are zero or not finite."
            )
        return end, inner, 0.0, data
