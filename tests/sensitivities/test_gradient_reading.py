"""What `gradient` can be taken of, what it leaves for later, and what it refuses."""

import pickle
import tracemalloc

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
    V,
    american,
    exact,
    option,
    q,
    r,
    sigma,
    t,
    u,
    x,
)
from shared.gradients import (
    DIVIDENDS,
    GRID,
    SPOTS,
    a,
    assert_equals_tangents,
    b,
    diffusion,
    f,
    local,
    values_for,
    vol,
)

import parabolix as pb
from parabolix.timestepping.sensitivity.checkpoints import in_reverse, states_to_keep

pytestmark = pytest.mark.usefixtures("always_sweep")
PAYING = american(PUT, events=[DIVIDENDS])


def test_bucket_vegas_under_tol():
    """Black–Scholes sees only the total variance Σ σₖ²·Δtₖ."""
    knots, sigmas = np.array([0.1, 0.35, 0.6, 1.5, 2.0]), np.array([0.3, 0.27, 0.27, 0.2, 0.4])
    values = {vol: pb.Table(knots, sigmas, "step"), r: 0.05, K: 100.0, T: 1.0}
    gradient = pb.solve(local(vol(t), r), values, tol=1e-6, region={S: (80, 120)}).gradient(SPOTS)
    lengths = np.diff(np.minimum(knots, 1.0), prepend=0.0)
    gamma = exact("put", SPOTS, BOOK | {sigma: np.sqrt(sigmas**2 @ lengths)}, order=2)
    assert gradient[vol] == pytest.approx(np.outer(SPOTS**2 * gamma, sigmas * lengths), abs=1e-4)


@pytest.mark.parametrize("time", [1.0, 0.7, 0.5])
def test_saved_times_and_derivatives_by_space(time):
    """The first holds the data, and the second a dividend."""
    solution = pb.solve(PAYING, values_for(PAYING), save=[0.5, 0.7, 1.0], **GRID).at(time)
    for quantity in (solution, solution.diff(S), solution.diff(S, 2)):
        assert_equals_tangents(quantity, SPOTS)


def test_original_variables():
    changed = pb.change_variables(option(CALL), {S: (x, K * sp.exp(x))}, factor=sp.exp(r * t))
    assert_equals_tangents(pb.solve(changed, BOOK, **GRID).original, SPOTS)


def test_shapes_and_weights():
    values = {
        vol: pb.Table(([80, 100, 120], [0.5, 1]), np.full((3, 2), 0.25)),
        r: 0.05,
        K: 100,
        T: 1,
    }
    solution = pb.solve(local(vol(S, t), r), values, **GRID)
    points, weights = np.linspace(80, 120, 10).reshape(2, 5), np.arange(10.0).reshape(2, 5)
    each, summed = solution.gradient(points), solution.gradient(points, weights=weights)
    assert list(each) == ["K", "T", "r", "vol"]
    assert each["vol"].shape == (2, 5, 3, 2)
    assert isinstance(summed["r"], float)
    for name in each:
        assert summed[name] == pytest.approx(np.tensordot(weights, each[name]), rel=1e-9)
        assert solution.gradient(80.0)[name] == pytest.approx(each[name][0, 0], rel=1e-9)
    assert pickle.loads(pickle.dumps(summed))["T"] == summed[T]


def test_what_moves_a_jump_or_a_date_waits_until_it_is_read():
    solution = pb.solve(option(DIGITAL), BOOK, **GRID)
    gradient = solution.gradient(SPOTS)
    assert gradient._found.keys() == {"q", "r", "sigma"}
    assert "T: on demand" in repr(gradient)
    for symbol in (K, T):
        assert gradient[symbol] == pytest.approx(solution.diff(symbol)(SPOTS))


def test_a_table_that_moves_a_jump():
    problem = option(sp.Piecewise((1, f(T) < S), (0, True)))
    values = {f: pb.Table([0.5, 2.5], [96.0, 112.0])} | values_for(problem)
    gradient = pb.solve(problem, values, grid=pb.Sinh(800, 100, 20), steps=100).gradient(97.3)
    by_strike = -exact("digital", 97.3, BOOK | {q: 0.04}, order=1) * 97.3 / 100
    assert gradient[f] == pytest.approx(by_strike * np.array([0.75, 0.25]), rel=1e-2)


