"""The table of functions: how each is evaluated and differentiated, and where it is not smooth.

A function that is not listed is left to SymPy's own printer and derivative, and counts as smooth.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import sympy as sp

from parabolix.operators.tapes import interpreter as op
from parabolix.symbolic.calculus import selections


class Entry(NamedTuple):
    """The callables take the function's arguments."""

    numpy: str = ""
    """Code with a field for each argument. Names that start with _ are in `codegen/special.py`."""
    operation: int | None = None
    """The instruction of a tape. Without one, a tape calls the NumPy form."""
    derivative: Callable[..., sp.Expr] | None = None
    """By the last argument, where SymPy's own is 0/0 at a point."""
    switches: Callable[..., Sequence[sp.Expr]] | None = None
    """What changes sign at each kink or jump."""
    jumps: bool = False
    rewrite: Callable[..., sp.Expr | None] | None = None
    """The same in functions whose jumps are known; None where it stays as it is."""


class SincDerivative(sp.Function):
    """`SincDerivative(n, x)` is the n-th derivative of sin(x)/x."""

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        return SincDerivative(self.args[0] + 1, self.args[1])


def _itself(x: sp.Expr, *_: sp.Expr) -> list[sp.Expr]:
    return [x]


def _whole_numbers(x: sp.Expr, period: sp.Expr = sp.S.One) -> list[sp.Expr]:
    return [sp.sin(sp.pi * x / period)]


def _odd(of_size: sp.Expr, x: sp.Expr) -> sp.Expr:
    return sp.Piecewise((of_size, x >= 0), (-of_size, True))


def _singularity(x: sp.Expr, start: sp.Expr, power: sp.Expr) -> sp.Expr:
    if power.is_negative:
        return sp.DiracDelta(x - start, -1 - power)
    return sp.Piecewise(((x - start) ** power, x >= start), (0, True))


def _angle(y: sp.Expr, x: sp.Expr) -> sp.Expr | None:
    return None if isinstance(y, sp.Abs) else _odd(sp.atan2(sp.Abs(y, evaluate=False), x), y)


def _binomial(n: sp.Expr, k: sp.Expr) -> sp.Expr | None:
    if not (k.is_Integer and k >= 0):
        return None
    return sp.prod(n - j for j in range(k)) / sp.factorial(k)


def _lambert_slope(x: sp.Expr) -> sp.Expr:
    return sp.exp(-sp.LambertW(x)) / (1 + sp.LambertW(x))


def _scipy(name: str, count: int = 1) -> Entry:
    return Entry(f"scipy.special.{name}({', '.join(f'{{{k}}}' for k in range(count))})")


