"""`solve` on the ranks of an MPI run."""

from __future__ import annotations

from typing import Any

from parabolix._batch import Batch
from parabolix._distributed_solution import DistributedSolution, spread_alike
from parabolix._members import Given
from parabolix._solution import Solution
from parabolix.accuracy.default_grid import on_default_grid
from parabolix.accuracy.estimate.error import Result
from parabolix.accuracy.tolerance import Refinement
from parabolix.accuracy.trials import UnreachedError
from parabolix.engine.batching import on_grid, sub_batches
from parabolix.engine.capabilities import ALONE
from parabolix.engine.distributed import (
    check_distributable,
    check_same_everywhere,
    run_distributed,
    run_trial,
)
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.results.level import Level
from parabolix.engine.settings import Settings
from parabolix.errors import ProblemError, SolverError
from parabolix.grids.arguments import regions_of
from parabolix.solvers.mpi.ranks import world
from parabolix.symbolic.problem import Problem


def solve_across_ranks(
    problem: Problem, given: Given, grid: Any, steps: Any, budget: float, settings: Settings
) -> DistributedSolution:
    ranks = world()
    with ranks.guard():
        if settings.sensitivities or given.size or isinstance(grid, Solution | Batch):
            raise ProblemError(
                "sensitivities=, batches and an earlier solution as grid= are not distributed. "
                + ALONE
            )
        check_distributable(problem.form, settings)
        ((_, schedule),) = sub_batches(problem, given.groups[0], settings)
        regions = regions_of(problem.form, schedule.members, given.region)
        tols = None if given.tols is None else given.tols.tolist()
        is_default = tols is None and grid is None and steps is None
        check_same_everywhere(
            {
                "tol": tols,
                "budget": tols and budget,
                "region": str(regions.tolist()),
                "grid": is_default,
            }
        )
        if is_default:
            (result,) = on_default_grid(problem, schedule, given.region, settings, run_trial)
            return DistributedSolution(spread_alike(result))
        if given.tols is None:
            request = on_grid(problem, schedule, grid, steps, given.region, settings, ranks.size)
            level = Level(run_distributed(request), -1)
            return DistributedSolution(Result(Extrapolation(problem, [level])))
        # Every rank runs the whole search. All read the same numbers, and so decide alike.
        search = Refinement(problem, settings, given.tols, budget, run_trial)
        try:
            (result,) = search.results(schedule, regions)
            return DistributedSolution(spread_alike(result))
        except UnreachedError as unreached:
            error = SolverError(*unreached.args)
            error.solution = unreached.best and DistributedSolution(spread_alike(unreached.best))
    raise error
