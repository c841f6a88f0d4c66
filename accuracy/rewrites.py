"""Other ends for a problem, which the refinement tries where the cut of an infinite end matters."""

from __future__ import annotations

from typing import Any

from parabolix.grids.features.breakpoints import has_affine_tails
from parabolix.symbolic.conditions import Linear, Transparent
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.problem import Origin, Problem, descendant


def _with_infinite_ends(problem: Problem, condition: Any) -> Problem | None:
    """The problem with this condition at each infinite end that has none; None if there is none."""
    boundary = dict(problem.boundary)
    for x, bounds in zip(problem.form.space, problem.form.bounds, strict=True):
        if isinstance(boundary.get(x), tuple):
            pairs = zip(bounds, boundary[x], strict=True)
            boundary[x] = tuple(condition if b.is_infinite and e is None else e for b, e in pairs)
    if boundary == problem.boundary:
        return None
    arguments = problem._arguments() | {"boundary": boundary}
    return descendant(Origin(problem, problem.form.unknowns), arguments)


@once_per_form
def opened(form: Form, problem: Problem) -> Problem | None:
    """The problem with its infinite ends transparent, where that can be exact and a cut is not."""
    hints = form.hints
    if len(form.space) > 1 or not form.is_plain or has_affine_tails(form):
        return None
    if hints.rates.jumps or hints.events or hints.obstacle is not None or hints.varies_in_time:
        return None
    return _with_infinite_ends(problem, Transparent(tol=1e-12))


@once_per_form
def straightened(form: Form, problem: Problem) -> Problem | None:
    """A steady problem with straight cuts in place of flat ones, for a solution that grows."""
    return _with_infinite_ends(problem, Linear()) if form.is_steady else None
