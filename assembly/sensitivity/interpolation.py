"""The transposes of sampling on a grid and of interpolating from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from parabolix.assembly import averaging
from parabolix.assembly.cells import cell_edges, hat
from parabolix.assembly.discretization import Discretization
from parabolix.assembly.interpolant import Box, Interpolant
from parabolix.assembly.sensitivity.accumulator import GradientAccumulator, Reading
from parabolix.grids.quadrature import gauss
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.interpolation import spread, spread_along_lines
from parabolix.operators.tapes.adjoint import find_averaged
from parabolix.operators.tapes.sampling import GAUSS_POINTS, SPARE_COLUMNS
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import BoundProblem, along, lattice
from parabolix.symbolic.binding.knots import knots_along
from parabolix.symbolic.calculus.calls import unknown_calls, unknown_index
from parabolix.symbolic.calculus.variations import partials_of
from parabolix.symbolic.codegen.line_tapes import sampling_program


class QuadratureRule(NamedTuple):
    """Points whose values, in these `shares`, make the means at nodes with these flat indices."""

    points: Sequence[Array]
    owners: Integers
    shares: Array


def _rule_along(
    nodes: Sequence[Array], k: int, cells: Sequence[int], cuts: Array
) -> QuadratureRule:
    """For some cells along the k-th axis, which are integrated piecewise between the cuts."""
    edges, (places, weights) = cell_edges(nodes[k]), gauss(GAUSS_POINTS.size)
    ends = np.union1d(edges, cuts)
    owners = edges.searchsorted(ends[:-1], "right") - 1
    kept = np.isin(owners, cells)
    starts, lengths, owners = ends[:-1][kept, None], np.diff(ends)[kept, None], owners[kept]
    shares = (lengths * weights / np.diff(edges)[owners, None]).ravel()
    vectors = [*nodes[:k], (starts + lengths * places).ravel(), *nodes[k + 1 :]]
    indices = [np.arange(x.size) for x in nodes]
    indices[k] = owners.repeat(places.size)
    flat = np.ravel_multi_index(np.ix_(*indices), [x.size for x in nodes])
    flat, shares, *points = np.broadcast_arrays(
        flat, along(shares, k, len(nodes)), *lattice(vectors)
    )
    return QuadratureRule([x.ravel() for x in points], flat.ravel(), shares.ravel())


def _rule_on_one_axis(
    bound: BoundProblem, expression: sp.Expr, nodes: Array, t: float
) -> QuadratureRule:
    form, members = bound.form, ParameterBatch.single(bound.values)
    found = knots_along(form, bound.values, (expression,), form.space[0])
    knots = np.concatenate([[], *(each.points[0] for each in found)])
    program = sampling_program(form, expression, *members.signature)
    loaded = program.load(members, nodes.size + knots.size + SPARE_COLUMNS)
    loaded.machine.constants[: 1 + len(members.names)] = t, *members.numbers[0]
    is_averaged = np.zeros(nodes.size, bool)
    count = find_averaged(loaded.machine, np.ascontiguousarray(nodes), knots, is_averaged)
    cells = np.flatnonzero(is_averaged).tolist()
    return _rule_along([nodes], 0, cells, loaded.machine.rows[-1, :count])


def _rules(
    bound: BoundProblem, expression: sp.Expr, nodes: Sequence[Array], t: Any
) -> Iterator[QuadratureRule]:
    """The quadrature rules by which `averaging.sample` takes its means."""
    form = bound.form
    if len(nodes) == 1:
        if averaging.is_rough(form, expression):
            yield _rule_on_one_axis(bound, expression, nodes[0], t)
    elif switches := averaging._switches(form, expression):
        if flat := averaging._flat_kinks(form, expression):
            k, kinks = flat[0], np.array(bound.constants(flat[1]))
            margin = 1e-12 * (nodes[k][1] - nodes[k][0])
            kinks = kinks[(nodes[k][0] + margin < kinks) & (kinks < nodes[k][-1] - margin)]
            cells = cell_edges(nodes[k]).searchsorted(kinks, "right") - 1
            yield _rule_along(nodes, k, cells.tolist(), kinks)
            return
        surfaces = [lambda x, e=e: bound.raw(e, x, t) for e in switches]
        for cells, boxes in averaging.crossed_cells(surfaces, nodes):
            points, owners, weights = averaging.box_rule(surfaces, boxes)
            indices = np.ravel_multi_index(cells, [x.size for x in nodes])
            yield QuadratureRule(
                points, indices[owners], weights / np.bincount(owners, weights)[owners]
            )


def pull_sample(
    accumulator: GradientAccumulator,
    bound: BoundProblem,
    expression: sp.Expr,
    nodes: Sequence[Array],
    t: Any,
    is_averaged: bool,
    weights: Array,
) -> list[Reading]:
    """`GradientAccumulator.pull` for weights on what `averaging.sample` gives."""
    form = bound.form
    if form.hints.breakpoints and (split := averaging._masses(form, expression))[1]:
        for mass, positions in split[1]:
            own = weights
            for k, position in positions:
                low, high = bound.constants(form.bounds[k])
                (centre,) = bound.constants((position,))
                density = hat(nodes[k].clip(low, high), centre, form.space[k].name)
                own = own * along(np.nan_to_num(density), k, len(nodes))
            pull_sample(accumulator, bound, mass, nodes, t, is_averaged, own)
        expression = split[0]
    if not partials_of(form, expression, accumulator.inputs):
        return []
    readings, at_nodes = [], weights.copy()
    for points, owners, shares in _rules(bound, expression, nodes, t) if is_averaged else ():
        if owners.size:
            readings += accumulator.pull(
                bound, expression, points, t, weights.flat[owners] * shares
            )
            at_nodes.flat[owners] = 0.0
    if is_averaged and len(nodes) == 1:
        _pull_new_means(accumulator, bound, expression, nodes[0], t, at_nodes)
    return readings + accumulator.pull(bound, expression, lattice(nodes), t, at_nodes)


def _pull_new_means(
    accumulator: GradientAccumulator,
    bound: BoundProblem,
    expression: sp.Expr,
    nodes: Array,
    t: Any,
    weights: Array,
) -> None:
    """For cells that only a change would make rough, as in ε·Heaviside(x) at ε = 0 or a flat table.

    It adds how far their means are from the values at the nodes.
    """
    form = bound.form
    for by, factor in partials_of(form, expression, accumulator.inputs):
        if by.is_Symbol and averaging.is_rough(form, factor) and not unknown_calls(factor):
            means = averaging.sample(bound, factor, [nodes], t, True)
            gaps = means - averaging.sample(bound, factor, [nodes], t, False)
            accumulator.add(by, np.where(weights != 0, weights * np.nan_to_num(gaps), 0.0))
    found = knots_along(form, bound.values, (expression,), form.space[0])
    knots = np.concatenate([[], *(each.points[0] for each in found if each.kind != "cubic")])
    margin = 1e-12 * (nodes[1] - nodes[0])
    knots = knots[(nodes[0] + margin < knots) & (knots < nodes[-1] - margin)]
    cells = np.unique(cell_edges(nodes).searchsorted(knots, "right") - 1)
    if weights[cells].any():
        (points,), owners, shares = _rule_along([nodes], 0, cells.tolist(), knots)
        points, own = (
            np.append(points, nodes[cells]),
            np.append(weights[owners] * shares, -weights[cells]),
        )
        accumulator.of_tables().pull(bound, expression, [points], t, own)


def split_at_seam(weights: Array, nodes: Array, axis: int) -> Array:
    """The transpose of `joined_at_seam`."""
    lines = weights.swapaxes(axis, 0)
    after, before = nodes[1] - nodes[0], nodes[-1] - nodes[-2]
    whole = np.concatenate((lines, lines[:1] * before / (after + before)))
    whole[0] *= after / (after + before)
    return whole.swapaxes(axis, 0)


def transposed_interpolation(field: Interpolant, reading: Reading, sums: int = 1) -> Array:
    """The weights on an interpolant's values, by member, by sum and by node.

    Each sum takes an equal run of a member's weights.
    """
    dimension, shape = len(field.nodes), (len(field.values), sums, -1)
    given = np.broadcast_arrays(reading.weights, *reading.arguments[:dimension])
    weights, *points = (np.ascontiguousarray(each).reshape(shape[0], -1) for each in given)
    points = [field.wrapped(k, x).reshape(shape) for k, x in enumerate(points)]
    weights, orders = weights.reshape(shape), reading.call.orders[:-1]
    out = np.zeros((*shape[:2], *field.values.shape[1:]))
    if dimension == 1:
        (nodes,), (ends,), (kinks,), width = field.nodes, field.domain, field.kinks, field.width
        scratch = np.empty(2 * (width + orders[0]))
        spread_along_lines(
            np.ascontiguousarray(nodes),
            weights,
            points[0],
            orders[0],
            width,
            ends,
            kinks,
            scratch,
            out,
        )
        return out
    for total, own in enumerate(weights[0]):
        read = [x[0, total, own != 0] for x in points]
        for box, inside in field.pieces(read):
            there = [x[inside] for x in read]
            out[0, total][box] += _spread(field, box, own[own != 0][inside], there, orders)
    return out


def _spread(
    field: Interpolant, box: Box, weights: Array, points: Sequence[Array], orders: Sequence[int]
) -> Array:
    """The transpose of interpolation on a box of nodes, which goes on straight beyond an end."""
    nodes = [x[0, part] for x, part in zip(field.nodes, box, strict=True)]
    inside = [np.clip(x, *ends[0]) for x, ends in zip(points, field.domain, strict=True)]
    out = spread(nodes, weights, inside, orders, field.width)
    for k, (x, near) in enumerate(zip(points, inside, strict=True)):
        if orders[k] == 0 and (x != near).any():
            steeper = [order + (j == k) for j, order in enumerate(orders)]
            out += spread(nodes, weights * (x - near), inside, steeper, 2)
    return out


def pull_replacements(
    system: Discretization,
    t: float,
    u: Array,
    pull_stored: Callable[[BoundProblem, sp.Expr, int], list[Reading]],
) -> Array | None:
    """The transpose of `Discretization.replaced`: weights on each unknown's nodes before a date.

    `pull_stored` is the transpose of `store` for one unknown. None if the date replaces nothing.
    """
    if not (replacements := system.replacements(t)):
        return None
    fields = system.before_date(t, u)
    bound = BoundProblem(system.form, {**system.bound.values, **fields})
    found = np.zeros((len(fields), *map(len, system.all_nodes)))
    for unknown, expression in replacements.items():
        for reading in pull_stored(bound, expression, unknown):
            field = fields[reading.call.handle.name]
            found[unknown_index(reading.call)] += transposed_interpolation(field, reading)[0, 0]
    return found
