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


class Problems(ABC):
    """The methods of `MetricGraph` that need a mesh."""

    @property
    @abstractmethod
    def topology(self) -> Topology: ...

    def extended(
        self, intervals: Data | None = None, *, h: Data | None = None, mass: str = "consistent"
    ) -> ExtendedGraph:
        """Return the graph with its edges cut into intervals, and its finite element matrices.

        Parameters
        ----------
        intervals
            The number of equal intervals on each edge, or one number per edge; 16 by default.
        h
            The greatest length of an interval, as an alternative to `intervals`.
        mass : {"consistent", "lumped"}
            Whether the mass matrices are diagonal.

        Returns
        -------
        ExtendedGraph
        """
        space = self._meshed(intervals, h, mass)
        if not isinstance(space, ExtendedGraph):
            raise ProblemError(
                "extended cuts the edges of a network, and this graph has cells; its matrices are "
                "G.stiffness and G.mass"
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
        """Return data as a `Field`, interpolated or given as values in the order of `Field.values`.

        Where the edges at a vertex disagree, the vertex takes the mean of their values.

        Parameters
        ----------
        data : Data
            As in `solve`, or an array like `Field.values`.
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

    @spelled_out(EquationKeywords)
    def solve(
        self,
        source: Data = 0.0,
        *,
        time: TimeGrid | None = None,
        record: Any = None,
        **keywords: Unpack[EquationKeywords],
    ) -> Field:
        """Solve −div(diffusion ∇y) + potential y = source, with y continuous at the vertices.

        Parameters
        ----------
        source : Data, default 0
            Like all data, it is a number, one value per edge, an attribute's name, a dictionary or
            Series by label, a `Field`, or a vectorized function of one argument with the arrays x,
            y, z, edge, s (arc length) and length.
        time : TimeGrid, optional
            Adds ∂y/∂t to the equation. Any data may then read ``p.t``, or have a row for each step.
        record : labels, optional
            The vertices whose history is kept. Elsewhere, only the final state is kept.
        **keywords

        Returns
        -------
        Field or TimeField
            The state; with `time`, at all of its times.

        Examples
        --------
        >>> import graphpde as gp
        >>> G = gp.MetricGraph.from_edges([("depot", "a"), ("a", "b")])
        >>> G.solve(source=1.0, dirichlet={"depot": 0.0}).at_vertices()
        array([0. , 1.5, 2. ])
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
        """Return the lowest eigenvalues of −(diffusion y')' + potential y, with orthonormal modes.

        They solve K y = λ M y. The mass matrix M includes the `capacity` and the `storage`, and
        also gives the inner product. A repeated eigenvalue is listed as often as it occurs.

        Parameters
        ----------
        count : int
            How many to find.
        diffusion : Data
            As in `solve`.
        potential : Data
            As in `solve`.
        capacity, storage : Data, default 1 and 0
            As in `solve`.
        inertia, point_mass : Data, optional
            For an undamped wave, these replace `capacity` and `storage`. An eigenvalue is then a
            squared angular frequency.
        dirichlet : Data
            As in `solve`, with the value 0.
        robin : Data
            As in `solve`.
        intervals : int, one for each edge, or "exact", default 16
            The number of equal intervals on each edge of a network. ``"exact"`` gives the spectrum
            of the continuous problem, for data that is constant on each edge.
        h : float or one for each edge, optional
            The greatest length of an interval, as an alternative to `intervals`.
        mass : {"consistent", "lumped"}
            Whether the mass matrices are diagonal.

        Returns
        -------
        values : ndarray
            The eigenvalues, from the lowest.
        modes : list of Field
            Their eigenfunctions.

        Examples
        --------
        >>> import graphpde as gp
        >>> import numpy as np
        >>> values, modes = gp.datasets.star(3).eigenmodes(4, dirichlet=0, intervals=256)
        >>> (values / np.pi**2).round(3)
        array([0.25, 1.  , 1.  , 2.25])
        """
        space = space_on(self.topology, intervals, h, mass)
        conditions = Conditions.of(space, sample_conditions(space, dirichlet, robin, None))
        if inertia is not None and (capacity is not None or storage is not None):
            raise ProblemError(
                "beside inertia=, capacity= and storage= are damping, and the modes are those "
                "without it; leave them out"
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

    @spelled_out(ProblemKeywords)
    def control_problem(self, kind: str, **keywords: Unpack[ProblemKeywords]) -> ControlProblem:
        """State a control problem without solving it.

        Parameters
        ----------
        kind : {"dirichlet", "neumann", "distributed"}
            See `dirichlet_control`, `neumann_control` and `distributed_control`.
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
        """
        return ControlProblem(self, kind, keywords)

    @spelled_out(ControlKeywords)
    def dirichlet_control(
        self, beta: float, **keywords: Unpack[ControlKeywords]
    ) -> ControlResult[ControlProblem]:
        """Choose the values u at some vertices that minimize ½‖y − target‖² + ½ beta ‖u‖².

        Parameters
        ----------
        beta : float
            The weight of the control's cost ½‖u‖².
        **keywords

        Returns
        -------
        ControlResult

        Examples
        --------
        >>> import graphpde as gp
        >>> r = gp.datasets.star(3).dirichlet_control(beta=1e-2, potential=1, bounds=(0, 1.2))
        >>> r.controls, r.control
        ((1, 2, 3), array([1.2, 1.2, 1.2]))
        """
        return ControlProblem(self, "dirichlet", {"beta": beta, **keywords}).solve()

    @spelled_out(ControlKeywords)
    def neumann_control(
        self, beta: float, **keywords: Unpack[ControlKeywords]
    ) -> ControlResult[ControlProblem]:
        """Choose the inflow u at some vertices, or through a part of the boundary.

        There, diffusion ∂y/∂n + robin y = flux + u. With potential 0 and no fixed value, the inflow
        must balance the source, and the state's additive constant is optimized together with the
        control.

        Parameters
        ----------
        beta : float
            The weight of the control's cost ½‖u‖².
        **keywords

        Returns
        -------
        ControlResult

        Examples
        --------
        >>> import graphpde as gp
        >>> r = gp.datasets.star(4).neumann_control(beta=1e-2, source=-1.0)
        >>> r.control
        array([1., 1., 1., 1.])
        """
        return ControlProblem(self, "neumann", {"beta": beta, **keywords}).solve()

    @spelled_out(ControlKeywords)
    def distributed_control(
        self, beta: float, **keywords: Unpack[ControlKeywords]
    ) -> ControlResult[ControlProblem]:
        """Choose a source u, everywhere or on the region `controls`.

        The region may also be given as labels, which select everything between those vertices, or
        on a network as a list of edges.

        Parameters
        ----------
        beta : float
            The weight of the control's cost ½‖u‖².
        **keywords

        Returns
        -------
        ControlResult

        Examples
        --------
        >>> import graphpde as gp
        >>> import numpy as np
        >>> S = gp.GridGraph((33, 33))
        >>> hill = lambda p: np.sin(np.pi * p.x) * np.sin(np.pi * p.y)
        >>> r = S.distributed_control(beta=1e-4, target=hill, dirichlet=0)
        >>> round(r.control.at([0.5, 0.5]), 3)
        19.013
        """
        return ControlProblem(self, "distributed", {"beta": beta, **keywords}).solve()

    @spelled_out(ControlKeywords, without=("sparsity", "inputs"))
    def place_controls(
        self, k: int, beta: float, kind: str = "neumann", **keywords: Unpack[ControlKeywords]
    ) -> ControlResult[ControlProblem]:
        """Choose `k` vertices to control, and solve the problem with those alone.

        Vertices are added one by one, and then exchanged for better ones, so the choice need not be
        optimal. It is optimal if there are few possible choices, and for a linear programme with
        few candidates.

        Parameters
        ----------
        k : int
            How many to choose. The candidates are `controls`, here by default all vertices that
            are not fixed.
        beta : float
            The weight of the control's cost ½‖u‖².
        kind : {"neumann", "dirichlet"}
            Whether the controls are inflows or values.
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
        """
        return place_controls(self, k, kind, {"beta": beta, **keywords})

    @spelled_out(MisfitKeywords)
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
        """Find positive factors on some coefficients, so that the state matches measurements.

        The factors minimize the misfit plus ½ beta Σ log²(factor). The coefficients that you give
        are the first guess, and there is no `target` unless you give one.

        Parameters
        ----------
        names : list of {"diffusion", "potential", "capacity", "robin"}
            The coefficients to fit.
        by : str, array or dictionary, optional
            Groups with factors of their own: an attribute, or a group for each edge or cell.
            ``"edge"`` or ``"cell"`` puts each in its own. By default each name has one factor.
        beta : float, default 0
            The weight of the cost of a factor's distance from 1. With many factors, make it
            positive.
        tol : float, optional
            The fit stops when the next step promises to lower the objective by less than this
            fraction: by default 1e-8, and 1e-6 for more than 40 factors.
        max_iterations : int, optional
            A limit for the optimizer's steps.
        **keywords

        Returns
        -------
        Fit

        Examples
        --------
        >>> import graphpde as gp
        >>> G = gp.MetricGraph.from_edges([("well", "a"), ("a", "b")])
        >>> readings = {"a": 0.41, "b": 0.27}
        >>> f = G.fit(["potential"], sensors=readings, potential=2.0, dirichlet={"well": 1.0})
        >>> round(f.factors["potential"], 2)
        0.5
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
        """State a system of species, such as an epidemic, a nerve or a chemical reaction.

        Parameters
        ----------
        species : dictionary of Species
            The species by name. Formulas read them by these names.
        parameters : dictionary, optional
            Each is data in any form, which may change in time; or a formula, which names a part of
            the rates.
        on : {"edges", "vertices"}
            Whether the species live along the edges or in the cells, or at the vertices alone. On
            the vertices, a formula may read ``neighbours(X)``, the sum of X over a vertex's
            contacts, and ``diffusion`` gives the graph Laplacian.
        contacts : Data, graph or sparse matrix, optional
            The weights of ``neighbours``; by default 1 along each edge, both ways. Give data for
            the edges, or a networkx or igraph graph whose arcs and ``weight`` count, or its matrix.
        intervals : int or one for each edge, default 16
            The number of equal intervals on each edge of a network.
        h : float or one for each edge, optional
            The greatest length of an interval, as an alternative to `intervals`.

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
        """
        return system_on(self, species, parameters, on, contacts, intervals, h)

    def _meshed(self, intervals: Any, h: Any, mass: str = "consistent") -> Space:
        if isinstance(space := space_on(self.topology, intervals, h, mass), ExactSpace):
            raise ProblemError("this needs a mesh; give a number of intervals in place of 'exact'")
        return space
