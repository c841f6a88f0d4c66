"""Systems of several unknowns."""

import pickle

import matplotlib
import numpy as np
import pytest
import sympy as sp
from matplotlib import pyplot
from scipy.special import erf
from shared.common import S, assert_order, t, u, worst, x, y

import parabolix as pb

matplotlib.use("Agg")
D, N = pb.Dirichlet, pb.Neumann
k = sp.Symbol("k")
v, w = sp.Function("v")(x, t), sp.Function("w")(x, t)
EXACT = {u: 2 + sp.exp(-t) * sp.sin(2 * x + 1), v: 1 + sp.cos(x + t) / 2, w: sp.exp(x - t) / 3}
BRUSSELATOR = pb.Problem(
    [
        sp.Eq(v.diff(t), 3 * u - u**2 * v + k * v.diff(x, 2)),
        sp.Eq(u.diff(t), 1 + u**2 * v - 4 * u + k * u.diff(x, 2)),
    ],
    time=(t, 0, 1),
    domain={x: (0, 1)},
    initial={u: 1 + sp.sin(2 * sp.pi * x), v: 3},
    boundary={u: {x: (D(1), D(1))}, v: {x: (D(3), D(3))}},
)


def met(left):
    return None if left is None else sp.Eq(left, left.subs(EXACT).doit())


@pytest.mark.parametrize(
    ("lefts", "conditions"),
    [
        (
            [u.diff(t) - u.diff(x, 2) + u * v, v.diff(t) + v - u**2],
            {u: (u, u.diff(x) + u * v), v: (None, None)},
        ),
        (
            [u.diff(t) - (u.diff(x) - u * v.diff(x)).diff(x), v.diff(x, 2) - v + u],
            {u: (u.diff(x) - u * v.diff(x), u), v: (v.diff(x), v.diff(x))},
        ),
        (
            [u.diff(t) - u.diff(x, 2) - v.diff(x, 2) / 3, v.diff(t) + u.diff(t) / 2 - v.diff(x, 2)],
            {
                u: (u - v, 2 * u.diff(x) + v.diff(x)),
                v: (u.diff(x) + v.diff(x), u.diff(x) - v.diff(x)),
            },
        ),
        (
            [
                u.diff(t) - u.diff(x, 2) - w,
                v.diff(t) - v.diff(x, 2) + u.diff(x),
                w.diff(t) + w.diff(x) - v,
            ],
            {u: (u, u), v: (v.diff(x), v), w: (w, None)},
        ),
    ],
    ids=["no diffusion", "no time derivative", "coupled conditions", "transport"],
)
def test_second_order_in_both_marches(lefts, conditions):
    problem = pb.Problem(
        list(map(met, lefts)),
        time=(t, 0, 0.5),
        domain={x: (0, 1)},
        initial={f: EXACT[f].subs(t, 0) for f in conditions if sp.Tuple(*lefts).has(f.diff(t))},
        boundary={f: {x: tuple(map(met, pair))} for f, pair in conditions.items()},
    )
    found = [pb.solve(problem, grid=n, steps=n, save=[0]) for n in (16, 32, 64)]
    python = pb.solve(problem, grid=16, steps=16, backend="scipy")
    assert found[0].statistics.compiled_steps == found[0].statistics.steps
    for f in conditions:
        exact = sp.lambdify((x, t), EXACT[f])
        assert_order([worst(s[f].values, exact(s.nodes[0], 0.5)) for s in found], within=0.3)
        assert worst(python[f].values, found[0][f].values) < 1e-10
        assert found[-1].at(0)[f](0.3) == pytest.approx(exact(0.3, 0), abs=1e-4)


def test_the_brusselator_in_every_form_of_result():
    solution = pb.solve(BRUSSELATOR, {k: 0.02}, tol=1e-5, save=[0.5])
    assert worst(solution[u]([0.25, 0.75]), [1.89651612, 0.529082478]) < 1e-5
    assert worst(solution["v"]([0.25, 0.75]), [1.501787625, 3.4330759]) < 1e-5
    assert solution.error == max(solution[u].error, solution[v].error) < 1e-5
    assert pickle.loads(pickle.dumps(solution[v]))(0.5) == solution[v](0.5)
    stored = solution.to_xarray()
    assert set(stored) == {"u", "v"} and stored["v"].dims == ("t", "x")
    assert worst(stored["v"][0], solution.at(0.5)[v].values) == 0
    assert len(solution.plot().lines) == 2 and "v(x, t)" in repr(solution)
    pyplot.close("all")
    batch = pb.solve(BRUSSELATOR, {k: [0.0199, 0.0201]}, tol=1e-7)
    assert solution[v].diff(k)(0.5) == pytest.approx(np.diff(batch[v](0.5))[0] / 2e-4, rel=1e-3)
    assert solution.diff(k)[v](0.5) == solution[v].diff(k)(0.5)
    assert pb.discretize(BRUSSELATOR, {k: 1}, grid=4).labels[:2] == ["v, x = 0.25", "u, x = 0.25"]
    with pytest.raises(pb.ProblemError, match="Choose one of"):
        solution(0.5)


