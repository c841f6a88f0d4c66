"""The equation beyond a transparent end: its symbol, and its solution for non-zero data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import FunctionCall, handle_of, unknown_at
from parabolix.symbolic.calculus.kinks import choose_branches, switches
from parabolix.symbolic.form import Form, derivative, once_per_form
from parabolix.symbolic.stencils.closures import EndRelation

_Y = sp.Dummy("y", real=True)
_INSTEAD = "Use a wide or infinite domain there, with Dirichlet, Linear or no condition."
FRAME_SHIFT = handle_of("<frame shift>")
FRAME_RATIO = sp.Symbol("<frame ratio>")


@dataclass(frozen=True, eq=False)
class Exterior:
    """Outside, along the march, u' = diffusion·u_yy + drift·u_y + reaction·u + source.

    `y` is the space variable itself if `origin` is None, and log(x - origin) otherwise.
    """

    form: Form
    axis: int
    side: int
    origin: sp.Expr | None
    diffusion: sp.Expr
    drift: sp.Expr
    reaction: sp.Expr
    source: sp.Expr
    signs: tuple[tuple[sp.Expr, int], ...]

    @property
    def y(self) -> sp.Expr:
        x = self.form.space[self.axis]
        return x if self.origin is None else sp.log(x - self.origin)

    @cached_property
    def ratio(self) -> sp.Expr:
        return sp.cancel(self.drift / self.diffusion)

    @cached_property
    def drifts_in_time(self) -> bool:
        """Whether no change of clock alone makes the coefficients constant."""
        return bool(self.ratio.has(self.form.time))

    @cached_property
    def is_plain(self) -> bool:
        """One dimension, constant in time and no source, as the published conditions need."""
        constants = sp.Tuple(self.diffusion, self.drift, self.reaction)
        return len(self.form.space) == 1 and self.source == 0 and not constants.has(self.form.time)

    @cached_property
    def symbol(self) -> sp.Lambda:
        """p ↦ û_y / û for the Laplace transform û of a solution that starts from zero."""
        p, root = sp.Symbol("p"), sp.Dummy()
        quadratic = self.diffusion * root**2 + self.drift * root + self.reaction - p
        spread = (1 - 2 * self.side) * sp.sqrt(sp.discriminant(quadratic, root))
        return sp.Lambda(p, self.form.show((spread - self.drift) / (2 * self.diffusion)))

    @cached_property
    def free_solution(self) -> sp.Expr:
        """The solution outside if there were no interior, for constant coefficients."""
        form, k = self.form, sp.Dummy()
        elapsed = form.direction * (form.time - form.span[(1 - form.direction) // 2])
        wave = sp.exp(k * _Y + (self.diffusion * k**2 + self.drift * k + self.reaction) * elapsed)
        terms = self.modes(form.data, "The data")
        total = sum((c * wave.diff(k, j).subs(k, rate) for c, rate, j in terms), sp.S.Zero)
        return sp.powsimp(sp.expand(total.subs(_Y, self.y), mul=True, power_exp=True, log=False))

    @property
    def solution(self) -> sp.Expr:
        """`free_solution` in the user's symbols."""
        if not self.is_plain:
            raise ProblemError("There is no formula with a source or time-dependent coefficients.")
        return self.form.show(self.free_solution)

    def modes(self, expression: sp.Expr, what: str) -> list[tuple[sp.Expr, sp.Expr, int]]:
        """`expression` outside as a sum of c·y**j·exp(k·y), each as (c, k, j)."""
        x = self.form.space[self.axis]
        ordinary = expression.replace(sp.DiracDelta, lambda *_: sp.S.Zero)
        branch = choose_branches(ordinary, dict(self.signs))
        in_y = branch.subs(x, _Y if self.origin is None else self.origin + sp.exp(_Y))
        in_y = sp.expand(sp.expand_log(in_y.rewrite([sp.sinh, sp.cosh], sp.exp), force=True))
        terms = []
        for term in sp.Add.make_args(in_y) if in_y != 0 else ():
            power = sum(
                int(f.exp) if f.is_Pow else 1
                for f in sp.Mul.make_args(term)
                if f == _Y or (f.is_Pow and f.base == _Y and f.exp.is_Integer)
            )
            rest = term / _Y**power
            rate = sp.cancel(rest.diff(_Y) / rest)
            if power < 0 or rate.has(_Y, *self.form.variables):
                kind = "exponentials and polynomials" if self.origin is None else "powers"
                raise ProblemError(
                    f"{what} beyond the transparent end of {x} is {self.form.show(branch)}, which "
                    f"is not a sum of {kind}, so the exterior has no solution of the supported "
                    f"form. {_INSTEAD}"
                )
            terms.append((rest.subs(_Y, 0), rate, power))
        return terms

    @cached_property
    def basis(self) -> tuple[tuple[sp.Expr, ...], tuple[int, ...]]:
        """The k and j that span everything given outside: data, source and other faces' data."""
        terms = [t for e, what in _given(self.form, self.axis) for t in self.modes(e, what)]
        pairs = dict.fromkeys((rate, power) for _, rate, power in terms)
        return tuple(rate for rate, _ in pairs), tuple(power for _, power in pairs)


def _other_faces(form: Form, axis: int) -> list[EndRelation]:
    ends = (end for k, pair in enumerate(form.ends) if k != axis for end in pair)
    return [end for end in ends if isinstance(end, EndRelation)]


