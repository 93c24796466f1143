"""The equation ∂y/∂t − (diffusion y')' + potential y = source by implicit Euler, and its adjoint.

Nothing here knows the kind of graph: the space's `Stepper` does the work of a step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from graphpde.arrays import Array
from graphpde.equations.base import Matrices, Nodes, StateEquation, require_finite
from graphpde.equations.conditions import Conditions
from graphpde.errors import ProblemError
from graphpde.fields import TimeField
from graphpde.memory import require_memory
from graphpde.progress import Progress
from graphpde.spaces import Space
from graphpde.spaces.base import Convolution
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
        controls: Array,
        time: TimeGrid,
        source: Any,
        target: Any,
        initial: Any,
    ) -> None:
        super().__init__(space, terms, conditions, controls)
        self.time = time
        if (growth := -terms.potential.min()) * time.step >= 1:
            raise ProblemError(
                f"implicit Euler cannot follow the growth that the potential {-growth:g} causes; "
                f"use more than {int(growth * time.end)} steps"
            )
        require_memory(
            24 * space.n_nodes * (time.steps + 1),
            f"{time.steps:,} steps on {space.n_nodes:,} nodes",
            "use fewer steps or intervals",
        )
        self._stepper = space.stepper(terms, time)
        self.nodes = Nodes(self._stepper.system, conditions, controls)
        first = 0 if time.weights[0] else 1
        self.sources = in_time(source, "source", time, lambda x: space.at_nodes(x, "source"))
        self.targets = in_time(target, "target", time, lambda x: space.at_nodes(x, "target"), first)
        initial = at_start(0.0 if initial is None else initial, "initial", time)
        self.initial = space.interpolate(initial, "initial").values

    def misfit(self, control: Array) -> float:
        return self._errors(control)[0]

    def evaluate(self, control: Array) -> tuple[float, Array]:
        misfit, errors = self._errors(control)
        return misfit, self._gradient(errors.__getitem__)

    def hessian(self, direction: Array) -> Array:
        if self._convolution:
            return self._convolved(self._convolution, direction)
        states = self._trajectory(direction, homogeneous=True)
        return self._gradient(states.__getitem__)

    def target_gradient(self) -> Array:
        return -self._gradient(self._packed(self.targets))

    def local_curvature(self) -> Array:
        diagonal = self.nodes.system.mass.diagonal()[self.nodes.controlled]
        return self.time.step * np.outer(self.time.weights[1:], diagonal).ravel()

    def state(self, control: Array, progress: bool | None = False) -> TimeField:
        with Progress(progress, "time steps", self.time.steps) as bar:
            return self._field(self._forward(control), bar, self.initial)

    def adjoint(self, control: Array) -> TimeField:
        steps = self._backward(self._errors(control)[1].__getitem__)
        return self._field((solved for solved, _ in steps), Progress(False, ""))

    def matrices(self) -> Matrices:
        time, conditions, terms = self.time, self.conditions, self.terms.shifted(1 / self.time.step)
        nodes = Nodes(self.space.assemble(terms), conditions, self.controls)
        inertia, previous = self.mass(unobserved=1.0) / time.step, self.initial
        sources = [self.space.assemble(replace(terms, source=x)).load for x in self.sources]
        targets = [self.space.assemble(replace(terms, target=x)).target for x in self.targets]
        load, target = [], []
        for k, weight in enumerate(time.weights[1:], 1):
            values, flux = at_step(conditions.values, k, time), at_step(conditions.flux, k, time)
            load.append(
                nodes.free_load(at_step(sources, k, time) + inertia @ previous, values, flux)
            )
            previous = nodes.known(values)
            target.append(weight * (at_step(targets, k, time) - nodes.system.mass @ previous))
        return Matrices(
            nodes, inertia, time.step, time.weights[1:], np.array(load), np.array(target)
        )

    def _packed(self, samples: list[Array]) -> Callable[[int], Array]:
        """Data as a function of the step, in the stepper's order."""
        if len(samples) == 1:
            constant = self._stepper.pack(samples[0])
            return lambda _: constant
        return lambda step: self._stepper.pack(at_step(samples, step, self.time))

    def _forward(
        self, control: Array, homogeneous: bool = False, store: Array | None = None
    ) -> Iterator[Solved]:
        """Step from the initial state, in the rows of `store` or in two vectors that take turns."""
        stepper, nodes, conditions, time = self._stepper, self.nodes, self.conditions, self.time
        store = np.empty((2, stepper.size)) if store is None else store
        store[0] = 0.0 if homogeneous else stepper.pack_nodes(self.initial)
        source = None if homogeneous else self._packed(self.sources)
        for k, now in enumerate(control.reshape(self.control_shape), 1):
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

    def _backward(self, drive: Callable[[int], Array]) -> Iterator[tuple[Solved, Array]]:
        """The transpose of the forward steps, each with the load that it leaves on the controls."""
        stepper, weights = self._stepper, self.time.weights
        later, out = np.zeros(stepper.size), np.empty(stepper.size)
        for k in range(self.time.steps, 0, -1):
            load = stepper.reduce(later, drive(k), weights[k], out)
            p, left = self.nodes.solve_adjoint(load)
            stepper.complete(p, out)
            yield Solved(k, out, p, load), left
            later, out = out, later

    def _gradient(self, drive: Callable[[int], Array]) -> Array:
        return self.time.step * np.concatenate([left for _, left in self._backward(drive)][::-1])

    def _trajectory(self, control: Array, homogeneous: bool = False) -> Array:
        """The states at all times, in the stepper's order."""
        store = np.empty((self.time.steps + 1, self._stepper.size))
        for _ in self._forward(control, homogeneous, store):
            pass
        return store

    def _errors(self, control: Array) -> tuple[float, Array]:
        """The misfit, and y − target at the times that count."""
        errors, target, total = self._trajectory(control), self._packed(self.targets), 0.0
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
        self, steps: Iterable[Solved], bar: Progress, initial: Array | None = None
    ) -> TimeField:
        """What has no value of its own at t₀ takes that of the first step there."""
        rows, system = self.time.steps + 1, self.nodes.system
        values, flux = (
            np.empty((rows, self.space.n_nodes)),
            np.empty((rows, len(self.conditions.robin))),
        )
        for k, vector, kept, load in steps:
            self._stepper.unpack(vector, kept, values[k])
            flux[k] = (system.operator @ kept - load)[self.nodes.first_vertex :]
            bar.step()
        values[0], flux[0] = values[1] if initial is None else initial, flux[1]
        return TimeField.from_values(self.space, self.time.times, values, flux)
