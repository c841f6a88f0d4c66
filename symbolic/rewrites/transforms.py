"""Changes of variable. Each gives a new `Problem`; `solution.original` maps the answer back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.components import jet, jets_in
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form
from parabolix.symbolic.linear import Coefficients, coefficients_of
from parabolix.symbolic.parsing.fluxes import divergence
from parabolix.symbolic.problem import Origin, Problem, descendant
from parabolix.symbolic.rewrites.change import ChangeOfVariables, exact


def change_variables(
    problem: Problem,
    substitutions: Mapping[sp.Symbol, tuple[sp.Symbol, Any]] | None = None,
    *,
    factor: Any = 1,
) -> Problem:
    """The same problem in new variables.

    Args:
        problem: The problem to rewrite.
        substitutions: `{old: (new, old in terms of new)}`, for space variables and time. Each map
            must be monotone, with parameters taken as positive.
        factor: The old unknown is this positive expression in the new variables times the new one.
            A system may have one for each unknown, as a mapping.
    """
    change = ChangeOfVariables(problem, dict(substitutions or {}), factor)
    return descendant(Origin(problem, change.answers), change.arguments())


def _span(problem: Problem, what: str) -> tuple[sp.Expr, sp.Expr]:
    """The time at which the march starts, and that at which it ends."""
    if problem.time is None:
        raise ProblemError(f"A steady problem has no time, which {what} needs.")
    return tuple(problem.time[1:][:: problem.form.direction])


def _fresh(problem: Problem, name: str) -> sp.Symbol:
    taken = {*problem.signature.symbols, *map(str, problem.form.variables)}
    return sp.Symbol(name) if name not in taken else _fresh(problem, name + "_")


def log_price(
    problem: Problem, old: sp.Symbol | None = None, new: sp.Symbol | None = None, *, scale: Any = 1
) -> Problem:
    """`old = scale * exp(new)`; by default the first space variable becomes x."""
    new = new or _fresh(problem, "x")
    return change_variables(problem, {old or problem.form.space[0]: (new, scale * sp.exp(new))})


def reverse_time(problem: Problem, new: sp.Symbol | None = None) -> Problem:
    """`t = end - new`, which turns terminal data into initial data."""
    _span(problem, "reverse_time")
    t, _, end = problem.time
    new = new or _fresh(problem, "tau")
    return change_variables(problem, {t: (new, end - new)})


def discount(problem: Problem) -> Problem:
    """Removes a reaction term that depends neither on space nor on the solution."""
    form, first, past, factors = problem.form, _span(problem, "discount")[0], sp.Dummy("s"), {}
    for k, (unknown, (balance, *_)) in enumerate(
        zip(form.symbol_map.unknowns, form.components, strict=True)
    ):
        bare = balance.rest.replace(lambda e: isinstance(e, Optimum), lambda e: e.expression)
        rate = (
            sp.S.Zero if balance.is_algebraic else sp.cancel(partial(bare, jet(k)) / balance.mass)
        )
        controls = [c.symbol for optimum in balance.rest.atoms(Optimum) for c in optimum.controls]
        if jets_in(rate) or rate.has(*controls, *form.equations.nonlocal_symbols):
            raise ProblemError(
                f"The reaction of {unknown} depends on the solution; no discounting removes it."
            )
        if (reaction := form.show(rate)).has(*form.space):
            raise ProblemError(
                f"The reaction {reaction} depends on space; no discounting removes it."
            )
        growth = sp.Integral(reaction.subs(form.time, past), (past, first, form.time))
        growth = growth.doit() if reaction.is_polynomial(form.time) else growth
        factors[unknown] = sp.exp(form.direction * growth)
    return change_variables(problem, factor=factors)


def _coefficients(form: Form) -> Coefficients:
    """The coefficients of the only equation, with any fluxes multiplied out."""
    (balance, *_), *others = form.components
    fluxes = (f.factor * divergence(f.flux, f.axis, form.space[f.axis]) for f in balance.fluxes)
    balance = balance._replace(fluxes=(), rest=balance.rest + sp.Add(*fluxes))
    is_one = not (others or form.equations.shifted or any(map(switches, form.equations.terms)))
    rates = (
        form.linear.rates
        if form.linear
        else coefficients_of(balance, 0, form.equations.jumps, form.variables)
        if is_one
        else None
    )
    if rates is None:
        raise ProblemError(
            "Only one linear equation with smooth coefficients becomes the heat equation."
        )
    return rates


def to_heat(problem: Problem, *, scale: Any = 1) -> Problem:
    """Black–Scholes, or any 1-D equation with constant coefficients, as v_tau = v_xx.

    An equation of Euler type is first written in x = log(S / scale).
    """
    first, form = exact(_span(problem, "to_heat")[0]), problem.form
    if len(form.space) == 1 and _coefficients(form).diffusion[0].has(form.space[0]):
        problem = log_price(problem, scale=scale)
    form, rates = problem.form, _coefficients(problem.form)
    a, b, c = map(exact, (rates.diffusion[0], rates.drift[0], rates.reaction))
    if len(form.space) > 1 or rates.jumps or a == 0 or sp.Tuple(a, b, c).has(*form.variables):
        raise ProblemError(
            "Only a 1-D equation without jumps whose coefficients are constant, or of Euler type, "
            f"becomes the heat equation. Here they are {tuple(map(form.show, (a, b, c)))}."
        )
    tau = _fresh(problem, "tau")
    exponent = -b / (2 * a) * form.space[0] + (c / a - b**2 / (4 * a**2)) * tau
    return change_variables(
        problem,
        {form.time: (tau, first + form.direction * tau / a)},
        factor=scale * sp.exp(exponent),
    )
