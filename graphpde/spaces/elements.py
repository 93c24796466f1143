"""Linear elements on simplices and multilinear ones on boxes: quadrature and assembly."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array

_CHUNK = 2**23  # entries of local matrices at a time


class Rule(NamedTuple):
    """A quadrature rule on the unit element, with the basis at its points."""

    weights: Array  # (points,), with the sum 1
    shapes: Array  # (points, corners)
    slopes: Array  # (points, corners, axes)


@cache
def gauss_rule(order: int, boxes: bool, count: int = 2) -> Rule:
    """`count` points along each of `order` axes, exact for polynomials of degree 2 count − 1."""
    from scipy.special import roots_jacobi

    places, weights = np.zeros((1, 0)), np.ones(1)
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
    """Cells or facets. If they are all `alike`, the geometry of the first serves for all."""

    points: Array
    corners: Array
    boxes: bool
    lumped: bool
    alike: bool = False

    @property
    def order(self) -> int:
        """Their own dimension."""
        count = self.corners.shape[1]
        return count.bit_length() - 1 if self.boxes else count - 1

    @property
    def rule(self) -> Rule:
        return gauss_rule(self.order, self.boxes)

    @cached_property
    def spans(self) -> Array:
        """The edges from the first corner, as (element, edge, coordinate)."""
        others = 2 ** np.arange(self.order)[::-1] if self.boxes else 1 + np.arange(self.order)
        corners = self.corners[:1] if self.alike else self.corners
        return self.points[corners[:, others]] - self.points[corners[:, :1]]

    @cached_property
    def sizes(self) -> Array:
        """The length, area or volume of each."""
        spans = self.spans
        if self.order == spans.shape[2]:
            volumes = np.abs(np.linalg.det(spans))
        else:
            volumes = np.sqrt(np.linalg.det(spans @ spans.mT))
        return volumes / (1 if self.boxes else math.factorial(self.order))

    def quadrature_points(self, axis: int) -> Array:
        """One coordinate of the points of `rule`, exact where an element is flat along it."""
        values = self.points[:, axis][self.corners]
        return values[:, :1] + (values - values[:, :1]) @ self.rule.shapes.T

    def load(self, values: Array) -> Array:
        """∫ f φ for each vertex, from f at the points of `rule`."""
        local = (values * self.rule.weights * self.sizes[:, None]) @ self.rule.shapes
        return np.bincount(self.corners.ravel(), local.ravel(), len(self.points))

    def matrix(self, diffusion: Array | float, potential: Array | float) -> sparse.csr_array:
        """The matrix of ∫ diffusion ∇y · ∇w + potential y w.

        Each coefficient is a number or has one value per element; `potential` may also have a
        column for each point of `rule`.
        """
        weights, shapes, slopes = self.rule
        k, sizes = self.corners.shape[1], self.sizes[:, None]
        if self.lumped:
            mass = np.einsum("q,qi,ij->qij", weights, shapes, np.eye(k))
        else:
            mass = np.einsum("q,qi,qj->qij", weights, shapes, shapes)
        if np.ndim(potential) < 2:
            potential, mass = np.reshape(potential, (-1, 1)), mass.sum(axis=0)
        terms = [(sizes * potential, mass)]
        if self.order and np.any(diffusion):
            metric = np.linalg.inv(self.spans @ self.spans.mT).reshape(len(sizes), -1)
            stiffness = np.einsum("q,qia,qjb->abij", weights, slopes, slopes)
            terms.append((sizes * np.reshape(diffusion, (-1, 1)) * metric, stiffness))
        return self.assemble(terms)

    def assemble(self, terms: list[tuple[Array, Array]]) -> sparse.csr_array:
        """Sum local matrices, each term's being a row of its factors times its list of matrices."""
        (count, k), size = self.corners.shape, len(self.points)
        total, step = sparse.csr_array((size, size)), _CHUNK // k**2
        for start in range(0, count, step):
            corners = self.corners[start : start + step].astype(np.int32)
            local = np.zeros((len(corners), k * k))
            for factors, basis in terms:
                part = factors if len(factors) == 1 else factors[start : start + step]
                local += part @ basis.reshape(-1, k * k)
            rows, columns = np.repeat(corners, k, axis=1).ravel(), np.tile(corners, k).ravel()
            total += sparse.csr_array((local.ravel(), (rows, columns)), (size, size))
        return total
