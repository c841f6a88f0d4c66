"""Newton's method near the zeros at which an equation is singular or stands still."""

import numpy as np
import pytest
import sympy as sp
from shared.common import heat, t, u, worst, x

import parabolix as pb

D, N = pb.Dirichlet, pb.Neumann
WALLS, POINTS = (N(0), N(0)), np.linspace(0, 1, 6)
f = sp.Function("f")(x)


def stated(rate, data, span, ends=WALLS):
    return heat(sp.S(data), ends, equation=u.diff(t) - rate, time=(t, 0, span))


@pytest.mark.parametrize(("shift", "sign"), [(0, 1), (7, -1)])
@pytest.mark.parametrize("power", [1, 2])
def test_a_nearly_empty_rod_fills_up(power, shift, sign):
    """The diffusion vanishes just below the data, and a node that got there would stay."""
    amount = sign * (u - shift)
    rate = amount * (amount ** (power - 1) * u.diff(x)).diff(x)
    ends = sp.Eq(sign * u.diff(x), 10 * (amount - 2)), N(0)
    solution = pb.solve(stated(rate, shift + sign * 0.001, 12, ends), tol=1e-2)
    assert worst(solution(POINTS), shift + 2 * sign) < 1e-2


def test_the_scheme_in_python_has_the_same_guards():
    problem = stated(u * u.diff(x, 2), 0.001, 12, (sp.Eq(u.diff(x), 10 * (u - 2)), N(0)))
    for backend in ("auto", "scipy"):
        assert worst(pb.solve(problem, grid=16, steps=32, backend=backend).values, 2) < 1e-2


@pytest.mark.parametrize("backend", ["auto", "scipy"])
@pytest.mark.parametrize("power", [sp.S.Half, 0.2])
def test_extinction_in_finite_time(power, backend):
    problem = stated(u.diff(x, 2) - u**power, 1, 3)
    solution = pb.solve(problem, tol=1e-3, save=[1], backend=backend)
    assert worst(solution(POINTS), 0) < 1e-3
    assert worst(solution.at(1)(POINTS), float(power ** (1 / (1 - power)))) < 1e-3


def test_a_dead_core_that_forms_in_time():
    problem = stated(u.diff(x, 2) - 12 * sp.sqrt(u), sp.S(1) / 16, 2, (D(1 / 16), N(0)))
    solution = pb.solve(problem, tol=1e-5)
    assert worst(solution(POINTS), np.maximum(0.5 - POINTS, 0) ** 4) < 1e-5
    assert solution.statistics.compiled_steps > 0.9 * solution.statistics.steps


def test_a_sink_may_take_the_diffusion_through_zero():
    solution = pb.solve(stated(u**2 * u.diff(x, 2) - 1, 0.77, 2), grid=8, steps=10)
    assert worst(solution.values, -1.23) < 1e-10


def test_a_removable_singularity_is_no_pole():
    """u′ = −sin(u)/u passes through zero; ∫ u/sin(u) du from −1 to 1 is 2.1195255."""
    problem = stated(u.diff(x, 2) - sp.sin(u) / u, 1, 2.1195255)
    assert pb.solve(problem, tol=1e-5)(0.5) == pytest.approx(-1, abs=1e-5)


def test_a_steady_solution_beyond_a_pole_from_its_guess():
    problem = pb.Problem(
        f.diff(x, 2) + 4 - f - 1 / (f - 1) ** 2 + 1 / 9, domain={x: (0, 1)}, boundary={x: WALLS}
    )
    value = pb.solve(problem, grid=8)(0.5)
    assert 4 - value - 1 / (value - 1) ** 2 + 1 / 9 == pytest.approx(0, abs=1e-9)
