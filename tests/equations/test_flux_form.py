"""Interfaces, conservation, point masses and integrals."""

import numpy as np
import pytest
import sympy as sp
from shared.common import assert_order, heat, t, u, worst, x, y

import parabolix as pb

D, N = pb.Dirichlet, pb.Neumann
WALLS = (N(0), N(0))
a, m = sp.symbols("a m")
f, g, w = sp.Function("f")(x), sp.Function("g")(x, y), sp.Function("w")(x, y, t)


def layers(below, above, at=0.5):
    return sp.Piecewise((below, x < at), (above, True))


SLAB = pb.Problem(
    sp.Eq(layers(1, 4) * u.diff(t), sp.Derivative(layers(1, 0.1) * u.diff(x), x)),
    time=(t, 0, 0.5),
    domain={x: (0, 1)},
    initial=0,
    boundary={x: (D(1), D(0))},
)
POINTS, SERIES = (
    [0.25, 0.5, 0.6, 0.75],
    [0.854295594224, 0.719917063343, 0.306418672825, 0.04528029165],
)


def test_two_layers_are_of_second_order():
    found = [pb.solve(SLAB, grid=pb.Uniform(n), steps=n)(POINTS) for n in (40, 80, 160)]
    assert_order([worst(each, SERIES) for each in found])
    assert worst(pb.solve(SLAB, tol=1e-6)(POINTS), SERIES) < 1e-6


def test_an_interface_between_two_nodes_keeps_its_flux():
    problem = pb.Problem(
        sp.Derivative(layers(1, 0.1, a) * f.diff(x), x),
        domain={x: (0, 1)},
        boundary={x: (D(1), D(0))},
    )
    solution, flux = pb.solve(problem, {a: 0.437}, grid=pb.Uniform(10)), 1 / (0.437 + 5.63)
    assert worst(solution.values[:5], 1 - flux * solution.nodes[0][:5]) < 1e-13
    pinned = pb.solve(problem, {a: 0.437}, grid=10)
    assert worst(pinned.diff(x)([0.43, 0.44]), [-flux, -10 * flux]) < 1e-11
    assert pinned.diff(a)(0.2) == pytest.approx(-0.2 * 9 * flux**2, rel=1e-6)


def test_two_bodies_in_contact_meet_at_the_mean_by_effusivity():
    problem = SLAB.replace(initial=layers(1, 0), time=(t, 0, 0.005), boundary={x: WALLS})
    assert pb.solve(problem)(0.5) == pytest.approx(1 / (1 + 0.4**0.5), abs=2e-5)


@pytest.mark.parametrize("power", [1, 2])
def test_layers_in_a_cylinder_and_in_a_sphere(power):
    flux = x**power * layers(2, 1) * f.diff(x)
    problem = pb.Problem(
        sp.Derivative(flux, x) / x**power + 1, domain={x: (0, 1)}, boundary={x: (N(0), D(0))}
    )
    centre = (0.75 + 0.25 / 2) / (2 * power + 2)
    assert pb.solve(problem, tol=1e-8)(0) == pytest.approx(centre, abs=1e-8)


@pytest.mark.parametrize("derivative", [sp.Derivative, sp.diff])
def test_a_kinked_conductivity_with_a_centre(derivative):
    k = 1 + sp.Max(x - 0.4, 0)
    equation = u.diff(t) - derivative(x * k * u.diff(x), x) / x - 1
    problem = heat(0, (N(0), D(0)), equation=equation, time=(t, 0, 10))
    centre = 0.04 + (0.6 - 0.6 * np.log(1.6)) / 2
    assert pb.solve(problem, tol=1e-6)(0) == pytest.approx(centre, abs=1e-6)


