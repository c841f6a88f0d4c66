"""What a price with its full gradient costs, in prices, and beside bumping QuantLib."""

import markets
import numpy as np
import QuantLib as ql
import sympy as sp
from harness import duration, race, row, table
from shared import peers

import parabolix as pb

S, v, t, K, T = sp.symbols("S v t K T")
volatility, rate, dividend = (sp.Function(name) for name in ("volatility", "rate", "dividend"))
V, W = sp.Function("V")(S, t), sp.Function("W")(S, v, t)
PUT = sp.Max(K - S, 0)
PILLARS, PAID = markets.PILLAR_DAYS / 360, np.array(markets.DIVIDEND_DAYS) / 360
MARKET = {
    K: 100.0,
    T: 1.0,
    rate: pb.Table(PILLARS, markets.forward_rates(PILLARS), "step"),
    dividend: pb.Table(PAID, np.full(PAID.size, 0.8), "step"),
}
TOL = {"tol": 1e-4, "region": {S: 100}}
LARGE = {"grid": 800, "steps": 3200}


def american_put(sigma):
    return pb.Problem(
        V.diff(t) + sigma**2 * S**2 / 2 * V.diff(S, 2) + rate(t) * (S * V.diff(S) - V),
        time=(t, 0, T),
        domain={S: (0, sp.oo)},
        terminal=PUT,
        obstacle=PUT,
        events=[pb.Event(dividend, V.subs(S, sp.Max(S - dividend(t), 0)))],
    )


FLAT, LOCAL = american_put(sp.Symbol("sigma")), american_put(volatility(S, t))


def surface(spots, times, in_time="step"):
    S, t = np.linspace(50, 180, spots), np.linspace(0, 2, times + 1)[1:]
    smile = 0.22 + 0.2 * np.log(S[:, None] / 110) ** 2 + 0.01 * t
    return {volatility: pb.Table((S, t), smile, ("linear", in_time))}


def heston(leverage):
    r, kappa, theta, xi, rho = sp.symbols("r kappa theta xi rho")
    equation = (
        W.diff(t)
        + leverage**2 * v * S**2 / 2 * W.diff(S, 2)
        + leverage * rho * xi * v * S * W.diff(S, v)
        + xi**2 * v / 2 * W.diff(v, 2)
        + kappa * (theta - v) * W.diff(v)
        + r * (S * W.diff(S) - W)
    )
    domain = {S: (0, sp.oo), v: (0, sp.oo)}
    problem = pb.Problem(equation, time=(t, 0, 1), domain=domain, terminal=PUT, obstacle=PUT)
    return problem, {K: 100.0, r: 0.05, kappa: 2.0, theta: 0.04, xi: 0.3, rho: -0.7}


def fisher():
    u, x, D = sp.Function("u")(S, t), S, sp.Symbol("D")
    problem = pb.Problem(
        sp.Eq(u.diff(t), D * u.diff(x, 2) + rate(x) * u * (1 - u)),
        time=(t, 0, 5),
        domain={x: (0, 20)},
        initial=sp.exp(-(x**2)),
        boundary={x: (pb.Neumann(0), pb.Neumann(0))},
    )
    return problem, {D: 1.0, rate: pb.Table(np.linspace(0, 20, 100), np.linspace(1, 2, 100))}


def contestants(problem, values, point, options):
    """A price, and a price with its derivatives by all but the expiry."""
    is_batch = np.ndim(point[0]) > 0

    def price():
        solution = pb.solve(problem, values, **options)
        return solution, (solution.each if is_batch else solution)(*point)

    def with_gradient():
        gradient = price()[0].gradient(*point)
        return [
            gradient[name][0] if is_batch else gradient[name] for name in gradient if name != "T"
        ]

    return price, with_gradient


def cases():
    flat, at = MARKET | {"sigma": 0.25}, (100.0,)
    strikes, expiries = np.meshgrid(np.linspace(80, 120, 25), np.arange(1, 9) / 4)
    chain, spots = {K: strikes.ravel(), T: expiries.ravel()}, (np.full(200, 100.0),)
    yield "Flat volatility, tol 1e-4", FLAT, flat, at, TOL
    yield "The same on 800 × 3200", FLAT, flat, at, LARGE
    yield "200 such puts, tol 1e-4", FLAT, flat | chain, spots, TOL
    for shape in ((3, 3), (40, 25), (40, 25, "linear")):
        name = f"Local volatility {shape[0]} × {shape[1]}{', linear in time' * (len(shape) > 2)}"
        yield f"{name}, tol 1e-4", LOCAL, MARKET | surface(*shape), at, TOL
        yield "The same on 800 × 3200", LOCAL, MARKET | surface(*shape), at, LARGE
    yield (
        "200 puts on 15 × 8, tol 1e-3",
        LOCAL,
        MARKET | surface(15, 8) | chain,
        spots,
        TOL | {"tol": 1e-3},
    )
    plane = {"grid": {S: 128, v: 64}, "steps": 64, "region": {S: 100, v: 0.04}}
    yield "Heston, 128 × 64 × 64", *heston(1), (100.0, 0.04), plane
    problem, values = heston(4 * volatility(S, t))
    yield (
        "The same with a leverage 40 × 25",
        problem,
        values | surface(40, 25),
        (100.0, 0.04),
        plane,
    )
    yield "Fisher's equation, 400 × 200", *fisher(), (10.0,), {"grid": 400, "steps": 200}


def in_prices():
    table("Case", "Inputs", "Price", "With its gradient", "In prices")
    for name, *case in cases():
        (price, _), (both, gradient) = race(*contestants(*case), seconds=1.0, rounds=3)
        row(
            name,
            sum(map(np.size, gradient)),
            duration(price),
            duration(both),
            f"{both / price:.1f}",
        )


def in_quantlib(inputs):
    """The put on 800 × 3200, from its volatility, its forward rates and its dividends."""
    sigma, (rates, amounts) = inputs[0], np.split(inputs[1:], [PILLARS.size])
    today, year = peers.TODAY, ql.Actual360()
    dates = [today, *(today + int(day) for day in markets.PILLAR_DAYS)]
    process = ql.BlackScholesProcess(
        peers.quote(100),
        ql.YieldTermStructureHandle(ql.ForwardCurve(dates, [rates[0], *rates], year)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), sigma, year)),
    )
    paid = ql.DividendVector([today + day for day in markets.DIVIDEND_DAYS], amounts.tolist())
    engine = ql.FdBlackScholesVanillaEngine(process, paid, 3200, 801)
    return peers.pricer(peers.vanilla(days=360, american=True), engine)()


def beside_bumping():
    inputs = np.concatenate(([0.25], MARKET[rate].values, MARKET[dividend].values))

    def bumped(step=1e-5):
        moved = [in_quantlib(inputs + step * unit) for unit in np.eye(inputs.size)]
        return (np.array(moved) - in_quantlib(inputs)) / step

    def swept():
        gradient = pb.solve(FLAT, MARKET | {"sigma": 0.25}, **TOL).gradient(100.0)
        return np.hstack([gradient[name] for name in ("sigma", "rate", "dividend")])

    (time, mine), (peer_time, theirs) = race(swept, bumped, seconds=0, rounds=2)
    table("Inputs", "Parabolix", "QuantLib, bumped", "Speed-up", "Largest gap, of the largest")
    gap = np.abs(mine - theirs).max() / np.abs(theirs).max()
    row(inputs.size, duration(time), duration(peer_time), f"{peer_time / time:.0f}×", f"{gap:.1e}")


if __name__ == "__main__":
    in_prices()
    beside_bumping()
