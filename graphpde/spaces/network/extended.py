"""The extended graph: a network whose edges are cut into equal intervals, with linear elements."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.spaces.base import Function, System
from graphpde.spaces.data.sampling import one_each
from graphpde.spaces.network.assembly import Intervals
from graphpde.spaces.network.condensation import ConstantEdges, VariableEdges
from graphpde.spaces.network.lanes import EdgeLanes
from graphpde.spaces.network.piecewise import Discontinuous, Piecewise
from graphpde.spaces.network.subdivision import Subdivision
from graphpde.spaces.network.transport import TransportOnEdges
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, ragged
from graphpde.support.errors import warn
from graphpde.topology.cells import PerVertex


class ExtendedGraph(Subdivision):
    """A network with each edge cut into equal intervals. Get one from `MetricGraph.extended`.

    The nodes inside the edges come first, edge by edge, from each edge's first vertex to its
    second. The vertices come last, in the order of ``G.vertices``. `Field.values` has the same
    order.

    Attributes
    ----------
    intervals, steps : ndarray
        For each edge, the number of its intervals and their length.
    n_nodes, n_inner, n_intervals : int
        The numbers of all nodes, of the nodes inside the edges, and of the intervals.
    incidence, stiffness, mass : scipy.sparse.csr_array
        The incidence matrix of the mesh, and the finite element matrices.
    """

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Nodes by intervals: +1 where an interval starts, −1 where it ends."""
        nodes = np.concatenate(self.interval_ends)
        cells = np.arange(self.n_intervals)
        signs = np.repeat([1.0, -1.0], self.n_intervals)
        shape = (self.n_nodes, self.n_intervals)
        matrix = sparse.coo_array((signs, (nodes, np.tile(cells, 2))), shape=shape).tocsr()
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The matrix of ∫ y' w'."""
        return self._laplace().operator.matrix

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The matrix of ∫ y w."""
        matrix = self._laplace().mass
        matrix.eliminate_zeros()
        return matrix

    def to_networkx(self) -> Any:
        """Return the extended graph, with its nodes in the order of the matrices.

        Vertices keep their labels, and the others are `InnerNode`s. Edges have a ``length`` and
        the index of the ``edge`` they are part of; nodes have a ``pos`` if the graph has positions.

        Returns
        -------
        networkx graph
        """
        import networkx as nx

        self.require_memory(1000, "a networkx graph")
        topology = self.topology
        (first, second) = self.interval_ends
        edge, j = ragged(self.intervals - 1)
        labels = self.node_labels(np.arange(self.n_nodes))
        pairs = np.minimum(first, second) * self.n_nodes + np.maximum(first, second)
        graph = nx.Graph() if len(np.unique(pairs)) == len(pairs) else nx.MultiGraph()
        graph.add_nodes_from((label, {}) for label in labels)
        if topology.geometry is not None:
            inner = topology.geometry.locate(edge, (j + 1) / self.intervals[edge])
            points = np.concatenate([inner, np.asarray(topology.positions)]).tolist()
            nx.set_node_attributes(graph, dict(zip(labels, map(tuple, points), strict=True)), "pos")
        owners = ragged(self.intervals)[0].tolist()
        graph.add_edges_from(
            (labels[a], labels[b], {"length": float(self.steps[e]), "edge": e})
            for a, b, e in zip(first.tolist(), second.tolist(), owners, strict=True)
        )
        return graph

    def __repr__(self) -> str:
        return f"<ExtendedGraph: {self.describe()}>"

    def coarser(self) -> ExtendedGraph | None:
        if self.n_intervals < 8 * self.topology.n_edges:
            return None
        return ExtendedGraph(self.topology, (self.intervals + 1) // 2, self.lumped)

    def stretched(self, factor: float) -> ExtendedGraph:
        topology = replace(self.topology, lengths=factor * self.topology.lengths)
        return ExtendedGraph(topology, self.intervals, self.lumped)

    def consistent(self) -> ExtendedGraph:
        return ExtendedGraph(self.topology, self.intervals) if self.lumped else self

    def assemble(self, terms: Terms) -> System:
        plain = Intervals(self, terms)
        return plain if terms.advection is None else TransportOnEdges(plain)

    def condense(self, terms: Terms) -> System:
        # With a negative potential, an edge alone may resonate where the network does not.
        if terms.potential.min() < 0 or terms.source.ndim == 2:
            return self.assemble(terms)
        constant = all(len(data) == self.topology.n_edges for data in terms.arrays.values())
        return ConstantEdges(self, terms) if constant else VariableEdges(self, terms)

    @cached_property
    def lanes(self) -> EdgeLanes:
        return EdgeLanes(self)

    def unfolded_mass(self) -> tuple[Array, sparse.csr_array]:
        nodes = self.by_edge(np.arange(self.n_nodes))
        return nodes, replace(self.elements, size=len(nodes), corners=self.apart).matrix(0.0, 1.0)

    def function(self, values: Array) -> Piecewise:
        return Piecewise(self, values)

    def interpolate(self, data: Any, keyword: str) -> Piecewise:
        """Return the function with the values of `data`, and their mean at each vertex."""
        return Piecewise(self, self._means(self.at_nodes(data, keyword), np.ones(len(self.steps))))

    def function_of(self, samples: Array) -> Function:
        values = self._means(samples, np.ones(len(self.steps)))
        if self.is_continuous(samples):
            return Piecewise(self, values)
        return Discontinuous(self, self.per_corner(samples), values)

    def field(self, data: Any) -> Function:
        topology = self.topology
        is_plain = isinstance(data, list | tuple) or type(data) is np.ndarray
        if is_plain and len(data) == self.n_nodes == topology.n_edges:
            warn(
                "there are as many nodes as edges, and the data was read by edge; give a dictionary"
            )
        elif is_plain and np.shape(data) == (self.n_nodes,):
            values = one_each(data, "data", self.n_nodes, lambda i: f"at the node {i}", False)
            return Piecewise(self, values)
        elif is_plain and len(data) == topology.n_vertices != topology.n_edges:
            data = np.array(data).view(PerVertex)
        return self.function_of(self.source(data, "data"))

    def _laplace(self) -> System:
        one = np.ones(self.topology.n_edges)
        zero = np.zeros(self.topology.n_edges)
        return self.assemble(Terms(one, zero, zero, zero, one))
