"""What users write for the grid along one axis."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from parabolix.errors import ProblemError, whole_number
from parabolix.jit.compilation import Array
from parabolix.operators.reductions import extremes

FEWEST_INTERVALS = 4


@dataclass(frozen=True)
class Uniform:
    """`intervals` equal intervals.

    `node_at` puts a node on each of the given points and `midway` puts each halfway between two
    nodes; the spacing then varies slightly. Points may hold parameters.
    """

    intervals: int
    _: KW_ONLY
    node_at: Any = ()
    midway: Any = ()

    def __post_init__(self) -> None:
        whole_number(self.intervals, "The number of intervals", FEWEST_INTERVALS)


@dataclass(frozen=True)
class Sinh:
    """Nodes `center + width·sinh(ξ)` for evenly spaced ξ: densest within `width` of the centre.

    With several centres, and one width or one for each, the densities add up. `node_at` and
    `midway` are as for `Uniform`.
    """

    intervals: int
    center: Any
    width: Any
    _: KW_ONLY
    node_at: Any = ()
    midway: Any = ()

    def __post_init__(self) -> None:
        whole_number(self.intervals, "The number of intervals", FEWEST_INTERVALS)


def given_nodes(given: Any, name: str) -> Array:
    try:
        nodes = np.array(given, dtype=float)
    except (TypeError, ValueError):
        nodes = np.zeros(())
    if nodes.ndim != 1:
        raise ProblemError(
            f"The grid of {name} must be a number of intervals, an array of nodes, Uniform or "
            f"Sinh; got {given!r}."
        )
    if nodes.size <= FEWEST_INTERVALS:
        raise ProblemError(
            f"The grid of {name} is too short: {nodes.size} nodes, where {FEWEST_INTERVALS + 1} "
            "are the least."
        )
    check_sorted(nodes, name)
    return nodes


def check_sorted(nodes: Array, name: str) -> None:
    least, largest = extremes(nodes[1:] - nodes[:-1])
    if not (least > 0 and largest < math.inf):
        k = int(np.argmin((np.diff(nodes) > 0) & np.isfinite(np.diff(nodes))))
        raise ProblemError(
            f"The nodes of {name} must be finite, sorted and strictly increasing, but "
            f"{nodes[k]:.17g} is followed by {nodes[k + 1]:.17g}."
        )
