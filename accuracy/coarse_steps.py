"""The time steps of the coarsest level under `tol=`, and their grading."""

from __future__ import annotations

import numpy as np

from parabolix.grids.automatic.coupling import driven_by
from parabolix.grids.time.steps import Nested
from parabolix.jit.compilation import Array
from parabolix.solvers.obstacle import StagedMultiplier
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.form import Form, once_per_form
from parabolix.timestepping.method import Method
from parabolix.timestepping.schemes.adi import CraigSneyd, HundsdorferVerwer


def _is_staged(method: Method) -> bool:
    """Whether the splitting of the bounds is the one of nearly second order."""
    has_corrector = isinstance(method.scheme, CraigSneyd | HundsdorferVerwer)
    return has_corrector and isinstance(method.obstacle_method, StagedMultiplier)


def share_that_doubles_error(method: Method) -> float:
    """The fraction of the time steps at which the splitting error doubles.

    The difference between the two runs then estimates that error.
    """
    return 0.7 if _is_staged(method) else 0.5


@once_per_form
def _starts_stiffly(form: Form) -> bool:
    """Whether a kink meets a diffusion that another axis drives, and that is huge in places.

    The damped steps then make most of the error in time, so they should be short. But each new
    step size costs a factorisation, which on a periodic axis is dear.
    """
    is_driven = any(driven_by(form, axis) for axis in range(len(form.space)))
    is_periodic = any(form.periodic)
    return (
        form.linear is not None
        and is_driven
        and bool(switches(form.hints.data))
        and not is_periodic
    )


def coarse_steps(form: Form, method: Method, travel: Array) -> Nested:
    """`travel` is how many standard deviations the drift carries each member's kinks."""
    steps = np.ceil(6 + 2 * travel).astype(np.int64)
    if method.splits_bounds:
        if _is_staged(method):
            return Nested(4 * steps, 4, power=1.5)
        # Other splittings lag by a step, and lose by the long last ones of a grading.
        return Nested(3 * steps, 4, power=1.0)
    if _starts_stiffly(form):
        return Nested(steps + 3, free_power=2.0)
    if form.hints.obstacle is not None and form.hints.events and len(form.space) == 1:
        # After a dividend the exercise boundary moves fastest late in the interval.
        return Nested(steps, fewest=2, grades_once=True)
    return Nested(steps)
