"""The methods for an obstacle, behind one interface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import numpy as np

from parabolix.errors import ProblemError, SolverError, whole_number
from parabolix.jit.compilation import Array
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator
from parabolix.operators.bordered import Bordered
from parabolix.solvers.compiled import Compiled
from parabolix.solvers.protocol import Backend, Statistics
from parabolix.solvers.scipy_backend import check_tolerance
from parabolix.solvers.sor import SOR
from parabolix.solvers.tridiagonal import complementarity, twisted


class Solving(Protocol):
    """What a method may use of the march that calls it."""

    backend: Backend
    statistics: Statistics

    def solve_with(self, matrix: Operator, rhs: Array, guess: Array) -> Array:
        """One linear solve through the backend; it may overwrite `rhs`."""


class Reductions:
    """What an iteration asks of a whole vector. A backend that spreads vectors overrides it."""

    def count(self, values: Any) -> int:
        return int(values.size)

    def largest(self, values: Any) -> float:
        return float(np.max(values))

    def fingerprint(self, flags: Any) -> int:
        return hash(flags.tobytes())


def _reductions(work: Solving) -> Reductions:
    return work.backend if isinstance(work.backend, Reductions) else Reductions()


class ObstacleMethod:
    """Base of every way to keep the solution above an obstacle, and below a ceiling."""


class Complementarity(ObstacleMethod, ABC):
    """A method that takes the place of a step's linear solve."""

    @abstractmethod
    def solve(
        self, work: Solving, matrix: Operator, rhs: Array, floor: Array, guess: Array
    ) -> Array:
        """The x with min(matrix·x - rhs, x - floor) = 0."""


@dataclass(frozen=True)
class ExplicitPayoff(ObstacleMethod):
    """A free step, then the maximum with the obstacle. First order in time."""


@dataclass(frozen=True)
class IkonenToivanen(ObstacleMethod):
    """A free step that carries the last multiplier, then an update of both. Any scheme."""


@dataclass(frozen=True)
class StagedMultiplier(IkonenToivanen):
    """The default under ADI: the same update after the predictor too.

    The corrector then carries a multiplier of its own step, and not one that lags by a step.
    """


def _tiny(rhs: Array) -> float:
    return complementarity.NEGLIGIBLE * float(np.abs(rhs).max())


def _is_line(matrix: Operator) -> bool:
    return (
        isinstance(matrix, Banded)
        and matrix.shape == (matrix.size,)
        and matrix.size >= twisted.SMALLEST
        and not matrix.cyclic
    )


def _on_one_line(
    name: str, method: Callable[[Array, Array, Array], Array], matrix: Any, rhs: Array, floor: Array
) -> Array:
    """Runs a tridiagonal method, on the condensed system if the matrix has a border."""
    if isinstance(matrix, Bordered):
        return matrix.solve(
            lambda b: _on_one_line(name, method, matrix.condensed, b, floor[matrix.core]), rhs
        )
    if not _is_line(matrix):
        raise ProblemError(
            f"{name} needs one tridiagonal system of at least {twisted.SMALLEST} unknowns: one "
            "dimension, not periodic, no implicit jumps. Use PolicyIteration() instead."
        )
    return method(matrix.bands, rhs, floor)


class _OneFront(Complementarity):
    """A sweep that assumes one exercise interval at an end; its result is checked."""

    @abstractmethod
    def _sweep(self, *arguments: Any) -> None: ...

    def solve(
        self, work: Solving, matrix: Operator, rhs: Array, floor: Array, guess: Array
    ) -> Array:
        name = type(self).__name__

        def from_either_end(bands: Array, rhs: Array, floor: Array) -> Array:
            x, ratios, tiny = np.empty_like(rhs), np.empty_like(rhs), _tiny(rhs)
            for mode in (m for m in range(4) if complementarity.is_worth_trying(bands, floor, m)):
                self._sweep(bands, rhs, floor, x, ratios, mode)
                work.statistics.obstacle_iterations += 1
                np.maximum(x, floor, out=x)
                if complementarity.is_solution(bands, rhs, floor, x, 1e6 * tiny):
                    return x
            raise ProblemError(
                f"{name} is not valid here: it needs an exercise region that is one interval "
                "touching an end, and an M-matrix. Leave out obstacle_method=."
            )

        return _on_one_line(name, from_either_end, matrix, rhs, floor)


@dataclass(frozen=True)
class BrennanSchwartz(_OneFront):
    """One elimination with projection, from whichever end is right."""

    def _sweep(self, *arguments: Any) -> None:
        complementarity.brennan_schwartz(*arguments)


@dataclass(frozen=True)
class FrontTracking(_OneFront):
    """Han and Wu's search for the front during back substitution."""

    def _sweep(self, *arguments: Any) -> None:
        complementarity.front_tracking(*arguments)


@dataclass(frozen=True)
class Cryer(Complementarity):
    """Starts on the obstacle and releases nodes until none is held down. M-matrices only."""

    def solve(
        self, work: Solving, matrix: Operator, rhs: Array, floor: Array, guess: Array
    ) -> Array:
        def release(bands: Array, rhs: Array, floor: Array) -> Array:
            x = np.where(np.isfinite(floor), floor, 0.0)
            space = np.empty((complementarity.WORK_ROWS, x.size))
            solves = complementarity.policy_iteration(bands, rhs, floor, x, space, _tiny(rhs), True)
            if not solves:
                raise ProblemError(
                    'Cryer needs an M-matrix, which this is not. Try convection="mixed", or leave '
                    "out obstacle_method=."
                )
            work.statistics.obstacle_iterations += solves
            return x

        return _on_one_line("Cryer", release, matrix, rhs, floor)


