"""The result of a problem that is discretized in space and time at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graphpde.control.result import ControlResult, P, at_bounds
from graphpde.control.spacetime.formula import formula_on
from graphpde.fields.export import Film, Layers
from graphpde.fields.spacetime import export_whole
from graphpde.spaces.data.types import Region
from graphpde.support.arrays import Array
from graphpde.support.errors import counted
from graphpde.support.files import PathLike
from graphpde.support.portable import pickled_by_fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from graphpde.plotting.scene import Marks


@pickled_by_fields("level")
class Level(NamedTuple):
    """A summary of the solve on one mesh of a sequence."""

    vertices: int
    objective: float
    steps: int


@dataclass(frozen=True, eq=False, repr=False)
class SpaceTimeResult(ControlResult[P]):
    """The result of a control problem under ``discretization="space-time"``.

    Its fields are `SpaceTimeField`s, and its `controls` are the indices of the mesh's simplices.

    Attributes
    ----------
    meshes : tuple
        For each mesh up to the last: its ``vertices``, ``objective`` and Newton ``steps``.
        The `history` covers only the last mesh.
    """

    meshes: tuple[Level, ...] = ()

    @property
    def controls(self) -> Sequence[int]:  # type: ignore[override]
        return range(len(self.control.values))

    @cached_property
    def support(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.control.values).tolist())

    @cached_property
    def active(self) -> Array:  # type: ignore[override]
        formula = formula_on(self.control._space, self.problem._statement)
        return at_bounds(self.control.values, formula.low, formula.high) * formula.inside

    def plot_controls(
        self, ax: Axes | PathLike | None = None, controls: Region | None = None
    ) -> Axes:
        """Draw the control at the given vertices, or at all, over time.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.
        controls : labels, optional
            The vertices at which to draw it; by default all.

        Returns
        -------
        Axes
        """
        from graphpde.plotting import draw_controls

        graph = self.problem.graph
        times = self.control.times
        names = (
            graph.topology.labels.names
            if controls is None
            else graph.topology.labels.as_list(controls)
        )
        values = np.array(
            [self.control.at_time(t).at_vertices(controls) for t in (times[1:] + times[:-1]) / 2]
        )
        return draw_controls(times, values, values - np.inf, values + np.inf, names, ax)

    def plot_mesh(
        self, ax: Axes | PathLike | None = None, *, time: float | None = None, **style: Any
    ) -> Axes:
        """Draw the space-time mesh, or its section at one time. See `SpaceTimeField.plot_mesh`.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.
        time : float, optional
            The plane to draw; by default the middle one.
        **style
            ``color``, ``linewidth`` and ``title``.

        Returns
        -------
        Axes
        """
        return self.control.plot_mesh(ax, time=time, **style)

    def export(
        self, path: PathLike, *, along_edges: bool = False, time: float | None = None
    ) -> None:
        """Write slices to ``.pvd`` or ``.csv``, or the space-time mesh to ``.vtu`` or ``.vtk``.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file is left intact.
        along_edges : bool
            Whether a CSV file has a row for each node of each edge, and not for each vertex.
        time : float, optional
            The time of the one slice to write; by default all slices.
        """
        if time is not None or not export_whole(path, self._fields, along_edges):
            super().export(path, along_edges=along_edges, time=time)

    @property
    def _fields(self) -> dict[str, Any]:
        return {"state": self.state, "adjoint": self.adjoint, "control": self.control}

    def _contents(self) -> dict[str, Any]:
        fields = {
            name: field._record(with_mesh=name == "state") for name, field in self._fields.items()
        }
        return {**fields, "meshes": [list(level) for level in self.meshes]}

    def _parts(self) -> dict[str, Any]:
        return {**super()._parts(), "meshes": self.meshes}

    def _marks(self) -> list[Marks]:
        from graphpde.plotting.scene import Marks

        patch = self.problem.equation.actuator.patch
        return [Marks(patch, np.zeros(len(patch.nodes), int))] * len(self.control.times)

    def _layers(self) -> Film:
        frames = zip(*(field.frames for field in self._fields.values()), strict=True)
        functions = [
            dict(zip(self._fields, (x.function for x in now), strict=True)) for now in frames
        ]
        return Film(self.control.times, list(map(Layers, functions)))

    def __repr__(self) -> str:
        values = self.control.values
        return (
            f"<SpaceTimeResult: objective {self.objective:.9g}, "
            f"{counted(len(values), 'simplex', 'simplices')} in [{values.min():.4g}, "
            f"{values.max():.4g}], "
            f"{np.mean(values == 0):.0%} of them 0, residual {self.residual:.0e}>"
        )
