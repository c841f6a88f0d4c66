"""What an equation itself says of its solution, whether or not the grids agree.

That is the maximum principle, and the balance of mass or enthalpy in a closed domain.
"""

from __future__ import annotations

from itertools import product

import numpy as np
import sympy as sp

from parabolix.accuracy.estimate.error import Probes
from parabolix.assembly.cells import cell_edges
from parabolix.assembly.discretization import Discretization
from parabolix.assembly.nonlinear.discretization import NodalDiscretization
from parabolix.assembly.nonlinear.storage import StorageBuilder
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.results.level import Level
from parabolix.engine.run import GridSolution
from parabolix.grids.features.breakpoints import has_affine_tails
from parabolix.jit.compilation import Array
from parabolix.operators.storage import store
from parabolix.symbolic.binding.bound import lattice
from parabolix.symbolic.calculus.capacity import capacity_of
from parabolix.symbolic.components import jet, jets_in
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.parsing.equation import value_at
from parabolix.symbolic.parsing.fluxes import without_rounding
from parabolix.symbolic.parsing.forward import fluxes_of

_SAMPLES = 16
_STILL = 1e-9
"""A constant that the equation moves by less than this share stands still but for rounding."""
_SHRINKING = 0.6
"""An imbalance that a finer grid brings below this share is an error that the grids show."""


def _is_one_plain_equation(form: Form) -> bool:
    equations = form.equations
    is_plain = not (form.limits or form.events or equations.nonlocal_symbols)
    return is_plain and len(form.components) == 1 and not form.components[0].balance.is_algebraic


@once_per_form
def _given_values(form: Form) -> tuple[sp.Expr, ...]:
    """The data and the fixed values, if a constant beyond them may be a bound; else nothing."""
    if not _is_one_plain_equation(form) or has_affine_tails(form):
        return ()
    (component,), equations = form.components, form.equations
    ends = [
        (end, x, place)
        for x, pair, places in zip(form.space, component.ends, form.bounds, strict=True)
        for end, place in zip(pair, places, strict=True)
    ]
    # A straight end may bring in anything.
    if any(e.kind == "open" or (e.kind == "straight" and not p.is_infinite) for e, _, p in ends):
        return ()
    has_source = form.linear is not None and form.rates.source != 0
    if has_source or sp.Tuple(*equations.terms, *equations.conditions).has(form.time):
        return ()
    fixed = (value_at(e.expression, x, place) for e, x, place in ends if e.kind == "value")
    masses = [sp.oo] if component.data.has(sp.DiracDelta) else []
    return (component.data, *(each for each in fixed if not each.has(sp.nan, sp.zoo)), *masses)


def _rate_at(system: Discretization, level: float) -> Array:
    t, state = system.timeline.just_after(system.timeline.start), np.full(system.size, level)
    if system.nonlinear is not None:
        return system.nonlinear.evaluate(t, state).rate
    return np.asarray(system.operator(t) @ state + system.forcing(t))


def _kept_bounds(run: GridSolution) -> tuple[float, float]:
    """The tightest constants about the data that the equation never carries a solution across."""
    system, found = run.request.prepare()[0], []
    start = system.on_nodes(system.initial, system.timeline.start)
    zero = _STILL * abs(start).max()  # A root is taken of a tiny number in place of zero.
    for sign in (1, -1):
        least = float((sign * start).min())
        levels = (c for c in (least, min(least, 0.0)) if c > -np.inf)
        drifts = ((c, sign * _rate_at(system, sign * c) * system.timeline.span) for c in levels)
        # Any true drift across a level may grow, however small it is.
        kept = (c for c, drift in drifts if (drift >= -_STILL * max(abs(c), zero)).all())
        found.append(sign * next(kept, -np.inf))
    return found[0], found[1]


