"""Seeded problems on which all grids can share a mistake, with solutions that solve no PDE."""

from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import special, stats
from scipy.optimize import brentq

import parabolix as pb
from shared.families.nonlinear_families import spread

x, y, t, a, b, c, d, e, g, T = sp.symbols("x y t a b c d e g T")
u, w, f = sp.Function("u")(x, t), sp.Function("w")(x, y, t), sp.Function("f")(x)
D, N, HALF_LINE = pb.Dirichlet, pb.Neumann, (0, sp.oo)
FAMILIES = {}


class Case(NamedTuple):
    """Tolerances are shares of the `scale`, from 10 to the minus each of the two `digits`."""

    problem: pb.Problem
    values: dict
    point: tuple
    truth: float
    scale: float
    digits: tuple = (2, 4)


def family(function):
    FAMILIES[function.__name__.replace("_", " ")] = function
    return function


def on_a_line(equation, data, ends=None, domain=HALF_LINE):
    return pb.Problem(
        equation, time=(t, 0, T), domain={x: domain}, initial=data, boundary={x: ends}
    )


def forward(diffusion, drift, derivative=sp.Derivative):
    equation = u.diff(t) - derivative(diffusion * u, x, 2) + derivative(drift * u, x)
    return on_a_line(equation, sp.DiracDelta(x - d))


CIR = [forward(c**2 * x / 2, a * (b - x), each) for each in (sp.Derivative, sp.diff)]
CEV = forward(c**2 * x ** (2 * b) / 2, 0)


def cir_law(speed, level, volatility, start, span):
    scale = volatility**2 * -np.expm1(-speed * span) / (4 * speed)
    degrees = 4 * speed * level / volatility**2
    return stats.ncx2(degrees, start * np.exp(-speed * span) / scale, scale=scale)


@family
def density_of_CIR(random):
    speed, level, span = spread(random, 0.2, 4), spread(random, 0.01, 0.2), spread(random, 0.1, 5)
    volatility = np.sqrt(2 * speed * level / spread(random, 0.15, 8))
    start = level * spread(random, 0.3, 3)
    law = cir_law(speed, level, volatility, start, span)
    point = law.mean() + law.std() * random.uniform(-0.2, 1.5)
    values = {a: speed, b: level, c: volatility, d: start, T: span}
    return Case(CIR[random.integers(2)], values, (point,), law.pdf(point), 1 / law.std())


@family
def density_of_CEV(random):
    """Without drift, and absorbed at zero."""
    power, span, start = random.uniform(0.2, 0.9), spread(random, 0.2, 5), spread(random, 0.5, 200)
    deviation = random.uniform(0.2, 1.0)
    volatility = deviation / np.sqrt(span) * start ** (1 - power)
    point, order = start * np.exp(random.normal() * deviation / 2), 1 / (2 - 2 * power)
    variance = (volatility * (1 - power)) ** 2 * span
    p, q = start ** (1 - power), point ** (1 - power)
    bessel = special.ive(order, p * q / variance) * np.exp(-((p - q) ** 2) / (2 * variance))
    truth = (1 - power) * np.sqrt(start) * point ** (0.5 - 2 * power) / variance * bessel
    values = {b: power, c: volatility, d: start, T: span}
    return Case(CEV, values, (point,), truth, 1 / (start * deviation))


HESTON = pb.Problem(
    w.diff(t)
    - sp.Derivative(y * w / 2, x, 2)
    - sp.Derivative(e * c * y * w, x, y)
    - sp.Derivative(c**2 * y * w / 2, y, 2)
    + sp.Derivative((g - y / 2) * w, x)
    + sp.Derivative(a * (b - y) * w, y),
    time=(t, 0, T),
    domain={x: (-sp.oo, sp.oo), y: HALF_LINE},
    initial=sp.DiracDelta(x) * sp.DiracDelta(y - d),
)


