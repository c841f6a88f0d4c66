"""Solves a steady problem, and makes sure that its solution is the only one nearby."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from parabolix.assembly.nonlinear.discretization import NodalDiscretization, assemble_on_nodes
from parabolix.engine.request import Request
from parabolix.errors import ProblemError, SolverError
from parabolix.grids.time.steps import Nested
from parabolix.jit.compilation import Array
from parabolix.operators.nonlinear import DEGENERACY, POLE
from parabolix.solvers.newton import LevelEquations, NotConvergedError
from parabolix.solvers.protocol import Statistics
from parabolix.timestepping.nonlinear import NewtonWorkspace

_COARSEST = 12
"""No axis is thinned to fewer intervals."""
_FIRST_PSEUDO_STEP, _MOST_PSEUDO_STEPS, _MOST_FAILURES = 1e-3, 100, 12
"""The first is a share of the stand-in time."""
_SINGULAR = 1e13
"""With rows of unit diagonal, only rounding keeps a matrix with such an inverse from singular."""
_VANISHING = 2.8
"""An eigenvalue that falls so much as the grid is halved is zero but for its O(h²) error."""


def _check_arguments(request: Request) -> None:
    settings = request.settings
    given = {
        "steps": not isinstance(request.steps, Nested | None),
        "save": bool(settings.save),
    }
    for name in (name for name, is_given in given.items() if is_given):
        raise ProblemError(f"A steady problem has no time, so it takes no {name}=.")


def _thinned(nodes: Sequence[Array]) -> list[Array] | None:
    if all(x.size <= 2 * _COARSEST for x in nodes):
        return None
    return [x if x.size <= 2 * _COARSEST else np.append(x[:-2:2], x[-1]) for x in nodes]


def _moved(u: Array, source: NodalDiscretization, target: NodalDiscretization) -> Array:
    """A vector of unknowns on another grid; one in contact with a limit stays so."""
    points = target.nodal.coordinates
    moved = [field([0] * len(points), *points) for field in source.interpolants(u, 0.0, 2)]
    vector, limits = target.nodal.gather(np.array(moved)), target.nodal.limits(0.0)
    return vector if limits is None else vector.clip(*limits)


class _Steady:
    def __init__(self, request: Request, system: NodalDiscretization) -> None:
        self.request, self.system, self.nodal = request, system, system.nodal
        self.work = NewtonWorkspace(system, request.settings.backend)

    def close(self) -> None:
        self.work.close()

    def _coarser(self) -> _Steady | None:
        nodes, request = _thinned(self.system.nodes), self.request
        if nodes is None:
            return None
        return _Steady(
            request, assemble_on_nodes(request.schedule, nodes, request.settings.options)
        )

    def newton(self, guess: Array) -> Array:
        return self.work.implicit(0.0, 1.0, guess, guess, self.nodal.is_algebraic)

    def _guess(self) -> Array:
        """Policy iteration moves a free boundary by a node at a time, so coarser grids go first."""
        if not self.nodal.is_smooth and (coarser := self._coarser()):
            with closing(coarser):
                try:
                    return _moved(coarser.solution(), coarser.system, self.system)
                except NotConvergedError:
                    pass
        return self.system.initial

    def solution(self) -> Array:
        """Where Newton's method fails, ever longer implicit steps in time lead it closer."""
        u, step = self._guess(), _FIRST_PSEUDO_STEP * self.system.timeline.span
        try:
            return self.newton(u)
        except NotConvergedError as error:
            failure = error
        failures = 0
        for count in range(1, _MOST_PSEUDO_STEPS):
            try:
                u = self.work.implicit(0.0, step, u.copy(), u, self.nodal.is_condition)
                step *= 2
                if count % 5 == 0:
                    step *= 4  # If this fails, that says nothing against the step.
                    return self.newton(u)
            except NotConvergedError:
                step, failures = step / 4, failures + 1
                if failures > _MOST_FAILURES:
                    break
        return self._beyond_a_guard(failure)

    def _beyond_a_guard(self, failure: NotConvergedError) -> Array:
        """The guess may lie on the wrong side of a pole. The solution must lie all on one side."""
        if not self.nodal.guard_kinds.size:
            raise failure
        self.work.crossable = POLE, DEGENERACY
        u = self.newton(self.system.initial)
        guards = self.nodal.evaluate(0.0, u).guards[self.nodal.guard_kinds == POLE]
        if (guards.min(axis=1) * guards.max(axis=1) < 0).any():
            raise failure
        return u

    def weakest(self, u: Array) -> tuple[float, float, int]:
        """The Jacobian's least eigenvalue, its condition, and where its eigenvector peaks."""
        defect = LevelEquations(self.nodal, 0.0, 1.0, u, self.nodal.is_algebraic).defect(u)
        matrix, diagonal = defect.matrix, abs(defect.matrix.diagonal)
        is_held = np.add.reduceat(abs(matrix.entries), matrix.pattern.starts[:-1]) == 1.0
        counts = ~(self.nodal.is_condition | (is_held & (diagonal == 1.0)))
        vector, largest = np.random.default_rng(0).uniform(0.0, 1.0, u.size), 1.0
        for weights in (1.0, 1.0, 1.0, diagonal):
            image = self.work.solve_jacobian(matrix, weights * counts * vector)
            previous, largest = largest, float(abs(image).max()) or 1e-300
            vector = image / largest
        return 1 / previous, largest, int(abs(vector).argmax())

    def check_isolated(self, u: Array) -> None:
        least, condition, peak = self.weakest(u)
        is_singular = not condition < _SINGULAR
        if not is_singular and least * self.system.timeline.span < 1:
            finer, falls = self, 0
            while falls < 2 and (coarser := finer._coarser()):
                with closing(coarser):
                    larger = coarser.weakest(_moved(u, self.system, coarser.system))[0]
                if not larger > _VANISHING * least:
                    return
                finer, least, falls = coarser, larger, falls + 1
            is_singular = falls > 0
        if is_singular:
            raise SolverError(
                "The steady problem has no solution or many: a function that is largest for "
                f"{self.nodal.place(peak)} can be added to any. Give a condition that fixes it."
            )


def solve_steady(request: Request, system: NodalDiscretization) -> tuple[Array, Statistics]:
    _check_arguments(request)
    system.nodal.inspect(0.0, system.initial, ends_only=True)
    with closing(_Steady(request, system)) as steady:
        try:
            # One more iteration takes out the rounding of the last solve, which grows as nodes².
            u = steady.newton(steady.solution())
            statistics = Statistics(**vars(steady.work.statistics))
            system.nodal.inspect(0.0, u)
            steady.check_isolated(u)
        except NotConvergedError as error:
            raise SolverError(
                f"The steady problem has no solution or many, as far as can be told: {error}. If "
                "it is nonlinear, try another guess=."
            ) from None
    return u, statistics
