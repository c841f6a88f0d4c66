"""The tangents of a compiled Newton step, as `NewtonTangentWorkspace` has them."""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import Array, inlined, subroutine
from parabolix.operators.nonlinear import LineTables
from parabolix.solvers.newton import MOST_ITERATIONS, TOLERANCE
from parabolix.solvers.tridiagonal.blocks import DIAGONAL
from parabolix.timestepping.compiled.newton.level import (
    NewtonEquations,
    NewtonScratch,
    solve_for_update,
)


@inlined
def _finite(value: float) -> float:
    """A root's infinite slope counts as zero."""
    return value if abs(value) < np.inf else 0.0


@subroutine
def _rate(rows: Array, line: LineTables, parameter: int, w: Array, out: Array) -> None:
    """The Jacobian that the machine holds times w, plus the derivative of F by the parameter."""
    n = w.shape[1]
    for zone in range(line.starts.size - 1):
        first, last = line.starts[zone], line.starts[zone + 1]
        reach = 2 if last - first == 1 else 1
        for k in range(len(w)):
            own, driver = out[k], rows[line.drivers[zone, parameter, k, 0]]
            for i in range(first, last):
                own[i] = driver[i]
            for j in range(len(w)):
                for step in range(-reach, reach + 1):
                    slope, values = rows[line.entries[zone, k, j, DIAGONAL + step]], w[j]
                    # Only the outermost nodes wrap. Off a ring their slopes there are zero.
                    for i in range(first, last, max(last - first - 1, 1)):
                        own[i] += _finite(slope[i]) * values[(i + step) % n]
                    inner, slopes, beside = (
                        own[first + 1 :],
                        slope[first + 1 :],
                        values[max(first + 1 + step, 0) :],
                    )
                    for i in range(last - first - 2):
                        inner[i] += _finite(slopes[i]) * beside[i]
            for s in range(len(line.shifted)):
                slope, values = rows[line.shift_entries[zone, k, s]], w[line.shifted[s]]
                for term in range(line.shift_nodes.shape[1]):
                    nodes, weights = line.shift_nodes[s, term], line.shift_weights[s, term]
                    for i in range(first, last):
                        own[i] += _finite(slope[i]) * weights[i] * values[nodes[i]]


@subroutine
def begin_tangents(equations: NewtonEquations, explicit: float, space: NewtonScratch) -> None:
    """The explicit part of a step, while the machine holds the old level."""
    for parameter in range(len(space.tangents)):
        w, rhs = space.tangents[parameter], space.tangent_rhs[parameter]
        _rate(equations.machine.rows, equations.line, parameter, w, rhs)
        for k in range(len(w)):
            for i in range(w.shape[1]):
                rhs[k, i] = w[k, i] + (explicit * rhs[k, i] if explicit else 0.0)


@subroutine
def finish_tangents(equations: NewtonEquations, scale: float, space: NewtonScratch) -> None:
    """The implicit part, once the machine holds the new level. Shifted values are iterated for."""
    rows, line, residual = equations.machine.rows, equations.line, space.residual
    for parameter in range(len(space.tangents)):
        w, rhs = space.tangents[parameter], space.tangent_rhs[parameter]
        for _ in range(MOST_ITERATIONS if len(line.shifted) else 1):
            _rate(rows, line, parameter, w, residual)
            for zone in range(line.starts.size - 1):
                for k in range(len(w)):
                    mass, weight = (0.0, 1.0) if line.is_algebraic[zone, k] else (1.0, scale)
                    for i in range(line.starts[zone], line.starts[zone + 1]):
                        residual[k, i] = mass * (w[k, i] - rhs[k, i]) - weight * residual[k, i]
                        if space.held[k, i]:
                            bound = line.drivers[zone, parameter, k, 1 + (space.held[k, i] < 0)]
                            residual[k, i] = w[k, i] - rows[bound, i]
            solve_for_update(rows, line, scale, space)
            change = largest = 0.0
            for k in range(len(w)):
                for i in range(w.shape[1]):
                    w[k, i] -= space.update[k, i]
                    change, largest = (
                        max(change, abs(space.update[k, i])),
                        max(largest, abs(w[k, i])),
                    )
            if change <= TOLERANCE * largest:
                break
