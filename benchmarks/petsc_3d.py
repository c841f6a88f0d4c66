"""PETSc on a three-asset basket put: two ranks against one, a model of more, overhead and memory.

Each measurement is a new process under mpiexec, which first solves a tiny grid so that SymPy's
work and the loading of kernels are not timed. Name sections, such as `direct model`, to run only
those.
"""

import gc
import importlib.util
import json
import math
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import sympy as sp
from harness import duration, peak_megabytes, race, row, table

import parabolix as pb
from parabolix.assembly.blocks import HALO

NODES, STEPS, ROUNDS = 120, 20, 3
DIRECT_NODES, TINY_NODES = 200, 8
# The model's network is assumed, not measured: seconds a message, and bytes a second for each rank.
LATENCY, BANDWIDTH = 2e-6, 1e9
SCHEMES = {"θ": pb.Theta(), "ADI": pb.ModifiedCraigSneyd()}
BACKENDS = {"auto": "auto", "SciPy": "scipy", "PETSc": "petsc"}
BACKENDS |= {"GMRES": pb.PETSc("gmres"), "GAMG": pb.PETSc("gmres", "gamg")}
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
    solve(problem, TINY_NODES, 2, **options)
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


def direct_solve(backend, folder):
    """It leaves its values in `folder`. The tiny solve is the empty one, for memory."""
    problem = basket(3)
    solve(problem, TINY_NODES, 2, backend=backend)(100, 100, 100)
    empty, start = peak_megabytes(), time.perf_counter()
    solution = solve(problem, DIRECT_NODES, backend=backend)
    price = float(solution(100, 100, 100))
    figures = {"time": time.perf_counter() - start, "memory": peak_megabytes() - empty}
    whole = solution.gather() if isinstance(solution, pb.DistributedSolution) else solution
    if whole is not None:
        np.save(Path(folder, backend), whole.values)
    return figures | {"empty": empty, "price": price}


def one_step(nodes, steps):
    """What a step of ADI costs: the difference between a march of 2 + `steps` and one of 2."""
    from petsc4py import PETSc

    problem, totals = basket(3), []
    solve(problem, TINY_NODES, 2, backend="petsc")
    PETSc.Log.begin()
    exchanges = ("VecScatterBegin", "VecScatterEnd", "VecMax")
    for count in (2, 2 + steps):
        before = petsc_seconds(*exchanges)
        with PETSc.Log.Event(f"march {count}") as event:
            solve(problem, nodes, count, backend="petsc")
        log = event.getPerfInfo()
        computing = log["time"] - (petsc_seconds(*exchanges) - before)
        # PETSc counts both what a rank sends and what it receives.
        sent = (log["numMessages"] / 2, log["messageLength"] / 2)
        totals.append(np.array([log["time"], computing, *sent, log["numReductions"]]))
    names = ("time", "computing", "messages", "bytes", "reductions")
    return dict(zip(names, ((totals[1] - totals[0]) / steps).tolist(), strict=True))


def modelled_step(nodes, pieces):
    """The nodes that the busiest rank holds, and its messages, bytes and reductions in a step.

    Each of the two stages sends the two joints of every line to the rank that joins that line, and
    back. The halo is filled after each stage and after the step. A roll call precedes each.
    """
    stages, fills = 2, 3
    neighbours = [min(p - 1, 2) for p in pieces]
    extents = [math.ceil(nodes / p) + HALO * n for p, n in zip(pieces, neighbours, strict=True)]
    held, messages, numbers = math.prod(extents), 0, 0
    for p, n, extent in zip(pieces, neighbours, extents, strict=True):
        messages += stages * 2 * (p - 1) + fills * n
        numbers += held / extent * (stages * 2 * 2 * (p - 1) / p + fills * n * HALO)
    return held, messages, 8 * numbers, stages * sum(p > 1 for p in pieces) + fills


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
        ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--task", task],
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


