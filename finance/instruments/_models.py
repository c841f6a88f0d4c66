"""How the assets move under the pricing measure. Rates are continuously compounded, per year."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix.finance.instruments._curves import (
    Curve,
    S,
    in_symbols,
    is_constant,
    t,
    vanishes,
    varying,
)
from parabolix.finance.instruments._numbers import (
    Numbers,
    Record,
    Validator,
    cosine,
    each,
    nonnegative,
    one_of,
    optional,
    positive,
    proportion,
    real,
)
from parabolix.finance.instruments._rounding import in_order

alpha, v, y = sp.symbols("alpha v y")
_RATE = varying(real, t)


@dataclass(frozen=True)
class Dividend(Record):
    """At `time` the spot S drops to max(S·(1 − fraction) − amount, 0). A past one is ignored."""

    time: float
    _: KW_ONLY
    amount: Numbers = 0.0
    fraction: Numbers = 0.0

    def __post_init__(self) -> None:
        self._check(time=real.single, amount=nonnegative, fraction=proportion)


class Asset(NamedTuple):
    """`suffix` tells the names of its parameters from those of the other assets."""

    symbol: sp.Symbol
    spot: Numbers
    dividend_yield: Any
    suffix: str = ""


class Model(Record):
    rate: Any
    dividends: Any = ()
    _is_forward = False
    """Whether the asset is a forward price, which does not drift whatever the rate."""

    def _assets(self) -> list[Asset]:
        raise NotImplementedError

    def _state(self) -> dict[sp.Symbol, Numbers]:
        """The axes of the equation, and today's place on each."""
        return {asset.symbol: asset.spot for asset in self._assets()}

    def _noise(self, unknown: sp.Expr) -> sp.Expr:
        """The equation's terms besides time, carry and discounting."""
        raise NotImplementedError

    def _is_certain(self) -> Any:
        """Whether nothing is random."""
        raise NotImplementedError

    def _lowest_volatility(self) -> Numbers:
        """A rough figure, to weigh against the drift: zero asks for a moving frame."""
        raise NotImplementedError

    def _compensation(self, exp: Any = np.exp) -> Numbers:
        """The drift that makes up for the mean of the jumps."""
        return 0.0


def _lowest(volatility: Any) -> Numbers:
    if isinstance(volatility, Curve):
        return min(volatility.values)
    return volatility if is_constant(volatility) else 0.0


def _variance(volatility: Any, name: str, *variables: sp.Symbol) -> sp.Expr:
    sigma = in_symbols(volatility, name, *variables)
    if isinstance(volatility, sp.Expr) and volatility.has(*variables):
        # Keeping the sign lets the solver find a negative volatility, and say where it is.
        return sp.Piecewise((-(sigma**2), volatility < 0), (sigma**2, True))
    return sigma**2


def _absorbed(coefficient: sp.Expr) -> sp.Expr:
    """Where the volatility grows like 1/S the spot can reach zero, and there it stays."""
    return sp.Piecewise((0, S <= 0), (coefficient, True))


@dataclass(frozen=True)
class OneAsset(Model):
    spot: Numbers
    _: KW_ONLY
    rate: Any
    dividend_yield: Any = 0.0
    dividends: Any = ()

    def __post_init__(self) -> None:
        self._check(
            spot=positive, rate=_RATE, dividend_yield=_RATE, dividends=each(one_of(Dividend))
        )
        vars(self)["dividends"] = in_order(self.dividends)

    def _assets(self) -> list[Asset]:
        return [Asset(S, self.spot, self.dividend_yield)]


@dataclass(frozen=True, kw_only=True)
class Diffusion(OneAsset):
    volatility: Any

    _arguments = (t,)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(volatility=varying(nonnegative, *self._arguments))

    def _variance(self) -> sp.Expr:
        return _variance(self.volatility, "volatility", *self._arguments)

    def _noise(self, unknown: sp.Expr) -> sp.Expr:
        return self._variance() * S**2 / 2 * unknown.diff(S, 2)

    def _is_certain(self) -> Any:
        return vanishes(self.volatility)

    def _lowest_volatility(self) -> Numbers:
        return _lowest(self.volatility)


class BlackScholes(Diffusion):
    """A lognormal spot.

    `volatility`, `rate` and `dividend_yield` are each a number, a `Curve`, a `Table` or a function
    of time, or a SymPy expression in a symbol named t. `dividends` is a list of `Dividend`.
    """


class LocalVolatility(Diffusion):
    """As `BlackScholes`, with `volatility` a `Table`, a function or an expression of (S, t)."""

    _arguments = (S, t)  # type: ignore[assignment]

    def _noise(self, unknown: sp.Expr) -> sp.Expr:
        return _absorbed(self._variance() * S**2 / 2) * unknown.diff(S, 2)

    def _lowest_volatility(self) -> Numbers:
        # A surface stands still in the spot, so a moving frame would make it move.
        return np.inf


