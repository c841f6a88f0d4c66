"""The error of a solution, from the same solve on nested grids and on a wider domain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from parabolix.accuracy.estimate.end_error import end_error
from parabolix.accuracy.estimate.fronts import at_fronts
from parabolix.accuracy.estimate.resting_boundary import may_rest, resting_error
from parabolix.accuracy.estimate.richardson import SMOOTH, Estimate, estimate
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.results.level import Level
from parabolix.engine.run import GridSolution
from parabolix.grids.features.power_ends import power_ends
from parabolix.grids.features.singularities import is_near_singularity
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array, routine, subroutine
from parabolix.symbolic.binding.batch import Rows
from parabolix.symbolic.binding.bound import lattice
from parabolix.symbolic.calculus.capacity import may_have_fronts
from parabolix.symbolic.form import sealed_ends
from parabolix.symbolic.problem import Problem

_MOST_POINTS = {1: 20_000, 2: 160, 3: 36}
_WIDTH = 6
"""Nodes in an interpolation: enough that it does not spoil an extrapolated value."""
_AROUND = np.array([-1.0, -0.5, 0.5, 1.0])
# At a single point two errors may cancel by chance, so those around it count for this much.
_EMPHASIS_AROUND = 0.3
_WITH_EXERCISE, _ON_A_LINE, _AFTER_EVENTS = 0.01, 0.08, 0.12
"""The share of a level's error that may be erratic. It is larger where an obstacle's boundary steps
along a single line, and largest where exercise resumes after an event, within a few steps. Of
seeded puts, 99 in 100 stay below these."""
_AFTER_EVENTS_AT_FIRST = 0.3
"""With only three levels, there is no earlier extrapolation that would show a larger share."""
_FOR_TANGENTS = 4.0
"""As the exercise boundary steps from node to node, a derivative by a parameter gets an erratic
error of first order. Of seeded puts, 99 in 100 stay within so many changes."""
_FOR_DERIVATIVES = 2.0
"""The levels were chosen for the value, and a derivative may not yet converge as regularly."""


def quantities(problem: Problem, run: GridSolution) -> Iterator[Extrapolation]:
    """All that a tolerance bounds: each unknown at each kept time, from the last."""
    for slot in range(-1, -1 - len(run.schedule.output_times), -1):
        yield from Extrapolation(problem, [Level(run, slot, _WIDTH)]).unknowns()


def near_singularity(run: GridSolution, vectors: Sequence[Array]) -> Any:
    """Flags the points of a lattice at which no tolerance can hold."""
    schedule, trusted = run.schedule, [mesh.trusted for mesh in run.request.meshes]
    return is_near_singularity(schedule.form, schedule.members, vectors, trusted, schedule.times)


@subroutine
def _index_at(nodes: Array, x: float) -> float:
    above = 1
    while above < nodes.size - 1 and nodes[above] < x:
        above += 1
    return float(above - (nodes[above] - x) / (nodes[above] - nodes[above - 1]))


@routine
def _count_probes(nodes: Array, regions: Array, most: int, ends: Array) -> int:
    """Fills in the region's two indices and the number of points, and gives the largest such."""
    largest = 1
    for row in range(len(nodes)):
        low, high = _index_at(nodes[row], regions[row, 0]), _index_at(nodes[row], regions[row, 1])
        count = min(int(2 * (high - low)) + 5, most) if high > low else 1
        ends[row, 0], ends[row, 1], ends[row, 2], largest = low, high, count, max(largest, count)
    return largest


