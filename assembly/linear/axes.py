"""The unknowns along each axis, and the grid that they span together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parabolix.assembly.averaging import on_grid, sample
from parabolix.assembly.bounds import Held
from parabolix.assembly.cells import joined_at_seam
from parabolix.assembly.convection import central_rule, drift_weights, weights_of
from parabolix.assembly.limits import with_limits
from parabolix.assembly.linear.ends import End
from parabolix.jit.compilation import Array
from parabolix.operators.system import StepMeans
from parabolix.symbolic.binding.bound import BoundProblem, along, lattice
from parabolix.symbolic.calculus.functions import JUMPING
from parabolix.symbolic.form import Form, once_per_form

_ASIDE = 1e-11


@once_per_form
def _may_jump(form: Form, data: Any) -> bool:
    return any(node.has(*form.space) for node in data.atoms(*JUMPING))


class Axis:
    """Unknowns run over the low end's layers, the nodes that are not fixed, the high end's layers.

    `free` picks those nodes out of `nodes`, and `real` picks them out of the unknowns.
    """

    def __init__(self, nodes: Array, ends: tuple[End, End], convection: str) -> None:
        self.nodes, self.ends, self.convection = nodes, ends, convection
        low, high = ends
        self.cyclic = low.kind == "wrapped"
        count = nodes.size
        self.free = slice(int(low.kind == "fixed"), count - (high.kind in ("fixed", "wrapped")))
        before, after = (end.layers.count if end.layers else 0 for end in ends)
        self.real = slice(before, before + self.free.stop - self.free.start)
        self.size = self.real.stop + after
        spacings = np.empty(count + 1)
        np.subtract(nodes[1:], nodes[:-1], out=spacings[1:-1])
        for end in ends:
            beyond = abs(end.layers.neighbour - end.position) if end.layers else end.spacings[0]
            spacings[end.edge] = ends[1 - end.side].spacings[0] if self.cyclic else beyond
        self._below, self._above = spacings[self.free], spacings[1:][self.free]
        second, central = weights_of(self._below, self._above, "second", central_rule(convection))
        self.second, self.central = self._padded(second), self._padded(central)
        self.coordinates = nodes[self.free]
        if before or after:
            self.coordinates = np.empty(self.size)
            self.coordinates[self.real] = nodes[self.free]
            for end, layers in zip(ends, (slice(before), slice(self.real.stop, None)), strict=True):
                if end.layers:
                    order = 2 * end.side - 1
                    self.coordinates[layers] = end.layers.neighbour
                    self.second[:, layers] = end.layers.weights[::order, ::order]

    def _padded(self, weights: Array) -> Array:
        if weights.shape[-1] == self.size:
            return weights
        padded = np.zeros((*weights.shape[:-1], self.size))
        padded[..., self.real] = weights
        return padded

    def first(self, diffusion: Any, drift: Any, trailing: int) -> Array:
        """One-sided weights for the drift, which has `trailing` axes after this one."""
        ndim = max(getattr(diffusion, "ndim", 0), getattr(drift, "ndim", 0), trailing + 1)
        shape = (*[1] * (ndim - 1 - trailing), self.size, *[1] * trailing)
        central = self.central.reshape(3, *shape)
        below, above = (self._padded(h).reshape(shape) for h in (self._below, self._above))
        second = self.second.reshape(3, *shape)
        weights = drift_weights(self.convection, below, above, second, diffusion, drift)
        # A ghost point gives the slope at an end exactly, and layers hold their drift already.
        keep = np.ones(self.size, bool)
        keep[self.real] = False
        for end in self.ends:
            keep[-end.side] |= end.kind == "ghost"
        return np.where(keep.reshape(shape), central, weights)

    def sampled(self, inside: Array) -> Array:
        """The points at which data is read: `inside`, and the samples beyond transparent ends."""
        low, high = (end.layers.samples if end.layers else () for end in self.ends)
        return np.concatenate((np.flip(low), inside, high)) if len(low) or len(high) else inside

    def lifted(self, values: Array, axis: int) -> Array:
        """From values at `sampled` points to values on the unknowns, along an axis of the array."""
        if self.size == self.real.stop - self.real.start:
            return values
        lines = values.swapaxes(axis, -1)
        out = np.zeros((*lines.shape[:-1], self.size))
        low, high = (end.layers for end in self.ends)
        first = low.samples.size if low else 0
        last = first + self.real.stop - self.real.start
        out[..., self.real] = lines[..., first:last]
        if low and first:
            out[..., : self.real.start] = lines[..., :first] @ low.lift[::-1, ::-1].T
        if high and high.samples.size:
            out[..., self.real.stop :] = lines[..., last:] @ high.lift.T
        return np.ascontiguousarray(out.swapaxes(axis, -1))

    def labels(self, name: str) -> list[str]:
        low, high = (
            [
                f"{kind}{k + 1 if count > 1 else ''} ({side})"
                for kind, count in (end.layers.labels if end.layers else ())
                for k in range(count)
            ]
            for end, side in zip(self.ends, ("low", "high"), strict=True)
        )
        return [*low[::-1], *(f"{name} = {x:.6g}" for x in self.nodes[self.free]), *high]


@dataclass
class Grid:
    bound: BoundProblem
    axes: tuple[Axis, ...]
    held: Sequence[Held]
    averaged: bool
    means: StepMeans | None = None
    parabolic: bool = True
    """False for the derivative of an equation by a parameter, which may have any signs."""

    def __post_init__(self) -> None:
        self.shape = tuple(axis.size for axis in self.axes)
        self.coordinates = lattice([axis.coordinates for axis in self.axes])

    def mean(self, coefficients: Callable[[float], Sequence[Any]], t: float) -> Sequence[Any]:
        """Coefficients at t, or their means over the step under way if they hold tables."""
        return coefficients(t) if self.means is None else self.means.of(coefficients, t)

    def face(self, k: int, end: End) -> list[Any]:
        return lattice(
            [np.float64(end.position) if j == k else a.coordinates for j, a in enumerate(self.axes)]
        )

    def along(self, array: Array, k: int) -> Any:
        return along(array, k, len(self.axes))

    def data(self, expression: Any, t: Any, what: str) -> Array:
        """An expression on the unknowns: cell averaged at kinks, and lifted onto the layers."""
        bound = self.bound
        # Averaging needs the fixed nodes too, as they bound the outermost cells.
        points = [axis.sampled(axis.nodes) for axis in self.axes]
        values = sample(bound, expression, points, t, self.averaged)
        for k, axis in enumerate(self.axes):
            start, stop = axis.free.start, points[k].size - (axis.nodes.size - axis.free.stop)
            tail: Any = (slice(None),) * (len(points) - 1 - k)
            if axis.cyclic and self.averaged:
                joined_at_seam(values, axis.nodes, k)
            kept: Any = (..., slice(start, stop), *tail)
            values, points[k] = values[kept], points[k][start:stop]
        values = with_limits(bound, expression, points, t, values)
        bound.finite(values, expression, lattice(points), t, what)
        return self._lifted(values, None)

    def _lifted(self, values: Array, skip: int | None) -> Array:
        for k, axis in enumerate(self.axes):
            values = values if k == skip else axis.lifted(values, k - len(self.axes))
        return np.ascontiguousarray(values)

    def boundary_data(self, k: int, end: End, t: Any, points: Sequence[Any]) -> Any:
        """The right-hand side of an end's condition at `points`; the k-th is replaced."""
        bound, form = self.bound, self.bound.form
        face = lattice([np.float64(end.position) if j == k else x for j, x in enumerate(points)])
        data = bound.evaluate(end.relation.data, face, t, f"The data at {end.name}")
        if len(points) > 1 and self.averaged and _may_jump(form, end.relation.data):
            # A node on a jump takes the mean of its two sides, which keeps second order.
            shifts = [0.0 if j == k else _ASIDE * np.ptp(a.nodes) for j, a in enumerate(self.axes)]
            low, high = (
                bound.raw(
                    end.relation.data, [x + way * s for x, s in zip(face, shifts, strict=True)], t
                )
                for way in (-1, 1)
            )
            data = np.where(np.isfinite(low + high), (low + high) / 2, data)
        for held in self.held if end.kind == "fixed" else ():
            weight = bound.raw(end.relation.weights[0], face, t)
            value = bound.raw(held.limit.expression, face, t)
            binds = held.holds(t) & (held.limit.sign * (data / weight - value) < 0)
            data = np.where(binds, weight * value, data)
        return data

    def face_data(self, k: int, end: End, t: Any, slope_along: int | None = None) -> Any:
        """`boundary_data` on the unknowns of the face, or its derivative along another axis."""
        points = [axis.sampled(axis.nodes[axis.free]) for axis in self.axes]
        if len(points) == 1:
            return self.boundary_data(k, end, t, points)
        if slope_along is not None:
            points[slope_along] = self.axes[slope_along].nodes
        shape = tuple(1 if j == k else x.size for j, x in enumerate(points))
        data = on_grid(self.boundary_data(k, end, t, points), shape)
        if slope_along is not None:
            slope = np.gradient(data, points[slope_along], axis=slope_along, edge_order=2)
            data = slope[(slice(None),) * slope_along + (self.axes[slope_along].free,)]
        return self._lifted(data, k)

    def expand(self, u: Array, t: Any) -> Array:
        """From the unknowns to values on all nodes."""
        nodes = [axis.nodes for axis in self.axes]
        values, real = np.empty([x.size for x in nodes]), tuple(axis.real for axis in self.axes)
        values[tuple(axis.free for axis in self.axes)] = u.reshape(self.shape)[real]
        for k, axis in enumerate(self.axes):
            before: Any = (slice(None),) * k
            for end in axis.ends:
                if end.kind == "fixed":
                    face = lattice([end.position if j == k else x for j, x in enumerate(nodes)])
                    weight = self.bound.raw(end.relation.weights[0], face, t)
                    values[(*before, end.edge)] = self.boundary_data(k, end, t, nodes) / weight
            if axis.cyclic:
                values[(*before, -1)] = values[(*before, 0)]
        return values
