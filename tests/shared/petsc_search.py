"""Problems with `tol=`, and what every rank runs of them for test_petsc_lines.py."""

from unittest import mock

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix.engine import distributed
from parabolix.errors import TooCoarseError
from parabolix.solvers.mpi.ranks import world
from shared.common import heat, x, y
from shared.petsc_cases import BASKET, DISTRIBUTABLE, LAPLACE, THETA, ZERO, basket, plane, w
from shared.petsc_ranks import outcome

MODE = sp.sin(sp.pi * x) * sp.sin(sp.pi * y)
NARROW = plane(LAPLACE / 1e5, sp.exp(-1e5 * (x - 0.3) ** 2) * sp.sin(sp.pi * y))
"""It lies between the nodes of the usual grid."""
UNSTABLE = plane(LAPLACE / 1e4 - 3000 * (x - 0.5) * w.diff(x))
AT_THE_MONEY = {"region": {x: (90, 110), y: 100}}


def _unbounded():
    return plane(initial=sp.exp(-(x**2)) * sp.sin(sp.pi * y)).replace(
        domain={x: (-sp.oo, sp.oo), y: (0, 1)}, boundary={y: ZERO}
    )


SEARCHES = {
    "mode": lambda: (plane(initial=MODE), {"tol": 1e-4, "save": [0.05]}),
    "torus": lambda: (plane(initial=MODE**2, ends=(pb.Periodic(),) * 2), {"tol": 1e-3}),
    "cut ends": lambda: (_unbounded(), {"tol": 1e-3, "region": {x: (-1, 1)}}),
    "american": lambda: (basket(obstacle=BASKET), {"tol": 0.1} | AT_THE_MONEY),
    "dividend": lambda: (
        basket(events=[pb.Event([0.5, 0], w.subs(x, sp.Max(x - 40, 0)))]),
        {"tol": 0.1} | AT_THE_MONEY,
    ),
    "transparent": lambda: (DISTRIBUTABLE["transparent strip"]()[0], {"tol": 1e-2}),
    "theta": lambda: (plane(initial=MODE), {"tol": 1e-3} | THETA),
}
# Ranks that outnumber the cores wait a time slice for each message, so they share only
# the finest grid of one search.
SEARCHES_ON = {1: ["mode"], 2: list(SEARCHES), 3: ["mode"], 4: ["mode"]}


def sharing_from(nodes):
    """So that small grids are cut into blocks as large ones are."""
    return mock.patch.multiple(distributed, _WORTH_SHARING=nodes, _SMALLEST_BLOCK=0)


def readings(solution):
    """All but `nodes` is collective."""
    slope, random = solution.diff(x), np.random.default_rng(2)
    bounds = solution._result.estimate.regions[0]
    points = [np.r_[low, high, random.uniform(low, high, 100)] for low, high in bounds]
    return {
        "nodes": solution.nodes,
        "values": np.array([view(*points) for view in (solution, slope, slope.diff(y))]),
        "errors": [solution.error, slope.error, solution.at(solution.times[0]).error],
    }


def search(name, nodes):
    problem, options = SEARCHES[name]()
    with (
        sharing_from(nodes),
        mock.patch.object(distributed, "_on_blocks", wraps=distributed._on_blocks) as on_blocks,
    ):
        solution = pb.solve(problem, backend="petsc", **options)
    found = readings(solution) | {"shared runs": on_blocks.call_count}
    if world().size == 1:
        own = {"block": ..., "local": solution.values, "local slope": solution.diff(x).values}
        return found | own | {"gathered": readings(solution)}
    whole, run = solution.gather(), solution._result.quantity.finest.run
    return found | {
        "block": solution.block,
        "local": solution.local_values,
        "local slope": solution.diff(x).local_values,
        "gathered": whole and readings(whole),
        "finest run": run.values(-1),
    }


def searches(ranks):
    found = {name: search(name, 400 if ranks <= 2 else 4000) for name in SEARCHES_ON[ranks]}
    return found | ({"all on rank 0": search("mode", 10**6)} if ranks == 2 else {})


def failures(rank):
    def solve(problem=None, parameters=None, nodes=400, **options):
        with sharing_from(nodes):
            problem, options = problem or plane(initial=MODE), {"tol": 1e-4} | options
            return pb.solve(problem, parameters, backend="petsc", **options)

    def unreached():
        try:
            solve(tol=1e-12, budget=2e5)
        except pb.SolverError as error:
            best = error.solution
            return str(error), type(best).__name__, best.error, float(best(0.5, 0.5))

    def on_one_rank(failing, function, error, **options):
        """The first march of that kind fails there, and only once it is over."""
        real, pending = getattr(distributed, function), [error] * (rank == failing)

        def march(*arguments):
            result = real(*arguments)
            if pending:
                raise pending.pop()
            return result

        with mock.patch.object(distributed, function, march):
            solution = solve(**options)
        return solution.error, float(solution(0.5, 0.5))

    def out_of_step():
        with world().guard():
            if rank:
                world().largest(0.0)

    good = solve()
    actions = {
        "unreached": unreached,
        "default grid": lambda: float(solve(NARROW, tol=None)(0.3, 0.5)),
        "blown up": lambda: solve(UNSTABLE, tol=None, grid={x: 14, y: 4}, steps=20),
        "too coarse on a block": lambda: on_one_rank(1, "run_system", TooCoarseError("coarse")),
        "diverged on rank 0": lambda: on_one_rank(0, "run_system", pb.SolverError("diverged")),
        "crash on a block": lambda: on_one_rank(1, "run_system", KeyError("no data")),
        "crash on rank 0": lambda: on_one_rank(0, "run_system", KeyError("no data"), nodes=10**6),
        "bad data": lambda: solve(plane(initial=sp.sqrt(0.9 - x))),
        "different tol": lambda: solve(tol=1e-4 * (1 + rank)),
        "tol on one rank": lambda: solve(tol=1e-4 if rank else None),
        "different budget": lambda: solve(budget=1e9 * (1 + rank)),
        "different region": lambda: solve(region={x: 0.4 + 0.1 * rank}),
        "different parameters": lambda: solve(plane(sp.Symbol("k") * LAPLACE), {"k": 1 + rank}),
        "one dimension": lambda: solve(heat()),
        "earlier grid": lambda: solve(tol=None, grid=good),
        "an error and a value": lambda: good.diff(x).error if rank else good(0.5, 0.5),
        "out of step": out_of_step,
        "printing on one rank": lambda: repr(good.diff(x)) if rank else repr(good),
        "afterwards": lambda: float(good(0.5, 0.5)),
    }
    return {name: outcome(action) for name, action in actions.items()}
