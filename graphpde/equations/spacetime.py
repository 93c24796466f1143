"""The state and the adjoint equation on a space-time mesh, by the Petrov-Galerkin method.

The state is tested with functions that vanish at the start, and the adjoint with those that vanish
at the end. So the adjoint equation is not quite the transpose of the state's. Like the source and
the target, a reaction is interpolated between the vertices.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.equations.parabolic import ParabolicEquation
from graphpde.equations.reaction import Reaction
from graphpde.equations.semilinear import Semilinear
from graphpde.linalg.coupled import Pattern
from graphpde.spaces.cells import CellSpace
from graphpde.spaces.elements import Elements
from graphpde.spaces.patches import Border
from graphpde.spaces.spacetime import SpaceTime


class SpaceTimeEquations:
    """`stepped` is the same equation for time steps, and `given` has the user's own functions.

    Functions are evaluated on the mesh, and all other data is taken from `stepped`. Vectors have a
    row (state, adjoint) for each unknown, and matrices are values on the `pattern`.
    """

    def __init__(
        self,
        space: SpaceTime,
        stepped: ParabolicEquation,
        reactions: Semilinear | None,
        given: Mapping[str, Any],
    ) -> None:
        self.space, self._stepped, self._given, terms = space, stepped, given, stepped.terms
        self.diffusion = space.on_elements(
            given["diffusion"],
            terms.diffusion if terms.anisotropy is None else terms.anisotropy,
            "diffusion",
        )
        self.potential = space.on_elements(given["potential"], terms.potential, "potential")
        self.observe = space.on_elements(given["observe"], terms.observe, "observe")
        self.mass = mass = space.matrix(0.0, 1.0)
        self.pattern = pattern = Pattern(mass)
        self.observed = (
            mass
            if self.observe.all()
            else pattern.matrix(pattern.values(space.matrix(0.0, self.observe)))
        )
        self.stiffness = pattern.matrix(
            pattern.values(space.matrix(self.diffusion, self.potential) + self._robin())
        )
        self.drift = pattern.matrix(pattern.values(space.time_derivative()))
        self.reactions: list[tuple[Reaction, sparse.csr_array]] = []
        if reactions and reactions.inside:
            self.reactions.append((reactions.inside, mass))
        if reactions and reactions.rim:
            self.reactions.append(
                (reactions.rim, pattern.matrix(pattern.values(self._rim.matrix(0.0, 1.0))))
            )
        self.source, self.target = (
            self._at_points("source", stepped.sources),
            self._at_points("target", stepped.targets),
        )
        self._loads = np.column_stack(
            [self._load(self.source, 1.0) + self._inflow(), -self._load(self.target, self.observe)]
        )
        self.free, self.known = self._conditions()

    def residual(self, x: Array, control_load: Array) -> Array:
        """What is left of both equations where they are tested. It may overflow."""
        y, p = np.ascontiguousarray(x.T)
        first = self.stiffness @ y + self.drift @ y - control_load
        second = self.stiffness @ p - self.drift @ p - self.observed @ y
        with np.errstate(all="ignore"):
            for reaction, mass in self.reactions:
                first += mass @ reaction.of(y)
                second += mass @ (reaction.of(y, 1) * p)
            return np.where(self.free, np.column_stack([first, second]) - self._loads, 0.0)

    def jacobian(self, x: Array, feedback: Array, scale: float) -> sparse.bsr_array:
        """The derivative of `residual`, where the control's load has the derivative −`feedback`.

        The adjoint, and its equation, are divided by `scale`.
        """
        (y, p), columns, values = x.T, self.pattern.columns, np.empty((len(feedback), 2, 2))
        own, cross = self.stiffness.data.copy(), -self.observed.data
        for reaction, mass in self.reactions:
            own += mass.data * reaction.of(y, 1)[columns]
            cross += mass.data * (reaction.of(y, 2) * p)[columns]
        values[:, 0, 0], values[:, 0, 1] = own + self.drift.data, feedback * scale
        values[:, 1, 0], values[:, 1, 1] = cross / scale, own - self.drift.data
        return self.pattern.blocks(values, self.free)

    def misfit(self, y: Array) -> float:
        error = y[self.space.mesh.unknowns] - self.target
        if not self.space.is_network:
            return float(error @ (self.observed @ error)) / 2
        return float(error @ self._weighed(error, self.observe)) / 2

    def _at_points(self, name: str, samples: list[Array]) -> Array:
        """Data at the points of the mesh. On a network it may differ between the sheets."""
        space = self.space
        rows = [
            space.base.unfolded(x) for x in samples[: 1 if callable(self._given[name]) else None]
        ]
        return space.sampled(self._given[name], rows, name, space.mesh.points)

    def _weighed(self, values: Array, weight: Array | float) -> Array:
        """A mass matrix of the sheets, which are not glued, times values at their points."""
        mesh, volumes = self.space.mesh, self.space.volumes
        corners, k = values[mesh.simplices], mesh.dimension + 1
        local = (corners + corners.sum(axis=1, keepdims=True)) * (
            volumes * np.resize(weight, len(volumes))
        )[:, None]
        return np.bincount(mesh.simplices.ravel(), local.ravel()) / (k * (k + 1))

    def _load(self, values: Array, weight: Array | float) -> Array:
        if self.space.is_network:
            return np.bincount(self.space.mesh.unknowns, self._weighed(values, weight))
        return (self.observed if weight is self.observe else self.mass) @ values

    @cached_property
    def _rim(self) -> Elements:
        """The boundary times the time."""
        space = self.space
        return (
            space.over_vertices(space.base.topology.boundary)[0]
            if space.is_network
            else space.over_facets[0]
        )

    def _robin(self) -> sparse.csr_array:
        space, conditions = self.space, self._stepped.conditions
        matrix = sparse.csr_array((space.mesh.size,) * 2)
        if conditions.robin.any():
            posts, vertices = space.over_vertices(np.flatnonzero(conditions.robin))
            matrix += posts.matrix(0.0, conditions.robin[vertices])
        if conditions.transfer.size and isinstance(space.base, CellSpace):
            walls, facets = space.over_facets
            matrix += walls.matrix(
                0.0, (conditions.transfer @ space.base.facets().rule.weights)[facets]
            )
        return matrix

    def _inflow(self) -> Array:
        """The flux is the linear function on the facets that has the same loads on the base."""
        space, flux = self.space, np.array(self._stepped.conditions.flux)
        base, load = space.base, np.zeros(space.mesh.size)
        if not flux.any():
            return load
        points, at_vertices = space.mesh.points[space.mesh.copies], flux.copy()
        if isinstance(base, CellSpace):
            rim, walls = Border.whole(base), space.over_facets[0]
            at_vertices[:, rim.vertices] = 0.0
            density = rim.extended(np.array([rim.mass_inverse(row[rim.vertices]) for row in flux]))
            load += self._on(walls, density, points)
        if at_vertices.any():
            posts = space.over_vertices(np.flatnonzero(at_vertices.any(axis=0)))[0]
            load += self._on(
                posts, np.pad(at_vertices, ((0, 0), (base.n_nodes - flux.shape[1], 0))), points
            )
        return load

    def _on(self, part: Elements, rows: Array, points: Array) -> Array:
        used, values = np.unique(part.corners), np.zeros(len(points))
        values[used] = self.space.sampled(None, self.space.in_plane(rows), "", points[used])
        return part.matrix(0.0, 1.0) @ values

    def _conditions(self) -> tuple[Array, Array]:
        """Which unknowns are free, and the values of the others."""
        space, stepped = self.space, self._stepped
        points, conditions = space.mesh.points[space.mesh.copies], stepped.conditions
        fixed = np.isin(space.posts, stepped.nodes.fixed)
        if len(conditions.fixed) and not space.is_layered and not space.is_network:
            walls, facets = space.over_facets
            fixed[
                walls.corners[
                    np.isin(facets, Border.of_vertices(space.base, conditions.fixed).facets)
                ]
            ] = True
        known, start = np.zeros((len(points), 2)), space.times == 0
        if fixed.any():
            rows = space.in_plane(
                np.array([stepped.nodes.known(values) for values in conditions.values])
            )
            known[fixed, 0] = space.sampled(
                self._given["dirichlet"], rows, "dirichlet", points[fixed]
            )
        known[start, 0] = space.sampled(
            self._given["initial"], space.in_plane(stepped.initial[None]), "initial", points[start]
        )
        if space.is_network:  # at a vertex, the mean that keeps the integral
            posts = start & (space.posts >= 0)
            known[posts, 0] = stepped.initial[space.posts[posts]]
        return ~np.column_stack([fixed | start, fixed | (space.times == space.time.end)]), known
