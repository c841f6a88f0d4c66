"""Prices a file of published cases, and prints the error and the time for each family.

    python benchmarks/published.py published.json [part of an id ...]

A price must be within 1e-7 × spot in one dimension and 1e-5 × spot in two, or within the case's
own accuracy where that is coarser. A Greek must be within 1e-4 relative or 1e-6 absolute.
"""

import argparse
import json
import re
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy as sp
from harness import duration, row, table
from tqdm import tqdm

import parabolix as pb
from parabolix import finance as fin

S, t = sp.symbols("S t")
SMOOTH = 0.15 + 0.15 * (0.5 + 2 * t) * (S / 100 - 1.2) ** 2 / ((S / 100) ** 2 + 1.44)
UNDERLYINGS = {"asian": fin.Average, "max": fin.Maximum, "min": fin.Minimum, "spread": fin.Spread}


def dupire_of_svi(spot, rate):
    """The local volatility of BENCHOP's implied surface, in a form that is regular at t = 0."""
    x, root = sp.symbols("x root")
    later = sp.sqrt(root**2 + 0.04)
    right, left = 0.06 * (1 - 0.87 * root), 0.31 * (1 - 0.7 * root)
    offset, width = x - 0.03 - 0.01 * root**2, 0.15 * (0.4 + 0.6 * later)
    wings = (right - left) * offset + (right + left) * sp.sqrt(offset**2 + width**2)
    variance = 0.01 + 0.03 * later + wings / 2
    skew = variance.diff(x)
    density = (
        (1 - x * skew / (2 * variance)) ** 2
        - (root * skew) ** 2 * (1 / variance + root**2 / 4) / 4
        + root**2 * variance.diff(x, 2) / 2
    )
    local = sp.lambdify((x, root), (variance + root * variance.diff(root) / 2) / density, cse=True)
    return lambda s, time: np.sqrt(local(np.log(s / spot) - rate * time, np.sqrt(time)))


def contract_of(case):
    name, p = case["contract"], case["params"]
    words, terms = name.split("_"), {}
    if "american" in words:
        terms["exercise"] = fin.American()
    if "bermudan" in words:
        terms["exercise"] = fin.Bermudan(p["exercise_times"])
    for word in UNDERLYINGS.keys() & words:
        terms["on"] = UNDERLYINGS[word]()
    if "rebate" in p:
        terms["barrier"] = (fin.KnockIn if "in" in words else fin.KnockOut)(
            lower=p.get("barrier" if "down" in words else "lower_barrier"),
            upper=p.get("barrier" if "up" in words else "upper_barrier"),
            rebate=p["rebate"],
        )
    return {"call": fin.Call, "put": fin.Put}[words[-1]](p["strike"], p["maturity"], **terms)


def models_of(case):
    """One model for all the spots, or one for each where the equation depends on the spot."""
    p, spots = case["params"], np.array(case["spots"], dtype=float)
    if case["model"] == "black_scholes_2d":
        terms = {"correlation": p["rho"], "rate": p["rate"], "dividend_yield": p["dividend_yields"]}
        return [fin.CorrelatedAssets(spots.T, volatility=p["sigmas"], **terms)]
    paid = [*p.get("cash_dividends", ()), *p.get("proportional_dividends", ())]
    terms = {"rate": p["rate"], "dividend_yield": p["dividend_yield"]}
    terms["dividends"] = [fin.Dividend(**dividend) for dividend in paid]
    if "svi" in p:
        return [
            fin.LocalVolatility(spot, volatility=dupire_of_svi(spot, p["rate"]), **terms)
            for spot in spots
        ]
    if case["model"] == "local_vol":
        return [fin.LocalVolatility(spots, volatility=SMOOTH, **terms)]
    names = {
        "sigma": "volatility",
        "v0": "variance",
        "kappa": "mean_reversion",
        "theta": "long_variance",
        "vol_of_vol": "vol_of_vol",
        "rho": "correlation",
        "jump_intensity": "jump_intensity",
        "log_jump_mean": "jump_mean",
        "log_jump_std": "jump_std",
        "p_up": "up_probability",
        "eta_up": "up_decay",
        "eta_down": "down_decay",
    }
    terms |= {names[key]: p[key] for key in names.keys() & p.keys()}
    return [getattr(fin, case["model"].title().replace("_", ""))(spots, **terms)]


