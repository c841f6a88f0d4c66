"""QuantLib's side of the benchmarks. Contracts and models are built outside the timing."""

import QuantLib as ql

TODAY = ql.Date(1, 1, 2025)
ql.Settings.instance().evaluationDate = TODAY


def quote(value):
    return ql.QuoteHandle(value if isinstance(value, ql.Quote) else ql.SimpleQuote(float(value)))


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), ql.Actual365Fixed()))


def process(spot=100, rate=0.05, dividend_yield=0.0, volatility=0.25):
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), quote(volatility), ql.Actual365Fixed())
    return ql.BlackScholesMertonProcess(
        quote(spot), curve(dividend_yield), curve(rate), ql.BlackVolTermStructureHandle(surface)
    )


def vanilla(strike=100, days=365, call=False, american=False):
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, float(strike))
    last = TODAY + days
    return ql.VanillaOption(
        payoff, ql.AmericanExercise(TODAY, last) if american else ql.EuropeanExercise(last)
    )


def heston_model(parameters):
    return ql.HestonModel(
        ql.HestonProcess(curve(0.05), curve(0.0), quote(100), *parameters.values())
    )


def pricer(contract, engine):
    """A function that prices afresh on every call."""

    def price():
        contract.setPricingEngine(engine)
        return contract.NPV()

    return price
