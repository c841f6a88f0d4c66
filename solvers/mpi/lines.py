"""Direct solves along the lines of a grid that is cut into blocks, as ADI needs them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.solvers.mpi.ranks import Ranks
from parabolix.solvers.mpi.share import Share
from parabolix.solvers.mpi.transposition import Transposition
from parabolix.solvers.petsc.library import calling, check_index_range
from parabolix.solvers.protocol import LinearSolver
from parabolix.solvers.tridiagonal.partition import Piece, whole_lines


class DirectLines:
    """Prepares the solvers. It owns their scatters, which outlast any one matrix.

    A solve reads only the rank's own rows, and a stage of ADI sweeps each axis once before its next
    product. So the halo is filled only by the solve that completes a round of the axes.
    """

    def __init__(
        self, shares: Sequence[Share], ranks: Ranks, fill_halo: Callable[[Array], None]
    ) -> None:
        self._shares, self._ranks, self._fill_halo = shares, ranks, fill_halo
        self._transpositions: dict[tuple[int, tuple[int, ...], int], Transposition] = {}
        self._swept: set[int] = set()

    def prepare(self, matrix: Banded) -> LinearSolver:
        return _Sweep(self.on_own_rows(matrix), partial(self._after_sweep, matrix.axis))

    def _after_sweep(self, axis: int, x: Array) -> None:
        self._swept.add(axis)
        if len(self._swept) == len(self._shares):
            self._swept.clear()
            self._fill_halo(x)

    def on_own_rows(self, matrix: Banded) -> LinearSolver:
        """Solves on the own rows, and leaves the halo undefined.

        Other axes may be padded, alike on all ranks.
        """
        share = self._shares[matrix.axis]
        if share.pieces == 1:
            return whole_lines(matrix)
        piece = Piece(matrix, share.own, share.joined)
        if not self._ranks.largest(not piece.stable):
            return _Partitioned(piece, self._dealt(matrix.axis, (2,) * share.pieces, piece.reduced))
        # Pivots must cross a cut, so each line goes whole to one rank.
        bands = np.broadcast_to(matrix.packed, (3, *matrix.layout))[:, :, share.own].swapaxes(1, 2)
        lengths = tuple(np.diff(share.cuts).tolist())
        return _Transposed(matrix.layout, share.own, self._dealt(matrix.axis, lengths, bands))

    def _dealt(self, axis: int, lengths: tuple[int, ...], bands: Array) -> _DealtLines:
        key = (axis, lengths, bands[0, 0].size)
        if key not in self._transpositions:
            check_index_range(sum(self._ranks.share(bands[0].size)))
            with calling(), self._ranks.together():
                self._transpositions[key] = Transposition(self._shares, *key, self._ranks)
        transposition = self._transpositions[key]
        with calling(), self._ranks.together():
            whole = np.array([transposition.collect(band) for band in bands])
        # Outside `together`, as only one rank may find its lines singular.
        matrix = Banded(whole, transposition.shape, 0, self._shares[axis].cyclic)
        return _DealtLines(transposition, whole_lines(matrix) if whole.size else None, self._ranks)

    def destroy(self) -> None:
        while self._transpositions:
            self._transpositions.popitem()[1].destroy()


@dataclass
class _DealtLines:
    """A system whose lines are each solved on one rank. A rank that got none has no `solver`."""

    transposition: Transposition
    solver: LinearSolver | None
    ranks: Ranks

    def solve_in_place(self, pieces: Array) -> None:
        with calling(), self.ranks.together():
            whole = self.transposition.collect(pieces).ravel()
            if self.solver is not None:
                whole = self.solver.solve(whole, whole)
            self.transposition.hand_back(whole, pieces)


@dataclass
class _Partitioned:
    piece: Piece
    reduced: _DealtLines

    def solve(self, rhs: Array, guess: Array) -> Array:
        x, joints = self.piece.eliminate(rhs)
        self.reduced.solve_in_place(joints)
        return self.piece.substitute(x, joints)


@dataclass
class _Transposed:
    layout: tuple[int, int, int]
    own: slice
    lines: _DealtLines

    def solve(self, rhs: Array, guess: Array) -> Array:
        self.lines.solve_in_place(rhs.reshape(self.layout)[:, self.own].swapaxes(0, 1))
        return rhs


@dataclass
class _Sweep:
    solver: LinearSolver
    afterwards: Callable[[Array], None]

    def solve(self, rhs: Array, guess: Array) -> Array:
        x = self.solver.solve(rhs, guess)
        self.afterwards(x)
        return x
