"""`tol=`: refines nested grids until the estimated error is small enough."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from parabolix._blend import Blend
from parabolix._control import Control
from parabolix._level import Level
from parabolix._request import Request
from parabolix._solution import Solution
from parabolix.assembly.dates import Dates
from parabolix.assembly.landmarks import has_affine_tails
from parabolix.assembly.mesh import COARSEST, Line, bounds_of, by_axis, region_of, widened
from parabolix.assembly.resolution import refinement_needed
from parabolix.errors import ProblemError, SolverError, TooCoarseError
from parabolix.symbolic.conditions import OpenEnd, Transparent
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.problem import Origin, Problem, descendant
from parabolix.timestepping.schedule import Nested

WIDTH = 6
"""Nodes in an interpolation: enough that it does not spoil an extrapolated value."""
TRUNCATION_SHARE = 0.1
_WORTH_BALANCING = 2e6
_WIDEST = 16.0


@dataclass(frozen=True)
class Ladder:
    """The coarsest grid and number of steps, which every level refines."""

    request: Request
    lines: Sequence[Line]
    steps: int
    region: Sequence[tuple[float, float]]
    cuts: Sequence[tuple[bool, bool]]
    """Which ends are cut off from infinity, and not transparent."""
    dates: Dates

    def at(self, refinement: int, wide: bool = False) -> Request:
        lines = [line.refined(refinement) for line in self.lines]
        if wide:
            lines = [
                replace(line, nodes=widened(line.nodes, *cut))
                for line, cut in zip(lines, self.cuts, strict=True)
            ]
        options = replace(self.request.options, lines=tuple(lines))
        return replace(self.request, options=options, steps=Nested(self.steps, refinement))

    def work(self, refinement: int) -> float:
        """Nodes times steps; a dense jump matrix counts by its entries."""
        counts = [(line.nodes.size - 1) * refinement for line in self.lines]
        steps = max(self.steps, 3 * len(self.dates.timeline.stops)) * refinement
        dense = sum(counts[jump.axis] / 50 for jump in self.request.problem.form.rates.jumps)
        return math.prod(counts) * steps * (1 + dense)

    def scaled(self, factors: Any) -> Ladder:
        """With so many times the intervals of each axis, and the steps."""
        lines = [line.scaled(factor) for line, factor in zip(self.lines, factors, strict=False)]
        return replace(self, lines=lines, steps=math.ceil(self.steps * factors[-1]))


def coarsest(request: Request) -> Ladder:
    request = request.with_options(grid=COARSEST)
    setting, dates, lines = request.survey()
    form, timeline = setting.form, dates.timeline
    region, cuts = [], []
    for k, given in enumerate(by_axis(setting, request.options.region or {}, "region")):
        low, high = region_of(setting, k, given) or lines[k].trusted
        region.append((low, high))
        first, last = (
            math.isinf(bound) and not isinstance(end, OpenEnd)
            for bound, end in zip(bounds_of(setting, k), form.ends[k], strict=True)
        )
        cuts.append((first, last))
    steps = math.ceil(6 + 2 * max(line.travel for line in lines))
    ladder = Ladder(request, lines, steps, region, cuts, dates)
    vectors = [
        *(line.nodes for line in lines),
        timeline.start + timeline.direction * timeline.span * np.arange(steps + 1) / steps,
    ]
    with np.errstate(all="ignore"):
        factors = [refinement_needed(setting, k, vectors) for k in range(len(vectors))]
    return ladder.scaled(factors) if max(factors) > 1 else ladder


def refinements(dimension: int) -> Iterator[int]:
    """Doubling would cost eightfold in two dimensions, so there it takes two strides."""
    for power in count():
        yield from (2**power,) if dimension == 1 or power == 0 else (2**power, 3 * 2 ** (power - 1))


@once_per_form
def _opened(form: Form, problem: Problem) -> Problem | None:
    """The problem with its infinite ends transparent, where that can be exact and a cut is not."""
    rates, (x, *others) = form.rates, form.space
    if others or rates.jumps or form.events or form.obstacle is not None or has_affine_tails(form):
        return None
    if form.varies_in_time or not any(bound.is_infinite for bound in form.bounds[0]):
        return None
    ends = zip(form.bounds[0], problem.boundary[x], strict=True)
    boundary = {x: tuple(Transparent(tol=1e-12) if b.is_infinite else end for b, end in ends)}
    return descendant(Origin(problem, form.identity), problem._arguments() | {"boundary": boundary})


def solve_to_tolerance(request: Request, tol: float, budget: float) -> Solution:
    problem = request.problem
    if any(
        isinstance(end, OpenEnd) and not isinstance(end, Transparent)
        for pair in problem.form.ends
        for end in pair
    ):
        raise ProblemError("tol= cannot bound the error of this boundary. Use Transparent().")
    if request.options.jump_product == "auto" and problem.form.rates.jumps:
        # Levels on different products would not extrapolate.
        request = request.with_options(jump_product="dense")
    search, opened = _Search(problem, tol, budget), _opened(problem.form, problem)
    if opened is not None and not request.sensitivities:
        try:
            ladder = coarsest(replace(request, problem=opened))
            ladder.at(1).prepare()
        except ProblemError:
            pass  # The exterior does not qualify, so the ends are cut.
        else:
            return search.run(ladder)
    return search.run(coarsest(request))


def blended(problem: Problem, levels: Sequence[Level], gain: float, control: Control) -> Solution:
    weights = [*[0.0] * (len(levels) - 2), -gain, 1 + gain]
    return Solution(problem, list(zip(weights, levels, strict=True)), (), control)


class _Search:
    def __init__(self, problem: Problem, tol: float, budget: float) -> None:
        self._problem, self._tol, self._budget = problem, tol, budget
        self._spent, self._balanced = 0.0, False
        self._best: Solution | None = None
        self._best_error = math.inf
        self._obstruction = ""

    def run(self, ladder: Ladder) -> Solution:
        outcome: Ladder | Solution = ladder
        while isinstance(outcome, Ladder):
            outcome = self._climb(outcome)
        return outcome

    def _level(self, ladder: Ladder, refinement: int, wide: bool = False) -> Level:
        self._spent += ladder.work(refinement)
        if self._spent > self._budget:
            raise self._failure(
                f"within the budget of {self._budget:.3g} nodes × steps",
                "Raise tol or budget, or narrow the region.",
            )
        return Level(ladder.at(refinement, wide).run(), ladder.dates.timeline.end, WIDTH)

    def _climb(self, ladder: Ladder) -> Ladder | Solution:
        """The solution, or a better ladder to start again on."""
        climbed: list[tuple[int, Level]] = []
        pair: list[Level] = []
        truncation = 0.0
        for refinement in refinements(len(ladder.lines)):
            if (
                len(climbed) > 2
                and not self._balanced
                and ladder.work(refinement) > _WORTH_BALANCING
            ):
                better = self._balance(ladder, *climbed[1])
                if better is not ladder:
                    return better
            try:
                climbed = [*climbed[-3:], (refinement, self._level(ladder, refinement))]
            except (TooCoarseError, SolverError) as error:
                if self._spent > self._budget or (
                    isinstance(error, SolverError) and refinement > 8
                ):
                    raise
                climbed, self._obstruction = [], f" On the finest grid tried: {error}"
                continue
            self._obstruction = ""
            control, level = Control(ladder.region, [r for r, _ in climbed]), climbed[-1][1]
            if not pair and any(map(any, ladder.cuts)):
                pair = [self._level(ladder, refinement, wide=True), level]
                truncation = self._gap(control, *pair)
                if truncation > TRUNCATION_SHARE * self._tol:
                    if refinement < 4:
                        pair = []  # So coarse a grid may spread further than the equation does.
                        continue
                    if ladder.request.options.deviations < _WIDEST:
                        deviations = 1.4 * ladder.request.options.deviations
                        region = dict(zip(self._problem.domain, ladder.region, strict=True))
                        return coarsest(
                            ladder.request.with_options(deviations=deviations, region=region)
                        )
            if len(climbed) > 2:
                solution = self._judge(
                    control, [*pair, *(level for _, level in climbed)], truncation
                )
                if solution is not None:
                    return solution
        raise AssertionError("the budget ends the loop")

    def _gap(self, control: Control, one: Level, other: Level) -> float:
        blend = Blend(self._problem, [(1.0, other)])
        return max(
            control.gap(
                blend, one.at(t) if t != one.t else one, other.at(t) if t != one.t else other
            )
            for t in one.run.states
        )

    def _judge(self, control: Control, levels: list[Level], truncation: float) -> Solution | None:
        gain, error, _ = control.assess(blended(self._problem, levels, 0.0, control))
        solution = blended(self._problem, levels, gain, control)
        worst = vars(solution)["error"] = error + truncation
        for t in levels[-1].run.states.keys() - {levels[-1].t}:
            worst = max(worst, control.error_of(solution._mapped(lambda level, t=t: level.at(t))))  # type: ignore[misc]
        if worst <= self._tol:
            return solution
        if worst <= self._best_error:
            self._best, self._best_error = solution, worst
        if truncation > self._tol and error < truncation:
            raise self._failure(
                "as the cut of an infinite end keeps mattering",
                "Make that end finite and give it a condition.",
            )
        if (
            control.refinements[-1] >= 64
            and error < 1e-9 * np.abs(levels[-1].field.values).max()
            and worst > self._best_error
        ):
            raise self._failure("as rounding has taken over", "Raise tol.")
        return None

    def _balance(self, ladder: Ladder, refinement: int, level: Level) -> Ladder:
        """Shares the work among the axes and time by the error that each is found to make."""
        self._balanced = True
        control, directions = Control(ladder.region, [refinement]), len(ladder.lines) + 1
        try:
            finer = (
                self._level(ladder.scaled(1 + unit), refinement) for unit in np.eye(directions)
            )
            errors = np.array([self._gap(control, each, level) for each in finer])
        except TooCoarseError:
            return ladder
        factors = np.sqrt(np.clip(errors / (errors.max() or 1.0), 1 / 36, 1.0))
        factors /= factors.min()
        saving = (errors.sum() / (errors / factors**2).sum()) ** (directions / 2) / factors.prod()
        return ladder.scaled(factors.tolist()) if errors.any() and saving > 1.5 else ladder

    def _failure(self, reason: str, remedy: str) -> SolverError:
        best = (
            f" The best solution, with an estimated error of {self._best_error:.2g}, is this "
            "error's .solution."
            if self._best is not None
            else ""
        )
        error = SolverError(
            f"tol = {self._tol:g} was not reached {reason}.{best}{self._obstruction} {remedy}"
        )
        error.solution = self._best
        return error
