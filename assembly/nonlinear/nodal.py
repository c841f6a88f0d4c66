"""A general problem on a grid: its tapes, run on all nodes, give F(t, u) and its Jacobian."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from parabolix.assembly.cells import cell_rows, hat, interfaces, joined_at_seam
from parabolix.assembly.nonlinear import posedness
from parabolix.assembly.nonlinear.layout import NodeLayout
from parabolix.assembly.nonlinear.shifts import shift_weights
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array, Integers
from parabolix.operators import nonlinear as nonlinear
from parabolix.operators.nonlinear import (
    Evaluation,
    Flags,
    LineTables,
    Pattern,
    run_step,
    run_zones,
)
from parabolix.operators.tapes.fused import Fused, attach, fuse, run_prologues
from parabolix.operators.tapes.interpreter import Machine
from parabolix.symbolic.batch import ParameterBatch
from parabolix.symbolic.bound import along
from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.node_rows import NodeProgram, node_program

_SIDES = {0: slice(0, 1), None: slice(1, -1), 1: slice(-1, None)}
MIXED, SHIFTED = "mixed", "shifted"
_RESOLVED = 0.75
"""A rate that changes by more than this share of its largest between two nodes holds a spike."""


@once_per_form
def _has_smooth_data(form: Form) -> bool:
    """Whether nothing that the problem gives has a kink, at the start or later."""
    assert form.general is not None
    given = sp.Tuple(*(c.data for c in form.general.components), *form.general.terms)
    is_rough = form.breakpoints or form.events or form.general.limits or switches(given)
    return not (is_rough or given.has(FunctionCall, Optimum))


@once_per_form
def _line(
    form: Form, convection: str, names: Sequence[str], functions: Sequence[str]
) -> LineTables:
    """All that does not depend on the grid."""
    assert form.general is not None
    tapes = node_program(form, convection, names, functions)
    zones, count = tapes.zones, len(tapes.zones[0].rates)
    entries = np.empty((len(zones), count, count, 5), np.int64)
    for table, zone in zip(entries, zones, strict=True):
        table[:] = zone.zero
        for unknown, source, row in zone.entries:
            if source < len(tapes.taps):
                table[unknown, tapes.taps[source][0], 2 + tapes.taps[source][1][0]] = row
    return LineTables(
        starts=np.zeros(0, np.int64),
        taps=np.array([(unknown, offset) for unknown, (offset,) in tapes.taps]),
        shifted=np.array([each.unknown for each in form.general.shifted], np.int64),
        shift_nodes=np.zeros((0, 0, 0), np.int64),
        shift_weights=np.zeros((0, 0, 0)),
        rates=np.array([zone.rates for zone in zones]),
        entries=entries,
        growths=np.array([zone.growths for zone in zones]),
        limits=np.array([list(zip(z.floors, z.ceilings, strict=True)) for z in zones]),
        watched=np.array([zone.watched for zone in zones], np.int64),
        is_algebraic=np.array([zone.is_algebraic for zone in zones]),
        is_cyclic=len(zones) == 1,
        is_smooth=tapes.is_smooth,
        is_autonomous=tapes.is_autonomous,
    )


class NodalOperator(NodeLayout):
    """The `NonlinearOperator` of a general problem. The machine has a column for each node, zone by
    zone."""

    def load(self, members: ParameterBatch, convection: str) -> None:
        form, shape = self.form, self.shape
        self._recipe = (convection, *members.signature)
        self.tapes: NodeProgram = node_program(form, *self._recipe)
        self.is_smooth = self.tapes.is_smooth
        self._latest: tuple[Any, Array, Evaluation] | None = None
        numbers = np.arange(self.count).reshape(shape)
        zones = [
            numbers[
                tuple(
                    slice(None) if c else _SIDES[s]
                    for s, c in zip(z.zone, self.cyclic, strict=True)
                )
            ]
            for z in self.tapes.zones
        ]
        self._order = np.concatenate([zone.ravel() for zone in zones])
        self._starts = np.array([0, *(zone.size for zone in zones)]).cumsum()
        self._loaded = self.tapes.program.load(members, self.count)
        if (key := (fuse, *self._recipe)) not in form.derived:
            steps = range(
                nonlinear.STEP_TAPE, len(self._loaded.machine.tapes), nonlinear.TAPES_PER_ZONE
            )
            form.derived[key] = fuse(self._loaded.machine, steps)
        self.machine, self._fused = attach(self._loaded.machine, form.derived[key])
        self.machine.constants[1 : 1 + len(members.names)] = members.numbers[0]
        vectors = [
            (k, row)
            for k, x in enumerate(self.nodes)
            for row in cell_rows(x, self.cyclic[k], interfaces(self.bound, k))
        ]
        for k, position, _ in self.tapes.deltas:
            spread = hat(self.nodes[k], self.bound.constants((position,))[0], form.space[k].name)
            vectors.append(
                (k, joined_at_seam(spread, self.nodes[k], 0) if self.cyclic[k] else spread)
            )
        first = len(self.tapes.taps) + len(self.general.shifted)
        for row, (k, vector) in zip(self.machine.rows[first:], vectors, strict=False):
            if len(shape) > 1:
                vector = np.broadcast_to(along(vector, k, len(shape)), shape).ravel()[self._order]
            row[:] = vector
        run_zones(self.machine, nonlinear.FIXED_TAPE, self._starts, 0.0)
        run_prologues(self.machine, self._fused)

    @cached_property
    def _tapped(self) -> Integers:
        """For each tap and column, its index into the flattened values."""
        indices, found = np.unravel_index(self._order, self.shape), []
        modes: Any = tuple("wrap" if is_cyclic else "clip" for is_cyclic in self.cyclic)
        for unknown, offset in self.tapes.taps:
            moved: Any = [index + step for index, step in zip(indices, offset, strict=True)]
            found.append(unknown * self.count + np.ravel_multi_index(moved, self.shape, modes))
        return np.array(found)

    @cached_property
    def _shifts(self) -> list[tuple[Integers, Array]]:
        for each in self.general.shifted:
            if self.bound.depends_on_time(*each.point):
                raise ProblemError(
                    f"The shifted point {tuple(map(self.form.show, each.point))} of "
                    f"{self.form.symbol_map.unknowns[each.unknown]} must not depend on time."
                )
        found = (
            shift_weights(self.bound, s, self.nodes, self.shape, 0.0) for s in self.general.shifted
        )
        return [(index[:, self._order], weights[:, self._order]) for index, weights in found]

    @cached_property
    def _columns(self) -> Integers:
        """That of each node."""
        return np.argsort(self._order)

    def _places(self, rows: Sequence[Sequence[int]]) -> Integers:
        """From a row for each zone and unknown, the place in the machine of each value."""
        by_column = np.repeat(np.array(rows).T, np.diff(self._starts), axis=1)
        return np.asarray(by_column.take(self._columns, 1) * self.count + self._columns)

    def _by_value(self, flags: Sequence[Sequence[bool]]) -> Flags:
        by_column = np.repeat(np.array(flags).T, np.diff(self._starts), axis=1)
        return np.asarray(by_column[:, self._columns].ravel()[self.free])

    @cached_property
    def _outputs(self) -> tuple[Integers, Integers, Integers]:
        zones = self.tapes.zones
        rates, growths = (
            self._places([getattr(z, n) for z in zones]) for n in ("rates", "growths")
        )
        watched = self._places([z.watched for z in zones]) if self.tapes.watched else rates[:0]
        return rates.ravel()[self.free], growths.ravel()[self.free], watched

    @cached_property
    def is_algebraic(self) -> Flags:
        return self._by_value([zone.is_algebraic for zone in self.tapes.zones])

    @cached_property
    def is_condition(self) -> Flags:
        """Flags the algebraic rows that stand for a boundary condition."""
        return self.is_algebraic & self._by_value([zone.is_replaced for zone in self.tapes.zones])

    @cached_property
    def _terms(self) -> tuple[Integers, Integers, Integers, Array, Flags]:
        """Of the Jacobian: row, column among the values, place in the machine, weight, shifted."""
        found, taps = [], len(self.tapes.taps)
        for k, zone in enumerate(self.tapes.zones):
            columns = np.arange(*self._starts[k : k + 2])
            for unknown, source, row in zone.entries:
                rows = self.entry_of[unknown * self.count + self._order[columns]]
                own = columns[rows >= 0]
                index, weights = (
                    self._shifts[source - taps]
                    if source >= taps
                    else (self._tapped[source, None], None)
                )
                for j, values in enumerate(index):
                    factors = np.ones(own.size) if weights is None else weights[j, own]
                    is_shifted = np.full(own.size, source >= taps)
                    found.append(
                        (rows[rows >= 0], values[own], row * self.count + own, factors, is_shifted)
                    )
        empty = (*[np.zeros(0, np.int64)] * 3, np.zeros(0), np.zeros(0, bool))
        rows, values, places, weights, shifted = map(
            np.concatenate, zip(empty, *found, strict=True)
        )
        return rows, values, places, weights, shifted

    @cached_property
    def _assembly(self) -> tuple[Pattern, sparse.csr_array]:
        """With the matrix that takes the machine's rows to the entries."""
        (rows, values, places, weights, _), size = self._terms, self.free.size
        kept = self.entry_of[values] >= 0
        keys = (rows * size + self.entry_of[values])[kept]
        distinct, slots = np.unique(
            np.append(keys, np.arange(size) * (size + 1)), return_inverse=True
        )
        rows, columns = np.divmod(distinct, size)
        starts = rows.searchsorted(np.arange(size + 1))
        collect = sparse.csr_array(
            (weights[kept], (slots[: keys.size], places[kept])),
            shape=(distinct.size, self.machine.rows.size),
        )
        index = np.int32 if distinct.size < 2**31 else np.int64
        return Pattern(
            rows, columns.astype(index), starts.astype(index), slots[keys.size :]
        ), collect

    @property
    def pattern(self) -> Pattern:
        return self._assembly[0]

    def _run(self, tape: int, t: float, values: Array) -> Array:
        """On all values, fixed or not. Gives the machine's rows, flattened."""
        values, rows, taps = values.ravel(), self.machine.rows, len(self.tapes.taps)
        values.take(self._tapped, out=rows[:taps], mode="clip")
        for row, (index, weights) in zip(rows[taps:], self._shifts, strict=False):
            row[:] = (values[index] * weights).sum(axis=0)
        if tape == nonlinear.STEP_TAPE:
            run_step(self.machine, self._fused, self._starts, float(t), self.tapes.is_autonomous)
        else:
            run_zones(self.machine, tape, self._starts, float(t))
        return rows.ravel()

    def _entries(self, rows: Array) -> Array:
        collect = self._assembly[1]
        entries = np.empty(collect.shape[0])
        nonlinear.collect_entries(collect.indptr, collect.indices, collect.data, rows, entries)
        return entries

    def jacobian(self, t: float, u: Array) -> Array:
        return self._entries(self._run(nonlinear.STEP_TAPE, t, self.expand(u, t)))

    def evaluate(self, t: float, u: Array) -> Evaluation:
        when, latest = (self.holding(t).tobytes(), self.tapes.is_autonomous or t), self._latest
        if latest is not None and latest[0] == when and np.array_equal(latest[1], u):
            return latest[2]
        rows, (rates, growths, watched) = (
            self._run(nonlinear.STEP_TAPE, t, self.expand(u, t)),
            self._outputs,
        )
        entries = self._entries(rows)
        complaint = posedness.complaint(self, self.tapes.watched, rows[watched])
        self._latest = when, u.copy(), Evaluation(rows[rates], entries, rows[growths], complaint)
        return self._latest[2]

    @cached_property
    def _detailed(self) -> Integers:
        """The place in the machine of each detail at each node."""
        return self._places([zone.details for zone in self.tapes.zones])

    def details(self, t: float, u: Array) -> list[dict[Hashable, Array]]:
        """Each unknown's outcome over the nodes; NaN where a condition replaces its equation."""
        if self.tapes.has_moving_details:
            self._run(nonlinear.DETAIL_TAPE, t, self.expand(u, t))
        values = self.machine.rows.take(self._detailed).reshape(-1, *self.shape)
        found: list[dict[Hashable, Array]] = [{} for _ in self.general.components]
        for (unknown, key), own in zip(self.tapes.details, values, strict=True):
            found[unknown][key] = own
        return found

    def inspect(self, t: float, u: Array, is_first: bool = False, ends_only: bool = False) -> None:
        if is_first or self.tapes.has_moving_details or self.general.is_steady:
            details = self.details(t, u)
            if not ends_only:
                posedness.check_inside(self, details, t, is_first)
            posedness.check_ends(self, details, t)

    def starts_smoothly(self, u: Array, size: float) -> bool:
        if not _has_smooth_data(self.form) or self.is_algebraic.any():
            return False
        t = self.timeline.just_after(self.timeline.start)
        rows = self._run(nonlinear.STEP_TAPE, t, values := self.expand(u, t))
        rates, growths = np.full((2, *self.is_fixed.shape), np.nan)
        rates.ravel()[self.free], growths.ravel()[self.free] = (rows[k] for k in self._outputs[:2])
        everywhere = tuple(range(1, rates.ndim))
        fastest = np.fmax.reduce(abs(rates), everywhere)
        leaps = np.max(
            [np.fmax.reduce(abs(np.diff(rates, axis=k)), everywhere) for k in everywhere], 0
        )
        return bool(
            (size * fastest <= abs(values).max(everywhere)).all()
            and (leaps <= _RESOLVED * fastest).all()
            and size * np.fmax.reduce(abs(growths), None) <= 2
        )

    @cached_property
    def _owners(self) -> Integers:
        """Of each term: its axis, or after those one for mixed, shifted and the node itself."""
        rows, values, _, _, is_shifted = self._terms
        here, there = (
            np.unravel_index(i % self.count, self.shape) for i in (self.free[rows], values)
        )
        differs = np.array(here) != np.array(there)
        count, dimension = differs.sum(axis=0), self.dimension
        owners = np.where(count == 1, differs.argmax(axis=0), dimension + 2 * (count == 0))
        return np.where(is_shifted, dimension + 1, owners)

    @cached_property
    def part_names(self) -> dict[int, str]:
        names = dict(enumerate(x.name for x in self.form.space))
        others = {self.dimension: MIXED, self.dimension + 1: SHIFTED}
        return names | {k: name for k, name in others.items() if (self._owners == k).any()}

    def linearised(
        self, t: float, u: Array, when: float
    ) -> Mapping[str, tuple[sparse.csr_array, Array]]:
        """Each difference keeps its own share of the node's weight, and the axes share the rest."""
        (rows, values, places, weights, _), owners = self._terms, self._owners
        about, fixed = self.expand(u, when).ravel(), self.expand(0 * u, t).ravel()
        machine = self._run(nonlinear.STEP_TAPE, t, about)
        entries = np.nan_to_num(machine[places] * weights, nan=0.0, posinf=0.0, neginf=0.0)
        centres = values - values % self.count + self.free[rows] % self.count

        def matrix(chosen: Flags, columns: Integers) -> sparse.csr_array:
            where = (rows[chosen], columns[chosen])
            return sparse.csr_array((entries[chosen], where), shape=(u.size, about.size))

        shared = matrix(owners != self.dimension + 1, centres) / self.dimension
        remainder, found = machine[self._outputs[0]], {}
        for k, name in reversed(self.part_names.items()):
            part = matrix(owners == k, values)
            part = part if name == SHIFTED else part - matrix(owners == k, centres)
            part = part + shared if k < self.dimension else part
            remainder = remainder - part @ about
            found[name] = part[:, self.free], part @ fixed + (k == 0) * remainder
        return found

    def line(self) -> tuple[Machine, Fused, LineTables] | None:
        if self.dimension > 1 or self.is_pinned:
            return None
        line = _line(self.form, *self._recipe)._replace(starts=self._starts)
        if self._shifts:
            most = max(len(index) for index, _ in self._shifts)
            nodes, weights = (
                np.array(
                    [np.pad(each[k], ((0, most - len(each[k])), (0, 0))) for each in self._shifts]
                )
                for k in (0, 1)
            )
            line = line._replace(shift_nodes=nodes % self.count, shift_weights=weights)
        return self.machine, self._fused, line