def heston_density(log_price, variance, values):
    """By Fourier inversion in the price, of a square-root law with a complex speed."""
    speed, level, xi, start, rho, drift, span = (values[s] for s in (a, b, c, d, e, g, T))
    k = np.linspace(0, 60 / np.sqrt(level * span), 6001)
    tilted = speed - 1j * rho * xi * k
    root, shape = np.sqrt(tilted**2 + xi**2 * (k * k + 1j * k)), 2 * speed * level / xi**2
    rate, decay = 2 * root / (xi**2 * -np.expm1(-root * span)), np.exp(-root * span)
    exponent = (tilted - root) * (speed * level * span + start - variance) / xi**2
    exponent += 1j * k * (drift * span - log_price) - rate * (start * decay + variance)
    exponent += shape * np.log(rate * variance) - np.log(variance) - special.gammaln(shape)
    terms = np.exp(exponent) * special.hyp0f1(shape, rate**2 * start * decay * variance)
    return float(np.trapezoid(terms.real, k) / np.pi)


@family
def density_of_Heston(random):
    speed, level, span = spread(random, 0.5, 3), spread(random, 0.02, 0.1), spread(random, 0.3, 2)
    xi = np.sqrt(2 * speed * level / spread(random, 0.3, 4))
    values = {a: speed, b: level, c: xi, d: level * spread(random, 0.5, 2), T: span}
    values |= {e: random.uniform(-0.8, 0.3), g: random.uniform(0, 0.05)}
    law, deviation = cir_law(speed, level, xi, values[d], span), np.sqrt(level * span)
    point = deviation * random.uniform(-1, 1), law.mean() + law.std() * random.uniform(0, 1)
    scale = 1 / (2 * np.pi * deviation * law.std())
    return Case(HESTON, values, point, heston_density(*point, values), scale, (1.5, 2.5))


FRACTIONAL = on_a_line(u.diff(t) - a * (x * u.diff(x, 2) + b * u.diff(x)), 1, (D(0), None))


@family
def fractional_power_at_an_end(random):
    values = {a: spread(random, 0.01, 10), b: random.uniform(-0.8, 0.8), T: spread(random, 0.1, 10)}
    share = spread(random, 0.05, 3)
    truth, point = special.gammainc(1 - values[b], share), share * values[a] * values[T]
    return Case(FRACTIONAL, values, (point,), truth, 1.0, (2, 5))


def path_dependent(payoff, dates, event):
    equation = w.diff(t) + c**2 * x**2 * w.diff(x, 2) / 2 + (a - b) * x * w.diff(x) - a * w
    events = [pb.Event([T * date for date in dates], event)]
    domain = {x: HALF_LINE, y: HALF_LINE}
    return pb.Problem(equation, time=(t, 0, T), domain=domain, terminal=payoff, events=events)


def market(random):
    rates = {a: random.uniform(0, 0.08), b: random.uniform(0, 0.04)}
    return rates | {c: random.uniform(0.1, 0.5), T: spread(random, 0.25, 3)}


def expected_excess(values, span, strike=1.0):
    """E (R − strike)⁺ for the gross return R over the span."""
    growth, deviation = np.exp((values[a] - values[b]) * span), values[c] * np.sqrt(span)
    above = np.log(growth / strike) / deviation + deviation / 2
    return growth * special.ndtr(above) - strike * special.ndtr(above - deviation)


def every(count, last):
    return [sp.Rational(k, count) for k in range(1, count + last)]


LOOKBACKS = {n: path_dependent(y - x, every(n, 1), w.subs(y, sp.Max(y, x))) for n in (2, 4, 12)}
FORWARD_START = path_dependent(sp.Max(x - d * y, 0), [e], w.subs(y, x))
GAIN = sp.Max(x - y, 0) - sp.Max(x - d * y, 0)
CLIQUETS = {n: path_dependent(GAIN, every(n, 0), w.subs(y, x) + GAIN) for n in (2, 4)}


@family
def lookback(random):
    """By Spitzer's identity."""
    values, count, spot = market(random), random.choice(list(LOOKBACKS)), spread(random, 1, 500)
    terms = [1 + expected_excess(values, values[T] * k / count) for k in range(1, count + 1)]
    means = [1.0]
    for n in range(1, count + 1):
        means.append(np.dot(terms[:n], means[::-1]) / n)
    truth = np.exp(-values[a] * values[T]) * means[-1] - np.exp(-values[b] * values[T])
    return Case(LOOKBACKS[count], values, (spot, spot), spot * truth, spot * truth, (2, 3.5))


