"""Measured orders against manufactured solutions and closed forms."""

import numpy as np
import pytest
import sympy as sp
from shared.common import (
    BOOK,
    CALL,
    DIGITAL,
    PUT,
    K,
    S,
    T,
    assert_order,
    exact,
    heat,
    option,
    orders,
    r,
    sigma,
    t,
    u,
    worst,
    x,
)

import parabolix as pb

SOLUTION = sp.exp(-t) * sp.cos(2 * x + t) + x
GRIDS = {"uniform": pb.Uniform, "sinh": lambda n: pb.Sinh(n, 0.4, 0.3)}


def manufactured(kind, backward=False):
    solution, diffusion, drift = SOLUTION, (2 + sp.sin(x + t)) / 4, x - t
    if kind == "linear":
        solution = sp.exp(-t) * sp.sin(sp.pi * x) + x * sp.cos(t)
    elif kind == "periodic":
        wave = 2 * sp.pi * x
        solution, diffusion, drift = sp.sin(wave + t), (2 + sp.cos(wave)) / 9, sp.sin(wave) + t
    elif kind in ("degenerate", "outflow"):
        diffusion, drift = x * (1 - x) * (1 + t) * int(kind == "degenerate"), (1 - 2 * x) / 4

    def residual(f):
        rate = diffusion * f.diff(x, 2) + drift * f.diff(x) - (1 + x * t) * f
        return f.diff(t) + (rate if backward else -rate)

    def holds(left):
        return sp.Eq(left(u), left(solution))

    ends = {
        "dirichlet": (pb.Dirichlet(solution),) * 2,
        "neumann": (pb.Neumann(solution.diff(x)),) * 2,
        "robin": tuple(
            pb.Robin(1 + t, b, (1 + t) * solution + b * solution.diff(x)) for b in (-1, 2)
        ),
        "linear": (pb.Linear(),) * 2,
        "general": (
            holds(lambda f: f.diff(x, 2) / 3 - f.diff(x) + f),
            holds(lambda f: f.diff(x, 2)),
        ),
        "dynamic": (
            holds(lambda f: f.diff(t) * (1 - 2 * backward) - f.diff(x)),
            holds(lambda f: 2 * f),
        ),
        "periodic": pb.Periodic(),
    }.get(kind)
    data = {"terminal": solution.subs(t, 1)} if backward else {"initial": solution.subs(t, 0)}
    problem = pb.Problem(
        residual(u) - residual(solution),
        time=(t, 0, 1),
        domain={x: (0, 1)},
        boundary={x: ends},
        **data,
    )
    return problem, sp.lambdify(x, solution.subs(t, 0 if backward else 1))


KINDS = [
    "dirichlet",
    "neumann",
    "robin",
    "linear",
    "general",
    "dynamic",
    "periodic",
    "degenerate",
    "outflow",
]


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("kind", KINDS)
def test_second_order_in_space_and_in_time(kind, grid):
    problem, truth = manufactured(kind, backward=grid == "sinh")
    solutions = [pb.solve(problem, grid={x: GRIDS[grid](m)}, steps=4 * m) for m in (40, 80, 160)]
    # At a degenerate end an error of higher order leads on these grids.
    assert min(observed := orders([worst(s.values, truth(s.nodes[0])) for s in solutions])) > 1.8
    assert max(observed) < (2.6 if kind == "degenerate" else 2.2)
    fixed = {x: GRIDS[grid](40)}
    fine, *coarse = (pb.solve(problem, grid=fixed, steps=n).values for n in (2560, 40, 80, 160))
    assert_order([worst(values, fine) for values in coarse])


@pytest.mark.parametrize(("convection", "order"), [("central-a", 2), ("mixed", 2), ("upwind", 1)])
def test_order_of_each_convection_rule(convection, order):
    problem, truth = manufactured("neumann")
    solutions = [
        pb.solve(problem, grid={x: GRIDS["sinh"](m)}, steps=m, convection=convection)
        for m in (160, 320, 640)
    ]
    assert_order([worst(s.values, truth(s.nodes[0])) for s in solutions], order)


@pytest.mark.parametrize("theta", [0, 0.3, 0.8, 1])
def test_other_thetas_are_first_order(theta):
    problem, _ = manufactured("dirichlet")
    fine = pb.solve(problem, grid=8, steps=4000).values
    results = [
        pb.solve(problem, grid=8, steps=n, scheme=pb.Theta(theta, 0)) for n in (200, 400, 800)
    ]
    assert_order([worst(result.values, fine) for result in results], 1)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(("kind", "payoff"), [("call", CALL), ("digital", DIGITAL)])
