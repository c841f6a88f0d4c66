"""With neither `tol`, `grid` nor `steps`: a grid that suits the problem, and a check of it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from parabolix.accuracy.estimate.error import Probes, Result, quantities
from parabolix.accuracy.estimate.witnesses import offers_a_witness, proven_error
from parabolix.accuracy.hierarchy import GridHierarchy, cut_ends, widened
from parabolix.accuracy.layout import coarsest
from parabolix.accuracy.remedies import without_ringing
from parabolix.accuracy.tolerance import Refinement
from parabolix.accuracy.trials import CONTRADICTED, CUT, MAKE_FINITE, Runner, UnreachedError
from parabolix.engine.batching import on_grid
from parabolix.engine.request import Request
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.results.level import Level
from parabolix.engine.run import GridSolution, run
from parabolix.engine.settings import Settings
from parabolix.errors import ProblemError, SolverError, TooCoarseError, warn
from parabolix.grids.arguments import regions_of
from parabolix.grids.automatic.builder import usual_intervals
from parabolix.grids.automatic.fitted import Fitted
from parabolix.grids.features.breakpoints import has_affine_tails
from parabolix.grids.time.dates import EventSchedule
from parabolix.grids.time.steps import Nested, usual_steps
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import naming
from parabolix.symbolic.binding.bound import lattice
from parabolix.symbolic.problem import Problem

_ALLOWED = 0.01
"""The error that passes without a warning, as a share of the solution's size on the region."""
_NEGLIGIBLE, _FORGOTTEN = 1e-4, 1e-8
"""A solution counts as at least these shares of its largest trusted value, and the data's."""
_FOR_A_CUT = 8.0
"""A wider domain removes only a part of the error of a cut, and `_doubts` halves each gap."""
_BUDGET = 2e8
_MOST_SEARCHES = 3
_CUT_MATTERS = (
    "The result depends on where an infinite end is cut, however far out that is. The problem may "
    f"have no solution on the infinite domain. {MAKE_FINITE}"
)


def on_default_grid(
    problem: Problem, schedule: EventSchedule, region: Any, settings: Settings, runner: Runner = run
) -> Iterator[Result]:
    regions = regions_of(problem.form, schedule.members, region)
    for laid_out in coarsest(problem, schedule, regions, settings):
        hierarchy = without_ringing(laid_out) or laid_out
        with naming(hierarchy.schedule.members.sole_place):
            yield from _checked(problem, hierarchy, *_requests(problem, hierarchy, region), runner)


