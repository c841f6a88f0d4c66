"""What fails by the first choice of scheme gets another, or an error that names the cause."""

import numpy as np
import pytest
import sympy as sp
from shared.common import BOOK, CALL, S, T, american, exact, heat, sigma, t, u, worst, x

import parabolix as pb

D, N, RING = pb.Dirichlet, pb.Neumann, pb.Periodic()
v, f, c = sp.Function("v")(x, t), sp.Function("f")(x), sp.Symbol("c")


def stated(rate, data, span, ends, domain=(0, 1)):
    return heat(data, ends, equation=u.diff(t) - rate, time=(t, 0, span), domain={x: domain})


def waves(rates, data, span, domain=(0, 1), boundary=None):
    return pb.Problem(
        [u.diff(t) - rates[0], v.diff(t) - rates[1]],
        time=(t, 0, span),
        domain={x: domain},
        initial={u: data, v: 0},
        boundary=boundary or {u: {x: RING}, v: {x: RING}},
    )


def test_a_box_that_nothing_diffuses_is_upwinded():
    box = sp.Piecewise((1, (x > 2) & (x < 4)), (0, True))
    problem = stated(-u.diff(x), box, 5, (D(0), None), (0, 20))
    assert pb.solve(problem, region={x: (7.5, 8.5)}, tol=1e-2)(8) == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("tol", [None, 1e-2])
def test_a_step_leaves_no_ripples_behind_it(tol):
    problem = stated(2 * u.diff(x), sp.Heaviside(x - 15), 3, (None, D(1)), (0, 20))
    assert pb.solve(problem, region={x: 12}, tol=tol)(12) == pytest.approx(1, abs=1e-2)


def test_a_flow_without_shocks_gets_second_order():
    solution = pb.solve(stated(-u * u.diff(x), x, 6, (D(0), D(1 / (1 + t)))), tol=1e-5, budget=1e8)
    assert worst(solution.values, solution.nodes[0] / 7) < 1e-5


def test_a_flow_with_a_shock_stays_monotone():
    step = sp.Piecewise((1, x < 0.2), (0, True))
    problem = stated(-u * u.diff(x), step, 1, (D(1), None))
    solution = pb.solve(problem, region={x: (0.4, 0.6)}, tol=1e-3)
    assert worst(solution(np.linspace(0.4, 0.6, 9)), 1) < 1e-3


def test_sound_that_crosses_a_pipe_several_times():
    walls = {v: {x: (D(0), D(0))}}
    problem = waves((-v.diff(x), -25 * u.diff(x)), sp.exp(-(x**2)), 10, (-8, 8), walls)
    assert pb.solve(problem, tol=1e-2)[u](2) == pytest.approx(0.5, abs=1e-2)


def test_waves_on_a_fine_grid_with_long_steps():
    problem = waves((v.diff(x), u.diff(x)), sp.sin(2 * sp.pi * x), 0.1)
    found = pb.solve(problem, grid=10000, steps=10)[u](0.25)
    assert found == pytest.approx(np.cos(0.2 * np.pi), abs=5e-3)


def test_a_system_that_is_ill_posed():
    problem = waves((v.diff(x), -u.diff(x)), sp.sin(2 * sp.pi * x), 0.1)
    with pytest.raises(pb.ProblemError, match=r"ill.posed"):
        pb.solve(problem, grid=400, steps=200)


def test_a_ring_that_settles_at_once():
    solution = pb.solve(stated(1e8 * u.diff(x, 2), x / 50, 1, RING, (0, 50)), tol=1e-5)
    assert worst(solution.values, 0.5) < 1e-5


def test_a_pole_in_the_range_of_a_control():
    problem = heat(equation=u.diff(t) - u.diff(x, 2) - pb.Sup(u / c, {c: (0, 1)}))
    with pytest.raises(pb.SolverError, match="keeps clear of the pole"):
        pb.solve(problem)


def test_a_steady_equation_with_a_pole_is_as_its_multiple():
    found = [
        pb.solve(pb.Problem(equation, domain={x: (0, 1)}, boundary={x: (N(0), D(1))}), tol=1e-4)
        for equation in (
            f.diff(x, 2) + f.diff(x) / x - 2 * f**4 / x,
            x * f.diff(x, 2) + f.diff(x) - 2 * f**4,
        )
    ]
    assert found[0](0.5) == pytest.approx(found[1](0.5), abs=2e-4)


def test_the_default_grid_takes_the_steps_that_a_compressing_drift_needs():
    """The density has settled in each well, and by symmetry they share the mass."""
    rate = u.diff(x, 2) - sp.Derivative((9 * x - x**3) * u, x)
    solution = pb.solve(stated(rate, sp.exp(-(x**2)), 2, (D(0), D(0)), (-5, 5)))
    points = np.linspace(-5, 5, 2001)
    shape = np.exp(4.5 * points**2 - points**4 / 4)
    expected = np.sqrt(np.pi) * np.exp(81 / 4) / np.trapezoid(shape, points)
    assert solution(3) == pytest.approx(expected, rel=0.01)


def test_an_obstacle_that_is_never_touched_costs_no_order():
    values = BOOK | {sigma: 2.0, T: 4.0}
    solution = pb.solve(american(CALL), values, region={S: 100}, tol=1e-6)
    assert solution(100) == pytest.approx(exact("call", 100, values), abs=1e-6)


def test_a_function_that_has_no_derivative_by_the_unknown():
    with pytest.raises(pb.ProblemError, match="cannot differentiate besselj"):
        pb.solve(heat(equation=u.diff(t) - u.diff(x, 2) - sp.besselj(u, 1)))
