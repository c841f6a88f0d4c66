"""Tangents and adjoints of nonlinear, coupled and flux-form problems, against differences."""

import numpy as np
import pytest
import sympy as sp
from shared.common import S, V, t, u, x, y
from shared.composed import merton

import parabolix as pb

a, b, c = sp.symbols("a b c")
w, f, U = sp.Function("w")(x, t), sp.Function("f")(x), sp.Function("U")(x, y, t)
VALUES, ZERO = {a: 0.7, b: 1.3, c: 0.4}, pb.Dirichlet(0)
WAVE = b * sp.sin(sp.pi * x)
TWO = sp.Piecewise((a, x < 0.5), (2, True))


def line(equation, **more):
    ends = {x: (pb.Dirichlet(c * t), pb.Robin(1, 1, c))}
    return pb.Problem(
        equation,
        **{"time": (t, 0, 0.2), "domain": {x: (0, 1)}, "initial": WAVE, "boundary": ends} | more,
    )


def plane(equation, **more):
    ends = {x: (pb.Dirichlet(c * t * y), ZERO), y: (pb.Neumann(c), ZERO)}
    return pb.Problem(
        equation,
        time=(t, 0, 0.05),
        domain={x: (0, 1), y: (0, 1)},
        initial=WAVE * (1 - y),
        boundary=ends,
        **more,
    )


def priced(generator, **more):
    return pb.Problem(
        V.diff(t) + generator,
        time=(t, 0, 1),
        domain={S: (0, 4)},
        boundary={S: (None, ZERO)},
        terminal=b * sp.exp(-(S**2)),
        **more,
    )


FLUXES = sum(sp.Derivative(TWO * U.diff(z), z) for z in (x, y))
PROBLEMS = {
    "reaction": line(u.diff(t) - a * u.diff(x, 2) - u * (b - u)),
    "power": line(u.diff(t) - sp.Derivative((1 + u**2) ** a * u.diff(x), x)),
    "control at an end of its range": line(u.diff(t) - pb.Sup(y * u.diff(x, 2), {y: (c, a)})),
    "bounds": line(
        u.diff(t) - u.diff(x, 2) + u**2 - 9 * sp.cos(5 * x),
        obstacle=-c / 9,
        ceiling=b * (1 + x) / 2,
    ),
    "event": line(
        u.diff(t) - a * u.diff(x, 2) + u**3, events=[pb.Event(0.1, c * u**2 + u.subs(x, x / 2))]
    ),
    "shifted": line(u.diff(t) - a * u.diff(x, 2) - b * u * u.subs(x, 1 - x)),
    "capacity": line(
        TWO * u.diff(t) - sp.Derivative(TWO * u.diff(x), x), initial=WAVE + sp.Heaviside(x - 0.5)
    ),
    "algebraic": line(
        [u.diff(t) - u.diff(x, 2) + u * w, a * w.diff(x, 2) - w + u],
        initial={u: WAVE},
        boundary={u: {x: (ZERO, ZERO)}, w: {x: (pb.Dirichlet(c), ZERO)}},
    ),
    "ring": line(
        u.diff(t) + b * u * u.diff(x) - a * u.diff(x, 2),
        initial=c + sp.sin(2 * sp.pi * x),
        boundary={x: pb.Periodic()},
    ),
    "steady": pb.Problem(
        a * f.diff(x, 2) - f**3 + b, domain={x: (0, 1)}, boundary={x: (pb.Dirichlet(c), ZERO)}
    ),
    "nonlinear jumps": priced(merton(V, a / 2, 0.5, mean=-c / 2) - V**2),
    "jumps in flux form": priced(merton(V, a / 2, 0.5, mean=-c / 2), conservative=True),
    "two materials": plane(U.diff(t) - FLUXES - b * U),
    "mixed flux": plane(U.diff(t) - FLUXES - sp.Derivative(c * U.diff(y), x)),
    "bounded plate": plane(U.diff(t) - FLUXES - 20, ceiling=b),
    "nonlinear plate": plane(U.diff(t) - FLUXES + U**2),
}


