"""What `Solution.gradient` and `Batch.gradient` give."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import sympy as sp

from parabolix.engine.results.distributed import DistributedGridSolution, refuse
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.engine.sensitivity.gradient import by_differences, by_tangent, inputs_of, swept
from parabolix.errors import ProblemError, SolverError
from parabolix.jit.compilation import Array, Integers
from parabolix.symbolic.binding.batch import naming
from parabolix.symbolic.binding.parameters import name_of
from parabolix.symbolic.calculus.calls import is_handle
from parabolix.symbolic.calculus.variations import Inputs


class Gradient(Mapping[str, Any]):
    """Derivatives by name; a parameter's symbol or a table's function serves as a key too.

    Those that the backward sweep has not `found` cost further solves, and wait until they are read.
    """

    def __init__(
        self, inputs: Inputs, found: Mapping[str, Array], alone: Callable[[sp.Symbol], Array]
    ) -> None:
        self._inputs = {symbol.name.removesuffix("()"): symbol for symbol in inputs}
        self._found, self._alone = dict(found), alone

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(f"There is no derivative by {key}. Known: {', '.join(self)}.")
        symbol = self._inputs[name_of(key)]
        if symbol.name not in self._found:
            self._found[symbol.name] = self._alone(symbol)
        return self._found[symbol.name][()]

    def __contains__(self, key: object) -> bool:
        return getattr(key, "name", key) in self._inputs

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        """The solution stays behind, so all entries are read. One that fails keeps its error."""
        failures = {}
        for name, symbol in self._inputs.items():
            try:
                self[name]
            except (ProblemError, SolverError) as error:
                failures[symbol.name] = type(error), str(error)
        if not failures:
            return dict, (dict(self),)
        return Gradient, (tuple(self._inputs.values()), self._found, partial(_fail, failures))

    def __repr__(self) -> str:
        def shown(symbol: sp.Symbol) -> str:
            found = self._found.get(symbol.name)
            if found is None:
                return "on demand"
            return f"array of {' × '.join(map(str, found.shape))}" if found.ndim else f"{found:.6g}"

        return f"<Gradient {', '.join(f'{name}: {shown(s)}' for name, s in self._inputs.items())}>"


def _fail(failures: Mapping[str, tuple[type[Exception], str]], symbol: sp.Symbol) -> NoReturn:
    kind, message = failures[symbol.name]
    raise kind(message)


def _weights_of(given: Any, shape: tuple[int, ...]) -> Array:
    try:
        weights = np.asarray(given)
        if weights.dtype.kind not in "biufO":
            raise TypeError
        weights = weights.astype(float)
    except (TypeError, ValueError):
        raise ProblemError(f"weights must be real numbers; got {given!r}.") from None
    if weights.ndim and weights.shape != shape:
        raise ProblemError(
            f"weights must have the shape of the points, {shape}; they have {weights.shape}."
        )
    for index in np.argwhere(~np.isfinite(np.atleast_1d(weights))).tolist():
        raise ProblemError(f"weights must be finite, but weights{index} is not.")
    return np.broadcast_to(weights, shape)


def _alone(quantity: Extrapolation, symbol: sp.Symbol, points: Sequence[Array]) -> Array:
    """By one input, without a backward sweep."""
    return (by_differences if is_handle(symbol) else by_tangent)(quantity, symbol, points)


def gradient_of(quantity: Extrapolation, coordinates: Sequence[Array], weights: Any) -> Gradient:
    if isinstance(quantity.finest.run, DistributedGridSolution):
        refuse("A gradient")
    points = np.broadcast_arrays(*coordinates)
    shape, size = points[0].shape, points[0].size
    if not size:
        raise ProblemError("A gradient needs at least one point.")
    # These refuse a point at which there is no value.
    quantity.check_inside(points)
    quantity.evaluate(points)
    is_summed = weights is not None
    weights = _weights_of(weights if is_summed else 1.0, shape)
    layout = (1, 1, size) if is_summed else (1, size, 1)
    found = swept(quantity, [x.reshape(layout) for x in points], weights.reshape(layout))
    found = {
        name: array.reshape((() if is_summed else shape) + array.shape[2:])
        for name, array in found.items()
        if np.isfinite(array).all()
    }

    def alone(symbol: sp.Symbol) -> Array:
        slopes = _alone(quantity, symbol, points)
        return np.tensordot(weights, slopes, len(shape)) if is_summed else slopes

    return Gradient(inputs_of(quantity), found, alone)


def gradient_of_each(
    pieces: Sequence[tuple[Integers, Extrapolation]],
    member_at: Callable[[int], Extrapolation],
    points: Sequence[Array],
) -> Gradient:
    """For a batch, whose `pieces` hold the members at these places. Points lead with the member."""
    shape, count = points[0].shape, len(points[0])
    rows, inputs = [x.reshape(count, -1, 1) for x in points], inputs_of(pieces[0][1])
    found: dict[str, Array] = {}
    for places, quantity in pieces:
        own = [x[places] for x in rows]
        with naming(int(places[0]) if places.size == 1 else None):
            for name, array in swept(quantity, own, np.ones(own[0].shape)).items():
                if name not in found:
                    found[name] = np.full(shape + array.shape[2:], np.nan)
                elif found[name].shape[len(shape) :] != array.shape[2:]:
                    raise _unlike(name)
                found[name][places] = array.reshape(-1, *found[name].shape[1:])

    def alone(symbol: sp.Symbol) -> Array:
        """Completes what the sweeps have left, member by member."""
        slopes = list(found.get(symbol.name, np.full(count, np.nan)))
        for member in (k for k in range(count) if not np.isfinite(slopes[k]).all()):
            with naming(member):
                own = [x[member] for x in points]
                slopes[member] = _alone(member_at(member), symbol, own)
        if len({np.shape(slope) for slope in slopes}) > 1:
            raise _unlike(symbol.name)
        return np.array(slopes)

    return Gradient(inputs, {k: a for k, a in found.items() if np.isfinite(a).all()}, alone)


def _unlike(handle: str) -> ProblemError:
    return ProblemError(
        f"The members' Tables for {handle.removesuffix('()')} differ in shape, so their gradients "
        "make no array. Take batch[i].gradient()."
    )
