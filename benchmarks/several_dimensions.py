"""ADI beside QuantLib, its cost per node as grids leave the cache, and its memory."""

import numba
import numpy as np
import QuantLib as ql
from harness import PEAK, compare, comparisons, duration, in_fresh_process, race, row, table
from peers import TODAY, heston_model, pricer, process, vanilla
from problems import HESTON, A, B, S, call_on_maximum, heston_call, v

import parabolix as pb

MAXIMUM, HESTON_CALL, SCHEME = call_on_maximum(), heston_call(), pb.HundsdorferVerwer()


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
    cost_per_node()
    memory()
