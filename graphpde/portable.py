"""Carry the user's own functions through a pickle."""

from __future__ import annotations

import pickle
import sys
from contextvars import ContextVar
from typing import Any, TypeAlias

#: Bytes, with the version of Python that can run the code in them.
Packed: TypeAlias = tuple[str | None, bytes] | None

_packing = ContextVar("packing", default=False)


def pack(value: Any) -> Packed:
    """A value that may hold lambdas and closures, or None if even cloudpickle cannot take it."""
    import cloudpickle

    if _packing.get():  # a closure has led back to a problem, and might do so for ever
        return None
    token = _packing.set(True)
    try:
        return sys.implementation.cache_tag, cloudpickle.dumps(value)
    except Exception:  # it may hold any object, which may raise anything
        return None
    finally:
        _packing.reset(token)


def unpack(packed: Packed) -> Any:
    """The value, or None if it cannot be made again here."""
    if packed is None or packed[0] != sys.implementation.cache_tag:
        return None
    try:
        return pickle.loads(packed[1])
    except (ImportError, AttributeError):
        return None
