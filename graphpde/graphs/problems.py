"""The equations and control problems that can be posed on any graph."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.control import ControlProblem, ControlResult
from graphpde.control.placement import place_controls
from graphpde.equations.conditions import Conditions
from graphpde.equations.eigenmodes import eigenmodes
from graphpde.equations.statement import semilinear, state_equation
from graphpde.errors import ProblemError
from graphpde.fields import Field, TimeField
from graphpde.spaces import ExtendedGraph, Space, space_on
from graphpde.spaces.exact import ExactSpace
from graphpde.spaces.labelled import arranged
from graphpde.spaces.system import sample_terms
from graphpde.spaces.time import TimeGrid, at_step, check_time, in_time
from graphpde.topology import Topology


class Problems(ABC):
    """The methods of `MetricGraph` that need a mesh."""

    @property
    @abstractmethod
    def topology(self) -> Topology: ...

    def extended(
        self, intervals: Any = None, *, h: Any = None, mass: str = "consistent"
    ) -> ExtendedGraph:
        """The graph with its edges cut into intervals, and its finite element matrices.

        Parameters
        ----------
        intervals
            The number of equal intervals on each edge, or one number per edge; 16 by default.
        h
            In place of that, the greatest length of an interval.
        mass : {"consistent", "lumped"}
        """
        space = self._meshed(intervals, h, mass)
        if not isinstance(space, ExtendedGraph):
            raise ProblemError(
                "extended cuts the edges of a network, and this graph has cells; its matrices are "
                "G.stiffness and G.mass"
            )
        return space

    def field(
        self, data: Any, *, intervals: Any = None, h: Any = None, time: TimeGrid | None = None
    ) -> Field:
        """Interpolate data, or take the values at all nodes, in the order of `Field.values`.

        Where its edges disagree, a vertex takes the mean of their values.
        """
        space = self._meshed(intervals, h)
        data = arranged(data, "data", self.topology)
        frames = in_time(data, "data", check_time(time), lambda x: Field(space.field(x)), 0)
        if time is None:
            return frames[0]
        return TimeField(time.times, [at_step(frames, k, time) for k in range(time.steps + 1)])

    def solve(
        self,
        source: Any = 0.0,
        *,
        diffusion: Any = 1.0,
        advection: Any = None,
        potential: Any = 0.0,
        reaction: Any = None,
        boundary_reaction: Any = None,
        dirichlet: Any = None,
        robin: Any = 0.0,
        flux: Any = 0.0,
        time: TimeGrid | None = None,
        initial: Any = 0.0,
        intervals: Any = None,
        h: Any = None,
        mass: str = "consistent",
        progress: bool | None = None,
    ) -> Field:
        """Solve −(diffusion y')' + potential y = source, with y continuous at the vertices.

        Parameters
        ----------
        source, diffusion, potential : data
            A number, one value per edge, the name of an edge attribute, a `Field`, or a vectorized
            function of one argument with the arrays x, y, z, edge, s (arc length) and length.
        advection
            A wind w, which adds w · ∇y: a signed speed along each edge, or a vector on cells.
        reaction, boundary_reaction
            A term R(y) inside, or in the boundary condition: a numpy polynomial, or a function
            with its two derivatives.
        dirichlet
            Fixed values: a dictionary by label, or data on the boundary.
        robin, flux
            At every other vertex, Σ diffusion ∂y/∂n + robin y = flux, so a positive flux flows
            in. Each is a dictionary by label, or data on the rest of the boundary.
        time, initial
            With a `TimeGrid`, the equation gains ∂y/∂t and starts from the data `initial`, and the
            result is a `TimeField`. `source`, `dirichlet` and `flux` may then read ``p.t``, or
            have a row for each step.
        progress
            Whether to show a bar. By default, on a terminal or notebook once work takes seconds.
        intervals, h, mass
            As in `extended`. ``intervals="exact"`` solves the continuous problem, for data that is
            constant on each edge.

        Examples
        --------
        >>> import graphpde as gp
        >>> G = gp.MetricGraph.from_edges([("depot", "a"), ("a", "b")])
        >>> G.solve(source=1.0, dirichlet={"depot": 0.0}).at_vertices()
        array([0. , 1.5, 2. ])
        """
        equation = state_equation(
            space_on(self.topology, intervals, h, mass),
            source=source,
            diffusion=diffusion,
            potential=potential,
            dirichlet=dirichlet,
            robin=robin,
            flux=flux,
            time=time,
            initial=initial,
            advection=advection,
            reacts=reaction is not None or boundary_reaction is not None,
        )
        if nonlinear := semilinear(equation, reaction, boundary_reaction):
            return nonlinear.linearized(nonlinear.solve(np.empty(0), None, progress)).state(
                np.empty(0)
            )
        return equation.state(np.empty(0), progress)

    def eigenmodes(
        self,
        count: int = 6,
        *,
        diffusion: Any = 1.0,
        potential: Any = 0.0,
        dirichlet: Any = None,
        robin: Any = 0.0,
        intervals: Any = None,
        h: Any = None,
        mass: str = "consistent",
    ) -> tuple[Array, list[Field]]:
        """The lowest eigenvalues of −(diffusion y')' + potential y, and their orthonormal modes.

        The keywords are those of `solve`. A repeated eigenvalue is listed as often as it occurs.

        Examples
        --------
        >>> import graphpde as gp
        >>> values, modes = gp.datasets.star(3).eigenmodes(4, dirichlet=0, intervals=256)
        >>> (values / np.pi**2).round(3)
        array([0.25, 1.  , 1.  , 2.25])
        """
        space = self._meshed(intervals, h, mass)
        conditions = Conditions.read(space, dirichlet, robin, None)
        return eigenmodes(space, sample_terms(space, diffusion, potential), conditions, count)

    def control_problem(self, kind: str, **keywords: Any) -> ControlProblem:
        """State a "dirichlet", "neumann" or "distributed" problem without solving it."""
        return ControlProblem(self, kind, keywords)

    def dirichlet_control(self, beta: float, **keywords: Any) -> ControlResult:
        """Choose the values u at some vertices that minimize ½‖y − target‖² + ½ beta Σu².

        Parameters
        ----------
        beta : float
            The cost of the control.
        sparsity : float
            The weight of its L1 norm, which makes it exactly 0 where it would do little.
        regularization : {"L2", "H1"}
            The norm that beta weighs, for a control that is a function.
        controls : labels or region, default ``G.boundary``
            The vertices whose values are chosen.
        inputs : list or dictionary of data
            For the other two kinds: fields, of which the control is a combination.
        target : data or None, default 1
        observe : region, default everywhere
            Where the target is tracked. A region is data that is true or false.
        outflow, outflow_weight
            Wanted outflows by label, and the weight of their squared errors.
        control_cost, state_cost : data
            Linear terms: a price of the control, and one of the state on the boundary.
        bounds : (low, high)
            Each is None, data, one value per control, or a dictionary by label.
        state_bounds, penalty
            Bounds on the state. They are exact, or with a penalty cost ‖excess‖² / (2 penalty).
        source, diffusion, advection, potential, reaction, boundary_reaction, dirichlet, robin, flux
            The state equation, as in `solve`. Under a reaction, the optimum is a local one.
        time, initial, intervals, h, mass
            As in `solve`. In time, the objective is τ times its sum over the steps, and `target`
            and `bounds` may change from step to step.
        discretization : {"nodal", "variational", "space-time"}
            For the other two kinds: a control with values at the nodes, one that is never put on
            the mesh, or one that is constant on the simplices of a mesh of space and time.
        refine : int
            The rounds of adaptive refinement of that mesh.
        method : {"auto", "newton", "interior-point"}
            Active sets, or path following. The default chooses by the problem.
        barrier : float
            A fixed factor by which the barrier falls, in place of the predictor-corrector.
        solver : {"auto", "reduced", "direct", "minres", "gmres"}
            CG on the controls of the condensed problem, or a solver for the optimality system.
        preconditioner : name, None or callable
            ``"jacobi"`` for "reduced"; ``"simple"``, ``"two-term"``, ``"matching"``, ``"robust"``
            or ``"scaled"`` for "minres" and "gmres", and ``"permuted"`` for "gmres".
        inner : {"factorization", "amg"}
            How those invert their blocks.
        restart : int
            The iterations after which GMRES restarts.
        tol : float, default 1e-8
            The bound on ``result.gap`` and ``result.residual``.
        max_iterations : int
            A limit for the optimizer's steps, and for the iterations of each linear solve.
        progress : bool
            Whether to show a bar. By default, on a terminal or notebook once work takes seconds.

        Examples
        --------
        >>> import graphpde as gp
        >>> r = gp.datasets.star(3).dirichlet_control(beta=1e-2, potential=1, bounds=(0, 1.2))
        >>> r.controls, r.control
        ((1, 2, 3), array([1.2, 1.2, 1.2]))
        """
        return self.control_problem("dirichlet", beta=beta, **keywords).solve()

    def neumann_control(self, beta: float, **keywords: Any) -> ControlResult:
        """Choose the inflow u at some vertices, or through a part of the boundary.

        There, diffusion ∂y/∂n + robin y = flux + u. The keywords are those of `dirichlet_control`.
        With potential 0 and no fixed value, the inflow balances the source, and the level of the
        state is chosen with it.

        Examples
        --------
        >>> import graphpde as gp
        >>> r = gp.datasets.star(4).neumann_control(beta=1e-2, source=-1.0)
        >>> r.control
        array([1., 1., 1., 1.])
        """
        return self.control_problem("neumann", beta=beta, **keywords).solve()

    def distributed_control(self, beta: float, **keywords: Any) -> ControlResult:
        """Choose a source u, everywhere or on the region `controls`.

        The keywords are those of `dirichlet_control`. A region may also be given as labels, for all
        that lies between them, or on a network as a list of edges.

        Examples
        --------
        >>> import graphpde as gp
        >>> S = gp.GridGraph((33, 33))
        >>> hill = lambda p: np.sin(np.pi * p.x) * np.sin(np.pi * p.y)
        >>> r = S.distributed_control(beta=1e-4, target=hill, dirichlet=0)
        >>> round(r.control.at([0.5, 0.5]), 3)
        19.013
        """
        return self.control_problem("distributed", beta=beta, **keywords).solve()

    def place_controls(
        self, k: int, beta: float, kind: str = "neumann", **keywords: Any
    ) -> ControlResult:
        """Choose `k` vertices to control, and solve the problem with those alone.

        The sparsity is lowered until a few times `k` candidates act. Those that do least are
        dropped, and others are tried in exchange, neighbours last. The choice need not be the best.

        Parameters
        ----------
        kind : {"neumann", "dirichlet"}
        controls : labels or region, default all vertices that are not fixed
            The candidates. The chosen ones are the result's ``controls``.
        **keywords
            As in `dirichlet_control`.

        Examples
        --------
        >>> import graphpde as gp
        >>> path = gp.MetricGraph.from_edges(zip(range(20), range(1, 21)))
        >>> hill = lambda p: abs(p.edge - 4.5) < 2
        >>> path.place_controls(1, beta=1e-3, potential=1, target=hill).controls
        (5,)
        """
        return place_controls(self, k, kind, {"beta": beta, **keywords})

    def _meshed(self, intervals: Any, h: Any, mass: str = "consistent") -> Space:
        if isinstance(space := space_on(self.topology, intervals, h, mass), ExactSpace):
            raise ProblemError("this needs a mesh; give a number of intervals in place of 'exact'")
        return space
