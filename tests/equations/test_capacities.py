"""A coefficient of the unknown on the time derivative: latent heat and water content."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import trapezoid
from scipy.special import erf
from shared.common import heat, t, u, worst, x, y

import parabolix as pb

D, N = pb.Dirichlet, pb.Neumann
d, latent, c = sp.Symbol("d"), sp.Symbol("latent"), sp.Function("c")
WIDTH = 2e-3
PEAKS = {
    "Gaussian": (sp.exp(-((u / d) ** 2)) / (d * sp.sqrt(sp.pi)), lambda u: erf(u / WIDTH) / 2),
    "box": (
        sp.Piecewise((1 / (2 * d), abs(u) < d), (0, True)),
        lambda u: np.clip(u / WIDTH, -1, 1) / 2,
    ),
    "sech": (sp.cosh((u - 0.01) / d) ** -2 / (2 * d), lambda u: np.tanh((u - 0.01) / WIDTH) / 2),
    "table": (
        c(u) + 0 * d,
        lambda u: (s := np.clip(u / WIDTH, -1, 1)) - s * abs(s) / 2,
    ),
}
HAT = pb.Table([-WIDTH, 0, WIDTH], [0, 1 / WIDTH, 0])


def values_for(problem, **more):
    given = {d: WIDTH, **more}
    return {p: given.get(p, given.get(p.name)) for p in problem.parameters} | (
        {c: HAT} if problem.equation.has(c) else {}
    )


@pytest.mark.parametrize("scheme", [None, pb.Theta(), pb.IMEX()], ids=str)
@pytest.mark.parametrize("name", PEAKS)
def test_enthalpy_is_conserved_on_a_coarse_grid(name, scheme):
    """A flux of 4 leaves through one end, and freezes more than half of the rod."""
    peak, primitive = PEAKS[name]
    equation = (1 + 5 * peak) * u.diff(t) - sp.Derivative(u.diff(x), x)
    problem = heat(sp.S.Half, (N(4), N(0)), equation=equation, time=(t, 0, 1))
    solution = pb.solve(problem, values_for(problem), grid=pb.Uniform(12), steps=5, scheme=scheme)
    enthalpy = solution.values + 5 * primitive(solution.values)
    assert trapezoid(enthalpy, *solution.nodes) == pytest.approx(0.5 + 2.5 - 4, abs=1e-7)


@pytest.mark.parametrize("name", ["Gaussian", "box", "table"])
def test_water_freezes_as_in_neumanns_solution(name):
    equation = (2e6 + 3.34e8 * PEAKS[name][0]) * u.diff(t) - 2 * u.diff(x, 2)
    problem = heat(5, (D(-10), N(0)), equation=equation, time=(t, 0, 3600), domain={x: (0, 0.3)})
    solution = pb.solve(problem, values_for(problem), tol=0.05)
    assert solution(0.01) == pytest.approx(-4.816, abs=0.05)
    assert solution.statistics.compiled_steps == solution.statistics.steps


def test_a_capacity_that_is_zero_on_a_branch_that_is_not_reached():
    equation = sp.Piecewise((1, u < 0), (0, True)) * u.diff(t) - u.diff(x, 2)
    solution = pb.solve(heat(-2, (D(-1), D(-1)), equation=equation), tol=1e-5)
    assert solution(0.5) == pytest.approx(-1.474487, abs=1e-5)


def soil(suction, top, span):
    """Infiltration into Haverkamp's sand, and the water content as a function."""
    water = sp.Piecewise((0.075 + 0.212 / (1 + suction**3.96 / 1.611e6), u < 0), (0.287, True))
    conductivity = sp.Piecewise((0.00944 / (1 + suction**4.74 / 1.175e6), u < 0), (0.00944, True))
    flux = conductivity * (u.diff(x) + 1)
    equation = sp.Derivative(water, t) - sp.Derivative(flux, x)
    ends = sp.Eq(flux, 0), top(flux)
    problem = heat(-61.5, ends, equation=equation, time=(t, 0, span), domain={x: (0, 40)})
    return problem, sp.lambdify(x, water.subs(u, x))


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_rain_that_saturates_the_soil_is_all_stored(backend):
    problem, water = soil(-u, lambda flux: sp.Eq(flux, 0.03), 100)
    solution = pb.solve(problem, grid=pb.Uniform(40), steps=25, backend=backend)
    assert solution(40) > 0
    assert trapezoid(water(solution.values) - water(-61.5), *solution.nodes) == pytest.approx(3)


