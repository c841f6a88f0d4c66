"""Prices and Greeks of the catalogue, against closed forms, Fourier integrals and QuantLib."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
import sympy as sp
from scipy.integrate import quad
from scipy.stats import norm
from shared.common import S, t
from shared.oracles import bates_call, call_on_maximum, levy_call, normal_jumps

import parabolix as pb
from parabolix import finance as fin

MARKET = fin.BlackScholes(100, volatility=0.25, rate=0.05, dividend_yield=0.02)
JUMPS = {"jump_intensity": 0.4, "jump_mean": -0.2, "jump_std": 0.3}
MERTON = fin.Merton(100, volatility=0.2, rate=0.05, **JUMPS)
VARIANCE = {
    "variance": 0.04,
    "mean_reversion": 2,
    "long_variance": 0.06,
    "vol_of_vol": 0.3,
    "correlation": -0.5,
}
PAIR = fin.CorrelatedAssets(
    (100, 95), volatility=(0.3, 0.2), correlation=0.4, rate=0.03, dividend_yield=(0.01, 0.04)
)
GREEKS = ("delta", "gamma", "theta", "vega", "rho")
TODAY = ql.Date(1, 1, 2021)


def assert_price(contract, model, truth, tol=1e-5):
    quote = fin.price(contract, model, tol=tol)
    assert quote.value == pytest.approx(truth, abs=tol, rel=0)
    assert np.all(quote.error <= tol)
    return quote


def assert_like(contract, model, exact, tol=1e-5, rel=1e-4):
    tols = {greek: rel * np.abs(getattr(exact, greek)).min() for greek in GREEKS} | {"value": tol}
    quote = fin.price(contract, model, tol=tols)
    for name, allowed in tols.items():
        assert getattr(quote, name) == pytest.approx(getattr(exact, name), abs=allowed), name
        assert np.all(quote.error_of(name) <= allowed)


def process(model):
    ql.Settings.instance().evaluationDate = TODAY
    days = ql.Actual365Fixed()
    rates = (ql.FlatForward(TODAY, x, days) for x in (model.dividend_yield, model.rate))
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), model.volatility, days)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(model.spot)),
        *map(ql.YieldTermStructureHandle, rates),
        ql.BlackVolTermStructureHandle(volatility),
    )


def quantlib(option, engine):
    option.setPricingEngine(engine)
    return option


def terms(kind, strike=100):
    """QuantLib's payoff, and exercise in a year."""
    side = ql.Option.Call if kind in (fin.Call, fin.DigitalCall) else ql.Option.Put
    digital = kind in (fin.DigitalCall, fin.DigitalPut)
    payoff = (
        ql.CashOrNothingPayoff(side, strike, 1) if digital else ql.PlainVanillaPayoff(side, strike)
    )
    return payoff, ql.EuropeanExercise(TODAY + 365)


def half_a_year_before(function, *kinks):
    """The discounted mean under MARKET of a function of the spot half a year on."""
    centre, deviation = np.log(100) + (0.03 - 0.25**2 / 2) / 2, 0.25 * 0.5**0.5
    points = (np.log([100, *kinks]) - centre) / deviation

    def integrand(n):
        return function(np.exp(centre + deviation * n)) * norm.pdf(n)

    return np.exp(-0.025) * quad(integrand, -8, 8, points=points, epsabs=1e-8, limit=200)[0]


def half_year(kind, spot):
    return fin.closed_form(kind(100, 0.5), replace(MARKET, spot=spot)).value


@pytest.mark.parametrize("kind", [fin.Call, fin.Put, fin.DigitalCall, fin.DigitalPut])
def test_european_prices_and_greeks(kind):
    exact = fin.closed_form(kind(105, 1), MARKET)
    oracle = quantlib(
        ql.VanillaOption(*terms(kind, 105)), ql.AnalyticEuropeanEngine(process(MARKET))
    )
    assert exact.value == pytest.approx(oracle.NPV(), rel=1e-12)
    for greek in GREEKS:
        assert getattr(exact, greek) == pytest.approx(getattr(oracle, greek)(), rel=1e-10)
    assert_like(kind(105, 1), MARKET, exact)


@pytest.mark.parametrize(("expiry", "spot"), [(0.25, 98), (30, 5)])
def test_drift_that_outweighs_the_volatility(expiry, spot):
    call, model = fin.Call(100, expiry), fin.BlackScholes(spot, volatility=0.01, rate=0.1)
    assert_like(call, model, fin.closed_form(call, model))


