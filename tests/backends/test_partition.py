"""The partition method on one process, against dense elimination with pivoting."""

from itertools import pairwise

import numpy as np
import pytest
from shared.common import worst

import parabolix as pb
from parabolix.operators.banded import Banded
from parabolix.solvers.tridiagonal.partition import Piece, whole_lines

SHAPE = (11, 12, 13)


def random_lines(axis, cyclic, varying, shape=SHAPE, diagonal=3.0):
    """`varying` names the other axes along which the lines differ."""
    random = np.random.default_rng(axis)
    stored = [n if k == axis or k in varying else 1 for k, n in enumerate(shape)]
    bands = random.uniform(-1, 1, (3, *stored))
    bands[1] += diagonal
    matrix = Banded(bands, shape, axis, cyclic)
    return matrix, random.normal(size=matrix.size)


def dense_solution(matrix, rhs):
    return np.linalg.solve(matrix.tocsr().toarray(), rhs)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("varying", [(), (0,), (0, 1, 2)])
@pytest.mark.parametrize("axis", range(3))
def test_pieces_join_into_the_solution(axis, varying, cyclic):
    matrix, rhs = random_lines(axis, cyclic, varying)
    n = SHAPE[axis]
    rows = [slice(*cut) for cut in pairwise((0, 3, n - 3, n))]
    pieces = [Piece(matrix, own, (cyclic or own.start > 0, cyclic or own.stop < n)) for own in rows]
    assert all(piece.stable for piece in pieces)
    partial, reduced_rhs = zip(*(piece.eliminate(rhs.copy()) for piece in pieces), strict=True)
    bands = np.concatenate([piece.reduced for piece in pieces], axis=1)
    reduced = Banded(bands, bands.shape[1:], 0, cyclic)
    joints = dense_solution(reduced, np.ravel(reduced_rhs)).reshape(3, *reduced_rhs[0].shape)
    expected = dense_solution(matrix, rhs).reshape(matrix.layout)
    for piece, own, x, ends in zip(pieces, rows, partial, joints, strict=True):
        found = piece.substitute(x, ends).reshape(matrix.layout)
        assert worst(found[:, own], expected[:, own]) < 1e-13


@pytest.mark.parametrize("n", [3, 4, 9])
@pytest.mark.parametrize("axis", range(2))
def test_periodic_lines_need_no_matrix(axis, n, monkeypatch):
    matrix, rhs = random_lines(axis, True, (0, 1), shape=(n, n))
    expected = dense_solution(matrix, rhs)
    monkeypatch.delattr(Banded, "tocsr")
    assert worst(whole_lines(matrix).solve(rhs, rhs), expected) < 1e-13


@pytest.mark.parametrize("diagonal", [0.0, 1e-13, 1e-7])
def test_a_singular_interior_is_not_used(diagonal):
    """The eigenvalues of the ring are diagonal + 2·cos(2πk/5), but its interior has one at zero."""
    bands = np.array([1.0, diagonal, 1.0])[:, None].repeat(5, axis=1)
    matrix, rhs = Banded(bands, (5,), 0, cyclic=True), np.arange(5.0)
    expected = dense_solution(matrix, rhs)
    assert not Piece(matrix, slice(0, 5), (True, True)).stable
    assert worst(whole_lines(matrix).solve(rhs, rhs), expected) < 1e-13


def test_a_singular_ring_is_refused():
    bands = np.array([-1.0, 2.0, -1.0])[:, None].repeat(3, axis=1)
    with pytest.raises(pb.SolverError, match="singular"):
        whole_lines(Banded(bands, (3,), 0, cyclic=True))