def test_a_tolerance_bounds_the_rougher_unknown_too():
    problem = pb.Problem(
        [u.diff(t) - u.diff(x, 2), v.diff(t) - v.diff(x, 2) / 500],
        time=(t, 0, 1),
        domain={x: (0, 1)},
        initial={u: 0, v: sp.sin(6 * sp.pi * x)},
        boundary={x: pb.Periodic()},
    )
    found = pb.solve(problem, tol=1e-6)[v](1 / 12)
    assert found == pytest.approx(np.exp(-36 * np.pi**2 / 500), abs=1e-6)


def test_regimes_that_shift_the_price():
    regimes, put = [sp.Function(f"V{i}")(S, t) for i in range(3)], sp.Max(100 - S, 0)
    rates = [[-3.2, 0.2, 3], [1, -1.08, 0.08], [3, 0.2, -3.2]]
    shifts = [[1, 0.9, 1.1], [1.2, 1, 1.3], [0.95, 0.8, 1]]
    equations = [
        V.diff(t)
        + sigma**2 * S**2 * V.diff(S, 2) / 2
        + (0.02 - np.dot(row, xi)) * S * V.diff(S)
        - 0.02 * V
        + sum(q * W.subs(S, shift * S) for q, W, shift in zip(row, regimes, xi, strict=True))
        for V, sigma, row, xi in zip(regimes, [0.2, 0.15, 0.3], rates, shifts, strict=True)
    ]
    payoffs = dict.fromkeys(regimes, put)
    problem = pb.Problem(
        equations, time=(t, 0, 0.5), domain={S: (0, sp.oo)}, terminal=payoffs, obstacle=payoffs
    )
    solution = pb.solve(problem, tol=1e-4, region={S: 100})
    assert (
        worst(np.array([solution[V](100) for V in regimes]), [7.6183325, 6.7945941, 8.174321])
        < 1e-4
    )
    compiled, python = (pb.solve(problem, grid=30, steps=8, backend=b) for b in ("auto", "scipy"))
    assert worst(compiled["V1"].values, python["V1"].values) < 1e-8


def test_events_act_on_all_unknowns_at_once():
    one, two = (sp.Function(name)(S, t) for name in ("one", "two"))
    swing = pb.Problem(
        [V.diff(t) + 0.045 * S**2 * V.diff(S, 2) + 0.05 * (S * V.diff(S) - V) for V in (one, two)],
        time=(t, 0, 1),
        domain={S: (0, sp.oo)},
        terminal={one: 0, two: 0},
        events=[
            pb.Event(
                np.arange(1, 13) / 12, {one: sp.Max(one, 100 - S), two: sp.Max(two, one + 100 - S)}
            )
        ],
    )
    solution = pb.solve(swing, tol=1e-3, region={S: 100})
    assert (
        worst(np.array([solution[one](100), solution[two](100)]), [9.81868817, 19.23797475]) < 1e-3
    )
    plain = pb.solve(BRUSSELATOR, {k: 1}, grid=8, steps=8)
    swapped = pb.solve(
        BRUSSELATOR.replace(events=[pb.Event(1, {u: v, v: u})]), {k: 1}, grid=8, steps=8
    )
    assert worst(swapped[u].values, plain[v].values) < 1e-14


def test_a_rotating_wave_in_two_dimensions():
    """With u + iv = r·exp(i(x + y + t)), the λ–ω system keeps r² = 1 − 2k."""
    p, q = (sp.Function(name)(x, y, t) for name in "pq")
    growth, radius = 1 - p**2 - q**2, np.sqrt(0.8)
    problem = pb.Problem(
        [
            f.diff(t) - (f.diff(x, 2) + f.diff(y, 2)) / 10 - growth * f - g
            for f, g in ((p, -q), (q, p))
        ],
        time=(t, 0, 1),
        domain=dict.fromkeys((x, y), (0, 2 * sp.pi)),
        initial={p: radius * sp.cos(x + y), q: radius * sp.sin(x + y)},
        boundary={f: dict.fromkeys((x, y), pb.Periodic()) for f in (p, q)},
    )
    found = [pb.solve(problem, grid=n, steps=n)[q](np.pi, 0) for n in (12, 24)]
    assert_order(np.array(found) + radius * np.sin(1), within=0.3)


