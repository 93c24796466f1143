"""What readers and writers of files share: suffixes, a limit on unpacking, and safe replacing."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

STEADY_EXPORTS = (".csv", ".geojson", ".gpkg", ".vtk", ".vtu")
TIME_EXPORTS = (".csv", ".pvd")
PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")
LARGEST_RATIO = 200


def is_picture(path: PathLike) -> bool:
    return Path(path).suffix.lower() in PICTURES


def unpacks_too_far(packed: int, unpacked: int) -> bool:
    """Return whether `unpacked` bytes exceed 16 MB plus `LARGEST_RATIO` times the `packed` ones."""
    return unpacked > 2**24 + LARGEST_RATIO * packed


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a scratch path, which takes the place of `path` once it is written in full."""
    final = Path(os.path.realpath(Path(path).expanduser()))
    if not final.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {final.parent}")
    if final.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    scratch = final.with_name(f".{secrets.token_hex(6)}{final.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, scratch)
        os.replace(scratch, final)
    finally:
        scratch.unlink(missing_ok=True)
