"""The condition of Tordeux and Voltchkova, as rows of their extended matrix.

The unknowns at an end are a ghost point and one λ_j for each interpolation node z_j. Here λ_j is
the response to u - ψ, where the paper takes that to u and subtracts that to the exterior solution
ψ afterwards; the matrix and the solution are the same.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import mpmath
import numpy as np
from scipy import sparse

from parabolix.assembly.linear.ends import Layers
from parabolix.assembly.recent import recent
from parabolix.assembly.transparent.outside import Outside
from parabolix.jit.compilation import Array
from parabolix.operators.bordered import Bordered
from parabolix.operators.system import Part, Patches


@cache
def interpolant(count: int) -> tuple[Array, Array]:
    """z and q with Σ q_j·z / (z + z_j) = √z at the nodes z_j = 1, 2, ½, 4, ¼, …"""
    nodes = [2.0 ** ((j + 1) // 2 * (1 if j % 2 else -1)) for j in range(count)]
    context = mpmath.mp.clone()
    context.dps = 50  # A Cauchy matrix loses many digits.
    matrix = context.matrix([[context.mpf(a) / (a + b) for b in nodes] for a in nodes])
    weights = context.lu_solve(matrix, [context.sqrt(z) for z in nodes])
    return np.array(nodes), np.array([float(q) for q in weights])


def ghost_layers(outside: Outside, count: int) -> Layers:
    ghost = float(outside.position(outside.spacing))
    labels = [("ghost", 1), ("ρ" if outside.side else "λ", count)]
    return Layers(ghost, np.zeros((3, count + 1)), np.array([ghost]), np.eye(count + 1, 1), labels)


def with_extended_rows(
    part: Part, ends: Sequence[tuple[Outside, int]], core: slice, start: float
) -> tuple[Part, list[int]]:
    """The part with the rows of these ends filled in, and the algebraic rows among them."""
    (size,) = part.shape
    rows, own = sparse.lil_array((size, size)), np.ones(size)
    layout = []
    for outside, count in ends:
        sign, h, a = outside.sign, outside.spacing, outside.diffusion
        node = core.stop - 1 if outside.side else core.start
        ghost, responses = node + sign, node + sign * np.arange(2, count + 2)
        z, q = interpolant(count)
        (reaction,) = outside.bound.constants((outside.exterior.reaction,))
        slope = -outside.drift / (2 * a) - sign * q.sum() / math.sqrt(a)
        # Minus the paper's row: (upper - lower neighbour) - 2h·(slope·u + Σ residue_j·λ_j).
        triple = np.array([sign, 2 * h * slope, -sign])
        rows[ghost, [node - sign, node, ghost]] = triple
        rows[ghost, responses] = 2 * h * sign * q * z / math.sqrt(a)
        rows[responses, responses] = -(outside.drift**2 / (4 * a) + z - reaction)
        rows[responses, node] = 1.0
        own[ghost], own[responses] = 0.0, 0.0
        layout.append((outside, ghost, responses, triple))
    border = rows.tocsr()

    def patches(t: float) -> Patches:
        found = list(part.patches(t))
        for outside, ghost, responses, triple in layout:
            points = outside.position(outside.spacing * np.array([-1.0, 0.0, 1.0]))
            free = outside.bound.raw(outside.exterior.free_solution, [points], t) + np.zeros(3)
            found += [(ghost, -triple @ free), (responses, -free[1])]
        return found

    def operator(t: float) -> Bordered:
        return Bordered(part.operator(t).shifted(own, 0.0).tocsr() + border, core)

    changed = replace(
        part,
        operator=recent(operator, part.steady, start),
        patches=patches,
        steady_forcing=False,
        factors=None,
    )
    return changed, [ghost for _, ghost, _, _ in layout]