@routine
def _probe(
    nodes: Array, regions: Array, trusted: Array, cell: int, ends: Array, points: Array
) -> None:
    last, inside = nodes.shape[1] - 1, points.shape[1] - _AROUND.size
    for row in range(len(nodes)):
        low, high, count = ends[row, 0], ends[row, 1], int(ends[row, 2])
        for p in range(points.shape[1]):
            if p < inside:
                # However few they are, one lies in the outermost cell at each end.
                index = low + 0.5 + (high - low - 1) * (p - 1) / max(1, count - 3)
                index = min(max(index, low), high)
            else:
                index = (high if _AROUND[p - inside] > 0 else low) + cell * _AROUND[p - inside]
            below = min(max(int(index), 0), last - 1)
            x = nodes[row, below] + (index - below) * (nodes[row, below + 1] - nodes[row, below])
            x = min(max(x, trusted[row, 0]), trusted[row, 1])
            points[row, p] = (
                regions[row, 1] if count - 1 <= p < inside else x if p else regions[row, 0]
            )


class Probes(NamedTuple):
    """Points at which to compare levels, with a row for each member, and the emphasis on each.

    Along each axis they are spread over the region as the nodes are, and four more lie around it,
    within a cell of the coarsest grid.
    """

    vectors: Sequence[Array]
    emphasis: Array

    @classmethod
    def on(cls, run: GridSolution, regions: Array, refinement: int) -> Probes:
        vectors, emphasis, meshes = [], None, run.request.meshes
        for k, mesh in enumerate(meshes):
            region, ends = np.ascontiguousarray(regions[:, k]), np.empty((len(regions), 3))
            count = _count_probes(mesh.nodes, region, _MOST_POINTS.get(len(meshes), 8), ends)
            points, weights = (
                np.empty((len(regions), count + _AROUND.size)),
                np.ones(count + _AROUND.size),
            )
            _probe(mesh.nodes, region, np.ascontiguousarray(mesh.trusted), refinement, ends, points)
            weights[count:] = _EMPHASIS_AROUND
            vectors.append(points)
            emphasis = weights if emphasis is None else np.minimum.outer(emphasis, weights).ravel()
        assert emphasis is not None
        if len(meshes) > 1 or sealed_ends(run.schedule.form):
            shape, lines = [x.size for x in vectors], [x[0] for x in vectors]
            emphasis[np.broadcast_to(near_singularity(run, lines), shape).ravel()] = 0.0
        return cls(vectors, emphasis)

    def sampled(self, quantity: Extrapolation, runs: Sequence[GridSolution]) -> Array:
        """What `quantity` stands for by each run alone, as (run, member, point)."""
        points = [quantity.own(k, x) for k, x in enumerate(self.vectors)]
        points = points if len(points) == 1 else lattice([x[0] for x in points])
        samples = np.empty((len(runs), len(self.vectors[0]), self.emphasis.size))
        for own, run in zip(samples, runs, strict=True):
            own[:] = quantity.on([quantity.finest.on(run)]).evaluate(points).reshape(own.shape)
        return samples

    def gap(self, quantity: Extrapolation, one: GridSolution, other: GridSolution) -> Array:
        """Each member's largest difference between two runs."""
        first, second = self.sampled(quantity, (one, other))
        return np.asarray((self.emphasis * abs(first - second)).max(axis=1))


