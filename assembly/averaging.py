"""Values of an expression on the grid, averaged over each cell that a kink or a jump crosses."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.cells import cell_edges, hat
from parabolix.grids.quadrature import bracketed_roots, gauss
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.reductions import all_finite, extremes
from parabolix.operators.tapes import sampling
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import BoundProblem, along, lattice
from parabolix.symbolic.binding.knots import knots_along
from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.calculus.kinks import kinks_along, kinks_at_rest, switches
from parabolix.symbolic.codegen.line_tapes import sampling_program
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.parsing.point_masses import PointMass, split_masses

Function = Callable[[Sequence[Any]], Any]
_CELLS_AT_ONCE = 4096


@once_per_form
def _switches(form: Form, expression: Any) -> tuple[Any, ...]:
    return tuple(s for s in switches(expression) if s.has(*form.space))


@once_per_form
def _flat_kinks(form: Form, expression: Any) -> tuple[int, tuple[Any, ...]] | None:
    """The axis and the known points, if all kinks lie square to one axis."""
    spatial = sp.Tuple(*_switches(form, expression))
    used = [k for k, variable in enumerate(form.variables) if spatial.has(variable)]
    if len(used) != 1:
        return None
    points, unsolved = kinks_along(expression, form.space[used[0]], form.variables)
    return (used[0], points) if points and not unsolved else None


def known_kinks(bound: BoundProblem, expression: Any) -> list[float]:
    return bound.constants(kinks_at_rest(expression, bound.form.variables) or ())


def is_rough(form: Form, expression: Any) -> bool:
    """A function may prove to be a table, with kinks at its knots."""
    return bool(_switches(form, expression)) or _has_calls(form, expression)


@once_per_form
def _has_calls(form: Form, expression: Any) -> bool:
    return any(call.has(*form.space) for call in expression.atoms(FunctionCall))


def on_grid(value: Any, shape: tuple[int, ...]) -> Array:
    """A fresh array that covers the grid."""
    out = np.empty(shape)
    out[...] = value
    return out


@once_per_form
def _masses(form: Form, expression: Any) -> tuple[Any, Sequence[PointMass]]:
    """Other deltas come from differentiating a kink, and count for nothing."""
    own = sp.Tuple(*(c.data for c in form.components), form.hints.rates.source).atoms(sp.DiracDelta)
    return split_masses(expression, form.variables) if expression.has(*own) else (expression, ())


def sample(
    bound: BoundProblem, expression: Any, nodes: Sequence[Array], t: Any, averaged: bool
) -> Array:
    """Nothing is checked here: the caller knows which nodes must be finite."""
    if bound.form.hints.breakpoints and (split := _masses(bound.form, expression))[1]:
        values = sample(bound, split[0], nodes, t, averaged)
        for weight, positions in split[1]:
            density = sample(bound, weight, nodes, t, averaged)
            for k, position in positions:
                # Beyond a transparent end the nodes are only samples of the data.
                low, high, place = bound.constants((*bound.form.bounds[k], position))
                spread = hat(nodes[k].clip(low, high), place, bound.form.space[k].name)
                density = density * along(np.nan_to_num(spread), k, len(nodes))
            values = values + density
        return values
    if averaged and len(nodes) == 1 and is_rough(bound.form, expression):
        return _on_one_axis(bound, expression, nodes[0], t)
    spatial = _switches(bound.form, expression) if averaged else ()
    if spatial and (flat := _flat_kinks(bound.form, expression)):
        return _along_lines(bound, expression, nodes, t, flat[0], bound.constants(flat[1]))
    values = on_grid(bound.raw(expression, lattice(nodes), t), tuple(map(len, nodes)))
    if spatial:
        function, *surfaces = (lambda x, e=e: bound.raw(e, x, t) for e in (expression, *spatial))
        _average_crossed_cells(values, function, surfaces, nodes)
    return values


def _on_one_axis(bound: BoundProblem, expression: Any, nodes: Array, t: float) -> Array:
    form, members = bound.form, ParameterBatch.single(bound.values)
    found = knots_along(form, bound.values, (expression,), form.space[0])
    knots = np.concatenate([[], *(each.points[0] for each in found)])
    program = sampling_program(form, expression, *members.signature)
    loaded = program.load(members, nodes.size + knots.size + sampling.SPARE_COLUMNS)
    loaded.machine.constants[: 1 + len(members.names)] = t, *members.numbers[0]
    sampling.sample(loaded.machine, 0, np.ascontiguousarray(nodes), knots)
    return loaded.machine.rows[1, : nodes.size].copy()


def _along_lines(
    bound: BoundProblem, expression: Any, nodes: Sequence[Array], t: Any, k: int, kinks: list[float]
) -> Array:
    """The quick way in several dimensions, for kinks at known points along the k-th axis."""
    x, edges = nodes[k], cell_edges(nodes[k])
    margin = 1e-12 * (x[1] - x[0])
    inside = [kink for kink in kinks if x[0] + margin < kink < x[-1] - margin]
    cells = sorted(set((edges.searchsorted(inside, "right") - 1).tolist()))
    cuts = [
        np.array(sorted({*edges[i : i + 2], *(p for p in inside if edges[i] < p < edges[i + 1])}))
        for i in cells
    ]
    points, weights = gauss(4)
    between = [(c[:-1, None] + (c[1:] - c[:-1])[:, None] * points).ravel() for c in cuts]
    vectors = [*nodes[:k], np.concatenate((x, *between)), *nodes[k + 1 :]]
    values = on_grid(bound.raw(expression, lattice(vectors), t), tuple(map(len, vectors)))
    lines, first = values.swapaxes(k, -1), x.size
    for i, c in zip(cells, cuts, strict=True):
        shares = ((c[1:] - c[:-1])[:, None] * weights).ravel() / (c[-1] - c[0])
        lines[..., i] = lines[..., first : first + shares.size] @ shares
        first += shares.size
    return lines[..., : x.size].swapaxes(k, -1)


def _average_crossed_cells(
    values: Array, function: Function, surfaces: Sequence[Function], nodes: Sequence[Array]
) -> None:
    for cells, boxes in crossed_cells(surfaces, nodes):
        points, owner, weight = box_rule(surfaces, boxes)
        values[cells] = np.bincount(owner, weight * function(points)) / np.bincount(owner, weight)


def crossed_cells(
    surfaces: Sequence[Function], nodes: Sequence[Array]
) -> Iterator[tuple[tuple[Integers, ...], Array]]:
    """A cell is averaged only along the axes on which a surface that crosses it depends."""
    shape = tuple(x.size for x in nodes)
    edges, crossed = [cell_edges(x) for x in nodes], np.zeros((len(nodes), *shape), bool)
    for surface in surfaces:
        at_corners = surface(lattice(edges))
        # Where two branches coincide, as above an exercised obstacle, rounding makes no kink.
        finite = (
            at_corners if all_finite(at_corners) else np.nan_to_num(at_corners, posinf=0, neginf=0)
        )
        noise = 1e-13 * max(map(abs, extremes(finite)))
        here = _at_any_corner(at_corners > noise) & _at_any_corner(at_corners < -noise)
        for back, length in enumerate(np.shape(at_corners)[::-1], 1):
            crossed[-back] |= here & (length > 1)
    cells = np.unravel_index(np.flatnonzero(crossed.any(axis=0)), shape)
    for first in range(0, cells[0].size, _CELLS_AT_ONCE):
        chunk = tuple(index[first : first + _CELLS_AT_ONCE] for index in cells)
        boxes = np.array([(e[i], e[i + 1]) for e, i in zip(edges, chunk, strict=True)])
        for box, x, index, wide in zip(boxes, nodes, chunk, crossed, strict=True):
            # Centred on its node, a box leaves what is linear as the uncrossed cells have it.
            half = np.where(wide[chunk], 0.5, 1e-6) * (box[1] - box[0])
            half[wide[chunk] & ((index == 0) | (index == x.size - 1))] *= 2
            box[:] = np.clip((x[index] - half, x[index] + half), x[0], x[-1])
        yield chunk, boxes


def _at_any_corner(flags: Any) -> Any:
    flags = np.asarray(flags)
    for axis in range(flags.ndim):
        if flags.shape[axis] > 1:
            lines = flags.swapaxes(axis, 0)
            flags = (lines[1:] | lines[:-1]).swapaxes(0, axis)
    return flags


def box_rule(surfaces: Sequence[Function], boxes: Array) -> tuple[list[Array], Integers, Array]:
    """Iterated Gauss rules, split along each axis wherever a surface meets an edge of the box.

    `boxes` is (axis, low or high, box). Gives the points, and the box and the weight of each.
    """
    dimension, _, count = boxes.shape
    owner, weight = np.arange(count), np.ones(count)
    fixed: list[Array] = []
    for axis in range(dimension):
        low, high = boxes[axis][:, owner]
        cuts = [low, high]
        for corner, surface in product(product((0, 1), repeat=dimension - 1 - axis), surfaces):
            later = [boxes[axis + 1 + k, side, owner] for k, side in enumerate(corner)]
            cuts += _crossings(surface, fixed, later, low, high)
        ordered = np.sort(cuts, axis=0)
        lengths = np.diff(ordered, axis=0)
        piece, line = np.nonzero(lengths > 1e-10 * (high - low))
        points, weights = gauss(2)
        start, length = ordered[piece, line, None], lengths[piece, line, None]
        weight = ((weight / (high - low))[line, None] * length * weights).ravel()
        line = line.repeat(points.size)
        fixed, owner = [*(x[line] for x in fixed), (start + length * points).ravel()], owner[line]
    return fixed, owner, weight


def _crossings(
    surface: Function, before: list[Array], after: list[Array], low: Array, high: Array
) -> list[Array]:
    at_low, at_high = (surface([*before, x, *after]) + 0 * x for x in (low, high))
    lines = np.flatnonzero(at_low * at_high < 0)
    if lines.size == 0:
        return []
    before, after = [x[lines] for x in before], [x[lines] for x in after]
    cut = low.copy()
    cut[lines] = bracketed_roots(
        lambda x: surface([*before, x, *after]),
        low[lines],
        high[lines],
        at_low[lines],
        at_high[lines],
    )
    return [cut]
