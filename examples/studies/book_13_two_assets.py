"""Chapter 13: a call on the larger of two assets, by Crank–Nicolson and four ADI schemes."""

import numpy as np
import sympy as sp
from _book import compare, draw_surface, panels, t
from scipy.special import ndtr, owens_t

import parabolix as pb
from parabolix import analysis

STRIKE, EXPIRY, RATE, SIGMAS, RHO = 100, 0.75, 0.02, (0.3, 0.5), 0.4
s1, s2 = sp.symbols("s1 s2")
u = sp.Function("u")(s1, s2, t)
ALONG_AXES = sum(
    sigma**2 * s**2 / 2 * u.diff(s, 2) + RATE * s * u.diff(s)
    for s, sigma in zip((s1, s2), SIGMAS, strict=True)
)
MIXED = RHO * SIGMAS[0] * SIGMAS[1] * s1 * s2 * u.diff(s1, s2)
CALL = pb.Problem(
    sp.Eq(u.diff(t), ALONG_AXES + MIXED - RATE * u),
    time=(t, 0, EXPIRY),
    domain=dict.fromkeys((s1, s2), (0, 5 * STRIKE)),
    initial=sp.Max(sp.Max(s1, s2) - STRIKE, 0),
    boundary=dict.fromkeys((s1, s2), (None, pb.Linear())),
)
DAMPED = {"damping": 2, "full_damping": True}
SCHEMES = {
    "Crank–Nicolson": pb.Theta(0.5, damping=2),
    "Douglas": pb.Douglas(0.5, **DAMPED),
    "Craig–Sneyd": pb.CraigSneyd(0.5, **DAMPED),
    "modified Craig–Sneyd": pb.ModifiedCraigSneyd(1 / 3, **DAMPED),
    "Hundsdorfer–Verwer": pb.HundsdorferVerwer(1 - 0.5**0.5, **DAMPED),
}
SIZES = [10, 14, 20, 28, 40, 56, 80]


def grid(intervals):
    return pb.Sinh(intervals, STRIKE, STRIKE / 3)


def binormal(a, b, rho):
    """P(X < a, Y < b) for standard normals with correlation rho, by Owen's T function."""
    root = np.sqrt(1 - rho**2)
    wedges = owens_t(a, (b / a - rho) / root) + owens_t(b, (a / b - rho) / root)
    return (ndtr(a) + ndtr(b) - (a * b < 0)) / 2 - wedges


def formula(first, second):
    """Appendix D."""
    one, two = (sigma * np.sqrt(EXPIRY) for sigma in SIGMAS)
    spread, cash = np.sqrt(one**2 + two**2 - 2 * RHO * one * two), STRIKE * np.exp(-RATE * EXPIRY)
    d = np.log(first / second) / spread + spread / 2
    d1, d2 = np.log(first / cash) / one + one / 2, np.log(second / cash) / two + two / 2
    return (
        first * binormal(d1, d, (one - RHO * two) / spread)
        + second * binormal(d2, spread - d, (two - RHO * one) / spread)
        - cash * (1 - binormal(one - d1, two - d2, RHO))
    )


def main():
    figure, axes = panels(
        "Figure 13.2: the solution",
        "Figure 13.3: the matrix on 9 × 9 intervals",
        "Figure 13.4: as many steps as intervals",
        "Figure 13.5: the same runs",
        columns=2,
        surfaces=[0],
    )
    price = pb.solve(CALL, grid=grid(160), steps=80)
    spots = np.meshgrid(*[np.linspace(0, 300, 31)] * 2)
    draw_surface(axes[0], spots, price(*spots), ("s1", "s2"))
    for k, (name, part) in enumerate(reversed(pb.discretize(CALL, grid=grid(9)).parts.items())):
        entries = np.ma.masked_equal(part.matrix(0).toarray(), 0)
        axes[1].imshow(0 * entries + k, cmap="tab10", vmin=0, vmax=9, interpolation="nearest")
        axes[1].plot([], "s", color=f"C{k}", label=name)
    axes[1].set(xlabel="column", ylabel="row")
    axes[1].legend()
    found = {"price": price(100, 100), "formula": formula(100, 100)}
    print(
        f"The call is {found['price']:.6f} at (100, 100); the formula gives {found['formula']:.6f}."
    )

    studies = {
        name: analysis.convergence(
            CALL,
            grids=[grid(m) for m in SIZES],
            steps=SIZES,
            exact=formula,
            region=dict.fromkeys((s1, s2), (STRIKE / 2, 3 * STRIKE / 2)),
            scheme=scheme,
        )
        for name, scheme in SCHEMES.items()
    }
    found |= {"temporal": compare(axes[2], studies, "temporal"), "total": compare(axes[3], studies)}
    figure.savefig("book_13_two_assets.png")
    return found


if __name__ == "__main__":
    main()
