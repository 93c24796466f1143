"""The equation ∂y/∂t − div(diffusion ∇y) + potential y = source by implicit Euler; its adjoint.

Nothing here knows the kind of graph: the space's `Stepper` does the work of a step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap
from graphpde.equations.base import Matrices, StateEquation, require_finite
from graphpde.equations.conditions import Conditions
from graphpde.equations.goals import Goals, Quadratic
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.offset import common_offset
from graphpde.errors import ProblemError
from graphpde.fields import TimeField
from graphpde.memory import require_memory
from graphpde.progress import Progress
from graphpde.spaces import Space
from graphpde.spaces.base import Convolution
from graphpde.spaces.labelled import arranged
from graphpde.spaces.plain_stepping import PlainStepper
from graphpde.spaces.system import Terms
from graphpde.spaces.time import TimeGrid, at_start, at_step, in_time


class Solved(NamedTuple):
    """A step's number, its vector in the stepper's order, and its condensed values and load."""

    step: int
    vector: Array
    kept: Array
    load: Array


class ParabolicEquation(StateEquation):
    """``(K + M/τ) y[k] = M (y[k − 1]/τ + source[k])`` for k = 1, 2, ..., with one factorization."""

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
        super().__init__(space, terms, conditions, actuator, whole)
        if (growth := -terms.potential.min()) * time.step >= 1:
            raise ProblemError(
                f"implicit Euler cannot follow the growth that the potential {-growth:g} causes; "
                f"use more than {int(growth * time.end)} steps"
            )
        require_memory(
            24 * space.n_nodes * (time.steps + 1),
            f"{time.steps:,} steps on {space.n_nodes:,} nodes",
            f"use fewer steps, or {space.coarser_advice}",
        )
        stepper = None if whole else space.stepper(terms, time)
        self._stepper = stepper or PlainStepper(space, terms, time)
        self.nodes = Nodes(self._stepper.system, conditions, actuator)
        self._by_step = [self.nodes] * time.steps
        self.sources = self._sampled(source, "source", first=1)
        self.targets = self._sampled(target, "target", first=0 if time.weights[0] else 1)
        self.initial = space.initial_values(
            at_start(0.0 if initial is None else initial, "initial", time)
        )

        if not reacts:
            self.offset = common_offset(space, terms, conditions, self.sources, self.initial)
        self._conditions = conditions.lowered(space, self.offset)

    def _sampled(self, data: Any, keyword: str, first: int) -> list[Array]:
        data = arranged(data, keyword, self.space.topology)
        return in_time(data, keyword, self.time, lambda x: self.space.at_nodes(x, keyword), first)

    def _misfit(self, control: Array) -> float:
        return self._errors(self._trajectory(control)[0])[0]

    def _evaluate(self, control: Array, pull: LinearMap | None) -> tuple[float, Array]:
        trajectory, loads = self._trajectory(control, pull=pull)
        misfit, errors = self._errors(trajectory)
        return misfit, self._gradient(errors.__getitem__, loads)

    def _hessian(self, direction: Array, pull: LinearMap | None) -> Array:
        if self._convolution:
            return self._convolved(self._convolution, direction)
        trajectory, loads = self._trajectory(direction, homogeneous=True, pull=pull)
        return self._gradient(trajectory.__getitem__, loads)

    def states(self, control: Array, homogeneous: bool = False) -> Array:
        states = np.array([solved.kept for solved in self._forward(control, homogeneous)])
        return states if homogeneous else states + self.offset

    def pull_back(self, loads: Array) -> Array:
        zero = np.zeros(self._stepper.size)
        return self._gradient(lambda _: zero, loads)

    def target_gradient(self) -> Array:
        return -self._gradient(self._packed(self.targets))

    def target_range(self) -> tuple[float, ...]:
        if not self.terms.observe.any():
            return ()
        return min(x.min() for x in self.targets), max(x.max() for x in self.targets)

    def state(self, control: Array, progress: bool | None = False) -> TimeField:
        with Progress(progress, "time steps", self.time.steps) as bar:
            rows = control.reshape(self.control_shape)
            return self._field(self._forward(control), bar, self.initial, rows)

    def _adjoint(self, control: Array, loads: Array | None, levels: Array | None) -> TimeField:
        errors = self._errors(self._trajectory(control)[0])[1]
        steps = self._backward(errors.__getitem__, loads)
        return self._field((solved for solved, _ in steps), Progress(False, ""))

    def damped(self, potential: Array) -> ParabolicEquation:
        parts = self.space, replace(self.terms, potential=potential), self.conditions, self.actuator
        other = ParabolicEquation(*parts, True, self.time, 0.0, 0.0, 0.0)
        return other.with_nodes([other.nodes.like(nodes) for nodes in self._by_step])

    def with_nodes(self, nodes: list[Nodes]) -> ParabolicEquation:
        other = copy(self)
        other._by_step = nodes
        return other.with_goals(self.goals)

    def step_load(self, step: int, previous: Array | None) -> tuple[Array, Array, Array]:
        stepper, time, previous = (
            self._stepper,
            self.time,
            self.initial if previous is None else previous,
        )
        source = stepper.pack(at_step(self.sources, step, time))
        load = stepper.reduce(stepper.pack_nodes(previous), source, None, np.empty(stepper.size))
        load += self.nodes.padded(at_step(self.conditions.flux, step, time))
        return load, at_step(self.conditions.values, step, time), previous

    def matrices(self) -> Matrices:
        time, conditions, terms = self.time, self.conditions, self.terms.shifted(1 / self.time.step)
        by_step, inertia, previous = self._by_step, self._inertia, self.initial
        if self.nodes.system.size < self.space.n_nodes:
            by_step = [Nodes(self.space.assemble(terms), conditions, self.actuator)] * time.steps
        targets = [self.space.assemble(replace(terms, target=x)).target for x in self.targets]
        load, target = [], []
        for k, (weight, nodes) in enumerate(zip(time.weights[1:], by_step, strict=True), 1):
            values, flux = at_step(conditions.values, k, time), at_step(conditions.flux, k, time)
            load.append(
                nodes.free_load(at_step(self._loads, k, time) + inertia @ previous, values, flux)
            )
            previous = nodes.known(values)
            target.append(weight * (at_step(targets, k, time) - nodes.system.mass @ previous))
        return Matrices(
            by_step,
            inertia,
            time.step,
            time.weights[1:],
            np.array(load),
            np.array(target),
            self.extras,
        )

    @cached_property
    def _inertia(self) -> sparse.csr_array:
        """What the state before a step is multiplied by, on all nodes."""
        mass, tilt = (
            self.mass(unobserved=1.0),
            self.nodes.system.tilt(np.ones_like(self.terms.observe)),
        )
        return (mass if tilt is None else mass + tilt) / self.time.step

    @cached_property
    def _loads(self) -> list[Array]:
        """Those of `sources` on all nodes."""
        return [self.space.assemble(replace(self.terms, source=x)).load for x in self.sources]

    def _quadratics(self, goals: Goals) -> tuple[Quadratic, ...]:
        at = self.nodes.first_vertex + goals.outlets
        loads = np.full((self.steps, len(at)), [load[at] for load in self._loads])
        loads[0] += self._inertia[at] @ self.initial
        return goals.quadratics(self._by_step, loads, self._inertia, self.step_weights)

    def _packed(self, samples: list[Array], less: float = 0.0) -> Callable[[int], Array]:
        """Data, `less` a constant, as a function of the step in the stepper's order."""

        def pack(step: int) -> Array:
            values = at_step(samples, step, self.time)
            return self._stepper.pack(values - less if less else values)

        if len(samples) == 1:
            constant = pack(1)
            return lambda _: constant
        return pack

    def _forward(
        self, control: Array, homogeneous: bool = False, store: Array | None = None
    ) -> Iterator[Solved]:
        """Step from the initial state, in the rows of `store` or in two vectors that take turns.

        The vectors are without the `offset`.
        """
        stepper, conditions, time = self._stepper, self._conditions, self.time
        control = control if homogeneous else self._lowered(control)
        store = np.empty((2, stepper.size)) if store is None else store
        store[0] = 0.0 if homogeneous else stepper.pack_nodes(self.initial - self.offset)
        loss = self.offset * self.terms.potential.flat[0]
        source = None if homogeneous else self._packed(self.sources, loss)
        for k, (now, nodes) in enumerate(
            zip(control.reshape(self.control_shape), self._by_step, strict=True), 1
        ):
            previous, out = store[(k - 1) % len(store)], store[k % len(store)]
            load = stepper.reduce(previous, source(k) if source else None, None, out)
            if homogeneous:
                y = nodes.solve(load[nodes.free], now)
            else:
                values, flux = (
                    at_step(conditions.values, k, time),
                    at_step(conditions.flux, k, time),
                )
                y = require_finite(nodes.solve(nodes.free_load(load, values, flux), now, values))
            stepper.complete(y, out)
            yield Solved(k, out, y, load)

    def _backward(
        self, drive: Callable[[int], Array], loads: Array | None
    ) -> Iterator[tuple[Solved, Array]]:
        """The transpose of the forward steps, each with the load that it leaves on the controls."""
        stepper, weights = self._stepper, self.time.weights
        later, out = np.zeros(stepper.size), np.empty(stepper.size)
        for k in range(self.time.steps, 0, -1):
            load = stepper.reduce(later, drive(k), weights[k], out)
            if loads is not None:
                load += loads[k - 1] / self.time.step
            p, left = self._by_step[k - 1].solve_adjoint(load)
            stepper.complete(p, out)
            yield Solved(k, out, p, load), left
            later, out = out, later

    def _gradient(self, drive: Callable[[int], Array], loads: Array | None = None) -> Array:
        gradient = np.empty(self.control_shape)
        for solved, left in self._backward(drive, loads):
            gradient[solved.step - 1] = self.time.step * left
        return gradient.ravel()

    def _trajectory(
        self, control: Array, homogeneous: bool = False, pull: LinearMap | None = None
    ) -> tuple[Array, Array | None]:
        """The states at all times in the stepper's order, and the loads of the `pull` on them."""
        store = np.empty((self.time.steps + 1, self._stepper.size))
        states = [solved.kept for solved in self._forward(control, homogeneous, store) if pull]
        return store, pull(np.array(states) + self.offset * (not homogeneous)) if pull else None

    def _errors(self, errors: Array) -> tuple[float, Array]:
        """The misfit of a trajectory, which becomes y − target at the times that count."""
        target, total = self._packed(self.targets, self.offset), 0.0
        for k, weight in enumerate(self.time.weights):
            if weight:
                errors[k] -= target(k)
                total += weight * self._stepper.square(errors[k])
        return self.time.step * total / 2, errors

    @cached_property
    def _convolution(self) -> Convolution | None:
        return self._stepper.convolution()

    def _convolved(self, edges: Convolution, direction: Array) -> Array:
        """The Hessian product on the condensed nodes alone."""
        nodes, gradient = self.nodes, np.empty(self.control_shape)
        controls = direction.reshape(self.control_shape)
        loads = edges.misfit_loads(
            edges.march(lambda k, load: nodes.solve(load[nodes.free], controls[k]))
        )

        def step_back(k: int, load: Array) -> Array:
            p, gradient[-1 - k] = nodes.solve_adjoint(load + loads[-1 - k])
            return p

        edges.march(step_back)
        return self.time.step * gradient.ravel()

    def _field(
        self,
        steps: Iterable[Solved],
        bar: Progress,
        initial: Array | None = None,
        control: Array | None = None,
    ) -> TimeField:
        """What has no value of its own at t₀ takes that of the first step there."""
        rows = self.time.steps + 1
        values, flux = (
            np.empty((rows, self.space.n_nodes)),
            np.empty((rows, len(self.conditions.robin))),
        )
        for k, vector, kept, load in steps:
            self._stepper.unpack(vector, kept, values[k])
            nodes = self._by_step[k - 1]
            flux[k] = (
                nodes.adjoint_inflow(kept, load)
                if control is None
                else nodes.inflow(kept, load, control[k - 1])
            )
            if control is not None and self.offset:
                given = at_step(self.conditions.values, k, self.time)
                values[k, : -len(kept)] += self.offset
                values[k, -len(kept) :] = nodes.raised(kept, self.offset, control[k - 1], given)
            bar.step()
        values[0], flux[0] = values[1] if initial is None else initial, flux[1]
        return TimeField.from_values(self.space, self.time.times, values, flux)
