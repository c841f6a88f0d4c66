"""Is `.error` honest? Seeded random problems against references that solve no PDE.

Usage: reliability.py [rounds [first seed [part of a family's name]]]. A round has 8 options, 3
cases of each linear family on a line, and 1 of each on a plane and of each nonlinear, coupled or
steady one; every fourth round also has 1 of each in a box.
"""

import sys
import time
import warnings
import zlib
from collections import defaultdict
from typing import NamedTuple

import box_cases
import hard_cases
import nonlinear_families
import numpy as np
import obstacle_cases  # noqa: F401
import option_cases
from harness import duration, row, table
from problems import S

import parabolix as pb

DIGITS = {1: (2, 6), 2: (2, 4), 3: (1.5, 3)}
"""By dimension, the range of tolerances in decades below the size of the solution."""


class Outcome(NamedTuple):
    """`ratio` is the true error over `tol`, and infinite for a refusal."""

    family: str
    tol: float
    ratio: float
    seconds: float
    slope_is_covered: bool | None = None
    default_is_silently_off: bool | None = None


def attempt(seed):
    """A random option."""
    family, problem, values, spot, tol, truth = option_cases.draw(seed)
    start = time.perf_counter()
    try:
        error = abs(pb.solve(problem, values, tol=tol, region={S: spot})(spot) - truth)
    except pb.SolverError:
        error = np.inf
    return Outcome(f"option, {family}", tol, error / tol, time.perf_counter() - start)


def attempt_general(seed):
    """A random nonlinear, controlled, coupled, layered or steady problem."""
    family, tol, case = nonlinear_families.draw(seed)
    start, region = time.perf_counter(), {nonlinear_families.x: case.point}
    try:
        solution = pb.solve(case.problem, case.values, tol=tol, region=region)
        error = abs(solution[case.unknown](case.point) - case.truth)
    except pb.SolverError:
        error = np.inf
    return Outcome(f"general, {family}", tol, error / tol, time.perf_counter() - start)


def points_in(case, random):
    near = case.near or [()] * len(case.region)
    pairs = zip(near, case.region, strict=True)
    return [np.append(notable, random.uniform(*ends, 200)).clip(*ends) for notable, ends in pairs]


def slope_is_covered(solution, case, points):
    """Against a complex step, which is exact."""
    step = 1e-30 * max(map(abs, case.region[0]))
    truth = case.truth(points[0] + 1j * step, *points[1:]).imag / step
    slope = solution.diff(hard_cases.x)
    return bool(np.abs(slope(*points) - truth).max() <= slope.error)


def default_is_silently_off(case, region, points, truth):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            values = pb.solve(case.problem, case.parameters, region=region)(*points)
        except pb.SolverError:
            return False
    return not caught and bool(np.abs(values - truth).max() > 0.05 * np.abs(truth).max())


def attempt_hard(family, seed):
    random = np.random.default_rng([seed, zlib.crc32(family.encode())])
    case = hard_cases.FAMILIES[family](hard_cases.Draw(random))
    points, region = (
        points_in(case, random),
        dict(zip(case.problem.domain, case.region, strict=True)),
    )
    truth = case.truth(*points)
    tol = np.abs(truth).max() * 10 ** -random.uniform(*DIGITS[len(region)])
    start, is_covered = time.perf_counter(), None
    try:
        solution = pb.solve(case.problem, case.parameters, tol=tol, region=region)
        seconds, error = time.perf_counter() - start, np.abs(solution(*points) - truth).max()
        is_covered = slope_is_covered(solution, case, points)
    except pb.SolverError:
        seconds, error = time.perf_counter() - start, np.inf
    is_off = default_is_silently_off(case, region, points, truth)
    return Outcome(family, tol, error / tol, seconds, is_covered, is_off)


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


def count_of(flags):
    flags = [flag for flag in flags if flag is not None]
    return f"{sum(flags)} of {len(flags)}" if flags else ""


def main(rounds=64, first=3000, chosen=""):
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
