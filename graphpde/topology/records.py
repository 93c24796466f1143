"""Convert a topology to the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.support.archive import can_store
from graphpde.support.arrays import Array
from graphpde.support.errors import GraphError, warn
from graphpde.support.portable import reads
from graphpde.topology.attributes import Attributes, column
from graphpde.topology.crs import crs_text
from graphpde.topology.curves import Curves
from graphpde.topology.domains.lattice import Lattice
from graphpde.topology.domains.simplices import Simplices
from graphpde.topology.labels import Labels
from graphpde.topology.network import Topology


def topology_record(network: Topology) -> dict[str, Any]:
    """Return the record of a topology, with nothing in it that would need pickle."""
    record = network.record()
    if network.cells:
        return record
    labels = [*network.labels.names, *network.labels.aliases]
    if not can_store(labels):
        label = next(label for label in labels if not can_store(label))
        raise GraphError(
            f"the label {label!r:.60} cannot be saved without pickle; "
            "relabel the graph with text, numbers, dates or tuples of them"
        )
    if network.keys is not None:
        record |= _storable({"keys": network.keys})
    return record | {
        key: _storable(record[key]) for key in ("edge_attributes", "vertex_attributes")
    }


def _storable(attributes: Attributes) -> dict[Any, Any]:
    stored: dict[Any, Any] = {}
    for name, values in attributes.items():
        if values.dtype != object:
            stored[name] = values
            continue
        stored[name] = [getattr(x, "__geo_interface__", x) for x in values.tolist()]
        if not can_store(stored[name]):
            warn(f"the attribute {name!r} holds objects that can only be saved as text")
            stored[name] = [x if can_store(x) else str(x) for x in stored[name]]
    return stored


def require(condition: Any, what: str) -> None:
    """Raise if a condition on the part `what` of a saved file does not hold."""
    if not condition:
        raise ValueError(f"its {what} do not fit the rest")


def finite(values: Any, shape: tuple[int, ...], what: str) -> Array:
    """Return an array of floats from a saved file, after checking its shape and finiteness."""
    array = np.asarray(values, float)
    require(array.shape == shape and np.isfinite(array).all(), what)
    return array


def indices(values: Any, size: int, what: str) -> Array:
    """Return an array of indices from a saved file, after checking that they are below `size`."""
    array = np.asarray(values)
    require(array.ndim == 1 and array.dtype.kind in "iu", what)
    require(((array >= 0) & (array < size)).all(), what)
    return array.astype(np.intp)


def _read_lattice(shape: Any, extent: Any, diagonal: Any, mask: Any) -> Lattice:
    extent = finite(extent, (len(shape), 2), "extent")
    require(len(shape) <= 3 and min(shape) >= 2 and (np.diff(extent) > 0).all(), "axes")
    require(diagonal in (None, "rising", "falling"), "cells")
    require(mask is None or (mask.shape == tuple(n - 1 for n in shape) and mask.any()), "cells")
    return Lattice(tuple(shape), extent, diagonal, None if mask is None else mask.astype(bool))


def _read_simplices(
    points: Any, cells: Any, sides: Any, labels: Any, notes: Any, regions: Any = None
) -> Simplices:
    points = finite(points, (len(points), cells.shape[1] - 1), "points")
    for rows in (cells, *sides.values()):
        indices(rows.ravel(), len(points), "cells")
    require(labels is None or len(set(labels.tolist())) == len(points), "labels")
    mesh = Simplices.checked(points, cells.astype(np.intp), sides, notes)
    subdomains = {name: indices(x, len(cells), "regions") for name, x in (regions or {}).items()}
    mesh = replace(mesh, subdomains=subdomains)
    return mesh if labels is None else replace(mesh, labels=tuple(labels.tolist()))


@reads("topology")
def read_topology(record: Mapping[str, Any], coarser: Topology | None = None) -> Topology:
    """Rebuild a topology from its record. For a refined mesh, `coarser` is the one it refines."""
    if "mesh" in record:
        mesh = _read_simplices(**record["mesh"])
        parent: Any = coarser and coarser.cells
        return Topology.of_cells(replace(mesh, parent=parent) if parent else mesh)
    if "grid" in record:
        return Topology.of_cells(_read_lattice(**record["grid"]))
    labels = Labels(tuple(record["labels"]), dict(record["aliases"]))
    n, m = len(labels), len(record["tails"])
    require(len({*labels.names, *labels.aliases}) == n + len(labels.aliases), "labels")
    require(all(0 <= index < n for index in labels.aliases.values()), "aliases")
    positions = record["positions"]
    curves = record["curves"]
    marked = record["boundary"]
    if positions is not None:
        positions = finite(positions, (n, min(positions.shape[1], 3)), "positions")
    if curves is not None:
        points, starts, fractions = curves
        require(len(starts) == m + 1 and np.diff(starts).min() >= 2, "curves")
        curves = Curves(
            finite(points, (starts[-1], positions.shape[1]), "curves"),
            indices(starts, len(points) + 1, "curves"),
            record["geographic"],
            None if fractions is None else finite(fractions, (len(points),), "curves"),
        )
    edge_attributes, vertex_attributes = (
        {name: column(values) for name, values in record[key].items()}
        for key in ("edge_attributes", "vertex_attributes")
    )
    network = Topology(
        labels,
        indices(record["tails"], n, "edges"),
        indices(record["heads"], n, "edges"),
        finite(record["lengths"], (m,), "lengths"),
        positions,
        curves,
        record["geographic"],
        None if marked is None else indices(marked, n, "boundary vertices"),
        edge_attributes,
        vertex_attributes,
        tuple(record["notes"]),
        keys=column(record["keys"]) if "keys" in record else None,
        reference=crs_text(record.get("crs")),
    )
    require(
        len(network.heads) == m and network.lengths.min() > 0 and network.degrees.all(), "edges"
    )
    require(all(len(values) == m for values in edge_attributes.values()), "attributes")
    require(all(len(values) == n for values in vertex_attributes.values()), "attributes")
    require(network.keys is None or len(network.keys) == m, "keys")
    return network
