"""Small scales that an equation makes from plain ingredients: layers, gaps and moving features."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from parabolix.grids.automatic.fitted import SizeConstraint
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.knots import knots_along, swings_along
from parabolix.symbolic.calculus.calls import UNKNOWN, FunctionCall
from parabolix.symbolic.calculus.functions import JUMPING
from parabolix.symbolic.calculus.kinks import kinks_along
from parabolix.symbolic.conditions import OpenEnd, Periodic
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.closures import ZERO_CURVATURE, EndRelation
from parabolix.symbolic.terms import given_expressions, on_faces, opaque_events, terms_of

_FORGOTTEN = 30.0
"""After so many decay times, nothing is left of a wave."""
_MOST_CARRIED, _MOST_MOVES = 64, 2000


def rates_at(
    schedule: EventSchedule, edges: Sequence[Array], axis: int, x: Array
) -> tuple[Array, Array, Array]:
    """Diffusion, drift and reaction at each member's x, with the other variables midway."""
    form, rates = schedule.form, schedule.form.hints.rates
    point = [x if k == axis else each[:, each.shape[1] // 2, None] for k, each in enumerate(edges)]
    found = form.formula((rates.diffusion[axis], rates.drift[axis], rates.reaction))
    diffusion, drift, reaction = (each + 0 * x for each in found(schedule.members.values, *point))
    return diffusion, drift, reaction


@once_per_form
def _conditions_move(form: Form) -> bool:
    return bool(sp.Tuple(*on_faces(form)).has(form.time))


def layers(
    schedule: EventSchedule, edges: Sequence[Array], size_constraints: Sequence[SizeConstraint]
) -> Iterator[SizeConstraint]:
    """Where a condition disagrees with the inside, diffusion bridges the two over a short way.

    The other `size_constraints` tell how quickly a condition may change.
    """
    form, rows = schedule.form, np.arange(schedule.members.count)
    if not form.hints.relations:
        return
    is_interval = np.arange(1, schedule.stops.shape[1]) < schedule.counts[:, None]
    time_intervals = np.where(is_interval, abs(np.diff(schedule.stops["time"])), np.inf)
    elapsed = time_intervals.min(axis=1, keepdims=True, initial=np.inf)
    for size_constraint in size_constraints if _conditions_move(form) else ():
        if size_constraint.axis == len(form.space):
            np.minimum.at(elapsed[:, 0], size_constraint.rows, size_constraint.sizes)
    for axis, ends in enumerate(form.hints.ends):
        for side, end in enumerate(ends):
            if not isinstance(end, EndRelation) or end is ZERO_CURVATURE:
                continue
            x = edges[axis][:, -side, None]
            diffusion, drift, reaction = rates_at(schedule, edges, axis, x)
            outflow = np.maximum((1 - 2 * side) * drift, 0.0)
            diffusive = np.sqrt(diffusion * np.minimum(2 * elapsed, 1 / np.maximum(-reaction, 0)))
            width = np.minimum(diffusive, diffusion / outflow)[:, 0]
            yield SizeConstraint(axis, rows[width > 0], x[width > 0, 0], width[width > 0])


@once_per_form
def _kinks(form: Form, axis: int) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """All that are known along an axis, and those of them at which no cell mean is taken."""
    sampled = [e for e in (*form.hints.rates.diffusion, *on_faces(form)) if e.has(*JUMPING)]
    events = opaque_events(form)
    given = (
        form.hints.stated_data,
        *form.hints.coefficients,
        *on_faces(form),
        form.hints.obstacle or 0,
        *events,
    )
    every, unaveraged = (
        kinks_along(sp.Tuple(*expressions), form.space[axis], (*form.variables, UNKNOWN))[0]
        for expressions in (given, sampled)
    )
    return every, unaveraged


@once_per_form
def may_be_small(form: Form) -> bool:
    """False if nothing here or in `features` can demand anything of formulas and tables."""
    in_time, axes = (len(form.space),), range(len(form.space))
    return (
        any(t.axes != in_time or not isinstance(t.node, FunctionCall) for t in terms_of(form))
        or any(
            end is not None and not isinstance(end, OpenEnd) for e in form.hints.ends for end in e
        )
        or any(len(_kinks(form, axis)[0]) > 1 or _kinks(form, axis)[1] for axis in axes)
        or any(speed != 0 for speed in form.hints.wave_speeds)
        or sp.Tuple(*_not_averaged_in_time(form)).has(FunctionCall)
    )


def kink_positions(form: Form, members: ParameterBatch, axis: int) -> Array:
    """Each member's, sorted, from anything that the problem gives."""
    found = [members.constants(_kinks(form, axis)[0])]
    if members.has_tables:
        along = knots_along(
            form, members.values, given_expressions(form), form.space[axis], sharp=True
        )
        found += [each.points for each in along if each.kind == "step"]
    return np.sort(members.beside(found))


def gaps(schedule: EventSchedule, edges: Sequence[Array]) -> Iterator[SizeConstraint]:
    """A stretch between two kinks needs cells of its own, and so does a jump in the diffusion."""
    form, members = schedule.form, schedule.members
    for axis, x in enumerate(edges[:-1]):
        every, unaveraged = _kinks(form, axis)
        if len(every) > 1 or members.has_tables:
            kinks = kink_positions(form, members, axis)
            low, high = kinks[:, :-1], kinks[:, 1:]
            is_inside = (x[:, :1] <= low) & (high <= x[:, -1:])
            rows, k = np.nonzero(is_inside & (high - low > 1e-9 * np.maximum(abs(low), abs(high))))
            yield SizeConstraint(axis, rows, (low + high)[rows, k] / 2, (high - low)[rows, k], True)
        if unaveraged:
            jumps = members.constants(unaveraged)
            rows, k = np.nonzero((x[:, :1] < jumps) & (jumps < x[:, -1:]))
            yield SizeConstraint(axis, rows, jumps[rows, k], np.diff(x).min(axis=1)[rows] / 4)


@once_per_form
def _not_averaged_in_time(form: Form) -> tuple[sp.Expr, ...]:
    """A mean over each step serves for a coefficient, but the solution follows these at once."""
    return (form.hints.rates.source, *form.hints.constraints)


def swings(schedule: EventSchedule) -> Iterator[SizeConstraint]:
    """A table can hide only what goes up and comes down again."""
    form, members = schedule.form, schedule.members
    for axis, variable in enumerate(form.variables if members.has_tables else ()):
        is_time = axis == len(form.space)
        expressions = _not_averaged_in_time(form) if is_time else given_expressions(form)
        for ends in swings_along(form, members.values, expressions, variable):
            low, high = np.broadcast_to(ends, (members.count, *ends.shape[1:])).transpose(1, 0, 2)
            rows, k = np.nonzero(abs(high - low) > 0)
            yield SizeConstraint(
                axis, rows, (low + high)[rows, k] / 2, abs(high - low)[rows, k] / 2
            )


def laps(schedule: EventSchedule, edges: Sequence[Array], axis: int) -> Array:
    """How often a wave of a system crosses an axis, or a lasting one drifts around a ring."""
    x, span = edges[axis], edges[-1][:, -1] - edges[-1][:, 0]
    length, speeds = x[:, -1] - x[:, 0], schedule.form.hints.wave_speeds
    if speeds and speeds[axis] != 0:
        return np.asarray(schedule.members.constants((speeds[axis],))[:, 0] * span / length)
    if not schedule.form.periodic[axis]:
        return np.zeros(len(x))
    diffusion, drift, _ = rates_at(schedule, edges, axis, x)
    lives = diffusion.mean(axis=1) * (2 * np.pi / length) ** 2 * span < _FORGOTTEN
    return np.asarray(lives * np.nan_to_num(abs(drift).mean(axis=1)) * span / length)


def first_steps(
    schedule: EventSchedule, edges: Sequence[Array], size_constraint: SizeConstraint
) -> Iterator[SizeConstraint]:
    """Steps in which a narrow feature of the data spreads: longer ones of ADI leave it as is."""
    nodes, span = edges[size_constraint.axis], np.ptp(edges[-1])
    diffusion = rates_at(schedule, edges, size_constraint.axis, size_constraint.points[None])[0][0]
    # Where all is forgotten by the end, the march does not split.
    if len(edges) > 2 and 0 < diffusion.max() * span * (np.pi / np.ptp(nodes)) ** 2 < _FORGOTTEN:
        size = (size_constraint.sizes**2 / diffusion).min(keepdims=True) / 16
        yield SizeConstraint(len(edges) - 1, size_constraint.rows[:1], schedule.starts, size)


def trail(
    schedule: EventSchedule, edges: Sequence[Array], size_constraint: SizeConstraint
) -> Iterator[SizeConstraint]:
    """Where and when the drift takes a narrow feature of the data as it widens. For one member."""
    axis, nodes, direction = (
        size_constraint.axis,
        edges[size_constraint.axis][0],
        schedule.form.direction,
    )
    is_periodic = isinstance(schedule.form.hints.ends[axis][0], Periodic)
    chosen = np.argsort(size_constraint.points)[:: 1 + size_constraint.points.size // _MOST_CARRIED]
    x, sizes = size_constraint.points[chosen], size_constraint.sizes[chosen]
    span, elapsed, passed = np.ptp(edges[-1]), np.zeros(x.size), []
    for _ in range(_MOST_MOVES):
        diffusion, drift, _ = (each[0] for each in rates_at(schedule, edges, axis, x[None]))
        steps = sizes / abs(drift)
        x, sizes = x - np.sign(drift) * sizes, np.sqrt(sizes**2 + diffusion * steps)
        x = nodes[0] + (x - nodes[0]) % np.ptp(nodes) if is_periodic else x
        elapsed = elapsed + steps
        goes_on = (elapsed < span) & (nodes[0] < x) & (x < nodes[-1]) & (sizes < np.ptp(nodes) / 16)
        x, sizes, elapsed = x[goes_on], sizes[goes_on], elapsed[goes_on]
        if not x.size:
            break
        passed.append(
            (x, sizes, schedule.starts[0] + direction * elapsed, 2 * sizes / abs(drift[goes_on]))
        )
    if passed:
        x, sizes, times, steps = map(np.concatenate, zip(*passed, strict=True))
        rows = np.zeros(x.size, np.int64)
        yield from (
            SizeConstraint(axis, rows, x, sizes),
            SizeConstraint(len(edges) - 1, rows, times, steps),
        )
