"""The equations and control problems that can be posed on any graph."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack, overload

from graphpde.control import ControlProblem, ControlResult
from graphpde.control.fitting.calibration import fit
from graphpde.control.fitting.result import Fit
from graphpde.control.keywords import (
    ControlKeywords,
    EquationKeywords,
    MisfitKeywords,
    ProblemKeywords,
)
from graphpde.control.placement.choice import place_controls
from graphpde.control.signatures import spelled_out, with_defaults
from graphpde.equations.conditions import Conditions, sample_conditions
from graphpde.equations.eigenmodes import eigenmodes
from graphpde.equations.nodes import Actuator
from graphpde.equations.statement import (
    equation_for,
    read_data,
    recorded_vertices,
    warn_of_idle_terms,
)
from graphpde.fields import Field, TimeField
from graphpde.spaces import ExtendedGraph, Space, space_on
from graphpde.spaces.data.labelled import arranged
from graphpde.spaces.data.terms import sample_terms
from graphpde.spaces.data.time import TimeGrid, at_step, check_time, in_time
from graphpde.spaces.data.timetables import match_tables
from graphpde.spaces.data.types import Data
from graphpde.spaces.network.exact import ExactSpace
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.systems import Species, System
from graphpde.systems.system import system_on
from graphpde.topology import Topology

# The keywords that help() shows first. The rest follow under "Other Parameters".
_MAIN_OF_SOLVE = ("diffusion", "potential", "dirichlet", "flux", "initial", "intervals")
_MAIN_OF_CONTROL = ("target", "bounds", "diffusion", "potential", "source", "dirichlet", "time")
_MAIN_OF_FIT = ("sensors", "diffusion", "potential", "source", "dirichlet", "flux", "time")


class Problems(ABC):
    """The methods of `MetricGraph` that need a mesh."""

    @property
    @abstractmethod
    def topology(self) -> Topology: ...

    def extended(
        self, intervals: Data | None = None, *, h: Data | None = None, mass: str = "consistent"
    ) -> ExtendedGraph:
        """Return the mesh of a network, with its finite element matrices.

        Parameters
        ----------
        intervals : int or one for each edge, default 16
            The number of equal intervals on each edge.
        h : float or one for each edge, optional
            The greatest length of an interval, as an alternative to `intervals`.
        mass : {"consistent", "lumped"}
            The kind of mass matrix. A lumped one is diagonal.

        Returns
        -------
        ExtendedGraph
        """
        space = self._meshed(intervals, h, mass)
        if not isinstance(space, ExtendedGraph):
            raise ProblemError(
                "extended() subdivides the edges of a network, and this graph has cells; its "
                "matrices are G.stiffness and G.mass"
            )
        return space

    @overload
    def field(
        self, data: Data, *, intervals: Data | None = None, h: Data | None = None, time: None = None
    ) -> Field: ...

    @overload
    def field(
        self, data: Data, *, intervals: Data | None = None, h: Data | None = None, time: TimeGrid
    ) -> TimeField: ...

    def field(
        self,
        data: Data,
        *,
        intervals: Data | None = None,
        h: Data | None = None,
        time: TimeGrid | None = None,
    ) -> Field:
        """Turn data into a `Field`, which you can plot, integrate or evaluate.

        The data is interpolated on the mesh. Where the edges at a vertex disagree, the vertex takes
        the mean of their values.

        Parameters
        ----------
        data : Data
            Data in any form that `solve` takes, or an array in the order of `Field.values`.
        intervals : int or one for each edge, default 16
            The number of equal intervals on each edge of a network.
        h : float or one for each edge, optional
            The greatest length of an interval, as an alternative to `intervals`.
        time : TimeGrid, optional
            The times at which to sample time-dependent data.

        Returns
        -------
        Field or TimeField
        """
        space = self._meshed(intervals, h)
        data = arranged(match_tables({"data": data}, time)["data"], "data", self.topology)
        frames = in_time(data, "data", check_time(time), lambda x: Field(space.meshed.field(x)), 0)
        if time is None:
            return frames[0]
        return TimeField(time.times, [at_step(frames, k, time) for k in range(time.steps + 1)])

    @overload
    def solve(
        self, source: Data = 0.0, *, time: None = None, **keywords: Unpack[EquationKeywords]
    ) -> Field: ...

    @overload
    def solve(
        self,
        source: Data = 0.0,
        *,
        time: TimeGrid,
        record: Any = None,
        **keywords: Unpack[EquationKeywords],
    ) -> TimeField: ...

    @spelled_out(EquationKeywords, _MAIN_OF_SOLVE)
    def solve(
        self,
        source: Data = 0.0,
        *,
        time: TimeGrid | None = None,
        record: Any = None,
        **keywords: Unpack[EquationKeywords],
    ) -> Field:
        """Solve a partial differential equation on the graph, and return its solution y.

        The basic equation is −div(diffusion ∇y) + potential y = source. On a network, y is
        continuous at the vertices, and what flows into a vertex flows out of it.

        An argument of the type Data can be a number, one value per edge, the name of an attribute,
        a dictionary or Series by label, a `Field`, or a vectorized function such as
        ``lambda p: p.x``. The function's argument has the arrays ``p.x``, ``p.y``, ``p.z``,
        ``p.edge``, ``p.s`` (the distance along the edge) and ``p.length``.

        Parameters
        ----------
        source : Data, default 0
            What is added along the edges or in the cells: the right-hand side of the equation.
        time : TimeGrid, optional
            The time steps of a time-dependent problem. They add ∂y/∂t to the equation. Data may
            then depend on ``p.t``, or have a row for each step.
        **keywords

        Returns
        -------
        Field or TimeField
            The solution. With `time`, it is a `TimeField` that has the solution at all times.

        Examples
        --------
        >>> import graphpde as gp
        >>> G = gp.MetricGraph.from_edges([("depot", "a"), ("a", "b")])
        >>> G.solve(source=1.0, dirichlet={"depot": 0.0}).at_vertices()
        array([0. , 1.5, 2. ])

        Other Parameters
        ----------------
        **others
        record : labels, optional
            Keep the history of only these vertices, to save memory. Elsewhere, only the final state
            is kept.
        """
        given = with_defaults(EquationKeywords, keywords)
        given = match_tables(given | {"source": source, "time": time, "record": record}, time)
        space = space_on(self.topology, given["intervals"], given["h"], given["mass"])
        actuator = Actuator.none(space)
        data = read_data(space, given, actuator, is_kept=record is None)
        vertices = recorded_vertices(record, space, data.time)
        equation = equation_for(data, actuator, record=vertices)
        warn_of_idle_terms(given)
        return equation.solve(given["progress"])

    def eigenmodes(
        self,
        count: int = 6,
        *,
        diffusion: Data = 1.0,
        potential: Data = 0.0,
        capacity: Data | None = None,
        storage: Data | None = None,
        inertia: Data | None = None,
        point_mass: Data | None = None,
        dirichlet: Data | None = None,
        robin: Data = 0.0,
        intervals: Data | None = None,
        h: Data | None = None,
        mass: str = "consistent",
    ) -> tuple[Array, list[Field]]:
        """Return the lowest eigenvalues and eigenfunctions of −div(diffusion ∇y) + potential y.

        They solve K y = λ M y, where K is the stiffness matrix and M is the mass matrix. M includes
        `capacity` and `storage`, and the eigenfunctions are orthonormal with respect to M. A
        repeated eigenvalue is listed as often as it occurs. See `solve` for the forms of Data.

        Parameters
        ----------
        count : int, default 6
            The number of eigenvalues to find.
        diffusion : Data, default 1
            The coefficient in −div(diffusion ∇y).
        potential : Data, default 0
            The coefficient in the term potential y.
        dirichlet : Data, optional
            Where the eigenfunctions are 0: ``{label: 0}`` for some vertices, or 0 for the whole
            boundary.
        intervals : int, one for each edge, or "exact", default 16
            The number of equal mesh intervals on each edge of a network. ``"exact"`` gives the
            spectrum of the continuous problem, for data that is constant on each edge.

        Returns
        -------
        values : ndarray
            The eigenvalues, in increasing order.
        modes : list of Field
            Their eigenfunctions.

        Examples
        --------
        >>> import graphpde as gp
        >>> import numpy as np
        >>> values, modes = gp.datasets.star(3).eigenmodes(4, dirichlet=0, intervals=256)
        >>> (values / np.pi**2).round(3)
        array([0.25, 1.  , 1.  , 2.25])

        Other Parameters
        ----------------
        robin : Data, default 0
            The coefficient in the condition Σ diffusion ∂y/∂n + robin y = 0 at vertices.
        capacity : Data, default 1
            The weight of the edges or cells in M.
        storage : Data, default 0
            The weight of the vertices in M.
        inertia, point_mass : Data, optional
            For an undamped wave, these replace `capacity` and `storage`. An eigenvalue is then a
            squared angular frequency.
        h : float or one for each edge, optional
            The greatest length of a mesh interval, instead of `intervals`.
        mass : {"consistent", "lumped"}, default "consistent"
            The kind of mass matrix. A lumped one is diagonal.
        """
        space = space_on(self.topology, intervals, h, mass)
        conditions = Conditions.of(space, sample_conditions(space, dirichlet, robin, None))
        if inertia is not None and (capacity is not None or storage is not None):
            raise ProblemError(
                "with inertia=, the keywords capacity= and storage= are damping, and eigenmodes "
                "finds only undamped modes; leave out capacity= and storage="
            )
        terms = sample_terms(
            space,
            diffusion=diffusion,
            potential=potential,
            capacity=capacity,
            storage=storage,
            inertia=inertia,
            point_mass=point_mass,
        )
        if inertia is not None:
            terms = replace(
                terms,
                capacity=terms.inertia,
                storage=terms.point_mass,
                inertia=None,
                point_mass=None,
            )
        return eigenmodes(space, terms, conditions, count)

    @spelled_out(ProblemKeywords, ("beta", "controls", *_MAIN_OF_CONTROL))
    def control_problem(self, kind: str, **keywords: Unpack[ProblemKeywords]) -> ControlProblem:
        """Set up a control problem without solving it.

        Use the problem to evaluate your own controls, to get its matrices, or to solve it many
        times with `graphpde.sweep`. See `solve` for the equation and the forms of Data.

        Parameters
        ----------
        kind : {"dirichlet", "neumann", "distributed"}
            Whether the control is a value at vertices, an inflow at vertices, or a source. The
            method `dirichlet_control`, `neumann_control` or `distributed_control` says which
            keywords that kind takes.
        **keywords

        Returns
        -------
        ControlProblem

        Examples
        --------
        >>> import graphpde as gp
        >>> P = gp.datasets.star(3).control_problem("dirichlet", beta=1.0)
        >>> P.objective([1.0, 1.0, 1.0])
        1.5

        Other Parameters
        ----------------
        **others
        """
        return ControlProblem(self, kind, keywords)

    @spelled_out(ControlKeywords, _MAIN_OF_CONTROL, without=("inputs", "discretization", "refine"))
    def dirichlet_control(
        self, beta: float, **keywords: Unpack[ControlKeywords]
    ) -> ControlResult[ControlProblem]:
        """Find the best values to set at some vertices, so that the state comes close to a target.

        The values u minimize ½‖y − target‖² + ½ beta ‖u‖². The state y solves −div(diffusion ∇y) +
        potential y = source, and equals u at the controlled vertices. See `solve` for the forms of
        Data.

        Parameters
        ----------
        beta : float
            The weight of the control's cost ½‖u‖². A smaller beta follows the target more closely.
        controls : Region, default ``G.boundary``
            The controlled vertices: labels, a function that is true at them, or on a grid or mesh
            the names of sides.
        **keywords

        Returns
        -------
        ControlResult
            Its ``control`` has the optimal values, and its ``state`` is the resulting y.

        Examples
        --------
        >>> import graphpde as gp
        >>> r = gp.datasets.star(3).dirichlet_control(beta=1e-2, potential=1, bounds=(0, 1.2))
        >>> r.controls, r.control
        ((1, 2, 3), array([1.2, 1.2, 1.2]))

        Other Parameters
        ----------------
        **others
        """
        return ControlProblem(self, "dirichlet", {"beta": beta, **keywords}).solve()

    @spelled_out(ControlKeywords, _MAIN_OF_CONTROL, without=("refine",))
    def neumann_control(
        self, beta: float, **keywords: Unpack[ControlKeywords]
    ) -> ControlResult[ControlProblem]:
        """Find the best inflows at some vertices, so that the state comes close to a target.

        The inflows u minimize ½‖y − target‖² + ½ beta ‖u‖². The state y solves −div(diffusion ∇y) +
        potential y = source, and u is added to `flux` at the controlled vertices. See `solve` for
        the forms of Data.

        With potential 0 and no fixed value, the inflows must balance the source. The equation then
        leaves a constant in y open, and that constant is optimized too.

        Parameters
        ----------
        beta : float
            The weight of the control's cost ½‖u‖². A smaller beta follows the target more closely.
        controls : Region, default ``G.boundary``
            The controlled vertices: labels, a function that is true at them, or on a grid or mesh
            the names of sides.
        **keywords

        Returns
        -------
        ControlResult
            Its ``control`` has the optimal inflows, and its ``state`` is the resulting y.

        Examples
        --------
        >>> import graphpde as gp
        >>> r = gp.datasets.star(4).neumann_control(beta=1e-2, source=-1.0)
        >>> r.control
        array([1., 1., 1., 1.])

        Other Parameters
        ----------------
        **others
        discretization : {"nodal", "variational"}, default "nodal"
            How the control is represented. A nodal control has values at the nodes of the mesh. A
            variational control is computed from the adjoint, and needs the sides of a grid or mesh.
        """
        return ControlProblem(self, "neumann", {"beta": beta, **keywords}).solve()

    @spelled_out(ControlKeywords, _MAIN_OF_CONTROL)
    def distributed_control(
        self, beta: float, **keywords: Unpack[ControlKeywords]
    ) -> ControlResult[ControlProblem]:
        """Find the best source along the edges or in the cells, so that the state nears a target.

        The source u minimizes ½‖y − target‖² + ½ beta ‖u‖². The state y solves −div(diffusion ∇y) +
        potential y = source + u. See `solve` for the forms of Data.

        Parameters
        ----------
        beta : float
            The weight of the control's cost ½‖u‖². A smaller beta follows the target more closely.
        controls : Region, default the whole graph
            Where the control acts: a function that is true there, a list of edges of a network, or
            vertex labels, which select everything between those vertices.
        **keywords

        Returns
        -------
        ControlResult
            Its ``control`` is the optimal source, and its ``state`` is the resulting y.

        Examples
        --------
        >>> import graphpde as gp
        >>> import numpy as np
        >>> S = gp.GridGraph((33, 33))
        >>> hill = lambda p: np.sin(np.pi * p.x) * np.sin(np.pi * p.y)
        >>> r = S.distributed_control(beta=1e-4, target=hill, dirichlet=0)
        >>> round(r.control.at([0.5, 0.5]), 3)
        19.013

        Other Parameters
        ----------------
        **others
        """
        return ControlProblem(self, "distributed", {"beta": beta, **keywords}).solve()

    @spelled_out(
        ControlKeywords,
        ("sensors", *_MAIN_OF_CONTROL),
        without=("sparsity", "inputs", "regularization", "discretization", "refine"),
    )
    def place_controls(
        self, k: int, beta: float, kind: str = "neumann", **keywords: Unpack[ControlKeywords]
    ) -> ControlResult[ControlProblem]:
        """Choose the `k` best vertices to control, and find the optimal control at them.

        The objective is that of `neumann_control` or `dirichlet_control`. With `sensors`, this
        method locates the sources that explain your measurements. See `solve` for the forms of
        Data.

        The search adds vertices one by one, and then exchanges them for better ones, so it may miss
        the best choice. The choice is optimal if there are at most 60 possible choices, and for a
        linear programme with few candidates.

        Parameters
        ----------
        k : int
            The number of vertices to choose.
        beta : float
            The weight of the control's cost ½‖u‖². A smaller beta follows the target more closely.
        kind : {"neumann", "dirichlet"}, default "neumann"
            Whether the controls are inflows or values.
        controls : Region, default all vertices that are not fixed
            The candidates to choose from.
        **keywords

        Returns
        -------
        ControlResult
            Its ``controls`` are the chosen vertices. Its ``runners_up`` are the next best choices,
            with their objectives.

        Examples
        --------
        >>> import graphpde as gp
        >>> path = gp.MetricGraph.from_edges(zip(range(20), range(1, 21)))
        >>> hill = lambda p: abs(p.edge - 4.5) < 2
        >>> path.place_controls(1, beta=1e-3, potential=1, target=hill).controls
        (5,)

        Other Parameters
        ----------------
        **others
        """
        return place_controls(self, k, kind, {"beta": beta, **keywords})

    @spelled_out(MisfitKeywords, _MAIN_OF_FIT, defaults={"target": None})
    def fit(
        self,
        names: str | Sequence[str],
        by: Any = None,
        beta: float = 0.0,
        *,
        tol: float | None = None,
        max_iterations: int | None = None,
        **keywords: Unpack[MisfitKeywords],
    ) -> Fit:
        """Fit coefficients of the equation, so that its solution matches measurements.

        The coefficients that you give are the first guess. The fit multiplies them by positive
        factors, which minimize the misfit plus ½ beta Σ log²(factor). See `solve` for the equation
        and the forms of Data.

        Parameters
        ----------
        names : str or list of {"diffusion", "potential", "capacity", "robin"}
            The coefficients to fit.
        by : str, array or dictionary, optional
            Groups that each get their own factor: the name of an attribute, or a group for each
            edge or cell. ``"edge"`` or ``"cell"`` gives every edge or cell its own factor. By
            default, each coefficient has one factor.
        beta : float, default 0
            The weight of the regularization, which pulls the factors towards 1. Make it positive if
            there are many factors.
        **keywords

        Returns
        -------
        Fit
            Its ``factors`` are the fitted factors, and its ``coefficients`` are the guesses times
            those factors.

        Examples
        --------
        >>> import graphpde as gp
        >>> G = gp.MetricGraph.from_edges([("well", "a"), ("a", "b")])
        >>> readings = {"a": 0.41, "b": 0.27}
        >>> f = G.fit(["potential"], sensors=readings, potential=2.0, dirichlet={"well": 1.0})
        >>> round(f.factors["potential"], 2)
        0.5

        Other Parameters
        ----------------
        target : Data, optional
            A measured state on the whole graph, to match instead of `sensors` or together with
            them.
        **others
        final_weight : float, default 1
            The weight of the misfits of `final` and `final_velocity`.
        tol : float, optional
            The fit stops when the next step would lower the objective by less than this fraction.
            The default is 1e-8, or 1e-6 for more than 40 factors.
        max_iterations : int, optional
            A limit on the optimizer's steps.
        """
        with_defaults(MisfitKeywords, keywords)
        settings = {"beta": beta, "max_iterations": max_iterations} | (
            {} if tol is None else {"tol": tol}
        )
        return fit(self.topology, names, by, {**keywords, **settings})

    def system(
        self,
        species: Mapping[str, Species],
        parameters: Mapping[str, Any] | None = None,
        *,
        on: str = "edges",
        contacts: Any = None,
        intervals: Data | None = None,
        h: Data | None = None,
    ) -> System:
        """Set up a system of interacting species, such as an epidemic or a chemical reaction.

        Each species has a formula for its local rate of change, and may also move through the
        graph. Use the methods of the `System` to simulate, control or fit it.

        Parameters
        ----------
        species : dictionary of Species
            The species by name. Formulas refer to them by these names.
        parameters : dictionary, optional
            The other names in the formulas. Each value is data in any form that `solve` takes, and
            may change in time. A value may also be a formula, which gives a name to a part of the
            rates.
        on : {"edges", "vertices"}, default "edges"
            Where the species live: along the edges (or in the cells), or only at the vertices. At
            the vertices, ``diffusion`` gives the graph Laplacian, and a formula may use
            ``neighbours(X)``, the sum of X over the contacts of a vertex.

        Returns
        -------
        System

        Examples
        --------
        >>> import graphpde as gp
        >>> growth = {"x": gp.Species("r*x*(1 - x)", initial=0.1)}
        >>> logistic = gp.datasets.star(3).system(growth, {"r": 1.0}, on="vertices")
        >>> logistic.solve(gp.TimeGrid(1, 1), tol=1e-6)["x"][-1].at_vertices().round(3)
        array([0.232, 0.232, 0.232, 0.232])

        Other Parameters
        ----------------
        contacts : Data, graph or sparse matrix, optional
            The weights in ``neighbours``: data for the edges, a networkx or igraph graph (whose
            directions and attribute ``weight`` are used), or an adjacency matrix. By default, each
            edge has the weight 1 in both directions.
        intervals : int or one for each edge, default 16
            The number of equal mesh intervals on each edge of a network.
        h : float or one for each edge, optional
            The greatest length of a mesh interval, instead of `intervals`.
        """
        return system_on(self, species, parameters, on, contacts, intervals, h)

    def _meshed(self, intervals: Any, h: Any, mass: str = "consistent") -> Space:
        if isinstance(space := space_on(self.topology, intervals, h, mass), ExactSpace):
            raise ProblemError("this needs a mesh; give a number of intervals in place of 'exact'")
        return space
