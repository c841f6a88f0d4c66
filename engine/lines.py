"""Runs a request on one axis through the compiled march."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from parabolix.assembly.batched.program import LineProgram, Recipe, exterior_of, line_program
from parabolix.assembly.linear.discretization import build_axes
from parabolix.assembly.transparent.open_ends import OpenEnds
from parabolix.engine.progress import Progress
from parabolix.engine.request import Request
from parabolix.grids.time.dates import EventSchedule
from parabolix.grids.time.steps import Plan
from parabolix.grids.time.stops import FIRST_ACTION
from parabolix.jit.compilation import JIT_DISABLED, Array, Integers
from parabolix.jit.threads import share
from parabolix.jit.vectors import WIDTH, aligned_zeros
from parabolix.operators.line import layout
from parabolix.operators.line.layout import (
    NO_EXTERIOR,
    ExteriorLayers,
    LineEquations,
    Lines,
    RowArrays,
)
from parabolix.operators.tapes.sampling import SPARE_COLUMNS
from parabolix.solvers.tridiagonal import complementarity, rings, twisted
from parabolix.solvers.tridiagonal.two_sided import TWO_SIDED_ROWS
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.conditions import OpenEnd
from parabolix.symbolic.events import Action
from parabolix.symbolic.form import Form, once_per_form
from parabolix.timestepping.compiled.theta.lane import (
    FINISHES,
    GAUGES,
    LANE,
    Results,
    Schedules,
    ThetaOptions,
)
from parabolix.timestepping.compiled.theta.march import SingleLane, ThetaScratch, march
from parabolix.timestepping.compiled.theta.step import FACTORS
from parabolix.timestepping.free_boundary import NO_TRACE, Trace
from parabolix.timestepping.intervals import FINAL_SUBSTEPS
from parabolix.timestepping.schemes.theta import Theta

_BLOCK = 64
"""Steps for which what depends on time alone is evaluated at once."""
_FEWEST_SIDE_BY_SIDE = 3
_MOST_NODES_SIDE_BY_SIDE = 16384
"""Beyond this, the lanes' arrays are too far out of the cache to gain anything."""
_SECONDS_PER_NODE_AND_STEP, _STEPS_PER_INTERVAL = 2e-9, 20
"""Sampling the data or an event costs as much as so many steps."""
_NO_KNOTS, _ONLY = np.zeros((1, 0)), np.zeros(1, np.int64)


@once_per_form
def has_open_ends(form: Form) -> bool:
    return any(isinstance(end, OpenEnd) for pair in form.hints.ends for end in pair)


def _opened(request: Request) -> tuple[OpenEnds, ExteriorLayers]:
    dates, open_ends, times = request.lay_out()
    (axis,) = build_axes(open_ends, request.settings.options.convection, times)
    for outside, limit in product(open_ends.outsides.values(), open_ends.bound.form.limits):
        outside.check_bound(limit, dates.timeline.span)
    return open_ends, exterior_of(axis) if open_ends.outsides else NO_EXTERIOR


def _actions(schedule: EventSchedule, plan: Plan) -> tuple[tuple[Action, ...], Integers]:
    """The actions between the intervals, and the expression of each in the schedule."""
    if len(schedule.actions) == FIRST_ACTION and plan.time_intervals.shape[1] == 2:
        return (), _ONLY
    counts = np.bincount(plan.time_intervals["action"].ravel()).tolist()
    used = sorted((k for k, n in enumerate(counts) if k and n), key=schedule.actions.__getitem__)
    expressions = np.zeros(len(counts), np.int64)
    for expression, k in enumerate(used, layout.FIRST_EVENT):
        expressions[k] = expression
    return tuple(schedule.actions[k] for k in used), expressions


def in_groups(form: Form, members: ParameterBatch, nodes: Array, plan: Plan) -> Integers:
    """Rows whose steps are about as many, and whose obstacles lean the same way, go together."""
    leans = np.zeros(members.count, bool)
    if (obstacle := form.components[0].floor) is not None:
        ends = nodes[:, [0, -1]]
        floor = (
            form.formula(obstacle.expression)(
                members.values, ends, plan.time_intervals["start"][:, :1]
            )
            + 0 * ends
        )
        leans = floor[:, 1] > floor[:, 0]
    order, groups = np.argsort(-plan.time_intervals["count"].sum(axis=1), kind="stable"), []
    for rows in (order[leans[order]], order[~leans[order]]):
        groups += [rows, np.repeat(-1 - rows[-1:], -rows.size % WIDTH)]
    return np.concatenate(groups)