def options(problem, **more):
    grid = {z: np.linspace(*map(float, ends), 21) for z, ends in problem.domain.items()}
    return {"grid": grid} | ({"steps": 12} if problem.time else {}) | more


def check(problem, **more):
    values = {p: VALUES[p] for p in problem.parameters}
    point = [np.array([0.23, 0.58, 0.8])] * len(problem.domain)

    def solved(values):
        return pb.solve(problem, values, **options(problem, **more))[problem.unknown]

    solution = solved(values)
    gradient = solution.gradient(*point, weights=np.ones(3))
    for p, value in values.items():
        above, below = (solved(values | {p: value + step})(*point) for step in (1e-5, -1e-5))
        difference, tangent = (above - below) / 2e-5, solution.diff(p)(*point)
        # A split scheme steps the tangent equation, which is its own derivative only to O(Δt²).
        is_split = solution.statistics.method.startswith(("ModifiedCraigSneyd", "IMEX"))
        assert tangent == pytest.approx(difference, rel=1e-5, abs=1e-3 if is_split else 1e-6)
        assert gradient[p] == pytest.approx(tangent.sum(), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("name", PROBLEMS)
def test_tangent_and_gradient_equal_a_difference(name):
    check(PROBLEMS[name])


@pytest.mark.parametrize("name", ["reaction", "bounds", "algebraic", "capacity", "two materials"])
def test_the_same_in_python(name):
    check(PROBLEMS[name], scheme=pb.TRBDF2())


def test_named_sensitivities_share_the_one_march(monkeypatch):
    problem = PROBLEMS["reaction"]
    solution = pb.solve(problem, VALUES, sensitivities=[a, b, c], **options(problem))
    expected = pb.solve(problem, VALUES, **options(problem)).diff(b)(0.5)
    monkeypatch.setattr("parabolix.engine.run.march", None)
    assert solution.diff(b)(0.5) == pytest.approx(expected, rel=1e-10)


class TwoStep(pb.Scheme):
    """BDF2, which keeps the level before in an attribute."""

    damping, solves_for_level, before = 0, True, None

    def check(self, system, intervals):
        self.before = None

    def step(self, work, step, u):
        scale, rhs = (1, u.copy()) if self.before is None else (2 / 3, (4 * u - self.before) / 3)
        self.before = u.copy()
        work.forcing(step.end, out=rhs, scale=scale * step.size)
        return work.solve_for_level(step.end, scale * step.size, rhs, u)


@pytest.mark.parametrize("name", ["reaction", "algebraic", "bounds"])
def test_the_same_under_a_scheme_that_remembers(name, monkeypatch):
    monkeypatch.setattr("parabolix.engine.results.level.bumped", None)
    check(PROBLEMS[name], scheme=TwoStep())


@pytest.mark.parametrize(
    ("name", "scheme"),
    [("nonlinear plate", pb.HundsdorferVerwer()), ("nonlinear jumps", pb.ModifiedCraigSneyd())],
)
def test_tangents_of_a_nonlinear_splitting_converge(name, scheme, monkeypatch):
    problem, point = PROBLEMS[name], [0.25] * len(PROBLEMS[name].domain)
    values = {p: VALUES[p] for p in problem.parameters}
    monkeypatch.setattr("parabolix.engine.results.level.bumped", None)

    def slopes(**more):
        solution = pb.solve(problem, values, sensitivities=list(values), **options(problem, **more))
        return np.array([solution[problem.unknown].diff(p)(*point) for p in values])

    limit = slopes(steps=640)
    coarse, fine = (abs(slopes(scheme=scheme, steps=n) - limit).max() for n in (20, 80))
    assert fine < coarse / 8 and fine < 1e-3
