"""Where the unknowns of a nodal system lie on its grid, and what holds them there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from parabolix.assembly.bounds import bound_values, check_order
from parabolix.grids.time.dates import Dates
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.nonlinear import FAR_SHARE, Contact, Flags
from parabolix.symbolic.binding.bound import BoundProblem, lattice

T = TypeVar("T", bound=np.generic)
_TOUCHING = 1e-11
"""Newton's method leaves a value that is held so close to its bound."""


class FixedFace(NamedTuple):
    """The values of one unknown at one end. Its condition fixes those that `flags` marks."""

    place: tuple[Any, ...]
    points: list[Any]
    flags: Any
    expression: sp.Expr
    name: str


class NodeLayout:
    """Values are (unknowns, *shape), without the repeated node of a periodic axis.

    A vector holds those that no condition fixes, node by node. `free` gives their indices among
    the flattened values.
    """

    def __init__(self, bound: BoundProblem, nodes: Sequence[Array], dates: Dates) -> None:
        self.bound, self.form, self.nodes = bound, bound.form, nodes
        self.dates, self.timeline, self.equations = dates, dates.timeline, bound.form.equations
        components = self.equations.components
        self.cyclic = self.form.periodic
        self.shape = tuple(x.size - c for x, c in zip(nodes, self.cyclic, strict=True))
        self.dimension, self.count = len(nodes), math.prod(self.shape)
        self._vectors = [x[:count] for x, count in zip(nodes, self.shape, strict=True)]
        self.coordinates = lattice(self._vectors)
        self.has_limits, self.is_pinned = bool(self.equations.limits), False
        self.is_fixed = np.zeros((len(components), *self.shape), bool)
        self.faces: list[FixedFace] = []
        for axis, side, unknown in np.ndindex(self.dimension, 2, len(components)):
            self._fix(unknown, axis, side)
        numbers = np.arange(self.is_fixed.size).reshape(len(components), -1).T.ravel()
        self.free: Integers = numbers[~self.is_fixed.ravel()[numbers]]
        self._windows = np.tile([np.inf, -np.inf], (len(components), 2, 1))
        for limit, window in zip(self.form.limits, dates.windows, strict=True):
            self._windows[limit.unknown, limit.side] = window
        self._limits: tuple[Any, Array | None] = (None, None)
        self._fixed: tuple[Any, Array] | None = None
        self._moves = self.has_limits and bound.depends_on_time(
            *(limit.expression for limit in self.form.limits)
        )

    def _fix(self, unknown: int, axis: int, side: int) -> None:
        closure, edge = (
            self.equations.components[unknown].ends[axis][side],
            slice(-side, 1 - side or None),
        )
        if closure.kind != "value" and not closure.pinned:
            return
        index = (unknown, *[slice(None)] * axis, edge)
        face = lattice([x[edge] if k == axis else x for k, x in enumerate(self._vectors)])
        flags, value = True, closure.expression
        if closure.pinned:
            flags, value = (
                self.bound.raw(closure.pinned[0], face, self.timeline.start) != 0,
                closure.pinned[1],
            )
            self.is_pinned |= bool(np.any(flags))
        if np.any(flags):
            self.is_fixed[index] |= flags
            self.faces.append(
                FixedFace(index, face, flags, value, f"The value of {self.name(unknown)}")
            )

    def name(self, unknown: int) -> str:
        return self.form.symbol_map.names[unknown]

    def holding(self, t: float) -> Flags:
        return (self._windows[..., 0] <= t) & (t <= self._windows[..., 1])

    @property
    def has_windows(self) -> bool:
        """Whether any bound holds for only a part of the span."""
        return (
            any(limit.window != self.form.span for limit in self.form.limits)
            and not self.form.is_steady
        )

    @cached_property
    def entry_of(self) -> Integers:
        """For each of the flattened values, its place in a vector, or −1."""
        places = np.full(self.is_fixed.size, -1)
        places[self.free] = np.arange(self.free.size)
        return places

    @cached_property
    def entry_nodes(self) -> Integers:
        return self.free % self.count

    def where(self, flags: Any, t: float | None = None) -> str:
        """The first node that is flagged."""
        index = np.unravel_index(np.argmax(np.broadcast_to(flags, self.shape)), self.shape)
        triples = zip(self.form.space, self.nodes, index, strict=True)
        parts = [f"{symbol} = {x[i]:.6g}" for symbol, x, i in triples]
        if t is not None and not self.equations.is_steady:
            parts.append(f"{self.form.time} = {t * (abs(t) > 1e-14 * self.timeline.span) + 0:.6g}")
        return ", ".join(parts)

    def place(self, index: int) -> str:
        unknown, node = divmod(int(self.free[index]), self.count)
        flags = np.arange(self.count).reshape(self.shape) == node
        return f"{self.name(unknown)} at {self.where(flags)}"

    def limit_values(self, t: float) -> Array | None:
        """The floors and the ceilings, as (2, unknowns, *shape), if any holds."""
        if not self.has_limits:
            return None
        holding = self.holding(t)
        key = holding.tobytes(), self._moves and t
        if key != self._limits[0]:
            self._limits = key, self._evaluated_limits(holding, t) if holding.any() else None
        return self._limits[1]

    def _evaluated_limits(self, holding: Flags, t: float) -> Array:
        values = np.empty((2, *self.is_fixed.shape))
        values[0], values[1] = -np.inf, np.inf
        for limit in (each for each in self.form.limits if holding[each.unknown, each.side]):
            values[limit.side, limit.unknown] = bound_values(self.bound, limit, self.coordinates, t)
        for unknown in np.flatnonzero(holding.all(axis=1)).tolist():
            floor, ceiling = values[:, unknown]
            check_order(self.bound, unknown, floor, ceiling, self.coordinates, t)
        return values

    def limits(self, t: float) -> tuple[Array, Array] | None:
        values = self.limit_values(t)
        return None if values is None else (self.gather(values[0]), self.gather(values[1]))

    def contact(self, t: float, u: Array) -> Contact:
        if (limits := self.limits(t)) is None:
            return {}
        is_low = u <= limits[0] + _TOUCHING * abs(u)
        return {0: is_low, 1: ~is_low & (u >= limits[1] - _TOUCHING * abs(u))}

    @cached_property
    def _fixed_values_move(self) -> bool:
        values = [face.expression for face in self.faces]
        return self.has_limits or (bool(values) and self.bound.depends_on_time(*values))

    def stated_values(self, t: float, of: Callable[[sp.Expr], sp.Expr] = sp.S) -> Array:
        """What the conditions fix, before any bound acts, and elsewhere zero.

        `of` changes each condition's expression first.
        """
        fixed = np.zeros(self.is_fixed.shape)
        for index, points, flags, expression, what in self.faces:
            value = np.where(
                flags, self.bound.raw(of(expression), points, np.float64(t)), fixed[index]
            )
            fixed[index] = self.bound.finite(value, expression, points, t, what)
        return fixed

    def expand(self, u: Array, t: float) -> Array:
        if self._fixed is None or (self._fixed[0] != t and self._fixed_values_move):
            fixed, limits = self.stated_values(t), self.limit_values(t)
            self._fixed = t, fixed if limits is None else fixed.clip(*limits)
        values = self._fixed[1].copy()
        values.ravel()[self.free] = u
        return values

    def gather(self, values: NDArray[T]) -> NDArray[T]:
        return values.ravel()[self.free]

    def scatter(self, u: Array) -> Array:
        """The transpose of `gather`: a vector as values, with zero for those that are fixed."""
        values = np.zeros(self.is_fixed.shape)
        values.ravel()[self.free] = u
        return values

    def clipping_times(self, t: float) -> Sequence[float]:
        """The times whose bounds act on the state at a stop. An event applies its own."""
        return (t, self.timeline.just_after(t))[t in self.dates.events :]

    def clipped(self, u: Array, t: float) -> Array:
        """A vector within the bounds of a stop, and of the step that follows it."""
        for when in self.clipping_times(t):
            if (limits := self.limits(when)) is not None:
                u = u.clip(*limits)
        return u

    def on_all_nodes(self, values: Array) -> Array:
        """With the first node of each periodic axis repeated at its end."""
        widths = [(0, 0)] * (values.ndim - self.dimension) + [(0, int(c)) for c in self.cyclic]
        return np.pad(values, widths, "wrap") if any(self.cyclic) else values

    def sizes(self, u: Array) -> Array:
        """Far out a solution may be vast, so its middle counts, where the nodes cluster."""
        values = self.scatter(abs(u))
        middle = values[(slice(None), *(slice(n // 4, n - n // 4) for n in self.shape))]
        typical, largest = (a.reshape(len(a), -1).max(axis=1) for a in (middle, values))
        return np.asarray(abs(u) + (typical + FAR_SHARE * largest)[self.free // self.count])
