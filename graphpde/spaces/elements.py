"""Linear elements on simplices and multilinear ones on boxes: quadrature and assembly."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from graphpde.support.arrays import Array

_CHUNK = 2**23  # entries of local matrices at a time

#: Local matrices as a sum of terms, each a row of factors for each element times a list of
#: matrices.
Forms: TypeAlias = list[tuple[Array, Array]]


class Rule(NamedTuple):
    """A quadrature rule on the unit element, with the basis at its points."""

    weights: Array  # (points,), with the sum 1
    shapes: Array  # (points, corners)
    slopes: Array  # (points, corners, axes)


@cache
def gauss_rule(order: int, boxes: bool, count: int = 2) -> Rule:
    """Return the rule with `count` points along each of `order` axes.

    It is exact for polynomials of degree 2 count − 1. With `count` 0, the points are the corners,
    and the slopes are left out.
    """
    from scipy.special import roots_jacobi

    if not count:
        k = 2**order if boxes else order + 1
        return Rule(np.full(k, 1 / k), np.eye(k), np.zeros((k, k, order)))
    places = np.zeros((1, 0))
    weights = np.ones(1)
    for axis in range(order):  # a simplex is a box whose later axes shrink along the earlier ones
        x, w = roots_jacobi(count, 0 if boxes else order - 1 - axis, 0)
        room = np.ones(len(places)) if boxes else 1 - places.sum(axis=1)
        places = np.column_stack([places.repeat(count, 0), np.outer(room, (x + 1) / 2).ravel()])
        weights = np.outer(weights, w / w.sum()).ravel()
    if not boxes:
        slopes = np.vstack([-np.ones(order), np.eye(order)])
        shapes = np.column_stack([1 - places.sum(axis=1), places])
        return Rule(weights, shapes, np.tile(slopes, (len(places), 1, 1)))
    corners = np.array(list(product((0, 1), repeat=order))).reshape(2**order, order)
    factors = np.abs(1 - places[:, None] - corners)
    shapes = factors.prod(axis=2)
    return Rule(weights, shapes, shapes[..., None] / factors * (2 * corners - 1))


@dataclass(frozen=True, eq=False)
class Elements:
    """Cells, facets or intervals, between `size` nodes that may have `points`.

    `spans` are the edge vectors from each element's first corner, as (element, edge, coordinate).
    In `spans` and in any coefficient, one row may serve for all elements.
    """

    size: int
    corners: Array
    spans: Array
    boxes: bool
    lumped: bool
    points: Array = field(default_factory=lambda: np.empty((0, 0)))
    points_per_axis: int = 2

    @classmethod
    def between(
        cls, points: Array, corners: Array, boxes: bool, lumped: bool, alike: bool = False
    ) -> Elements:
        """Build the elements with these `corners`. If `alike`, all share the first's geometry."""
        count = corners.shape[1]
        first = corners[:1] if alike else corners
        others = 2 ** np.arange(count.bit_length() - 1)[::-1] if boxes else np.arange(1, count)
        return cls(
            len(points),
            corners,
            points[first[:, others]] - points[first[:, :1]],
            boxes,
            lumped,
            points,
        )

    @classmethod
    def at_nodes(cls, size: int, nodes: Array) -> Elements:
        """Return these nodes as elements of dimension 0 and weight 1."""
        return cls(size, nodes[:, None], np.empty((1, 0, 1)), boxes=False, lumped=False)

    @property
    def order(self) -> int:
        """The dimension of the elements, which may be less than that of their coordinates."""
        return self.spans.shape[1]

    @property
    def rule(self) -> Rule:
        return gauss_rule(self.order, self.boxes, self.points_per_axis)

    @cached_property
    def sizes(self) -> Array:
        """The length, area or volume of each element."""
        spans = self.spans
        if spans.shape[1:] == (1, 1):
            volumes = abs(spans[:, 0, 0])
        elif self.order == spans.shape[2]:
            volumes = np.abs(np.linalg.det(spans))
        else:
            volumes = np.sqrt(np.linalg.det(spans @ spans.mT))
        return volumes / (1 if self.boxes else math.factorial(self.order))

    def quadrature_points(self, axis: int) -> Array:
        """Return one coordinate of the quadrature points, exact where it is constant."""
        return self.at_points(self.points[:, axis])

    def at_points(self, values: Array, tests: Array | None = None) -> Array:
        """Interpolate values at the nodes to the points of `rule`.

        `tests` has a matrix for each element, whose rows combine its basis into other test
        functions. It means the same in `load` and `mass`.
        """
        at_corners = values.take(self._by_corner)
        if tests is not None:
            at_corners = np.einsum("eij,ie->je", tests, at_corners)
        at_points = self.rule.shapes[:, 1:] @ (at_corners[1:] - at_corners[0])
        at_points += at_corners[0]
        return at_points.T

    def load(self, values: Array, tests: Array | None = None) -> Array:
        """Return ∫ f φ for each node, from the values of f at the points of `rule`."""
        local = (self.rule.shapes.T * self.rule.weights) @ values.T
        local *= self.sizes
        if tests is not None:
            local = np.einsum("eij,je->ie", tests, local)
        return np.bincount(self._by_corner.ravel(), local.ravel(), self.size)

    def node_means(self, by_corner: Array, weights: Array | float = 1.0) -> Array:
        """Return the value at each node that keeps the integral of values at the corners.

        A value on which the elements around a node agree stays exactly as it is.
        """
        nodes = self.corners.ravel()
        shares = np.broadcast_to((self.sizes * weights)[:, None], by_corner.shape).ravel()
        values = np.zeros(self.size)
        values[nodes] = by_corner.ravel()
        excess = np.bincount(nodes, shares * (by_corner.ravel() - values[nodes]), self.size)
        total = np.bincount(nodes, shares, self.size)
        return values + excess / np.where(total > 0, total, 1.0)

    def corner_load(self, by_corner: Array) -> Array:
        """Return ∫ f φ for each node, from the values of f at the corners of each element."""
        local = self.blocks(self.forms(0.0, 1.0)) @ by_corner[..., None]
        return np.bincount(self.corners.ravel(), local.ravel(), self.size)

    @cached_property
    def _by_corner(self) -> Array:
        """The transpose of `corners`, on which numpy's inner loops are long and so fast."""
        return np.ascontiguousarray(self.corners.T, np.intp)

    def mass(self, weight: Array, tests: Array | None = None) -> sparse.csr_array:
        """Return the matrix of ∫ weight y w, for a weight at the points of `rule`.

        Its sparsity pattern is computed once and reused.
        """
        pattern, scatter = self._scatter
        weights, shapes, _ = self.rule
        local = (
            np.einsum("q,qi,qj->ijq", weights, shapes, shapes).reshape(-1, len(weights)) @ weight.T
        )
        local *= self.sizes
        if tests is not None:
            local = np.einsum("eij,jke->ike", tests, local.reshape(*tests.shape[1:], -1))
        data = np.bincount(scatter, local.ravel(), pattern.nnz)
        return sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def _scatter(self) -> tuple[sparse.csr_array, Array]:
        """The sparsity pattern, and the position in it of each entry of each local matrix."""
        count = len(self._by_corner)
        rows = self._by_corner.repeat(count, axis=0).ravel()
        columns = np.tile(self._by_corner, (count, 1)).ravel()
        pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (self.size,) * 2)
        pattern.data = np.arange(pattern.nnz)
        return pattern, pattern[rows, columns].astype(np.int32)

    def matrix(self, diffusion: Array | float, potential: Array | float) -> sparse.csr_array:
        """Return the matrix of ∫ diffusion ∇y · ∇w + potential y w.

        Each coefficient is a number or has one value per element; `potential` may also have a
        column for each point of `rule`, and `diffusion` a matrix for each element.
        """
        return self.assemble(self.forms(diffusion, potential))

    def forms(self, diffusion: Array | float, potential: Array | float) -> Forms:
        """Return the local matrices of `matrix` as `Forms`, before they are assembled."""
        weights, shapes, slopes = self.rule
        k = self.corners.shape[1]
        sizes = self.sizes[:, None]
        if self.lumped:
            mass = np.einsum("q,qi,ij->qij", weights, shapes, np.eye(k))
        else:
            mass = np.einsum("q,qi,qj->qij", weights, shapes, shapes)
        if np.ndim(potential) < 2:
            potential = np.reshape(potential, (-1, 1))
            mass = mass.sum(axis=0)
        terms = [(sizes * potential, mass)]
        if self.order and np.any(diffusion):
            if np.ndim(diffusion) == 3:
                duals = np.linalg.inv(self.spans)
                metric = duals.mT @ diffusion @ duals
            else:
                metric = np.reshape(diffusion, (-1, 1, 1)) * np.linalg.inv(
                    self.spans @ self.spans.mT
                )
            stiffness = np.einsum("q,qia,qjb->abij", weights, slopes, slopes)
            terms.append((sizes * metric.reshape(len(metric), -1), stiffness))
        return terms

    def blocks(self, terms: Forms) -> Array:
        """Return the local matrix of each element, or one for all."""
        k = self.corners.shape[1]
        parts = [factors @ basis.reshape(-1, k * k) for factors, basis in terms]
        return sum(parts[1:], parts[0]).reshape(-1, k, k)

    def assemble(self, terms: Forms) -> sparse.csr_array:
        """Sum the local matrices into a sparse matrix on all nodes."""
        (count, k) = self.corners.shape
        size = self.size
        total = sparse.csr_array((size, size))
        step = _CHUNK // k**2
        for start in range(0, count, step):
            corners = self.corners[start : start + step].astype(np.int32)
            part = [(x if len(x) == 1 else x[start : start + step], basis) for x, basis in terms]
            local = np.broadcast_to(self.blocks(part), (len(corners), k, k))
            rows, columns = np.repeat(corners, k, axis=1).ravel(), np.tile(corners, k).ravel()
            total += sparse.csr_array((local.ravel(), (rows, columns)), (size, size))
        return total