class ErrorEstimate(NamedTuple):
    """The `runs` are on nested grids of these `refinements`, with the finest last.

    Each of the `pairs` measures an error that refinement does not show: that of a cut end, or of
    a splitting. It holds a refinement, and two runs of it.
    """

    regions: Array
    refinements: Sequence[int]
    runs: Sequence[GridSolution]
    pairs: Sequence[tuple[int, GridSolution, GridSolution]] = ()
    is_idle: bool = False
    """Whether the obstacle is known never to bind."""

    def take(self, rows: Rows, schedule: EventSchedule) -> ErrorEstimate:
        every = {
            id(run): run for run in (*self.runs, *(r for pair in self.pairs for r in pair[1:]))
        }
        taken = {key: run.take(rows, schedule) for key, run in every.items()}
        return ErrorEstimate(
            self.regions[rows],
            self.refinements,
            [taken[id(run)] for run in self.runs],
            [(k, taken[id(one)], taken[id(other)]) for k, one, other in self.pairs],
            self.is_idle,
        )

    def assess(self, quantity: Extrapolation) -> Estimate:
        probes = Probes.on(self.runs[-1], self.regions, self.refinements[-1])
        samples = probes.sampled(quantity, self.runs)
        form = quantity.problem.form
        erratic = _WITH_EXERCISE if form.hints.has_free_boundary else SMOOTH
        if form.hints.obstacle is not None and (form.hints.events or len(form.space) == 1):
            after_events = _AFTER_EVENTS if len(self.runs) > 3 else _AFTER_EVENTS_AT_FIRST
            erratic = after_events if form.hints.events else _ON_A_LINE
        erratic = SMOOTH if self.is_idle else erratic
        found = estimate(self.refinements, samples, probes.emphasis, erratic)
        if may_have_fronts(form):
            found = at_fronts(found, self.refinements, samples, probes.emphasis, erratic)
        if not quantity.derivatives:
            return found
        if form.hints.has_free_boundary and any(quantity.parameters):
            return found._replace(error=_FOR_TANGENTS * np.maximum(found.last, found.previous / 2))
        return found._replace(error=_FOR_DERIVATIVES * found.error)

    def worst_point(self, quantity: Extrapolation) -> str:
        """Where the two finest runs of a single member differ most, in the user's symbols."""
        probes = Probes.on(self.runs[-1], self.regions, 0)
        one, other = probes.sampled(quantity, self.runs[-2:])
        shape = [x.size for x in probes.vectors]
        place = np.unravel_index(np.argmax(probes.emphasis * abs(one - other)), shape)
        pairs = zip(quantity.problem.form.space, probes.vectors, place, strict=True)
        return ", ".join(f"{symbol} = {x[0, k]:.4g}" for symbol, x, k in pairs)

    def unseen(self, quantity: Extrapolation) -> Array:
        gaps = (
            Probes.on(other, self.regions, k).gap(quantity, one, other)
            for k, one, other in self.pairs
        )
        return sum(gaps, self.shared(quantity))

    def shared(self, quantity: Extrapolation) -> Array:
        """What all the grids share: a free boundary at rest, and a fractional power at an end."""
        finest, error = self.runs[-1], np.zeros(len(self.regions))
        if not quantity.derivatives and may_rest(finest.schedule.form) and not self.is_idle:
            error += resting_error(finest)
        if not quantity.derivatives and power_ends(finest.schedule.form):
            error += end_error(finest)
        return error

    def error_of(self, quantity: Extrapolation, found: Estimate | None = None) -> Array:
        """`found` is its assessment, if that is at hand."""
        found = found or self.assess(quantity)
        used = 0.0 if quantity.gain is None else quantity.gain
        return found.error + abs(found.gain - used) * found.last + self.unseen(quantity)


class Result(NamedTuple):
    """A quantity of some members, what measures its error, and that error if it is known."""

    quantity: Extrapolation
    estimate: ErrorEstimate | None = None
    known_error: Array | None = None

    def take(self, rows: Rows) -> Result:
        quantity, estimate, known = self
        if quantity.members.count == 1:
            return self
        schedule = quantity.finest.run.schedule.take(rows)
        if estimate is None:
            return Result(quantity.take(rows, schedule))
        estimate, gain = (
            estimate.take(rows, schedule),
            None if quantity.gain is None else quantity.gain[rows],
        )
        levels = [quantity.finest.on(run) for run in estimate.runs[-len(quantity.levels) :]]
        return Result(quantity.on(levels, gain), estimate, None if known is None else known[rows])

    def reading(self, quantity: Extrapolation) -> Result:
        """Another quantity from the same runs."""
        return Result(quantity, self.estimate)

    def at(self, slot: int) -> Result:
        return self.reading(self.quantity.mapped(lambda level: Level(level.run, slot, level.width)))

    def error(self) -> Array | None:
        if self.known_error is not None or self.estimate is None:
            return self.known_error
        return self.estimate.error_of(self.quantity)
