"""A network whose edges are cut into equal intervals: how its nodes are numbered and sampled."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from graphpde.linalg.stencil import overlap
from graphpde.spaces.base import COARSER, MeshSpace
from graphpde.spaces.data.points import Points
from graphpde.spaces.data.sampling import Sampled, on_edges
from graphpde.spaces.elements import Elements
from graphpde.spaces.network.space import NetworkSpace
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, frozen, is_uniform, largest, offsets, ragged
from graphpde.support.errors import ProblemError, counted, logger
from graphpde.support.memory import require_memory
from graphpde.support.portable import pickled_by_fields
from graphpde.topology import Topology
from graphpde.topology.records import finite

DEFAULT_INTERVALS = 16


def interval_counts(topology: Topology, intervals: Any, h: Any) -> Array:
    """Return the number of intervals on each edge."""
    if callable(intervals) or callable(h):
        raise ProblemError("intervals and h are a number, or one per edge, and not a function")
    if h is not None:
        sizes = on_edges(h, "h", topology)
        if sizes.min() <= 0:
            raise ProblemError("h, the greatest length of an interval, must be positive")
        with np.errstate(over="ignore"):
            counts = np.maximum(np.ceil(topology.lengths / sizes * (1 - 1e-12)), 1)
    else:
        if isinstance(intervals, str) and intervals not in topology.edge_attributes:
            raise ProblemError(f"intervals={intervals!r} is unknown; give a number or 'exact'")
        wanted = DEFAULT_INTERVALS if intervals is None else intervals
        counts = on_edges(wanted, "intervals", topology)
        if counts.min() < 1 or (counts != np.floor(counts)).any():
            raise ProblemError("intervals must be whole numbers, at least 1; for a length, use h=")
    total = float(counts.sum())
    require_memory(8 * total, f"a mesh of {total:.3g} intervals", COARSER)
    return counts.astype(np.int64)


@pickled_by_fields("inner node")
@dataclass(frozen=True, slots=True)
class InnerNode:
    """The label of the `index`-th node (from 1) inside the edge ``G.edges[edge]``."""

    edge: int
    index: int


class Subdivision(NetworkSpace, MeshSpace):
    """The nodes run edge by edge without the vertices, which come last."""

    jumps = True

    def __init__(
        self, topology: Topology, intervals: Array, lumped: bool = False, by_default: bool = False
    ) -> None:
        self._by_default = by_default
        self.topology = topology
        self.intervals = frozen(intervals)
        self.lumped = lumped
        self.steps = frozen(topology.lengths / intervals)
        self.starts = frozen(offsets(intervals))
        self.n_intervals = int(self.starts[-1])
        self.n_inner = self.n_intervals - topology.n_edges
        self.overlap = overlap(lumped)

    @property
    def n_nodes(self) -> int:
        return self.n_inner + self.topology.n_vertices

    def keywords(self) -> dict[str, Any]:
        return {"intervals": self.intervals, "mass": "lumped" if self.lumped else "consistent"}

    def restated(self, samples: Array) -> Any:
        if samples.ndim == 2:
            return self.function_of(finite(samples, (self.n_intervals, 2), "data"))
        if len(samples) == self.topology.n_edges:
            return samples
        return Sampled(finite(samples, (len(samples),), "data"), self.intervals)

    def describe(self) -> str:
        low, high = self.intervals.min(), self.intervals.max()
        each = counted(low, "interval") if low == high else f"{low:,} to {high:,} intervals"
        return f"{counted(self.n_nodes, 'node')}, {each} per edge"

    def resolution(self) -> Array:
        return self.intervals

    def at_cells(self, data: Any, keyword: str) -> Array:
        return self._sample(data, keyword, 0, 0.5)

    def at_nodes(self, data: Any, keyword: str, infinite: bool = False) -> Array:
        return self._sample(data, keyword, 1, 0.0, infinite)

    def envelope(self, samples: Array, choose: np.ufunc) -> Array:
        nodes = self.by_edge(np.arange(self.n_nodes))
        values = self.expand(samples, 1)
        result = np.empty(self.n_nodes)
        result[nodes] = values
        choose.at(result, nodes, values)
        return result

    @cached_property
    def elements(self) -> Elements:
        spans = self.expand(self.steps, 0)[:, None, None]
        return Elements(
            self.n_nodes, np.column_stack(self.interval_ends), spans, False, self.lumped
        )

    def per_element(self, coefficient: Array) -> Array:
        return self.expand(coefficient, 0)

    def per_corner(self, samples: Array) -> Array:
        return samples if samples.ndim == 2 else self.expand(samples, 1)[self.apart]

    def source(self, data: Any, keyword: str) -> Array:
        samples = super().source(data, keyword)
        if samples.ndim == 1:
            return samples
        by_edge = self.unfolded(samples)
        return by_edge if np.array_equal(by_edge[self.apart], samples) else samples

    def is_continuous(self, samples: Array) -> bool:
        if samples.ndim == 2 or len(samples) != self.topology.n_edges:
            nodes, values = self.elements.corners, self.per_corner(samples)
        else:
            nodes, values = np.array([self.topology.tails, self.topology.heads]), samples
        at_nodes = np.empty(nodes.max() + 1)
        at_nodes[nodes] = values
        return largest(at_nodes[nodes] - values) <= 1e-13 * largest(values)

    @property
    def owners(self) -> Array:
        return ragged(self.intervals)[0]

    def totals(self, by_element: Array) -> Array:
        if len(by_element) == self.topology.n_edges:
            return by_element
        return np.add.reduceat(by_element, self.starts[:-1])

    def unfolded(self, samples: Array) -> Array:
        if samples.ndim == 1:
            return self.expand(samples, 1)
        size = self.n_intervals + self.topology.n_edges
        return replace(self.elements, size=size, corners=self.apart).node_means(samples)

    @property
    def apart(self) -> Array:
        """The ends of the intervals, as places in a result of `by_edge`."""
        return (np.arange(self.n_intervals) + ragged(self.intervals)[0])[:, None] + [0, 1]

    def touched(self, coefficient: Array) -> Array:
        inside = self.expand(coefficient, 0) != 0
        touched = np.zeros(self.n_nodes, bool)
        for nodes in self.interval_ends:
            touched[nodes[inside]] = True
        return np.flatnonzero(touched)

    @cached_property
    def weights(self) -> Array:
        inside = np.repeat(self.steps, self.intervals - 1)
        return frozen(np.concatenate([inside, self.vertex_weights]))

    @property
    def vertex_weights(self) -> Array:
        ends = np.r_[self.topology.tails, self.topology.heads]
        return np.bincount(ends, np.tile(self.steps / 2, 2))

    def node_labels(self, nodes: Array) -> tuple[Hashable, ...]:
        inner = nodes[nodes < self.n_inner]  # they come first, or there are none
        edge = np.searchsorted(self.inner_starts, inner, side="right") - 1
        labels = map(InnerNode, edge.tolist(), (inner - self.inner_starts[edge] + 1).tolist())
        return (*labels, *self.topology.labels.of(nodes[len(inner) :] - self.n_inner))

    def advise(self, terms: Terms, may_be_exact: bool) -> None:
        """Lengths in metres with a potential near 1 leave the default mesh far too coarse."""
        if not self._by_default or (terms.is_flow and terms.advection is not None):  # it is exact
            return
        steps = self.steps
        a = terms.diffusion
        c = terms.potential
        speed = np.zeros(1)
        if terms.advection is not None or len(a) + len(c) > 2 * len(steps):
            steps, a, c = (self.expand(data, 0) for data in (steps, a, c))
        if terms.advection is not None:
            speed = abs(self.per_corner(terms.advection).mean(axis=1))
        c = np.maximum(c, 0)
        # The state decays downwind at this rate. SUPG takes care of the layer that faces the wind.
        rates = 2 * c / np.maximum(speed + np.sqrt(speed**2 + 4 * a * c), 1e-300)
        if (rates * steps).max() > 6**0.5:  # from here on, discrete solutions oscillate
            decay = 1 / rates.max()
            typical = np.median(self.topology.lengths)
            gentle = np.median(a) / typical**2 + np.median(speed) / typical
            formula = "sqrt(diffusion/potential) = " if terms.advection is None else ""
            exact = " or intervals='exact'" if may_be_exact else ""
            logger.warning(
                f"the decay length of the state is {formula}{decay:.3g}, which the default mesh "
                f"with intervals up to {steps.max():.3g} cannot resolve; pass "
                f"h={decay / 4:.2g}{exact}, or, for a decay length longer than a typical edge, a "
                f"potential below {gentle:.2g}"
            )

    def initial_values(self, samples: Array, capacity: Array | None = None) -> Array:
        weights = self.steps
        if capacity is not None and capacity.any():
            means = np.add.reduceat(self.per_element(capacity), self.starts[:-1]) / self.intervals
            weights = weights * np.maximum(means, 1e-30 * means.max())
        return self._means(samples, weights)

    def _means(self, samples: Array, weights: Array) -> Array:
        """Return sampled data with its weighted mean over the edges at each vertex."""
        if is_uniform(samples):
            return np.full(self.n_nodes, samples.flat[0])
        nodes = self.by_edge(np.arange(self.n_nodes))
        samples = self.unfolded(samples)
        values = np.empty(self.n_nodes)
        weights = self.expand(weights, 1)
        values[nodes] = samples  # so that a value on which the edges agree stays exactly as it is
        return values + np.bincount(nodes, weights * (samples - values[nodes])) / np.bincount(
            nodes, weights
        )

    @cached_property
    def inner_starts(self) -> Array:
        """The number of each edge's first inner node, followed by `n_inner`."""
        return self.starts - np.arange(len(self.starts))

    @cached_property
    def interval_ends(self) -> tuple[Array, Array]:
        """The nodes at which the intervals start and end."""
        self.require_memory(250, "assembling the matrices")
        edge, j = ragged(self.intervals)
        return self.node(edge, j), self.node(edge, j + 1)

    def node(self, edge: Array, j: Array) -> Array:
        """Return the number of the node that lies `j` intervals along `edge`."""
        vertex = np.where(j == 0, self.topology.tails[edge], self.topology.heads[edge])
        inside = (j > 0) & (j < self.intervals[edge])
        return np.where(inside, self.inner_starts[edge] + j - 1, self.n_inner + vertex)

    def by_edge(self, values: Array) -> Array:
        """Values at the nodes, listed edge by edge with both ends."""
        firsts = self.starts[:-1] + np.arange(self.topology.n_edges)
        result = np.empty(self.n_intervals + len(firsts), values.dtype)
        inside = np.ones(len(result), bool)
        for places, vertices in (
            (firsts, self.topology.tails),
            (firsts + self.intervals, self.topology.heads),
        ):
            result[places] = values[self.n_inner + vertices]
            inside[places] = False
        result[inside] = values[: self.n_inner]
        return result

    def expand(self, data: Array, extra: int) -> Array:
        """Sampled data with a value for each interval, and `extra` more on each edge."""
        constant = len(data) == self.topology.n_edges
        return np.repeat(data, self.intervals + extra) if constant else data

    def expand_rows(self, rows: Array) -> Array:
        """Return rows of a sampled coefficient with a value for each interval."""
        return rows if rows.shape[-1] == self.n_intervals else rows.repeat(self.intervals, axis=-1)

    def locate(self, edge: Array, s: Array) -> tuple[Array, Array]:
        """Return the interval of each place, counted along its edge, and how far in it lies."""
        count = self.intervals[edge]
        place = s / self.topology.lengths[edge] * count
        j = np.clip(place.astype(int), 0, count - 1)
        return j, place - j

    def _sample(
        self, data: Any, keyword: str, extra: int, shift: float, infinite: bool = False
    ) -> Array:
        if (
            isinstance(data, Sampled)
            and data.intervals is not None
            and np.array_equal(data.intervals, self.intervals)
            and data.values.shape == (self.n_intervals + extra * self.topology.n_edges,)
        ):
            return data.values
        return on_edges(data, keyword, self.topology, lambda: self._points(extra, shift), infinite)

    def _points(self, extra: int, shift: float) -> Points:
        """Return the points ``j + shift`` intervals along each edge, for j < intervals + extra."""
        self.require_memory(64, "evaluating a function")
        n = self.intervals
        edge = np.repeat(np.arange(len(n)), n + extra)

        def fraction() -> Array:
            if is_uniform(n):
                return np.tile((np.arange(n[0] + extra) + shift) / n[0], len(n))
            return (ragged(n + extra)[1] + shift) / n[edge]

        return Points(self.topology, edge, fraction)
