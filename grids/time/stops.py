"""Merges each member's dates into the stops of its march."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.compilation import Array, Integers, routine
from parabolix.operators.tolerances import SAME_TIME

STOP = np.dtype(
    [
        ("time", float),
        ("action", np.int64),
        ("is_rough", bool),  # The solution may lose smoothness here, so damping starts again.
        ("is_own", bool),  # The problem needs it, and not only `save`.
        ("holds", np.int8),  # The sum of `FLOORS` and `CEILINGS`, for those that are in force.
    ],
    align=True,
)
FLOORS, CEILINGS = 1, 2
SMOOTH, ROUGH, SAVED = range(-3, 0)
"""The roles of dates. An event's is its index."""
HOLDS, OPENS, FIRST_ACTION = 1, 2, 3
"""Actions form a tree: each is an earlier one and then an event. 0 and these two are its roots."""
BACKWARD_SPAN = -1


@routine
def merge(
    spans: Array,
    direction: int,
    holds: int,
    dates: Array,
    order: Integers,
    roles: Integers,
    stops: NDArray[np.void],
    counts: Integers,
    kept: Integers,
    times: Array,
    marks: Integers,
    tree: Integers,
) -> tuple[int, int, int]:
    """Gives the row and the column at fault, if any, and the size of the tree of actions.

    The bounds that `holds` names are taken to hold throughout. `order` sorts the dates along the
    march, and `roles` says of each what it is and whether it must lie within the span. `marks` gets
    the `OutputTime` of each kept stop, and then of the first.
    """
    size = FIRST_ACTION
    for row in range(len(spans)):
        low, high, own, sorting = spans[row, 0], spans[row, 1], stops[row], order[row]
        if not 0 <= high - low < np.inf:
            return row, BACKWARD_SPAN, 0
        start, end = (low, high) if direction > 0 else (high, low)
        margin, anchor, owner, last = SAME_TIME * (high - low), start, -1, 0
        # The stop of each date is noted in its action field, which is free until the next pass.
        for column in sorting:
            t, place = dates[row, column], -1
            if low - margin <= t <= high + margin:
                if direction * (t - start) <= margin:
                    place = 0
                elif direction * (end - t) <= margin:
                    place = last + 1
                else:
                    if direction * (t - anchor) > margin:
                        last, anchor, owner = last + 1, t, dates.shape[1]
                    if column < owner:
                        own[last]["time"], owner = t, column
                    place = last
            elif roles[column, 1]:
                return row, column, 0
            own[column]["action"] = place
        last += high > low
        own[0]["time"], own[last]["time"], counts[row] = start, end, last + 1
        places = sorting
        for column in range(places.size):
            places[column], own[column]["action"] = own[column]["action"], 0
        for k in range(last + 1 if holds else 0):
            own[k]["holds"], own[k]["action"] = holds, 0 if k else OPENS
        own[0]["is_rough"] = own[last]["is_rough"] = True
        saved, kept[row, -1] = 0, last
        for column in range(places.size):
            if places[column] < 0:
                continue
            stop, role = own[places[column]], roles[column, 0]
            if role == SAVED:
                kept[row, saved], saved = places[column], saved + 1
                continue
            stop["is_own"], stop["is_rough"] = True, stop["is_rough"] or role != SMOOTH
            if role >= 0:
                parent, node = stop["action"] or HOLDS * (holds > 0), FIRST_ACTION
                while node < size and not (tree[node, 0] == parent and tree[node, 1] == role):
                    node += 1
                tree[node, 0], tree[node, 1], stop["action"] = parent, role, node
                size = max(size, node + 1)
        for slot in range(saved + 2):
            k, mark = kept[row, slot] if slot <= saved else 0, marks[row, slot]
            mark[0], mark[1], mark[2], mark[3] = own[k]["action"], k == 0, holds > 0, holds > 0
            if slot <= saved:
                times[row, slot] = own[k]["time"]
    return -1, 0, size