def test_each_greek_has_an_error_estimate():
    quote, exact = (f(fin.Put(100, 1), MARKET) for f in (fin.price, fin.closed_form))
    for greek in GREEKS:
        truth = getattr(exact, greek)
        assert abs(getattr(quote, greek) - truth) <= 3 * quote.error_of(greek) < 0.01 * abs(truth)


@pytest.mark.parametrize(
    ("rate", "volatility", "mean_rate", "mean", "mean_square"),
    [
        (fin.Curve([0.4, 3], [0.02, 0.07]), fin.Curve([0.5, 0.7], [0.1, 0.3]), 0.05, 0.2, 0.05),
        (lambda time: 0.1 * time, lambda time: 0.3 * (1 - time), 0.05, 0.15, 0.03),
        (0.9 * t**2, 0.1 + 0.3 * t, 0.3, 0.25, 0.07),
    ],
    ids=["curves", "functions", "expressions"],
)
def test_term_structures(rate, volatility, mean_rate, mean, mean_square):
    put = fin.Put(110, 1)
    flat = fin.closed_form(put, replace(MARKET, rate=mean_rate, volatility=mean_square**0.5))
    quote = assert_price(put, replace(MARKET, rate=rate, volatility=volatility), flat.value, 1e-6)
    assert quote.rho == pytest.approx(flat.rho, rel=1e-4)
    assert quote.vega == pytest.approx(flat.vega * mean / mean_square**0.5, rel=1e-4)


@pytest.mark.parametrize("volatility", [0.2 * (S + 50) / S, lambda s, time: 0.2 * (s + 50) / s])
def test_local_volatility_of_a_displaced_diffusion(volatility):
    model = fin.LocalVolatility(100, volatility=volatility, rate=0)
    exact = fin.closed_form(fin.Call(160, 0.5), fin.BlackScholes(150, volatility=0.2, rate=0))
    quote = assert_price(fin.Call(110, 0.5), model, exact.value)
    assert quote.delta == pytest.approx(exact.delta, rel=1e-4)


def test_local_vega_is_a_parallel_shift():
    surface, put = 0.2 + 0.1 * (1 + t) / (1 + S / 50), fin.Put(100, 1)
    down, middle, up = (
        fin.price(put, fin.LocalVolatility(100, volatility=surface + shift, rate=0.03), tol=1e-6)
        for shift in (-0.004, 0, 0.004)
    )
    assert middle.vega == pytest.approx((up.value - down.value) / 0.008, rel=1e-4)


def test_cash_dividend():
    model = replace(MARKET, dividends=[fin.Dividend(2, amount=9), fin.Dividend(0.5, amount=5)])
    assert_price(fin.Call(100, 1), model, half_a_year_before(lambda s: half_year(fin.Call, s - 5)))


@pytest.mark.parametrize("volatility", [0.25, 0.02])
def test_dividends_on_the_first_and_last_dates_and_between(volatility):
    paid = [fin.Dividend(0, amount=2), fin.Dividend(0.3, fraction=0.05), fin.Dividend(1, amount=3)]
    model = replace(MARKET, volatility=volatility)
    exact = fin.closed_form(fin.Call(95, 1), replace(model, spot=98 * 0.95))
    quote = assert_price(fin.Call(92, 1), replace(model, dividends=paid), exact.value, 1e-6)
    assert quote.delta == pytest.approx(0.95 * exact.delta, rel=1e-4)
    assert quote.theta == pytest.approx(exact.theta, rel=1e-4)


@pytest.mark.parametrize("kind", [fin.Call, fin.Put])
def test_american(kind):
    model = replace(MARKET, dividend_yield=0.06)
    option = ql.VanillaOption(terms(kind)[0], ql.AmericanExercise(TODAY, TODAY + 365))
    engine = ql.QdFpAmericanEngine(process(model), ql.QdFpAmericanEngine.highPrecisionScheme())
    assert_price(kind(100, 1, exercise=fin.American()), model, quantlib(option, engine).NPV())


def test_bermudan():
    truth = half_a_year_before(lambda s: max(half_year(fin.Put, s), 100 - s))
    assert_price(fin.Put(100, 1, exercise=fin.Bermudan([0.5, 1])), MARKET, truth)


@pytest.mark.parametrize("kind", [fin.Call, fin.Put])
@pytest.mark.parametrize("knock", [fin.KnockIn, fin.KnockOut])
@pytest.mark.parametrize(("side", "level"), [("lower", 90), ("upper", 120)])
def test_single_barriers_with_rebates(kind, knock, side, level):
    name = ("Down" if side == "lower" else "Up") + knock.__name__.removeprefix("Knock")
    option = ql.BarrierOption(getattr(ql.Barrier, name), level, 3, *terms(kind))
    truth = quantlib(option, ql.AnalyticBarrierEngine(process(MARKET))).NPV()
    assert_price(kind(100, 1, barrier=knock(**{side: level}, rebate=3)), MARKET, truth)


