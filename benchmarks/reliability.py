"""Is `.error` honest? Seeded random problems against references that solve no PDE.

Usage: reliability.py [rounds [first seed [part of a family's name]]]. A round has 8 options, 3
cases of each linear family on a line, and 1 of each on a plane and of each nonlinear, coupled or
steady one; every fourth round also has 1 of each in a box. It has 1 of each family whose grids can
share a mistake, and a quarter of those again in other words.
"""

import sys
from collections import defaultdict

import numpy as np
from harness import duration, row, table
from shared.families import box_cases, hard_cases, nonlinear_families, shared_mistakes
from shared.families.attempts import attempt, attempt_general, attempt_hard, attempt_shared


def outcomes(rounds, first, chosen):
    for seed in range(first, first + rounds):
        if chosen in "option":
            yield from map(attempt, range(8 * seed, 8 * seed + 8))
        if chosen in "general":
            count = len(nonlinear_families.FAMILIES)
            yield from map(attempt_general, range(count * seed, count * (seed + 1)))
        for family in (name for name in hard_cases.FAMILIES if chosen in name):
            count = seed % 4 == 0 if "cube" in family else 1 if box_cases.is_plane(family) else 3
            yield from (attempt_hard(family, 3 * seed + k) for k in range(count))
        families = list(shared_mistakes.FAMILIES)
        for family in (name for name in families if chosen in f"shared: {name}"):
            yield attempt_shared(family, seed)
        for family in families[seed % 4 :: 4] if chosen in "respelled" else ():
            yield attempt_shared(family, seed, is_respelled=True)


def count_of(flags):
    flags = [flag for flag in flags if flag is not None]
    return f"{sum(flags)} of {len(flags)}" if flags else ""


def main(rounds=64, first=5000, chosen=""):
    groups = defaultdict(list)
    for outcome in outcomes(int(rounds), int(first), chosen):
        for group in (outcome.family, "all"):
            groups[group].append(outcome)
    table(
        *("Family", "Count", "Over tol", "Over 3·tol", "Refused", "Worst error / tol"),
        *("Median time", "Slopes within error", "Default grids silently 5% off"),
    )
    for group in sorted(groups, key=lambda name: name == "all"):
        _, _, ratios, seconds, slopes, defaults = zip(*groups[group], strict=True)
        answered = np.extract(np.isfinite(ratios), ratios)
        counts = (answered > 1).sum(), (answered > 3).sum(), len(ratios) - answered.size
        worst, median = f"{answered.max(initial=0):.2f}", duration(np.median(seconds))
        row(group, len(ratios), *counts, worst, median, count_of(slopes), count_of(defaults))


if __name__ == "__main__":
    main(*sys.argv[1:])
