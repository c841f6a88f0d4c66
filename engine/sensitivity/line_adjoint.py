"""Runs the compiled backward march for a run on one axis."""

from __future__ import annotations

import math

import numpy as np

from parabolix.assembly.batched.partials import ReverseProgram, reverse_program
from parabolix.engine import lines
from parabolix.engine.lines import Marching
from parabolix.engine.progress import Progress
from parabolix.engine.run import GridSolution
from parabolix.grids.time.steps import Plan
from parabolix.jit.compilation import JIT_DISABLED, Array, Integers
from parabolix.jit.threads import share
from parabolix.jit.vectors import WIDTH, aligned_zeros
from parabolix.operators.line import layout
from parabolix.operators.tapes.adjoint import Reverse
from parabolix.operators.tapes.interpreter import Machine
from parabolix.operators.tapes.sampling import SPARE_COLUMNS
from parabolix.symbolic.calculus.variations import Inputs, is_stepwise
from parabolix.symbolic.form import Form
from parabolix.timestepping.compiled.theta.adjoint import Checkpoints, Jobs, march_back
from parabolix.timestepping.compiled.theta.adjoint_step import (
    OF_AMPLITUDE,
    OF_PROFILE,
    VECTORS,
    Weights,
)
from parabolix.timestepping.compiled.theta.lane_adjoint import COLUMNS, SAMPLED, Sampler
from parabolix.timestepping.sensitivity.checkpoints import states_to_keep

_SECONDS_PER_NODE_AND_STEP = 6e-9
_REPEATS_WITHIN = 1e-9
"""The repeated march must give the run's values, relative to the largest, or it is not trusted."""


def _most_substeps(plan: Plan, marching: Marching) -> int:
    counts, method = plan.time_intervals["count"], marching.method
    cuts = method.halved + 2 * max(method.final, 2)
    return int((counts + cuts * (counts > 0)).sum(axis=1).max())


def is_reversible(form: Form) -> bool:
    """Whether the backward kernel takes the form, which it does without a ring or a ceiling."""
    return not (form.periodic[0] or form.components[0].ceiling)


def _order(marching: Marching, plan: Plan, sums: int) -> tuple[Integers, int]:
    """The jobs, `sums` of them to a member, in groups; and the length of a group."""
    members, nodes = marching.members, marching.lines.nodes
    count = members.count * sums
    if (
        count < lines._FEWEST_SIDE_BY_SIDE
        or nodes.shape[1] > lines._MOST_NODES_SIDE_BY_SIDE
        or JIT_DISABLED
    ):
        return np.arange(count), 1
    rows = lines.in_groups(marching.form, members, nodes, plan)
    if sums == 1:
        return rows, WIDTH
    jobs = (rows[rows >= 0, None] * sums + np.arange(sums)).ravel()
    return np.append(jobs, np.repeat(-1 - jobs[-1:], -count % WIDTH)), WIDTH


def _sampler(marching: Marching, program: ReverseProgram, machine: Machine, width: int) -> Sampler:
    members, equations, exterior = marching.members, marching.program.equations, marching.exterior
    starts, leaves = program.starts, program.leaves_for(members)
    wanted = OF_PROFILE * (np.diff(starts)[layout.FIRST_SAMPLED :: 2][: layout.FLOOR] > 0)
    wanted[leaves["output"][: starts[layout.AMPLITUDES + 1]]] |= OF_AMPLITUDE
    moves = equations.kinds[0, : layout.FLOOR + 1] == layout.MOVING
    stepwise = np.zeros(moves.size, bool)
    for k in np.flatnonzero(moves[: layout.FLOOR]).tolist():
        stepwise[k] = is_stepwise(marching.form, members, program.profiles[k])
    weights, unknown = np.empty((4, machine.rows.shape[1])), np.empty(machine.fields.shape[1])
    return Sampler(
        machine=machine,
        reverse=Reverse(leaves, starts, len(members.names), weights, unknown),
        equations=equations,
        exterior=exterior,
        lines=marching.lines,
        schedules=marching.schedules,
        offset=int(equations.ends[0] != layout.FIXED),
        wanted=wanted,
        is_sampled=bool(moves.any()),
        is_stepwise=stepwise,
        kept=np.flatnonzero((moves & ~stepwise)[: layout.FLOOR] & marching.lines.has_means),
        sampled=np.zeros((width, moves.size), SAMPLED),
        gradients=np.empty((width, len(members.names) + members.tables.size)),
    )


def march_lines_back(run: GridSolution, slot: int, seeds: Array, inputs: Inputs) -> Array:
    """The gradients of sums over the nodes at a kept time; `seeds` is by member, sum and node.

    They are laid out as in `Reverse`, and NaN for a member whose march cannot be repeated.
    """
    request = run.request.with_settings(sensitivities=())
    plan = request.plan()
    marching = lines.marching_of(request, plan)
    members, equations, own = marching.members, marching.program.equations, marching.lines
    program = reverse_program(marching.form, marching.program.program, members.names, inputs)
    count, sums, n = seeds.shape
    sizes = np.abs(seeds).max(axis=2).reshape(-1, 1)
    jobs = Jobs(
        members=np.arange(count).repeat(sums),
        slot=slot % request.schedule.kept.shape[1],
        seeds=seeds.reshape(-1, n) / np.where(sizes > 0, sizes, 1.0),
        values=np.full((count * sums, n), np.nan),
        gradients=np.full((count * sums, len(members.names) + members.tables.size), np.nan),
    )
    order, width = _order(marching, plan, sums)
    size = n - equations.ends.count(layout.FIXED)
    columns = (
        max(n + own.knots.shape[1], 2 * lines._BLOCK + own.time_knots.shape[1]) + SPARE_COLUMNS
    )
    linear = equations.ends[0] == layout.STRAIGHT, equations.ends[1] == layout.STRAIGHT
    steps = _most_substeps(plan, marching)
    kept = states_to_keep(steps, 8 * size)
    zeros = (lambda *shape: np.zeros(shape)) if width == 1 else aligned_zeros
    with Progress(plan.total * sums) as progress:

        def work(first: int, last: int) -> None:
            loaded = program.program.load(members, columns, np.empty((3, n)), linear)
            rows, space = lines.scratch(equations, size, width)
            sampler = _sampler(marching, program, loaded.machine, width)
            trail = Checkpoints(
                steps=zeros(steps, COLUMNS, width),
                states=zeros(kept, size + 2, width),
                profiles=zeros(kept, sampler.kept.size, size, width),
                positions=np.empty(kept, np.int64),
                lasts=np.empty(width, np.int64),
            )
            owed = Weights(
                profiles=zeros(layout.FLOOR + 1, size, width),
                timed=zeros(3, 2 * lines._BLOCK, 4, width),
                vectors=zeros(VECTORS, size + 2, width),
                bias=zeros(1, width),
            )
            march_back(
                sampler,
                marching.method,
                rows,
                space,
                trail,
                owed,
                jobs,
                order[first:last],
                (0,) * width,
                id(progress),
            )

        seconds = math.prod((plan.total, n, sums)) * _SECONDS_PER_NODE_AND_STEP
        share(work, order.size, 0.0 if members.has_python_functions else seconds, width)
    values = run.values(slot)[:, None]
    gaps = np.abs(jobs.values.reshape(seeds.shape) - values).max(axis=2)
    gradients: Array = (sizes * jobs.gradients).reshape(count, sums, -1)
    gradients[~(gaps <= _REPEATS_WITHIN * np.abs(values).max(axis=2))] = np.nan
    return gradients
