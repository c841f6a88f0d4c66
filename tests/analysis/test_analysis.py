import math

import matplotlib
import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm
from shared.common import BOOK, CALL, PUT, K, S, T, american, exact, heat, option, r, t, u, x, y

import parabolix as pb
from parabolix import analysis

matplotlib.use("Agg")
z, z0, z1, z2 = sp.symbols("z z0:3")
w = sp.Function("w")(x, y, t)
EULER = pb.Theta(0, 0, allow_unstable=True)
BOOK_CALL = option(
    CALL, (0, 3 * K), (pb.Dirichlet(0), pb.Dirichlet(3 * K - K * sp.exp(-r * (T - t))))
)
DECAY = sp.sin(sp.pi * x) * sp.exp(-(sp.pi**2) * t)


class Taylor(pb.Scheme):
    """Forward Euler for degree 1; for degree 4 it has the region of classical Runge–Kutta."""

    damping = 0

    def __init__(self, degree):
        self.degree = degree

    def step(self, work, step, u):
        stage = u
        for k in range(self.degree, 0, -1):
            stage = u + step.size / k * work.rate(step.start, stage)
        return stage


class FromTheMatrix(pb.Scheme):
    def step(self, work, step, u):
        return u + step.size * (work.system.matrix(step.start) @ u)


class Clipped(pb.Theta):
    def step(self, work, step, u):
        return np.maximum(super().step(work, step, u), 0)


class AdamsBashforth(pb.Scheme):
    def step(self, work, step, u):
        rate, last = work.rate(step.start, u), work.vector(0).copy()
        work.vector(0)[:] = rate
        return u + step.size * (1.5 * rate - 0.5 * last)


def drifting(diffusion, drift, ends=None):
    return heat(
        sp.sin(2 * sp.pi * x),
        ends,
        equation=u.diff(t) - diffusion * u.diff(x, 2) - drift * u.diff(x),
    )


def plane(mixed=1.2, drift=0, ends=None):
    return pb.Problem(
        w.diff(t) - w.diff(x, 2) - w.diff(y, 2) - mixed * w.diff(x, y) - drift * w.diff(y) + w,
        time=(t, 0, 0.02),
        domain={x: (0, 1), y: (0, 1)},
        initial=sp.cos(2 * sp.pi * (x + 2 * y)),
        boundary=dict.fromkeys((x, y), ends or pb.Periodic()),
    )


def uniform(problem, m, **options):
    return pb.discretize(problem, grid=pb.Uniform(m), **options)


def test_each_error_of_the_heat_equation_against_its_closed_form():
    m, n = np.array([10, 20, 40]), np.array([5, 10, 20])
    study = analysis.convergence(
        heat(), grids=[pb.Uniform(k) for k in m], steps=n, exact=DECAY, scheme=pb.Theta(1, 0)
    )
    rate = 0.1 * (2 * m * np.sin(np.pi / (2 * m))) ** 2
    true, semidiscrete, discrete = np.exp(-0.1 * np.pi**2), np.exp(-rate), (1 + rate / n) ** -n
    assert study.spatial == pytest.approx(semidiscrete - true, rel=1e-4)
    assert study.temporal == pytest.approx(discrete - semidiscrete, rel=1e-5)
    assert study.total == pytest.approx(discrete - true, rel=1e-10)
    assert [study.order(k) for k in ("spatial", "temporal")] == pytest.approx([2, 1], abs=0.05)
    last = str(study).splitlines()[-1].split()
    assert last[:4] == ["40", "20", f"{semidiscrete[-1] - true:.3e}", "2.00"]
    assert study.plot().lines[2].get_ydata() == pytest.approx(discrete - true)


def test_spatial_errors_of_the_book():
    grids = [pb.Sinh(m, K, K / 3) for m in (50, 51, 100)]
    study = analysis.convergence(
        BOOK_CALL, BOOK, grids=grids, steps=3, exact=lambda s: exact("call", s)
    )
    assert study.spatial == pytest.approx([0.004726, 0.004430, 0.001183], rel=5e-4)
    with pytest.raises(pb.ProblemError, match="different numbers of steps"):
        study.order("temporal")


@pytest.mark.parametrize("convection", ["central", "upwind"])
@pytest.mark.parametrize(
    "grid", [int, lambda m: pb.Sinh(m, K, 30), lambda m: 300 * np.linspace(0, 1, m + 1) ** 1.5]
)
def test_the_estimate_stands_in_for_the_exact_solution(grid, convection):
    known, estimated = (
        analysis.convergence(
            BOOK_CALL,
            BOOK,
            grids=[grid(m) for m in (100, 200)],
            steps=[50, 100],
            exact=function,
            region={S: (0.8 * K, 120)},
            convection=convection,
        )
        for function in (lambda s: exact("call", s), None)
    )
    assert estimated.total == pytest.approx(known.total, rel=0.02)
    assert estimated.spatial == pytest.approx(known.spatial, rel=0.02)


