"""Run the time loop over a whole equation: in stretches, with its data, and around a period."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from graphpde.equations.base import require_finite
from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Actuator
from graphpde.equations.nonlinear.newton import DampedNewton
from graphpde.equations.schemes import combination
from graphpde.equations.stepping import loop
from graphpde.equations.stepping.cell_stepper import CellStepper
from graphpde.equations.stepping.edge_stepper import EdgeStepper
from graphpde.equations.stepping.loop import Held, Misfits, Outputs, Tableau, Vectors
from graphpde.equations.stepping.parts import EVERYWHERE
from graphpde.equations.stepping.reacting import Reactions
from graphpde.equations.stepping.stepper import Stepper
from graphpde.linalg.direct.factorization import SingularError
from graphpde.support.arrays import Array, largest, places_in
from graphpde.support.errors import ConvergenceError
from graphpde.support.progress import Progress

NOTHING = np.empty((0, 0))
_MOST_DIFFERENCES = 6  # with which a reaction's iteration extrapolates its first guess
_NO_PLACES = np.empty(0, np.uint32)


class Reacts(NamedTuple):
    """How a pass treats the reactions.

    If it `is_linearized`, they are linearized at `states`, which has the values that each solve
    finds at all nodes. Otherwise those states are first guesses, if there are any.
    """

    states: Array = NOTHING
    is_linearized: bool = False
    tolerance: float = 1e-12  # of the state's error in each solve, relative to its size


class TimeLoop:
    """The passes forwards and backwards through the solves of an equation.

    What goes from one step to the next is the *carry*: the state at all nodes, followed by the
    velocity of a wave.
    """

    def __init__(self, data: EquationData, actuator: Actuator) -> None:
        self.data = data
        lanes = data.space.meshed.lanes
        self.stepper: Stepper = (
            CellStepper(data, actuator) if lanes is None else EdgeStepper(data, actuator, lanes)
        )
        self.lock = threading.RLock()  # the parts change as they work, and sweeps share them
        self._factored_for: Any = self  # the `Reacts` of the last pass, or None for the linear one
        self._constant_sources: Array | None = None

    def outputs(
        self,
        values: Array = NOTHING,
        nodes: Array | slice = slice(None),
        flux: Array = NOTHING,
        inlets: Array = _NO_PLACES,
        vectors: Array = NOTHING,
    ) -> Outputs:
        """Return the outputs that fill rows of `values` at some nodes, for each solve or step."""
        stages = self.data.scheme.stages
        stride = 1 if len(values) == self.data.solves else stages
        slots = np.ascontiguousarray(self.stepper.slots[nodes])
        return Outputs(values, slots, stride, flux, inlets.astype(np.uint32), vectors)

    def forwards(
        self,
        carry: Array | None,
        controls: Array,
        is_forced: bool,
        reacts: Reacts | None,
        outputs: Outputs,
        bar: Progress | None = None,
        last_outputs: Outputs | None = None,
    ) -> Array:
        """Step from a carry or from 0, with a row of controls a step. Return the last carry.

        Unless the pass `is_forced`, all other data is 0. The last step may have outputs of its own.
        """
        data, stepper = self.data, self.stepper
        stages = data.scheme.stages
        tableau = Tableau(data.scheme.earlier, data.scheme.reach, data.shift)
        vectors = self._vectors()
        if carry is not None:
            start, velocity = np.split(carry, [data.space.n_nodes])
            start.take(stepper.nodes, out=vectors.ring[-1])
            vectors.velocity[:] = velocity[stepper.nodes[: len(vectors.velocity)]]
        with self.lock:
            reactions = self._ready(reacts, is_forced)
            for first, stop in stepper.stretches():
                changes = self._prepare(first, stop, reactions)
                numbers = np.arange(first, stop)
                sources, inputs = self._drive(numbers, controls, is_forced)
                number = first
                while number < stop:
                    is_last = last_outputs is not None and number >= data.solves - stages
                    end = min(stop, data.solves - stages) if last_outputs and not is_last else stop

                    def advance(reactions: Reactions | None, low: int, high: int) -> int:
                        rest = slice(low - first, None)  # noqa: B023
                        own = changes and changes._replace(sets=changes.sets[rest])  # noqa: B023
                        drive = sources[rest] if len(sources) > 1 else sources, inputs[rest]  # noqa: B023
                        parts = stepper.mesh, stepper.system, own, reactions, tableau, vectors
                        out = last_outputs if is_last else outputs  # noqa: B023
                        return loop.forwards(*parts, self._held, *drive, out, low, high)

                    number = advance(reactions, number, end)
                    if number < end:
                        self._mend(reactions, vectors, number, controls, advance)
                        number += 1
                if is_forced:
                    require_finite(vectors.ring[(stop - 1) % len(vectors.ring)])
                if bar:
                    bar.step(count=stop // stages - first // stages)
        last = vectors.ring[(data.solves - 1) % len(vectors.ring)], vectors.velocity
        return np.concatenate([x[stepper.slots] for x in last if len(x)])

    def backwards(
        self, carry: Array | None, misfits: Misfits, reacts: Reacts | None, outputs: Outputs
    ) -> tuple[Array, Callable[[], Array]]:
        """Do the transposed pass, from the derivative by the last carry or from 0.

        Return the derivatives by the controls of each step, and what gives that by the first carry.
        """
        data, stepper = self.data, self.stepper
        scheme = data.scheme
        tableau = Tableau(scheme.later, scheme.reach, data.shift)
        vectors = self._vectors()
        if carry is not None:
            ends = vectors.ring[data.solves % len(vectors.ring)], vectors.velocity
            for vector, part in zip(ends, np.split(carry, [data.space.n_nodes]), strict=True):
                vector[stepper.slots[: len(part)]] = part
        gradient = np.zeros((data.solves // scheme.stages, stepper.kept.n_controls))
        with self.lock:
            reactions = self._ready(reacts, False)
            for first, stop in reversed(stepper.stretches()):
                parts = (
                    stepper.mesh,
                    stepper.system,
                    self._prepare(first, stop, reactions),
                    reactions,
                )
                arrays = self._held, misfits, gradient, outputs
                if (
                    number := loop.backwards(*parts, tableau, vectors, *arrays, first, stop)
                ) < stop:
                    self._refuse(number, reactions)

        def by_carry() -> Array:
            parts = combination(scheme.later[-1], vectors.ring), vectors.velocity
            return np.concatenate([np.bincount(stepper.nodes, x) for x in parts if len(x)])

        return gradient, by_carry

    def misfits(self, errors: Array = NOTHING, loads: Array | None = None) -> Misfits:
        """Return what drives an adjoint: errors as vectors, and loads on the last so many nodes."""
        time = self.data.time
        assert time is not None
        loads = NOTHING if loads is None else np.require(loads, float, ["C", "W"])
        slots = self.stepper.slots[len(self.stepper.slots) - loads.shape[1] :]
        return Misfits(
            np.require(errors, float, ["C", "W"]), time.weights[1:], loads, slots, 1 / time.step
        )

    def use_linear_factor(self) -> None:
        """Factor the matrix without reactions, unless the system has that factor already."""
        self._ready(None, False)

    def _ready(self, reacts: Reacts | None, is_forced: bool) -> Reactions | None:
        """Get the system ready for a pass, and return the reactions for the loop."""
        stepper = self.stepper
        is_same = reacts is self._factored_for
        self._factored_for = self
        if not is_same:
            stepper.forget_factors()
        if stepper.kept.n_controls and (self.data.changes or (reacts and reacts.is_linearized)):
            stepper.keep_factors()
        if reacts is None:
            if not is_same and not stepper.system.refactor(stepper.mesh, None, -1, EVERYWHERE):
                self._refuse(0, None)
            self._factored_for = None
            return None
        self._factored_for = reacts
        reactions = self._reactions
        reactions.counts[:2], reactions.rate[0] = (1, 0), 1.0
        states = np.require(reacts.states, float, ["C", "W"])
        return reactions._replace(
            guesses=states,
            is_linearized=reacts.is_linearized,
            is_forced=is_forced,
            tolerance=reacts.tolerance,
        )

    def _prepare(self, first: int, stop: int, reactions: Reactions | None) -> Any:
        changes = self.stepper.prepare(first, stop)
        if reactions and self.data.changes and changes is None:  # the system has the linear factor
            reactions.counts[0] = 1
        return changes

    def _drive(self, numbers: Array, controls: Array, is_forced: bool) -> tuple[Array, Array]:
        """Return the sources and the inputs of some solves."""
        data = self.data
        inputs = [controls[numbers // data.scheme.stages]]
        if not is_forced:
            return np.empty((0, 1, 0)), np.ascontiguousarray(inputs[0], float)
        for samples in data.lowered_inputs:
            rows = samples.take(numbers)
            inputs.append(np.broadcast_to(rows, (len(numbers), rows.shape[1])))
        sources = self._constant_sources
        if sources is None:
            sources = self.stepper.sources(numbers)
            is_constant = not data.samples["source"].changes and self.stepper.has_constant_tests
            self._constant_sources = sources if is_constant else None
        return sources, np.ascontiguousarray(np.hstack(inputs), float)

    def _mend(
        self,
        reactions: Reactions | None,
        vectors: Vectors,
        number: int,
        controls: Array,
        advance: Callable[[Reactions | None, int, int], int],
    ) -> None:
        """Do a solve that the loop gave up by damped Newton steps, or say why it cannot be done."""
        data, stepper = self.data, self.stepper
        if reactions is None or reactions.is_linearized:
            self._refuse(number, reactions)
        assert reactions is not None
        nodes = data.nodes(number, stepper.actuator)
        control = controls[number // data.scheme.stages]
        load = np.bincount(stepper.nodes, vectors.load)
        free_load = nodes.free_load(load, nodes.conditions.values, nodes.conditions.flux)
        if stepper.actuator.kind != "distributed":
            free_load -= nodes.coupling @ control
        has_guess = len(reactions.guesses) > 0
        y = reactions.guesses[number].copy() if has_guess else vectors.start[stepper.slots]
        y[nodes.fixed] = nodes.conditions.values
        y[nodes.controlled] = control[: len(nodes.controlled)]
        peak = max(largest(data.initial), largest(y))
        state = DampedNewton(data, nodes, number).solve(y, free_load, not has_guess, peak)
        stepper.forget_factors()
        found = reactions._replace(guesses=state[None], first=number, is_linearized=True)
        if advance(found, number, number + 1) == number:
            self._refuse(number, found)
        reactions.counts[:2], reactions.rate[0] = (1, 0), 1.0

    def _refuse(self, number: int, reactions: Reactions | None) -> None:
        """Raise the error for a solve whose matrix is singular or not finite."""
        data = self.data
        nodes = data.nodes(number, self.stepper.actuator)
        if reactions is None:
            data.require_anchors(nodes, number)
        else:
            y = reactions.guesses[number - reactions.first]
            nodes = DampedNewton(data, nodes, number).linearized(y)
            if not np.isfinite(nodes.source).all():
                raise ConvergenceError(f"the reaction is not finite at a state of {largest(y):.3g}")
        raise SingularError(nodes.cure())

    def _vectors(self) -> Vectors:
        size = self.stepper.size
        ring = np.zeros((self.data.scheme.stages + 1, size))
        velocity = np.zeros(size if self.data.is_wave else 0)
        return Vectors(ring, *np.empty((2, size)), velocity, *np.zeros((2, self.stepper.kept.size)))  # type: ignore[call-arg]

    @cached_property
    def _held(self) -> Held:
        kept = self.stepper.kept
        none = np.zeros(0, np.int64)
        if not self.data.is_wave:
            return Held(none, none, none)
        controlled, fixed = len(kept.controlled), len(kept.fixed)
        inputs = np.r_[np.arange(controlled), kept.n_controls + np.arange(fixed)]
        at_end = inputs + (fixed + len(self.data.inflow_vertices)) * (
            np.arange(len(inputs)) >= controlled
        )
        size = self.data.space.n_nodes
        given = places_in(np.r_[kept.controlled, kept.fixed] + size - kept.size, size)[
            self.stepper.nodes
        ]
        slots = np.flatnonzero(given >= 0)
        return Held(slots, inputs[given[slots]], at_end[given[slots]])

    @cached_property
    def _reactions(self) -> Reactions:
        data, stepper = self.data, self.stepper
        inside = stepper.reacting(data.laws.get("reaction"), True)
        boundary = stepper.reacting(data.laws.get("boundary_reaction"), False)
        terms = data.terms.shifted(data.shift)
        return Reactions(
            inside,
            boundary,
            data.solve_times,
            stepper.nodes,
            NOTHING,
            0,
            False,
            True,
            0.0,
            stepper.slow_rate,
            -float(terms.potential.max()) if terms.capacities.any() or data.is_wave else -np.inf,
            data.anchor,
            np.zeros(stepper.size),
            np.ones(1),
            np.zeros((data.scheme.stages, _MOST_DIFFERENCES, stepper.size)),
            np.zeros(2 + data.scheme.stages, np.int64),
        )
