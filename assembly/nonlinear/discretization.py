"""General problem + grid → semidiscrete system."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from parabolix.assembly.averaging import sample
from parabolix.assembly.cells import interfaces, joined_at_seam, on_nodes
from parabolix.assembly.discretization import Discretization, Options
from parabolix.assembly.fields import Field, PiecewiseField
from parabolix.assembly.nonlinear.nodal import MIXED, SHIFTED, NodalOperator
from parabolix.errors import ProblemError
from parabolix.grids.time.dates import NOTHING, EventSchedule
from parabolix.jit.compilation import Array
from parabolix.operators.base import Sparse
from parabolix.operators.system import Part
from parabolix.symbolic.actions import AFTER, Holding, after_date, unknowns_of
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.calculus.calls import unknown_handle
from parabolix.symbolic.calculus.kinks import kinks_along
from parabolix.symbolic.components import jets_in
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.parsing.equation import STEPS


@once_per_form
def _capacities(form: Form) -> list[sp.Expr | None]:
    """Each unknown's mass, if that jumps in space."""
    assert form.general is not None
    masses = (component.balance.mass for component in form.general.components)
    return [
        mass if any(s.has(*form.space) for s in mass.atoms(*STEPS)) and not jets_in(mass) else None
        for mass in masses
    ]


class _Parts(Mapping[str, Part]):
    """The system linearised about its initial state. A march seldom asks for it."""

    def __init__(self, system: GeneralDiscretization) -> None:
        self._nodal, self._shape = system.nodal, system.shape
        self._at = lru_cache(2)(
            np.errstate(all="ignore")(lambda t: system.nodal.linearised(t, system.initial, t))
        )

    @cached_property
    def _parts(self) -> dict[str, Part]:
        kinds: Any = {MIXED: "mixed", SHIFTED: "nonlocal"}
        return {
            name: Part(
                name,
                "axis" if k < self._nodal.dimension else kinds[name],
                self._shape,
                operator=lambda t, name=name: Sparse(self._at(t)[name][0]),  # type: ignore[misc]
                patches=lambda t, name=name: [(..., self._at(t)[name][1].reshape(self._shape))],  # type: ignore[misc]
                steady=self._nodal.tapes.is_autonomous,
                steady_forcing=self._nodal.tapes.is_autonomous,
            )
            for k, name in self._nodal.part_names.items()
        }

    def __getitem__(self, name: str) -> Part:
        return self._parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)


