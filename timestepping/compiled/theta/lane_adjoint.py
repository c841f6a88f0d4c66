"""The part of the compiled backward march that is each lane's own.

That march visits steps out of order. So a lane remembers for which times it sampled each profile,
and pulls the weights on a profile back to the gradient before it samples that anew.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.compilation import Array, Integers, inlined, subroutine
from parabolix.operators.line.adjoint import pull_over_time, pull_sampled
from parabolix.operators.line.lanes import lay_stencils, next_piece, put
from parabolix.operators.line.layout import (
    DATA,
    FIRST_SAMPLED,
    FLOOR,
    MOVING,
    SOURCE,
    ExteriorLayers,
    LineEquations,
    Lines,
)
from parabolix.operators.tapes.adjoint import Reverse, has_leaves
from parabolix.operators.tapes.interpreter import Machine
from parabolix.timestepping.compiled.theta.lane import (
    BEGINS,
    END,
    FINISHES,
    START,
    Schedules,
    ThetaOptions,
    _enter,
    measure,
    next_steps,
    time_block,
)

CONSTRAINED, COLUMNS = FINISHES + 1, FINISHES + 2
"""A further column of the steps: whether the obstacle is in force."""
SAMPLED = np.dtype([("low", float), ("high", float), ("is_owed", np.int64)])
"""The times that a profile stands for, and whether it has weights that are not yet pulled back."""
_NO_FLOOR = np.inf
"""In place of the times, where the obstacle is not in force."""


class Sampler(NamedTuple):
    """What it takes to evaluate a problem's expressions for a lane, and to pull weights back."""

    machine: Machine
    reverse: Reverse
    equations: LineEquations
    exterior: ExteriorLayers
    lines: Lines
    schedules: Schedules
    offset: int
    """The place of the first node in a state."""
    wanted: Integers
    """For each coefficient, the flags of those of its factors that the gradient depends on."""
    is_sampled: bool
    """Whether any profile moves."""
    is_stepwise: NDArray[np.bool_]
    """For each profile, whether it moves only at the knots in time."""
    kept: Integers
    """The profiles that go on the trail, since they are means that differ in every step."""
    sampled: NDArray[np.void]
    """By lane and profile."""
    gradients: Array
    """A row for each lane."""


@subroutine
def begin(
    sampler: Sampler,
    method: ThetaOptions,
    lane: np.void,
    k: int,
    slot: int,
    steps: Array,
    stencils: Array,
) -> int:
    """Lays out a lane's stencils and all its steps. Gives the one that ends at a kept time."""
    row, schedules, lines, interval, last = lane["row"], sampler.schedules, sampler.lines, 0, -1
    next_steps(lane, schedules, method, False, steps)
    for j in range(len(steps)):
        interval = int(steps[j, BEGINS]) - 1 if steps[j, BEGINS] else interval
        steps[j, CONSTRAINED] = schedules.time_intervals[row, interval]["is_constrained"]
        last = j if steps[j, FINISHES] == schedules.kept[row, slot] else last
    _enter(sampler.machine, lane, lines.numbers)
    ends = sampler.equations.ends
    lay_stencils(sampler.machine, ends, sampler.exterior, lines.nodes[row], stencils)
    for sampled in sampler.sampled[k]:
        sampled["low"] = sampled["high"] = np.nan
    for i in range(sampler.gradients.shape[1]):
        sampler.gradients[k, i] = 0.0
    return last


@inlined
def _time_knots(lines: Lines, lane: np.void) -> Array:
    knots: Array = lines.time_knots[min(lane["row"], len(lines.time_knots) - 1)]
    return knots


@subroutine
def _transfer(
    sampler: Sampler,
    lane: np.void,
    k: int,
    expression: int,
    low: float,
    high: float,
    is_backward: bool,
    values: Array,
) -> None:
    """Fills the values with an expression's mean over these times, or pulls them as weights."""
    machine, reverse, lines, row = sampler.machine, sampler.reverse, sampler.lines, lane["row"]
    if is_backward and not has_leaves(reverse, FIRST_SAMPLED + 2 * expression):
        return
    equations, exterior = sampler.equations, sampler.exterior
    nodes, knots = lines.nodes[row], lines.knots[min(row, len(lines.knots) - 1)]
    knots = knots[lines.knot_starts[expression] : lines.knot_starts[expression + 1]]
    _enter(machine, lane, lines.numbers)
    start, kept, ends, out = low, 0.0, equations.ends, sampler.gradients[k]
    while not kept or start < high:
        end, share = next_piece(_time_knots(lines, lane), start, low, high)
        t = (start + end) / 2
        if is_backward:
            pull_sampled(machine, reverse, ends, nodes, knots, expression, t, share, values, out)
        else:
            put(machine, equations, exterior, nodes, knots, 0, expression, t, kept, share, values)
        start, kept = end, 1.0


@subroutine
def settle(sampler: Sampler, lane: np.void, k: int, expression: int, weights: Array) -> None:
    """Pulls back the weights on a profile, and clears them."""
    sampled = sampler.sampled[k, expression]
    if sampled["is_owed"] and sampled["low"] != _NO_FLOOR:
        _transfer(sampler, lane, k, expression, sampled["low"], sampled["high"], True, weights)
        for i in range(weights.size):
            weights[i] = 0.0
    sampled["is_owed"] = False


