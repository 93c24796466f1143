"""The state and the adjoint equation on a space-time mesh, by the Petrov-Galerkin method.

The state is tested with functions that vanish at the start, and the adjoint with those that vanish
at the end (Langer, Steinbach, Tröltzsch and Yang 2020, section 4). So the adjoint equation is not
quite the transpose of the state's. Like the source and the target, a reaction is interpolated
between the vertices.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.equations.data import EquationData
from graphpde.linalg.coupled import Pattern
from graphpde.spaces.spacetime.space import SpaceTime
from graphpde.support.arrays import Array


class SpaceTimeEquations:
    """The residual and the Jacobian of the state and the adjoint equation together.

    `stepped` is the data as sampled for time steps, and `given` has the user's own keywords.
    Functions are evaluated on the mesh, and all other data is taken from `stepped`. Vectors have a
    row (state, adjoint) for each unknown, and matrices are values on the `pattern`.
    """

    def __init__(self, space: SpaceTime, stepped: EquationData, given: Mapping[str, Any]) -> None:
        self.space = space
        self._stepped = stepped
        self._given = given
        terms = stepped.terms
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
            if (self.observe == 1).all()
            else pattern.matrix(pattern.values(space.matrix(0.0, self.observe)))
        )
        self.stiffness = pattern.matrix(
            pattern.values(space.matrix(self.diffusion, self.potential) + self._robin())
        )
        self.drift = pattern.matrix(pattern.values(space.time_derivative()))
        self.reactions = [
            (
                law,
                mass
                if name == "reaction"
                else pattern.matrix(pattern.values(space.boundary.matrix(0.0, 1.0))),
            )
            for name, law in stepped.laws.items()
        ]
        self.source = self._at_points("source")
        self.target = self._at_points("target")
        inflows = stepped.samples["flux"]
        self._loads = np.column_stack(
            [
                space.load(self.source, 1.0, mass)
                + space.inflow(
                    inflows.spread(inflows.rows, np.arange(stepped.space.topology.n_vertices))
                ),
                -space.load(self.target, self.observe, self.observed),
            ]
        )
        self.free, self.known = self._conditions()

    def residual(self, x: Array, control_load: Array) -> Array:
        """Return what is left of both equations where they are tested. It may overflow."""
        y, p = np.ascontiguousarray(x.T)
        first = self.stiffness @ y + self.drift @ y - control_load
        second = self.stiffness @ p - self.drift @ p - self.observed @ y
        with np.errstate(all="ignore"):
            for reaction, mass in self.reactions:
                first += mass @ reaction.of(y)
                second += mass @ (reaction.of(y, 1) * p)
            return np.where(self.free, np.column_stack([first, second]) - self._loads, 0.0)

    def jacobian(self, x: Array, feedback: Array, scale: float) -> sparse.bsr_array:
        """Return the derivative of `residual`. That of the control's load is −`feedback`.

        The adjoint, and its equation, are divided by `scale`.
        """
        (y, p) = x.T
        columns = self.pattern.columns
        values = np.empty((len(feedback), 2, 2))
        own = self.stiffness.data.copy()
        cross = -self.observed.data
        for reaction, mass in self.reactions:
            own += mass.data * reaction.of(y, 1)[columns]
            cross += mass.data * (reaction.of(y, 2) * p)[columns]
        values[:, 0, 0] = own + self.drift.data
        values[:, 0, 1] = feedback * scale
        values[:, 1, 0] = cross / scale
        values[:, 1, 1] = own - self.drift.data
        return self.pattern.blocks(values, self.free)

    def misfit(self, y: Array) -> float:
        error = y[self.space.mesh.unknowns] - self.target
        return float(error @ self.space.weighed(error, self.observe, self.observed)) / 2

    def _at_points(self, name: str) -> Array:
        """Return data at the points of the mesh. On a network it may differ between the sheets."""
        space = self.space
        samples = self._stepped.samples[name]
        rows = [samples.first] if callable(self._given[name]) else samples.rows
        rows = [space.base.meshed.unfolded(x) for x in rows]
        return space.sampled(self._given[name], rows, name, space.mesh.points)

    def _robin(self) -> sparse.csr_array:
        space = self.space
        conditions = self._stepped.conditions
        matrix = sparse.csr_array((space.mesh.size,) * 2)
        if conditions.robin.any():
            posts, vertices = space.over_vertices(np.flatnonzero(conditions.robin))
            matrix += posts.matrix(0.0, conditions.robin[vertices])
        if conditions.transfer.size:
            walls, facets = space.over_facets
            matrix += walls.matrix(
                0.0, (conditions.transfer @ space.base.facets().rule.weights)[facets]
            )
        return matrix

    def _conditions(self) -> tuple[Array, Array]:
        """Return which unknowns are free, and the values of the others."""
        space = self.space
        stepped = self._stepped
        points = space.mesh.points[space.mesh.copies]
        conditions = stepped.conditions
        fixed = space.over_fixed(conditions.fixed)
        known = np.zeros((len(points), 2))
        start = space.times == 0
        if fixed.any():
            values = stepped.samples["dirichlet"].rows
            rows = np.zeros((len(values), stepped.space.n_nodes))
            rows[:, conditions.fixed - stepped.space.topology.n_vertices] = values
            rows = space.in_plane(rows)
            known[fixed, 0] = space.sampled(
                self._given["dirichlet"], rows, "dirichlet", points[fixed]
            )
        known[start, 0] = space.sampled(
            self._given["initial"], space.in_plane(stepped.initial[None]), "initial", points[start]
        )
        glued = start & space.is_glued  # there, the mean that keeps the integral
        known[glued, 0] = stepped.initial[space.posts[glued]]
        return ~np.column_stack([fixed | start, fixed | (space.times == space.time.end)]), known
