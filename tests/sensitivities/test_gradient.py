"""`gradient` on one axis, against tangents, differences and closed forms."""

import numpy as np
import pytest
import sympy as sp
from shared.common import (
    CALL,
    PUT,
    K,
    S,
    T,
    V,
    american,
    option,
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
    along,
    assert_equals_tangents,
    b,
    diffusion,
    epsilon,
    in_market,
    local,
    paid,
    values_for,
    vol,
)

import parabolix as pb

pytestmark = pytest.mark.usefixtures("always_sweep")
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
