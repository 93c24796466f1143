"""A system of species on a graph: its simulation, its control and its fit."""

from __future__ import annotations

import keyword
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from graphpde.control.checks import snapshot
from graphpde.control.fitting.calibration import calibrate
from graphpde.control.fitting.result import Fit
from graphpde.control.result import Graph
from graphpde.formulas.parsing import FUNCTIONS
from graphpde.optimizers.projected import minimize
from graphpde.spaces import space_on
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.data.types import Data
from graphpde.support.arrays import frozen, is_integer, is_number
from graphpde.support.errors import (
    ConvergenceError,
    ProblemError,
    check_choice,
    counted,
    suggestion,
    warn,
)
from graphpde.support.memory import require_memory
from graphpde.support.portable import Packed, by_record, pack, reads, unpack
from graphpde.support.progress import Progress
from graphpde.systems.adaptive import Adaptive
from graphpde.systems.contacts import Contacts
from graphpde.systems.control import Steering
from graphpde.systems.fitting import SystemModel, result_of
from graphpde.systems.membranes import states_of
from graphpde.systems.model import Model, Statement
from graphpde.systems.rates import NEIGHBOURS, TIME, formulas_in
from graphpde.systems.records import read_keywords, statement_record
from graphpde.systems.result import SystemControl
from graphpde.systems.species import Species
from graphpde.systems.state import History, SystemState

_RESERVED = {TIME, "pi", *NEIGHBOURS, *FUNCTIONS}


