"""`tol=`: refines nested grids until the estimated error is small enough."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import methodcaller

import numpy as np

from parabolix._solution import Solution
from parabolix.accuracy.error import ErrorEstimate
from parabolix.accuracy.ladder import Ladder, coarsest, splits_obstacle
from parabolix.engine.extrapolation import Extrapolation
from parabolix.engine.level import Level
from parabolix.engine.request import Request
from parabolix.errors import ProblemError, SolverError, TooCoarseError
from parabolix.grids.landmarks import has_affine_tails
from parabolix.symbolic.conditions import OpenEnd, Transparent
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.problem import Origin, Problem, descendant

WIDTH = 6
"""Nodes in an interpolation: enough that it does not spoil an extrapolated value."""
TRUNCATION_SHARE = 0.1
_WORTH_BALANCING = 4e6
_WIDEST = 16.0


@once_per_form
def _opened(form: Form, problem: Problem) -> Problem | None:
    """The problem with its infinite ends transparent, where that can be exact and a cut is not."""
    rates, (x, *others) = form.rates, form.space
    if others or rates.jumps or form.events or form.obstacle is not None or has_affine_tails(form):
        return None
    if form.varies_in_time or not any(limit.is_infinite for limit in form.bounds[0]):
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


def blended(
    problem: Problem, levels: Sequence[Level], gain: float, control: ErrorEstimate
) -> Solution:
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
        work = ladder.work(refinement)
        self._spend(work)
        request = ladder.at(refinement, wide)
        prepared = request.prepare(ladder.dates)
        # Nodes that continue the grid beyond a transparent end count too.
        nodes = math.prod(line.nodes.size for line in request.options.lines)
        self._spend(work * max(0.0, prepared[0].size / nodes - 1))
        return Level(request.run(prepared=prepared), ladder.dates.timeline.end, WIDTH)

    def _spend(self, work: float) -> None:
        self._spent += work
        if self._spent > self._budget:
            raise self._failure(
                f"within the budget of {self._budget:.3g} nodes × steps",
                "Raise tol or budget, or narrow the region.",
            )

    def _climb(self, ladder: Ladder) -> Ladder | Solution:
        """The solution, or a better ladder to start again on."""
        climbed: dict[int, Level] = {}
        pair: list[Level] = []
        truncation = 0.0
        for refinement in ladder.refinements(self._budget):
            costly = len(climbed) > 2 and ladder.work(refinement) > _WORTH_BALANCING
            if costly and (better := self._balance(ladder, *list(climbed.items())[1])):
                return better
            level = self._attempt(ladder, refinement)
            climbed = dict([*climbed.items()][-3:]) | {refinement: level} if level else {}
            control = ErrorEstimate(ladder.region, list(climbed))
            if level and not pair and any(map(any, ladder.cuts)):
                pair = [self._level(ladder, refinement, wide=True), level]
                truncation, options = self._gap(control, *pair), ladder.request.options
                if truncation > TRUNCATION_SHARE * self._tol and refinement < 4:
                    pair = []  # So coarse a grid may spread further than the equation does.
                    continue
                if truncation > TRUNCATION_SHARE * self._tol and options.deviations < _WIDEST:
                    region = dict(zip(self._problem.domain, ladder.region, strict=True))
                    wider = {"deviations": 1.4 * options.deviations, "region": region}
                    return coarsest(ladder.request.with_options(**wider))
            if len(climbed) > 2:
                solution = self._judge(ladder, control, [*pair, *climbed.values()], truncation)
                if solution is not None:
                    return solution
        raise AssertionError("the budget ends the loop")

    def _attempt(self, ladder: Ladder, refinement: int) -> Level | None:
        """None if the grid proves too coarse for the problem."""
        try:
            level, self._obstruction = self._level(ladder, refinement), ""
        except (TooCoarseError, SolverError) as error:
            if self._spent > self._budget or (isinstance(error, SolverError) and refinement > 8):
                raise
            self._obstruction = f" On the finest grid tried: {error}"
            return None
        return level

    def _gap(self, control: ErrorEstimate, one: Level, other: Level) -> float:
        blend = Extrapolation(self._problem, [(1.0, other)])
        return max(control.gap(blend, one.at(t), other.at(t)) for t in one.run.states)

    def _judge(
        self, ladder: Ladder, control: ErrorEstimate, levels: list[Level], truncation: float
    ) -> Solution | None:
        """The solution that these levels give, if it is good enough."""
        finest, refinement = levels[-1], control.refinements[-1]
        gain, error, _ = control.assess(blended(self._problem, levels, 0.0, control))
        unseen = truncation
        if splits_obstacle(ladder.request) and error <= self._tol:
            # Its error in time could cancel that in space, and so is measured apart.
            hasty = self._level(ladder.scaled([1] * len(ladder.lines) + [0.5]), refinement)
            levels, unseen = [hasty, finest, *levels], unseen + self._gap(control, hasty, finest)
        solution = blended(self._problem, levels, gain, control)
        worst = vars(solution)["error"] = error + unseen
        for t in finest.run.states.keys() - {finest.t}:
            worst = max(worst, control.error_of(solution._mapped(methodcaller("at", t))))
        if worst <= self._tol:
            return solution
        stalled = worst > self._best_error and refinement >= 64
        if worst <= self._best_error:
            self._best, self._best_error = solution, worst
        if truncation > max(self._tol, error):
            reason = "as the cut of an infinite end keeps mattering"
            raise self._failure(reason, "Make that end finite and give it a condition.")
        if stalled and error < 1e-9 * np.abs(finest.field.values).max():
            raise self._failure("as rounding has taken over", "Raise tol.")
        return None

    def _balance(self, ladder: Ladder, refinement: int, level: Level) -> Ladder | None:
        """Shares the work among the axes and time by the error that each makes, if that pays."""
        if self._balanced:
            return None
        self._balanced = True
        control, directions = ErrorEstimate(ladder.region, [refinement]), len(ladder.lines) + 1
        try:
            finer = (
                self._level(ladder.scaled(1 + unit), refinement) for unit in np.eye(directions)
            )
            errors = np.array([self._gap(control, each, level) for each in finer])
        except TooCoarseError:
            return None
        factors = np.sqrt(np.clip(errors / (errors.max() or 1.0), 1 / 36, 1.0))
        factors /= factors.min()
        saving = (errors.sum() / (errors / factors**2).sum()) ** (directions / 2) / factors.prod()
        return ladder.scaled(factors.tolist()) if errors.any() and saving > 2 else None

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
