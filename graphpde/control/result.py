"""The solution of a control problem."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from graphpde.control.records import problem_record
from graphpde.control.sensitivity import Optimum, check_name, sensitivity
from graphpde.control.statement import Statement
from graphpde.equations.base import StateEquation
from graphpde.fields import Field, TimeField
from graphpde.fields.element_values import ElementValues
from graphpde.fields.export import Film, Layers
from graphpde.optimizers.outcome import Step
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.data.types import Region
from graphpde.spaces.patches.inputs import Inputs
from graphpde.spaces.patches.patch import Subdomain
from graphpde.support import archive
from graphpde.support.arrays import Array
from graphpde.support.errors import Habits, ProblemError, counted
from graphpde.support.files import PathLike, is_picture
from graphpde.support.portable import by_record, pickled_by_fields
from graphpde.topology import Topology, libraries
from graphpde.topology.records import topology_record

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

    from graphpde.plotting.scene import Marks


class Graph(Protocol):
    """The part of a graph's interface that a problem needs."""

    @property
    def topology(self) -> Topology: ...


class Stated(Protocol):
    """The part of the interface of `ControlProblem` that a result needs."""

    graph: Graph
    kind: str
    time: TimeGrid | None
    bounds: tuple[Array, Array]
    equation: StateEquation
    _statement: Statement

    @property
    def controls(self) -> tuple[Hashable, ...]: ...

    def solve(self) -> ControlResult[Any]: ...


P = TypeVar("P", bound=Stated)


@pickled_by_fields("runner-up")
class RunnerUp(NamedTuple):
    """Another choice of controls that a placement has tried, and its optimal objective."""

    controls: tuple[Hashable, ...]
    objective: float


