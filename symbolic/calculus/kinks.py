"""Where an expression stops being smooth, and which branch holds between those places."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import combinations

import sympy as sp
from sympy.core.relational import Relational

from parabolix.operators.tolerances import ROUNDING
from parabolix.symbolic.calculus.functions import entry_of
from parabolix.symbolic.calculus.selections import Less, Size, Where, largest

_SIGNED = (sp.Abs, sp.sign, sp.Heaviside)


_MOST_BRANCHES = 16
_SAME_VALUE = 1e-9


@lru_cache(maxsize=1024)
def switches(expression: sp.Expr) -> tuple[sp.Expr, ...]:
    """Expressions that change sign wherever `expression` has a kink or a jump."""
    found = []
    for node in sp.preorder_traversal(expression):
        if isinstance(node, sp.Max | sp.Min):
            found += [a - b for a, b in combinations(node.args, 2)]
        elif isinstance(node, Relational):
            found.append(node.lhs - node.rhs)
        elif own := entry_of(node).switches:
            found += own(*node.args)
    return tuple(dict.fromkeys(found))


def invert(expression: sp.Expr, x: sp.Symbol) -> list[sp.Expr] | None:
    """The zeros in x by undoing one operation at a time; None where that does not suffice.

    `sympy.solve` does more, but may never return. A zero here may be spurious or not real.
    """
    pending, zeros = [(expression, sp.S.Zero)], []
    while pending:
        left, right = pending.pop()
        inner = [argument for argument in left.args if argument.has(x)]
        if left == x:
            zeros.append(right)
        elif len(inner) > 1 or not inner:
            slope = sp.expand(left.diff(x)) if left.is_polynomial(x) else x
            if slope.has(x) or slope == 0:
                return None
            zeros.append((right - left.subs(x, 0)) / slope)
        elif left.is_Add:
            pending.append((inner[0], right - (left - inner[0])))
        elif left.is_Mul:
            pending.append((inner[0], right / left.as_independent(x, as_Add=False)[0]))
        elif isinstance(left, sp.exp):
            pending.append((inner[0], sp.log(right)))
        elif isinstance(left, sp.log):
            pending.append((inner[0], sp.exp(right)))
        elif isinstance(left, sp.Abs):
            pending += [(inner[0], right), (inner[0], -right)]
        elif left.is_Pow and left.base.has(x) and not left.exp.is_odd:
            root = right ** (1 / left.exp)
            pending += [(left.base, root), *([(left.base, -root)] if left.exp.is_even else [])]
        elif left.is_Pow and left.exp == -1:
            pending.append((left.base, 1 / right))
        else:
            return None
    return zeros


def zeros_by_branch(switch: sp.Expr, x: sp.Symbol) -> list[sp.Expr] | None:
    """The zeros of a switch that holds `Max` or `Min`, each NaN if its branch is not taken there.

    None unless every branch can be inverted.
    """
    choices = [node for node in sp.preorder_traversal(switch) if isinstance(node, sp.Max | sp.Min)]
    if not choices or math.prod(len(node.args) for node in choices) > _MOST_BRANCHES:
        return None
    branches, zeros = [switch], []
    for node in choices:
        branches = [each.xreplace({node: branch}) for each in branches for branch in node.args]
    for branch in (each for each in dict.fromkeys(branches) if each.has(x)):
        if (found := invert(branch, x)) is None:
            return None
        zeros += [zero for zero in found if not zero.has(sp.I, sp.zoo, sp.nan, sp.oo, -sp.oo)]
    plain = switch.replace(sp.Max, lambda *a: largest(a))
    plain = plain.replace(sp.Min, lambda *a: -largest([-each for each in a]))
    is_off = Less(ROUNDING * sp.Add(Size(x), *map(Size, sp.Add.make_args(plain))), Size(plain))
    return [Where(is_off.xreplace({x: zero}), sp.nan, zero) for zero in dict.fromkeys(zeros)]


@lru_cache(maxsize=1024)
def kinks_along(
    expression: sp.Expr, x: sp.Symbol, variables: tuple[sp.Symbol, ...]
) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
    """Kinks at fixed values of x: those values, and the switches that need a numerical search."""
    points: list[sp.Expr] = []
    unsolved = []
    others = [variable for variable in variables if variable != x]
    for switch in switches(expression):
        if not switch.has(x) or (others and switch.has(*others)):
            continue
        zeros = invert(switch, x)
        if zeros is None:
            unsolved.append(switch)
        else:
            points += [zero for zero in zeros if not zero.has(sp.I, sp.zoo, sp.nan, sp.oo, -sp.oo)]
    return tuple(dict.fromkeys(points)), tuple(unsolved)


@lru_cache(maxsize=1024)
def kinks_at_rest(
    expression: sp.Expr, variables: tuple[sp.Symbol, ...]
) -> tuple[sp.Expr, ...] | None:
    """All kinks along a single axis, or None unless they are known and do not move in time."""
    *space, time = variables
    if len(space) > 1 or any(s.has(*space) and s.has(time) for s in switches(expression)):
        return None
    points, unsolved = kinks_along(expression, space[0], variables)
    return None if unsolved else points


def choose_branches(expression: sp.Expr, signs: Mapping[sp.Expr, int]) -> sp.Expr:
    """`expression` on a stretch where the given switches keep the given signs."""

    def sign(switch: sp.Expr) -> int:
        return signs.get(switch) or -signs.get(-switch, 0)

    def choose(node: sp.Expr) -> sp.Expr:
        if isinstance(node, sp.Max | sp.Min):
            losing = -1 if isinstance(node, sp.Max) else 1
            kept = [a for a in node.args if all(sign(a - b) != losing for b in node.args)]
            return node.func(*map(choose, kept))
        if isinstance(node, Relational) and sign(node.lhs - node.rhs):
            return node.func(sign(node.lhs - node.rhs), 0)
        if isinstance(node, _SIGNED) and sign(node.args[0]):
            unit = sign(node.args[0])
            return unit * choose(node.args[0]) if isinstance(node, sp.Abs) else node.func(unit)
        return node.func(*map(choose, node.args)) if node.args else node

    return choose(expression)


def is_continuous(expression: sp.Expr, switch: sp.Expr, x: sp.Symbol) -> bool:
    """Whether the branches on the two sides of a switch meet, for a trial of all other symbols."""
    others = sorted(expression.free_symbols - {x}, key=str)
    trial = {symbol: sp.Float(1 + math.sqrt(2 + k) % 1) for k, symbol in enumerate(others)}
    zeros, sides = invert(switch, x), [choose_branches(expression, {switch: s}) for s in (-1, 1)]
    for zero in zeros or ():
        low, high = (side.xreplace({x: zero}).xreplace(trial).evalf() for side in sides)
        if not (low.is_Number and high.is_Number and low.is_finite and high.is_finite):
            return False
        if abs(high - low) > _SAME_VALUE * (abs(high) + abs(low)):
            return False
    return bool(zeros)


@lru_cache(maxsize=1024)
def is_piecewise_affine(expression: sp.Expr, x: sp.Symbol) -> bool:
    curvature = expression.diff(x, 2).replace(sp.DiracDelta, lambda *_: sp.S.Zero)
    return bool(sp.piecewise_fold(curvature) == 0)


def powers_in(expression: sp.Basic, taken: sp.Expr = sp.S.One) -> Iterator[tuple[sp.Pow, sp.Expr]]:
    """Each power, with what is 1 where the branch that holds it is taken, and else 0."""
    if isinstance(expression, sp.Piecewise):
        for k, (value, _) in enumerate(expression.args):
            yield from powers_in(value, taken * indicator(expression, k))
        return
    if expression.is_Pow:
        yield expression, taken
    for argument in expression.args:
        yield from powers_in(argument, taken)


def indicator(piecewise: sp.Expr, branch: int) -> sp.Expr:
    """1 where this branch is taken, and else 0."""
    return sp.Piecewise(*((int(k == branch), pair[1]) for k, pair in enumerate(piecewise.args)))
