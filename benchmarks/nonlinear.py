"""Nonlinear problems and systems beside SciPy and py-pde.

python benchmarks/nonlinear.py [speed] [fronts] [control] [scaling]
"""

import sys
import tracemalloc

import numpy as np
import sympy as sp
from harness import duration, race, row, table
from scipy import sparse
from scipy.integrate import solve_ivp

import parabolix as pb

S, t, x, y = sp.symbols("S t x y")
u, v, V = sp.Function("u")(x, t), sp.Function("v")(x, t), sp.Function("V")(S, t)
D = pb.Dirichlet
QUARTERS = np.array([0.25, 0.5, 0.75])
BRUSSELATOR = pb.Problem(
    [
        sp.Eq(u.diff(t), 1 + u**2 * v - 4 * u + u.diff(x, 2) / 50),
        sp.Eq(v.diff(t), 3 * u - u**2 * v + v.diff(x, 2) / 50),
    ],
    time=(t, 0, 10),
    domain={x: (0, 1)},
    initial={u: 1 + sp.sin(2 * sp.pi * x), v: 3},
    boundary={u: {x: (D(1), D(1))}, v: {x: (D(3), D(3))}},
)
BURGERS = pb.Problem(
    u.diff(t) + u * u.diff(x) - u.diff(x, 2) / 100,
    time=(t, 0, 1),
    domain={x: (0, 1)},
    initial=sp.sin(sp.pi * x),
    boundary={x: (D(0), D(0))},
)
COLE_HOPF = np.array([0.188193961397, 0.374420037645, 0.556050704471])
p, q = (sp.Function(name)(x, y, t) for name in "pq")
RADIUS, TURN = np.sqrt(0.8), 2 * np.pi
ROTATING = pb.Problem(
    [
        f.diff(t) - (f.diff(x, 2) + f.diff(y, 2)) / 10 - (1 - p**2 - q**2) * f - g
        for f, g in ((p, -q), (q, p))
    ],
    time=(t, 0, 2),
    domain=dict.fromkeys((x, y), (0, 2 * sp.pi)),
    initial={p: RADIUS * sp.cos(x + y), q: RADIUS * sp.sin(x + y)},
    boundary=dict.fromkeys((x, y), pb.Periodic()),
)
"""The λ–ω system, whose solution is p + iq = RADIUS·exp(i(x + y + t))."""


def lsoda_brusselator(n, tol):
    nodes, k = np.arange(1, n) / n, n * n / 50
    padded = np.empty((n + 1, 2))
    padded[[0, -1]] = 1, 3

    def rate(_, state):
        padded[1:-1] = state.reshape(-1, 2)
        out = k * (padded[2:] + padded[:-2] - 2 * padded[1:-1])
        a, b = state[::2], state[1::2]
        reaction = a * a * b - 3 * a
        out[:, 0] += 1 + reaction - a
        out[:, 1] -= reaction
        return out.ravel()

    def jacobian(_, state):
        a, b, bands = state[::2], state[1::2], np.zeros((5, state.size))
        bands[0] = bands[4] = k
        bands[2, ::2], bands[2, 1::2] = 2 * a * b - 4 - 2 * k, -a * a - 2 * k
        bands[1, 1::2], bands[3, ::2] = a * a, 3 - 2 * a * b
        return bands

    start = np.column_stack((1 + np.sin(TURN * nodes), np.full(n - 1, 3.0))).ravel()
    options = {"jac": jacobian, "lband": 2, "uband": 2, "rtol": tol, "atol": tol, "t_eval": [10]}
    end = solve_ivp(rate, (0, 10), start, "LSODA", **options).y[:, -1].reshape(-1, 2)
    return end[(QUARTERS * n).astype(int) - 1].T


def lsoda_burgers(n, tol):
    padded = np.zeros(n + 1)

    def rate(_, state):
        padded[1:-1] = state
        above, below = padded[2:], padded[:-2]
        return n * n / 100 * (above + below - 2 * state) - n / 4 * (above**2 - below**2)

    start, options = np.sin(np.pi * np.arange(1, n) / n), {"lband": 1, "uband": 1, "t_eval": [1]}
    end = solve_ivp(rate, (0, 1), start, "LSODA", rtol=tol, atol=tol, **options).y[:, -1]
    return end[(QUARTERS * n).astype(int) - 1]


