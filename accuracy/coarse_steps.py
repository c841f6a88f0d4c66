"""The time steps of the coarsest level under `tol=`, and their grading."""

from __future__ import annotations

import numpy as np

from parabolix.engine.request import Settings
from parabolix.grids.automatic.coupling import driven_by
from parabolix.grids.time.steps import Nested
from parabolix.jit.compilation import Array
from parabolix.solvers.obstacle import Complementarity
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.conditions import Periodic
from parabolix.symbolic.form import Form, once_per_form
from parabolix.timestepping.schemes.adi import CraigSneyd, HundsdorferVerwer


def splits_obstacle(form: Form, settings: Settings) -> bool:
    """Whether the obstacle is applied after each step, which leaves an error of no fixed order."""
    if form.obstacle is None:
        return False
    if settings.method is not None:
        return not isinstance(settings.method, Complementarity)
    is_exact = len(form.space) == 1 or form.general is not None
    return not (settings.scheme.solves_for_level if settings.scheme else is_exact)


def _is_staged(settings: Settings) -> bool:
    """Whether such a splitting is the one of nearly second order."""
    has_corrector = isinstance(settings.scheme, CraigSneyd | HundsdorferVerwer | None)
    return has_corrector and settings.method is None


def share_that_doubles_error(settings: Settings) -> float:
    """Of a splitting's steps. A run on so many differs from the full one by the latter's error."""
    return 0.7 if _is_staged(settings) else 0.5


@once_per_form
def _starts_stiffly(form: Form) -> bool:
    """Whether a kink meets a diffusion that another axis drives, and that is huge in places.

    The damped steps then make most of the error in time, so they should be short. But each new
    step size costs a factorisation, which on a periodic axis is dear.
    """
    is_driven = any(driven_by(form, axis) for axis in range(len(form.space)))
    is_periodic = any(isinstance(low, Periodic) for low, _ in form.ends)
    return form.general is None and is_driven and bool(switches(form.data)) and not is_periodic


def coarse_steps(form: Form, settings: Settings, travel: Array) -> Nested:
    """`travel` is how many standard deviations the drift carries each member's kinks."""
    steps = np.ceil(6 + 2 * travel).astype(np.int64)
    if splits_obstacle(form, settings):
        if _is_staged(settings):
            return Nested(4 * steps, 4, power=1.5)
        # Other splittings lag by a step, and lose by the long last ones of a grading.
        return Nested(3 * steps, 4, power=1.0)
    if _starts_stiffly(form):
        return Nested(steps + 3, free_power=2.0)
    if form.obstacle is not None and form.events and len(form.space) == 1:
        # After a dividend the exercise boundary moves fastest late in the interval.
        return Nested(steps, fewest=2, grades_once=True)
    return Nested(steps)
