"""Finds the unknowns of a problem, and the equation that decides each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from parabolix.errors import ProblemError
from parabolix.symbolic.conditions import Periodic

_BY_TIME = 3
"""The rank of a time derivative, above the orders 0, 1 and 2 in space."""


def is_by_unknown(given: Any) -> bool:
    """Whether this is a mapping from unknowns, and not one from space variables."""
    return isinstance(given, Mapping) and any(
        isinstance(key, AppliedUndef | UndefinedFunction) for key in given
    )


def index_of(unknowns: Sequence[sp.Expr], key: Any, what: str) -> int:
    """`key` is an unknown, its function or its name."""
    names = [unknown.name for unknown in unknowns]
    name = key.name if isinstance(key, AppliedUndef | UndefinedFunction) else key
    if not isinstance(name, str) or name not in names:
        known = ", ".join(map(str, unknowns))
        raise ProblemError(f"{what} names {key}, which is not an unknown. Those are {known}.")
    return names.index(name)


def by_unknown(given: Any, unknowns: Sequence[sp.Expr], what: str) -> list[Any]:
    """An argument as a list by unknown. Only a single unknown needs no mapping.

    A `boundary` that names nothing but periodic axes holds for all.
    """
    if is_by_unknown(given):
        entries = {index_of(unknowns, key, what): value for key, value in given.items()}
        return [entries.get(k) for k in range(len(unknowns))]
    shared = ((None, None), Periodic())
    is_shared = isinstance(given, Mapping) and all(entry in shared for entry in given.values())
    if len(unknowns) > 1 and given is not None and not is_shared:
        example = ", ".join(f"{unknown.name}: ..." for unknown in unknowns)
        raise ProblemError(f"For a system, give {what} by unknown: {{{example}}}; got {given!r}.")
    return [given] * len(unknowns)


def _ranks(
    residual: sp.Expr, variables: Sequence[sp.Symbol], time: sp.Symbol | None
) -> dict[sp.Expr, int]:
    """For each function of all the variables, its highest derivative."""
    ranks: dict[sp.Expr, int] = {}

    def visit(node: sp.Basic, rank: int) -> None:
        if isinstance(node, AppliedUndef) and not hasattr(node, "_imp_"):
            if sorted(node.args, key=str) == sorted(variables, key=str):
                ranks[node] = max(ranks.get(node, 0), min(rank, _BY_TIME))
        elif isinstance(node, sp.Derivative):
            own = _BY_TIME if time in node.variables else min(rank + len(node.variables), 2)
            rank = max(rank, own)
        for argument in node.args:
            visit(argument, rank)

    visit(residual, 0)
    return ranks


def find_unknowns(
    residuals: Sequence[sp.Expr],
    space: Sequence[sp.Symbol],
    time: sp.Symbol | None,
    named: Iterable[Any],
) -> list[tuple[sp.Expr, sp.Expr]]:
    """Each unknown with its equation. `named` are the keys of the arguments given by unknown."""
    variables = [*space] if time is None else [*space, time]
    ranks = [_ranks(residual, variables, time) for residual in residuals]
    highest = {f: max(each.get(f, 0) for each in ranks) for each in ranks for f in each}
    if not highest:
        calls = sorted(sp.Tuple(*residuals).atoms(AppliedUndef), key=str)
        raise ProblemError(
            f"The unknown{f' {calls[0]}' if calls else ''} must depend on exactly the variables of "
            f"domain= and time=, which are {', '.join(map(str, variables))}."
            + (" Without time= the problem is steady." if time is None else "")
        )
    if time is not None and _BY_TIME not in highest.values():
        raise ProblemError(
            f"The equation has no derivative of an unknown function by {time}. Check that time= "
            "names the very symbol that the equation uses, assumptions included. For a steady "
            "problem, leave it out."
        )
    names, everything = {getattr(key, "name", key) for key in named}, sorted(highest, key=str)
    unknowns = [f for f in everything if f.name in names or highest[f] == _BY_TIME]
    for rank in (2, 1, 0):
        if len(unknowns) < len(residuals):
            unknowns += [f for f in everything if highest[f] == rank and f not in unknowns]
    if len(unknowns) < len(residuals):
        raise ProblemError(
            f"There are {len(residuals)} equations, but the only unknowns in them are "
            f"{', '.join(map(str, unknowns))}. Give one equation for each unknown."
        )
    if len(unknowns) == len(residuals) == 1 and names <= {unknowns[0].name}:
        return [(unknowns[0], residuals[0])]
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    scores = np.array([[10.0 ** own[f] if f in own else -1e9 for f in unknowns] for own in ranks])
    pairs = zip(*linear_sum_assignment(scores, maximize=True), strict=True)
    found = [(unknowns[j], residuals[i]) for i, j in pairs if scores[i, j] > 0]
    absent = sorted(names - {f.name for f in unknowns}, key=str)
    if left := [*(f for f in unknowns if f not in dict(found)), *absent]:
        raise ProblemError(
            f"Too few equations: there is none for the unknown {left[0]}. Give a list with one "
            "equation for each unknown. If it is a known function, name the unknowns by giving "
            "boundary= by unknown."
        )
    return found
