"""`Option`: calls and puts in one chain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

import parabolix as pb
from parabolix.finance.instruments._contracts import Call, Contract, Put
from parabolix.finance.instruments._numbers import Labels, Numbers, Record, position, real

_KINDS = {"call": "call", "c": "call", "calls": "call", "put": "put", "p": "put", "puts": "put"}


def _kinds(name: str, given: Any) -> Any:
    entries = np.asarray(given, dtype=object)
    kinds = [_KINDS.get(x.strip().lower()) if isinstance(x, str) else None for x in entries.flat]
    if None in kinds:
        k = kinds.index(None)
        raise pb.ProblemError(
            f'{name} must be "call" or "put", or "C" or "P"; got {entries.flat[k]!r}'
            f"{position(k, entries.shape, Labels.of(given))}."
        )
    return np.array(kinds, "U4").reshape(entries.shape) if entries.ndim else kinds[0]


@dataclass(frozen=True)
class _Kind(Record):
    """As the last base of `Option`, it makes `kind` the first argument."""

    kind: Any


@dataclass(frozen=True)
class Option(Contract, _Kind):
    """A call, a put, or a chain that holds both. The other arguments are those of `Call`.

    `kind` is "call" or "put", "C" or "P", in any case and with any spaces around it; or an array
    or a column of those. A chain may hold options that have expired, with a negative `expiry`.
    Each of them fails when it is priced, so that `on_error="nan"` can keep the others.
    """

    def __post_init__(self) -> None:
        self._check(kind=_kinds, expiry=real)
        expiry = self.expiry
        if isinstance(expiry, np.ndarray):
            # No date of the contract can be too late for an option that is over.
            vars(self)["expiry"] = np.where(expiry < 0, expiry.max(initial=0.0), expiry)
        super().__post_init__()
        vars(self)["expiry"] = expiry

    @property
    def _sign(self) -> Numbers:  # type: ignore[override]
        return np.where(self.kind == "call", 1.0, -1.0)[()]


@dataclass(frozen=True, kw_only=True)
class _Signed(Contract):
    """Calls and puts in one `Problem`, whose parameter `sign` is 1 or −1."""

    sign: Numbers

    @property
    def _sign(self) -> Numbers:  # type: ignore[override]
        return self.sign


def without_kind(contract: Contract) -> Contract:
    """The contract with nothing but numbers in it: a `Call` or a `Put`, where it is only one."""
    if not isinstance(contract, Option):
        return contract
    fields = dict(vars(contract))
    kind = fields.pop("kind")
    if isinstance(kind, str):
        plain: Contract = object.__new__(Call if kind == "call" else Put)
    else:
        plain, fields["sign"] = object.__new__(_Signed), contract._sign
    vars(plain).update(fields)
    return plain
