"""The semidiscrete system M·u' = Σ A_k(t)·u + g(t), as time stepping sees it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, Literal, Protocol

import numpy as np
from scipy import sparse

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator, total
from parabolix.operators.nonlinear import NonlinearOperator

Patches = Sequence[tuple[Any, Any]]
"""A mostly empty vector: pairs of an index into the grid and the values to add there."""
Profiles = Callable[[Array], Array]
"""A few functions of time, in which something is affine, at the start and at the end of each step.

It takes the levels of consecutive steps and gives (functions, 2, steps).
"""


@dataclass(frozen=True, eq=False)
class Part:
    """One term A_k(t)·u + g_k(t)."""

    name: str
    kind: Literal["axis", "mixed", "nonlocal"]
    shape: tuple[int, ...]
    operator: Callable[[float], Operator]
    patches: Callable[[Any], Patches]
    steady: bool
    steady_forcing: bool
    factors: Callable[[float], list[tuple[sparse.csr_array, ...]]] | None = None
    profiles: Profiles | None = None
    forcing_profiles: Profiles | None = None
    steady_in_steps: bool = False
    """Whether the operator stands at its mean throughout each step of a march."""

    def add_forcing(self, t: float, out: Array, scale: float = 1.0) -> None:
        grid = out.reshape(self.shape)
        for index, values in self.patches(t):
            grid[index] += scale * values

    def matrix(self, t: float) -> sparse.csr_array:
        return self.operator(t).tocsr()

    def forcing(self, t: float) -> Array:
        out = np.zeros(math.prod(self.shape))
        self.add_forcing(t, out)
        return out

    def kronecker(self, t: float) -> list[tuple[sparse.csr_array, ...]]:
        """The matrix as a sum of Kronecker products: a tuple of 1-D factors for each."""
        if self.factors is None:
            raise ProblemError(f"The part {self.name} has no Kronecker form; use matrix(t).")
        return self.factors(t)

    def __repr__(self) -> str:
        return f"<{self.kind} part {self.name} on {' × '.join(map(str, self.shape))} unknowns>"


@dataclass
class Bound:
    """An obstacle or a ceiling over the unknowns. Each time interval says whether it is in force.

    It binds only the unknowns in `inside`, a slice for each axis. The solution must clear it
    unaided at the indices in `watched`, each given with the message to raise if it does not.
    """

    values: Callable[[Any], Array]
    steady: bool
    inside: tuple[slice, ...] = ()
    watched: Sequence[tuple[Any, str]] = ()


class StepMeans:
    """Coefficients that are tabulated in time stand, during each step, at their mean over it.

    That keeps second order with no time level on their `knots`, which are sorted.
    """

    def __init__(self, knots: Array) -> None:
        self.knots = knots
        self.samples: tuple[tuple[float, float], ...] = ()
        """The times and weights of the midpoint rule between the knots of the step under way."""

    def enter(self, start: float, end: float) -> None:
        low, high = sorted((start, end))
        inside = self.knots[self.knots.searchsorted(low, "right") : self.knots.searchsorted(high)]
        self.samples = tuple(
            (np.float64((a + b) / 2), (b - a) / (high - low))
            for a, b in pairwise([low, *inside.tolist(), high])
        )

    def leave(self) -> None:
        self.samples = ()

    def of(self, function: Callable[[float], Sequence[Any]], t: float) -> Sequence[Any]:
        """The mean of each of the function's results; outside a march, its results at t."""
        if len(self.samples) < 2:
            return function(self.samples[0][0] if self.samples else t)
        weighted = ([weight * value for value in function(s)] for s, weight in self.samples)
        return [sum(terms) for terms in zip(*weighted, strict=True)]

    def over(self, function: Callable[[Array], Array], levels: Array) -> Array:
        """The means over consecutive steps at once, of a function whose last axis is time."""
        order = 1 if levels[-1] > levels[0] else -1
        rising = levels[::order]
        edges = np.union1d(rising, self.knots[(self.knots > rising[0]) & (self.knots < rising[-1])])
        steps = rising.searchsorted(edges[:-1], "right") - 1
        weights = np.diff(edges) / np.diff(rising)[steps]
        pieces = weights * function((edges[:-1] + edges[1:]) / 2)
        return np.add.reduceat(pieces, edges.searchsorted(rising[:-1]), axis=-1)[..., ::order]


class Memory(Protocol):
    """An algebraic row whose right-hand side depends on all earlier time levels."""

    row: int

    def advance(self, u: Array) -> float:
        """Takes in the latest level and gives the row's forcing at the next."""


