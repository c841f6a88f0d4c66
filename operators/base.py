"""The operator interface, with sums, products and general sparse matrices."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from parabolix.jit.compilation import Array, run
from parabolix.operators import kernels


def combine(y: Array, b: float, a: float, x: Array) -> Array:
    """y = b·y + a·x in place, without a temporary."""
    run(kernels.combine, kernels.combine_threaded, y.size, y.size, y, float(b), float(a), x)
    return y


class Operator(ABC):
    """A square matrix that acts on flat vectors of `size` numbers."""

    size: int

    @abstractmethod
    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        """out = scale·A·u + keep·out."""

    @abstractmethod
    def tocsr(self) -> sparse.csr_array:
        """The assembled matrix."""

    def __matmul__(self, u: Any) -> Array:
        vector = np.ascontiguousarray(u, dtype=float)
        if vector.shape != (self.size,):
            raise ValueError(f"Expected a vector of {self.size} numbers; got {vector.shape}.")
        out = np.empty(self.size)
        self.accumulate(vector, out, 1.0, 0.0)
        return out

    def add_transposed(self, x: Array, out: Array) -> Array:
        """Adds Aᵀ·x to `out`."""
        out += self.tocsr().T @ x
        return out

    def shifted(self, rows: Any, diagonal: Any) -> Operator:
        """diag(rows)·A + diag(diagonal)."""
        scaling, added = (sparse.diags_array(np.full(self.size, v)) for v in (rows, diagonal))
        return Sparse(scaling @ self.tocsr() + added)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} operator on {self.size} unknowns>"


class Sparse(Operator):
    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.size = self.matrix.shape[0]

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        combine(out, keep, scale, self.matrix @ u)

    def tocsr(self) -> sparse.csr_array:
        return self.matrix


class Sum(Operator):
    def __init__(self, terms: Sequence[Operator]) -> None:
        self.terms = tuple(terms)
        self.size = terms[0].size

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        for k, term in enumerate(self.terms):
            term.accumulate(u, out, scale, 1.0 if k else keep)

    def add_transposed(self, x: Array, out: Array) -> Array:
        for term in self.terms:
            term.add_transposed(x, out)
        return out

    def tocsr(self) -> sparse.csr_array:
        return reduce(lambda total, term: total + term, (term.tocsr() for term in self.terms))


def total(terms: Sequence[Operator]) -> Operator:
    return terms[0] if len(terms) == 1 else Sum(terms)


class Product(Operator):
    """outer·inner. `scratch` is a vector that several products may share."""

    def __init__(self, outer: Operator, inner: Operator, scratch: Array) -> None:
        self.outer, self.inner, self._scratch = outer, inner, scratch
        self.size = outer.size

    def accumulate(self, u: Array, out: Array, scale: float, keep: float) -> None:
        self.inner.accumulate(u, self._scratch, 1.0, 0.0)
        self.outer.accumulate(self._scratch, out, scale, keep)

    def add_transposed(self, x: Array, out: Array) -> Array:
        return self.inner.add_transposed(self.outer.add_transposed(x, np.zeros(x.size)), out)

    def tocsr(self) -> sparse.csr_array:
        return self.outer.tocsr() @ self.inner.tocsr()
