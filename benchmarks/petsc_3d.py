"""PETSc on a three-asset basket put: overhead, two ranks against one, iterations and memory.

Each measurement is a new process under mpiexec, which first solves a tiny grid so that SymPy's
work and the loading of kernels are not timed.
"""

import gc
import importlib.util
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from functools import partial
from itertools import combinations
from pathlib import Path

import sympy as sp
from harness import duration, peak_megabytes, race, row, table

import parabolix as pb

NODES, STEPS, ROUNDS = 120, 20, 3
SCHEMES = {"θ": pb.Theta(), "ADI": pb.ModifiedCraigSneyd()}
BACKENDS = {"auto": "auto", "SciPy": "scipy", "PETSc": "petsc", "GAMG": pb.PETSc("gmres", "gamg")}
ONE_THREAD = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
t, *ASSETS = sp.symbols("t A B C")


def basket(count):
    assets, volatilities = ASSETS[:count], dict(zip(ASSETS, (0.3, 0.25, 0.2), strict=True))
    V = sp.Function("V")(*assets, t)
    equation = V.diff(t) - 0.05 * V
    for s in assets:
        equation += volatilities[s] ** 2 / 2 * s**2 * V.diff(s, 2) + 0.05 * s * V.diff(s)
    for a, b in combinations(assets, 2):
        equation += 0.4 * volatilities[a] * volatilities[b] * a * b * V.diff(a, b)
    return pb.Problem(
        equation,
        time=(t, 0, 1),
        domain=dict.fromkeys(assets, (0, 400)),
        terminal=sp.Max(100 - sum(assets) / count, 0),
        boundary=dict.fromkeys(assets, (None, pb.Linear())),
    )


def solve(problem, nodes, steps=STEPS, **options):
    return pb.solve(problem, grid=pb.Sinh(nodes - 1, 100, 50), steps=steps, **options)


def petsc_seconds(*events):
    from petsc4py import PETSc

    return sum(PETSc.Log.Event(event).getPerfInfo()["time"] for event in events)


def one_solve(nodes, steps, scheme, backend):
    from petsc4py import PETSc

    problem, options = basket(3), {"backend": BACKENDS[backend], "scheme": SCHEMES[scheme]}
    solve(problem, 8, 2, **options)
    PETSc.Log.begin()
    start = time.perf_counter()
    solution = solve(problem, nodes, steps, **options)
    return {
        "time": time.perf_counter() - start,
        # Multigrid's own solves would be counted twice in this sum; it is not shown for them.
        "inside": petsc_seconds("KSPSetUp", "PCSetUp", "KSPSolve"),
        "peak": peak_megabytes(),
        "iterations": solution.statistics.linear_iterations / solution.statistics.steps,
        "price": float(solution(100, 100, 100)),
    }


def repeated_solves():
    """Resident megabytes after 100 solves and after 1000 more, with KSP and SNES in turn."""
    problem = basket(2)
    problem, sizes = problem.replace(obstacle=sp.Max(100 - sum(ASSETS[:2]) / 2, 0)), []
    for count in (100, 1000):
        for k in range(count):
            method = pb.PETScVI() if k % 2 else None
            solve(problem, 16, 2, scheme=pb.Theta(), backend="petsc", obstacle_method=method)(
                90, 90
            )
        gc.collect()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        sizes.append(pages * resource.getpagesize() / 2**20)
    return dict(zip(("before", "after"), sizes, strict=True))


def on_ranks(ranks, function, *arguments):
    """The figures that `function` returns: of each, the largest on any rank."""
    task = json.dumps([function.__name__, *arguments])
    output = subprocess.run(
        ["mpiexec", "-n", str(ranks), sys.executable, __file__, task],
        env=os.environ | dict.fromkeys(ONE_THREAD, "1"),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    figures = [json.loads(line) for line in output.splitlines()]
    assert len(figures) == ranks
    return {name: max(own[name] for own in figures) for name in figures[0]}


def medians(repeats):
    return {name: statistics.median(each[name] for each in repeats) for name in repeats[0]}


def scaling():
    print(f"A basket put on three assets: {NODES**3:,} unknowns, {STEPS} steps, one thread a rank.")
    table(
        *("Scheme", "Backend", "Ranks", "Time", "Inside PETSc", "Time / inside", "Speed-up"),
        *("Peak memory a rank", "Share of one rank's", "Price"),
    )
    for scheme, backend in (("θ", "PETSc"), ("ADI", "PETSc"), ("ADI", "auto")):
        counts = (1, 2) if backend == "PETSc" else (1,)
        rounds = [
            [on_ranks(ranks, one_solve, NODES, STEPS, scheme, backend) for ranks in counts]
            for _ in range(ROUNDS)
        ]
        runs = [medians(repeats) for repeats in zip(*rounds, strict=True)]
        for ranks, run in zip(counts, runs, strict=True):
            inside = run["inside"]
            row(
                *(scheme, backend, ranks, duration(run["time"])),
                *((duration(inside), f"{run['time'] / inside:.2f}") if inside else ("", "")),
                f"{runs[0]['time'] / run['time']:.2f}",
                f"{run['peak']:.0f} MB",
                f"{run['peak'] / runs[0]['peak']:.1%}",
                f"{run['price']:.9f}",
            )


def refinement(steps=4):
    print(f"\nIterations per step, and time, for {steps} long θ-steps on one rank.")
    table("Unknowns", "GMRES + ILU (default)", "GMRES + GAMG")
    for nodes in (20, 40, 80):
        runs = (on_ranks(1, one_solve, nodes, steps, "θ", name) for name in ("PETSc", "GAMG"))
        row(f"{nodes}³", *(f"{run['iterations']:.1f} in {duration(run['time'])}" for run in runs))


def choice():
    print(f"\nThe same put on smaller grids, {STEPS} steps, in one process.")
    names = ("auto", "SciPy", "PETSc")
    table("Unknowns", "Scheme", *names)
    sizes = ((1, 2000, "θ"), (2, 200, "ADI"), (2, 200, "θ"), (3, 24, "ADI"), (3, 24, "θ"))
    for count, nodes, scheme in sizes:
        run = partial(solve, basket(count), nodes, scheme=SCHEMES[scheme])
        results = race(*(partial(run, backend=BACKENDS[n]) for n in names), seconds=0.5, rounds=1)
        row(f"{nodes}{' ²³'[count - 1]}".strip(), scheme, *(duration(s) for s, _ in results))


def memory():
    print("\nResident memory a rank over repeated solves of a small American basket.")
    table("Ranks", "After 100 solves", "After 1000 more")
    for ranks in (1, 2):
        row(ranks, *(f"{size:.1f} MB" for size in on_ranks(ranks, repeated_solves).values()))


if __name__ == "__main__":
    if sys.argv[1:]:
        name, *arguments = json.loads(sys.argv[1])
        # One write, so that the ranks' lines do not mingle.
        os.write(1, f"{json.dumps(globals()[name](*arguments))}\n".encode())
    elif importlib.util.find_spec("petsc4py") is None:
        print("Skipped: petsc4py is not installed; `make petsc` installs it.")
    else:
        scaling()
        refinement()
        memory()
        choice()  # Last, as a process that has started MPI may not be able to call mpiexec.
