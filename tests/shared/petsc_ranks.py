"""What every rank runs for test_petsc_mpi.py. It leaves what it saw in a file of its own."""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix.solvers.mpi import ranks as petsc_ranks
from parabolix.solvers.petsc.library import library
from shared.common import BOOK, PUT, K, option, t, x, y
from shared.petsc_cases import (
    BASKET,
    DISTRIBUTABLE,
    LAPLACE,
    ON_THREE_RANKS,
    THETA,
    basket,
    plane,
    probes,
    transformed,
    w,
)

SMALL = {"grid": {x: 14, y: 6}, "steps": 2, "backend": "petsc"} | THETA
coefficient = sp.Function("a")
WITH_FUNCTION = plane(coefficient(x, y, t) * LAPLACE)


def describe(solution):
    gathered = solution.gather()
    return {
        "nodes": solution.nodes,
        "block": solution.block,
        "local": solution.local_values,
        "local slope": solution.diff(solution.problem.form.space[0]).local_values,
        "probes": probes(solution),
        "gathered": None if gathered is None else gathered.values,
        "statistics": solution.statistics,
    }


def outcome(action):
    try:
        return action()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def few_solutions():
    """Ranks that outnumber the cores wait a time slice for each message, so these send few."""
    found = {}
    for name in ON_THREE_RANKS:
        problem, parameters, options = DISTRIBUTABLE[name]()
        backend = "petsc" if name == "torus" else pb.PETSc("preonly", "redundant")
        found[name] = describe(pb.solve(problem, parameters, backend=backend, **options))
    return found


def all_solutions():
    found = {}
    for name, case in DISTRIBUTABLE.items():
        problem, parameters, options = case()
        found[name] = describe(pb.solve(problem, parameters, backend="petsc", **options))
    problem, _, options = DISTRIBUTABLE["american basket, theta"]()
    snes = pb.solve(problem, backend="petsc", obstacle_method=pb.PETScVI(), **options)
    problem, _, options = DISTRIBUTABLE["basket, theta"]()
    multigrid = pb.solve(problem, backend=pb.PETSc("gmres", "gamg"), **options)
    problem, _, options = transformed()
    original = pb.solve(problem, backend="petsc", **options).original
    found |= {"snes": describe(snes), "gamg": describe(multigrid), "original": describe(original)}
    return found | {"saved": describe(multigrid.at(0.5))}


def evaluated_range():
    seen = []

    def watched(x, y, t):
        # Placing the nodes reads along one axis at a time, which is no work on the grid.
        if np.ptp(x) and np.ptp(y):
            seen.extend(np.ravel(x))
        return 1 + x

    pb.solve(
        WITH_FUNCTION,
        {"a": watched},
        **SMALL | {"grid": {x: 60, y: 6}, "scheme": pb.Douglas(damping=0)},
    )
    return min(seen), max(seen)


def failures(rank, last):
    def fails_late(x, y, t):
        if rank == last and np.max(t) == 0.025:
            raise KeyError("no data")
        return 1 + 0 * x

    class Own(pb.Theta):
        pass

    def repeated():
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            pb.solve(plane(), **SMALL | {"backend": "auto"})

    def alone():
        own = pb.PETSc(distributed=False)
        return float(pb.solve(option(PUT), BOOK | {K: 100 + rank}, grid=20, backend=own)(100))

    good = pb.solve(plane(), **SMALL)
    hasty = SMALL | {"backend": pb.PETSc(max_iterations=1)}
    strip, _, strip_options = DISTRIBUTABLE["transparent strip"]()
    jumps = LAPLACE + sp.Integral(w.subs(x, x + sp.Symbol("j")), (sp.Symbol("j"), 0, 0.1))
    actions = {
        "bad data in one block": lambda: pb.solve(plane(initial=sp.sqrt(0.9 - x)), **SMALL),
        "exception in one rank's march": lambda: pb.solve(
            WITH_FUNCTION, {"a": fails_late}, **SMALL | {"steps": [0, 0.01, 0.02, 0.025, 0.1]}
        ),
        "diverged": lambda: pb.solve(plane(), **hasty),
        "diverged lines": lambda: pb.solve(plane(), **hasty | {"scheme": pb.Douglas()}),
        "no parallel LU": lambda: pb.solve(plane(), **SMALL | {"backend": pb.PETSc("cg", "ilu")}),
        "one dimension": lambda: pb.solve(option(PUT), BOOK, backend="petsc"),
        "jumps": lambda: pb.solve(plane(jumps), **SMALL),
        "nonlinear": lambda: pb.solve(plane(LAPLACE - w**2), **SMALL),
        "point data": lambda: pb.solve(plane(initial=sp.DiracDelta(x - 0.3) * y), **SMALL),
        "gradient": lambda: good.gradient(0.5, 0.5),
        "integral": good.integral,
        "own scheme": lambda: pb.solve(plane(), **SMALL | {"scheme": Own()}),
        "projected SOR": lambda: pb.solve(
            basket(obstacle=BASKET), obstacle_method=pb.ProjectedSOR(), **SMALL
        ),
        "too few nodes": lambda: pb.solve(plane(), **SMALL | {"grid": 5}),
        "different parameters": lambda: pb.solve(
            plane(sp.Symbol("k") * LAPLACE), {"k": 1 + rank}, **SMALL
        ),
        "different points": lambda: good(0.1 * rank, 0.5),
        "point outside": lambda: good([0.5, 2.0], 0.5),
        "no number": lambda: good(np.nan, 0.5),
        "too few coordinates": lambda: good(0.5),
        "fast growth": lambda: pb.solve(plane(LAPLACE + 40 * x * w), **SMALL),
        "batch": lambda: pb.solve(plane(sp.Symbol("k") * LAPLACE), {"k": [1, 2]}, **SMALL),
        "xarray": good.to_xarray,
        "values": lambda: good.values,
        "time derivative": lambda: good.diff(t),
        "third derivative": lambda: good.diff(x, 3),
        "beyond a transparent end": lambda: pb.solve(strip, backend="petsc", **strip_options)(3, 0),
        "other backend": repeated,
        "alone": alone,
        "afterwards": lambda: float(pb.solve(plane(), **SMALL)(0.5, 0.5)),
    }
    return {name: outcome(action) for name, action in actions.items()}


class FailsOnRankOne:
    """A preconditioner that leaves rank 0 waiting deep inside PETSc."""

    def apply(self, pc, vector, result):
        if pc.comm.rank == 1:
            raise MemoryError("out of memory in the preconditioner")
        vector.copy(result)


def fail_inside_petsc():
    petsc_ranks._PATIENCE = 1
    options = {"pc_python_type": "__main__.FailsOnRankOne"}
    pb.solve(plane(), **SMALL | {"backend": pb.PETSc("gmres", "python", options=options)})


def main(folder):
    comm = library().COMM_WORLD
    seen = {"ranks": comm.size, "evaluated": evaluated_range()}
    if comm.size == 2:
        seen |= {"solutions": all_solutions(), "failures": failures(comm.rank, comm.size - 1)}
    else:
        seen |= {"solutions": few_solutions()}
    Path(folder, f"{comm.rank}.pickle").write_bytes(pickle.dumps(seen))
    solution = pb.solve(plane(), **SMALL)
    # Each launch ends in a mistake of the script's own: a crash, or a call on rank 0 alone.
    if comm.size == 2 and comm.rank == 1:
        raise ZeroDivisionError("in the user's own code")
    if comm.rank == 0:
        solution(0.5, 0.5)


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else fail_inside_petsc()
