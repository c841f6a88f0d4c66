"""The method that a solve chooses, as its statistics show it."""

import numpy as np
import pytest
import sympy as sp
from shared.common import BOOK, PUT, american, heat, t, u, worst, x, y

import parabolix as pb

U, k, ZERO = sp.Function("U")(x, y, t), sp.Symbol("k"), pb.Dirichlet(0)
FISHER = heat().replace(equation=u.diff(t) - u.diff(x, 2) - k * u * (1 - u))


def plate(span=0.05, conductivity=1, source=0, **more):
    return pb.Problem(
        U.diff(t) - sum(sp.Derivative(conductivity * U.diff(z), z) for z in (x, y)) - source,
        time=(t, 0, span),
        domain={x: (0, 1), y: (0, 1)},
        initial=sp.sin(sp.pi * x) * sp.sin(sp.pi * y),
        boundary={x: (ZERO, ZERO), y: (ZERO, ZERO)},
        **more,
    )


@pytest.mark.parametrize(
    ("problem", "values", "options", "words"),
    [
        (
            american(PUT),
            BOOK,
            {},
            "Theta(), Exact(), Compiled(), linear solves, in the line kernel",
        ),
        (
            heat(),
            {},
            {"scheme": pb.Theta(1), "backend": "scipy"},
            "Theta(theta=1), SciPy(), linear solves, in Python",
        ),
        (FISHER, {k: 1}, {}, "Newton's method, in the Newton kernel"),
        (FISHER, {k: 1}, {"scheme": pb.Douglas()}, "repeated linearisation, in Python"),
        (plate(), {}, {}, "ModifiedCraigSneyd(), Compiled(), linear solves, in the ADI kernel"),
        (plate(conservative=True), {}, {}, "linear solves, in the ADI kernel"),
        (plate(span=50, source=1), {}, {}, "TRBDF2()"),
    ],
)
def test_statistics_name_the_method(problem, values, options, words):
    statistics = pb.solve(problem, values, grid=30, steps=20, **options).statistics
    assert words in statistics.method and words in repr(statistics)


def test_two_materials_in_a_plane_equal_those_on_a_line():
    """With a wall that varies along x alone, ADI on bands must give what Newton's method gives."""
    conductivity, ends = (
        sp.Piecewise((1, x < 0.37), (9, True)),
        (pb.Dirichlet(1), pb.Robin(2, 1, t)),
    )
    sheet = plate(conductivity=conductivity).replace(
        initial=1 - x, boundary={x: ends, y: pb.Periodic()}
    )
    rod = heat(1 - x, ends).replace(
        equation=u.diff(t) - sp.Derivative(conductivity * u.diff(x), x), time=(t, 0, 0.05)
    )
    nodes = np.linspace(0, 1, 41)
    plane, line = (
        pb.solve(sheet, grid={x: nodes, y: 6}, steps=400),
        pb.solve(rod, grid=nodes, steps=400),
    )
    assert "CraigSneyd" in plane.statistics.method and worst(plane.values[:, 2], line.values) < 1e-5


def test_a_batch_on_threads_equals_its_members_alone(monkeypatch):
    monkeypatch.setattr("parabolix.engine.batching._WORTH_SHARING", 0.0)
    monkeypatch.setattr("parabolix.jit.threads.thread_count", lambda: 3)
    rates = np.linspace(1, 9, 12)
    batch = pb.solve(FISHER, {k: rates}, tol=1e-5)
    assert batch(0.3).tolist() == [pb.solve(FISHER, {k: rate}, tol=1e-5)(0.3) for rate in rates]
    rates[7] = -1
    with pytest.raises(pb.ProblemError, match="Member 7 of the batch"):
        pb.solve(
            FISHER.replace(equation=u.diff(t) - k * u.diff(x, 2) + u**2),
            {k: rates},
            grid=20,
            steps=5,
        )
