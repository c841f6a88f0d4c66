import matplotlib
import numpy as np
import pytest
import sympy as sp
from shared.common import (
    BLACK_SCHOLES,
    BOOK,
    CALL,
    IN_LOG,
    PUT,
    K,
    S,
    T,
    V,
    american,
    assert_order,
    exact,
    heat,
    option,
    q,
    r,
    sigma,
    t,
    u,
    worst,
    x,
)

import parabolix as pb
from parabolix.operators.banded import Banded
from parabolix.solvers.protocol import Statistics

matplotlib.use("Agg")
BOOK_PUT = BOOK | {r: 0.02, T: 0.5}
ON_THE_BOOKS_DOMAIN = american(PUT, domain=(0, 3 * K), ends=(pb.Dirichlet(K), pb.Dirichlet(0)))
GENERAL = [
    pb.Exact(),
    pb.PolicyIteration(),
    pb.Cryer(),
    pb.ProjectedSOR(),
    pb.Penalty(1e12, tol=1e-13),
]
ONE_FRONT = [pb.BrennanSchwartz(), pb.FrontTracking()]
BUTTERFLY = sp.Max(20 - abs(S - K), 0)
SEVERAL_FRONTS = {
    "straddle": (sp.Abs(S - K), BOOK | {q: 0.06}),
    "butterfly": (BUTTERFLY, BOOK),
    "negative rates": (PUT, BOOK | {r: -0.01, q: -0.03, sigma: 0.1}),
}


@pytest.mark.parametrize("method", GENERAL + ONE_FRONT)
@pytest.mark.parametrize(("payoff", "values"), [(PUT, BOOK), (CALL, BOOK | {q: 0.1})])
def test_exact_methods_agree(method, payoff, values):
    default, chosen = (
        pb.solve(american(payoff), values, grid=150, steps=40, obstacle_method=m)
        for m in (None, method)
    )
    assert worst(chosen.values, default.values) < 1e-9


def tree(payoff, values, steps=4000):
    """A binomial tree, as an independent method."""
    dt, pay = values[T] / steps, sp.lambdify(S, payoff.subs(values))
    up = np.exp(values[sigma] * np.sqrt(dt))
    chance = (np.exp((values[r] - values[q]) * dt) - 1 / up) / (up - 1 / up)
    payoffs = pay(100 * up ** np.arange(-steps, steps + 1.0))
    value = payoffs[::2]
    for n in range(1, steps + 1):
        held = np.exp(-values[r] * dt) * (chance * value[1:] + (1 - chance) * value[:-1])
        value = np.maximum(held, payoffs[n:-n:2])
    return value[0]


@pytest.mark.parametrize(
    ("name", "fronts"), [("straddle", 2), ("butterfly", 2), ("negative rates", 2)]
)
def test_exercise_in_two_pieces_or_away_from_the_edge(name, fronts):
    payoff, values = SEVERAL_FRONTS[name]
    problem = american(payoff)
    price = pb.solve(problem, values, grid=800, steps=200)
    assert price(100.0) == pytest.approx(tree(payoff, values), abs=2e-3)
    assert price.statistics.compiled_steps == price.statistics.steps
    assert price.exercise_boundary()(0).size == fronts
    default, *others = (
        pb.solve(problem, values, grid=100, steps=30, obstacle_method=m).values for m in GENERAL
    )
    assert max(worst(other, default) for other in others) < 1e-9
    for method in ONE_FRONT:
        with pytest.raises(pb.ProblemError, match="not valid here"):
            pb.solve(problem, values, obstacle_method=method)


class Work:
    backend, statistics = pb.Compiled(), Statistics()

    def solve_with(self, matrix, rhs, guess):
        return self.backend.prepare(matrix).solve(rhs, guess)


@pytest.mark.parametrize("seed", range(40))
def test_complementarity_on_random_m_matrices(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(6, 60))
    bands = -random.exponential(size=(3, n)) * 10 ** random.uniform(-1, 1.5)
    bands[0, 0] = bands[2, -1] = 0
    bands[1] = random.uniform(0.2, 2, n) - bands[0] - bands[2]
    matrix, rhs, floor = Banded(bands, (n,)), random.normal(size=n), random.normal(size=n)
    methods = GENERAL
    if seed % 2:  # A right-hand side whose solution has one front.
        held = (np.arange(n) < random.integers(n))[:: random.choice([-1, 1])]
        rhs = matrix @ (floor + ~held * random.uniform(0.1, 1, n)) - held * random.uniform(
            0.1, 1, n
        )
        methods = [*GENERAL, pb.BrennanSchwartz()]
    for method in methods:
        solution = method.solve(Work(), matrix, rhs.copy(), floor, np.zeros(n))
        assert np.abs(np.minimum(matrix @ solution - rhs, solution - floor)).max() < 1e-9


