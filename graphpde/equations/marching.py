"""The loops over the solves of a time scheme: forwards, and their transpose backwards.

Nothing here knows the kind of graph: the space's `Stepper` does the work of a solve.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array
from graphpde.equations.base import require_finite
from graphpde.equations.nodes import Nodes
from graphpde.equations.schemes import TimeScheme, combination
from graphpde.spaces.base import Convolution, Stepper
from graphpde.spaces.data.time import TimeGrid, at_step


class Forcing(NamedTuple):
    """What drives the state beside the control. Each list has an item for each step, or one."""

    initial: Array  # at the nodes
    sources: list[Array]  # as the space sampled them
    values: list[Array]
    flux: list[Array]


class Solved(NamedTuple):
    """A solve's number from 0, its vector in the stepper's order, and its kept values and load."""

    number: int
    vector: Array
    kept: Array
    load: Array


@dataclass(frozen=True, eq=False)
class March:
    """Trajectories have a vector for each time, in the stepper's order."""

    stepper: Stepper
    by_solve: list[Nodes]
    scheme: TimeScheme
    time: TimeGrid

    def packed(self, samples: list[Array]) -> Callable[[int], Array]:
        """Data as a function of the time's number, in the stepper's order."""
        if len(samples) == 1:
            constant = self.stepper.pack(samples[0])
            return lambda _: constant
        return lambda k: self.stepper.pack(at_step(samples, k, self.time))

    def forwards(
        self, controls: Array, forcing: Forcing | None, trajectory: Array | None = None
    ) -> Iterator[Solved]:
        """Solve from the initial state, with a row of `controls` for each step."""
        stepper = self.stepper
        stages = self.scheme.stages
        spare = np.empty((stages + 1, stepper.size))
        first = spare[-1] if trajectory is None else trajectory[0]
        first[:] = stepper.pack_nodes(forcing.initial) if forcing else 0.0
        recent = deque([first], stages)
        source = self.packed(forcing.sources) if forcing else lambda _: None
        for number, nodes in enumerate(self.by_solve):
            step, stage = divmod(number, stages)
            out = spare[number % len(spare)]
            if trajectory is not None and stage == stages - 1:
                out = trajectory[step + 1]
            start = combination(self.scheme.earlier[stage], recent)
            load = stepper.reduce(start, source(step + 1), None, out)
            if forcing:
                values = at_step(forcing.values, step + 1, self.time)
                free_load = nodes.free_load(
                    load, values, at_step(forcing.flux, step + 1, self.time)
                )
                y = require_finite(nodes.solve(free_load, controls[step], values))
            else:
                y = nodes.solve(load[nodes.free], controls[step])
            stepper.complete(y, out)
            recent.appendleft(out)
            yield Solved(number, out, y, load)

    def backwards(
        self, drive: Callable[[int], Array] | None, loads: Array | None, gradient: Array
    ) -> Iterator[Solved]:
        """The transpose, for the misfit of the errors `drive` and for `loads` on each solve.

        It adds the derivatives by each step's controls to the rows of `gradient`.
        """
        stepper = self.stepper
        stages = self.scheme.stages
        weights = self.time.weights
        spare = np.zeros((stages + 1, stepper.size))
        recent = deque(
            (spare[(len(self.by_solve) + i) % len(spare)] for i in range(stages)), stages
        )
        for number in reversed(range(len(self.by_solve))):
            step, stage = divmod(number, stages)
            out = spare[number % len(spare)]
            errors = drive(step + 1) if drive and stage == stages - 1 else None
            start = combination(self.scheme.later[stage], recent)
            load = stepper.reduce(start, errors, weights[step + 1], out)
            if loads is not None:
                load += loads[number] / self.time.step
            p, left = self.by_solve[number].solve_adjoint(load)
            gradient[step] += self.time.step * left
            stepper.complete(p, out)
            recent.appendleft(out)
            yield Solved(number, out, p, load)

    @cached_property
    def convolution(self) -> Convolution | None:
        """A way to the misfit's Hessian that needs no inner nodes, if there is one."""
        if self.scheme.stages > 1 or self.scheme.diagonal != 1:
            return None
        return self.stepper.convolution(self.time.weights[1:])

    def convolved(self, edges: Convolution, controls: Array) -> Array:
        """The misfit's Hessian times a row for each step."""
        nodes = self.by_solve[0]
        gradient = np.empty_like(controls)
        history = edges.march(lambda k, load: nodes.solve(load[nodes.free], controls[k]))
        loads = edges.misfit_loads(history)

        def step_back(k: int, load: Array) -> Array:
            p, gradient[-1 - k] = nodes.solve_adjoint(load + loads[-1 - k])
            return p

        edges.march(step_back)
        return self.time.step * gradient
