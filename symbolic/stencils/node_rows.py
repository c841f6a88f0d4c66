"""Any problem as tapes: the rate at a node, its Jacobian, and what must be watched."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any, NamedTuple

import sympy as sp

from parabolix.symbolic.calculus.capacity import capacity_of
from parabolix.symbolic.calculus.kinks import powers_in, switches
from parabolix.symbolic.calculus.selections import Same, Where, largest
from parabolix.symbolic.codegen.code import Code, CodeWithInputs
from parabolix.symbolic.codegen.tapes import Program, Tape
from parabolix.symbolic.components import Balance, Component, derivatives_in, jet, jets_in
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.frozen import speed_of
from parabolix.symbolic.parsing.balances import BRANCH
from parabolix.symbolic.parsing.point_masses import Delta, read_delta
from parabolix.symbolic.stencils.differences import Differences, Offset, Zone, cell
from parabolix.symbolic.stencils.guards import guards_of, holds_only_values
from parabolix.symbolic.stencils.node_rates import DIFFUSION, GROWTH, NodeRate, has_control
from parabolix.symbolic.stencils.policies import RATE, Outcome
from parabolix.symbolic.stencils.positivity import restoring
from parabolix.symbolic.stencils.volumes import Volumes

BASE = "base"
_TINY = 1e-100


class ZoneRows(NamedTuple):
    """The rows of the machine in which a zone's results lie. Lists run over the unknowns."""

    zone: Zone
    rates: list[int]
    entries: list[tuple[int, int, int]]
    """For each entry of the Jacobian: the unknown, the input it is taken by, and the row."""
    growths: list[int]
    floors: list[int]
    ceilings: list[int]
    drivers: list[list[tuple[int, int, int]]]
    """For each parameter and unknown, the derivatives of the rate, the floor and the ceiling."""
    watched: list[int]
    guards: list[int]
    zero: int
    details: list[int]
    """The rows that hold the details once the zone's third tape has run."""
    is_replaced: list[bool]
    """Whether a condition stands in place of the equation."""
    is_algebraic: list[bool]


class NodeProgram(NamedTuple):
    """Each zone has three tapes: for what is fixed, for a step, and for the details.

    The inputs are the `taps`, the shifted values, the jump integrals, the `Cell` of each axis and
    the `deltas`.
    """

    program: Program
    zones: list[ZoneRows]
    taps: list[tuple[int, Offset]]
    deltas: list[Delta]
    watched: list[tuple[int, Any]]
    """What must not turn negative: the unknown, and the key in its outcome."""
    guards: list[int]
    """The kind of each guard of Newton's method."""
    details: list[tuple[int, Hashable]]
    """What checks and policies read, in the same way."""
    has_moving_details: bool
    has_moving_jacobian: bool
    is_smooth: bool
    is_autonomous: bool


class _Equation:
    """One unknown's balance, made safe to evaluate."""

    def __init__(self, form: Form, code: Code, unknown: int, balance: Balance, convection: str):
        self._code, self._unknown, self.bases = code, unknown, dict[sp.Expr, None]()
        fluxes = tuple(flux._replace(flux=self._safe(flux.flux)) for flux in balance.fluxes)
        rest = self._safe(balance.rest)
        rest += restoring(form.equations, unknown, form.variables, form.bounds)
        self.guards = guards_of(balance, unknown, len(form.space))
        self._balance = balance._replace(fluxes=fluxes, rest=rest)
        self._node = NodeRate(form, code, unknown, self._balance, convection)
        signed: Outcome = {(BASE, base): base for base in self.bases}
        self.outcome: Outcome = self._node.outcome | signed
        self.watched: list[Hashable] = [
            *((DIFFUSION, axis, unknown) for axis in sorted(self._node.moving)),
            *signed,
        ]

    def _safe(self, expression: sp.Expr) -> sp.Expr:
        """An iterate may dip below zero, where a root has no value. The base is watched instead."""
        clipped = {}
        for power, taken in powers_in(expression):
            base, exponent = power.args
            is_value = holds_only_values(base, expression)
            if is_value and not (exponent.is_integer or base.is_nonnegative or jets_in(exponent)):
                is_whole = Same(sp.floor(exponent), exponent)
                # A branch that a slope or a control chooses may be taken anywhere.
                taken = taken if holds_only_values(taken * base, expression) else sp.S.One
                self.bases[Where(is_whole, 0, taken * base)] = None
                clipped[power] = Where(is_whole, base, largest([base, _TINY])) ** exponent
        return expression.xreplace(clipped)

    def rate(self, differences: Differences) -> sp.Expr:
        volumes, total = Volumes(self._code, differences, self._unknown, self._balance), 0
        for flux in self._balance.fluxes:
            drift = speed_of(flux.flux, self._unknown, flux.axis)
            is_left = self._balance.rest.has(jet(self._unknown, flux.axis, flux.axis))
            total += volumes.divergence(flux, None if is_left else self._node.upwinding(drift))
        return self._code.let(self.outcome[RATE] + total)


def replacement_of(differences: Differences, unknown: int) -> tuple[sp.Expr, bool] | None:
    """What a condition puts in place of the equation, and whether that is algebraic."""
    axes = [k for k in range(len(differences.zone)) if not differences.ghost_weights(unknown, k)]
    closures = [closure for k in axes[::-1] if (closure := differences.closure(unknown, k))]
    for kind in ("value", "relation", "rate"):
        for closure in (each for each in closures if each.kind == kind):
            return closure.expression - int(kind == "value") * jet(unknown), kind != "rate"
    return None


