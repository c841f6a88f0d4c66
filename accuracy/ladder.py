"""The nested grids that `tol=` climbs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from parabolix.engine.request import Request
from parabolix.grids.dates import Dates
from parabolix.grids.lines import Line, bounds_of, widened
from parabolix.grids.resolution import could_hide_features, refinement_needed
from parabolix.solvers.obstacle import Complementarity
from parabolix.symbolic.conditions import OpenEnd
from parabolix.timestepping.schedule import Nested

_NEGLIGIBLE_WORK = 5e4
"""On a line, such a march costs about as much as its assembly. The first three levels reach it."""


@dataclass
class Ladder:
    """The coarsest grid and number of steps, which every level refines."""

    request: Request
    lines: Sequence[Line]
    steps: Nested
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
        return replace(
            self.request, options=options, steps=self.steps._replace(refinement=refinement)
        )

    def work(self, refinement: int) -> float:
        """Nodes times steps; a dense jump matrix counts by its entries."""
        counts = [(line.nodes.size - 1) * refinement for line in self.lines]
        steps = (
            max(self.steps.coarse, self.steps.fewest * len(self.dates.timeline.stops)) * refinement
        )
        dense = sum(counts[jump.axis] / 50 for jump in self.request.problem.form.rates.jumps)
        return math.prod(counts) * steps * (1 + dense)

    def refinements(self, budget: float) -> Iterator[int]:
        """Doubling would cost eightfold in two dimensions, so there it takes two strides."""
        negligible = min(_NEGLIGIBLE_WORK * len(self.lines) ** 3, budget / 10)
        for power in count():
            if len(self.lines) > 1 and power:
                yield from (2**power, 3 * 2 ** (power - 1))
            elif self.work((8 if len(self.lines) == 1 else 4) * 2**power) > negligible:
                yield 2**power

    def scaled(self, factors: Any) -> Ladder:
        """With so many times the intervals of each axis, and the steps."""
        lines = [line.scaled(factor) for line, factor in zip(self.lines, factors, strict=False)]
        coarse, fewest = (math.ceil(count * factors[-1]) for count in self.steps[:2])
        return replace(self, lines=lines, steps=self.steps._replace(coarse=coarse, fewest=fewest))


def splits_obstacle(request: Request) -> bool:
    """Whether the obstacle is applied after each step, which is only about first order in time."""
    if request.problem.form.obstacle is None:
        return False
    if request.method is not None:
        return not isinstance(request.method, Complementarity)
    return not (
        request.scheme.solves_for_level if request.scheme else len(request.problem.domain) == 1
    )


def coarsest(request: Request) -> Ladder:
    """The request's grid must be `COARSEST`."""
    bound, dates, lines = request.survey()
    form, timeline = bound.form, dates.timeline
    region, cuts = [], []
    for k, line in enumerate(lines):
        low, high = line.region or line.trusted
        region.append((low, high))
        first, last = (
            math.isinf(limit) and not isinstance(end, OpenEnd)
            for limit, end in zip(bounds_of(bound, k), form.ends[k], strict=True)
        )
        cuts.append((first, last))
    steps = math.ceil(6 + 2 * max(line.travel for line in lines))
    # A splitting lags by a step, so it wants many, and loses by the long last ones of a grading.
    nested = Nested(3 * steps, 4, graded=False) if splits_obstacle(request) else Nested(steps)
    ladder = Ladder(request, lines, nested, region, cuts, dates)
    if not could_hide_features(form):
        return ladder
    vectors = [
        *(line.nodes for line in lines),
        np.linspace(timeline.start, timeline.end, steps + 1),
    ]
    with np.errstate(all="ignore"):
        return ladder.scaled([refinement_needed(bound, k, vectors) for k in range(len(vectors))])
