"""`gradient` on one axis, against tangents, differences and closed forms."""

import numpy as np
import pytest
import sympy as sp
from common import (
    BOOK,
    CALL,
    PUT,
    K,
    S,
    T,
    V,
    american,
    heat,
    option,
    q,
    r,
    sigma,
    t,
    u,
    x,
)

import parabolix as pb
from parabolix.engine.sensitivity.gradient import _SWEEP_COSTS

a, b, D, epsilon = sp.symbols("a b D epsilon")
vol, rate, paid, f = (sp.Function(name) for name in ("vol", "rate", "paid", "f"))
SPOTS = np.array([80.0, 97.3, 120.0])
GRID = {"grid": 120, "steps": 70}


@pytest.fixture(autouse=True)
def always_sweep(monkeypatch):
    """Few parameters would go to their tangents, which is what the sweep is tested against."""
    for kind in _SWEEP_COSTS:
        monkeypatch.setitem(_SWEEP_COSTS, kind, 0.0)


def assert_equals_tangents(solution, *points, symbols=None, within=1e-8):
    """The sweep must have found them itself, and not have left them to the tangents."""
    gradient = solution.gradient(*points)
    for symbol in symbols or [s for s in solution.problem.parameters if s != T]:
        assert symbol.name in gradient._found
        tangent = solution.diff(symbol)(*points)
        assert np.abs(gradient[symbol] - tangent).max() <= within * np.abs(tangent).max() + 1e-14


def local(volatility, growth, **more):
    equation = V.diff(t) + volatility**2 * S**2 / 2 * V.diff(S, 2) + growth * (S * V.diff(S) - V)
    return pb.Problem(equation, time=(t, 0, T), domain={S: (0, sp.oo)}, terminal=PUT, **more)


def diffusion(terms, ends=None, **more):
    return heat(ends=ends, equation=sp.Eq(u.diff(t), terms), **more)


DIVIDENDS = pb.Event([0, 0.3, 0.7], V.subs(S, sp.Max(S - D, 0)))
SMILE = sigma * (1 + sp.exp(-t * S / 100) / 3)
OPTIONS = {
    "call": (option(CALL), {}),
    "backward Euler": (option(PUT), {"scheme": pb.Theta(1.0)}),
    "no damping": (option(PUT), {"scheme": pb.Theta(0.6, damping=0)}),
    "upwind": (option(PUT), {"convection": "upwind"}),
    "American put": (american(PUT), {}),
    "American call": (american(CALL), {}),
    "American straddle": (american(sp.Abs(S - K)), {}),
    "window": (option(PUT, obstacle=pb.Obstacle(PUT, (0.2, 0.6))), {}),
    "moving obstacle": (option(PUT, obstacle=PUT * sp.exp(-a * t / 50)), {}),
    "walls": (american(PUT, domain=(40, 200), ends=(pb.Dirichlet(a), pb.Dirichlet(a * t))), {}),
    "dividends": (american(PUT, events=[DIVIDENDS]), {}),
    "Bermudan": (option(PUT, events=[pb.Event([0.25, 0.5, 0.75], sp.Max(V, PUT))]), {}),
    "coefficients that move": (local(SMILE, r * (1 + t), obstacle=PUT, events=[DIVIDENDS]), {}),
    "power": (local(sigma * (S / 100) ** (-a / 4), r), {}),
    "transparent": (option(CALL, domain=(0, 110), ends=(None, pb.Transparent())), {}),
    "checkpoints": (american(PUT, events=[DIVIDENDS]), {"grid": 3000, "steps": 300}),
}


def values_for(problem):
    values = BOOK | {q: 0.04, a: 1.3, b: 0.4, D: 2.0, epsilon: 0.0}
    return {symbol: values[symbol] for symbol in problem.parameters}


@pytest.mark.parametrize("name", OPTIONS)
def test_options(name):
    problem, options = OPTIONS[name]
    assert_equals_tangents(pb.solve(problem, values_for(problem), **GRID | options), SPOTS)


