"""The nested grids that `tol=` refines."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count

import numpy as np

from parabolix.engine.request import Request, method_for
from parabolix.engine.run import GridSolution
from parabolix.engine.settings import Settings
from parabolix.grids.automatic.fitted import Fitted
from parabolix.grids.automatic.placement import Placement
from parabolix.grids.mesh import Mesh
from parabolix.grids.size_limit import check_grid
from parabolix.grids.time.dates import EventSchedule
from parabolix.grids.time.steps import Nested
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import Rows
from parabolix.symbolic.conditions import OpenEnd
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.problem import Problem
from parabolix.timestepping.intervals import intervals_of
from parabolix.timestepping.method import Kernel, Method
from parabolix.timestepping.schemes.adi import ADI

_NEGLIGIBLE_WORK = 5e4
"""In Python, such a march on a line costs about as much as its assembly."""
_FFT_WORK = 3.0
"""A jump integral by FFT costs about so many times the rest of a step."""
_NEWTON_EFFORT, _STEADY_EFFORT = {True: 4, False: 40}, {True: 400, False: 2000}
"""For each unknown, on one axis and on several. With these a budget lasts about as long."""
_USUAL_SOLVES = 6
"""In a step of Newton's method or under an obstacle. More than these count against a budget."""
_MOST_EDGES = 1024
_FINE_ALREADY = {False: 80, True: 128}
"""Under the line kernel the first grid is doubled below so many intervals, without a free boundary
and with one."""


@once_per_form
def cut_ends(form: Form) -> list[tuple[bool, bool]]:
    """For each axis, which ends are cut off from infinity, and not transparent."""
    flags = [
        [
            bool(limit.is_infinite) and not isinstance(end, OpenEnd)
            for limit, end in zip(*pair, strict=True)
        ]
        for pair in zip(form.bounds, form.hints.ends, strict=True)
    ]
    return [(low, high) for low, high in flags]


def widened(form: Form, meshes: Sequence[Mesh]) -> tuple[Mesh, ...]:
    """With cells beyond each cut. In a steady problem its effect may fall only as a power."""
    pairs = zip(meshes, cut_ends(form), strict=True)
    return tuple([mesh.widened(*cut, is_far=form.is_steady) for mesh, cut in pairs])


