"""`tol=`: refines nested grids until the estimated error is small enough.

Members climb side by side and leave as they reach their tolerance. One that meets any trouble
starts again alone, where the same search deals with that.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from parabolix.accuracy import remedies, rewrites
from parabolix.accuracy.adaptation import adapted
from parabolix.accuracy.coarse_steps import share_that_doubles_error
from parabolix.accuracy.estimate.error import ErrorEstimate, Result, quantities
from parabolix.accuracy.estimate.resting_boundary import is_obstacle_idle
from parabolix.accuracy.estimate.witnesses import offers_a_witness, proven_error
from parabolix.accuracy.hierarchy import GridHierarchy, cut_ends
from parabolix.accuracy.layout import coarsest
from parabolix.accuracy.trials import DIVERGENCE, Runner, Trials, UnreachedError
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.run import run
from parabolix.engine.settings import Settings
from parabolix.errors import ProblemError, SolverError
from parabolix.grids.time.dates import EventSchedule, event_schedules
from parabolix.jit.compilation import Array, Integers
from parabolix.symbolic.binding.batch import naming
from parabolix.symbolic.calculus.capacity import may_have_fronts
from parabolix.symbolic.conditions import OpenEnd, Transparent
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.problem import Problem

_TRUNCATION_SHARE = 0.1
_WORTH_BALANCING = 4e6
_MOST_LEVELS = 4
_NEGLIGIBLE = 1e-4
"""Levels need not converge if they differ by less than this share of `tol`, as out in a tail."""
_FAR, _MOST_ADAPTATIONS = 16.0, 6
"""An error of so many times `tol` needs two more levels at least, and so pays for better nodes."""
_SIDE_TRIAL = 1e7
"""The work that a scheme of higher order may take to show that it converges."""


@once_per_form
def _has_unbounded_error(form: Form) -> bool:
    ends = (end for pair in form.hints.ends for end in pair)
    return any(isinstance(end, OpenEnd) and not isinstance(end, Transparent) for end in ends)


class Refinement:
    """For one call of `solve`. `tols` has one number for all members, or one for each place."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        tols: Array,
        budget: float,
        runner: Runner = run,
    ) -> None:
        if _has_unbounded_error(problem.form):
            raise ProblemError("tol= cannot bound the error of this boundary. Use Transparent().")
        self.problem, self.settings, self.budget, self.runner = problem, settings, budget, runner
        self._tols = tols

    def tols_of(self, hierarchy: GridHierarchy) -> Array:
        places = hierarchy.schedule.members.places
        return self._tols if self._tols.size == 1 or places is None else self._tols[places]

    def results(self, schedule: EventSchedule, regions: Array) -> Iterator[Result]:
        problems = self.problem.form, self.problem
        with naming(schedule.members.sole_place):
            opened = self._with_transparent_ends(schedule, regions) if len(regions) == 1 else None
            for hierarchy in opened or coarsest(self.problem, schedule, regions, self.settings):
                if len(regions) > 1 and len(hierarchy.regions) == 1 and rewrites.opened(*problems):
                    yield from self.results(hierarchy.schedule, hierarchy.asked)
                else:
                    yield from self.refine(hierarchy)

    def refine(self, hierarchy: GridHierarchy) -> Iterator[Result]:
        trials = Trials(self.problem, self.budget, self.runner, self.tols_of)
        monotone = remedies.without_ringing(hierarchy)
        try:
            yield from _RefinementLoop(self, trials).results(monotone or hierarchy)
        except UnreachedError as unreached:
            if len(hierarchy.regions) > 1 or not (monotone or unreached.reason == DIVERGENCE):
                raise
            other = hierarchy if monotone else remedies.upwinded(hierarchy)
            rest = trials.fresh(self.budget - trials.spent, self.tols_of)
            if not (other and (found := self.attempt(other, rest))):
                raise
            yield found

    def attempt(self, hierarchy: GridHierarchy, trials: Trials) -> Result | None:
        """The result of a single member, or None if it cannot be had in this way."""
        try:
            return next(_RefinementLoop(self, trials).results(hierarchy))
        except SolverError:
            return None

    def _with_transparent_ends(
        self, schedule: EventSchedule, regions: Array
    ) -> list[GridHierarchy] | None:
        opened = rewrites.opened(self.problem.form, self.problem)
        if opened is None or self.settings.sensitivities:
            return None
        try:
            ((_, own),) = event_schedules(opened.form, schedule.members, self.settings.save)
            (hierarchy,) = coarsest(opened, own, regions, self.settings)
            hierarchy.at(1).prepare()
        except ProblemError:
            return None  # The exterior does not qualify, so the ends are cut.
        return [hierarchy]


