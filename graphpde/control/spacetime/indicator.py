"""A residual error indicator for space-time meshes, and the marking of simplices to refine."""

from __future__ import annotations

import numpy as np

from graphpde.control.spacetime.formula import ControlFormula
from graphpde.control.spacetime.newton import SpaceTimeSolution
from graphpde.equations.spacetime import SpaceTimeEquations
from graphpde.support.arrays import Array
from graphpde.topology.domains.simplices import faces, row_numbers

_SHARE = 0.5  # of the whole estimate, that the marked simplices hold


def marked(
    equations: SpaceTimeEquations, formula: ControlFormula, solution: SpaceTimeSolution
) -> Array:
    """Return the fewest simplices that hold a fixed share of the estimated error."""
    estimate = indicator(equations, formula, solution)
    order = np.argsort(-estimate)
    return order[: 1 + np.searchsorted(np.cumsum(estimate[order]), _SHARE * estimate.sum())]


def indicator(
    equations: SpaceTimeEquations, formula: ControlFormula, solution: SpaceTimeSolution
) -> Array:
    """Estimate each simplex's error from the residuals and flux jumps of both equations.

    The error in the objective is the residual of each equation, weighted by the error in the
    other's solution. So the indicator is the product of the two energy estimates, plus what a
    constant control misses of the adjoint's variation.
    """
    space = equations.space
    mesh = equations.space.mesh
    count = len(mesh.simplices)
    volumes = space.volumes
    k = mesh.dimension + 1

    def everywhere(values: Array) -> Array:
        return (
            values
            if len(values) in (1, count)
            else np.tile(values, (count // len(values), *[1] * (values.ndim - 1)))
        )

    duals = everywhere(np.linalg.inv(space.elements.spans))
    hats = np.concatenate([-duals.sum(axis=2, keepdims=True), duals], axis=2)  # their gradients
    values = solution.values[mesh.corners]
    gradients = hats @ values
    (y, p) = np.moveaxis(values, 2, 0)
    diffusion = everywhere(equations.diffusion)
    fluxes = (
        diffusion @ gradients[:, :-1]
        if diffusion.ndim == 3
        else diffusion[:, None, None] * gradients[:, :-1]
    )
    strength = diffusion if diffusion.ndim == 1 else np.trace(diffusion, axis1=1, axis2=2) / (k - 2)

    potential, observe = (everywhere(x)[:, None] for x in (equations.potential, equations.observe))
    first = (
        solution.control[:, None]
        + equations.source[mesh.simplices]
        - gradients[:, -1, :1]
        - potential * y
    )
    second = observe * (y - equations.target[mesh.simplices]) + gradients[:, -1, 1:] - potential * p
    for reaction, mass in equations.reactions:
        if mass is equations.mass:
            first, second = first - reaction.of(y), second - reaction.of(y, 1) * p
    width = 1 / np.linalg.norm(hats[:, :-1], axis=1).max(axis=1)
    squares = (width**2 * volumes)[:, None] * np.column_stack(
        [(x**2).mean(axis=1) for x in (first, second)]
    )

    # A face's normal times its area is proportional to the gradient of the opposite hat function
    # times the volume.
    through = (
        np.einsum("eaj,eaf->ejf", hats[:, :-1, ::-1], fluxes) * ((k - 1) * volumes)[:, None, None]
    )
    keys = np.unique(
        row_numbers(faces(mesh.corners, k - 1).reshape(-1, k - 1)), return_inverse=True
    )[1]
    tested = equations.free[faces(mesh.corners, k - 1)].max(axis=2)
    for field in range(2):
        jumps = np.bincount(keys, through[..., field].ravel())[keys].reshape(count, k)
        squares[:, field] += (jumps**2 * tested[..., field]).sum(axis=1) * width**2 / (2 * volumes)
    control = formula(p.T)
    missed = formula.beta * volumes * ((control - solution.control) ** 2).mean(axis=0)
    return np.sqrt(squares.prod(axis=1)) / strength / 12 + missed / 4
