"""Runs the backward march, or the transposed steady solve, for a run of a scheme on a system."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing

from parabolix.assembly.sensitivity.accumulator import GradientAccumulator
from parabolix.assembly.sensitivity.linear import SystemPullback
from parabolix.assembly.sensitivity.nonlinear import GeneralPullback
from parabolix.engine.progress import Progress
from parabolix.engine.run import GeneralRun, SystemRun
from parabolix.jit.compilation import Array
from parabolix.timestepping.sensitivity import adjoint, nonlinear_adjoint


def march_system_back(
    run: SystemRun, slot: int, seeds: Iterable[Array], accumulator: GradientAccumulator
) -> bool:
    """Adds the gradients of sums over the nodes at a kept time. False if the scheme is not fit.

    Each of the `seeds` is by unknown and by node.
    """
    (system, time_intervals), settings = run.prepared, run.request.settings
    end, own = (
        float(run.schedule.times[0, slot]),
        GradientAccumulator(accumulator.members, accumulator.inputs),
    )
    pullback = SystemPullback(system, own, settings.options.jump_product)
    with Progress(accumulator.totals.shape[1] * abs(end - system.timeline.start)) as progress:
        for total, (seed,) in zip(accumulator.totals[0], seeds, strict=True):
            own.totals[:] = 0.0
            if not adjoint.march_back(
                system,
                time_intervals,
                settings.scheme,
                settings.backend,
                settings.method,
                end=end,
                state=run.states[slot],
                seed=pullback.from_nodes(run.time_of(slot), seed),
                pullback=pullback,
                report=progress,
            ):
                return False
            pullback.settle()
            total += own.totals[0, 0]
    return True


def march_general_back(
    run: GeneralRun, slot: int, seeds: Iterable[Array], accumulator: GradientAccumulator
) -> bool:
    """The same for a general problem."""
    system, settings, state = run.system, run.request.settings, run.states[slot]
    end, own = (
        float(run.schedule.times[0, slot]),
        GradientAccumulator(accumulator.members, accumulator.inputs),
    )
    pullback = GeneralPullback(system, own)
    settles_first = any(each.balance.is_algebraic for each in system.nodal.general.components)
    with Progress(accumulator.totals.shape[1] * abs(end - system.timeline.start)) as progress:
        for total, on_nodes in zip(accumulator.totals[0], seeds, strict=True):
            own.totals[:] = 0.0
            seed = pullback.from_nodes(run.time_of(slot), on_nodes)
            if system.form.is_steady:
                transposed = nonlinear_adjoint.Transposed(system, settings.backend, pullback)
                with closing(transposed):
                    transposed.level(0.0, 1.0, state, seed)
            elif not nonlinear_adjoint.march_back(
                system,
                run.prepared[1],
                settings.scheme,
                settings.backend,
                settles_first=settles_first,
                end=end,
                state=state,
                seed=seed,
                pullback=pullback,
                report=progress,
            ):
                return False
            pullback.settle()
            total += own.totals[0, 0]
    return True
