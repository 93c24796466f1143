"""Factors on the coefficients of an equation. The unknowns are their logarithms."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.equations.conditions import Conditions
from graphpde.equations.sensitivity import Lagrangian
from graphpde.equations.statement import Recipe
from graphpde.equations.stepping.phases import Phases
from graphpde.errors import ProblemError, check_choice
from graphpde.spaces import Space
from graphpde.spaces.data.groups import Groups
from graphpde.spaces.terms import Terms

NAMES = ("diffusion", "potential", "capacity", "robin")


@dataclass(frozen=True, eq=False)
class Factors:
    """Those of one coefficient. Without `labels` there is one, and without `numbers` too.

    The numbers are those of the edges' or cells' factors. For ``robin`` they are those of the
    vertices and then the facets, and are 0 where it does not act.
    """

    name: str
    space: Space
    labels: list[Hashable] | None = None
    numbers: Array | None = None

    @classmethod
    def read(cls, name: Any, recipe: Recipe, groups: Groups | None) -> Factors:
        check_choice("the coefficient", name, NAMES)
        space = recipe.space
        if name == "capacity" and recipe.keywords["time"] is None:
            raise ProblemError(
                "a steady state does not depend on the capacity; add time=, or fit another "
                "coefficient"
            )
        own = cls(name, space)
        is_present = [x != 0 for x in own.samples(recipe.phases)]
        if not any(x.any() for x in is_present):
            raise ProblemError(
                f"{name} is 0, and no factor changes that; give a first guess as {name}="
            )
        if groups is None:
            return own
        if name != "robin":
            return cls(name, space, groups.labels, groups.of_elements(space.topology))
        wanted = np.any([_by_place(space, x) for x in is_present], axis=0)
        numbers = groups.of_boundary(space.topology, wanted)
        used = np.unique(numbers[wanted])
        return cls(name, space, [groups.labels[k] for k in used], np.searchsorted(used, numbers))

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def samples(self, phases: Phases) -> list[Array]:
        """The coefficient in each phase; ``robin`` on the vertices, and then on any facets."""
        if self.name == "robin":
            return [np.r_[x.robin, x.transfer.ravel()] for x in phases.conditions]
        if self.name == "diffusion":
            return [x.diffusion if x.anisotropy is None else x.anisotropy for x in phases.terms]
        return [x.potential if self.name == "potential" else x.capacities for x in phases.terms]

    def applied(self, phases: Phases, factors: Array) -> Phases:
        """The coefficients times the factors."""
        factors = factors if self.numbers is None else factors[self.numbers]
        if self.name == "robin":
            return phases._replace(
                conditions=[self._on_conditions(x, factors) for x in phases.conditions]
            )
        return phases._replace(terms=[self._on_terms(x, factors) for x in phases.terms])

    def gradient(self, lagrangian: Lagrangian) -> Array:
        """That of the misfit."""
        slopes = (
            lagrangian.by_robin()
            if self.name == "robin"
            else lagrangian.derivative(self.name, relative=True)
        )
        return np.bincount(self._numbers(np.arange(len(slopes))), slopes, len(self))

    def residual_changes(self, lagrangian: Lagrangian) -> sparse.csc_array:
        """The derivative of a steady equation's residual, with a column for each factor."""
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

    def _on_terms(self, terms: Terms, factors: Array) -> Terms:
        def times(values: Array) -> Array:
            is_finer = len(values) > len(factors) > 1
            return (values.T * (self.space.per_element(factors) if is_finer else factors)).T

        if self.name == "potential":
            return replace(terms, potential=times(terms.potential))
        if self.name == "capacity":
            return replace(terms, capacity=times(terms.capacities))
        matrices = None if terms.anisotropy is None else times(terms.anisotropy)
        return replace(terms, diffusion=times(terms.diffusion), anisotropy=matrices)

    def _on_conditions(self, conditions: Conditions, factors: Array) -> Conditions:
        count = len(conditions.robin)
        at_points, on_facets = (
            np.split(factors, [count]) if len(factors) > 1 else (factors, factors)
        )

        def times(robin: Array, transfer: Array) -> tuple[Array, Array]:
            return robin * at_points, transfer * on_facets[:, None] if transfer.size else transfer

        robin, transfer = times(conditions.robin, conditions.transfer)
        changing = [times(*pair) for pair in conditions.changing]
        return replace(conditions, robin=robin, transfer=transfer, changing=changing)


def _by_place(space: Space, is_present: Array) -> Array:
    """A mask like `Factors.samples` for ``robin``, with one entry for each facet."""
    at_points, on_facets = np.split(is_present, [space.topology.n_vertices])
    count = len(space.facets().corners)
    return np.r_[at_points, on_facets.reshape(count, -1).any(axis=1) if count else on_facets]
