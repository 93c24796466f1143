"""Components on which a constant can be added to any state, as under pure Neumann conditions.

Such a *floating* component has a state only if all that flows in sums to 0, which is a condition on
the control: its *balance*. The constant, its *level*, is then one more unknown of the optimization.
Under advection, either that sum has weights, or the function that can be added is not constant.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from graphpde.equations.nodes import Nodes
from graphpde.linalg.direct.factorization import checked_lu, transposed
from graphpde.spaces import Space
from graphpde.support.arrays import Array, LinearMap
from graphpde.support.errors import ProblemError, counted, listing


class Balance(NamedTuple):
    """The condition that ``Σ shares · control`` over the entries in `group` g is ``goal[g]``.

    An entry that is in no such sum has the share 0.
    """

    shares: Array
    group: Array
    goal: Array

    def gross(self, terms: Array) -> Array:
        """Return the sum of the absolute values of `shares` times `terms` in each group."""
        return np.bincount(self.group, abs(self.shares * terms), len(self.goal))

    def sums(self, terms: Array) -> Array:
        """Return the sum of `shares` times `terms` in each group."""
        return np.bincount(self.group, self.shares * terms, len(self.goal))


class NullSpace:
    """The null space of an operator with floating components, and a solver for that operator.

    Calling it takes the net load out of each component, and then solves.
    """

    def __init__(self, nodes: Nodes, names: Array, whole: bool) -> None:
        """Set up the floating components, whose numbers are `names`.

        A level is the mean over all nodes if the equation is `whole`, and else over the vertices.
        """
        space = nodes.system.space
        size = nodes.system.size
        self._nodes = nodes
        self.names = names
        self.count = len(names)
        components = space.components(np.arange(space.n_nodes - size, space.n_nodes))
        self.inside = np.isin(components, names)
        self.group = np.searchsorted(names, components) * self.inside
        weights = self.inside * (space.weights if whole else nodes.padded(space.topology.degrees))
        self.means = weights / np.bincount(self.group, weights)[self.group]
        self._free = self.group[nodes.free], self.inside[nodes.free], self.means[nodes.free]
        self.pins = np.zeros(self.count, int)  # the last free node of each, which is a vertex
        np.maximum.at(self.pins, self._free[0], np.arange(len(nodes.free)) * self._free[1])

    @classmethod
    def find(cls, nodes: Nodes, whole: bool) -> NullSpace | None:
        """Return the null space, or None if nothing floats. Raise if a part lacks a control."""
        if not len(names := unanchored(nodes)):
            return None
        space = nodes.system.space
        controlled = space.components(nodes.actuator.patch.place.nodes)
        _require(space, names, controlled, "no fixed or controlled vertex", "fix or control one")
        return cls(nodes, names, whole)

    def require_observed(self, vertices: Array) -> None:
        """Raise if a floating component has neither a target nor one of these `vertices`."""
        system = self._nodes.system
        seen = _of_vertices(system.space)[
            np.r_[system.space.reached(system.terms.observe), vertices]
        ]
        lack = "no fixed or observed part"
        _require(system.space, self.names, seen, lack, "fix a vertex or observe a part")

    def __call__(self, load: Array) -> Array:
        return self._without(self._solve(self._balanced(load, self._left)), self._right)

    def transposed(self, load: Array) -> Array:
        return self._without(transposed(self._solve)(self._balanced(load, self._right)), self._left)

    def lifted(self, levels: Array, adjoint: bool = False) -> Array:
        """Return the state or adjoint on all nodes that has these levels and no load."""
        y = np.zeros(self._nodes.system.size)
        y[self._nodes.free] = levels[self._free[0]] * (self._left if adjoint else self._right)
        return y

    def totals(self, load: Array) -> Array:
        """Return the total of a load on each floating component: the transpose of `lifted`."""
        return np.bincount(self._free[0], load[self._nodes.free] * self._right, self.count)

    def levels(self, y: Array) -> Array:
        """Return the level of each floating component, from a state on all nodes."""
        return np.bincount(self.group, y * self.means, self.count)

    def balance(self, free_load: Array) -> Balance:
        """Return the `Balance` that a vector of the controls and then the levels must keep."""
        nodes = self._nodes
        patch = self._nodes.actuator.patch
        shares = -(nodes.coupling.T @ self._left)
        if patch is patch.place:
            group = np.searchsorted(self.names, patch.space.components(patch.nodes)) * (shares != 0)
        else:
            gross = abs(nodes.coupling).T @ abs(self._left)
            group = np.zeros(len(shares), int)
            shares = np.where(abs(shares) > 1e-12 * gross, shares, 0.0)
            if self.count > 1 or not shares.any():
                raise ProblemError(
                    "with potential 0 and no fixed value, inputs= needs a connected graph and a "
                    "field whose integral is not 0; give dirichlet=, robin= or a positive potential"
                )
        goal = -np.bincount(self._free[0], free_load * self._left, self.count)
        goal[abs(goal) < 1e-14 * np.bincount(self._free[0], abs(free_load * self._left))] = 0.0
        return Balance(np.pad(shares, (0, self.count)), np.r_[group, np.arange(self.count)], goal)

    @cached_property
    def _right(self) -> Array:
        """The null vectors on the free nodes, each with the mean 1."""
        return self._null_vectors(self._solve)

    @cached_property
    def _left(self) -> Array:
        return self._null_vectors(transposed(self._solve))

    def _null_vectors(self, solve: LinearMap) -> Array:
        group, inside, means = self._free
        if self._nodes.block.symmetric:
            return inside.astype(float)
        vectors = solve(np.isin(np.arange(len(group)), self.pins).astype(float))
        return vectors / np.bincount(group, vectors * means)[group]

    @cached_property
    def _solve(self) -> LinearMap:
        grounded = self._nodes.block.grounded(self.pins)
        return grounded.inverse() if self._nodes.definite else checked_lu(grounded.matrix)

    def _balanced(self, load: Array, null: Array) -> Array:
        group, _, means = self._free
        return load - np.bincount(group, load * null)[group] * means

    def _without(self, y: Array, null: Array) -> Array:
        group, _, means = self._free
        return y - np.bincount(group, y * means)[group] * null


def unanchored(nodes: Nodes) -> Array:
    """Return the numbers of the components on which the operator is singular."""
    space = nodes.system.space
    terms, conditions = nodes.system.terms, nodes.conditions
    if terms.potential.all():
        return np.empty(0, int)
    anchors = [
        conditions.fixed,
        np.flatnonzero(conditions.robin),
        nodes.controlled - nodes.first_vertex,
    ]
    if terms.shift and terms.storage is not None:
        anchors.append(np.flatnonzero(terms.storage))
    if conditions.transfer.size:
        anchors.append(space.facets().corners[conditions.transfer.any(axis=1), 0])
    of_vertices = _of_vertices(space)
    names = np.setdiff1d(
        of_vertices, of_vertices[np.concatenate([*anchors, space.reached(terms.potential)])]
    )
    if nodes.operator.symmetric or not len(names):
        return names
    matrix = nodes.operator.matrix
    of_nodes = space.components(np.arange(space.n_nodes))
    leaks = (abs(matrix.sum(axis)) > 1e-13 * abs(matrix).sum(axis) for axis in (0, 1))
    return np.setdiff1d(names, np.intersect1d(*(of_nodes[leak] for leak in leaks)))


def _require(space: Space, floating: Array, reached: Array, lack: str, cure: str) -> None:
    """Raise if a `floating` component is not among those `reached`."""
    if not len(lost := np.setdiff1d(floating, reached)):
        return
    of_vertices = _of_vertices(space)
    others = len(lost) - 1
    raise ProblemError(
        f"the state is not unique on the component with the vertices "
        f"{listing(space.topology.labels.of(np.flatnonzero(of_vertices == lost[0])))}"
        + (f", and on {counted(others, 'other component')}" if others else "")
        + f": it has potential 0 and {lack}; {cure}, "
        + (
            "give a positive potential, or use G.largest_component()"
            if of_vertices.any()
            else "or give a positive potential"
        )
    )


def _of_vertices(space: Space) -> Array:
    return space.components(np.arange(space.n_nodes - space.topology.n_vertices, space.n_nodes))