def scratch(
    equations: LineEquations, size: int, width: int, keeps_inputs: bool = True
) -> tuple[RowArrays, ThetaScratch]:
    """The arrays of one thread, for so many unknowns and lanes.

    Unless it `keeps_inputs`, a lone lane whose rows are assembled only once solves in the memory
    that its stencils and coefficients have left.
    """
    count, has_ceiling = len(equations.kinds), equations.bounds > 1
    rules, profiled = 5 if equations.convection else 2, layout.CEILING + has_ceiling
    factors = rings.FACTOR_ROWS if equations.ends[0] == layout.WRAPPED else 3
    spare = TWO_SIDED_ROWS if has_ceiling else complementarity.WORK_ROWS
    new: Callable[[tuple[int, ...]], Array] = (
        np.empty if width == 1 else lambda s: aligned_zeros(*s)
    )
    states = new((count + 2, size + 2, width))
    if width == count == 1 and not (keeps_inputs or equations.convection or equations.rows_move[0]):
        # The source and the bounds, which follow the coefficients, are read in every step.
        reused = max(FACTORS + spare, 3 * rules + layout.SOURCE)
        work = new((reused + profiled - layout.SOURCE, size, 1))
        stencils, profiles = work[: 3 * rules].reshape(rules, 3, size, 1), work[None, -profiled:]
    else:
        work = new((FACTORS + (spare if width == 1 else factors), size, width))
        stencils, profiles = new((rules, 3, size, width)), new((count, profiled, size, width))
    if width == 1:
        own, bounds = work.reshape(-1, size), profiles[0, layout.FLOOR :].reshape(-1, size)
        single = SingleLane(
            own[:FACTORS], bounds, states[0].ravel()[1:-1], own[FACTORS : FACTORS + spare]
        )
    else:
        single = SingleLane(*(np.empty((*n, size)) for n in ((FACTORS,), (2,), (), (spare,))))
    rows = RowArrays(stencils, profiles, new((3, 2 * _BLOCK, count, 4, width)), states)
    return rows, ThetaScratch(
        bands=new((2, count, 4, size, width)),
        work=work,
        block=new((_BLOCK, FINISHES + 1, width)),
        gauges=new((GAUGES, width)),
        lanes=np.empty(width, LANE),
        single=single,
    )


class Marching(NamedTuple):
    """A request as the compiled marches take it, forward and backward."""

    form: Form
    members: ParameterBatch
    program: LineProgram
    exterior: ExteriorLayers
    lines: Lines
    schedules: Schedules
    method: ThetaOptions
    open_ends: OpenEnds | None


def marching_of(request: Request, plan: Plan) -> Marching:
    schedule, settings = request.schedule, request.settings
    form, members, nodes = schedule.form, schedule.members, request.meshes[0].nodes
    open_ends, exterior = _opened(request) if has_open_ends(form) else (None, NO_EXTERIOR)
    if open_ends is not None:
        form, members = open_ends.bound.form, ParameterBatch.single(open_ends.bound.values)
        nodes = np.ascontiguousarray(open_ends.lines[0].nodes[None])
    actions, expressions = _actions(schedule, plan)
    options, is_open = settings.options, (exterior.counts[0] > 0, exterior.counts[1] > 0)
    recipe = Recipe(
        members.signature,
        settings.sensitivities,
        actions,
        options.convection,
        bool(options.averaging),
        is_open,
    )
    program = line_program(form, recipe)
    time_knots = schedule.knots
    lines = Lines(
        members.numbers,
        nodes,
        *program.knots(form, members),
        time_knots=_NO_KNOTS if time_knots is None else time_knots,
        has_means=time_knots is not None,
    )
    scheme = request.method.scheme
    assert isinstance(scheme, Theta)
    final = FINAL_SUBSTEPS if scheme.damping else 0
    method = ThetaOptions(float(scheme.theta), int(scheme.damping) // 2, final)
    schedules = Schedules(plan.time_intervals, plan.given, schedule.kept, expressions)
    return Marching(form, members, program, exterior, lines, schedules, method, open_ends)


def march_lines(request: Request, trace: Trace = NO_TRACE) -> tuple[Results, OpenEnds | None]:
    schedule, settings, plan = request.schedule, request.settings, request.plan()
    marching = marching_of(request, plan)
    form, members, program, exterior, lines, schedules, method, open_ends = marching
    equations, nodes = program.equations, lines.nodes
    count, slots, n = len(equations.kinds), schedule.kept.shape[1], nodes.shape[1]
    results = Results(
        values=np.zeros((count, slots, members.count, n)),
        rates=np.empty((slots * settings.keeps_rates, members.count, n)),
        work=np.zeros((members.count, 5), np.int64),
    )
    size = n - equations.ends.count(layout.FIXED) - form.periodic[0] + sum(exterior.counts)
    if size < twisted.SMALLEST:
        return results, open_ends
    is_wide = (
        members.count >= _FEWEST_SIDE_BY_SIDE and n <= _MOST_NODES_SIDE_BY_SIDE and not JIT_DISABLED
    )
    order = in_groups(form, members, nodes, plan) if is_wide else np.arange(members.count)
    width = WIDTH if is_wide else 1
    columns = max(n + lines.knots.shape[1], 2 * _BLOCK + lines.time_knots.shape[1]) + SPARE_COLUMNS
    linear = equations.ends[0] == layout.STRAIGHT, equations.ends[1] == layout.STRAIGHT
    with Progress(plan.total) as progress:

        def work(first: int, last: int) -> None:
            loaded = program.program.load(members, columns, np.empty((3, n)), linear)
            rows, space = scratch(equations, size, width, keeps_inputs=False)
            march(
                loaded.machine,
                equations,
                exterior,
                lines,
                schedules,
                method,
                rows,
                space,
                results,
                trace,
                order[first:last],
                (0,) * width,
                id(progress),
            )

        # Users' own functions need not be safe on threads.
        steps = plan.total + _STEPS_PER_INTERVAL * plan.time_intervals.size
        seconds = math.prod((steps, n, count)) * _SECONDS_PER_NODE_AND_STEP
        share(work, order.size, 0.0 if members.has_python_functions else seconds, width)
    return results, open_ends
