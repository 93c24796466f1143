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
    diffusion, potential : Data, default 1 and 0
        The coefficients of −div(diffusion ∇y) + potential y.
    advection : Data, optional
        An advection velocity w, which adds w · ∇y: a signed speed along each edge, or a vector on
        cells.
    flow : Data, optional
        On a network, in place of `advection`: the signed volume per time along each edge. Streams
        mix at the vertices, `flux` is a dose, and `diffusion` may be 0.
    capacity : Data, default 1
        The weight of ∂y/∂t, such as a cross-section or a membrane's capacitance.
    inertia, initial_velocity : Data, optional
        The weight of ∂²y/∂t² in a wave, and its ∂y/∂t at t = 0. `capacity` is then the damping,
        by default 0.
    storage : Data, default 0
        The weight of ∂y/∂t at vertices, such as a tank's volume: by label, or for all vertices.
    point_mass : Data, default 0
        The weight of a wave's ∂²y/∂t² at vertices: by label, or for all vertices.
    reaction, boundary_reaction : formula, polynomial, dictionary or three functions, optional
        A term R(y) inside, or in the boundary condition: a formula such as ``"y**3 - y"``, a numpy
        polynomial, ``{power: data}``, or a function with its two derivatives.
    dirichlet : Data, optional
        Fixed values: a dictionary by label, or data on the boundary.
    robin, flux : Data, default 0
        At every other vertex, Σ diffusion ∂y/∂n + robin y = flux, so a positive flux flows in.
        Each is a dictionary by label, or data on the rest of the boundary.
    initial : Data, default 0
        The state at t = 0; in a steady problem with a reaction, the first guess.
    intervals : int, one for each edge, or "exact", default 16
        The equal intervals on each edge of a network. ``"exact"`` solves the continuous problem,
        for data that is constant on each edge.
    h : float or one for each edge, optional
        In place of `intervals`, the greatest length of an interval.
    mass : {"consistent", "lumped"}
        Whether the mass matrices are diagonal.
    progress : bool, optional
        Whether to show a bar. By default, on a terminal or notebook once work takes seconds.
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
    target : Data or None, default 1
        What the state should be. With None, no target is tracked; that is the default if `sensors`
        or `final` is given.
    observe : Region or Data, default 1
        Where the target is tracked, or any weight ≥ 0 on its misfit.
    sensors : dictionary, Series or DataFrame, optional
        Readings by label. In a time-dependent problem, a table's index has their times, which may
        lie between the steps; an array has one for each step. NaN means no reading.
    sensor_weight : float, or one for each label or reading, default 1
        The weight of the readings' squared errors, ideally 1 over the variance of their noise. A
        reading with the weight 0 is left out.
    final, final_velocity, final_weight : Data, Data, and float or "energy", optional
        What the state and a wave's velocity should be at the final time, and the weight of their
        misfits, by default 1. With ``"energy"`` the misfit is the wave energy of the difference.
    outflow, outflow_weight : dictionary and float, optional
        Wanted outflows by label, and the weight of their squared errors, by default 1.
    source : Data, default 0
        The right-hand side of the state equation.
    time : TimeGrid, optional
        Adds ∂y/∂t to the equation. The objective is then τ times its sum over the steps.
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
        Where the control acts: by default on ``G.boundary``, or if it is distributed, everywhere.
    inputs : list or dictionary of Data, optional
        Fields of which a Neumann or distributed control is a combination.
    regularization : {"L2", "H1"}
        The norm that beta weighs, for a control that is a function.
    sparsity : float, default 0
        The weight of the control's L1 norm, which makes it exactly 0 where it would do little.
    control_cost, state_cost : Data, optional
        Linear terms: a price of the control, and one of the state on the boundary.
    bounds : (low, high), optional
        Each is None, data, one value per control, or a dictionary by label.
    state_bounds, penalty : (low, high) and float, optional
        Bounds on the state. They are exact, or with a penalty cost ‖excess‖² / (2 penalty).
    discretization : {"nodal", "variational", "space-time"}
        A control with values at the nodes, one that is never put on the mesh, or one that is
        constant on the simplices of a mesh of space and time.
    refine : int, optional
        The rounds of adaptive refinement of the space-time mesh.
    method : {"auto", "newton", "interior-point"}
        Active sets, or path following. The default chooses by the problem.
    barrier : float, optional
        A fixed factor by which the barrier falls, in place of the predictor-corrector.
    solver : {"auto", "reduced", "direct", "minres", "gmres"}
        CG on the controls, or a solver for the optimality system.
    preconditioner : str, callable or None
        ``"jacobi"`` for "reduced"; ``"simple"``, ``"two-term"``, ``"matching"``, ``"robust"``
        or ``"scaled"`` for "minres" and "gmres"; and ``"permuted"`` for "gmres".
    inner : {"factorization", "amg"}, optional
        How the preconditioners for "minres" and "gmres" invert their blocks.
    restart : int, optional
        The iterations after which GMRES restarts.
    tol : float, default 1e-8
        The bound on ``result.gap`` and ``result.residual``.
    max_iterations : int, optional
        A limit for the optimizer's steps, and for the iterations of each linear solve.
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
        The weight of the control's cost ½‖u‖².
    """

    beta: Annotated[float, REQUIRED]
