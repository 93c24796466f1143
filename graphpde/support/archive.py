"""The container of saved files: a zip with a JSON manifest and ``.npy`` arrays, and no pickle.

The manifest holds a tree of plain values. What JSON lacks is written as a one-key object whose key
starts with ``$``. Only the types that are listed here can come back out, so a file cannot run code.
"""

from __future__ import annotations

import datetime
import json
import math
import zipfile
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np

from graphpde.support.errors import GraphError
from graphpde.support.files import STEADY_EXPORTS, TIME_EXPORTS, PathLike, replacing

VERSION = 3
MANIFEST = "graphpde.json"


def _fraction(text: str) -> Fraction:
    numerator, denominator = text.split("/")
    return Fraction(int(numerator), int(denominator))


_COLLECTIONS: dict[str, type] = {"$tuple": tuple, "$frozenset": frozenset, "$set": set}
_TEXTS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "$float": (float, repr, float),
    "$complex": (complex, repr, complex),
    "$bytes": (bytes, bytes.hex, bytes.fromhex),
    "$datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "$date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "$time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "$datetime64": (np.datetime64, str, np.datetime64),
    "$decimal": (Decimal, str, Decimal),
    "$fraction": (Fraction, lambda x: f"{x.numerator}/{x.denominator}", _fraction),
    "$uuid": (UUID, str, UUID),
}


def can_store(value: Any) -> bool:
    """Return whether `value` is made of the types that an archive holds."""
    try:
        _encode(value, [])
    except (TypeError, RecursionError):
        return False
    return True


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufcUS":
        value = complex(value) if value.dtype.kind == "c" else value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, list):
        return value if set(map(type, value)) <= {int, str} else [_encode(x, arrays) for x in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcU":
        arrays.append(value)
        return {"$array": len(arrays) - 1}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        return {"$dict": [[_encode(x, arrays) for x in pair] for pair in value.items()]}
    for tag, kind in _COLLECTIONS.items():
        if isinstance(value, kind):
            return {tag: _encode(list(value), arrays)}  # type: ignore[call-overload]
    for tag, (kind, to_text, from_text) in _TEXTS.items():
        if isinstance(value, kind):
            if tag == "$datetime" and not (value == value and from_text(to_text(value)) == value):
                break  # pandas' NaT, or nanoseconds
            return {tag: to_text(value)}
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def write(path: PathLike, kind: str, contents: Mapping[str, Any]) -> None:
    """Save a tree of plain values and arrays."""
    if Path(path).suffix.lower() in (
        *STEADY_EXPORTS,
        *TIME_EXPORTS,
        ".gif",
        ".html",
        ".shp",
        ".xlsx",
    ):
        raise GraphError(
            f"save writes graphpde's own format, not that of {Path(path).name}; "
            "end the name with .gpde, or use export, explore or animate"
        )
    arrays: list[np.ndarray] = []
    manifest = {"version": VERSION, "kind": kind, "contents": _encode(contents, arrays)}
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), json.dumps(manifest, separators=(",", ":")))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def check_version(version: int) -> None:
    if version > VERSION:
        raise GraphError(
            f"it has format version {version}, and this graphpde reads up to {VERSION}; "
            "it was saved by a newer version, so upgrade graphpde"
        )


def read(archive: zipfile.ZipFile) -> tuple[str, dict[str, Any]]:
    """Return the kind and the contents of a saved file. Damage raises one of many exceptions."""
    if MANIFEST not in archive.namelist():
        raise GraphError("this zip file was not saved by graphpde; unpack it first")
    text = archive.read(MANIFEST)
    used = set()

    def decode(node: dict[str, Any]) -> Any:
        tag, value = next(iter(node.items()), ("", ""))
        if tag == "$array":
            if (name := f"{value}.npy") in used:
                raise ValueError(f"it names the array {name} more than once")
            used.add(name)
            return _read_array(archive, name)
        if tag in _TEXTS:
            return _TEXTS[tag][2](value)
        if tag.startswith("$"):
            return {"$dict": dict, **_COLLECTIONS}[tag](node[tag])
        return node

    check_version(json.loads(text)["version"])
    manifest = json.loads(text, object_hook=decode)
    return manifest["kind"], manifest["contents"]


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read an array, after checking that its header claims no more than the file holds."""
    npy = np.lib.format
    size = archive.getinfo(name).file_size
    with archive.open(name) as member:
        is_short = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(
            member
        )
        if dtype.hasobject:
            raise ValueError(f"the array {name} is a pickle, which could run code")
        if dtype.kind not in "biufcU" or not dtype.itemsize:
            raise ValueError(f"the array {name} has the type {dtype}, which is never saved")
        if not 0 <= math.prod(shape) * dtype.itemsize <= size:
            raise ValueError(f"the array {name} claims the shape {shape}, and is too short for it")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
