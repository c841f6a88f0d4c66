import numpy as np
import pytest
import sympy as sp
from shared.common import S, T, heat, option, q, r, sigma, t, u, x, y

import parabolix as pb

ZERO = pb.Dirichlet(0)
k = sp.Symbol("k")
v, F = sp.Function("v")(x, t), sp.Function("f")(x)
PAIR = [u.diff(t) - u.diff(x, 2) - v, v.diff(t) - v.diff(x, 2)]


def rate(right):
    return heat(equation=sp.Eq(u.diff(t), right))


def system(equations=PAIR, **more):
    boundary = {f: {x: (ZERO, ZERO)} for f in (u, v)}
    return heat(equation=equations, **{"initial": {u: x, v: 0}, "boundary": boundary} | more)


def steady(**more):
    return pb.Problem(
        F.diff(x, 2) + 1, domain={x: (0, 1)}, **{"boundary": {x: (ZERO, ZERO)}} | more
    )


def solve_heat(**options):
    return pb.solve(heat(), **options)


CASES = [
    (lambda: system([PAIR[0]]), r"Too few equations: there is none for the unknown v\(x, t\)"),
    (lambda: system([*PAIR, PAIR[0]]), "3 equations, but the only unknowns"),
    (lambda: system([u.diff(t) + v.diff(t), 2 * (u + v).diff(t) - u]), "cannot be solved for"),
    (lambda: system(initial={u: 0}), r"initial has no entry for the unknown v\(x, t\)"),
    (lambda: system(initial=0), "give initial by unknown"),
    (
        lambda: pb.solve(system(boundary={u: {x: (ZERO, ZERO)}, v: {x: (ZERO, None)}})),
        r"x = 1 needs a boundary condition for v\(x, t\)",
    ),
    (lambda: system(boundary={u: {x: pb.Periodic()}, v: {x: (ZERO, ZERO)}}), "periodic for one"),
    (lambda: pb.solve(system())["w"], "names w, which is not an unknown"),
    (lambda: pb.solve(system([PAIR[0] + v.subs(x, 2 * x), PAIR[1]])), "2.x, which is outside"),
    (lambda: pb.solve(system(), obstacle_method=pb.Penalty()), "has no obstacle"),
    (
        lambda: pb.solve(
            rate(u.diff(x, 2) + u**2).replace(ceiling=1), obstacle_method=pb.Penalty()
        ),
        "Penalty is for",
    ),
    (
        lambda: pb.solve(system([PAIR[0], v.diff(x, 2) - u]), scheme=pb.Douglas()),
        r"Douglas cannot solve for v",
    ),
    (lambda: pb.Sup(k * u, {k: (1, 0)}), r"range of the control k, \(1, 0\), is empty"),
    (lambda: pb.Inf(k * u, {k: []}), "control k is empty"),
    (lambda: pb.Sup(k * u, {k: (0, 1, 2)}), "its values as a list"),
    (
        lambda: pb.solve(rate(u.diff(x, 2) + pb.Sup(k * u, {k: (x, 0.55)})), grid=10),
        r"control k of u\(x, t\) is empty at x = 0.6",
    ),
    (lambda: rate(k * u.diff(x, 2) + pb.Sup(k * u, {k: (0, 1)})), "also used outside"),
    (lambda: rate(u.diff(x, 2) + sp.exp(pb.Sup(k * u, {k: (0, 1)}))), "must enter the equation"),
    (lambda: heat(equation=sp.Min(u.diff(t) - u.diff(x, 2), u)), "use obstacle="),
    (lambda: solve_heat().control(k), "k is not a control"),
    (
        lambda: pb.solve(heat(obstacle=x - 1, ceiling=0.1 - x), grid=10),
        r"ceiling of u\(x, t\) is below its obstacle at x = 0.[56]\d*, t = 0",
    ),
    (lambda: pb.solve(heat(obstacle=0, ceiling=1 - 20 * t)), r"below its obstacle at .*t = 0.05"),
    (lambda: heat(ends=(ZERO, pb.Transparent()), conservative=True), "Transparent, which needs"),
    (lambda: rate(sp.Derivative((1 + sp.Heaviside(x - 0.5)) * u, x, 2)), "may jump"),
    (lambda: heat(equation=u.diff(t) - u * u.diff(x, 2), conservative=True), "found no flux"),
    (lambda: heat(sp.DiracDelta(x**2 - 0.25)), "Write DiracDelta"),
    (lambda: heat(sp.DiracDelta(x - 0.5) ** 2), "as a factor"),
    (lambda: rate(u.diff(x, 2) + sp.DiracDelta(t - 0.05)), "as an Event"),
    (lambda: pb.solve(heat(sp.DiracDelta(x - 2))), "x = 2, outside"),
    (lambda: solve_heat().integral(k), "The weight holds k"),
    (lambda: heat(guess=1), "guess= is for a steady problem"),
    (lambda: steady(initial=0), "initial= needs time="),
    (lambda: pb.solve(steady(boundary={x: (ZERO, None)})), r"x = 1 needs .* for f\(x\)"),
    (lambda: pb.solve(steady(boundary={}).replace(equation=F.diff(x) + F)), r"needs .* for f\(x\)"),
    (lambda: pb.solve(steady(), steps=10), "takes no steps="),
    (lambda: pb.solve(steady()).at(0), "holds at all times"),
    (lambda: rate(-u.diff(x, 4)), r"\(x, 4\)\).*too high"),
    (lambda: rate(u.diff(t, 2)), r"\(t, 2\)\).*too high"),
    (lambda: rate(u.diff(x, t)), "too high"),
    (lambda: rate(u.diff(x, 2) + u.subs(t, t / 2)), r"u\(x, t/2\)"),
    (lambda: rate(((1 + sp.Heaviside(x - 0.5)) * u.diff(x)).diff(x)), "DiracDelta"),
    (lambda: rate(sp.I * u.diff(x, 2)), "must be real"),
    (lambda: heat(equation=u.diff(x, 2)), "no derivative of an unknown function by t"),
    (lambda: heat(equation=u.diff(t) == u.diff(x, 2)), "not =="),
    (lambda: heat(sp.Symbol("x", positive=True)), "both named x"),
    (lambda: heat(terminal=0), "exactly one"),
    (lambda: heat(np.sin), "sympy.Function"),
    (lambda: heat(sp.nan), "NaN"),
    (lambda: heat(time=(t, 1, 0)), "from low to high"),
    (lambda: heat(domain={y: (0, 1)}, boundary={}), "exactly the variables"),
    (lambda: heat(domain={x: (0, t)}), "only parameters"),
    (lambda: heat(boundary={y: (ZERO, ZERO)}), "y, which is not in the domain"),
    (lambda: heat(ends=(ZERO, ZERO, ZERO)), "one condition for each"),
    (lambda: heat(ends=(ZERO, 0)), "Use Dirichlet"),
    (lambda: heat(ends=(ZERO, pb.Periodic())), "both ends"),
    (lambda: heat(ends=(ZERO, sp.Eq(u, u.subs(x, 0)))), r"the term u\(0, t\)"),
    (lambda: heat(domain={x: (0, sp.oo)}), "infinite and takes no condition"),
    (lambda: pb.solve(heat(ends=(ZERO, None))), "x = 1 needs a boundary condition"),
    (
        lambda: pb.solve(heat(ends=(None, None), equation=u.diff(t) - u.diff(x))),
        "x = 1 needs.*drift",
    ),
    (lambda: pb.solve(rate(u.diff(x))), "x = 0 is surplus"),
    (lambda: pb.solve(heat(ends=(ZERO, pb.Robin(0, 0, 1)))), "says nothing"),
    (lambda: pb.solve(heat(k)), "No value for k"),
    (lambda: pb.solve(heat(sp.Function("f")(x))), "No value for the function f"),
    (lambda: pb.solve(heat(k), {k: 1, "kk": 2}), "Unknown parameter kk. This problem has: k"),
    (lambda: pb.solve(heat(k), {k: 1, "k": 2}), "twice"),
    (lambda: pb.solve(heat(k), {k: np.nan}), "parameter k must be a finite"),
    (lambda: pb.solve(heat(k), {k: "1"}), "parameter k must be a finite"),
    (lambda: pb.solve(heat(sp.Symbol("k", positive=True)), {"k": -1}), "declared positive"),
    (lambda: pb.solve(heat(domain={x: (0, k)}), {k: -1}), "low end must be below"),
    (lambda: pb.solve(heat(time=(t, 0, k)), {k: -1}), "end before it starts"),
    (lambda: pb.solve(heat(sp.sqrt(0.5 - x)), grid=10), "initial data.*nan at x = 0.6"),
    (lambda: pb.solve(rate(u.diff(x, 2) + u / (x - 0.5)), grid=10), "reaction.*inf at x = 0.5"),
    (lambda: pb.solve(rate(u.diff(x, 2) + sp.log(0.05 - t))), r"source.*t = 0\.05"),
    (
        lambda: pb.solve(heat(ends=(ZERO, pb.Neumann(sp.sqrt(0.05 - t))))),
        r"data at x = 1.*t = 0\.05",
    ),
    (lambda: pb.solve(rate(-u.diff(x, 2))), "time direction.*terminal="),
    (lambda: pb.solve(rate((0.55 - x) * u.diff(x, 2)), grid=10), "negative.*at x = 0.6"),
    (lambda: pb.solve(rate((0.07 - t) * u.diff(x, 2))), r"negative.*t = 0\.07"),
    (lambda: pb.solve(rate(u.diff(x, 2) + 50 * u), steps=2), "reaction that grows"),
    (lambda: pb.solve(option(S), {r: 0, q: 0, sigma: 1, T: 1}), "region="),
    (lambda: solve_heat(grid={x: [0, 0.5, 0.2, 0.7, 1]}), "sorted.*0.5 is followed by 0.2"),
    (lambda: solve_heat(grid={x: [0, 0.2, np.nan, 0.7, 1]}), "finite"),
    (lambda: solve_heat(grid={x: [0, 1]}), "too short"),
    (lambda: solve_heat(grid={x: np.linspace(0, 2)}), "domain is"),
    (lambda: solve_heat(grid=2), "at least 4"),
    (lambda: solve_heat(grid=10.5), "whole number"),
    (lambda: solve_heat(grid={y: 10}), "names y"),
    (lambda: solve_heat(grid={x: pb.Sinh(10, 0.5, 0)}), "positive width"),
    (lambda: solve_heat(grid={x: pb.Uniform(10, node_at=2)}), "outside"),
    (lambda: solve_heat(grid=10**12), "GB of memory"),
    (lambda: solve_heat(steps=0), "at least 1"),
    (lambda: solve_heat(steps=[0, 0.05]), "must run from 0 to 0.1"),
    (lambda: solve_heat(steps=[0, 0.07, 0.05, 0.1]), "sorted"),
    (lambda: solve_heat(save=[2]), "outside the time span"),
    (lambda: solve_heat(region={x: (0, 2)}), "leaves its domain"),
    (lambda: solve_heat(backend="numpy"), "'auto', 'scipy'"),
    (lambda: solve_heat(scheme="implicit"), "must be a Scheme"),
    (lambda: solve_heat(convection="downwind"), "Known: central"),
    (lambda: pb.Theta(1.5), "from 0 to 1"),
    (lambda: pb.Theta(0.5, damping=3), "even"),
    (lambda: solve_heat()(1.001), r"x = 1.001 is outside the domain \[0, 1\]"),
    (lambda: solve_heat()([0.5, np.nan]), "x = nan is outside"),
    (lambda: solve_heat()(0.5, 0.1), "one coordinate for each"),
    (lambda: solve_heat().diff(k), "Cannot differentiate by k"),
    (lambda: solve_heat(grid=100, steps=100, scheme=pb.Theta(0)), r"largest stable step is 5\.001"),
]


