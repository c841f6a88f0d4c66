"""A finished run whose values are spread over the ranks of an MPI run.

Each rank answers for a box of the domain, and holds the nodes in and around it. So it interpolates
there on the same stencils as one process would.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from parabolix.assembly.distributed import is_moved_along
from parabolix.assembly.interpolant import Interpolant, ends_of
from parabolix.assembly.linear.axes import Axis
from parabolix.assembly.transparent.open_ends import OpenEnds
from parabolix.engine.request import Request
from parabolix.engine.run import GridSolution, SystemSolution
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.solvers.mpi.boxes import Box, redistribute, within
from parabolix.solvers.mpi.ranks import world
from parabolix.solvers.protocol import Statistics
from parabolix.timestepping.method import Method

Subdomain = Sequence[tuple[float, float]]
"""Along each axis, the coordinates from and below which a rank answers. The outermost are ±∞."""

_MARGIN = 6
"""Nodes held around a subdomain: the widest stencil, which at an end of an axis is one-sided."""
_FURTHER_SOLVE = "A result that needs a further solve, such as a value beyond a transparent end,"


def refuse(what: str) -> NoReturn:
    raise ProblemError(
        f"{what} is not distributed. Call gather() on every rank, and use the solution that it "
        "returns on rank 0."
    )


def subdomain_of(axes: Sequence[Axis], box: Box) -> Subdomain:
    """The one whose nodes are `box`."""
    edges = (np.r_[-np.inf, axis.nodes[1:], np.inf] for axis in axes)
    return [(x[part.start], x[part.stop]) for x, part in zip(edges, box, strict=True)]


class Marched(NamedTuple):
    """What a march leaves on a rank. All but the last two is of the whole grid."""

    request: Request
    method: Method
    axes: Sequence[Axis]
    open_ends: OpenEnds
    statistics: Statistics
    unknowns: Box
    states: Sequence[Array]
    """At each kept time, over `unknowns`. The ranks' boxes tile the grid."""


class RankSolution(GridSolution):
    """A run as one of several ranks has it. It cannot be marched again."""

    def __init__(self, marched: Marched) -> None:
        super().__init__(marched.request, marched.method)
        self._marched = marched

    def work(self) -> Statistics:
        return self._marched.statistics

    def rates(self, slot: int, unknown: int = 0) -> NoReturn:
        refuse("The derivative by time")

    def _again(self, request: Request) -> NoReturn:
        refuse(_FURTHER_SOLVE)

    def related(self, key: Hashable, request: Callable[[], Request]) -> NoReturn:
        refuse(_FURTHER_SOLVE)


class LocalSolution(RankSolution):
    """The nodes `held` by one rank, of which it shows its `own`. Nothing here is collective."""

    def __init__(self, marched: Marched, own: Box, held: Box, values: Sequence[Array]) -> None:
        super().__init__(marched)
        self._own, self._held, self._values = own, held, values

    @cached_property
    def open_ends(self) -> OpenEnds:
        whole, shown = self._marched.open_ends, []
        for axis, visible, own in zip(self._marched.axes, whole.shown, self._own, strict=True):
            limits = np.clip(visible.indices(axis.nodes.size)[:2], own.start, own.stop)
            shown.append(slice(*limits.tolist()))
        return replace(whole, shown=list(within(tuple(shown), self._held)))

    @property
    def nodes(self) -> Sequence[Array]:
        pairs = zip(self._marched.axes, self._held, strict=True)
        return [axis.nodes[None, part] for axis, part in pairs]

    def values(self, slot: int, unknown: int = 0) -> Array:
        return self._values[slot][None]

    def interpolant(
        self, slot: int, unknown: int, width: int, kinks: Sequence[Array] | None, is_lenient: bool
    ) -> Interpolant:
        domain = [ends_of(axis.nodes[None]) for axis in self._marched.axes]
        return self.interpolant_on(unknown, self.nodes, self.values(slot), width)._replace(
            domain=domain
        )


class DistributedGridSolution(RankSolution):
    """A grid solution that reads alike on every rank. Making and reading it is collective.

    It is made from `values` at each kept time over the nodes `box`; these boxes tile the grid.
    """

    def __init__(
        self, marched: Marched, subdomain: Subdomain, box: Box, values: Sequence[Array]
    ) -> None:
        super().__init__(marched)
        self._subdomain, own, held = subdomain, [], []
        for k, (axis, edges) in enumerate(zip(marched.axes, subdomain, strict=True)):
            start, stop = axis.nodes.searchsorted(edges).tolist()
            margin = axis.nodes.size if is_moved_along(self.schedule.form, k) else _MARGIN
            own.append(slice(start, stop))
            held.append(slice(max(0, start - margin), min(axis.nodes.size, stop + margin)))
        self._own, self._held = tuple(own), tuple(held)
        around = [redistribute(each, box, self._held, world()) for each in values]
        self.local = LocalSolution(marched, self._own, self._held, around)

    @property
    def open_ends(self) -> OpenEnds:
        return self._marched.open_ends

    @property
    def nodes(self) -> Sequence[Array]:
        return [axis.nodes[None] for axis in self._marched.axes]

    def _own_values(self, slot: int) -> Array:
        values: Array = self.local.values(slot)[0][within(self._own, self._held)]
        return values

    def values(self, slot: int, unknown: int = 0) -> Array:
        """Every rank gets the whole grid, so this is for small ones."""
        whole = tuple(slice(0, axis.nodes.size) for axis in self._marched.axes)
        return redistribute(self._own_values(slot), self._own, whole, world())[None]

    def interpolant(
        self, slot: int, unknown: int, width: int, kinks: Sequence[Array] | None, is_lenient: bool
    ) -> Callable[..., Array]:
        local = self.local.interpolant(slot, unknown, width, kinks, is_lenient)
        return _SharedInterpolant(local, self._subdomain)

    def distributed_like(self, other: DistributedGridSolution) -> DistributedGridSolution:
        """With the subdomains of a run on another grid, so that a rank can combine the two."""
        values = [self._own_values(slot) for slot in range(len(self._marched.states))]
        return DistributedGridSolution(self._marched, other._subdomain, self._own, values)

    def gathered(self) -> SystemSolution:
        """Only that of rank 0 holds anything."""
        marched, states = self._marched, []
        for state in marched.states:
            pieces = world().collect((marched.unknowns, state))
            whole = np.empty([axis.size for axis in marched.axes] if pieces else 0)
            for where, piece in pieces:
                whole[where] = piece
            states.append(whole.ravel())
        return SystemSolution(marched.request, marched.method, states, marched.statistics)


@dataclass
class _SharedInterpolant:
    """Every rank gives the same points, evaluates those in its subdomain, and gets all values."""

    local: Interpolant
    subdomain: Subdomain

    def __call__(self, orders: Sequence[int], *arguments: Any) -> Array:
        given = arguments[: len(self.subdomain)]
        points = list(np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in given)))
        mine = np.ones(points[0].shape, bool)
        for k, (start, stop) in enumerate(self.subdomain):
            points[k] = self.local.wrapped(k, points[k])
            mine &= (start <= points[k]) & (points[k] < stop)
        own = self.local(orders, *(x[mine] for x in points))
        result = np.full(mine.shape, np.nan)
        for places, values in world().share((np.flatnonzero(mine), own)):
            result.flat[places] = values
        return result
