"""Nonlinear equations, against closed forms and manufactured solutions."""

import pickle

import numpy as np
import pytest
import sympy as sp
from shared.common import assert_order, t, u, worst, x, y
from shared.petsc_cases import needs_petsc

import parabolix as pb

D, N = pb.Dirichlet, pb.Neumann
nu, m = sp.symbols("nu m")
w = sp.Function("w")(x, y, t)
EXACT = 1 + sp.exp(-t) * sp.sin(2 * x + 0.3) / 2
FISHER = (1 + sp.exp(x / sp.sqrt(6) - 5 * t / 6)) ** -2
BURGERS = pb.Problem(
    u.diff(t) + u * u.diff(x) - nu * u.diff(x, 2),
    time=(t, 0, 0.4),
    domain={x: (0, 1)},
    initial=sp.sin(sp.pi * x),
    boundary={x: (D(0), D(0))},
)
COLE_HOPF = [0.308894227876, 0.56963245088, 0.625437896425]
QUARTERS = [0.25, 0.5, 0.75]


def manufactured(right, conditions=(u, u), unknown=u, exact=EXACT, **more):
    """The problem that `exact` solves, with each condition on the given expression."""

    def met(left):
        return sp.Eq(left, left.subs(unknown, exact).doit())

    space = unknown.args[:-1]
    return pb.Problem(
        met(unknown.diff(t) - right),
        time=(t, 0, 0.5),
        domain=dict.fromkeys(space, (0, 1)),
        initial=exact.subs(t, 0),
        boundary=dict.fromkeys(space, tuple(map(met, conditions))),
        **more,
    )


def errors(problem, exact=EXACT, sizes=(16, 32, 64), **options):
    function, found = sp.lambdify(tuple(problem.domain), exact.subs(t, 0.5)), []
    for n in sizes:
        solution = pb.solve(problem, grid=n, steps=n, **options)
        found.append(worst(solution.values, function(*np.meshgrid(*solution.nodes, indexing="ij"))))
    return found


@pytest.mark.parametrize(
    ("right", "conditions"),
    [
        (u.diff(x, 2) + u * (1 - u**2), (u, u.diff(x))),
        (u.diff(x, 2) - u * u.diff(x), (u.diff(x) - u, u)),
        ((sp.exp(u) * u.diff(x)).diff(x), (sp.exp(u) * u.diff(x), u.diff(x) + u**4)),
        (u * u.diff(x, 2) + u.diff(x) ** 2 / 5, (u + u**3, u.diff(t) + u.diff(x) + u**2)),
        (sp.Derivative(u.diff(x) ** 3 + u.diff(x), x), (u, u.diff(x) + u.diff(x) ** 3)),
        (u.diff(x, 2) / (1 + u.diff(x) ** 2), (u, u.diff(x, 2) + u.diff(x) + u**2)),
        ((u.diff(x, 2) - u.diff(t) * u**2) + sp.sqrt(u), (u, u)),
    ],
    ids=["reaction", "convection", "diffusion", "no divergence", "flux", "curvature", "capacity"],
)
def test_second_order(right, conditions):
    assert_order(errors(manufactured(right, conditions), sizes=(32, 64, 128)), within=0.25)


@pytest.mark.parametrize("scheme", [None, pb.Douglas(), pb.HundsdorferVerwer()])
def test_second_order_in_two_dimensions(scheme):
    exact = 1 + sp.exp(-t) * sp.sin(2 * x + 0.3) * sp.cos(y + 0.2) / 2
    right = (w * w.diff(x)).diff(x) + w.diff(y, 2) - w**2 + (0 if scheme else w.diff(x, y) / 3)
    problem = manufactured(right, (w, w), w, exact)
    if not scheme:
        slopes = {x: (N(exact.diff(x)), D(exact)), y: (D(exact), N(exact.diff(y)))}
        problem = problem.replace(boundary=slopes)
    assert_order(errors(problem, exact, (8, 16), scheme=scheme), within=0.4)


