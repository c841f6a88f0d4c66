"""Runs the backward march, or the transposed steady solve, for the solution of a system."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing

from parabolix.assembly.discretization import Discretization, Options
from parabolix.assembly.linear.discretization import BandedDiscretization
from parabolix.assembly.nonlinear.discretization import NodalDiscretization
from parabolix.assembly.sensitivity.accumulator import GradientAccumulator
from parabolix.assembly.sensitivity.linear import BandedPullback
from parabolix.assembly.sensitivity.nodal import NodalPullback
from parabolix.engine.progress import Progress
from parabolix.engine.run import SystemSolution, has_algebraic_equations
from parabolix.jit.compilation import Array
from parabolix.operators.pullback import Pullback
from parabolix.timestepping.sensitivity.adjoint import march_back
from parabolix.timestepping.sensitivity.newton_reversal import TransposedNewton


def _pullback(
    system: Discretization, accumulator: GradientAccumulator, options: Options
) -> Pullback:
    if isinstance(system, NodalDiscretization):
        return NodalPullback(system, accumulator)
    assert isinstance(system, BandedDiscretization)
    return BandedPullback(system, accumulator, options.jump_product)


def march_system_back(
    run: SystemSolution, slot: int, seeds: Iterable[Array], accumulator: GradientAccumulator
) -> bool:
    """Adds the gradients of sums over the nodes at a kept time. False if the scheme is not fit.

    Each of the `seeds` is by unknown and by node.
    """
    (system, time_intervals), method, state = run.prepared, run.method, run.states[slot]
    end, timeline = float(run.schedule.times[0, slot]), system.timeline
    own = GradientAccumulator(accumulator.members, accumulator.inputs)
    pullback = _pullback(system, own, run.request.settings.options)

    def through_balance(t: float, state: Array, weights: Array) -> Array:
        with closing(TransposedNewton(system, method.backend, pullback)) as back:
            return back.level(t, 0.0, state, weights)

    with Progress(accumulator.totals.shape[1] * abs(end - timeline.start)) as progress:
        for total, seed in zip(accumulator.totals[0], seeds, strict=True):
            own.totals[:] = 0.0
            weights = pullback.from_nodes(run.time_of(slot), seed)
            if system.form.is_steady:
                through_balance(0.0, state, weights)
            else:
                first = march_back(
                    system,
                    time_intervals,
                    method,
                    end=end,
                    state=state,
                    weights=weights,
                    pullback=pullback,
                    report=progress,
                )
                if first is None:
                    return False
                if has_algebraic_equations(system):
                    first = through_balance(
                        timeline.just_after(timeline.start), system.initial, first
                    )
                pullback.data(first)
            pullback.settle()
            total += own.totals[0, 0]
    return True
