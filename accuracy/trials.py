"""The solves that a refinement tries: their cost against the budget, and how it gives up."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from parabolix.accuracy.estimate.error import Probes, Result, quantities
from parabolix.accuracy.forecast import Forecast
from parabolix.accuracy.hierarchy import GridHierarchy
from parabolix.engine.request import Request
from parabolix.engine.run import GridSolution
from parabolix.errors import SolverError, TooCoarseError
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import name_member, naming
from parabolix.symbolic.problem import Problem

Runner = Callable[[Request], GridSolution]
CUT, DIVERGENCE = "as the cut of an infinite end keeps mattering", "as the grids do not converge"
CONTRADICTED = "as the grids agree on what breaks the maximum principle or the balance of mass"
MAKE_FINITE = "Make that end finite and give it a condition."
_PATIENCE = 0.005
"""The share of the budget to spend before trusting a forecast that the rest will not do."""


class UnreachedError(SolverError):
    """The search gave up for this `reason`. `best` is its best result, for `solve` to hand on."""

    best: Result | None = None
    reason = ""


def _raise_to(tol: float, alternative: str = "") -> str:
    unit = 10.0 ** math.floor(math.log10(tol))
    return f"Raise tol to {math.ceil(tol / unit) * unit:.0e}, which is in reach{alternative}."


class Trials:
    """The runs of one refinement loop. `tols_of` gives the tolerances of a hierarchy's members."""

    def __init__(
        self,
        problem: Problem,
        budget: float,
        runner: Runner,
        tols_of: Callable[[GridHierarchy], Array],
    ) -> None:
        self.problem, self.budget, self.spent, self.tols_of = problem, budget, 0.0, tols_of
        self._runner, self._excess = runner, 1.0
        self._best: Result | None = None
        self._best_error, self._obstruction, self._forecast = math.inf, "", Forecast()
        self.is_contradicted = False
        """Whether a witness has spoken against the last result that was within its tolerance."""

    def fresh(self, budget: float, tols_of: Callable[[GridHierarchy], Array]) -> Trials:
        """Other trials of the same problem."""
        return Trials(self.problem, budget, self._runner, tols_of)

    def run(self, hierarchy: GridHierarchy, refinement: int, is_wide: bool = False) -> GridSolution:
        work = hierarchy.work(refinement)
        self._spend(hierarchy, self._excess * work)
        request = hierarchy.at(refinement, is_wide)
        with naming(hierarchy.schedule.members.sole_place):
            level = self._runner(request)
        # The next level will iterate no less than this one did.
        foreseen, self._excess = self._excess, hierarchy.excess(refinement, level)
        self.spent += (self._excess - foreseen) * work
        if level.open_ends and level.open_ends.places:
            # Nodes that continue the grid beyond a transparent end count too.
            pairs = zip(level.open_ends.lines, request.meshes, strict=True)
            self._spend(
                hierarchy, work * (math.prod(a.nodes.size / b.nodes.size for a, b in pairs) - 1)
            )
        return level

    def attempt(
        self, hierarchy: GridHierarchy, refinement: int, is_wide: bool = False
    ) -> GridSolution | None:
        """None if the grid proves too coarse for the problem."""
        try:
            level, self._obstruction = self.run(hierarchy, refinement, is_wide), ""
        except (TooCoarseError, SolverError) as error:
            if isinstance(error, UnreachedError) or (
                isinstance(error, SolverError) and refinement > 8
            ):
                raise
            # Its advice is about steps and grids, which are not the user's to give under tol.
            self._obstruction = f" On the finest grid tried: {str(error).partition('. ')[0]}."
            return None
        return level

    def gap(
        self, hierarchy: GridHierarchy, refinement: int, one: GridSolution, other: GridSolution
    ) -> Array:
        """Each member's largest difference between two runs, at any kept time."""
        probes = Probes.on(other, hierarchy.regions, refinement)
        gaps = [probes.gap(each, one, other) for each in quantities(self.problem, other)]
        return gaps[0] if len(gaps) == 1 else np.max(gaps, axis=0)

    def check_hope(
        self,
        hierarchy: GridHierarchy,
        result: Result,
        worst: float,
        truncation: float,
        is_balanced: bool,
    ) -> None:
        """Gives up on a single member that has not reached its tolerance, if it never will."""
        assert result.estimate is not None and result.known_error is not None
        (tol,), refinement = self.tols_of(hierarchy), result.estimate.refinements[-1]
        finest, error = result.quantity.finest.run, result.known_error[0] - truncation
        is_stalled = worst >= self._best_error and refinement >= 64
        if worst <= self._best_error:
            self._best, self._best_error = result, worst
        if truncation > max(tol, error):
            raise self._failure(hierarchy, CUT, MAKE_FINITE)
        if is_stalled and error < 1e-9 * np.abs(finest.values(-1)).max():
            reach = min(self._best_error, error)
            raise self._failure(hierarchy, "as rounding has taken over", _raise_to(2 * reach))
        self._forecast.note(hierarchy, refinement, worst)
        left = self.budget - self.spent
        if self.spent <= _PATIENCE * left:
            return
        if self._forecast.is_lost:
            remedy = (
                f"They differ most at {result.estimate.worst_point(result.quantity)}. Give a "
                "region= that keeps away from there, if the solution jumps or is singular. If it "
                "has only fine detail, raise the budget."
            )
            raise self._failure(hierarchy, DIVERGENCE, remedy)
        hoped, likely = self._forecast.within(left / self._excess) if is_balanced else (0.0, 0.0)
        if hoped > tol:
            remedy = _raise_to(min(likely, self._best_error), ", or raise the budget")
            raise self._failure(hierarchy, self._over_budget("and cannot be "), remedy)

    def _spend(self, hierarchy: GridHierarchy, work: float) -> None:
        self.spent += work
        if self.spent > self.budget:
            remedy = "Raise the budget."
            if self._best_error < math.inf:
                remedy = _raise_to(self._best_error, ", or raise the budget")
            raise self._failure(hierarchy, self._over_budget(), remedy)

    def _over_budget(self, outlook: str = "") -> str:
        return f"{outlook}within the budget of {self.budget:.3g} nodes × steps"

    def _failure(self, hierarchy: GridHierarchy, reason: str, remedy: str) -> UnreachedError:
        best, (tol,) = "", self.tols_of(hierarchy)
        if self.is_contradicted:
            self._best, self._best_error = None, math.inf
            reason, remedy = CONTRADICTED, "Try another scheme=, or convection='upwind'."
        if self._best_error < math.inf:
            best = f" The best solution, with an estimated error of {self._best_error:.2g}, is "
            best += "this error's .solution."
        elif self._best is not None:
            best = " The last solution, whose error is not known, is this error's .solution."
        error = UnreachedError(
            f"tol = {tol:g} was not reached {reason}.{best}{self._obstruction} {remedy}"
        )
        error.best, error.reason = self._best, reason
        if (place := hierarchy.schedule.members.sole_place) is not None:
            name_member(error, place)
        return error
