"""Members of a batch that are assembled and marched as one array, each on its own grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parabolix.assembly.axes import Axis, Grid
from parabolix.assembly.discretization import Options, build_axes, lay_out
from parabolix.assembly.parts import axis_part
from parabolix.engine.request import Request
from parabolix.grids.dates import Dates
from parabolix.grids.landmarks import has_peaks, peaks_in_contact
from parabolix.grids.lines import Line
from parabolix.operators.compilation import Array
from parabolix.operators.interpolation import along_lines, nodes_needed
from parabolix.solvers import twisted
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import Exact
from parabolix.solvers.protocol import Statistics
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.conditions import OpenEnd, Periodic
from parabolix.timestepping.compiled.side_by_side import march_side_by_side
from parabolix.timestepping.march import FINAL_SUBSTEPS
from parabolix.timestepping.schedule import plan
from parabolix.timestepping.theta import Theta

LARGEST = 2**21
"""Beyond so many nodes × steps a member is worth a solve of its own."""


def can_stack(request: Request) -> bool:
    form, scheme = request.problem.form, request.scheme
    return (
        len(form.space) == 1
        and not (form.rates.jumps or form.events or form.varies_in_time)
        and form.window == form.span
        and not any(isinstance(end, OpenEnd | Periodic) for end in form.ends[0])
        and all(weight.is_number for end in form.relations for weight in end.weights[1:])
        and (scheme is None or (type(scheme) is Theta and scheme.theta >= 0.5))
        and type(request.backend) is Compiled
        and (
            request.method is None or (type(request.method) is Exact and form.obstacle is not None)
        )
        and request.options.convection in ("central", "central-a")
        and not (request.save or request.sensitivities or np.ndim(request.steps))
    )


def fits_stack(dates: Dates, line: Line) -> bool:
    timeline = dates.timeline
    return timeline.span > 0 and not timeline.stops and line.nodes.size >= twisted.SMALLEST + 2


class Marched(NamedTuple):
    """One row for each member. `states` are the unknowns, and `values` stand on the nodes."""

    nodes: Array
    states: Array
    values: Array
    statistics: Statistics
    monotone: Any
    kinks: Any

    def rows(self, chosen: Any) -> Marched:
        return Marched(
            self.nodes[chosen],
            self.states[chosen],
            self.values[chosen],
            self.statistics,
            self.monotone[chosen],
            self.kinks[chosen],
        )

    def at(self, points: Array, order: int, width: int) -> Array:
        count = nodes_needed(self.nodes.shape[1], order, width)
        return along_lines(
            self.nodes, self.values, np.array(points, order="C"), order, count, self.kinks
        )


class Stack:
    """Parameters, and so all that is evaluated with them, have one row for each member."""

    def __init__(self, requests: Sequence[Request], dates: Sequence[Dates]) -> None:
        self._request, self._dates = requests[0], dates[0]
        self._first = BoundProblem(self._request.problem.form, self._request.values)
        self.values = {
            name: value
            if callable(value)
            else np.array([r.values[name] for r in requests])[:, None]
            for name, value in self._request.values.items()
        }
        self._times = np.array([(d.timeline.start, d.timeline.end) for d in dates])

    def _chosen(self, rows: Any) -> dict[str, Any]:
        return {k: v if callable(v) else v[rows] for k, v in self.values.items()}

    def floored(self, rows: Any, points: Array, values: Array) -> Array:
        form = self._first.form
        if form.obstacle is None:
            return values
        with np.errstate(all="ignore"):
            floor = BoundProblem(form, self._chosen(rows)).raw(form.obstacle, [points], 0.0)
        return np.asarray(np.maximum(values, floor))

    def _grid(self, rows: Any, nodes: Array) -> Grid:
        """The kinds of its ends are those of the first member."""
        options = self._request.options
        line = Line(nodes[0], (nodes[0, 0], nodes[0, -1]))
        open_ends, times = lay_out(self._first, self._dates, Options(lines=(line,)))
        (single,) = build_axes(open_ends, options.convection, times)
        ends = []
        for end in single.ends:
            outer, inner, third = (nodes[:, [-1 - k if end.side else k]] for k in range(3))
            spacings = (abs(inner - outer), abs(third - inner))
            ends.append(replace(end, position=outer, spacings=spacings))
        axis = Axis(nodes, (ends[0], ends[1]), options.convection)
        bound = BoundProblem(open_ends.bound.form, self._chosen(rows))
        window = None if bound.form.obstacle is None else (-np.inf, np.inf)
        return Grid(bound, (axis,), window, options.averaging)

    def march(self, rows: Any, nodes: Array, steps: Any) -> Marched:
        """A member that this cannot serve comes out as NaN."""
        timeline, scheme = self._dates.timeline, self._request.scheme or Theta()
        assert isinstance(scheme, Theta)
        (leg,) = plan(timeline, steps, graded=True)
        substeps = FINAL_SUBSTEPS if leg.constrained and scheme.damping else 0
        (block,) = leg.blocks(leg.count, scheme.damping // 2, substeps)
        start, end = self._times[rows, :1], self._times[rows, 1:]
        fractions = np.abs(block.times - timeline.start) / timeline.span
        times, spans = start + (end - start) * fractions[:, None, None], np.abs(end - start)
        with np.errstate(all="ignore"):
            grid = self._grid(rows, nodes)
            bound, form = grid.bound, grid.bound.form
            part = axis_part(grid, 0, times[0])
            assert part.bands is not None
            bands, edges, source = part.bands(times), np.zeros((len(times), len(nodes), 2)), 0.0
            for (index,), values in part.patches(times):
                if index == slice(None):
                    source = values
                else:
                    edges[..., index] += values
            floor = -np.inf
            if form.obstacle is not None:
                floor = bound.evaluate(form.obstacle, grid.coordinates, start, "The obstacle")
            states = march_side_by_side(
                [*bands, source, floor, grid.data(form.data, start, "The data")],
                *(
                    edges,
                    block.sizes / timeline.span,
                    np.where(block.damped, 1.0, scheme.theta),
                    spans.ravel(),
                ),
            )
            growth = bound.raw(form.rates.reaction, grid.coordinates, start) * spans
            states[(growth * block.sizes.max() >= timeline.span).any(axis=1)] = np.nan
            values, kinks = grid.expand(states, times[-1]), np.zeros((len(nodes), 0), bool)
            if has_peaks(form):
                kinks = peaks_in_contact(bound, nodes, values, end)
        count, monotone = block.sizes.size, (bands[::2, :, 1:-1] >= 0).all(axis=(0, 2))
        return Marched(
            nodes, states, values, Statistics(count, count, count, count), monotone, kinks
        )
