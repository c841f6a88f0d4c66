"""Seeded problems of other fields, with known solutions, over many decades of scale.

A family draws one `Case`. Lengths are in units of L, times in units of the diffusion time L²/D,
and values in units of A, which are all random.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import special

import parabolix as pb

x, y, z, t = sp.symbols("x y z t")
A, D, L, T, a, b, c, w, s = sp.symbols("A D L T a b c w s")
f = sp.Function("f")
u = sp.Function("u")(x, t)
COLD, WALLS, LINE = (pb.Dirichlet(0),) * 2, (pb.Neumann(0),) * 2, (-sp.oo, sp.oo)
FAMILIES = {}


class Case(NamedTuple):
    """`truth` takes the coordinates. `near` are points of note, besides random ones."""

    problem: pb.Problem
    parameters: dict
    truth: Callable
    region: list
    near: tuple = ()


class Draw:
    def __init__(self, random):
        self.uniform = random.uniform
        self.A, self.D, self.L = self.log(1e-3, 1e4), self.log(1e-9, 1e2), self.log(1e-4, 1e3)
        self.tau = self.L**2 / self.D

    def log(self, low, high):
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def case(self, problem, values, truth, region=None, near=()):
        values = {A: self.A, D: self.D, L: self.L} | values
        used = {key: v for key, v in values.items() if key in problem.parameters or key is f}
        return Case(problem, used, truth, region or [(0, self.L)] * len(problem.domain), near)


def family(function):
    FAMILIES[function.__name__.replace("_", " ")] = function
    return function


def bell(x, width, exp=np.exp):
    return exp(-(x**2) / (2 * width**2))


@cache
def heat(more=0, data=0, domain=(0, L), ends=COLD, diffusion=D, events=(), space=(x,)):
    """`more` is written in u, whatever the dimension."""
    v = sp.Function("u")(*space, t)
    return pb.Problem(
        v.diff(t) - diffusion * sum(v.diff(k, 2) for k in space) - sp.S(more).subs(u, v),
        time=(t, 0, T),
        domain=dict.fromkeys(space, domain),
        initial=data,
        boundary=dict.fromkeys(space, ends),
        events=events,
    )


def spread_between_cold_walls(x, centre, width, variance, length):
    total = np.sqrt(width**2 + variance)
    images = (
        sign * bell(x - sign * centre + 2 * k * length, total)
        for sign in (1, -1)
        for k in range(-6, 7)
    )
    return width / total * sum(images)


@family
def narrow_bump_on_the_line(d):
    width, centre, speed = d.L * d.log(1e-5, 1), d.L * d.uniform(-3, 3), d.uniform(-8, 8) / d.tau
    middle, total = centre + speed * d.L * d.tau, np.hypot(width, np.sqrt(2) * d.L)
    low = middle + d.L * d.uniform(-3, 2)
    return d.case(
        heat(-b * u.diff(x), A * L / w * bell(x - a, w, sp.exp), LINE, None),
        {T: d.tau, a: centre, w: width, b: speed * d.L},
        lambda x: d.A * d.L / total * bell(x - middle, total),
        [(low, low + d.L * (d.uniform() < 0.5))],
    )


@family
def small_bump_on_a_large_wave(d):
    width, centre, span = d.L * d.log(1e-5, 1e-2), d.L * d.uniform(0.1, 0.9), d.log(1e-7, 1e-2)
    share = d.log(1e-2, 1)
    return d.case(
        heat(data=A * (sp.sin(sp.pi * x / L) + c * bell(x - a, w, sp.exp))),
        {T: span * d.tau, a: centre, w: width, c: share},
        lambda x: (
            d.A * np.exp(-(np.pi**2) * span) * np.sin(np.pi * x / d.L)
            + d.A * share * spread_between_cold_walls(x, centre, width, 2 * span * d.L**2, d.L)
        ),
        near=([centre],),
    )


@family
def pulse_of_a_source(d):
    span = d.tau * d.log(1e-2, 1e6)
    width, peak, rate = span * d.log(1e-7, 1e-2), span * d.uniform(0.1, 0.9), np.pi**2 / d.tau
    age = (span - peak) / width
    left = np.exp(rate * width * (rate * width / 2 - age) + special.log_ndtr(age - rate * width))
    pulse = A * bell(t - s, w, sp.exp) / (w * sp.sqrt(2 * sp.pi))
    return d.case(
        heat(pulse * (1 + sp.cos(sp.pi * x / L)), ends=WALLS),
        {T: span, s: peak, w: width},
        lambda x: d.A * (1 + left * np.cos(np.pi * x / d.L)),
    )


@family
def quick_start_of_a_source(d):
    span = d.tau * d.log(1e-2, 1e4)
    rate = d.log(1, 1e7) / span
    return d.case(
        heat(A * c * sp.exp(-c * t), ends=WALLS),
        {T: span, c: rate},
        lambda x: -d.A * np.expm1(-rate * span) + 0 * x,
    )


@family
def source_switched_on(d):
    span = d.tau * d.log(1e-1, 1e8)
    start = span * (1 - d.log(1e-6, 0.9))
    return d.case(
        heat(A * D * (sp.pi / L) ** 2 * sp.Heaviside(t - s) * sp.sin(sp.pi * x / L)),
        {T: span, s: start},
        lambda x: -d.A * np.expm1(-(np.pi**2) * (span - start) / d.tau) * np.sin(np.pi * x / d.L),
    )


@family
def oscillating_diffusion(d):
    span = d.tau * d.log(1e-2, 0.3)
    rate = 2 * np.pi * round(d.log(1, 1000), d.uniform() < 0.5) / span
    decay = np.exp(-(np.pi**2) * (span + np.sin(rate * span) / rate) / d.tau)
    return d.case(
        heat(data=A * sp.sin(sp.pi * x / L), diffusion=D * (1 + sp.cos(c * t))),
        {T: span, c: rate},
        lambda x: d.A * decay * np.sin(np.pi * x / d.L),
    )


@family
def layer_at_a_wall(d):
    span = d.tau * d.log(1e-12, 1e-3)
    width = 2 * np.sqrt(d.D * span)

    def lacking(distance):
        e = distance / width
        return (1 + 2 * e**2) * special.erfc(e) - 2 * e * np.exp(-(e**2)) / np.sqrt(np.pi)

    return d.case(
        heat(A / T),
        {T: span},
        lambda x: d.A * (1 - lacking(x) - lacking(d.L - x)),
        near=(width * np.array([0.1, 0.5, 1, 2]),),
    )


@family
def layer_at_an_outflow(d):
    peclet = d.log(1, 1e6)
    return d.case(
        heat(-b * u.diff(x), ends=(pb.Dirichlet(0), pb.Dirichlet(A))),
        {T: d.tau * d.log(30, 1e5) / peclet, b: peclet * d.D / d.L},
        lambda x: d.A * (np.exp(peclet * (x / d.L - 1)) - np.exp(-peclet)) / -np.expm1(-peclet),
        near=(d.L * (1 - np.array([0.2, 0.5, 1]) / peclet),),
    )


@family
def layer_at_a_turning_point(d):
    width, centre = d.L * d.log(1e-4, 0.05), d.L * d.uniform(0.4, 0.6)
    ends = (pb.Dirichlet(-A), pb.Dirichlet(A))
    return d.case(
        heat(D * (x - a) / w**2 * u.diff(x), A * (2 * x / L - 1), ends=ends),
        {T: width**2 / d.D * d.log(60, 1e4), a: centre, w: width},
        lambda x: d.A * steady_turning(x, centre, width),
        near=(centre + width * np.array([-1, 0.5, 2]),),
    )


def steady_turning(x, centre, width):
    return special.erf((x - centre) / (np.sqrt(2) * width))


@family
def travel_around_a_ring(d):
    span, laps = d.log(1e-4, 3e-2), d.log(0.1, 8)
    return d.case(
        heat(-b * u.diff(x), A * sp.cos(2 * sp.pi * x / L), ends=pb.Periodic()),
        {T: span * d.tau, b: laps * d.L / (span * d.tau)},
        lambda x: d.A * np.exp(-4 * np.pi**2 * span) * np.cos(2 * np.pi * (x / d.L - laps)),
    )


@family
def long_time_between_walls(d):
    span, k = d.log(1e-2, 1e9), np.arange(1, 200)[:, None]
    modes = 4 * (-1.0) ** k / (np.pi * k) ** 2 * np.exp(-((np.pi * k) ** 2) * span)
    return d.case(
        heat(data=A * (x / L) ** 2, ends=WALLS),
        {T: span * d.tau},
        lambda x: d.A * (1 / 3 + (modes * np.cos(np.pi * k * x / d.L)).sum(axis=0)),
    )


@family
def density_in_a_well(d):
    span, centre, width = d.log(0.1, 50), d.L * d.uniform(-3, 3), d.L * d.log(1e-2, 2)
    total = np.sqrt(d.L**2 + (width**2 - d.L**2) * np.exp(-2 * span))
    return d.case(
        heat(D / L**2 * (x * u).diff(x), A * L / w * bell(x - a, w, sp.exp), LINE, None),
        {T: span * d.tau, a: centre, w: width},
        lambda x: d.A * d.L / total * bell(x - centre * np.exp(-span), total),
        [(-d.L, d.L)],
    )


@family
def event_that_shifts(d):
    span, shift = d.log(1e-2, 1), d.L * d.uniform(-40, 40)
    total, event = d.L * np.sqrt(1 + 2 * span), pb.Event(T / 3, u.subs(x, x - s))
    return d.case(
        heat(0, A * bell(x, L, sp.exp), LINE, None, events=(event,)),
        {T: span * d.tau, s: shift},
        lambda x: d.A * d.L / total * bell(x - shift, total),
        [(shift - d.L, shift + d.L)],
    )


@family
def event_that_adds_a_bump(d):
    span, centre, width = d.log(1e-5, 1e-1), d.L * d.uniform(0.2, 0.8), d.L * d.log(1e-5, 2e-2)
    height = np.sqrt(span) * d.L / width
    return d.case(
        heat(events=(pb.Event(T / 2, u + c * bell(x - a, w, sp.exp)),)),
        {T: span * d.tau, a: centre, w: width, c: d.A * height},
        lambda x: d.A * height * spread_between_cold_walls(x, centre, width, span * d.L**2, d.L),
        near=([centre],),
    )


@family
def python_function_that_jumps(d):
    span, count = d.tau * d.log(1e-2, 0.2), round(d.log(2, 40))
    dates = np.append(np.sort(d.uniform(0, span, count - 1)), span)
    factors = 1 + d.log(1e-3, 0.9) * d.uniform(-1, 1, count)
    decay = np.exp(-(np.pi**2) * np.diff(dates, prepend=0) @ factors / d.tau)
    return d.case(
        heat(data=A * sp.sin(sp.pi * x / L), diffusion=D * f(t)),
        {T: span, f: lambda t: factors[np.minimum(dates.searchsorted(t), count - 1)]},
        lambda x: d.A * decay * np.sin(np.pi * x / d.L),
    )


@family
def spike_in_a_table(d):
    width, centre, span = d.L * d.log(1e-5, 3e-2), d.L * d.uniform(0.1, 0.9), d.log(1e-5, 1e-2)
    height, k = d.A * d.log(1e-2, 10), np.pi * np.arange(1, 2000)[:, None] / d.L
    knots = [0, centre - width, centre, centre + width, d.L]
    modes = 2 * width / d.L * np.sinc(k * width / (2 * np.pi)) ** 2 * np.cos(k * centre)
    modes = modes * np.exp(-(k**2) * d.L**2 * span)
    return d.case(
        heat(data=f(x), ends=WALLS),
        {T: span * d.tau, f: pb.Table(knots, d.A + height * np.array([0, 0, 1, 0, 0]))},
        lambda x: d.A + height * (width / d.L + (modes * np.cos(k * x)).sum(axis=0)),
        near=([centre],),
    )


@family
def pulse_at_a_boundary(d):
    """Heat that was released just outside."""
    span, distance = d.tau * d.log(1e-3, 1), d.L * d.log(1e-3, 0.1)
    start = span * d.uniform(0.1, 0.9)
    kernel = A * L * sp.exp(-((x + a) ** 2) / (4 * D * (t - s))) / sp.sqrt(D * (t - s))
    ends = tuple(pb.Dirichlet(sp.Piecewise((kernel.subs(x, e), t > s), (0, True))) for e in (0, L))
    deviation = np.sqrt(2 * d.D * (span - start))
    return d.case(
        heat(ends=ends),
        {T: span, a: distance, s: start},
        lambda x: d.A * d.L * np.sqrt(2) / deviation * bell(x + distance, deviation),
    )


@cache
def manufactured():
    exact = A * sp.tanh((x - a - b * t) / w)
    diffusion = D * (2 + sp.sin(3 * x / L + t / T))
    source = exact.diff(t) - diffusion * exact.diff(x, 2) + c * exact
    ends = (pb.Dirichlet(exact.subs(x, 0)), pb.Neumann(exact.diff(x).subs(x, L)))
    return heat(source - c * u, exact.subs(t, 0), ends=ends, diffusion=diffusion)


@family
def moving_front(d):
    span, width = d.tau * d.log(1e-3, 1e3), d.L * d.log(5e-3, 0.3)
    first, last = d.L * d.uniform(0.1, 0.9, 2)
    return d.case(
        manufactured(),
        {T: span, a: first, b: (last - first) / span, w: width, c: d.uniform(0, 5) / span},
        lambda x: d.A * np.tanh((x - last) / width),
        near=([last],),
    )


@family
def cooling_sphere(d):
    span, k = d.log(1e-2, 1e6), d.uniform(0.1, 3.0)
    surface = pb.Robin(c, 1, c * A)
    return d.case(
        heat(2 * D / x * u.diff(x), A + A * sp.sin(b * x) / (b * x), ends=(WALLS[0], surface)),
        {T: span * d.tau, b: k / d.L, c: (1 - k / np.tan(k)) / d.L},
        lambda x: d.A * (1 + np.exp(-(k**2) * span) * np.sinc(k * x / (np.pi * d.L))),
    )