class GeneralDiscretization(Discretization):
    """The system M·u' = F(t, u), whose `matrix` and `forcing` linearise F about `initial`.

    The unknowns are listed node by node. For a steady problem M is zero.
    """

    def __init__(self, schedule: EventSchedule, nodes: Sequence[Array], options: Options) -> None:
        self.dates, self._averaged = schedule.dates(), options.averaging
        self.timeline, self.form = self.dates.timeline, schedule.form
        self.bound = BoundProblem(schedule.form, schedule.members.values)
        self.nonlinear = self.nodal = nodal = NodalOperator(self.bound, nodes, self.timeline)
        nodal.load(schedule.members, options.convection)
        is_free = ~nodal.is_fixed[0]
        box = tuple(
            int(np.moveaxis(is_free, k, 0).reshape(n, -1).any(axis=1).sum())
            for k, n in enumerate(nodal.shape)
        )
        self.shape = box if math.prod(box) == nodal.free.size else (nodal.free.size,)
        self.initial = self._initial()
        self.parts = _Parts(self)
        if not self.form.is_steady:
            nodal.inspect(
                self.timeline.just_after(self.timeline.start), self.initial, is_first=True
            )

    @cached_property
    def algebraic(self) -> Sequence[int]:  # type: ignore[override]
        return np.flatnonzero(self.nodal.is_algebraic).tolist()

    @property
    def nodes(self) -> tuple[Array, ...]:
        return tuple(self.nodal.nodes)

    def values(self, u: Any, t: float) -> Array:
        """A vector of unknowns at time t as an array over `nodes`; for a system, one for each."""
        values = self.on_nodes(np.asarray(u, dtype=float), t)
        return values if len(values) > 1 else np.asarray(values[0])

    def on_nodes(self, u: Array, t: float) -> Array:
        return self.nodal.on_all_nodes(self.nodal.expand(u, t))

    @cached_property
    def labels(self) -> list[str]:
        nodal, is_alone = self.nodal, len(self.form.symbol_map.unknowns) == 1
        unknowns, *indices = np.unravel_index(nodal.free, nodal.is_fixed.shape)
        columns = [
            [f"{name} = {x:.6g}" for x in nodes[index]]
            for name, nodes, index in zip(self.form.space, nodal.nodes, indices, strict=True)
        ]
        names = [self.form.symbol_map.unknowns[k].name for k in unknowns]
        return [", ".join(parts[is_alone:]) for parts in zip(names, *columns, strict=True)]

    def exterior(self, side: str, axis: int = 0) -> Any:
        raise ProblemError(f"Axis {axis} has no transparent end on the side {side!r}.")

    def matrix(self, t: float | None = None) -> sparse.csr_array:
        """The Jacobian of F at `initial`."""
        return sparse.csr_array(super().matrix(t))

    def replacements(self, t: float, before: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
        """The unknowns once the date t has acted, which may hold `AFTER`."""
        holding = self.nodal.holding(t)
        opening = holding & ~self.nodal.holding(self.timeline.just_before(t))
        if t != self.timeline.end:
            # After an event the ceiling is that of the steps to come, so none if its window closes.
            holding[:, 1] &= self.nodal.holding(self.timeline.just_after(t))[:, 1]
        flags: list[Holding] = [tuple(map(tuple, each.tolist())) for each in (holding, opening)]
        return after_date(self.form, before, self.dates.events.get(t, NOTHING).events, *flags)

    def with_fields(self, t: float, fields: Sequence[Callable[..., Any]]) -> BoundProblem:
        """The parameters, and what `replacements` read."""
        after = t if t == self.timeline.end else self.timeline.just_after(t)
        named = {unknown_handle(k).name: field for k, field in enumerate(fields)}
        return BoundProblem(
            self.form, {**self.bound.values, AFTER.name: np.float64(after), **named}
        )

    def _sampled(self, bound: BoundProblem, expression: sp.Expr, unknown: int, t: float) -> Array:
        nodal, capacity = self.nodal, _capacities(self.form)[unknown]
        read = partial(sample, bound, nodes=nodal.nodes, t=np.float64(t), averaged=self._averaged)
        values = read(expression)
        if capacity is not None:
            # Two materials that share a cell count by the heat that each holds.
            weighted = read(capacity * expression) / read(capacity)
            values = np.where(np.isfinite(weighted), weighted, values)
        for axis in np.flatnonzero(nodal.cyclic).tolist():
            values = joined_at_seam(values, nodal.nodes[axis], axis)
        return values

    def _initial(self) -> Array:
        nodal, t = self.nodal, self.timeline.start
        data = tuple(component.data for component in nodal.general.components)
        if not self.dates.events.get(t, NOTHING).events:
            expressions = data
        elif any(each.has(sp.DiracDelta) for each in data):
            raise ProblemError("Data with DiracDelta cannot meet an event on the first date.")
        else:
            expressions = self.replacements(t, data)
        bound, values = self.with_fields(t, ()), np.empty(nodal.is_fixed.shape)
        what = (
            "guess"
            if self.form.is_steady
            else ("initial data", "terminal data")[self.form.direction < 0]
        )
        for k, (own, expression) in enumerate(zip(values, expressions, strict=True)):
            own[:] = self._sampled(bound, expression, k, t)
            self._continue_to_free_ends(own, k)
            own[nodal.is_fixed[k]] = 0.0
            bound.finite(own, data[k], nodal.coordinates, t, f"The {what} of {nodal.name(k)}")
        return self._limited(nodal.gather(values), t)

    def _continue_to_free_ends(self, values: Array, unknown: int) -> None:
        """A utility such as log(x) is infinite at x = 0, which the process never reaches."""
        for axis, ends in enumerate(self.nodal.general.components[unknown].ends):
            for side in (k for k, end in enumerate(ends) if end.kind == "free"):
                lines, x = (
                    values.swapaxes(axis, 0)[:: 1 - 2 * side],
                    self.nodes[axis][:: 1 - 2 * side],
                )
                line = lines[1] + (lines[1] - lines[2]) * (x[0] - x[1]) / (x[1] - x[2])
                lines[0] = np.where(np.isinf(lines[0]), line, lines[0])

    def _limited(self, u: Array, t: float) -> Array:
        """Within the limits of the date, and of the step that follows it."""
        for when in (t, self.timeline.just_after(t))[t in self.dates.events :]:
            if (limits := self.nodal.limits(when)) is not None:
                u = u.clip(*limits)
        return u

    def after_events(self, t: float, u: Array) -> Array:
        if t == self.timeline.start:
            return u
        nodal, before = self.nodal, unknowns_of(self.form)
        if t in self.dates.events and (after := self.replacements(t, before)) != before:
            values = nodal.expand(u, earlier := self.timeline.just_before(t))
            fields = [
                self.field_of(k, nodal.on_all_nodes(own), earlier)
                for k, own in enumerate(values.copy())
            ]
            for k in (k for k, expression in enumerate(after) if expression != before[k]):
                values[k] = self._sampled(self.with_fields(t, fields), after[k], k, t)
                if (missing := ~(np.isfinite(values[k]) | nodal.is_fixed[k])).any():
                    raise ProblemError(
                        f"The event has no value for {nodal.name(k)} at {nodal.where(missing, t)}: "
                        "it needs the solution outside the domain, where no condition gives it, or "
                        "it is not finite. Clamp its argument with Max or Min, or widen the domain."
                    )
            u = nodal.gather(values)
        return self._limited(u, t)

    def kinks(self, unknown: int, values: Array, t: float) -> list[Array]:
        """Along each axis, the nodes that no interpolation may reach across."""
        found = [
            on_nodes(interfaces(self.bound, k), x) if self.form.breakpoints else x[:0]
            for k, x in enumerate(self.nodes)
        ]
        limits = self.nodal.limit_values(t)
        if limits is not None and self.nodal.dimension == 1:
            (x,), space = self.nodes, self.form.space
            for side, own in enumerate(self.nodal.on_all_nodes(limits[:, unknown])):
                if limit := self.nodal.limit(unknown, side):
                    points = self.bound.constants(
                        kinks_along(limit.expression, space[0], self.form.variables)[0]
                    )
                    found[0] = np.union1d(
                        found[0], np.intersect1d(on_nodes(np.array(points), x), x[own == values])
                    )
        return found

    def field_of(
        self, unknown: int, values: Array, t: float, width: int = 4, margin: float = 0.0
    ) -> Field | PiecewiseField:
        """From values on all nodes. It is trusted so many cells past its ends."""
        ends = self.nodal.general.components[unknown].ends
        field = Field(
            self.nodes,
            np.ascontiguousarray(values),
            self.nodal.cyclic,
            [(low.kind == "straight", high.kind == "straight") for low, high in ends],
            [
                (x[0] - share * (x[1] - x[0]), x[-1] + share * (x[-1] - x[-2]))
                for x, is_cyclic in zip(self.nodes, self.nodal.cyclic, strict=True)
                for share in [margin * (not is_cyclic)]
            ],
            width,
        )
        kinks = self.kinks(unknown, values, t)
        return PiecewiseField(field, kinks) if any(each.size for each in kinks) else field
