"""ADI problems, and what every rank runs of them for test_petsc_lines.py."""

import pickle
import signal
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix.assembly.distributed import HALO, share_out
from parabolix.jit.compilation import thread_count
from parabolix.operators.banded import Banded
from parabolix.solvers.mpi.blocks import BlockBackend
from parabolix.solvers.mpi.ranks import world
from parabolix.solvers.petsc.library import library
from shared import petsc_search
from shared.common import t, x, y, z
from shared.petsc_cases import BASKET, DISTRIBUTABLE, LAPLACE, ZERO, basket, cube, plane, w
from shared.petsc_ranks import outcome


def _problem(name):
    return DISTRIBUTABLE[name]()[0]


def _sized(columns, rows, scheme=pb.ModifiedCraigSneyd, steps=2):
    return {"grid": {x: columns, y: rows}, "steps": steps, "scheme": scheme(damping=2)}


def _with_events():
    dividend = pb.Event(0.5, w.subs(x, sp.Max(x - 40, 0)))
    return basket(events=[dividend, pb.Event(0.25, sp.Max(w, BASKET))])


def _closed_box():
    """Its coefficients move, and with four ranks its last two axes are cut."""
    problem = _problem("box")
    ends = problem.boundary | {y: (pb.Neumann(t), pb.Linear())}
    drift = sp.sin(9 * t + z) * cube.diff(y) + t * cube.diff(z)
    return problem.replace(
        equation=sp.Eq(cube.diff(t), problem.equation.rhs + drift), boundary=ends
    )


# Four ranks cut the nearly square grids both ways, and the long ones into four in a row.
CASES = {
    "american basket": lambda: (basket(obstacle=BASKET), _sized(12, 16)),
    "events": lambda: (_with_events(), _sized(10, 16, pb.Douglas, steps=4)),
    "moving ends": lambda: (_problem("moving ends"), _sized(11, 12, pb.HundsdorferVerwer)),
    "torus": lambda: (_problem("torus"), _sized(13, 11, pb.CraigSneyd)),
    "long torus": lambda: (_problem("torus"), _sized(5, 23, pb.Douglas)),
    "transparent strip": lambda: (_problem("transparent strip"), _sized(16, 4, pb.Douglas)),
    "cube": lambda: (
        _closed_box(),
        {"grid": {x: 4, y: 12, z: 13}, "steps": 3, "scheme": pb.CraigSneyd(damping=2)},
    ),
    "box": lambda: (
        _problem("box"),
        {"grid": {x: 5, y: 11, z: 12}, "steps": 2, "scheme": pb.ModifiedCraigSneyd()},
    ),
}
# Without pivoting these fail: on a zero at the Linear end, and on rows of nearly pure drift.
PIVOTING = {
    "zero on the diagonal": lambda: (
        plane(LAPLACE / 4 - w.diff(x), ends=((pb.Linear(), pb.Dirichlet(1)), ZERO)),
        {"grid": {x: pb.Uniform(20), y: 4}, "steps": 2, "scheme": pb.Douglas(1, damping=0)},
    ),
    "drift that sets in": lambda: (
        plane(LAPLACE / 1000 + sp.Piecewise((1e4, (t > 0.06) & (x > 0.8)), (0, True)) * w.diff(x)),
        _sized(pb.Uniform(21), 5, pb.Douglas, steps=5),
    ),
    "drift": lambda: (
        plane(LAPLACE / 1000 + 1e4 * w.diff(x)),
        _sized(pb.Uniform(21), 4, pb.Douglas),
    ),
}
# The default scheme gives up splitting: at once for so long a span, and after ADI has stalled.
UNSPLIT = {
    "steady state": lambda: (
        plane(LAPLACE + 1).replace(time=(t, 0, 100)),
        {"grid": {x: 13, y: 8}, "steps": 2},
    ),
    "narrow bump": lambda: (
        plane(initial=sp.exp(-400 * ((x - 0.8) ** 2 + (y - 0.5) ** 2))),
        {"grid": pb.Uniform(30), "steps": 2},
    ),
}
# The grids, as (intervals, periodic) for each axis, on which random matrices are solved.
GRIDS = {
    "square": ((14, False), (11, True)),
    "fewer lines than ranks": ((4, False), (18, False)),
    "ring": ((19, True), (4, False)),
    "cube": ((11, True), (6, False), (12, False)),
}
DIAGONALS = {"dominant": 3.0, "zero": 0.0}
SMALL = {"grid": {x: 14, y: 6}, "steps": 2}
VARYING = plane(sp.Function("a")(x, y, t) * LAPLACE)
LATE = SMALL | {"steps": [0, 0.01, 0.02, 0.0237, 0.1], "backend": "petsc"}