def _zones(components: Sequence[Component]) -> list[Zone]:
    sides = ([None] if low.kind == "periodic" else [0, None, 1] for low, _ in components[0].ends)
    return list(product(*sides))


def _limits(component: Component) -> tuple[sp.Expr, sp.Expr]:
    floor, ceiling = component.floor, component.ceiling
    return floor.expression if floor else -sp.oo, ceiling.expression if ceiling else sp.oo


@once_per_form
def node_program(
    form: Form,
    convection: str,
    conserves: bool,
    names: Sequence[str],
    functions: Sequence[str],
    parameters: tuple[sp.Symbol, ...],
) -> NodeProgram:
    """`parameters` are those by which the tapes also differentiate.

    If it `conserves`, the rate of an unknown with a `Capacity` is that of its integral.
    """
    equations, code = form.equations, Code()
    components, everything = equations.components, sp.Tuple(*equations.terms, *equations.conditions)
    deltas = {
        delta: read_delta(delta, form.variables)
        for delta in sorted(everything.atoms(sp.DiracDelta), key=sp.default_sort_key)
    }
    hats = {delta: sp.Symbol(f"<hat {k}>", real=True) for k, delta in enumerate(deltas)}
    spread = {delta: deltas[delta].scale * hat for delta, hat in hats.items()}
    rows = []
    for k, (balance, *_) in enumerate(components):
        if conserves and (capacity := capacity_of(form, k)):
            balance = balance._replace(mass=capacity.factor)
        balance = balance._replace(rest=balance.rest.xreplace(spread))
        rows.append(_Equation(form, code, k, balance, convection))
    is_monotone = [has_control(c.balance) or convection in ("upwind", "mixed") for c in components]
    taps: dict[tuple[int, Offset], sp.Symbol] = {}
    drafts = []
    for zone in _zones(components):
        differences = Differences(form, code, zone, taps, convection, is_monotone)
        replaced = [replacement_of(differences, k) for k in range(len(components))]
        rates = [
            code.let(own[0]) if own else equation.rate(differences)
            for equation, own in zip(rows, replaced, strict=True)
        ]
        outcomes = [value for equation in rows for value in equation.outcome.values()]
        used = sp.Tuple(*code.definitions.values(), *rates, *outcomes).free_symbols
        drafts.append((zone, replaced, rates, differences.meanings(used)))
    state = [*taps.values(), *equations.nonlocal_symbols]
    grid = [*(symbol for k in range(len(form.space)) for symbol in cell(k)), *hats.values()]
    watched = [(k, key) for k, equation in enumerate(rows) for key in equation.watched]
    guards = {expression: kind for each in rows for expression, kind in each.guards.items()}
    details = [
        (k, key)
        for k, equation in enumerate(rows)
        for key in equation.outcome
        if key not in (RATE, GROWTH) and not str(key).startswith(BRANCH)
    ]
    floors, ceilings = zip(*map(_limits, components), strict=True)
    tapes: list[Tape] = []
    zones, has_moving_jacobian = [], False
    for zone, replaced, rates, meanings in drafts:
        routine, zero = CodeWithInputs(code, meanings, state, grid, form.time), sp.S.Zero
        entries = [
            (k, *item) for k, rate in enumerate(rates) for item in routine.gradient(rate).items()
        ]
        # Where a condition replaces the equation, nothing is asked of the equation's terms.
        outcomes = [{} if own else e.outcome for e, own in zip(rows, replaced, strict=True)]
        growths = [outcome.get(GROWTH, zero) for outcome in outcomes]
        signs = [outcomes[k].get(key, zero) for k, key in watched]
        asked = [outcomes[k].get(key, sp.nan) for k, key in details]
        slopes = [slope for *_, slope in entries]
        drivers = [
            [
                [routine.gradient(value, parameters).get(parameter, zero) for value in triple]
                for triple in zip(rates, floors, ceilings, strict=True)
            ]
            for parameter in parameters
        ]
        outputs = [
            zero,
            *rates,
            *slopes,
            *growths,
            *floors,
            *ceilings,
            *signs,
            *guards,
            *sp.flatten(drivers),
        ]
        own, (step, detailed) = routine.tapes(outputs, asked)
        has_moving_jacobian |= any(map(routine.is_moving, [*slopes, *growths]))
        tapes += own
        zones.append(
            ZoneRows(
                zone=zone,
                rates=[step[value] for value in rates],
                entries=[(k, state.index(symbol), step[slope]) for k, symbol, slope in entries],
                growths=[step[value] for value in growths],
                floors=[step[value] for value in floors],
                ceilings=[step[value] for value in ceilings],
                drivers=[[(step[a], step[b], step[c]) for a, b, c in each] for each in drivers],
                watched=[step[value] for value in signs],
                guards=[step[value] for value in guards],
                zero=step[zero],
                details=[detailed[value] for value in asked],
                is_replaced=[own is not None for own in replaced],
                is_algebraic=[
                    own[1] if own else c.balance.is_algebraic
                    for c, own in zip(components, replaced, strict=True)
                ],
            )
        )
    is_kinked = any(derivatives_in(switch) for switch in switches(everything))
    return NodeProgram(
        program=Program(tapes, [form.time.name, *names], functions),
        zones=zones,
        taps=list(taps),
        deltas=list(deltas.values()),
        watched=watched,
        guards=list(guards.values()),
        details=details,
        has_moving_details=any(tape.outputs for tape in tapes[2::3]),
        has_moving_jacobian=has_moving_jacobian,
        is_smooth=not (equations.limits or is_kinked or everything.has(Optimum)),
        is_autonomous=not sp.Tuple(everything, *floors, *ceilings).has(form.time),
    )