@pytest.mark.parametrize("kind", [fin.Call, fin.Put])
@pytest.mark.parametrize("knock", [fin.KnockIn, fin.KnockOut])
def test_double_barriers(kind, knock):
    option = ql.DoubleBarrierOption(
        getattr(ql.DoubleBarrier, knock.__name__), 70, 130, 0, *terms(kind)
    )
    truth = quantlib(option, ql.AnalyticDoubleBarrierEngine(process(MARKET))).NPV()
    assert_price(kind(100, 1, barrier=knock(lower=70, upper=130)), MARKET, truth)


def test_greeks_of_barrier_options():
    out, into = (fin.Put(100, 1, barrier=knock(lower=75)) for knock in (fin.KnockOut, fin.KnockIn))
    exact, plain = fin.closed_form(out, MARKET), fin.closed_form(fin.Put(100, 1), MARKET)
    assert_like(out, MARKET, exact)
    quote = assert_price(into, MARKET, plain.value - exact.value, 1e-6)
    for greek in GREEKS:
        truth = getattr(plain, greek) - getattr(exact, greek)
        assert getattr(quote, greek) == pytest.approx(truth, rel=1e-4)


def test_a_greek_can_ask_for_more_than_the_value_needs():
    call, model = fin.Call(100, 0.25), fin.BlackScholes(99, volatility=0.01, rate=0.1)
    assert fin.price(call, model, tol=1e-2).error_of("gamma") > 1e-7
    quote = fin.price(call, model, tol={"value": 1e-2, "gamma": 1e-7})
    assert quote.gamma == pytest.approx(fin.closed_form(call, model).gamma, abs=1e-7)


@pytest.mark.parametrize("knock", [fin.KnockIn, fin.KnockOut])
def test_barriers_watched_on_a_date(knock):
    rebate = 2 if knock is fin.KnockOut else 2 * np.exp(-0.025)

    def after(s):
        return half_year(fin.Call, s) if (90 < s < 125) == (knock is fin.KnockOut) else rebate

    barrier = knock(lower=90, upper=125, rebate=2, times=[0.5])
    assert_price(fin.Call(100, 1, barrier=barrier), MARKET, half_a_year_before(after, 90, 125))


def test_dividend_may_drop_the_spot_over_a_barrier():
    def after(s):
        put = fin.Put(100, 0.5, barrier=fin.KnockOut(lower=80))
        return fin.closed_form(put, replace(MARKET, spot=s - 10)).value if s > 90 else 0.0

    def survives(s):
        """The chance that a Brownian bridge to s stays above the barrier."""
        return -np.expm1(-2 * np.log(100 / 80) * np.log(max(s / 80, 1)) / (0.25**2 * 0.5))

    model = replace(MARKET, dividends=[fin.Dividend(0.5, amount=10)])
    truth = half_a_year_before(lambda s: survives(s) * after(s), 90)
    assert_price(fin.Put(100, 1, barrier=fin.KnockOut(lower=80)), model, truth)


def test_american_knock_out_is_exercised_at_the_barrier():
    """Without dividends a call is held until then, and so has the payoff there as its rebate."""
    model = replace(MARKET, dividend_yield=0)
    option = ql.BarrierOption(ql.Barrier.UpOut, 120, 20, *terms(fin.Call))
    truth = quantlib(option, ql.AnalyticBarrierEngine(process(model))).NPV()
    call = fin.Call(100, 1, exercise=fin.American(), barrier=fin.KnockOut(upper=120))
    assert_price(call, model, truth)


@pytest.mark.parametrize("kind", [fin.Call, fin.DigitalPut])
def test_merton(kind):
    exact = fin.closed_form(kind(100, 1), MERTON)
    assert_like(kind(100, 1), MERTON, exact, tol=1e-4, rel=1e-3)


def test_merton_series():
    model = replace(MERTON, jump_intensity=np.array([0, 0.4, 60]))
    truth = [levy_call(100, 90, 1, 0.05, 0.2, n, normal_jumps(-0.2, 0.3)) for n in (0, 0.4, 60)]
    assert fin.closed_form(fin.Call(90, 1), model).value == pytest.approx(truth, abs=1e-8)
    assert_price(fin.Call(90, 1), replace(MERTON, jump_intensity=0), truth[0])


