"""The system on one block of the grid and a halo around it, for one rank of a distributed run.

A block is assembled like any grid. Where it was cut out, its outermost rows are wrong, but these
lie in the halo and are never used.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parabolix.assembly.discretization import Options
from parabolix.assembly.linear.axes import Axis
from parabolix.assembly.linear.discretization import BandedDiscretization, assemble_on
from parabolix.assembly.linear.ends import End
from parabolix.assembly.transparent.open_ends import OpenEnds
from parabolix.errors import ProblemError
from parabolix.grids.time.dates import Dates
from parabolix.jit.compilation import Array
from parabolix.symbolic.calculus.calls import unknown_calls
from parabolix.symbolic.form import Form

HALO = 2
"""Stencils reach one node beyond a block, and the interpolation of an event two."""
HIGHEST_DERIVATIVE = 2
"""What interpolation within the halo can give."""
_THINNEST = HALO + 1
"""So that a neighbour's halo never reaches an end of the axis."""


class AxisBlock:
    """One of the `pieces` into which an axis is cut.

    `cuts` divides the axis's unknowns. This piece owns `start` to `stop`; with its halo it holds
    the unknowns `held`, of which `own` picks its own. `nodes` picks its own out of all nodes.
    `joined` says whether it has a neighbour below, and one above.
    """

    def __init__(self, whole: Axis, pieces: int, piece: int) -> None:
        self._whole, self.cyclic = whole, whole.cyclic and pieces > 1
        self.piece, self.pieces = piece, pieces
        self.joined = (self.cyclic or piece > 0, self.cyclic or piece < pieces - 1)
        real = whole.real
        inner = [real.start + (real.stop - real.start) * k // pieces for k in range(1, pieces)]
        self.cuts: Sequence[int] = [0, *inner, whole.size]
        self.start, self.stop = self.cuts[piece : piece + 2]
        self.held = _with_halo(whole, self.start, self.stop)
        self.held_sizes: Sequence[int] = [
            _with_halo(whole, *cut).size for cut in pairwise(self.cuts)
        ]
        first = int(self.held.searchsorted(self.start))
        self.own = slice(first, first + self.stop - self.start)
        self._offset = whole.free.start - real.start
        self._keeps = (piece == 0, piece == pieces - 1)
        self.nodes = slice(
            0 if self._keeps[0] else self.start + self._offset,
            whole.nodes.size if self._keeps[1] else self.stop + self._offset,
        )

    def cut_out(self) -> tuple[Axis, Any]:
        """The axis over the unknowns held, and which of the whole axis's nodes it has."""
        whole = self._whole
        if whole.cyclic and any(self._keeps):
            # A block at the seam stays periodic, with a gap between its halos.
            picks = np.append(self.held, whole.size)
            return Axis(whole.nodes[picks], whole.ends, whole.convection), picks
        first = 0 if self._keeps[0] else self.held[0] + self._offset
        last = whole.nodes.size - 1 if self._keeps[1] else self.held[-1] + self._offset
        low, high = (
            end if kept else _cut_end(end, whole.nodes, node)
            for end, kept, node in zip(whole.ends, self._keeps, (first, last), strict=True)
        )
        picks = np.arange(first, last + 1)
        return Axis(whole.nodes[picks], (low, high), whole.convection), picks


def _with_halo(whole: Axis, start: int, stop: int) -> NDArray[np.intp]:
    reach = np.arange(start - HALO, stop + HALO)
    return np.unique(reach % whole.size if whole.cyclic else reach.clip(0, whole.size - 1))


def _cut_end(end: End, nodes: Array, node: int) -> End:
    """The end of a block. It keeps the real end's relation, so that all ranks conclude alike."""
    beyond = float(abs(nodes[node + 2 * end.side - 1] - nodes[node]))
    return replace(
        end, kind="open", position=float(nodes[node]), spacings=(beyond, beyond), layers=None
    )


def is_moved_along(form: Form, k: int) -> bool:
    """Whether an event reads the solution further along axis k than the halo reaches."""
    return any(
        call.arguments[k] != form.space[k] or call.orders[k] > HIGHEST_DERIVATIVE
        for _, expression in form.hints.events
        for call in unknown_calls(expression)
    )


def share_out(form: Form, axes: Sequence[Axis], rank: int, ranks: int) -> list[AxisBlock]:
    """Cuts the grid into one block for each rank, with the least area between blocks."""
    moved = [is_moved_along(form, k) for k in range(len(axes))]
    most = [
        1 if whole else max(1, (axis.real.stop - axis.real.start) // _THINNEST)
        for axis, whole in zip(axes, moved, strict=True)
    ]
    divisors = [d for d in range(1, ranks + 1) if ranks % d == 0]
    choices = product(*([d for d in reversed(divisors) if d <= limit] for limit in most))
    fitting = [pieces for pieces in choices if math.prod(pieces) == ranks]
    if not fitting:
        names = " and ".join(x.name for x, whole in zip(form.space, moved, strict=True) if whole)
        events = f", and an event moves values along {names}, which must stay whole" * bool(names)
        raise ProblemError(
            f"A grid of {' × '.join(str(axis.size) for axis in axes)} unknowns cannot be cut into "
            f"{ranks} blocks: each needs {_THINNEST} unknowns along an axis that is cut{events}. "
            "Use another number of ranks, or a finer grid."
        )
    pieces = min(fitting, key=lambda p: sum((n - 1) / a.size for n, a in zip(p, axes, strict=True)))
    place = np.unravel_index(rank, pieces)
    return [AxisBlock(axis, n, int(i)) for axis, n, i in zip(axes, pieces, place, strict=True)]


@dataclass(eq=False, repr=False, kw_only=True)
class BlockDiscretization(BandedDiscretization):
    """`own_nodes` picks its own out of the nodes of `grid`, which include the halo."""

    shares: Sequence[AxisBlock]
    own_nodes: tuple[slice, ...]
    whole_axes: Sequence[Axis]
    whole_open_ends: OpenEnds
    fill_halo: Callable[[Array], None]

    def after_events(self, t: float, u: Array) -> Array:
        u = super().after_events(t, u)
        self.fill_halo(u)
        return u


def assemble_block(
    axes: Sequence[Axis],
    shares: Sequence[AxisBlock],
    open_ends: OpenEnds,
    dates: Dates,
    times: list[float],
    options: Options,
    fill_halo: Callable[[Array], None],
) -> BlockDiscretization:
    own_axes, own_nodes = [], []
    for share in shares:
        own_axis, picks = share.cut_out()
        own_axes.append(own_axis)
        own_nodes.append(slice(*picks.searchsorted((share.nodes.start, share.nodes.stop)).tolist()))
    outsides = {
        (k, side): outside
        for (k, side), outside in open_ends.outsides.items()
        if own_axes[k].ends[side] is axes[k].ends[side]
    }
    own_open_ends = replace(open_ends, shown=own_nodes, outsides=outsides)
    system = assemble_on(tuple(own_axes), own_open_ends, dates, times, options, None)
    return BlockDiscretization(
        **{field.name: getattr(system, field.name) for field in fields(system)},
        shares=shares,
        own_nodes=tuple(own_nodes),
        whole_axes=axes,
        whole_open_ends=open_ends,
        fill_halo=fill_halo,
    )
