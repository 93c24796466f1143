"""Factors on the coefficients of an equation. The unknowns are their logarithms."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.equations.base import Derivatives
from graphpde.equations.data import EquationData
from graphpde.equations.sensitivity import Lagrangian
from graphpde.equations.transport.derivatives import require_rate
from graphpde.spaces import Space
from graphpde.spaces.data.groups import Groups
from graphpde.spaces.data.samples import Samples
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, check_choice

NAMES = ("diffusion", "potential", "capacity", "robin")


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors on one coefficient: one for each of the `labels`, or else one for all.

    `numbers` says which factor each edge or cell has. For ``robin`` it says so for the vertices and
    then the facets, and is 0 where that does not act.
    """

    name: str
    space: Space
    labels: list[Hashable] | None = None
    numbers: Array | None = None

    @classmethod
    def read(cls, name: Any, data: EquationData, groups: Groups | None) -> Factors:
        """Return the factors on a coefficient of some data, for any groups of edges or cells."""
        check_choice("the coefficient", name, NAMES)
        space = data.space
        if name == "capacity" and data.time is None:
            raise ProblemError(
                "a steady state does not depend on the capacity; add time=, or fit another "
                "coefficient"
            )
        if data.is_plug_flow:
            require_rate(name)
        own = cls(name, space)
        is_present = abs(data.samples[name].rows).sum(axis=0)
        if not is_present.any():
            raise ProblemError(
                f"{name} is 0, and no factor changes that; give a first guess as {name}="
            )
        if groups is None:
            return own
        if name != "robin":
            return cls(name, space, groups.labels, groups.of_elements(space.topology))
        wanted = _by_place(space, data.samples[name], is_present)
        numbers = groups.of_boundary(space.topology, wanted)
        used = np.unique(numbers[wanted])
        return cls(name, space, [groups.labels[k] for k in used], np.searchsorted(used, numbers))

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def samples(self, data: EquationData) -> list[Array]:
        """Return the coefficient in each solve, or one for all. See `numbers` for ``robin``."""
        own = data.samples[self.name]
        if own.vertices is None:
            return list(own.rows)
        return [
            np.concatenate(own.dense(n, self.space.topology.n_vertices)) for n in range(own.count)
        ]

    def applied(self, data: EquationData, factors: Array) -> EquationData:
        """Return the data with the coefficient times these factors."""
        samples = data.samples[self.name]
        if self.numbers is not None:
            factors = self._like(samples, factors[self.numbers])
        scaled = samples.map(lambda rows: (rows.T * factors[:, None]).T)
        return data.with_samples(**{self.name: scaled})

    def gradient(self, lagrangian: Derivatives) -> Array:
        """Return the derivative of the misfit by the logarithms of the factors."""
        slopes = (
            lagrangian.by_robin()
            if self.name == "robin"
            else lagrangian.derivative(self.name, relative=True)
        )
        return np.bincount(self._numbers(np.arange(len(slopes))), slopes, len(self))

    def residual_changes(self, lagrangian: Lagrangian) -> sparse.csc_array:
        """Return the derivative of a steady equation's residual, with a column for each factor."""
        if self.name == "robin":
            at_points, on_facets = lagrangian.robin_changes()
            places = np.arange(len(at_points[0]) + len(on_facets[0]))
            owners = np.split(places, [len(at_points[0])])
            parts = [(*at_points, owners[0]), (*on_facets, owners[1])]
        else:
            parts = [lagrangian.residual_changes(self.name)]
        entries = [
            (x.ravel(), nodes.ravel(), self._numbers(own).repeat(x.shape[1]))
            for x, nodes, own in parts
        ]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csc_array((values, (rows, columns)), (lagrangian.weights.shape[1], len(self)))

    def _numbers(self, places: Array) -> Array:
        return np.zeros(len(places), int) if self.numbers is None else self.numbers[places]

    def _like(self, samples: Samples, factors: Array) -> Array:
        """Return the factors of all places as one for each entry of the samples."""
        if samples.vertices is None:
            return (
                self.space.meshed.per_element(factors)
                if len(samples.first) > len(factors)
                else factors
            )
        at_points, on_facets = np.split(factors, [self.space.topology.n_vertices])
        points = (len(samples.first) - len(samples.vertices)) // max(len(on_facets), 1)
        return np.r_[at_points[samples.vertices], on_facets.repeat(points)]


def _by_place(space: Space, robin: Samples, is_present: Array) -> Array:
    """Return a mask of the samples of ``robin`` as one of all vertices and then all facets."""
    at_points, on_facets = Samples(is_present, vertices=robin.vertices).dense(
        0, space.topology.n_vertices
    )
    count = len(space.facets().corners)
    return np.r_[
        at_points != 0, on_facets.reshape(count, -1).any(axis=1) if count else on_facets != 0
    ]
