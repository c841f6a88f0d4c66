"""The part of the compiled θ-march that is each member's own: its steps, events and results."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.grids.time.steps import substep, substeps
from parabolix.jit.compilation import Array, Integers, subroutine
from parabolix.operators.line.lanes import lay_stencils, next_piece, put, run_over_time
from parabolix.operators.line.layout import (
    CEILING,
    DATA,
    FIXED,
    FLOOR,
    MOVING,
    OPEN,
    PARAMETERS,
    SOURCE,
    WINDOWS,
    ExteriorLayers,
    LineEquations,
    Lines,
    RowArrays,
)
from parabolix.operators.tapes.interpreter import Machine, set_parameters

LANE = np.dtype(
    [
        *(
            (name, np.int64)
            for name in ("row", "interval", "substep", "to_damp", "mode", "direction")
        ),
        *((name, np.int64) for name in ("steps", "constrained_steps", "more_solves")),
        ("time", float),
        ("windows", float, (4,)),
        ("is_constrained", np.int64),
    ]
)
START, END, SIZE, IMPLICIT, BEGINS, FINISHES = range(6)
"""What a block holds of each step. The last two are one more than an interval's index, or 0."""
FAULT, LARGEST, LONGEST, HELD, INEXACT, PREPARED, FACTORIZATIONS, WATCHED = range(8)
GAUGES = WATCHED + 2
"""Numbers that the step reads for all lanes at once. `PREPARED` is the implicit part of the step
for which the factors hold, and `WATCHED` the obstacle at open ends."""
OPENING, CLOSING, FIRST_STEP = 1, 2, 4
"""The tasks of `prepare_step`."""


class ThetaOptions(NamedTuple):
    theta: float
    halved: int
    """The steps that are halved and damped after each rough stop."""
    final: int
    """The damped pieces of the last step under an obstacle, or of an interval that
    `ends_damped`."""


class Schedules(NamedTuple):
    """As `Plan` and `EventSchedule` have them, and the expression that each action is."""

    time_intervals: NDArray[np.void]
    given: Array
    kept: Integers
    expressions: Integers


class Results(NamedTuple):
    values: Array
    """By equation, kept time, member and node."""
    rates: Array
    """The solution's rate of change along the march, if this has any rows."""
    work: Integers
    """For each member: whether it came through, its steps, factorisations, solves under the
    obstacle, and solves in all."""


@subroutine
def _enter(machine: Machine, lane: np.void, numbers: Array) -> None:
    for k in range(PARAMETERS - WINDOWS):
        machine.constants[WINDOWS + k] = lane["windows"][k]
    set_parameters(machine, numbers[lane["row"]], PARAMETERS)


@subroutine
def begin(lane: np.void, row: int, schedules: Schedules, gauges: Array) -> None:
    """A negative row, -1 - k, makes a lane that idles on the numbers of row k."""
    lane["row"] = row if row >= 0 else -1 - row
    time_intervals = schedules.time_intervals[lane["row"]]
    lane["interval"], lane["substep"], lane["to_damp"] = (
        0 if row >= 0 else time_intervals.size - 1,
        0,
        0,
    )
    lane["steps"] = lane["constrained_steps"] = lane["more_solves"] = lane["direction"] = 0
    lane["time"], lane["is_constrained"] = (
        time_intervals[0]["start"] + time_intervals[0]["sliver"],
        -1,
    )
    windows = lane["windows"]
    windows[0], windows[1], windows[2], windows[3] = np.inf, -np.inf, np.inf, -np.inf
    for k in range(gauges.size):
        gauges[k] = np.nan if k == PREPARED else 0.0
    for interval in time_intervals:
        for side in range(2):
            if interval["is_constrained"] >> side & 1:
                low, high = (
                    min(interval["start"], interval["end"]),
                    max(interval["start"], interval["end"]),
                )
                windows[2 * side] = min(windows[2 * side], low)
                windows[2 * side + 1] = max(windows[2 * side + 1], high)
        # Steps never shrink along an interval, unless the user gave the times.
        for k in range(0 if interval["given"] >= 0 else interval["count"] - 1, interval["count"]):
            gauges[LONGEST] = max(gauges[LONGEST], substep(interval, schedules.given, k, 0, 0)[2])


