"""Axes that drive each other, written by hand and from the catalogue, against Fourier prices."""

import numpy as np
import pytest
import sympy as sp
from scipy.special import ndtr
from scipy.stats import ncx2
from shared.common import orders, t, x, y, z
from shared.oracles import bates_call, normal_jumps

import parabolix as pb
from parabolix import finance as fin

NAMES = ("variance", "mean_reversion", "long_variance", "vol_of_vol", "correlation")
HALF_LINE, LINE = (0, sp.oo), (-sp.oo, sp.oo)
KAHL_JAECKEL, ORDINARY = (0.16, 1, 0.16, 2, -0.8), (0.04, 1.5, 0.04, 0.6, -0.7)
w = sp.Function("w")(x, y, t)


def heston(terms, rate=0.0, **more):
    return fin.Heston(100, rate=rate, **dict(zip(NAMES, terms, strict=True)), **more)


def black(forward, strike, deviation):
    high = np.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(high) - strike * ndtr(high - deviation)


HARD = {
    "fat tails": (200, 10, KAHL_JAECKEL, 1e-2),
    "far from Feller's condition": (100, 10, (0.04, 0.5, 0.04, 1, -0.9), 1e-2),
    "rarely wild": (83, 3.35, (0.01, 0.3, 0.01, 2, -0.16), 1e-3),
    "a sharp peak": (98, 0.66, (0.033, 0.3, 0.012, 1.9, -0.74), 1e-3),
    "moments that explode": (150, 9, (0.05, 0.3, 0.011, 1.07, 0.63), 1e-2),
    "correlation -1": (100, 1, (0.04, 1.5, 0.04, 0.5, -1), 1e-3),
    "correlation +1": (100, 1, (0.04, 1.5, 0.04, 0.5, 1), 1e-3),
    "no variance today": (100, 1, (0, 1.5, 0.04, 0.5, -0.5), 1e-3),
    "no reversion": (100, 1, (0.04, 0, 0.04, 0.5, -0.5), 1e-3),
    "fast reversion": (100, 15, (0.04, 50, 0.04, 2, -0.5), 1e-3),
    "hardly any vol-of-vol": (100, 1, (0.04, 1.5, 0.09, 1e-3, -0.5), 1e-3),
    "a week": (101, 1 / 52, (0.02, 1, 0.2, 2, 0.5), 1e-4),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_heston_calls(name):
    strike, expiry, terms, tol = HARD[name]
    quote = fin.price(fin.Call(strike, expiry), heston(terms), tol=tol, budget=1e8)
    assert quote.value == pytest.approx(bates_call(100, strike, expiry, *terms, 0), abs=tol)


def test_seeded_heston_and_bates_calls():
    random = np.random.default_rng(13)
    for k in range(12):
        low, high = (0.01, 0.2, 0.01, 0.1, -0.99), (0.2, 5, 0.2, 2, 0.9)
        terms, expiry = random.uniform(low, high), np.exp(random.uniform(-4, 2.7))
        strike, intensity = 100 * np.exp(random.normal() * 0.1 * expiry**0.5), k % 2 * 0.5
        model = heston(terms, 0.02)
        if intensity:
            jumps = {"jump_intensity": intensity, "jump_mean": -0.1, "jump_std": 0.2}
            model = fin.Bates(**vars(model), **jumps)
        truth = bates_call(100, strike, expiry, *terms, 0.02, intensity, normal_jumps(-0.1, 0.2))
        quote = fin.price(fin.Call(strike, expiry), model, tol=1e-3, budget=2e8)
        assert quote.value == pytest.approx(truth, abs=1e-3)


@pytest.mark.parametrize("has_region", [False, True])
def test_plain_grids_converge_on_fat_tails(has_region):
    problem, values, point = fin.problem(fin.Call(200, 10), heston(KAHL_JAECKEL))
    options = {"region": point} if has_region else {}
    default, coarse, fine = (
        abs(pb.solve(problem, values, **options, **sizes)(100, 0.16) - 4.952115)
        for sizes in ({}, {"grid": 120, "steps": 100}, {"grid": 240, "steps": 200})
    )
    assert max(default, coarse) < 0.15
    assert fine < coarse / 3


def rate_of(u, price, variance, terms):
    """Heston's terms, without the price's own diffusion."""
    _, kappa, mean, xi, rho = terms
    own = xi**2 * variance / 2 * u.diff(variance, 2) + kappa * (mean - variance) * u.diff(variance)
    return own + rho * xi * variance * price(u.diff(variance))


def in_price(f):
    return x * f.diff(x)


def by_hand(rate, domain, data, span):
    (u,) = rate.atoms(sp.core.function.AppliedUndef)
    axes = dict(zip(u.args[:-1], domain, strict=True))
    return pb.Problem(u.diff(t) - rate, time=(t, 0, span), domain=axes, initial=data)


def test_heston_in_the_logarithm():
    rate = y / 2 * (w.diff(x, 2) - w.diff(x)) + rate_of(w, lambda f: f.diff(x), y, ORDINARY)
    call = by_hand(rate, (LINE, HALF_LINE), sp.Max(100 * sp.exp(x) - 100, 0), 5)
    solution = pb.solve(call, tol=1e-3, region={x: 0, y: 0.04}, budget=1e8)
    assert solution(0, 0.04) == pytest.approx(bates_call(100, 100, 5, *ORDINARY, 0), abs=1e-3)


def test_a_gaussian_volatility_on_the_first_axis():
    """The square of an Ornstein–Uhlenbeck process about zero is Heston's variance."""
    rate = x**2 * y**2 / 2 * w.diff(y, 2) - 0.5 * 0.3 * x * y * w.diff(x, y)
    rate += 0.3**2 / 2 * w.diff(x, 2) - x * w.diff(x)
    call = by_hand(rate, (LINE, HALF_LINE), sp.Max(y - 100, 0), 3)
    solution = pb.solve(call, tol=1e-3, region={x: 0.2, y: 100}, budget=1e8)
    truth = bates_call(100, 100, 3, 0.04, 2, 0.045, 0.6, -0.5, 0)
    assert solution(0.2, 100) == pytest.approx(truth, abs=1e-3)


def test_two_drivers():
    """Two like variances add up to one."""
    u, half = sp.Function("u")(x, y, z, t), (0.02, 1.5, 0.02, 0.6, -0.7)
    rate = (y + z) * x**2 / 2 * u.diff(x, 2) + sum(rate_of(u, in_price, v, half) for v in (y, z))
    call = by_hand(rate, [HALF_LINE] * 3, sp.Max(x - 100, 0), 2)
    solution = pb.solve(call, tol=1e-2, region={x: 100, y: 0.02, z: 0.02}, budget=1e8)
    truth = bates_call(100, 100, 2, *ORDINARY, 0)
    assert solution(100, 0.02, 0.02) == pytest.approx(truth, abs=1e-2)


def test_a_wide_region_down_to_no_variance():
    rate = y * x**2 / 2 * w.diff(x, 2) + rate_of(w, in_price, y, ORDINARY)
    call = by_hand(rate, [HALF_LINE] * 2, sp.Max(x - 100, 0), 1)
    solution = pb.solve(call, tol=1e-2, region={x: (50, 150), y: (0, 0.5)}, budget=1e8)
    for spot, variance in ((50, 0.5), (100, 0), (104, 0.01), (150, 0.2)):
        truth = bates_call(spot, 100, 1, variance, *ORDINARY[1:], 0)
        assert solution(spot, variance) == pytest.approx(truth, abs=1e-2)


AMERICAN = fin.Put(100, 1, exercise=fin.American()), heston((0.04, 2.5, 0.04, 0.66, -0.8), 0.05)


def test_american_put_at_the_default_tolerance():
    assert fin.price(*AMERICAN, budget=2e8).value == pytest.approx(5.6753, abs=1.5e-4)


def test_early_exercise_is_close_to_second_order_in_time():
    problem, values, point = fin.problem(*AMERICAN)
    options = {"grid": dict(zip(point, (200, 40), strict=True))}
    options["region"] = dict(zip(point, ((90, 120), 0.04), strict=True))
    *runs, truth = (
        pb.solve(problem, values, steps=pb.Steps(n, 1.5), **options)(np.arange(90, 121, 5), 0.04)
        for n in (32, 64, 128, 2000)
    )
    errors = np.abs(runs - truth)
    assert orders(errors[:, 2:].max(axis=1)).min() > 1.9
    assert orders(errors[:, :2].max(axis=1)).min() > 1.5  # Beside the exercise boundary.


def test_sabr_with_an_absorbing_zero():
    model = fin.SABR(0.07, volatility=0.4, beta=0.5, vol_of_vol=0.8, correlation=-0.6)
    assert fin.price(fin.Call(0.07, 10), model).value == pytest.approx(0.046586, abs=1e-4)


def cev_call(forward, strike, expiry, volatility, beta):
    own, other = (
        f ** (2 - 2 * beta) / ((1 - beta) * volatility) ** 2 / expiry for f in (forward, strike)
    )
    degrees = 1 / (1 - beta)
    return forward * ncx2.sf(other, degrees + 2, own) - strike * ncx2.cdf(own, degrees, other)


@pytest.mark.parametrize("beta", [0, 0.3, 0.8])
def test_sabr_without_vol_of_vol_is_cev(beta):
    volatility = 0.4 * 100 ** (1 - beta)
    model = fin.SABR(100, volatility=volatility, beta=beta, vol_of_vol=0, correlation=0, rate=0.05)
    quote = fin.price(fin.Call(110, 3), model, tol=1e-3)
    below, truth, above = (
        np.exp(-0.15) * cev_call(100, 110, 3, volatility * f, beta) for f in (0.999, 1, 1.001)
    )
    assert quote.value == pytest.approx(truth, abs=1e-3)
    assert quote.vega == pytest.approx((above - below) / (0.002 * volatility), rel=2e-3)
    assert quote.rho == pytest.approx(-3 * truth, rel=1e-3)


def test_sabr_agrees_with_hagan_at_a_short_expiry():
    alpha, nu, rho, expiry, strikes = 0.2, 0.5, -0.4, 0.1, np.array([92.0, 106.0])
    zeta = nu / alpha * np.log(100 / strikes)
    distance = np.log((np.sqrt(1 - 2 * rho * zeta + zeta**2) + zeta - rho) / (1 - rho))
    correction = 1 + (rho * nu * alpha / 4 + (2 - 3 * rho**2) * nu**2 / 24) * expiry
    truth = black(100, strikes, alpha * zeta / distance * correction * expiry**0.5)
    model = fin.SABR(100, volatility=alpha, beta=1, vol_of_vol=nu, correlation=rho)
    assert fin.price(fin.Call(strikes, expiry), model).value == pytest.approx(truth, abs=5e-4)


def test_a_forward_without_volatility_stands_still():
    model = fin.SABR(100, volatility=0, beta=0.5, vol_of_vol=1, correlation=0, rate=0.05)
    quote = fin.price(fin.Call(90, 2), model)
    assert (quote.value, quote.rho) == pytest.approx((10 * np.exp(-0.1), -20 * np.exp(-0.1)))


@pytest.mark.parametrize(
    "leverage",
    [2.0, lambda spot, time: 2 + 0 * spot, pb.Table(([50, 150], [0, 1]), np.full((2, 2), 2.0))],
    ids=["number", "function", "table"],
)
def test_a_flat_leverage_scales_the_variance(leverage):
    model = heston((0.01, 1.5, 0.01, 0.3, -0.7), 0.03, leverage=leverage)
    truth = bates_call(100, 105, 1, *ORDINARY, 0.03)
    assert fin.price(fin.Call(105, 1), model, tol=1e-3).value == pytest.approx(truth, abs=1e-3)


def test_a_leverage_under_a_steady_variance_is_a_local_volatility():
    model = heston((0.09, 1, 0.09, 0, 0), leverage=lambda spot, time: 10 * (time / spot) ** 0.5)
    truth = cev_call(100, 110, 2**2 / 2, 3.0, 0.5)
    assert fin.price(fin.Call(110, 2), model, tol=1e-3).value == pytest.approx(truth, abs=1e-3)


def test_three_assets_and_a_negative_strike():
    """The last two assets move as one, so the basket is a spread."""
    matrix = [[1, 0.3, 0.3], [0.3, 1, 1], [0.3, 1, 1]]
    terms = {"rate": 0.03, "volatility": (0.2, 0.3, 0.3), "correlation": matrix}
    contract = fin.Put(-30, 1, on=fin.Basket((1, -2, -1)))
    quote = fin.price(contract, fin.CorrelatedAssets((100, 40, 50), **terms), tol=2e-2)
    draws, weights = np.polynomial.hermite_e.hermegauss(60)
    first = 100 * np.exp(0.03 + 0.2 * draws - 0.2**2 / 2)
    rest = 130 * np.exp(0.03 + 0.09 * draws - 0.09**2 / 2)
    calls = black(rest, first + 30, 0.3 * np.sqrt(1 - 0.3**2))
    assert quote.value == pytest.approx(np.exp(-0.03) * calls @ weights / weights.sum(), abs=2e-2)


SABR = {"volatility": 0.3, "beta": 0.5, "vol_of_vol": 0.4, "correlation": 0.0}


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: fin.SABR(0, **SABR), "forward must be positive"),
        (lambda: fin.SABR(1, **SABR | {"beta": 1.5}), "beta must be between 0 and 1"),
        (lambda: fin.SABR(1, **SABR | {"correlation": -2}), "correlation must be between"),
        (lambda: heston(ORDINARY, leverage=-1), "leverage must be zero or more"),
        (lambda: heston(ORDINARY, leverage=lambda spot: spot), r"arguments \(S, t\)"),
        (lambda: heston(ORDINARY, leverage=pb.Table([0, 1], [1, 1])), r"knots for \(S, t\)"),
        (
            lambda: fin.price(fin.Put(100, 1), heston(ORDINARY, leverage=lambda s, _: 2 - s / 90)),
            r"leverage\(.*\) is negative",
        ),
        (lambda: fin.Put(-30, 1, on=fin.Basket((1, 2))), "strike must be zero or more"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(pb.ProblemError, match=message):
        action()