def test_put_of_the_book():
    price = pb.solve(american(PUT), BOOK_PUT, grid=4000, steps=1000)
    assert price(100.0) == pytest.approx(6.597747, abs=4e-6)
    boundary = price.exercise_boundary()
    # QuantLib's integral-equation engine leaves the payoff at this spot.
    assert boundary(0) == pytest.approx([73.3116], abs=0.001)
    assert boundary.plot().lines[0].get_ydata()[0] == pytest.approx(100, abs=0.3)
    assert price.diff(t)(60.0) == pytest.approx(0, abs=1e-9)


def test_boundary_is_located_finer_than_a_cell():
    for m in range(100, 140, 7):
        price = pb.solve(ON_THE_BOOKS_DOMAIN, BOOK_PUT, grid={S: pb.Uniform(m)}, steps=100)
        assert abs(price.exercise_boundary()(0)[0] - 73.3116) < 0.1 * 300 / m


@pytest.mark.parametrize(
    ("method", "order"), [(None, 2), (pb.Penalty(), 2), (pb.ExplicitPayoff(), 1)]
)
def test_order_in_time_on_graded_steps(method, order):
    def error(m):
        grid, spots = {S: pb.Sinh(m, K, K / 3)}, np.linspace(80, 125, 46)
        run = pb.solve(
            ON_THE_BOOKS_DOMAIN, BOOK_PUT, grid=grid, steps=m // 2, obstacle_method=method
        )
        if isinstance(method, pb.Penalty):
            assert run.statistics.obstacle_iterations / run.statistics.steps == pytest.approx(
                1.3, abs=0.1
            )
        return worst(
            run(spots), pb.solve(ON_THE_BOOKS_DOMAIN, BOOK_PUT, grid=grid, steps=20 * m)(spots)
        )

    assert_order([error(m) for m in (100, 200, 400, 800)], order, 0.25)


def test_ikonen_toivanen_beats_the_explicit_payoff():
    exact_run, split, explicit = (
        pb.solve(american(PUT), BOOK, steps=pb.Steps(200), obstacle_method=m)(100.0)
        for m in (None, pb.IkonenToivanen(), pb.ExplicitPayoff())
    )
    assert 0 < abs(split - exact_run) < abs(explicit - exact_run) / 3


CALLS = [
    (BOOK | {r: 0.03, q: 0.03, sigma: 0.4, T: 0.5}, 11.108566, 0.609),
    (BOOK | {r: 0.03, q: 0.07, sigma: 0.4, T: 3}, 20.793330, 0.696),
]


def call_on_a_small_domain(low, condition):
    payoff = K * sp.Max(sp.exp(x) - 1, 0)
    return pb.Problem(
        IN_LOG,
        time=(t, 0, T),
        domain={x: (low, 0.8)},
        terminal=payoff,
        obstacle=payoff,
        boundary={x: (condition, pb.Dirichlet(payoff))},
    )


@pytest.mark.parametrize("low", [-1, -0.2])
@pytest.mark.parametrize(("values", "price", "front"), CALLS)
def test_calls_of_ehrhardt_and_mickens(values, price, front, low):
    solution = pb.solve(
        call_on_a_small_domain(low, pb.Transparent()), values, grid=4000, steps=3000
    )
    assert solution(0.0) == pytest.approx(price, abs=4e-6)
    assert solution.exercise_boundary()(0) == pytest.approx([front], abs=6e-4)