@subroutine
def next_steps(
    lane: np.void, schedules: Schedules, method: ThetaOptions, pauses: bool, block: Array
) -> int:
    """Fills the block, and gives how many of its steps are not idle.

    If it `pauses`, a step of no size ends each interval that is kept, to leave the rows of that
    instant.
    """
    time_intervals, count = schedules.time_intervals[lane["row"]], 0
    while count < len(block) and time_intervals[lane["interval"]]["count"]:
        index = lane["interval"]
        interval, is_kept = time_intervals[index], False
        for stop in schedules.kept[lane["row"]]:
            is_kept |= stop == index + 1
        halved = method.halved if interval["is_rough"] else lane["to_damp"]
        is_last = interval["is_constrained"] and not time_intervals[index + 1]["count"]
        final = method.final if is_last or interval["ends_damped"] else 0
        total = substeps(interval, halved, final)
        last = total + (pauses and is_kept)
        for j in range(lane["substep"], min(last, lane["substep"] + len(block) - count)):
            step, start, size, pieces = block[count], lane["time"], 0.0, 1
            if j < total:
                start, lane["time"], size, pieces = substep(
                    interval, schedules.given, j, halved, final
                )
                lane["steps"] += 1
                lane["constrained_steps"] += interval["is_constrained"] > 0
            step[START], step[END], step[SIZE] = start, lane["time"], size
            step[IMPLICIT] = size if pieces > 1 else method.theta * size
            step[BEGINS] = (index + 1) * (j == 0)
            step[FINISHES] = (index + 1) * (j == last - 1 and is_kept)
            count, lane["substep"] = count + 1, j + 1
        if lane["substep"] == last:
            lane["interval"], lane["substep"] = index + 1, 0
            lane["to_damp"] = max(0, halved - interval["count"])
    for k in range(count, len(block)):
        for column in range(block.shape[1]):
            block[k, column] = lane["time"] if column <= END else 0.0
    return count


@subroutine
def time_block(
    machine: Machine,
    moves: tuple[int, int, int],
    lines: Lines,
    lane: np.void,
    is_first: bool,
    block: Array,
    timed: Array,
) -> None:
    nodes, knots = lines.nodes[lane["row"]], lines.time_knots
    knots = knots[min(lane["row"], len(knots) - 1)]
    _enter(machine, lane, lines.numbers)
    for tape in range(3):
        if moves[tape] or is_first:
            steps = block[: len(block) if moves[tape] else 1]
            run_over_time(machine, tape, nodes, steps, knots, lines.has_means, timed[tape])