@pytest.mark.parametrize("volatility", [0, 0.01])
def test_jumps_with_little_or_no_diffusion(volatility):
    call, model = fin.Call(110, 1), replace(MERTON, volatility=volatility)
    assert_price(call, model, fin.closed_form(call, model).value, 1e-3)


def test_kou():
    law = {"jump_intensity": 0.5, "up_probability": 0.3, "up_decay": 4, "down_decay": 3}
    truth = levy_call(100, 95, 1, 0.05, 0.2, 0.5, lambda k: 1.2 / (4 - 1j * k) + 2.1 / (3 + 1j * k))
    assert_price(fin.Call(95, 1), fin.Kou(100, volatility=0.2, rate=0.05, **law), truth, 1e-4)


@pytest.mark.parametrize(("exercise", "rebate"), [(None, 0), (None, 10), (fin.American(), 0)])
def test_a_jump_over_the_barrier_pays_the_rebate(exercise, rebate):
    """Every jump knocks out, so the option is a lognormal one that dies at the jumps' rate."""
    model = fin.Merton(
        100, volatility=0.2, rate=0.05, jump_intensity=0.3, jump_mean=-2, jump_std=0.1
    )
    barrier = fin.KnockOut(lower=90, upper=130, rebate=rebate)
    put = fin.Put(100, 0.5, exercise=exercise, barrier=barrier)
    carry = 0.05 - 0.3 * np.expm1(-2 + 0.1**2 / 2)
    lognormal = fin.BlackScholes(100, volatility=0.2, rate=0.35, dividend_yield=0.35 - carry)
    problem, parameters, point = fin.problem(put, lognormal)
    with_income = problem.replace(equation=problem.equation + 0.3 * rebate)
    assert_price(put, model, pb.solve(with_income, parameters, tol=1e-6, region=point)(100), 1e-4)


def test_heston_and_its_greeks():
    def exact(spot=100, expiry=1, volatility=0.2, rate=0.03):
        return bates_call(spot, 100, expiry, volatility**2, 2, 0.06, 0.3, -0.5, rate)

    def slope(name, at):
        return (exact(**{name: at * 1.001}) - exact(**{name: at * 0.999})) / (0.002 * at)

    quote = assert_price(fin.Call(100, 1), fin.Heston(100, rate=0.03, **VARIANCE), exact(), 5e-4)
    truth = slope("spot", 100), -slope("expiry", 1), slope("volatility", 0.2), slope("rate", 0.03)
    assert (quote.delta, quote.theta, quote.vega, quote.rho) == pytest.approx(truth, rel=2e-3)


def test_bates():
    truth = bates_call(100, 100, 1, 0.04, 2, 0.06, 0.3, -0.5, 0.03, 0.4, normal_jumps(-0.2, 0.3))
    assert_price(fin.Call(100, 1), fin.Bates(100, rate=0.03, **VARIANCE, **JUMPS), truth, 3e-3)


def test_heston_barrier_with_a_still_variance_is_black_scholes():
    still = VARIANCE | {"variance": 0.25**2, "long_variance": 0.25**2, "vol_of_vol": 0}
    put = fin.Put(100, 1, barrier=fin.KnockOut(lower=75))
    model = fin.Heston(100, rate=0.05, dividend_yield=0.02, **still)
    assert_price(put, model, fin.closed_form(put, MARKET).value, 1e-3)


def test_asian_call_of_linetsky_and_the_put_by_parity():
    model = fin.BlackScholes(2, volatility=0.5, rate=0.05)
    assert_price(fin.Call(2, 1, on=fin.Average()), model, 0.2464156905, 1e-7)
    forward = np.exp(-0.05) * (2 * np.expm1(0.05) / 0.05 - 2)
    assert_price(fin.Put(2, 1, on=fin.Average()), model, 0.2464156905 - forward, 1e-7)


@pytest.mark.parametrize("rate", [0.02, 0.0205, 0.07])
def test_asian_greeks_also_without_carry(rate):
    call, model = fin.Call(100, 1.5, on=fin.Average()), replace(MARKET, rate=rate)
    quote = fin.price(call, model, tol=1e-6)
    for name, step, greek in [
        ("spot", 0.2, "delta"),
        ("volatility", 2e-3, "vega"),
        ("rate", 2e-3, "rho"),
    ]:
        models = (replace(model, **{name: getattr(model, name) + h}) for h in (step, -step))
        up, down = (fin.price(call, bumped, tol=1e-6) for bumped in models)
        assert getattr(quote, greek) == pytest.approx(
            (up.value - down.value) / (2 * step), rel=1e-4
        )
        if name == "spot":
            assert quote.gamma == pytest.approx((up.delta - down.delta) / (2 * step), rel=1e-3)
    hedged = rate * quote.value - (rate - 0.02) * 100 * quote.delta - 25**2 / 2 * quote.gamma
    assert quote.theta == pytest.approx(hedged, rel=1e-4)


