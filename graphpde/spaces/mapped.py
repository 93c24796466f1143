"""A function of other functions, such as their product."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from graphpde.spaces.base import Function, MeshSpace, merged_breaks
from graphpde.spaces.data.sampling import at_corners
from graphpde.spaces.elements import Elements
from graphpde.spaces.network.extended import ExtendedGraph
from graphpde.spaces.network.piecewise import Discontinuous
from graphpde.spaces.patches.confined import Confined, at_patch_nodes
from graphpde.support.arrays import Array, frozen
from graphpde.support.errors import ProblemError

_GAUSS_POINTS = 5


class Mapped(Function):
    """The function ``outer(*parts)`` of other functions.

    `outer` is applied at each place of evaluation, so the integral of a product has no error.
    """

    def __init__(self, outer: Callable[..., Array], parts: Sequence[Function]) -> None:
        self._outer = outer
        self._parts = parts
        self.space = max((part.space for part in parts), key=lambda space: space.n_nodes)
        self.gauss_points = max(_GAUSS_POINTS, *(part.gauss_points for part in parts))

    @cached_property
    def values(self) -> Array:
        space = self.space
        if space.n_nodes == space.topology.n_vertices:
            return frozen(self.at_vertices())
        return frozen(
            _applied(
                self._outer, [space.meshed.interpolate(x, "a field").values for x in self._parts]
            )
        )

    @property
    def interpolant(self) -> Function:
        """The piecewise linear interpolant, which is what gets saved."""
        space = self.space
        if space.topology.cells:
            return space.meshed.function(self.values)
        mesh = ExtendedGraph(space.topology, space.resolution())
        samples = mesh.source(self, "a field")
        if space.is_exact:
            return mesh.function_of(samples)
        if mesh.is_continuous(samples):
            return space.meshed.function(self.values)
        return Discontinuous(mesh, mesh.per_corner(samples), self.values)

    @property
    def jumps_inside(self) -> bool:  # type: ignore[override]
        return any(part.jumps_inside for part in self._parts)

    def on_elements(self, space: MeshSpace) -> Array:
        return self._of(lambda part: part.on_elements(space))

    def at_vertices(self) -> Array:
        cells = self.space.topology.cells
        return self._of(lambda part: at_corners(part, cells) if cells else part.at_vertices())

    def evaluate(self, edge: Array, s: Array) -> Array:
        if self.space.topology.cells:
            return self.interpolant.evaluate(edge, s)
        return self._of(lambda part: part.evaluate(edge, s))

    def slope(self, edge: Array, s: Array) -> Array:
        """Return the slope by the chain rule, with a central difference for the outer function."""
        if self.space.topology.cells:
            return self.interpolant.slope(edge, s)
        step = 1e-6 * self.space.topology.lengths[edge] / self.space.resolution()[edge]
        pairs = [(part.evaluate(edge, s), step * part.slope(edge, s)) for part in self._parts]
        ahead, behind = (_applied(self._outer, [y + k * dy for y, dy in pairs]) for k in (1, -1))
        return (ahead - behind) / (2 * step)

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        if self.space.topology.cells:
            return self.interpolant.breaks(edges)
        return merged_breaks(self._parts, edges)

    def at_points(self, points: Array) -> Array:
        return self._of(lambda part: part.at_points(points))

    def integral(self) -> float:
        return self._over_cells(1) if self.space.topology.cells else super().integral()

    def square(self, slopes: bool) -> float:
        if not self.space.topology.cells:
            return super().square(slopes)
        return self.interpolant.square(slopes) if slopes else self._over_cells(2)

    def _over_cells(self, power: int) -> float:
        elements = replace(self.space.meshed.elements, points_per_axis=3)
        return float(elements.load(self._at_rule(elements) ** power).sum())

    def _at_rule(self, elements: Elements) -> Array:
        cells = self.space.topology.cells
        assert cells is not None
        return self._of(
            lambda part: (
                part._at_rule(elements)
                if isinstance(part, Mapped) and part.space.n_nodes == self.space.n_nodes
                else elements.at_points(at_corners(part, cells))
            )
        )

    def _of(self, sample: Callable[[Function], Array]) -> Array:
        return _applied(self._outer, [sample(part) for part in self._parts])


def mapped(outer: Callable[..., Array], parts: Sequence[Function]) -> Function:
    """Return the function ``outer(*parts)``.

    If a part is confined to a patch, the result is interpolated on that patch.
    """
    if confined := [part for part in parts if isinstance(part, Confined)]:
        patch = confined[0].patch
        return Confined(patch, _applied(outer, [at_patch_nodes(part, patch) for part in parts]))
    function = Mapped(outer, parts)
    function.values  # noqa: B018 (a function that fails should do so now)
    return function


def _applied(outer: Callable[..., Array], arguments: Sequence[Array]) -> Array:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(outer(*arguments))
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"the function of fields failed: {error}. It gets an array for each, so use numpy's "
            "functions"
        ) from error
    if values.shape != arguments[0].shape or np.iscomplexobj(values):
        raise ProblemError(
            "a function of fields must give one real number for each of their values"
        )
    if not np.isfinite(values).all():
        where = ", ".join(f"{x[~np.isfinite(values)][0]:g}" for x in arguments)
        raise ProblemError(
            f"the function of fields is not finite at the value {where}; keep the fields where it "
            "is defined, as with y.apply(lambda v: np.maximum(v, 1e-12))"
        )
    return values.astype(float)
