"""The compiled θ-march, alone and side by side, gives what the scheme in Python gives."""

import numpy as np
import pytest
import sympy as sp
from shared.common import BOOK, CALL, PUT, K, S, T, V, american, heat, option, r, sigma, t, u, x

import parabolix as pb

f, a = sp.Function("f"), sp.Symbol("a")
CURVE = pb.Table([0.1, 0.33, 0.7, 2.0], [0.04, 0.041, 0.06, 0.059], "step")
MEMBERS = {K: np.linspace(85, 115, 9), T: np.linspace(0.6, 1.4, 9)}
DIVIDEND = pb.Event([0.2, 0.5], V.subs(S, sp.Max(S - 1, 0)))
WIDTHS = {a: np.linspace(0.5, 2, 9)}


class InPython(pb.Theta):
    """A subclass is never compiled."""


def on_curve(problem):
    return problem.replace(equation=problem.equation.subs(r, r + f(t)))


def warmed(more=0, **changes):
    return heat(equation=u.diff(t) - a * u.diff(x, 2) - more, **changes)


CASES = {
    "American put": (american(PUT), BOOK | MEMBERS, sigma),
    "straddle": (american(sp.Abs(S - K)), BOOK | MEMBERS, r),
    "curve and dividends": (on_curve(american(CALL, events=[DIVIDEND])), BOOK | MEMBERS, r),
    "window": (option(PUT, obstacle=pb.Obstacle(PUT, (0.1, T / 2))), BOOK | MEMBERS, sigma),
    "Bermudan": (option(PUT, events=[pb.Event([T / 3, T / 2], sp.Max(V, PUT))]), BOOK | MEMBERS, r),
    "moving ends": (warmed(ends=(pb.Dirichlet(a * t), pb.Robin(1 + t, a, sp.cos(t)))), WIDTHS, a),
    "moving rows": (warmed(sp.sin(x + a * t) * (u.diff(x) - u) + x * t), WIDTHS, a),
    "rare function": (warmed(sp.besselj(1, a * x + t)), WIDTHS, a),
    "Python function": (warmed(a * f(x + t) * u), WIDTHS | {f: np.tanh}, a),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_tangents(name):
    problem, values, parameter = CASES[name]
    values = values | ({f: CURVE} if name.startswith("curve") else {})
    options = {"grid": 60, "steps": 20, "save": [0.05], "sensitivities": [parameter]}
    batch = pb.solve(problem, values, **options)
    for k in (0, 8):
        own = {key: value[k] if np.ndim(value) else value for key, value in values.items()}
        plain = pb.solve(problem, own, scheme=InPython(), **options)
        for compiled in (batch[k], pb.solve(problem, own, **options)):
            assert compiled.statistics.compiled_steps > plain.statistics.compiled_steps == 0
            assert compiled.values == pytest.approx(plain.values, abs=1e-10)
            assert compiled.at(0.05).values == pytest.approx(plain.at(0.05).values, abs=1e-10)
            tangents = (each.diff(parameter).values for each in (compiled, plain))
            assert next(tangents) == pytest.approx(next(tangents), abs=1e-6)


def test_compiled_evaluation_says_what_failed_and_where():
    with pytest.raises(pb.ProblemError, match=r"Member 2 .* sqrt\(a - t\), is nan at .*t = 0.0\d"):
        pb.solve(warmed(sp.sqrt(a - t)), {a: [1, 2, 0.05, 3]}, grid=20, steps=10)