@subroutine
def prepare_step(
    machine: Machine,
    equations: LineEquations,
    exterior: ExteriorLayers,
    lines: Lines,
    schedules: Schedules,
    rows: RowArrays,
    lane: np.void,
    k: int,
    tasks: int,
    step: Array,
    gauges: Array,
) -> None:
    """Samples into lane k what the start of a step needs if `OPENING`, and its end if `CLOSING`."""
    row, count, expressions = lane["row"], equations.kinds.shape[0], equations.kinds.shape[1]
    nodes, knots = lines.nodes[row], lines.knots[min(row, len(lines.knots) - 1)]
    time_knots = lines.time_knots[min(row, len(lines.time_knots) - 1)]
    interval, event = schedules.time_intervals[row, max(int(step[BEGINS]) - 1, 0)], -1
    is_first, was_constrained = tasks & FIRST_STEP > 0, lane["is_constrained"]
    begins = tasks & OPENING > 0 and (step[BEGINS] > 0 or is_first)
    _enter(machine, lane, lines.numbers)
    if is_first:
        lay_stencils(machine, equations.ends, exterior, nodes, rows.stencils[..., k])
    if begins:
        lane["is_constrained"] = interval["is_constrained"]
        event = schedules.expressions[interval["action"]] if interval["action"] else -1
    offset = exterior.counts[0] + (equations.ends[0] != FIXED)
    # The tangents go first, since their events read the solution as it was.
    for equation in range(count - 1, -1, -1):
        for expression in range(min(expressions, DATA + 1 + (event >= 0))):
            expression = event if expression > DATA else expression
            moves = equations.kinds[equation, expression] == MOVING
            low = high = step[END] if tasks & CLOSING else step[START]
            out = rows.states[equation, 1:-1, k]
            if expression <= SOURCE:
                is_due = moves and (tasks & CLOSING > 0 or (begins and not lines.has_means))
                is_due |= is_first and not moves
                if lines.has_means and moves:
                    low, high = min(step[START], step[END]), max(step[START], step[END])
            elif expression <= CEILING:
                is_due = tasks & CLOSING > 0 if moves else lane["is_constrained"] != was_constrained
                # A sweep reads the floor even if there is only a ceiling.
                is_due = equations.bounds > expression - FLOOR and (is_due or is_first)
            else:
                is_due, low, high = (
                    is_first or expression > DATA,
                    interval["start"],
                    interval["start"],
                )
            if not is_due:
                continue
            if expression <= CEILING:
                out = rows.profiles[equation, expression, :, k]
            if (
                FLOOR <= expression <= CEILING
                and not lane["is_constrained"] >> (expression - FLOOR) & 1
            ):
                for i in range(out.size):
                    out[i] = -np.inf if expression == FLOOR else np.inf
                if expression == FLOOR:
                    gauges[WATCHED] = gauges[WATCHED + 1] = -np.inf
                continue
            for i in range(nodes.size if expression > DATA else 0):
                machine.fields[0, i], machine.fields[1, i] = nodes[i], rows.states[0, offset + i, k]
                machine.fields[2, i] = rows.states[equation, offset + i, k]
            own = knots[lines.knot_starts[expression] : lines.knot_starts[expression + 1]]
            start, kept = low, 0.0
            while not kept or start < high:
                end, share = next_piece(time_knots, start, low, high)
                t = (start + end) / 2
                if not put(
                    machine,
                    equations,
                    exterior,
                    nodes,
                    own,
                    equation,
                    expression,
                    t,
                    kept,
                    share,
                    out,
                ):
                    gauges[FAULT] = 1.0
                start, kept = end, 1.0
            for side in range(2 if expression == FLOOR and not equation else 0):
                if equations.ends[side] == OPEN:
                    # The solution must clear the obstacle there unaided.
                    i = offset - 1 + side * (nodes.size - 1)
                    gauges[WATCHED + side], out[i] = out[i], -np.inf
    if is_first or event >= 0:
        measure(rows.states[0, 1:-1, k], gauges)


@subroutine
def measure(u: Array, gauges: Array) -> None:
    largest = 0.0
    for i in range(u.size):
        largest = abs(u[i]) if abs(u[i]) > largest else largest
    gauges[LARGEST] = largest


@subroutine
def keep(
    lane: np.void,
    stop: int,
    kept: Integers,
    offset: int,
    has_source: bool,
    bands: Array,
    states: Array,
    gauges: Array,
    results: Results,
) -> None:
    """`offset` is the place of the first node in a state."""
    row, n, total = lane["row"], results.values.shape[3], 0.0
    for slot in range(kept.shape[1]):
        if kept[row, slot] != stop:
            continue
        for equation in range(len(results.values)):
            values, state = results.values[equation, slot, row], states[equation][offset:]
            for i in range(n):
                values[i] = state[i]
                total += 0 * state[i]
        u = states[0]
        for i in range(n if len(results.rates) else 0):
            j, rate = offset + i - 1, np.nan
            if 0 <= j < bands.shape[1]:
                rate = bands[0, j] * u[j] + bands[1, j] * u[j + 1] + bands[2, j] * u[j + 2]
                rate += bands[SOURCE, j] if has_source else 0.0
            results.rates[slot, row, i] = rate
    if total != 0:
        gauges[FAULT] = 1.0
    work, more = results.work[row], lane["more_solves"]
    work[0] = stop == kept[row, kept.shape[1] - 1] and not gauges[FAULT]
    work[1], work[2] = lane["steps"], gauges[FACTORIZATIONS] + more
    work[3] = lane["constrained_steps"] + more
    work[4] = len(results.values) * lane["steps"] + more