class Outcome(NamedTuple):
    error: float
    share: float
    """The error as a share of what is allowed."""
    seconds: float
    refusal: str = ""


def run(case, warm):
    spots, truth = np.array(case["spots"]), np.array(case["values"])
    lowest = spots.reshape(len(spots), -1).min(axis=1)
    in_two = case["model"] in ("heston", "black_scholes_2d")
    allowed = np.maximum((1e-5 if in_two else 1e-7) * lowest, case["accuracy"])
    # Some of what is allowed is left for the reference's own error.
    tol = {"value": max(allowed.min() - case["accuracy"], allowed.min() / 2)}
    quantity = "value" if case["quantity"] == "price" else case["quantity"]
    if quantity != "value":
        allowed = np.maximum(1e-4 * np.abs(truth), 1e-6)
        tol[quantity] = allowed.min()
    contract, models = contract_of(case), models_of(case)
    try:
        # The first of each kind pays for SymPy's work, and is run again to be timed.
        for _ in range(1 if warm else 2):
            start = time.perf_counter()
            quotes = [fin.price(contract, model, tol=tol) for model in models]
            found = np.hstack([getattr(quote, quantity) for quote in quotes])
    except (pb.ProblemError, pb.SolverError) as refusal:
        return Outcome(np.inf, np.inf, time.perf_counter() - start, str(refusal))
    errors = np.abs(found - truth)
    return Outcome(errors.max(), (errors / allowed).max(), time.perf_counter() - start)


def family_of(case):
    contract = re.sub(r"(up|down)_and_(in|out)_\w+", "single barrier", case["contract"])
    contract = re.sub(r"double_\w+", "double barrier", contract)
    contract = re.sub(r"^(min|max)_\w+", "maximum or minimum", contract)
    if any(key.endswith("_dividends") for key in case["params"]):
        contract += ", dividends"
    greeks = "" if case["quantity"] == "price" else ", Greeks"
    return f"{case['model']}: {contract}{greeks}".replace("_", " ")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path, help="the JSON file of cases")
    parser.add_argument("only", nargs="*", help="run the cases whose id holds any of these")
    arguments = parser.parse_args()
    cases = json.loads(arguments.path.read_text(encoding="utf-8"))
    cases = [case for case in cases if any(part in case["id"] for part in arguments.only or [""])]
    if not cases:
        parser.error("no case has such an id")

    families, seen = defaultdict(dict), set()
    for case in tqdm(cases, leave=False, disable=None):
        kind = (case["model"], case["contract"], case["quantity"], *case["params"])
        families[family_of(case)][case["id"]] = run(case, kind in seen)
        seen.add(kind)

    table("Family", "Cases", "Failed", "Largest error", "Of allowed", "Median time", "Longest")
    failures = {}
    for family, outcomes in sorted(families.items()):
        failed = {name: outcome for name, outcome in outcomes.items() if not outcome.share <= 1}
        errors, shares, seconds, _ = zip(*outcomes.values(), strict=True)
        worst = f"{max(errors):.1e}", f"{max(shares):.2g}"
        times = duration(np.median(seconds)), duration(max(seconds))
        row(family, len(outcomes), len(failed), *worst, *times)
        failures |= failed
    print(f"\n{len(cases) - len(failures)} of {len(cases)} cases pass.")
    for name, (error, share, _, refusal) in failures.items():
        print(f"- {name}: {refusal or f'error {error:.2e}, {share:.3g} times what is allowed'}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
