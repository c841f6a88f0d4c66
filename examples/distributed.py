"""A put on the geometric mean of three assets, shared among MPI ranks. It needs PETSc.

    mpiexec -n 2 python distributed.py --intervals 64 -ksp_converged_reason

It also runs on one process, without mpiexec.
"""

import argparse
import math
from itertools import combinations

import sympy as sp
from scipy.special import ndtr

import parabolix as pb

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
parser.add_argument("--intervals", type=int, default=40, help="along each axis")
intervals = parser.parse_known_args()[0].intervals  # The other options are PETSc's.

t, *logs = sp.symbols("t x y z")  # The logarithms of the prices, over the strike.
V = sp.Function("V")(*logs, t)
strike, rate, volatility, correlation = 100, 0.05, 0.3, 0.5

put = pb.Problem(
    V.diff(t)
    + sum(volatility**2 / 2 * V.diff(x, 2) + (rate - volatility**2 / 2) * V.diff(x) for x in logs)
    + sum(correlation * volatility**2 * V.diff(x, y) for x, y in combinations(logs, 2))
    - rate * V,
    time=(t, 0, 1),
    domain=dict.fromkeys(logs, (-1.2, 1.2)),
    terminal=strike * sp.Max(1 - sp.exp(sum(logs) / 3), 0),
    boundary=dict.fromkeys(logs, (pb.Neumann(0), pb.Neumann(0))),
)

solution = pb.solve(
    put, grid=pb.Sinh(intervals, 0, 0.4), steps=16, scheme=pb.Theta(), backend="petsc"
)

# Every rank makes these calls, and every rank gets the answers.
price, slope = solution(0, 0, 0), solution.diff(logs[0])(0, 0, 0)

if isinstance(solution, pb.DistributedSolution):
    ranks, whole = solution.ranks, solution.gather()  # None, except on rank 0.
else:
    ranks, whole = 1, solution

if whole is not None:
    deviation = volatility * math.sqrt((1 + 2 * correlation) / 3)
    mean = rate - volatility**2 / 2
    forward, d = math.exp(mean + deviation**2 / 2), mean / deviation
    closed_form = strike * math.exp(-rate) * (ndtr(-d) - forward * ndtr(-d - deviation))
    work = solution.statistics
    print(f"{whole.values.size:,} nodes on {ranks} ranks")
    print(f"price {price:.4f}, closed form {closed_form:.4f}")
    print(f"delta by the first asset {slope / strike:.4f}")
    print(f"{work.linear_iterations / work.steps:.1f} iterations per step")
