"""Controls, ceilings and steady states."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import trapezoid
from shared.common import BOOK, K, S, V, assert_order, exact, option, q, r, sigma, t, u, worst, x, y

import parabolix as pb

D, N = pb.Dirichlet, pb.Neumann
a, b, c, top = sp.symbols("a b c top")
f, g, P = sp.Function("f")(x), sp.Function("g")(x, y), sp.Function("P")(S)
GAMMA, SPOTS, PUT = S**2 * V.diff(S, 2), [90, 100, 110], sp.Max(100 - S, 0)
UNIT = {"domain": {x: (0, 1)}, "boundary": {x: (D(0), D(0))}}


def priced(terms, payoff, expiry, **more):
    return pb.Problem(
        V.diff(t) + terms, time=(t, 0, expiry), domain={S: (0, sp.oo)}, terminal=payoff, **more
    )


@pytest.mark.parametrize(
    "diffusion",
    [
        sp.Max(0.15**2 * GAMMA, 0.25**2 * GAMMA),
        pb.Sup(a**2 * GAMMA, {a: (0.15, 0.25)}),
        -pb.Inf(-(a**2) * GAMMA, {a: [0.15, 0.17, 0.2, 0.22, 0.25]}),
        0.0425 * GAMMA + 0.02 * abs(GAMMA),
        sp.Piecewise((0.25**2, V.diff(S, 2) > 0), (0.15**2, True)) * GAMMA,
    ],
    ids=["Max", "range", "list", "Abs", "Piecewise"],
)
def test_a_digital_under_uncertain_volatility(diffusion):
    problem = priced(diffusion / 2 + 0.1 * (S * V.diff(S) - V), sp.Heaviside(S - 100), 0.25)
    solution = pb.solve(problem, tol=2e-4, region={S: (90, 110)})
    assert worst(solution(SPOTS), [0.297539, 0.68995, 0.931998]) < 2e-4


def test_funding_costs_and_their_policy():
    problem = priced(
        0.045 * GAMMA + pb.Sup(a * (S * V.diff(S) - V), {a: [0.03, b]}), abs(S - 100), 1
    )
    solution = pb.solve(
        pickle.loads(pickle.dumps(problem)), {b: 0.05}, tol=1e-4, region={S: (60, 140)}
    )
    assert worst(solution(SPOTS), [23.246949, 24.070386, 27.526739]) < 1e-4
    assert solution.control(a)([60, 140]).tolist() == [0.03, 0.05]
    assert problem.parameters == (b,) and r"\sup_{a \in" in problem._repr_latex_()
    python = pb.solve(problem, {b: 0.05}, grid=40, steps=10, backend="scipy")
    assert worst(python(SPOTS), pb.solve(problem, {b: 0.05}, grid=40, steps=10)(SPOTS)) < 1e-9


def wealth(gain, controls, utility=-1 / x):
    return pb.Problem(
        u.diff(t) + pb.Sup(gain, controls), time=(t, 0, 5), domain={x: (0, sp.oo)}, terminal=utility
    )


PORTFOLIO = (0.03 + 0.05 * a) * x * u.diff(x) + 0.02 * a**2 * x**2 * u.diff(x, 2)


@pytest.mark.parametrize(("most", "best"), [(1.5, 0.625), (0.5, 0.5), (sp.oo, 0.625)])
def test_mertons_portfolio(most, best):
    solution = pb.solve(wealth(PORTFOLIO, {a: (0, most)}), grid=800, steps=50, region={x: (0.5, 2)})
    value = -np.exp(-5 * (0.03 + 0.05 * best - 0.04 * best**2))
    assert worst(solution([0.5, 1, 2]), value / np.array([0.5, 1, 2])) < 3e-4
    assert worst(solution.control(a)([0.5, 1, 2]), best) < 1e-3


def test_two_coupled_controls_and_consumption():
    """Two correlated assets, the second of which would be sold short if it could."""
    variance = 0.04 * a**2 + 0.09 * b**2 + 0.06 * a * b
    gain = (0.03 + 0.05 * a + 0.01 * b) * x * u.diff(x) + variance * x**2 * u.diff(x, 2) / 2
    solution = pb.solve(wealth(gain, {a: (0, 2), b: (0, 2)}), grid=300, steps=20, region={x: 1})
    assert worst(np.array([solution.control(a)(1), solution.control(b)(1)]), [0.625, 0]) < 5e-3
    spending = wealth(
        PORTFOLIO - c * x * u.diff(x) + sp.log(c * x), {a: (0, 2), c: (0.01, 2)}, sp.log(x)
    )
    solution = pb.solve(spending, grid=400, steps=50, region={x: 1})
    assert worst(np.array([solution.control(a)(1), solution.control(c)(1)]), [1.25, 1 / 6]) < 5e-3


def test_an_optimum_without_a_closed_form():
    """The best of cos(a)·p + sin(a) is √(1 + p²)."""
    data = {"time": (t, 0, 0.2), "initial": sp.sin(sp.pi * x), **UNIT}
    searched, known = (
        pb.solve(
            pb.Problem(u.diff(t) - u.diff(x, 2) - term, **data),
            grid=30,
            steps=10,
            scheme=pb.Theta(),
        )
        for term in (
            pb.Sup(sp.cos(a) * u.diff(x) + sp.sin(a), {a: (0, sp.pi)}),
            sp.sqrt(1 + u.diff(x) ** 2),
        )
    )
    assert worst(searched.values, known.values) < 1e-10
    assert searched.control(a)(0.5) == pytest.approx(np.pi / 2, abs=1e-6)


@pytest.mark.parametrize("speed", [abs(u.diff(x)), pb.Sup(a * u.diff(x), {a: (-1, 1)})])
def test_without_diffusion_the_viscosity_solution_is_found(speed):
    problem = pb.Problem(u.diff(t) - speed, time=(t, 0, 0.5), domain={x: (-2, 2)}, initial=-abs(x))
    solution = pb.solve(problem, grid=400, scheme=pb.Theta(1))
    assert worst(solution([0, 0.25, 1]), [0, 0, -0.5]) < 0.01  # One cell.
    assert solution.values.max() <= 0


def test_an_uncertain_correlation():
    """A convex function of x + y takes the highest correlation, and of x − y the lowest."""
    w = sp.Function("w")(x, y, t)
    for sign in (1, -1):
        known = sp.exp(x + sign * y + 3 * t)
        problem = pb.Problem(
            w.diff(t) - w.diff(x, 2) - w.diff(y, 2) - pb.Sup(a * w.diff(x, y), {a: [-1, 1]}),
            time=(t, 0, 0.2),
            domain={x: (0, 1), y: (0, 1)},
            initial=known.subs(t, 0),
            boundary=dict.fromkeys((x, y), (D(known), D(known))),
        )
        found = [pb.solve(problem, grid=n, steps=n) for n in (8, 16)]
        assert_order([each(0.5, 0.5) - np.exp(0.5 + sign / 2 + 0.6) for each in found], within=0.3)
        assert found[0].control(a)(0.5, 0.5) == sign


GAME = priced(0.08 * GAMMA + 0.06 * (S * V.diff(S) - V), PUT, 0.5, obstacle=PUT, ceiling=PUT + 5)


def test_a_callable_put():
    solution = pb.solve(GAME, tol=1e-4, region={S: (80, 120)})
    assert worst(solution([80, 90, 100, 120]), [20.6253699, 12.3983201, 5, 2.543259]) < 1e-4
    assert solution.diff(t)(100) == 0


def test_a_ceiling_is_an_obstacle_upside_down():
    window = (0.1, 0.4)
    below = option(sp.Max(K - S, 0), obstacle=pb.Obstacle(sp.Max(K - S, 0), window))
    above = option(-sp.Max(K - S, 0), ceiling=pb.Obstacle(-sp.Max(K - S, 0), window))
    options = {"tol": 1e-4, "region": {S: BOOK[K]}}
    one, other = (pb.solve(problem, BOOK, **options) for problem in (below, above))
    assert other(BOOK[K]) == pytest.approx(-one(BOOK[K]), abs=2e-4)
    assert one(BOOK[K]) > exact("put", BOOK[K]) + 0.01
    assert other.diff(sigma)(BOOK[K]) == pytest.approx(-one.diff(sigma)(BOOK[K]), rel=2e-3)
    edges = [pb.solve(p, BOOK, grid=200, steps=40).exercise_boundary()(0.2) for p in (below, above)]
    assert edges[1] == pytest.approx(edges[0], rel=1e-2)


def test_a_convertible_bond():
    problem = priced(
        0.02 * GAMMA + 0.05 * S * V.diff(S) - 0.07 * V + 0.02 * S,
        sp.Max(104, S),
        5,
        obstacle=S,
        ceiling=pb.Obstacle(sp.Max(110 + 8 * sp.Mod(t, 0.5), S), window=(2, 5)),
        events=[pb.Event(3, sp.Max(V, 105)), pb.Event(np.arange(1, 10) / 2, V + 4)],
    )
    solution = pb.solve(problem, grid=800, steps=1000)
    assert worst(solution([80, 100, 120]), [115.61151, 124.91776, 139.07814]) < 1e-2


def test_perpetual_options():
    equation = sigma**2 * S**2 * P.diff(S, 2) / 2 + (r - q) * S * P.diff(S) - r * P
    put = pb.Problem(equation, domain={S: (0, sp.oo)}, obstacle=PUT)
    solution = pb.solve(put, {sigma: 0.3, r: 0.05, q: 0}, tol=2e-4, region={S: (60, 120)})
    assert worst(solution([60, 120]), [40.95069679595, 18.95760730696]) < 2e-4
    assert solution.exercise_boundary()() == pytest.approx([1000 / 19], rel=1e-3)
    game = pb.solve(put.replace(ceiling=PUT + 5), {sigma: 0.4, r: 0.06, q: 0}, grid=2000)
    assert worst(game([80, 100, 120]), [20.693089373, 5, 4.360979747]) < 1e-3
    call = pb.solve(put.replace(obstacle=sp.Max(S - 100, 0)), {sigma: 0.2, r: 0.04, q: 0.04})
    assert call(100) == pytest.approx(25, abs=1e-2)


def test_a_steady_problem_in_every_form_of_result():
    problem = pb.Problem(a * f.diff(x, 2) + 1, **UNIT)
    solution = pb.solve(problem, {a: 2}, tol=1e-9)
    assert solution(0.3) == pytest.approx(0.21 / 4) and solution.integral() == pytest.approx(1 / 24)
    assert solution.diff(a)(0.5) == pytest.approx(-1 / 32, rel=1e-6)
    assert solution.to_xarray().dims == ("x",) and "steady" in repr(solution)
    assert worst(pb.solve(problem, {a: [1, -2]}, grid=8)(0.5), [1 / 8, -1 / 16]) < 1e-14
    system = pb.discretize(problem, {a: 1}, grid=8)
    values = system.values(np.linalg.solve(system.matrix().toarray(), -system.forcing()), 0)
    assert values[4] == pytest.approx(1 / 8) and system.mass.sum() == 0


def test_the_guess_chooses_a_branch():
    """Bratu's problem has the centre value 2·log cosh(θ/4), where θ = √2·cosh(θ/4)."""
    problem = pb.Problem(f.diff(x, 2) + sp.exp(f), **UNIT)
    for guess, theta in [(None, 1.517164599051), (16 * x * (1 - x), 10.938702772122)]:
        solution = pb.solve(problem.replace(guess=guess), tol=1e-7)
        assert solution(0.5) == pytest.approx(2 * np.log(np.cosh(theta / 4)), abs=1e-7)


