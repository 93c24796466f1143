"""Components on which a constant can be added to any state, as under pure Neumann conditions.

Such a component has a state only if all that flows in sums to 0, which is a condition on the
control. Its level is then one more unknown of the optimization.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array, LinearMap
from graphpde.equations.conditions import Conditions
from graphpde.equations.nodes import Nodes
from graphpde.errors import ProblemError, counted, listing
from graphpde.linalg.factorization import checked_lu, transposed
from graphpde.spaces.cells import CellSpace


class Balance(NamedTuple):
    """For each g, ``Σ shares · control`` over the entries in `group` g must be ``goal[g]``.

    An entry that is in no such sum has the share 0.
    """

    shares: Array
    group: Array
    goal: Array

    def sums(self, terms: Array) -> Array:
        """The sum of `shares` times `terms` in each group."""
        return np.bincount(self.group, self.shares * terms, len(self.goal))


class Floating:
    """Solves with a singular block, after taking the net load out of each of `count` components."""

    def __init__(self, nodes: Nodes, names: Array, whole: bool) -> None:
        """A level is the mean over all nodes if the equation is `whole`, else over the vertices."""
        space, size = nodes.system.space, nodes.system.size
        self._nodes, self.names, self.count = nodes, names, len(names)
        components = space.components(np.arange(space.n_nodes - size, space.n_nodes))
        self.inside = np.isin(components, names)
        self.group = np.searchsorted(names, components) * self.inside
        weights = self.inside * (space.weights if whole else nodes.padded(space.topology.degrees))
        self.means = weights / np.bincount(self.group, weights)[self.group]
        self._free = self.group[nodes.free], self.inside[nodes.free], self.means[nodes.free]
        self.pins = np.zeros(self.count, int)  # the last free node of each, which is a vertex
        np.maximum.at(self.pins, self._free[0], np.arange(len(nodes.free)) * self._free[1])

    @classmethod
    def find(cls, nodes: Nodes, conditions: Conditions, whole: bool) -> Floating | None:
        """The floating components, if there are any. Each needs a control, and to be observed."""
        space, terms = nodes.system.space, nodes.system.terms
        if terms.potential.all():
            return None
        of_vertices = space.components(
            np.arange(space.n_nodes - space.topology.n_vertices, space.n_nodes)
        )
        anchors = [
            conditions.fixed,
            np.flatnonzero(conditions.robin),
            nodes.controlled - nodes.first_vertex,
        ]
        if conditions.transfer.size and isinstance(space, CellSpace):
            anchors.append(space.cells.facets[conditions.transfer.any(axis=1), 0])
        anchors.append(space.reached(terms.potential))
        floating = ~np.isin(of_vertices, of_vertices[np.concatenate(anchors)])
        if not floating.any():
            return None
        for reached, lack, cure in (
            (
                space.components(nodes.actuator.patch.nodes),
                "no fixed or controlled vertex",
                "fix or control one",
            ),
            (
                of_vertices[space.reached(terms.observe)],
                "no fixed or observed part",
                "fix a vertex or observe a part",
            ),
        ):
            if (lost := floating & ~np.isin(of_vertices, reached)).any():
                first = np.flatnonzero(of_vertices == of_vertices[lost.argmax()])
                others = len(np.unique(of_vertices[lost])) - 1
                raise ProblemError(
                    f"the state is not unique on the component with the vertices "
                    f"{listing(space.topology.labels.of(first))}"
                    + (f", and on {counted(others, 'other component')}" if others else "")
                    + f": it has potential 0 and {lack}; {cure}, give a positive potential"
                    + (", or use G.largest_component()" if of_vertices.any() else "")
                )
        return cls(nodes, np.unique(of_vertices[floating]), whole)

    def __call__(self, load: Array) -> Array:
        return self._centred(self._solve(self._balanced(load)))

    def transposed(self, load: Array) -> Array:
        return self._centred(transposed(self._solve)(self._balanced(load)))

    def lifted(self, levels: Array) -> Array:
        """The state on all nodes that has these levels, and no other cause."""
        return levels[self.group] * self.inside

    def totals(self, load: Array) -> Array:
        """The transpose of `lifted`."""
        return np.bincount(self.group, load * self.inside, self.count)

    def balance(self, free_load: Array) -> Balance:
        """The condition on a vector of the controls and then the levels."""
        nodes, (group, inside, _) = self._nodes, self._free
        of_controls = nodes.system.space.components(nodes.actuator.patch.nodes)
        shares = -(nodes.coupling.T @ inside.astype(float))
        return Balance(
            np.pad(shares, (0, self.count)),
            np.r_[np.searchsorted(self.names, of_controls) * (shares != 0), np.arange(self.count)],
            -np.bincount(group, free_load * inside, self.count),
        )

    @cached_property
    def _solve(self) -> LinearMap:
        grounded = self._nodes.block.grounded(self.pins)
        return grounded.inverse() if self._nodes.definite else checked_lu(grounded.matrix)

    def _balanced(self, load: Array) -> Array:
        group, inside, means = self._free
        return load - np.bincount(group, load * inside)[group] * means

    def _centred(self, y: Array) -> Array:
        group, inside, means = self._free
        return y - np.bincount(group, y * means)[group] * inside
