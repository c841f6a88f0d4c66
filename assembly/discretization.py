"""A problem on a grid: its semidiscrete system, its values on the nodes, and its events."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from parabolix.assembly.cells import interface_nodes
from parabolix.assembly.convection import check_rule
from parabolix.assembly.interpolant import Interpolant, interpolant
from parabolix.assembly.jumps.integral import PRODUCTS
from parabolix.assembly.transparent.open_ends import OpenEnds
from parabolix.errors import ProblemError
from parabolix.grids.time.dates import Dates
from parabolix.jit.compilation import Array
from parabolix.operators.reductions import all_finite
from parabolix.operators.system import System
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.calculus.calls import unknown_handle
from parabolix.symbolic.events import after_date
from parabolix.symbolic.form import Form
from parabolix.symbolic.stencils.closures import SIDES
from parabolix.symbolic.stencils.exterior import Exterior


class Options(NamedTuple):
    """What shapes the semidiscrete system on given nodes. The first three are the user's."""

    convection: str = "central"
    averaging: bool = True
    jump_product: str = "auto"
    chains: bool = True
    """Without chains, the grid is continued far beyond each transparent end."""
    cover: tuple[tuple[tuple[int, int], float], ...] = ()
    """Transparent ends, by axis and side, with the points up to which the grid is continued."""
    conserves: bool = False
    """Whether an unknown with a capacity is stepped through the integral of that."""

    def check(self) -> None:
        check_rule(self.convection)
        if self.jump_product not in PRODUCTS:
            raise ProblemError(
                f"Unknown jump_product {self.jump_product!r}. Known: {', '.join(PRODUCTS)}."
            )


@dataclass(eq=False, repr=False, kw_only=True)
class Discretization(System, ABC):
    """The system M·u' = A(t)·u + g(t) of a problem on a grid.

    Its unknowns are the values that no Dirichlet condition fixes, node by node, plus the auxiliary
    unknowns of transparent ends. They are flattened in C order from `shape`. `parts` names the
    terms: one for each axis, "mixed", "jumps" and "shifted". u' is the rate of change along the
    march, so -du/dt for terminal data.

    A nonlinear problem is linearised about `initial`. For a steady problem M is zero.
    """

    _title = "Discretization"

    bound: BoundProblem
    dates: Dates
    open_ends: OpenEnds | None = None

    @property
    def form(self) -> Form:
        return self.bound.form

    @property
    @abstractmethod
    def all_nodes(self) -> Sequence[Array]:
        """The nodes along each axis, with any that continue the grid beyond a transparent end."""

    @property
    def _shown(self) -> tuple[slice, ...]:
        return tuple(
            self.open_ends.shown if self.open_ends else [slice(None)] * len(self.all_nodes)
        )

    @property
    def nodes(self) -> tuple[Array, ...]:
        """The nodes along each axis."""
        return tuple(x[shown] for x, shown in zip(self.all_nodes, self._shown, strict=True))

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """A name for each unknown, and so for each row."""

    @abstractmethod
    def on_nodes(self, u: Array, t: float) -> Array:
        """A vector of unknowns as an array over `all_nodes` for each of the problem's unknowns."""

    @abstractmethod
    def rates(self, u: Array, t: float, unknown: int) -> tuple[Sequence[slice], Array]:
        """A box of the nodes, and there an unknown's rate of change if no bound held it."""

    @abstractmethod
    def store(
        self, u: Array, unknown: int, bound: BoundProblem, expression: sp.Expr, t: float
    ) -> None:
        """Overwrites an unknown's entries of u with an expression, averaged where it is rough."""

    def values(self, u: Any, t: float) -> Array:
        """A vector of unknowns at time t as an array over `nodes`; for a system, one for each."""
        values = self.on_nodes(np.asarray(u, dtype=float), t)[(slice(None), *self._shown)]
        return values if len(values) > 1 else np.asarray(values[0])

    def exterior(self, side: str, axis: int = 0) -> Exterior:
        """The `symbol` and the free `solution` beyond the "low" or "high" transparent end."""
        place = axis, SIDES.index(side) if side in SIDES else -1
        if self.open_ends is None or place not in self.open_ends.outsides:
            raise ProblemError(f"Axis {axis} has no transparent end on the side {side!r}.")
        return self.open_ends.outsides[place].exterior

    def interpolants(self, u: Array, t: float, width: int = 4) -> list[Interpolant]:
        """The interpolant of each unknown."""
        nodes, chained = (
            [x[None] for x in self.all_nodes],
            self.open_ends and self.open_ends.outsides,
        )
        kinks = interface_nodes(self.bound, nodes)
        return [
            interpolant(
                self.form, k, nodes, values[None], width, kinks=kinks, chained=chained or ()
            )
            for k, values in enumerate(self.on_nodes(u, t))
        ]

    def replacements(self, t: float) -> dict[int, sp.Expr]:
        """The unknowns that a date changes, with their new values. The data holds the first."""
        if t not in self.dates.events or t == self.timeline.start:
            return {}
        after = enumerate(after_date(self.form, self.dates.events[t]))
        return {k: value for k, value in after if value != self.form.unknowns[k]}

    def before_date(
        self, t: float, u: Array, handle: Callable[[int], sp.Symbol] = unknown_handle
    ) -> dict[str, Interpolant]:
        """The interpolants of the state before a date, by the names that events call."""
        fields = self.interpolants(u, self.timeline.just_before(t))
        return {handle(k).name: field for k, field in enumerate(fields)}

    def after_events(self, t: float, u: Array) -> Array:
        replacements = self.replacements(t)
        return self.replaced(t, u, replacements, self.before_date(t, u)) if replacements else u

    def replaced(
        self,
        t: float,
        u: Array,
        expressions: Mapping[int, sp.Expr],
        fields: Mapping[str, Interpolant],
    ) -> Array:
        """Overwrites unknowns in u with expressions, which may call the named interpolants."""
        bound = BoundProblem(self.form, {**self.bound.values, **fields})
        for unknown, expression in expressions.items():
            self.store(u, unknown, bound, expression, np.float64(t))
            if not all_finite(u):
                missing = ~np.isfinite(self.on_nodes(u, t)[unknown])
                raise ProblemError(
                    f"The event has no value for {self.form.symbol_map.names[unknown]} at "
                    f"{bound.where(missing, lattice(self.all_nodes), t)}: it needs the solution "
                    "outside the domain, where no condition gives it, or it is not finite. Clamp "
                    "its argument with Max or Min, or widen the domain."
                )
        return u