def test_steady_controls_layers_and_infinite_ends():
    eikonal = pb.solve(pb.Problem(abs(f.diff(x)) - 1 - f.diff(x, 2) / 1000, **UNIT), grid=200)
    assert eikonal(0.25) == pytest.approx(0.25, abs=1e-6)
    layer = pb.Problem(
        f.diff(x) - f.diff(x, 2) / 100, domain={x: (0, 1)}, boundary={x: (D(0), D(1))}
    )
    assert pb.solve(layer, tol=1e-6)(0.99) == pytest.approx(np.exp(-1), abs=1e-6)
    decay = pb.Problem(
        f.diff(x, 2) - f - f**3 * 2, domain={x: (0, sp.oo)}, boundary={x: (D(1), None)}
    )
    found = pb.solve(decay, tol=1e-6, region={x: (0, 3)})(2)
    assert found == pytest.approx(1 / np.sinh(2 + np.arcsinh(1)), abs=1e-6)
    degenerate = pb.Problem(
        sp.Derivative(f * f.diff(x), x) + 1, domain={x: (0, 1)}, boundary={x: (N(0), D(1))}
    )
    assert pb.solve(degenerate, tol=1e-7)(0) == pytest.approx(2**0.5, abs=1e-7)


def test_saturated_uptake_in_a_sphere():
    """What comes in through the surface is consumed, and no concentration is negative."""
    uptake = 2e-9 * (f.diff(x, 2) + 2 * f.diff(x) / x) - 0.03 * f / (4e-3 + f)
    problem = pb.Problem(uptake, domain={x: (0, 4e-4)}, boundary={x: (N(0), D(0.2))}, guess=0.2)
    solution = pb.solve(problem, tol=1e-5)
    assert solution.values.min() > -1e-5
    (radii,), values = solution.nodes, solution.values
    consumed = 0.03 * trapezoid(values / (4e-3 + values) * radii**2, radii)
    assert 2e-9 * 4e-4**2 * solution.diff(x)(4e-4) == pytest.approx(consumed, rel=1e-3)


