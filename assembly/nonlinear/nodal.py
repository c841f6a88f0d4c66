"""Any problem on a grid: its tapes, run on all nodes, give F(t, u) and its Jacobian."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy import sparse

from parabolix.assembly.cells import cell_rows, hat, interfaces, joined_at_seam
from parabolix.assembly.discretization import Options
from parabolix.assembly.jumps.integral import JumpIntegral
from parabolix.assembly.nonlinear import checks
from parabolix.assembly.nonlinear.layout import NodeLayout
from parabolix.assembly.nonlinear.line_tables import line_tables, with_shifts
from parabolix.assembly.nonlinear.shifts import shift_weights
from parabolix.assembly.nonlinear.storage import StorageBuilder, warn_of_peaks
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array, Integers
from parabolix.operators import nonlinear as nonlinear
from parabolix.operators.jacobian import Jacobian, JumpCoupling, Pattern
from parabolix.operators.nonlinear import Evaluation, Flags, LineTables, run_step, run_zones
from parabolix.operators.storage import Storage, is_covered, store
from parabolix.operators.tapes.fused import Fused, attach, fuse, run_prologues
from parabolix.operators.tapes.interpreter import Machine
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.calculus.capacity import capacity_of
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.components import jet
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.node_rows import BASE, NodeProgram, node_program

_SIDES = {0: slice(0, 1), None: slice(1, -1), 1: slice(-1, None)}
_RESOLVED = 0.75
"""A rate that changes by more than this share of its largest between two nodes holds a spike."""


@once_per_form
def _has_smooth_data(form: Form) -> bool:
    """Whether nothing that the problem gives has a kink, at the start or later."""
    given = sp.Tuple(*(c.data for c in form.components), *form.equations.terms)
    is_rough = form.hints.breakpoints or form.events or form.limits or switches(given)
    return not (is_rough or given.has(FunctionCall, Optimum))


class JacobianTerms(NamedTuple):
    """The local terms of a Jacobian, several of which may fall on one entry."""

    rows: Integers
    columns: Integers
    """Indices into the flattened values, fixed or not."""
    places: Integers
    """Where the slope lies in the machine's flattened rows."""
    weights: Array
    sources: Integers
    """The input of the tapes by which the slope is taken."""


def selected(inputs: Array, selection: Integers) -> Array:
    """The rows that a selection picks, in which −1 picks zeros."""
    return np.where(selection[:, None] < 0, 0.0, inputs[selection])


