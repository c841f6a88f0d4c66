"""A system M·u′ = F(t, u) that need not be linear, as time stepping sees it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from parabolix.jit.compilation import Array, Integers, routine
from parabolix.operators.tapes.fused import Fused, run_fused, run_prologues
from parabolix.operators.tapes.interpreter import TIME, Machine, evaluate

Flags = NDArray[np.bool_]
FIXED_TAPE, STEP_TAPE, DETAIL_TAPE, TAPES_PER_ZONE = range(4)
FAR_SHARE = 1e-6
"""Far out a solution may be vast, so only this share of it counts towards its size."""
NEGATIVE = 1e-3
"""What must not be negative may dip to this share of its largest value, as it does at a front."""


@routine
def run_zones(machine: Machine, tape: int, starts: Integers, t: float) -> None:
    """Each zone has tapes of its own, and the columns from its start to the next one's."""
    machine.constants[TIME] = t
    for zone in range(starts.size - 1):
        first = starts[zone]
        evaluate(machine, TAPES_PER_ZONE * zone + tape, first, starts[zone + 1] - first)


@routine
def run_step(
    machine: Machine, fused: Fused, starts: Integers, t: float, is_autonomous: bool
) -> None:
    """`run_zones` for the `STEP_TAPE`, fused if it can be."""
    if not len(fused.limits):
        run_zones(machine, STEP_TAPE, starts, t)
        return
    if not is_autonomous:
        machine.constants[TIME] = t
        run_prologues(machine, fused)
    for zone in range(starts.size - 1):
        run_fused(fused, zone, machine.rows, starts[zone], starts[zone + 1])


@routine
def collect_entries(
    starts: Integers, places: Integers, weights: Array, rows: Array, entries: Array
) -> None:
    """Each is a weighted sum over the machine's flat rows. A root's infinite slope counts as 0."""
    for k in range(entries.size):
        total = 0.0
        for j in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            total += weights[j] * rows[np.uint64(places[j])]
        entries[k] = total if abs(total) < np.inf else 0.0


class Evaluation(NamedTuple):
    """F, and the entries of its Jacobian in the order of the system's `Pattern`."""

    rate: Array
    entries: Array
    growth: Array
    """The derivative of each row's reaction by its own unknown."""
    complaint: str
    """What has turned negative that must not, and where; empty if nothing has."""


class Pattern(NamedTuple):
    """The places of a Jacobian's entries, row by row, with the whole diagonal among them."""

    rows: Integers
    columns: Integers
    starts: Integers
    diagonal: Integers

    def matrix(self, entries: Array) -> sparse.csr_array:
        size = self.diagonal.size
        return sparse.csr_array((entries, self.columns, self.starts), shape=(size, size))


@routine
def add_transposed_product(pattern: Pattern, entries: Array, x: Array, out: Array) -> None:
    for k in range(entries.size):
        out[np.uint64(pattern.columns[k])] += entries[k] * x[np.uint64(pattern.rows[k])]


class LineTables(NamedTuple):
    """A system on one axis, for the compiled march. Its values are (unknowns, nodes).

    The tables give rows of the machine, by zone and unknown.
    """

    starts: Integers
    taps: Integers
    """The unknown and the offset that each of the machine's first rows takes."""
    shifted: Integers
    shift_nodes: Integers
    shift_weights: Array
    """The next rows are weighted sums over these unknowns, with (rows, terms, nodes) of each."""
    rates: Integers
    entries: Integers
    """Then by the unknown that the derivative is taken by, and by its offset from −2 to 2."""
    growths: Integers
    limits: Integers
    """Then for the floor and the ceiling."""
    watched: Integers
    """By zone alone, and then for each quantity that must not turn negative."""
    is_algebraic: Flags
    is_cyclic: bool
    is_smooth: bool
    is_autonomous: bool


class NonlinearOperator(Protocol):
    """Vectors hold the unknowns that no condition fixes."""

    dimension: int
    is_smooth: bool
    """Whether F has no kinks, and there is no floor or ceiling."""
    has_limits: bool

    @property
    def pattern(self) -> Pattern: ...

    @property
    def is_algebraic(self) -> Flags: ...

    @property
    def is_under_a_root(self) -> Flags: ...

    def evaluate(self, t: float, u: Array) -> Evaluation: ...

    def jacobian(self, t: float, u: Array) -> Array:
        """The `entries` of the evaluation alone."""

    def linearised(
        self, t: float, u: Array, when: float
    ) -> Mapping[str, tuple[sparse.csr_array, Array]]:
        """By the name of each of the system's parts, its matrix and its forcing at t.

        They linearise F about u, with the fixed values of the time `when`.
        """

    def limits(self, t: float) -> tuple[Array, Array] | None:
        """The floor and the ceiling, if any holds at that time."""

    def holding(self, t: float) -> Flags:
        """For each unknown of the problem, whether its floor holds and whether its ceiling does."""

    def sizes(self, u: Array) -> Array:
        """For each entry, a size against which its error counts."""

    def place(self, index: int) -> str:
        """The unknown and the node of an entry, in the user's symbols."""

    def inspect(self, t: float, u: Array) -> None:
        """Raises an error if the problem is not well posed in this state."""

    def starts_smoothly(self, u: Array, size: float) -> bool:
        """Whether steps of this size resolve all that the state sets off, so none needs damping."""

    def line(self) -> tuple[Machine, Fused, LineTables] | None: ...

    def expand(self, u: Array, t: float) -> Array:
        """With the fixed values, as (unknowns, *nodes)."""

    def gather(self, values: Array) -> Array:
        """The inverse of `expand`."""