FUNCTIONS: dict[tuple[Any, int], Entry] = {
    # Functions with an instruction of their own.
    (sp.exp, 1): Entry("numpy.exp({0})", op.EXP),
    (sp.log, 1): Entry("numpy.log({0})", op.LOG),
    (sp.sin, 1): Entry("numpy.sin({0})", op.SIN),
    (sp.cos, 1): Entry("numpy.cos({0})", op.COS),
    (sp.tan, 1): Entry("numpy.tan({0})", op.TAN),
    (sp.atan, 1): Entry("numpy.arctan({0})", op.ATAN),
    (sp.tanh, 1): Entry("numpy.tanh({0})", op.TANH),
    (sp.erf, 1): Entry("scipy.special.erf({0})", op.ERF),
    (sp.erfc, 1): Entry("scipy.special.erfc({0})", op.ERFC),
    # The library's own choices, whose kinks want no node.
    (selections.Larger, 2): Entry("numpy.maximum({0}, {1})", op.MAXIMUM),
    (selections.Less, 2): Entry("1.0*numpy.less({0}, {1})", op.LESS),
    (selections.Same, 2): Entry("1.0*numpy.equal({0}, {1})", op.EQUAL),
    (selections.Size, 1): Entry("numpy.abs({0})", op.ABS),
    (selections.Where, 3): Entry("numpy.where({0}, {1}, {2})", op.SELECT),
    # Kinks and jumps.
    (sp.Abs, 1): Entry("numpy.abs({0})", op.ABS, selections.sign_of, _itself),
    (sp.sign, 1): Entry("numpy.sign({0})", switches=_itself, jumps=True),
    (sp.Heaviside, 2): Entry("numpy.heaviside({0}, {1})", switches=_itself, jumps=True),
    (sp.floor, 1): Entry("numpy.floor({0})", op.FLOOR, switches=_whole_numbers, jumps=True),
    (sp.ceiling, 1): Entry("numpy.ceil({0})", switches=_whole_numbers, jumps=True),
    (sp.frac, 1): Entry("numpy.mod({0}, 1)", None, lambda _: sp.S.One, _whole_numbers, True),
    (sp.Mod, 2): Entry("numpy.mod({0}, {1})", switches=_whole_numbers, jumps=True),
    (sp.SingularityFunction, 3): Entry(rewrite=_singularity),
    (sp.atan2, 2): Entry("numpy.arctan2({0}, {1})", rewrite=_angle),
    (sp.acot, 1): Entry(rewrite=lambda x: _odd(sp.pi / 2, x) - sp.atan(x)),
    (sp.Rem, 2): Entry(rewrite=lambda p, q: _odd(sp.Mod(sp.Abs(p), sp.Abs(q)), p)),
    (sp.arg, 1): Entry(rewrite=lambda x: sp.Piecewise((sp.pi, x < 0), (0, True))),
    # What SymPy's printer lacks, or gets wrong on arrays of floats.
    (sp.binomial, 2): Entry("scipy.special.binom({0}, {1})", rewrite=_binomial),
    (sp.sinc, 1): Entry("_sinc(0, {0})", derivative=lambda x: SincDerivative(1, x)),
    (SincDerivative, 2): Entry("_sinc({0}, {1})"),
    (sp.Si, 1): Entry("scipy.special.sici({0})[0]", derivative=lambda x: SincDerivative(0, x)),
    (sp.Ci, 1): Entry("numpy.where(({0}) < 0, numpy.nan, scipy.special.sici({0})[1])"),
    (sp.Shi, 1): Entry("scipy.special.shichi({0})[0]"),
    (sp.Chi, 1): Entry("numpy.where(({0}) < 0, numpy.nan, scipy.special.shichi({0})[1])"),
    (sp.LambertW, 1): Entry("_lambert_w({0}, 0)", derivative=_lambert_slope),
    (sp.LambertW, 2): Entry("_lambert_w({0}, {1})"),
    (sp.loggamma, 1): Entry("numpy.where(({0}) < 0, numpy.nan, scipy.special.gammaln({0}))"),
    (sp.uppergamma, 2): Entry("_upper_gamma({0}, {1})"),
    (sp.lowergamma, 2): Entry("scipy.special.gamma({0})*scipy.special.gammainc({0}, {1})"),
    (sp.harmonic, 1): Entry("scipy.special.digamma({0} + 1) + numpy.euler_gamma"),
    (sp.factorial, 1): Entry("scipy.special.gamma({0} + 1)"),
    (sp.KroneckerDelta, 2): Entry("1.0*numpy.equal({0}, {1})"),
    (sp.conjugate, 1): Entry("numpy.conjugate({0})", derivative=lambda _: sp.S.One),
    (sp.li, 1): Entry("scipy.special.expi(numpy.log({0}))"),
    (sp.Li, 1): Entry("scipy.special.expi(numpy.log({0})) - scipy.special.expi(numpy.log(2))"),
    (sp.expint, 2): Entry("_exponential_integral({0}, {1})"),
    (sp.elliptic_e, 1): _scipy("ellipe"),
    (sp.elliptic_e, 2): _scipy("ellipeinc", 2),
    (sp.elliptic_f, 2): _scipy("ellipkinc", 2),
    (sp.elliptic_k, 1): _scipy("ellipk"),
    (sp.erfcinv, 1): _scipy("erfcinv"),
    (sp.erfi, 1): _scipy("erfi"),
    (sp.erfinv, 1): _scipy("erfinv"),
    (sp.zeta, 1): _scipy("zeta"),
    (sp.zeta, 2): _scipy("zeta", 2),
    (sp.hermite, 2): Entry("_of_whole_order(scipy.special.eval_hermite, {0}, {1})"),
    (sp.hermite_prob, 2): Entry("_of_whole_order(scipy.special.eval_hermitenorm, {0}, {1})"),
    (sp.jn, 2): Entry("_of_whole_order(scipy.special.spherical_jn, {0}, {1})"),
    (sp.yn, 2): Entry("_of_whole_order(scipy.special.spherical_yn, {0}, {1})"),
}
"""By the function and the number of its arguments."""
JUMPING = (sp.Piecewise, *(kind for (kind, _), entry in FUNCTIONS.items() if entry.jumps))
_REWRITTEN = tuple(kind for (kind, _), entry in FUNCTIONS.items() if entry.rewrite)
_REMOVABLE = sp.sinc, sp.Si, sp.LambertW
_UNLISTED = Entry()


def entry_of(node: sp.Basic) -> Entry:
    return FUNCTIONS.get((type(node), len(getattr(node, "args", ()))), _UNLISTED)


def with_known_jumps(expression: sp.Expr) -> sp.Expr:
    """The expression with each function that has a `rewrite` in that form."""

    def rewritten(node: sp.Expr) -> sp.Expr:
        rewrite = entry_of(node).rewrite
        found = rewrite and rewrite(*node.args)
        return node if found is None else found

    if not expression.has(*_REWRITTEN):
        return expression
    return expression.replace(lambda node: isinstance(node, _REWRITTEN), rewritten)


@cache
def _with_listed_derivative(kind: Any) -> Any:
    def fdiff(self: sp.Expr, argindex: int = 1) -> sp.Expr:
        derivative = FUNCTIONS[kind, 1].derivative
        assert derivative is not None
        return derivative(*self.args)

    return type(kind.__name__, (sp.Function,), {"fdiff": fdiff})


def differentiated(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """SymPy's derivative, but with that of the table where SymPy's has a removable singularity."""
    kinds = {each.func for each in expression.atoms(*_REMOVABLE) if len(each.args) == 1}
    for kind in kinds:
        stand_in = _with_listed_derivative(kind)
        expression = expression.replace(
            lambda node, kind=kind: isinstance(node, kind) and len(node.args) == 1,
            lambda node, stand_in=stand_in: stand_in(*node.args),
        )
    found = expression.diff(symbol)
    for kind in kinds:
        found = found.replace(_with_listed_derivative(kind), kind)
    return found
