"""From a piece of every line on each rank, to some whole lines on each rank, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.solvers.mpi.ranks import Ranks
from parabolix.solvers.mpi.share import Share
from parabolix.solvers.petsc.library import library


class Transposition:
    """The ranks whose blocks lie in a row along `axis` deal out the lines through that row.

    The k-th of them has `lengths[k]` entries of each of the `lines`. Arrays have the entries of a
    line along their first axis. All methods are collective.
    """

    def __init__(
        self, shares: Sequence[Share], axis: int, lengths: Sequence[int], lines: int, ranks: Ranks
    ) -> None:
        petsc, share = library(), shares[axis]
        dealt = np.arange(*(lines * (share.piece + k) // share.pieces for k in (0, 1)))
        self.shape = (sum(lengths), dealt.size)
        self._pieces = petsc.Vec().createMPI((lengths[share.piece] * lines, None), comm=ranks.comm)
        self._whole = petsc.Vec().createSeq(math.prod(self.shape), comm=petsc.COMM_SELF)
        stride = math.prod(each.pieces for each in shares[axis + 1 :])
        starts = self._pieces.getOwnershipRanges()[ranks.rank - share.piece * stride :: stride]
        layers = np.concatenate([starts[k] + lines * np.arange(n) for k, n in enumerate(lengths)])
        numbers = np.add.outer(layers, dealt).astype(petsc.IntType)
        wanted = petsc.IS().createGeneral(numbers.ravel(), comm=petsc.COMM_SELF)
        self._scatter = petsc.Scatter().create(self._pieces, wanted, self._whole, None)
        wanted.destroy()

    def collect(self, pieces: Array) -> Array:
        """This rank's whole lines, as a new array."""
        self._pieces.array_w.reshape(pieces.shape)[...] = pieces
        self._scatter.scatter(self._pieces, self._whole)
        return np.array(self._whole.array_r).reshape(self.shape)

    def hand_back(self, whole: Array, pieces: Array) -> None:
        """The reverse of `collect`, into `pieces`."""
        self._whole.array_w[:] = whole.ravel()
        self._scatter.scatter(self._whole, self._pieces, mode="reverse")
        pieces[...] = self._pieces.array_r.reshape(pieces.shape)

    def destroy(self) -> None:
        for created in (self._scatter, self._whole, self._pieces):
            created.destroy()
