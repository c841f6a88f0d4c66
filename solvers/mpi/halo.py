"""Filling a block's halo with its neighbours' values."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.solvers.mpi.ranks import Ranks
from parabolix.solvers.mpi.share import Share
from parabolix.solvers.petsc.library import check_index_range, library


class HaloExchange:
    """The exchange along one axis that is cut. All its methods are collective.

    Its DMDA has only the outer layers of each block: one of the whole grid would take several
    vectors' worth of indices. The layers include the halos of the other axes, so that exchanging
    along one axis after another also fills edges and corners.
    """

    def __init__(self, shares: Sequence[Share], axis: int, depth: int, ranks: Ranks) -> None:
        share, self._axis = shares[axis], axis
        extents = [list(each.held_sizes) for each in shares]
        extents[axis] = [2 * depth] * share.pieces
        check_index_range(math.prod(map(sum, extents)))
        boundaries = ["none"] * len(shares)
        boundaries[axis] = "periodic" if share.cyclic else "none"
        # A DMDA's first axis is the fastest, and so the last of ours.
        self._grid = library().DMDA()
        self._grid.create(
            sizes=[sum(each) for each in extents[::-1]],
            ownership_ranges=extents[::-1],
            boundary_type=boundaries[::-1],
            stencil_type="star",
            stencil_width=depth,
            comm=ranks.comm,
        )
        self._sent, self._received = self._grid.createGlobalVec(), self._grid.createLocalVec()
        owned, ghosted = self._grid.getRanges()[::-1], self._grid.getGhostRanges()[::-1]
        self._sent_shape = [stop - start for start, stop in owned]
        self._received_shape = [stop - start for start, stop in ghosted]
        self._along_axis = tuple(
            slice(None) if k == axis else slice(start - first, stop - first)
            for k, ((start, stop), (first, _)) in enumerate(zip(owned, ghosted, strict=True))
        )
        own = share.own
        self._outer_layers = (
            slice(own.start, own.start + depth),
            slice(own.stop - depth, own.stop),
        )
        self._ghosts: list[tuple[int, int]] = []
        """For each layer of the halo, its place in the block and among those received."""
        for layer in range(depth):
            beyond = ((share.start - depth + layer, layer), (share.stop + layer, layer - depth))
            for (unknown, source), joined in zip(beyond, share.joined, strict=True):
                if joined:
                    target = int(share.held.searchsorted(unknown % share.cuts[-1]))
                    self._ghosts.append((target, source))

    def fill(self, block: Array) -> None:
        layers = block.swapaxes(0, self._axis)
        sent = self._sent.array_w.reshape(self._sent_shape).swapaxes(0, self._axis)
        np.concatenate([layers[outer] for outer in self._outer_layers], out=sent)
        self._grid.globalToLocal(self._sent, self._received)
        received = self._received.array_r.reshape(self._received_shape)[self._along_axis]
        for target, source in self._ghosts:
            layers[target] = received.swapaxes(0, self._axis)[source]

    def destroy(self) -> None:
        for created in (self._sent, self._received, self._grid):
            created.destroy()
