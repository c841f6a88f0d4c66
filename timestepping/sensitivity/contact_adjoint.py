"""The transposes of `contact.py`. Here `w` and `held` are weights on a tangent and on its bound."""

from __future__ import annotations

from parabolix.jit.lanes import Lanes, any_lane, generic, select
from parabolix.timestepping.sensitivity.contact import gap, is_freed, retreat


@generic
def release_values(
    u: Lanes, bound: Lanes, sign: float, matrix: Lanes, held: Lanes, w: Lanes
) -> None:
    """The transpose of `hold_values`: the bound takes the weights of the rows in contact."""
    n = u.size
    for i in range(n):
        touches = gap(u, bound, sign, i) <= 0.0
        if any_lane(touches):
            weight, w[i] = select(touches, w[i], 0.0), select(touches, 0.0, w[i])
            held[i] += weight
            if 0 < i < n - 1 and any_lane(abs(matrix[0, i]) + abs(matrix[2, i]) > 0.0):
                held[i - 1] += matrix[0, i] * weight
                held[i + 1] += matrix[2, i] * weight


@generic
def retract(before: Lanes, u: Lanes, bound: Lanes, sign: float, held: Lanes, w: Lanes) -> None:
    """The transpose of `extend`."""
    n, freed = u.size, False
    for i in range(n):
        freed |= is_freed(before, u, bound, sign, i)
    for i in range(n - 3 if any_lane(freed) else 0, 1, -1):
        freed = is_freed(before, u, bound, sign, i)
        for way in range(1, -2 if any_lane(freed) else 1, -2):
            (walking, last), reach = retreat(before, u, bound, sign, i, way), 0.0
            for k in range(i, last, -way):
                reach += select(walking, 1.0, 0.0)
                walking &= gap(u, bound, sign, k - way) > 0.0
            for k in range(last + way, i + way, way):
                weight = select(reach > float(abs(k - i)), w[k - way], 0.0)
                for j in range(-1, 2):
                    change = weight if j else -2.0 * weight
                    w[k + j] -= change
                    held[k + j] += change
