"""`Quote.gradient`, against closed forms and against prices with the input moved."""

import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from shared.common import t
from shared.oracles import bates_call

import parabolix as pb
from parabolix import finance as fin

AMERICAN = fin.American()
FLAT = fin.BlackScholes(100, volatility=0.25, rate=0.04, dividend_yield=0.01)


def slope(value, step):
    """Of a function at zero."""
    return (value(step) - value(-step)) / (2 * step)


def by_number(pricer, contract, model, name, step=1e-3):
    def value(move):
        return pricer(contract, replace(model, **{name: getattr(model, name) + move})).value

    return slope(value, step)


def finely(contract, model):
    return fin.price(contract, model, tol=1e-6)


def test_buckets_share_out_the_closed_form_vega_and_rho():
    times, volatilities, rates = np.array([0.25, 1, 2]), np.array([0.3, 0.2, 0.25]), [0.03, 0.05, 0]
    model = fin.BlackScholes(
        100, volatility=fin.Curve(times, volatilities), rate=fin.Curve(times, rates)
    )
    chain = fin.Option(["call", "put"], [95, 110], expiry := np.array([[0.6], [1.5]]))
    spans = np.diff(np.minimum([0, *times], expiry))[:, None]
    mean = np.sqrt(spans @ volatilities**2 / expiry)
    exact = fin.closed_form(
        chain, fin.BlackScholes(100, volatility=mean, rate=spans @ rates / expiry)
    )
    shares = spans / expiry[..., None]
    gradient = fin.price(chain, model, tol=1e-6).gradient()
    assert list(gradient) == ["spot", "rate", "dividend_yield", "dividends", "volatility"]
    assert gradient["dividends"].shape == (2, 2, 0)
    assert gradient["spot"] == pytest.approx(exact.delta, abs=1e-5)
    assert gradient["rate"] == pytest.approx(exact.rho[..., None] * shares, abs=2e-3)
    vegas = (exact.vega / mean)[..., None] * shares * volatilities
    assert gradient["volatility"] == pytest.approx(vegas, abs=2e-3)


@pytest.mark.parametrize("first", [1.0, np.array([1.0, 2.0])], ids=["shared", "by option"])
def test_risk_by_dividend(first):
    def model(moves):
        dates = zip((0.2, 0.6, 0.6, 3), (first, 1.5, 0.5, 2), (0, 0, 0.1, 0), moves, strict=True)
        paid = [fin.Dividend(time, amount=a + move, fraction=f) for time, a, f, move in dates]
        return replace(FLAT, dividends=paid)

    def moved(unit):
        return slope(lambda move: fin.price(puts, model(move * unit), tol=1e-5).value, 0.05)

    puts = fin.Put([95, 105], [0.4, 1], exercise=AMERICAN)
    found = fin.price(puts, model(np.zeros(4))).gradient()["dividends"]
    assert found == pytest.approx(np.transpose([moved(unit) for unit in np.eye(4)]), abs=1e-3)
    assert not found[0, 1:].any()


def test_vega_by_surface_node():
    knots, random = ([70, 90, 110, 140], [0, 0.5, 1]), np.random.default_rng(1)
    values, direction = random.uniform(0.2, 0.3, (4, 3)), random.normal(size=(4, 3))
    chain = fin.Option(["p", "c"], [95, 110], [1, 0.7], exercise=AMERICAN)

    def quote(move):
        surface = pb.Table(knots, values + move * direction)
        return fin.price(chain, fin.LocalVolatility(100, volatility=surface, rate=0.04), tol=1e-5)

    found = quote(0).gradient()["volatility"]
    expected = slope(lambda move: quote(move).value, 2e-3)
    assert np.tensordot(found, direction) == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (fin.Call(100, 1), FLAT),
        (fin.Call(100, 1), replace(FLAT, spot=[90, 100, 110])),
        (fin.Call(110, 3), replace(FLAT, volatility=0.03)),
        (fin.Call(100, 1, on=fin.Average()), FLAT),
        (fin.Call(100, 1, barrier=fin.KnockIn(lower=[90, 120])), FLAT),
        (fin.Put([120, 110], [0, 1]), replace(FLAT, volatility=[0.2, 0.02])),
    ],
    ids=["one", "spots", "moving frame", "Asian", "knock-in", "at expiry"],
)
def test_each_number_of_black_scholes(contract, model):
    quote = finely(contract, model)
    gradient = quote.gradient()
    for name in ("spot", "rate", "dividend_yield", "volatility"):
        assert type(gradient[name]) is type(quote.value)
        expected = by_number(finely, contract, model, name, 0.02 if name == "spot" else 2e-4)
        assert gradient[name] == pytest.approx(expected, rel=1e-3, abs=1e-3), name


