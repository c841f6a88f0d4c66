"""The cells around the nodes: their sizes, interfaces in them, and point masses spread on them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.binding.knots import knots_along
from parabolix.symbolic.calculus.kinks import kinks_along
from parabolix.symbolic.form import Form, once_per_form, sealed_ends
from parabolix.symbolic.parsing.point_masses import read_delta
from parabolix.symbolic.stencils.volumes import jumps_along

_ON_A_NODE = 1e-9


def cell_edges(nodes: Array) -> Array:
    return np.concatenate((nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]))


def hat(nodes: Array, position: float, name: str) -> Array:
    """A unit mass on the two nodes around it, with its centre kept, as a density."""
    if not nodes[0] <= position <= nodes[-1]:
        raise ProblemError(
            f"DiracDelta sits at {name} = {position:g}, outside the grid "
            f"[{nodes[0]:g}, {nodes[-1]:g}]."
        )
    shares, above = np.zeros(nodes.size), max(1, int(nodes.searchsorted(position)))
    shares[above] = (position - nodes[above - 1]) / (nodes[above] - nodes[above - 1])
    shares[above - 1] = 1 - shares[above]
    return shares / np.diff(cell_edges(nodes))


def joined_at_seam(values: Array, nodes: Array, axis: int) -> Array:
    """Averages the two half cells of the seam into the first node, in place, and drops the last."""
    lines, after, before = values.swapaxes(axis, 0), nodes[1] - nodes[0], nodes[-1] - nodes[-2]
    lines[0] = (after * lines[0] + before * lines[-1]) / (after + before)
    return lines[:-1].swapaxes(0, axis)


@once_per_form
def _interfaces(form: Form, axis: int) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """The terms that may jump along the axis, and the places at which they are known to."""
    x, terms = form.space[axis], [form.rates.source] if form.linear else form.equations.terms
    deltas = sorted(sp.Tuple(*terms).atoms(sp.DiracDelta), key=sp.default_sort_key)
    sources = (read_delta(delta, form.variables) for delta in deltas)
    rough = tuple(
        e for e in form.hints.breakpoints if jumps_along(e, x) and sp.Tuple(*terms).has(x)
    )
    points = kinks_along(sp.Tuple(*rough), x, form.variables)[0]
    return rough, (*points, *(each.position for each in sources if each.axis == axis))


def interfaces(bound: BoundProblem, axis: int) -> Array:
    """Where a coefficient jumps or a point source sits, so that the solution has a kink."""
    rough, points = _interfaces(bound.form, axis)
    tables = knots_along(bound.form, bound.values, rough, bound.form.space[axis]) if rough else ()
    steps = (knots.points[0] for knots in tables if knots.kind == "step")
    return np.concatenate([bound.constants(points), *steps])


def has_interfaces(form: Form) -> bool:
    return bool(form.hints.breakpoints or sealed_ends(form))


def interface_nodes(bound: BoundProblem, nodes: Sequence[Array]) -> list[Array]:
    """The inner nodes of each axis that lie on an interface, in a row for each member.

    So does the node beside a sealed end, since the end's own cell may hold a point mass.
    """
    if not has_interfaces(bound.form):
        return [np.empty((len(x), 0)) for x in nodes]
    found = []
    for axis, (x, *_) in enumerate(nodes):
        beside = [x[1 - 3 * side] for k, side in sealed_ends(bound.form) if k == axis]
        found.append(_on_nodes(np.append(interfaces(bound, axis), beside), x)[None])
    return found


def _on_nodes(points: Array, nodes: Array) -> Array:
    """The inner nodes that coincide with any of the points."""
    above = nodes.searchsorted(points).clip(1, nodes.size - 1)
    margin = _ON_A_NODE * (nodes[above] - nodes[above - 1])
    near = np.concatenate([k[abs(nodes[k] - points) <= margin] for k in (above - 1, above)])
    return np.asarray(nodes[np.unique(near[(near > 0) & (near < nodes.size - 1)])])


def cell_rows(nodes: Array, is_cyclic: bool, jumps: Array) -> Sequence[Array]:
    """A `Cell` for each node; the last is left out of a periodic axis."""
    count, spacings, shares = nodes.size, np.zeros(nodes.size + 1), np.full(nodes.size + 1, 0.5)
    spacings[1:-1] = nodes[1:] - nodes[:-1]
    beyond, split = np.ones(count), np.zeros(count)
    beyond[0], beyond[-1] = spacings[2], spacings[-3]
    for x in jumps[(nodes[0] < jumps) & (jumps < nodes[-1])]:
        above = int(nodes.searchsorted(x))
        share = (x - nodes[above - 1]) / spacings[above]
        if _ON_A_NODE < share < 1 - _ON_A_NODE:
            nearest = above - (share < 0.5)
            shares[above], split[nearest] = share, x - nodes[nearest]
    if is_cyclic:
        spacings[0], shares[0], split[0] = spacings[-2], shares[-2], split[0] + split[-1]
    rows = nodes, spacings[:-1], spacings[1:], beyond, split, shares[:-1], shares[1:]
    return [row[: count - is_cyclic] for row in rows]