def test_burgers_to_a_tolerance_and_at_a_saved_time():
    solution = pb.solve(BURGERS.replace(time=(t, 0, 1)), {nu: 0.1}, tol=1e-6, save=[0.4])
    assert worst(solution.at(0.4)(QUARTERS), COLE_HOPF) < solution.at(0.4).error < 1e-6
    assert solution.statistics.compiled_steps == solution.statistics.steps
    assert worst(pickle.loads(pickle.dumps(solution))(QUARTERS), solution(QUARTERS)) == 0


def test_a_front_that_runs_along_the_whole_line():
    problem = pb.Problem(
        u.diff(t) - u.diff(x, 2) - u * (1 - u),
        time=(t, 0, 10),
        domain={x: (-sp.oo, sp.oo)},
        initial=FISHER.subs(t, 0),
    )
    points = np.linspace(15, 25, 5)
    solution = pb.solve(problem, tol=1e-4, region={x: (15, 25)})
    assert worst(solution(points), sp.lambdify(x, FISHER.subs(t, 10))(points)) < 1e-4


def test_a_shock_moves_at_the_speed_that_conservation_gives():
    problem = pb.Problem(
        u.diff(t) + u * u.diff(x),
        time=(t, 0, 1),
        domain={x: (-1, 2)},
        initial=sp.Heaviside(-x),
        boundary={x: (D(1), None)},
    )
    solution = pb.solve(problem, grid=300, steps=300)
    assert worst(solution([0.45, 0.55]), [1, 0]) < 1e-2
    assert solution.integral() == pytest.approx(1.5, abs=1e-2)


@pytest.mark.parametrize("derivative", [sp.Derivative, sp.diff])
def test_buckley_leverett_has_its_shock_where_the_tangent_touches(derivative):
    problem = pb.Problem(
        u.diff(t) + derivative(u**2 / (u**2 + (1 - u) ** 2 / 2), x),
        time=(t, 0, 0.5),
        domain={x: (0, 1)},
        initial=0,
        boundary={x: (D(1), None)},
    )
    solution, shock = pb.solve(problem, grid=400, steps=400), (1 + 3**0.5) / 4
    assert worst(solution([shock - 0.02, shock + 0.02]), [3**-0.5, 0]) < 0.03


def test_a_speed_whose_integral_is_not_found():
    """The shock from 1 to 0 moves at the mean of tanh over those values."""
    problem = pb.Problem(
        u.diff(t) + sp.tanh(u) * u.diff(x),
        time=(t, 0, 1),
        domain={x: (-1, 1)},
        initial=sp.Heaviside(-x),
        boundary={x: (D(1), None)},
    )
    solution = pb.solve(problem, grid=400, steps=200)
    assert worst(solution(np.log(np.cosh(1)) + np.array([-0.03, 0.03])), [1, 0]) < 1e-2


@pytest.mark.parametrize("way", [1, -1], ids=["melting", "freezing"])
def test_stefans_problem_by_its_enthalpy(way):
    """The front is at 2λ√t, where λ·exp(λ²)·erf(λ)·√π = 1."""
    temperature, rate = sp.Max(u - 1, 0) + sp.Min(u, 0), 0.620062633
    problem = pb.Problem(
        u.diff(t) - sp.Derivative(temperature, x, 2),
        time=(t, 0, 0.25),
        domain={x: (0, 1)},
        initial=(1 - way) / 2,
        boundary={x: (D(0.5 + 1.5 * way), N(0))},
    )
    found = pb.solve(problem, grid=200, steps=400)([0.3, rate + 0.02])
    assert worst(0.5 + way * (found - 0.5), [2 - float(sp.erf(0.3) / sp.erf(rate)), 0]) < 5e-3


def test_a_ridge_opens_as_the_viscosity_solution_does():
    problem = pb.Problem(
        u.diff(t) + u.diff(x) ** 2 / 2, time=(t, 0, 0.5), domain={x: (-2, 2)}, initial=abs(x)
    )
    assert worst(pb.solve(problem, grid=800)([0, 0.25, 1]), [0, 0.0625, 0.75]) < 1e-2


