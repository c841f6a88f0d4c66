"""Makes an event's tangent take its cell means where the event itself does."""

from __future__ import annotations

import sympy as sp

from parabolix.symbolic.calculus.calls import unknown_handle
from parabolix.symbolic.calculus.tangent import tangent_handle, total_derivative
from parabolix.symbolic.codegen.tapes import AveragedLike
from parabolix.symbolic.form import Form, once_per_form


@once_per_form
def event_tangent(form: Form, event: sp.Expr, parameter: sp.Symbol) -> sp.Expr:
    """Judged by its own values, it would be neither the event's derivative nor linear."""
    tangent = total_derivative(form, event, parameter)
    handles = [
        of(k) for k in range(len(form.components)) for of in (unknown_handle, tangent_handle)
    ]
    # A term such as ε·Heaviside(x) has a jump in its tangent even at ε = 0.
    known, _ = tangent.as_independent(*handles, as_Add=True)
    return AveragedLike(tangent, event + known)