@pytest.mark.parametrize(("action", "message"), CASES, ids=[message for _, message in CASES])
def test_problem_error_names_the_cause(action, message):
    with pytest.raises(pb.ProblemError, match=message):
        action()


def test_explicit_convection_is_held_to_its_courant_number():
    problem = heat(sp.sin(2 * sp.pi * x), pb.Periodic(), equation=u.diff(t) - u.diff(x))
    options = {"grid": 100, "scheme": pb.Theta(0, 0), "convection": "upwind"}
    assert pb.solve(problem, steps=10, **options)(0.15) == pytest.approx(1)
    with pytest.raises(pb.ProblemError, match=r"largest stable step is 0\.01\."):
        pb.solve(problem, steps=9, **options)
    with pytest.raises(pb.ProblemError, match="upwind"):
        pb.solve(problem, steps=1000, grid=100, scheme=pb.Theta(0))


def test_insisting_on_an_unstable_step():
    scheme = pb.Theta(0, allow_unstable=True)
    assert np.abs(solve_heat(grid=100, steps=100, scheme=scheme).values).max() > 1e50
    with pytest.raises(pb.SolverError, match="no longer finite"):
        solve_heat(grid=1000, steps=1000, scheme=scheme)


@pytest.mark.parametrize(
    "backend",
    [
        pb.SOR(max_iterations=3),
        *(pb.SciPy(m, max_iterations=1, drop_tol=0.9, tol=1e-15) for m in ("gmres", "bicgstab")),
    ],
)
def test_no_convergence_is_a_solver_error(backend):
    with pytest.raises(pb.SolverError, match=r"step to time.*did not converge"):
        pb.solve(heat(x), grid=300, steps=2, backend=backend)


def test_an_interface_that_sympy_has_differentiated_away_gets_a_warning():
    conductivity = sp.Piecewise((1, x < 0.5), (2, True))
    with pytest.warns(pb.AccuracyWarning, match="slope continuous there, not its flux"):
        pb.solve(heat(equation=u.diff(t) - (conductivity * u.diff(x)).diff(x)))


def test_a_grid_continued_too_far_is_refused():
    problem = heat(
        equation=u.diff(t) - 1e-10 * u.diff(x, 2) + 1e6 * u.diff(x),
        initial=1,
        ends=(pb.Transparent(),) * 2,
        time=(t, 0, 1e8),
        events=[pb.Event(1, u / 2)],
    )
    with pytest.raises(pb.ProblemError, match="GB of memory"):
        pb.solve(problem)