@pytest.mark.parametrize(
    "grid", [int, lambda m: {S: pb.Sinh(m, K, K / 3)}, lambda m: {S: pb.Uniform(m)}]
)
def test_price_delta_and_gamma_are_second_order(grid, kind, payoff, order):
    problem, spots = option(payoff, (0, 400), (None, pb.Linear())), np.linspace(50, 150, 157)
    sizes = np.array([100, 200, 400, 800, 1600])
    errors = [
        worst(
            pb.solve(problem, BOOK, grid=grid(int(m)), steps=m // 5).diff(S, order)(spots),
            exact(kind, spots, order=order),
        )
        for m in sizes
    ]
    assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(2, abs=0.15)


BOOK_CALL = option(CALL, (0, 3 * K), (pb.Dirichlet(0), pb.Dirichlet(S - K * sp.exp(-r * (T - t)))))


@pytest.mark.parametrize(
    ("m", "published"),
    [
        (50, (0.01997, 0.02179, 0.004726)),
        (51, (0.06779, 0.02057, 0.004430)),
        (100, (0.004754, 0.005244, 0.001183)),
    ],
)
def test_semidiscrete_errors_of_the_book(m, published):
    cases = [(pb.Uniform(m), False), (pb.Uniform(m), True), (pb.Sinh(m, K, K / 3), True)]
    for (grid, averaging), figure in zip(cases, published, strict=True):
        price = pb.solve(BOOK_CALL, BOOK, grid={S: grid}, steps=20_000, averaging=averaging)
        assert worst(price.values, exact("call", price.nodes[0])) == pytest.approx(figure, rel=5e-4)


@pytest.mark.parametrize(("m", "least"), [(50, 80.6), (100, 329.5), (200, 1331.8), (400, 5355.1)])
def test_forward_euler_limit_of_the_book(m, least):
    def run(steps):
        return pb.solve(
            BOOK_CALL, BOOK, grid={S: pb.Sinh(m, K, K / 3)}, steps=steps, scheme=pb.Theta(0, 0)
        )

    assert run(int(least) + 1)(100.0) == pytest.approx(exact("call", 100), abs=0.02)
    with pytest.raises(pb.ProblemError, match=f"at least {int(least) + 1} equal steps"):
        run(int(least))


def test_damping_decides_whether_a_digital_gamma_converges():
    spots = np.linspace(90, 110, 201)

    def errors(damping):
        runs = (
            pb.solve(option(DIGITAL), BOOK, grid=m, steps=m // 10, scheme=pb.Theta(0.5, damping))
            for m in (200, 400, 800)
        )
        return [worst(run.diff(S, 2)(spots), exact("digital", spots, order=2)) for run in runs]

    assert orders(errors(0)).max() < 0
    assert orders(errors(2)).max() < 1
    assert orders(errors(4)).min() > 1.8


@pytest.mark.parametrize(
    "data",
    [sp.Heaviside(x - 0.3), sp.Abs(x**3 + x - 0.5) / 2, sp.floor(2.7 * x), sp.sign(sp.cos(5 * x))],
)
def test_kinks_and_jumps_are_found_and_averaged(data):
    """With insulated ends the mean is kept, and cell averages give it to second order."""
    problem = heat(data, (pb.Neumann(0), pb.Neumann(0)), time=(t, 0, 5))
    points = (np.arange(2_000_000) + 0.5) / 2_000_000
    mean = sp.lambdify(x, data)(points).mean()
    assert pb.solve(problem, grid={x: pb.Uniform(47)}, steps=200)(0.5) == pytest.approx(
        mean, abs=2e-4
    )


def test_jumps_of_source_and_of_coefficients_in_time_keep_the_order():
    diffusion = sp.Piecewise((1, t < 0.0371), (sp.Rational(1, 3), True))
    problem = heat(equation=sp.Eq(u.diff(t), diffusion * u.diff(x, 2)))
    truth = np.exp(-(np.pi**2) * (0.0371 + (0.1 - 0.0371) / 3))
    assert_order([pb.solve(problem, grid=m, steps=m)(0.5) - truth for m in (54, 108, 216)])
    heated = heat(0, equation=u.diff(t) - u.diff(x, 2) - sp.Heaviside(x - 0.37), time=(t, 0, 9))
    steady = 0.2 * 0.63**2 / 2
    assert abs(pb.solve(heated, grid={x: pb.Uniform(80)}, steps=99)(0.2) - steady) < 1e-5


@pytest.mark.parametrize("drift", [(0.5 - x), -(x - 0.5)])
def test_result_does_not_depend_on_how_a_term_is_spelled(drift):
    problem = pb.Problem(
        sp.Eq(u.diff(t), drift * u.diff(x)),
        time=(t, 0, 1),
        domain={x: (0, 1)},
        initial=sp.exp(-(x**2)),
    )
    assert pb.solve(problem, grid=400, steps=400)(1.0) == pytest.approx(0.626395, abs=2e-6)


def test_infinite_end_is_cut_far_enough():
    price = pb.solve(option(PUT), BOOK | {sigma: 0.6, T: 10}, grid=4000, steps=1000)
    assert price(100.0) == pytest.approx(34.423052, abs=3e-5)


def test_whole_line_with_smooth_data():
    problem = heat(
        sp.exp(-((x - 10) ** 2)), (None, None), domain={x: (-sp.oo, sp.oo)}, time=(t, 0, 1)
    )
    solution = pb.solve(problem, grid=800, region={x: (8, 12)})
    assert solution(11.0) == pytest.approx(np.exp(-1 / 5) / np.sqrt(5), abs=2e-5)
    with pytest.raises(pb.ProblemError, match="region="):
        solution(13.0)


def test_mixed_rule_gives_an_m_matrix_and_no_oscillation():
    values, grid = BOOK | {sigma: 0.01, r: 0.1}, {S: pb.Uniform(100)}
    problem = option(DIGITAL, (0, 300), (None, pb.Neumann(0)))
    matrix = pb.discretize(problem, values, grid=grid, convection="mixed").matrix().toarray()
    assert (matrix - np.diag(matrix.diagonal())).min() >= 0
    assert np.diff(pb.solve(problem, values, grid=grid, convection="mixed").values).min() > -1e-12
    with pytest.warns(pb.AccuracyWarning, match="Péclet"):
        assert np.diff(pb.solve(problem, values, grid=grid).values).min() < -1e-3