@dataclass
class GridHierarchy:
    """The coarsest grid and steps of some members, which every level refines."""

    problem: Problem
    schedule: EventSchedule
    settings: Settings
    placements: Sequence[Placement | Fitted]
    steps: Nested
    asked: Array
    """For each member and axis the user's region, or NaN."""
    regions: Array
    """Where the tolerance must hold."""
    deviations: float
    times: Fitted | None = None
    """The time levels of a single member, if they follow something more than its dates."""
    _placed: tuple[int, tuple[Mesh, ...]] | None = field(default=None, init=False)

    @cached_property
    def method(self) -> Method:
        return method_for(self.schedule, self.settings)

    def take(self, rows: Rows) -> GridHierarchy:
        return replace(
            self,
            schedule=self.schedule.take(rows),
            placements=[placement.take(rows) for placement in self.placements],
            steps=self.steps.take(rows),
            asked=self.asked[rows],
            regions=self.regions[rows],
        )

    def edges(self) -> list[Array]:
        """Each member's coarse nodes along each axis, then times about as dense as its steps."""
        starts, ends = self.schedule.starts[:, None], self.schedule.times[:, -1:]
        shares = np.linspace(0.0, 1.0, min(int(self.steps.coarse.min()), _MOST_EDGES) + 1)
        times = self.times.levels(1)[None] if self.times else starts + shares * (ends - starts)
        return [*(mesh.nodes for mesh in self.meshes(1)), np.sort(times)]

    def coarse_times(self) -> Array:
        """The first member's levels, rising."""
        time_intervals = intervals_of(self.at(1).plan())
        return np.unique(
            np.concatenate([interval.levels(0, interval.count)[0] for interval in time_intervals])
        )

    def meshes(self, refinement: int) -> tuple[Mesh, ...]:
        """On a line, the first levels share the nodes that are placed for the last of them."""
        if self._placed is None or self._placed[0] % refinement:
            is_first = self._placed is None and len(self.placements) == 1 and refinement <= 2
            placed, space = 8 if is_first else refinement, self.schedule.form.space
            check_grid([each.intervals * placed + 1 for each in self.placements])
            pairs = zip(self.placements, space, strict=True)
            self._placed = (
                placed,
                tuple([p.mesh(self.schedule.members, x.name, placed) for p, x in pairs]),
            )
        placed, meshes = self._placed
        return (
            meshes
            if placed == refinement
            else tuple([m.thinned(placed // refinement) for m in meshes])
        )

    def at(self, refinement: int, is_wide: bool = False) -> Request:
        meshes = self.meshes(refinement)
        meshes = widened(self.schedule.form, meshes) if is_wide else meshes
        steps = self.steps._replace(refinement=refinement)
        if self.times:
            levels = self.times.levels(refinement)[1:-1][:: self.schedule.form.direction]
            steps = steps._replace(times=levels.copy())
        return Request(self.problem, self.schedule, meshes, steps, self.settings)

    def work(self, refinement: int) -> float:
        """Nodes times steps of the costliest member; a dense jump matrix counts by its entries."""
        counts = [placement.intervals * refinement for placement in self.placements]
        most = math.inf if self.settings.options.jump_product == "dense" else _FFT_WORK
        dense = sum(
            min(counts[jump.axis] / 50, most) for jump in self.schedule.form.hints.rates.jumps
        )
        return float(math.prod(counts) * self._effort(self._steps(refinement)) * (1 + dense))

    def _steps(self, refinement: int) -> int:
        inner = self.schedule.stops.shape[1] - 2
        coarse = max(max(self.steps.coarse.tolist()), self.steps.fewest * inner)
        return int(self.times.intervals if self.times else coarse) * refinement

    def excess(self, refinement: int, run: GridSolution) -> float:
        """How many times its `work` a level has cost, for iterating more than usual."""
        method, form = run.method, self.schedule.form
        iterates = method.uses_newton or (method.has_bounds and not method.splits_bounds)
        if not iterates or form.is_steady or isinstance(method.scheme, ADI):
            return 1.0
        return max(1.0, run.work().linear_solves / (_USUAL_SOLVES * self._steps(refinement)))

    def _effort(self, steps: int) -> int:
        """The cost of so many steps, in steps of one linear equation."""
        form = self.schedule.form
        if form.linear is not None:
            return steps
        is_line, unknowns = len(form.space) == 1, len(form.components)
        if form.is_steady:
            return unknowns * _STEADY_EFFORT[is_line]
        is_split = isinstance(self.method.scheme, ADI) and not self.method.uses_newton
        return unknowns * steps * (1 if is_split else _NEWTON_EFFORT[is_line])

    def refinements(self, budget: float) -> Iterator[int]:
        """Doubling would cost eightfold in two dimensions, so there it takes two strides."""
        dimension = len(self.placements)
        if self.method.kernel is Kernel.LINE:
            enough = _FINE_ALREADY[self.schedule.form.hints.has_free_boundary]
            yield from (2**power for power in count(self.placements[0].intervals < enough))
        negligible = min(_NEGLIGIBLE_WORK * dimension**3, budget / 10)
        for power in count():
            if dimension > 1 and power:
                yield from (2**power, 3 * 2 ** (power - 1))
            elif self.work((8 if dimension == 1 else 4) * 2**power) > negligible:
                yield 2**power

    def scaled(self, factors: Sequence[float]) -> GridHierarchy:
        """With so many times the intervals of each axis, and the steps."""
        pairs = zip(self.placements, factors, strict=False)
        placements = [p._replace(intervals=math.ceil(p.intervals * factor)) for p, factor in pairs]
        coarse = np.ceil(self.steps.coarse * factors[-1]).astype(np.int64)
        steps = self.steps._replace(
            coarse=coarse, fewest=math.ceil(self.steps.fewest * factors[-1])
        )
        times = self.times
        times = times and times._replace(intervals=math.ceil(times.intervals * factors[-1]))
        return replace(self, placements=placements, steps=steps, times=times)

    def with_at_least(self, intervals: int, steps: int) -> GridHierarchy:
        times = self.times and self.times._replace(intervals=max(self.times.intervals, steps))
        return replace(
            self,
            placements=[p._replace(intervals=max(p.intervals, intervals)) for p in self.placements],
            steps=self.steps._replace(coarse=np.maximum(self.steps.coarse, steps)),
            times=times,
        )