def test_a_derivative_at_a_point_and_a_users_scheme():
    study = analysis.convergence(
        heat(),
        grids=pb.Uniform(8),
        steps=[20, 40, 80],
        exact=DECAY,
        region={x: 0.3},
        derivative=x,
        scheme=Taylor(2),
    )
    slope = pb.solve(heat(), grid=pb.Uniform(8), steps=80, scheme=Taylor(2)).diff(x)(0.3)
    assert study.total[-1] == pytest.approx(
        abs(slope - float(DECAY.diff(x).subs({x: 0.3, t: 0.1})))
    )
    assert study.order("temporal") == pytest.approx(2, abs=0.05)


def test_two_dimensions_and_an_obstacle():
    sizes = [16, 32, 64]
    wave = sp.cos(2 * sp.pi * (x + 2 * y)) * sp.exp(-(1 + 4 * sp.pi**2 * 7.4) * t)
    study = analysis.convergence(plane(), grids=sizes, steps=sizes, exact=wave)
    assert [study.order(k) for k in ("spatial", "temporal")] == pytest.approx([2, 2], abs=0.25)
    put = analysis.convergence(
        american(PUT),
        BOOK,
        grids=100,
        steps=sizes,
        region={S: (90, 120)},
        obstacle_method=pb.ExplicitPayoff(),
    )
    assert put.order("temporal") == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": [4, 8, 16]}, "as many grids as steps"),
        ({"grids": [], "steps": []}, "as many grids as steps"),
        ({"steps": None}, "steps of every run"),
        ({"tol": 1e-3}, "tol= is not an option"),
        ({"region": None}, "S is infinite"),
        ({"exact": 3}, "must be a function"),
        ({"exact": y * S}, "holds y"),
        ({"exact": lambda s: np.log(s - 100)}, "not finite at S ="),
    ],
)
def test_bad_studies_are_refused(arguments, message):
    usual = {"grids": [20, 40], "steps": 8, "region": {S: (80, 120)}}
    with pytest.raises(pb.ProblemError, match=message):
        analysis.convergence(option(PUT), BOOK, **usual | arguments).order()


def test_stability_functions_are_the_published_ones():
    theta, total = sp.Rational(1, 3), z0 + z1 + z2
    p = (1 - theta * z1) * (1 - theta * z2)
    split = {
        pb.Theta: (1 + (1 - theta) * total) / (1 - theta * total),
        pb.Douglas: 1 + total / p,
        pb.CraigSneyd: 1 + total / p + z0 * total / (2 * p**2),
        pb.ModifiedCraigSneyd: 1 + total / p + total * (theta * z0 + total / 6) / p**2,
        pb.HundsdorferVerwer: 1 + 2 * total / p - total / p**2 + total**2 / (2 * p**2),
    }
    for scheme, published in split.items():
        derived = analysis.stability_function(scheme(1 / 3), z1, z2, mixed=z0)
        assert sp.cancel(derived - published) == 0
    imex = (1 + z0 + z1 / 2 + z0 * (z0 + z1) / 2) / (1 - z1 / 2)
    assert sp.cancel(analysis.stability_function(pb.IMEX(), z1, jumps=z0) - imex) == 0
    series = sp.exp(z).series(z, 0, 5).removeO()
    assert sp.expand(analysis.stability_function(Taylor(4), z)) == series
    assert complex(analysis.stability_function(pb.Theta(), 2j)) == pytest.approx(1j)


@pytest.mark.parametrize("scheme", [Clipped(), AdamsBashforth()])
def test_only_linear_one_step_schemes_are_analysed(scheme):
    with pytest.raises(pb.ProblemError, match="linear one-step"):
        analysis.stability(uniform(heat(), 10), scheme).spectral_radius(0.1)


def test_von_neumann_symbol_of_the_heat_equation():
    found = analysis.von_neumann(heat(), EULER)
    (h,), (phi,) = found.spacings, found.angles
    assert sp.simplify(found.symbol + 4 * sp.sin(phi / 2) ** 2 / h**2) == 0
    assert sp.solve(found.amplification.subs(phi, sp.pi) + 1, found.step) == [h**2 / 2]
    clash = analysis.von_neumann(drifting(h, 0))
    assert clash.symbol.has(h)
    assert clash.spacings[0].name != "h"