@pytest.mark.parametrize(
    "method", [None, pb.FrontTracking(), pb.ProjectedSOR(), pb.IkonenToivanen()]
)
@pytest.mark.parametrize(
    ("condition", "within"),
    [
        (pb.EhrhardtMickens(), 1e-3),
        (pb.EhrhardtMickens(exponentials=30), 1e-3),
        (pb.TordeuxVoltchkova(20), 5e-3),
        (pb.HanWu(), 2e-3),
        (pb.Mayfield(), 3e-2),
    ],
)
def test_obstacle_with_each_transparent_condition(condition, within, method):
    values, price, _ = CALLS[0]
    solution = pb.solve(
        call_on_a_small_domain(-0.2, condition), values, grid=200, steps=400, obstacle_method=method
    )
    assert solution(0.0) == pytest.approx(price, abs=within)


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_exercise_at_or_beyond_a_transparent_end_is_an_error(backend):
    both = (pb.Transparent(),) * 2
    for payoff, domain, values in [
        (PUT, (90, 120), BOOK),
        (PUT, (50, 120), BOOK),
        (CALL, (80, 120), BOOK | {q: 0.02}),
    ]:
        with pytest.raises(pb.ProblemError, match="obstacle binds at or beyond"):
            pb.solve(american(payoff, domain=domain, ends=both), values, backend=backend)
    # The obstacle is a subsolution outside, yet a sink inside drags the end below it.
    sunk = heat(
        1,
        both,
        obstacle=0.9,
        equation=u.diff(t) - u.diff(x, 2) + 9 * sp.Heaviside(0.3 - abs(x - 0.5)),
    )
    assert pb.solve(sunk, backend=backend).values.min() == pytest.approx(0.9)
    never = pb.solve(american(CALL, domain=(80, 120), ends=both), BOOK, backend=backend)
    assert never(100.0) == pytest.approx(exact("call", 100), abs=2e-4)


def test_gamma_does_not_ring():
    values = {r: 0.132976, q: 0.012945, sigma: 0.214675, K: 7.672765, T: 601 / 365}
    for m, n in [(800, 100), (3200, 50), (10_000, 25)]:
        price = pb.solve(american(PUT), values, grid=m, steps=n)
        greeks = [price.diff(S, order)(7.050932) for order in range(3)]
        assert greeks == pytest.approx([0.71841, -0.6357, 0.577], abs=1.5e-3)
        gamma = price.diff(S, 2)(np.linspace(6.7, 14, 3000))
        assert gamma.min() > 0
        assert np.diff(gamma).max() < 0
        assert price.diff(S, 2).values.min() > -1e-6


@pytest.mark.parametrize(
    ("values", "spot", "symbols", "right"),
    [
        (BOOK | {sigma: 0.2, T: 7 / 365}, 100, [(S, 0), S, (S, 2)], [1.152969, 0.519329, 0.143869]),
        (BOOK | {r: 0, sigma: 0.16, K: 500, T: 12 / 365}, 505, [(S, 0), t], [8.654333, -83.3866]),
    ],
)
def test_short_american_calls(values, spot, symbols, right):
    price = pb.solve(american(CALL), values, grid=4000, steps=400)
    assert [price.diff(symbol)(spot) for symbol in symbols] == pytest.approx(right, rel=1e-5)


def test_exercise_window():
    problem = option(PUT, obstacle=pb.Obstacle(PUT, (358 / 365, 1)))
    assert pb.solve(problem, BOOK, grid=1600, steps=800)(80.0) == pytest.approx(18.3311, abs=1e-4)


def test_window_that_closes_before_expiry_lies_between_bermudan_and_american():
    windowed = pb.solve(option(PUT, obstacle=pb.Obstacle(PUT, (0, 0.5))), BOOK)(90.0)
    dense = pb.solve(
        option(PUT, events=[pb.Event(np.linspace(0, 0.5, 201), sp.Max(V, PUT))]), BOOK, steps=2000
    )(90.0)
    assert dense < windowed < dense + 0.01 < pb.solve(american(PUT), BOOK)(90.0)


def test_obstacle_that_moves_in_time():
    """Without discounting in the equation, the discounted payoff gives the same put."""
    payoff = PUT * sp.exp(-r * t)
    problem = option(payoff.subs(t, T), obstacle=payoff).replace(equation=BLACK_SCHOLES + r * V)
    assert pb.solve(problem, BOOK, grid=2000, steps=500)(100.0) == pytest.approx(7.974482, abs=2e-5)


def test_dirichlet_value_gives_way_to_the_obstacle():
    european_end = pb.Dirichlet(K * sp.exp(-r * (T - t)))
    price = pb.solve(american(PUT, domain=(0, 400), ends=(european_end, pb.Dirichlet(0))), BOOK)
    assert price.values[:3] == pytest.approx(100 - price.nodes[0][:3])


@pytest.mark.parametrize(
    "method",
    [
        pb.PolicyIteration(max_iterations=1),
        pb.Penalty(max_iterations=1),
        pb.ProjectedSOR(max_iterations=2),
    ],
)
def test_an_iteration_that_does_not_converge_is_an_error(method):
    with pytest.raises(pb.SolverError, match="did not"):
        pb.solve(american(PUT), BOOK, steps=5, obstacle_method=method)