def test_a_steady_system():
    f, g = (sp.Function(name)(x) for name in "fg")
    ends = {x: (D(0), D(0))}
    beam = pb.Problem(
        [g.diff(x, 2) - 1, g - f.diff(x, 2)], domain={x: (0, 1)}, boundary={f: ends, g: ends}
    )
    assert pb.solve(beam, tol=1e-9)[f](0.5) == pytest.approx(5 / 384, abs=1e-9)


def test_a_fast_reaction_that_only_consumes():
    """Acid meets base. Their difference just diffuses, and they cannot be in one place."""
    acid, base = sp.Function("acid")(x, t), sp.Function("base")(x, t)
    problem = pb.Problem(
        [c.diff(t) - 2e-9 * c.diff(x, 2) + 1.4e8 * acid * base for c in (acid, base)],
        time=(t, 0, 100),
        domain={x: (-sp.oo, sp.oo)},
        initial={acid: 10 * sp.Heaviside(-x), base: 5 * sp.Heaviside(x)},
    )
    solution = pb.solve(problem, region={x: (-1e-3, 1e-3)}, grid=100, steps=25)
    (nodes,) = solution.nodes
    excess = 2.5 - 7.5 * erf(nodes / 8e-7**0.5)
    assert nodes[-1] < 1e-2
    assert worst(solution[acid].values, np.maximum(excess, 0)) < 1e-2
    assert worst(solution[base].values, np.maximum(-excess, 0)) < 1e-2


@pytest.mark.parametrize("shape", [sp.S.One, sp.cos(x / 100)], ids=str)
def test_amounts_that_start_negative_react_as_written(shape):
    """u′ = −u² takes −1 to −2 by the time ½."""
    start = sp.Symbol("start")
    problem = pb.Problem(
        [f.diff(t) - f.diff(x, 2) + u * v for f in (u, v)],
        time=(t, 0, 0.5),
        domain={x: (0, 0.1)},
        initial=dict.fromkeys((u, v), start * shape),
        boundary={f: {x: (N(0), N(0))} for f in (u, v)},
    )
    assert pb.solve(problem, {start: -1}, tol=1e-5)[u](0) == pytest.approx(-2, abs=1e-5)


def plate_of(count, ends):
    """Unknowns that exchange and diffuse into one another, each with its own kinds of end."""
    unknowns = [sp.Function(f"c{j}")(x, y, t) for j in range(count)]
    kinds = [(D(1), N(0)), (N(0), D(t)), (pb.Robin(1, -1, 0), pb.Linear())]
    sides = zip(unknowns, kinds, strict=False)
    equations = [
        c.diff(t) - y * c.diff(y, 2) - (1 + x) * c.diff(x, 2) - other.diff(x, 2) / 9 - 3 * other
        for c, other in zip(unknowns, unknowns[1:] + unknowns[:1], strict=True)
    ]
    return pb.Problem(
        equations,
        time=(t, 0, 0.1),
        domain={x: (0, 1), y: (0, 1)},
        initial={c: sp.cos(j * x + y) for j, c in enumerate(unknowns)},
        boundary={c: {x: ends or s, y: (None, N(1))} for c, s in sides},
    )


@pytest.mark.parametrize("ends", [None, pb.Periodic()])
@pytest.mark.parametrize("count", [2, 3])
def test_a_linear_system_is_bands_that_are_solved_by_lines(count, ends, monkeypatch):
    problem, options = plate_of(count, ends), {"grid": {x: 9, y: 6}, "steps": 200}
    part = pb.discretize(problem, grid=options["grid"]).parts["y"]
    operator, vector = part.operator(0.0), np.cos(np.arange(part.matrix(0.0).shape[0]))
    assert worst(operator.add_transposed(vector, 0 * vector), part.matrix(0.0).T @ vector) < 1e-11
    unsplit = pb.solve(problem, **options, scheme=pb.TRBDF2())
    assembled = pb.solve(problem, **options, scheme=pb.Douglas(), backend="scipy")
    monkeypatch.setattr("parabolix.solvers.compiled.SciPy", None)
    by_lines = pb.solve(problem, **options, scheme=pb.Douglas())
    for c in problem.initial:
        assert worst(by_lines[c].values, assembled[c].values) < 1e-12
        assert worst(by_lines[c].values, unsplit[c].values) < 1e-3
