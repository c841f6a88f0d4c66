"""The partition method: lines are cut into pieces, which a small reduced system joins.

A piece's first and last unknowns are its joints. Eliminating the unknowns between them leaves two
rows for each piece, and these rows are again tridiagonal.
"""

from __future__ import annotations

import numpy as np

from parabolix.errors import SolverError
from parabolix.jit.compilation import Array, kernel
from parabolix.operators.banded import Banded
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.protocol import LinearSolver
from parabolix.solvers.tridiagonal.sweeps import GROWTH_LIMIT

_SHORTEST_PIECE = 3
_IDENTITY_ROW = np.array([0.0, 1.0, 0.0]).reshape(3, 1, 1, 1)
# A determinant this small beside its two terms is their rounding error.
_CANCELLED = 1e-15


@kernel
def _add_spikes(x: Array, spikes: Array, joints: Array) -> None:
    """x += Σ spike·joint, in one pass. x is laid out as in `operators.kernels`."""
    lines, n, width = x.shape
    for p in range(lines):
        b = p if spikes.shape[1] > 1 else 0
        if width == 1:
            for k in range(len(spikes)):
                joint = joints[k, p, 0]
                for i in range(n):
                    x[p, i, 0] += spikes[k, b, i, 0] * joint
            continue
        for i in range(n):
            for k in range(len(spikes)):
                if spikes.shape[3] == 1:
                    weight = spikes[k, b, i, 0]
                    for q in range(width):
                        x[p, i, q] += weight * joints[k, p, q]
                else:
                    for q in range(width):
                        x[p, i, q] += spikes[k, b, i, q] * joints[k, p, q]


class Piece:
    """The rows `own` of every line of `matrix`, at least three. Other rows are ignored.

    `joined` says whether a piece comes before it, and one after. At a true end of the lines there
    is no joint, and the reduced system has a row of the identity in its place.

    `reduced` holds the bands of its two rows, as (3, 2, P, Q). Use a piece only if it is `stable`.
    """

    def __init__(self, matrix: Banded, own: slice, joined: tuple[bool, bool]) -> None:
        self._layout = lines, n, width = matrix.layout
        self._joints = {side: (own.start, own.stop - 1)[side] for side in (0, 1) if joined[side]}
        self.reduced = np.empty((3, 2, lines, width))
        self.reduced[...] = _IDENTITY_ROW
        interior = matrix.packed.copy()
        interior[:, :, : own.start + joined[0]] = _IDENTITY_ROW
        interior[:, :, own.stop - joined[1] :] = _IDENTITY_ROW
        try:
            self._interior = Compiled().prepare(Banded(interior, (lines, n, width), axis=1))
            self._spikes = self._find_spikes(interior)
        except SolverError:  # The interior can be singular although the whole line is not.
            self.stable = False
            return
        self.stable = bool(
            -GROWTH_LIMIT <= self._spikes.min() <= self._spikes.max() <= GROWTH_LIMIT
        )
        self._inward = {
            side: matrix.packed[2 - 2 * side, :, row].copy() for side, row in self._joints.items()
        }
        for side, row in self._joints.items():
            outward = 2 * side
            self.reduced[:, side] = matrix.packed[:, :, row]
            self.reduced[2 - outward, side] = 0.0
            for other, spike in zip(self._joints, self._spikes, strict=True):
                band = 1 + other - side
                self.reduced[band, side] += self._inward[side] * spike[:, row + 1 - outward]

    def _find_spikes(self, interior: Array) -> Array:
        """A spike is the interior's response to a 1 at a joint. Lines that are alike share it."""
        shape = interior.shape[1:]
        solver = (
            self._interior
            if shape == self._layout
            else Compiled().prepare(Banded(interior, shape, axis=1))
        )
        spikes = np.zeros((len(self._joints), *shape))
        for spike, row in zip(spikes, self._joints.values(), strict=True):
            spike[:, row] = 1.0
            spike[...] = _solved(solver, spike)
        return spikes

    def eliminate(self, rhs: Array) -> tuple[Array, Array]:
        """The solution for joints of zero, and the reduced right-hand side. It overwrites `rhs`."""
        x = rhs.reshape(self._layout)
        reduced = np.zeros(self.reduced.shape[1:])
        for side, row in self._joints.items():
            reduced[side] = x[:, row]
            x[:, row] = 0.0
        x = _solved(self._interior, x)
        for side, row in self._joints.items():
            reduced[side] -= self._inward[side] * x[:, row + 1 - 2 * side]
        return x, reduced

    def substitute(self, x: Array, joints: Array) -> Array:
        """Completes the solution from `eliminate` in place, given that of the reduced system."""
        _add_spikes(x, self._spikes, joints[list(self._joints)])
        return x.ravel()


def _solved(solver: LinearSolver, rhs: Array) -> Array:
    flat = rhs.ravel()
    return solver.solve(flat, flat).reshape(rhs.shape)


class _Rings:
    """Periodic lines, each as one piece that is joined to itself."""

    def __init__(self, matrix: Banded) -> None:
        self._piece = Piece(matrix, slice(0, matrix.layout[1]), (True, True))
        lower, self._diagonal, upper = self._piece.reduced
        self._across = lower + upper
        straight, crossed = self._diagonal.prod(axis=0), self._across.prod(axis=0)
        self._determinant = straight - crossed
        regular = np.abs(self._determinant) > _CANCELLED * np.abs(straight)
        self.stable = self._piece.stable and bool(regular.all())

    def solve(self, rhs: Array, guess: Array) -> Array:
        x, reduced = self._piece.eliminate(rhs)
        joints = (self._diagonal[::-1] * reduced - self._across * reduced[::-1]) / self._determinant
        return self._piece.substitute(x, joints)


def whole_lines(matrix: Banded) -> LinearSolver:
    """A direct solver that assembles no matrix, unless a line needs pivoting."""
    if matrix.cyclic and matrix.layout[1] >= _SHORTEST_PIECE and (rings := _Rings(matrix)).stable:
        return rings
    return Compiled().prepare(matrix)
