"""Warnings about a grid on one axis that is likely to give a poor result."""

from __future__ import annotations

import numpy as np
import sympy as sp

from parabolix.errors import warn
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array, routine
from parabolix.symbolic.calculus.kinks import kinks_at_rest
from parabolix.symbolic.form import Form, once_per_form

_SIDES = np.array([-1e-6, -1e-9, 1e-9, 1e-6])


@once_per_form
def _kinks(form: Form) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """The kinks of the diffusion and of the data."""
    if form.linear is None:
        return (), ()
    diffusion, data = (
        kinks_at_rest(e, form.variables) for e in (form.hints.rates.diffusion[0], form.hints.data)
    )
    return diffusion or (), data or ()


def warn_of_jumping_diffusion(schedule: EventSchedule, ends: Array) -> None:
    """SymPy differentiates a Piecewise piece by piece, so (k·u_x)_x arrives here as k·u_xx."""
    form, members = schedule.form, schedule.members
    for kink in members.constants(_kinks(form)[0]).T if _kinks(form)[0] else ():
        low, high = ends[:, 0], ends[:, -1]
        if not (inside := (low < kink) & (kink < high)).any():
            continue
        sides = kink[:, None] + np.where(kink, abs(kink), high - low)[:, None] * _SIDES
        t = members.column(np.nextafter(schedule.starts, schedule.times[:, -1]))
        nearby = form.formula(form.hints.rates.diffusion[0])(members.values, sides, t)
        least = np.maximum(1e-4 * nearby.max(axis=1), 0.5 * np.ptp(nearby, axis=1))
        for x in kink[inside & (abs(nearby[:, 2] - nearby[:, 1]) > least)][:1]:
            warn(
                f"The diffusion jumps at {form.space[0]} = {x:g}. The solution keeps its slope "
                "continuous there, not its flux, and is of first order. For an interface of two "
                "materials, write the term as sp.Derivative(k * u.diff(x), x)."
            )


@routine
def _ringing(nodes: Array, kinks: Array, widest: Array) -> float:
    """A kink whose cell is wider than allowed, or NaN."""
    for row in range(len(nodes)):
        for k in range(kinks.shape[1]):
            for i in range(nodes.shape[1] - 1):
                low, high = nodes[row, i], nodes[row, i + 1]
                if low < kinks[row, k] <= high and high - low > widest[row, k] >= 0:
                    return kinks[row, k] if kinks[row, k] < nodes[row, -1] else np.nan
    return np.nan


def warn_of_oscillations(schedule: EventSchedule, nodes: Array) -> None:
    """Central differences ring at a kink whose cell Péclet number is above 2."""
    form, members = schedule.form, schedule.members
    if not _kinks(form)[1] or schedule.output_times[-1].is_start:
        return
    kinks, rates = (
        members.constants(_kinks(form)[1]),
        (*form.hints.rates.diffusion, *form.hints.rates.drift),
    )
    t = (
        members.column(schedule.starts + schedule.times[:, -1]) / 2
        if form.hints.varies_in_time
        else 0.0
    )
    diffusion, drift = form.formula(rates).function(
        members.values, kinks[0, 0] if kinks.size == 1 else kinks, t
    )
    widest = np.empty(kinks.shape)
    widest[:] = np.divide(2 * diffusion, abs(drift))
    if (kink := _ringing(nodes, kinks, widest)) == kink:
        warn(
            f"At the kink {form.space[0]} = {kink:g} the drift outweighs the diffusion (cell "
            "Péclet number above 2), so the solution may oscillate. Refine the grid, or pass "
            'convection="mixed".'
        )