@pytest.mark.parametrize(
    ("scheme", "convection", "drift"),
    [
        (None, "central", 5),
        (pb.Theta(0.7, 0), "upwind", -5),
        (pb.Douglas(damping=0), "mixed", 5),
        (pb.HundsdorferVerwer(damping=0), "mixed", 50),
        (Taylor(3), "upwind", 5),
    ],
)
def test_amplification_is_what_a_step_does_to_a_wave(scheme, convection, drift):
    problem = plane(drift=drift)
    found = analysis.von_neumann(problem, scheme, convection=convection)
    angles = zip(found.angles, (np.pi / 6, np.pi / 3), strict=True)
    point = {found.step: 0.02, **dict.fromkeys(found.spacings, 1 / 12), **dict(angles)}
    scheme = scheme or pb.ModifiedCraigSneyd(damping=0)
    run = pb.solve(problem, grid=pb.Uniform(12), steps=1, scheme=scheme, convection=convection)
    wave = np.exp(2j * np.pi * (run.nodes[0][:, None] + 2 * run.nodes[1]))
    assert run.values == pytest.approx((complex(found.amplification.subs(point)) * wave).real)


def test_von_neumann_symbol_of_a_jump():
    jump = sp.Integral(u.subs(x, x + y), (y, 0, 1))
    found = analysis.von_neumann(heat(equation=u.diff(t) - u.diff(x, 2) - 3 * jump))
    symbol = found.parts["jumps"].subs({found.spacings[0]: 1, found.angles[0]: 2}).doit()
    assert complex(symbol) == pytest.approx(3 * (np.exp(2j) - 1) / 2j)


@pytest.mark.parametrize("drift", [0, 70, 300])
def test_eigenvalues_with_drift(drift):
    found = analysis.stability(uniform(drifting(1, drift), 60)).eigenvalues
    root = np.sqrt(3600**2 - (30 * drift) ** 2 + 0j)
    known = -7200 + 2 * root * np.cos(np.pi * np.arange(1, 60) / 60)
    assert np.abs(found[:, None] - known).min(axis=0).max() < 1e-8


@pytest.mark.parametrize("scheme", [EULER, Taylor(1), FromTheMatrix()])
def test_forward_euler_limit_of_the_book_however_it_is_written(scheme):
    found = analysis.stability(pb.discretize(BOOK_CALL, BOOK, grid=pb.Sinh(50, K, K / 3)), scheme)
    assert 1 / found.largest_step == pytest.approx(80.6, abs=0.05)
    assert found.spectral_radius(1 / 75) == pytest.approx(1.15, abs=0.005)


def test_plot_marks_the_eigenvalues_outside_the_region():
    found = analysis.stability(uniform(heat(), 10), EULER)
    inside, outside = (line.get_xdata() for line in found.plot(0.006).lines)
    known = -2.4 * np.sin(np.pi * np.arange(9, 0, -1) / 20) ** 2
    assert outside == pytest.approx(known[known < -2])
    assert inside == pytest.approx(known[known > -2])


@pytest.mark.parametrize(
    ("problem", "scheme", "convection", "limit"),
    [
        (drifting(1, 0, pb.Periodic()), Taylor(4), "central", 2.785294 / 1600),
        (drifting(0, 1, pb.Periodic()), Taylor(4), "central", 8**0.5 / 20),
        (drifting(0, 1, pb.Periodic()), Taylor(1), "central", 0),
        (drifting(0.01, 1), Taylor(1), "central", 0.02),
        (drifting(1e-9, 1), Taylor(1), "upwind", 1 / 20),
        (drifting(1, 3), pb.IMEX(), "central", math.inf),
        (drifting(1, 3), None, "central", math.inf),
    ],
)
def test_largest_step_against_von_neumanns_limits(problem, scheme, convection, limit):
    found = analysis.stability(uniform(problem, 20, convection=convection), scheme)
    assert found.largest_step == pytest.approx(limit, rel=1e-4, abs=1e-7)


def test_growth_of_the_equation_itself_is_not_instability():
    system = uniform(heat(equation=u.diff(t) - u.diff(x, 2) - 20 * u), 10)
    least = 20 - 400 * np.sin(0.45 * np.pi) ** 2
    for scheme in (Taylor(1), FromTheMatrix()):
        assert analysis.stability(system, scheme).largest_step == pytest.approx(
            -2 / least, rel=1e-5
        )