def test_a_dead_core():
    """f″ = 12·√f has the solution (½ − x)⁴ up to ½, and is zero beyond."""
    ends = {x: (D(1 / 16), N(0))}
    problem = pb.Problem(f.diff(x, 2) - 12 * sp.sqrt(f), domain={x: (0, 1)}, boundary=ends)
    assert worst(pb.solve(problem, tol=1e-6)([0.25, 0.75]), [0.25**4, 0]) < 1e-6


def test_a_bound_on_the_slope():
    """De Finetti's dividends: with exponents ½ and −1 the barrier is at log(4) / 1.5."""
    equation = sp.Max(f.diff(x, 2) + (f.diff(x) - f) / 2, 1 - f.diff(x))
    problem = pb.Problem(equation, domain={x: (0, sp.oo)}, boundary={x: (D(0), None)})
    barrier = np.log(4) / 1.5
    value = (np.exp(0.25) - np.exp(-0.5)) / (np.exp(barrier / 2) / 2 + np.exp(-barrier))
    solution = pb.solve(problem, tol=1e-4, region={x: (0, 3)})
    assert worst(solution([0.5, 3]), [value, 4 - barrier]) < 1e-4


def test_a_membrane_over_an_obstacle():
    """The solution is 1 − r² up to r = ½, and then harmonic."""
    radius = sp.sqrt(x**2 + y**2)
    outside = sp.Rational(3, 4) - sp.log(2 * radius) / 2
    problem = pb.Problem(
        -g.diff(x, 2) - g.diff(y, 2),
        domain={x: (0, 1), y: (0, 1)},
        boundary=dict.fromkeys((x, y), (N(0), D(outside))),
        obstacle=1 - radius**2,
    )
    found = pb.solve(problem, grid=64)([0.2, 0.6], [0.2, 0.5])
    assert worst(found, [0.92, float(outside.subs({x: 0.6, y: 0.5}))]) < 1e-4


