"""A distributed control problem that is discretized in space and time at once, and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from graphpde.arrays import Array
from graphpde.control.keywords import Keywords
from graphpde.control.problem import ControlProblem
from graphpde.control.result import ControlResult
from graphpde.control.spacetime.formula import formula_on
from graphpde.control.steps import Level, Stopping
from graphpde.errors import ProblemError, counted
from graphpde.fields.export import Film, Layers
from graphpde.fields.spacetime import SpaceTimeField, export_whole
from graphpde.files import PathLike
from graphpde.spaces import Space, space_on

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from graphpde.plotting.scene import Marks


class SpaceTimeProblem(ControlProblem):
    """Its unknowns are the state and the adjoint, so it has no objective for a given control."""

    def _space(self, keywords: Keywords) -> Space:
        if self.kind != "distributed":
            raise ProblemError(
                "discretization='space-time' is for distributed_control; leave it out"
            )
        space = space_on(self.graph.topology.simplicial, keywords.intervals, keywords.h)
        if keywords.refine and space.dimension > 2:
            raise ProblemError(
                "refine= is for networks and for 1D and 2D; build a finer graph instead"
            )
        return space

    def _solved(self, stopping: Stopping) -> tuple[ControlResult, str | None]:
        from graphpde.control.spacetime.levels import (
            solve_adaptively,
        )  # numba takes a moment to load

        space, (values, control, history, failure), meshes = solve_adaptively(
            self._statement, stopping
        )
        state, adjoint = (SpaceTimeField(space, column.copy(), False) for column in values.T)
        result = SpaceTimeResult(
            self,
            SpaceTimeField(space, control, True),
            state,
            history[-1].objective,
            history[-1].residual,
            history,
            self._solver,
            meshes=tuple(meshes),
        )
        vars(result)["adjoint"] = adjoint
        return result, failure

    @property
    def controls(self) -> NoReturn:  # type: ignore[override]
        self._not_here()

    def _not_here(self, *_: Any, **__: Any) -> NoReturn:
        raise ProblemError(
            "under discretization='space-time' the control lives on a mesh that is made while "
            "solving, and is eliminated there; call solve(), or leave out discretization="
        )

    state = objective = gradient = kkt = preconditioner = _not_here


@dataclass(frozen=True, eq=False, repr=False)
class SpaceTimeResult(ControlResult):
    """Its fields are `SpaceTimeField`s, and its `controls` count the simplices of their mesh.

    Attributes
    ----------
    meshes : tuple
        For each mesh up to the last: its ``vertices``, ``objective`` and Newton ``steps``.
        The `history` is that of the last.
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
        formula, values = (
            formula_on(self.control._space, self.problem._statement),
            self.control.values,
        )
        return (
            np.where(values >= formula.high, 1, np.where(values <= formula.low, -1, 0))
            * formula.inside
        )

    def plot_controls(self, ax: Axes | None = None, controls: Any = None) -> Axes:
        """Draw the control at the given vertices, or at all, over time, and return the axes."""
        from graphpde.plotting import draw_controls

        graph, times = self.problem.graph, self.control.times
        names = (
            graph.topology.labels.names
            if controls is None
            else graph.topology.labels.as_list(controls)
        )
        values = np.array(
            [self.control.at_time(t).at_vertices(controls) for t in (times[1:] + times[:-1]) / 2]
        )
        return draw_controls(times, values, values - np.inf, values + np.inf, names, ax)

    def plot_mesh(self, ax: Axes | None = None, *, time: float | None = None, **style: Any) -> Axes:
        """See `SpaceTimeField.plot_mesh`."""
        return self.control.plot_mesh(ax, time=time, **style)

    def export(self, path: PathLike, *, along_edges: bool = False) -> None:
        """Write slices to ``.pvd`` or ``.csv``, or the space-time mesh to ``.vtu`` or ``.vtk``."""
        if not export_whole(path, self._fields, along_edges):
            super().export(path, along_edges=along_edges)

    @property
    def _fields(self) -> dict[str, Any]:
        return {"state": self.state, "adjoint": self.adjoint, "control": self.control}

    def _contents(self) -> dict[str, Any]:
        fields = {
            name: field._record(with_mesh=name == "state") for name, field in self._fields.items()
        }
        return {**fields, "meshes": [list(level) for level in self.meshes]}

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