def test_the_gradient_of_a_derivative_by_time():
    values = {vol: pb.Table([0.4, 1.0], [0.25, 0.25], "step"), r: 0.05, K: 100.0, T: 1.0}
    theta = pb.solve(local(vol(t), r), values, **GRID).diff(t)
    expected = pb.solve(option(PUT), BOOK, tol=1e-6).diff(t, sigma)(97.3)
    assert theta.gradient(97.3)[vol].sum() == pytest.approx(expected, rel=1e-2)


def test_a_parameter_without_a_derivative_spoils_no_other():
    problem = diffusion(b * u.diff(x, 2), initial=sp.besselj(a, x))
    assert_equals_tangents(pb.solve(problem, values_for(problem), **GRID), 0.4, symbols=[b])


@pytest.mark.parametrize("backend", ["auto", "scipy"])
@pytest.mark.parametrize("kind", ["step", "linear"])
def test_a_flat_table_and_a_jump_of_no_height(kind, backend):
    """Neither has a kink until it is moved. The solution is linear in both."""
    event = pb.Event([0.05], u + a * sp.Heaviside(x - 0.6))
    problem, knots = diffusion(u.diff(x, 2) + f(x), events=[event]), [0.21, 0.48, 0.77]

    def solved(height, values):
        values = {a: height, f: pb.Table(knots, values, kind)}
        return pb.solve(problem, values, grid=pb.Uniform(30), steps=10, backend=backend)

    flat, direction = solved(0.0, np.zeros(3)), np.array([1.0, -2.0, 4.0])
    gradient = flat.gradient(0.4)
    assert gradient[f] @ direction == pytest.approx(solved(0.0, direction)(0.4) - flat(0.4))
    assert gradient[a] == pytest.approx(flat.diff(a)(0.4), rel=1e-8)


def test_a_long_cubic_table():
    knots, rng = np.linspace(0, 1, 700), np.random.default_rng(3)
    problem, direction = diffusion(u.diff(x, 2) + f(x)), rng.normal(size=700)
    solution = pb.solve(problem, {f: pb.Table(knots, direction, "cubic")}, **GRID)
    without = pb.solve(problem, {f: pb.Table(knots, 0 * knots, "cubic")}, grid=solution)
    assert solution.gradient(0.4)[f] @ direction == pytest.approx(solution(0.4) - without(0.4))


@pytest.mark.parametrize("steps", [1, 19, 30, 400, 2300, 9000])
@pytest.mark.parametrize("at_once", [1, 7, 1000])
def test_checkpoints(steps, at_once):
    taken, kept = [], states_to_keep(steps, 2**20)

    def advance(step, most, state):
        assert 0 < most < kept
        count = min(most, at_once)
        taken.extend(range(step, step + count))
        return [state + 1 + k for k in range(count)]

    visited = list(in_reverse(0, steps, kept, advance))
    assert visited == [(k, k, k + 1) for k in reversed(range(steps))]
    assert kept <= 20 + steps**0.5
    assert np.bincount(taken).max() <= (2 if steps < 2000 else 3)


def test_memory_grows_as_the_root_of_the_steps():
    solution, nodes, steps = pb.solve(PAYING, values_for(PAYING), grid=4000, steps=900), 4000, 900
    solution.gradient(100.0)
    tracemalloc.start()
    solution.gradient(100.0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # The rows of one step, forward and backward, take about 80 states.
    assert peak < 8 * nodes * (80 + 20 + steps**0.5)


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        ((1e9,), None, "outside the domain"),
        ((100, 1), None, "one coordinate for each"),
        (([],), None, "at least one point"),
        ((SPOTS,), [1, 2], r"shape of the points, \(3,\)"),
        ((SPOTS,), [1, np.nan, 2], r"weights\[1\] is not"),
        ((SPOTS,), "heavy", "real numbers"),
    ],
)
def test_bad_input(points, weights, message):
    with pytest.raises(pb.ProblemError, match=message):
        pb.solve(option(PUT), BOOK, **GRID).gradient(*points, weights=weights)


def test_refusals():
    batch = pb.solve(option(PUT), BOOK | {K: [90, 110]}, **GRID)
    with pytest.raises(pb.ProblemError, match="batch's length, 2"):
        batch.gradient(SPOTS)
    with pytest.raises(KeyError, match="Known: K, T, q, r, sigma"):
        batch.gradient([100, 100])["rho"]
    dated = option(
        PUT, events=[pb.Event([0.5], V + 1)], obstacle=sp.Piecewise((PUT, t > f(0)), (0, True))
    )
    gradient = pb.solve(dated, BOOK | {f: pb.Table([0, 1], [0.3, 0.4])}, **GRID).gradient(100.0)
    with pytest.raises(pb.ProblemError, match="Table f, whose values move a date"):
        gradient[f]
