"""The groups of nodes that share the value of a control, or the factor of a fit."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.spaces.data.groups import Groups
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, suggestion
from graphpde.systems.model import Statement


@dataclass(frozen=True, eq=False)
class NodeGroups:
    """The `labels` of some groups, or None for one group, and the matrix from them to the nodes.

    Values by vertex are linear along the edges. A vertex between groups of edges has their mean.
    """

    labels: list[Hashable] | None
    spread: sparse.csr_array

    @classmethod
    def read(cls, by: Any, statement: Statement) -> NodeGroups:
        """Interpret the keyword ``by``."""
        space = statement.space
        topology = space.topology
        if by is None:
            return cls(None, sparse.csr_array(np.ones((space.n_nodes, 1))))
        if isinstance(by, str) and by == "vertex":
            groups = Groups(list(topology.labels.names), np.arange(topology.n_vertices), True)
        elif statement.is_on_vertices and not hasattr(by, "keys") and np.ndim(by) == 1:
            if len(by) != space.n_nodes:
                raise ProblemError(
                    f"by has {len(by):,} entries; give a group for each of the "
                    f"{space.n_nodes:,} vertices, or a dictionary by label"
                )
            labels = list(dict.fromkeys(own := np.asarray(by).tolist()))
            numbers = {label: number for number, label in enumerate(labels)}
            groups = Groups(labels, np.array([numbers[x] for x in own]), True)
        else:
            groups = Groups.read(by, space)
        members = _ones(np.arange(len(groups.numbers)), groups.numbers)
        if groups.by_vertex:
            return cls(groups.labels, _from_vertices(statement) @ members)
        corners = space.elements.corners
        sizes = np.broadcast_to(space.elements.sizes, len(corners)).repeat(corners.shape[1])
        around = sparse.csr_array((sizes, (corners.ravel(), space.owners.repeat(corners.shape[1]))))
        return cls(groups.labels, sparse.diags_array(1 / around.sum(axis=1)) @ around @ members)

    def __len__(self) -> int:
        return self.spread.shape[1]

    def at_nodes(self, values: Array) -> Any:
        """Return values of the groups at the nodes. That of a single group stays a number."""
        return values[0] if self.labels is None else self.spread @ values

    def collected(self, values: Array) -> Array:
        """Apply the transpose of `at_nodes`."""
        return values.sum() if self.labels is None else self._transposed @ values

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.spread.T.tocsr()


def chosen_parameters(names: Any, statement: Statement, purpose: str) -> tuple[str, ...]:
    """Check the names of the parameters to control or to fit."""
    names = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not names or any(names.count(name) > 1 for name in names):
        raise ProblemError(f"name each parameter to {purpose} once, as in ['b', 'g']")
    for name in names:
        if name not in statement.parameters:
            raise ProblemError(
                f"there is no parameter {name!r} to {purpose}; "
                f"{suggestion(name, statement.parameters)}"
            )
        if isinstance(statement.parameters[name], str):
            raise ProblemError(
                f"the parameter {name!r} is a formula; {purpose} a parameter that the formula reads"
            )
    return tuple(names)


def moves_species(name: str, statement: Statement) -> bool:
    """Return whether a parameter is some keyword of a species, such as its diffusion."""
    given = (x for own in statement.species.values() for x in own._data.values())
    parts = (x for data in given for x in (data.values() if isinstance(data, dict) else [data]))
    return any(isinstance(x, str) and x == name for x in parts)


def _ones(rows: Array, columns: Array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)))


def _from_vertices(statement: Statement) -> sparse.csr_array:
    """Return the matrix that interpolates values at the vertices to all nodes."""
    space = statement.space
    topology = space.topology
    identity = sparse.eye_array(topology.n_vertices, format="csr")
    if space.n_nodes == topology.n_vertices:
        return identity
    edges = np.arange(topology.n_edges).repeat(space.resolution() - 1)
    shares = space.interpolate(lambda p: p.s / p.length, "by").values[: len(edges), None]
    inner = (
        identity[topology.tails[edges]] * (1 - shares) + identity[topology.heads[edges]] * shares
    )
    return sparse.vstack([inner, identity], "csr")
