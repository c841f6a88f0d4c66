"""What is paid, on what, when, and unless what happens. Times are in years from today."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import sympy as sp

import parabolix as pb
from parabolix.finance.instruments._numbers import (
    Numbers,
    Record,
    Validator,
    common_shape,
    each,
    nonnegative,
    one_of,
    optional,
    positive,
    real,
    require,
    schedule,
)
from parabolix.finance.instruments._rounding import TODAY, same_date

_NOT_PAST = Validator("zero or more", lambda time: time >= -TODAY)


@dataclass(frozen=True)
class American(Record):
    """Exercise at any time from `start` to expiry."""

    start: Numbers = 0.0

    def __post_init__(self) -> None:
        self._check(start=real)
        start = np.maximum(self.start, 0.0)
        vars(self)["start"] = start if start.ndim else float(start)


@dataclass(frozen=True)
class Bermudan(Record):
    """Exercise at each of `times` that is not past, and at expiry."""

    times: Any

    def __post_init__(self) -> None:
        self._check(times=schedule(real))


@dataclass(frozen=True, kw_only=True)
class Barrier(Record):
    lower: Numbers = None
    upper: Numbers = None
    rebate: Numbers = 0.0
    times: Any = None

    def __post_init__(self) -> None:
        level, times = optional(positive), optional(schedule(_NOT_PAST))
        self._check(lower=level, upper=level, rebate=nonnegative, times=times)
        if self.lower is None and self.upper is None:
            raise pb.ProblemError(f"{type(self).__name__} needs lower=, upper= or both.")
        if self.lower is not None and self.upper is not None:
            common_shape([self])
            message = "The barriers are crossed: lower, {:g}, must be below upper, {:g}"
            require(self.lower < self.upper, message, self.lower, self.upper)

    def _touched(self, spot: Any) -> Any:
        """For numbers and for symbols alike."""
        below = False if self.lower is None else spot <= self.lower
        return below if self.upper is None else below | (spot >= self.upper)


class KnockOut(Barrier):
    """The option ends, and pays `rebate` at once, when the spot reaches `lower` or `upper`.

    The spot is watched at `times`, or continuously if there are none.
    """


class KnockIn(Barrier):
    """The option pays only if the spot has reached `lower` or `upper`; else `rebate`, at expiry.

    The spot is watched at `times`, or continuously if there are none.
    """


@dataclass(frozen=True)
class Average(Record):
    """The continuous arithmetic average of the spot from today to expiry."""


@dataclass(frozen=True)
class Maximum(Record):
    """The highest of the assets."""


@dataclass(frozen=True)
class Minimum(Record):
    """The lowest of the assets."""


@dataclass(frozen=True)
class Spread(Record):
    """The first of two assets less the second."""


@dataclass(frozen=True)
class Basket(Record):
    """The sum of the assets, each times its weight. A negative weight allows any strike."""

    weights: Any

    def __post_init__(self) -> None:
        self._check(weights=each(real))


@dataclass(frozen=True)
class Contract(Record):
    strike: Numbers
    expiry: Numbers
    _: KW_ONLY
    exercise: American | Bermudan | None = None
    barrier: Barrier | None = None
    on: Average | Maximum | Minimum | Spread | Basket | None = None

    _sign: ClassVar[int]

    def __post_init__(self) -> None:
        is_short = isinstance(self.on, Basket) and any(np.any(w < 0) for w in self.on.weights)
        self._check(
            strike=real if is_short or isinstance(self.on, Spread) else nonnegative,
            expiry=nonnegative,
            exercise=optional(one_of(American, Bermudan)),
            barrier=optional(one_of(KnockOut, KnockIn)),
            on=optional(one_of(Average, Maximum, Minimum, Spread, Basket)),
        )
        common_shape([self])
        latest = {}
        if isinstance(self.exercise, American):
            latest["The start of exercise"] = self.exercise.start
        elif self.exercise:
            latest["The last of the exercise times"] = self.exercise.times[-1]
        if self.barrier and self.barrier.times:
            latest["The last of the barrier's times"] = self.barrier.times[-1]
        for what, time in latest.items():
            if (in_time := time <= self.expiry) is not True:
                in_time |= same_date(time, self.expiry)
            require(in_time, what + ", {:.10g}, is after the expiry, {:.10g}", time, self.expiry)

    def _level(self, spots: Sequence[Any]) -> Any:
        match self.on:
            case Maximum():
                return sp.Max(*spots)
            case Minimum():
                return sp.Min(*spots)
            case Spread():
                return spots[0] - spots[1]
            case Basket(weights):
                return sum(weight * spot for weight, spot in zip(weights, spots, strict=True))
        return spots[0]

    def _payoff(self, spots: Sequence[Any]) -> sp.Expr:
        return sp.Max(self._sign * (self._level(spots) - self.strike), 0)


class Call(Contract):
    """Pays the excess of the spot, or of what `on` names, over the strike.

    Args:
        strike: In currency.
        expiry: In years from today.
        exercise: `American(...)` or `Bermudan(...)`. Without it the option is European.
        barrier: `KnockOut(...)` or `KnockIn(...)`.
        on: `Average()`, `Maximum()`, `Minimum()`, `Spread()` or `Basket(...)`.
    """

    _sign = 1


class Put(Contract):
    """Pays the shortfall below the strike. The arguments are those of `Call`."""

    _sign = -1


@dataclass(frozen=True, kw_only=True)
class Digital(Contract):
    cash: Numbers = 1.0

    def __post_init__(self) -> None:
        self._check(cash=nonnegative)
        super().__post_init__()

    def _payoff(self, spots: Sequence[Any]) -> sp.Expr:
        return self.cash * sp.Heaviside(self._sign * (self._level(spots) - self.strike))


class DigitalCall(Digital):
    """Cash or nothing: pays `cash` above the strike. The other arguments are those of `Call`."""

    _sign = 1


class DigitalPut(Digital):
    """Cash or nothing: pays `cash` below the strike. The other arguments are those of `Call`."""

    _sign = -1
