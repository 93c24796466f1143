"""The solution of a control problem."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde import archive
from graphpde.arrays import Array
from graphpde.control.active_set import Step
from graphpde.control.records import problem_record
from graphpde.errors import counted
from graphpde.fields import Field
from graphpde.fields.export import Layers
from graphpde.fields.field import field_record
from graphpde.files import PathLike
from graphpde.topology import libraries
from graphpde.topology.records import topology_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from graphpde.control.problem import ControlProblem


@dataclass(frozen=True, eq=False, repr=False)
class ControlResult:
    """An optimal control, with its state and the record of how it was found.

    Attributes
    ----------
    problem : ControlProblem
    controls : tuple
        The labels of the controlled vertices.
    control : ndarray
        Their optimal values, in that order.
    active : ndarray
        For each control, −1 if it is at its lower bound, +1 at its upper bound, and 0 otherwise.
    state, adjoint : Field
        The adjoint p solves the state equation with the source ``state − target``, and is 0 at
        controlled and fixed vertices. Inside the bounds, ``beta * control`` is its flux.
    objective : float
    residual : float
        The largest move of a scaled projected gradient step, relative to the size of the control.
    iterations : int
        The steps of the optimizer.
    linear_iterations : list of int
        The iterations of each linear solve.
    history : tuple
        For each step, its ``objective``, ``residual``, ``active`` count and ``linear_iterations``.
    solver : str
        The linear solver that was used.
    """

    problem: ControlProblem
    control: Array
    state: Field
    _find_adjoint: Callable[[], Field]
    objective: float
    residual: float
    history: tuple[Step, ...]
    solver: str

    @property
    def controls(self) -> tuple[Hashable, ...]:
        return self.problem.controls

    @property
    def active(self) -> Array:
        low, high = self.problem.bounds
        return np.where(self.control >= high, 1, np.where(self.control <= low, -1, 0))

    @cached_property
    def adjoint(self) -> Field:
        return self._find_adjoint()

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def linear_iterations(self) -> list[int]:
        return [step.linear_iterations for step in self.history]

    def plot(self, ax: Axes | None = None, *, raised: bool = False, **style: Any) -> Axes:
        """Draw the state with the controls marked, and return the axes. See `Field.plot`."""
        from graphpde.plotting import draw_function

        marks = self.problem.equation.controls, self.active
        style = {"label": "state", **style}
        return draw_function(self.state.function, ax, raised=raised, controls=marks, **style)

    def to_networkx(self, create_using: Any = None) -> Any:
        """The graph, with ``state`` and ``adjoint`` as in `Field.to_networkx`, and ``control``."""
        return libraries.to_networkx(self._layers().annotated(), create_using)

    def to_igraph(self, directed: bool = False) -> Any:
        """Like `to_networkx`, for igraph."""
        return libraries.to_igraph(self._layers().annotated(), directed)

    def export(self, path: PathLike, *, along_edges: bool = False) -> None:
        """Write the state, the adjoint and the control for other programs. See `Field.export`."""
        self._layers().export(path, along_edges)

    def save(self, path: PathLike) -> None:
        """Save the result with its problem and graph, for `graphpde.load`."""
        problem = self.problem
        contents = {
            "graph": topology_record(problem.graph.topology),
            "kind": problem.kind,
            "problem": problem_record(problem._keywords, problem.equation, problem.bounds),
            "control": self.control,
            "state": field_record(self.state),
            "adjoint": field_record(self.adjoint),
            "objective": self.objective,
            "residual": self.residual,
            "history": [step._asdict() for step in self.history],
            "solver": self.solver,
        }
        archive.write(path, "result", contents)

    def _layers(self) -> Layers:
        size, vertices = self.problem.graph.topology.n_vertices, self.problem.equation.controls
        control, marked = np.full(size, None), np.zeros(size, int)
        control[vertices], marked[vertices] = self.control.tolist(), 1
        functions = {"state": self.state.function, "adjoint": self.adjoint.function}
        return Layers(functions, {"control": control, "is_control": marked})

    def __repr__(self) -> str:
        held = int(np.count_nonzero(self.active))
        return (
            f"<ControlResult: objective {self.objective:.9g}, "
            f"{counted(len(self.control), 'control')} in "
            f"[{self.control.min():.4g}, {self.control.max():.4g}]"
            + (f", {held} at a bound" if held else "")
            + f", residual {self.residual:.0e}>"
        )