@pytest.mark.parametrize("kind", [fin.Call, fin.Put])
@pytest.mark.parametrize("on", [fin.Maximum, fin.Minimum])
def test_stulz_and_the_equation_agree(kind, on):
    payoff, exercise = terms(kind)
    extreme = (ql.MaxBasketPayoff if on is fin.Maximum else ql.MinBasketPayoff)(payoff)
    processes = [
        process(fin.BlackScholes(spot, volatility=sigma, rate=0.03, dividend_yield=paid))
        for spot, sigma, paid in zip(PAIR.spot, PAIR.volatility, PAIR.dividend_yield, strict=True)
    ]
    truth = quantlib(ql.BasketOption(extreme, exercise), ql.StulzEngine(*processes, 0.4)).NPV()
    assert fin.closed_form(kind(100, 1, on=on()), PAIR).value == pytest.approx(truth, abs=1e-9)
    assert_price(kind(100, 1, on=on()), PAIR, truth, 2e-3)


def test_greeks_of_two_assets():
    call = fin.Call(100, 0.75, on=fin.Maximum())
    model = fin.CorrelatedAssets((100, 90), volatility=(0.3, 0.5), correlation=0.4, rate=0.02)
    exact = fin.closed_form(call, model)
    assert exact.value == pytest.approx(call_on_maximum(100, 90), abs=1e-7)
    assert (exact.delta.shape, exact.gamma.shape, exact.vega.shape) == ((2,), (2, 2), (2,))
    assert_like(call, model, exact, tol=1e-3, rel=1e-2)


@pytest.mark.parametrize(
    ("on", "weights", "strike"),
    [(fin.Spread(), (1, -1), -4), (fin.Basket([0.3, 0.7]), (0.3, 0.7), 98)],
)
def test_spread_and_basket(on, weights, strike):
    def given_second(n):
        second = 95 * np.exp(-0.01 - 0.2**2 / 2 + 0.2 * n)
        first = weights[0] * 100 * np.exp(0.12 * n - 0.12**2 / 2)
        rest = fin.BlackScholes(first, volatility=0.3 * 0.84**0.5, rate=0.03, dividend_yield=0.01)
        level = strike - weights[1] * second
        call = fin.closed_form(fin.Call(max(level, 0), 1), rest).value
        return (call - min(level, 0) * np.exp(-0.03)) * norm.pdf(n)

    assert_price(fin.Call(strike, 1, on=on), PAIR, quad(given_second, -8, 8, epsabs=1e-6)[0], 2e-3)


def test_one_of_two_assets_without_volatility():
    call, model = fin.Call(100, 1, on=fin.Maximum()), replace(PAIR, volatility=(0, 0.2))
    assert_price(call, model, fin.closed_form(call, model).value, 2e-3)


def test_three_assets_have_a_problem():
    """With no weight on the third, the basket is a spread, and Margrabe's formula holds."""
    matrix = [[1, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1]]
    model = fin.CorrelatedAssets((100, 95, 50), volatility=[0.2] * 3, correlation=matrix, rate=0.03)
    problem, parameters, point = fin.problem(fin.Call(0, 1, on=fin.Basket([1, -1, 0])), model)
    grid = dict(zip(point, (80, 80, 6), strict=True))
    value = pb.solve(problem, parameters, region=point, grid=grid, steps=20)(*point.values())
    exact = fin.closed_form(fin.Call(95, 1), fin.BlackScholes(100, volatility=0.2, rate=0))
    assert value == pytest.approx(exact.value, abs=0.02)


def test_the_problem_is_shared_and_gives_other_sensitivities():
    problem, parameters, point = fin.problem(fin.Call(100, 1), MARKET)
    assert problem is fin.problem(fin.Call(90, 2), replace(MARKET, rate=0.01)).problem
    by_strike = pb.solve(problem, parameters, region=point, tol=1e-6).diff(sp.Symbol("strike"))
    digital = fin.closed_form(fin.DigitalCall(100, 1), MARKET)
    assert by_strike(100) == pytest.approx(-digital.value, rel=1e-4)


def test_records_are_values():
    contract = fin.Put(100, 1, exercise=fin.Bermudan([0.5]), barrier=fin.KnockOut(lower=80))
    assert pickle.loads(pickle.dumps((contract, MERTON))) == (contract, MERTON)
    assert fin.Call(100, 1) != fin.Put(100, 1)
