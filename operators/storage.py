"""What a node stores: the integral H(u) of a capacity c(u), such as an enthalpy or a water content.

Stepping H and not u conserves it on any grid, however narrow a peak of the capacity is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import Array, Integers, routine, subroutine
from parabolix.operators.tolerances import NEGATIVE, NOISE

_AS_PREDICTED = 0.9
"""An update that changes H by less than this share of what the capacity predicts is lengthened."""
_TRUSTED = 0.1
"""An update may cover this share of the knots, which reach well beyond the solution."""
_ENTRY = 1e-3
"""From no capacity at all, an update takes this share of the H that lies on its way."""
_CANCELLED = 0.75
_CLOSE, _MOST_BISECTIONS = 0.01, 80


class Storage(NamedTuple):
    """H is a weighted sum of piecewise polynomials in u, and of u itself.

    The knots of each term run from its entry of `starts` to the next. A knot has the `polynomials`
    of the interval that follows it, in a coordinate from −1 to 1, with the highest power first.
    """

    starts: Integers
    knots: Array
    polynomials: Array
    weights: Array
    """A row for each of the flattened values, with u's own weight last."""


NO_STORAGE = Storage(np.zeros(1, np.int64), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 1)))


@subroutine
def _at(storage: Storage, place: int, u: float) -> tuple[float, float]:
    """H and the capacity. Beyond the knots H goes on straight."""
    weights, knots = storage.weights[place], storage.knots
    stored, capacity = weights[-1] * u, weights[-1]
    for term in range(weights.size - 1):
        if weights[term] == 0:
            continue
        low, high = storage.starts[term], storage.starts[term + 1] - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if knots[middle] <= u else (low, middle)
        half, inside = (knots[high] - knots[low]) / 2, min(max(u, knots[low]), knots[high])
        s, value, slope = (inside - knots[low]) / half - 1, 0.0, 0.0
        for coefficient in storage.polynomials[low]:
            value, slope = value * s + coefficient, slope * s + value
        stored += weights[term] * (value + slope / half * (u - inside))
        capacity += weights[term] * slope / half
    return stored, capacity


@routine
def store(storage: Storage, places: Integers, u: Array, stored: Array, capacity: Array) -> None:
    """Fills in H and the capacity of the values u, which are at these places."""
    for i in range(u.size):
        stored[i], capacity[i] = _at(storage, places[i], u[i])


@subroutine
def _ends(storage: Storage, term: int) -> tuple[float, float]:
    return storage.knots[storage.starts[term]], storage.knots[storage.starts[term + 1] - 1]


@routine
def is_covered(storage: Storage, places: Integers, u: Array) -> bool:
    """Whether the values lie within the knots of all their terms."""
    for term in range(storage.starts.size - 1):
        low, high = _ends(storage, term)
        for i in range(u.size):
            if storage.weights[places[i], term] and not low <= u[i] <= high:
                return False
    return True


@routine
def most_negative(capacity: Array) -> int:
    """The place of the least capacity if that is clearly negative, and else −1."""
    least, largest = 0, 0.0
    for i in range(capacity.size):
        least, largest = i if capacity[i] < capacity[least] else least, max(largest, capacity[i])
    return least if capacity[least] < -NEGATIVE * largest else -1


@routine
def keep_diagonal_positive(capacity: Array, stiffness: Array) -> None:
    """Raises the capacity in Newton's matrix where the rest of the diagonal nearly cancels it.

    Ahead of a wetting front a flux may grow with the value downstream, and Newton's method would
    then move that value the wrong way.
    """
    for i in range(capacity.size):
        if stiffness[i] < -_CANCELLED * capacity[i]:
            capacity[i] -= 2 * stiffness[i]


@subroutine
def _reach(storage: Storage, place: int, u: float) -> float:
    """The longest update that is trusted. It grows beyond the knots, which may be too narrow."""
    for term in range(storage.starts.size - 1):
        if storage.weights[place, term]:
            low, high = _ends(storage, term)
            return max(_TRUSTED * (high - low), max(low - u, u - high))
    return np.inf


@subroutine
def _change_for(
    storage: Storage, place: int, u: float, extra: float, wanted: float, near: float, far: float
) -> float:
    """The change of u, from `near` to `far`, by which H + extra·u changes as wanted."""
    start, change = _at(storage, place, u)[0], (near + far) / 2
    for _ in range(_MOST_BISECTIONS):
        stored, capacity = _at(storage, place, u + change)
        miss = stored - start + extra * change - wanted
        if abs(miss) <= _CLOSE * abs(wanted):
            break
        near, far = (change, far) if miss * wanted < 0 else (near, change)
        change -= miss / (capacity + extra)
        if not (change - near) * (far - change) > 0:
            change = (near + far) / 2
    return change


@routine
def follow_storage(
    storage: Storage, places: Integers, u: Array, stiffness: Array, update: Array
) -> bool:
    """Makes Newton's update, which is taken off u, one of H where the capacity changes much.

    A value then stops in a peak that it would jump over, and leaves one without creeping. The
    `stiffness` is the rest of each row's diagonal, or NaN to leave the row. Says if any changed.
    """
    has_changed = False
    for i in range(u.size):
        place, extra = places[i], stiffness[i]
        if storage.weights[place, -1] or extra != extra:
            continue
        reach = _reach(storage, place, u[i])
        change = min(max(-update[i], -reach), reach)
        stored, capacity = _at(storage, place, u[i])
        actual, predicted = _at(storage, place, u[i] + change)[0] - stored, capacity * change
        noise = 10 * NOISE * (abs(stored) + abs(capacity) * (abs(u[i]) + reach))
        if abs(actual) > 3 * abs(predicted) + noise:
            wanted = 2 * predicted + _ENTRY * actual
            change = _change_for(storage, place, u[i], 0.0, wanted, 0.0, change)
        elif abs(actual) + noise < _AS_PREDICTED * abs(predicted) and capacity > extra > 0:
            wanted = (capacity + extra) * change
            change = _change_for(storage, place, u[i], extra, wanted, change, wanted / extra)
            change = min(max(change, -reach), reach)
        has_changed |= change != -update[i]
        update[i] = -change
    return has_changed