@family
def forward_start(random):
    values = market(random) | {d: random.uniform(0.9, 1.1), e: random.uniform(0.1, 0.8)}
    spot, reset = spread(random, 1, 500), values[e] * values[T]
    truth = spot * np.exp((values[a] - values[b]) * reset - values[a] * values[T])
    truth *= expected_excess(values, values[T] - reset, values[d])
    return Case(FORWARD_START, values, (spot, spot), truth, spot / 10, (2, 3.5))


@family
def cliquet(random):
    """Each period pays its gain, up to a cap."""
    values, count = market(random) | {d: random.uniform(1.05, 1.3)}, random.choice(list(CLIQUETS))
    spot, period = spread(random, 1, 500), values[T] / count
    gain = expected_excess(values, period) - expected_excess(values, period, values[d])
    truth = spot * gain * np.exp(-values[a] * period - values[b] * period * np.arange(count)).sum()
    return Case(CLIQUETS[count], values, (spot, spot), truth, truth, (2, 3))


PEAKS = (
    sp.exp(-((u / d) ** 2)) / (d * sp.sqrt(sp.pi)),
    sp.Piecewise((1 / (2 * d), abs(u) < d), (0, True)),
    sp.cosh(u / d) ** -2 / (2 * d),
)
FREEZING = [
    on_a_line((1 + c * peak) * u.diff(t) - a * u.diff(x, 2), b, (D(-1), N(0)), (0, e))
    for peak in PEAKS
]
MELTING = on_a_line(
    u.diff(t) - a * sp.Derivative(sp.Max(u - c, 0), x, 2), 0, (D(1 + c), D(0)), (0, e)
)


def stefan(random, warmth):
    """Neumann's solution behind the front, as a share of the way from the wall to melting."""
    latent, values = (
        spread(random, 0.3, 30),
        {a: spread(random, 1e-6, 1), T: spread(random, 1, 1e4)},
    )

    def balance(z):
        rates = 1 / special.erf(z) - warmth / special.erfc(z)
        return np.exp(-z * z) * rates - latent * z * np.sqrt(np.pi)

    front, length = brentq(balance, 1e-3, 3), 2 * np.sqrt(values[a] * values[T])
    z = front * random.uniform(0.1, 0.8)
    values |= {c: latent, e: length * (4 if warmth else 2 * front)}
    return values, (z * length,), special.erf(z) / special.erf(front)


@family
def freezing_by_a_capacity(random):
    warmth = random.uniform(0.05, 1)
    values, point, share = stefan(random, warmth)
    values |= {b: warmth, d: spread(random, 1e-6, 1e-4)}
    return Case(FREEZING[random.integers(3)], values, point, share - 1, 1.0, (1.7, 2.5))


@family
def melting_by_the_enthalpy(random):
    values, point, share = stefan(random, 0.0)
    return Case(MELTING, values, point, values[c] + 1 - share, 1.0, (2, 3))


WETNESS = d + (1 - d) * sp.erfc((x - a * t / b - e) / sp.sqrt(4 * a * (t + g) / (b * c))) / 2
HEAD, CONDUCTIVITY = sp.log(WETNESS) / c, a * sp.exp(c * u)
SOILS = [
    on_a_line(
        rate - sp.Derivative(CONDUCTIVITY * (u.diff(x) - 1), x),
        HEAD.subs(t, 0),
        (D(HEAD), D(HEAD)),
        (0, 100),
    )
    for rate in (sp.Derivative(b * sp.exp(c * u), t), b * c * sp.exp(c * u) * u.diff(t))
]


@family
def Richards_in_a_Gardner_soil(random):
    """The conductivity obeys a linear equation, in which a wetting front sinks and spreads."""
    values = {a: spread(random, 1e-4, 1e-2), b: random.uniform(0.2, 0.4), e: 20.0}
    values |= {c: spread(random, 0.05, 0.5), d: spread(random, 1e-3, 0.1)}
    values[T] = random.uniform(10, 50) * values[b] / values[a]
    values[g], depth = values[T] * random.uniform(0.05, 0.3), random.uniform(20, 80)
    truth = float(HEAD.subs(values | {x: depth, t: values[T]}))
    return Case(SOILS[random.integers(2)], values, (depth,), truth, -np.log(values[d]) / values[c])


