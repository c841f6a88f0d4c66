"""The tangent problem of a nodal system: derivatives of its tapes, data, conditions and bounds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import sympy as sp

from parabolix.assembly.nonlinear.discretization import (
    NodalDiscretization,
    capacities,
    nodal_bounds,
    sampled,
)
from parabolix.assembly.nonlinear.nodal import NodalOperator, selected
from parabolix.assembly.nonlinear.parts import JUMPS, local_parts, selections
from parabolix.assembly.sensitivity.tangent import bump, tangent_after_events
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.base import Operator, total
from parabolix.operators.integrals import apply_along
from parabolix.operators.system import Tangent
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.calculus.tangent import bears_on_jumps
from parabolix.symbolic.form import derivative


class JumpTangent:
    """The derivatives of the jump integrals by a parameter of their laws or far fields.

    A law is integrated numerically, so this is the difference of two quadrature rules.
    """

    def __init__(self, nodal: NodalOperator, parameter: sp.Symbol) -> None:
        values, self._jumps = nodal.bound.values, nodal.equations.jumps.values()
        self._step = bump(values[parameter.name])
        moved = (
            {**values, parameter.name: values[parameter.name] + s * self._step} for s in (1, -1)
        )
        self._above, self._below = (
            nodal.jump_integrals(BoundProblem(nodal.form, v)) for v in moved
        )

    def __call__(self, values: Array, t: float) -> list[Array]:
        """With the values on all nodes held still."""
        return [
            (above(values[jump.unknown], t) - below(values[jump.unknown], t)) / (2 * self._step)
            for above, below, jump in zip(self._above, self._below, self._jumps, strict=True)
        ]


@dataclass(eq=False, repr=False, kw_only=True)
class TangentDiscretization(NodalDiscretization):
    """The system whose vectors are the derivatives of a solution's by a parameter."""

    parameter: sp.Symbol

    def _slope(self, expression: sp.Expr) -> sp.Expr:
        return derivative(self.form, expression, self.parameter)

    def limit_slopes(self, t: float) -> Array:
        """The derivatives of `NodeLayout.limit_values`."""
        nodal, slopes = self.nodal, np.zeros((2, *self.nodal.is_fixed.shape))
        for limit in (self.form.limits[k] for k in self.dates.holding(t)):
            values = self.bound.raw(self._slope(limit.expression), nodal.coordinates, np.float64(t))
            slopes[limit.side, limit.unknown] = values
        return slopes

    def limits(self, t: float) -> list[Array]:
        return [self.nodal.gather(each) for each in self.limit_slopes(t)]

    def expand(self, w: Array, t: float) -> Array:
        """With the derivatives of the fixed values, or of the bounds where those bind."""
        nodal = self.nodal
        slopes, limits = nodal.stated_values(t, self._slope), nodal.limit_values(t)
        if limits is not None and nodal.faces:
            stated, (of_floor, of_ceiling) = nodal.stated_values(t), self.limit_slopes(t)
            slopes = np.select(
                [stated < limits[0], stated > limits[1]], [of_floor, of_ceiling], slopes
            )
        slopes.ravel()[nodal.free] = w
        return slopes

    def held(self, t: float, u: Array, w: Array) -> Array:
        """The tangent once the bounds of a stop have acted, if they have left the solution at u."""
        for when in self.nodal.clipping_times(t):
            for side, flags in self.nodal.contact(when, u).items():
                w = np.where(flags, self.limits(when)[side], w)
        return w

    @cached_property
    def _jump_tangent(self) -> JumpTangent | None:
        is_moved = bears_on_jumps(self.form, self.parameter)
        return JumpTangent(self.nodal, self.parameter) if is_moved else None

    @cached_property
    def _driver_places(self) -> Integers:
        k, zones = self.nodal.parameters.index(self.parameter), self.nodal.tapes.zones
        return self.nodal.places([[rows[0] for rows in zone.drivers[k]] for zone in zones])

    def driver(self, t: float, u: Array, name: str | None) -> Array:
        """As `Tangent.forcing`. The fixed values and the jump integrals move with the parameter."""
        nodal, found = self.nodal, np.zeros(u.size)
        values, fixed = nodal.expand(u, t), self.expand(found, t)
        pairs = zip(nodal.integrals, nodal.equations.jumps.values(), strict=True)
        integrals = [
            apply_along(each.matrix, fixed[jump.unknown], jump.axis) for each, jump in pairs
        ]
        if self._jump_tangent:
            integrals = list(np.add(integrals, self._jump_tangent(values, t)))
        nodal.read_inputs(fixed, integrals, moves := np.empty((nodal.inputs, nodal.count)))
        for weight, selection in selections(nodal, name):
            found += weight * nodal.run(t, values, selection)[self._driver_places]
            if moves.any():
                own = moves if selection is None else selected(moves, selection)
                found += weight * _along_inputs(nodal, own)
        return found

    def linearised(self, t: float, u: Array, when: float) -> Mapping[str, tuple[Operator, Array]]:
        """The parts of the tangent equation, about the solution's state u."""
        nodal, fixed = self.nodal, self.expand(0 * u, t)
        rest = self.driver(t, u, None)
        nodal.run(t, nodal.expand(u, t))
        found: dict[str, tuple[Operator, Array]] = {}
        for name, part in local_parts(nodal).items():
            found[name] = part, (own := part.of_values(fixed))
            rest -= own
        if JUMPS in self.parts:
            found[JUMPS] = total(nodal.jump_couplings()), np.zeros(u.size)
        first = found[self.form.space[0].name][1]
        first += rest
        return found


