"""ADI beside QuantLib on one grid and to a tolerance, its cost per node, and its memory."""

from functools import partial

import numba
import numpy as np
import QuantLib as ql
from harness import (
    PEAK,
    cheapest,
    compare,
    comparisons,
    duration,
    in_fresh_process,
    race,
    row,
    table,
)
from problems import HESTON, A, B, S, call_on_maximum, heston_call, v
from shared.peers import TODAY, curve, heston_model, pricer, process, quote, vanilla
from stochastic_volatility import fourier_price

import parabolix as pb
from parabolix import finance as fin

MAXIMUM, HESTON_CALL, SCHEME = call_on_maximum(), heston_call(), pb.HundsdorferVerwer()

HESTON_NAMES = ("variance", "mean_reversion", "long_variance", "vol_of_vol", "correlation")


def two_assets(intervals, steps):
    options = {"grid": intervals, "steps": steps, "scheme": SCHEME, "region": {A: 100, B: 100}}
    return lambda: pb.solve(MAXIMUM, **options)(100, 100)


def beside_quantlib():
    markets = [process(volatility=each) for each in (0.3, 0.5)]
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    basket = ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + 365))
    stulz = pricer(basket, ql.StulzEngine(*markets, 0.4))()
    peer = pricer(basket, ql.Fd2dBlackScholesVanillaEngine(*markets, 0.4, 201, 201, 100))
    model, call = heston_model(HESTON), vanilla(call=True)
    fourier = pricer(call, ql.AnalyticHestonEngine(model))()
    heston_peer = pricer(call, ql.FdHestonVanillaEngine(model, 100, 201, 101))
    options = {"grid": {S: 200, v: 100}, "region": {S: 100, v: 0.04}, "scheme": SCHEME}
    comparisons()
    for threads in (1, 2):
        numba.set_num_threads(threads)
        name = f"{threads} thread{'s' * (threads - 1)}"
        compare(f"Call on the maximum, 200² × 100, {name}", two_assets(200, 100), peer, stulz)
        compare(
            f"Heston call, 200 × 100 × 100, {name}",
            lambda: pb.solve(HESTON_CALL, steps=100, **options)(100, 0.04),
            *(heston_peer, fourier),
        )


def heston(rate, *terms):
    return fin.Heston(100, rate=rate, **dict(zip(HESTON_NAMES, terms, strict=True)))


def heston_engine(model):
    terms = (getattr(model, name) for name in HESTON_NAMES)
    market = ql.HestonProcess(curve(model.rate), curve(0), quote(model.spot), *terms)
    return partial(ql.FdHestonVanillaEngine, ql.HestonModel(market))


def sabr_engine(model):
    terms = model.volatility, model.beta, model.vol_of_vol, model.correlation
    return partial(ql.FdSabrVanillaEngine, model.forward, *terms, curve(model.rate))


def to_a_tolerance():
    numba.set_num_threads(1)
    comparisons()
    call, ordinary = fin.Call(100, 1), heston(0.05, *HESTON.values())
    beside_cheapest("Heston call", call, ordinary, fourier_price(call, ordinary), fewer_steps=8)
    call, fat_tails = fin.Call(200, 10), heston(0, 0.16, 1, 0.16, 2, -0.8)
    # The search would take minutes here. On 800 × 283 QuantLib is still off by 1.1e-2.
    options = {"tol": 1e-2, "peer_tol": 1e-2, "grid": (800, 400)}
    beside_cheapest("Kahl–Jäckel call", call, fat_tails, fourier_price(call, fat_tails), **options)
    sabr = fin.SABR(0.07, volatility=0.4, beta=0.5, vol_of_vol=0.8, correlation=-0.6)
    # QuantLib is given a grid on which it is just outside the tolerance; the next costs far more.
    beside_cheapest("SABR call", fin.Call(0.07, 10), sabr, 0.046586, grid=(800, 25))
    put, skewed = (
        fin.Put(100, 1, exercise=fin.American()),
        heston(0.05, 0.04, 2.5, 0.04, 0.66, -0.8),
    )
    beside_cheapest("Heston American put", put, skewed, 5.67533, peer_tol=1e-2, fewer_steps=2)


def beside_cheapest(
    name, contract, model, truth, tol=1e-4, peer_tol=1e-4, fewer_steps=0, grid=None
):
    """QuantLib takes its cheapest grid, with a quarter as many nodes for the volatility."""
    days, is_call = round(365 * contract.expiry), isinstance(contract, fin.Call)
    option = vanilla(contract.strike, days, is_call, american=bool(contract.exercise))
    engine = (sabr_engine if isinstance(model, fin.SABR) else heston_engine)(model)

    def peer(grid):
        return pricer(option, engine(grid[1], grid[0], max(grid[0] // 4, 5)))

    grid = grid or cheapest(peer, truth, peer_tol, fewer_steps)
    label = f"{name} to {tol:.0e}; QuantLib to {peer_tol:.0e} on {grid[0]} × {grid[1]}"
    compare(label, partial(value, contract, model, tol), peer(grid), truth)


def value(contract, model, tol):
    return fin.price(contract, model, tol=tol).value


def with_a_curve():
    times = np.array([7, 30, 60, 90, 180, 270, 360, 540, 720, 1080, 1800, 3600]) / 360
    rates = 0.05, fin.Curve(times, 0.04 + 0.012 * np.sqrt(times) / (1 + times))
    calls = (partial(value, fin.Call(100, 1), heston(r, *HESTON.values()), 1e-4) for r in rates)
    (flat, _), (curved, _) = race(*calls)
    table("Case", "Flat rate", "Curve of 12 pillars", "Ratio")
    row("Heston call to 1e-4", duration(flat), duration(curved), f"{curved / flat:.2f}×")


def cost_per_node():
    table("Grid", "Threads", "Solve", "ns per node and step", "Array copy, ns per node")
    for threads in (1, 2):
        numba.set_num_threads(threads)
        for n in (200, 1000):
            source, target = np.ones((n + 1) ** 2), np.ones((n + 1) ** 2)

            def copies(source=source, target=target):
                for _ in range(100):
                    np.copyto(target, source)

            times = [time for time, _ in race(two_assets(n, 100), copies, rounds=3)]
            per_node = (f"{1e7 * time / source.size:.2f}" for time in times)
            row(f"{n}² × 100", threads, duration(times[0]), *per_node)


def memory():
    table("Grid", "Peak memory", "Vectors of the grid above a small solve")
    for volatilities, n in (((0.3, 0.5), 2000), ((0.3, 0.5, 0.4), 200)):
        solve = f"pb.solve(call_on_maximum({volatilities}), grid={{}}, steps=4).values; {PEAK}; "
        small = 200 if len(volatilities) == 2 else 34
        _, (before, after) = in_fresh_process(
            "from problems import *; " + solve.format(small) + solve.format(n)
        )
        vector = 8 * (n + 1) ** len(volatilities) / 2**20
        row(
            f"{n}{'²³'[len(volatilities) - 2]}",
            f"{after:.0f} MB",
            f"{(after - before) / vector:.1f}",
        )


if __name__ == "__main__":
    beside_quantlib()
    to_a_tolerance()
    with_a_curve()
    cost_per_node()
    memory()
