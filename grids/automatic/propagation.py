"""How far the equation's own drift and diffusion carry information within the time span.

The kernels here work on one member, for which `prepare` has set up the machine. Other coordinates
are held still, and are among the parameters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array, Integers, routine, subroutine
from parabolix.operators.tapes.interpreter import OUTPUTS, TIME, Machine, evaluate, set_parameters
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.calculus.selections import finite_or
from parabolix.symbolic.codegen.line_tapes import split_time
from parabolix.symbolic.codegen.tapes import Loaded, Program, Tape
from parabolix.symbolic.form import Form, derivative, once_per_form

_OFFSETS = np.concatenate(([0.0], 1e-3 * 1.25 ** np.arange(48)))
_CELLS = _OFFSETS.size - 1
_FARTHEST = 1e10
"""A martingale gets this many times further out with at most the inverse probability."""
_SAMPLES, _MOST_LEGS = 12, 48
"""Coefficients are averaged over about so many times, with one in each interval if those are
few."""
_COLUMNS = 2 * (_SAMPLES + _MOST_LEGS)
_LEADING = _SPAN, *_MEANS, _ = sp.symbols("<span> <diffusion> <drift> <samples>")
SPAN, _MEAN, _COUNT, _PARAMETERS = 1, 2, 4, 5
_AMPLITUDES, _PROFILES, _MOVES = range(3)
_DIFFUSION, _DRIFT, _TIMES, _WEIGHTS = range(3, 7)
"""Rows of the machine."""


def spread_name(x: sp.Symbol) -> str:
    """The name of the number that says how far another coordinate strays."""
    return f"<spread of {x.name}>"


@once_per_form
def follows_mass(form: Form) -> bool:
    """Whether the problem is that of a density, which vanishes wherever its mass does not go."""
    is_local = (sp.DiracDelta, sp.exp, sp.Piecewise, sp.Heaviside)
    return all(c.generator and (c.data == 0 or c.data.has(*is_local)) for c in form.components)


def outward_drift(form: Form, axis: int) -> sp.Expr:
    """The drift that leads to the cut: toward the data that matters, or else with the mass."""
    generator = form.components[0].generator
    return (
        generator.drifts[axis] if generator and follows_mass(form) else form.hints.rates.drift[axis]
    )


@once_per_form
def _program(form: Form, axis: int, names: Sequence[str], functions: Sequence[str]) -> Program:
    x, diffusion, drift = (
        form.space[axis],
        form.hints.rates.diffusion[axis],
        outward_drift(form, axis),
    )
    for other in form.space:
        if other != x and drift.has(other) and derivative(form, drift, other) != 0:
            # A drift that rides on another axis, as position on velocity, spreads as that one does.
            change = drift.xreplace({other: other + sp.Symbol(spread_name(other))}) - drift
            diffusion += finite_or(change**2 * _SPAN / 6, 0)
    amplitudes, profiles = zip(*(split_time(form, e, x) for e in (diffusion, drift)), strict=True)
    tapes = [
        Tape(amplitudes, [form.time]),
        Tape([mean * profile for mean, profile in zip(_MEANS, profiles, strict=True)], [x]),
        # It is never run: its length says whether the amplitudes or the profiles move.
        Tape([0] * (2 if sp.Tuple(*profiles).has(form.time) else amplitudes != (1, 1)), [x]),
    ]
    leading = [symbol.name for symbol in (form.time, *_LEADING)]
    return Program(tapes, [*leading, *names], functions, rows=_WEIGHTS + 1)


def load(form: Form, axis: int, members: ParameterBatch) -> Loaded:
    return _program(form, axis, *members.signature).load(members, _COLUMNS)


@subroutine
def prepare(machine: Machine, numbers: Array, stops: NDArray[np.void]) -> None:
    rows, constants, last = machine.rows, machine.constants, stops.size - 1
    moves, span = machine.tapes[_MOVES, OUTPUTS], abs(stops[last]["time"] - stops[0]["time"])
    set_parameters(machine, numbers, _PARAMETERS)
    stride, count = 1 if 0 < last <= _MOST_LEGS and moves else max(last, 1), 0
    for k in range(0, max(last, 1), stride):
        start, length = stops[k]["time"], stops[min(k + stride, last)]["time"] - stops[k]["time"]
        share = abs(length) / span if span else 1.0
        pieces = int(np.ceil(share * _SAMPLES * (4 if last > _MOST_LEGS else 1))) if moves else 1
        for j in range(pieces):
            rows[0, count] = rows[_TIMES, count] = start + (j + 0.5) / pieces * length
            rows[_WEIGHTS, count], count = share / pieces, count + 1
    evaluate(machine, _AMPLITUDES, 0, count)
    for k in range(2):
        constants[_MEAN + k] = 0.0
        for j in range(count):
            constants[_MEAN + k] += rows[_WEIGHTS, j] * rows[1 + k, j]
    if moves < 2:
        rows[_WEIGHTS, 0], count = 1.0, 1
    constants[SPAN], constants[_COUNT] = span, count


@subroutine
def _average(machine: Machine, points: int) -> None:
    """The diffusion and the drift at the points in the first row."""
    rows = machine.rows
    for j in range(int(machine.constants[_COUNT])):
        machine.constants[TIME], weight = rows[_TIMES, j], rows[_WEIGHTS, j]
        evaluate(machine, _PROFILES, 0, points)
        for k in range(2):
            total = rows[_DIFFUSION + k]
            for i in range(points):
                total[i] = (total[i] if j else 0.0) + weight * rows[1 + k, i]


@subroutine
def local(machine: Machine, x: float) -> tuple[float, float]:
    """The standard deviation and the displacement by drift, with coefficients frozen at x."""
    rows, span = machine.rows, machine.constants[SPAN]
    rows[0, 0] = x
    _average(machine, 1)
    diffusion, drift = rows[_DIFFUSION, 0], rows[_DRIFT, 0]
    spread = math.sqrt(2 * diffusion * span) if 0 < diffusion < np.inf else 0.0
    return spread, drift * span if abs(drift) < np.inf else 0.0


@subroutine
def beyond(machine: Machine, x: float, sign: float, deviations: float) -> float:
    """The point that is `deviations` standard deviations from x, after any drift that way."""
    rows, span = machine.rows, machine.constants[SPAN]
    spread, shift = local(machine, x)
    scale = spread + abs(shift) or 1e-3 * max(abs(x), 1.0)
    limit, time, position = _FARTHEST * max(abs(x), scale), span, x
    while abs(position - x) < limit:
        for k in range(_CELLS):
            rows[0, k] = position + sign * scale * (_OFFSETS[k] + _OFFSETS[k + 1]) / 2
        _average(machine, _CELLS)
        # First the time is spent on outward drift, and then the deviations on diffusion.
        for k in range(_CELLS):
            diffusion, drift = rows[_DIFFUSION, k], sign * rows[_DRIFT, k]
            width, used = scale * (_OFFSETS[k + 1] - _OFFSETS[k]), 0.0
            if time > 0 and drift > 0:
                used = min(width, time * drift)
                time -= used / drift
            if used < width:
                time, spread = 0.0, math.sqrt(2 * diffusion * span) if diffusion > 0 else 0.0
                if used + deviations * spread <= width:
                    used += scale * _OFFSETS[k] + deviations * spread
                    return float(position + sign * used)
                deviations -= (width - used) / spread
        position += sign * scale * _OFFSETS[_CELLS]
        scale = abs(position - x)
    return x + sign * limit


@routine
def _beyond_each(
    machine: Machine,
    numbers: Array,
    stops: NDArray[np.void],
    counts: Integers,
    sign: float,
    deviations: float,
    points: Array,
) -> None:
    for row in range(points.size):
        if abs(points[row]) < np.inf:
            prepare(machine, numbers[row], stops[row][: counts[row]])
            points[row] = beyond(machine, points[row], sign, deviations)


def beyond_each(
    schedule: EventSchedule,
    axis: int,
    members: ParameterBatch,
    points: Array,
    sign: int,
    deviations: float,
) -> Array:
    """`beyond` for each member; `members` also hold the other coordinates."""
    loaded, found = load(schedule.form, axis, members), np.array(points, float)
    stops, counts = schedule.stops, schedule.counts
    _beyond_each(loaded.machine, members.numbers, stops, counts, float(sign), deviations, found)
    return found
