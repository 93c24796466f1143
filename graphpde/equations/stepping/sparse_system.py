"""The system of a solve on the kept nodes, as a sparse matrix whose factor can be refreshed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.equations.nodes import Numbering
from graphpde.equations.stepping.parts import AT_VERTICES, condense
from graphpde.equations.stepping.reacting import add_element_jacobian
from graphpde.linalg.direct.factorization import SingularError, checked_lu, compressed, transposed
from graphpde.linalg.direct.triangular import Factor, refresh, substitute
from graphpde.linalg.laplacian import Laplacian, fills_in
from graphpde.spaces.lanes import Rows
from graphpde.support.arrays import Array, LinearMap, places_in
from graphpde.support.compiled import kernel

#: The rows of `KeptMatrix.diagonal`.
SHUNT, ROBIN, CARRIED_OUT = range(3)


class KeptMatrix(NamedTuple):
    """A matrix with a symmetric pattern, in which each diagonal entry holds the sum of its row.

    The values `inner` are those of the edges or cells, and `outer` those of the conditions on
    facets. With any reaction on the boundary they make the `total`. `diagonal` has what the
    vertices add to that, and how much of this is a Robin term and how much is carried out.
    """

    starts: Array
    indices: Array
    mirrors: Array  # for each entry, that of the transpose
    inner: Array
    outer: Array
    total: Array
    diagonal: Array
    free: Array  # the nodes in the order of the factor
    ranks: Array  # the place of each node in that order, or −1
    given: Array  # the other nodes
    given_inputs: Array  # the input that is the value of each
    inflows: Rows  # for each input, the load that it puts on the nodes


class SparseSystem(NamedTuple):
    """A `KeptMatrix` with the factor of its free nodes. Its methods are described in `parts`."""

    matrix: KeptMatrix
    factor: Any
    x: Array

    @classmethod
    def on(
        cls, pattern: sparse.csr_array, numbering: Numbering, inflows: Rows, is_symmetric: bool
    ) -> SparseSystem:
        """Return the system with this pattern and no values yet."""
        factor: Any = IteratedFactor if fills_in(pattern) else Factor.on
        factor = factor(pattern, numbering.free, is_symmetric)
        entries = np.arange(pattern.nnz, dtype=np.uint32), pattern.indices, pattern.indptr
        mirrors = sparse.csr_array(entries, pattern.shape).tocsc().data
        given = np.r_[numbering.controlled, numbering.fixed]
        inputs = np.arange(len(given))
        inputs[len(numbering.controlled) :] += numbering.n_controls - len(numbering.controlled)
        matrix = KeptMatrix(
            *compressed(pattern)[:2],
            mirrors,
            *np.zeros((3, pattern.nnz)),
            np.zeros((3, numbering.size)),
            factor.nodes,
            factor.ranks,
            given.astype(np.uint32),
            inputs,
            inflows,
        )  # type: ignore[call-arg, arg-type]
        return cls(matrix, factor, np.empty(len(numbering.free)))

    def entries(self, rows: Array, columns: Array) -> Array:
        """Return the places of some entries among the matrix's values."""
        matrix = self.matrix
        size = len(matrix.ranks)
        keys = np.arange(size).repeat(np.diff(matrix.starts)) * size + matrix.indices
        return np.searchsorted(keys, rows.astype(int) * size + columns).astype(np.uint32)

    @kernel(allocates=False, has_parts=True, patience=1.0)
    def refactor(self, mesh: Any, reactions: Any, tag: int, reach: int) -> bool:
        matrix = self.matrix
        if reach != AT_VERTICES:
            _assemble(matrix, mesh, reactions)
        return refresh(self.factor, matrix.total, matrix.diagonal[SHUNT], tag, reach == AT_VERTICES)

    @kernel(allocates=False, has_parts=True)
    def solve(self, load: Array, inputs: Array, y: Array) -> None:
        _gather(self.matrix, load, inputs, self.x, y)
        substitute(self.factor, self.x, False)
        _scatter(self.matrix.free, self.x, y)

    @kernel(allocates=False, has_parts=True)
    def solve_transposed(self, load: Array, adjoint: Array, gradient: Array) -> None:
        _gather(self.matrix, load, gradient[:0], self.x, adjoint)
        substitute(self.factor, self.x, True)
        _scatter(self.matrix.free, self.x, adjoint)
        _add_input_gradient(self.matrix, load, adjoint, gradient)

    @kernel(allocates=False, has_parts=True)
    def find_inflows(
        self, y: Array, load: Array, inlets: Array, out: Array, is_transposed: bool
    ) -> None:
        _find_inflows(self.matrix, y, load, inlets, out, is_transposed)


