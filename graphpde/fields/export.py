"""Export functions on a graph to the formats of other programs."""

from __future__ import annotations

import csv
import json
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from html import escape
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np

from graphpde.spaces.base import Function
from graphpde.support.arrays import Array, offsets, ragged
from graphpde.support.errors import GraphError, ProblemError, listing
from graphpde.support.extras import optional
from graphpde.support.files import STEADY_EXPORTS, TIME_EXPORTS, PathLike, replacing
from graphpde.topology import Topology, frames
from graphpde.topology.attributes import records, without_clashes
from graphpde.topology.cells import Cells, mean_at
from graphpde.topology.crs import WGS84

Table: TypeAlias = list[tuple[str, Any]]
#: Points, blocks of cells, and data at the points and on the cells.
Mesh: TypeAlias = tuple[Array, list[tuple[str, Array]], dict[str, Array], dict[str, list[Array]]]

#: For each dimension, VTK's name for a box, and the order in which VTK lists our corners.
_VTK_BOXES = {2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}


@dataclass(frozen=True)
class Layers:
    """Named functions on one graph, and named values at its vertices (None where there is none)."""

    functions: Mapping[str, Function]
    at_vertices: Mapping[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.functions:
            if not isinstance(name, str) or not name or name in ("length", "pos", "geometry"):
                raise GraphError(f"{name!r} cannot name a field in an export; choose another name=")

    def annotated(self) -> Topology:
        """Return the network with each function's vertex values and edge means as attributes."""
        network = self._network
        means = {
            name: function.along_edges(function.evaluate) / network.lengths
            for name, function in self.functions.items()
        }
        values = self._vertex_columns()
        return replace(
            network,
            vertex_attributes=without_clashes(network.vertex_attributes, values) | values,
            edge_attributes=without_clashes(network.edge_attributes, means) | means,
        )

    def at(self, time: float | None) -> Layers:
        if time is not None:
            raise ProblemError("time= needs a problem with time=; this one is steady")
        return self

    def to_pandas(self) -> Any:
        """Return a data frame of the values at the vertices."""
        pandas = optional("pandas", "a table")
        columns = {
            name: x.astype(float) if x.dtype == object else x
            for name, x in self._vertex_columns().items()
        }
        return pandas.DataFrame(columns, frames.label_index(self._network.labels.names), copy=True)

    def to_geopandas(self, of: str) -> Any:
        """Return a GeoDataFrame of the vertices, or of the means on edges or plane cells."""
        network = self._network
        if network.cells and of == "edges":
            means = {
                x: mean_at(f.at_vertices(), network.cells.corners)
                for x, f in self.functions.items()
            }
            return frames.cells_to_geopandas(network, means)
        frame = frames.to_geopandas(self.annotated(), of)
        return (
            frame.astype(dict.fromkeys(self.at_vertices.keys() & {"control"}, float))
            if of == "vertices"
            else frame
        )

    def export(self, path: PathLike, along_edges: bool) -> None:
        """Write a file in the format that the suffix of `path` names."""
        suffix = _suffix(path, STEADY_EXPORTS, along_edges)
        with replacing(path) as scratch:
            if suffix == ".csv":
                write_csv(scratch, self._network.labels.names, [self._table(along_edges)])
            elif suffix == ".geojson":
                scratch.write_text(json.dumps(self._geojson(), allow_nan=False), "utf-8")
            elif suffix == ".gpkg":
                self._write_geopackage(scratch)
            else:
                self._write_vtk(scratch)

    @property
    def _network(self) -> Topology:
        return next(iter(self.functions.values())).space.topology

    def _vertex_columns(self) -> dict[str, Array]:
        values = {name: function.at_vertices() for name, function in self.functions.items()}
        return {**values, **self.at_vertices}

    def _nodes(self) -> tuple[Array, Array]:
        """Return the edge and the fraction along it of every node, edge by edge with both ends."""
        counts = next(iter(self.functions.values())).space.resolution()
        edge, j = ragged(counts + 1)
        return edge, j / counts[edge]

    def _sampled(self, edge: Array, fraction: Array) -> dict[str, Array]:
        s = fraction * self._network.lengths[edge]
        return {name: function.evaluate(edge, s) for name, function in self.functions.items()}

    def _table(self, along_edges: bool) -> Table:
        return self._edge_table() if along_edges else self._vertex_table()

    def _vertex_table(self) -> Table:
        network = self._network
        columns = self._vertex_columns().items()
        return [("vertex", network.labels.names), *_axes(network.positions), *columns]

    def _edge_table(self) -> Table:
        network = self._network
        (edge, fraction) = self._nodes()
        return [
            ("edge", edge),
            ("source", network.labels.of(network.tails[edge])),
            ("target", network.labels.of(network.heads[edge])),
            ("s", fraction * network.lengths[edge]),
            *_axes(network.geometry.locate(edge, fraction) if network.geometry else None),
            *self._sampled(edge, fraction).items(),
        ]

    def _geojson(self) -> dict[str, Any]:
        network = self.annotated()
        (edge, fraction) = self._nodes()
        if network.positions is None or network.geometry is None or network.positions.shape[1] < 2:
            raise GraphError("GeoJSON needs coordinates; build the graph with pos=, or export CSV")
        names = network.labels.names
        starts = offsets(np.bincount(edge))
        profiles = self._sampled(edge, fraction)

        shapes = []
        rows = records(network.edge_attributes, network.n_edges)
        for e, row in enumerate(rows):
            row.pop("geometry", None)
            ends = {"source": names[network.tails[e]], "target": names[network.heads[e]]}
            row |= {"edge": e, **ends, "length": network.lengths[e]}
            for name, values in profiles.items():
                row[f"{name}_values"] = values[starts[e] : starts[e + 1]]
            shapes.append({"type": "LineString", "coordinates": network.geometry[e].tolist()})
        for v, row in enumerate(records(self._vertex_columns(), network.n_vertices)):
            rows.append({"vertex": names[v], **row})
            shapes.append({"type": "Point", "coordinates": network.positions[v].tolist()})
        for name in {name for row in rows for name in row}:
            owners = [row for row in rows if name in row]
            for row, value in zip(
                owners, _of_one_type([x[name] for x in owners], lists=True), strict=True
            ):
                row[name] = value
        features = [
            {
                "type": "Feature",
                "geometry": shape,
                "properties": {str(x): y for x, y in row.items()},
            }
            for shape, row in zip(shapes, rows, strict=True)
        ]
        crs = {}
        if network.crs not in (None, WGS84):  # as in the GeoJSON of 2008, which GDAL still reads
            name = re.sub(r"^(\w+):(\w+)$", r"urn:ogc:def:crs:\1::\2", network.crs or "")
            crs["crs"] = {"type": "name", "properties": {"name": name}}
        return {"type": "FeatureCollection", **crs, "features": features}

    def _write_geopackage(self, path: Path) -> None:
        for layer in ("edges", "vertices"):
            frame = self.to_geopandas(layer)
            frame = frame.reset_index(drop=frame.index.name in (None, *frame.columns))
            for name in frame.columns[frame.dtypes == "object"]:
                frame[name] = _of_one_type(frame[name].tolist(), lists=False)
            frame.columns = _distinct_names(frame.columns)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                frame.to_file(path, layer=layer, driver="GPKG")

    def _write_vtk(self, path: Path) -> None:
        cells = self._network.cells
        write_mesh(path, self._filled(cells) if cells else self._lines())

    def _filled(self, cells: Cells) -> Mesh:
        columns = {
            name: np.nan_to_num(x.astype(float)) for name, x in self._vertex_columns().items()
        }
        if not cells.boxes or cells.dimension == 1:
            return cells.points, [simplex_block(cells.points, cells.corners)], columns, {}
        kind, order = _VTK_BOXES[cells.dimension]
        return cells.points, [(kind, cells.corners[:, order])], columns, {}

    def _lines(self) -> Mesh:
        """Return lines through the nodes and the bends. The vertices are the last points."""
        network = self._network
        positions = network.positions
        curves = network.geometry
        if positions is None or curves is None:
            from graphpde.plotting.layout import drawing

            positions, curves = drawing(network)
        edge, fraction = map(np.concatenate, zip(self._nodes(), curves.knots, strict=True))
        distinct = np.unique(2 * edge + fraction, return_index=True)[1]
        edge = edge[distinct]
        fraction = fraction[distinct]
        inner = (fraction > 0) & (fraction < 1)
        vertex = np.where(fraction == 0, network.tails[edge], network.heads[edge])
        number = np.where(inner, np.cumsum(inner) - 1, inner.sum() + vertex)
        first = np.flatnonzero(edge[:-1] == edge[1:])
        points = np.concatenate([curves.locate(edge[inner], fraction[inner]), positions])
        inside = self._sampled(edge[inner], fraction[inner])
        columns = {}
        for name, values in self._vertex_columns().items():
            between = inside.get(name, np.zeros(inner.sum()))
            columns[name] = np.r_[between, np.nan_to_num(values.astype(float))]
        lines = np.column_stack([number[first], number[first + 1]])
        return points, [("line", lines)], columns, {"edge": [edge[first]]}


@dataclass(frozen=True)
class Film:
    """A sequence of `Layers`, one for each of several times."""

    times: Array
    frames: Sequence[Layers]

    def annotated(self) -> NoReturn:
        raise ProblemError(
            "graph attributes can hold only one time; choose a time, as in "
            "r.state[-1].to_networkx()"
        )

    def to_pandas(self) -> Any:
        """Return a data frame with a row for each time and vertex."""
        tables = [frame.to_pandas() for frame in self.frames]
        index = optional("pandas", "a table").MultiIndex.from_product(
            [self.times, tables[0].index], names=["time", "vertex"]
        )
        return optional("pandas", "a table").concat(tables).set_axis(index)

    def at(self, time: float | None) -> Layers:
        """Return the layers at one of the times, by default the last."""
        k = -1 if time is None else int(abs(self.times - time).argmin())
        if time is not None and not abs(self.times[k] - time) <= 1e-9 * self.times[-1]:
            raise ProblemError(
                f"no step ends at the time {time:g}; the nearest ends at {self.times[k]:g}"
            )
        return self.frames[k]

    def export(self, path: PathLike, along_edges: bool) -> None:
        """Write one CSV table, or ``NAME.pvd`` with the files ``NAME_0000.vtu``, ... beside it."""
        path = Path(path)
        timed = zip(self.times.tolist(), self.frames, strict=True)
        cure = ", or choose one time, as in y[-1].export(path) or r.export(path, time=t)"
        suffix = _suffix(path, TIME_EXPORTS, along_edges, cure)
        with ExitStack() as files:  # no file is replaced until all are written
            scratch = files.enter_context(replacing(path))
            if suffix == ".csv":
                tables = ((time, frame._table(along_edges)) for time, frame in timed)
                stamped = ([("time", [time] * len(table[0][1])), *table] for time, table in tables)
                write_csv(scratch, self.frames[0]._network.labels.names, stamped)
                return
            lines = [
                '<?xml version="1.0"?>',
                '<VTKFile type="Collection" version="0.1"><Collection>',
            ]
            for k, (time, frame) in enumerate(timed):
                name = f"{path.stem}_{k:04}.vtu"
                frame._write_vtk(files.enter_context(replacing(path.with_name(name))))
                lines.append(f'<DataSet timestep="{time}" file="{escape(name)}"/>')
            scratch.write_text("\n".join([*lines, "</Collection></VTKFile>\n"]), "utf-8")


def write_mesh(path: Path, mesh: Mesh) -> None:
    """Write a ``.vtu`` or ``.vtk`` file."""
    import meshio

    points, blocks, at_points, on_cells = mesh
    named = [
        {re.sub(r"[^\w.-]+", "_", name, flags=re.ASCII): x for name, x in table.items()}
        for table in (at_points, on_cells)
    ]
    written = meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), blocks, *named)
    written.write(path, "vtk42" if path.suffix.lower() == ".vtk" else "vtu")


