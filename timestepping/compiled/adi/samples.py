"""What changes in time, over a block of steps, as weighted sums of a few of its own values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.system import Profiles, StepMeans

T = TypeVar("T")

_EXPLAINED = 1e-13
"""What is left of a profile, relative to its largest value, when only rounding is left."""
_WIDEST_RANGE = 1e8
"""The rounding of a profile's largest value must stay far below its least."""


class Sample(NamedTuple, Generic[T]):
    """A value, and its weights at the start and at the end of each step."""

    value: T
    at_start: Array
    at_end: Array


def _scaled(profiles: Profiles | None, times: Array) -> Array | None:
    """The profiles at unit size, or None if they are of no use over these steps."""
    if profiles is None:
        return None
    values = profiles(times)
    sizes = np.abs(values).max(axis=1)
    largest = sizes.max(axis=1, keepdims=True)
    if not np.isfinite(largest).all() or ((sizes > 0) & (sizes * _WIDEST_RANGE < largest)).any():
        return None
    return np.asarray(values.reshape(len(values), -1) / np.where(largest > 0, largest, 1.0))


class ScaledProfiles(dict[Profiles | None, Array | None]):
    """Each of the profiles over the steps between these times, worked out when first asked for."""

    def __init__(self, times: Array) -> None:
        self._times = times

    def __missing__(self, profiles: Profiles | None) -> Array | None:
        return self.setdefault(profiles, _scaled(profiles, self._times))


def _interpolate(profiles: Array) -> dict[int, Array]:
    """A few columns, and the weights that make every column of them, by Gaussian elimination."""
    pivot = int(profiles[0].argmax())
    weights, rest = {pivot: np.ones(profiles.shape[1])}, profiles - profiles[:, pivot, None]
    for _ in profiles:
        row, pivot = divmod(int(np.abs(rest).argmax()), rest.shape[1])
        if abs(rest[row, pivot]) <= _EXPLAINED:
            break
        new = rest[row] / rest[row, pivot]
        rest = rest - rest[:, pivot, None] * new
        weights = {column: old - old[pivot] * new for column, old in weights.items()} | {pivot: new}
    return weights


def sampled(
    function: Callable[[float], T], profiles: Array | None, times: Array, means: StepMeans | None
) -> list[Sample[T]]:
    """With scaled profiles, a few samples serve all steps; without, each step has its own."""
    steps, levels = times.size - 1, times.tolist()

    def value_at(column: int) -> T:
        side, step = divmod(column, steps)
        if means:
            means.enter(levels[step], levels[step + 1])
        return function(levels[step + side])

    if profiles is None:
        samples: list[Sample[T]] = []
        for step, side in np.ndindex(steps, 2):
            value = value_at(side * steps + step)
            if not samples or value is not samples[-1].value:
                samples.append(Sample(value, np.zeros(steps), np.zeros(steps)))
            (samples[-1].at_end if side else samples[-1].at_start)[step] = 1.0
        return samples
    weights = _interpolate(profiles)
    # Building a value checks it, and if any is ill posed then so is one at an extreme.
    for column in {*profiles.argmin(axis=1).tolist(), *profiles.argmax(axis=1).tolist()}:
        if not any((profiles[:, column] == profiles[:, known]).all() for known in weights):
            value_at(column)
    return [Sample(value_at(column), w[:steps], w[steps:]) for column, w in weights.items()]
