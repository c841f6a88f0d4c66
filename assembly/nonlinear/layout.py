"""Where the unknowns of a general problem lie on its grid, and what holds them there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.nonlinear import FAR_SHARE, Flags
from parabolix.operators.system import Timeline
from parabolix.symbolic.bound import BoundProblem, lattice
from parabolix.symbolic.components import General, Limit, jets_in

_ROUNDING = 1e-12


class NodeLayout:
    """Values are (unknowns, *shape), without the repeated node of a periodic axis.

    A vector holds those that no condition fixes, node by node. `free` gives their indices among
    the flattened values.
    """

    def __init__(self, bound: BoundProblem, nodes: Sequence[Array], timeline: Timeline) -> None:
        assert bound.form.general is not None
        self.bound, self.form, self.nodes, self.timeline = bound, bound.form, nodes, timeline
        self.general: General = bound.form.general
        components = self.general.components
        self.cyclic = [low.kind == "periodic" for low, _ in components[0].ends]
        self.shape = tuple(x.size - c for x, c in zip(nodes, self.cyclic, strict=True))
        self.dimension, self.count = len(nodes), math.prod(self.shape)
        self._vectors = [x[:count] for x, count in zip(nodes, self.shape, strict=True)]
        self.coordinates = lattice(self._vectors)
        self.has_limits, self.is_pinned = bool(self.general.limits), False
        self.is_fixed = np.zeros((len(components), *self.shape), bool)
        self._faces: list[tuple[tuple[Any, ...], list[Any], Any, sp.Expr, str]] = []
        for axis, side, unknown in np.ndindex(self.dimension, 2, len(components)):
            self._fix(unknown, axis, side)
        numbers = np.arange(self.is_fixed.size).reshape(len(components), -1).T.ravel()
        self.free: Integers = numbers[~self.is_fixed.ravel()[numbers]]
        self._windows = np.array(
            [[self._window(c, k) for k in (0, 1)] for c in range(len(components))]
        )
        self._limits: tuple[Any, Array | None] = (None, None)
        self._fixed: tuple[Any, Array] | None = None
        self._moves = self.has_limits and bound.depends_on_time(
            *(e for e, _ in self.general.limits)
        )

    def _fix(self, unknown: int, axis: int, side: int) -> None:
        closure, edge = (
            self.general.components[unknown].ends[axis][side],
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
            self._faces.append((index, face, flags, value, f"The value of {self.name(unknown)}"))

    def name(self, unknown: int) -> str:
        return self.form.symbol_map.names[unknown]

    def limit(self, unknown: int, side: int) -> Limit | None:
        component = self.general.components[unknown]
        return component.ceiling if side else component.floor

    def _window(self, unknown: int, side: int) -> list[float]:
        """Its ends are moved onto the stops that stand for them."""
        limit, timeline = self.limit(unknown, side), self.timeline
        if limit is None or self.general.is_steady:
            return [-np.inf, np.inf] if limit else [np.inf, -np.inf]
        stops = [timeline.start, timeline.end, *timeline.stops]
        first, last = (
            min(stops, key=lambda s: abs(s - t)) for t in self.bound.constants(limit.window)
        )
        if first > last:
            raise ProblemError(
                f"The window ({first:g}, {last:g}) of the {('obstacle', 'ceiling')[side]} of "
                f"{self.name(unknown)} ends before it starts."
            )
        return [first, last]

    def holding(self, t: float) -> Flags:
        return (self._windows[..., 0] <= t) & (t <= self._windows[..., 1])

    @cached_property
    def entry_of(self) -> Integers:
        """For each of the flattened values, its place in a vector, or −1."""
        places = np.full(self.is_fixed.size, -1)
        places[self.free] = np.arange(self.free.size)
        return places

    @cached_property
    def is_under_a_root(self) -> Flags:
        """Flags the entries whose unknown has a power between 0 and 1, and so no slope at zero."""
        flags = np.zeros(len(self.is_fixed), bool)
        for power in sp.Tuple(*self.general.terms).atoms(sp.Pow):
            own, exponent = jets_in(power).get(power.base), power.exp
            if own and not (own.axes or jets_in(exponent) or exponent.has(*self.form.variables)):
                is_known = {s.name for s in exponent.free_symbols} <= self.bound.values.keys()
                flags[own.unknown] |= is_known and 0 < self.bound.constants((exponent,))[0] < 1
        return np.asarray(flags[self.free // self.count])

    def where(self, flags: Any, t: float | None = None) -> str:
        """The first node that is flagged."""
        index = np.unravel_index(np.argmax(np.broadcast_to(flags, self.shape)), self.shape)
        triples = zip(self.form.space, self.nodes, index, strict=True)
        parts = [f"{symbol} = {x[i]:.6g}" for symbol, x, i in triples]
        if t is not None and not self.general.is_steady:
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
        for unknown, side in np.argwhere(holding).tolist():
            limit, own = self.limit(unknown, side), values[side, unknown]
            assert limit is not None
            own[:] = self.bound.raw(limit.expression, self.coordinates, np.float64(t))
            if (bad := ~((1 - 2 * side) * own < np.inf)).any():
                raise ProblemError(
                    f"The {('obstacle', 'ceiling')[side]} of {self.name(unknown)}, "
                    f"{self.form.show(limit.expression)}, is {own[bad][0]} at {self.where(bad, t)}."
                )
        for unknown, (floor, ceiling) in enumerate(zip(*values, strict=True)):
            if (bad := ceiling < floor - _ROUNDING * abs(floor)).any():
                raise ProblemError(
                    f"The ceiling of {self.name(unknown)} is below its obstacle at "
                    f"{self.where(bad, t)}: {ceiling[bad][0]:.6g} against {floor[bad][0]:.6g}."
                )
        return values

    def limits(self, t: float) -> tuple[Array, Array] | None:
        values = self.limit_values(t)
        return None if values is None else (self.gather(values[0]), self.gather(values[1]))

    @cached_property
    def _fixed_values_move(self) -> bool:
        values = [expression for _, _, _, expression, _ in self._faces]
        return self.has_limits or (bool(values) and self.bound.depends_on_time(*values))

    def expand(self, u: Array, t: float) -> Array:
        if self._fixed is None or (self._fixed[0] != t and self._fixed_values_move):
            fixed = np.zeros(self.is_fixed.shape)
            for index, face, flags, expression, what in self._faces:
                value = np.where(
                    flags, self.bound.raw(expression, face, np.float64(t)), fixed[index]
                )
                fixed[index] = self.bound.finite(value, expression, face, t, what)
            limits = self.limit_values(t)
            self._fixed = t, fixed if limits is None else fixed.clip(*limits)
        values = self._fixed[1].copy()
        values.ravel()[self.free] = u
        return values

    def gather(self, values: Array) -> Array:
        return values.ravel()[self.free]

    def on_all_nodes(self, values: Array) -> Array:
        """With the first node of each periodic axis repeated at its end."""
        widths = [(0, 0)] * (values.ndim - self.dimension) + [(0, int(c)) for c in self.cyclic]
        return np.pad(values, widths, "wrap") if any(self.cyclic) else values

    def sizes(self, u: Array) -> Array:
        """Far out a solution may be vast, so its middle counts, where the nodes cluster."""
        values = np.zeros(self.is_fixed.shape)
        values.ravel()[self.free] = abs(u)
        middle = values[(slice(None), *(slice(n // 4, n - n // 4) for n in self.shape))]
        typical, largest = (a.reshape(len(a), -1).max(axis=1) for a in (middle, values))
        return np.asarray(abs(u) + (typical + FAR_SHARE * largest)[self.free // self.count])