def _requests(problem: Problem, hierarchy: GridHierarchy, region: Any) -> tuple[Request, Request]:
    """The solve, and one with half the nodes and steps."""
    schedule, usual = hierarchy.schedule, usual_steps(hierarchy.schedule)
    is_fitted = hierarchy.times or any(isinstance(each, Fitted) for each in hierarchy.placements)
    if (
        is_fitted
        or hierarchy.problem is not problem
        or hierarchy.steps.coarse.max() > usual.coarse.max()
    ):
        hierarchy = hierarchy.with_at_least(
            usual_intervals(schedule.form) // 4, int(usual.coarse[0]) // 4
        )
        finest = 4 if hierarchy.work(4) <= _BUDGET else 2
        if hierarchy.work(finest) > 10 * _BUDGET:
            raise SolverError(
                f"To see all of this problem takes {hierarchy.work(finest):.2g} nodes × steps. "
                "Give tol= with a budget= above that, or grid= and steps=."
            )
        return hierarchy.at(finest), hierarchy.at(finest // 2)
    coarse = np.maximum(usual.coarse, 4 * hierarchy.steps.coarse)
    # Each interval needs two steps to halve, however short it is.
    steps = Nested(coarse // 2, fewest=2, refinement=2, ends_damped=hierarchy.steps.ends_damped)
    fine = on_grid(hierarchy.problem, schedule, None, steps, region, hierarchy.settings)
    meshes = tuple(mesh.thinned(2) for mesh in fine.meshes)
    return fine, replace(fine, meshes=meshes, steps=steps._replace(refinement=1))


def _checked(
    problem: Problem, hierarchy: GridHierarchy, request: Request, halved: Request, runner: Runner
) -> Iterator[Result]:
    try:
        fine = runner(request)
    except TooCoarseError as error:
        yield _searched(problem, hierarchy, runner, None, error)
        return
    try:
        rough = halved.with_settings(sensitivities=(), keeps_rates=False)
        shares, sizes = _doubts(problem, hierarchy, fine, half := runner(rough))
        form = request.schedule.form
        # The cut of a solution that is affine far out is exact.
        if any(map(any, cut_ends(form))) and not has_affine_tails(form):
            wide = runner(replace(rough, meshes=widened(form, rough.meshes)))
            shares = shares + _FOR_A_CUT * _doubts(problem, hierarchy, wide, half)[0]
        if offers_a_witness(form):
            proven = proven_error(fine, half, hierarchy.regions, _ALLOWED * sizes)
            shares = np.where(proven > _ALLOWED * sizes, np.maximum(shares, proven / sizes), shares)
    except (ProblemError, SolverError):
        shares, sizes = (
            np.full(len(hierarchy.regions), np.nan),
            _doubts(problem, hierarchy, fine, fine)[1],
        )
    whole = Result(Extrapolation(problem, [Level(fine, -1)]))
    doubtful = np.flatnonzero(~(shares <= _ALLOWED)).tolist()
    if len(doubtful) < len(shares):
        yield whole.take(np.delete(np.arange(len(shares)), doubtful)) if doubtful else whole
    for row in doubtful:
        if len(shares) == 1:
            yield _searched(problem, hierarchy, runner, (whole, float(shares[0]), float(sizes[0])))
        else:
            with naming(hierarchy.schedule.members.place_of(row)):
                yield from _checked(
                    problem, hierarchy.take([row]), request.take([row]), halved.take([row]), runner
                )


def _doubts(
    problem: Problem, hierarchy: GridHierarchy, fine: GridSolution, half: GridSolution
) -> tuple[Array, Array]:
    """For each member its likely error over its size, and that size, where the share is worst."""
    probes, count = Probes.on(half, hierarchy.regions, 0), len(hierarchy.regions)
    shares, sizes = np.full(count, -1.0), np.ones(count)
    for quantity in quantities(problem, fine):
        values, rougher = probes.sampled(quantity, (fine, half))
        # A scheme of second order is off by a third of the gap, and one of first by all of it.
        error = (probes.emphasis * abs(values - rougher)).max(axis=1) / 2
        size = abs(values).max(axis=1)
        if not (error <= _ALLOWED * size).all():
            size = np.maximum(size, _least_size(quantity))
        share = np.where(error == 0, 0.0, error / size)
        shares, sizes = np.maximum(shares, share), np.where(share <= shares, sizes, size)
    return shares, sizes


def _least_size(quantity: Extrapolation) -> Array:
    """Below it the solution is as good as zero, and has no relative error."""
    run = quantity.finest.run
    schedule, trusted = run.schedule, np.stack([mesh.trusted for mesh in run.request.meshes], 1)
    probes, members = Probes.on(run, trusted, 0), schedule.members
    points = probes.vectors if len(trusted[0]) == 1 else lattice([x[0] for x in probes.vectors])
    data = schedule.form.formula(schedule.form.hints.data)
    start = np.nan_to_num(data(members.values, *points, members.column(schedule.starts)), posinf=0)
    start = abs(start + 0 * sum(points)).reshape(members.count, -1).max(axis=1)
    largest = abs(probes.sampled(quantity, (run,))[0]).max(axis=1)
    return np.asarray(np.maximum(_NEGLIGIBLE * largest, _FORGOTTEN * start))


def _searched(
    problem: Problem,
    hierarchy: GridHierarchy,
    runner: Runner,
    first: tuple[Result, float, float] | None,
    refusal: Exception | None = None,
) -> Result:
    """Refines one member, given its first result with the share and size of `_doubts`, if any."""
    best, share, size = first or (None, math.inf, math.inf)
    where = ""
    for _ in range(_MOST_SEARCHES):
        found, tols = None, np.array([_ALLOWED / 2 * size])
        try:
            search = Refinement(problem, hierarchy.settings, tols, _BUDGET, runner)
            (found,) = search.refine(hierarchy)
        except UnreachedError as unreached:
            if unreached.reason == CUT:
                raise SolverError(_CUT_MATTERS) from None
            if unreached.reason == CONTRADICTED:
                raise SolverError(str(unreached)) from None
            found = unreached.best
        except (ProblemError, SolverError):
            break
        if found is None or found.estimate is None or found.known_error is None:
            break
        finest, error = found.quantity.finest.run, float(found.known_error[0])
        where = f", most of all near {found.estimate.worst_point(found.quantity)}"
        size = float(_doubts(problem, hierarchy, finest, finest)[1][0])
        size = max(size, float(_least_size(found.quantity)[0]))
        if not error >= share * size:
            best, share = Result(found.quantity), error / size if error else 0.0
        if share <= _ALLOWED or error > tols[0]:
            break
    if best is None:
        raise refusal or AssertionError
    if not share <= _ALLOWED:
        place = hierarchy.schedule.members.sole_place
        amount = f"about {share:.0%}" if share < 1 else "more than its own size"
        warn(
            f"{'The result' if place is None else f'Member {place} of the batch'} may be off by "
            f"{amount}: coarser grids disagree with the default one{where}. Give tol=, which "
            "refines further and says what is in reach."
        )
    return best
