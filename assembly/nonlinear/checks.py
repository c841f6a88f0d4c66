"""Checks a nodal system in the state that its solution has reached."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly import posedness
from parabolix.assembly.nonlinear.layout import NodeLayout
from parabolix.assembly.posedness import Site
from parabolix.errors import ProblemError, SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.tolerances import NEGATIVE
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import jet, jets_in
from parabolix.symbolic.controls import Control, Optimum
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.node_rates import COUPLING, CROSS, DIFFUSION, DRIFT
from parabolix.symbolic.stencils.policies import AT_A_POLE, UNBOUNDED

Details = Sequence[Mapping[Hashable, Array]]
_NO_BEST = {
    UNBOUNDED: "the larger, the better. Give it a finite range.",
    AT_A_POLE: "the nearer to a pole, the better. Give it a range that keeps clear of the pole.",
}
_WAVES = 1e2, 1e4
"""Wave numbers, times the length of the axis, at which the growth of a system is compared."""


def complaint(
    layout: NodeLayout, watched: Sequence[tuple[int, Any]], values: Array, sizes: Array
) -> str:
    """A clause on the first of the `watched` whose values on the nodes have turned negative."""
    for (unknown, key), own, size in zip(watched, values, sizes, strict=True):
        if (least := np.fmin.reduce(own)) < -NEGATIVE * size:
            name, where = layout.name(unknown), layout.where(own.reshape(layout.shape) == least)
            if key[0] == DIFFUSION:
                return f"the diffusion of {name} turns negative ({least:.3g}) at {where}"
            return f"the base of a fractional power of {name} turns negative at {where}"
    return ""


@once_per_form
def _ranges(form: Form) -> list[tuple[int, Control]]:
    """The controls whose range can be seen to be empty only once the parameters are known."""
    optima = [(k, o) for k, c in enumerate(form.components) for o in c.balance.rest.atoms(Optimum)]
    known = {c.symbol for _, optimum in optima for c in optimum.controls}
    return [
        (unknown, control)
        for unknown, optimum in optima
        for control in optimum.controls
        if control.is_range and (ends := sp.Tuple(*control.values)).free_symbols
        if not (jets_in(ends) or ends.has(*known))
    ]


def _check_ranges(layout: NodeLayout, t: float) -> None:
    for unknown, control in _ranges(layout.form):
        low, high = layout.bound.raw(control.values, layout.coordinates, np.float64(t))
        if np.any(empty := np.logical_not(low <= high)):
            raise ProblemError(
                f"The range {tuple(map(layout.form.show, control.values))} of the control "
                f"{control.symbol} of {layout.name(unknown)} is empty at {layout.where(empty, t)}."
            )


def _check_controls(layout: NodeLayout, details: Details, t: float) -> None:
    middle = tuple(slice(n // 4, n - n // 4) for n in layout.shape)
    for unknown, own in enumerate(details):
        for key, values in own.items():
            # Near a cut end the curvature is an artefact, and says nothing of the problem.
            if isinstance(key, tuple) and key[0] in _NO_BEST and (values[middle] > 0).mean() > 0.1:
                flags = np.zeros(layout.shape, bool)
                flags[middle] = values[middle] > 0
                raise SolverError(
                    f"The control {key[1]} of {layout.name(unknown)} has no best value at "
                    f"{layout.where(flags, t)}: {_NO_BEST[key[0]]}"
                )


@once_per_form
def _doubtful_ends(form: Form) -> list[tuple[int, int, int]]:
    """By unknown, axis and side: those without a condition, and the fixed ones of a plain drift."""
    components, found = form.components, []
    for unknown, axis, side in np.ndindex(len(components), len(form.space), 2):
        (_, fluxes, rest, is_algebraic), _, ends, *_ = components[unknown]
        is_drift = len(components) == 1 and not (
            fluxes
            or is_algebraic
            or rest.has(jet(unknown, axis, axis), Optimum)
            or jets_in(partial(rest, jet(unknown, axis)))
        )
        if ends[axis][side].kind == "free" or (ends[axis][side].kind == "value" and is_drift):
            found.append((unknown, axis, side))
    return found


def _site(layout: NodeLayout, unknown: int, t: float) -> Site:
    return Site(layout.bound, unknown, layout.coordinates, t, layout.equations.are_linear)


def _check_end(
    layout: NodeLayout, own: Mapping[Hashable, Array], unknown: int, axis: int, side: int, t: float
) -> None:
    balance, _, ends, *_ = layout.equations.components[unknown]
    where = _site(layout, unknown, t), axis, side, layout.nodes[axis][-side]
    diffusion, drift = own[DIFFUSION, axis, unknown], own[DRIFT, axis]
    if ends[axis][side].kind == "value":
        posedness.check_condition(*where, diffusion, drift, skipped=1)
        return
    is_alone = ends[axis][1 - side].kind == "free"
    if balance.is_algebraic and not (is_alone and ((1 - 2 * side) * drift < 0).all()):
        # Without a march, the condition of a drift that runs one way may stand at either end.
        drift = 0 * drift
    if layout.equations.components[unknown].generator:
        drift = 0 * drift  # No mass comes in, whichever way the drift points.
    posedness.check_free_end(*where, diffusion, drift)


def _check_signs(layout: NodeLayout, details: Details, t: float, is_first: bool) -> None:
    for unknown, own in enumerate(details):
        site, axes = _site(layout, unknown, t), range(layout.dimension)
        diffusions = [own[DIFFUSION, axis, unknown] for axis in axes]
        for diffusion in diffusions:
            posedness.check_diffusion(site, diffusion, is_first)
        mixed = {(i, j): own[CROSS, i, j] for i, j in combinations(axes, 2) if (CROSS, i, j) in own}
        posedness.check_correlations(site, diffusions, mixed, is_first)


def _check_cross_diffusion(layout: NodeLayout, details: Details, t: float) -> None:
    evolving = [k for k, c in enumerate(layout.equations.components) if not c.balance.is_algebraic]
    for axis in range(layout.dimension):
        if not any(
            np.any(abs(details[i][DIFFUSION, axis, j]) > 0)
            for i in evolving
            for j in evolving
            if i > j
        ):
            continue
        rows = [[details[i][DIFFUSION, axis, j] for j in evolving] for i in evolving]
        matrices = np.moveaxis(np.nan_to_num(rows), (0, 1), (-2, -1))
        rates = np.linalg.eigvals(matrices)
        if (negative := rates.real.min(axis=-1) < -NEGATIVE * abs(rates).max()).any():
            raise SolverError(
                f"The diffusion matrix of {', '.join(map(layout.name, evolving))} has a negative "
                f"eigenvalue at {layout.where(negative, t)}. The system is not parabolic there."
            )


def _check_short_waves(layout: NodeLayout, details: Details, t: float) -> None:
    """Unless every unknown diffuses, the lower terms may amplify short waves without bound."""
    evolving = [k for k, c in enumerate(layout.equations.components) if not c.balance.is_algebraic]
    for axis, x in enumerate(layout.nodes if evolving and (COUPLING, 0, 0) in details[0] else ()):
        second, first, zeroth = (
            np.stack(
                [np.stack([details[i][(*key, j)] for j in evolving], -1) for i in evolving], -2
            )
            for key in ((DIFFUSION, axis), (COUPLING, 1 + axis), (COUPLING, 0))
        )
        symbols = (zeroth + 1j * k * first - k**2 * second for k in np.divide(_WAVES, np.ptp(x)))
        long, short = (np.linalg.eigvals(np.nan_to_num(each)) for each in symbols)
        allowed = 10 * np.maximum(long.real.max(axis=-1), 0) + 1e-5 * abs(short).max(axis=-1)
        if (is_unstable := short.real.max(axis=-1) > allowed).any():
            raise ProblemError(
                f"The system of {', '.join(map(layout.name, evolving))} is ill-posed at "
                f"{layout.where(is_unstable, t)}: the shorter a wave along "
                f"{layout.form.space[axis]}, the faster it grows. Check the signs of its terms."
            )


def check_inside(layout: NodeLayout, details: Details, t: float, is_first: bool) -> None:
    _check_controls(layout, details, t)
    _check_signs(layout, details, t, is_first)
    _check_cross_diffusion(layout, details, t)
    _check_short_waves(layout, details, t)


def check_ends(layout: NodeLayout, details: Details, t: float) -> None:
    _check_ranges(layout, t)
    for unknown, axis, side in _doubtful_ends(layout.form):
        _check_end(layout, details[unknown], unknown, axis, side, t)
