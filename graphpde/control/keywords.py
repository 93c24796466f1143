"""The one definition of all keywords, with their types, defaults and meanings."""

from __future__ import annotations

from typing import Annotated, Any, Literal, TypedDict

from graphpde.control.signatures import REQUIRED, extends
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.data.types import Bounds, Data, Nonlinearity, Region


class EquationKeywords(TypedDict, total=False):
    """The state equation and its mesh.

    Parameters
    ----------
    diffusion : Data, default 1
        How easily the state y spreads: the coefficient in −div(diffusion ∇y).
    potential : Data, default 0
        How fast the state is lost: the coefficient in the term potential y.
    dirichlet : Data, optional
        Fixed values of the state: a dictionary by vertex label, or data on the boundary.
    flux : Data, default 0
        Inflows where the state is not fixed: a dictionary by vertex label, or data on the rest of
        the boundary. A positive flux flows in.
    robin : Data, default 0
        Loss rates at vertices, given like `flux`. Where the state is not fixed, the condition at a
        vertex is Σ diffusion ∂y/∂n + robin y = flux.
    advection : Data, optional
        A velocity w, which adds the term w · ∇y. On a network it is a signed speed along each edge.
        On a grid or mesh it is a vector.
    flow : Data, optional
        The signed volume per time along each edge of a network, instead of `advection`. Streams
        then mix at the vertices, `flux` is a dose, and `diffusion` may be 0.
    reaction : str, polynomial, dictionary or three functions, optional
        A nonlinear term R(y) on the left-hand side. Give a formula such as ``"y**3 - y"``, a numpy
        polynomial, ``{power: data}``, or a function with its first two derivatives.
    boundary_reaction : str, polynomial, dictionary or three functions, optional
        A nonlinear term in the boundary condition, given like `reaction`.
    initial : Data, default 0
        The state at t = 0. In a steady problem with a reaction, it is the first guess.
    capacity : Data, optional
        The coefficient of ∂y/∂t, such as a cross-section or a membrane's capacitance. In a wave
        equation it is the damping. The default is 1, or 0 with `inertia`.
    storage : Data, default 0
        The coefficient of ∂y/∂t at vertices, such as a tank's volume: a dictionary by label, or
        data for all vertices.
    inertia : Data, optional
        The coefficient of ∂²y/∂t², which makes the equation a wave equation.
    point_mass : Data, default 0
        The coefficient of a wave's ∂²y/∂t² at vertices, given like `storage`.
    initial_velocity : Data, default 0
        A wave's ∂y/∂t at t = 0.
    intervals : int, one for each edge, or "exact", default 16
        The number of equal mesh intervals on each edge of a network. ``"exact"`` solves the
        continuous problem without a mesh, for data that is constant on each edge.
    h : float or one for each edge, optional
        The greatest length of a mesh interval, instead of `intervals`.
    mass : {"consistent", "lumped"}, default "consistent"
        The kind of mass matrix. A lumped one is diagonal.
    progress : bool, optional
        Whether to show a progress bar. By default, a terminal or a notebook shows one when the work
        takes some seconds.
    """

    diffusion: Annotated[Data, 1.0]
    advection: Annotated[Data | None, None]
    flow: Annotated[Data | None, None]
    potential: Annotated[Data, 0.0]
    capacity: Annotated[Data | None, None]
    storage: Annotated[Data | None, None]
    inertia: Annotated[Data | None, None]
    point_mass: Annotated[Data | None, None]
    initial_velocity: Annotated[Data | None, None]
    reaction: Annotated[Nonlinearity | None, None]
    boundary_reaction: Annotated[Nonlinearity | None, None]
    dirichlet: Annotated[Data | None, None]
    robin: Annotated[Data, 0.0]
    flux: Annotated[Data, 0.0]
    initial: Annotated[Data | None, 0.0]
    intervals: Annotated[Data | None, None]
    h: Annotated[Data | None, None]
    mass: Annotated[Literal["consistent", "lumped"], "consistent"]
    progress: Annotated[bool | None, None]


@extends(EquationKeywords)
class MisfitKeywords(EquationKeywords, total=False):
    """The keywords of the misfit, which say what the state should be, and `source` and `time`.

    Parameters
    ----------
    source : Data, default 0
        What is added along the edges or in the cells: the right-hand side of the equation.
    time : TimeGrid, optional
        The time steps of a time-dependent problem. They add ∂y/∂t to the equation, and the
        objective is then integrated over time.
    target : Data or None, optional
        The desired state, or None for no target. The default is 1, or None if you give `sensors`,
        `final` or `final_velocity`.
    observe : Region or Data, default 1
        The region in which the state is compared with `target`, or any weight ≥ 0 on that misfit.
    sensors : dictionary, Series or DataFrame, optional
        Measurements of the state, by vertex label. In a time-dependent problem, give an array with
        a value for each step, or a table whose index has the times. Those times may lie between the
        steps. NaN means no reading.
    sensor_weight : float, or one for each label or reading, default 1
        The weight of the readings' squared errors, ideally 1 over the variance of their noise. A
        reading with the weight 0 is left out.
    final : Data, optional
        The desired state at the final time.
    final_velocity : Data, optional
        A wave's desired velocity at the final time.
    final_weight : float or "energy", default 1
        The weight of the misfits of `final` and `final_velocity`. With ``"energy"``, the misfit is
        the wave energy of the difference.
    outflow : dictionary, optional
        The desired outflows, by vertex label.
    outflow_weight : float, default 1
        The weight of the squared errors of `outflow`.
    """

    target: Annotated[Data | None, 1.0]
    observe: Annotated[Region | Data | None, None]
    sensors: Annotated[Data | None, None]
    sensor_weight: Annotated[Data | None, None]
    final: Annotated[Data | None, None]
    final_velocity: Annotated[Data | None, None]
    final_weight: Annotated[float | Literal["energy"] | None, None]
    outflow: Annotated[Data | None, None]
    outflow_weight: Annotated[float | None, None]
    source: Annotated[Data, 0.0]
    time: Annotated[TimeGrid | None, None]


