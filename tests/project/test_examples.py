"""Runs each example, and checks what it returns against something it does not use."""

import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import QuantLib as ql
import sympy as sp
from matplotlib import pyplot
from scipy.integrate import quad, simpson
from scipy.linalg import eigvalsh_tridiagonal
from scipy.stats import norm
from shared.common import BOOK, T, exact, r, sigma, worst
from shared.oracles import call_on_maximum, levy_call, normal_jumps

matplotlib.use("Agg")
EXAMPLES = Path(__file__).parents[2] / "examples"
TESTED_ELSEWHERE = {"demo", "distributed", "gallery", "option_chain", "swap_backends"}
SCRIPTS = {
    path.stem: path
    for path in EXAMPLES.rglob("[!_]*.py")
    if not {path.stem, path.parent.name} & TESTED_ELSEWHERE
}
BOOK_SIZES = np.array([10, 16, 25, 40, 63, 100, 158, 251, 398, 631, 1000])


@pytest.mark.parametrize("name", sorted(SCRIPTS))
def test_example(name, tmp_path, monkeypatch, capsys):
    assert f"check_{name}" in globals(), f"{name}.py has no check in this file"
    script = SCRIPTS[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    pyplot.close("all")
    try:
        found = runpy.run_path(str(script))["main"]()
        assert len(list(tmp_path.glob("*.png"))) == len(pyplot.get_fignums())
    finally:
        pyplot.close("all")
    assert capsys.readouterr().out
    globals()[f"check_{name}"](found)


def test_each_check_has_its_script():
    checked = {name.removeprefix("check_") for name in globals() if name.startswith("check_")}
    assert checked == set(SCRIPTS)


def order(errors, sizes=BOOK_SIZES):
    """Fitted over the last five runs."""
    return -np.polyfit(np.log(sizes[-5:]), np.log(errors[-5:]), 1)[0]


def quantlib_price(option, engine, spot, rate, dividend, volatility):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual360()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, y, count)) for y in (dividend, rate)
    )
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), volatility, count)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, ql.BlackVolTermStructureHandle(surface)
    )
    option.setPricingEngine(engine(process))
    return option.NPV()


def american(kind, expiry, *market):
    """By QuantLib's integral-equation engine."""
    today = ql.Settings.instance().evaluationDate
    exercise = ql.AmericanExercise(today, today + round(360 * expiry))
    scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
    option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, 100), exercise)
    return quantlib_price(option, lambda process: ql.QdFpAmericanEngine(process, scheme), *market)


def check_neumann_row(found):
    h, k, start, end, last = sp.symbols("h k S0 B M")
    level, old = sp.IndexedBase("u"), sp.IndexedBase("u^old")
    diffusion, drift = sigma**2 / (2 * h**2), (r - sigma**2 / 2) / (2 * h)
    alpha, beta, gamma = (
        k * (drift - diffusion),
        1 + k * (2 * diffusion + r),
        -k * (drift + diffusion),
    )
    ghost = level[last - 1] + 2 * h * start * sp.exp(end)
    by_hand = alpha * level[last - 1] + beta * level[last] + gamma * ghost - old[last]
    assert sp.expand(found["row"].lhs - found["row"].rhs - by_hand) == 0
    truth = exact("call", found["spots"])
    assert worst(found["right"], truth) < 5e-3
    assert worst(found["wrong"], truth) > 300


def check_transparent_boundaries(found):
    x = np.linspace(-1.2, 1.2, 25)
    of_the_grid = 1e-3
    assert worst(found["reference"](x), exact("call", 100 * np.exp(x))) < of_the_grid
    errors, widths = found["by width"], np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.6])
    # Dirichlet values miss the whole worth of the option that is out of the money at their end.
    missed = np.maximum(exact("call", 100 / np.exp(widths)), exact("put", 100 * np.exp(widths)))
    assert errors["Dirichlet"][:6] == pytest.approx(missed, abs=of_the_grid)
    assert errors["Tordeux–Voltchkova, 10 unknowns"][2] == pytest.approx(1.6e-2, rel=0.06)
    assert errors["Ehrhardt–Mickens, exact"].max() < 1e-10
    assert errors["Transparent(), the default"].max() < 1e-7
    assert all(error[0] > 10 * error[-1] for name, error in errors.items() if "exact" not in name)
    *others, default = found["by unknowns"].values()
    assert all((default < other).all() and other[-1] < other[0] for other in others)
    assert default[-1] < 1e-9


