"""Functions on a space-time mesh, presented as time-dependent fields."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde.fields.export import simplex_block, write_mesh
from graphpde.fields.field import Field
from graphpde.fields.timed import TimeField
from graphpde.spaces.spacetime.slices import Slice
from graphpde.spaces.spacetime.space import SpaceTime
from graphpde.support.arrays import Array, frozen, is_number
from graphpde.support.errors import GraphError, ProblemError, check_choice, counted
from graphpde.support.files import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SpaceTimeField(TimeField):
    """A function that is linear on the simplices of a space-time mesh, or constant on each.

    The frames are slices at the times of the grid, and `at_time` gives a slice at any time. For a
    control, `values` has one entry for each simplex. For other fields, it has a row for each frame.

    Attributes
    ----------
    points, simplices : ndarray
        The mesh. The last coordinate is the time. On a network, the two before it are the index of
        an edge and the distance along that, and each edge has its own copies of its ends.
    """

    def __init__(self, space: SpaceTime, values: Array, constant: bool) -> None:
        self._space = space
        self._own = frozen(values)
        self._constant = constant
        times = space.time.times
        super().__init__(
            times, [Field(Slice(space, values, constant, time)) for time in times.tolist()]
        )
        self._values = self._own if constant else None

    @cached_property
    def points(self) -> Array:
        space = self._space
        points = self._space.mesh.points
        if not space.is_network:
            return frozen(points.view())
        edge = space.edges(np.arange(len(points)))
        return frozen(
            np.column_stack(
                [edge, (points[:, 0] - 2 * edge) * self._topology.lengths[edge], points[:, 1]]
            )
        )

    @property
    def simplices(self) -> Array:
        return frozen(self._space.mesh.simplices.view())

    def means(self) -> Array:
        """Return the mean on each of `simplices`.

        Returns
        -------
        ndarray
        """
        return self._own if self._constant else self._own[self._space.mesh.corners].mean(axis=1)

    def at_time(self, time: float) -> Field:
        """Return the slice at any time. Where a control jumps, take its value just before.

        Parameters
        ----------
        time : float
            A time from 0 to the end.

        Returns
        -------
        Field
        """
        if not (is_number(time) and 0 <= time <= self.times[-1] * (1 + 1e-12)):
            raise ProblemError(
                f"the field runs from t=0 to {self.times[-1]:g}, not to {time!r:.60}"
            )
        return Field(
            Slice(self._space, self._own, self._constant, min(float(time), self.times[-1]))
        )

    def norm(self, kind: str = "L2", over_time: bool = False) -> Any:
        """Return the norm at each time or, with `over_time`, the exact norm over space and time.

        Parameters
        ----------
        kind : {"L2", "H1"}
            The norm.
        over_time : bool
            Whether to integrate over the time too.

        Returns
        -------
        ndarray or float
        """
        if not over_time:
            return super().norm(kind)
        if self._constant and kind != "L2":
            raise ProblemError("a control that is constant on each simplex has only the 'L2' norm")
        check_choice("kind", kind, ("L2", "H1"))
        if self._constant:
            return float(np.sqrt(self._space.volumes @ self._own**2))
        return float(
            np.sqrt(self._own @ (self._space.matrix(float(kind == "H1"), 1.0) @ self._own))
        )

    def plot_mesh(
        self, ax: Axes | PathLike | None = None, *, time: float | None = None, **style: Any
    ) -> Axes:
        """Draw the section of the mesh at a `time`, by default halfway to the end.

        For a network or a line, the whole mesh is drawn unless a time is given.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.
        time : float, optional
            The time of the section; by default halfway to the end.
        **style
            ``color``, ``linewidth`` and ``title``.

        Returns
        -------
        Axes
        """
        from graphpde.plotting.sections import draw_section

        if time is not None:
            self.at_time(time)
        return draw_section(self._space, time, ax, **style)

    def export(self, path: PathLike, name: str = "value", *, along_edges: bool = False) -> None:
        """Write a ``.csv`` or ``.pvd`` file of the frames, or the mesh to ``.vtu`` or ``.vtk``.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file stays intact.
        name : str
            The name of the values in the file.
        along_edges : bool
            Whether a CSV file has a row for each node of each edge, and not for each vertex.
        """
        if not export_whole(path, {name: self}, along_edges):
            super().export(path, name, along_edges=along_edges)

    def __getitem__(self, index: Any) -> Field:
        return TimeField(self.times, self.frames)[index]

    def __repr__(self) -> str:
        mesh = self._space.mesh
        return (
            f"<SpaceTimeField: {counted(mesh.size, 'vertex', 'vertices')}, "
            f"{counted(len(mesh.simplices), 'simplex', 'simplices')} up to t={self.times[-1]:g}; "
            f"{self._own.min():.4g} to {self._own.max():.4g}>"
        )

    def _combined(self, factor: float, other: Any, other_factor: float) -> Field:
        if is_number(other):
            return SpaceTimeField(
                self._space, factor * self._own + other_factor * other, self._constant
            )
        if isinstance(other, SpaceTimeField) and (other._space, other._constant) == (
            self._space,
            self._constant,
        ):
            return SpaceTimeField(
                self._space, factor * self._own + other_factor * other._own, self._constant
            )
        return TimeField(self.times, self.frames)._combined(factor, other, other_factor)

    def _record(self, with_mesh: bool = True) -> dict[str, Any]:
        record: dict[str, Any] = {"values": self._own, "constant": self._constant}
        if with_mesh:
            record |= self._space.record()
        return record


def export_whole(path: PathLike, layers: dict[str, SpaceTimeField], along_edges: bool) -> bool:
    """Write fields with their space-time mesh if `path` is a single VTK file. Return if it was."""
    if Path(path).suffix.lower() not in (".vtu", ".vtk") or along_edges:
        return False
    space = next(iter(layers.values()))._space
    mesh = space.mesh
    points = space.mesh.points
    if mesh.dimension > 3:
        raise GraphError("VTK has no cells of four dimensions; export a series of slices to .pvd")
    if space.is_network:
        from graphpde.plotting.layout import drawing

        edge = space.edges(np.arange(len(points)))
        points = np.column_stack(
            [
                drawing(space.base.topology).curves.locate(edge, points[:, 0] - 2 * edge)[:, :2],
                points[:, 1],
            ]
        )
    at_points = {name: x._own[mesh.unknowns] for name, x in layers.items() if not x._constant}
    on_cells = {name: [x._own] for name, x in layers.items() if x._constant}
    with replacing(path) as scratch:
        write_mesh(scratch, (points, [simplex_block(points, mesh.simplices)], at_points, on_cells))
    return True
