"""The points along an axis at which the solution is least smooth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from parabolix.grids.quadrature import roots_on
from parabolix.operators.compilation import Array
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.calls import UNKNOWN, is_unknown
from parabolix.symbolic.closures import EndRelation
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.formulas import formula
from parabolix.symbolic.kinks import is_piecewise_affine, kinks_along, switches

_OFFSETS = np.geomspace(1e-6, 1e9, 700)


def _rough_expressions(form: Form) -> list[sp.Expr]:
    obstacle = [] if form.obstacle is None else [form.obstacle]
    return [form.data, *obstacle, *(expression for _, expression in form.events)]


@once_per_form
def _landmark_expressions(form: Form) -> sp.Tuple:
    """With a plain symbol for the unknown: the Max in V(Max(S - D, 0)) is no kink of note."""
    plain = (e.replace(is_unknown, lambda _: UNKNOWN) for e in _rough_expressions(form))
    return sp.Tuple(*plain, form.rates.source)


@once_per_form
def _kinks(form: Form, axis: int) -> tuple[tuple[Any, ...], list[Any], list[Any]]:
    """Known kinks, switches in this axis alone, and switches that cross several axes."""
    x = form.space[axis]
    everything = _landmark_expressions(form)
    points, unsolved = kinks_along(everything, x, (*form.variables, UNKNOWN))
    crossing = [s for s in switches(everything) if s.has(x) and not s.has(UNKNOWN)]
    crossing = [s for s in crossing if len(s.free_symbols & set(form.variables)) > 1]
    return points, list(unsolved), crossing


def _search_points(low: float, high: float) -> Array:
    if math.isfinite(high - low):
        return np.linspace(low, high, 1031)
    centre = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
    points = np.concatenate((centre - _OFFSETS[::-1], centre + _OFFSETS))
    return points[(points > low) & (points < high)]


def kinks_on(
    bound: BoundProblem, axis: int, low: float, high: float, t: float
) -> tuple[list[float], list[float]]:
    """Kinks at fixed positions; and those together with where others cross the diagonal."""
    points, unsolved, crossing = _kinks(bound.form, axis)
    dimension = len(bound.form.space)

    def search(candidates: list[Any]) -> list[float]:
        return [
            root
            for switch in candidates
            for root in roots_on(
                lambda x, s=switch: bound.raw(s, [x] * dimension, t),  # type: ignore[misc]
                _search_points(low, high),
            )
        ]

    fixed = _distinct([*bound.constants(points), *search(unsolved)], low, high)
    if len(fixed) > 1 and dimension == 1:
        fixed = _really_rough(bound, fixed, t)
    return fixed, fixed or _distinct(search(crossing), low, high)


def _really_rough(bound: BoundProblem, points: list[float], t: float) -> list[float]:
    """Drops the zeros of switches that lie on a branch not taken."""
    x = np.array(points)
    offsets = 1e-4 * np.diff(x).min() * np.array([[-2.0], [-1.0], [1.0], [2.0]])
    rough = np.zeros(x.size, bool)
    stand_in = BoundProblem(bound.form, {**bound.values, UNKNOWN.name: np.float64(math.e)})
    for expression in _landmark_expressions(bound.form):
        a, b, c, d = stand_in.raw(expression, [x + offsets], t) + np.zeros((4, x.size))
        bend, step = (d - c) - (b - a), (c - b) - (d - c) - (b - a)
        rough |= np.abs(bend) + np.abs(step) > 1e-13 * (np.abs(a) + np.abs(d)) + 1e-3 * np.abs(
            d - a
        )
    return [point for point, keep in zip(points, rough, strict=True) if keep]


def _distinct(points: list[float], low: float, high: float) -> list[float]:
    kept: list[float] = []
    for x in sorted(x for x in points if low < x < high):
        if not kept or x - kept[-1] > 1e-12 * abs(x):
            kept.append(x)
    return kept


def corner_jumps(bound: BoundProblem, axis: int, point: Sequence[float], t: float) -> list[float]:
    """The Dirichlet ends at which the data disagrees with the boundary value, as at a barrier."""
    form, found = bound.form, []
    if not form.relations:
        return []
    for end, position in zip(form.ends[axis], bound.constants(form.bounds[axis]), strict=True):
        if isinstance(end, EndRelation) and not any(end.weights[1:]):
            corner = [np.float64(position if k == axis else x) for k, x in enumerate(point)]
            data, weight, value = bound.raw((form.data, end.weights[0], end.data), corner, t)
            if abs(weight * data - value) > 1e-4 * (abs(weight * data) + abs(value)):
                found.append(position)
    return found


@once_per_form
def has_peaks(form: Form) -> bool:
    """Whether a 1-D obstacle may have a concave kink, which the solution can share."""
    if len(form.space) > 1 or form.obstacle is None:
        return False
    branches = form.obstacle.args if isinstance(form.obstacle, sp.Max) else [form.obstacle]
    return any(kinks_along(branch, form.space[0], form.variables)[0] for branch in branches)


def peaks_in_contact(bound: BoundProblem, nodes: Array, values: Array, t: Any) -> Any:
    """Flags the nodes on a kink of the obstacle at which the solution touches it."""
    form, on_kink = bound.form, np.zeros(nodes.shape, bool)
    for kink in formula(kinks_along(form.obstacle, form.space[0], form.variables)[0])(bound.values):
        on_kink |= np.abs(nodes - kink) <= 1e-12 * np.abs(kink)
    return on_kink & (values <= bound.raw(form.obstacle, [nodes], t))


@once_per_form
def has_affine_tails(form: Form) -> bool:
    """Whether the 1-D equation maps affine functions to affine ones, and the data is such."""
    x, rates = form.space[0], form.rates
    return (
        len(form.space) == 1
        and not rates.jumps
        and not form.events
        and not rates.reaction.has(x)
        and not rates.drift[0].diff(x).has(x)
        and not switches(rates.drift[0].subs(form.time, 0))
        and all(is_piecewise_affine(e, x) for e in [rates.source, *_rough_expressions(form)])
        and not any(
            s.has(x) and s.has(form.time) for e in _rough_expressions(form) for s in switches(e)
        )
    )