@pytest.mark.parametrize("derivative", [sp.Derivative, sp.diff])
def test_abs_of_a_plain_symbol_under_a_derivative(derivative):
    z = sp.Symbol("z")
    v = sp.Function("v")(z, t)
    by_abs, by_max = (
        pb.solve(
            pb.Problem(
                v.diff(t) - derivative((1 + kink) * v.diff(z), z),
                time=(t, 0, 0.1),
                domain={z: (0, 1)},
                initial=sp.sin(sp.pi * z),
                boundary={z: (D(0), D(0))},
            )
        )
        for kink in (abs(z - sp.S.Half), sp.Max(z - sp.S.Half, sp.S.Half - z))
    )
    assert worst(by_abs.values, by_max.values) < 1e-12


@pytest.mark.parametrize(
    ("right", "ends", "weight", "options"),
    [
        ((u**2).diff(x, 2), WALLS, 1, {}),
        (sp.Derivative(layers(1, 0.01) * u.diff(x), x), WALLS, 1, {}),
        (u.diff(x, 2) / 50 - u * u.diff(x), pb.Periodic(), 1, {}),
        ((x**2 * (1 + u) * u.diff(x)).diff(x) / x**2, WALLS, x**2, {}),
        (((1 + x) * u.diff(x)).diff(x), WALLS, 1, {"conservative": True}),
        ((u.diff(x) + x * u).diff(x), (pb.Robin(x, 1, 0),) * 2, 1, {"conservative": True}),
    ],
)
def test_mass_is_kept_to_rounding(right, ends, weight, options):
    problem = heat(1 + sp.Max(0.3 - abs(x - 0.4), 0), ends, equation=u.diff(t) - right, **options)
    solution = pb.solve(problem, grid=pb.Sinh(40, 0.3, 0.2), steps=30, save=[0])
    assert solution.integral(weight) == pytest.approx(solution.at(0).integral(weight), rel=1e-13)
    assert worst(solution.values, solution.at(0).values) > 0.01


@pytest.mark.parametrize("power", [2, 3])
def test_barenblatt(power):
    def exact(t):
        bell = 1 - (m - 1) * x**2 * t ** (-2 / (m + 1)) / (2 * m * (m + 1))
        return t ** (-1 / (m + 1)) * sp.Max(bell, 0) ** (1 / (m - 1))

    problem = heat(
        exact(1), equation=u.diff(t) - (u**m).diff(x, 2), time=(t, 1, 2), domain={x: (-6, 6)}
    )
    solution = pb.solve(problem, {m: power}, grid=800, steps=100)
    assert (
        worst(solution(range(5)), [float(exact(2).subs({x: k, m: power})) for k in range(5)]) < 1e-4
    )


def test_layers_in_two_dimensions():
    k, exact = layers(1, 5), layers(5 * (x - 0.5) + 1, x + 0.5) * sp.cos(y)
    flux = sp.Derivative(k * g.diff(x), x) + sp.Derivative(k * g.diff(y), y)
    problem = pb.Problem(
        flux + k * exact,
        domain={x: (0, 1), y: (0, 1)},
        boundary={x: (D(exact), D(exact)), y: (N(0), D(exact))},
    )
    points = np.linspace(0, 1, 41)[:, None], np.linspace(0, 1, 5)
    found = [pb.solve(problem, grid=n)(*points) for n in (8, 16, 32)]
    assert_order([worst(each, sp.lambdify((x, y), exact)(*points)) for each in found], within=0.25)


def test_a_face_that_is_fixed_in_part():
    """Re √z is zero on the negative axis, and has no slope across the positive one."""
    exact = sp.sqrt((sp.sqrt(x**2 + y**2) + x) / 2)
    problem = pb.Problem(
        w.diff(t) - w.diff(x, 2) - w.diff(y, 2),
        time=(t, 0, 0.1),
        domain={x: (-1, 1), y: (0, 1)},
        initial=exact,
        boundary={x: (D(exact),) * 2, y: (pb.Robin(layers(1, 0, 0), layers(0, 1, 0), 0), D(exact))},
    )
    found = [pb.solve(problem, grid=n, steps=8)(0.5, 0.25) for n in (16, 32, 64)]
    assert_order(np.array(found) - float(exact.subs({x: 0.5, y: 0.25})), 1.0, within=0.3)


