"""Straight-line code: named values, their gradients by the chain rule, and tapes that run them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from operator import or_

import sympy as sp

from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.calculus.selections import (
    Where,
    finite_or,
)
from parabolix.symbolic.codegen.tapes import Tape

_OF_THE_GRID, _MOVING = 1, 2


class Code:
    """Values are named so that expressions stay small, however long the computation."""

    def __init__(self) -> None:
        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        self.frozen: set[sp.Symbol] = set()
        self._names: dict[tuple[sp.Expr, bool], sp.Symbol] = {}

    def let(self, value: sp.Expr, is_frozen: bool = False) -> sp.Expr:
        """A symbol for the value. Gradients take a frozen one for a constant."""
        value = sp.S(value)
        if value.is_number or (value.is_Symbol and not is_frozen):
            return value
        if (value, is_frozen) not in self._names:
            name = self._names[value, is_frozen] = sp.Symbol(f"<{len(self._names)}>", real=True)
            self.definitions[name] = value
            self.frozen |= {name} if is_frozen else set()
        return self._names[value, is_frozen]

    def guarded(self, slope: sp.Expr, value: sp.Expr | None = None) -> sp.Expr:
        """Puts zero for a root's infinite slope, which mostly meets a factor that is zero.

        The same goes for a logarithm that only differentiating `value` by an exponent has brought
        in.
        """
        roots = (p for p in slope.atoms(sp.Pow) if not (p.exp.is_Integer or p.exp.is_nonnegative))
        logarithms = () if value is None else slope.atoms(sp.log) - value.atoms(sp.log)
        singular = (each for each in (*roots, *logarithms) if not each.is_number)
        return slope.xreplace({each: self.let(finite_or(each, 0)) for each in singular})


class CodeWithInputs:
    """The code with `meanings` for the symbols that it leaves open, as tapes.

    The `state` is what gradients are taken by. What depends on the `grid` and the parameters alone
    is computed once, by the first tape, and is an input of the others.
    """

    def __init__(
        self,
        code: Code,
        meanings: Mapping[sp.Symbol, sp.Expr],
        state: Sequence[sp.Symbol],
        grid: Sequence[sp.Symbol],
        time: sp.Symbol,
    ) -> None:
        self._code, self._meanings, self._inputs = code, meanings, [*state, *grid]
        self._kinds = dict.fromkeys(grid, _OF_THE_GRID) | dict.fromkeys([*state, time], _MOVING)
        self._state = tuple(state)
        self._gradients: dict[tuple[sp.Symbol, ...], dict[sp.Symbol, dict[sp.Symbol, sp.Expr]]] = {}
        self._fixed: dict[sp.Expr, sp.Symbol] = {}

    def _meaning(self, symbol: sp.Symbol) -> sp.Expr | None:
        return self._meanings.get(symbol, self._code.definitions.get(symbol))

    def _needed(self, values: Iterable[sp.Expr], *done: Iterable[sp.Symbol]) -> Iterator[sp.Symbol]:
        """The named values behind these, each after all that it needs. Chains may be long."""
        seen = set().union(*done)
        pending = [(s, False) for value in values for s in sorted(value.free_symbols, key=str)]
        while pending:
            symbol, is_ready = pending.pop()
            if is_ready:
                yield symbol
            elif symbol not in seen and (meaning := self._meaning(symbol)) is not None:
                seen.add(symbol)
                pending.append((symbol, True))
                pending += [(s, False) for s in sorted(meaning.free_symbols, key=str)]

    def gradient(
        self, value: sp.Expr, parameters: tuple[sp.Symbol, ...] = ()
    ) -> dict[sp.Symbol, sp.Expr]:
        """The derivatives that are not zero, by the parameters if any are given, else by the state.

        Frozen values move with the parameters, as a control does with the end of its range.
        """
        by = parameters or self._state
        known = self._gradients.setdefault(by, {symbol: {symbol: sp.S.One} for symbol in by})
        for symbol in self._needed([value], known, () if parameters else self._code.frozen):
            known[symbol] = self._chained(self._meaning(symbol), known)
        return self._chained(value, known)

    def _chained(
        self, value: sp.Expr, known: Mapping[sp.Symbol, Mapping[sp.Symbol, sp.Expr]]
    ) -> dict[sp.Symbol, sp.Expr]:
        code, sums = self._code, dict[sp.Symbol, sp.Expr]()
        if isinstance(value, Where):
            condition, first, second = value.args
            one, other = self._chained(first, known), self._chained(second, known)
            sums = {s: Where(condition, one.get(s, 0), other.get(s, 0)) for s in one | other}
        else:
            for inner in sorted(value.free_symbols, key=str):
                if known.get(inner):
                    outer = code.let(code.guarded(partial(value, inner), value))
                    for symbol, slope in known[inner].items():
                        sums[symbol] = sums.get(symbol, sp.S.Zero) + outer * slope
        return {symbol: code.let(total) for symbol, total in sums.items() if total != 0}

    def is_moving(self, value: sp.Expr) -> bool:
        """Whether an output of `tapes` depends on the state or the time."""
        return bool(self._kind(value) & _MOVING)

    def _kind(self, value: sp.Basic) -> int:
        return reduce(or_, (self._kinds.get(symbol, 0) for symbol in value.free_symbols), 0)

    def _hoisted(self, value: sp.Basic, definitions: dict[sp.Basic, sp.Basic]) -> sp.Basic:
        """With an input for each part that depends on the grid alone."""
        kind = self._kind(value)
        if kind == _OF_THE_GRID and isinstance(value, sp.Expr) and value not in self._inputs:
            return self._input_for(value)
        if not kind or isinstance(value, sp.Integral | sp.Sum):
            return value
        if value.is_Add or value.is_Mul:
            still = [a for a in value.args if not self._kind(a) & _MOVING]
            parts = [value.func(*still), *(a for a in value.args if a not in still)]
            return value.func(*(self._hoisted(part, definitions) for part in parts))
        for argument in value.args:
            # Building a function anew would make SymPy try to simplify it.
            if (hoisted := self._hoisted(argument, definitions)) != argument:
                definitions.setdefault(argument, hoisted)
        return value

    def _input_for(self, value: sp.Expr) -> sp.Symbol:
        return self._fixed.setdefault(value, sp.Symbol(f"<fixed {len(self._fixed)}>", real=True))

    def tapes(self, *outputs: Sequence[sp.Expr]) -> tuple[list[Tape], list[dict[sp.Expr, int]]]:
        """The first tape, and one for each list of outputs; and the row where each output lies."""
        for symbol in self._needed([value for values in outputs for value in values]):
            self._kinds[symbol] = self._kind(self._meaning(symbol))
        drafts = []
        for values in outputs:
            definitions: dict[sp.Basic, sp.Basic] = {}
            of_the_grid = [symbol for symbol, kind in self._kinds.items() if kind == _OF_THE_GRID]
            moving = [value for value in dict.fromkeys(values) if self._kind(value) & _MOVING]
            for value in values:
                if value not in moving:
                    self._input_for(value)
            for symbol in self._needed(moving, of_the_grid):
                definitions[symbol] = self._hoisted(self._meaning(symbol), definitions)
            drafts.append((moving, [self._hoisted(v, definitions) for v in moving], definitions))
        fixed, inputs = list(self._fixed), [*self._inputs, *self._fixed.values()]
        tapes = [Tape(fixed, self._inputs, {s: self._meaning(s) for s in self._needed(fixed)})]
        tapes += [Tape(hoisted, inputs, definitions) for _, hoisted, definitions in drafts]
        first = len(self._inputs)
        return tapes, [{v: k for k, v in enumerate([*fixed, *own], first)} for own, _, _ in drafts]