class IteratedFactor:
    """Stands in for a `Factor` that would fill in, as that of a social network does."""

    def __init__(self, pattern: sparse.csr_array, nodes: Array, is_symmetric: bool) -> None:
        self.nodes = nodes.astype(np.uint32)
        self.ranks = places_in(nodes, pattern.shape[0]).astype(np.int32)
        self._rows = np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))
        self._columns = pattern.indices
        self._is_symmetric = is_symmetric
        self._solve: LinearMap = np.copy

    def refresh(self, values: Array, shunts: Array, tag: int, is_local: bool) -> bool:
        rows, columns, free = self._rows, self._columns, self.nodes.astype(np.intp)
        sums = values[rows == columns] + shunts
        if self._is_symmetric and sums.min() >= 0:
            upper = rows < columns
            block = Laplacian(rows[upper], columns[upper].astype(np.intp), -values[upper], sums)
            self._solve = block.restricted(free).inverse()
            return True
        matrix = sparse.csr_array((values * (rows != columns), (rows, columns)))
        matrix.setdiag(sums - matrix.sum(axis=1))
        try:
            self._solve = checked_lu(matrix[free][:, free])
        except SingularError:
            return False
        return True

    def substitute(self, x: Array, is_transposed: bool) -> None:
        x[:] = (transposed(self._solve) if is_transposed else self._solve)(x)


@kernel(allocates=False, has_parts=True)
def _assemble(matrix: KeptMatrix, mesh: Any, reactions: Any) -> None:
    """Add up the matrix's values, with the slopes of the reactions unless those are None."""
    if reactions is None:
        condense(mesh, None, matrix.inner)
    else:
        condense(mesh, reactions.inside, matrix.inner)
    _add(matrix.inner, matrix.outer, matrix.total)
    if reactions is not None:
        add_element_jacobian(reactions.boundary.points, reactions.boundary.slopes, matrix.total)


@kernel(allocates=False)
def _add(first: Array, second: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = first[i] + second[i]


@kernel(allocates=False)
def _gather(matrix: KeptMatrix, load: Array, inputs: Array, x: Array, y: Array) -> None:
    """Put the load on the free nodes into x, and the given values into y."""
    for j in range(len(x)):
        x[j] = load[matrix.free[j]]
    starts, nodes, values = matrix.inflows
    for k in range(min(len(inputs), len(starts) - 1)):
        for entry in range(starts[k], starts[k + 1]):
            rank = matrix.ranks[nodes[entry]]
            if rank >= 0:
                x[rank] += values[entry] * inputs[k]
    for k in range(len(matrix.given)):
        node = matrix.given[k]
        which = matrix.given_inputs[k]
        value = inputs[which] if which < len(inputs) else 0.0
        y[node] = value
        if value:
            for entry in range(matrix.starts[node], matrix.starts[node + 1]):
                rank = matrix.ranks[matrix.indices[entry]]
                if rank >= 0:
                    x[rank] -= matrix.total[matrix.mirrors[entry]] * value


@kernel(allocates=False)
def _scatter(nodes: Array, x: Array, y: Array) -> None:
    for j in range(len(x)):
        y[nodes[j]] = x[j]


@kernel(allocates=False)
def _add_input_gradient(matrix: KeptMatrix, load: Array, adjoint: Array, gradient: Array) -> None:
    """Add the transpose of what `_gather` does with the first inputs."""
    starts, nodes, values = matrix.inflows
    for k in range(len(gradient)):
        for entry in range(starts[k], starts[k + 1]):
            gradient[k] += values[entry] * adjoint[nodes[entry]]
    for k in range(len(matrix.given)):
        if matrix.given_inputs[k] < len(gradient):
            node = matrix.given[k]
            left = load[node]
            for entry in range(matrix.starts[node], matrix.starts[node + 1]):
                left -= matrix.total[matrix.mirrors[entry]] * adjoint[matrix.indices[entry]]
            gradient[matrix.given_inputs[k]] += left


@kernel(allocates=False)
def _find_inflows(
    matrix: KeptMatrix, y: Array, load: Array, inlets: Array, out: Array,
    is_transposed: bool,
) -> None:  # fmt: skip
    for k in range(len(inlets)):
        node = inlets[k]
        own = matrix.diagonal[SHUNT, node] - matrix.diagonal[ROBIN, node]
        own -= 0.0 if is_transposed else matrix.diagonal[CARRIED_OUT, node]
        inflow = own * y[node] - load[node]
        for entry in range(matrix.starts[node], matrix.starts[node + 1]):
            other, value = matrix.indices[entry], matrix.inner[entry]
            if other == node:
                inflow += value * y[node]
            elif is_transposed:
                inflow += matrix.inner[matrix.mirrors[entry]] * y[other] - value * y[node]
            else:
                inflow += value * (y[other] - y[node])
        out[k] = inflow