def simplex_block(points: Array, corners: Array) -> tuple[str, Array]:
    """Return a block of simplices for `write_mesh`, with the orientation that VTK expects."""
    corners = corners.astype(np.int64)
    if corners.shape[1] == points.shape[1] + 1:
        flipped = np.linalg.det(points[corners[:, 1:]] - points[corners[:, :1]]) < 0
        corners[flipped, :2] = corners[flipped, 1::-1]
    return ("line", "triangle", "tetra")[corners.shape[1] - 2], corners


def _suffix(path: PathLike, known: tuple[str, ...], along_edges: bool, cure: str = "") -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise GraphError(f"cannot export this to {path}; end the name with {listing(known)}{cure}")
    if along_edges and suffix != ".csv":
        raise GraphError("along_edges is for CSV; the other formats always hold the edges")
    return suffix


def _axes(points: Array | None) -> Table:
    return [] if points is None else list(zip("xyz", points.T, strict=False))


def write_csv(path: Path, labels: Iterable[Any], tables: Iterable[Table]) -> None:
    """Write tables with the same columns below each other.

    `labels` are all the texts in the tables, and decide the encoding.
    """
    plain = all(str(label).isascii() for label in labels)
    # Without a byte-order mark, Excel takes the text for a code page.
    with path.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        writer = csv.writer(file)
        for number, table in enumerate(tables):
            if number == 0:
                names = [name for name, _ in table]  # a coordinate gets _ if a field has its name
                writer.writerow(_inert(x + "_" * (x in names[i:])) for i, x in enumerate(names, 1))
            columns = (x.tolist() if isinstance(x, np.ndarray) else x for _, x in table)
            writer.writerows(map(_inert, row) for row in zip(*columns, strict=True))


def _inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if value is None or isinstance(value, int | float | np.number):
        return value
    text = str(value)
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky else text


def _distinct_names(names: Iterable[Any]) -> list[str]:
    """Return column names that a GeoPackage accepts, by appending underscores.

    A GeoPackage ignores letter case, and reserves the names fid and geom.
    """
    taken = {"fid": "", "geom": ""}
    for name in map(str, names):
        while name.casefold() in taken:
            name += "_"
        taken[name.casefold()] = name
    return list(taken.values())[2:]


def _of_one_type(values: list[Any], lists: bool) -> list[Any]:
    """Return a column for GIS programs: as it is if they have a type for it, or else as text."""
    values = list(map(_plain, values))

    def kinds(items: Iterable[Any]) -> set[type]:
        return {float if type(x) is int else type(x) for x in items if x is not None}

    own = kinds(values)
    if own == {list} and lists:
        own = kinds(x for items in values for x in items or ()) | {float}
    if len(own) <= 1 and not own & {list, dict}:
        return values
    return [x if x is None or isinstance(x, str) else json.dumps(x) for x in values]


def _plain(value: Any) -> Any:
    """Convert a value to the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
