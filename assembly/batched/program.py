"""A problem on one axis as tapes, from which the line kernel assembles its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from parabolix.assembly.convection import central_rule
from parabolix.assembly.linear.axes import Axis
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.line import layout
from parabolix.operators.line.layout import ExteriorLayers, LineEquations
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.knots import knots_along
from parabolix.symbolic.calculus.calls import UNKNOWN
from parabolix.symbolic.calculus.means import event_tangent
from parabolix.symbolic.calculus.tangent import TANGENT, total_derivative
from parabolix.symbolic.codegen import line_tapes
from parabolix.symbolic.codegen.tapes import Program, Tape
from parabolix.symbolic.events import Action, after_date
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.closures import ZERO_CURVATURE, EndRelation
from parabolix.symbolic.stencils.weights import SPACINGS, three_point_terms

_ONE_SIDED = {"upwind": layout.UPWIND, "mixed": layout.MIXED}
_NO_KNOTS = np.zeros((1, 0))


class Recipe(NamedTuple):
    """All that a program depends on besides the form."""

    signature: tuple[tuple[str, ...], tuple[str, ...]]
    sensitivities: tuple[sp.Symbol, ...]
    actions: tuple[Action, ...]
    convection: str
    is_averaged: bool
    is_open: tuple[bool, bool]


class LineProgram(NamedTuple):
    program: Program
    equations: LineEquations
    averaged: Sequence[sp.Expr]
    """The solution's own expressions, with zero for those that are sampled at the nodes."""
    no_knots: tuple[Array, Integers]

    def knots(self, form: Form, members: ParameterBatch) -> tuple[Array, Integers]:
        """As `Lines.knots` and `Lines.knot_starts`."""
        if not members.has_tables:
            return self.no_knots
        found = [knots_along(form, members.values, (e,), form.space[0]) for e in self.averaged]
        if not any(found):
            return self.no_knots
        starts = np.cumsum([0, *(sum(k.points.shape[1] for k in each) for each in found)])
        return members.beside([k.points for each in found for k in each]), starts


def end_kind(form: Form, side: int) -> int:
    condition = form.ends[0][side]
    if form.periodic[0]:
        return layout.WRAPPED
    if not isinstance(condition, EndRelation) or condition is ZERO_CURVATURE:
        return layout.FREE if line_tapes.is_free(form, side) else layout.STRAIGHT
    if line_tapes.is_fixed(form, side):
        return layout.FIXED
    return layout.FLAT if condition.is_flat else layout.CONDITION


@once_per_form
def line_program(form: Form, recipe: Recipe) -> LineProgram:
    (x,), t, rates = form.space, form.time, form.rates
    convection = _ONE_SIDED.get(recipe.convection, layout.CENTRAL)
    coefficients = [rates.diffusion[0], rates.drift[0], rates.reaction, rates.source]
    bounds = {limit.side: limit.expression for limit in form.limits}
    others = [
        bounds.get(0, sp.S.Zero),
        bounds.get(1, sp.S.Zero),
        form.data,
        *(after_date(form, a)[0] for a in recipe.actions),
    ]
    halos = [
        [sp.S.Zero] * 4 if is_open else line_tapes.halo_terms(form, side, bool(convection))
        for side, is_open in enumerate(recipe.is_open)
    ]
    timed: list[list[sp.Expr]] = [[], [], []]
    sampled, rows_move = [], []
    for parameter in (None, *recipe.sensitivities):
        own, low, high, rest = (
            group if parameter is None else [total_derivative(form, e, parameter) for e in group]
            for group in (coefficients, *halos, others)
        )
        if parameter is not None:
            rest[3:] = (event_tangent(form, event, parameter) for event in others[3:])
        amplitudes, profiles = zip(*(line_tapes.split_time(form, e, x) for e in own), strict=True)
        for outputs, more in zip(timed, (amplitudes, low, high), strict=True):
            outputs += more
        sampled.append([*profiles, *rest])
        rows_move.append(sp.Tuple(*own).has(t))
    # Sampled at the nodes, a jump in any of the others would cost an order of accuracy.
    averaged = [
        recipe.is_averaged and k not in (layout.DIFFUSION, layout.FLOOR, layout.CEILING)
        for k in range(len(sampled[0]))
    ]
    one_sided = ("central", "forward", "backward") if convection else ()
    rules = ("second", central_rule(recipe.convection), *one_sided)
    tapes = [*(Tape(outputs, [t]) for outputs in timed), Tape(three_point_terms(rules), SPACINGS)]
    for expressions in sampled:
        for expression, is_averaged in zip(expressions, averaged, strict=True):
            tapes += line_tapes.sampling_tapes(form, expression, is_averaged)
    names, functions = recipe.signature
    leading = (t, x, line_tapes.SPACING, line_tapes.NEXT_SPACING, *sp.flatten(line_tapes.WINDOWS))
    program = Program(
        tapes,
        constants=[*(symbol.name for symbol in leading), *names],
        functions=functions,
        fields=(UNKNOWN.name, TANGENT.name),
        rows=len(timed[0]) + 3,
    )
    kinds = np.array([[(e != 0) + e.has(t) for e in expressions] for expressions in sampled])
    first, second, third = (int(sp.Tuple(*outputs).has(t)) for outputs in timed)
    equations = LineEquations(
        kinds=kinds.astype(np.int64),
        ends=(
            layout.OPEN if recipe.is_open[0] else end_kind(form, 0),
            layout.OPEN if recipe.is_open[1] else end_kind(form, 1),
        ),
        bounds=sum(1 << side for side in bounds),
        convection=convection,
        is_averaged=recipe.is_averaged,
        moves=(first, second, third),
        rows_move=np.array(rows_move),
        matrix_moves=bool(sp.Tuple(*coefficients[:3], *halos[0][:3], *halos[1][:3]).has(t)),
    )
    shown = [e if flag else sp.S.Zero for e, flag in zip(sampled[0], averaged, strict=True)]
    return LineProgram(program, equations, shown, (_NO_KNOTS, np.zeros(len(shown) + 1, np.int64)))


def exterior_of(axis: Axis) -> ExteriorLayers:
    """From the layers of an axis with transparent ends."""
    counts = axis.real.start, axis.size - axis.real.stop
    points: list[float] = []
    lifts = []
    for side, end in enumerate(axis.ends):
        if end.layers:
            lift = np.zeros((2, sum(counts), 1 + end.layers.samples.size))
            own = lift[:, counts[0] :] if side else lift[:, : counts[0]][:, ::-1]
            own[0, :, 0], own[1, :, 1:] = 1.0, end.layers.lift
            points += [end.layers.neighbour, *end.layers.samples]
            lifts.append(lift)
    low, high = (end.layers.neighbour if end.layers else 0.0 for end in axis.ends)
    second = np.hstack((axis.second[:, : axis.real.start], axis.second[:, axis.real.stop :]))
    return ExteriorLayers(
        counts, (low, high), second, np.array(points), np.concatenate(lifts, axis=2)
    )