def test_abs_of_a_negative_head_is_the_suction():
    one, other = (
        pb.solve(soil(suction, lambda _: D(-20.7), 360)[0], grid=50, steps=20)
        for suction in (-u, abs(u))
    )
    assert worst(one.values, other.values) < 1e-8
    assert other.statistics.linear_solves == pytest.approx(one.statistics.linear_solves, rel=0.1)


def test_a_jump_in_what_is_stored_is_refused():
    with pytest.raises(pb.ProblemError, match="branches of a function of the unknown must meet"):
        heat(equation=sp.Derivative(u + sp.Piecewise((0, u < 0), (1, True)), t) - u.diff(x, 2))


def test_layers_that_melt_at_different_temperatures():
    melting = sp.Piecewise((0, x < 0.5), (1, True))
    capacity = 1 + sp.exp(-(((u - melting) / 0.01) ** 2)) / (0.01 * sp.sqrt(sp.pi))
    equation = capacity * u.diff(t) - sp.Derivative(u.diff(x), x) - 5 * sp.Heaviside(1 - t)
    solution = pb.solve(heat(-1, (N(0), N(0)), equation=equation, time=(t, 0, 9)), grid=8, steps=40)
    assert worst(solution.values, -1 + 5 - 1) < 1e-6


def test_a_plate_that_is_heated_far_beyond_its_data():
    w = sp.Function("w")(x, y, t)
    problem = pb.Problem(
        (1 + 3 * w**2) * w.diff(t) - w.diff(x, 2) - w.diff(y, 2) - 1010,
        time=(t, 0, 1),
        domain={x: (0, 1), y: (0, 1)},
        initial=0,
        boundary={x: (N(0), N(0)), y: pb.Periodic()},
    )
    solution = pb.solve(problem, grid=4, steps=3)
    assert worst(solution.values, 10) < 1e-7
    assert solution.diff(t)(0.5, 0.5) == pytest.approx(1010 / 301)


def test_derivatives_by_the_parameters_of_a_peak():
    equation = (1 + latent * PEAKS["Gaussian"][0]) * u.diff(t) - u.diff(x, 2)
    problem, values = heat(1, (D(-2), N(0)), equation=equation), {d: 0.3, latent: 2.0}
    options = {"grid": pb.Uniform(20), "steps": 10}
    gradient = pb.solve(problem, values, **options).gradient(0.2)
    for p, value in values.items():
        above, below = (
            pb.solve(problem, values | {p: value + step}, **options)(0.2) for step in (1e-4, -1e-4)
        )
        assert gradient[p] == pytest.approx((above - below) / 2e-4, rel=1e-4)


def test_a_capacity_that_turns_negative_is_an_error():
    problem = heat(0, (N(0), N(0)), equation=(1 - u) * u.diff(t) - u.diff(x, 2) - 10)
    with pytest.raises(pb.SolverError, match=r"time 0\.0(49|5)"):
        pb.solve(problem, grid=8, steps=20)


@pytest.mark.parametrize(
    ("melting", "scheme"), [(x / 10, None), (t, None), (0, pb.Douglas())], ids=str
)
def test_a_peak_that_is_not_integrated_is_warned_of(melting, scheme):
    equation = (1 + PEAKS["Gaussian"][0].subs(u, u - melting)) * u.diff(t) - u.diff(x, 2)
    problem = heat(1, (D(-2), N(0)), equation=equation)
    with pytest.warns(pb.AccuracyWarning, match="a step may pass over"):
        pb.solve(problem, {d: 1e-6}, grid=8, steps=4, scheme=scheme)


def test_melting_by_the_enthalpy_meets_its_tolerance():
    equation = u.diff(t) - sp.Derivative(sp.Max(u - 1, 0), x, 2)
    problem = heat(0, (D(2), D(0)), equation=equation, time=(t, 0, 1), domain={x: (0, 2)})
    for scheme in (None, pb.Theta()):
        solution = pb.solve(problem, region={x: 0.5}, tol=3e-3 if scheme else 1e-4, scheme=scheme)
        assert solution(0.5) == pytest.approx(1.553923, abs=solution.error)