def check_cir_bond_option(found):
    models = [ql.CoxIngersollRoss(rate, 0.04, 0.5, 0.12) for rate in found["rate"]]
    bonds = [model.discount(5.0) for model in models]
    calls = [model.discountBondOption(ql.Option.Call, 0.85, 1.0, 5.0) for model in models]
    assert found["bond"] == pytest.approx(bonds, abs=1e-6)
    assert found["call"] == pytest.approx(calls, abs=1e-6)
    assert found["duration"] == pytest.approx(100 * np.log(bonds[0] / bonds[1]), abs=1e-5)


def check_double_well(found):
    def boltzmann(x):
        return np.exp(-((x**2 - 1) ** 2) / 0.35)

    x, h = np.linspace(-2.5, 2.5, 2001, retstep=True)
    inner = x[200:-200]
    assert worst(found["density"](inner), boltzmann(inner) / quad(boltzmann, -2, 2)[0]) < 5e-4
    # The same operator in Schrödinger's form, whose first excited level is the rate.
    well = (4 * x * (x**2 - 1)) ** 2 / (4 * 0.35) - (6 * x**2 - 2)
    levels = eigvalsh_tridiagonal(0.7 / h**2 + well, np.full(2000, -0.35 / h**2), "i", (0, 1))
    assert found["rate"] == pytest.approx(levels[1] - levels[0], rel=1e-3)


def check_matrices(found):
    by_hand = 25 * (np.eye(5, k=1) - 2 * np.eye(5) + np.eye(5, k=-1))
    by_hand[-1, -2] = 50
    assert found["matrix"].toarray() == pytest.approx(by_hand)
    x = np.linspace(0, 1, 6)
    assert found["steady"] == pytest.approx(1 + 2 * x - x**2)
    assert found["largest step"] == pytest.approx(0.02 / np.sin(0.45 * np.pi) ** 2)
    for factor in found["factors"]:
        assert factor.toarray() == pytest.approx(4 * (np.eye(7, k=1) - np.eye(7, k=-1)), abs=1e-12)


def check_own_scheme(found):
    function = sp.lambdify(sp.Symbol("z"), found["stability function"])
    z = np.array([-1e6, -3, 2j])
    assert function(z) == pytest.approx((1 + (2**0.5 - 1) * z) / (1 - (1 - 0.5**0.5) * z) ** 2)
    assert found["TR-BDF2"].order() == pytest.approx(2, abs=0.05)
    assert found["TR-BDF2"].total[-1] < 2e-5 < 0.5 < found["undamped Crank–Nicolson"].total[-1]


def check_own_backend(found):
    truths = (
        exact("put", 100, BOOK | {r: 0.02, T: 0.5}),
        american(ql.Option.Put, 0.5, 100, 0.02, 0, 0.25),
    )
    for (price, difference), truth in zip(found.values(), truths, strict=True):
        assert price(100) == pytest.approx(truth, abs=2e-4)
        assert price.statistics.compiled_steps == 0
        assert difference < 1e-10


def check_book_05_space(found):
    rows = [50 - 10, 51 - 10, 100 - 10]
    assert found["point values"][rows] == pytest.approx([0.01997, 0.06779, 0.004754], rel=5e-4)
    assert found["cell averaging"][rows] == pytest.approx([0.02179, 0.02057, 0.005244], rel=5e-4)
    assert found["formula B"][[8, -1]] == pytest.approx([0.004726, 0.001183], rel=5e-4)
    assert (found["formula B"] < found["formula A"])[2:].all()
    assert found["whole domain"][-1] == pytest.approx(2e-5, rel=0.1)
    assert order(found["K/2 < s < 3K/2"]) == pytest.approx(2, abs=0.02)


