"""Check the sizes that shapefiles and GeoPackages claim, before GDAL reads them."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from importlib import import_module
from itertools import count
from pathlib import Path

import numpy as np

from graphpde.io.source import Source
from graphpde.support.errors import counted
from graphpde.support.files import LARGEST_RATIO, unpacks_too_far

_STEPS = 1000  # SQLite instructions between two checks of the limit


def check_shapefiles(file: Source, path: Path) -> None:
    """Raise if an index lists more than its ``.shp`` file holds, as by repeating a shape."""
    for index in _files(path, ".shx"):
        data = index.read_bytes()[100:]
        words = np.frombuffer(data, ">u4", len(data) // 8 * 2)[1::2]
        size = sum(shapes.stat().st_size for shapes in _files(index, ".shp"))
        if words.sum(dtype=float) > size + 2**16:
            raise file.error(
                f"{index.name} lists more shapes than the .shp file holds, so one of the two is "
                "damaged or truncated; fetch them again"
            )


def check_layer(file: Source, path: Path, layer: str) -> None:
    """Refuse a layer that claims more features and fields than its files can hold."""
    if path.suffix == ".gpkg":
        check_tables(file, path, layer)
    about = import_module("pyogrio").read_info(path, layer=layer, encoding=file.encoding)
    size = sum(x.stat().st_size for x in _files(path, ".gpkg", ".shp", ".dbf"))
    if about["features"] * (1 + len(about["fields"])) > 10**6 + 2 * size:
        raise file.error(
            f"the layer {layer!r} claims {about['features']:,} features with "
            f"{counted(len(about['fields']), 'field')}, and is too short for them; export it again"
        )


def check_tables(file: Source, path: Path, layer: str | None = None) -> None:
    """Refuse a GeoPackage whose `layer`, or else any view, yields far more than the file holds."""
    with closing(sqlite3.connect(path)) as database:
        looks = count()
        database.text_factory = bytes
        database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, min(len(file.content), 10**9))
        database.set_progress_handler(
            lambda: unpacks_too_far(file.packed_size, _STEPS * next(looks)), _STEPS
        )
        size = 0
        try:
            views = database.execute("SELECT name FROM sqlite_master WHERE type = 'view'")
            names = [layer] if layer else [name.decode(errors="replace") for (name,) in views]
        except sqlite3.Error:
            return  # GDAL names the damage
        for name in names:
            is_past = False
            try:
                for row in database.execute('SELECT * FROM "{}"'.format(name.replace('"', '""'))):
                    size += 100 + sum(len(x) if isinstance(x, bytes) else 8 for x in row)
                    if is_past := unpacks_too_far(file.packed_size, size):
                        break
            except sqlite3.Error as error:  # a view may also need functions that only GDAL has
                is_past = error.sqlite_errorname in ("SQLITE_INTERRUPT", "SQLITE_TOOBIG")
            if is_past:
                raise file.error(
                    f"its table {name!r} yields more than {LARGEST_RATIO} times the size of the "
                    "file, which is past the limit; export the lines to a GeoPackage of their own"
                )


def _files(path: Path, *suffixes: str) -> list[Path]:
    """Return the files with these suffixes in a folder, or beside a file and with its stem."""
    if path.is_dir():
        return [x for x in path.iterdir() if x.suffix in suffixes]
    spellings = (path.with_suffix(x) for suffix in suffixes for x in (suffix, suffix.upper()))
    return [x for x in spellings if x.is_file()]
