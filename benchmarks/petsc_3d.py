"""PETSc on a three-asset basket put: two ranks against one process, and a model of more ranks.

Each measurement is a new process under mpiexec, which first solves a tiny grid so that SymPy's
work and the loading of kernels are not timed.
"""

import argparse
import importlib.util
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import sympy as sp
from harness import duration, peak_megabytes, race, row, table

import parabolix as pb
from parabolix.assembly.distributed import HALO
from parabolix.solvers.mpi.ranks import world
from parabolix.solvers.petsc.library import library

STEPS, TINY_NODES = 20, 12
# The model's network is assumed, not measured: seconds a message, and bytes a second for each rank.
LATENCY, BANDWIDTH = 2e-6, 1e9
SCHEMES = {"θ": pb.Theta(), "ADI": pb.ModifiedCraigSneyd()}
BACKENDS = {"auto": "auto", "SciPy": "scipy", "PETSc": "petsc"}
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


def whole_solve(nodes, backend, folder):
    """It leaves its values in `folder`. The tiny solve is the empty one, for memory."""
    problem = basket(3)
    solve(problem, TINY_NODES, backend=backend)(100, 100, 100)
    empty, start = peak_megabytes(), time.perf_counter()
    solution = solve(problem, nodes, backend=backend)
    price = float(solution(100, 100, 100))
    figures = {"time": time.perf_counter() - start, "memory": peak_megabytes() - empty}
    whole = solution.gather() if isinstance(solution, pb.DistributedSolution) else solution
    if whole is not None:
        np.save(Path(folder, backend), whole.values)
    return figures | {"empty": empty, "price": price}


def one_step(nodes, steps):
    """What a step of ADI costs: the difference between a march of 4 + `steps` and one of 4."""
    PETSc, ranks = library(), world()
    problem, totals, exchanging = basket(3), [], [0.0]
    together = ranks.together

    @contextmanager
    def timed_exchange():
        exchanging[0] -= time.process_time()
        with together():
            yield
        exchanging[0] += time.process_time()

    ranks.together = timed_exchange
    march = partial(solve, problem, backend="petsc", scheme=SCHEMES["ADI"])
    march(TINY_NODES)
    PETSc.Log.begin()
    for count in (4, 4 + steps):
        before = time.process_time() - exchanging[0]
        with PETSc.Log.Event(f"march {count}") as event:
            march(nodes, count)
        log, computing = event.getPerfInfo(), time.process_time() - exchanging[0] - before
        # PETSc counts both what a rank sends and what it receives.
        sent = (log["numMessages"] / 2, log["messageLength"] / 2)
        totals.append(np.array([log["time"], computing, *sent]))
    names = ("time", "computing", "messages", "bytes")
    return dict(zip(names, ((totals[1] - totals[0]) / steps).tolist(), strict=True))


def modelled_step(nodes, pieces):
    """The nodes that the busiest rank holds, and its messages, bytes and reductions in a step.

    Each of the two stages sends the two joints of every line to the rank that joins that line, and
    back, and then fills the halo. A roll call precedes each exchange, and two more reductions ask
    whether a line needs pivoting. Rows' padding, up to nine numbers each, is left out.
    """
    stages = 2
    neighbours = [min(p - 1, 2) for p in pieces]
    extents = [math.ceil(nodes / p) + HALO * n for p, n in zip(pieces, neighbours, strict=True)]
    held, messages, numbers = math.prod(extents), 0, 0
    for p, n, extent in zip(pieces, neighbours, extents, strict=True):
        messages += stages * (2 * (p - 1) + n)
        numbers += held / extent * stages * (2 * 2 * (p - 1) / p + n * HALO)
    return held, messages, 8 * numbers, stages * (sum(p > 1 for p in pieces) + 1) + 2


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


def two_ranks(nodes, rounds):
    print(f"\nADI on {nodes}³ unknowns, {STEPS} steps, one thread a rank.")
    contestants = ((1, "auto"), (2, "petsc"))
    with tempfile.TemporaryDirectory() as folder:
        figures = [
            [on_ranks(ranks, whole_solve, nodes, backend, folder) for ranks, backend in contestants]
            for _ in range(rounds)
        ]
        alone, shared = (np.load(Path(folder, f"{backend}.npy")) for _, backend in contestants)
    runs = [medians(repeats) for repeats in zip(*figures, strict=True)]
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


def model(nodes, rounds):
    large, tiny = (
        medians([on_ranks(2, one_step, *size) for _ in range(rounds)])
        for size in ((nodes, STEPS), (TINY_NODES, 200))
    )
    held, *traffic, _ = modelled_step(nodes, (2, 1, 1))
    per_node = (large["computing"] - tiny["computing"]) / held
    print(
        f"\nA step of ADI on two ranks takes {duration(large['time'])} at {nodes}³.\n"
        f"Measured outside the exchanges: {per_node * 1e9:.1f} ns for each node held, and "
        f"{duration(tiny['computing'])} whatever the grid.\n"
        f"Assumed: {duration(LATENCY)} a message, {BANDWIDTH / 1e9:g} GB/s a rank."
    )
    table("A rank's traffic in that step", "Messages", "Bytes")
    row("Counted by PETSc", *(f"{large[n]:,.0f}" for n in ("messages", "bytes")))
    row("In the model", *(f"{count:,.0f}" for count in traffic))
    print("\nA model of a step, not a measurement.")
    table("Grid", "Ranks", "Nodes held", "Messages", "MB sent", "Computing", "Network", "Step")
    for size in (200, 1000):
        for pieces in ((4, 4, 4), (16, 8, 8)):
            held, messages, sent, reductions = modelled_step(size, pieces)
            ranks, computing = math.prod(pieces), tiny["computing"] + per_node * held
            network = LATENCY * (messages + reductions * math.log2(ranks)) + sent / BANDWIDTH
            row(
                *(f"{size}³", ranks, f"{held:,}", messages, f"{sent / 1e6:.2f}"),
                *map(duration, (computing, network, computing + network)),
            )


def choice():
    print(f"\nThe same put on smaller grids, {STEPS} steps, in one process.")
    names = ("auto", "SciPy", "PETSc")
    table("Unknowns", "Scheme", *names)
    sizes = ((1, 2000, "θ"), (2, 200, "ADI"), (2, 200, "θ"), (3, 24, "ADI"), (3, 24, "θ"))
    for count, nodes, scheme in sizes:
        run = partial(solve, basket(count), nodes, scheme=SCHEMES[scheme])
        results = race(*(partial(run, backend=BACKENDS[n]) for n in names), seconds=0.5, rounds=1)
        row(f"{nodes}{' ²³'[count - 1]}".strip(), scheme, *(duration(s) for s, _ in results))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", type=int, nargs="?", default=200, help="along each axis")
    parser.add_argument("--rounds", type=int, default=3, help="of which the median is shown")
    arguments = parser.parse_args()
    two_ranks(arguments.nodes, arguments.rounds)
    model(arguments.nodes, arguments.rounds)
    choice()  # Last, as a process that has started MPI may not be able to call mpiexec.


if __name__ == "__main__":
    if sys.argv[1:2] == ["--task"]:
        name, *arguments = json.loads(sys.argv[2])
        # One write, so that the ranks' lines do not mingle.
        os.write(1, f"{json.dumps(globals()[name](*arguments))}\n".encode())
    elif importlib.util.find_spec("petsc4py") is None:
        print("Skipped: petsc4py is not installed; `make petsc` installs it.")
    else:
        main()