def check_book_06_greeks(found):
    spots, price = np.linspace(50, 200, 16), found["solution"]
    for parameter in (sigma, r):
        up, down = (
            exact("call", spots, BOOK | {parameter: BOOK[parameter] + e}) for e in (1e-5, -1e-5)
        )
        assert worst(price.diff(parameter)(spots), (up - down) / 2e-5) < 0.01
    assert worst(price.diff("s")(spots), exact("call", spots, order=1)) < 5e-5
    assert worst(price.diff("s", 2)(spots), exact("call", spots, order=2)) < 1e-5
    for greek in ("delta", "gamma", "vega", "rho"):
        uniform, sinh = found[greek].values()
        assert (sinh < uniform)[1:].all()
        assert min(order(errors, BOOK_SIZES[:6]) for errors in (uniform, sinh)) > 1.7


def check_book_08_time(found):
    assert found["least steps"] == pytest.approx([80.6, 329.5, 1331.8, 5355.1], abs=0.05)
    truth = exact("call", found[80].nodes[0])
    assert worst(found[80].values, truth) < 0.1 < 100 < worst(found[75].values, truth)
    euler, plain, damped = (found["fine"][name] / found["coarse"][name] for name in found["fine"])
    assert np.r_[euler, damped] == pytest.approx(1, abs=0.06)
    assert plain.max() > 10
    euler, plain, damped = map(order, found["total"].values())
    assert [euler, damped] == pytest.approx([1, 2], abs=0.05)
    assert plain < 1.2


def check_book_09_digital(found):
    spots, values = np.linspace(50, 150, 11), BOOK | {r: 0.03, sigma: 0.4, T: 0.5}
    assert worst(found["solution"](spots), 100 * exact("digital", spots, values)) < 2e-3
    for lost, quantity in enumerate(["price", "delta", "gamma"]):
        undamped, two, four, pointwise = found[quantity].values()
        assert order(four) == pytest.approx(2, abs=0.05)
        assert [order(undamped), order(two)] == pytest.approx([-lost, 2 - lost], abs=0.35)
        assert pointwise[-1] > 50 * four[-1]


def check_book_10_barrier(found):
    expiry = ql.EuropeanExercise(ql.Settings.instance().evaluationDate + 360)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 100)
    option = ql.BarrierOption(ql.Barrier.DownOut, 75, 0, payoff, expiry)
    always = quantlib_price(option, ql.AnalyticBarrierEngine, 100, 0.06, 0, 0.3)
    assert found["always"](100) == pytest.approx(always, abs=1e-4)
    # From date to date by the transition density, in log(s / 100) above the barrier.
    x = np.log(0.75) * (1 - np.arange(701) / 100)
    density = norm.pdf(x - x[:, None], 0.2 * (0.06 - 0.3**2 / 2), 0.3 * 0.2**0.5)
    value = 100 * np.maximum(1 - np.exp(x), 0)
    for _ in range(5):
        value = np.exp(-0.06 * 0.2) * simpson(density * value, x=x)
    assert found["five dates"](100) == pytest.approx(value[100], abs=1e-4)
    assert order(found["averaging, 2 half-steps"]) == pytest.approx(2, abs=0.05)
    assert order(found["no averaging, 2 half-steps"]) == pytest.approx(2, abs=0.1)
    assert found["averaging, no damping"].min() > 0.05


def check_book_11_american(found):
    def put(spot):
        return american(ql.Option.Put, 0.5, spot, 0.02, 0, 0.25)

    assert found["price"] == pytest.approx(put(100), abs=1e-5)
    below, above = (put(s) - (100 - s) for s in found["boundary"] + np.array([-0.01, 0.01]))
    assert below < 1e-10 < 1e-7 < above
    for steps in ("constant", "graded"):
        for method, errors in found[steps].items():
            expected = 2 if (steps, method) == ("graded", "penalty, θ = 0.5") else 1
            assert order(errors, BOOK_SIZES[:-2]) == pytest.approx(expected, abs=0.3)
    assert found["iterations"] == pytest.approx(1.3, abs=0.05)


