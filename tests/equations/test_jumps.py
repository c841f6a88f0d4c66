import numpy as np
import pytest
import sympy as sp
from scipy.stats import norm, poisson
from shared.common import (
    BLACK_SCHOLES,
    BOOK,
    CALL,
    PUT,
    K,
    S,
    T,
    V,
    american,
    assert_order,
    heat,
    option,
    r,
    sigma,
    t,
    u,
    worst,
    x,
    y,
)
from shared.models import (
    BOOK_PUT,
    LOGNORMAL,
    MEAN_JUMP,
    MERTON,
    NORMAL,
    delta,
    gamma,
    lam,
    v,
    with_jumps,
)
from shared.oracles import bates_call, levy_call, normal_jumps

import parabolix as pb

SPOTS = np.linspace(60, 140, 9)


def calls(values, transform=None):
    transform = transform or normal_jumps(values[gamma], values[delta])
    return np.array(
        [
            levy_call(s, 100, values[T], values[r], values[sigma], values[lam], transform)
            for s in SPOTS
        ]
    )


def puts(values, transform=None):
    return calls(values, transform) - SPOTS + 100 * np.exp(-values[r] * values[T])


@pytest.mark.parametrize("scheme", [pb.IMEX(), pb.Theta(), pb.HundsdorferVerwer()])
def test_merton_put_of_the_book(scheme):
    assert puts(MERTON)[4] == pytest.approx(6.684441, abs=1e-6)
    runs = [
        pb.solve(BOOK_PUT, MERTON, grid={S: pb.Sinh(m, K, K / 3)}, steps=m // 3, scheme=scheme)
        for m in (99, 198, 396)
    ]
    assert_order([worst(run(SPOTS), puts(MERTON)) for run in runs])


UPWARD = MERTON | {lam: 1.0, gamma: 0.2, delta: 0.3}
FAR_VALUE = K * sp.exp(-r * (T - t))


@pytest.mark.parametrize("product", ["dense", "fft"])
@pytest.mark.parametrize(
    ("domain", "end"),
    [
        ((0, sp.oo), None),
        ((0, 1500), pb.Linear()),
        ((0, 1500), pb.Neumann(1)),
        ((0, 1500), pb.Dirichlet(S - FAR_VALUE)),
        ((0, 1500), pb.Dirichlet(1500 - FAR_VALUE)),
    ],
)
def test_calls_take_the_far_field_value(domain, end, product):
    problem = option(CALL, domain, (None, end)).replace(equation=LOGNORMAL)
    runs = (
        pb.solve(problem, UPWARD, grid=m, steps=m // 4, jump_product=product)
        for m in (100, 200, 400)
    )
    assert_order([worst(run(SPOTS), calls(UPWARD)) for run in runs], within=0.3)


def test_spellings_of_the_integral_agree():
    jumped = V.subs(S, S * sp.exp(y))
    spellings = [
        LOGNORMAL,
        with_jumps(sp.Integral(jumped * NORMAL, (y, -sp.oo, sp.oo))),
        with_jumps(sp.Integral(V.subs(S, S * sp.exp(-y)) * NORMAL.subs(y, -y), (y, -sp.oo, sp.oo))),
        BLACK_SCHOLES
        + sp.Integral(
            lam * (jumped - V - (sp.exp(y) - 1) * S * V.diff(S)) * NORMAL, (y, -sp.oo, sp.oo)
        ),
    ]
    first, *others = (
        pb.solve(BOOK_PUT.replace(equation=e), MERTON, grid={S: pb.Sinh(60, K, 30)}).values
        for e in spellings
    )
    assert max(worst(other, first) for other in others) < 1e-9


def test_numerical_moments_equal_the_closed_form():
    numerical = with_jumps(
        sp.Integral(V.subs(S, S * sp.exp(y)) * sp.Function("f")(y), (y, -sp.oo, sp.oo))
    )
    density = sp.lambdify(y, NORMAL.subs(MERTON))
    options = {"grid": {S: pb.Sinh(60, K, 30)}, "steps": 20}
    by_quadrature = pb.solve(
        BOOK_PUT.replace(equation=numerical), MERTON | {"f": density}, **options
    )
    assert worst(by_quadrature.values, pb.solve(BOOK_PUT, MERTON, **options).values) < 1e-9


KOU = sp.Piecewise((0.3 * 4 * sp.exp(-4 * y), y >= 0), (0.7 * 3 * sp.exp(3 * y), True))
LAWS = {
    "kou": (KOU, lambda k: 0.3 * 4 / (4 - 1j * k) + 0.7 * 3 / (3 + 1j * k)),
    "triangle": (4 * sp.Max(0.5 - abs(y), 0), lambda k: np.sinc(k / (4 * np.pi)) ** 2),
    "normal": (NORMAL.subs(MERTON), normal_jumps(-0.9, 0.45)),
}


@pytest.mark.parametrize("additive", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_any_density_in_the_price_or_its_logarithm(law, additive):
    (density, transform), values = LAWS[law], BOOK | {lam: 0.5}
    integral = sp.Integral(V.subs(S, S * sp.exp(y)) * density, (y, -sp.oo, sp.oo))
    problem = option(CALL).replace(equation=with_jumps(integral, transform(-1j).real - 1))
    problem = pb.log_price(problem) if additive else problem
    region = {x: np.log([60, 140])} if additive else {S: (60, 140)}
    runs = (
        pb.solve(problem, values, grid=m, steps=m // 4, region=region).original
        for m in (100, 200, 400)
    )
    assert_order([worst(run(SPOTS), calls(values, transform)) for run in runs], within=0.3)


def test_periodic_jumps_at_a_rate_that_moves():
    integral = sp.Integral(u.subs(x, x + y) - u, (y, 0, 1.7))
    problem = heat(
        sp.cos(2 * sp.pi * x),
        pb.Periodic(),
        equation=u.diff(t) - u.diff(x, 2) / 50 - 2 * t * integral,
        time=(t, 0, 1),
    )
    k = 2 * np.pi
    truth = np.exp(-(k**2) / 50 + (np.exp(1.7j * k) - 1) / (1j * k) - 1.7).real
    assert_order([pb.solve(problem, grid=m, steps=m)(0.0) - truth for m in (40, 80, 160)])


def test_a_barrier_is_not_mistaken_for_a_truncation():
    """The same knock-out, with its value spelled as a constant and as a function of S."""
    constant, spelled = (
        pb.solve(
            option(CALL, (0, 130), (None, pb.Dirichlet(value))).replace(equation=LOGNORMAL), UPWARD
        )
        for value in (0, sp.Min(S - 100, 0))
    )
    assert worst(constant.values, spelled.values) < 1e-12


def test_jumps_with_an_obstacle():
    """d'Halluin, Forsyth and Labahn's American put is 3.2412."""
    problem, values = american(PUT).replace(equation=LOGNORMAL), MERTON | {T: 0.25}
    assert pb.solve(problem, values, grid=800, steps=200)(100.0) == pytest.approx(3.2412, abs=2e-4)
    split, unsplit = (
        pb.solve(problem, values, grid=100, steps=100, scheme=s)(100.0) for s in (None, pb.Theta())
    )
    assert split == pytest.approx(unsplit, abs=1e-5)


@pytest.mark.parametrize("product", ["dense", "fft"])
def test_bates(product):
    U = sp.Function("U")(v, S, t)
    equation = (
        U.diff(t)
        + v * S**2 / 2 * U.diff(S, 2)
        - 0.5 * 0.25 * v * S * U.diff(S, v)
        + 0.25**2 * v / 2 * U.diff(v, 2)
        + (0.03 - lam * MEAN_JUMP) * S * U.diff(S)
        + 2 * (0.04 - v) * U.diff(v)
        - (0.03 + lam) * U
        + lam * sp.Integral(U.subs(S, S * sp.exp(y)) * NORMAL, (y, -sp.oo, sp.oo))
    )
    problem = pb.Problem(
        equation, time=(t, 0, 1), domain={v: (0, sp.oo), S: (0, sp.oo)}, terminal=sp.Max(S - 100, 0)
    )
    truth = bates_call(100, 100, 1, 0.04, 2, 0.04, 0.25, -0.5, 0.03, 0.4, normal_jumps(-0.2, 0.3))
    values, region = {lam: 0.4, gamma: -0.2, delta: 0.3}, {S: 100, v: 0.04}
    runs = (
        pb.solve(
            problem, values, grid={v: m, S: 4 * m}, steps=m, region=region, jump_product=product
        )
        for m in (15, 30, 60)
    )
    assert_order([run(0.04, 100) - truth for run in runs], within=0.3)


@pytest.mark.parametrize(
    ("integrand", "limits", "message"),
    [
        (V.subs(S, S * sp.exp(y)) * sp.exp(-y / 2), (0, sp.oo), "diverges"),
        (V.subs(S, S * y) / (1 + y), (0, sp.oo), "diverges"),
        (V.subs(S, S * sp.exp(y)) * sp.exp(-5 * y) / y, (0, sp.oo), "diverges"),
        (V.subs(S, S * sp.exp(y)) * sp.exp(y**2), (-sp.oo, sp.oo), "diverges"),
        (V.subs(S, S * y) ** 2, (0, 1), "must be linear"),
        (V.subs(S, S * y) * sp.exp(-S * y), (0, 1), "depends on space"),
        (V.subs(S, S**y), (0, 1), "the jump must be"),
    ],
)
def test_bad_integrals(integrand, limits, message):
    with pytest.raises(pb.ProblemError, match=message):
        pb.solve(
            option(PUT).replace(equation=BLACK_SCHOLES + sp.Integral(integrand, (y, *limits))), BOOK
        )


def test_explicit_jumps_limit_the_step():
    with pytest.raises(pb.ProblemError, match=r"largest stable step is 0\.02"):
        pb.solve(BOOK_PUT, MERTON | {lam: 50, gamma: 0, delta: 0.05}, steps=10)


DENSITIES = {
    "smooth": NORMAL.subs({gamma: -0.1, delta: 0.15}),
    "narrow": NORMAL.subs({gamma: -0.1, delta: 0.005}),
    "a heavy tail": sp.Piecewise((sp.exp(-2 * y), y >= 0), (1.5 * sp.exp(3 * y), True)),
    "a box": sp.Piecewise((2, abs(y + 0.13) < 0.25), (0, True)),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_products_differ_by_far_less_than_the_grids_error(name):
    integral = sp.Integral(V.subs(S, S * sp.exp(y)) * DENSITIES[name], (y, -sp.oo, sp.oo))
    problem = option(CALL).replace(equation=BLACK_SCHOLES + integral - V)
    coarse, dense, fft = (
        pb.solve(problem, BOOK, grid=n, steps=20, region={S: (60, 140)}, jump_product=p)(SPOTS)
        for n, p in ((150, "dense"), (300, "dense"), (300, "fft"))
    )
    assert worst(fft, dense) < 5e-3 * worst(coarse, dense)


@pytest.mark.parametrize("product", ["auto", "fft"])
def test_a_tight_tolerance_by_fft(product):
    problem, region = option(CALL).replace(equation=LOGNORMAL), {S: (60, 140)}
    solution = pb.solve(problem, UPWARD, tol=1e-6, region=region, jump_product=product)
    assert solution.nodes[0].size > 500
    assert worst(solution(SPOTS), calls(UPWARD)) < 1e-6


@pytest.mark.parametrize(("factor", "intensity"), [(0.7, 0.5), (3, 0.3), (0, 0.1)])
def test_jumps_of_one_size_are_a_shifted_value(factor, intensity):
    drift = 0.05 - intensity * (factor - 1)
    local = V.diff(t) + 0.02 * S**2 * V.diff(S, 2) + drift * S * V.diff(S) - 0.05 * V
    problem = pb.Problem(
        local + intensity * (V.subs(S, factor * S) - V),
        time=(t, 0, 1),
        domain={S: (0, sp.oo)},
        terminal=sp.Max(100 - S, 0),
    )
    counts = np.arange(30)
    forwards = np.maximum(100 * np.exp(drift) * float(factor) ** counts, 1e-30)
    d = np.log(forwards / 100) / 0.2
    puts = 100 * norm.cdf(0.1 - d) - forwards * norm.cdf(-0.1 - d)
    expected = np.exp(-0.05) * poisson.pmf(counts, intensity) @ puts
    assert pb.solve(problem, tol=1e-3, region={S: 100})(100) == pytest.approx(expected, abs=1e-3)
