"""The points along an axis at which the solution is least smooth."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from parabolix.grids.automatic.clustering import MOST_KINKS
from parabolix.grids.quadrature import roots_on
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array
from parabolix.operators.tolerances import ROUNDING
from parabolix.symbolic.binding.batch import ParameterBatch, padded
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.binding.knots import knots_along, table_of
from parabolix.symbolic.calculus.calls import UNKNOWN, FunctionCall
from parabolix.symbolic.calculus.functions import JUMPING
from parabolix.symbolic.calculus.kinks import (
    is_piecewise_affine,
    kinks_along,
    switches,
    zeros_by_branch,
)
from parabolix.symbolic.codegen.formulas import formula
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.closures import EndRelation
from parabolix.symbolic.terms import opaque_events

_OFFSETS = np.geomspace(1e-6, 1e9, 700)
_VALUE = sp.Dummy("value", real=True)


def _rough_expressions(form: Form) -> list[sp.Expr]:
    obstacle = [] if form.hints.obstacle is None else [form.hints.obstacle]
    return [form.hints.data, *obstacle, *opaque_events(form)]


def _by_period(bound: sp.Expr, form: Form) -> list[sp.Expr]:
    """What a bound is in each period of a schedule, such as one of call prices, if it has any.

    Within a period its kinks stand still, and a solution that shares one needs a node on it.
    """
    periods = [bound]
    for node in sorted(bound.atoms(sp.Piecewise), key=sp.default_sort_key):
        conditions = sp.Tuple(*(condition for _, condition in node.args))
        if conditions.has(form.time) and not conditions.has(*form.space):
            values = [value for value, _ in node.args if not value.is_infinite]
            periods = [each.xreplace({node: value}) for each in periods for value in values]
            periods = list(dict.fromkeys(periods))[:MOST_KINKS]
    return [each for each in periods if each != bound and not each.has(form.time)]


@once_per_form
def _scheduled_kinks(form: Form, axis: int) -> list[tuple[str, sp.Expr]]:
    """The kinks of the bounds that a function of time moves: its name, and where they are."""
    x = form.space[axis]
    return [
        (call.handle.name, point)
        for bound in (limit.expression for limit in form.limits)
        for call in sorted(bound.atoms(FunctionCall), key=sp.default_sort_key)
        if call.has(form.time) and not call.has(*form.space)
        for point in kinks_along(bound.xreplace({call: _VALUE}), x, form.variables)[0]
        if point.has(_VALUE)
    ]


def _kinks_by_period(form: Form, members: ParameterBatch, axis: int) -> Iterator[Array]:
    """The same as `_by_period` gives, for a schedule that is a table of steps."""
    for name, point in _scheduled_kinks(form, axis):
        if (table := table_of(members.values, name)) and table.kind == "step":
            values = np.unique(table.values)[:MOST_KINKS]
            yield np.atleast_2d(formula(point, (_VALUE,))(members.values, values))


@once_per_form
def _breakpoint_expressions(form: Form) -> sp.Tuple:
    bounds = (each for limit in form.limits for each in _by_period(limit.expression, form))
    return sp.Tuple(
        *_rough_expressions(form), form.hints.rates.source, *form.hints.breakpoints, *bounds
    )


@once_per_form
def _kinks(form: Form, axis: int) -> tuple[tuple[Any, ...], list[Any], list[Any]]:
    """Known kinks, switches in this axis alone, and switches that cross several axes."""
    x = form.space[axis]
    everything = _breakpoint_expressions(form)
    points, unsolved = kinks_along(everything, x, (*form.variables, UNKNOWN))
    crossing = [s for s in switches(everything) if s.has(x) and not s.has(UNKNOWN)]
    crossing = [s for s in crossing if len(s.free_symbols & set(form.variables)) > 1]
    solved = {switch: zeros_by_branch(switch, x) for switch in unsolved}
    points += tuple(zero for zeros in solved.values() for zero in zeros or () if zero is not sp.nan)
    return points, [switch for switch, zeros in solved.items() if zeros is None], crossing


@once_per_form
def renewed_jumps(form: Form) -> tuple[sp.Expr, ...]:
    """The fixed points at which events make the solution jump, if there is one axis."""
    jumps = sorted(sp.Tuple(*opaque_events(form)).atoms(*JUMPING), key=sp.default_sort_key)
    points, _ = kinks_along(sp.Tuple(*jumps), form.space[0], (*form.variables, UNKNOWN))
    return points[:MOST_KINKS] if len(form.space) == 1 else ()


def _search_points(low: float, high: float) -> Array:
    if math.isfinite(high - low):
        return np.linspace(low, high, 1031)
    centre = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
    points = np.concatenate((centre - _OFFSETS[::-1], centre + _OFFSETS))
    return points[(points > low) & (points < high)]


def kinks_on(
    form: Form, members: ParameterBatch, axis: int, bounds: Array, starts: Array
) -> tuple[Array, Array]:
    """Kinks at fixed positions; and those or, failing them, where others cross the diagonal.

    Each member's are sorted. They may lie outside its bounds, or be NaN.
    """
    points, unsolved, crossing = _kinks(form, axis)

    def search(candidates: Sequence[sp.Expr], row: int) -> list[float]:
        bound, points = BoundProblem(form, members.values_of(row)), _search_points(*bounds[row])

        def on_diagonal(switch: sp.Expr, x: Array) -> Any:
            return bound.raw(switch, [x] * len(form.space), starts[row])

        return [x for switch in candidates for x in roots_on(partial(on_diagonal, switch), points)]

    fixed, rows = members.constants(points), range(members.count)
    if unsolved:
        fixed = np.hstack((fixed, padded([search(unsolved, row) for row in rows])))
    if fixed.shape[1] > 1:
        fixed = _distinct(fixed, bounds)
        fixed = _really_rough(form, members, fixed, starts) if len(form.space) == 1 else fixed
    if members.has_tables:
        expressions = tuple(_breakpoint_expressions(form))
        knots = knots_along(form, members.values, expressions, form.space[axis], sharp=True)
        more = [*(each.points for each in knots), *_kinks_by_period(form, members, axis)]
        fixed = _distinct(members.beside([fixed, *more]), bounds) if more else fixed
    if not crossing:
        return fixed, fixed
    fixed = _distinct(fixed, bounds)
    found = [
        own[own == own] if (own == own).any() else search(crossing, k)
        for k, own in enumerate(fixed)
    ]
    return fixed, _distinct(padded(found), bounds)


def _really_rough(form: Form, members: ParameterBatch, x: Array, starts: Array) -> Array:
    """Drops the zeros of switches that lie on a branch not taken."""
    if x.shape[1] < 2:
        return x
    gaps = np.fmin.reduce(x[:, 1:] - x[:, :-1], axis=1)[:, None]
    around = x + 1e-4 * gaps * np.array([-2.0, -1.0, 1.0, 2.0])[:, None, None]
    rough = np.isnan(gaps) | np.zeros(x.shape, bool)
    stand_in = BoundProblem(form, {**members.values, UNKNOWN.name: np.float64(math.e)})
    for expression in _breakpoint_expressions(form):
        if form.formula(expression).uses[0]:
            a, b, c, d = stand_in.raw(expression, [around], members.column(starts))
            bend, step = (d - c) - (b - a), (c - b) - (d - c) - (b - a)
            rough |= abs(bend) + abs(step) > 1e-13 * (abs(a) + abs(d)) + 1e-3 * abs(d - a)
    return np.where(rough, x, np.nan)


def _distinct(points: Array, bounds: Array) -> Array:
    """The points inside the bounds, sorted and each once, and then NaN."""
    x = np.sort(np.where((bounds[:, :1] < points) & (points < bounds[:, 1:]), points, np.nan))
    x[:, 1:][x[:, 1:] - x[:, :-1] <= 1e-12 * abs(x[:, 1:])] = np.nan
    x.sort()
    return np.ascontiguousarray(x[:, : (x == x).sum(axis=1).max()])


def corner_jumps(
    schedule: EventSchedule, axis: int, bounds: Array, point: Sequence[float]
) -> Array:
    """Flags the Dirichlet ends whose value disagrees with the data, as at a barrier."""
    form, members, found = schedule.form, schedule.members, np.zeros(bounds.shape)
    bound, t = BoundProblem(form, members.values), members.column(schedule.starts)
    for side, end in enumerate(form.hints.ends[axis]):
        if isinstance(end, EndRelation) and not any(end.weights[1:]):
            corner = list(map(np.float64, point))
            corner[axis] = members.column(bounds[:, side])
            data, weight, value = bound.raw((form.hints.data, end.weights[0], end.data), corner, t)
            jumps = abs(weight * data - value) > 1e-4 * (abs(weight * data) + abs(value))
            found[:, side : side + 1] = jumps
    return found


@once_per_form
def peaks_of(form: Form, index: int) -> tuple[sp.Expr, ...]:
    """The kinks of a bound in one dimension, if any may point at the solution and so be shared."""
    _, side, bound, _ = form.limits[index]
    branches = bound.args if isinstance(bound, sp.Min if side else sp.Max) else [bound]
    x, variables = form.space[0], form.variables
    has_peaks = len(form.space) == 1 and any(
        kinks_along(branch, x, variables)[0] for branch in branches
    )
    return kinks_along(bound, x, variables)[0] if has_peaks else ()


def peaks_in_contact(bound: BoundProblem, index: int, nodes: Array, values: Array, t: Any) -> Array:
    """Each member's nodes on a kink of a bound at which the solution touches it, or NaN."""
    limit, points = bound.form.limits[index], formula(peaks_of(bound.form, index))(bound.values)
    kinks = np.hstack([x + np.zeros((len(nodes), 1)) for x in points])
    nearest = abs(nodes[:, None] - kinks[..., None]).argmin(axis=2)
    x, there = (np.take_along_axis(array, nearest, 1) for array in (nodes, values))
    touches = limit.sign * (there - bound.raw(limit.expression, [x], t)) <= 0
    return np.where(touches & (abs(x - kinks) <= ROUNDING * abs(kinks)), x, np.nan)


@once_per_form
def has_affine_tails(form: Form) -> bool:
    """Whether the 1-D equation maps affine functions to affine ones, and the data is such."""
    x, rates = form.space[0], form.hints.rates
    return (
        len(form.space) == 1
        and form.is_plain
        and not rates.jumps
        and not form.hints.events
        and not rates.reaction.has(x)
        and not rates.drift[0].diff(x).has(x)
        and not switches(rates.drift[0].subs(form.time, 0))
        and all(is_piecewise_affine(e, x) for e in [rates.source, *_rough_expressions(form)])
        and not any(
            s.has(x) and s.has(form.time) for e in _rough_expressions(form) for s in switches(e)
        )
    )
