"""Problems on which all grids once agreed on a wrong number: ends, cuts, fronts and still axes."""

import numpy as np
import pytest
import sympy as sp
from scipy.special import gammainc
from shared.common import heat, t, u, x, y
from shared.families import attempts
from shared.families import shared_mistakes as cases

import parabolix as pb

D, LINE = pb.Dirichlet, {x: (-sp.oo, sp.oo)}
MARKET = {cases.a: 0.03, cases.b: 0.01, cases.c: 0.25, cases.T: 1.0}


@pytest.mark.parametrize("family", cases.FAMILIES)
def test_a_seeded_case_of_each_family(family):
    outcome = attempts.attempt_shared(family, 1)
    assert outcome.ratio <= 1
    assert not outcome.default_is_silently_off


def test_a_solution_like_a_fractional_power_at_an_end():
    values = {cases.a: 1, cases.b: 0.55, cases.T: 1}
    solution = pb.solve(cases.FRACTIONAL, values, region={x: (0.5, 2)}, tol=1e-3)
    points = np.linspace(0.5, 2, 4)
    assert solution(points) == pytest.approx(gammainc(0.45, points), abs=1e-3)


@pytest.mark.parametrize(("tol", "within"), [(None, 0.02), (1e-3, 1e-3)])
def test_an_axis_that_only_events_move(tol, within):
    solution = pb.solve(cases.LOOKBACKS[12], MARKET, region={x: 100, y: 100}, tol=tol)
    assert solution(100, 100) == pytest.approx(15.727774, abs=within)


def test_uneven_convergence_at_a_front():
    equation = u.diff(t) - sp.Derivative(sp.Max(u - 1, 0), x, 2)
    problem = heat(sp.S.Zero, (D(2), D(0)), equation=equation, time=(t, 0, 1), domain={x: (0, 2)})
    assert pb.solve(problem, region={x: 0.5}, tol=1e-3)(0.5) == pytest.approx(1.553923, abs=1e-3)


def test_the_default_grid_tests_the_cut_of_a_steady_problem():
    values = {cases.a: 0.05, cases.b: 0.045, cases.c: 0.3}
    assert pb.solve(cases.PERPETUITY, values, region={x: 100})(100) == pytest.approx(20000)


def test_a_value_at_infinity_that_no_solution_has():
    problem = pb.Problem(cases.f.diff(x, 2), domain={x: (0, sp.oo)}, boundary={x: (D(0), D(1))})
    with pytest.raises(pb.SolverError, match="cut"):
        pb.solve(problem)


def test_a_drift_that_goes_far_and_comes_back():
    equation = u.diff(t) - 0.0022 * u.diff(x, 2) + 20 * sp.cos(2 * sp.pi * t) * u.diff(x)
    problem = pb.Problem(equation, time=(t, 0, 1), domain=LINE, initial=sp.exp(-2 * x**2))
    found = pb.solve(problem, region={x: (-0.5, 0.5)})(0)
    assert found == pytest.approx((1 + 8 * 0.0022) ** -0.5, abs=2e-3)


@pytest.mark.parametrize("slope", [0.37, -2.3])
def test_a_source_that_jumps_aslant_has_its_whole_area(slope):
    """Under a nonlinear diffusion, in a closed box."""
    w, walls = cases.w, (pb.Neumann(0), pb.Neumann(0))
    source = sp.Piecewise((1, y - 0.5 < slope * (x - 0.5)), (0, True))
    spreading = sum(sp.Derivative((1 + w) * w.diff(each), each) for each in (x, y))
    problem = pb.Problem(
        w.diff(t) - spreading - source,
        time=(t, 0, 1),
        domain={x: (0, 1), y: (0, 1)},
        initial=0,
        boundary={x: walls, y: walls},
    )
    solution = pb.solve(problem, grid={x: pb.Uniform(8), y: pb.Uniform(11)}, steps=4)
    mass = np.trapezoid(np.trapezoid(solution.values, solution.nodes[1]), solution.nodes[0])
    assert mass == pytest.approx(0.5, abs=1e-8)


def test_coarse_cells_hide_how_far_the_cut_of_a_steady_problem_reaches():
    values, spot = {cases.a: 0.0307866, cases.b: 0.0029935, cases.c: 0.34925}, 2.97544
    found = pb.solve(cases.PERPETUITY, values, region={x: spot}, tol=0.0166)(spot)
    assert found == pytest.approx(spot / (0.0307866 - 0.0029935), abs=0.0166)


def test_all_grids_overshoot_an_extinction_alike():
    assert attempts.attempt_shared("extinction", 5012, is_respelled=True).ratio <= 1