def solve(case):
    problem, options = case()
    with mock.patch.object(Banded, "tocsr", autospec=True, side_effect=Banded.tocsr) as assembled:
        solution = pb.solve(problem, backend="petsc", **options)
    shared = isinstance(solution, pb.DistributedSolution)
    return {
        "block": solution.block if shared else ...,
        "values": solution.local_values if shared else solution.values,
        "iterations": solution.statistics.linear_iterations,
        "compiled steps": solution.statistics.compiled_steps,
        "matrices": assembled.call_count,
    }


def system_on(grid):
    space = (x, y, z)[: len(grid)]
    u = sp.Function("u")(*space, t)
    problem = pb.Problem(
        u.diff(t) - sum(u.diff(s, 2) for s in space),
        time=(t, 0, 1),
        domain=dict.fromkeys(space, (0, 1)),
        initial=0,
        boundary={s: pb.Periodic() if g[1] else ZERO for s, g in zip(space, grid, strict=True)},
    )
    return pb.discretize(problem, grid={s: g[0] for s, g in zip(space, grid, strict=True)})


def random_lines(system, axis, diagonal):
    """Well conditioned either way: with a zero diagonal, each line swaps its unknowns in pairs."""
    random, n = np.random.default_rng(axis), system.shape[axis]
    bands = random.uniform(-0.3, 0.3, (3, *system.shape))
    bands[1] = diagonal
    if not diagonal:
        rows = np.moveaxis(bands, axis + 1, 1)
        rows[2, 0 : n - 1 : 2], rows[0, 1::2], rows[1, n - n % 2 :] = 1.0, 1.0, 1.0
        rows[2, 1::2] = 0.0
    matrix = Banded(bands, system.shape, axis, system.grid.axes[axis].cyclic)
    return matrix, random.normal(size=system.shape)


def solve_on_block(system, matrices):
    """The solution for each matrix and right-hand side, on this rank's block and its halo."""
    ranks, found = world(), []
    shares = share_out(system.grid.bound.form, system.grid.axes, ranks.rank, ranks.size)
    held, backend = np.ix_(*(share.held for share in shares)), BlockBackend(pb.PETSc(), ranks)
    own = tuple(share.own for share in shares)
    try:
        with ranks.guard():
            backend.place(shares, HALO)
            for whole, rhs in matrices:
                # Only a rank's own entries may count.
                b = np.full(rhs[held].shape, 1e3)
                b[own] = rhs[held][own]
                matrix = Banded(whole.bands[:, *held], b.shape, whole.axis, whole.cyclic)
                found.append(backend.prepare(matrix).solve(b.ravel(), b.ravel()).reshape(b.shape))
    finally:
        backend.close()
    return held, own, found


def random_solutions():
    found = {}
    for name, grid in GRIDS.items():
        system = system_on(grid)
        for kind, diagonal in DIAGONALS.items():
            matrices = [random_lines(system, axis, diagonal) for axis in range(len(grid))]
            found[name, kind] = solve_on_block(system, matrices)
    return found


