"""One linear problem gives one answer, however it is stated and whichever code marches it."""

from dataclasses import dataclass

import numpy as np
import pytest
import sympy as sp
from shared.common import t, u, worst, x

import parabolix as pb

a, b, c, d, e = sp.symbols("a b c d e")
EQUATION = sp.Eq(
    u.diff(t), a * u.diff(x, 2) + b * u.diff(x) + c * u + d * sp.cos(2 * sp.pi * x + t)
)
DATA = 1 + e * sp.sin(2 * sp.pi * x)
FIXED = (pb.Dirichlet(1 + d * t), pb.Dirichlet(1))
FEATURES = {
    "fixed ends": {"boundary": {x: FIXED}},
    "slopes": {"boundary": {x: (pb.Neumann(d), pb.Robin(1, 2, e))}},
    "ring": {"boundary": {x: pb.Periodic()}},
    "obstacle": {"boundary": {x: FIXED}, "obstacle": DATA - 0.05},
    "event": {"boundary": {x: FIXED}, "events": [pb.Event(0.1, u + e * x * (1 - x))]},
}


@dataclass(frozen=True)
class CrankNicolson(pb.Scheme):
    damping: int = 0
    solves_for_level = True

    def step(self, work, step, u):
        rhs = work.rate(step.start, u, out=u.copy(), scale=step.size / 2, keep=1.0)
        work.forcing(step.end, out=rhs, scale=step.size / 2)
        return work.solve_for_level(step.end, step.size / 2, rhs, u)


def stated(problem):
    """Each statement of the problem, with the arguments of `solve` that go with it."""
    return {
        "scheme in Python": (problem, {"scheme": CrankNicolson()}),
        "idle ceiling": (problem.replace(ceiling=100), {}),
        "flux form": (problem.replace(conservative=True), {}),
        "system of one": (problem.replace(equation=[EQUATION], initial={u: DATA}), {}),
    }


@pytest.mark.parametrize("feature", FEATURES)
def test_every_statement_gives_one_answer(feature):
    problem = pb.Problem(
        EQUATION, time=(t, 0, 0.25), domain={x: (0, 1)}, initial=DATA, **FEATURES[feature]
    )
    statements, random = stated(problem), np.random.default_rng(list(FEATURES).index(feature))
    grid = {"grid": {x: pb.Uniform(40)}, "steps": np.linspace(0, 0.25, 21)}
    # Any bound grades the default steps and damps the last, so both are given.
    grid["scheme"] = pb.Theta(damping=0)
    for _ in range(3):
        numbers = random.uniform([0.05, -1, -1, -1, 0.2], [0.5, 1, 1, 1, 1])
        values = dict(zip((a, b, c, d, e), numbers.tolist(), strict=True))
        if feature == "slopes":
            values[b] = 0.0  # A half cell and a ghost point difference a drift differently.
        plain = pb.solve(problem, values, **grid)
        for name, (other, options) in statements.items():
            solution = pb.solve(other, values, **grid | options)
            assert worst(solution.values, plain.values) < 1e-10, name
            assert solution(0.337) == pytest.approx(plain(0.337), abs=1e-10), name
