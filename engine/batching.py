"""Sorts the members of a batch into sub-batches, each of which one request can hold, and solves
them.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from parabolix.engine.growth import check_growth
from parabolix.engine.lines import has_open_ends
from parabolix.engine.request import Request, method_for
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.results.level import Level
from parabolix.engine.run import run
from parabolix.engine.settings import Settings
from parabolix.grids.advice import warn_of_jumping_diffusion, warn_of_oscillations
from parabolix.grids.arguments import bounds_of, regions_of
from parabolix.grids.automatic.builder import grid_builders, specifications
from parabolix.grids.time.dates import EventSchedule, event_schedules
from parabolix.jit.compilation import Array, Integers
from parabolix.jit.threads import share
from parabolix.solvers.petsc.backend import PETSc, PETScVI
from parabolix.symbolic.binding.batch import ParameterBatch, naming
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.method import Kernel

T = TypeVar("T")
_WORTH_SHARING = 3e-3
"""Seconds for one member. Quicker ones spend their time in Python, which threads cannot share."""
_MOST_NODES_WITH_RATES = 200_000
"""A finer line saves the memory, and marches again for a derivative by time."""
_MOST_MEMBERS = 4096
"""The size of a sub-batch bounds the memory of the levels that are still being refined."""


def sub_batches(
    problem: Problem, members: ParameterBatch, settings: Settings
) -> Iterator[tuple[Integers, EventSchedule]]:
    """Yields the rows and the schedule of each set of members that can march together."""
    for first in range(0, members.count, _MOST_MEMBERS):
        is_whole = members.count <= _MOST_MEMBERS
        some = (
            members if is_whole else members.take(np.arange(members.count)[first:][:_MOST_MEMBERS])
        )
        for rows, schedule in event_schedules(problem.form, some, settings.save):
            if rows.size == 1 or _go_together(schedule, settings):
                yield rows + first if first else rows, schedule
            else:
                yield from ((rows[[k]] + first, schedule.take([k])) for k in range(rows.size))


def _go_together(schedule: EventSchedule, settings: Settings) -> bool:
    """Whether one request may hold all these members."""
    method = method_for(schedule, settings)
    return method.kernel is Kernel.LINE and not (
        has_open_ends(schedule.form) or method.may_be_unstable
    )


def on_all_cores(
    solve: Callable[[EventSchedule], list[T]],
    schedules: Iterable[EventSchedule],
    settings: Settings,
) -> Iterator[T]:
    """The results of all sub-batches in order. Those of one member each are shared among threads.

    The first is solved alone, so that SymPy derives what all need only once. The second shows
    whether one takes long enough for its compiled loops to outweigh its Python.
    """
    waiting: list[EventSchedule] = []
    seconds, solved_alone = 0.0, 0
    for schedule in schedules:
        # The line kernel shares out a larger sub-batch itself.
        is_single = schedule.members.count == 1 and _is_safe_on_threads(schedule, settings)
        if is_single and solved_alone > 1 and seconds > _WORTH_SHARING:
            waiting.append(schedule)
            continue
        start = time.perf_counter()
        yield from solve(schedule)
        seconds, solved_alone = time.perf_counter() - start, solved_alone + is_single
    results: list[list[T]] = [[] for _ in waiting]

    @np.errstate(all="ignore")
    def work(first: int, last: int) -> None:
        results[first:last] = map(solve, waiting[first:last])

    share(work, len(waiting), seconds * len(waiting))
    yield from chain.from_iterable(results)


def _is_safe_on_threads(schedule: EventSchedule, settings: Settings) -> bool:
    """Users' own functions, schemes and backends need not be, and PETSc is not."""
    choices = settings.scheme, settings.obstacle_method, settings.backend
    is_own = any(not type(c).__module__.startswith(("parabolix.", "builtins")) for c in choices)
    uses_petsc = any(isinstance(choice, PETSc | PETScVI) for choice in choices)
    return not (is_own or uses_petsc or schedule.members.has_python_functions)


def on_grid(
    problem: Problem,
    schedule: EventSchedule,
    grid: Any,
    steps: Any,
    region: Any,
    settings: Settings,
    ranks: int = 1,
) -> Request:
    """Builds a `Request` from the `grid`, `steps` and `region` of `solve`."""
    form = schedule.form
    regions, specs = regions_of(form, schedule.members, region), specifications(form, grid, ranks)
    meshes = tuple(
        [
            each.mesh(spec)
            for each, spec in zip(grid_builders(schedule, regions), specs, strict=True)
        ]
    )
    if len(meshes) == 1:
        warn_of_jumping_diffusion(schedule, meshes[0].nodes)
        if settings.options.convection.startswith("central"):
            warn_of_oscillations(schedule, meshes[0].nodes)
    if meshes[0].nodes.shape[1] > _MOST_NODES_WITH_RATES:
        settings = settings._replace(keeps_rates=False)
    return Request(problem, schedule, meshes, steps, settings)


def solved(
    problem: Problem, requests: list[Request], gain: Array | None = None, width: int = 4
) -> Iterator[Extrapolation]:
    """Marches the levels of an extrapolation. Members that fail side by side are solved alone."""
    schedule = requests[0].schedule
    whole = Extrapolation(problem, [Level(run(request), -1, width) for request in requests], gain)
    check_growth(whole.finest.run)
    failed = sorted({row for level in whole.levels for row in level.run.failed})
    for row in failed:
        with naming(schedule.members.place_of(row)):
            alone = [request.take([row]) for request in requests]
            yield from solved(problem, alone, None if gain is None else gain[[row]], width)
    if not failed:
        yield whole
    elif (rest := np.delete(np.arange(schedule.members.count), failed)).size:
        yield whole.take(rest, schedule.take(rest))


def solved_again(
    earlier: Extrapolation, members: ParameterBatch, settings: Settings
) -> Iterator[Extrapolation]:
    """Other members, one for each of the earlier, on the same nodes, steps and extrapolation."""
    problem = earlier.solved
    for rows, schedule in sub_batches(problem, members, settings):
        requests = [
            replace(level.run.request.take(rows, schedule), settings=settings)
            for level in earlier.levels
        ]
        with naming(schedule.members.sole_place):
            _check_ends(requests[-1])
            gain = None if earlier.gain is None else earlier.gain[rows]
            yield from solved(earlier.problem, requests, gain, earlier.finest.width)


def _check_ends(request: Request) -> None:
    form, members = request.schedule.form, request.schedule.members
    for k, mesh in enumerate(request.meshes):
        bounds, ends = bounds_of(form, members, k), mesh.nodes[:, [0, -1]]
        for row in np.flatnonzero((np.isfinite(bounds) & (bounds != ends)).any(axis=1)).tolist():
            raise members.refusal(
                row,
                f"The earlier grid of {form.space[k]} runs from {ends[row, 0]:g} to "
                f"{ends[row, 1]:g}, but the domain is now ({bounds[row, 0]:g}, "
                f"{bounds[row, 1]:g}).",
            )
