"""`tol=`: refines nested grids until the estimated error is small enough.

Members climb side by side and leave as they reach their tolerance. One that meets any trouble
starts again alone, where the same search deals with that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from parabolix.accuracy import rewrites
from parabolix.accuracy.adaptation import adapted
from parabolix.accuracy.coarse_steps import share_that_doubles_error
from parabolix.accuracy.error import ErrorEstimate, Probes, Result, quantities
from parabolix.accuracy.forecast import Forecast
from parabolix.accuracy.hierarchy import GridHierarchy, cut_ends
from parabolix.accuracy.layout import coarsest
from parabolix.engine.request import Request
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.run import GridSolution, run
from parabolix.engine.settings import Settings
from parabolix.errors import ProblemError, SolverError, TooCoarseError
from parabolix.grids.time.dates import EventSchedule, event_schedules
from parabolix.jit.compilation import Array, Integers
from parabolix.symbolic.binding.batch import name_member, naming
from parabolix.symbolic.calculus.capacity import may_have_fronts
from parabolix.symbolic.conditions import OpenEnd, Transparent
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.problem import Problem

_TRUNCATION_SHARE = 0.1
_WORTH_BALANCING = 4e6
_WIDENING, _WIDEST = 1.4, 16.0
"""The factor by which a cut that matters moves out, and its limit, in standard deviations."""
_MOST_LEVELS = 4
_NEGLIGIBLE = 1e-4
"""Levels need not converge if they differ by less than this share of `tol`, as out in a tail."""
_FAR, _MOST_ADAPTATIONS = 16.0, 6
"""An error of so many times `tol` needs two more levels at least, and so pays for better nodes."""
_PATIENCE = 0.005
"""The share of the budget to spend before trusting a forecast that the rest will not do."""
_MAKE_FINITE = "Make that end finite and give it a condition."


def _raise_to(tol: float, alternative: str = "") -> str:
    unit = 10.0 ** math.floor(math.log10(tol))
    return f"Raise tol to {math.ceil(tol / unit) * unit:.0e}, which is in reach{alternative}."


class UnreachedError(SolverError):
    """The search gave up. `best` is its best result, if any, for `solve` to hand on."""

    best: Result | None = None
    is_cut = False
    """Whether the cause is the cut of an infinite end."""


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
        runner: Callable[[Request], GridSolution] = run,
    ) -> None:
        if _has_unbounded_error(problem.form):
            raise ProblemError("tol= cannot bound the error of this boundary. Use Transparent().")
        self.problem, self.settings, self.budget, self.runner = problem, settings, budget, runner
        self._tols = tols

    def tols_of(self, schedule: EventSchedule) -> Array:
        places = schedule.members.places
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
        return _RefinementLoop(self).results(hierarchy)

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

    def __init__(self, search: Refinement) -> None:
        self._search, self._spent, self._is_balanced = search, 0.0, False
        self._best: Result | None = None
        self._best_error = math.inf
        self._excess = 1.0
        self._obstruction, self._forecast, self._adaptations = "", Forecast(), 0

    def results(self, hierarchy: GridHierarchy) -> Iterator[Result]:
        search, evidence = self._search, ErrorEstimate(hierarchy.regions, (), ())
        is_cut, truncation = (
            any(map(any, cut_ends(hierarchy.schedule.form))),
            np.zeros(len(hierarchy.regions)),
        )
        for refinement in hierarchy.refinements(search.budget):
            count, tols, work = (
                len(hierarchy.regions),
                search.tols_of(hierarchy.schedule),
                hierarchy.work(refinement),
            )
            if count > 1 and (work > _WORTH_BALANCING or self._spent + 2 * work > search.budget):
                yield from self._alone(hierarchy, range(count))
                return
            if (
                len(evidence.runs) > 2
                and work > _WORTH_BALANCING
                and (better := self._balance(hierarchy, evidence))
            ):
                yield from self.results(better)
                return
            level = self._attempt(hierarchy, refinement)
            if level is None:
                evidence = evidence._replace(refinements=(), runs=())
                continue
            evidence = ErrorEstimate(
                hierarchy.regions,
                (*evidence.refinements, refinement)[-_MOST_LEVELS:],
                (*evidence.runs, level)[-_MOST_LEVELS:],
                evidence.pairs,
            )
            troubled = set(level.failed)
            if is_cut and not evidence.pairs:
                if (wide := self._attempt(hierarchy, refinement, is_wide=True)) is None:
                    continue
                truncation = self._gap(hierarchy, refinement, wide, level)
                matters = ~(truncation <= _TRUNCATION_SHARE * tols)
                if count > 1:
                    troubled.update(np.flatnonzero(matters).tolist())
                elif matters[0] and refinement < 4:
                    continue  # So coarse a grid may spread further than the equation does.
                elif matters[0] and (better := self._recut(hierarchy, refinement, wide, level)):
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
                    self._forecast.note(hierarchy, refinement, float(worst[0]))
                    if better := self._upwinded(hierarchy):
                        yield from self.results(better)
                        return
                    self._check_hope(hierarchy, result, float(worst[0]), float(truncation[0]))
                    if better := self._adapt(hierarchy, level, float(worst[0]), float(tols[0])):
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

    def _recut(
        self, hierarchy: GridHierarchy, refinement: int, wide: GridSolution, level: GridSolution
    ) -> GridHierarchy | None:
        """For a single member whose cut matters: a wider domain, or failing that a straight cut."""
        problem, schedule, settings = hierarchy.problem, hierarchy.schedule, hierarchy.settings
        if hierarchy.deviations < _WIDEST:
            deviations = _WIDENING * hierarchy.deviations
            (wider,) = coarsest(problem, schedule, hierarchy.regions, settings, deviations)
            return wider
        if (other := rewrites.straightened(problem.form, problem)) is None:
            return None
        ((_, schedule),) = event_schedules(other.form, schedule.members, settings.save)
        (straight,) = coarsest(other, schedule, hierarchy.regions, settings)
        if (trial := self._attempt(straight, refinement)) is None:
            return None
        # It stands for the same solution only if that is where a wider domain leads.
        nearer, further = (self._gap(hierarchy, refinement, trial, each) for each in (wide, level))
        return straight if nearer < further else None

    def _upwinded(self, hierarchy: GridHierarchy) -> GridHierarchy | None:
        """Central differences of a drift ring for ever behind a jump that nothing diffuses."""
        has_drift = any(drift != 0 for drift in hierarchy.schedule.form.hints.rates.drift)
        is_central = hierarchy.settings.options.convection == "central"
        if not (self._forecast.is_lost and has_drift and is_central):
            return None
        self._forecast = Forecast()
        return replace(hierarchy, settings=hierarchy.settings.with_options(convection="mixed"))

    def _alone(self, hierarchy: GridHierarchy, rows: Sequence[int]) -> Iterator[Result]:
        for row in rows:
            yield from self._search.results(hierarchy.schedule.take([row]), hierarchy.asked[[row]])

    def _run(
        self, hierarchy: GridHierarchy, refinement: int, is_wide: bool = False
    ) -> GridSolution:
        work = hierarchy.work(refinement)
        self._spend(hierarchy, self._excess * work)
        request = hierarchy.at(refinement, is_wide)
        with naming(hierarchy.schedule.members.sole_place):
            level = self._search.runner(request)
        # The next level will iterate no less than this one did.
        foreseen, self._excess = self._excess, hierarchy.excess(refinement, level)
        self._spent += (self._excess - foreseen) * work
        if level.open_ends and level.open_ends.places:
            # Nodes that continue the grid beyond a transparent end count too.
            pairs = zip(level.open_ends.lines, request.meshes, strict=True)
            self._spend(
                hierarchy, work * (math.prod(a.nodes.size / b.nodes.size for a, b in pairs) - 1)
            )
        return level

    def _spend(self, hierarchy: GridHierarchy, work: float) -> None:
        self._spent += work
        if self._spent > self._search.budget:
            remedy = "Raise the budget."
            if self._best_error < math.inf:
                remedy = _raise_to(self._best_error, ", or raise the budget")
            raise self._failure(hierarchy, self._over_budget(), remedy)

    def _attempt(
        self, hierarchy: GridHierarchy, refinement: int, is_wide: bool = False
    ) -> GridSolution | None:
        """None if the grid proves too coarse for the problem."""
        try:
            level, self._obstruction = self._run(hierarchy, refinement, is_wide), ""
        except (TooCoarseError, SolverError) as error:
            if isinstance(error, UnreachedError) or (
                isinstance(error, SolverError) and refinement > 8
            ):
                raise
            # Its advice is about steps and grids, which are not the user's to give under tol.
            self._obstruction = f" On the finest grid tried: {str(error).partition('. ')[0]}."
            return None
        return level

    def _gap(
        self, hierarchy: GridHierarchy, refinement: int, one: GridSolution, other: GridSolution
    ) -> Array:
        """The largest at any kept time."""
        probes = Probes.on(other, hierarchy.regions, refinement)
        gaps = [probes.gap(each, one, other) for each in quantities(self._search.problem, other)]
        return gaps[0] if len(gaps) == 1 else np.max(gaps, axis=0)

    def _judge(
        self, hierarchy: GridHierarchy, evidence: ErrorEstimate, truncation: Array
    ) -> tuple[Result, Array]:
        """What these levels give, and its largest error at any kept time if they earned one."""
        finest, refinement = evidence.runs[-1], evidence.refinements[-1]
        quantity, *others = quantities(self._search.problem, finest)
        found, unseen = evidence.assess(quantity), truncation + evidence.shared(quantity)
        tols = self._search.tols_of(hierarchy.schedule)
        if hierarchy.method.splits_bounds and found.error <= tols:
            # Its error in time could cancel that in space, and so is measured apart.
            share = share_that_doubles_error(hierarchy.method)
            hasty = self._run(
                hierarchy.scaled([1] * len(hierarchy.placements) + [share]), refinement
            )
            evidence = evidence._replace(pairs=[(refinement, hasty, finest), *evidence.pairs])
            unseen = unseen + self._gap(hierarchy, refinement, hasty, finest)

        def extrapolated(each: Extrapolation) -> Extrapolation:
            if not np.count_nonzero(found.gain):
                return each
            return each.on([each.finest.on(evidence.runs[-2]), each.finest], found.gain)

        worst, doubt = found.error + unseen, found.doubt
        result = Result(extrapolated(quantity), evidence, worst)
        for other in map(extrapolated, others):
            own = evidence.assess(other)
            worst = np.maximum(worst, evidence.error_of(other, own))
            doubt = np.maximum(doubt, own.doubt)
        return result, np.where(doubt > _NEGLIGIBLE * tols, np.inf, worst)

    def _adapt(
        self, hierarchy: GridHierarchy, level: GridSolution, worst: float, tol: float
    ) -> GridHierarchy | None:
        # A front must cross all the small cells that are put where it ends up.
        most = 1 if may_have_fronts(hierarchy.schedule.form) else _MOST_ADAPTATIONS
        if worst < _FAR * tol or self._adaptations == most:
            return None
        if better := adapted(hierarchy, level, tol):
            self._adaptations, self._is_balanced = self._adaptations + 1, False
        return better

    def _check_hope(
        self, hierarchy: GridHierarchy, result: Result, worst: float, truncation: float
    ) -> None:
        """For a single member that has not reached its tolerance."""
        assert result.estimate is not None and result.known_error is not None
        (tol,), refinement = (
            self._search.tols_of(hierarchy.schedule),
            result.estimate.refinements[-1],
        )
        finest, error = result.quantity.finest.run, result.known_error[0] - truncation
        is_stalled = worst >= self._best_error and refinement >= 64
        if worst <= self._best_error:
            self._best, self._best_error = result, worst
        if truncation > max(tol, error):
            reason = "as the cut of an infinite end keeps mattering"
            failure = self._failure(hierarchy, reason, _MAKE_FINITE)
            failure.is_cut = True
            raise failure
        if is_stalled and error < 1e-9 * np.abs(finest.values(-1)).max():
            reach = min(self._best_error, error)
            raise self._failure(hierarchy, "as rounding has taken over", _raise_to(2 * reach))
        left = (self._search.budget - self._spent) / self._excess
        if self._forecast.is_lost and self._spent > _PATIENCE * left:
            where = result.estimate.worst_point(result.quantity)
            remedy = (
                f"They differ most at {where}. Give a region= that keeps away from there, if the "
                "solution jumps or is singular. If it has only fine detail, raise the budget."
            )
            raise self._failure(hierarchy, "as the grids do not converge", remedy)
        if self._is_balanced and self._spent > _PATIENCE * left:
            hoped, likely = self._forecast.within(left)
            if hoped > tol:
                remedy = _raise_to(min(likely, self._best_error), ", or raise the budget")
                raise self._failure(hierarchy, self._over_budget("and cannot be "), remedy)

    def _over_budget(self, outlook: str = "") -> str:
        return f"{outlook}within the budget of {self._search.budget:.3g} nodes × steps"

    def _balance(self, hierarchy: GridHierarchy, evidence: ErrorEstimate) -> GridHierarchy | None:
        """Shares the work among the axes and time by the error that each makes, if that pays."""
        if self._is_balanced:
            return None
        self._is_balanced = True
        refinement, level, directions = (
            evidence.refinements[1],
            evidence.runs[1],
            len(hierarchy.placements) + 1,
        )
        try:
            finer = (
                self._run(hierarchy.scaled([1 + k for k in unit]), refinement)
                for unit in np.eye(directions).tolist()
            )
            errors = np.concatenate(
                [self._gap(hierarchy, refinement, each, level) for each in finer]
            )
        except TooCoarseError:
            return None
        factors = np.sqrt(np.clip(errors / (errors.max() or 1.0), 1 / 36, 1.0))
        if hierarchy.method.splits_bounds:
            factors[-1] = 1.0  # Its error in time is erratic if the steps lag behind the cells.
        factors /= factors.min()
        saving = (errors.sum() / (errors / factors**2).sum()) ** (directions / 2) / factors.prod()
        return hierarchy.scaled(factors.tolist()) if errors.any() and saving > 2 else None

    def _failure(self, hierarchy: GridHierarchy, reason: str, remedy: str) -> UnreachedError:
        best, schedule = "", hierarchy.schedule
        if self._best_error < math.inf:
            best = f" The best solution, with an estimated error of {self._best_error:.2g}, is "
            best += "this error's .solution."
        elif self._best is not None:
            best = " The last solution, whose error is not known, is this error's .solution."
        (tol,) = self._search.tols_of(schedule)
        error = UnreachedError(
            f"tol = {tol:g} was not reached {reason}.{best}{self._obstruction} {remedy}"
        )
        error.best = self._best
        if (place := schedule.members.sole_place) is not None:
            name_member(error, place)
        return error