class NodalOperator(NodeLayout):
    """The `NonlinearOperator` of a problem. Its machine has a column for each node, zone by zone.

    The first `inputs` rows of the machine hold the taps, the shifted values and the jump integrals.
    """

    def load(
        self, members: ParameterBatch, options: Options, parameters: tuple[sp.Symbol, ...] = ()
    ) -> None:
        """Runs all that depends on the grid alone. The tapes differentiate by the `parameters`."""
        form, shape = self.form, self.shape
        self._recipe, self.parameters = (
            (options.convection, options.conserves, *members.signature, parameters),
            parameters,
        )
        self.tapes: NodeProgram = node_program(form, *self._recipe)
        self.is_smooth, self.options = self.tapes.is_smooth, options
        self.guard_kinds = np.array(self.tapes.guards, np.int64)
        self.peaks = np.array([0.0 if key[0] == BASE else np.nan for _, key in self.tapes.watched])
        self.storages: StorageBuilder | None = None
        self.inputs = len(self.tapes.taps) + len(self.equations.nonlocal_symbols)
        self.integrals = self.jump_integrals(self.bound)
        self._latest: tuple[Any, Array, Evaluation] | None = None
        self._boxes = [
            tuple(slice(None) if c else _SIDES[s] for s, c in zip(z.zone, self.cyclic, strict=True))
            for z in self.tapes.zones
        ]
        numbers = np.arange(self.count).reshape(shape)
        self.order = np.concatenate([numbers[box].ravel() for box in self._boxes])
        """The node of each column."""
        self._indices = np.unravel_index(self.order, shape)
        self.starts = np.array([0, *(numbers[box].size for box in self._boxes)]).cumsum()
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
        for row, (k, vector) in zip(self.machine.rows[self.inputs :], vectors, strict=False):
            vector.take(self._indices[k], out=row, mode="clip")
        run_zones(self.machine, nonlinear.FIXED_TAPE, self.starts, 0.0)
        run_prologues(self.machine, self._fused)

    def start_from(self, t: float, u: Array) -> None:
        """Prepares what depends on the range of the solution, from its first state."""
        if not np.isnan(self.peaks).all():
            np.maximum(self.peaks, self.evaluate(t, u).watched_sizes, out=self.peaks)
        is_stored = []
        for k, (balance, *_) in enumerate(self.equations.components):
            is_stored.append(self.options.conserves and bool(capacity_of(self.form, k)))
            if balance.mass.has(jet(k)) and not (is_stored[k] or balance.is_algebraic):
                warn_of_peaks(self, k, self.expand(u, t), t)
        if any(is_stored):
            is_plain = [np.less_equal(is_stored, zone.is_replaced) for zone in self.tapes.zones]
            self.storages = StorageBuilder(self, self.expand(u, t), self._by_value(is_plain))

    @property
    def storage(self) -> Storage | None:
        return self.storages.storage() if self.storages else None

    def stored(self, u: Array, parameter: sp.Symbol | None = None) -> tuple[Array, Array]:
        """With a `parameter`, they are the derivatives by that."""
        if self.storages is None:
            return u, np.ones(u.size)
        stored, capacity = np.empty((2, u.size))
        store(self.storages.storage(parameter), self.free, u, stored, capacity)
        return stored, capacity

    def widen_storage(self, t: float, u: Array) -> bool:
        if self.storages is None or is_covered(self.storages.storage(), self.free, u):
            return False
        self.storages.cover(self.expand(u, t))
        return True

    def jump_integrals(self, bound: BoundProblem) -> list[JumpIntegral]:
        """The integrals of the equations on all nodes, for these values of the parameters."""
        vectors = [x[:count] for x, count in zip(self.nodes, self.shape, strict=True)]
        return [
            JumpIntegral(
                bound,
                self.dates,
                jump,
                self.nodes[k],
                slice(self.shape[k]),
                vectors,
                self.options.jump_product,
            )
            for jump in self.equations.jumps.values()
            for k in [jump.axis]
        ]

    def on_grid(self, rows: Sequence[int]) -> Array:
        """What the machine holds in one of these rows for each zone, over the nodes."""
        values = np.empty(self.shape)
        for box, row, (first, last) in zip(self._boxes, rows, pairwise(self.starts), strict=True):
            values[box] = self.machine.rows[row, first:last].reshape(values[box].shape)
        return values

    def _on_nodes(self, rows: Sequence[Sequence[int]]) -> Array:
        """The same for several quantities, given their rows by zone, as (quantities, nodes)."""
        found = [self.on_grid(each) for each in zip(*rows, strict=True)]
        return np.reshape(found, (-1, self.count))

    def slope_rows(self, unknown: int, source: int) -> list[int]:
        """For each zone, the row with the derivative of an unknown's rate by an input."""
        zones, wanted = self.tapes.zones, (unknown, source)
        return [next((e[2] for e in zone.entries if e[:2] == wanted), zone.zero) for zone in zones]

    @cached_property
    def tapped(self) -> Integers:
        """For each tap and column, its index into the flattened values."""
        unknowns, offsets = (np.array(each) for each in zip(*self.tapes.taps, strict=True))
        tapped = unknowns[:, None]
        for axis, index in enumerate(self._indices):
            # Only a periodic axis reads the taps that wrap around.
            moved = np.arange(-2, self.shape[axis] + 2) % self.shape[axis]
            tapped = tapped * self.shape[axis] + moved[index + (offsets[:, axis, None] + 2)]
        return tapped

    @cached_property
    def shifts(self) -> list[tuple[Integers, Array]]:
        for each in self.equations.shifted:
            if self.bound.depends_on_time(*each.point):
                raise ProblemError(
                    f"The shifted point {tuple(map(self.form.show, each.point))} of "
                    f"{self.form.symbol_map.unknowns[each.unknown]} must not depend on time."
                )
        found = (
            shift_weights(self.bound, s, self.nodes, self.shape, 0.0)
            for s in self.equations.shifted
        )
        return [(index[:, self.order], weights[:, self.order]) for index, weights in found]

    def _by_value(self, entries: Sequence[Any]) -> NDArray[Any]:
        """From an entry for each zone and unknown, one for each of the values."""
        values = np.empty(self.is_fixed.shape, np.asarray(entries).dtype)
        for box, own in zip(self._boxes, entries, strict=True):
            values.T[box[::-1]] = own
        return values

    def places(self, rows: Sequence[Sequence[int]]) -> Integers:
        """The place in the machine of each entry of a vector, given rows by zone and unknown."""
        columns = np.empty(self.count, np.int64)
        columns[self.order] = np.arange(self.count)
        return self.gather(self._by_value(rows) * self.count + columns.reshape(self.shape))

    @cached_property
    def rate_places(self) -> Integers:
        return self.places([zone.rates for zone in self.tapes.zones])

    @cached_property
    def _growth_places(self) -> Integers:
        return self.places([zone.growths for zone in self.tapes.zones])

    @cached_property
    def is_algebraic(self) -> Flags:
        return self.gather(self._by_value([zone.is_algebraic for zone in self.tapes.zones]))

    @cached_property
    def is_condition(self) -> Flags:
        """Flags the algebraic rows that stand for a boundary condition."""
        is_replaced = self._by_value([zone.is_replaced for zone in self.tapes.zones])
        return np.asarray(self.is_algebraic & self.gather(is_replaced))

    @cached_property
    def terms(self) -> JacobianTerms:
        empty, taps = np.zeros(0, np.int64), len(self.tapes.taps)
        found = [JacobianTerms(empty, empty, empty, np.zeros(0), empty)]
        for zone, (first, last) in zip(self.tapes.zones, pairwise(self.starts), strict=True):
            for unknown, source, row in (e for e in zone.entries if e[1] < taps + len(self.shifts)):
                rows = self.entry_of[unknown * self.count + self.order[first:last]]
                own, rows = first + np.flatnonzero(rows >= 0), rows[rows >= 0]
                places, sources = row * self.count + own, np.full(own.size, source)
                if source < taps:
                    weighted = [(self.tapped[source, own], np.ones(own.size))]
                else:
                    weighted = list(
                        zip(*(each[:, own] for each in self.shifts[source - taps]), strict=True)
                    )
                found += [
                    JacobianTerms(rows, i, places, weights, sources) for i, weights in weighted
                ]
        return JacobianTerms(*map(np.concatenate, zip(*found, strict=True)))

    @cached_property
    def _assembly(self) -> tuple[Pattern, sparse.csr_array]:
        """With the matrix that takes the machine's rows to the entries."""
        (rows, values, places, weights, _), size = self.terms, self.free.size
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

    def read_inputs(self, values: Array, integrals: Sequence[Array], out: Array) -> None:
        """Fills a row for each of the `inputs` from values on all nodes and their integrals."""
        values, taps = values.ravel(), len(self.tapes.taps)
        values.take(self.tapped, out=out[:taps], mode="clip")
        for row, (index, weights) in zip(out[taps:], self.shifts, strict=False):
            row[:] = (values[index] * weights).sum(axis=0)
        for row, integral in zip(out[taps + len(self.shifts) :], integrals, strict=False):
            row[:] = integral.take(self.order)

    def set_inputs(self, t: float, values: Array, selection: Integers | None = None) -> None:
        """Loads the machine. A `selection` says which input stands in for each, or −1 for zero."""
        pairs = zip(self.integrals, self.equations.jumps.values(), strict=True)
        rows = self.machine.rows[: self.inputs]
        self.read_inputs(values, [each(values[jump.unknown], t) for each, jump in pairs], rows)
        if selection is not None:
            rows[:] = selected(rows, selection)

    def run(self, t: float, values: Array, selection: Integers | None = None) -> Array:
        """Runs the tapes of a step on all values, fixed or not. Gives the machine's rows, flat."""
        self.set_inputs(t, values, selection)
        run_step(self.machine, self._fused, self.starts, float(t), self.tapes.is_autonomous)
        return self.machine.rows.ravel()

    def run_at_zero(self, t: float) -> None:
        """The same with zero for every input, which leaves the source of a linear equation."""
        self.machine.rows[: self.inputs] = 0.0
        run_step(self.machine, self._fused, self.starts, float(t), self.tapes.is_autonomous)

    def jump_couplings(self) -> list[JumpCoupling]:
        """The Jacobian's share of each jump integral, in the state that the machine has run on."""
        found, sources = [], self.entry_of.reshape(-1, self.count)
        for k, jump in enumerate(self.equations.jumps.values()):
            source = self.inputs - len(self.integrals) + k
            slopes = np.array(
                [self.on_grid(self.slope_rows(j, source)) for j in range(len(sources))]
            )
            integral, nodes = self.integrals[k].operator(), self.entry_nodes
            found.append(JumpCoupling(integral, sources[jump.unknown], nodes, self.gather(slopes)))
        return found

    def _jacobian(self, rows: Array) -> Jacobian:
        pattern, collect = self._assembly
        entries = np.empty(collect.shape[0])
        nonlinear.collect_entries(collect.indptr, collect.indices, collect.data, rows, entries)
        return Jacobian(pattern, entries, self.jump_couplings() if self.integrals else ())

    def jacobian(self, t: float, u: Array) -> Jacobian:
        return self._jacobian(self.run(t, self.expand(u, t)))

    def evaluate(self, t: float, u: Array) -> Evaluation:
        when, latest = (self.holding(t).tobytes(), self.tapes.is_autonomous or t), self._latest
        if latest is not None and latest[0] == when and np.array_equal(latest[1], u):
            return latest[2]
        rows = self.run(t, self.expand(u, t))
        watched = self._on_nodes([zone.watched for zone in self.tapes.zones])
        sizes = np.fmax.reduce(abs(watched), axis=1)
        complaint = checks.complaint(self, self.tapes.watched, watched, np.fmax(sizes, self.peaks))
        evaluation = Evaluation(
            rate=rows[self.rate_places],
            jacobian=self._jacobian(rows),
            growth=rows[self._growth_places],
            complaint=complaint,
            watched_sizes=sizes,
            guards=self._on_nodes([zone.guards for zone in self.tapes.zones]),
        )
        self._latest = when, u.copy(), evaluation
        return evaluation

    def details(self, t: float, u: Array) -> list[dict[Hashable, Array]]:
        """Each unknown's outcome over the nodes; NaN where a condition replaces its equation."""
        if self.tapes.has_moving_details:
            self.set_inputs(t, self.expand(u, t))
            run_zones(self.machine, nonlinear.DETAIL_TAPE, self.starts, float(t))
        found: list[dict[Hashable, Array]] = [{} for _ in self.equations.components]
        for k, (unknown, key) in enumerate(self.tapes.details):
            found[unknown][key] = self.on_grid([zone.details[k] for zone in self.tapes.zones])
        return found

    def inspect(self, t: float, u: Array, is_first: bool = False, ends_only: bool = False) -> None:
        if is_first or self.tapes.has_moving_details or self.equations.is_steady:
            details = self.details(t, u)
            if not ends_only:
                checks.check_inside(self, details, t, is_first)
            checks.check_ends(self, details, t)

    def starts_smoothly(self, u: Array, size: float) -> bool:
        if not _has_smooth_data(self.form) or self.is_algebraic.any():
            return False
        t = self.timeline.just_after(self.timeline.start)
        rows = self.run(t, values := self.expand(u, t))
        rates, growths = np.full((2, *self.is_fixed.shape), np.nan)
        capacity = self.stored(u)[1]
        rates.ravel()[self.free] = rows[self.rate_places] / capacity
        growths.ravel()[self.free] = rows[self._growth_places] / capacity
        everywhere = tuple(range(1, rates.ndim))
        fastest = np.fmax.reduce(abs(rates), everywhere)
        leaps = np.max(
            [np.fmax.reduce(abs(np.diff(rates, axis=k)), everywhere) for k in everywhere], 0
        )
        return bool(
            (capacity > 0).all()
            and (size * fastest <= abs(values).max(everywhere)).all()
            and (leaps <= _RESOLVED * fastest).all()
            and size * np.fmax.reduce(abs(growths), None) <= 2
        )

    def line(self) -> tuple[Machine, Fused, LineTables] | None:
        if self.is_pinned:
            return None
        line = line_tables(self.form, *self._recipe)._replace(starts=self.starts, peaks=self.peaks)
        return self.machine, self._fused, with_shifts(line, self.shifts, self.count)
