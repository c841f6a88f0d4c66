"""Problems and checks for the tests of the gradient."""

import numpy as np
import sympy as sp

import parabolix as pb
from shared.common import BOOK, PUT, K, S, T, V, heat, q, t, u

a, b, D, epsilon = sp.symbols("a b D epsilon")
vol, rate, paid, f = (sp.Function(name) for name in ("vol", "rate", "paid", "f"))
SPOTS = np.array([80.0, 97.3, 120.0])
GRID = {"grid": 120, "steps": 70}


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


def values_for(problem):
    values = BOOK | {q: 0.04, a: 1.3, b: 0.4, D: 2.0, epsilon: 0.0}
    return {symbol: values[symbol] for symbol in problem.parameters}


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