@dataclass(frozen=True, kw_only=True)
class Jumps(OneAsset):
    jump_intensity: Numbers

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(jump_intensity=nonnegative)

    def _density(self) -> sp.Expr:
        """The density of the logarithm y of the factor by which the spot jumps."""
        raise NotImplementedError

    def _noise(self, unknown: sp.Expr) -> sp.Expr:
        after = sp.Integral(unknown.subs(S, S * sp.exp(y)) * self._density(), (y, -sp.oo, sp.oo))
        drift = self._compensation(sp.exp) * S * unknown.diff(S)
        return super()._noise(unknown) + self.jump_intensity * (after - unknown) + drift

    def _is_certain(self) -> Any:
        return super()._is_certain() & (self.jump_intensity == 0)


@dataclass(frozen=True, kw_only=True)
class NormalJumps(Jumps):
    jump_mean: Numbers
    jump_std: Numbers

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(jump_mean=real, jump_std=positive)

    def _density(self) -> sp.Expr:
        mean, std = self.jump_mean, self.jump_std
        return sp.exp(-((y - mean) ** 2) / (2 * std**2)) / (std * sp.sqrt(2 * sp.pi))

    def _compensation(self, exp: Any = np.exp) -> Numbers:
        return self.jump_intensity * (1 - exp(self.jump_mean + self.jump_std**2 / 2))


@dataclass(frozen=True, kw_only=True)
class Merton(NormalJumps, Diffusion):
    """`BlackScholes` with `jump_intensity` jumps a year.

    The logarithm of the jump factor is normal, with `jump_mean` and `jump_std`.
    """


@dataclass(frozen=True, kw_only=True)
class Kou(Jumps, Diffusion):
    """`BlackScholes` with `jump_intensity` jumps a year, upward with `up_probability`.

    The size of a jump in the logarithm is exponential, with mean 1/`up_decay` or 1/`down_decay`.
    """

    up_probability: Numbers
    up_decay: Numbers
    down_decay: Numbers

    def __post_init__(self) -> None:
        super().__post_init__()
        above_one = Validator("above 1, or the mean jump is infinite", lambda x: x > 1)
        self._check(up_probability=proportion, up_decay=above_one, down_decay=positive)

    def _density(self) -> sp.Expr:
        up, down = self.up_decay, self.down_decay
        rise, fall = self.up_probability * up, (1 - self.up_probability) * down
        return sp.Piecewise((rise * sp.exp(-up * y), y >= 0), (fall * sp.exp(down * y), True))

    def _compensation(self, exp: Any = np.exp) -> Numbers:
        rise, fall = self.up_probability, 1 - self.up_probability
        return self.jump_intensity * (fall / (self.down_decay + 1) - rise / (self.up_decay - 1))


@dataclass(frozen=True, kw_only=True)
class Heston(OneAsset):
    """The variance starts at `variance` and follows dv = κ(θ − v) dt + ξ√v dW.

    κ is `mean_reversion`, θ `long_variance` and ξ `vol_of_vol`; W has `correlation` with the
    spot's own noise. The spot's volatility is √v, times any `leverage`: a function or `Table` of
    (S, t), or an expression in S and t. The other arguments are those of `BlackScholes`.
    """

    variance: Numbers
    mean_reversion: Numbers
    long_variance: Numbers
    vol_of_vol: Numbers
    correlation: Numbers
    leverage: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        names = ("variance", "mean_reversion", "long_variance", "vol_of_vol")
        self._check(**dict.fromkeys(names, nonnegative), correlation=cosine)
        self._check(leverage=optional(varying(nonnegative, S, t)))

    def _state(self) -> dict[sp.Symbol, Numbers]:
        return {S: self.spot, v: self.variance}

    def _noise(self, unknown: sp.Expr) -> sp.Expr:
        square, scale = S**2, S
        if self.leverage is not None:
            square = _absorbed(square * _variance(self.leverage, "leverage", S, t))
            scale = _absorbed(scale * in_symbols(self.leverage, "leverage", S, t))
        return (
            v * square / 2 * unknown.diff(S, 2)
            + self.correlation * self.vol_of_vol * v * scale * unknown.diff(S, v)
            + self.vol_of_vol**2 * v / 2 * unknown.diff(v, 2)
            + self.mean_reversion * (self.long_variance - v) * unknown.diff(v)
        )

    def _is_certain(self) -> Any:
        is_still = (self.variance == 0) & (self.mean_reversion * self.long_variance == 0)
        return is_still | vanishes(self.leverage)

    def _lowest_volatility(self) -> Numbers:
        if self.leverage is not None:
            return np.inf  # As for a local volatility.
        return np.sqrt(np.minimum(self.variance, self.long_variance))


