"""Runs each example of the gallery, and checks it against values found by other methods."""

import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import parabolix as pb

matplotlib.use("Agg")
ROOT = Path(__file__).parents[2]
SCRIPTS = {path.stem: path for path in (ROOT / "examples" / "gallery").glob("*.py")}


@pytest.mark.parametrize("name", sorted(SCRIPTS))
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        found = runpy.run_path(str(SCRIPTS[name]))["main"]()
    finally:
        pyplot.close("all")
    assert (tmp_path / f"{name}.png").exists()
    globals()[f"check_{name}"](found)


def test_the_page_shows_each_example_with_its_picture():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    pictures = {path.stem for path in (ROOT / "docs" / "images" / "gallery").iterdir()}
    assert set(re.findall(r"`examples/gallery/(\w+)\.py`", page)) == set(SCRIPTS)
    assert set(re.findall(r"\(images/gallery/(\w+)\.png\)", page)) == set(SCRIPTS) == pictures


def check_uncertain_volatility(found):
    """Against BDF2 with policy iteration and explicit Euler, both extrapolated."""
    bid, ask = found
    assert bid([90, 100, 110]) == pytest.approx([0.09654, 0.44187, 0.753801], abs=1e-4)
    assert ask([90, 100, 110]) == pytest.approx([0.297539, 0.68995, 0.931998], abs=1e-4)


def check_merton_portfolio(found):
    """Against Merton's closed form."""
    free, limited, pensioned = found.values()
    wealth = np.array([0.5, 1, 2])
    assert free(wealth) == pytest.approx(-0.796024750522 / wealth, abs=1e-5)
    assert limited(wealth) == pytest.approx(-0.798516218759 / wealth, abs=1e-5)
    assert free.control("share")(wealth) == pytest.approx(0.625, abs=1e-3)
    assert limited.control("share")(wealth) == pytest.approx(0.5)
    # Far from where the limit binds, the pension counts as a bond that is already held.
    total = 3 + 0.5 * np.exp(-0.03 * 5)
    assert pensioned(3) == pytest.approx(-0.796024750522 / total, abs=1e-5)
    assert pensioned.control("share")(3) == pytest.approx(0.625 * total / 3, abs=1e-3)


def check_regime_switching(found):
    """Against BDF2 with policy iteration and Bermudans by FFT, both extrapolated."""
    expected = {
        "normal": [13.2696307, 7.6183325, 3.9022409],
        "calm": [12.8896296, 6.7945941, 2.8106638],
        "wild": [13.6581215, 8.174321, 4.5091724],
    }
    for regime, prices in expected.items():
        assert found[regime]([90, 100, 110]) == pytest.approx(prices, abs=1e-3)


def check_convertible_bond(found):
    """Against an extrapolated explicit scheme, on a grid that moves with the call price."""
    assert found[0]([80, 100, 120]) == pytest.approx([115.61151, 124.91776, 139.07814], abs=1e-2)
    assert found[1]([80, 100, 120]) == pytest.approx([112.37681, 122.73126, 137.91088], abs=1e-2)


def check_hull_white_bermudan(found):
    """Against quadrature of the transition density, as are the next three."""
    expected = {"Bermudan": (2.19810552, 0.77637098), "European": (1.5785687, 0.22925963)}
    for name, (at_five, at_six) in expected.items():
        assert found[name](0.05) == pytest.approx(at_five, abs=1e-4)
        higher = pb.solve(found[name].problem, {"strike": 0.06}, region={"r": 0.05}, tol=1e-4)
        assert higher(0.05) == pytest.approx(at_six, abs=1e-4)


def check_swing_option(found):
    prices = [found[rights](100) for rights in (1, 2, 3, 6)]
    assert prices == pytest.approx([9.81868817, 19.23797475, 28.23874657, 52.4925483], abs=1e-3)


def check_discrete_asian(found):
    prices = found(np.array([90, 100, 110]))
    assert prices == pytest.approx([11.90491575, 4.88196162, 1.36303795], abs=1e-4)


def check_autocallable(found):
    expected = [87.00629068, 93.74884672, 98.04530449, 100.42624485]
    assert found([80, 90, 100, 110]) == pytest.approx(expected, abs=1e-3)


def check_layered_wall(found):
    """Against the series of eigenfunctions, and in the end two resistances in series."""
    depths = [0.25, 0.5, 0.6, 0.75]
    early, later = [0.4331644, 0.139478, 0.0004191, 0], [0.8542956, 0.7199171, 0.3064187, 0.0452803]
    assert found.at(0.05)(depths) == pytest.approx(early, abs=1e-5)
    assert found.at(0.5)(depths) == pytest.approx(later, abs=1e-5)
    assert found(0.5) == pytest.approx(10 / 11, abs=1e-5)


def check_turing_pattern(found):
    """Against the wave that grows fastest about the even state, by linear theory."""
    k = np.linspace(0, 1.5, 1501)
    kinetics, diffusion = np.array([[0.8, 1], [-1.8, -1]]), np.diag([1, 12])
    growth = np.linalg.eigvals(kinetics - k[:, None, None] ** 2 * diffusion).real.max(axis=1)

    ripple = found.values[:-1, :-1] - found.values[:-1, :-1].mean()
    power = abs(np.fft.fft2(ripple)) ** 2
    waves = 2 * np.pi * np.fft.fftfreq(len(ripple), 40 / len(ripple))
    strongest = np.hypot(waves[:, None], waves).flat[power.argmax()]
    # The dish holds only waves that are 2π/40 apart.
    assert strongest == pytest.approx(k[growth.argmax()], abs=np.pi / 40)
    assert ripple.std() > 0.3  # Six times that of the noise.
    # The sum of the two equations leaves the activator's mean at a + b, once nothing changes.
    assert found.integral() / 40**2 == pytest.approx(1, abs=1e-2)
