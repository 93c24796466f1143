"""Data on cells that has a vector or a matrix for its value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.spaces.data.labelled import arranged, is_table
from graphpde.spaces.data.points import CellPoints
from graphpde.spaces.data.sampling import called, on_cells
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology
from graphpde.topology.cells import PerElement


def vectors_on_cells(data: Any, keyword: str, topology: Topology) -> Array:
    """Return a vector for each cell, or one for all, as rows.

    `data` has a component for each axis, or is a function that returns such components.
    """
    data, d = _evaluated(data, keyword, topology)
    if isinstance(data, Mapping) or is_table(data):  # a vector for each vertex
        data = arranged(data.T if is_table(data) else data, keyword, topology)
        data = list(data) if np.ndim(data) == 2 else data
    if d == 1 and not _has_items(data, 1):
        data = [data]
    if isinstance(data, np.ndarray) and data.shape[-1:] == (d,) and len(data) != d:
        data = np.moveaxis(data, -1, 0)
    if not _has_items(data, d):
        example = "(p.y, -p.x)" if d == 2 else "(p.y, -p.x, 0)"
        raise ProblemError(
            f"{keyword} must have a component for each of the {d} axes, as in {(1, 0, 0)[:d]} or "
            f"lambda p: {example}"
        )
    return _stacked(data, keyword, topology)


def matrices_on_cells(data: Any, keyword: str, topology: Topology) -> Array:
    """Return a symmetric matrix for each cell or one for all, or numbers for scalar data."""
    data, d = _evaluated(data, keyword, topology)
    if isinstance(data, np.ndarray) and data.shape[1:] == (d, d) and len(data) != d:
        data = np.moveaxis(data, 0, -1)
    if not (_has_items(data, d) and all(_has_items(row, d) for row in data)):
        return on_cells(data, keyword, topology, at_nodes=False)
    matrices = _stacked([entry for row in data for entry in row], keyword, topology).reshape(
        -1, d, d
    )
    if (abs(matrices - matrices.mT) > 1e-12 * abs(matrices).max()).any():
        raise ProblemError(f"{keyword} must be a symmetric matrix; put a skew part into advection=")
    return matrices


def _evaluated(data: Any, keyword: str, topology: Topology) -> tuple[Any, int]:
    cells = topology.cells
    assert cells is not None
    if callable(data):
        centres = CellPoints(
            cells.dimension, cells.count, lambda axis: cells.centres(cells.corners, axis)
        )
        data = _by_cell(called(data, keyword, centres))
    return data, cells.dimension


def _by_cell(values: Any) -> Any:
    """Mark the arrays that a function returned as being by cell.

    Their length alone may not tell, since there can be as many cells as vertices.
    """
    if isinstance(values, list | tuple):
        return [_by_cell(item) for item in values]
    return values.view(PerElement) if type(values) is np.ndarray else values


def _has_items(data: Any, count: int) -> bool:
    is_sequence = isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.ndim > 0)
    return is_sequence and len(data) == count


def _stacked(items: Any, keyword: str, topology: Topology) -> Array:
    columns = [on_cells(item, keyword, topology, at_nodes=False) for item in items]
    return np.column_stack(np.broadcast_arrays(*columns))
