"""The maximum principle and the balance of mass, against runs that are spoilt on every grid."""

import pytest
import sympy as sp
from shared.common import heat, t, u, x

import parabolix as pb
from parabolix.engine.run import LineSolution, SystemSolution

WALLS = pb.Neumann(0), pb.Neumann(0)
CONDUCTION = u.diff(t) - sp.Derivative((1 + x) * u.diff(x), x)
CASES = {
    "above the data": (heat(), 1.0),
    "below the data": (heat(), -0.5),
    "nonlinear": (heat(equation=u.diff(t) - u.diff(x, 2) + u**3), -0.5),
    "mass is lost": (heat(2 + sp.cos(sp.pi * x), WALLS, equation=CONDUCTION), -0.3),
    "enthalpy is made": (
        heat(
            sp.cos(sp.pi * x),
            WALLS,
            equation=(1 + 5 * sp.exp(-(u**2))) * u.diff(t) - sp.Derivative((1 + x) * u.diff(x), x),
        ),
        0.1,
    ),
}


@pytest.fixture(params=CASES)
def spoilt(request, monkeypatch):
    """A problem that passes as it is. From here on, every run of it is shifted."""
    problem, shift = CASES[request.param]
    assert pb.solve(problem, tol=1e-3).error < 1e-3
    pb.solve(problem)
    for kind in (LineSolution, SystemSolution):
        monkeypatch.setattr(kind, "values", lambda *given, true=kind.values: true(*given) + shift)
    return problem


def test_tol_refuses_what_a_witness_contradicts(spoilt):
    with pytest.raises(pb.SolverError, match="was not reached"):
        pb.solve(spoilt, tol=1e-3, budget=1e6)


def test_the_default_grid_does_not_return_it_in_silence(spoilt):
    with pytest.raises((pb.SolverError, pb.AccuracyWarning)):
        pb.solve(spoilt)


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_a_seed_that_grows_slowly_at_first_is_no_bound(tol):
    gompertz = u.diff(t) - u.diff(x, 2) + 3 * u * sp.log(u)
    solution = pb.solve(heat(sp.Float(1e-6), WALLS, equation=gompertz, time=(t, 0, 1)), tol=tol)
    assert solution(0.5) == pytest.approx(1e-6 ** float(sp.exp(-3)), abs=tol or 5e-3)
