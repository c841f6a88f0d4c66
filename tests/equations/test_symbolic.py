import pickle

import numpy as np
import pytest
import sympy as sp
from shared.common import (
    BLACK_SCHOLES,
    BOOK,
    CALL,
    PUT,
    K,
    S,
    T,
    V,
    american,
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

h = sp.Symbol("h", positive=True)


@pytest.mark.parametrize(
    ("derivative", "offsets"),
    [(1, [-1, 1]), (2, [-1, 0, 1]), (1, [0, 1, 2]), (3, [-2, -1, 0, 1, 3])],
)
def test_stencil_error_is_the_first_term_that_taylor_leaves(derivative, offsets):
    rule = pb.stencil(derivative, offsets)
    remainder = 1 - sum(w * sp.exp(p) for w, p in zip(rule.weights, rule.points, strict=True))
    factor, _ = rule.error.as_independent(x)
    assert sp.simplify(remainder.as_leading_term(h) - factor) == 0


def test_stencil_on_uneven_points_is_formula_b():
    a, b = sp.symbols("a b", positive=True)
    rule = pb.stencil(1, [-a, 0, b], 1)
    expected = (-b / (a * (a + b)), (b - a) / (a * b), a / (b * (a + b)))
    assert [sp.simplify(w - e) for w, e in zip(rule.weights, expected, strict=True)] == [0, 0, 0]
    assert r"\frac{d}{d x}" in rule.latex()


@pytest.mark.parametrize("offsets", [[0, 1], [0, 0, 1]])
def test_stencil_needs_enough_distinct_offsets(offsets):
    with pytest.raises(pb.ProblemError, match="at least 3 offsets"):
        pb.stencil(2, offsets)


@pytest.mark.parametrize("side", ["low", "high"])
@pytest.mark.parametrize("condition", [pb.Neumann(3), pb.Robin(2, 5, 1), pb.Linear(), None])
def test_printed_row_is_the_assembled_row(side, condition):
    diffusion = x * (1 - x) if condition is None else 1 + x
    equation = sp.Eq(u.diff(t), diffusion * u.diff(x, 2) + (1 - 3 * x) * u.diff(x) - u + 7)
    problem = heat(ends=(condition, condition), equation=equation)
    system = pb.discretize(problem, grid={x: pb.Uniform(10)})
    rate = pb.row(problem, side).rhs.subs({h: sp.Rational(1, 10), sp.Symbol("M"): 10})
    values = [sp.IndexedBase("u")[i] for i in range(11)]
    index = 0 if side == "low" else 10
    printed = np.array([rate.diff(value) for value in values], dtype=float)
    assert printed == pytest.approx(system.matrix(0).toarray()[index])
    assert float(rate.subs(dict.fromkeys(values, 0))) == pytest.approx(system.forcing(0)[index])


BOUNDED = option(CALL, (20, 400), (pb.Dirichlet(0), pb.Neumann(sp.exp(-q * (T - t)))))
CHANGES = {
    "log": lambda problem: pb.log_price(problem, scale=K),
    "reverse": pb.reverse_time,
    "discount": pb.discount,
    "chained": lambda problem: pb.discount(pb.reverse_time(pb.log_price(problem))),
    "heat": lambda problem: pb.to_heat(problem, scale=K),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "problem", [BOUNDED, option(CALL), option(CALL, (20, 400), (pb.Linear(), pb.Linear()))]
)
def test_change_of_variables_carries_the_answer_along(change, problem):
    values, spots = BOOK | {q: 0.02}, np.array([80.0, 100, 125])
    price = pb.solve(CHANGES[change](problem), values, grid=1600, steps=200, save=[0]).original
    for order in range(3):
        assert worst(price.diff(S, order)(spots), exact("call", spots, values, order)) < 2e-4
    later, sooner = (exact("call", spots, values | {T: 1 + shift}) for shift in (-1e-5, 1e-5))
    assert worst(price.diff(t)(spots), (later - sooner) / 2e-5) < 1e-3
    assert price.time == pytest.approx(0, abs=1e-12)


def test_black_scholes_becomes_exactly_the_heat_equation():
    problem = pb.to_heat(BOUNDED, scale=K)
    v, (tau, start, end) = problem.unknown, problem.time
    assert problem.equation == sp.Eq(v.diff(tau), v.diff(x, 2))
    assert (start, sp.simplify(end - sigma**2 * T / 2)) == (0, 0)
    assert isinstance(problem.boundary[x][1], pb.Robin)


def test_change_of_variables_carries_obstacle_and_events():
    dividend = pb.Event(0.4, V.subs(S, 0.97 * S))
    problem = american(PUT, events=[dividend])
    direct = pb.solve(problem, BOOK, grid=1600, steps=400)
    changed = pb.solve(pb.to_heat(problem, scale=K), BOOK, grid=1600, steps=400).original
    assert changed(100.0) == pytest.approx(direct(100.0), abs=3e-4)


def test_falling_map_swaps_the_ends():
    problem = heat(x**2, (pb.Dirichlet(2 * t), pb.Neumann(2)))
    w = sp.Symbol("w")
    solution = pb.solve(
        pb.change_variables(problem, {x: (w, 1 - 2 * w)}), grid=20, steps=5
    ).original
    assert solution.values == pytest.approx(solution.nodes[0] ** 2 + 0.2)


def test_spellings_of_one_equation_agree():
    k, ends = 1 + x**2, (pb.Dirichlet(0), pb.Neumann(1))
    swapped = sp.Function("w")(t, x)
    spellings = [
        sp.Eq(u.diff(t), k * u.diff(x, 2) + 2 * x * u.diff(x) + 1),
        sp.Eq(sp.Derivative(k * sp.Derivative(u, x), x) + 1.0, u.diff(t)),
        (u.diff(t) - (k * u.diff(x)).diff(x) - 1) * (2 + x + t),
        sp.expand((swapped.diff(t) - (k * swapped.diff(x)).diff(x) - 1) / k),
    ]
    first, *others = (
        pb.solve(heat(x, ends, equation=e), grid=30, steps=8).values for e in spellings
    )
    assert max(worst(other, first) for other in others) < 1e-12


def test_problem_is_immutable_and_pickles():
    problem = pb.log_price(american(PUT))
    with pytest.raises(AttributeError, match="immutable"):
        problem.initial = 0
    with pytest.raises(TypeError):
        problem.domain[x] = (0, 1)
    copy = pickle.loads(pickle.dumps(problem))
    assert pb.solve(copy, BOOK).original(100.0) == pb.solve(problem, BOOK).original(100.0)
    assert "obstacle=" in repr(problem)
    assert r"\geq" in problem._repr_latex_()


def test_to_heat_takes_float_coefficients():
    numeric = option(CALL).replace(equation=BLACK_SCHOLES.subs({sigma: 0.4, r: 0.03}))
    values = {q: 0.01, K: 100, T: 0.7}
    solved = pb.solve(pb.to_heat(numeric, scale=100), values, grid=800).original
    assert solved(100) == pytest.approx(
        exact("call", 100, values | {sigma: 0.4, r: 0.03}), abs=1e-3
    )