class _RefinementLoop:
    """The state of the search for the members of one hierarchy."""

    def __init__(self, search: Refinement, trials: Trials) -> None:
        self._search, self._trials = search, trials
        self._is_balanced, self._adaptations, self._has_tried_central = False, 0, False

    def results(self, hierarchy: GridHierarchy) -> Iterator[Result]:
        trials, evidence = self._trials, ErrorEstimate(hierarchy.regions, (), ())
        is_cut = any(map(any, cut_ends(hierarchy.schedule.form)))
        truncation, is_near = np.zeros(len(hierarchy.regions)), False
        for refinement in hierarchy.refinements(trials.budget):
            count, tols = len(hierarchy.regions), trials.tols_of(hierarchy)
            work = hierarchy.work(refinement)
            if count > 1 and (work > _WORTH_BALANCING or trials.spent + 2 * work > trials.budget):
                yield from self._alone(hierarchy, range(count))
                return
            if len(evidence.runs) > 2 and work > _WORTH_BALANCING:
                if not is_near and (better := self._balance(hierarchy, evidence)):
                    yield from self.results(better)
                    return
                evidence = evidence._replace(is_idle=is_obstacle_idle(evidence.runs[0]))
            level = trials.attempt(hierarchy, refinement)
            if level is None:
                evidence = evidence._replace(refinements=(), runs=())
                continue
            evidence = evidence._replace(
                refinements=(*evidence.refinements, refinement)[-_MOST_LEVELS:],
                runs=(*evidence.runs, level)[-_MOST_LEVELS:],
            )
            troubled = set(level.failed)
            # In a steady problem the reach of a cut grows as the far cells shrink.
            if is_cut and (not evidence.pairs or hierarchy.schedule.form.is_steady):
                if (wide := trials.attempt(hierarchy, refinement, is_wide=True)) is None:
                    continue
                truncation = trials.gap(hierarchy, refinement, wide, level)
                matters = ~(truncation <= _TRUNCATION_SHARE * tols)
                if count > 1:
                    troubled.update(np.flatnonzero(matters).tolist())
                elif matters[0] and refinement < 4:
                    continue  # So coarse a grid may spread further than the equation does.
                elif matters[0] and (
                    better := remedies.recut(trials, hierarchy, refinement, wide, level)
                ):
                    yield from self.results(better)
                    return
                evidence = evidence._replace(pairs=[(refinement, wide, level)])
            staying = np.ones(count, bool)
            if troubled:
                staying[list(troubled)] = False
                yield from self._alone(hierarchy, sorted(troubled))
            if len(evidence.runs) > 2:
                result, worst = self._judge(hierarchy, evidence, truncation)
                done = staying & (worst <= tols)
                if np.count_nonzero(done) == count:
                    yield result
                    return
                if count == 1:
                    assert result.known_error is not None
                    # One more level may confirm it, and cost less than a fresh start.
                    is_near = len(evidence.runs) < _MOST_LEVELS and result.known_error[0] <= tols[0]
                    trials.check_hope(hierarchy, result, worst[0], truncation[0], self._is_balanced)
                    if worst[0] >= _FAR * tols[0] and (
                        better := self._shortcut(hierarchy, evidence, worst)
                    ):
                        yield from self.results(better)
                        return
                elif done.any():
                    yield result.take(np.flatnonzero(done))
                    staying &= ~done
            if count > 1 and not staying.all():
                rows: Integers = np.flatnonzero(staying)
                if not rows.size:
                    return
                hierarchy, truncation = hierarchy.take(rows), truncation[rows]
                evidence = evidence.take(rows, hierarchy.schedule)

    def _alone(self, hierarchy: GridHierarchy, rows: Sequence[int]) -> Iterator[Result]:
        for row in rows:
            yield from self._search.results(hierarchy.schedule.take([row]), hierarchy.asked[[row]])

    def _judge(
        self, hierarchy: GridHierarchy, evidence: ErrorEstimate, truncation: Array
    ) -> tuple[Result, Array]:
        """What these levels give, and its largest error at any kept time if they earned one."""
        trials, finest, refinement = self._trials, evidence.runs[-1], evidence.refinements[-1]
        quantity, *others = quantities(trials.problem, finest)
        found, unseen = evidence.assess(quantity), truncation + evidence.shared(quantity)
        tols = trials.tols_of(hierarchy)
        if hierarchy.method.splits_bounds and found.error <= tols:
            # Its error in time could cancel that in space, and so is measured apart.
            shares = [1] * len(hierarchy.placements) + [share_that_doubles_error(hierarchy.method)]
            hasty = trials.run(hierarchy.scaled(shares), refinement)
            evidence = evidence._replace(pairs=[(refinement, hasty, finest), *evidence.pairs])
            unseen = unseen + trials.gap(hierarchy, refinement, hasty, finest)

        def extrapolated(each: Extrapolation) -> Extrapolation:
            if not np.count_nonzero(found.gain):
                return each
            return each.on([each.finest.on(evidence.runs[-2]), each.finest], found.gain)

        worst, doubt = found.error + unseen, found.doubt
        if offers_a_witness(finest.schedule.form) and (worst <= tols).any():
            # Extrapolation has moved the finest level by about its last change.
            slack = tols + found.last
            proven = proven_error(finest, evidence.runs[-2], hierarchy.regions, slack)
            doubt = np.where(proven > slack, np.inf, doubt)
            trials.is_contradicted = len(worst) == 1 and proven[0] > slack[0]
        result = Result(extrapolated(quantity), evidence, worst)
        for other in map(extrapolated, others):
            own = evidence.assess(other)
            worst = np.maximum(worst, evidence.error_of(other, own))
            doubt = np.maximum(doubt, own.doubt)
        return result, np.where(doubt > _NEGLIGIBLE * tols, np.inf, worst)

    def _shortcut(
        self, hierarchy: GridHierarchy, evidence: ErrorEstimate, error: Array
    ) -> GridHierarchy | None:
        """For a single member that is far from its tolerance: a better scheme, or better nodes."""
        if not self._has_tried_central and (central := self._central(hierarchy, evidence, error)):
            return central
        # A front must cross all the small cells that are put where it ends up.
        most = 1 if may_have_fronts(hierarchy.schedule.form) else _MOST_ADAPTATIONS
        (tol,) = self._trials.tols_of(hierarchy)
        if self._adaptations == most or not (better := adapted(hierarchy, evidence.runs[-1], tol)):
            return None
        self._adaptations, self._is_balanced = self._adaptations + 1, False
        return better

    def _central(
        self, hierarchy: GridHierarchy, evidence: ErrorEstimate, error: Array
    ) -> GridHierarchy | None:
        """The hierarchy without dissipation, if it soon gets where the monotone levels lead."""
        trials, self._has_tried_central = self._trials, True
        if (other := remedies.without_dissipation(hierarchy)) is None or np.isinf(error):
            return None
        side = trials.fresh(min(_SIDE_TRIAL, trials.budget), lambda _: error / _FAR)
        if (found := self._search.attempt(other, side)) is None:
            return None
        away, moved = (
            trials.gap(hierarchy, 0, each, evidence.runs[-1])
            for each in (found.quantity.finest.run, evidence.runs[0])
        )
        return other if away <= 2 * moved else None

    def _balance(self, hierarchy: GridHierarchy, evidence: ErrorEstimate) -> GridHierarchy | None:
        was_balanced, self._is_balanced = self._is_balanced, True
        return None if was_balanced else remedies.balanced(self._trials, hierarchy, evidence)
