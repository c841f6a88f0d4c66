"""The nested grids that `tol=` climbs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from parabolix.accuracy.coarse_steps import coarse_steps
from parabolix.engine.lines import is_compiled
from parabolix.engine.request import Request, Settings
from parabolix.grids.advice import warn_of_jumping_diffusion
from parabolix.grids.dates import Calendar
from parabolix.grids.mesh import Mesh
from parabolix.grids.placement import Placement
from parabolix.grids.resolution import could_hide_features, refinement_needed
from parabolix.grids.size_limit import check_grid
from parabolix.grids.steps import Nested
from parabolix.grids.survey import surveys
from parabolix.grids.truncation import DEVIATIONS
from parabolix.operators.compilation import Array
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.conditions import OpenEnd
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.members import Rows, groups
from parabolix.symbolic.problem import Problem

_NEGLIGIBLE_WORK = 5e4
"""In Python, such a march on a line costs about as much as its assembly."""
_FFT_WORK = 3.0
"""A jump integral by FFT costs about so many times the rest of a step."""
_ROUNDED_TO = 4
"""On a line the intervals are a multiple of this, so that many members share their number."""
_FINE_ALREADY = 128
"""A compiled ladder with so many intervals starts from them, and any other from twice as many."""


@once_per_form
def cut_ends(form: Form) -> list[tuple[bool, bool]]:
    """For each axis, which ends are cut off from infinity, and not transparent."""
    flags = [
        [
            bool(limit.is_infinite) and not isinstance(end, OpenEnd)
            for limit, end in zip(*pair, strict=True)
        ]
        for pair in zip(form.bounds, form.ends, strict=True)
    ]
    return [(low, high) for low, high in flags]


@dataclass
class Ladder:
    """The coarsest grid and steps of some members, which every level refines."""

    problem: Problem
    calendar: Calendar
    settings: Settings
    placements: Sequence[Placement]
    steps: Nested
    regions: Array
    """For each member and axis, where the tolerance must hold."""
    deviations: float
    _placed: tuple[int, tuple[Mesh, ...]] | None = None

    def take(self, rows: Rows) -> Ladder:
        return Ladder(
            self.problem,
            self.calendar.take(rows),
            self.settings,
            [placement.take(rows) for placement in self.placements],
            self.steps.take(rows),
            self.regions[rows],
            self.deviations,
        )

    def _meshes(self, refinement: int) -> tuple[Mesh, ...]:
        """On a line, the first three levels share the nodes that are placed for the third."""
        if self._placed is None or self._placed[0] % refinement:
            is_first = self._placed is None and len(self.placements) == 1 and refinement <= 2
            placed, space = refinement * (4 if is_first else 1), self.calendar.form.space
            check_grid([each.intervals * placed + 1 for each in self.placements])
            pairs = zip(self.placements, space, strict=True)
            self._placed = (
                placed,
                tuple([p.mesh(self.calendar.members, x.name, placed) for p, x in pairs]),
            )
        placed, meshes = self._placed
        return (
            meshes
            if placed == refinement
            else tuple([m.thinned(placed // refinement) for m in meshes])
        )

    def at(self, refinement: int, is_wide: bool = False) -> Request:
        meshes = self._meshes(refinement)
        if is_wide:
            cuts = cut_ends(self.calendar.form)
            meshes = tuple([mesh.widened(*cut) for mesh, cut in zip(meshes, cuts, strict=True)])
        steps = self.steps._replace(refinement=refinement)
        return Request(self.problem, self.calendar, meshes, steps, self.settings)

    def work(self, refinement: int) -> float:
        """Nodes times steps of the costliest member; a dense jump matrix counts by its entries."""
        counts = [placement.intervals * refinement for placement in self.placements]
        inner = self.calendar.stops.shape[1] - 2
        steps = max(max(self.steps.coarse.tolist()), self.steps.fewest * inner) * refinement
        most = math.inf if self.settings.options.jump_product == "dense" else _FFT_WORK
        dense = sum(min(counts[jump.axis] / 50, most) for jump in self.calendar.form.rates.jumps)
        return float(math.prod(counts) * steps * (1 + dense))

    def refinements(self, budget: float) -> Iterator[int]:
        """Doubling would cost eightfold in two dimensions, so there it takes two strides."""
        dimension = len(self.placements)
        if is_compiled(self.calendar, self.settings):
            yield from (2**power for power in count(self.placements[0].intervals < _FINE_ALREADY))
        negligible = min(_NEGLIGIBLE_WORK * dimension**3, budget / 10)
        for power in count():
            if dimension > 1 and power:
                yield from (2**power, 3 * 2 ** (power - 1))
            elif self.work((8 if dimension == 1 else 4) * 2**power) > negligible:
                yield 2**power

    def scaled(self, factors: Sequence[float]) -> Ladder:
        """With so many times the intervals of each axis, and the steps."""
        pairs = zip(self.placements, factors, strict=False)
        placements = [p._replace(intervals=math.ceil(p.intervals * factor)) for p, factor in pairs]
        coarse = np.ceil(self.steps.coarse * factors[-1]).astype(np.int64)
        steps = self.steps._replace(
            coarse=coarse, fewest=math.ceil(self.steps.fewest * factors[-1])
        )
        return replace(self, placements=placements, steps=steps, _placed=None)


def coarsest(
    problem: Problem,
    calendar: Calendar,
    regions: Array,
    settings: Settings,
    deviations: float = DEVIATIONS,
) -> Iterator[Ladder]:
    """A ladder for each group of members that share their number of intervals."""
    form, rounding = calendar.form, _ROUNDED_TO if len(calendar.form.space) == 1 else 1
    placements = [each.placement(deviations=deviations) for each in surveys(calendar, regions)]
    regions, travel = regions.copy(), placements[0].axes["travel"]
    for k, placement in enumerate(placements):
        np.copyto(regions[:, k], placement.axes["trusted"], where=np.isnan(regions[:, k]))
        travel = np.maximum(travel, placement.axes["travel"]) if k else travel
    if len(placements) == 1:
        warn_of_jumping_diffusion(calendar, placements[0].axes["cut"])
    nested = coarse_steps(form, settings, travel)
    whole = Ladder(problem, calendar, settings, placements, nested, regions, deviations)
    for rows in groups((placements[0].axes["intervals"] - 1) // rounding):
        ladder = whole if rows.size == travel.size else whole.take(rows)
        ladder.placements = [
            p._replace(intervals=-(-int(p.axes[0]["intervals"]) // rounding) * rounding)
            for p in ladder.placements
        ]
        yield from _seeing_everything(ladder) if could_hide_features(form) else [ladder]


def _seeing_everything(ladder: Ladder) -> Iterator[Ladder]:
    calendar, meshes, factors = ladder.calendar, ladder.scaled([1] * 5).at(1).meshes, []
    for row in range(calendar.members.count):
        bound = BoundProblem(calendar.form, calendar.members.values_of(row))
        times = np.linspace(
            calendar.starts[row], calendar.times[row, -1], ladder.steps.coarse[row] + 1
        )
        vectors = [*(mesh.nodes[row] for mesh in meshes), times]
        factors.append([refinement_needed(bound, k, vectors) for k in range(len(vectors))])
    for rows in groups(np.array(factors)):
        yield ladder.take(rows).scaled(factors[rows[0]])