FLUX = a * u.diff(x, 2)
EQUATIONS = {
    "source": diffusion(FLUX + sp.sin(b * x * t) + b * sp.Max(x - b, 0)),
    "Robin": diffusion(FLUX + b * u.diff(x), (pb.Robin(a + t, -1, b), pb.Neumann(b * t))),
    "centre": diffusion(FLUX + b / x * u.diff(x), (pb.Neumann(0), pb.Dirichlet(b))),
    "kinked data": diffusion(FLUX, initial=sp.Abs(x - b) + sp.sin(a * x)),
    "special function": diffusion(sp.besselj(0, b * x) * FLUX),
    "slope in an event": diffusion(FLUX, events=[pb.Event([0.05], u + b * u.diff(x) * u / 9)]),
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_equations(name):
    problem = EQUATIONS[name]
    solution = pb.solve(problem, values_for(problem), grid=41, steps=30)
    assert_equals_tangents(solution, np.array([0.0, 0.37, 1.0]))


def market(kind, rng):
    """Tables, and for each a random direction in which to move it."""
    knots = {
        vol: ((np.linspace(50, 160, 6), [0.2, 0.45, 0.8, 1.1]), kind, 0.25),
        rate: ([0.1, 0.33, 0.9, 2.0], "step", 0.04),
        paid: ([0.3, 0.65, 1.5], "step", 1.5),
    }
    tables, directions = {}, {}
    for function, (points, own, size) in knots.items():
        shape = (6, 4) if function is vol else len(points)
        tables[function] = pb.Table(points, size * rng.uniform(0.9, 1.1, shape), own)
        directions[function] = pb.Table(points, size * rng.normal(size=shape), own)
    return tables, directions


def tilted(function, *arguments):
    return function(*arguments) + epsilon * sp.Function(f"d_{function}")(*arguments)


MARKET = local(
    tilted(vol, S, t),
    tilted(rate, t),
    obstacle=PUT,
    events=[pb.Event(paid, V.subs(S, sp.Max(S - tilted(paid, t), 0)))],
)


def in_market(kind, **options):
    tables, directions = market(kind, np.random.default_rng(1))
    values = {K: 100.0, T: 1.0, epsilon: 0.0} | options.pop("values", {}) | tables
    values |= {f"d_{function}": table for function, table in directions.items()}
    return pb.solve(MARKET, values, **options), directions


def along(gradient, directions):
    return sum(
        np.tensordot(gradient[function], table.values, table.values.ndim)
        for function, table in directions.items()
    )


@pytest.mark.parametrize("kind", [("linear", "step"), "linear", "cubic"])
def test_tables_by_a_dot_product(kind):
    solution, directions = in_market(kind, **GRID)
    gradient = solution.gradient(SPOTS)
    assert {"vol()", "rate()", "paid()"} <= gradient._found.keys()
    assert along(gradient, directions) == pytest.approx(solution.diff(epsilon)(SPOTS), rel=1e-8)
    assert not gradient[paid][:, 2].any()


def test_a_batch_under_tol():
    values = {K: np.linspace(85, 115, 11), T: np.linspace(0.2, 1.4, 11)}
    batch, directions = in_market(
        ("linear", "step"), values=values, tol=1e-3, region={S: (90, 110)}
    )
    spots = np.linspace(90, 110, 11)
    gradient = batch.gradient(spots)
    assert gradient[vol].shape == (11, 6, 4)
    assert "T" not in gradient._found
    assert along(gradient, directions) == pytest.approx(batch.diff(epsilon).each(spots), rel=1e-8)
    assert gradient[K] == pytest.approx(batch.diff(K).each(spots), rel=1e-8)
    assert gradient[vol][4] == pytest.approx(batch[4].gradient(spots[4])[vol], rel=1e-9, abs=1e-12)
