"""Stored results: any name can be written, and files of the first release still open."""

from pathlib import Path

import numpy as np
import pytest
import sympy as sp
import xarray

import parabolix as pb


def rod(unknown, space, time, diffusion, value=0.5, tol=1e-3):
    x, t, kappa = map(sp.Symbol, (space, time, diffusion))
    u = sp.Function(unknown)(x, t)
    problem = pb.Problem(
        sp.Eq(u.diff(t), kappa * u.diff(x, 2)),
        time=(t, 0, sp.Rational(1, 10)),
        domain={x: (0, 1)},
        initial=sp.sin(sp.pi * x),
        boundary={x: (pb.Dirichlet(0), pb.Dirichlet(0))},
    )
    return pb.solve(problem, {kappa: value}, tol=tol, save=[0.05])


@pytest.mark.parametrize("names", ["u x t kappa", "ψ ξ τ σ", "é x t µ", r"V_{1} \xi t' \sigma"])
def test_any_name_survives(names, tmp_path):
    unknown, space, time, diffusion = names.split()
    array = rod(unknown, space, time, diffusion).to_xarray()
    array.to_netcdf(tmp_path / "rod.nc")
    loaded = xarray.load_dataarray(tmp_path / "rod.nc")
    xarray.testing.assert_identical(loaded, array)
    assert (loaded.name, loaded.dims) == (unknown, (time, space))
    assert loaded.attrs[f"parameter_{diffusion}"] == 0.5


@pytest.mark.parametrize(
    ("name", "label"),
    [("k/c", "k_over_c"), ("σ", "σ"), ("x_index", "parameter_x_index"), ("u", "parameter_u")],
)
def test_any_name_of_a_batchs_parameter_survives(name, label, tmp_path):
    array = rod("u", "x", "t", name, [0.5, 2], tol=[1e-3, 1e-7]).to_xarray()
    array.to_netcdf(tmp_path / "rods.nc")
    loaded = xarray.load_dataarray(tmp_path / "rods.nc")
    xarray.testing.assert_identical(loaded, array)
    assert loaded.dims == ("member", "t", "x_index")
    assert loaded[label].attrs.get("long_name", name) == name
    exact = np.exp(-loaded[label] * np.pi**2 * loaded.t) * np.sin(np.pi * loaded.x)
    assert abs(loaded - exact).max() <= 1e-3


def test_a_file_of_the_first_release_opens_whole():
    """Commit c324658 wrote it from `rod("é", "x", "t", "µ")`: netCDF-3, with names in Latin-1."""
    loaded = xarray.load_dataarray(Path(__file__).parents[1] / "data" / "released.nc")
    assert (loaded.name, loaded.dims, list(loaded.t)) == ("é", ("t", "x"), [0.05, 0.1])
    assert set(loaded.attrs) == {"equation", "parameter_µ", "error", "region_x"}
    assert "µ*Derivative(é(x, t), (x, 2))" in loaded.attrs["equation"]
    assert (loaded.attrs["parameter_µ"], list(loaded.attrs["region_x"])) == (0.5, [0, 1])
    exact = np.exp(-0.5 * np.pi**2 * loaded.t) * np.sin(np.pi * loaded.x)
    assert abs(loaded - exact).max() <= loaded.attrs["error"] <= 1e-3
