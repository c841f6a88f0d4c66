"""Changes of variable and printed rows, for problems that are not one linear equation."""

import numpy as np
import pytest
import sympy as sp
from shared.common import S, t, u, worst, x, y
from shared.composed import callable_convertible, regime_switching_merton

import parabolix as pb

a, z = sp.symbols("a z")
w, f = sp.Function("w")(x, t), sp.Function("f")(x)
ZERO, ONE = pb.Dirichlet(0), pb.Dirichlet(1)
POINTS, H = np.array([1.2, 1.5, 1.8]), sp.Symbol("h", positive=True)
TWO = sp.Piecewise((1, x < sp.Rational(3, 2)), (4, True))


def line(equation, **more):
    arguments = {
        "time": (t, 0, 0.2),
        "domain": {x: (1, 2)},
        "initial": (2 - x) ** 2,
        "boundary": {x: (ONE, pb.Neumann(0))},
    }
    return pb.Problem(equation, **arguments | more)


PROBLEMS = {
    "burgers": line(u.diff(t) + u * u.diff(x) - u.diff(x, 2) / 10),
    "two materials": line(TWO * u.diff(t) - sp.Derivative(TWO * u.diff(x), x)),
    "radiation": line(u.diff(t) - u.diff(x, 2), boundary={x: (ONE, sp.Eq(u.diff(x), -(u**4)))}),
    "point source": line(u.diff(t) - u.diff(x, 2) + u**2 - sp.DiracDelta(x - sp.Rational(7, 5))),
    "control": line(u.diff(t) - pb.Sup(a * u.diff(x, 2), {a: (0.5, 1)}) + u),
    "maximum": line(u.diff(t) - sp.Max(u.diff(x, 2), u.diff(x, 2) / 2)),
    "ceiling": line(u.diff(t) - u.diff(x, 2) - 5, ceiling=pb.Obstacle(1.1, (0.1, 0.2))),
    "system": line(
        [u.diff(t) - u.diff(x, 2) + u * w, w.diff(x, 2) - w + u.subs(x, 3 - x)],
        initial={u: (2 - x) ** 2},
        boundary={u: {x: (ONE, ZERO)}, w: {x: (ZERO, pb.Robin(1, 1, 0))}},
        events=[pb.Event(0.1, {u: u + w * (x - 1) * (2 - x)})],
    ),
    "steady": pb.Problem(
        f.diff(x, 2) - f**2, domain={x: (1, 2)}, boundary={x: (ONE, ZERO)}, guess=1
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_changed_problem_has_the_same_solution(name):
    problem = PROBLEMS[name]
    changed = pb.change_variables(problem, {x: (z, sp.exp(z))}, factor=1 + z)
    changed = pb.reverse_time(changed) if problem.time else changed
    grid = {"grid": 400} | ({"steps": 200} if problem.time else {})
    direct, mapped = pb.solve(problem, **grid), pb.solve(changed, **grid).original
    for unknown in (u, w) if name == "system" else (problem.unknown,):
        assert worst(mapped[unknown](POINTS), direct[unknown](POINTS)) < 5e-5


def test_a_shock_keeps_its_speed():
    step = sp.Piecewise((1, x < 1.2), (0, True))
    problem = line(
        u.diff(t) + u * u.diff(x), time=(t, 0, 1), initial=step, boundary={x: (ONE, None)}
    )
    solution = pb.solve(pb.log_price(problem), grid=400, steps=400).original
    assert solution([1.68, 1.72]) == pytest.approx([1, 0], abs=1e-2)


@pytest.mark.parametrize(
    "problem", [regime_switching_merton(), callable_convertible()], ids=["system", "ceiling"]
)
def test_jumps_in_the_logarithm(problem):
    direct = pb.solve(problem, tol=1e-3, region={S: 100})[problem.unknown](100.0)
    changed = pb.discount(pb.log_price(problem, new=z))
    mapped = pb.solve(changed, tol=1e-3, region={z: np.log(100)}).original
    assert mapped[problem.unknown](100.0) == pytest.approx(direct, abs=2e-3)


def test_a_control_is_read_in_the_original_variables():
    solution = pb.solve(pb.log_price(PROBLEMS["control"]), grid=100, steps=20)
    assert solution.original.control(a)(1.5) == 1


def test_what_cannot_be_changed_says_why():
    with pytest.raises(pb.ProblemError, match="steady problem has no time"):
        pb.reverse_time(PROBLEMS["steady"])
    with pytest.raises(pb.ProblemError, match="depends on the solution"):
        pb.discount(PROBLEMS["point source"])
    with pytest.raises(pb.ProblemError, match="one linear equation"):
        pb.to_heat(PROBLEMS["burgers"])


@pytest.mark.parametrize(("where", "node"), [("interior", 4), ("interior", 5), ("high", 10)])
@pytest.mark.parametrize("name", ["burgers", "two materials", "radiation", "ceiling"])
def test_the_printed_row_is_the_assembled_rate(name, where, node):
    problem, nodes = PROBLEMS[name], np.linspace(1, 2, 11)
    system = pb.discretize(problem, grid=nodes)
    rate = system.matrix() @ system.initial + system.forcing()
    printed = pb.row(problem, where).rhs.subs(
        {H: sp.Rational(1, 10), sp.Symbol("i"): node, sp.Symbol("M"): 10}
    )
    known = {
        "u": system.values(system.initial, 0.0),
        "x": [1 + sp.Rational(k, 10) for k in range(11)],
    }
    value = printed.xreplace(
        {e: known[e.base.name][int(e.indices[0])] for e in printed.atoms(sp.Indexed)}
    )
    assert float(value) == pytest.approx(rate[node - 1], rel=1e-10, abs=1e-10)


def test_rows_of_systems_planes_and_steady_problems():
    i, j = sp.symbols("i j")
    U, W, F = (sp.IndexedBase(name) for name in "uwf")
    first, second = pb.row(PROBLEMS["system"])
    assert sp.expand(first.rhs - (U[i - 1] - 2 * U[i] + U[i + 1]) / H**2 + U[i] * W[i]) == 0
    assert second.lhs == 0 and sp.expand(second.rhs).coeff(W[i + 1]) == 1 / H**2
    assert sp.expand(pb.row(PROBLEMS["steady"]).rhs - (F[i - 1] - 2 * F[i] + F[i + 1]) / H**2) == -(
        F[i] ** 2
    )
    plate = sp.Function("u")(x, y, t)
    problem = pb.Problem(
        plate.diff(t) - plate.diff(x, 2) - 2 * plate.diff(y, 2),
        time=(t, 0, 1),
        domain={x: (0, 1), y: (0, 1)},
        initial=0,
    )
    assert sp.expand(pb.row(problem).rhs).coeff(U[i, j]) == -6 / H**2
    assert pb.row(PROBLEMS["control"]).has(pb.Sup) and pb.row(callable_convertible()).has(
        sp.Integral
    )
