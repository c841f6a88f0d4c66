"""The fluxes of a forward equation, such that its matrix is the transpose of the backward one.

Coefficients are multiplied in at the nodes, before any difference is taken. Then the moments of a
density converge as backward solutions do, even where it is infinite or has a point mass.
"""

from __future__ import annotations

import sympy as sp

from parabolix.symbolic.calculus.selections import Less, Size, Where, largest
from parabolix.symbolic.codegen.code import Code
from parabolix.symbolic.components import Generator
from parabolix.symbolic.stencils.differences import Differences, Offset, cell, moved


class TransposedFluxes:
    """The fluxes of one unknown in one zone."""

    def __init__(
        self, code: Code, differences: Differences, unknown: int, generator: Generator
    ) -> None:
        self._let, self._differences = code.let, differences
        self._unknown, self._generator = unknown, generator

    def decides(self, axis: int, way: int) -> bool:
        """Whether this face is not one at which a condition gives the flux."""
        closure = self._differences.closure(self._unknown, axis)
        if closure is None or self._differences.has_neighbour(axis, way):
            return True
        is_cut = self._differences.form.bounds[axis][way > 0].is_infinite
        return bool(closure.kind == "free" or is_cut)

    def _at(self, coefficient: sp.Expr, offset: Offset) -> sp.Expr:
        places = {
            x: self._let(cell(k).position + step * cell(k).spacing(step))
            for k, (x, step) in enumerate(zip(self._differences.form.space, offset, strict=True))
            if step
        }
        return self._let(coefficient.xreplace(places))

    def _times(self, coefficient: sp.Expr, offset: Offset) -> sp.Expr:
        return self._at(coefficient, offset) * self._differences.value(self._unknown, offset)

    def _across(self, coefficient: sp.Expr, axis: int, offset: Offset) -> sp.Expr:
        """The derivative of a product along another axis: its balance over the cell."""
        total, own = sp.S.Zero, self._times(coefficient, offset)
        for way in (-1, 1):
            if self._differences.has_neighbour(axis, way):
                total += way * (own + self._times(coefficient, moved(offset, axis, way)))
            elif not self.decides(axis, way):
                total += 2 * way * own
        return self._let(total / (cell(axis).below + cell(axis).above))

    def flux(self, axis: int, way: int, upwinding: int | None) -> sp.Expr:
        """Through the face that way. `upwinding` is as `NodeRate.upwinding` gives it."""
        differences, here = self._differences, self._differences.here
        diffusions, drift = self._generator.diffusions[axis], self._generator.drifts[axis]
        spacing = cell(axis).spacing
        if not differences.has_neighbour(axis, way):
            # Only a drift that points outward takes mass through an end, and none through a cut.
            if differences.form.bounds[axis][way > 0].is_infinite:
                return sp.S.Zero
            inner = moved(here, axis, -way)
            spreading = self._times(diffusions[axis], here) - self._times(diffusions[axis], inner)
            outflow = way * spreading / spacing(-way) - self._times(drift, here)
            return Where(Less(0, way * self._at(drift, here)), outflow, 0)
        pair = here, moved(here, axis, way)
        total = differences.chord([self._times(diffusions[axis], each) for each in pair], axis, way)
        for offset in pair:
            total -= self._times(drift, offset) / 2
            for other, coefficient in enumerate(diffusions):
                if other != axis and coefficient != 0:
                    total += self._across(coefficient, other, offset) / 2
        if upwinding is not None:
            lacks = [
                Size(self._at(drift, each)) * spacing(way) / 2
                - upwinding * self._at(diffusions[axis], each)
                for each in pair
            ]
            added = [
                self._let(largest([0, self._let(lack)])) * differences.value(self._unknown, each)
                for lack, each in zip(lacks, pair, strict=True)
            ]
            total += differences.chord(added, axis, way)
        return total