def test_splitting_schemes_against_their_symbols():
    system, scheme = uniform(plane(), 8), pb.Douglas(0.2, allow_unstable=True)
    found, waves = analysis.stability(system, scheme), analysis.von_neumann(plane(), scheme)
    factor = sp.lambdify(
        (waves.step, *waves.angles), waves.amplification.subs(dict.fromkeys(waves.spacings, 1 / 8))
    )
    angles = np.meshgrid(*[np.pi / 4 * np.arange(8)] * 2)
    assert found.spectral_radius(0.05) == pytest.approx(np.abs(factor(0.05, *angles)).max())
    below, above = (np.abs(factor(found.largest_step * k, *angles)).max() for k in (0.999, 1.001))
    assert below < 1 < above
    assert analysis.stability(system).largest_step == math.inf


def test_time_dependent_coefficients_are_frozen_at_the_given_time():
    system = uniform(drifting(1 + 10 * t, 0), 10)
    early, late = (analysis.stability(system, Taylor(2), time).largest_step for time in (None, 0.1))
    assert early / late == pytest.approx(2, rel=1e-5)


def test_algebraic_rows_are_eliminated():
    problem = heat(sp.Max(0.25 - abs(x - 0.5), 0), (pb.TordeuxVoltchkova(2),) * 2)
    limit = analysis.stability(uniform(problem, 10), EULER).largest_step
    below, above = (
        pb.solve(
            problem.replace(time=(t, 0, 2000 * k * limit)),
            grid=pb.Uniform(10),
            steps=2000,
            scheme=EULER,
        ).values
        for k in (0.99, 1.01)
    )
    assert np.abs(below).max() < 0.25
    assert np.abs(above).max() > 1e6


def test_monotonicity_of_central_and_mixed_differences():
    values = BOOK | {r: 0.2}
    central, mixed = (
        pb.discretize(BOOK_CALL, values, grid=pb.Uniform(30), convection=rule)
        for rule in ("central", "mixed")
    )
    found = analysis.monotonicity(central)
    # Node i has a negative lower neighbour if i < r / σ² = 3.2; that of the first is not in A.
    assert found.negative_rows == ("S = 20", "S = 30")
    assert (found.positive, found.m_matrix, found.largest_step(1)) == (False, False, 0)
    assert expm(0.01 * central.matrix().toarray()).min() < -1e-4
    found = analysis.monotonicity(mixed)
    assert (found.positive, found.m_matrix, found.contractive) == (True, True, True)
    assert found.growth == pytest.approx(-0.2)
    assert found.largest_step(1) == math.inf
    assert found.largest_step() == pytest.approx(2 / (0.25**2 * 29**2 + 0.2))


@pytest.mark.parametrize(
    ("reaction", "ends", "m_matrix", "contractive"),
    [(0, (pb.Neumann(0),) * 2, True, True), (9, None, True, False), (10, None, False, False)],
)
def test_an_m_matrix_until_the_reaction_passes_the_least_eigenvalue(
    reaction, ends, m_matrix, contractive
):
    problem = heat(ends=ends, equation=u.diff(t) - u.diff(x, 2) - reaction * u)
    found = analysis.monotonicity(pb.discretize(problem, grid=pb.Sinh(40, 0.4, 0.3)))
    assert (found.positive, found.m_matrix, found.contractive) == (True, m_matrix, contractive)
    assert found.largest_step(1) == (math.inf if m_matrix else pytest.approx(0.1))


def test_a_mixed_derivative_breaks_positivity():
    assert analysis.monotonicity(uniform(plane(0), 6)).positive
    assert len(analysis.monotonicity(uniform(plane(), 6)).negative_rows) == 36


REMEMBERING = heat(sp.Max(0.25 - abs(x - 0.5), 0), (pb.HanWu(),) * 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.stability(heat()), "discretize"),
        (lambda: analysis.monotonicity(heat()), "discretize"),
        (lambda: analysis.von_neumann(uniform(heat(), 8)), "must be a Problem"),
        (lambda: analysis.von_neumann(heat(), convection="left"), "Unknown convection"),
        (lambda: analysis.von_neumann(heat(), FromTheMatrix()), "uses the matrix itself"),
        (lambda: analysis.stability_function(pb.Theta, z), "must be a Scheme"),
        (lambda: analysis.stability_function(pb.Theta()), "Give the variable"),
        (lambda: analysis.stability(uniform(heat(), 8), t=1), "outside the time span"),
        (lambda: analysis.stability(uniform(heat(), 8)).plot(-0.1), "must be positive"),
        (lambda: analysis.stability(uniform(REMEMBERING, 8)), "earlier time levels"),
        (lambda: analysis.stability(uniform(plane(), 70)).eigenvalues, "coarser grid"),
        (lambda: analysis.monotonicity(uniform(heat(), 8)).largest_step(2), "theta must"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pb.ProblemError, match=message):
        call()
