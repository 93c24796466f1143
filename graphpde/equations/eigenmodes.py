"""The lowest eigenvalues and eigenfunctions of the state operator."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.arrays import Array, LinearMap, is_integer
from graphpde.equations.base import Nodes
from graphpde.equations.conditions import NO_VERTICES, Conditions
from graphpde.errors import ProblemError
from graphpde.fields import Field
from graphpde.linalg.eigenvalues import lowest_eigenpairs
from graphpde.linalg.factorization import cholesky
from graphpde.spaces import ExtendedGraph
from graphpde.spaces.condensation import VariableEdges
from graphpde.spaces.functions import Piecewise
from graphpde.spaces.system import Terms


def eigenmodes(
    space: ExtendedGraph, terms: Terms, conditions: Conditions, count: Any
) -> tuple[Array, list[Field]]:
    """The `count` lowest eigenvalues, with modes that are orthonormal in the mass matrix."""
    if conditions.values[0].any():
        raise ProblemError("eigenmodes vanish at fixed vertices; give dirichlet the value 0")
    nodes = Nodes(space.assemble(terms), conditions, NO_VERTICES)
    free = nodes.free
    if not is_integer(count) or not 1 <= count <= len(free):
        raise ProblemError(
            f"the number of modes must be a whole number from 1 to {len(free)}, the free nodes of "
            f"this mesh, not {count!r}; for more, use more intervals"
        )
    space.require_memory(8 * (4 * count + 40), f"finding {count} modes")
    mass = nodes.system.mass[free][:, free]
    inverse = _shifted_inverse(space, terms, conditions, nodes, count)
    values, vectors = lowest_eigenpairs(nodes.block.__matmul__, mass, inverse, count)

    modes = []
    for value, vector in zip(values, vectors.T, strict=True):
        y = np.zeros(space.n_nodes)
        y[free] = vector * np.sign(vector[np.abs(vector).argmax()])
        flux = nodes.system.operator @ y - value * (nodes.system.mass @ y)
        modes.append(Field(Piecewise(space, y), flux[space.n_inner :]))
    return values, modes


def _shifted_inverse(
    space: ExtendedGraph, terms: Terms, conditions: Conditions, nodes: Nodes, count: int
) -> LinearMap:
    """Solve with the operator, shifted to be positive definite, on the free nodes.

    The shift goes as far below the spectrum as Weyl's law puts the wanted eigenvalues above it.
    """
    gap = terms.diffusion.min() * (np.pi * count / space.topology.lengths.sum()) ** 2
    potential = terms.potential - terms.potential.min() + gap
    if conditions.robin.min() < 0:
        # By the trace inequality, this much more potential outweighs an attracting vertex.
        pull = -conditions.robin.min()
        potential += 2 * pull * (pull / terms.diffusion.min() + 2 / space.topology.lengths.min())
        shifted = space.assemble(replace(terms, potential=potential))
        return cholesky(Nodes(shifted, conditions, NO_VERTICES).block.matrix)
    edges = VariableEdges(space, replace(terms, potential=potential))
    free_vertices = np.setdiff1d(np.arange(edges.size), conditions.fixed)
    solve = edges.inverse(edges.operator.plus_diagonal(conditions.robin), free_vertices)

    def apply(load: Array) -> Array:
        everywhere = np.zeros(space.n_nodes)
        everywhere[nodes.free] = load
        return solve(everywhere)[nodes.free]

    return apply
