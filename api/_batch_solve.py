"""Solves a batch: stacked where members share their structure, and one by one on threads else."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numba
import numpy as np

from parabolix._batch import Batch, Sheet, naming
from parabolix._solution import Solution
from parabolix.accuracy.error import ErrorEstimate, probes
from parabolix.accuracy.ladder import Ladder, coarsest
from parabolix.accuracy.richardson import estimate
from parabolix.accuracy.tolerance import TRUNCATION_SHARE, WIDTH, blended
from parabolix.engine.level import Level
from parabolix.engine.progress import worker
from parabolix.engine.request import Request, Run
from parabolix.engine.stack import LARGEST, Marched, Stack, can_stack, fits_stack
from parabolix.errors import ProblemError
from parabolix.grids.lines import widened
from parabolix.operators.compilation import Array
from parabolix.solvers.compiled import Compiled
from parabolix.timestepping.schedule import Nested

_STACK_SIZE = 256
_FIRST = 2
_PLACED_AT = 16
"""Nodes are placed once at this refinement; coarser levels take every other one, and so on."""


def members_of(parameters: Any, region: Any, tol: Any) -> list[tuple[Any, Any, Any]] | None:
    """Each member's parameters, region and tolerance; None if nothing is an array."""
    lengths: dict[str, int] = {}

    def column(name: Any, value: Any) -> Any:
        """A list if the value differs by member."""
        if isinstance(value, float | int) or callable(value) or not hasattr(value, "__len__"):
            return (value,)
        array = np.asarray(value, dtype=object)
        if array.ndim == 0:
            return (value,)
        if array.ndim > 1 or array.size == 0:
            raise ProblemError(
                f"{name} must be a number or a flat array; its shape is {array.shape}."
            )
        lengths[str(name)] = array.size
        return array.tolist()

    def ends(x: Any, given: Any) -> list[Any]:
        is_pair = hasattr(given, "__len__") and len(given) in (1, 2)
        return [column(f"the region of {x}", end) for end in (given if is_pair else [given])]

    if not hasattr(parameters, "items"):
        return None
    values, tols = {k: column(k, v) for k, v in parameters.items()}, column("tol", tol)
    if not lengths:
        return None
    regions = (
        {x: ends(x, given) for x, given in region.items()} if isinstance(region, Mapping) else None
    )
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ProblemError(f"The arrays of a batch must have one length, but {listed}.")

    def member(i: int) -> tuple[Any, Any, Any]:
        own = (
            region
            if regions is None
            else {x: tuple(e[i % len(e)] for e in pair) for x, pair in regions.items()}
        )
        return {key: v[i % len(v)] for key, v in values.items()}, own, tols[i % len(tols)]

    return list(map(member, range(max(lengths.values()))))


def solve_batch(
    requests: Sequence[Request],
    tols: Sequence[float] | None,
    budget: float,
    alone: Callable[[int], Solution],
) -> Batch:
    """`alone` solves one member; it takes on any that a stack does not finish."""
    sheets: list[Sheet] = []
    if can_stack(requests[0]):
        sheets += (
            _on_given_grids(requests)
            if tols is None
            else _to_tolerance(requests, np.array(tols), budget)
        )
    solutions: list[Solution | None] = [None] * len(requests)
    rest = sorted(set(range(len(requests))).difference(*(sheet.members for sheet in sheets)))

    def solve(member: int) -> None:
        with naming(member):
            solutions[member] = alone(member)

    first = requests[0]
    # Users' own functions, schemes and backends need not be safe on threads.
    threaded = type(first.backend) is Compiled and not any(map(callable, first.values.values()))
    threaded &= len(first.problem.domain) == 1 and type(first.scheme).__module__.startswith(
        ("parabolix", "builtins")
    )
    # The first runs alone, as it derives what the others will share.
    for member in rest[:1] if threaded else rest:
        solve(member)
    if threaded and rest[1:]:
        abandoned = threading.Event()
        shared: Any = {"initializer": setattr, "initargs": (worker, "abandoned", abandoned)}
        with ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, **shared) as pool:
            try:
                list(pool.map(solve, rest[1:]))
            finally:
                abandoned.set()
    return Batch(first.problem, solutions, sheets)


