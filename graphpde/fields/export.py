"""Hand functions on a graph to other programs."""

from __future__ import annotations

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from html import escape
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np

from graphpde.arrays import Array, offsets, ragged
from graphpde.errors import GraphError, ProblemError, listing
from graphpde.files import STEADY_EXPORTS, TIME_EXPORTS, PathLike, replacing
from graphpde.spaces.base import Function
from graphpde.topology import Topology
from graphpde.topology.attributes import records
from graphpde.topology.cells import Cells

Table: TypeAlias = list[tuple[str, Any]]
#: Points, blocks of cells, and data at the points and on the cells.
Mesh: TypeAlias = tuple[Array, list[tuple[str, Array]], dict[str, Array], dict[str, list[Array]]]

#: By dimension: VTK's name, and our corners in its order.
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
        """The network, with each function's values on the vertices and its means on the edges."""
        network = self._network
        means = {
            name: function.along_edges(function.evaluate) / network.lengths
            for name, function in self.functions.items()
        }
        return replace(
            network,
            vertex_attributes={**network.vertex_attributes, **self._vertex_columns()},
            edge_attributes={**network.edge_attributes, **means},
        )

    def export(self, path: PathLike, along_edges: bool) -> None:
        """Write the format that the end of the name stands for."""
        suffix = _suffix(path, STEADY_EXPORTS, along_edges)
        with replacing(path) as scratch:
            if suffix == ".csv":
                write_csv(scratch, self._network.labels.names, [self._table(along_edges)])
            elif suffix == ".geojson":
                scratch.write_text(json.dumps(self._geojson(), allow_nan=False), "utf-8")
            else:
                self._write_vtk(scratch)

    @property
    def _network(self) -> Topology:
        return next(iter(self.functions.values())).space.topology

    def _vertex_columns(self) -> dict[str, Array]:
        values = {name: function.at_vertices() for name, function in self.functions.items()}
        return {**values, **self.at_vertices}

    def _nodes(self) -> tuple[Array, Array]:
        """The edge and the fraction of it for all nodes, edge by edge with both ends."""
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

        def feature(kind: str, coordinates: Array, properties: dict[Any, Any]) -> dict[str, Any]:
            geometry = {"type": kind, "coordinates": coordinates.tolist()}
            return {"type": "Feature", "geometry": geometry, "properties": _plain(properties)}

        features = []
        for e, properties in enumerate(records(network.edge_attributes, network.n_edges)):
            properties.pop("geometry", None)
            ends = {"source": names[network.tails[e]], "target": names[network.heads[e]]}
            properties |= {"edge": e, **ends, "length": network.lengths[e]}
            for name, values in profiles.items():
                properties[f"{name}_values"] = values[starts[e] : starts[e + 1]]
            features.append(feature("LineString", network.geometry[e], properties))
        for v, properties in enumerate(records(self._vertex_columns(), network.n_vertices)):
            features.append(
                feature("Point", network.positions[v], {"vertex": names[v], **properties})
            )
        return {"type": "FeatureCollection", "features": features}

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
        """Lines through the nodes and the curves' corners. The vertices are the last points."""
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
    """`Layers` at each of several times."""

    times: Array
    frames: Sequence[Layers]

    def annotated(self) -> NoReturn:
        raise ProblemError("attributes hold one time; choose it, as in r.state[-1].to_networkx()")

    def export(self, path: PathLike, along_edges: bool) -> None:
        """Write one CSV table, or ``NAME.pvd`` with the files ``NAME_0000.vtu``, ... beside it."""
        path = Path(path)
        timed = zip(self.times.tolist(), self.frames, strict=True)
        suffix = _suffix(path, TIME_EXPORTS, along_edges)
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
    """Simplices for `write_mesh`, turned the way that VTK wants them."""
    corners = corners.astype(np.int64)
    if corners.shape[1] == points.shape[1] + 1:
        flipped = np.linalg.det(points[corners[:, 1:]] - points[corners[:, :1]]) < 0
        corners[flipped, :2] = corners[flipped, 1::-1]
    return ("line", "triangle", "tetra")[corners.shape[1] - 2], corners


def _suffix(path: PathLike, known: tuple[str, ...], along_edges: bool) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise GraphError(f"cannot export this to {path}; end the name with {listing(known)}")
    if along_edges and suffix != ".csv":
        raise GraphError("along_edges is for CSV; the other formats always hold the edges")
    return suffix


def _axes(points: Array | None) -> Table:
    return [] if points is None else list(zip("xyz", points.T, strict=False))


def write_csv(path: Path, labels: Iterable[Any], tables: Iterable[Table]) -> None:
    """Write tables with the same columns below each other. `labels` are the texts in them."""
    plain = all(str(label).isascii() for label in labels)
    # Without a byte-order mark, Excel takes the text for a code page.
    with path.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        writer = csv.writer(file)
        for number, table in enumerate(tables):
            if number == 0:
                names = [name for name, _ in table]  # a field called y displaces the coordinate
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


def _plain(value: Any) -> Any:
    """A value in JSON's own types."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
