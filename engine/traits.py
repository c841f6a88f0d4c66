"""What about a problem decides which methods can solve it."""

from __future__ import annotations

from enum import Enum

import sympy as sp

from parabolix.assembly.linear.discretization import needs_constant_steps
from parabolix.symbolic.calculus.capacity import capacity_of, may_have_fronts
from parabolix.symbolic.conditions import EhrhardtMickens, Transparent
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.differences import relation_weights
from parabolix.symbolic.stencils.guards import may_stand_still


class Trait(Enum):
    """Each value names the trait in a sentence."""

    __hash__ = object.__hash__  # Enum's own is in Python, and every solve looks traits up.

    ONE_AXIS = "one dimension"
    SEVERAL_AXES = "several dimensions"
    THREE_AXES = "three dimensions or more"
    MANY_AXES = "more than three dimensions"
    STEADY = "a steady problem"
    NO_SPAN = "a span of no length"
    NONLINEAR = "a nonlinear term or a control"
    SYSTEM = "a system"
    NODAL = "flux form or a coupled boundary condition"
    """Any problem without `form.linear`. A refusal names it only if no other trait says why."""
    ALGEBRAIC = "an equation or a condition without a time derivative"
    MOVING = "coefficients that depend on time"
    JUMPS = "a jump integral"
    SHIFTED = "a value at another point"
    POINT_MASS = "a DiracDelta"
    STARTS_AT_A_POINT = "a DiracDelta in the data"
    BOUNDED = "an obstacle or a ceiling"
    CEILING = "a ceiling"
    BOUNDED_RING = "a bound on a periodic axis"
    OPEN_END = "a transparent end"
    OPEN_UNDER_CEILING = "a transparent end under a ceiling"
    BOUNDARY_ROWS = "a boundary condition with rows of its own"
    MEMORY = "a boundary condition that remembers its past"
    EXACT_MEMORY = "EhrhardtMickens"
    NODAL_TANGENTS = "tangents of a nodal system"
    CAPACITY = "a factor on the time derivative that depends on the unknown"
    CAPACITY_TANGENTS = "tangents with such a factor"
    FRONTS = "a capacity, a flux with a kink in the unknown, or a term like u·u_xx"
    # Only the assembled system shows these.
    SMOOTH_START = "data that the steps resolve"
    STIFF = "modes that a splitting cannot move"
    IRREGULAR = "growth or fixed nodes that linear solves on bands cannot take"


@once_per_form
def algebraic_unknown(form: Form) -> str:
    """The name of the first unknown with a row that has no time derivative, or an empty string."""
    for k, (balance, _, ends, *_) in enumerate(() if form.linear else form.components):
        relations = (
            (e, axis) for axis, pair in enumerate(ends) for e in pair if e.kind == "relation"
        )
        if balance.is_algebraic or any(
            relation_weights(e, k, axis) is None for e, axis in relations
        ):
            return form.symbol_map.names[k]
    return ""


@once_per_form
def traits_of(form: Form, has_chains: bool) -> frozenset[Trait]:
    """Without chains, the grid runs far beyond each transparent end in place of its condition."""
    equations, components, is_nodal = form.equations, form.components, form.linear is None
    exteriors = [end.exterior for pair in components[0].ends for end in pair if end.exterior]
    kinds = {type(exterior) for exterior in exteriors} if has_chains else set()
    has_ceiling = any(limit.side for limit in form.limits)
    is_marched = is_nodal and not form.is_steady
    found = {
        Trait.ONE_AXIS: len(form.space) == 1,
        Trait.SEVERAL_AXES: len(form.space) > 1,
        Trait.THREE_AXES: len(form.space) > 2,
        Trait.MANY_AXES: len(form.space) > 3,
        Trait.STEADY: form.is_steady,
        Trait.NONLINEAR: is_nodal and not equations.are_linear,
        Trait.SYSTEM: len(components) > 1,
        Trait.NODAL: is_nodal,
        Trait.ALGEBRAIC: algebraic_unknown(form),
        Trait.MOVING: sp.Tuple(*equations.terms, *equations.conditions).has(form.time),
        Trait.CAPACITY: any(capacity_of(form, k) for k in range(len(components))),
        Trait.FRONTS: is_marched and (may_have_fronts(form) or may_stand_still(form)),
        Trait.JUMPS: form.hints.rates.jumps,
        Trait.SHIFTED: equations.shifted,
        Trait.POINT_MASS: not is_nodal and form.hints.breakpoints,
        Trait.STARTS_AT_A_POINT: any(component.data.has(sp.DiracDelta) for component in components),
        Trait.BOUNDED: form.limits,
        Trait.CEILING: has_ceiling,
        Trait.BOUNDED_RING: form.limits and any(form.periodic),
        Trait.OPEN_END: exteriors,
        Trait.OPEN_UNDER_CEILING: exteriors and has_ceiling,
        Trait.BOUNDARY_ROWS: any(not issubclass(kind, Transparent) for kind in kinds),
        Trait.MEMORY: has_chains and needs_constant_steps(form),
        Trait.EXACT_MEMORY: EhrhardtMickens in kinds,
    }
    return frozenset(trait for trait, holds in found.items() if holds)
