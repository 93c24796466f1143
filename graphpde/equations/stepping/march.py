"""The loops over the solves of a time scheme: forwards, and their transpose backwards.

These serve any solver; see `compiled_march` for sparse factors. Nothing here knows the kind of
graph: the space's `Stepper` does the work of a solve.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array
from graphpde.equations.base import require_finite
from graphpde.equations.nodes import Nodes
from graphpde.equations.stepping.schemes import TimeScheme, combination
from graphpde.progress import Progress
from graphpde.spaces.base import Stepper
from graphpde.spaces.data.time import TimeGrid, at_solve


class Forcing(NamedTuple):
    """What drives the state beside the control. Each list has an item for each solve, or one."""

    initial: Array  # at the nodes
    sources: list[Array]  # as the space sampled them
    values: list[Array]
    flux: list[Array]
    velocity: Array  # at t₀; empty unless it is a wave
    end_values: list[Array]  # for each step


class Outputs(NamedTuple):
    """Arrays that a loop fills, with a row for each solve. One without rows is not wanted.

    `values` has a column for each of the `slots` of the stepper's vectors. `flux` has one for each
    inlet, and leaves out the part of a distributed control.
    """

    values: Array = np.empty((0, 0))
    slots: Array = np.empty(0, np.uint32)
    flux: Array = np.empty((0, 0))


NOTHING = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class March:
    """Trajectories and errors have a vector for each time, in the stepper's order."""

    stepper: Stepper
    by_solve: list[Nodes]
    scheme: TimeScheme
    time: TimeGrid

    def forwards(
        self,
        controls: Array,
        forcing: Forcing | None,
        trajectory: Array,
        outputs: Outputs,
        bar: Progress,
    ) -> Array:
        """Solve with a row of `controls` for each step, and return the last vector."""
        stepper = self.stepper
        stages = self.scheme.stages
        spare = self._ring(forcing, trajectory)
        is_constant = forcing and len(forcing.sources) == 1
        source = stepper.pack(forcing.sources[0]) if forcing else None
        for number, nodes in enumerate(self.by_solve):
            step, stage = divmod(number, stages)
            if forcing and not is_constant:
                source = stepper.pack(forcing.sources[number])
            out = spare[number % len(spare)]
            recent = (spare[(number - lag) % len(spare)] for lag in range(1, stages + 1))
            load = stepper.reduce(
                combination(self.scheme.earlier[stage], recent), source, None, out
            )
            if forcing:
                values = at_solve(forcing.values, number)
                free_load = nodes.free_load(load, values, at_solve(forcing.flux, number))
                y = require_finite(nodes.solve(free_load, controls[step], values))
            else:
                y = nodes.solve(load[nodes.free], controls[step])
            stepper.complete(y, out)
            self._record(outputs, number, out, partial(nodes.inflow, y, load))
            if stage == stages - 1:
                if len(trajectory):
                    trajectory[step + 1] = out
                bar.step()
        return out

    def backwards(
        self, errors: Array, loads: Array | None, outputs: Outputs, shape: tuple[int, ...]
    ) -> Array:
        """The transpose, for the misfit of `errors` and for `loads` on each solve.

        It returns the derivatives by the controls, in their `shape`. One error may serve all times.
        """
        stepper = self.stepper
        stages = self.scheme.stages
        weights = self.time.weights
        spare = self._ring(None, NOTHING)
        gradient = np.zeros(shape)
        for number in reversed(range(len(self.by_solve))):
            step, stage = divmod(number, stages)
            nodes = self.by_solve[number]
            out = spare[number % len(spare)]
            is_driven = len(errors) and stage == stages - 1
            drive = errors[min(step + 1, len(errors) - 1)] if is_driven else None
            recent = (spare[(number + lag) % len(spare)] for lag in range(1, stages + 1))
            start = combination(self.scheme.later[stage], recent)
            load = stepper.reduce(start, drive, weights[step + 1], out)
            if loads is not None:
                load += loads[number] / self.time.step
            p, left = nodes.solve_adjoint(load)
            gradient[step] += self.time.step * left
            stepper.complete(p, out)
            self._record(outputs, number, out, partial(nodes.adjoint_inflow, p, load))
        return gradient

    def start(self, controls: Array, forcing: Forcing | None) -> Array:
        """The state at t₀ on all nodes, followed by any velocity."""
        assert forcing is not None
        return np.r_[forcing.initial, forcing.velocity]

    def hessian(self, controls: Array, weights: Array) -> Array | None:
        """The misfit's Hessian times a row for each step, if there is a way without the state.

        The times have these `weights`.
        """
        return None

    def _ring(self, forcing: Forcing | None, trajectory: Array) -> Array:
        """Room for the vectors of the last solves, with the initial state in the last."""
        spare = np.zeros((self.scheme.stages + 1, self.stepper.size))
        if forcing:
            spare[-1] = self.stepper.pack_nodes(forcing.initial)
        if len(trajectory):
            trajectory[0] = spare[-1]
        return spare

    def _record(
        self, outputs: Outputs, number: int, vector: Array, flux: Callable[[], Array]
    ) -> None:
        if len(outputs.values):
            outputs.values[number] = vector[outputs.slots]
        if len(outputs.flux):
            outputs.flux[number] = flux()[self.by_solve[0].inlets]
