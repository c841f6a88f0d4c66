"""What the studies of in 't Hout's book share. As there, t is the time to expiry."""

import math

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import parabolix as pb

s, t, r, sigma, K, T = sp.symbols("s t r sigma K T")
u = sp.Function("u")(s, t)
BLACK_SCHOLES = sigma**2 * s**2 / 2 * u.diff(s, 2) + r * s * u.diff(s) - r * u
DISCOUNT = sp.exp(-r * t)
REGION = {s: (K / 2, 3 * K / 2)}
SIZES = [10, 16, 25, 40, 63, 100, 158, 251, 398, 631, 1000]


def option(payoff, low, high, domain=(0, 3 * K), rate=BLACK_SCHOLES, **more):
    """The problem with these Dirichlet values at its two ends."""
    return pb.Problem(
        sp.Eq(u.diff(t), rate),
        time=(t, 0, T),
        domain={s: domain},
        initial=payoff,
        boundary={s: (pb.Dirichlet(low), pb.Dirichlet(high))},
        **more,
    )


def normal(z):
    return sp.erfc(-z / sp.sqrt(2)) / 2


def distances(ratio):
    """d1 and d2 of the Black–Scholes formula, for this ratio of spot to strike."""
    deviation = sigma * sp.sqrt(t)
    middle = (sp.log(ratio) + r * t) / deviation
    return middle + deviation / 2, middle - deviation / 2


def forward_above(spot, level):
    """The value of receiving s - K at expiry if s then lies above `level`."""
    d1, d2 = distances(spot / level)
    return spot * normal(d1) - K * DISCOUNT * normal(d2)


CALL = option(sp.Max(s - K, 0), 0, s - K * DISCOUNT)
CALL_VALUES = {K: 100, T: 1, r: 0.05, sigma: 0.25}
CALL_FORMULA = forward_above(s, K)


def sinh_grids(sizes):
    """The grid of Example 4.2.1."""
    return [pb.Sinh(m, K, K / 3) for m in sizes]


def steps_for(sizes, ratio):
    return [math.ceil(m / ratio) for m in sizes]


def panels(*titles, columns=3, surfaces=()):
    """A figure with one titled panel for each title; those numbered in `surfaces` are 3-D."""
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = plt.figure(figsize=(4.6 * columns, 3.8 * rows), layout="constrained")
    axes = [
        figure.add_subplot(rows, columns, k + 1, projection="3d" if k in surfaces else None)
        for k in range(len(titles))
    ]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize="medium")
    return figure, axes


def compare(ax, studies, kind="total", **style):
    """Draws and prints one kind of error of several studies, and returns those errors."""
    print(ax.get_title())
    for name, study in studies.items():
        study.plot(ax, kind, label=name, **style)
        last = getattr(study, kind)[-1]
        print(f"  {name:38} order {study.order(kind):5.2f}, last {kind} error {last:.3e}")
    ax.legend(fontsize="small", loc="lower left")
    return {name: getattr(study, kind) for name, study in studies.items()}


def draw_surface(ax, mesh, values, labels):
    ax.plot_surface(*mesh, values, cmap="viridis", rcount=101, ccount=80)
    ax.set(xlabel=labels[0], ylabel=labels[1], zlabel="u")
    ax.locator_params(nbins=4)
    ax.view_init(28, -125)
    ax.set_box_aspect(None, zoom=0.92)


def draw_history(ax, solution, spots):
    """The solution over these spots and its saved times."""
    values = np.array([solution.at(time)(spots) for time in solution.times])
    draw_surface(ax, np.meshgrid(spots, solution.times), values, ("s", "t"))
