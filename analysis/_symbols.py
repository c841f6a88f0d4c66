"""Stability functions and von Neumann symbols."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from parabolix.analysis._tracing import Kind, trace
from parabolix.assembly.convection import check_rule
from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import as_expression
from parabolix.symbolic.problem import Problem
from parabolix.symbolic.stencils.fourier import part_symbols
from parabolix.timestepping.schemes.base import Scheme


def stability_function(
    scheme: Scheme | None, *axes: Any, mixed: Any = None, jumps: Any = None
) -> sp.Expr:
    """R(z): the factor by which one step multiplies the solution of u' = λ·u, with z = step·λ.

    Give one z for each axis, and for the mixed and the jump term if there are any; each is a
    symbol, an expression or a number. R is derived by running `scheme.step` on symbols.
    """
    if not axes:
        raise ProblemError("Give the variable too: stability_function(scheme, z).")
    given: dict[str, tuple[Kind, Any]] = {f"x{k}": ("axis", z) for k, z in enumerate(axes)}
    if mixed is not None:
        given["mixed"] = ("mixed", mixed)
    if jumps is not None:
        given["jumps"] = ("nonlocal", jumps)
    factor, variables = trace(scheme, {name: kind for name, (kind, _) in given.items()})
    values = (
        sp.S(z) if isinstance(z, sp.Expr | complex) else as_expression(z, "z")
        for _, z in given.values()
    )
    return factor.xreplace(dict(zip(variables, values, strict=True)))


@dataclass(frozen=True)
class VonNeumann:
    """What a discretization does to the wave exp(i·j·angle) over the nodes j of a uniform grid.

    The coefficients are frozen, so the problem's own variables and parameters remain as symbols.
    """

    parts: Mapping[str, sp.Expr]
    """The wave's eigenvalue for each part of the system, named as in `discretize`."""
    amplification: sp.Expr
    """The factor by which one time step multiplies the wave."""
    spacings: tuple[sp.Symbol, ...]
    angles: tuple[sp.Symbol, ...]
    step: sp.Symbol

    @property
    def symbol(self) -> sp.Expr:
        """The wave's eigenvalue for the whole semidiscrete system."""
        return sp.Add(*self.parts.values())


def von_neumann(
    problem: Problem, scheme: Scheme | None = None, *, convection: str = "central"
) -> VonNeumann:
    """The von Neumann symbols of a problem; `scheme` and `convection` are as in `solve`.

    Boundaries, sources and obstacles play no part. A jump term enters as its exact integral.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"The first argument must be a Problem; got {problem!r}.")
    check_rule(convection)
    form = problem.form
    if form.linear is None:
        raise ProblemError("A Fourier symbol needs one linear equation in time, without flux form.")
    taken = {symbol.name for symbol in (*problem.parameters, *form.variables)}

    def fresh(name: str, **assumptions: bool) -> sp.Symbol:
        return fresh(name + "_", **assumptions) if name in taken else sp.Symbol(name, **assumptions)

    suffixes = [f"_{x}" if len(form.space) > 1 else "" for x in form.space]
    spacings = tuple(fresh("h" + suffix, positive=True) for suffix in suffixes)
    angles = tuple(fresh("phi" + suffix, real=True) for suffix in suffixes)
    step = fresh("dt", positive=True)
    parts = part_symbols(form, convection, spacings, angles)
    scaled = {name: step * symbol for name, symbol in parts.items()}
    axes = [scaled.pop(x.name) for x in form.space]
    return VonNeumann(parts, stability_function(scheme, *axes, **scaled), spacings, angles, step)