def at_bounds(values: Array, low: Array | float, high: Array | float) -> Array:
    return np.where(values >= high, 1, np.where(values <= low, -1, 0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ControlResult(Habits, Generic[P]):
    """The solution of a control problem: the optimal control, its state and its objective.

    Attributes
    ----------
    control : ndarray or Field
        The optimal control. It is an array for controls at separate vertices, and a `Field` for a
        function. In both cases, ``np.asarray`` gives the values in the order of `controls`, with a
        row for each step of a time-dependent problem.
    controls : tuple
        The labels of the controlled nodes.
    state : Field or TimeField
        The solution of the equation under the optimal control.
    objective : float
        The value of the objective at the optimum.
    support : tuple
        The labels in `controls` at which the control is not 0, in at least one step.
    active : ndarray
        For each control, −1 if it is at its lower bound, +1 at its upper bound, and 0 otherwise.
    adjoint : Field or TimeField
        The adjoint p. It solves the adjoint equation with the source ``state − target``, and is 0
        where the state is fixed. Where no bound is active and the cost is L2, ``beta * control`` is
        the flux of p for Dirichlet control, and −p for the other kinds. In a time-dependent
        problem, the adjoint at t = 0 repeats that of the first step.
    gap : float or None
        The relative duality gap. It proves that `objective` is at most this fraction above the
        minimum. After `MetricGraph.place_controls`, that is the minimum for the chosen vertices.
        The gap is None with a reaction or a space-time discretization.
    residual : float
        The error in the optimality conditions: the largest change that a scaled projected gradient
        step would make, relative to the size of the control.
    runners_up : tuple
        After `MetricGraph.place_controls`, up to four of the next best choices that were tried, the
        best first. Each is a named pair of ``controls`` and ``objective``. For other results the
        tuple is empty.
    problem : ControlProblem
        The problem that was solved.
    iterations : int
        The number of the optimizer's steps.
    linear_iterations : list of int
        The number of iterations of each linear solve.
    history : tuple
        For each step, its ``objective``, ``residual``, ``active`` count and ``linear_iterations``.
    solver : str
        The linear solver that the keywords imply. The default, ``"reduced"``, may switch to other
        methods while it runs; see `methods`.
    methods : tuple of str
        The optimizers and linear solvers that ran, in order.
    """

    problem: P
    control: Any
    state: Field
    objective: float
    residual: float
    history: tuple[Step, ...]
    solver: str
    _adjoint: Field | Callable[[], Field]
    gap: float | None = None
    methods: tuple[str, ...] = ()
    _optimum: Callable[[], Optimum] | None = None
    _runners_up: tuple[RunnerUp, ...] | Callable[[], tuple[RunnerUp, ...]] = ()
    _habits: ClassVar = {
        "x u": "r.control",
        "y values at at_vertices": "r.state, or r.control",
        "fun cost value": "r.objective",
        "success converged status": "r.gap; a solve that fails raises ConvergenceError",
        "nit": "r.iterations",
    }

    @property
    def controls(self) -> tuple[Hashable, ...]:
        return self.problem.controls

    @property
    def active(self) -> Array:
        return at_bounds(np.asarray(self.control), *self.problem.bounds)

    @cached_property
    def support(self) -> tuple[Hashable, ...]:
        acting = np.flatnonzero(np.atleast_2d(np.asarray(self.control)).any(axis=0))
        return self.problem.equation.actuator.patch.labels(acting)

    @cached_property
    def adjoint(self) -> Field:
        return self._adjoint() if callable(self._adjoint) else self._adjoint

    @cached_property
    def runners_up(self) -> tuple[RunnerUp, ...]:
        return self._runners_up() if callable(self._runners_up) else self._runners_up

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def linear_iterations(self) -> list[int]:
        return [count for step in self.history for count in step.solves]

    def sensitivity(self, name: str) -> ElementValues:
        """Return how the optimal objective changes with the data of each edge or cell.

        The derivatives show which edges or cells matter most. The control adapts to the change,
        within its bounds.

        Parameters
        ----------
        name : {"diffusion", "potential", "capacity", "source", "length"}
            What changes. A coefficient changes by the same amount all along the edge, and at all
            times. When a length changes, the edge's data and mesh stretch with it.

        Returns
        -------
        ndarray
            The derivatives, in the order of ``G.edges`` or of the cells. The array has a method
            ``plot``, which draws them on the graph.

        Examples
        --------
        >>> import graphpde as gp
        >>> G = gp.MetricGraph.from_edges([("a", "b"), ("b", "c")])
        >>> r = G.dirichlet_control(beta=0.1, controls=["a"], potential=1.0)
        >>> r.sensitivity("diffusion").round(3)
        array([-0.201, -0.034])
        """
        statement = self.problem._statement
        name = check_name(statement, name)
        return sensitivity(statement, self._solution, name)

    @cached_property
    def _solution(self) -> Optimum:
        """The optimum with its multipliers. A saved result lacks them, and is solved again."""
        return self._optimum() if self._optimum else self.problem.solve()._solution

    def plot(
        self, ax: Axes | PathLike | None = None, *, time: float | None = None, **style: Any
    ) -> Axes:
        """Draw the state with the controls marked. See `Field.plot`.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.
        time : float, optional
            For a time-dependent problem, the time to draw; by default the last.
        **style
            As in `Field.plot`.

        Returns
        -------
        Axes
        """
        marks = self._marks()
        style = {"label": "state", **style}
        if time is None and self.problem.time is None:
            return self.state.plot(ax, controls=marks[0], **style)
        state = self._state_in_time("time=")
        time = state.times[-1] if time is None else time
        step = min(int(np.searchsorted(state.times, time * (1 - 1e-12))), len(marks) - 1)
        return state.plot(ax, time=time, controls=marks[step], **style)

    def plot_controls(
        self, ax: Axes | PathLike | None = None, controls: Region | None = None
    ) -> Axes:
        """Draw the controls over time.

        A steady control that is a function is drawn as `Field.plot` draws it.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.
        controls : labels, optional
            The controls to draw; by default all.

        Returns
        -------
        Axes
        """
        from graphpde.plotting import draw_controls

        if isinstance(self.control, Field) and self.problem.time is None and controls is None:
            return self.control.plot(ax, label="control")
        times = self._state_in_time("plot_controls").times
        values = np.asarray(self.control)
        (low, high) = self.problem.bounds
        chosen = np.arange(values.shape[1])
        if controls is not None:
            patch = self.problem.equation.actuator.patch
            labels = self.problem.graph.topology.labels
            if isinstance(patch, Inputs):
                chosen = np.array(
                    [
                        patch.names.index(x) if x in patch.names else -1
                        for x in labels.as_list(controls)
                    ]
                )
            else:
                chosen = patch.vertex_places()[labels.find(controls, "controls")]
            if not len(chosen) or chosen.min() < 0:
                raise ProblemError("controls must name some of result.controls, and nothing else")
        names = [self.controls[i] for i in chosen]
        return draw_controls(times, values[:, chosen], low[:, chosen], high[:, chosen], names, ax)

    def animate(self, path: PathLike | None = None, **style: Any) -> FuncAnimation:
        """Animate the state with the controls marked. See `TimeField.animate`.

        Parameters
        ----------
        path : str or path, optional
            A ``.gif`` file to write it to.
        **style
            ``fps``, ``every``, and those of `Field.plot`.

        Returns
        -------
        matplotlib.animation.FuncAnimation
        """
        style = {"label": "state", **style}
        return self._state_in_time("animate").animate(path, controls=self._marks(), **style)

    def explore(self, path: PathLike | None = None, **style: Any) -> Any:
        """Draw an interactive picture of the state, with the controls marked. This needs plotly.

        Parameters
        ----------
        path : str or path, optional
            An ``.html`` file to write it to, which works offline.
        **style
            ``cmap``, ``norm``, ``vmin``, ``vmax``, ``label``, ``title`` and ``pos``, as in
            `Field.plot`.

        Returns
        -------
        plotly.graph_objects.Figure
        """
        return self.state.explore(path, controls=self._marks(), **{"label": "state", **style})

    def to_networkx(self, create_using: Any = None) -> Any:
        """Return a networkx graph with ``state``, ``adjoint`` and ``control`` as attributes.

        They are laid out as in `Field.to_networkx`.

        Parameters
        ----------
        create_using : networkx graph class, optional
            By default a Graph, or a MultiGraph if there are parallel edges.

        Returns
        -------
        networkx graph
        """
        return libraries.to_networkx(self._layers().annotated(), create_using)

    def to_igraph(self, directed: bool = False) -> Any:
        """Return an igraph graph with the same attributes as `to_networkx` gives.

        Parameters
        ----------
        directed : bool
            Whether each edge is an arc from its first vertex to its second.

        Returns
        -------
        igraph.Graph
        """
        return libraries.to_igraph(self._layers().annotated(), directed)

    def to_pandas(self) -> Any:
        """Return a table of ``state``, ``adjoint``, ``control`` and ``is_control`` by vertex.

        Returns
        -------
        pandas.DataFrame
            It is indexed by label, or in a time-dependent problem by time and label. The control is
            NaN where there is none.
        """
        return self._layers().to_pandas()

    def to_geopandas(self, *, of: str = "edges", time: float | None = None) -> Any:
        """Return the graph as a map, with the means of ``state``, ``adjoint`` and any ``control``.

        Parameters
        ----------
        of : {"edges", "vertices"}
            What each row is.
        time : float, optional
            In a time-dependent problem, the end of the step to take; by default the last.

        Returns
        -------
        geopandas.GeoDataFrame
            In the graph's reference system, with its curves and attributes.
        """
        return self._layers().at(time).to_geopandas(of)

    def export(
        self, path: PathLike, *, along_edges: bool = False, time: float | None = None
    ) -> None:
        """Write the state, the adjoint and the control for other programs. See `Field.export`.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file is left intact.
        along_edges : bool
            Whether a CSV file has a row for each node of each edge, and not for each vertex.
        time : float, optional
            In a time-dependent problem, write only the step that ends at this time. A map needs a
            single time. By default, all steps are written.
        """
        layers = self._layers()
        (layers if time is None else layers.at(time)).export(path, along_edges)

    def save(self, path: PathLike) -> None:
        """Save the result with its problem and graph, for `graphpde.load`.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file is left intact. A name with the
            suffix of a picture saves the picture that `plot` draws.
        """
        if is_picture(path):
            self.plot(path)
            return
        contents = {
            **self._parts(),
            "graph": topology_record(self.problem.graph.topology),
            "kind": self.problem.kind,
            "problem": problem_record(self.problem._statement),
            **self._contents(),
        }
        archive.write(path, "result", contents)

    def __reduce__(self) -> tuple[Any, ...]:
        return by_record("result", problem=self.problem, parts=self._parts())

    def _parts(self) -> dict[str, Any]:
        """Return all parts of the result but its problem.

        In a saved file, the records from `_contents` take the place of the fields.
        """
        names = "control", "state", "adjoint", "objective", "residual", "gap", "solver", "methods"
        steps = [{**x._asdict(), "linear_iterations": x.linear_iterations} for x in self.history]
        find = self.problem.graph.topology.labels.find
        others = [[find(list(x.controls), "controls"), x.objective] for x in self.runners_up]
        return {name: getattr(self, name) for name in names} | {
            "history": steps,
            "runners_up": others,
        }

    def _contents(self) -> dict[str, Any]:
        is_variational = self.problem._statement.keywords.discretization == "variational"
        return {
            "control": np.asarray(self.control),
            "control_field": self.control._record() if is_variational else None,
            "state": self.state._record(),
            "adjoint": self.adjoint._record(),
        }

    def _state_in_time(self, request: str) -> TimeField:
        if not isinstance(self.state, TimeField):
            raise ProblemError(f"{request} needs a problem with time=; this one is steady")
        return self.state

    def _marks(self) -> list[Marks]:
        """Return the marks that show the controls at each time of the state. None acts at t₀."""
        from graphpde.plotting.scene import Marks

        sizes = abs(np.atleast_2d(np.asarray(self.control)))
        rows = [np.atleast_2d(self.active), sizes / (sizes.max() or 1.0)]
        sides, sizes = (np.pad(x, ((1 if self.problem.time else 0, 0), (0, 0))) for x in rows)
        patch = self.problem.equation.actuator.patch
        sensors = self.problem._statement.sensors
        if isinstance(patch, Inputs):
            return [Marks(patch.base, np.zeros(len(patch.base.nodes), int), None, sensors)] * len(
                sides
            )
        return [Marks(patch, *row, sensors) for row in zip(sides, sizes, strict=True)]

    def _layers(self) -> Layers | Film:
        patch = self.problem.equation.actuator.patch
        control = self.control
        places = patch.place.vertex_places()
        if isinstance(patch, Inputs):  # show the field that the inputs combine to
            if isinstance(patch.base, Subdomain):
                fields = [Field(patch.combined(row)) for row in np.atleast_2d(control)]
                control = fields if self.problem.time else fields[0]
            else:
                control = control @ patch.fields
        marked = (places >= 0).astype(int)

        def layers(state: Field, adjoint: Field, now: Any) -> Layers:
            functions = {"state": state.function, "adjoint": adjoint.function}
            columns = {}
            if self.problem.kind == "distributed":
                functions["control"] = (control[0] * 0.0 if now is None else now).function
            else:
                columns["control"] = np.full(len(places), None)
                if now is not None:
                    columns["control"][places >= 0] = np.asarray(now)[places[places >= 0]]
            return Layers(functions, {**columns, "is_control": marked})

        if isinstance(self.state, TimeField) and isinstance(self.adjoint, TimeField):
            frames = map(layers, self.state, self.adjoint, [None, *control])
            return Film(self.state.times, list(frames))
        return layers(self.state, self.adjoint, control)

    def __repr__(self) -> str:
        steps = f" x {counted(len(self.control), 'step')}" if self.problem.time else ""
        held = int(np.count_nonzero(self.active))
        return (
            f"<ControlResult: objective {self.objective:.9g}, "
            f"{counted(self.active.shape[-1], 'control')}{steps} in "
            f"[{self.control.min():.4g}, {self.control.max():.4g}]"
            + (f", {held} at a bound" if held else "")
            + f", residual {self.residual:.0e}"
            + (">" if self.gap is None else f", duality gap {self.gap:.0e}>")
        )
