"""The convolution kernel of Ehrhardt and Mickens, exact and as a sum of exponentials.

The exact discrete condition for Crank–Nicolson is v₁ⁿ + v₁ⁿ⁻¹ = Σ s⁽ⁿ⁻ᵏ⁾·v₀ᵏ, with v₀ on the end.
"""

from __future__ import annotations

import inspect
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import mpmath
import numpy as np

from parabolix.errors import ProblemError, whole_number
from parabolix.jit.compilation import Array

# mpmath 1.3 takes coefficients from the highest power down, which later versions deprecate.
_ORDER = {"asc": True} if "asc" in inspect.signature(mpmath.polyval).parameters else {}
_WAY = 1 if _ORDER else -1


@dataclass(frozen=True)
class DiscreteKernel:
    """The coefficients s⁽ⁿ⁾ for a row (inward, centre, outward) outside, times the time step.

    `DiscreteKernel.heat(ratio)` is the paper's case, with the mesh ratio Δτ / Δx².
    """

    inward: float
    centre: float
    outward: float

    @classmethod
    def heat(cls, ratio: float) -> DiscreteKernel:
        if not 0 < ratio < math.inf:
            raise ProblemError(f"The mesh ratio must be positive; got {ratio}.")
        return cls(ratio, -2 * ratio, ratio)

    def _series(self, count: int, number: Any, sqrt: Any) -> list[Any]:
        """Σ s⁽ⁿ⁾·xⁿ is (a + b·x + √q(x)) / (2·inward) with q quadratic; √q has a recurrence."""
        inward, centre, outward = map(number, (self.inward, self.centre, self.outward))
        a, b, product = 2 - centre, -2 - centre, 4 * inward * outward
        q0, q1, q2 = a * a - product, 2 * (a * b - product), b * b - product
        root = [sqrt(q0), q1 / (2 * sqrt(q0))]
        for n in range(1, count):
            root.append(
                -((2 * n - 1) * q1 / 2 * root[n] + (n - 2) * q2 * root[n - 1]) / ((n + 1) * q0)
            )
        root[0], root[1] = root[0] + a, root[1] + b
        return [value / (2 * inward) for value in root[:count]]

    def coefficients(self, count: int) -> Array:
        """s⁽⁰⁾ to s⁽ᶜᵒᵘⁿᵗ⁻¹⁾."""
        return np.array(self._series(count, float, math.sqrt))

    def transform(self, z: Any) -> Any:
        """The Z-transform ℓ(z) = v₁ / v₀: the growing root of the scheme's quadratic."""
        w = (2 * (z - 1) / (z + 1) - self.centre) / 2
        root = np.sqrt(w * w - self.inward * self.outward + 0j)
        return np.where(np.abs(w + root) >= np.abs(w - root), w + root, w - root) / self.inward

    def exponentials(self, count: int) -> ExponentialSum:
        """The [count - 1 / count] Padé approximation of s⁽²⁾, s⁽³⁾, …

        The order is reduced until all poles are finite and outside the unit circle.
        """
        return _pade(self, whole_number(count, "The number of exponentials", 1))


@dataclass(frozen=True, eq=False)
class ExponentialSum:
    """s⁽⁰⁾ and s⁽¹⁾ are `first`; from n = 2 on, s⁽ⁿ⁾ = Σ weights·poles⁻ⁿ."""

    first: tuple[float, float]
    weights: Any
    poles: Any

    def coefficients(self, count: int) -> Array:
        tail = (self.weights * self.poles ** -np.arange(2.0, max(count, 2))[:, None]).sum(axis=1)
        return np.concatenate((self.first, tail.real))[:count]

    def transform(self, z: Any) -> Any:
        x = 1 / np.asarray(z)
        ratios = x[..., None] / self.poles
        tail = (self.weights * ratios**2 / (1 - ratios)).sum(axis=-1)
        return (self.first[0] + self.first[1] * x + tail) / (1 + x)

    def rescaled(self, ratio: float, new_ratio: float) -> ExponentialSum:
        """From one mesh ratio of the heat equation to another, without a new Padé computation.

        The kernel depends on z only through (z - 1) / (ratio·(z + 1)), so a Möbius map of z
        carries poles and weights over.
        """
        a, b, q = 1 / ratio + 1 / new_ratio, 1 / ratio - 1 / new_ratio, self.poles
        poles = (q * a - b) / (a - q * b)
        slope = (a * a - b * b) / ((a - q * b) * (q * a - b))
        weights = self.weights * q * slope * (1 + poles) / (1 + q)
        first = DiscreteKernel.heat(new_ratio).coefficients(2)
        return ExponentialSum((first[0], first[1]), weights, poles)


@lru_cache(maxsize=64)
def _pade(kernel: DiscreteKernel, count: int) -> ExponentialSum:
    context = mpmath.mp.clone()
    context.dps = 30 + 3 * count
    series = kernel._series(2 * count + 2, context.mpf, context.sqrt)
    first = (float(series[0]), float(series[1]))
    for order in range(count, 0, -1):
        try:
            top, bottom = context.pade(series[2 : 2 * order + 2], order - 1, order)
            if abs(bottom[-1]) < context.eps**0.75:
                continue
            # Roots in double precision are a good start, once nudged off the real axis.
            rough = np.roots([float(value) for value in bottom[::-1]])
            start = [context.mpc(z) * (1 + 1e-9j * k) for k, z in enumerate(rough, 1)]
            poles = context.polyroots(
                bottom[::_WAY], 2000, extraprec=context.prec, roots_init=start, **_ORDER
            )
        except (ZeroDivisionError, context.NoConvergence):
            continue
        if min(map(abs, poles)) > 1:
            slopes = [
                context.polyval(bottom[::_WAY], q, derivative=True, **_ORDER)[1] for q in poles
            ]
            weights = [
                -context.polyval(top[::_WAY], q, **_ORDER) * q / d
                for q, d in zip(poles, slopes, strict=True)
            ]
            arrays = (np.real_if_close([complex(v) for v in part]) for part in (weights, poles))
            return ExponentialSum(first, *arrays)
    raise ProblemError(
        "No sum of decaying exponentials fits this kernel. Use EhrhardtMickens() or Transparent()."
    )


def satisfies_growth_condition(kernel: DiscreteKernel | ExponentialSum, beta: float = 1.0) -> bool:
    """Whether Re ℓ ≥ 1 on the circle |z| = beta, at 4096 points.

    For the heat equation the solution then grows by at most the factor beta per step.
    """
    if not beta >= 1:
        raise ProblemError(f"beta must be at least 1; got {beta}.")
    z = beta * np.exp(1j * np.pi * (np.arange(4096) + 0.5) / 4096)
    return bool(kernel.transform(z).real.min() >= 1 - 1e-12)
