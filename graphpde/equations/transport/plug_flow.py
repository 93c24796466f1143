"""The state equation of plug flow in time, without a mesh.

The flows hold during each step. A junction has the mean value of the water that passes it in the
step, and a tank is well mixed. Inside a pipe, the water moves and reacts without error.
"""

from __future__ import annotations

from functools import cache, cached_property, partial
from typing import NoReturn, Self

import numpy as np

from graphpde.equations.base import State, StateEquation, Trajectory, require_finite
from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Actuator, Numbering
from graphpde.equations.transport.derivatives import PlugFlowDerivatives
from graphpde.equations.transport.system import PlugFlowSystem, Ports
from graphpde.equations.transport.weights import gains, survivals
from graphpde.fields import TimeField
from graphpde.fields.plug_flow import Frames, PlugFlowField
from graphpde.fields.recording import Recording
from graphpde.spaces.data.samples import Samples
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.parcels.function import Profiles
from graphpde.spaces.parcels.history import History
from graphpde.spaces.parcels.pipes import Pipes, Reactions
from graphpde.spaces.patches.inputs import Inputs
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError


class PlugFlowEquation(StateEquation):
    """Plug flow, as one sparse system for all steps. Its state may keep only a `record`."""

    time: TimeGrid

    def __init__(self, data: EquationData, actuator: Actuator, record: Array | None = None) -> None:
        super().__init__(data, actuator, True)
        self._record = record
        self.numbering = numbering = Numbering(self.space, self.space.n_nodes, data.fixed, actuator)
        self.system = PlugFlowSystem(data, np.r_[numbering.fixed, numbering.controlled])
        self._routing = self.system.routing
        self.system.substitution.require_unique()

    def forward(self, control: Array, homogeneous: bool) -> tuple[Array, Array]:
        solution = self._solution(control, None if homogeneous else self._load.copy())
        return self._routing.at_vertices(solution)[1:], solution

    def misfit(self, state: State) -> float:
        return 0.0

    def backward(self, loads: Array | None, tracked: State | None = None) -> Array:
        if loads is None:
            return np.zeros(self.n_controls)
        rows = self._ports.read(self._adjoint(loads))
        patch = self.actuator.patch
        return self.collected(rows @ patch.fields.T if isinstance(patch, Inputs) else rows)

    def target_gradient(self) -> Array:
        return np.zeros(self.n_controls)

    def local_curvature(self) -> Array:
        return np.zeros(self.n_controls)

    def state(self, control: Array, progress: bool | None = False) -> TimeField:
        system, routing = self.system, self._routing
        solution = self._solution(control, system.load())
        values = routing.at_vertices(solution)
        if self.time.periodic:
            values[0] = values[-1]
        require_finite(values[-1] + values.sum())
        history = History.of(
            routing.pipes,
            system.reactions,
            system.initial(system.reactions),
            values[1:],
            routing.tanks,
            solution[routing.tank_inflows + 1],
        )
        flux = cache(partial(self._inflows, solution))
        frames = Frames(self.space, history, np.arange(self.steps + 1), values, flux)
        field = PlugFlowField(self.time.times, frames)
        if (record := self._record) is None:
            return field
        return Recording(field.times, field[-1], record, values[:, record], flux()[:, record])

    def adjoint(self, state: State, loads: Array | None, levels: Array | None) -> TimeField:
        """Return the adjoint. Inside the pipes, it is a plug flow that runs back in time."""
        system, pipes = self.system, self._routing.pipes
        solution = self._adjoint(loads)
        values = self._at_vertices(solution)
        flux = np.zeros(values.shape)
        flux[:, system.given] = -system.values(system.given).read(solution) / self.tau
        reversed_pipes = Pipes.of(
            *pipes[:3],
            -pipes.flows[::-1],
            pipes.traces,
            steps=pipes.steps,
            is_periodic=pipes.is_periodic,
        )
        zeros = np.zeros(len(pipes.volumes))
        history = History.of(
            reversed_pipes,
            Reactions.of(system.reactions.rates[::-1], zeros[None]),
            Profiles.constant(zeros),
            values[::-1],
            np.empty(0, int),
            np.empty((self.steps, 0)),
        )
        rows = np.r_[0, : self.steps]  # at t₀ it repeats the first step
        frames = Frames(self.space, history, self.steps - rows, values[rows], flux[rows].copy, True)
        return PlugFlowField(self.time.times, frames)

    def trajectory(self, state: State, loads: Array | None, levels: Array | None) -> Trajectory:
        times = self._routing.at_vertices(state.tracked)
        return Trajectory(state.values, self.adjoints(state, loads), times)

    def adjoints(self, state: State, loads: Array | None) -> Array:
        return self._at_vertices(self._adjoint(loads))

    def own_derivatives(self, state: State, loads: Array | None) -> PlugFlowDerivatives:
        return PlugFlowDerivatives(self.system, state.tracked, self._adjoint(loads))

    def solve_nonlinear(self, control: Array, guess: Array | None = None) -> Array:
        return self.states(control)

    def linearized(self, states: Array) -> Self:
        return self

    def keeping(self, whole: bool) -> Self:
        return self

    def with_potential(self, potential: Array) -> Self:
        return type(self)(self.data.with_samples(potential=Samples(potential)), self.actuator)

    @property
    def assembly(self) -> NoReturn:
        raise ProblemError(
            "with intervals='exact' and time=, there are no matrices for each step, which "
            "outflow=, kkt() and the solvers 'direct', 'minres' and 'gmres' need; leave those "
            "out, or give a number of intervals"
        )

    @cached_property
    def _load(self) -> Array:
        return self.system.load()

    @cached_property
    def _ports(self) -> Ports:
        """The ports of the control."""
        ports = self.system.values if self.actuator.kind == "dirichlet" else self.system.doses
        return ports(self.numbering.driven)

    def _solution(self, control: Array, load: Array | None) -> Array:
        """Return all unknowns, for a control and a load that may be overwritten."""
        load = np.zeros(self._routing.size) if load is None else load
        if len(control):
            rows, patch = self.by_step(control), self.actuator.patch
            self._ports.add(rows @ patch.fields if isinstance(patch, Inputs) else rows, load)
        return self.system.substitution.solve(load)

    def _adjoint(self, loads: Array | None) -> Array:
        """Return the derivative of ``loads · State.values`` by the load of each unknown."""
        load = np.zeros(self._routing.size)
        if loads is not None:
            self._routing.at_vertices(load)[1:] = loads
        return self.system.substitution.solve_transposed(load)

    def _at_vertices(self, adjoint: Array) -> Array:
        """Return the adjoint for a unit of mass at each vertex, or 0 if its value is given."""
        values = self.system.doses(np.arange(self.space.n_nodes)).read(adjoint) / self.tau
        values[:, self.system.given] = 0.0
        return values

    def _inflows(self, solution: Array) -> Array:
        """Return the mass that each vertex sends into the pipes or stores, less what it gets."""
        system, routing = self.system, self._routing
        _, arriving, leaving = routing.vertices
        brought = survivals(routing, system.reactions) * solution[routing.pieces.sources]
        if (more := gains(routing, system.reactions, system.initial(system.reactions))) is not None:
            brought += more
        arrivals = np.zeros(routing.size)
        system.add_by_row(brought, arrivals)
        values, tanks = routing.at_vertices(solution), routing.tanks
        inflows = np.empty(values.shape)
        through = np.maximum(arriving, leaving)
        inflows[1:] = leaving * values[1:] - through * routing.at_vertices(arrivals)[1:]
        sent = leaving[:, tanks] * solution[routing.tank_inflows + 1]
        inflows[1:, tanks] = sent - arrivals[routing.tank_inflows]
        if storage := self.data.samples.get("storage"):
            stores = storage.vertices
            inflows[1:, stores] += storage.rows * np.diff(values[:, stores], axis=0) / self.tau
        inflows[0] = inflows[1]
        return inflows
