"""Whether a general problem is well posed in the state that its solution has reached."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.nonlinear.layout import NodeLayout
from parabolix.errors import ProblemError, SolverError
from parabolix.jit.compilation import Array
from parabolix.operators.nonlinear import NEGATIVE
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import jet, jets_in
from parabolix.symbolic.controls import Control, Optimum
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.node_rates import DETERMINANT, DIFFUSION, DRIFT
from parabolix.symbolic.stencils.node_rows import POLE
from parabolix.symbolic.stencils.policies import UNBOUNDED

Details = Sequence[Mapping[Hashable, Array]]
_VANISHING = 1e-4
"""A coefficient counts as zero at an end if it is this much smaller than at the next nodes."""


def complaint(layout: NodeLayout, watched: Sequence[tuple[int, Any]], values: Array) -> str:
    """`values` has a row for each of the `watched`."""
    for (unknown, key), own in zip(watched, values, strict=True):
        if (least := np.fmin.reduce(own)) < -NEGATIVE * np.fmax.reduce(abs(own)):
            name, where = layout.name(unknown), layout.where(own.reshape(layout.shape) == least)
            if key[0] == DIFFUSION:
                return f"the diffusion of {name} turns negative ({least:.3g}) at {where}"
            if key[0] == POLE:
                return f"a denominator in the equation of {name} passes through zero at {where}"
            return f"the base of a fractional power of {name} turns negative at {where}"
    return ""


@once_per_form
def _ranges(form: Form) -> list[tuple[int, Control]]:
    """Those whose ends only numbers can put in order."""
    assert form.general is not None
    optima = [
        (k, o) for k, c in enumerate(form.general.components) for o in c.balance.rest.atoms(Optimum)
    ]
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
            if isinstance(key, tuple) and key[0] == UNBOUNDED and (values[middle] > 0).mean() > 0.1:
                flags = np.zeros(layout.shape, bool)
                flags[middle] = values[middle] > 0
                raise SolverError(
                    f"The control {key[1]} of {layout.name(unknown)} has no best value at "
                    f"{layout.where(flags, t)}: the larger, the better. Give it a finite range."
                )


@once_per_form
def _doubtful_ends(form: Form) -> list[tuple[int, int, int]]:
    """By unknown, axis and side: those without a condition, and the fixed ones of a plain drift."""
    assert form.general is not None
    components, found = form.general.components, []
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


def _check_end(
    layout: NodeLayout, own: Mapping[Hashable, Array], unknown: int, axis: int, side: int, t: float
) -> None:
    component, inward = layout.general.components[unknown], 1 - 2 * side
    diffusion = own[DIFFUSION, axis, unknown].swapaxes(axis, 0)[::inward][:4]
    outflow = inward * own[DRIFT, axis].swapaxes(axis, 0)[::inward][:4]
    end = f"{layout.form.space[axis].name} = {layout.nodes[axis][-side]:g}"
    if component.ends[axis][side].kind == "value":
        if np.all(outflow[1] > 0):
            raise ProblemError(
                f"The condition of {layout.name(unknown)} at {end} is surplus: there is no "
                "diffusion and the solution flows out there. Give None for that end."
            )
        return
    diffuses = (diffusion[0] > _VANISHING * abs(diffusion).max(axis=0)).any()
    flows_in = (outflow[0] < -_VANISHING * abs(outflow).max(axis=0)).any()
    if component.balance.is_algebraic:
        # Without a march, the condition of a drift that runs one way may stand at either end.
        is_alone = component.ends[axis][1 - side].kind == "free"
        flows_in &= is_alone and (inward * own[DRIFT, axis] < 0).all()
    if diffuses or flows_in:
        reason = "the diffusion does not vanish" if diffuses else "the drift carries data in"
        when = f" at {layout.form.time} = {round(t, 12) + 0:.6g}"
        raise ProblemError(
            f"The end {end} needs a boundary condition for {layout.name(unknown)}: {reason} there"
            f"{'' if layout.general.is_steady else when}. Give one with boundary=."
        )


def _check_signs(layout: NodeLayout, details: Details, t: float, is_first: bool) -> None:
    for unknown, own in enumerate(details):
        for key, values in own.items():
            if not isinstance(key, tuple) or key[0] not in (DIFFUSION, DETERMINANT):
                continue
            if key[0] == DIFFUSION and key[2] != unknown:
                continue
            if not np.fmin.reduce(values, axis=None) < 0:
                continue
            negative = values < -NEGATIVE * np.fmax.reduce(abs(values), axis=None)
            if not negative.any():
                continue
            name, where = layout.name(unknown), layout.where(negative, t)
            if key[0] == DETERMINANT:
                raise (ProblemError if is_first else SolverError)(
                    f"The diffusion matrix of {name} is not positive semidefinite at {where}: its "
                    "mixed term implies a correlation beyond ±1."
                )
            message = f"The diffusion of {name} is negative ({values[negative][0]:.3g}) at {where}."
            given, other = ("initial", "terminal")[:: layout.form.direction]
            if is_first and not layout.general.is_steady and not (values > 0).any():
                raise ProblemError(
                    f"{message} The time direction is probably wrong: give {other}= in place of "
                    f"{given}=, or check the equation's signs."
                )
            raise SolverError(f"{message} The equation is not parabolic there.")


def _check_cross_diffusion(layout: NodeLayout, details: Details, t: float) -> None:
    evolving = [k for k, c in enumerate(layout.general.components) if not c.balance.is_algebraic]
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


def check_inside(layout: NodeLayout, details: Details, t: float, is_first: bool) -> None:
    _check_controls(layout, details, t)
    _check_signs(layout, details, t, is_first)
    _check_cross_diffusion(layout, details, t)


def check_ends(layout: NodeLayout, details: Details, t: float) -> None:
    _check_ranges(layout, t)
    for unknown, axis, side in _doubtful_ends(layout.form):
        _check_end(layout, details[unknown], unknown, axis, side, t)
