"""The state equation in time, as passes of the time loop forwards and backwards."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from graphpde.equations.base import State, StateEquation, Trajectory
from graphpde.equations.data import EquationData
from graphpde.equations.history import carriers, inlets, stage_shares
from graphpde.equations.nodes import Actuator, Nodes, Numbering
from graphpde.equations.stepping.edge_modes import EdgeModesHessian
from graphpde.equations.stepping.grid_modes import GridModesHessian
from graphpde.equations.stepping.loop import Outputs
from graphpde.equations.stepping.periods import Period, periodic_states
from graphpde.equations.stepping.time_loop import NOTHING, Reacts, TimeLoop
from graphpde.equations.time_assembly import TimeAssembly
from graphpde.equations.waves import Wave
from graphpde.fields import TimeField
from graphpde.fields.recording import Recording
from graphpde.spaces.base import MeshSpace
from graphpde.spaces.data.samples import Samples
from graphpde.spaces.data.time import TimeGrid
from graphpde.support.arrays import Array, places_in
from graphpde.support.compiled import is_compilable
from graphpde.support.memory import require_memory
from graphpde.support.progress import Progress

_ENOUGH = 3e-11  # the error of a reaction's iteration, if no optimizer takes differences
_WORTH_MODES = 10_000  # inner nodes times solves


class EvolutionEquation(StateEquation):
    """An equation with time steps. Its state may keep only the history of a `record`."""

    time: TimeGrid
    space: MeshSpace

    def __init__(
        self, data: EquationData, actuator: Actuator, whole: bool, record: Array | None = None
    ) -> None:
        super().__init__(data, actuator, whole)
        space = self.space
        is_recorded = record is not None and not (data.laws and self.time.periodic)
        require_memory(
            24 * (len(record) if is_recorded else space.n_nodes) * (self.steps + 1),  # type: ignore[arg-type]
            f"{self.steps:,} steps on {space.n_nodes:,} nodes",
            f"use fewer steps, or {space.coarser_advice}, or in G.solve give record=",
        )
        self._record = record
        self._loop = TimeLoop(data, actuator)
        self._assembly = TimeAssembly(data, actuator)
        self._shortcuts: dict[bool, Callable[[Array, Array], Array] | None] = {}
        self._number_nodes()
        self._react(None)
        if not data.laws:
            self._loop.use_linear_factor()
            if self.time.periodic:
                self._period.require_unique()

    def forward(self, control: Array, homogeneous: bool) -> tuple[Array, Array]:
        loop = self._loop
        values = np.empty((self.solves, self.numbering.size))
        errors = np.empty((self.steps, loop.stepper.size)) if self.observed.any() else NOTHING
        kept = slice(-self.numbering.size, None)
        self._forwards(control, not homogeneous, loop.outputs(values, kept, vectors=errors))
        if not homogeneous and len(errors):
            errors -= self._targets
        if not homogeneous and self.data.offset:
            values += self.data.offset
        return values, errors

    def states(self, control: Array, homogeneous: bool = False) -> Array:
        values = np.empty((self.steps, self.numbering.size))
        kept = slice(-self.numbering.size, None)
        self._forwards(control, not homogeneous, self._loop.outputs(values, kept))
        return values if homogeneous or not self.data.offset else values + self.data.offset

    def misfit(self, state: State) -> float:
        stepper, weights = self._loop.stepper, self.time.weights
        total = weights[1:][: len(state.tracked)] @ [*map(stepper.square, state.tracked)]
        if weights[0] and len(state.tracked) and not state.homogeneous:
            target = stepper.pack(self.data.samples["target"].first[None])[0]
            total += weights[0] * stepper.square(self.data.initial[stepper.nodes] - target)
        return self.tau * float(total) / 2

    def backward(self, loads: Array | None, tracked: State | None = None) -> Array:
        if tracked and tracked.homogeneous and loads is None and not tracked.is_solved:
            if not self.observed.any():
                return np.zeros(self.n_controls)
            if (product := self._shortcut(False, tracked.control)) is not None:
                return product
        return self._backwards(tracked.tracked if tracked else NOTHING, loads, self._loop.outputs())

    def final_hessian(self, direction: Array) -> Array | None:
        return self._shortcut(True, direction)

    def target_gradient(self) -> Array:
        if not self.observed.any():
            return np.zeros(self.n_controls)
        return -self._backwards(self._targets + self.data.offset, None, self._loop.outputs())

    def solve(self, progress: bool | None = False) -> TimeField:
        none = np.empty(0)
        if self.time.periodic or not self.data.laws:
            return self.at(none).state(none, progress)
        nonlinear = copy(self)
        nonlinear._react(Reacts(tolerance=_ENOUGH))
        return nonlinear.state(none, progress)

    def state(self, control: Array, progress: bool | None = False) -> TimeField:
        data, loop, record = self.data, self._loop, self._record
        size = self.space.n_nodes
        first_vertex = size - self.space.topology.n_vertices
        kept: Any = slice(None) if record is None else first_vertex + record
        values = np.empty((self.steps + 1, size if record is None else len(record)))
        every = vertices = self._inlets
        if record is not None:
            vertices = np.intersect1d(every, record)
        flux = np.empty((self.solves, len(vertices)))
        outputs = loop.outputs(values[1:], kept, flux, vertices)
        last_flux = np.empty((self.stages, len(every)))
        with Progress(progress, "time steps", self.steps) as bar:
            last = None if record is None else loop.outputs(values[1:], kept, last_flux, every)
            start, end = self._forwards(control, True, outputs, bar, last)
        if record is not None:
            flux[-self.stages :] = last_flux[:, np.isin(every, record)]
        if data.offset:
            values[1:] += data.offset
        initial = start[:size] if self.time.periodic else data.initial
        values[0] = initial[kept]
        if data.offset and record is None:  # given values stay exactly as they were given
            values[1:, first_vertex + self._given_vertices] = self._given_values(control)[self.ends]
        flux = self._by_steps(flux, vertices, control, initial)
        if record is not None:
            at_end = self._by_steps(last_flux, every, control, initial)[-1:]
            end = end[None, :size] + data.offset
            final = TimeField.from_values(
                self.space, self.time.times[-1:], end, every, at_end, [carriers(data)[-1]]
            )
            inflows = np.pad(flux, ((0, 0), (0, 1)))[
                :, places_in(vertices, size - first_vertex)[record]
            ]
            return Recording(self.time.times, final[0], record, values, inflows)
        field = TimeField.from_values(
            self.space, self.time.times, values, every, flux, carriers(data)
        )
        if data.is_wave:
            field._velocity = partial(self.wave.velocities, values, start[size:])
            field._energy = partial(self.wave.energies, values, start[size:])
        return field

    def adjoint(self, state: State, loads: Array | None, levels: Array | None) -> TimeField:
        """Return the adjoint, summed over the stages of each step. At t₀ it is the first."""
        values = np.zeros((self.steps + 1, self.space.n_nodes))
        flux = np.empty((self.steps, self.stages, len(self._inlets)))
        by_solve = flux.reshape(self.solves, -1)
        self._backwards(
            state.tracked, loads, self._loop.outputs(values[1:], flux=by_solve, inlets=self._inlets)
        )
        values[0] = values[1]
        flux = flux.sum(axis=1)[np.r_[0, : self.steps]]
        return TimeField.from_values(self.space, self.time.times, values, self._inlets, flux)

    def trajectory(self, state: State, loads: Array | None, levels: Array | None) -> Trajectory:
        data, size = self.data, self.space.n_nodes
        values = np.empty((self.solves + 1, size))
        if self.is_condensed:
            start = self._forwards(state.control, True, self._loop.outputs(values[1:]))[0]
            values[1:] += data.offset
        else:
            start, values[1:] = self._start(state.control, True), state.values
        assert start is not None
        values[0] = start[:size] + data.offset
        adjoints, times = self.adjoints(state, loads), values[:: self.stages]
        if not data.is_wave:
            rates = data.shift * (values[1:] - data.scheme.recurrence(self.steps) @ values)
            return Trajectory(values[1:], adjoints, times, rates)
        stages = self.wave.at_stages(values[1:], values[0])
        free = self.wave.free_mask().diagonal()
        changes = np.diff(self.wave.velocities(values, start[size:]), axis=0)
        return Trajectory(
            stages,
            adjoints,
            times,
            data.shift * free * (stages - values[:-1]),
            free * changes / self.tau,
        )

    def adjoints(self, state: State, loads: Array | None) -> Array:
        adjoints = np.zeros((self.solves, self.space.n_nodes))
        self._backwards(state.tracked, loads, self._loop.outputs(adjoints))
        return adjoints

    def solve_nonlinear(self, control: Array, guess: Array | None = None) -> Array:
        controls = self.by_step(control)
        if self.time.periodic:
            return periodic_states(self._loop, controls, self.at_stages, guess)
        states = np.empty((self.solves, self.space.n_nodes))
        reacts = Reacts(NOTHING if guess is None else self.at_stages(guess))
        self._loop.forwards(self.data.carry, controls, True, reacts, self._loop.outputs(states))
        return states

    def linearized(self, states: Array) -> Self:
        other = copy(self)
        stages = self.at_stages(states)
        other._react(Reacts(stages, is_linearized=True))
        other._assembly = self._assembly.linearized(stages)
        return other

    def at_stages(self, states: Array, initial: Array | None = None) -> Array:
        if self.data.scheme.reach == 1:
            return states
        if initial is None:
            initial = states[-1] if self.time.periodic else self.data.initial
        return self.wave.at_stages(states, initial)

    def stage_derivative(self) -> sparse.csr_array | None:
        return None if self.data.scheme.reach == 1 else self.wave.stage_derivative()

    def keeping(self, whole: bool) -> Self:
        if whole != self.is_condensed or not (whole or self._is_plain):
            return self
        other = copy(self)
        other.whole = whole
        other._number_nodes()
        return other

    def with_potential(self, potential: Array) -> Self:
        other = type(self)(
            self.data.with_samples(potential=Samples(potential)), self.actuator, True
        )
        other._react(self._reacts)
        return other

    @property
    def assembly(self) -> TimeAssembly:
        return self._assembly

    @property
    def wave(self) -> Wave:
        """The velocities and energies of the equation, if it is a wave."""
        return Wave(self.data, self.numbering)

    def _kept_mass(self) -> Any:
        if not self.is_condensed:
            return super()._kept_mass()
        return self.space.condense(self.data.terms.shifted(self.data.shift)).mass

    def _number_nodes(self) -> None:
        space = self.space
        size = space.n_nodes if self.whole else space.topology.n_vertices
        self.numbering = Numbering(space, size, self.data.fixed, self.actuator)

    def _react(self, reacts: Reacts | None) -> None:
        self._reacts = reacts
        self._period = Period(self._loop, reacts)

    def _start(self, control: Array, is_forced: bool) -> Array | None:
        """Return the carry at t₀ without the offset, or None if it is 0."""
        if self.time.periodic:
            return self._period.start(self.by_step(control), is_forced)
        return self.data.carry if is_forced else None

    def _forwards(
        self,
        control: Array,
        is_forced: bool,
        outputs: Outputs,
        bar: Progress | None = None,
        last: Outputs | None = None,
    ) -> tuple[Any, Array]:
        """Fill the outputs, which lack the offset, and return the first and the last carry."""
        start = self._start(control, is_forced)
        controls = self.by_step(self._lowered(control) if is_forced else control)
        return start, self._loop.forwards(
            start, controls, is_forced, self._reacts, outputs, bar, last
        )

    def _backwards(self, errors: Array, loads: Array | None, outputs: Outputs) -> Array:
        misfits = self._loop.misfits(errors, loads)
        end = self._period.adjoint_end(misfits) if self.time.periodic else None
        return self.tau * self.collected(
            self._loop.backwards(end, misfits, self._reacts, outputs)[0]
        )

    def _shortcut(self, is_final: bool, direction: Array) -> Array | None:
        """Return the Hessian of the misfit, or of the final state, times a direction, by modes."""
        if is_final not in self._shortcuts:
            self._shortcuts[is_final] = self._modal_hessian(is_final)
        if (hessian := self._shortcuts[is_final]) is None:
            return None
        weights = (
            1.0 * (np.arange(self.steps) == self.steps - 1) if is_final else self.step_weights[:, 0]
        )
        return self.collected(hessian(self.by_step(direction), weights))

    def _modal_hessian(self, is_observed_evenly: bool) -> Callable[[Array, Array], Array] | None:
        data, space = self.data, self.space
        if not self._is_plain:
            return None
        terms = data.terms.shifted(data.shift)
        if is_observed_evenly:
            terms = replace(terms, observe=np.ones_like(terms.observe))
        if space.lanes is None:
            if is_compilable(self._loop.stepper.system):  # a small grid's compiled loop is quicker
                return None
            nodes = Nodes(space.assemble(terms), data.conditions, self.actuator)
            return GridModesHessian.of(data.scheme, nodes)
        if (space.n_nodes - space.topology.n_vertices) * self.solves < _WORTH_MODES:
            return None
        modes = space.lanes.modes(terms, self.solves)
        return EdgeModesHessian(self._loop, modes) if modes else None

    @property
    def _is_plain(self) -> bool:
        """Whether this is linear diffusion with constant matrices and a control at vertices."""
        data = self.data
        is_at_vertices = self.actuator.kind != "distributed"
        return (
            is_at_vertices and data.is_stationary and not data.laws and data.terms.advection is None
        )

    @cached_property
    def _targets(self) -> Array:
        """The target less the offset, as a vector for each step or one for all."""
        return (
            self._loop.stepper.pack(self.data.samples["target"].rows[-self.steps :])
            - self.data.offset
        )

    @cached_property
    def _inlets(self) -> Array:
        return inlets(self.data, self.numbering)

    @property
    def _given_vertices(self) -> Array:
        numbering = self.numbering
        return np.r_[numbering.controlled, numbering.fixed] - numbering.first_vertex

    def _given_values(self, control: Array) -> Array:
        """Return the values of the `_given_vertices` in each solve."""
        controls = self.by_step(control)[:, : len(self.numbering.controlled)]
        fixed = np.broadcast_to(
            self.data.samples["dirichlet"].rows, (self.solves, len(self.data.fixed))
        )
        return np.hstack([controls.repeat(self.stages, axis=0), fixed])

    def _by_steps(self, flux: Array, vertices: Array, control: Array, initial: Array) -> Array:
        """Return the inflows of the last solves as those of their steps, the first twice."""
        by_stage = flux.reshape(len(flux) // self.stages, self.stages, len(vertices))
        rows = by_stage[np.r_[0, : len(by_stage)], -1]
        _, columns, given = np.intersect1d(
            vertices, self._given_vertices, True, return_indices=True
        )
        if self.stages > 1 and len(columns):
            start = initial[-self.space.topology.n_vertices :][vertices[columns]]
            shares = stage_shares(self.data, self._given_values(control)[:, given], start)
            rows[1:, columns] = (shares[-len(by_stage) :] * by_stage[:, :, columns]).sum(axis=1)
            rows[0] = rows[1]
        return rows