class System:
    """Interacting species on a graph. Get one from `MetricGraph.system`.

    Attributes
    ----------
    graph : MetricGraph
    species, parameters : mapping
        As they were given.
    """

    def __init__(self, graph: Graph, statement: Statement) -> None:
        self.graph = graph
        self._statement = statement
        self.species = MappingProxyType(statement.species)
        self.parameters = MappingProxyType(statement.parameters)
        _check_names(statement)

    def replace(self, **parameters: Any) -> System:
        """Return the system with other values for some parameters.

        Parameters
        ----------
        **parameters
            Data or formulas, as in `MetricGraph.system`.

        Returns
        -------
        System
        """
        own = self._statement
        if unknown := [name for name in parameters if name not in own.parameters]:
            raise ProblemError(
                f"there is no parameter {unknown[0]!r}; {suggestion(unknown[0], own.parameters)}"
            )
        changed = own.parameters | snapshot(parameters)
        return System(
            self.graph, Statement(own.space, own.species, changed, own.is_on_vertices, own.contacts)
        )

    def solve(
        self,
        time: TimeGrid,
        *,
        tol: float | None = None,
        record: Any = None,
        progress: bool | None = None,
    ) -> SystemState:
        """Simulate the system.

        Parameters
        ----------
        time : TimeGrid
            The time steps. They are implicit, and have the time grid's order of accuracy.
        tol : float, optional
            The relative error that one step may add. The steps then adapt, and `time` gives only
            the times of the result.
        record : labels, optional
            The vertices whose history is kept. For the rest of the graph, only the totals and the
            last state are kept.
        progress : bool, optional
            Whether to show a progress bar. By default, a long run has one on a terminal.

        Returns
        -------
        SystemState

        Raises
        ------
        ConvergenceError
            If the state blows up, a rate is not finite, or a step is far too long.
        """
        _check_settings(time, tol)
        statement, space = self._statement, self._statement.space
        vertices = None if record is None else space.topology.select(record, "record")
        kept: Any = (
            slice(None)
            if vertices is None
            else space.n_nodes - space.topology.n_vertices + vertices
        )
        shape = (
            len(self.species),
            time.steps + 1,
            space.n_nodes if vertices is None else len(vertices),
        )
        require_memory(
            8.0 * np.prod(shape, dtype=float),
            f"{time.steps:,} steps of this system",
            "give fewer output times together with tol=, or give record=",
        )
        model = Model(statement, time, adapts=tol is not None)
        states = states_of(model) if tol is None else Adaptive(model, float(tol)).states()
        values, totals, state = np.empty(shape), np.empty(shape[:2]), model.initial
        with Progress(progress, "time steps", time.steps) as bar:
            for k in range(time.steps + 1):
                if k:
                    state = next(states)
                    bar.step()
                values[:, k], totals[:, k] = state[:, kept], state @ statement.weights
        return SystemState(
            self,
            time,
            History(values, totals, vertices, None if vertices is None else state.copy()),
        )

    def control(
        self,
        names: str | list[str],
        cost: str | None = None,
        *,
        time: TimeGrid,
        final_cost: str | None = None,
        by: Any = None,
        bounds: Any = None,
        budget: float | None = None,
        initial: Any = None,
        tol: float = 1e-5,
        max_iterations: int = 1000,
        progress: bool | None = None,
    ) -> SystemControl:
        """Find the values of some parameters over time that minimize a cost.

        The objective is the integral of `cost` over the graph and over time, plus the integral of
        `final_cost` over the graph at the final time. For a system at the vertices, an integral
        over the graph is a sum. The minimum that is found is a local one.

        Parameters
        ----------
        names : str or list of str
            The parameters that become controls.
        cost, final_cost : str, optional
            Formulas like the rates, such as ``"I + 4*u**2"``. Give at least one of the two.
        time : TimeGrid
            The time steps. With the grid's ``hold``, a control keeps its value for several steps.
        by : {"vertex", "edge"}, str, array or dictionary, optional
            Groups that each get their own control, as in `MetricGraph.fit`. By default, the whole
            graph is one group.
        bounds : (low, high), or dictionary of such pairs by name, optional
            Each bound is None, a number, one value for each group, or such a row for each step.
        budget : float, optional
            An upper limit on the integral of the controls over the graph and over time.

        Returns
        -------
        SystemControl

        Raises
        ------
        ConvergenceError
            If the optimizer does not meet `tol`. The error's ``result`` is the last iterate.

        Other Parameters
        ----------------
        initial : optional
            The first guess of the controls, given like a bound. The default is the parameters' own
            values.
        tol : float, default 1e-5
            The largest acceptable ``residual`` of the result.
        max_iterations : int, default 1000
            A limit on the optimizer's steps.
        progress : bool, optional
            Whether to show a progress bar.
        """
        _check_settings(time, tol, max_iterations)
        steering = Steering(
            self._statement, time, names, by, {"cost": cost, "final_cost": final_cost}
        )
        region = steering.region(bounds, budget)
        start = region.nearest(steering.start(initial))[0]
        with Progress(progress, "optimizing") as bar, np.errstate(all="ignore"):
            found = minimize(steering.tried, region, start, tol, max_iterations, bar)
        if np.isnan(found.residual):
            raise ConvergenceError(
                "the cost falls without end; give bounds=, or add a square of the controls to it"
            )
        state = self.replace(**steering.as_parameters(found.x)).solve(time, progress=False)
        control, low, high = (
            frozen(steering.by_step(x)) for x in (found.x, region.low, region.high)
        )
        result = SystemControl(control, steering.labels, (low, high), state, *found[1:])
        if not found.residual <= tol:
            raise ConvergenceError(
                f"the residual is {found.residual:.1e} after {counted(found.iterations, 'step')}, "
                f"and tol is {tol:g}; {steering.advice(found.iterations == max_iterations)}. The "
                "last iterate is this error's .result",
                result,
            )
        steering.warn_if_doubtful(found, start, region)
        return result

    def fit(
        self,
        names: str | list[str],
        by: Any = None,
        *,
        time: TimeGrid,
        sensors: Mapping[str, Any] | None = None,
        totals: Mapping[str, Any] | None = None,
        beta: float = 0.0,
        tol: float | None = None,
        max_iterations: int | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Fit some parameters, so that the species match measurements.

        The parameters' own values are the first guess, and the fit multiplies them by positive
        factors. See `MetricGraph.fit` for the method.

        Parameters
        ----------
        names : str or list of str
            The parameters to fit.
        by : {"vertex", "edge"}, str, array or dictionary, optional
            Groups with factors of their own. By default each name has one factor.
        time : TimeGrid
            The time steps. Readings between two steps are compared with the interpolated state.
        sensors : dictionary, optional
            For each species, readings by vertex: a dictionary of series, or a data frame.
        totals : dictionary, optional
            For each species, readings of its sum over the graph, such as counts of cases.
        beta : float, default 0
            The weight of the cost ½ Σ log²(factor). With many factors, make it positive.
        tol, max_iterations : optional
            As in `MetricGraph.fit`.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Fit
            Its ``coefficients`` are the fitted parameters, and its ``state`` is a `SystemState`.
        """
        _check_settings(time, tol, max_iterations)
        if not (is_number(beta) and 0 <= beta < np.inf):
            raise ProblemError(f"beta must be a finite number, 0 or more, not {beta!r}")
        model = SystemModel(
            self, time, names, by, {"sensors": sensors, "totals": totals}, beta, tol
        )
        return calibrate(model, result_of, max_iterations, progress)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the data both as it was given and as plain values."""
        own = self._statement
        record = statement_record(own, None)
        return by_record(
            "system", graph=self.graph, record=record, given=pack((own.species, own.parameters))
        )

    def __repr__(self) -> str:
        own = self._statement
        place = (
            counted(own.space.n_nodes, "vertex", "vertices")
            if own.is_on_vertices
            else own.space.describe()
        )
        parameters = counted(len(self.parameters), "parameter")
        return f"<System: {', '.join(self.species)}; {parameters}; {place}>"


def system_on(
    graph: Graph,
    species: Mapping[str, Species],
    parameters: Mapping[str, Any] | None,
    on: str,
    contacts: Any,
    intervals: Data | None,
    h: Data | None = None,
    is_saved: bool = False,
) -> System:
    """Check the keywords of `MetricGraph.system`, and return the system."""
    check_choice("on", on, ("edges", "vertices"))
    topology = graph.topology
    if not (
        isinstance(species, Mapping)
        and species
        and all(isinstance(x, Species) for x in species.values())
    ):
        raise ProblemError(
            "species must be a dictionary of gp.Species, as in {'c': gp.Species('-c')}"
        )
    if not isinstance(parameters, Mapping | None):
        raise ProblemError("parameters must be a dictionary, as in {'b': 0.05}")
    if isinstance(intervals, str) and intervals == "exact":
        raise ProblemError("a system needs a mesh; give a number of intervals in place of 'exact'")
    if on == "edges" and contacts is not None:
        raise ProblemError(
            "contacts= applies only to a system at the vertices; give on='vertices', or leave out "
            "contacts="
        )
    if on == "vertices":
        if intervals is not None or h is not None:
            raise ProblemError("on='vertices' has no mesh; leave out intervals= and h=")
        for name, own in species.items():
            for given in own._data.keys() & {"capacity", "source"}:
                raise ProblemError(
                    f"the species {name!r} has {given}=, which applies only along edges; on the "
                    f"vertices, give {'storage' if given == 'capacity' else 'flux'}= instead"
                )
        intervals = None if topology.cells else 1
    space = space_on(topology, intervals, h, "lumped").meshed
    meetings = Contacts.read(contacts, topology) if on == "vertices" else None
    statement = Statement(
        space, dict(species), snapshot(parameters or {}), on == "vertices", meetings
    )
    system = System(graph, statement)
    if contacts is not None and not statement.rates.slots and not is_saved:
        warn(
            "no rate reads neighbours(...), so contacts= does not change the state; to weigh a "
            "species' movement, give it as its diffusion="
        )
    return system


@reads("system")
def read_system(graph: Graph, record: Mapping[str, Any], given: Packed = None) -> System:
    """Rebuild a system from its record, with its data as it was `given` if that can be read."""
    keywords = read_keywords(record, graph.topology)
    if own := unpack(given):
        keywords["species"], keywords["parameters"] = own
    return system_on(graph, **keywords, is_saved=True)


def _check_names(statement: Statement) -> None:
    """Refuse names that formulas cannot read, and formulas that cannot be read."""
    for kind, names in ("species", statement.species), ("parameter", statement.parameters):
        for name in names:
            if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
                raise ProblemError(
                    f"a formula cannot read the {kind} {name!r}; name it with a plain word"
                )
            if name in _RESERVED or (kind == "parameter" and name in statement.species):
                raise ProblemError(
                    f"the name of the {kind} {name!r} has a meaning already; choose another"
                )
    statement.rates  # noqa: B018
    if definitions := statement.scope.definitions:
        formulas_in(
            statement.scope, tuple((f"the parameter {name!r}", name) for name, _ in definitions)
        )


def _check_settings(time: Any, tol: Any, max_iterations: Any = None) -> None:
    if not isinstance(time, TimeGrid):
        raise ProblemError(f"time must be a gp.TimeGrid(end, steps), not {time!r:.60}")
    if time.periodic:
        raise ProblemError(
            "a system starts from its initial values; leave out periodic=, and run several periods"
        )
    if tol is not None and not (is_number(tol) and 1e-13 <= tol < 1):
        raise ProblemError(f"tol must be a number from 1e-13 to below 1, not {tol!r}")
    if max_iterations is not None and not (is_integer(max_iterations) and max_iterations >= 1):
        raise ProblemError(
            f"max_iterations must be a whole number, 1 or more, not {max_iterations!r}"
        )
