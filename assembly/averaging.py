"""Values of an expression on the grid, averaged over each cell that a kink or a jump crosses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from parabolix.errors import ProblemError
from parabolix.grids.quadrature import bracketed_roots, gauss
from parabolix.operators.compilation import Array, kernel
from parabolix.operators.reductions import all_finite, extremes
from parabolix.symbolic.bound import BoundProblem, lattice
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.formulas import formula
from parabolix.symbolic.kinks import kinks_along, switches

Function = Callable[[Sequence[Any]], Any]
_CELLS_AT_ONCE = 4096
_RULE = np.array(gauss(4))


@once_per_form
def _roughness(form: Form, expression: Any) -> tuple[tuple[Any, ...], tuple[Any, ...] | None]:
    """The switches in space; and in one dimension their zeros, if all are known and at rest."""
    spatial = tuple(s for s in switches(expression) if s.has(*form.space))
    if len(form.space) > 1 or any(s.has(form.time) for s in spatial):
        return spatial, None
    points, unsolved = kinks_along(expression, form.space[0], form.variables)
    return spatial, None if unsolved else points


@once_per_form
def _flat_kinks(form: Form, expression: Any) -> tuple[int, tuple[Any, ...]] | None:
    """In several dimensions: the axis and the known points, if all kinks lie square to one axis."""
    spatial = sp.Tuple(*_roughness(form, expression)[0])
    used = [k for k, variable in enumerate(form.variables) if spatial.has(variable)]
    if len(form.space) == 1 or len(used) != 1:
        return None
    points, unsolved = kinks_along(expression, form.space[used[0]], form.variables)
    return (used[0], points) if points and not unsolved else None


def known_kinks(bound: BoundProblem, expression: Any) -> list[float]:
    return bound.constants(_roughness(bound.form, expression)[1] or ())


def is_rough(form: Form, expression: Any) -> bool:
    return bool(_roughness(form, expression)[0])


def cell_edges(nodes: Array) -> Array:
    return np.concatenate((nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]))


def on_grid(value: Any, shape: tuple[int, ...]) -> Array:
    """A fresh array that covers the grid, and keeps any leading axis of times."""
    out = np.empty(getattr(value, "shape", ())[: -len(shape)] + shape)
    out[...] = value
    return out


def sample(
    bound: BoundProblem, expression: Any, nodes: Sequence[Array], t: Any, averaged: bool
) -> Array:
    """Nothing is checked here: the caller knows which nodes must be finite."""
    spatial, known = _roughness(bound.form, expression) if averaged else ((), None)
    if spatial and known:
        kinks = formula(known)(bound.values)
        return _on_line(lambda x: bound.raw(expression, x, t), nodes[0], kinks)
    spatial = spatial if known is None else ()
    if spatial and nodes[0].ndim > 1:
        raise ProblemError("A stack of problems needs its kinks at points that are known.")
    if spatial and np.ndim(t):
        return np.array([sample(bound, expression, nodes, time, True) for time in t.ravel()])
    if spatial and (flat := _flat_kinks(bound.form, expression)):
        k, kinks = flat[0], formula(flat[1])(bound.values)

        def with_axis_last(x: Sequence[Array]) -> Array:
            vectors = [*nodes[:k], *x, *nodes[k + 1 :]]
            values = bound.raw(expression, lattice(vectors), t)
            return on_grid(values, tuple(map(len, vectors))).swapaxes(k, -1)

        return _on_line(with_axis_last, nodes[k], kinks).swapaxes(k, -1)
    shape = (*nodes[0].shape, *map(len, nodes[1:]))
    values = on_grid(bound.raw(expression, lattice(nodes), t), shape)
    if spatial:
        function, *surfaces = (lambda x, e=e: bound.raw(e, x, t) for e in (expression, *spatial))
        _average_crossed_cells(values, function, surfaces, nodes)
    return values


@kernel
def _cell_rules(
    nodes: Array, kinks: Array, rule: Array, points: Array, weights: Array, cells: Any
) -> None:
    """Each row of `points` gets its nodes, then Gauss points on both sides of each sorted kink."""
    n, order = nodes.shape[1], rule.shape[1]
    for row in range(nodes.shape[0]):
        x = nodes[row]
        margin, i, covered = 1e-12 * (x[1] - x[0]), 0, -np.inf
        for p in range(points.shape[1]):
            points[row, p] = x[min(p, n - 1)]
        for j in range(kinks.shape[1]):
            kink, cells[row, j] = kinks[row, j], -1
            if not x[0] + margin < kink < x[n - 1] - margin:
                continue
            while i < n - 1 and (x[i] + x[i + 1]) / 2 <= kink:
                i += 1
            low, high = (x[i] + x[max(i - 1, 0)]) / 2, (x[i] + x[min(i + 1, n - 1)]) / 2
            following = kinks[row, j + 1] if j + 1 < kinks.shape[1] else high
            end = following if following < high else high
            cells[row, j] = i
            for side, (a, b) in enumerate(((max(low, covered), kink), (kink, end))):
                for g in range(order):
                    slot = (2 * j + side) * order + g
                    points[row, n + slot] = a + rule[0, g] * (b - a)
                    weights[row, slot] = rule[1, g] * max(b - a, 0.0) / (high - low)
            covered = end


@kernel
def _apply_rules(values: Array, weights: Array, cells: Any) -> None:
    """Rows of `values` are members, or else the times or the lines of a single one."""
    n, slots = values.shape[1] - weights.shape[1], weights.shape[1] // cells.shape[1]
    for row in range(values.shape[0]):
        own, last = row % cells.shape[0], -1
        for j in range(cells.shape[1]):
            i = cells[own, j]
            if i >= 0:
                total = values[row, i] if i == last else 0.0
                for slot in range(j * slots, (j + 1) * slots):
                    if weights[own, slot]:
                        total += weights[own, slot] * values[row, n + slot]
                values[row, i], last = total, i


def _on_line(function: Function, nodes: Array, kinks: Sequence[Any]) -> Array:
    """The quick way, for kinks at known points."""
    rows, n = nodes.reshape(-1, nodes.shape[-1]), nodes.shape[-1]
    places, slots = np.empty((len(rows), len(kinks))), 2 * _RULE.shape[1] * len(kinks)
    for j, kink in enumerate(kinks):
        places[:, j : j + 1] = kink
    places.sort()
    points, weights = np.empty((len(rows), n + slots)), np.empty((len(rows), slots))
    cells = np.empty(places.shape, np.int64)
    _cell_rules(rows, places, _RULE, points, weights, cells)
    points = points.reshape(*nodes.shape[:-1], -1)
    values = on_grid(function([points]), points.shape)
    _apply_rules(values.reshape(-1, n + slots), weights, cells)
    return values[..., :n]


def _average_crossed_cells(
    values: Array, function: Function, surfaces: Sequence[Function], nodes: Sequence[Array]
) -> None:
    """A cell is averaged only along the axes on which a surface that crosses it depends."""
    edges, crossed = [cell_edges(x) for x in nodes], np.zeros((len(nodes), *values.shape), bool)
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
    cells = np.unravel_index(np.flatnonzero(crossed.any(axis=0)), values.shape)
    for first in range(0, cells[0].size, _CELLS_AT_ONCE):
        chunk = tuple(index[first : first + _CELLS_AT_ONCE] for index in cells)
        boxes = np.array([(e[i], e[i + 1]) for e, i in zip(edges, chunk, strict=True)])
        for box, x, index, wide in zip(boxes, nodes, chunk, crossed, strict=True):
            sliver = x[index] + 1e-6 * (box[1] - box[0]) * np.array([[-1.0], [1.0]])
            box[:] = np.where(wide[chunk], box, np.clip(sliver, x[0], x[-1]))
        values[chunk] = _box_averages(function, surfaces, boxes)


def _at_any_corner(flags: Any) -> Any:
    flags = np.asarray(flags)
    for axis in range(flags.ndim):
        if flags.shape[axis] > 1:
            lines = flags.swapaxes(axis, 0)
            flags = (lines[1:] | lines[:-1]).swapaxes(0, axis)
    return flags


def _box_averages(function: Function, surfaces: Sequence[Function], boxes: Array) -> Array:
    """Iterated Gauss rules, split along each axis wherever a surface meets an edge of the box.

    `boxes` is (axis, low or high, box).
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
    averages: Any = np.bincount(owner, weight * function(fixed), count)
    return np.asarray(averages / np.bincount(owner, weight, count))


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