@extends(MisfitKeywords)
class ControlKeywords(MisfitKeywords, total=False):
    """The control, its costs, the constraints and the method.

    Parameters
    ----------
    controls : Region, optional
        Where the control acts. The default is ``G.boundary`` for Dirichlet and Neumann control, and
        the whole graph for distributed control.
    bounds : (low, high), optional
        Bounds on the control. Each is None, data, one value per control, or a dictionary by label.
    state_bounds : (low, high), optional
        Bounds on the state. They are met exactly, unless you give `penalty`.
    penalty : float, optional
        Makes `state_bounds` soft: a violation costs ‖violation‖² / (2 penalty).
    sparsity : float, default 0
        The weight of the control's L1 norm. It makes the control exactly 0 where it helps little.
    regularization : {"L2", "H1"}, default "L2"
        The norm ‖u‖ in the control's cost. ``"H1"`` also penalizes the gradient, so it needs a
        control that is a function, not separate values at vertices.
    control_cost : Data, optional
        A price of the control, which adds a linear term to the objective.
    state_cost : Data, optional
        A price of the state on the boundary, which adds a linear term to the objective.
    inputs : list or dictionary of Data, optional
        Fixed shapes for a Neumann or distributed control. The control is a combination of these
        shapes, and its coefficients are optimized.
    discretization : {"nodal", "variational", "space-time"}, default "nodal"
        How the control is represented. A nodal control has values at the nodes of the mesh. A
        variational control is computed from the adjoint, and has no mesh of its own. A space-time
        control is constant on each simplex of a mesh of space and time.
    refine : int, optional
        The number of rounds of adaptive refinement, for ``discretization="space-time"``.
    tol : float, default 1e-8
        The tolerance: the largest acceptable ``result.gap`` and ``result.residual``.
    max_iterations : int, optional
        A limit on the optimizer's steps, and on the iterations of each linear solve.
    method : {"auto", "newton", "interior-point"}, default "auto"
        The optimizer: an active-set (semismooth Newton) method or an interior-point method.
        ``"auto"`` chooses one to suit the problem.
    barrier : float, optional
        A fixed factor by which the interior-point method lowers its barrier parameter, instead of
        predictor-corrector steps.
    solver : {"auto", "reduced", "direct", "minres", "gmres"}, default "auto"
        The linear solver. ``"reduced"`` runs conjugate gradients on the controls alone. The last
        three solve the whole optimality system.
    preconditioner : str, callable or None, default "auto"
        The solver "reduced" takes ``"jacobi"``. The solvers "minres" and "gmres" take ``"simple"``,
        ``"two-term"``, ``"matching"``, ``"robust"`` or ``"scaled"``. Only "gmres" takes
        ``"permuted"``.
    inner : {"factorization", "amg"}, optional
        How the preconditioners for "minres" and "gmres" invert their blocks.
    restart : int, optional
        The number of iterations after which GMRES restarts.
    """

    controls: Annotated[Region | None, None]
    inputs: Annotated[Any, None]
    regularization: Annotated[Literal["L2", "H1"], "L2"]
    sparsity: Annotated[float, 0.0]
    control_cost: Annotated[Data | None, None]
    state_cost: Annotated[Data | None, None]
    bounds: Annotated[Bounds | None, None]
    state_bounds: Annotated[Bounds | None, None]
    penalty: Annotated[float | None, None]
    discretization: Annotated[Literal["nodal", "variational", "space-time"], "nodal"]
    refine: Annotated[int | None, None]
    method: Annotated[Literal["auto", "newton", "interior-point"], "auto"]
    barrier: Annotated[float | None, None]
    solver: Annotated[Literal["auto", "reduced", "direct", "minres", "gmres"], "auto"]
    preconditioner: Annotated[Any, "auto"]
    inner: Annotated[Literal["factorization", "amg"] | None, None]
    restart: Annotated[int | None, None]
    tol: Annotated[float, 1e-8]
    max_iterations: Annotated[int | None, None]


@extends(ControlKeywords)
class ProblemKeywords(ControlKeywords, total=False):
    """All keywords of a control problem.

    Parameters
    ----------
    beta : float
        The weight of the control's cost ½‖u‖². A smaller beta follows the target more closely.
    """

    beta: Annotated[float, REQUIRED]