def _grouped(keys: Iterable[Hashable | None]) -> Iterator[tuple[Any, Any]]:
    """Each key but None with the members that have it, a stack at a time."""
    groups = defaultdict(list)
    for member, key in enumerate(keys):
        groups[key].append(member)
    groups.pop(None, None)
    for key, members in groups.items():
        for part in np.array_split(members, -(-len(members) // _STACK_SIZE)):
            yield key, part


def _surveyed(survey: Callable[[Request], Any], requests: Sequence[Request]) -> list[Any]:
    results = []
    for member, request in enumerate(requests):
        with naming(member):
            results.append(survey(request))
    return results


def _level(request: Request, marched: Marched, k: int, t: float, width: int) -> Level:
    return Level(Run(request, {t: marched.states[k]}, replace(marched.statistics)), t, width)


def _on_given_grids(requests: Sequence[Request]) -> Iterator[Sheet]:
    surveys = _surveyed(Request.survey, requests)
    sizes = (line.nodes.size if fits_stack(dates, line) else None for _, dates, (line,) in surveys)
    for size, members in _grouped(sizes):
        dates, lines = [surveys[m][1] for m in members], [surveys[m][2][0] for m in members]
        (leg,), _ = requests[members[0]].schedule(dates[0])
        if size * leg.count > LARGEST:
            continue
        stack, rows = Stack([requests[m] for m in members], dates), np.arange(members.size)
        # The solve of a single member says what is wrong, and with which.
        with suppress(ProblemError):
            marched = stack.march(
                rows, np.array([line.nodes for line in lines]), requests[0].steps or leg.count
            )
            for member in members[~marched.monotone]:
                requests[member].prepare()  # Warns if the solution may oscillate.
            rows = rows[np.isfinite(marched.values).all(axis=1)]
            ends, trusted = (
                [dates[k].timeline.end for k in rows],
                np.array([line.trusted for line in lines])[rows],
            )
            yield _plain_sheet(
                requests, members[rows], rows, stack, marched.rows(rows), ends, trusted
            )


def _plain_sheet(
    requests: Sequence[Request],
    members: Any,
    rows: Any,
    stack: Stack,
    marched: Marched,
    ends: list[float],
    trusted: Array,
) -> Sheet:
    def solution(k: int) -> Solution:
        request = requests[members[k]]
        return Solution(request.problem, [(1.0, _level(request, marched, k, ends[k], 4))])

    return Sheet(members, rows, stack, [marched], np.zeros(rows.size), None, trusted, 4, solution)


def _to_tolerance(requests: Sequence[Request], tols: Array, budget: float) -> Iterator[Sheet]:
    ladders: list[Ladder] = _surveyed(coarsest, requests)

    def shape(ladder: Ladder) -> Hashable | None:
        """Rounded up, so that many members share it."""
        (line,) = ladder.lines
        rounded = (8 * -(-(line.nodes.size - 1) // 8), 4 * -(-ladder.steps.coarse // 4))
        return (*rounded, ladder.cuts[0]) if fits_stack(ladder.dates, line) else None

    for (intervals, steps, cut), members in _grouped(map(shape, ladders)):
        if intervals * steps * (4 * _FIRST) ** 2 <= LARGEST:
            climb = _Climb([ladders[m] for m in members], members, intervals, steps, cut)
            with suppress(ProblemError):
                yield from climb.sheets(tols[members], budget)


class _Climb:
    """The refinement of `tol=` on a stack. Members leave it as they reach their tolerance."""

    def __init__(
        self,
        ladders: Sequence[Ladder],
        members: Any,
        intervals: int,
        steps: int,
        cut: tuple[bool, bool],
    ) -> None:
        self._ladders, self._members, self._intervals, self._steps, self._cut = (
            ladders,
            members,
            intervals,
            steps,
            cut,
        )
        self._stack = Stack([each.request for each in ladders], [each.dates for each in ladders])
        self._placements = [each.lines[0].with_intervals(intervals) for each in ladders]
        self._placed = np.array([placement.nodes(_PLACED_AT) for placement in self._placements])
        self._trusted = np.array([each.lines[0].trusted for each in ladders])

    def _march(self, rows: Any, refinement: int, wide: bool = False) -> Marched:
        if refinement <= _PLACED_AT:
            nodes = np.ascontiguousarray(self._placed[rows, :: _PLACED_AT // refinement])
        else:
            nodes = np.array([self._placements[k].nodes(refinement) for k in rows])
        nodes = widened(nodes, *self._cut) if wide else nodes
        return self._stack.march(rows, nodes, Nested(self._steps, refinement=refinement))

    def sheets(self, tols: Array, budget: float) -> Iterator[Sheet]:
        rows, regions = (
            np.arange(len(self._ladders)),
            np.array([each.region[0] for each in self._ladders]),
        )
        levels = [self._march(rows, _FIRST)]
        pair = [self._march(rows, _FIRST, wide=True), levels[0]] if any(self._cut) else []
        refinements, work = [_FIRST], self._intervals * self._steps

        def sampled(marched: Sequence[Marched], points: Array) -> Array:
            values = (
                self._stack.floored(rows, points, each.at(points, 0, WIDTH)) for each in marched
            )
            return np.stack(list(values), axis=1)

        while rows.size and 4 * work * refinements[-1] ** 2 <= min(LARGEST, budget / 2):
            refinements = [*refinements[-3:], 2 * refinements[-1]]
            levels = [*levels[-3:], self._march(rows, refinements[-1])]
            if len(levels) < 3:
                continue
            points, emphasis = probes(
                levels[-1].nodes, regions[rows], self._trusted[rows], refinements[-1]
            )
            samples = sampled([*pair, *levels], points)
            gain, error = estimate(refinements, samples[:, len(pair) :], emphasis)
            truncation = (emphasis * np.abs(samples[:, 0] - samples[:, 1])).max(axis=1) * bool(pair)
            sound = np.isfinite(samples).all(axis=(1, 2)) & (
                truncation <= TRUNCATION_SHARE * tols[rows]
            )
            done = sound & (error + truncation <= tols[rows])
            if done.any():
                kept = [each.rows(done) for each in (*pair, *levels)]
                yield self._sheet(
                    rows[done], kept, refinements, gain[done], (error + truncation)[done]
                )
            going = sound & ~done
            rows, pair, levels = (
                rows[going],
                [each.rows(going) for each in pair],
                [each.rows(going) for each in levels],
            )

    def _sheet(
        self, rows: Any, levels: list[Marched], refinements: list[int], gain: Array, error: Array
    ) -> Sheet:
        def solution(k: int) -> Solution:
            ladder = self._ladders[rows[k]]
            ladder = replace(
                ladder,
                steps=Nested(self._steps),
                lines=[replace(ladder.lines[0], placement=self._placements[rows[k]])],
            )
            requests = [ladder.at(_FIRST, wide=True), ladder.at(_FIRST)] if any(self._cut) else []
            pairs = zip([*requests, *map(ladder.at, refinements)], levels, strict=True)
            made = [
                _level(request, each, k, ladder.dates.timeline.end, WIDTH)
                for request, each in pairs
            ]
            return blended(
                ladder.request.problem,
                made,
                float(gain[k]),
                ErrorEstimate(ladder.region, refinements),
            )

        return Sheet(
            self._members[rows],
            rows,
            self._stack,
            levels,
            gain,
            error,
            self._trusted[rows],
            WIDTH,
            solution,
        )
