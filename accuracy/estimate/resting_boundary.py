"""The error that a free boundary leaves once it has come to rest, on one axis.

It then sits on the node nearest to its true place. Finer grids of a hierarchy often keep that node,
and so converge, in the best order, to the solution for a wrong boundary. If the curvature jumps by
J there, half a cell h costs J·h²/8. A boundary that still moves averages this error out.
The edge of a source or a coefficient that has moved to between two nodes does the same.
"""

from __future__ import annotations

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from parabolix.engine.run import GridSolution
from parabolix.grids.time.stops import FIRST_ACTION
from parabolix.jit.compilation import Array, Integers, routine
from parabolix.operators.tolerances import ROUNDING
from parabolix.symbolic.calculus.functions import JUMPING
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.components import jets_in
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form, once_per_form

_REACH = 3
"""A jump in curvature shows across so many nodes either way, and a kink does not."""


@once_per_form
def may_rest(form: Form) -> bool:
    """In several dimensions it crosses the lines of the grid, which averages the error too."""
    if len(form.space) > 1:
        return False
    terms = sp.Tuple(
        *(form.hints.coefficients if form.linear is not None else form.equations.terms)
    )
    edges = (switch for jump in terms.atoms(*JUMPING) for switch in switches(jump))
    if any(edge.has(*form.space) and edge.has(form.time) for edge in edges):
        return True
    if form.linear is not None:
        return form.hints.obstacle is not None
    choices = terms.atoms(Optimum, sp.Max, sp.Min)
    return bool(form.limits) or (form.is_steady and any(map(jets_in, choices)))


@routine
def _largest_jumps(nodes: Array, values: Array, trusted: Array, bends: Array, out: Array) -> None:
    """Raises each member's row of `out` to the largest J·h²/8, and notes where that is."""
    for row in range(len(nodes)):
        x, u = nodes[row], values[row]
        for i in range(1, x.size - 1):
            slopes = (u[i + 1] - u[i]) / (x[i + 1] - x[i]) - (u[i] - u[i - 1]) / (x[i] - x[i - 1])
            bends[i] = 2 * slopes / (x[i + 1] - x[i - 1])
        for i in range(_REACH + 1, x.size - _REACH - 1):
            if trusted[row, 0] <= x[i] <= trusted[row, 1]:
                jump = np.inf
                for k in range(1, _REACH + 1):
                    jump = min(jump, abs(bends[i + k] - bends[i - k]))
                cell = (x[i + 1] - x[i - 1]) / 2
                cost = jump * cell * cell / 8
                if cost > out[row, 0]:
                    out[row, 0], out[row, 1] = cost, x[i]


@routine
def _longest_rests(stops: NDArray[np.void], counts: Integers, out: Array) -> None:
    """Finds each member's longest time between events, which set the boundary moving again."""
    for row in range(len(stops)):
        since, out[row] = stops[row, 0]["time"], 0.0
        for stop in stops[row, 1 : counts[row]]:
            out[row] = max(out[row], abs(stop["time"] - since))
            since = stop["time"] if stop["action"] >= FIRST_ACTION else since


def _decay_rates(run: GridSolution, x: Array) -> Array:
    """About those at which each member's solution nears its steady state, at its x."""
    schedule, (nodes,) = run.schedule, run.nodes
    form, rates = schedule.form, schedule.form.hints.rates
    diffusion, drift, reaction = form.formula(
        (*rates.diffusion, *rates.drift, rates.reaction)
    ).function(schedule.members.values, x, schedule.times[:, -1:])
    found = np.divide(drift**2, 4 * diffusion) - reaction
    if not any(end.is_infinite for end in form.bounds[0]):
        found = found + diffusion * (np.pi / (nodes[:, -1:] - nodes[:, :1])) ** 2
    return np.asarray(found)


def resting_error(run: GridSolution) -> Array:
    """For each member, at any kept time. After one decay time the boundary counts as at rest."""
    schedule, (nodes,) = run.schedule, run.nodes
    form, members = schedule.form, schedule.members
    found, bends = np.zeros((members.count, 2)), np.empty(nodes.shape[1])
    trusted = np.ascontiguousarray(run.request.meshes[0].trusted)
    for slot, unknown in np.ndindex(len(schedule.output_times), len(form.components)):
        values = np.ascontiguousarray(run.values(slot, unknown))
        _largest_jumps(nodes, values, trusted, bends, found)
    if form.is_steady:
        return found[:, 0]
    spans = np.empty(members.count)
    _longest_rests(schedule.stops, schedule.counts, spans)
    share = np.fmin(abs(_decay_rates(run, found[:, 1:]) * spans[:, None]), 1.0)[:, 0]
    return np.asarray(found[:, 0] * share**2)


def is_obstacle_idle(run: GridSolution) -> bool:
    """Whether the equation alone keeps a single member above its obstacle, as it does a call.

    So it does if it would lift the obstacle itself everywhere.
    """
    form = run.schedule.form
    is_plain = form.linear is not None and not (form.events or form.hints.varies_in_time)
    if not is_plain or [limit.side for limit in form.limits] != [0] or run.open_ends:
        return False
    system = run.request.prepare()[0]
    if system.floor is None or not all(part.steady_forcing for part in system.parts.values()):
        return False
    t = system.timeline.just_after(system.timeline.start)
    obstacle, matrix = system.floor.values(t).ravel(), system.matrix(t)
    rate = matrix @ obstacle + system.forcing(t)
    return bool((rate >= -ROUNDING * (abs(matrix) @ abs(obstacle))).all())
