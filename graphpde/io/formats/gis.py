"""Shapefiles and GeoPackages, which GeoPandas reads."""

from __future__ import annotations

import tempfile
from pathlib import Path, PurePosixPath
from typing import Any

from graphpde.graphs.lines import from_lines
from graphpde.io.formats.gis_sizes import check_layer, check_shapefiles, check_tables
from graphpde.io.source import Source
from graphpde.support.errors import GraphError, listing, suggestion
from graphpde.support.extras import optional
from graphpde.topology import Draft

SHAPEFILE = b"\0\0\x27\x0a"
SQLITE = b"SQLite format 3\0"
_BESIDE = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def read_shapefile(
    file: Source,
    *,
    length: Any = None,
    snap: float = 0.0,
    crossings: bool = False,
    layer: str | None = None,
) -> Draft:
    """Read a shapefile: a ``.shp`` file with its companion files, or a zip archive of them."""
    with tempfile.TemporaryDirectory() as folder:
        if file.is_zip:
            for name in dict.fromkeys(file.archive.namelist()):
                path = PurePosixPath(name.replace("\\", "/"))
                if path.suffix.lower() in _BESIDE and not path.name.startswith("."):
                    Path(folder, path.stem + path.suffix.lower()).write_bytes(
                        file.member(name).binary
                    )
            where = Path(folder)
        elif file.path and file.path.suffix.lower() == ".shp" and file.content[:4] == SHAPEFILE:
            where = file.path
        else:
            raise file.error(
                "a shapefile is several files; pass the path of its .shp file, or a zip of all"
            )
        check_shapefiles(file, where)
        frame = _frame(file, where, "shapefile", layer)
    if frame.crs is None:
        file.notes.append("it has no .prj file, so its reference system is unknown")
    return from_lines(frame, length, snap, crossings, geojson=False)


def read_geopackage(
    file: Source,
    *,
    length: Any = None,
    snap: float = 0.0,
    crossings: bool = False,
    layer: str | None = None,
) -> Draft:
    """Read the layer of lines in a GeoPackage."""
    if file.content[:16] != SQLITE:
        raise file.error("it is not a GeoPackage, which is an SQLite database")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "lines.gpkg")).write_bytes(file.binary)
        check_tables(file, path)
        frame = _frame(file, path, "GeoPackage", layer)
    return from_lines(frame, length, snap, crossings, geojson=False)


def _frame(file: Source, path: Path, kind: str, layer: str | None) -> Any:
    geopandas = optional("geopandas", f"a {kind}", GraphError)
    try:
        layers = geopandas.list_layers(path)
        names = list(layers["name"])
        of_lines = list(
            layers["name"][layers["geometry_type"].str.contains("Line|Curve|Unknown", na=False)]
        )
        if layer is None and len(of_lines) > 1:
            raise GraphError(
                f"it has lines in the layers {listing(of_lines, 10)}; choose one with layer="
            )
        if layer is not None and layer not in names:
            raise GraphError(f"it has no layer {layer!r}; {suggestion(layer, names)}")
        layer = layer or (of_lines or names)[0]
        file.notes += [f"the lines are those of the layer {layer!r}"] * (len(names) > 1)
        check_layer(file, path, layer)
        return geopandas.read_file(path, layer=layer, encoding=file.encoding)
    except GraphError:
        raise
    except Exception as error:  # GDAL has errors of its own
        raise file.error(
            f"it is not a readable {kind} ({error:.200}); if GeoPandas can open it, pass that to "
            "MetricGraph.from_lines"
        ) from None
