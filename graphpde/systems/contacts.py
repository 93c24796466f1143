"""Who meets whom: the weights with which ``neighbours(X)`` sums over the vertices."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.spaces.data.sampling import on_edges
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology

_WORTH_A_KERNEL = 20_000  # entries
_DENSE = 100  # vertices, up to which a dense product is quicker than SciPy's checks


class Contacts:
    """The `matrix` whose entry (v, u) is the weight of the contact from u to v."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix

    @classmethod
    def read(cls, given: Any, topology: Topology) -> Contacts:
        """Interpret the keyword ``contacts``: data for the edges, a graph, or a matrix."""
        size = topology.n_vertices
        if isinstance(given, np.ndarray) and given.shape == (size, size):
            given = sparse.coo_array(given)
        if callable(given) or (isinstance(given, np.ndarray) and given.ndim > 1):
            raise ProblemError(
                "contacts must be a number for each edge, an attribute's name, a graph, or a "
                "square matrix. To change them in time, multiply neighbours(...) by a parameter"
            )
        if sparse.issparse(given):
            if given.shape != (size, size):
                raise ProblemError(
                    f"contacts has the shape {given.shape}; give a row and a column for each of "
                    f"the {size:,} vertices"
                )
            arcs = given.tocoo()
            tails, heads, weights, is_directed = arcs.row, arcs.col, arcs.data, True
        elif hasattr(given, "is_directed"):
            first, second, weights = _arcs(given)
            tails, heads = (topology.labels.find(x, "contacts") for x in (first, second))
            is_directed = given.is_directed()
        else:
            tails, heads, is_directed = topology.tails, topology.heads, False
            weights = on_edges(1.0 if given is None else given, "contacts", topology)
        try:
            weights = np.asarray(weights, float)
        except (TypeError, ValueError):
            weights = np.array([np.nan])
        if not np.isfinite(weights).all():
            raise ProblemError("contacts has a weight that is not a finite number; correct it")
        if not is_directed:
            back = tails != heads  # a loop is one contact
            tails, heads = np.r_[tails, heads[back]], np.r_[heads, tails[back]]
            weights = np.r_[weights, weights[back]]
        places = heads.astype(np.int32), tails.astype(np.int32)
        return cls(sparse.csr_array((weights, places), (size, size)))

    def sums(self, values: Any) -> Array:
        """Return for each vertex the weighted sum of the values that reach it."""
        if not getattr(values, "ndim", 0):
            return values * self._degrees
        if len(values) <= _DENSE and math.isfinite(values.dot(values)):  # 0 · ∞ would spread NaN
            return self._dense.dot(values)
        if self.matrix.nnz < _WORTH_A_KERNEL:
            return self.matrix @ values
        result = np.empty(len(values))
        _sum_rows(*self._arrays, np.array(values), result)
        return result

    def transposed_sums(self, values: Array) -> Array:
        """Apply the transpose of `sums`."""
        return self._reversed.sums(values)

    @cached_property
    def _degrees(self) -> Array:
        return self.matrix.sum(axis=1)

    @cached_property
    def _dense(self) -> Array:
        return self.matrix.toarray()

    @cached_property
    def _reversed(self) -> Contacts:
        return Contacts(self.matrix.T.tocsr())

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Array]:
        """The rows' starts, the columns and the weights, which are left out if all are 1."""
        matrix = self.matrix
        weights = np.empty(0) if (matrix.data == 1).all() else matrix.data
        return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), weights


def _arcs(graph: Any) -> tuple[list[Any], list[Any], list[Any]]:
    """Return the labels at both ends of a networkx or igraph graph's edges, and their weights."""
    if hasattr(graph, "get_edgelist"):
        names = graph.vs["name"] if "name" in graph.vs.attributes() else range(graph.vcount())
        weights = (
            graph.es["weight"] if "weight" in graph.es.attributes() else [1.0] * graph.ecount()
        )
        arcs = [
            (names[a], names[b], x) for (a, b), x in zip(graph.get_edgelist(), weights, strict=True)
        ]
    else:
        arcs = list(graph.edges(data="weight", default=1.0))
    return [x[0] for x in arcs], [x[1] for x in arcs], [x[2] for x in arcs]


@kernel(allocates=False, reorder=True, patience=0.2)
def _sum_rows(starts: Array, columns: Array, weights: Array, values: Array, result: Array) -> None:
    for row in range(len(result)):
        total = 0.0
        if len(weights):
            for k in range(starts[row], starts[row + 1]):
                total += weights[k] * values[columns[k]]
        else:
            for k in range(starts[row], starts[row + 1]):
                total += values[columns[k]]
        result[row] = total