def scipy_rotating(n, tol):
    """It is not stiff on such grids, so an explicit method is SciPy's best."""
    ring = sparse.diags_array([1.0, 1, -2, 1, 1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n))
    diffusion = (sparse.kronsum(ring, ring) * (n / TURN) ** 2 / 10).tocsr()
    start = RADIUS * np.exp(1j * np.add.outer(*[np.arange(n) * TURN / n] * 2)).ravel()

    def rate(_, z):
        return diffusion @ z + (1 + 1j - abs(z) ** 2) * z

    end = solve_ivp(rate, (0, 2), start, "RK45", rtol=tol, atol=tol, t_eval=[2]).y[:, -1]
    return end - start * np.exp(2j)


def pypde(rates, fields, span, dt, **conditions):
    """Its stepper is compiled once, outside the timing."""
    import pde

    equation = pde.PDE(rates, **conditions)
    stepper = pde.solvers.RungeKuttaSolver(equation).make_stepper(fields, dt)

    def run():
        state = fields.copy()
        stepper(state, 0.0, span)
        return state

    return run


def speed():
    import pde

    table("Case", "Parabolix", "Error", "Peer", "Time", "Error", "Speed-up")

    def compare(case, mine, peers):
        (seconds, error), *others = race(mine, *peers.values(), rounds=3)
        for name, (theirs, their_error) in zip(peers, others, strict=True):
            errors = [f"{abs(each).max():.1e}" for each in (error, their_error)]
            ratio = f"{theirs / seconds:.3g}×"
            row(case, duration(seconds), errors[0], name, duration(theirs), errors[1], ratio)

    def brusselator(**options):
        solution = pb.solve(BRUSSELATOR, **options)
        return np.array([solution[f](QUARTERS) for f in (u, v)])

    truth = (4 * lsoda_brusselator(1024, 1e-11) - lsoda_brusselator(512, 1e-11)) / 3
    compare(
        "Brusselator, tol 1e-5",
        lambda: brusselator(tol=1e-5) - truth,
        {"LSODA, 400 cells": lambda: lsoda_brusselator(400, 1e-7) - truth},
    )
    line = pde.ScalarField.from_expression(pde.CartesianGrid([(0, 1)], 400), "sin(pi * x)")
    burgers = pypde({"u": "laplace(u) / 100 - u * d_dx(u)"}, line, 1, 4e-4, bc={"value": 0})
    compare(
        "Burgers, ν = 0.01, tol 1e-5",
        lambda: pb.solve(BURGERS, tol=1e-5)(QUARTERS) - COLE_HOPF,
        {
            "LSODA, 400 cells": lambda: lsoda_burgers(400, 1e-7) - COLE_HOPF,
            "py-pde, 400 cells": lambda: burgers().interpolate(QUARTERS[:, None]) - COLE_HOPF,
        },
    )
    square = pde.CartesianGrid([(0, TURN)] * 2, 128, periodic=True)
    wave = RADIUS * np.exp(1j * square.cell_coords.sum(axis=-1))
    pair = pde.FieldCollection([pde.ScalarField(square, part) for part in (wave.real, wave.imag)])
    growth = "(1 - p**2 - q**2)"
    rates = {"p": f"laplace(p) / 10 + {growth} * p - q", "q": f"laplace(q) / 10 + {growth} * q + p"}
    rotating = pypde(rates, pair, 2, 5e-3)
    compare(
        "λ–ω system in 2-D, tol 1e-4",
        lambda: pb.solve(ROTATING, tol=1e-4)[p](QUARTERS, 0) - RADIUS * np.cos(QUARTERS + 2),
        {
            "RK45, 128² cells": lambda: scipy_rotating(128, 1e-5),
            "py-pde, 128² cells": lambda: rotating()[0].data - (wave * np.exp(2j)).real,
        },
    )


def freezing(peak):
    return pb.Problem(
        (2e6 + 3.34e8 * peak) * u.diff(t) - 2 * u.diff(x, 2),
        time=(t, 0, 3600),
        domain={x: (0, 0.3)},
        initial=5,
        boundary={x: (D(-10), pb.Neumann(0))},
    )