@pytest.mark.parametrize("conservative", [False, True])
def test_a_density_that_starts_at_a_point(conservative):
    problem = pb.Problem(
        u.diff(t) + sp.Derivative(2 * (0.2 - x) * u, x) - u.diff(x, 2) / 8,
        time=(t, 0, 0.5),
        domain={x: (-sp.oo, sp.oo)},
        initial=sp.DiracDelta(x - a),
        conservative=conservative,
    )
    solution = pb.solve(problem, {a: 1}, tol=1e-5, region={x: (0, 1)})
    assert worst(solution([0, 0.5, 1]), [0.178964355572, 1.715599066286, 0.161060164973]) < 1e-5
    assert solution.integral() == pytest.approx(1, abs=1e-6)
    assert solution.integral(x) == pytest.approx(0.2 + 0.8 / np.e, abs=1e-6)
    assert solution.diff(a).integral(x) == pytest.approx(1 / np.e, abs=1e-4)
    mean, deviation = 0.2 + 0.8 / np.e, np.sqrt((1 - np.exp(-2)) / 16)
    call = solution.integral(sp.Max(x - mean, 0))
    assert call == pytest.approx(deviation / np.sqrt(2 * np.pi), abs=1e-6)


def test_a_point_mass_in_two_dimensions():
    problem = pb.Problem(
        w.diff(t) - w.diff(x, 2) - w.diff(y, 2),
        time=(t, 0, 0.25),
        domain=dict.fromkeys((x, y), (-sp.oo, sp.oo)),
        initial=sp.DiracDelta(2 * x) * sp.DiracDelta(y - 1),
    )
    solution = pb.solve(problem, tol=1e-4, region={x: (0, 1), y: 1})
    assert worst(solution([0, 1], 1), np.exp([0, -1]) / (2 * np.pi)) < 1e-4
    assert solution.integral(lambda x, y: y) == pytest.approx(0.5, abs=1e-3)


def test_point_sources():
    ends, tent = {x: (D(0), D(0))}, [0.7 * 0.29, 0.21, 0.3 * 0.69]
    steady = pb.Problem(f.diff(x, 2) + sp.DiracDelta(x - 0.3), domain={x: (0, 1)}, boundary=ends)
    marched = heat(0, equation=u.diff(t) - u.diff(x, 2) - sp.DiracDelta(x - 0.3), time=(t, 0, 5))
    sink = steady.replace(equation=f.diff(x, 2) + sp.DiracDelta(x - 0.3) * (1 - f))
    assert worst(pb.solve(steady, grid=20)([0.29, 0.3, 0.31]), tent) < 1e-12
    assert worst(pb.solve(marched, grid=20)([0.29, 0.3, 0.31]), tent) < 1e-6
    assert pb.solve(sink, grid=20)(0.3) == pytest.approx(0.21 / 1.21)


def test_an_integral_over_the_whole_line():
    problem = heat(sp.exp(-(x**2)), (None, None), domain={x: (-sp.oo, sp.oo)}, time=(t, 0, 1))
    solution = pb.solve(problem, tol=1e-6, region={x: (-1, 1)})
    assert solution.integral() == pytest.approx(np.pi**0.5, abs=1e-5)
    with pytest.warns(pb.AccuracyWarning, match="has not died out"):
        pb.solve(problem.replace(initial=sp.Heaviside(x))).integral()


@pytest.mark.parametrize("edge", [0.37, 0.58, 0.7])
def test_a_source_whose_edge_moves_and_stops_between_nodes(edge):
    problem = pb.Problem(
        u.diff(t) - u.diff(x, 2) - sp.Heaviside(edge * (1 - sp.exp(-9 * t)) - x),
        time=(t, 0, 20),
        domain={x: (0, 1)},
        initial=0,
        boundary={x: (pb.Neumann(0), pb.Dirichlet(0))},
        conservative=True,
    )
    solution = pb.solve(problem, tol=1e-5, region={x: 0})
    assert solution(0) == pytest.approx(edge - edge**2 / 2, abs=1e-5)