def test_a_centre_of_symmetry():
    exact = 1 + sp.exp(-t) * sp.cos(2 * x) / 2
    left = u.diff(t) - u.diff(x, 2) - 2 * u.diff(x) / x + u**2
    source = sp.expand(left.subs(u, exact).doit()).subs(sp.sin(2 * x), 2 * x * sp.sinc(2 * x))
    ends = {x: (N(0), D(exact))}
    problem = pb.Problem(
        left - source, time=(t, 0, 0.5), domain={x: (0, 1)}, initial=exact.subs(t, 0), boundary=ends
    )
    assert_order(errors(problem, exact))


def test_derivatives_by_space_time_and_parameters():
    wave = 1 - sp.tanh((x - t) / (2 * nu))
    problem = BURGERS.replace(initial=wave.subs(t, 0), boundary={x: (D(wave), D(wave))})
    solution = pb.solve(problem, {nu: 0.2}, tol=1e-7, sensitivities=[nu])
    for by in [(x,), (t,), (nu,), (nu, x), (nu, nu)]:
        exact = sp.lambdify(x, wave.diff(*by).subs({t: 0.4, nu: 0.2}))(np.linspace(0, 1, 5))
        assert worst(solution.diff(*by)(np.linspace(0, 1, 5)), exact) < 3e-4 * abs(exact).max(), by


def test_a_batch_and_a_function_of_the_unknown():
    k = sp.Function("k")
    problem = BURGERS.replace(equation=u.diff(t) + sp.Derivative(k(u) - nu * u.diff(x), x))
    batch = pb.solve(problem, {nu: [0.1, 0.2], k: lambda u: u**2 / 2}, tol=1e-5)
    assert worst(batch(QUARTERS)[0], COLE_HOPF) < 1e-5
    assert worst(batch(QUARTERS)[1], pb.solve(BURGERS, {nu: 0.2}, tol=1e-6)(QUARTERS)) < 1e-5
    assert batch.integral().shape == (2,)


class Midpoint(pb.Scheme):
    def step(self, work, step, u):
        half, middle = step.size / 2, (step.start + step.end) / 2
        return 2 * work.solve(middle, half, u + half * work.forcing(middle), u) - u


class Rosenbrock(pb.Scheme):
    """It solves for an increment, and not for a level."""

    def step(self, work, step, u):
        middle = (step.start + step.end) / 2
        return u + step.size * work.solve(middle, step.size / 2, work.rate(middle, u), u)


class BDF2(pb.Scheme):
    """It remembers the level before."""

    damping, solves_for_level = 0, True

    def step(self, work, step, u):
        before, started = work.vector(0), work.vector(1)
        scale, rhs = (2 / 3, (4 * u - before) / 3) if started[0] else (1, u.copy())
        before[:], started[0] = u, 1
        rhs += scale * step.size * work.forcing(step.end)
        return work.solve(step.end, scale * step.size, rhs, u)


@pytest.mark.parametrize("scheme", [Midpoint(), Rosenbrock(), BDF2(), pb.TRBDF2(), pb.IMEX()])
def test_any_scheme_keeps_its_order(scheme):
    found = [pb.solve(BURGERS, {nu: 0.1}, grid=20, steps=n, scheme=scheme) for n in (10, 20)]
    reference = pb.solve(BURGERS, {nu: 0.1}, grid=20, steps=2000)
    assert_order([worst(each.values, reference.values) for each in found], within=0.35)


class Dense:
    def prepare(self, matrix):
        self.matrix = matrix.tocsr().toarray()
        return self

    def solve(self, rhs, guess):
        return np.linalg.solve(self.matrix, rhs)


@pytest.mark.parametrize(
    "backend",
    ["scipy", "sor", pb.SciPy("gmres"), Dense(), pytest.param("petsc", marks=needs_petsc)],
)
@pytest.mark.parametrize("ends", [(D(t), sp.Eq(u.diff(x), -(u**2))), pb.Periodic()])
def test_every_backend_agrees_with_the_compiled_march(backend, ends):
    problem = BURGERS.replace(boundary={x: ends}, ceiling=0.9)
    compiled, other = (
        pb.solve(problem, {nu: 0.1}, grid=21, steps=10, backend=each) for each in ("auto", backend)
    )
    assert other.statistics.compiled_steps == 0 < compiled.statistics.compiled_steps
    assert worst(compiled.values, other.values) < 1e-10