@subroutine
def resample(
    sampler: Sampler,
    lanes: NDArray[np.void],
    step: Array,
    at_end: int,
    is_backward: bool,
    profiles: Array,
    weights: Array,
) -> bool:
    """Brings the profiles to one end of a step; the floor only to the last. True if rows change."""
    equations, lines, has_changed = sampler.equations, sampler.lines, False
    for k in range(len(lanes)):
        for expression in range(FLOOR + at_end):
            sampled = sampler.sampled[k, expression]
            moves = equations.kinds[0, expression] == MOVING
            is_kept = False
            for kept in sampler.kept:
                is_kept |= kept == expression
            low = high = step[END if at_end else START, k]
            if expression == FLOOR and not step[CONSTRAINED, k]:
                low = high = _NO_FLOOR
            elif expression <= SOURCE and moves and lines.has_means:
                low, high = min(step[START, k], high), max(step[START, k], high)
            holds = low == sampled["low"] and high == sampled["high"]
            if not moves:
                holds |= low != _NO_FLOOR and sampled["low"] < _NO_FLOOR
            elif sampler.is_stepwise[expression] and sampled["low"] < sampled["high"]:
                first, last = min(low, sampled["low"]), max(high, sampled["high"])
                holds |= next_piece(_time_knots(lines, lanes[k]), first, first, last)[0] == last
            if not holds:
                settle(sampler, lanes[k], k, expression, weights[expression, :, k])
                sampled["low"], sampled["high"], out = low, high, profiles[expression, :, k]
                has_changed |= expression <= SOURCE
                if low == _NO_FLOOR:
                    for i in range(out.size):
                        out[i] = -np.inf
                elif not (is_backward and is_kept):
                    _transfer(sampler, lanes[k], k, expression, low, high, False, out)
            sampled["is_owed"] |= is_backward
    return has_changed


@subroutine
def _cross_date(
    sampler: Sampler,
    lane: np.void,
    k: int,
    index: int,
    is_backward: bool,
    before: Array,
    state: Array,
) -> None:
    """What starts an interval: the data, or a date's events, which read the solution `before` them.

    They replace the `state`; or that is the adjoint, and goes back through them.
    """
    schedules, fields, offset = sampler.schedules, sampler.machine.fields, sampler.offset
    interval = schedules.time_intervals[lane["row"], index]
    if index and not interval["action"]:
        return
    expression = schedules.expressions[interval["action"]] if index else DATA
    nodes, unknown = sampler.lines.nodes[lane["row"]], sampler.reverse.unknown
    for i in range(nodes.size):
        fields[0, i], fields[1, i], unknown[i] = nodes[i], before[offset + i], 0.0
    _transfer(
        sampler, lane, k, expression, interval["start"], interval["start"], is_backward, state[1:-1]
    )
    for i in range(nodes.size if is_backward else 0):
        state[offset + i] = unknown[i]


@subroutine
def open_intervals(
    sampler: Sampler, lanes: NDArray[np.void], steps: Array, j: int, states: Array, gauges: Array
) -> None:
    """Readies each lane's state for the j-th step."""
    for k in range(len(lanes)):
        state, begun = states[:, k], int(steps[j, BEGINS, k])
        if begun or j == 0:
            _cross_date(sampler, lanes[k], k, max(begun - 1, 0), False, state, state)
        lanes[k]["is_constrained"] = steps[j, CONSTRAINED, k]
        measure(state[1:-1], gauges[:, k])


@subroutine
def close_intervals(
    sampler: Sampler, lanes: NDArray[np.void], step: Array, states: Array, adjoints: Array
) -> None:
    """The transpose of `open_intervals`, given the states as that found them."""
    for k in range(len(lanes)):
        begun = int(step[BEGINS, k])
        if begun:
            _cross_date(sampler, lanes[k], k, begun - 1, True, states[:, k], adjoints[:, k])


@subroutine
def load_block(
    sampler: Sampler, lanes: NDArray[np.void], steps: Array, is_first: bool, timed: Array
) -> None:
    """Evaluates for these steps what depends on time alone."""
    machine, moves, lines = sampler.machine, sampler.equations.moves, sampler.lines
    for k in range(len(lanes)):
        time_block(machine, moves, lines, lanes[k], is_first, steps[..., k], timed[..., k])


@subroutine
def settle_block(sampler: Sampler, lanes: NDArray[np.void], steps: Array, timed: Array) -> None:
    """Pulls back the weights on what `load_block` gave, and clears them."""
    machine, reverse, lines = sampler.machine, sampler.reverse, sampler.lines
    for k in range(len(lanes)):
        nodes, knots, out = (
            lines.nodes[lanes[k]["row"]],
            _time_knots(lines, lanes[k]),
            sampler.gradients[k],
        )
        _enter(machine, lanes[k], lines.numbers)
        for tape in range(3):
            if not has_leaves(reverse, tape):
                continue
            times = steps[: len(steps) if sampler.equations.moves[tape] else 1, :, k]
            own = timed[tape, :, :, k]
            pull_over_time(machine, reverse, tape, nodes, times, knots, lines.has_means, own, out)
            for time in range(2 * len(times)):
                for output in range(4):
                    own[time, output] = 0.0
