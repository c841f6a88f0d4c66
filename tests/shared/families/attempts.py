"""Solves one member of a family, and compares the result with its known solution."""

import time
import warnings
import zlib
from typing import NamedTuple

import numpy as np

import parabolix as pb
from shared.common import S
from shared.families import (  # noqa: F401
    box_cases,
    hard_cases,
    nonlinear_families,
    obstacle_cases,
    option_cases,
    shared_mistakes,
)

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


def default_is_silently_off(problem, parameters, region, points, truth, size):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            values = pb.solve(problem, parameters, region=region)(*points)
        except pb.SolverError:
            return False
    return not caught and bool(np.abs(values - truth).max() > 0.05 * size)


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
    is_off = default_is_silently_off(
        case.problem, case.parameters, region, points, truth, np.abs(truth).max()
    )
    return Outcome(family, tol, error / tol, seconds, is_covered, is_off)


def attempt_shared(family, seed, is_respelled=False):
    """A problem on which all grids can share a mistake, perhaps in other words."""
    random = np.random.default_rng([seed, zlib.crc32(family.encode())])
    problem, values, point, truth, scale, digits = shared_mistakes.FAMILIES[family](random)
    tol, options = scale * 10 ** -random.uniform(*digits), {}
    region = dict(zip(problem.domain, point, strict=True))
    if is_respelled:
        how = random.choice([*shared_mistakes.RESPELLINGS, "another backend"])
        (problem, options), family = shared_mistakes.respelled(problem, how), f"respelled, {how}"
    start = time.perf_counter()
    try:
        error = abs(pb.solve(problem, values, tol=tol, region=region, **options)(*point) - truth)
    except pb.SolverError:
        error = np.inf
    seconds, size = time.perf_counter() - start, max(abs(truth), scale / 10)
    is_off = (
        None
        if is_respelled
        else default_is_silently_off(problem, values, region, point, truth, size)
    )
    return Outcome(family, tol, error / tol, seconds, None, is_off)
