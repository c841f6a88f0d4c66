import pickle

import numpy as np
import pandas as pd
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

H, side = sp.symbols("H side")
RANDOM = np.random.default_rng(5)
MANY = {
    r: RANDOM.uniform(-0.02, 0.1, 37),
    q: RANDOM.uniform(-0.03, 0.06, 37),
    sigma: RANDOM.uniform(0.15, 0.6, 37),
    K: RANDOM.uniform(80, 120, 37),
    T: RANDOM.uniform(0.1, 3, 37),
}
REBATE = (pb.Dirichlet(3 * sp.exp(-r * (T - t))), None)


def member(values, i):
    return {symbol: value[i] if np.ndim(value) else value for symbol, value in values.items()}


@pytest.mark.parametrize(
    ("problem", "more", "stacked"),
    [
        (option(DIGITAL), {}, True),
        (american(sp.Max(side * (S - K), 0)), {side: RANDOM.choice([-1, 1], 37)}, True),
        (american(sp.Abs(S - K)), {}, True),
        (american(sp.Max(20 - sp.Abs(S - K), 0)), {}, True),
        (option(CALL, (H, sp.oo), REBATE), {H: RANDOM.uniform(60, 90, 37)}, True),
        (option(PUT, (50, 300), (pb.Neumann(-1), pb.Dirichlet(0)), obstacle=PUT), {}, True),
        (option(PUT, events=[pb.Event(T / 2, V.subs(S, 0.9 * S))]), {}, True),
        (option(CALL, (50, 200), (pb.Transparent(),) * 2), {}, False),
    ],
)
def test_each_member_equals_its_own_solve(problem, more, stacked):
    values, spots, options = MANY | more, np.array([95.0, 104.0]), {"grid": 90, "steps": 24}
    batch = pb.solve(problem, values, **options)
    alone = [pb.solve(problem, member(values, i), **options) for i in range(37)]
    assert (len(batch._pieces) == 1) == stacked
    assert batch(spots) == pytest.approx(np.array([a(spots) for a in alone]), abs=1e-10)
    assert batch.values == pytest.approx(np.array([a.values for a in alone]), rel=1e-9, abs=1e-10)
    assert (batch.nodes[0] == [a.nodes[0] for a in alone]).all()
    for symbols in ((S, 2), (t,), (sigma,)):
        expected = [a.diff(*symbols)(100.0) for a in alone]
        assert batch.diff(*symbols)(100.0) == pytest.approx(expected, abs=1e-7)


def test_forward_problem_with_a_source_and_an_outflow_end():
    a = sp.Symbol("a")
    problem = heat(
        equation=u.diff(t) - a * x * u.diff(x, 2) - u.diff(x) - a * x,
        ends=(None, pb.Robin(a, 1, t)),
    )
    batch = pb.solve(problem, {a: [0.5, 1, 2]}, grid=30, steps=10)
    assert len(batch._pieces) == 1
    assert batch(0.3) == pytest.approx(
        [pb.solve(problem, {a: v}, grid=30, steps=10)(0.3) for v in (0.5, 1, 2)], abs=1e-12
    )


def test_tolerance_holds_for_every_member_at_its_own_spot():
    spots, tols = np.linspace(70, 130, 37), np.geomspace(1e-3, 1e-7, 37)
    batch = pb.solve(option(PUT), MANY, tol=tols, region={S: spots})
    truth = exact("put", spots, MANY)
    assert (np.abs(batch.each(spots) - truth) <= batch.error).all()
    assert (batch.error <= tols).all()
    assert [each.error for each in batch] == pytest.approx(batch.error, rel=1e-3)
    assert [each(s) for each, s in zip(batch, spots, strict=True)] == pytest.approx(
        batch.each(spots), abs=1e-12
    )
    assert (
        np.abs(batch.diff(S).each(spots) - exact("put", spots, MANY, 1)) <= batch.diff(S).error
    ).all()
    assert [v.size for v in batch.values] == [n.size for n in batch.nodes[0]]


def test_american_batch_on_a_region():
    values, spots = (
        BOOK | {sigma: pd.Series([0.25, 0.4], index=[7, 3]), K: [100, 90]},
        np.linspace(80, 120, 9),
    )
    batch = pb.solve(american(PUT), values, tol=1e-4, region={S: (80, 120)})
    assert batch(100)[0] == pytest.approx(7.974482, abs=1e-4)
    fine = pb.solve(american(PUT), BOOK | {sigma: 0.4, K: 90}, grid=6000, steps=1500)
    assert pickle.loads(pickle.dumps(batch))(spots)[1] == pytest.approx(fine(spots), abs=1e-4)


@pytest.mark.parametrize(
    ("problem", "values", "options", "message"),
    [
        (option(PUT), {sigma: [0.2, np.nan, 0.3]}, {}, "sigma must be a finite"),
        (option(PUT), {T: [1, -1, 2]}, {"tol": 1e-3}, "must not end before"),
        (option(PUT + sp.sqrt(K - 50)), {K: [100, 40, 90]}, {}, "terminal data"),
        (option(PUT), {K: [90, 100, 110]}, {"tol": [1e-3, 0, 1e-3]}, "tol must be positive"),
    ],
)
def test_one_bad_member_is_named(problem, values, options, message):
    with pytest.raises(pb.ProblemError, match=f"Member 1 of the batch: .*{message}") as caught:
        pb.solve(problem, BOOK | values, **options)
    assert caught.value.member == 1


def test_unreachable_member_and_bad_shapes():
    with pytest.raises(pb.SolverError, match=r"Member 2 .*not reached"):
        pb.solve(option(PUT), BOOK, tol=[1e-2, 1e-2, 1e-9], region={S: 100}, budget=1e5)
    with pytest.raises(pb.ProblemError, match="sigma has 2, K has 3"):
        pb.solve(option(PUT), BOOK | {sigma: [0.1, 0.2], K: [1, 2, 3]})
    batch = pb.solve(option(PUT, (0, 3 * K), (None, pb.Linear())), BOOK | {K: [200, 100]})
    with pytest.raises(pb.ProblemError, match=r"Member 1 .*S = 400 is outside"):
        batch(400)
    with pytest.raises(pb.ProblemError, match="batch's length, 2"):
        batch.each([1, 2, 3])


def test_stack_warns_of_oscillations_too():
    with pytest.warns(pb.AccuracyWarning):
        pb.solve(option(PUT), BOOK | {sigma: [0.3, 0.005]}, grid=pb.Uniform(20))
