"""`solve` and `discretize`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Unpack, overload

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from parabolix._batch import Batch, MemberGroup, pieces_of
from parabolix._distributed_solve import solve_across_ranks
from parabolix._members import Given, members_of, positive
from parabolix._solution import Solution
from parabolix._types import (
    Anything,
    Convection,
    Grid,
    JumpProduct,
    Keywords,
    Name,
    Region,
    Several,
    Single,
    TimeSteps,
)
from parabolix.accuracy.default_grid import on_default_grid
from parabolix.accuracy.estimate.error import Result
from parabolix.accuracy.tolerance import Refinement
from parabolix.accuracy.trials import UnreachedError
from parabolix.assembly.discretization import Discretization, Options
from parabolix.engine.batching import on_all_cores, on_grid, solved, solved_again, sub_batches
from parabolix.engine.distributed import is_distributed
from parabolix.engine.settings import Settings
from parabolix.errors import ProblemError, SolverError
from parabolix.grids.arguments import regions_of
from parabolix.grids.time.dates import EventSchedule, event_schedules
from parabolix.solvers.backends import backend_from
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.protocol import Backend
from parabolix.symbolic.binding.batch import ParameterBatch, naming
from parabolix.symbolic.binding.knots import check_tables
from parabolix.symbolic.binding.parameters import name_of
from parabolix.symbolic.calculus.calls import from_single_precision
from parabolix.symbolic.calculus.tangent import has_tangent
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.schemes.base import Scheme

_MOST_WITH_RATES = 20_000
"""A larger batch saves a third of its memory, and marches again for a derivative by time."""


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"The first argument must be a Problem; got {problem!r}.")


def _times(given: ArrayLike) -> list[Any]:
    times = np.ravel(given)
    return list((from_single_precision(times) if times.dtype == np.float32 else times).tolist())


def _tangents(
    problem: Problem, groups: Sequence[ParameterBatch], given: Any
) -> tuple[sp.Symbol, ...]:
    if isinstance(given, tuple) and not given:
        return ()
    known = problem.signature.symbols
    names = dict.fromkeys(map(name_of, given if isinstance(given, list | tuple | set) else [given]))
    for name in names.keys() - known.keys():
        raise ProblemError(f"sensitivities names {name}; the parameters are {', '.join(known)}.")
    symbols = (known[name] for name in names)
    return tuple(s for s in symbols if all(has_tangent(problem.form, each, s) for each in groups))


@overload
def solve(
    problem: Problem,
    parameters: Mapping[Name, Single] | None = None,
    *,
    tol: float | None = None,
    **keywords: Unpack[Keywords],
) -> Solution: ...


@overload
def solve(
    problem: Problem,
    parameters: Mapping[Name, Several] | None = None,
    *,
    tol: ArrayLike | None = None,
    **keywords: Unpack[Keywords],
) -> Batch: ...


@overload
def solve(
    problem: Problem,
    parameters: Mapping[Name, Anything] | None = None,
    *,
    tol: ArrayLike | None = None,
    **keywords: Unpack[Keywords],
) -> Any: ...


@np.errstate(all="ignore")
def solve(
    problem: Problem,
    parameters: Mapping[Name, object] | None = None,
    *,
    grid: Grid | Solution | Batch | None = None,
    steps: TimeSteps | None = None,
    tol: ArrayLike | None = None,
    region: Region | None = None,
    budget: float = 2e9,
    sensitivities: Name | Sequence[Name] = (),
    scheme: Scheme | None = None,
    backend: str | Backend = "auto",
    obstacle_method: ObstacleMethod | None = None,
    save: ArrayLike = (),
    convection: Convection = "central",
    averaging: bool = True,
    jump_product: JumpProduct = "auto",
) -> Solution | Batch:
    """Solves the problem.

    Args:
        problem: What to solve.
        parameters: A number for each symbol and a callable or `Table` for each function, by itself
            or by name. Arrays of one length give a `Batch`; `tol` and the ends of `region` may then
            be such arrays too.
        grid: A number of intervals, or `{x: number | nodes | Uniform | Sinh}`. With a bare number
            the library places the nodes. An earlier solution or batch of the same problem lends
            its nodes, its steps and its extrapolation, so that results are smooth in the
            parameters.
        steps: A number of steps, an array of times, or `Steps`. Event times are added to them.
        tol: In place of `grid` and `steps`, the absolute error allowed on the region.
        region: `{x: (low, high)}` or `{x: point}`, where the answer is wanted. It guides the
            placing of nodes and the cut of an infinite end.
        budget: The most work, in nodes × steps, to spend on reaching `tol`.
        sensitivities: Parameters that `Solution.diff` will be asked for. Named here, they share
            one march with the solution.
        scheme: By default damped Crank–Nicolson in one dimension, `IMEX` with jumps, and
            `ModifiedCraigSneyd` in several dimensions, or `TRBDF2` where that would stall.
        backend: "auto", "scipy", "sor", "petsc", or a backend object.
        obstacle_method: By default `Exact`, or a refinement of `IkonenToivanen` under ADI.
        save: Times at which to keep the solution, for `Solution.at`.
        convection: "central" (formula B), "central-a", "upwind", or "mixed", which is upwind only
            where the cell Péclet number exceeds 2.
        averaging: Whether data is averaged over the cells that its kinks and jumps cross.
        jump_product: "dense", "fft", or "auto" to choose by the size of the grid.
    """
    _check_problem(problem)
    backend, budget = backend_from(backend), positive(budget, "budget")
    if tol is not None and (grid is not None or steps is not None):
        raise ProblemError("tol= chooses the grid and the steps; give either it or them.")
    given = members_of(problem, parameters, region, tol)
    tangents = _tangents(problem, given.groups, sensitivities)
    options = Options(convection, averaging, jump_product, chains=not tangents)
    options.check()
    saved = save if isinstance(save, tuple) else tuple(_times(save))
    keeps_rates = (given.size or 1) <= _MOST_WITH_RATES
    settings = Settings(options, scheme, backend, obstacle_method, saved, tangents, keeps_rates)
    if is_distributed(backend):
        return solve_across_ranks(problem, given, grid, steps, budget, settings)
    try:
        if isinstance(grid, Solution | Batch):
            results = list(_on_earlier_grids(problem, given, grid, steps, settings))
        else:
            results = list(_results(problem, given, grid, steps, budget, settings))
    except UnreachedError as unreached:
        error = SolverError(*unreached.args)
        error.solution, error.member = unreached.best and Solution(unreached.best), unreached.member
        raise error from None
    if given.size is None:
        return Solution(results[0])
    return Batch([MemberGroup.of(result) for result in results])


def _results(
    problem: Problem, given: Given, grid: Any, steps: Any, budget: float, settings: Settings
) -> Iterator[Result]:
    search = None if given.tols is None else Refinement(problem, settings, given.tols, budget)

    def results(schedule: EventSchedule) -> list[Result]:
        with naming(schedule.members.sole_place):
            if search:
                regions = regions_of(problem.form, schedule.members, given.region)
                return list(search.results(schedule, regions))
            if grid is None and steps is None:
                return list(on_default_grid(problem, schedule, given.region, settings))
            request = on_grid(problem, schedule, grid, steps, given.region, settings)
            return list(map(Result, solved(problem, [request])))

    schedules = (
        each for group in given.groups for _, each in sub_batches(problem, group, settings)
    )
    return (
        on_all_cores(results, schedules, settings) if given.size else iter(results(next(schedules)))
    )


def _on_earlier_grids(
    problem: Problem, given: Given, earlier: Solution | Batch, steps: Any, settings: Settings
) -> Iterator[Result]:
    count = len(earlier) if isinstance(earlier, Batch) else None
    if steps is not None or given.region is not None:
        raise ProblemError(
            "An earlier solution as grid= settles steps= and region=; leave them out."
        )
    if earlier.problem is not problem:
        raise ProblemError("A solution given as grid= must be one of the very same Problem.")
    if count is not None and count != (given.size or 1):
        raise ProblemError(
            f"The batch given as grid= has {count} members, but the parameters give "
            f"{given.size or 1}."
        )
    for places, result in pieces_of(earlier):
        for members in given.groups:
            quantity = result.quantity
            if count is None:
                yield from (
                    Result(each)
                    for row in range(members.count)
                    for each in solved_again(quantity, members.take([row]), settings)
                )
                continue
            own = np.zeros(1, np.int64) if members.places is None else members.places
            _, lent, rows = np.intersect1d(places, own, assume_unique=True, return_indices=True)
            if rows.size:
                quantity = quantity.take(lent, quantity.finest.run.schedule.take(lent))
                yield from map(Result, solved_again(quantity, members.take(rows), settings))


@np.errstate(all="ignore")
def discretize(
    problem: Problem,
    parameters: Mapping[Name, object] | None = None,
    *,
    grid: Grid | None = None,
    steps: TimeSteps | None = None,
    region: Region | None = None,
    convection: Convection = "central",
    averaging: bool = True,
    jump_product: JumpProduct = "auto",
) -> Discretization:
    """The semidiscrete system that `solve` would march; the arguments are those of `solve`.

    `steps` matters only to the transparent conditions whose rows depend on the time step.
    """
    _check_problem(problem)
    members = ParameterBatch.single(
        problem.signature.bind({} if parameters is None else parameters)
    )
    check_tables(problem.form, members.functions)
    settings = Settings(Options(convection, averaging, jump_product))
    settings.options.check()
    ((_, schedule),) = event_schedules(problem.form, members)
    return on_grid(problem, schedule, grid, steps, region, settings).prepare()[0]
