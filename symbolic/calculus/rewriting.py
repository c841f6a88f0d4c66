"""Replaces parts of expressions without the simplification of `Max` and `Min`.

To rebuild one of those, SymPy tries to decide every pair of its arguments, which for long formulas
takes most of a first solve.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sympy as sp


def rewritten(node: Any, matches: Callable[[Any], bool], change: Callable[[Any], Any]) -> Any:
    """As `node.replace(matches, change)`, from the leaves up."""
    arguments = [rewritten(argument, matches, change) for argument in node.args]
    if any(new is not old for new, old in zip(arguments, node.args, strict=True)):
        is_choice = isinstance(node, sp.Max | sp.Min)
        node = node.func(*arguments, evaluate=False) if is_choice else node.func(*arguments)
    return change(node) if matches(node) else node
