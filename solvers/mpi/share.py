"""What the backend needs to know of how the grid is cut."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


class Share(Protocol):
    """A rank's part of one axis. It owns the unknowns `start` to `stop`, and holds `held`.

    Ranks are numbered over their pieces in C order.
    """

    piece: int
    pieces: int
    cuts: Sequence[int]
    held_sizes: Sequence[int]
    cyclic: bool
    joined: tuple[bool, bool]
    start: int
    stop: int
    held: NDArray[np.intp]
    own: slice
