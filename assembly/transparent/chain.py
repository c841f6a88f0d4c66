"""`Transparent()`: auxiliary unknowns that continue the tridiagonal matrix beyond an end.

The chain acts like a grid whose cells grow very fast. Where the data outside is not zero, each
of its unknowns starts from the value that the data's own free evolution implies, and a few more
unknowns at its far end carry the amplitudes of the data's modes. So the extended system has no
forcing, and every scheme advances the exterior just as it advances the interior.
"""

from __future__ import annotations

import math

import numpy as np

from parabolix.assembly.linear.ends import Layers
from parabolix.assembly.transparent import zolotarev
from parabolix.assembly.transparent.outside import Outside
from parabolix.jit.compilation import Array, kernel
from parabolix.symbolic.conditions import Transparent

# The approximation is best for Laplace variables above this over the time span (tuned on
# calls and digitals, where anything from 2 to 5 does about equally well).
_SLOWEST = 2.0


@kernel
def _extend(
    diagonal: Array,
    couplings: Array,
    inward: float,
    outward: float,
    generator: Array,
    rows: Array,
    weights: Array,
) -> None:
    """Fills each layer's (inward, centre, outward) weights, and its value in terms of the modes.

    rows[0] and rows[1] are given: the modes at the end and at the next node.
    """
    length, modes = diagonal.size, generator.shape[0]
    radius = 2 * math.sqrt(inward * outward)
    gap = (math.sqrt(inward) - math.sqrt(outward)) ** 2
    scale = 1.0
    for j in range(length + modes):
        if j < length:
            centre = -gap - radius * diagonal[j]
            # Only products of off-diagonals are fixed; this split preserves constants, like a grid.
            scale = outward = -centre - inward
        else:
            inward, centre, outward = 0.0, generator[j - length, j - length], scale
        weights[0, j], weights[1, j], weights[2, j] = inward, centre, outward
        if j + 1 < length + modes:
            for m in range(modes):
                value = -centre * rows[j + 1, m] - inward * rows[j, m]
                for k in range(modes):
                    value += rows[j + 1, k] * generator[k, m]
                rows[j + 2, m] = value / outward
        if j + 1 < length:
            inward = radius * radius * couplings[j] / outward
    weights[2, length + modes - 1] = 0.0


def chain_layers(outside: Outside, condition: Transparent, convection: str) -> Layers:
    stencil = inward, _, outward = outside.stencil(convection)
    excess = (_SLOWEST / outside.clock + (math.sqrt(inward) - math.sqrt(outward)) ** 2) / (
        2 * math.sqrt(inward * outward)
    )
    least = math.sqrt(excess / (excess + 2))
    length = int(condition.unknowns or zolotarev.chain_length(least, condition.tol))
    modes = outside.modes[0].size
    rows, weights = np.empty((length + modes + 1, modes)), np.empty((3, length + modes))
    samples, lift = np.zeros(0), rows[1:]
    if modes:
        distances = np.concatenate(([0.0], outside.sample_distances))
        basis = outside.basis(distances)
        rows[:2] = basis[:2]
    _extend(
        *zolotarev.chain(least, length),
        inward,
        outward,
        outside.mode_generator(stencil),
        rows,
        weights,
    )
    if modes:
        samples, lift = outside.position(distances[1:]), rows[1:] @ np.linalg.inv(basis[1:])
    neighbour = float(outside.position(outside.spacing))
    if outside.origin is not None:
        weights /= (neighbour - outside.origin) ** 2
    labels = [("chain", length), ("mode", modes)]
    return Layers(neighbour, weights, samples, lift, labels)
