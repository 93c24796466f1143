"""The steady equation with capacity ∂y/∂t, in time steps, and its adjoint."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.equations.base import Matrices, State, StateEquation, Trajectory
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.null_space import unanchored
from graphpde.equations.offset import common_offset
from graphpde.equations.stepping.march import NOTHING, Forcing, March, Outputs
from graphpde.equations.stepping.modal_march import ModalMarch
from graphpde.equations.stepping.phases import Phases
from graphpde.equations.stepping.schemes import combination, scheme_for
from graphpde.errors import ProblemError, listing
from graphpde.fields import TimeField
from graphpde.fields.fluxes import Carriers
from graphpde.fields.recording import Recording
from graphpde.linalg.operators import quadratic_forms
from graphpde.memory import require_memory
from graphpde.progress import Progress
from graphpde.spaces.base import Space, Stepper
from graphpde.spaces.data.labelled import arranged
from graphpde.spaces.data.time import TimeGrid, at_solve, at_start, at_step, in_time
from graphpde.spaces.stepping.plain import PlainStepper
from graphpde.spaces.terms import Terms

_MANY_STEPS = 10
_FEW_NODES = 1500  # of a grid or mesh; beyond them, its own solvers win


class Given(NamedTuple):
    """The data in time, as users gave it. With vertices to `record`, only their history is kept."""

    source: Any = 0.0
    target: Any = 0.0
    initial: Any = None
    velocity: Any = None
    record: Array | None = None


class EvolutionEquation(StateEquation):
    """The solves of each of its `phases` share a factorization, unless a reaction is linearized."""

    time: TimeGrid

    def __init__(
        self,
        space: Space,
        phases: Phases,
        actuator: Actuator,
        whole: bool,
        time: TimeGrid,
        given: Given,
        reacts: bool = False,
    ) -> None:
        terms = phases.terms[0]
        conditions = phases.conditions[0]
        self.time = time
        self.phases = phases
        self.given = given
        self.scheme = scheme_for(time, is_wave=terms.inertia is not None)
        self.stages = self.scheme.stages
        self.changes = len(phases.terms) > 1
        self.has_matrices = not (self.changes or time.periodic or terms.inertia is not None)
        self.sources = _sampled(space, given.source, "source", time, 1, self.scheme.times)
        self._source_jumps = any(source.ndim == 2 for source in self.sources)
        whole = whole or self._source_jumps or not self.has_matrices
        super().__init__(space, terms, conditions, actuator, whole)
        self._recorded = record = given.record
        self._shift = self.scheme.shift(time.step)
        for own in phases.terms:
            _check_growth(own, self._shift, time)
        require_memory(
            24 * (space.n_nodes if record is None or reacts else len(record)) * (time.steps + 1),
            f"{time.steps:,} steps on {space.n_nodes:,} nodes",
            f"use fewer steps, or {space.coarser_advice}, or in G.solve give record=",
        )
        self._use(None if self.whole else space.stepper(terms, self._shift))
        if not reacts:
            self._require_anchors()

        self.targets = _sampled(space, given.target, "target", time, 0 if time.weights[0] else 1)
        self.starts: dict[str, Array] = {}  # the samples of the keywords for t = 0, with any jumps
        self.initial = self._at_start(given.initial, "initial")
        self.velocity = np.empty(0)
        if terms.inertia is not None:
            self.velocity = self._at_start(given.velocity, "initial_velocity")
        if not reacts and self.has_matrices:
            self.offset = common_offset(space, terms, conditions, self.sources, self.initial)
        lowered = conditions.lowered(space, self.offset)
        sources = _less(self.sources, self.offset * terms.potential.flat[0])
        data = sources, lowered.values, lowered.flux, self.velocity, conditions.end_values
        self._forcing = Forcing(self.initial - self.offset, *data)
        self._targets = _less(self.targets, self.offset)

    def _require_anchors(self) -> None:
        topology = self.space.topology
        firsts = np.unique(self.phases.which, return_index=True)[1].tolist() or [0]
        for number, conditions in zip(firsts, self.phases.conditions, strict=True):
            if len(loose := unanchored(self.by_solve[number], conditions)):
                labels = topology.labels.of(np.flatnonzero(topology.components == loose[0]))
                when = f" at t={self.time.times[number // self.stages + 1]:g}" * self.changes
                raise ProblemError(
                    f"the state is not unique{when} on the component with the vertices "
                    f"{listing(labels)}: it has no capacity, storage, potential or fixed vertex; "
                    "give it one of those"
                )

    def _at_start(self, data: Any, keyword: str) -> Array:
        data = at_start(0.0 if data is None else data, keyword, self.time)
        weight = self.terms.capacity if self.terms.inertia is None else self.terms.inertia
        self.starts[keyword] = self.space.at_nodes_or_corners(data, keyword)
        return self.space.initial_values(self.starts[keyword], weight)

    def _use(self, stepper: Stepper | None) -> None:
        stepper = stepper or PlainStepper(self.space, self.terms, self._shift, self._source_jumps)
        self.nodes = Nodes(stepper.system, self.conditions, self.actuator)
        self.by_solve = [self.nodes] * (self.steps * self.stages)
        if self.changes:
            terms, conditions, which = self.phases
            systems = (self.space.assemble(own.shifted(self._shift)) for own in terms[1:])
            nodes = [self.nodes, *map(Nodes, systems, conditions[1:], repeat(self.actuator))]
            self.by_solve = [nodes[phase] for phase in which.tolist()]
        self.stepper = stepper
        self._forget_loops()

    @cached_property
    def _inlets(self) -> Array:
        phases = dict.fromkeys(self.by_solve) if self.changes else [self.nodes]
        return np.unique(np.concatenate([nodes.inlets for nodes in phases]))

    def _forget_loops(self) -> None:
        for name in ("march", "_twin", "_evenly_observed_twin"):
            vars(self).pop(name, None)

    @cached_property
    def march(self) -> March:
        """Compiled if the factors are sparse, and the work is worth loading numba."""
        parts = self.stepper, self.by_solve, self.scheme, self.time
        size = self.nodes.system.size
        is_short = self.steps < _MANY_STEPS and not self.is_condensed
        is_sparse = self.space.dimension == 1 or size <= _FEW_NODES
        if not self.has_matrices:
            from graphpde.equations.stepping.phased_march import PhasedMarch

            assert isinstance(self.stepper, PlainStepper)
            is_compiled = is_sparse and not is_short
            march = PhasedMarch(self.stepper, *parts[1:], self._inlets, is_compiled)
            march.require_unique()
            return march
        if self.by_solve[0] is not self.nodes or (is_short and is_sparse):
            return March(*parts)
        if not is_sparse:
            return ModalMarch.like(March(*parts)) if self.n_controls else March(*parts)
        from graphpde.equations.stepping.compiled_march import CompiledMarch

        factors = self.nodes.factors()
        return CompiledMarch(*parts, factors) if factors else March(*parts)

    def forward(self, control: Array, homogeneous: bool) -> tuple[Array, Array]:
        if not self.terms.observe.any():
            return self._values(control, homogeneous), NOTHING
        errors = np.empty((self.steps + 1, self.stepper.size))
        values = self._values(control, homogeneous, errors)
        if not homogeneous:
            if len(self._targets) == 1:
                errors -= self.stepper.pack(self._targets[0])
            else:
                for row, target in zip(errors[::-1], self._targets[::-1], strict=False):
                    row -= self.stepper.pack(target)
        return values, errors

    def states(self, control: Array, homogeneous: bool = False) -> Array:
        return self._values(control, homogeneous)[self.ends]

    def misfit(self, state: State) -> float:
        square = self.stepper.square
        pairs = zip(self.time.weights, state.tracked, strict=False)
        return self.tau * sum(weight * square(errors) for weight, errors in pairs if weight) / 2

    def backward(self, loads: Array | None, tracked: State | None = None) -> Array:
        if tracked and tracked.homogeneous and loads is None and not tracked.is_solved:
            if not self.terms.observe.any():
                return np.zeros(self.n_controls)
            product = self._quick_product(self._twin, tracked.control, self.time.weights)
            if product is not None:
                return product
        return self._backwards(tracked.tracked if tracked else NOTHING, loads, Outputs())

    def final_hessian(self, direction: Array) -> Array | None:
        weights = np.r_[np.zeros(self.steps), 1 / self.tau]
        return self._quick_product(self._evenly_observed_twin, direction, weights)

    def _quick_product(self, march: March | None, direction: Array, weights: Array) -> Array | None:
        product = march.hessian(direction.reshape(self.control_shape), weights) if march else None
        return None if product is None else product.ravel()

    @cached_property
    def _twin(self) -> March | None:
        return self._condensed(self.terms) if self.whole else self.march

    @cached_property
    def _evenly_observed_twin(self) -> March | None:
        if self.terms.is_observed_evenly:
            return self._twin
        return self._condensed(replace(self.terms, observe=np.ones_like(self.terms.observe)))

    def _condensed(self, terms: Terms) -> March | None:
        """The loops for Hessians, which need no inner nodes even if this equation keeps them."""
        if not self._may_condense:
            return None
        parts = self.space, Phases([terms], [self.conditions]), self.actuator
        return EvolutionEquation(*parts, False, self.time, Given()).march

    def adjoints(self, state: State, loads: Array | None) -> Array:
        values = np.empty((len(self.by_solve), self.nodes.system.size))
        self._backwards(state.tracked, loads, Outputs(values, self._kept_slots))
        return values

    def state(self, control: Array, progress: bool | None = False) -> TimeField:
        controls = control.reshape(self.control_shape)
        nodes = self.nodes
        n_inner = self.space.n_nodes - self.space.topology.n_vertices
        kept = slice(None) if self._recorded is None else n_inner + self._recorded
        values, slots, flux = self._room_for_field(kept)
        with Progress(progress, "time steps", self.steps) as bar:
            outputs = Outputs(values[1:], slots, flux[1:])
            last = self.march.forwards(
                self._lowered(controls), self._forcing, NOTHING, outputs, bar
            )
        values, flux = (np.ascontiguousarray(x[:: self.stages]) for x in (values, flux))
        if self.actuator.kind == "distributed":
            flux[1:] -= self._sources_at_inlets(controls)
        if self.offset:
            values[1:] += self.offset
        if self.offset and self._recorded is None:  # given values stay exactly as they were given
            first = n_inner - nodes.first_vertex
            values[1:, first + nodes.fixed] = self.conditions.end_values
            values[1:, first + nodes.controlled] = controls[:, : len(nodes.controlled)]
        initial, velocity = self._start(controls)
        values[0] = initial[kept]
        flux[0] = flux[1]
        solves = np.arange(self.steps + 1).clip(1) * self.stages - 1 if self.changes else [0]
        carriers = [Carriers.of(self.phases.at_solve(number)) for number in solves]
        parts = self.space, self.time.times, values, self._inlets, flux
        if self._recorded is not None:
            end = last[self.stepper.slots] + self.offset
            return Recording.of(*parts, carriers[-1], self._recorded, end)
        field = TimeField.from_values(*parts, carriers)
        if len(velocity):
            field._velocity = partial(self._velocities, values, velocity)
            field._energy = partial(self._energies, values, velocity)
        return field

    def _sources_at_inlets(self, controls: Array) -> Array:
        if not self.changes:
            return self.nodes.sources_at_vertices(controls)[:, self._inlets]
        pairs = zip(self.by_solve[self.ends], controls, strict=True)
        return np.array([x.sources_at_vertices(row[None])[0, self._inlets] for x, row in pairs])

    def _velocities(self, values: Array, first: Array) -> Array:
        """Those of a wave at all times. At a fixed node, they are the value's differences."""
        rows = np.vstack([first, np.diff(values, axis=0) / self.tau])
        rows[1:, self.nodes.controlled] = 0.0  # a control is constant in each step
        reach = self.scheme.reach
        free = self.nodes.free
        for before, row in pairwise(rows):
            row[free] = reach * row[free] + (1 - reach) * before[free]
        return rows

    def _energies(self, values: Array, first_velocity: Array) -> Array:
        """Each with the coefficients of the step that ends then."""
        states = values, self._velocities(values, first_velocity)
        by_time = [self.nodes, *self.by_solve[self.ends]]
        total = np.zeros(len(values))
        for nodes in dict.fromkeys(by_time):
            times = [x is nodes for x in by_time]
            for rows, matrix in zip(states, nodes.energy_matrices(), strict=True):
                total[times] += quadratic_forms(matrix, rows[times]) / 2
        return total

    def initial_at(self, vertices: Array) -> Array:
        return self.initial[-self.space.topology.n_vertices :][vertices]

    def final_velocity(self) -> tuple[sparse.csr_array, Array]:
        keeps = 1 - self.scheme.reach
        weights = self.scheme.reach / self.tau * keeps ** np.arange(self.steps)[::-1]
        is_free = np.zeros(len(self.initial))
        is_free[self.nodes.free] = 1.0
        by_step = sparse.csr_array([weights - np.append(weights[1:], 0)])
        constant = keeps**self.steps * self.velocity - weights[0] * self.initial
        return sparse.kron(by_step, sparse.diags_array(is_free), "csr"), is_free * constant

    def adjoint(self, state: State, loads: Array | None, levels: Array | None) -> TimeField:
        """That of a step is the sum over its stages. At t₀ it repeats the first step."""
        values, slots, flux = self._room_for_field(slice(None))
        self._backwards(state.tracked, loads, Outputs(values[1:], slots, flux[1:]))
        for rows in (values, flux):
            for stage in range(1, self.stages):
                rows[self.stages :: self.stages] += rows[stage :: self.stages]
            rows[0] = rows[self.stages]
        values, flux = (np.ascontiguousarray(x[:: self.stages]) for x in (values, flux))
        return TimeField.from_values(self.space, self.time.times, values, self._inlets, flux)

    def trajectory(self, state: State, loads: Array | None, levels: Array | None) -> Trajectory:
        controls = state.control.reshape(self.control_shape)
        values, slots, _ = self._room_for_field(slice(None))
        adjoints = np.empty_like(values[1:])
        self._backwards(state.tracked, loads, Outputs(adjoints, slots))
        if self.is_condensed:
            parts = self._forcing, NOTHING, Outputs(values[1:], slots), Progress(False, "")
            self.march.forwards(self._lowered(controls), *parts)
            values[1:] += self.offset
        else:
            values[1:] = state.values
        values[0], velocity = self._start(controls)
        times = values[:: self.stages]
        if not len(velocity):
            rates = values[1:] - self.scheme.recurrence(self.steps) @ values
            rates *= self._shift
            return Trajectory(values[1:], adjoints, times, rates)
        reach = self.scheme.reach
        free = self.nodes.free
        stages = values[1:].copy()
        stages[:, free] = values[:-1, free] + np.diff(values[:, free], axis=0) / reach
        stages[:, self.nodes.fixed] = self.conditions.values
        rates, accelerations = np.zeros((2, *stages.shape))
        rates[:, free] = self._shift * (stages - values[:-1])[:, free]
        accelerations[:, free] = (
            np.diff(self._velocities(values, velocity)[:, free], axis=0) / self.tau
        )
        return Trajectory(stages, adjoints, times, rates, accelerations)

    def _start(self, controls: Array) -> Sequence[Array]:
        """The state and any velocity at t₀."""
        if not self.time.periodic:
            return self.initial, self.velocity
        return np.split(self.march.start(controls, self._forcing), [len(self.initial)])

    def target_gradient(self) -> Array:
        if not self.terms.observe.any():
            return np.zeros(self.n_controls)
        times = range(1 if len(self.targets) == 1 else self.steps + 1)
        rows = [self.stepper.pack(at_step(self.targets, max(k, 1), self.time)) for k in times]
        return -self._backwards(np.array(rows), None, Outputs())

    def target_range(self) -> tuple[float, ...]:
        if not self.terms.observe.any():
            return ()
        return min(x.min() for x in self.targets), max(x.max() for x in self.targets)

    def on_all_nodes(self) -> EvolutionEquation:
        if not self.is_condensed:
            return self
        other = copy(self)
        other._use(None)
        return other

    def condensed(self) -> EvolutionEquation | None:
        if self._source_jumps or not self._may_condense:
            return None
        if not (stepper := self.space.stepper(self.terms, self._shift)):
            return None
        other = copy(self)
        other.whole = False
        other._use(stepper)
        return other

    def matrices(self) -> Matrices:
        time = self.time
        conditions = self.conditions
        recurrence = self.scheme.recurrence(self.steps)
        steps = [1 + n // self.stages for n in range(len(self.by_solve))]
        known = np.array(
            [self.nodes.known(at_solve(conditions.values, n)) for n in range(len(steps))]
        )
        starts = recurrence @ np.vstack([self.initial, known])
        weights = self.on_solves(time.weights[1:])
        targets = [self.space.assemble(replace(self.terms, target=x)).target for x in self.targets]
        load = []
        target = []
        for n, (k, nodes) in enumerate(zip(steps, self.by_solve, strict=True)):
            whole = at_solve(self._loads, n) + self._inertia @ starts[n]
            flux = at_solve(conditions.flux, n)
            load.append(nodes.free_load(whole, known[n, nodes.fixed], flux))
            target.append(weights[n] * (at_step(targets, k, time) - nodes.system.mass @ known[n]))
        parts = np.array(load), np.array(target), self._inertia, recurrence[:, 1:]
        return Matrices(self.by_solve, weights, *parts)

    def inflows(self, vertices: Array) -> tuple[sparse.csr_array, Array]:
        if not self.has_matrices:
            raise ProblemError(
                "outflow= does not go with waves, periods or changing coefficients; track the "
                "state at the outlets with sensors="
            )
        at = self.nodes.first_vertex + vertices
        recurrence = self.scheme.recurrence(self.steps)
        stored = sparse.kron(recurrence[self.ends], self._inertia[at], "csr")
        own = sparse.block_diag([nodes.inflow_matrix[at] for nodes in self.by_solve], "csr")
        rows = np.arange(own.shape[0]).reshape(-1, len(at))[self.ends].ravel()
        loads = np.array([nodes.source[at] for nodes in self.by_solve[self.ends]])
        loads += [load[at] for load in self._loads[self.ends] or self._loads]
        size = len(self.initial)
        return own[rows] - stored[:, size:], -loads.ravel() - stored[:, :size] @ self.initial

    def with_potential(self, potential: Array) -> EvolutionEquation:
        phases = Phases([replace(self.terms, potential=potential)], [self.conditions])
        other = EvolutionEquation(self.space, phases, self.actuator, True, self.time, Given())
        return other.with_nodes([other.nodes.like(nodes) for nodes in self.by_solve])

    def with_nodes(self, by_solve: list[Nodes]) -> EvolutionEquation:
        other = copy(self)
        other.by_solve = by_solve
        other._forget_loops()
        return other

    def next_solve(self, solved: Sequence[Array]) -> tuple[Array, Array, Array]:
        stepper = self.stepper
        number = len(solved)
        stage = number % self.stages
        recent = [*solved[: -self.stages - 1 : -1], self.initial]
        start = stepper.pack_nodes(combination(self.scheme.earlier[stage], recent))
        source = stepper.pack(at_solve(self.sources, number))
        load = stepper.reduce(start, source, None, np.empty(stepper.size))
        load += self.nodes.padded(at_solve(self.conditions.flux, number))
        return load, at_solve(self.conditions.values, number), recent[0]

    @cached_property
    def _inertia(self) -> sparse.csr_array:
        """What the start of a solve is multiplied by, on all nodes."""
        return self._shift * self.nodes.system.capacity_mass()

    @cached_property
    def _loads(self) -> list[Array]:
        """Those of `sources` on all nodes."""
        terms = self.nodes.system.terms
        return [self.space.assemble(replace(terms, source=x)).load for x in self.sources]

    def _values(self, control: Array, homogeneous: bool, trajectory: Array = NOTHING) -> Array:
        """`State.values`. The `trajectory` is written without the offset."""
        controls = control.reshape(self.control_shape)
        values = np.empty((len(self.by_solve), self.nodes.system.size))
        forcing = None if homogeneous else self._forcing
        controls = controls if homogeneous else self._lowered(controls)
        self.march.forwards(
            controls, forcing, trajectory, Outputs(values, self._kept_slots), Progress(False, "")
        )
        return values + self.offset if self.offset and not homogeneous else values

    def _backwards(self, errors: Array, loads: Array | None, outputs: Outputs) -> Array:
        return self.march.backwards(errors, loads, outputs, self.control_shape).ravel()

    def _room_for_field(self, nodes: Array | slice) -> Outputs:
        """For the values at some nodes and the fluxes, at the start and in each solve."""
        rows = len(self.by_solve) + 1
        slots = self.stepper.slots[nodes].astype(np.uint32)
        return Outputs(np.empty((rows, len(slots))), slots, np.empty((rows, len(self._inlets))))

    @property
    def _kept_slots(self) -> Array:
        return self.stepper.slots[-self.nodes.system.size :].astype(np.uint32)


def _sampled(
    space: Space,
    data: Any,
    keyword: str,
    time: TimeGrid,
    first: int,
    stages: tuple[float, ...] = (1.0,),
) -> list[Array]:
    sample = space.at_nodes_or_corners if keyword == "source" else space.at_nodes
    data = arranged(data, keyword, space.topology)
    return in_time(data, keyword, time, partial(sample, keyword=keyword), first, stages)


def _check_growth(terms: Terms, shift: float, time: TimeGrid) -> None:
    capacity = (
        terms.capacities if terms.inertia is None else terms.capacities + shift * terms.inertia
    )
    growth = float((-terms.potential.T / np.where(capacity > 0, capacity, np.inf)).max())
    if growth >= shift:
        raise ProblemError(
            f"implicit steps cannot follow the growth that the potential {terms.potential.min():g} "
            f"causes; use more than {int(time.steps * growth / shift)} steps"
        )


def _less(samples: list[Array], constant: float) -> list[Array]:
    return [x - constant for x in samples] if constant else samples