@dataclass(frozen=True, kw_only=True)
class PolicyIteration(Complementarity):
    """Howard's method: exact, for any matrix and through any backend."""

    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.max_iterations is not None:
            whole_number(self.max_iterations, "max_iterations", 1)

    def solve(
        self, work: Solving, matrix: Operator, rhs: Array, floor: Array, guess: Array
    ) -> Array:
        whole = _reductions(work)
        limit = self.max_iterations or min(whole.count(rhs) + 2, 5000)
        tiny = complementarity.NEGLIGIBLE * whole.largest(np.abs(rhs))
        x, pinned = guess, guess <= floor
        seen = set()
        for _ in range(limit):
            work.statistics.obstacle_iterations += 1
            system = matrix.shifted(1.0 - pinned, 1.0 * pinned)
            x = work.solve_with(system, np.where(pinned, floor, rhs), x)
            residual = matrix @ x - rhs
            # Ties are settled at the accuracy that this backend's solve really reached.
            noise = 4 * whole.largest(np.abs(np.where(pinned, x - floor, residual))) + tiny
            chosen = np.where(pinned, residual >= -noise, x < floor - noise)
            if not whole.largest(chosen != pinned):
                return np.where(pinned, floor, np.maximum(x, floor))
            seen.add(whole.fingerprint(pinned))
            if whole.fingerprint(chosen) in seen:
                break
            pinned = chosen
        raise SolverError(
            f"Policy iteration did not settle on an exercise region in {len(seen)} iterations. "
            'Take smaller steps, or convection="mixed" for an M-matrix.'
        )


@dataclass(frozen=True)
class Exact(Complementarity):
    """The default: Brennan–Schwartz where that is valid, and policy iteration where it is not."""

    def solve(
        self, work: Solving, matrix: Operator, rhs: Array, floor: Array, guess: Array
    ) -> Array:
        if isinstance(work.backend, Compiled) and isinstance(matrix, Banded) and _is_line(matrix):
            x, space = np.empty_like(rhs), np.empty((complementarity.WORK_ROWS, rhs.size))
            solves, _ = complementarity.solve_exactly(
                matrix.bands, rhs, floor, x, space, _tiny(rhs), 0
            )
            work.statistics.obstacle_iterations += solves
            if solves:
                return x
        return PolicyIteration().solve(work, matrix, rhs, floor, guess)


@dataclass(frozen=True)
class Penalty(Complementarity):
    """Adds `factor` to the diagonal wherever the iterate is below the obstacle."""

    factor: float = 1e6
    _: KW_ONLY
    tol: float = 1e-8
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        if not 1 <= self.factor <= 1e14:
            raise ProblemError(f"Penalty needs a factor from 1 to 1e14; got {self.factor}.")
        check_tolerance(self.tol, "Penalty")
        whole_number(self.max_iterations, "max_iterations", 1)

    def solve(
        self, work: Solving, matrix: Operator, rhs: Array, floor: Array, guess: Array
    ) -> Array:
        x, below, whole = guess, guess < floor, _reductions(work)
        for _ in range(self.max_iterations):
            work.statistics.obstacle_iterations += 1
            # Rows are scaled back, or the penalty would swamp an iterative backend's residual.
            weight = 1 / (1 + self.factor * below)
            system = matrix.shifted(weight, 1 - weight)
            target = weight * rhs + (1 - weight) * np.where(below, floor, 0.0)
            last, x = x, work.solve_with(system, target, x)
            # A penalised node is below by its residual / factor, which rounding may hide.
            was_below, below = below, np.where(below, matrix @ x > rhs, x < floor)
            unit = min(1.0, whole.largest(np.abs(x))) or 1.0
            change = np.abs(x - last) / np.maximum(np.abs(x), unit)
            if not whole.largest(below != was_below) or whole.largest(change) < self.tol:
                return x
        raise SolverError(
            f"The penalty iteration did not converge in {self.max_iterations} iterations. Take "
            "smaller steps, or raise max_iterations."
        )


@dataclass(frozen=True)
class ProjectedSOR(Complementarity):
    """Cryer's projected over-relaxation; the arguments are those of `SOR`."""

    omega: float | None = SOR.omega
    _: KW_ONLY
    tol: float = SOR.tol
    max_iterations: int = SOR.max_iterations

    def __post_init__(self) -> None:
        SOR(**vars(self))

    def solve(
        self, work: Solving, matrix: Operator, rhs: Array, floor: Array, guess: Array
    ) -> Array:
        if isinstance(matrix, Bordered):
            core = matrix.core
            return matrix.solve(
                lambda b: self.solve(work, matrix.condensed, b, floor[core], guess[core]), rhs
            )
        relaxation = SOR(**vars(self)).prepare(matrix)
        x = relaxation.solve(rhs, guess, floor)
        work.statistics.obstacle_iterations += relaxation.iterations
        return x