def infiltration(suction):
    """Into Haverkamp's sand. With the head at x = 25, by LSODA on 1600 cells."""
    water = 0.075 + 0.212 / (1 + suction**3.96 / 1.611e6)
    conductivity = 0.00944 / (1 + suction**4.74 / 1.175e6)
    problem = pb.Problem(
        sp.Derivative(water, t) - sp.Derivative(conductivity * (u.diff(x) + 1), x),
        time=(t, 0, 360),
        domain={x: (0, 40)},
        initial=-61.5,
        boundary={x: (D(-61.5), D(-20.7))},
    )
    capacity = sp.lambdify(y, -water.subs(suction, y).diff(y))
    conducts, cells = sp.lambdify(y, conductivity.subs(suction, y)), 1600

    def rate(_, inner):
        head = np.concatenate(([-61.5], inner, [-20.7]))
        flux = conducts(-(head[1:] + head[:-1]) / 2) * (np.diff(head) * cells / 40 + 1)
        return np.diff(flux) * cells / 40 / capacity(-inner)

    start, options = np.full(cells - 1, -61.5), {"lband": 1, "uband": 1, "rtol": 1e-8}
    heads = solve_ivp(rate, (0, 360), start, "LSODA", [360], **options).y
    return problem, 25, heads[cells * 25 // 40 - 1, 0]


def fronts():
    width, neumann = 0.0025, (0.01, -4.816)
    bell = sp.exp(-((u / width) ** 2)) / (width * sp.sqrt(sp.pi))
    box = sp.Piecewise((1 / (2 * width), abs(u) < width), (0, True))
    cases = {
        "Water freezes, with a bell of latent heat": (freezing(bell), *neumann),
        "The same with a box": (freezing(box), *neumann),
        "Infiltration into sand": infiltration(-u),
        "The same, written with `Abs`": infiltration(abs(u)),
    }
    table("To 0.05 on the whole domain", "Time", "Error at one point", "Estimate")
    for name, (problem, point, truth) in cases.items():
        ((seconds, solution),) = race(lambda each=problem: pb.solve(each, tol=0.05), rounds=3)
        row(name, duration(seconds), f"{abs(solution(point) - truth):.1e}", f"{solution.error:.1e}")


def control():
    def butterfly(diffusion):
        payoff = sp.Max(S - 90, 0) - 2 * sp.Max(S - 100, 0) + sp.Max(S - 110, 0)
        equation = V.diff(t) + diffusion / 2 + (S * V.diff(S) - V) / 10
        return pb.Problem(equation, time=(t, 0, 0.25), domain={S: (0, sp.oo)}, terminal=payoff)

    gamma = S**2 * V.diff(S, 2)
    problems = butterfly(0.04 * gamma), butterfly(sp.Max(0.15**2 * gamma, 0.25**2 * gamma))
    table("Nodes × steps", "Linear", "Two-valued control", "Ratio", "Solves per step")
    for n, steps in ((400, 200), (1600, 800), (6400, 3200)):
        solves = (
            lambda each=each, n=n, k=steps: pb.solve(each, grid=n, steps=k) for each in problems
        )
        (linear, _), (controlled, solution) = race(*solves, rounds=3)
        each = solution.statistics.linear_solves / solution.statistics.steps
        ratio = f"{controlled / linear:.1f}×"
        row(f"{n} × {steps}", duration(linear), duration(controlled), ratio, f"{each:.2f}")


def scaling():
    table("Problem", "Nodes", "Time per node and step", "Bytes per node")
    sizes = {
        "Brusselator": (BRUSSELATOR, (1000, 10_000, 100_000)),
        "λ–ω": (ROTATING, (50, 100, 200)),
    }
    for name, (problem, counts) in sizes.items():
        for n in counts:
            nodes = n ** len(problem.domain)
            ((seconds, _),) = race(lambda p=problem, n=n: pb.solve(p, grid=n, steps=50), rounds=1)
            tracemalloc.start()
            pb.solve(problem, grid=n, steps=50)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            row(name, nodes, f"{1e9 * seconds / nodes / 50:.0f} ns", round(peak / nodes))


if __name__ == "__main__":
    for study in (speed, fronts, control, scaling):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
