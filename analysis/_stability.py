"""A system's eigenvalues against a scheme's stability region."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from scipy import linalg

from parabolix import _plots
from parabolix.analysis._matrix import check_dense, checked_time, eigenvalues
from parabolix.analysis._tracing import UntraceableError, chosen_scheme, refuse_unless_linear, trace
from parabolix.assembly.discretization import Discretization
from parabolix.engine.traits import traits_of
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.obstacle import Exact
from parabolix.symbolic.binding.parameters import as_number
from parabolix.timestepping.intervals import Step
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.schemes.theta import Theta
from parabolix.timestepping.stability import stable_step
from parabolix.timestepping.workspace import Workspace

_LARGEST_STEP_MATRIX = 1000
_LONG_WAVES = np.append(0.01, np.linspace(0, np.pi / 2, 17)[1:])
_ONE = 1 + 1e-12


class Stability:
    """A system, frozen at one time, under the undamped steps of one scheme."""

    def __init__(self, system: Discretization, scheme: Scheme | None, t: float | None) -> None:
        self._t = checked_time(system, t)
        self._system, self._scheme = system, chosen_scheme(scheme, traits_of(system.form, True))
        if system.algebraic and not self._scheme.solves_for_level:
            raise ProblemError(
                f"{type(self._scheme).__name__} cannot impose this system's boundary. Use Theta(), "
                "or Transparent()."
            )

    @cached_property
    def eigenvalues(self) -> Any:
        """The eigenvalues of the semidiscrete matrix, sorted by real part."""
        return eigenvalues(self._system, self._t)

    @cached_property
    def _function(self) -> Callable[..., Any]:
        """The stability function, of one z for each part."""
        kinds = {name: part.kind for name, part in self._system.parts.items()}
        factor, variables = trace(self._scheme, kinds)
        function: Callable[..., Any] = sp.lambdify(variables, factor, cse=True)
        return function

    def _modulus(self, *leading: Any) -> Array:
        """|R| at these z for the first parts, and zero for the rest."""
        rest = [0.0] * (len(self._system.parts) - len(leading))
        with np.errstate(all="ignore"):
            return np.asarray(np.abs(self._function(*leading, *rest) + 0 * leading[0]))

    @cached_property
    def _is_traceable(self) -> bool:
        try:
            return callable(self._function)
        except UntraceableError:
            return False

    @cached_property
    def _is_unsplit(self) -> bool:
        """Whether a step is a function of the whole matrix, so that its eigenvalues decide."""
        z = -0.7 / np.arange(1, len(self._system.parts) + 1) + 0.3j
        return self._is_traceable and math.isclose(self._modulus(*z), self._modulus(z.sum()))

    def _step_moduli(self, size: float) -> Array:
        """The moduli of the eigenvalues of one step, from its effect on each unit vector."""
        system, scheme = self._system, self._scheme
        check_dense(system, _LARGEST_STEP_MATRIX, f"The steps of {type(scheme).__name__}")
        work, step = Workspace(system, Compiled(), Exact()), Step(self._t, self._t, size)
        probe = np.cos(np.arange(system.size))
        inputs = np.vstack([np.zeros(system.size), np.eye(system.size), probe])
        # Large inputs keep their digits when the forcing is subtracted.
        results = np.array([np.array(scheme.step(work, step, 2.0**40 * u)) for u in inputs])
        work.close()
        results = (results[1:] - results[0]) / 2.0**40
        transposed, miss = results[:-1], probe @ results[:-1] - results[-1]
        refuse_unless_linear(scheme, np.abs(miss).max() <= 1e-6 * (1 + np.abs(results).max()))
        return np.asarray(np.abs(linalg.eigvals(transposed)))

    def spectral_radius(self, step: float) -> float:
        """The factor by which a step of this size multiplies the least damped mode."""
        size = _checked_step(step)
        if self._is_unsplit:
            return float(self._modulus(size * self.eigenvalues).max())
        return float(self._step_moduli(size).max())

    @cached_property
    def _long_waves(self) -> list[Any]:
        """For each axis, the symbols of its inner rows without the reaction, at small angles.

        Drift makes the matrix far from normal, and then these grow though no eigenvalue does.
        """
        shape = self._system.shape
        inner = (slice(None), *[slice(1, -1)] * len(shape))
        rows = []
        for part in self._system.parts.values():
            operator = part.operator(self._t)
            operator = getattr(operator, "condensed", operator)
            if part.kind == "axis" and isinstance(operator, Banded):
                lower, _, upper = np.broadcast_to(operator.bands, (3, *operator.shape))[inner]
                rows.append((np.abs(lower + upper).ravel(), np.abs(upper - lower).ravel()))
        damping, turning = np.cos(_LONG_WAVES) - 1, 1j * np.sin(_LONG_WAVES)
        return [np.outer(damping, spread) + np.outer(turning, drift) for spread, drift in rows]

    def _is_stable(self, size: float) -> bool:
        """Modes that grow in the system itself may grow, but no others."""
        waves = [size * wave for wave in self._long_waves] if self._is_traceable else []
        if waves and not (self._modulus(*waves) <= _ONE).all():
            return False
        values = self.eigenvalues
        grows = values.real > 1e-12 * np.abs(values).max()
        if self._is_unsplit:
            others = (np.minimum(values.real, 0) + 1j * values.imag)[~grows]
            return bool((self._modulus(size * others) <= _ONE).all())
        return bool((self._step_moduli(size) > 1 + 1e-7).sum() <= grows.sum())

    @cached_property
    def largest_step(self) -> float:
        """The step from which on the scheme is unstable; infinite if it stays stable.

        For `Theta` it is the limit that `solve` enforces. For other schemes it is searched for, to
        five digits and up to a hundred times the time span.
        """
        system, scheme = self._system, self._scheme
        if isinstance(scheme, Theta) and type(scheme).step is Theta.step and not system.algebraic:
            return stable_step(system, float(scheme.theta), self._t)
        stable, trial = 0.0, 1 / max(float(np.abs(self.eigenvalues).max()), 1e-100)
        while self._is_stable(trial):
            if trial > 100 * system.timeline.span:
                return math.inf
            stable, trial = trial, 2 * trial
        while trial - stable > 1e-6 * trial > 1e-18 * system.timeline.span:
            middle = (stable + trial) / 2
            stable, trial = (middle, trial) if self._is_stable(middle) else (stable, middle)
        return stable

    def plot(self, step: float, ax: Any = None) -> Any:
        """Draws step × eigenvalues over the shaded stability region and returns the axes.

        For a splitting scheme the region is the one that holds along a single axis.
        """
        z = _checked_step(step) * self.eigenvalues
        left, right = 1.1 * min(z.real.min(), -3), 1.1 * max(z.real.max(), 1)
        height = max(1.1 * np.abs(z.imag).max(), (right - left) / 3)
        x, y = np.meshgrid(np.linspace(left, right, 400), np.linspace(-height, height, 400))
        modulus, inside = np.fmin(self._modulus(x + 1j * y), 2), self._modulus(z) <= _ONE
        ax = _plots.axes_or_new(ax)
        ax.contourf(x, y, modulus, levels=[0, 1], colors="C0", alpha=0.2)
        ax.contour(x, y, modulus, levels=[1], colors="C0", linewidths=1)
        for chosen, style, label in ((inside, "k.", "damped"), (~inside, "C3x", "amplified")):
            if chosen.any():
                ax.plot(z.real[chosen], z.imag[chosen], style, label=label)
        ax.set(xlabel="Re(step × eigenvalue)", ylabel="Im(step × eigenvalue)", aspect="equal")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        return f"<Stability of {self._scheme!r} on {self._system.size} unknowns>"


def _checked_step(step: Any) -> float:
    if not as_number(step, "The step") > 0:
        raise ProblemError(f"The step must be positive, whichever way time runs; got {step}.")
    return float(step)


def stability(
    system: Discretization, scheme: Scheme | None = None, t: float | None = None
) -> Stability:
    """The stability of `scheme` on the system from `discretize`, with its matrix frozen at `t`.

    The defaults are the scheme that `solve` would take, and the start of the march.
    """
    return Stability(system, scheme, t)