def iterations(backend, scheme=None, **database):
    """`database` is where the command line and PETSC_OPTIONS arrive."""
    options = library().Options()
    for name, value in database.items():
        options[name] = value
    try:
        return pb.solve(
            plane(), backend=backend, scheme=scheme, **SMALL
        ).statistics.linear_iterations
    finally:
        for name in database:
            del options[name]


def choices():
    return {
        "nothing": iterations(pb.PETSc()),
        "tol": iterations(pb.PETSc(tol=1e-8)),
        "a copy": iterations(replace(pickle.loads(pickle.dumps(pb.PETSc())), prefix="own_")),
        "another prefix": iterations(pb.PETSc(prefix="own_"), ksp_type="bcgs"),
        "method": iterations(pb.PETSc("gmres")),
        "preconditioner": iterations(pb.PETSc(preconditioner="jacobi")),
        "max_iterations": iterations(pb.PETSc(max_iterations=50)),
        "options": iterations(pb.PETSc(options={"-ksp_rtol": 1e-8})),
        "not distributed": iterations(pb.PETSc(distributed=False)),
        "database": iterations(pb.PETSc(), ksp_type="bcgs"),
        "own prefix": iterations(pb.PETSc(prefix="own_"), own_pc_type="jacobi"),
        "full damping": iterations(pb.PETSc(), pb.Douglas(full_damping=True)),
    }


def failures(rank):
    def singular():
        system = system_on(GRIDS["square"])
        matrix, rhs = random_lines(system, 0, 3.0)
        matrix.bands[:, -2, -1] = 0.0
        solve_on_block(system, [(matrix, rhs)])

    def fails_late(x, y, t):
        if rank == 1 and np.max(t) == 0.0237:
            raise KeyError("no data")
        return 1 + 0 * x

    def interrupted(x, y, t):
        if rank == 0 and np.max(t) == 0.0237:
            signal.raise_signal(signal.SIGINT)
        return 1 + 0 * x

    def interrupt():
        try:
            pb.solve(VARYING, {"a": interrupted}, **LATE)
        except KeyboardInterrupt:
            return "KeyboardInterrupt"

    actions = {
        "singular line": singular,
        "exception in one rank's march": lambda: pb.solve(VARYING, {"a": fails_late}, **LATE),
        "one rank names a method": lambda: iterations(pb.PETSc("bcgs") if rank else pb.PETSc()),
        "Ctrl-C on one rank": interrupt,
        "bad data in one block": lambda: pb.solve(plane(initial=sp.sqrt(0.9 - x)), **LATE),
        "afterwards": lambda: float(pb.solve(plane(), backend="petsc", **SMALL)(0.5, 0.5)),
    }
    return {name: outcome(action) for name, action in actions.items()}


def threads():
    """How many the kernels may use before a solve, at most in its march, and afterwards."""
    during = []

    def watched(x, y, t):
        if np.max(t) == 0.0237:
            during.append(thread_count())
        return 1 + 0 * x

    before = thread_count()
    pb.solve(VARYING, {"a": watched}, **LATE)
    return before, max(during), thread_count()


def tiny_data():
    """On the Krylov path. The data is zero on one rank's block."""
    problem = plane(initial=1e-170 * sp.Max(x - 0.7, 0))
    return pb.solve(problem, backend=pb.PETSc("gmres"), **SMALL)(0.5, 0.5)


def main(folder):
    ranks = world()
    seen = {"ranks": ranks.size, "random": random_solutions()}
    seen["solutions"] = {name: solve(case) for name, case in (CASES | PIVOTING).items()}
    seen["searches"] = petsc_search.searches(ranks.size)
    if ranks.size <= 2:
        seen["solutions"] |= {name: solve(case) for name, case in UNSPLIT.items()}
        seen |= {"choices": choices(), "threads": threads(), "tiny data": tiny_data()}
    if ranks.size == 2:
        seen |= {"failures": failures(ranks.rank), "search": petsc_search.failures(ranks.rank)}
    Path(folder, f"{ranks.rank}.pickle").write_bytes(pickle.dumps(seen))


if __name__ == "__main__":
    main(sys.argv[1])
