"""Where fixed boundary values jump, or a density has no slope. No grid is right next to those."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import permutations, product
from typing import Any

import numpy as np
import sympy as sp

from parabolix.grids.features.power_ends import power_ends, powers
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import along
from parabolix.symbolic.calculus.functions import JUMPING
from parabolix.symbolic.calculus.kinks import kinks_along
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.closures import EndRelation

_NEAR = 0.025
"""A distance that counts as near, as a share of the length of an axis."""
Place = tuple[int, sp.Expr]
"""An axis, and a position along it."""


def _fixed_faces(form: Form, axis: int) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    for end, position in zip(form.hints.ends[axis], form.bounds[axis], strict=True):
        if isinstance(end, EndRelation) and not any(end.weights[1:]):
            yield position, (end.data / end.weights[0]).xreplace({form.space[axis]: position})


@once_per_form
def _suspects(form: Form) -> list[tuple[Place, Place, sp.Expr]]:
    """Pairs of places at whose crossing the boundary values may jump, and by how much if known."""
    found = []
    for (j, x), (k, y) in permutations(enumerate(form.space), 2):
        for face, value in _fixed_faces(form, j):
            jumps = kinks_along(value, y, form.variables)[0] if value.has(*JUMPING) else ()
            found += [((j, face), (k, jump), sp.S.One) for jump in jumps]
        for (a, one), (b, other) in product(_fixed_faces(form, j), _fixed_faces(form, k)):
            if j < k and (gap := one.xreplace({y: b}) - other.xreplace({x: a})) != 0:
                found.append(((j, a), (k, b), sp.S.One if gap.has(sp.zoo, sp.nan) else gap))
    return found


def is_near_singularity(
    form: Form,
    members: ParameterBatch,
    vectors: Sequence[Array],
    trusted: Sequence[Array],
    times: Array,
) -> Any:
    """Flags points of a lattice, for a single member; none, if that would leave no point."""
    flags: Any = False
    lengths, t = list(map(np.ptp, trusted)), times[0, -1]
    points = [along(x, k, len(vectors)) for k, x in enumerate(vectors)]
    for *places, gap in _suspects(form):
        near = abs(form.formula(gap)(members.values, *points, t)) > 1e-12
        for axis, position in places:
            distance = abs(points[axis] - members.constants((position,))[0, 0])
            near = near & (distance < _NEAR * lengths[axis])
        flags = flags | near
    for end in (each for each in power_ends(form) if not each.is_fixed):
        if powers(form, members, end, [*trusted, times])[0] < 1:
            distance = abs(points[end.axis] - trusted[end.axis][0, end.side])
            flags = flags | (distance < _NEAR * lengths[end.axis])
    return False if np.all(flags) else flags
