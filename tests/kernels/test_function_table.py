"""Every entry of the table of functions, on tapes and in NumPy, against mpmath."""

import mpmath
import numpy as np
import pytest
import sympy as sp

from parabolix.jit.compilation import routine
from parabolix.operators.tapes.interpreter import evaluate
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.calculus import selections
from parabolix.symbolic.calculus.functions import FUNCTIONS, SincDerivative, with_known_jumps
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.codegen.formulas import formula
from parabolix.symbolic.codegen.tapes import Program, Tape

x = sp.Symbol("x", real=True)
THIRD, HALF = sp.Rational(1, 3), sp.S.Half
ARGUMENTS = {
    **{kind: [(x, THIRD)] for kind in (sp.Heaviside, sp.Mod, sp.Rem, sp.elliptic_e, sp.elliptic_f)},
    **{kind: [(3, x)] for kind in (sp.hermite, sp.hermite_prob, sp.jn, sp.yn, sp.zeta)},
    **{kind: [(x, THIRD)] for kind in (selections.Larger, selections.Less, selections.Same)},
    selections.Where: [(selections.Less(x, 0), x, 2)],
    sp.KroneckerDelta: [(sp.floor(x), 0)],
    sp.SingularityFunction: [(x, THIRD, 0), (x, THIRD, 2)],
    sp.atan2: [(x, -1), (THIRD, x)],
    sp.binomial: [(x, 2), (x + 3, HALF)],
    SincDerivative: [(1, x), (3, x)],
    sp.LambertW: [(-sp.exp(-2 - x**2), -1)],
    sp.uppergamma: [(7 * THIRD, x), (0, x), (-4 * THIRD, x)],
    sp.lowergamma: [(7 * THIRD, x)],
    sp.expint: [(2, x), (HALF, x)],
}
"""For the entries that take several."""
MEANINGS = {
    selections.Larger: sp.Max,
    selections.Less: lambda a, b: sp.Piecewise((1, a < b), (0, True)),
    selections.Same: lambda a, b: sp.Piecewise((1, sp.Eq(a, b)), (0, True)),
    selections.Size: sp.Abs,
    selections.Where: lambda test, a, b: sp.Piecewise((a, sp.Ne(test, 0)), (b, True)),
    SincDerivative: lambda n, a: (sp.sin(x) / x).diff(x, n).subs(x, a),
    # SymPy evaluates these on the wrong branch for a negative argument.
    sp.jn: lambda n, a: sp.expand_func(sp.jn(n, a)),
    sp.yn: lambda n, a: sp.expand_func(sp.yn(n, a)),
    sp.erfcinv: lambda a: sp.erfinv(1 - a),
}
CASES = [
    kind(*arguments, **({"evaluate": False} if kind is sp.conjugate else {}))
    for kind, count in FUNCTIONS
    for arguments in (ARGUMENTS[kind] if count > 1 else [(x,)])
]
POINTS = np.random.default_rng(0).uniform([-2.5, -0.3, 0.05, 0.5, 1.1], [-1.1, -0.05, 0.3, 1, 3])


@routine
def evaluate_all(machine):
    evaluate(machine, 0, 0, machine.rows.shape[1])


def on_a_tape(expression, points):
    own = Program([Tape([expression], [x])], ["t"], []).load(ParameterBatch.single({}), len(points))
    own.machine.rows[0] = points
    evaluate_all(own.machine)
    return own.machine.rows[1].copy()


def in_numpy(expression, points):
    return formula(expression, (x,))({}, points) + 0 * points


def in_mpmath(expression, point):
    """NaN where it has no real value."""
    for kind, meaning in MEANINGS.items():
        expression = expression.replace(kind, meaning)
    try:
        value = complex(expression.subs(x, sp.Rational(point)).evalf(40))
    except (TypeError, ValueError):
        return np.nan
    return value.real if abs(value.imag) < 1e-25 and np.isfinite(value) else np.nan


paths = pytest.mark.parametrize("path", [on_a_tape, in_numpy])
cases = pytest.mark.parametrize("f", CASES, ids=str)


@paths
@cases
def test_as_f_and_within_a_product_a_quotient_and_a_power(f, path):
    values, own = np.array([in_mpmath(f, point) for point in POINTS]), with_known_jumps(f)
    assert np.isfinite(values).sum() >= 2
    with np.errstate(all="ignore"):
        for use in (lambda f: f, lambda f: 3 * f, lambda f: 1 / f, lambda f: f**2):
            found, expected = path(use(own), POINTS), use(values)
            found, expected = (np.where(np.isinf(v), np.inf, v) for v in (found, expected))
            np.testing.assert_allclose(found, expected, rtol=1e-10, equal_nan=True)


@paths
@pytest.mark.parametrize("f", [f for f in CASES if f != sp.zeta(x)], ids=str)
def test_derivatives(f, path):
    """SymPy has none for Riemann's ζ, which is refused."""
    step, slope = sp.Rational(1, 10**5), partial(with_known_jumps(f), x)
    differences = (f.subs(x, x + step) - f.subs(x, x - step)) / (2 * step)
    is_real = np.isfinite([in_mpmath(f, point) for point in POINTS])
    expected = [in_mpmath(differences, point) for point in POINTS[is_real]]
    with np.errstate(all="ignore"):
        assert path(slope, POINTS[is_real]) == pytest.approx(expected, rel=1e-6, abs=1e-9)


@cases
def test_each_jump_has_a_switch(f):
    """Poles aside. The library's own selections want none."""
    points, own = np.linspace(-0.9, 0.9, 20001) + 1e-6, with_known_jumps(f)
    with np.errstate(all="ignore"):
        values = in_numpy(own, points)
        changes = abs(np.diff(values))
        leaps = changes[1:-1] > 1e-3 + 50 * np.maximum(changes[:-2], changes[2:])
    signs = np.sign([points * 0 + 1, *(in_numpy(each, points) for each in switches(own))])
    is_switched = np.diff(signs).any(axis=0)[1:-1]
    assert is_switched[leaps].all() or f.func in (selections.Less, selections.Where)


@paths
@pytest.mark.parametrize("name", ["sinc", "Si", "LambertW"])
def test_derivatives_at_a_removable_singularity(name, path):
    function, slope = (
        getattr(mpmath, name if name == "sinc" else name.lower()),
        getattr(sp, name)(x),
    )
    for order in (1, 2):
        slope = partial(slope, x)
        expected = float(mpmath.diff(function, 0, order))
        assert path(slope, np.array([0.0, 1e-12])) == pytest.approx(expected, abs=1e-10)