@dataclass
class Timeline:
    """The march from `start` to `end`, and the times between that must be time levels.

    Each stop says whether the solution may lose smoothness there, so that damping must restart.
    """

    start: float
    end: float
    stops: Mapping[float, bool]

    def __post_init__(self) -> None:
        self.span, self.direction = abs(self.end - self.start), 1 if self.end >= self.start else -1
        self._sliver = self.direction * min(
            4 * math.ulp(abs(self.start) + abs(self.end)), self.span
        )

    def just_after(self, t: float) -> float:
        """Data may jump at a stop, so each side of it is read a few roundings away."""
        return t + self._sliver

    def just_before(self, t: float) -> float:
        return t - self._sliver


@dataclass(eq=False, repr=False, kw_only=True)
class System:
    """Times are the user's own, and u' is the rate of change along the march.

    So for terminal data u' is -du/dt, and a diffusion has negative eigenvalues either way.
    """

    _title: ClassVar[str] = "System"

    shape: tuple[int, ...]
    parts: Mapping[str, Part]
    initial: Array
    timeline: Timeline
    growth: float = 0.0
    """The largest reaction coefficient, which limits an implicit step."""
    steady_source: bool = True
    jump_rate: float = 0.0
    """The largest rate of jumps, which limits a step that takes them explicitly."""
    algebraic: Sequence[int] = ()
    """Rows where M is zero. They hold at the new time level, whatever the scheme."""
    floor: Bound | None = None
    ceiling: Bound | None = None
    means: StepMeans | None = None
    memories: Sequence[Callable[[], Memory]] = ()
    nonlinear: NonlinearOperator | None = None
    """F in M·u' = F(t, u), for Newton's method. The parts linearise it about `initial`."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def mass(self) -> sparse.dia_array:
        return sparse.diags_array(self._differential())

    def _differential(self) -> Array:
        ones = np.ones(self.size)
        ones[list(self.algebraic)] = 0.0
        return ones

    def _time(self, t: float | None) -> float:
        return self.timeline.start if t is None else t

    def operator(self, t: float | None = None) -> Operator:
        return total([part.operator(self._time(t)) for part in self.parts.values()])

    def matrix(self, t: float | None = None) -> sparse.csr_array:
        """A(t), by default at the start of the march."""
        return self.operator(t).tocsr()

    def forcing(self, t: float | None = None) -> Array:
        """g(t): the source and what the boundary data contribute."""
        out = np.zeros(self.size)
        for part in self.parts.values():
            part.add_forcing(self._time(t), out)
        return out

    def linearised(self, t: float, u: Array, when: float) -> Mapping[str, tuple[Operator, Array]]:
        """Each part's matrix and forcing at t, about u with the fixed values of `when`."""
        return {name: (part.operator(t), part.forcing(t)) for name, part in self.parts.items()}

    def expand(self, u: Array, t: float) -> Array:
        """A vector with the fixed values, as the Newton kernel takes it."""
        assert self.nonlinear is not None
        return self.nonlinear.expand(u, t)

    def after_events(self, t: float, u: Array) -> Array:
        """The state once whatever happens at the stop t has acted. It may overwrite u."""
        return u

    def implicit(self, operator: Operator, scale: float) -> Operator:
        """M - scale·A, except that algebraic rows are not scaled."""
        if not self.algebraic:
            return operator.shifted(-scale, 1.0)
        differential = self._differential()
        return operator.shifted(np.where(differential, -scale, -1.0), differential)

    def step_matrix(self, step: float, theta: float = 0.5, t: float | None = None) -> Any:
        """The sparse matrix that the θ-method solves with, for a step of this size."""
        return self.implicit(self.operator(t), theta * step).tocsr()

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.shape))
        return f"<{self._title}: {shape} unknowns, parts {', '.join(self.parts)}>"


@dataclass(frozen=True)
class Tangent:
    """The derivative w of a system's solution u by a parameter.

    It solves `system`, which has the same matrices, with each part forced besides by its `drivers`:
    the sum of weight·(A·u + g) over them. Where u touches a bound, w equals that bound of `system`.
    `after_events` takes a time, and u and w before that date.

    If the system has a `nonlinear` F, then `forcing` takes a time, u and the name of a part, or
    None for all, and gives the derivative of F by the parameter with u held still. If it has a
    storage, `stored` gives the same derivative of what u stores.
    """

    system: System
    drivers: Mapping[str, Sequence[tuple[float, Part]]]
    after_events: Callable[[float, Array, Array], Array]
    forcing: Callable[[float, Array, str | None], Array] | None = None
    stored: Callable[[Array], Array] | None = None
