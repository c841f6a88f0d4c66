"""`solve` and `discretize`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from parabolix._level import Level
from parabolix._request import Request
from parabolix._solution import Solution
from parabolix.assembly.discretization import Discretization, Options
from parabolix.errors import ProblemError
from parabolix.solvers.backends import backend_from
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import ObstacleMethod
from parabolix.solvers.protocol import Backend
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.scheme import Scheme


def _values(problem: Problem, parameters: Mapping[Any, Any] | None) -> dict[str, Any]:
    if not isinstance(problem, Problem):
        raise ProblemError(f"The first argument must be a Problem; got {problem!r}.")
    return problem.signature.bind({} if parameters is None else parameters)


def solve(
    problem: Problem,
    parameters: Mapping[Any, Any] | None = None,
    *,
    grid: Any = None,
    steps: Any = None,
    region: Mapping[Any, Any] | None = None,
    scheme: Scheme | None = None,
    backend: str | Backend = "auto",
    obstacle_method: ObstacleMethod | None = None,
    save: Any = (),
    convection: str = "central",
    averaging: bool = True,
    jump_product: str = "auto",
) -> Solution:
    """Solves the problem.

    Args:
        problem: What to solve.
        parameters: A number for each symbol and a callable for each function, by itself or by name.
        grid: A number of intervals, or `{x: number | nodes | Uniform | Sinh}`. With a bare number
            the library places the nodes.
        steps: A number of steps, an array of times, or `Steps`. Event times are added to them.
        region: `{x: (low, high)}`, where the answer is wanted. It guides the placing of nodes and
            the cut of an infinite end.
        scheme: By default damped Crank–Nicolson in one dimension, `IMEX` with jumps, and
            `ModifiedCraigSneyd` in several dimensions.
        backend: "auto", "scipy", "sor", or a backend object.
        obstacle_method: By default `Exact`, or `IkonenToivanen` under an ADI scheme.
        save: Times at which to keep the solution, for `Solution.at`.
        convection: "central" (formula B), "central-a", "upwind", or "mixed", which is upwind only
            where the cell Péclet number exceeds 2.
        averaging: Whether data is averaged over the cells that its kinks and jumps cross.
        jump_product: "dense", "fft", or "auto" to choose by the size of the grid.
    """
    values = _values(problem, parameters)
    options = Options(grid, region, convection, averaging, jump_product)
    saved = tuple(np.ravel(save).tolist())
    request = Request(
        problem, values, options, steps, scheme, backend_from(backend), obstacle_method, saved
    )
    run = request.run()
    return Solution(problem, [(1.0, Level(run, run.system.timeline.end))])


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
    values = _values(problem, parameters)
    options = Options(grid, region, convection, averaging, jump_product)
    return Request(problem, values, options, steps, None, Compiled(), None, ()).prepare()[0]
