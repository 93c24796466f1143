"""The equation ∂y/∂t − div(diffusion ∇y) + potential y = source in time steps, and its adjoint."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.equations import schemes
from graphpde.equations.base import Matrices, State, StateEquation
from graphpde.equations.conditions import Conditions
from graphpde.equations.marching import Forcing, March, Solved
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.offset import common_offset
from graphpde.equations.schemes import combination
from graphpde.errors import ProblemError
from graphpde.fields import TimeField
from graphpde.memory import require_memory
from graphpde.progress import Progress
from graphpde.spaces.base import Space, Stepper
from graphpde.spaces.data.labelled import arranged
from graphpde.spaces.data.time import TimeGrid, at_start, at_step, in_time
from graphpde.spaces.stepping import PlainStepper
from graphpde.spaces.terms import Terms


class EvolutionEquation(StateEquation):
    """All solves of its `scheme` share one factorization, unless a reaction is linearized."""

    time: TimeGrid

    def __init__(
        self,
        space: Space,
        terms: Terms,
        conditions: Conditions,
        actuator: Actuator,
        whole: bool,
        time: TimeGrid,
        source: Any,
        target: Any,
        initial: Any,
        reacts: bool = False,
    ) -> None:
        self.time = time
        self.scheme = schemes.scheme_for(time)
        self.stages = self.scheme.stages
        super().__init__(space, terms, conditions, actuator, whole)
        self._shift = self.scheme.shift(time.step)
        if (growth := -terms.potential.min()) >= self._shift:
            raise ProblemError(
                f"implicit steps cannot follow the growth that the potential {-growth:g} causes; "
                f"use more than {int(time.steps * growth / self._shift)} steps"
            )
        require_memory(
            24 * space.n_nodes * (time.steps + 1),
            f"{time.steps:,} steps on {space.n_nodes:,} nodes",
            f"use fewer steps, or {space.coarser_advice}",
        )
        self._use(None if whole else space.stepper(terms, self._shift))
        self.sources = self._sampled(source, "source", first=1)
        self.targets = self._sampled(target, "target", first=0 if time.weights[0] else 1)
        start = at_start(0.0 if initial is None else initial, "initial", time)
        self.initial = space.initial_values(start)
        if not reacts:
            self.offset = common_offset(space, terms, conditions, self.sources, self.initial)
        lowered = conditions.lowered(space, self.offset)
        sources = _less(self.sources, self.offset * terms.potential.flat[0])
        self._forcing = Forcing(self.initial - self.offset, sources, lowered.values, lowered.flux)
        self._targets = _less(self.targets, self.offset)

    def _use(self, stepper: Stepper | None) -> None:
        stepper = stepper or PlainStepper(self.space, self.terms, self._shift)
        self.nodes = Nodes(stepper.system, self.conditions, self.actuator)
        self.by_solve = [self.nodes] * (self.steps * self.stages)
        self.march = March(stepper, self.by_solve, self.scheme, self.time)

    def _sampled(self, data: Any, keyword: str, first: int) -> list[Array]:
        data = arranged(data, keyword, self.space.topology)
        return in_time(data, keyword, self.time, lambda x: self.space.at_nodes(x, keyword), first)

    def forward(self, control: Array, homogeneous: bool) -> tuple[Array, Array]:
        errors = np.empty((self.steps + 1, self.march.stepper.size))
        values = self._values(control, homogeneous, errors)
        if not homogeneous:
            target = self.march.packed(self._targets)
            for k in np.flatnonzero(self.time.weights).tolist():
                errors[k] -= target(k)
        return values, errors

    def states(self, control: Array, homogeneous: bool = False) -> Array:
        return self._values(control, homogeneous)[self.ends]

    def misfit(self, state: State) -> float:
        square = self.march.stepper.square
        pairs = zip(self.time.weights, state.tracked, strict=True)
        return self.tau * sum(weight * square(errors) for weight, errors in pairs if weight) / 2

    def backward(self, loads: Array | None, tracked: State | None = None) -> Array:
        is_hessian = tracked and tracked.homogeneous and loads is None
        if tracked and is_hessian and not tracked.is_solved and self.march.convolution:
            controls = tracked.control.reshape(self.control_shape)
            return self.march.convolved(self.march.convolution, controls).ravel()
        return self._gradient(tracked.tracked.__getitem__ if tracked else None, loads)

    def adjoints(self, state: State, loads: Array | None) -> Array:
        return np.array([solved.kept for solved in self._backwards(state, loads)][::-1])

    def state(self, control: Array, progress: bool | None = False) -> TimeField:
        controls = control.reshape(self.control_shape)
        values, flux = self._blank_field()
        solves = self.march.forwards(self._lowered(controls), self._forcing)
        with Progress(progress, "time steps", self.steps) as bar:
            for k, solved in enumerate(islice(solves, self.stages - 1, None, self.stages), 1):
                number, vector, kept, load = solved
                nodes = self.by_solve[number]
                flux[k] = nodes.inflow(kept, load, controls[k - 1])
                self.march.stepper.unpack(vector, kept, values[k])
                if self.offset:
                    given = at_step(self.conditions.values, k, self.time)
                    values[k] += self.offset
                    values[k, -len(kept) :] = nodes.raised(
                        kept, self.offset, controls[k - 1], given
                    )
                bar.step()
        values[0] = self.initial
        flux[0] = flux[1]
        return TimeField.from_values(self.space, self.time.times, values, flux)

    def adjoint(self, state: State, loads: Array | None, levels: Array | None) -> TimeField:
        """That of a step is the sum over its stages. At t₀ it repeats the first step."""
        values, flux = self._blank_field()
        stage = np.empty(self.space.n_nodes)
        for number, vector, kept, load in self._backwards(state, loads):
            self.march.stepper.unpack(vector, kept, stage)
            values[1 + number // self.stages] += stage
            flux[1 + number // self.stages] += self.by_solve[number].adjoint_inflow(kept, load)
        values[0] = values[1]
        flux[0] = flux[1]
        return TimeField.from_values(self.space, self.time.times, values, flux)

    def target_gradient(self) -> Array:
        return -self._gradient(self.march.packed(self.targets), None)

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

    def matrices(self) -> Matrices:
        time = self.time
        conditions = self.conditions
        recurrence = self.scheme.recurrence(self.steps)
        steps = [1 + n // self.stages for n in range(len(self.by_solve))]
        known = np.array([self.nodes.known(at_step(conditions.values, k, time)) for k in steps])
        starts = recurrence @ np.vstack([self.initial, known])
        weights = self.on_solves(time.weights[1:])
        targets = [self.space.assemble(replace(self.terms, target=x)).target for x in self.targets]
        load = []
        target = []
        for n, (k, nodes) in enumerate(zip(steps, self.by_solve, strict=True)):
            whole = at_step(self._loads, k, time) + self._inertia @ starts[n]
            flux = at_step(conditions.flux, k, time)
            load.append(nodes.free_load(whole, known[n, nodes.fixed], flux))
            target.append(weights[n] * (at_step(targets, k, time) - nodes.system.mass @ known[n]))
        parts = np.array(load), np.array(target), self._inertia, recurrence[:, 1:]
        return Matrices(self.by_solve, weights, *parts)

    def inflows(self, vertices: Array) -> tuple[sparse.csr_array, Array]:
        at = self.nodes.first_vertex + vertices
        recurrence = self.scheme.recurrence(self.steps)
        stored = sparse.kron(recurrence[self.ends], self._inertia[at], "csr")
        own = sparse.block_diag([nodes.inflow_matrix[at] for nodes in self.by_solve], "csr")
        rows = np.arange(own.shape[0]).reshape(-1, len(at))[self.ends].ravel()
        loads = np.array([nodes.source[at] for nodes in self.by_solve[self.ends]])
        loads += [load[at] for load in self._loads]
        size = len(self.initial)
        return own[rows] - stored[:, size:], -loads.ravel() - stored[:, :size] @ self.initial

    def with_potential(self, potential: Array) -> EvolutionEquation:
        parts = self.space, replace(self.terms, potential=potential), self.conditions, self.actuator
        other = EvolutionEquation(*parts, True, self.time, 0.0, 0.0, 0.0)
        return other.with_nodes([other.nodes.like(nodes) for nodes in self.by_solve])

    def with_nodes(self, by_solve: list[Nodes]) -> EvolutionEquation:
        other = copy(self)
        other.by_solve = by_solve
        other.march = replace(self.march, by_solve=by_solve)
        return other

    def next_solve(self, solved: Sequence[Array]) -> tuple[Array, Array, Array]:
        stepper = self.march.stepper
        step, stage = divmod(len(solved), self.stages)
        recent = [*solved[: -self.stages - 1 : -1], self.initial]
        start = stepper.pack_nodes(combination(self.scheme.earlier[stage], recent))
        source = stepper.pack(at_step(self.sources, step + 1, self.time))
        load = stepper.reduce(start, source, None, np.empty(stepper.size))
        load += self.nodes.padded(at_step(self.conditions.flux, step + 1, self.time))
        return load, at_step(self.conditions.values, step + 1, self.time), recent[0]

    @cached_property
    def _inertia(self) -> sparse.csr_array:
        """What the start of a solve is multiplied by, on all nodes."""
        mass = self.mass(unobserved=1.0)
        upwind = self.nodes.system.supg_mass(np.ones_like(self.terms.observe))
        return self._shift * (mass if upwind is None else mass + upwind)

    @cached_property
    def _loads(self) -> list[Array]:
        """Those of `sources` on all nodes."""
        return [self.space.assemble(replace(self.terms, source=x)).load for x in self.sources]

    def _values(self, control: Array, homogeneous: bool, trajectory: Array | None = None) -> Array:
        """`State.values`. The `trajectory` is written without the offset."""
        controls = control.reshape(self.control_shape)
        if homogeneous:
            solves = self.march.forwards(controls, None, trajectory)
        else:
            solves = self.march.forwards(self._lowered(controls), self._forcing, trajectory)
        values = np.empty((len(self.by_solve), self.nodes.system.size))
        for solved in solves:
            values[solved.number] = solved.kept
        return values + self.offset if self.offset and not homogeneous else values

    def _backwards(self, state: State, loads: Array | None) -> Iterator[Solved]:
        return self.march.backwards(state.tracked.__getitem__, loads, np.zeros(self.control_shape))

    def _gradient(self, drive: Callable[[int], Array] | None, loads: Array | None) -> Array:
        gradient = np.zeros(self.control_shape)
        for _ in self.march.backwards(drive, loads, gradient):
            pass
        return gradient.ravel()

    def _blank_field(self) -> tuple[Array, Array]:
        """Room for the values and the fluxes at all times."""
        times = self.steps + 1
        return np.zeros((times, self.space.n_nodes)), np.zeros((times, len(self.conditions.robin)))


def _less(samples: list[Array], constant: float) -> list[Array]:
    return [x - constant for x in samples] if constant else samples
