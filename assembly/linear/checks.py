"""Whether the problem is well posed on this grid, with these parameter values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.assembly.averaging import is_rough, on_grid
from parabolix.assembly.linear.axes import Grid
from parabolix.assembly.linear.ends import End
from parabolix.assembly.linear.singular_ends import with_centres, with_limits_at_free_ends
from parabolix.errors import ProblemError
from parabolix.operators.reductions import all_finite, any_true, extremes
from parabolix.symbolic.bound import lattice

_NAMES = ("The diffusion", "The drift", "The reaction")
_AT_A_CENTRE = " The exception is a centre of symmetry, like r = 0 in u_r / r: give it Neumann(0)."
_ROUNDING = 1e-12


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
    if extremes(values[0])[0] < 0:
        diffusion = np.asarray(values[0])
        _refuse_negative(grid, expressions[0], diffusion, t)
        values[0] = np.maximum(diffusion, 0.0)
    for end in grid.axes[k].ends:
        if end.kind == "free" or (end.kind in ("fixed", "ghost") and not end.is_linear):
            _check_end(grid, k, end, values[0], values[1], t)
    return values


def _refuse_negative(grid: Grid, expression: Any, diffusion: Any, t: Any) -> None:
    bound, form = grid.bound, grid.bound.form
    # Rounding is measured against the neighbours: far out the diffusion may be vastly larger.
    from scipy.ndimage import maximum_filter

    nearby = maximum_filter(np.abs(diffusion), 3) if diffusion.ndim else 0.0
    negative = diffusion < -_ROUNDING * nearby
    if not negative.any():
        return
    given, other = ("initial", "terminal")[:: form.direction]
    advice = (
        f"The time direction is probably wrong: give {other}= in place of {given}=, or check the "
        "equation's signs."
        if diffusion.max() <= 0
        else "It must not be negative anywhere on the grid."
    )
    raise ProblemError(
        f"The diffusion along the march, {form.show(expression)}, is negative "
        f"({diffusion[negative].flat[0]:.3g}) at {bound.where(negative, grid.coordinates, t)}. "
        + advice
    )


def _check_end(grid: Grid, k: int, end: End, diffusion: Any, drift: Any, t: Any) -> None:
    tail = (slice(None),) * (len(grid.axes) - 1 - k)

    def near(value: Any, depth: int) -> Any:
        if getattr(value, "ndim", 0) <= len(tail) or value.shape[-1 - len(tail)] == 1:
            return value
        index = value.shape[-1 - len(tail)] - 1 - depth if end.side else depth
        if value.ndim == 1:
            return value[index]
        return value[(..., slice(index, index + 1), *tail)]

    inward = 1 - 2 * end.side
    if end.kind != "free":
        diffuses = any_true(near(diffusion, 0)) or any_true(near(diffusion, 1))
        if not diffuses and np.all(inward * near(drift, 0) > 0):
            raise ProblemError(
                f"The condition at {end.name} is surplus: there is no diffusion and the solution "
                "flows out there, so the equation alone decides it. Give None for that end."
            )
        return
    # Zero up to rounding, measured against the neighbouring node.
    diffuses = near(diffusion, 0) > 1e-6 * near(diffusion, 1)
    flows_in = inward * near(drift, 0) < -1e-6 * abs(near(drift, 1))
    missing = diffuses | flows_in
    if any_true(missing):
        reason = (
            "the diffusion does not vanish" if np.any(diffuses) else "the drift carries data in"
        )
        raise ProblemError(
            f"The end {end.name} needs a boundary condition: {reason} at "
            f"{grid.bound.where(missing, grid.face(k, end), t)}. Give one with boundary=."
        )


def _thinned(grid: Grid, most: int) -> list[Any]:
    count = max(2, round(most ** (1 / len(grid.axes))))
    picks = (np.linspace(0, a.size - 1, min(a.size, count)).astype(int) for a in grid.axes)
    return lattice([a.coordinates[pick] for a, pick in zip(grid.axes, picks, strict=True)])


def check_correlations(grid: Grid, times: Sequence[float]) -> None:
    """The diffusion matrix must be positive semidefinite."""
    bound, form, dimension = grid.bound, grid.bound.form, len(grid.axes)
    points, mixed = _thinned(grid, 4000), (coefficient for _, _, coefficient in form.rates.mixed)
    for t in times if bound.depends_on_time(*form.rates.diffusion, *mixed) else times[:1]:
        deviations = [np.sqrt(np.abs(d)) for d in bound.raw(form.rates.diffusion, points, t)]
        correlations = {}
        for i, j, expression in form.rates.mixed:
            half = bound.raw(expression, points, t) / 2
            rho = correlations[i, j] = half / (deviations[i] * deviations[j])
            if np.any(bad := np.abs(rho) > 1 + 1e-9):
                raise ProblemError(
                    f"The diffusion matrix is not positive semidefinite: the coefficient "
                    f"{form.show(expression)} implies a correlation of {form.space[i]} and "
                    f"{form.space[j]} beyond ±1 at {bound.where(bad, points, t)}."
                )
        if dimension > 2:
            shape = np.broadcast_shapes(*map(np.shape, correlations.values()))
            matrix = np.tile(np.eye(dimension), (*shape, 1, 1))
            for (i, j), rho in correlations.items():
                matrix[..., j, i] = np.nan_to_num(rho)  # 0 / 0 where the diffusion vanishes.
            if np.any(bad := np.linalg.eigvalsh(matrix)[..., 0] < -1e-9):
                raise ProblemError(
                    "The diffusion matrix is not positive semidefinite: the correlations "
                    f"contradict each other at {bound.where(bad, points, t)}."
                )


def largest_growth(grid: Grid, times: Sequence[float]) -> float:
    bound, reaction = grid.bound, grid.bound.form.rates.reaction
    values = (bound.raw(reaction, grid.coordinates, t) for t in times)
    return max(float(np.nanmax(v) if isinstance(v, np.ndarray) else v) for v in values)