def _given(form: Form, axis: int) -> list[tuple[sp.Expr, str]]:
    faces = [(face.data, "The data of another face") for face in _other_faces(form, axis)]
    return [(form.data, "The data"), (form.rates.source, "The source"), *faces]


@once_per_form
def exterior_switches(form: Form, axis: int) -> tuple[sp.Expr, ...]:
    """Every switch that must keep its sign beyond a transparent end of this axis."""
    x = form.space[axis]
    if form.rates.jumps:
        raise ProblemError(
            f"A transparent end of {x} cannot be used with a jump term, which reaches across it. "
            f"{_INSTEAD}"
        )
    for i, j, _ in form.rates.mixed:
        if axis in (i, j):
            raise ProblemError(
                f"The mixed derivative by {form.space[i]} and {form.space[j]} makes a transparent "
                f"end of {x} inexact. {_INSTEAD}"
            )
    expressions = [*form.rates.expressions(), *(e for e, _ in _given(form, axis))]
    return tuple(s for s in switches(sp.Tuple(*expressions)) if s.has(x))


@once_per_form
def exterior_of(form: Form, axis: int, side: int, signs: tuple[int, ...]) -> Exterior:
    """`signs` are those of `exterior_switches` beyond this end."""
    x, rates = form.space[axis], form.rates
    chosen = dict(zip(exterior_switches(form, axis), signs, strict=True))

    def outside(expression: sp.Expr) -> sp.Expr:
        branch = choose_branches(expression, chosen)
        return sp.cancel(branch) if branch.has(x) else branch

    def refuse(name: str, coefficient: sp.Expr) -> None:
        raise ProblemError(
            f"Beyond the transparent end of {x} the coefficients must be constant or of Euler type "
            f"in {x}, but the {name} is {form.show(coefficient)}. Make it so out there with Min, "
            f"Max or Piecewise. Or: {_INSTEAD}"
        )

    diffusion, drift = outside(rates.diffusion[axis]), outside(rates.drift[axis])
    origin, a, b = None, diffusion, drift
    if diffusion.has(x):
        origin = sp.cancel(x - 2 * diffusion / diffusion.diff(x))
        if origin.has(*form.variables):
            refuse("diffusion", diffusion)
        a = sp.cancel(diffusion / (x - origin) ** 2)
        b = sp.cancel(drift / (x - origin)) - a
    if a == 0:
        refuse("diffusion", diffusion)
    if b.has(x) or sp.cancel(b / a).has(*form.space):
        refuse("drift", drift)
    across = [
        e for k in range(len(form.space)) if k != axis for e in (rates.diffusion[k], rates.drift[k])
    ]
    across += [c for _, _, c in rates.mixed] + [
        w for f in _other_faces(form, axis) for w in f.weights
    ]
    for coefficient in across:
        if outside(coefficient).has(x):
            refuse("coefficient of another axis", coefficient)
    reaction = outside(rates.reaction)
    if reaction.has(x):
        refuse("reaction", reaction)
    source = choose_branches(rates.source, chosen)
    return Exterior(form, axis, side, origin, a, b, reaction, source, tuple(chosen.items()))


@once_per_form
def moving_frame(form: Form, exterior: Exterior) -> tuple[Form, sp.Expr, sp.Expr]:
    """The 1-D problem in a frame whose drift outside is `FRAME_RATIO` times its diffusion.

    This is the substitution of Ehrhardt and Mickens for r(t), yield(t) and σ(t), less its mean,
    so that both frames agree on the first and the last date. What remains of the time dependence
    is a factor on the whole operator, which is their change of clock.

    Gives the new form, the old unknown in terms of the new, and the old position of a new point.
    """
    (x, t), rates, origin = form.variables, form.rates, exterior.origin
    shift = FunctionCall(FRAME_SHIFT, 0, t)

    def moved(by: sp.Expr) -> sp.Expr:
        return x + by if origin is None else origin + (x - origin) * sp.exp(by)

    def there(expression: sp.Expr) -> sp.Expr:
        return expression.xreplace({x: moved(shift)})

    stretch = moved(shift).diff(x)
    velocity = (FRAME_RATIO * exterior.diffusion - exterior.drift) * (
        1 if origin is None else x - origin
    )
    new_rates = replace(
        rates,
        diffusion=(there(rates.diffusion[0]) / stretch**2,),
        drift=(sp.expand_mul(there(rates.drift[0]) / stretch + velocity),),
        reaction=there(rates.reaction),
        source=there(rates.source),
    )
    return (
        form.with_linear(rates=new_rates, limits=there),
        unknown_at([moved(-shift), t]),
        moved(shift),
    )


@once_per_form
def generator(form: Form, expression: sp.Expr) -> sp.Expr:
    """How much faster along the march the equation would make `expression` rise than it does."""
    rates = form.rates
    slopes = [derivative(form, expression, x) for x in form.space]
    second = [(k, k, c) for k, c in enumerate(rates.diffusion)] + list(rates.mixed)
    return (
        sum(c * derivative(form, slopes[i], form.space[j]) for i, j, c in second)
        + sum(c * slope for c, slope in zip(rates.drift, slopes, strict=True))
        + rates.reaction * expression
        + rates.source
        - form.direction * derivative(form, expression, form.time)
    )
