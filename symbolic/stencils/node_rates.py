"""The terms of an equation that are read at the node itself, kept monotone where they must be."""

from __future__ import annotations

from itertools import combinations, product

import sympy as sp

from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.calculus.selections import (
    Size,
    finite_or,
    largest,
)
from parabolix.symbolic.codegen.code import Code
from parabolix.symbolic.components import Balance, derivatives_in, jet, jets_in
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form
from parabolix.symbolic.frozen import may_carry_waves, pointwise
from parabolix.symbolic.parsing.equation import STEPS
from parabolix.symbolic.stencils.differences import stand_in
from parabolix.symbolic.stencils.policies import RATE, ControlOptimiser, Outcome
from parabolix.symbolic.stencils.volumes import averaged, jumping_axes

DIFFUSION, DRIFT, GROWTH, CROSS, COUPLING = "diffusion", "drift", "growth", "cross", "coupling"
"""Keys of an outcome: (DIFFUSION, axis, unknown), (DRIFT, axis), (CROSS, axis, axis).

A system that may carry waves also has (COUPLING, 0, unknown) for a reaction, and
(COUPLING, 1 + axis, unknown) for a drift.
"""
ALWAYS_CENTRAL = "central, also for a nonlinear drift"
"""A rule of convection that only the refinement chooses."""


def has_control(balance: Balance) -> bool:
    return balance.rest.has(Optimum) or any(map(derivatives_in, balance.rest.atoms(*STEPS)))


class NodeRate:
    """The rate of one unknown without its fluxes, under the best policy. It is in `outcome`."""

    def __init__(self, form: Form, code: Code, unknown: int, balance: Balance, convection: str):
        self._form, self._code, self._unknown, self._balance = form, code, unknown, balance
        self._axes, self._count = range(len(form.space)), len(form.components)
        self._share = int(convection != "upwind")
        self._is_always_central = convection == ALWAYS_CENTRAL
        self._is_controlled = has_control(balance)
        self._is_asked = self._is_controlled or not convection.startswith("central")
        # Without a march to show it, the ringing of a thin layer would fill a steady solution.
        diffusions = (pointwise(balance, balance.rest, unknown, k)[0] for k in self._axes)
        self._is_asked = self._is_asked or (
            balance.is_algebraic and any(d != 0 for d in diffusions)
        )
        self._has_waves = may_carry_waves(form.equations, len(form.space))
        self.moving: set[int] = set()
        """The axes along which the diffusion depends on the solution or the time."""
        self.outcome = ControlOptimiser(code, balance.mass, self._outcome, self._variants).best(
            balance.rest
        )

    def upwinding(self, drift: sp.Expr) -> int | None:
        """How much of the diffusion counts against this drift; None to difference it centrally.

        Nonlinear transport must be monotone too, or it may settle on the wrong weak solution.
        """
        is_nonlinear = bool(jets_in(drift)) and not self._is_always_central
        return self._share if drift != 0 and (self._is_asked or is_nonlinear) else None

    def _transport(self, rest: sp.Expr, axis: int) -> tuple[sp.Expr, sp.Expr]:
        """The diffusion, and the drift that no flux keeps monotone by itself."""
        diffusion, drift = pointwise(self._balance, rest, self._unknown, axis)
        if not self._balance.rest.has(jet(self._unknown, axis, axis)):
            drift = partial(rest, jet(self._unknown, axis)) / self._balance.mass
        return diffusion, drift

    def _added(self, rest: sp.Expr, axis: int) -> sp.Expr:
        """The least diffusion that leaves no neighbour a negative weight."""
        (diffusion, drift), code = self._transport(rest, axis), self._code
        if (share := self.upwinding(drift)) is None:
            return sp.S.Zero
        slope, drifts = jet(self._unknown, axis), [code.guarded(drift)]
        if drift.has(slope):
            # At a ridge the central slope vanishes, and would hide the drift on each side.
            chords = (stand_in("chord", self._unknown, axis, way) for way in (-1, 1))
            drifts = [finite_or(code.let(drift.xreplace({slope: chord})), 0) for chord in chords]
        needs = [
            way * code.let(b) * stand_in("reach", axis, way) for b in drifts for way in (-1, 1)
        ]
        lack = code.let(largest(needs)) - share * code.let(code.guarded(diffusion))
        return code.let(largest([0, code.let(lack)]))

    def _variants(self, rest: sp.Expr) -> tuple[list[sp.Expr], list[sp.Expr]]:
        additions, passes = [], []
        for axis in self._axes:
            (diffusion, drift), curvature = (
                self._transport(rest, axis),
                jet(self._unknown, axis, axis),
            )
            reaches = [way * stand_in("reach", axis, way) for way in (-1, 1) if drift != 0]
            lacks = [drift * reach - self._share * diffusion for reach in reaches]
            additions.append([0, *(lack * curvature for lack in lacks)])
            passes += lacks if self._share and diffusion != 0 else [drift]
        return [rest / self._balance.mass + sum(each) for each in product(*additions)], passes

    def _outcome(self, rest: sp.Expr, is_wanted: bool) -> Outcome:
        code, space, unknown, mass = self._code, self._form.space, self._unknown, self._balance.mass
        variables, of_the_mass = self._form.variables, jumping_axes(mass, space)
        terms = (
            averaged(code, term, variables, sorted({*of_the_mass, *jumping_axes(term, space)}))
            for term in sp.Add.make_args(rest)
        )
        rate = sp.Add(*terms) / code.let(averaged(code, mass, variables, of_the_mass))
        rate += sum(self._added(rest, k) * jet(unknown, k, k) for k in self._axes)
        mixed = {
            pair: partial(rest, jet(unknown, *pair)) / mass for pair in combinations(self._axes, 2)
        }
        if self._is_controlled:
            rate += sum(Size(code.let(c)) * stand_in("lean", unknown, *p) for p, c in mixed.items())
        outcome: Outcome = {RATE: code.let(rate)}
        if not is_wanted:
            return outcome
        outcome[GROWTH] = partial(rest, jet(unknown)) / mass
        for axis, other in product(self._axes, range(self._count)):
            diffusion, drift = pointwise(self._balance, rest, other, axis)
            outcome[DIFFUSION, axis, other] = diffusion
            if self._has_waves:
                outcome[COUPLING, 0, other] = partial(rest, jet(other)) / mass
                outcome[COUPLING, 1 + axis, other] = drift
            if other == unknown:
                outcome[DRIFT, axis] = drift
                if jets_in(diffusion) or diffusion.has(self._form.time):
                    self.moving.add(axis)
        for (i, j), coefficient in mixed.items():
            for axis, factor, flux in self._balance.fluxes:
                if axis in (i, j):
                    coefficient += factor * partial(flux, jet(unknown, i + j - axis)) / mass
            if coefficient != 0:
                outcome[CROSS, i, j] = coefficient
        return {key: code.let(code.guarded(value)) for key, value in outcome.items()}
