"""Ends at which the solution behaves like a fractional power of the distance.

Where the diffusion a vanishes, or the drift b has a pole, the power is 1 − lim x·b/a.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp

from parabolix.grids.automatic.fitted import SizeConstraint
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import jet, jets_in
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.frozen import pointwise
from parabolix.symbolic.parsing.equation import has_pole, value_at

_OFFSETS = np.array([1e-9, 1e-7])
"""Shares of the axis at which the limit is taken."""
_WHOLE = 0.02
"""A power this near a whole number is no fraction."""
_UNRESOLVED = {True: 1e-10, False: 1e-4}
"""The share of the power that may lie in the first cell, on one axis and on several."""
_LEAST_CELL = 1e-80


class PowerEnd(NamedTuple):
    """An end that is fixed, or else a forward equation's, with the diffusion and the drift."""

    unknown: int
    axis: int
    side: int
    is_fixed: bool
    coefficients: tuple[sp.Expr, sp.Expr]


@once_per_form
def power_ends(form: Form) -> list[PowerEnd]:
    """The ends that may be such, whatever the parameters."""
    found = []
    for (k, component), (axis, x) in product(enumerate(form.components), enumerate(form.space)):
        balance = component.balance
        if balance.rest.has(Optimum):
            continue
        diffusion, drift = pointwise(balance, balance.rest, k, axis)
        for _, factor, flux in (each for each in balance.fluxes if each.axis == axis):
            drift += factor * partial(partial(flux, jet(k, axis)), x) / balance.mass
        both = sp.Tuple(diffusion, drift)
        if jets_in(both) or both.has(*form.equations.nonlocal_symbols) or diffusion == 0:
            continue
        for side, (end, place) in enumerate(
            zip(component.ends[axis], form.bounds[axis], strict=True)
        ):
            counts = end.kind == "value" or (end.kind == "free" and component.generator)
            if not counts or place.is_infinite:
                continue
            if has_pole(drift, x, place) or value_at(diffusion, x, place) == 0:
                found.append(PowerEnd(k, axis, side, end.kind == "value", (diffusion, drift)))
    return found


@np.errstate(all="ignore")
def powers(form: Form, members: ParameterBatch, end: PowerEnd, edges: Sequence[Array]) -> Array:
    """Each member's if it is a fraction below 2, and else NaN. Other variables stand midway."""
    nodes = edges[end.axis]
    distances = (1 - 2 * end.side) * np.ptp(nodes, axis=1, keepdims=True) * _OFFSETS
    point = [each[:, each.shape[1] // 2, None] for each in edges]
    point[end.axis] = nodes[:, -end.side, None] + distances
    diffusion, drift = form.formula(end.coefficients)(members.values, *point)
    diffusion = diffusion + 0 * distances
    near, further = (1 - distances * drift / diffusion).T
    # A diffusion that vanishes like x² never reaches its end.
    is_reached = diffusion[:, 1] / diffusion[:, 0] < (_OFFSETS[1] / _OFFSETS[0]) ** (2 - _WHOLE)
    is_fraction = (abs(near - 1) > _WHOLE) & (near < 2 - _WHOLE) & (abs(near - further) < 0.1)
    is_possible = near > _WHOLE if end.is_fixed else near < 1
    return np.where(is_reached & is_fraction & is_possible, near, np.nan)


def graded_ends(
    form: Form, members: ParameterBatch, edges: Sequence[Array]
) -> Iterator[SizeConstraint]:
    """The error falls only as that power of the first cell, so the cells shrink geometrically."""
    for end in (each for each in power_ends(form) if each.is_fixed):
        nodes, found = edges[end.axis], powers(form, members, end, edges)
        rows = np.flatnonzero(found == found)
        shares = np.maximum(_UNRESOLVED[len(form.space) == 1] ** (1 / found[rows]), _LEAST_CELL)
        yield SizeConstraint(
            end.axis, rows, nodes[rows, -end.side], shares * np.ptp(nodes[rows], axis=1)
        )
