"""From weights on a nodal system's rate, bounds, events and data to a gradient."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import sympy as sp

from parabolix.assembly.averaging import sample
from parabolix.assembly.nonlinear.discretization import NodalDiscretization, capacities
from parabolix.assembly.nonlinear.parts import selections
from parabolix.assembly.sensitivity.accumulator import GradientAccumulator, Reading
from parabolix.assembly.sensitivity.interpolation import (
    pull_replacements,
    pull_sample,
    split_at_seam,
)
from parabolix.assembly.sensitivity.nodal_tangent import JumpTangent
from parabolix.jit.compilation import Array
from parabolix.operators.nonlinear import FIXED_TAPE, STEP_TAPE, TAPES_PER_ZONE
from parabolix.operators.pullback import released
from parabolix.operators.tapes.interpreter import TIME
from parabolix.operators.tapes.reversal import reversal_of, reverse_zones
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.calculus.tangent import bears_on_jumps
from parabolix.symbolic.calculus.variations import partials_of
from parabolix.symbolic.components import Limit


class NodalPullback:
    """The `Pullback` of a nodal system, which runs its tapes in reverse.

    Weights on values are (unknowns, *shape), as in `NodeLayout`; the others are on vectors.
    """

    def __init__(self, system: NodalDiscretization, accumulator: GradientAccumulator) -> None:
        self._system, self._nodal, self._accumulator = system, system.nodal, accumulator
        nodal, machine, form = system.nodal, system.nodal.machine, system.form
        kinds = np.arange(TAPES_PER_ZONE * len(nodal.tapes.zones)) % TAPES_PER_ZONE
        self._tapes = np.flatnonzero(kinds == STEP_TAPE), np.flatnonzero(kinds == FIXED_TAPE)
        self._ends_vary = nodal.has_limits or any(
            partials_of(form, face.expression, accumulator.inputs) for face in nodal.faces
        )
        self._jumps = {
            p: JumpTangent(nodal, p) for p in accumulator.inputs if bears_on_jumps(form, p)
        }
        # The Jacobian takes weights to the unknowns, so the inputs matter only for what else moves.
        first = 0 if self._ends_vary or self._jumps else nodal.inputs
        rows, wanted = range(len(machine.rows)), dict[int, tuple[Sequence[int], Sequence[int]]]()
        for zone, step, fixed in zip(nodal.tapes.zones, *self._tapes, strict=True):
            wanted[int(step)], wanted[int(fixed)] = (rows[first:], zone.rates), ((), rows)
        self._reversal = reversal_of(
            machine, len(accumulator.members.names), accumulator.totals[0, 0], wanted
        )
        self._pending: tuple[float, Array, Array, str | None] | None = None

    def rate(self, t: float, u: Array, weights: Array, name: str | None = None) -> None:
        # One step ends where the next starts, so the tapes are reversed once for both.
        pending = self._pending
        if pending is not None and pending[0] == t and pending[1] is u and pending[3] == name:
            pending[2][:] += weights
            return
        if pending is not None:
            self._pull_rate(*pending)
        self._pending = t, u, weights.copy(), name

    def _pull_rate(self, t: float, u: Array, weights: Array, name: str | None) -> None:
        nodal, owed, values = self._nodal, self._reversal.rows, self._nodal.expand(u, t)
        for share, selection in selections(nodal, name):
            nodal.set_inputs(t, values, selection)
            np.add.at(owed.ravel(), nodal.rate_places, share * weights)
            nodal.machine.constants[TIME] = t
            reverse_zones(nodal.machine, self._reversal, self._tapes[0], nodal.starts)
            if self._ends_vary or self._jumps:
                on_inputs = owed[: nodal.inputs]
                if selection is not None:
                    on_inputs = (selection == np.arange(nodal.inputs)[:, None]) @ on_inputs
                self._pull_inputs(t, values, on_inputs)
                owed[: nodal.inputs] = 0.0

    def _pull_inputs(self, t: float, values: Array, weights: Array) -> None:
        """Takes weights on the tapes' inputs to the fixed values and to the laws of the jumps."""
        nodal, taps = self._nodal, len(self._nodal.tapes.taps)
        found = np.bincount(nodal.tapped.ravel(), weights[:taps].ravel(), values.size)
        for row, (index, shares) in zip(weights[taps:], nodal.shifts, strict=False):
            found += np.bincount(index.ravel(), (row * shares).ravel(), values.size)
        # As in the Jacobian, a root's infinite slope counts for nothing.
        self._from_values(t, np.where(np.isfinite(found), found, 0.0).reshape(values.shape))
        for parameter, tangent in self._jumps.items():
            slopes = np.reshape(tangent(values, t), (-1, nodal.count))[:, nodal.order]
            self._accumulator.add(parameter, (weights[taps + len(nodal.shifts) :] * slopes).sum())

    def _limits(self, t: float) -> list[Limit]:
        return [self._system.form.limits[k] for k in self._system.dates.holding(t)]

    def bound(self, side: int, t: float, weights: Array) -> None:
        nodal, on_values = self._nodal, self._nodal.scatter(weights)
        for unknown, _, expression, _ in (each for each in self._limits(t) if each.side == side):
            self._accumulator.pull(
                nodal.bound, expression, nodal.coordinates, np.float64(t), on_values[unknown]
            )

    def _from_values(self, t: float, weights: Array) -> Array:
        """The transpose of `NodeLayout.expand`. It spoils the weights given."""
        nodal, free = self._nodal, self._nodal.gather(weights)
        for index, points, flags, value, _ in reversed(nodal.faces) if self._ends_vary else ():
            own = np.where(flags, weights[index], 0.0)
            weights[index] -= own
            limits = [limit for limit in self._limits(t) if limit.unknown == index[0]]
            self._accumulator.pull_held(nodal.bound, value, limits, points, np.float64(t), own)
        return free

    def from_nodes(self, t: float, weights: Array) -> Array:
        for axis in np.flatnonzero(self._nodal.cyclic).tolist():
            lines = weights.swapaxes(axis + 1, 0)
            lines[0] += lines[-1]
            weights = lines[:-1].swapaxes(axis + 1, 0)
        return self._from_values(t, weights)

    def _pull_sampled(
        self, t: float, on_values: Array, bound: BoundProblem, expression: sp.Expr, unknown: int
    ) -> list[Reading]:
        """The transpose of `sampled`. It takes the unknown's weights out of `on_values`."""
        nodes, capacity = self._nodal.nodes, capacities(bound.form)[unknown]
        weights, on_values[unknown] = on_values[unknown].copy(), 0.0
        for axis in np.flatnonzero(self._nodal.cyclic).tolist():
            weights = split_at_seam(weights, nodes[axis], axis)
        where = nodes, np.float64(t), self._nodal.options.averaging
        if capacity is not None:
            held = sample(bound, capacity, *where)
            mean = sample(bound, capacity * expression, *where) / held
            own = np.where(weights != 0, -weights * mean / held, 0.0)
            pull_sample(self._accumulator, bound, capacity, *where, own)
            expression, weights = capacity * expression, weights / held
        return pull_sample(self._accumulator, bound, expression, *where, weights)

    def _pull_clipped(self, t: float, clipped: Array, weights: Array) -> Array:
        """The transpose of `NodeLayout.clipped`, given its result. Gives weights on the values."""
        for when in reversed(self._nodal.clipping_times(t)):
            weights = released(self, when, self._nodal.contact(when, clipped), weights)
        return self._nodal.scatter(weights)

    def events(self, t: float, u: Array, weights: Array) -> Array:
        system, nodal = self._system, self._nodal
        given = self._pull_clipped(
            t, system.after_events(t, u.copy()) if nodal.has_limits else u, weights
        )
        found = pull_replacements(system, t, u, partial(self._pull_sampled, t, given))
        earlier = 0.0 if found is None else self.from_nodes(system.timeline.just_before(t), found)
        return np.asarray(nodal.gather(given) + earlier)

    def data(self, weights: Array) -> None:
        system, t = self._system, self._system.timeline.start
        given = self._pull_clipped(t, system.initial, weights)
        for k, component in enumerate(system.form.components):
            self._pull_sampled(t, given, system.bound, component.data, k)

    def settle(self) -> None:
        if self._pending is not None:
            self._pull_rate(*self._pending)
            self._pending = None
        # What depends on the grid alone was computed once, and is reversed once.
        reverse_zones(self._nodal.machine, self._reversal, self._tapes[1], self._nodal.starts)
        self._reversal.rows[:] = 0.0