def _along_inputs(nodal: NodalOperator, moves: Array) -> Array:
    """How the rate that the machine holds changes as its inputs move."""
    change = np.zeros((len(nodal.is_fixed), nodal.count))
    for zone, (first, last) in zip(nodal.tapes.zones, pairwise(nodal.starts), strict=True):
        for unknown, source, row in zone.entries:
            terms = nodal.machine.rows[row, first:last] * moves[source, first:last]
            change[unknown, nodal.order[first:last]] += np.where(np.isfinite(terms), terms, 0.0)
    return nodal.gather(change)


def _through_capacity(
    system: NodalDiscretization,
    parameter: sp.Symbol,
    bound: BoundProblem,
    value: sp.Expr,
    unknown: int,
    t: float,
) -> Array:
    """How a mean that is weighted by a jumping capacity moves with that capacity."""
    nodal, capacity = system.nodal, capacities(system.form)[unknown]
    change = np.zeros(nodal.is_fixed.shape)
    if capacity is not None and capacity.has(parameter):
        growth = derivative(system.form, capacity, parameter) / capacity
        both, mean, of_growth = (
            sampled(nodal, bound, e, unknown, t) for e in (growth * value, value, growth)
        )
        change[unknown] = np.nan_to_num(both - mean * of_growth)
    return nodal.gather(change)


def nodal_tangent(system: NodalDiscretization, parameter: sp.Symbol) -> Tangent:
    nodal, form, start = system.nodal, system.form, system.timeline.start
    own = TangentDiscretization(
        **{field.name: getattr(system, field.name) for field in fields(system)}, parameter=parameter
    )
    own.parts = {  # type: ignore[assignment]
        name: replace(part, patches=lambda _: ()) for name, part in system.parts.items()
    }
    own.floor, own.ceiling = nodal_bounds(nodal, system.shape, own.limits)
    w = np.zeros(system.size)
    for k, (balance, data, *_) in enumerate(form.components):
        if not balance.is_algebraic:
            own.store(w, k, system.bound, derivative(form, data, parameter), start)
            w += _through_capacity(system, parameter, system.bound, data, k, start)
    # A utility may be infinite at an end that the process never reaches.
    own.initial = own.held(start, system.initial, np.nan_to_num(w, posinf=0.0, neginf=0.0))

    def after_events(t: float, u: Array, w: Array) -> Array:
        if t == start:
            return w
        w = tangent_after_events(system, own, parameter, t, u, w)
        for k, value in system.replacements(t).items():
            bound = BoundProblem(form, {**system.bound.values, **system.before_date(t, u)})
            w += _through_capacity(system, parameter, bound, value, k, t)
        return own.held(t, system.after_events(t, u.copy()), w) if form.limits else w

    def stored(u: Array) -> Array:
        return nodal.stored(u, parameter)[0]

    drivers = dict.fromkeys(system.parts, ())
    return Tangent(own, drivers, after_events, own.driver, stored if nodal.storages else None)
