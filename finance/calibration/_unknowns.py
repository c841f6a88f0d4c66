"""The arguments that a calibration fits, as one vector with bounds and a roughness."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import parabolix as pb
from parabolix.finance._arguments import arguments_of, entries_of, terms_in, with_entries
from parabolix.finance.instruments._curves import Curve
from parabolix.finance.instruments._models import Dividend, Model
from parabolix.finance.instruments._numbers import Floats


class _Range(NamedTuple):
    """`size` is a large change in an argument that starts near zero."""

    low: float = -np.inf
    high: float = np.inf
    size: float = 0.1


# They stop short of where an equation degenerates, such as at no volatility or full correlation.
_RANGES = {
    "spot": _Range(0.0, size=0.0),
    "forward": _Range(0.0, size=0.0),
    "rate": _Range(size=0.05),
    "dividend_yield": _Range(size=0.05),
    "dividends": _Range(0.0),
    "volatility": _Range(1e-4),
    "leverage": _Range(1e-3),
    "variance": _Range(1e-6, size=0.01),
    "long_variance": _Range(1e-6, size=0.01),
    "mean_reversion": _Range(0.0, size=1.0),
    "vol_of_vol": _Range(0.0, size=0.3),
    "correlation": _Range(-0.999, 0.999, 0.5),
    "beta": _Range(0.0, 1.0, 0.5),
    "jump_intensity": _Range(0.0, size=0.3),
    "jump_std": _Range(1e-3),
    "up_probability": _Range(0.0, 1.0, 0.5),
    "up_decay": _Range(1.01),
    "down_decay": _Range(0.01),
}
_ON_A_BOUND = 2e-3
_MARGIN = 0.3
"""A start on a bound moves inside by this share of its size, or the search could not leave it."""
_SLOPE_WEIGHT = 0.2
"""The weight of first differences beside the second. It levels a table where no quote reaches."""


class Unknowns:
    def __init__(self, model: Model, fit: str | Sequence[str]) -> None:
        self._model, known = model, arguments_of(model)
        names = [fit] if isinstance(fit, str) or not np.iterable(fit) else list(fit)
        if not names or not all(isinstance(name, str) and name in known for name in names):
            raise pb.ProblemError(
                f"fit must name arguments of this {type(model).__name__}, which are "
                f"{', '.join(known)}; got {fit!r}."
            )
        self.arguments = {name: _fittable(name, known[name]) for name in names}
        entries = {name: np.array(entries_of(each)) for name, each in self.arguments.items()}
        self.owners = np.repeat(list(entries), [x.size for x in entries.values()])
        """The argument that each entry belongs to."""
        self.low, self.high, self._least_sizes = np.transpose(
            [_RANGES.get(name, _Range()) for name in self.owners]
        )
        start = np.concatenate(list(entries.values()))
        margin = _MARGIN * self.sizes(start)
        inside = np.clip(start, self.low + margin, self.high - margin)
        self.start: Floats = np.where(self._room(start) < _ON_A_BOUND, inside, start)

    def sizes(self, x: Floats) -> Floats:
        """What would be a large change in each entry."""
        return np.maximum(abs(x), self._least_sizes)

    def model(self, x: Floats) -> Any:
        return self.written_into(self._model, x)

    def written_into(self, model: Any, x: Floats) -> Any:
        """The model may have other dates, and past dividends, which come first and stay."""
        changes = {}
        for name in self.arguments:
            argument, fitted = getattr(model, name), x[self.owners == name].tolist()
            changes[name] = with_entries(argument, entries_of(argument)[: -len(fitted)] + fitted)
        return replace(model, **changes)

    def moved_axes(self) -> set[str]:
        """The names of the axes along which the unknowns move today's point."""
        nudged = self.start + self.steps(self.start, 1e-6)
        before, after = (self.model(x)._state() for x in (self.start, nudged))
        return {axis.name for axis in before if np.any(before[axis] != after[axis])}

    def steps(self, x: Floats, share: float) -> Floats:
        """A share of each entry's size, downward where there is no room above."""
        steps = share * self.sizes(x)
        return np.where(x + steps < self.high, steps, -steps)

    def _room(self, x: Floats) -> Floats:
        room: Floats = np.minimum(x - self.low, self.high - x) / self.sizes(x)
        return room

    def at_bounds(self, x: Floats) -> list[str]:
        return list(dict.fromkeys(self.owners[self._room(x) < _ON_A_BOUND].tolist()))

    def roughness(self) -> Floats:
        """A matrix that takes differences between neighbouring entries of each table or curve."""
        rows, unit, first = [np.zeros((0, self.start.size))], np.eye(self.start.size), 0
        for name, argument in self.arguments.items():
            for _, term in terms_in(name, argument):
                count = len(entries_of(term))
                if isinstance(term, pb.Table | Curve):
                    rows += _differences(unit[first : first + count], np.shape(term.values))
                first += count
        # Only its norm matters, and a square matrix makes each step cheaper.
        return np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))


def _fittable(name: str, argument: Any) -> Any:
    terms = [term for _, term in terms_in(name, argument)]
    is_data = all(isinstance(term, float | Curve | pb.Table | Dividend) for term in terms)
    if not (terms and is_data and all(np.ndim(entry) == 0 for entry in entries_of(argument))):
        raise pb.ProblemError(
            f"To be fitted, {name} must start as a number, a Curve, a Table or some dividends, the "
            "same for all the quotes."
        )
    return argument


def _differences(entries: Floats, shape: tuple[int, ...]) -> Iterator[Floats]:
    table = entries.reshape(*shape, -1)
    for axis in range(len(shape)):
        for order, weight in ((2, 1.0), (1, _SLOPE_WEIGHT)):
            yield weight * np.diff(table, order, axis).reshape(-1, entries.shape[1])
