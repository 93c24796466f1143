"""Pickles that name no internal class: they hold the versioned records of saved files.

Every later release must keep `unpickled` findable by this name, and read all earlier kinds.
"""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

from graphpde.support import archive

T = TypeVar("T")

#: Bytes, with the version of Python that can run the code in them, if they have any.
Packed: TypeAlias = tuple[str | None, bytes] | None

_READERS: dict[str, Callable[..., Any]] = {}
_packing = ContextVar("packing", default=False)


def by_record(kind: str, /, **contents: Any) -> tuple[Any, ...]:
    """Return the result of ``__reduce__``, for contents that are plain or pickle so."""
    return unpickled, (archive.VERSION, kind, contents)


def unpickled(version: int, kind: str, contents: dict[str, Any]) -> Any:
    archive.check_version(version)
    return _READERS[kind](**contents)


def reads(kind: str) -> Callable[[T], T]:
    """Mark what makes an object again from the contents of `by_record`."""

    def mark(reader: Any) -> Any:
        _READERS[kind] = reader
        return reader

    return mark


def pickled_by_fields(kind: str) -> Callable[[T], T]:
    """Mark a named tuple or a dataclass whose fields are its record."""

    def mark(cls: Any) -> Any:
        names = tuple(name for name in cls.__annotations__ if name != "_")
        cls.__reduce__ = lambda self: by_record(kind, **{x: getattr(self, x) for x in names})
        return reads(kind)(cls)

    return mark


def subclass_of(value: Any) -> type | None:
    """Return the class of an object, if that is the user's own."""
    return None if type(value).__module__.startswith("graphpde.") else type(value)


def pack(value: Any) -> Packed:
    """Return a value that may hold lambdas, or None if even cloudpickle cannot take it.

    A record must do without it, since it may name modules that are gone when it is read.
    """
    if _packing.get():  # a closure has led back to a problem, and might do so for ever
        return None
    token = _packing.set(True)
    try:
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            return None, pickle.dumps(value)
        import cloudpickle

        return sys.implementation.cache_tag, cloudpickle.dumps(value)
    except Exception:  # it may hold any object, which may raise anything
        return None
    finally:
        _packing.reset(token)


def unpack(packed: Packed) -> Any:
    """Return the value, or None if it cannot be made again here."""
    if packed is None or packed[0] not in (None, sys.implementation.cache_tag):
        return None
    try:
        return pickle.loads(packed[1])
    except (ImportError, AttributeError):
        return None
