"""A disk cache for kernels that never serves old code, and whose failures only cost a compilation.

Numba stamps a kernel with its own file alone, although the machine code also holds every kernel
that it calls and every constant that they read. An upgrade leaves the cache files in place.
"""

from __future__ import annotations

import contextlib
import enum
import functools
import hashlib
import os
import re
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType

import numpy as np
from numba.core import caching, types

_PACKAGE = __name__.partition(".")[0]
_DECORATOR = re.compile(rb"\n *@(?:\w+\.)?(?:\w*kernel|\w*routine|generic|inlined)\b")
_NUMBA_EXTENSIONS = (b"numba.extending", b"numba.core", b"numba import extending", b"numba.njit")
_IMPORT = re.compile(
    rf"^ *(?:from ({_PACKAGE}[\w.]*) import (\([^)]*\)|.*)|import {_PACKAGE}\b|from \.)".encode(),
    re.MULTILINE,
)


def _read_sources() -> dict[str, bytes]:
    """The text of each module of the package, by its name."""
    root, sources = os.path.dirname(os.path.dirname(__file__)), {}
    for folder, subfolders, names in os.walk(root, followlinks=True):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        package = _PACKAGE + folder.removeprefix(root).replace(os.sep, ".")
        for name in names:
            if name.endswith(".py"):
                module = f"{package}.{name.removesuffix('.py')}".removesuffix(".__init__")
                # An editor's lock file, or a link that an editable install left behind.
                with contextlib.suppress(OSError), open(os.path.join(folder, name), "rb") as file:
                    sources[module] = file.read()
    return sources


# Read at import: a process that outlives an upgrade must not file its old code under the new key.
_SOURCES = _read_sources()
# What these register with Numba holds for every kernel, whether it imports them or not.
_EXTENSIONS = {
    module for module, text in _SOURCES.items() if any(mark in text for mark in _NUMBA_EXTENSIONS)
}


@functools.cache
def _imported_by(module: str) -> set[str]:
    """The package's modules that this one can name. In doubt, that is all of them."""
    found = set()
    for source, names in _IMPORT.findall(_SOURCES[module]):
        if not source:
            return set(_SOURCES)
        found |= {source, *(source + b"." + name for name in re.findall(rb"\w+", names))}
    return {name.decode() for name in found} & _SOURCES.keys()


@functools.cache
def _digest_of_kernel_source(module: str) -> bytes:
    """Empty for plain Python, which may change without a recompilation."""
    text = _SOURCES[module]
    is_compiled = module in _EXTENSIONS or _DECORATOR.search(text)
    return hashlib.sha256(text).digest() if is_compiled else b""


def _digest_of_sources_in_reach(modules: set[str]) -> bytes:
    """A digest of the kernel sources among these modules, the extensions, and all they import."""
    reached = new = (modules & _SOURCES.keys()) | _EXTENSIONS
    while new := {name for module in new for name in _imported_by(module)} - reached:
        reached = reached | new
    return b"".join(map(_digest_of_kernel_source, sorted(reached)))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _compiled_in(value: object, names: list[str], seen: set[FunctionType]) -> Iterator[object]:
    """What Numba freezes into code that uses `value`, of which it reads the attributes `names`.

    Constants count by value, so the plain Python around them may change without a recompilation.
    """
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        if value not in seen and not value.__module__.startswith(("numba.", "numpy")):
            seen.add(value)
            yield from _compiled_into(value, seen)
    elif isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] == _PACKAGE:
            for name in names:
                if name in vars(value):
                    others = [other for other in names if other != name]
                    yield from _compiled_in(vars(value)[name], others, seen)
    elif isinstance(value, enum.EnumMeta):
        yield dict(value.__members__)
    elif isinstance(value, type):
        yield value.__name__, getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", ())
        for item in value:
            yield from _compiled_in(item, names, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, int | float | complex | str | np.generic | np.dtype | enum.Enum | None):
        yield value


def _compiled_into(function: FunctionType, seen: set[FunctionType]) -> Iterator[object]:
    codes = list(_nested(function.__code__))
    names = [name for code in codes for name in code.co_names]
    literals = [constant for code in codes for constant in code.co_consts]
    read = [function.__globals__[name] for name in names if name in function.__globals__]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    yield names, [code.co_code for code in codes]
    for value in (*literals, *read, *enclosed, function.__defaults__):
        yield from _compiled_in(value, names, seen)


def _field_names(argument: object) -> list[object]:
    """Numba tells named tuples apart by class and types, and so misses a reordering of fields."""
    if not isinstance(argument, tuple | types.BaseTuple):
        return []
    return [getattr(argument, "fields", ()), *map(_field_names, argument)]


class _CheckedFiles(caching.IndexDataCacheFile):
    """Numba writes the index first and reuses the names of data files.

    After an interrupted write, a new index thus points at old code. So the data says what it is.
    """

    def save(self, key: tuple[object, ...], data: object) -> None:
        super().save(key, (self._source_stamp, key, _field_names(key[0]), data))

    def load(self, key: tuple[object, ...]) -> object:
        stored = super().load(key)
        if stored is not None and stored[:3] == (self._source_stamp, key, _field_names(key[0])):
            return stored[3]
        return None

    def _load_index(self) -> object:
        try:
            return super()._load_index()
        except Exception:  # Unpickling a damaged file can raise anything; it is then overwritten.
            return {}


@functools.cache
def _announce_compilation() -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # No stream, or a closed one.
        if sys.stderr.isatty():
            print("Parabolix is compiling its kernels for first use...", file=sys.stderr)


class KernelCache(caching.NullCache):
    """Stands in for a dispatcher's cache, and touches no file until the kernel is first called."""

    def __init__(self, function: FunctionType) -> None:
        self._function = function

    @functools.cached_property
    def _on_disk(self) -> caching.FunctionCache:
        cache = caching.FunctionCache(self._function)
        called: set[FunctionType] = set()
        frozen = repr(list(_compiled_in(self._function, [], called)))
        # A kernel that a factory makes may enclose one that its own module does not import.
        sources = _digest_of_sources_in_reach({function.__module__ for function in called})
        stamp = hashlib.sha256(sources + frozen.encode()).digest()
        if not isinstance(cache._cache_file, caching.IndexDataCacheFile):
            raise AttributeError("Numba no longer keeps its files where the stamp is put.")
        cache._cache_file = _CheckedFiles(cache.cache_path, cache._impl.filename_base, stamp)
        return cache

    def load_overload(self, signature: object, context: object) -> object:
        loaded = None
        with contextlib.suppress(Exception):  # No folder is writable, or a file is damaged.
            loaded = self._on_disk.load_overload(signature, context)
        if loaded is None:
            _announce_compilation()
        return loaded

    def save_overload(self, signature: object, compiled: object) -> None:
        # A full disk, no writable folder, or a Numba that has changed its private names.
        with contextlib.suppress(OSError, RuntimeError, AttributeError):
            self._on_disk.save_overload(signature, compiled)