def test_a_function_is_shifted_in_parallel():
    model = replace(FLAT, rate=0.03 + t / 50, volatility=lambda time: 0.25 + 0 * time)
    gradient, exact = (
        finely(fin.Call(100, 1), model).gradient(),
        fin.closed_form(fin.Call(100, 1), FLAT),
    )
    assert (gradient["rate"], gradient["volatility"]) == pytest.approx(
        (exact.rho, exact.vega), rel=1e-4
    )


def test_without_volatility():
    model = fin.BlackScholes(
        100,
        volatility=0,
        rate=fin.Curve([0.5, 2], [0.02, 0.06]),
        dividends=[fin.Dividend(0.5, amount=3)],
    )
    gradient = fin.price(fin.Call(80, 1), model).gradient()
    dividend, strike = 3 * np.exp(-0.01), 80 * np.exp(-0.04)
    assert gradient["rate"] == pytest.approx([(dividend + strike) / 2, strike / 2], rel=1e-6)
    assert gradient["dividends"] == pytest.approx([-dividend / 3], rel=1e-6)
    assert gradient["volatility"] == 0


def test_jumps():
    model = fin.Merton(
        100, volatility=0.2, rate=0.04, jump_intensity=0.5, jump_mean=-0.1, jump_std=0.2
    )
    found, exact = (
        pricer(fin.Put(100, 1), model).gradient() for pricer in (fin.price, fin.closed_form)
    )
    for name in ("volatility", "jump_intensity", "jump_mean", "jump_std"):
        expected = by_number(fin.closed_form, fin.Put(100, 1), model, name, 1e-4)
        assert exact[name] == pytest.approx(expected, rel=1e-6), name
        assert found[name] == pytest.approx(expected, rel=2e-3), name


def test_two_assets():
    model = fin.CorrelatedAssets((100, 90), volatility=(0.2, 0.3), correlation=0.5, rate=0.05)
    call = fin.Call(100, 1, on=fin.Maximum())
    gradient, exact = fin.price(call, model, tol=1e-2).gradient(), fin.closed_form(call, model)
    assert gradient["spot"] == pytest.approx(exact.delta, rel=1e-2)
    assert gradient["volatility"] == pytest.approx(exact.vega, rel=1e-2)
    expected = by_number(fin.closed_form, call, model, "correlation")
    assert gradient["correlation"] == pytest.approx(expected, rel=1e-2)


def test_heston():
    terms = {
        "variance": 0.05,
        "mean_reversion": 1.5,
        "long_variance": 0.06,
        "vol_of_vol": 0.4,
        "correlation": -0.6,
        "rate": 0.03,
    }
    gradient = fin.price(fin.Call(110, 1), fin.Heston(100, **terms), tol=1e-2).gradient()
    for name, unit in zip(terms, np.eye(6), strict=True):
        up, down = (
            bates_call(100, 110, 1, *(list(terms.values()) + s * unit)) for s in (1e-4, -1e-4)
        )
        assert gradient[name] == pytest.approx((up - down) / 2e-4, rel=1e-2), name


def test_a_gradient_pickles_though_one_entry_has_no_derivative():
    """The table sets the time from which an idle obstacle holds."""
    x, t, b = sp.symbols("x t b")
    u, f = sp.Function("u")(x, t), sp.Function("f")
    rod = pb.Problem(
        u.diff(t) - b * u.diff(x, 2),
        time=(t, 0, 1),
        domain={x: (0, sp.pi)},
        initial=sp.sin(x),
        boundary={x: (pb.Dirichlet(0), pb.Dirichlet(0))},
        obstacle=sp.Piecewise((-1, t > f(0)), (-2, True)),
    )
    solution = pb.solve(rod, {f: pb.Table([0, 1], [0.3, 0.4]), b: 0.5}, tol=1e-6)
    copy = pickle.loads(pickle.dumps(deepcopy(solution.gradient(np.pi / 2))))
    assert list(copy) == ["b", "f"]
    assert copy[b] == pytest.approx(-np.exp(-0.5), abs=1e-5)
    with pytest.raises(pb.ProblemError, match="Table f, whose values move a date"):
        copy["f"]