@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}, {"grid": 37, "backend": "scipy"}])
@pytest.mark.parametrize(
    ("equation", "ends"),
    [
        (f.diff(x, 2) + 1, (N(0), N(0))),
        (f.diff(x, 2) + sp.cos(sp.pi * x), (N(0), N(0))),
        (f.diff(x, 2), pb.Periodic()),
        (f.diff(x, 2) + sp.pi**2 * f + 1, (D(0), D(0))),
        (f.diff(x, 2) + 4 * sp.exp(f), (D(0), D(0))),
    ],
    ids=["none", "many", "ring", "resonance", "Bratu"],
)
def test_no_steady_solution_or_many(equation, ends, options):
    with pytest.raises(pb.SolverError, match=r"no solution or many.*f\(x\) at x = |singular"):
        pb.solve(pb.Problem(equation, domain={x: (0, 1)}, boundary={x: ends}), **options)


def test_a_range_may_not_depend_on_the_unknown():
    harvest = sp.Symbol("harvest")
    equation = f.diff(x, 2) + pb.Sup(harvest - harvest**2, {harvest: (0, f)})
    with pytest.raises(pb.ProblemError, match=r"harvest may not depend on the unknown f\(x\)"):
        pb.Problem(equation, domain={x: (0, 1)}, boundary={x: (D(0), D(1))})
