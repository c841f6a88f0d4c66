"""`tol=`, with all its checking, beside QuantLib on a grid that is known to suffice."""

import numpy as np
import QuantLib as ql
from harness import cheapest, compare, comparisons, duration, race, row, table
from one_dimension import AMERICAN, european, theirs
from problems import (
    AMERICAN_PUT,
    EUROPEAN_PUT,
    HESTON,
    VALUES,
    K,
    S,
    T,
    heston_call,
    q,
    r,
    sigma,
    v,
)
from shared.peers import heston_model, pricer, process, vanilla

import parabolix as pb


def to_tolerance(problem, values, tol, region):
    return lambda: pb.solve(problem, values, tol=tol, region=region)(*region.values())


def single_prices():
    model, call = heston_model(HESTON), vanilla(call=True)
    fourier = pricer(call, ql.AnalyticHestonEngine(model, 1e-12, 10**5))()

    def heston(grid):
        return pricer(call, ql.FdHestonVanillaEngine(model, grid[1], grid[0], grid[0] // 4))

    def damped(grid):
        """Undamped it rings, and needs a grid several times as costly."""
        return theirs(grid, damping=1)

    comparisons()
    for name, problem, values, tol, region, peer, truth in (
        ("American put", AMERICAN_PUT, VALUES, 1e-4, {S: 100}, lambda g: theirs(g, True), AMERICAN),
        ("European put", EUROPEAN_PUT, VALUES, 1e-6, {S: 100}, damped, european()),
        ("Heston call", heston_call(), {}, 1e-4, {S: 100, v: 0.04}, heston, fourier),
    ):
        grid = cheapest(peer, truth, tol, fewer_steps=8 if peer is heston else 0)
        label = f"{name} to {tol:.0e}; QuantLib on {grid[0]} × {grid[1]}"
        compare(label, to_tolerance(problem, values, tol, region), peer(grid), truth)


def batch():
    random = np.random.default_rng(0)
    ranges = {r: (0.01, 0.08), q: (0, 0.04), sigma: (0.15, 0.5), K: (80, 120)}
    values = {symbol: random.uniform(*ends, 1000) for symbol, ends in ranges.items()}
    days = random.integers(30, 730, 1000)
    values[T] = days / 365

    def fixed_point(scheme):
        pricers = [
            pricer(
                vanilla(values[K][i], int(days[i]), american=True),
                ql.QdFpAmericanEngine(
                    process(100, values[r][i], values[q][i], values[sigma][i]), scheme
                ),
            )
            for i in range(1000)
        ]
        return lambda: np.array([price() for price in pricers])

    schemes = ql.QdFpAmericanEngine
    truth = fixed_point(schemes.highPrecisionScheme())()
    contestants = {
        "Parabolix, tol=1e-4": to_tolerance(AMERICAN_PUT, values, 1e-4, {S: 100}),
        "QdFp, accurate scheme": fixed_point(schemes.accurateScheme()),
        "QdFp, fast scheme": fixed_point(schemes.fastScheme()),
    }
    results = race(*contestants.values())
    table("1000 American puts", "Time", "Largest error", "Parabolix takes")
    for name, (time, prices) in zip(contestants, results, strict=True):
        row(
            name,
            duration(time),
            f"{np.abs(prices - truth).max():.1e}",
            f"{results[0][0] / time:.2f}×",
        )


def greeks():
    table("Vega and rho", "Price alone", "Extra solves, named beforehand", "Asked for afterwards")
    for kind, problem in (("European", EUROPEAN_PUT), ("American", AMERICAN_PUT)):
        for name, options in (
            ("2000 × 1000", {"grid": 2000, "steps": 1000}),
            ("tol=1e-4", {"tol": 1e-4, "region": {S: 100}}),
        ):

            def work(named, asked, problem=problem, options=options):
                price = pb.solve(problem, VALUES, sensitivities=named, **options)
                return [price(100), *(price.diff(symbol)(100) for symbol in asked)]

            both = (sigma, r)
            times = [
                t
                for t, _ in race(
                    lambda: work((), ()), lambda b=both: work(b, b), lambda b=both: work((), b)
                )
            ]
            row(
                f"{kind} put, {name}",
                duration(times[0]),
                *(f"{t / times[0] - 1:.2f}" for t in times[1:]),
            )


if __name__ == "__main__":
    single_prices()
    batch()
    greeks()
