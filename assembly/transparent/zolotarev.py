"""The half-infinite grid beyond a transparent end, reduced to a short chain.

Its response to the last node is f(w) = w - √(w² - 1) = (1 - s) / (1 + s), where
s = √((w - 1) / (w + 1)). The best rational approximation of s on [least, 1] interpolates at
Zolotarev's nodes, and makes f a sum of simple poles in (-1, 1) with positive residues. Lanczos
turns that sum into a continued fraction, which is a tridiagonal matrix.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from parabolix.jit.compilation import Array

_BINS_PER_OCTAVE = 4
# The response is needed off the real axis too, where it converges at about this share of the rate.
_RATE_SHARE = 0.62


def chain_length(least: float, tol: float) -> int:
    nodes = math.log(1 / tol) * 2 * math.log(4 / least) / (_RATE_SHARE * math.pi**2)
    return max(2, math.ceil((nodes + 1) / 2))


def chain(least: float, length: int) -> tuple[Array, Array]:
    """Diagonal and squared off-diagonal of 1 - J, where 2·f(w) ≈ (w - J)⁻¹ at entry (0, 0).

    `least` is rounded down to a coarse scale, so that nearly every solve finds its chain ready.
    """
    return _chain(math.floor(_BINS_PER_OCTAVE * math.log2(min(least, 0.9))), length)


@lru_cache(maxsize=1024)
def _chain(bin_number: int, length: int) -> tuple[Array, Array]:
    from scipy.linalg import hessenberg
    from scipy.special import ellipj, ellipkm1

    least = 2.0 ** (bin_number / _BINS_PER_OCTAVE)
    count = 2 * length - 1
    # dn is accurate on the first half of its period; the rest follows by symmetry.
    upper = ellipj((np.arange(length) + 0.5) / count * ellipkm1(least**2), 1 - least**2)[2]
    # s = 1 thrice: twice so that the first unknown is the next grid node, once from (1 + s).
    nodes = np.concatenate((upper, least / upper[:-1], [1.0, 1.0, 1.0]))
    # The poles lie at s = i·y, where the phase Σ atan(y / node) passes a multiple of π.
    low, high = np.full(length, math.log(least) - 20), np.full(length, 20.0)
    for _ in range(60):
        middle = (low + high) / 2
        y = np.exp(middle)
        beyond = np.arctan(y[:, None] / nodes).sum(axis=1) > math.pi * np.arange(1, length + 1)
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    residues = y**2 / (1 + y**2) ** 3 / (nodes / (nodes**2 + y[:, None] ** 2)).sum(axis=1)
    arrow = np.diag(np.concatenate(([0.0], 2 * y**2 / (1 + y**2))))
    arrow[0, 1:] = arrow[1:, 0] = np.sqrt(residues / residues.sum())
    # Householder's reduction of this arrow is Lanczos without its loss of orthogonality.
    reduced = hessenberg(arrow)
    return reduced.diagonal()[1:].copy(), reduced.diagonal(-1)[1:] ** 2