def check_book_12_merton(found):
    call = levy_call(100, 100, 1, 0.05, 0.15, 0.1, normal_jumps(-0.9, 0.45))
    put = call - 100 + 100 * np.exp(-0.05)
    assert found["series"] == pytest.approx(put, abs=1e-8)
    assert found["price"] == pytest.approx(put, abs=5e-4)
    assert found["IMEX"] == pytest.approx(found["Crank–Nicolson"], rel=0.05)
    assert order(found["IMEX"], BOOK_SIZES[:-1]) == pytest.approx(2, abs=0.05)


def check_book_13_two_assets(found):
    assert found["formula"] == pytest.approx(call_on_maximum(100, 100), abs=1e-7)
    assert found["price"] == pytest.approx(call_on_maximum(100, 100), abs=2e-3)
    sizes, temporal = [20, 28, 40, 56, 80], found["temporal"]
    assert [order(e, sizes) for e in temporal.values()] == pytest.approx([2, 1, 2, 2, 2], abs=0.15)
    assert temporal["Craig–Sneyd"] == pytest.approx(2 * temporal["modified Craig–Sneyd"], rel=0.2)
    assert order(found["total"]["Hundsdorfer–Verwer"], sizes) == pytest.approx(2, abs=0.1)


def check_ehrhardt_mickens_kernel(found):
    # The coefficients by Cauchy's formula, from the growing root of the scheme's quadratic.
    z = 1.005 * np.exp(2j * np.pi * np.arange(8192) / 8192)
    middle = 1 + (z - 1) / (z + 1)
    root = middle * (1 + np.sqrt(1 - middle**-2))
    coefficients = np.fft.ifft((1 + 1 / z) * root).real[:400] * 1.005 ** np.arange(400)
    assert found["coefficients"] == pytest.approx(coefficients, abs=1e-12)
    direct, other, rescaled = np.abs(list(found["errors"].values()))
    assert direct[:42].max() < 1e-14 < 1e-5 < direct.max() < 1e-4
    assert (rescaled < other)[100:].all()
    assert found["beta"] <= 1.42


def check_ehrhardt_mickens_calls(found):
    cases = [(0.5, 0.03, 0.609), (3, 0.07, 0.696)]
    for example, (expiry, dividend, front) in zip(found.values(), cases, strict=True):
        spots = example["spots"][::15]
        truth = [american(ql.Option.Call, expiry, spot, 0.03, dividend, 0.4) for spot in spots]
        assert example["prices"][::15] == pytest.approx(truth, abs=5e-3)
        assert example["front"] == pytest.approx(front, abs=2e-3)
        mayfield, han_wu, ten, twenty, default = example["errors"].values()
        assert default < 1e-9 < max(han_wu, twenty) < min(mayfield, ten) / 5


def check_tordeux_voltchkova(found):
    pattern = np.eye(13, dtype=bool)
    pattern[:3, 4] = pattern[3, :6] = True
    pattern[4:9, 3:10] |= np.eye(5, 7, dtype=bool) | np.eye(5, 7, 2, dtype=bool)
    assert ((found["matrix"] != 0) == (pattern | pattern[::-1, ::-1])).all()
    gammas = (0.05 - 0.25**2 / 2) ** 2 / (2 * 0.25**2) + np.array([0.5, 2, 1])
    assert found["matrix"].diagonal()[:3] == pytest.approx(1 + 0.05 * gammas)
    truth = exact("call", 100 * np.exp(found["nodes"]))
    errors = [worst(found["prices"][count], truth) for count in (5, 10, 20)]
    assert errors == pytest.approx([1.9e-2, 1.6e-2, 2.5e-3], rel=0.06)
