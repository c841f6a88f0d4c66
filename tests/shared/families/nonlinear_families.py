"""Seeded nonlinear, controlled, coupled, layered and steady problems with known solutions."""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import ndtr

import parabolix as pb

x, t, a, b, c, d, T, pi = sp.symbols("x t a b c d T pi")
u, v, f = sp.Function("u")(x, t), sp.Function("v")(x, t), sp.Function("f")(x)
D, N, PRICES, LINE = pb.Dirichlet, pb.Neumann, {x: (0, sp.oo)}, {x: (-sp.oo, sp.oo)}
GAMMA, PUT = x**2 * u.diff(x, 2), sp.Max(100 - x, 0)


class Case(NamedTuple):
    problem: pb.Problem
    values: dict
    point: float
    truth: float
    unknown: Any = "u"


def spread(random, low, high):
    """Uniform in the logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def known(equation, exact, domain):
    ends = {} if domain is LINE else {x: (D(exact), D(exact))}
    start = exact.subs(t, 0)
    return pb.Problem(equation, time=(t, 0, T), domain=domain, initial=start, boundary=ends)


SHOCK = b - c * sp.tanh(c * (x - b * t) / (2 * a))
BURGERS = known(u.diff(t) + u * u.diff(x) - a * u.diff(x, 2), SHOCK, {x: (-2, 2)})
FRONT = (1 + sp.exp(x * sp.sqrt(b / (6 * a)) - 5 * b * t / 6)) ** -2
FISHER = known(u.diff(t) - a * u.diff(x, 2) - b * u * (1 - u), FRONT, LINE)
POROUS = pb.Problem(
    u.diff(t) - a * (u**2).diff(x, 2),
    time=(t, 0, T),
    domain={x: (-12, 12)},
    initial=sp.Max(1 - x**2 / 12, 0),
    boundary={x: (N(0), N(0))},
)
UNCERTAIN = pb.Problem(
    u.diff(t) + sp.Max(a**2 * GAMMA, b**2 * GAMMA) / 2 + c * (x * u.diff(x) - u),
    time=(t, 0, T),
    domain=PRICES,
    terminal=d * PUT,
)
MERTON = pb.Problem(
    u.diff(t) + pb.Sup(pi * a * x * u.diff(x) + pi**2 * b**2 * GAMMA / 2, {pi: (0, c)}),
    time=(t, 0, T),
    domain=PRICES,
    terminal=x**d / d,
)
EXCHANGE = pb.Problem(
    [u.diff(t) - a * u.diff(x, 2) - c * (v - u), v.diff(t) - b * v.diff(x, 2) - d * (u - v)],
    time=(t, 0, T),
    domain={x: (0, 1)},
    initial={u: sp.Heaviside(x - 0.3), v: 0},
    boundary={each: {x: (N(0), N(0))} for each in (u, v)},
)
CONTACT = pb.Problem(
    sp.Piecewise((1, x < 0), (b, True)) * u.diff(t)
    - sp.Derivative(sp.Piecewise((1, x < 0), (a, True)) * u.diff(x), x),
    time=(t, 0, T),
    domain=LINE,
    initial=sp.Heaviside(-x),
)
DENSITY = pb.Problem(
    u.diff(t) - sp.Derivative(a * x * u + b * u.diff(x), x),
    time=(t, 0, T),
    domain=LINE,
    initial=sp.DiracDelta(x - c),
    conservative=True,
)
PERPETUAL = pb.Problem(
    a**2 * x**2 * f.diff(x, 2) / 2 + b * (x * f.diff(x) - f), domain=PRICES, obstacle=PUT
)
BRATU = pb.Problem(f.diff(x, 2) + a * sp.exp(f), domain={x: (0, 1)}, boundary={x: (D(0), D(0))})


def burgers(random):
    values = {a: spread(random, 0.01, 0.5), b: random.uniform(-1, 1), c: random.uniform(0.2, 1)}
    values[T] = random.uniform(0.1, 1.5)
    point = np.clip(values[b] * values[T] + random.normal() * 3 * values[a], -1.9, 1.9)
    return Case(BURGERS, values, point, float(SHOCK.subs(values | {x: point, t: values[T]})))


def fisher(random):
    values = {a: spread(random, 0.01, 10), b: spread(random, 0.1, 10)}
    values[T] = random.uniform(0.5, 8) / values[b]
    point = np.sqrt(6 * values[a] / values[b]) * (5 * values[b] * values[T] / 6 + random.normal())
    return Case(FISHER, values, point, float(FRONT.subs(values | {x: point, t: values[T]})))


def porous_medium(random):
    values = {a: spread(random, 0.1, 3), T: spread(random, 0.1, 3)}
    growth, share = (1 + values[a] * values[T]) ** (1 / 3), random.uniform(0, 0.9)
    return Case(POROUS, values, share * np.sqrt(12) * growth, (1 - share**2) / growth)


def uncertain_volatility(random):
    """A long put takes the high volatility throughout, and a short one the low."""
    low, rate, expiry = spread(random, 0.05, 0.4), random.uniform(0, 0.08), spread(random, 0.05, 5)
    high, side = low * random.uniform(1.1, 3), random.choice([-1.0, 1.0])
    deviation = (high if side > 0 else low) * np.sqrt(expiry)
    spot = 100 * np.exp(random.normal() * deviation)
    above = (np.log(spot / 100) + rate * expiry) / deviation - deviation / 2
    put = 100 * np.exp(-rate * expiry) * ndtr(-above) - spot * ndtr(-above - deviation)
    return Case(UNCERTAIN, {a: low, b: high, c: rate, d: side, T: expiry}, spot, side * put)


def portfolio(random):
    excess, sigma, most = (
        random.uniform(0.01, 0.1),
        random.uniform(0.15, 0.4),
        random.uniform(0.3, 2),
    )
    power, expiry = random.choice([-2, -1, -0.5, 0.3, 0.5]), spread(random, 0.5, 10)
    best, wealth = min(excess / (sigma**2 * (1 - power)), most), spread(random, 0.5, 5)
    growth = power * expiry * (best * excess - (1 - power) * (best * sigma) ** 2 / 2)
    values = {a: excess, b: sigma, c: most, d: power, T: expiry}
    return Case(MERTON, values, wealth, wealth**power / power * np.exp(growth))


def exchange(random):
    values = {key: spread(random, 0.01, 1) for key in (a, b, T)}
    values |= {key: spread(random, 0.1, 50) for key in (c, d)}
    rates = np.array([[-values[c], values[c]], [values[d], -values[d]]])
    point, unknown, truth = random.uniform(0, 1), random.integers(2), 0.0
    for k in np.pi * np.arange(200):
        modes = expm(values[T] * (rates - k * k * np.diag([values[a], values[b]])))
        truth += modes[unknown, 0] * (-2 * np.sin(0.3 * k) / k if k else 0.7) * np.cos(k * point)
    return Case(EXCHANGE, values, point, truth, "uv"[unknown])


def two_materials(random):
    values = {a: spread(random, 0.01, 100), b: spread(random, 0.1, 10), T: spread(random, 0.01, 10)}
    touching, z = 1 / (1 + np.sqrt(values[a] * values[b])), random.normal()
    diffusivity, height = (values[a] / values[b], touching) if z > 0 else (1, 1 - touching)
    point = z * np.sqrt(2 * diffusivity * values[T])
    return Case(CONTACT, values, point, touching - height * (2 * ndtr(z) - 1))


def density(random):
    values = {key: spread(random, 0.1, 3) for key in (a, b, T)} | {c: random.normal()}
    decay, z = np.exp(-values[a] * values[T]), random.normal()
    deviation = np.sqrt(values[b] / values[a] * (1 - decay**2))
    truth = np.exp(-z * z / 2) / (deviation * np.sqrt(2 * np.pi))
    return Case(DENSITY, values, values[c] * decay + z * deviation, truth)


def perpetual_put(random):
    sigma, rate = random.uniform(0.1, 0.5), random.uniform(0.02, 0.1)
    power = 2 * rate / sigma**2
    edge = 100 * power / (1 + power)
    spot = edge * np.exp(random.uniform(0.02, 1) / max(power, 1))
    return Case(PERPETUAL, {a: sigma, b: rate}, spot, (100 - edge) * (spot / edge) ** -power, f)


def bratu(random):
    strength, point = random.uniform(0.1, 3.4), random.uniform(0, 1)
    theta = brentq(lambda z: z - np.sqrt(2 * strength) * np.cosh(z / 4), 0, 4.79, xtol=1e-14)
    truth = 2 * np.log(np.cosh(theta / 4) / np.cosh((point - 0.5) * theta / 2))
    return Case(BRATU, {a: strength}, point, truth, f)


FAMILIES = {
    "Burgers": burgers,
    "Fisher": fisher,
    "porous medium": porous_medium,
    "uncertain volatility": uncertain_volatility,
    "portfolio": portfolio,
    "exchange": exchange,
    "two materials": two_materials,
    "density": density,
    "perpetual put": perpetual_put,
    "Bratu": bratu,
}


def draw(seed):
    """The family, the tolerance and the `Case`."""
    turn, place = divmod(seed, len(FAMILIES))
    family = list(FAMILIES)[place]
    return family, 10.0 ** -(3 + turn % 3), FAMILIES[family](np.random.default_rng(seed))