def direct():
    print(f"\nADI on {DIRECT_NODES}³ unknowns, {STEPS} steps, one thread a rank.")
    contestants = ((1, "auto"), (2, "petsc"))
    with tempfile.TemporaryDirectory() as folder:
        rounds = [
            [on_ranks(ranks, direct_solve, backend, folder) for ranks, backend in contestants]
            for _ in range(ROUNDS)
        ]
        alone, shared = (np.load(Path(folder, f"{backend}.npy")) for _, backend in contestants)
    runs = [medians(repeats) for repeats in zip(*rounds, strict=True)]
    table(
        *("Backend", "Ranks", "Time", "Speed-up", "Empty solve", "Memory a rank above that"),
        *("Share of one process's", "Price"),
    )
    for (ranks, backend), run in zip(contestants, runs, strict=True):
        row(
            *(backend, ranks, duration(run["time"]), f"{runs[0]['time'] / run['time']:.2f}"),
            *(f"{run['empty']:.0f} MB", f"{run['memory']:.0f} MB"),
            *(f"{run['memory'] / runs[0]['memory']:.1%}", f"{run['price']:.9f}"),
        )
    print(f"\nThe largest difference at any node is {np.abs(alone - shared).max():.1e}.")


def model():
    large, tiny = (
        medians([on_ranks(2, one_step, nodes, steps) for _ in range(ROUNDS)])
        for nodes, steps in ((DIRECT_NODES, STEPS), (TINY_NODES, 500))
    )
    held, *traffic = modelled_step(DIRECT_NODES, (2, 1, 1))
    per_node = (large["computing"] - tiny["time"]) / held
    print(
        f"\nA step of ADI on two ranks takes {duration(large['time'])} at {DIRECT_NODES}³.\n"
        f"Measured: {per_node * 1e9:.1f} ns of computing for each node held, and "
        f"{duration(tiny['time'])} whatever the grid.\n"
        f"Assumed: {duration(LATENCY)} a message, {BANDWIDTH / 1e9:g} GB/s a rank."
    )
    table("A rank's traffic in that step", "Messages", "Bytes", "Reductions")
    row("Counted by PETSc", *(f"{large[n]:,.0f}" for n in ("messages", "bytes", "reductions")))
    row("In the model", *(f"{count:,.0f}" for count in traffic))
    print("\nA model of a step, not a measurement.")
    table("Grid", "Ranks", "Nodes held", "Messages", "MB sent", "Computing", "Network", "Step")
    for nodes in (DIRECT_NODES, 1000):
        for pieces in ((4, 4, 4), (16, 8, 8)):
            held, messages, sent, reductions = modelled_step(nodes, pieces)
            ranks, computing = math.prod(pieces), tiny["time"] + per_node * held
            network = LATENCY * (messages + reductions * math.log2(ranks)) + sent / BANDWIDTH
            row(
                *(f"{nodes}³", ranks, f"{held:,}", messages, f"{sent / 1e6:.2f}"),
                *map(duration, (computing, network, computing + network)),
            )


def scaling():
    print(f"\nKrylov solves on {NODES}³ unknowns, {STEPS} steps, one thread a rank.")
    table(
        *("Scheme", "Backend", "Ranks", "Time", "Inside PETSc", "Time / inside", "Speed-up"),
        *("Peak memory a rank", "Share of one rank's", "Price"),
    )
    for scheme, backend in (("θ", "PETSc"), ("ADI", "GMRES"), ("ADI", "auto")):
        counts = (1,) if backend == "auto" else (1, 2)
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


# `choice` is last, as a process that has started MPI may not be able to call mpiexec.
SECTIONS = {each.__name__: each for each in (direct, model, scaling, refinement, memory, choice)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--task"]:
        name, *arguments = json.loads(sys.argv[2])
        # One write, so that the ranks' lines do not mingle.
        os.write(1, f"{json.dumps(globals()[name](*arguments))}\n".encode())
    elif importlib.util.find_spec("petsc4py") is None:
        print("Skipped: petsc4py is not installed; `make petsc` installs it.")
    elif unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {min(unknown)}. Known: {', '.join(SECTIONS)}.")
    else:
        for name, section in SECTIONS.items():
            if name in (sys.argv[1:] or SECTIONS):
                section()
