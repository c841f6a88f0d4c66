"""Seeded Heston and Bates options, most of them hard, against Fourier prices."""

import sys
import time
from itertools import pairwise

import numpy as np
from harness import duration, row, table
from scipy.integrate import quad

import parabolix as pb
from parabolix import finance as fin

TOL = 1e-3


def characteristic(model, expiry, z):
    """E exp(iz·log(S / forward)), in the form whose logarithm keeps to one branch."""
    kappa, xi = model.mean_reversion, model.vol_of_vol
    b = kappa - 1j * model.correlation * xi * z
    d = np.sqrt(b**2 + xi**2 * z * (z + 1j))
    g, decay = (b - d) / (b + d), np.exp(-d * expiry)
    steady = (b - d) * expiry - 2 * np.log((1 - g * decay) / (1 - g))
    today = (b - d) * (1 - decay) / (1 - g * decay)
    exponent = (kappa * model.long_variance * steady + model.variance * today) / xi**2
    if isinstance(model, fin.Bates):
        mean, variance = model.jump_mean, model.jump_std**2
        jump = np.expm1(1j * z * mean - variance * z**2 / 2)
        exponent += model.jump_intensity * expiry * (jump - 1j * z * np.expm1(mean + variance / 2))
    return np.exp(exponent)


def fourier_price(contract, model):
    """Lewis's integral, on panels that double in length."""
    expiry, strike = contract.expiry, contract.strike
    forward = model.spot * np.exp((model.rate - model.dividend_yield) * expiry)

    def integrand(u):
        wave = (forward / strike) ** (1j * u) * characteristic(model, expiry, u - 0.5j)
        return wave.real / (u**2 + 0.25)

    edges = [0.0, *2.0 ** np.arange(19)]
    panels = pairwise(edges)
    total = sum(quad(integrand, a, b, epsabs=1e-11, limit=2000)[0] for a, b in panels)
    least = np.sqrt(forward * strike) / np.pi * total  # The mean of min(S, strike).
    most = forward if isinstance(contract, fin.Call) else strike
    return np.exp(-model.rate * expiry) * (most - least)


def options(count, seed=0):
    """One week to 15 years, vol-of-vol to 2, correlation from -0.99 to 0.9; every third jumps."""
    random = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    for k in range(count):
        expiry = spread(1 / 52, 15)
        terms = {
            "rate": random.uniform(-0.01, 0.08),
            "dividend_yield": random.uniform(0, 0.04),
            "variance": spread(0.01, 0.25),
            "long_variance": spread(0.01, 0.25),
            "mean_reversion": spread(0.2, 6),
            "vol_of_vol": random.uniform(0.05, 2),
            "correlation": random.uniform(-0.99, 0.9),
        }
        jumps = {
            "jump_intensity": spread(0.05, 2),
            "jump_mean": random.uniform(-0.3, 0.1),
            "jump_std": spread(0.05, 0.4),
        }
        deviation = np.sqrt((terms["variance"] + terms["long_variance"]) / 2 * expiry)
        strike = 100 * np.exp(random.uniform(-1.5, 1.5) * min(deviation, 0.6))
        contract = (fin.Call, fin.Put)[random.integers(2)](strike, expiry)
        yield contract, fin.Bates(100, **terms, **jumps) if k % 3 == 2 else fin.Heston(100, **terms)


def outcome(contract, model):
    """The time taken, and the error over the tolerance; NaN for a refusal."""
    start = time.perf_counter()
    try:
        value = fin.price(contract, model, tol=TOL).value
    except pb.SolverError:
        value = np.nan
    return time.perf_counter() - start, abs(value - fourier_price(contract, model)) / TOL


def main(count=500):
    found = {"Heston": [], "Bates": []}
    for contract, model in options(count):
        found[type(model).__name__].append(outcome(contract, model))
    times = ("Median time", "90%", "Longest")
    table("Model", "Options", "Priced", "Outside tol", "Worst error / tol", *times)
    for name, outcomes in found.items():
        seconds, errors = np.array(outcomes).T
        counts = errors.size, np.isfinite(errors).sum(), (errors > 1).sum()
        quantiles = map(duration, np.quantile(seconds, (0.5, 0.9, 1)))
        row(name, *counts, f"{np.nanmax(errors):.2f}", *quantiles)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
