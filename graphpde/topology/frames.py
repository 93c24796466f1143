"""Convert a graph and its attributes to a data frame, with or without geometry."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, ragged
from graphpde.support.errors import GraphError, check_choice
from graphpde.support.extras import optional
from graphpde.topology.attributes import column, find_name, is_amount, numbers, without_clashes
from graphpde.topology.crs import parsed
from graphpde.topology.network import Topology
from graphpde.topology.splitting import is_interpolated


def label_index(labels: Sequence[Hashable], name: str = "vertex") -> Any:
    """Return labels as a pandas index, in which a tuple stays one label."""
    return optional("pandas", "a table").Index(
        column(labels).copy(), name=name, tupleize_cols=False
    )


def to_pandas(topology: Topology, of: str) -> Any:
    """Return a data frame of the edges or the vertices.

    An attribute that has the name of one of the graph's own columns gets a trailing underscore.
    """
    pandas = optional("pandas", "a table")
    check_choice("of", of, ("edges", "vertices"), GraphError)
    labels = column(topology.labels.names)
    if of == "vertices":
        own = (
            {}
            if topology.positions is None
            else dict(zip("xyz", topology.positions.T, strict=False))
        )
        if topology.marked is not None and not topology.cells:
            own["boundary"] = np.isin(np.arange(topology.n_vertices), topology.marked)
        attributes = dict(topology.vertex_attributes)
        # Blank the interpolated amounts, so that their sums stay the same.
        for name in filter(is_amount, topology.vertex_attributes):
            if (is_new := is_interpolated(topology, name)).any():
                attributes[name] = np.where(is_new, np.nan, attributes[name])
        index = label_index(topology.labels.names)
    else:
        own = {"source": labels[topology.tails], "target": labels[topology.heads]}
        own |= {} if topology.keys is None else {"key": topology.keys}
        own["length"] = topology.lengths
        attributes = dict(topology.edge_attributes)
        index = pandas.RangeIndex(topology.n_edges, name="edge")
    others = {name: x for name, x in attributes.items() if not _is_same(x, own.get(name))}
    return pandas.DataFrame(own | without_clashes(others, own), index, copy=True).infer_objects()


def _is_same(values: Array, own: Array | None) -> bool:
    if own is None:
        return False
    return values.tolist() == own.tolist() or (
        own.dtype == float and np.array_equal(numbers(values), own)
    )


def to_geopandas(topology: Topology, of: str) -> Any:
    """Return a GeoDataFrame with lines for the edges, or points for the vertices."""
    geopandas, shapely = (optional(name, "a map") for name in ("geopandas", "shapely"))
    frame = to_pandas(topology, of)
    curves = topology.geometry
    if curves is None or curves.points.shape[1] < 2:
        raise GraphError(
            "a map needs two or three coordinates; build the graph with pos=, or use to_pandas"
        )
    if of == "vertices":
        shapes = shapely.points(topology.positions)
    else:
        shapes = shapely.linestrings(curves.points, indices=ragged(curves.counts)[0])
    frame = frame.drop(columns=find_name(frame.columns, "geometry") or [])
    return geopandas.GeoDataFrame(frame, geometry=shapes, crs=parsed(topology.crs))


def cells_to_geopandas(topology: Topology, values: Mapping[str, Array]) -> Any:
    """Return a GeoDataFrame with a polygon for each cell of a plane grid or mesh."""
    geopandas, shapely = (optional(name, "a map") for name in ("geopandas", "shapely"))
    cells = topology.cells
    if cells is None or cells.dimension != 2:
        raise GraphError(
            "only the cells of a plane make a map; use of='vertices', or export to .vtu"
        )
    corners = cells.corners[:, [0, 2, 3, 1]] if cells.boxes else cells.corners
    return geopandas.GeoDataFrame(dict(values), geometry=shapely.polygons(cells.points[corners]))
