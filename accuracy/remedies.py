"""What the refinement of a single member tries, where halving its cells is not the best way on.

Each function gives the hierarchy to start again from, or None.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from parabolix.accuracy import rewrites
from parabolix.accuracy.estimate.error import ErrorEstimate, Probes, quantities
from parabolix.accuracy.hierarchy import GridHierarchy
from parabolix.accuracy.layout import coarsest
from parabolix.accuracy.trials import Trials
from parabolix.engine.run import GridSolution
from parabolix.errors import TooCoarseError
from parabolix.grids.time.dates import event_schedules
from parabolix.symbolic.calculus.functions import JUMPING
from parabolix.symbolic.calculus.kinks import is_continuous, switches
from parabolix.symbolic.components import jets_in
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.frozen import pointwise
from parabolix.symbolic.stencils.node_rates import ALWAYS_CENTRAL, has_control

_WIDENING, _WIDEST = 1.4, 16.0
"""The factor by which a cut that matters moves out, and its limit, in standard deviations."""
_STEADY_WIDENING, _WIDEST_STEADY, _SETTLING = 4.0, 2000.0, 0.1
"""The same beyond that limit, while a wider domain moves less than this share of the solution."""


def recut(
    trials: Trials,
    hierarchy: GridHierarchy,
    refinement: int,
    wide: GridSolution,
    level: GridSolution,
) -> GridHierarchy | None:
    """For a cut that matters: a wider domain, or failing that a straight cut."""
    if hierarchy.deviations < _WIDEST:
        return _cut_further(hierarchy, _WIDENING)
    if not hierarchy.problem.form.is_steady:
        return None
    is_first = hierarchy.deviations < _WIDENING * _WIDEST
    if is_first and (straight := _straightened(trials, hierarchy, refinement, wide, level)):
        return straight
    # A steady problem has only a guess at its time of decay, which may be far too short.
    probes = Probes.on(level, hierarchy.regions, refinement)
    size = max(
        abs(probes.sampled(each, [level])).max() for each in quantities(trials.problem, level)
    )
    is_settling = trials.gap(hierarchy, refinement, wide, level) < _SETTLING * size
    is_allowed = is_settling and hierarchy.deviations < _WIDEST_STEADY
    return _cut_further(hierarchy, _STEADY_WIDENING) if is_allowed else None


def _cut_further(hierarchy: GridHierarchy, factor: float) -> GridHierarchy:
    given = hierarchy.problem, hierarchy.schedule, hierarchy.regions, hierarchy.settings
    (wider,) = coarsest(*given, factor * hierarchy.deviations)
    return wider


def _straightened(
    trials: Trials,
    hierarchy: GridHierarchy,
    refinement: int,
    wide: GridSolution,
    level: GridSolution,
) -> GridHierarchy | None:
    problem, settings = hierarchy.problem, hierarchy.settings
    if (other := rewrites.straightened(problem.form, problem)) is None:
        return None
    ((_, schedule),) = event_schedules(other.form, hierarchy.schedule.members, settings.save)
    (straight,) = coarsest(other, schedule, hierarchy.regions, settings)
    if (trial := trials.attempt(straight, refinement)) is None:
        return None
    # It stands for the same solution only if that is where a wider domain leads.
    nearer, further = (trials.gap(hierarchy, refinement, trial, each) for each in (wide, level))
    return straight if nearer < further else None


def balanced(
    trials: Trials, hierarchy: GridHierarchy, evidence: ErrorEstimate
) -> GridHierarchy | None:
    """Shares the work among the axes and time by the error that each makes, if that pays."""
    refinement, level = evidence.refinements[1], evidence.runs[1]
    directions = len(hierarchy.placements) + 1
    try:
        finer = (
            trials.run(hierarchy.scaled([1 + k for k in unit]), refinement)
            for unit in np.eye(directions).tolist()
        )
        errors = np.concatenate([trials.gap(hierarchy, refinement, each, level) for each in finer])
    except TooCoarseError:
        return None
    factors = np.sqrt(np.clip(errors / (errors.max() or 1.0), 1 / 36, 1.0))
    if hierarchy.method.splits_bounds:
        factors[-1] = 1.0  # Its error in time is erratic if the steps lag behind the cells.
    factors /= factors.min()
    saving = (errors.sum() / (errors / factors**2).sum()) ** (directions / 2) / factors.prod()
    return hierarchy.scaled(factors.tolist()) if errors.any() and saving > 2 else None


def _with_convection(hierarchy: GridHierarchy, rule: str) -> GridHierarchy | None:
    """None if the user has chosen a rule."""
    if hierarchy.settings.options.convection != "central":
        return None
    return replace(hierarchy, settings=hierarchy.settings.with_options(convection=rule))


def upwinded(hierarchy: GridHierarchy) -> GridHierarchy | None:
    """Central differences of a drift ring for ever behind a jump that nothing diffuses."""
    has_drift = any(drift != 0 for drift in hierarchy.schedule.form.hints.rates.drift)
    return _with_convection(hierarchy, "mixed") if has_drift else None


@once_per_form
def _carries_a_jump(form: Form) -> bool:
    """Whether one linear equation on one axis has no diffusion, and data that jumps."""
    if form.linear is None or len(form.space) > 1 or form.rates.diffusion[0] != 0:
        return False
    (x,), data = form.space, form.components[0].data
    steps = switches(sp.Tuple(*data.atoms(*JUMPING)))
    return any(each.has(x) and not is_continuous(data, each, x) for each in steps)


def without_ringing(hierarchy: GridHierarchy) -> GridHierarchy | None:
    """The upwinded hierarchy, where the formulas already show that it is needed."""
    return upwinded(hierarchy) if _carries_a_jump(hierarchy.schedule.form) else None


@once_per_form
def _is_inviscid(form: Form) -> bool:
    """Whether an unknown carries itself along an axis on which it does not diffuse."""
    balances = [component.balance for component in form.components]
    if form.is_steady or any(map(has_control, balances)):
        return False
    pairs = (
        pointwise(balance, balance.rest, k, axis)
        for k, balance in enumerate(balances)
        for axis in range(len(form.space))
    )
    return any(diffusion == 0 and jets_in(drift) for diffusion, drift in pairs)


def without_dissipation(hierarchy: GridHierarchy) -> GridHierarchy | None:
    """A monotone scheme is of first order, and a flow without shocks does not need one."""
    is_inviscid = _is_inviscid(hierarchy.schedule.form)
    return _with_convection(hierarchy, ALWAYS_CENTRAL) if is_inviscid else None