@dataclass(frozen=True, kw_only=True)
class Bates(NormalJumps, Heston):
    """`Heston` with the jumps of `Merton`."""


@dataclass(frozen=True)
class SABR(Model):
    """A forward price with dF = α·F^β dW and dα = ν·α dZ, which stays at zero once it is there.

    α starts at `volatility`, ν is `vol_of_vol`, and W and Z have `correlation`. `rate` only
    discounts, and takes what it does in `BlackScholes`.
    """

    forward: Numbers
    _: KW_ONLY
    volatility: Numbers
    beta: Numbers
    vol_of_vol: Numbers
    correlation: Numbers
    rate: Any = 0.0

    _is_forward = True

    def __post_init__(self) -> None:
        self._check(forward=positive, volatility=nonnegative, beta=proportion)
        self._check(vol_of_vol=nonnegative, correlation=cosine, rate=_RATE)

    def _assets(self) -> list[Asset]:
        return [Asset(S, self.forward, 0.0)]

    def _state(self) -> dict[sp.Symbol, Numbers]:
        return {S: self.forward, alpha: self.volatility}

    def _noise(self, unknown: sp.Expr) -> sp.Expr:
        scale = _absorbed(S**self.beta)
        return alpha**2 * (
            scale**2 / 2 * unknown.diff(S, 2)
            + self.correlation * self.vol_of_vol * scale * unknown.diff(S, alpha)
            + self.vol_of_vol**2 / 2 * unknown.diff(alpha, 2)
        )

    def _is_certain(self) -> Any:
        return self.volatility == 0

    def _lowest_volatility(self) -> Numbers:
        return np.inf  # There is no drift to move with.


@dataclass(frozen=True)
class CorrelatedAssets(Model):
    """Lognormal assets. `spot`, `volatility` and `dividend_yield` have one entry for each.

    `correlation` is a number, shared by all pairs, or for more than two assets a matrix.
    """

    spot: Any
    _: KW_ONLY
    volatility: Any
    correlation: Any
    rate: Any
    dividend_yield: Any = None

    def __post_init__(self) -> None:
        self._check(spot=each(positive))
        count = len(self.spot)
        if self.dividend_yield is None:
            vars(self)["dividend_yield"] = (0.0,) * count
        self._check(
            volatility=each(varying(nonnegative, t)), rate=_RATE, dividend_yield=each(_RATE)
        )
        if not 2 <= count == len(self.volatility) == len(self.dividend_yield):
            raise pb.ProblemError(
                "spot, volatility and dividend_yield need one entry for each of two or more "
                f"assets; got {count}, {len(self.volatility)} and {len(self.dividend_yield)}."
            )
        self._check(correlation=self._correlations)

    def _correlations(self, name: str, given: Any) -> Any:
        count, matrix = len(self.spot), cosine(name, given)
        if count == 2 and np.shape(matrix) != (2, 2):
            return matrix
        if np.ndim(matrix) == 0:
            matrix = np.where(np.eye(count), 1.0, matrix)
        if not (
            matrix.shape == (count, count)
            and np.allclose(matrix, matrix.T)
            and np.allclose(matrix.diagonal(), 1)
            and np.linalg.eigvalsh(matrix)[0] > -1e-12
        ):
            raise pb.ProblemError(
                f"{name} must give a symmetric, positive semidefinite {count} × {count} matrix "
                f"with ones on its diagonal; got {given!r}."
            )
        return float(matrix[0, 1]) if count == 2 else tuple(map(tuple, matrix.tolist()))

    def _assets(self) -> list[Asset]:
        pairs = enumerate(zip(self.spot, self.dividend_yield, strict=True))
        return [Asset(sp.Symbol(f"S_{k}"), spot, paid, f"_{k}") for k, (spot, paid) in pairs]

    def _noise(self, unknown: sp.Expr) -> sp.Expr:
        terms, scales = [], {}
        for (x, _, _, suffix), sigma in zip(self._assets(), self.volatility, strict=True):
            terms.append(_variance(sigma, f"volatility{suffix}", t) * x**2 / 2 * unknown.diff(x, 2))
            scales[x] = in_symbols(sigma, f"volatility{suffix}", t) * x
        for (i, a), (j, b) in combinations(enumerate(scales), 2):
            rho = self.correlation if len(scales) == 2 else self.correlation[i][j]
            terms.append(rho * scales[a] * scales[b] * unknown.diff(a, b))
        return sp.Add(*terms)

    def _is_certain(self) -> Any:
        return np.all(np.broadcast_arrays(*map(vanishes, self.volatility)), axis=0)

    def _lowest_volatility(self) -> Numbers:
        return np.min(np.broadcast_arrays(*map(_lowest, self.volatility)), axis=0)
