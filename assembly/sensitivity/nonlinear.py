"""From weights on a general problem's rate, limits, events and data to a gradient."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from parabolix.assembly.averaging import sample
from parabolix.assembly.nonlinear.discretization import GeneralDiscretization, _capacities
from parabolix.assembly.sensitivity.accumulator import GradientAccumulator, Reading
from parabolix.assembly.sensitivity.interpolation import (
    pull_sample,
    split_at_seam,
    transposed_interpolation,
)
from parabolix.grids.time.dates import NOTHING
from parabolix.jit.compilation import Array
from parabolix.operators.nonlinear import FIXED_TAPE, STEP_TAPE, TAPES_PER_ZONE, Flags
from parabolix.operators.tapes.interpreter import TIME
from parabolix.operators.tapes.reversal import reversal_of, reverse_zones
from parabolix.symbolic.actions import unknowns_of
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.calculus.calls import unknown_index
from parabolix.symbolic.calculus.variations import partials_of

_TOUCHING = 1e-11
"""Newton's method leaves a value that is held so close to its limit."""


class GeneralPullback:
    """Adds to the accumulator what weights on the parts of a system mean. Call `settle` last.

    Weights on values are (unknowns, *shape), as in `Layout`; the others are on vectors.
    """

    def __init__(self, system: GeneralDiscretization, accumulator: GradientAccumulator) -> None:
        self._system, self._nodal, self._accumulator = system, system.nodal, accumulator
        nodal, machine = system.nodal, system.nodal.machine
        kinds = np.arange(TAPES_PER_ZONE * len(nodal.tapes.zones)) % TAPES_PER_ZONE
        self._tapes = np.flatnonzero(kinds == STEP_TAPE), np.flatnonzero(kinds == FIXED_TAPE)
        faces = (expression for _, _, _, expression, _ in system.nodal._faces)
        self._ends_vary = system.nodal.has_limits or any(
            partials_of(system.form, e, accumulator.inputs) for e in faces
        )
        # The Jacobian takes weights to the unknowns, so the taps matter only for fixed values.
        first = 0 if self._ends_vary else len(nodal.tapes.taps) + len(nodal._shifts)
        rows, wanted = range(len(machine.rows)), dict[int, tuple[Sequence[int], Sequence[int]]]()
        for zone, step, fixed in zip(nodal.tapes.zones, *self._tapes, strict=True):
            wanted[int(step)], wanted[int(fixed)] = (rows[first:], zone.rates), ((), rows)
        self._reversal = reversal_of(
            machine, len(accumulator.members.names), accumulator.totals[0, 0], wanted
        )
        self._pending: tuple[float, Array, Array] | None = None

    def rate(self, t: float, u: Array, weights: Array) -> None:
        """For weights on F(t, u), with u held still. It keeps both arrays, and may spoil these.

        One step ends where the next starts, so the tapes are reversed once for both.
        """
        if self._pending is not None and self._pending[0] == t and self._pending[1] is u:
            weights += self._pending[2]
        elif self._pending is not None:
            self._pull_rate(*self._pending)
        self._pending = t, u, weights

    def _pull_rate(self, t: float, u: Array, weights: Array) -> None:
        nodal, owed = self._nodal, self._reversal.rows
        values, rows, taps = nodal.expand(u, t).ravel(), nodal.machine.rows, len(nodal.tapes.taps)
        values.take(nodal._tapped, out=rows[:taps], mode="clip")
        for row, (index, shares) in zip(rows[taps:], nodal._shifts, strict=False):
            row[:] = (values[index] * shares).sum(axis=0)
        np.add.at(owed.ravel(), nodal._outputs[0], weights)
        nodal.machine.constants[TIME] = t
        reverse_zones(nodal.machine, self._reversal, self._tapes[0], nodal._starts)
        if self._ends_vary:
            found = np.zeros(values.size)
            found += np.bincount(nodal._tapped.ravel(), owed[:taps].ravel(), values.size)
            for row, (index, shares) in zip(owed[taps:], nodal._shifts, strict=False):
                found += np.bincount(index.ravel(), (row * shares).ravel(), values.size)
            # As in the Jacobian, a root's infinite slope counts for nothing.
            found[~np.isfinite(found)] = 0.0
            self.from_values(t, found.reshape(nodal.is_fixed.shape))
            owed[: taps + len(nodal._shifts)] = 0.0

    def _pull_limits(self, t: float, sides: Flags, weights: Array) -> None:
        """`sides` flags the values that are at their floor, and those at their ceiling."""
        nodal = self._nodal
        for unknown, side in np.argwhere(nodal.holding(t)).tolist():
            limit, own = nodal.limit(unknown, side), sides[side, unknown] * weights[unknown]
            assert limit is not None
            self._accumulator.pull(
                nodal.bound, limit.expression, nodal.coordinates, np.float64(t), own
            )

    def held(self, t: float, u: Array) -> Flags | None:
        """Flags the entries that are at or past their floor, and their ceiling."""
        limits = self._nodal.limits(t)
        if limits is None:
            return None
        is_low = u <= limits[0] + _TOUCHING * abs(u)
        return np.array([is_low, ~is_low & (u >= limits[1] - _TOUCHING * abs(u))])

    def release(self, t: float, held: Flags | None, weights: Array) -> Array:
        """Passes the weights on what is `held` to the limits, and gives the others."""
        if held is None or not weights[is_held := held[0] | held[1]].any():
            return weights
        nodal = self._nodal
        sides = np.zeros((2, nodal.is_fixed.size), bool)
        sides[:, nodal.free] = held
        self._pull_limits(t, sides.reshape(2, *nodal.is_fixed.shape), self._as_values(weights))
        return np.where(is_held, 0.0, weights)

    def _as_values(self, weights: Array) -> Array:
        values = np.zeros(self._nodal.is_fixed.shape)
        values.ravel()[self._nodal.free] = weights
        return values

    def from_values(self, t: float, weights: Array) -> Array:
        """The transpose of `Layout.expand`. It spoils the weights given."""
        nodal, free = self._nodal, self._nodal.gather(weights)
        if not (self._ends_vary and nodal._faces):
            return free
        limits = nodal.limit_values(t)
        for index, face, flags, expression, _ in reversed(nodal._faces):
            own = np.where(flags, weights[index], 0.0)
            weights[index] -= own
            if limits is not None:
                value = nodal.bound.raw(expression, face, np.float64(t))
                beyond = (value < limits[0][index], value > limits[1][index])
                for side in (side for side in (0, 1) if beyond[side].any()):
                    limit = nodal.limit(index[0], side)
                    assert limit is not None
                    self._accumulator.pull(
                        nodal.bound, limit.expression, face, np.float64(t), own * beyond[side]
                    )
                    own = own * ~beyond[side]
            self._accumulator.pull(nodal.bound, expression, face, np.float64(t), own)
        return free

    def from_nodes(self, t: float, weights: Array) -> Array:
        """The transpose of `GeneralDiscretization.on_nodes`. It spoils the weights given."""
        for axis in np.flatnonzero(self._nodal.cyclic).tolist():
            lines = weights.swapaxes(axis + 1, 0)
            lines[0] += lines[-1]
            weights = lines[:-1].swapaxes(axis + 1, 0)
        return self.from_values(t, weights)

    def _pull_sampled(
        self, bound: BoundProblem, expression: sp.Expr, unknown: int, t: float, weights: Array
    ) -> list[Reading]:
        """The transpose of `GeneralDiscretization._sampled`."""
        nodes, capacity = self._nodal.nodes, _capacities(bound.form)[unknown]
        for axis in np.flatnonzero(self._nodal.cyclic).tolist():
            weights = split_at_seam(weights, nodes[axis], axis)
        where = nodes, np.float64(t), self._system._averaged
        if capacity is not None:
            held = sample(bound, capacity, *where)
            mean = sample(bound, capacity * expression, *where) / held
            own = np.where(weights != 0, -weights * mean / held, 0.0)
            pull_sample(self._accumulator, bound, capacity, *where, own)
            expression, weights = capacity * expression, weights / held
        return pull_sample(self._accumulator, bound, expression, *where, weights)

    def _release_date(self, t: float, limited: Array, weights: Array) -> Array:
        """The transpose of `_limited`, given what that made of the state."""
        for when in (self._system.timeline.just_after(t), t)[
            : 1 + (t not in self._system.dates.events)
        ]:
            weights = self.release(when, self.held(when, limited), weights)
        return weights

    def events(self, t: float, u: Array, weights: Array) -> Array:
        """The weights on the state u before a date, from those on the state after it."""
        system, nodal, before = self._system, self._nodal, unknowns_of(self._system.form)
        if nodal.has_limits:
            weights = self._release_date(t, system.after_events(t, u), weights)
        if t not in system.dates.events or (after := system.replacements(t, before)) == before:
            return weights
        earlier, given = system.timeline.just_before(t), self._as_values(weights)
        values = system.on_nodes(u, earlier)
        fields = [system.field_of(k, own, earlier) for k, own in enumerate(values)]
        found = np.zeros(values.shape)
        for k in (k for k, expression in enumerate(after) if expression != before[k]):
            for reading in self._pull_sampled(
                system.with_fields(t, fields), after[k], k, t, given[k]
            ):
                index = unknown_index(reading.call)
                found[index] += transposed_interpolation(fields[index], reading)
            given[k] = 0.0
        return nodal.gather(given) + self.from_nodes(earlier, found)

    def data(self, weights: Array) -> None:
        system, nodal, t = self._system, self._nodal, self._system.timeline.start
        given = self._as_values(self._release_date(t, system.initial, weights))
        data = tuple(component.data for component in nodal.general.components)
        if system.dates.events.get(t, NOTHING).events:
            data = system.replacements(t, data)
        for k, expression in enumerate(data):
            self._pull_sampled(system.with_fields(t, ()), expression, k, t, given[k])

    def settle(self) -> None:
        """What depends on the grid alone was computed once, and is reversed once."""
        if self._pending is not None:
            self._pull_rate(*self._pending)
            self._pending = None
        reverse_zones(self._nodal.machine, self._reversal, self._tapes[1], self._nodal._starts)
        self._reversal.rows[:] = 0.0
