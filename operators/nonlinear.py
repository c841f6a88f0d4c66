"""A system M·u′ = F(t, u) that need not be linear, as time stepping sees it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.compilation import Array, Integers, routine
from parabolix.operators.jacobian import Jacobian, Pattern
from parabolix.operators.storage import Storage
from parabolix.operators.tapes.fused import Fused, run_fused, run_prologues
from parabolix.operators.tapes.interpreter import TIME, Machine, evaluate

Flags = NDArray[np.bool_]
Contact = Mapping[int, Flags]
"""For each bound in force, by its side, the unknowns that touch it."""
SIGNS = 1.0, -1.0
"""By side, the sign of the solution minus its obstacle and minus its ceiling."""
FIXED_TAPE, STEP_TAPE, DETAIL_TAPE, TAPES_PER_ZONE = range(4)
ROOT, POLE, DEGENERACY = range(3)
"""The kinds of guard: the base of a root, a denominator, and a factor of the diffusion."""
FAR_SHARE = 1e-6
"""Far out a solution may be vast, so only this share of it counts towards its size."""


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


def any_contact(contact: Contact) -> Flags:
    return reduce(np.logical_or, contact.values())


class Evaluation(NamedTuple):
    """F and its derivatives in one state."""

    rate: Array
    jacobian: Jacobian
    growth: Array
    """The derivative of each row's reaction by its own unknown."""
    complaint: str
    """What has turned negative that must not, and where; empty if nothing has."""
    watched_sizes: Array
    guards: Array
    """The values of the guards, on all nodes."""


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
    shift_entries: Integers
    """Then by the shifted value that the derivative is taken by."""
    drivers: Integers
    """By zone, parameter and unknown: the derivatives of the rate, the floor and the ceiling."""
    growths: Integers
    limits: Integers
    """Then for the floor and the ceiling."""
    watched: Integers
    """By zone alone, and then for each quantity that must not turn negative."""
    peaks: Array
    """As `NonlinearOperator.peaks`."""
    guards: Integers
    """By zone and guard."""
    storage: Storage
    is_algebraic: Flags
    is_cyclic: bool
    is_smooth: bool
    is_autonomous: bool


class NonlinearOperator(Protocol):
    """Vectors hold the unknowns that no condition fixes."""

    dimension: int
    free: Integers
    """The place of each entry of a vector among the flattened values."""
    integrals: list[Any]
    """The jump integrals that F holds."""
    is_smooth: bool
    """Whether F has no kinks, and there is no floor or ceiling."""
    guard_kinds: Integers
    peaks: Array
    """The largest that each watched base has been, against which a dip below zero counts.

    It is NaN for a diffusion, whose dips count against its present size.
    """

    @property
    def pattern(self) -> Pattern: ...

    @property
    def is_algebraic(self) -> Flags: ...

    @property
    def entry_nodes(self) -> Integers:
        """The node of each entry of a vector."""

    @property
    def storage(self) -> Storage | None:
        """If there is one, F is the rate of what the nodes store, and not that of u."""

    def stored(self, u: Array) -> tuple[Array, Array]:
        """What each entry stores, and its capacity. Without a `storage` they are u and 1."""

    def widen_storage(self, t: float, u: Array) -> bool:
        """Makes the `storage` cover this state, and says if it did not already."""

    def evaluate(self, t: float, u: Array) -> Evaluation: ...

    def jacobian(self, t: float, u: Array) -> Jacobian: ...

    def limits(self, t: float) -> tuple[Array, Array] | None:
        """The floor and the ceiling, if any holds at that time."""

    def contact(self, t: float, u: Array) -> Contact:
        """Where u is at or past the bounds that hold at that time."""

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

    def line(self) -> tuple[Machine, Fused, LineTables] | None:
        """What the compiled march on one axis needs, if it can run."""

    def expand(self, u: Array, t: float) -> Array:
        """With the fixed values, as (unknowns, *nodes)."""

    def gather(self, values: Array) -> Array:
        """The inverse of `expand`."""
