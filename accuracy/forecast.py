"""What error the rest of the budget can buy, judging by how it has fallen so far."""

from __future__ import annotations

import math

from parabolix.accuracy.hierarchy import GridHierarchy

_HOPED, _LIKELY = (3.0, 5.0), (0.5, 2.0)
"""The orders within which the observed one is held: to give up by, and to advise by."""
_MARGIN = 2.0
_LUCK = 16.0
"""On a line the estimate drops by about this much, once the extrapolations prove regular."""
_MOST_FAILURES = 5


class Forecast:
    def __init__(self) -> None:
        self._hierarchy: GridHierarchy | None = None
        self._failures = 0
        self._errors: list[tuple[int, float]] = []

    @property
    def is_lost(self) -> bool:
        return self._failures >= _MOST_FAILURES

    def note(self, hierarchy: GridHierarchy, refinement: int, error: float) -> None:
        """An infinite error stands for levels that do not converge."""
        self._failures = 0 if error < math.inf else self._failures + 1
        if hierarchy is not self._hierarchy or not error < math.inf:
            self._hierarchy, self._errors = hierarchy, []
        if error < math.inf:
            self._errors.append((refinement, error))

    def within(self, budget: float) -> tuple[float, float]:
        """The least error to hope for, and one that is likely. Without two estimates, no limit."""
        if self._hierarchy is None or len(self._errors) < 2:
            return 0.0, math.inf
        (coarser, before), (refinement, error) = self._errors[-2:]
        observed, finest = math.log(before / error) / math.log(refinement / coarser), refinement
        for further in self._hierarchy.refinements(budget):
            if further > refinement and (budget := budget - self._hierarchy.work(further)) < 0:
                break
            finest = max(finest, further)
        hoped = min(max(observed + 0.5, _HOPED[0]), _HOPED[1])
        likely = min(max(observed - 0.5, _LIKELY[0]), _LIKELY[1])
        ratio = refinement / finest
        luck = _LUCK if finest > refinement and len(self._hierarchy.placements) == 1 else _MARGIN
        return error * ratio**hoped / luck, _MARGIN * error * ratio**likely