def _beyond_bounds(run: GridSolution, regions: Array, slack: Array) -> Array:
    schedule, form, members = run.schedule, run.schedule.form, run.schedule.members
    excess = np.zeros(members.count)
    if not (given := _given_values(form)):
        return excess
    # The data at a few nodes clears most members at little cost.
    few = [x[:, :: 1 + x.shape[1] // _SAMPLES] for x in run.nodes]
    few = few if len(few) == 1 else lattice([x[0] for x in few])
    values = form.formula(given)(members.values, *few, members.column(schedule.starts))
    data = np.hstack([(each + 0 * sum(few)).reshape(members.count, -1) for each in values])
    found = run.values(-1).reshape(members.count, -1)
    beyond = np.maximum(data.min(axis=1) - found.min(axis=1), found.max(axis=1) - data.max(axis=1))
    for row in np.flatnonzero(beyond > slack).tolist():
        alone = run.take([row])
        low, high = _kept_bounds(alone)
        if low > -np.inf or high < np.inf:
            probes = Probes.on(alone, regions[[row]], 0)
            quantity = Extrapolation(run.request.problem, [Level(alone, -1)])
            (samples,) = probes.sampled(quantity, [alone])
            excess[row] = (probes.emphasis * np.maximum(low - samples, samples - high)).max()
    return excess


@once_per_form
def _is_closed(form: Form) -> bool:
    """Whether nothing is made inside the domain, and nothing crosses its ends."""
    if not _is_one_plain_equation(form):
        return False
    (balance, _, ends, *_), capacity = form.components[0], capacity_of(form, 0)
    found = fluxes_of(
        balance._replace(mass=capacity.factor) if capacity else balance, 0, form.space
    )
    if found is None or without_rounding(found[1], -found[2] * jet(0)) != 0:
        return False
    for (axis, x), side in product(enumerate(form.space), (0, 1)):
        end, place = ends[axis][side], form.bounds[axis][side]
        flux = found[0][axis].xreplace({jet(0, axis): end.expression})
        if end.kind != "periodic" and (end.kind != "slope" or value_at(flux, x, place) != 0):
            return False
    return True


@once_per_form
def _conserves_by_its_form(form: Form) -> bool:
    """Whether the differences cancel in any sum over the cells, so that a check could not fail."""
    balance = form.components[0].balance
    coefficients = balance.rest.xreplace(dict.fromkeys(jets_in(balance.rest), sp.Dummy()))
    return not (coefficients.has(*form.space) or capacity_of(form, 0))


def _imbalance(run: GridSolution) -> float:
    """The change in what one member stores, as a mean change of its values."""
    system = run.request.prepare()[0]
    states = np.stack((system.on_nodes(system.initial, system.timeline.start), run.values(-1)))
    stored, capacity = states.copy(), 1.0
    if isinstance(system, NodalDiscretization) and capacity_of(system.form, 0):
        nodal = system.nodal
        inner = np.ascontiguousarray(states[tuple(map(slice, (2, 1, *nodal.shape)))]).reshape(2, -1)
        builder = StorageBuilder(nodal, inner.reshape(1, -1), np.zeros_like(nodal.is_fixed))
        amounts, slopes = np.empty((2, *inner.shape))
        for own in zip(inner, amounts, slopes, strict=True):
            store(builder.storage(), np.arange(nodal.count), *own)
        stored = nodal.on_all_nodes(amounts.reshape(2, *nodal.shape))
        # Over the whole range, as the capacity itself may be zero or a spike.
        capacity = max(np.median(slopes), np.ptp(stored) / np.ptp(states))
    change = (stored[1] - stored[0]).reshape(run.values(-1).shape[1:])
    for (x,) in run.nodes:
        change = np.tensordot(np.diff(cell_edges(x)) / np.ptp(x), change, 1)
    return float(abs(change) / capacity)


def _out_of_balance(run: GridSolution, coarser: GridSolution, slack: Array) -> Array:
    form, count = run.schedule.form, run.schedule.members.count
    excess = np.zeros(count)
    if not _is_closed(form) or _conserves_by_its_form(form):
        return excess
    for row in range(count):
        imbalance = _imbalance(run.take([row]))
        if imbalance > slack[row] and imbalance > _SHRINKING * _imbalance(coarser.take([row])):
            excess[row] = imbalance
    return excess


@once_per_form
def offers_a_witness(form: Form) -> bool:
    return bool(_given_values(form) or _is_closed(form))


def proven_error(run: GridSolution, coarser: GridSolution, regions: Array, slack: Array) -> Array:
    """For each member, an error that the run must have; less than the `slack` may count as none."""
    return np.fmax(_beyond_bounds(run, regions, slack), _out_of_balance(run, coarser, slack))