def barenblatt(time):
    core = 1 - (b - 1) * x**2 / (2 * b * (b + 1)) * time ** (-2 / (b + 1))
    return time ** (-1 / (b + 1)) * sp.Max(core, 0) ** (1 / (b - 1))


POROUS = on_a_line(u.diff(t) - sp.Derivative(u**b, x, 2), barenblatt(1), (N(0), N(0)), (0, 12))
FILLING = on_a_line(
    u.diff(t) - u * sp.Derivative(u**b * u.diff(x), x),
    d,
    (sp.Eq(u.diff(x), a * (u - c)), N(0)),
    (0, 1),
)
EXTINCTION = on_a_line(u.diff(t) - u.diff(x, 2) + a * u**b, c, (N(0), N(0)), (0, 1))


@family
def degenerate_diffusion(random):
    values, share = {b: random.uniform(1.5, 4), T: spread(random, 0.3, 5)}, random.uniform(0, 0.8)
    power, time = values[b], 1 + values[T]
    point = share * np.sqrt(2 * power * (power + 1) / (power - 1)) * time ** (1 / (power + 1))
    truth = float(barenblatt(1 + T).subs(values | {x: point}))
    return Case(POROUS, values, (point,), truth, 1.0, (2, 3.5))


@family
def a_nearly_empty_rod(random):
    """The rod has long filled up to the level outside."""
    values = {a: spread(random, 3, 30), b: float(random.integers(2)), c: random.uniform(1.5, 3)}
    values |= {d: spread(random, 1e-3, 0.1), T: random.uniform(20, 40)}
    return Case(FILLING, values, (random.uniform(),), values[c], values[c], (2, 3))


@family
def extinction(random):
    values = {a: spread(random, 0.1, 10), b: random.uniform(0.2, 0.8), c: spread(random, 0.1, 10)}
    life, share = (
        values[c] ** (1 - values[b]) / (values[a] * (1 - values[b])),
        spread(random, 0.3, 3),
    )
    truth = values[c] * max(1 - share, 0) ** (1 / (1 - values[b]))
    return Case(EXTINCTION, values | {T: share * life}, (0.5,), truth, values[c])


PERPETUITY = pb.Problem(
    c**2 * x**2 * f.diff(x, 2) / 2 + b * x * f.diff(x) - a * f + x, domain={x: HALF_LINE}
)
COOLING = pb.Problem(
    f.diff(x, 2) + b * f.diff(x) / x - a**2 * f,
    domain={x: (1, sp.oo)},
    boundary={x: (D(1), None)},
)


@family
def perpetuity(random):
    rate, spot = random.uniform(0.02, 0.1), spread(random, 1, 500)
    values = {a: rate, b: rate * random.uniform(-1, 0.95), c: random.uniform(0.1, 0.5)}
    truth = spot / (rate - values[b])
    return Case(PERPETUITY, values, (spot,), truth, truth)


@family
def steady_outside_a_ball(random):
    values, radius = {a: spread(random, 0.01, 3), b: random.uniform(0, 2)}, random.uniform(1.2, 3)
    order = (1 - values[b]) / 2
    truth = radius**order * special.kv(order, values[a] * radius) / special.kv(order, values[a])
    return Case(COOLING, values, (radius,), truth, 1.0)


def expanded(equation):
    """Two derivatives of a kink would leave a delta of the unknown, which is refused."""
    return (equation if equation.has(sp.Max) else equation.doit()).expand(power_exp=False)


RESPELLINGS = {
    "multiplied through": lambda equation: sp.Add(*(-3 * term for term in equation.args)),
    "expanded": expanded,
    "Abs for a known sign": lambda equation: equation.replace(
        lambda part: part.is_Pow and part.base == x, lambda part: abs(x) ** part.exp
    ),
}


@cache
def respelled(problem, how):
    """The same problem in other words, and the options to solve it with."""
    if how not in RESPELLINGS:
        return problem, {"backend": "scipy"}
    return problem.replace(equation=RESPELLINGS[how](problem.equation)), {}