def test_discretize_gives_the_linearisation_about_the_data():
    problem = BURGERS.replace(equation=u.diff(t) - u.diff(x, 2) - u**2)
    system, h = pb.discretize(problem, grid=pb.Uniform(8)), 1 / 8
    start, second = system.initial, (np.eye(7, k=1) + np.eye(7, k=-1) - 2 * np.eye(7)) / h**2
    assert worst(system.matrix().toarray(), second + np.diag(2 * start)) < 1e-12
    assert worst(system.forcing(), -(start**2)) < 1e-12
    assert system.labels[0] == "x = 0.125" and system.values(start, 0).shape == (9,)


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_a_step_that_fails_is_taken_in_pieces(backend):
    problem = pb.Problem(
        u.diff(t) - u.diff(x, 2) - 30 * u * (1 - u),
        time=(t, 0, 1),
        domain={x: (0, 1)},
        initial=0.01,
        boundary={x: (N(0), N(0))},
    )
    solution = pb.solve(problem, grid=8, steps=2, backend=backend)
    assert solution.statistics.steps > 4
    assert solution(0.5) == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize(
    ("right", "data", "message"),
    [
        (u.diff(x, 2) + u**2, 2, r"blows up at about time 0\.49\d*: u\(x, t\) at x = "),
        (u.diff(x, 2) + u**3, 1, r"blows up at about time 0\.49"),
        (u.diff(x, 2) + sp.exp(u), 1, r"time 0\.36"),
        ((1 - u) * u.diff(x, 2) + 2, x / 10, r"time 0\.4\d* the diffusion .* negative .* at x = "),
        (u.diff(x, 2) - 2 - sp.sqrt(u), 1, r"time 0\.37\d* the base .* negative"),
        (u.diff(x, 2) - 1 / u, 1, r"time 0\.49"),
    ],
)
def test_trouble_says_when_and_where(right, data, message):
    problem = pb.Problem(
        u.diff(t) - right,
        time=(t, 0, 1),
        domain={x: (0, 1)},
        initial=data,
        boundary={x: (N(0), N(0))},
    )
    with pytest.raises(pb.SolverError, match=message):
        pb.solve(problem, grid=20)


@pytest.mark.parametrize("is_steady", [False, True])
def test_saturated_uptake_does_not_jump_over_its_pole(is_steady):
    """For a small K the uptake is of zeroth order, and leaves a parabola beside an empty core."""
    c = sp.Function("c")(x) if is_steady else u
    start = {"guess": 1} if is_steady else {"time": (t, 0, 2), "initial": 1}
    problem = pb.Problem(
        c.diff(t) - c.diff(x, 2) + 10 * c / (m + c),
        domain={x: (0, 1)},
        boundary={x: (N(0), D(1))},
        **start,
    )
    points = np.linspace(0, 1, 11)
    parabola = 5 * np.maximum(points - 1 + 0.2**0.5, 0) ** 2
    assert worst(pb.solve(problem, {m: 1e-5}, tol=1e-3)(points), parabola) < 1e-3


def test_a_pole_stops_a_solution_that_reaches_it_and_no_other():
    problem = pb.Problem(
        u.diff(t) - u.diff(x, 2) + 1 / (1 + u),
        time=(t, 0, 1),
        domain={x: (0, 1)},
        initial=m,
        boundary={x: (N(0), N(0))},
    )
    for start in (1, -3):
        end = np.sign(start) * 2**0.5 - 1
        assert pb.solve(problem, {m: start}, tol=1e-6)(0.5) == pytest.approx(end, abs=1e-6)
    with pytest.raises(pb.SolverError, match=r"At time 0\.(49|5)"):
        pb.solve(problem, {m: 0}, grid=8, steps=100)
