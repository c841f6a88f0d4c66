"""`solve` and `discretize`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from parabolix._batch import Batch, naming
from parabolix._batch_solve import members_of, solve_batch
from parabolix._solution import Solution
from parabolix.accuracy.tolerance import solve_to_tolerance
from parabolix.assembly.discretization import Discretization, Options
from parabolix.engine.distributed import is_distributed, solve_distributed
from parabolix.engine.level import Level
from parabolix.engine.request import Request
from parabolix.errors import ProblemError
from parabolix.grids.lines import COARSEST
from parabolix.solvers.backends import backend_from
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.protocol import Backend
from parabolix.symbolic.parameters import as_number, name_of
from parabolix.symbolic.problem import Problem
from parabolix.symbolic.tangent import moves_geometry
from parabolix.timestepping.scheme import Scheme


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"The first argument must be a Problem; got {problem!r}.")


def _values(problem: Problem, parameters: Mapping[Any, Any] | None) -> dict[str, Any]:
    return problem.signature.bind({} if parameters is None else parameters)


def _positive(value: Any, name: str) -> float:
    if not as_number(value, name) > 0:
        raise ProblemError(f"{name} must be positive; got {value!r}.")
    return float(value)


def _tangents(problem: Problem, given: Any) -> tuple[Any, ...]:
    if isinstance(given, tuple) and not given:
        return ()
    known = problem.signature.symbols
    names = dict.fromkeys(map(name_of, given if isinstance(given, list | tuple | set) else [given]))
    for name in names.keys() - known.keys():
        raise ProblemError(f"sensitivities names {name}; the parameters are {', '.join(known)}.")
    return tuple(known[name] for name in names if not moves_geometry(problem.form, known[name]))


def solve(
    problem: Problem,
    parameters: Mapping[Any, Any] | None = None,
    *,
    grid: Any = None,
    steps: Any = None,
    tol: Any = None,
    region: Mapping[Any, Any] | None = None,
    budget: float = 2e9,
    sensitivities: Any = (),
    scheme: Scheme | None = None,
    backend: str | Backend = "auto",
    obstacle_method: ObstacleMethod | None = None,
    save: Any = (),
    convection: str = "central",
    averaging: bool = True,
    jump_product: str = "auto",
) -> Solution | Batch:
    """Solves the problem.

    Args:
        problem: What to solve.
        parameters: A number for each symbol and a callable for each function, by itself or by name.
            Arrays of one length give a `Batch`; `tol` and the ends of `region` may then be such
            arrays too.
        grid: A number of intervals, or `{x: number | nodes | Uniform | Sinh}`. With a bare number
            the library places the nodes.
        steps: A number of steps, an array of times, or `Steps`. Event times are added to them.
        tol: In place of `grid` and `steps`, the absolute error allowed on the region.
        region: `{x: (low, high)}` or `{x: point}`, where the answer is wanted. It guides the
            placing of nodes and the cut of an infinite end.
        budget: The most work, in nodes × steps, to spend on reaching `tol`.
        sensitivities: Parameters that `Solution.diff` will be asked for. Named here, they share
            one march with the solution.
        scheme: By default damped Crank–Nicolson in one dimension, `IMEX` with jumps, and
            `ModifiedCraigSneyd` in several dimensions.
        backend: "auto", "scipy", "sor", "petsc", or a backend object.
        obstacle_method: By default `Exact`, or `IkonenToivanen` under an ADI scheme.
        save: Times at which to keep the solution, for `Solution.at`.
        convection: "central" (formula B), "central-a", "upwind", or "mixed", which is upwind only
            where the cell Péclet number exceeds 2.
        averaging: Whether data is averaged over the cells that its kinks and jumps cross.
        jump_product: "dense", "fft", or "auto" to choose by the size of the grid.
    """
    _check_problem(problem)
    tangents, backend = _tangents(problem, sensitivities), backend_from(backend)
    saved, budget = (
        save if isinstance(save, tuple) else tuple(np.ravel(save).tolist()),
        _positive(budget, "budget"),
    )
    members = members_of(parameters, region, tol)
    if tol is not None and (grid is not None or steps is not None):
        raise ProblemError("tol= chooses the grid and the steps; give either it or them.")
    grid = grid if tol is None else COARSEST

    def request(parameters: Any, region: Any) -> Request:
        options = Options(grid, region, convection, averaging, jump_product, chains=not tangents)
        values = _values(problem, parameters)
        return Request(
            problem, values, options, steps, scheme, backend, obstacle_method, saved, tangents
        )

    if is_distributed(backend):
        if tol is not None or tangents or members:
            raise ProblemError(
                "tol=, sensitivities= and batches are not distributed. Run on one process, or pass "
                "PETSc(distributed=False) to give each rank its own problem."
            )
        return solve_distributed(request(parameters, region))
    if members is None:
        return _solve_one(request(parameters, region), tol, budget)
    requests, tols = [], []
    for member, (own_parameters, own_region, own_tol) in enumerate(members):
        with naming(member):
            requests.append(request(own_parameters, own_region))
            tols += [] if tol is None else [_positive(own_tol, "tol")]
    return solve_batch(
        requests, tols or None, budget, lambda i: _solve_one(requests[i], members[i][2], budget)
    )


def _solve_one(request: Request, tol: Any, budget: float) -> Solution:
    if tol is not None:
        return solve_to_tolerance(request, _positive(tol, "tol"), budget)
    run = request.run()
    return Solution(request.problem, [(1.0, Level(run, run.system.timeline.end))])


def discretize(
    problem: Problem,
    parameters: Mapping[Any, Any] | None = None,
    *,
    grid: Any = None,
    steps: Any = None,
    region: Mapping[Any, Any] | None = None,
    convection: str = "central",
    averaging: bool = True,
    jump_product: str = "auto",
) -> Discretization:
    """The semidiscrete system that `solve` would march; the arguments are those of `solve`.

    `steps` matters only to the transparent conditions whose rows depend on the time step.
    """
    _check_problem(problem)
    values = _values(problem, parameters)
    options = Options(grid, region, convection, averaging, jump_product)
    return Request(problem, values, options, steps, None, Compiled(), None, ()).prepare()[0]
