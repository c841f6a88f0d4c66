"""The coefficients of one linear equation on the grid, checked as they are evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.assembly import posedness
from parabolix.assembly.averaging import is_rough, on_grid
from parabolix.assembly.linear.axes import Grid
from parabolix.assembly.linear.singular_ends import with_centres, with_limits_at_free_ends
from parabolix.assembly.posedness import Site
from parabolix.operators.reductions import all_finite, extremes
from parabolix.symbolic.binding.bound import lattice

_NAMES = ("The diffusion", "The drift", "The reaction")
_AT_A_CENTRE = " The exception is a centre of symmetry, like r = 0 in u_r / r: give it Neumann(0)."


def coefficients(grid: Grid, k: int, expressions: tuple[Any, ...], t: Any) -> list[Any]:
    """Diffusion, drift and reaction along axis k: finite, parabolic, and fitting the ends."""
    bound, coordinates = grid.bound, grid.coordinates
    values = with_centres(grid, k, expressions, t)
    if not all(map(all_finite, values)):
        values = with_limits_at_free_ends(grid, expressions, values, t)
        for order, name in enumerate(_NAMES):
            advice = _AT_A_CENTRE if order == 1 else ""
            bound.finite(values[order], expressions[order], coordinates, t, name, advice)
    for order in (1, 2) if len(grid.axes) == 1 else ():
        # Sampled at the nodes, a jump in one of these would cost an order of accuracy.
        if grid.axes[0].cyclic or is_rough(bound.form, expressions[order]):
            real, averaged = grid.axes[0].real, grid.data(expressions[order], t, _NAMES[order])
            values[order] = on_grid(values[order], grid.shape)
            values[order][..., real] = averaged[..., real]
    if not grid.parabolic:
        return values
    site = Site(bound, 0, coordinates, t)
    if extremes(values[0])[0] < 0:
        posedness.check_diffusion(site, values[0])
        values[0] = np.maximum(values[0], 0.0)
    for end in grid.axes[k].ends:
        if end.kind == "free":
            posedness.check_free_end(site, k, end.side, end.position, *values[:2])
        elif end.kind in ("fixed", "ghost") and not end.is_linear:
            posedness.check_condition(site, k, end.side, end.position, *values[:2])
    return values


def _thinned(grid: Grid, most: int) -> list[Any]:
    count = max(2, round(most ** (1 / len(grid.axes))))
    picks = (np.linspace(0, a.size - 1, min(a.size, count)).astype(int) for a in grid.axes)
    return lattice([a.coordinates[pick] for a, pick in zip(grid.axes, picks, strict=True)])


def check_mixed_terms(grid: Grid, times: Sequence[float]) -> None:
    bound, rates, points = grid.bound, grid.bound.form.rates, _thinned(grid, 4000)
    moves = bound.depends_on_time(*rates.diffusion, *(c for _, _, c in rates.mixed))
    for t in times if moves else times[:1]:
        mixed = {(i, j): bound.raw(c, points, t) for i, j, c in rates.mixed}
        diffusions = [abs(each) for each in bound.raw(rates.diffusion, points, t)]
        posedness.check_correlations(Site(bound, 0, points, t), diffusions, mixed)


def largest_growth(grid: Grid, times: Sequence[float]) -> float:
    bound, reaction = grid.bound, grid.bound.form.rates.reaction
    values = (bound.raw(reaction, grid.coordinates, t) for t in times)
    return max(float(np.nanmax(v) if isinstance(v, np.ndarray) else v) for v in values)
