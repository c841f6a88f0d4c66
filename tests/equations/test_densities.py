"""Forward equations whose diffusion vanishes at an end, where no mass is made or lost."""

import numpy as np
import pytest
import sympy as sp
from shared.common import heat, t, u, x
from shared.families import shared_mistakes as cases

import parabolix as pb

VALUES = {cases.a: 1.5, cases.b: 0.04, cases.d: 0.04, cases.T: 1.0}


@pytest.mark.parametrize("problem", cases.CIR, ids=["in flux form", "expanded"])
@pytest.mark.parametrize("volatility", [0.1, 0.3, 0.6], ids=["far from zero", "Feller", "at zero"])
def test_the_density_of_a_square_root_process(problem, volatility):
    solution = pb.solve(problem, VALUES | {cases.c: volatility}, region={x: 0.04}, tol=1e-3)
    law = cases.cir_law(1.5, 0.04, volatility, 0.04, 1.0)
    assert solution(0.04) == pytest.approx(law.pdf(0.04), abs=1e-3)
    assert solution.integral() == pytest.approx(1, abs=1e-4)


def test_no_flux_may_be_stated():
    flux = (0.18 * x * u).diff(x) - 1.5 * (0.04 - x) * u
    problem = heat(
        sp.DiracDelta(x - 0.04),
        (sp.Eq(flux, 0), None),
        equation=u.diff(t) - flux.diff(x),
        time=(t, 0, 1),
        domain={x: (0, sp.oo)},
        conservative=True,
    )
    assert pb.solve(problem, region={x: 0.04}, tol=1e-3)(0.04) == pytest.approx(4.6855, abs=1e-3)


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_any_grid_keeps_the_mass(backend):
    values = VALUES | {cases.c: 0.6}
    solution = pb.solve(cases.CIR[0], values, grid=20, steps=20, backend=backend)
    assert solution.integral() == pytest.approx(1, abs=1e-9)


def test_genetic_drift_gathers_mass_at_both_ends():
    """Kimura's equation keeps the mass and the mean, and the heterozygosity decays as exp(−t)."""
    equation = u.diff(t) - sp.Derivative(x * (1 - x) * u / 2, x, 2)
    problem = heat(sp.DiracDelta(x - 0.3), (None, None), equation=equation, time=(t, 0, 2))
    solution = pb.solve(problem)
    moments = [solution.integral(weight) for weight in (sp.S.One, x, x * (1 - x))]
    assert moments == pytest.approx([1, 0.3, 0.21 * np.exp(-2)], abs=2e-4)


@pytest.mark.parametrize(("xi", "price"), [(0.3, 8.542), (0.6, 7.877)])
def test_the_density_of_heston_prices_a_call(xi, price):
    values = VALUES | {cases.c: xi, cases.e: -0.7, cases.g: 0.02}
    solution = pb.solve(cases.HESTON, values)
    assert solution.integral() == pytest.approx(1, abs=1e-6)
    found = np.exp(-0.03) * solution.integral(100 * sp.Max(sp.exp(x) - 1, 0))
    assert found == pytest.approx(price, rel=0.01)
