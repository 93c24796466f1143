"""State equations with a reaction: damped Newton for the state, and the linear equation near it."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse

from graphpde.arrays import Array, largest
from graphpde.equations.base import StateEquation
from graphpde.equations.nodes import Nodes
from graphpde.equations.null_space import unanchored
from graphpde.equations.reaction import Reaction
from graphpde.errors import ConvergenceError, ProblemError
from graphpde.fields import Field
from graphpde.linalg.newton import Report, Steps, decreases_enough, line_search, run
from graphpde.progress import Progress

_MOST_STEPS = 200


class Semilinear:
    """A `linear` equation on all nodes, to which reactions are added `inside` and on the
    `boundary`.
    """

    def __init__(
        self, linear: StateEquation, inside: Reaction | None, boundary: Reaction | None
    ) -> None:
        self.linear = linear
        self.inside = inside
        self.boundary = boundary
        self.reactions = [reaction for reaction in (inside, boundary) if reaction]
        self._scale = linear.space.weights[linear.nodes.free] ** -0.5

    def solve(
        self, control: Array, guess: Array | None = None, progress: bool | None = False
    ) -> Array:
        """The state of each solve. Those near a `guess` are not sought for long."""
        linear = self.linear
        nodes = linear.nodes
        states: list[Array] = []
        peak = 0.0
        controls = control.reshape(linear.steps, -1).repeat(linear.stages, axis=0)
        with Progress(progress, "time steps", len(controls)) as bar:
            for n, now in enumerate(controls):
                load, values, previous = linear.next_solve(states)
                y = np.array(previous if guess is None else guess[n])
                y[nodes.fixed] = values
                y[nodes.controlled] = now[: len(nodes.controlled)]
                free_load = nodes.free_load(load, values, np.zeros(len(linear.conditions.robin)))
                free_load -= nodes.coupling @ now
                time = linear.time and linear.time.times[n // linear.stages + 1]
                peak = max(peak, largest(y))
                when = f" at t={time:g}" if time else ""
                states.append(self._newton(y, free_load, when, guess is None, peak))
                bar.step()
        return np.array(states)

    def linearized(self, states: Array) -> StateEquation:
        """The linear equation whose solution and derivative agree with this one's at `states`.

        Where the derivative is infinite, as that of a cube root at 0, it has a large one.
        """
        return self.linear.with_nodes([self._near(y, anchor=self._anchor) for y in states])

    def hessian(self, states: Array, adjoints: Array, concave: float) -> sparse.csr_array:
        """The reactions' part of the Lagrangian's Hessian by the states of all solves.

        Where it is negative, only the share `concave` of it is kept.
        """
        blocks = []
        for y, p in zip(states, adjoints, strict=True):
            block = sparse.csr_array((len(y), len(y)))
            for reaction in self.reactions:
                block += self.linear.tau * reaction.hessian(y, p, concave)
            blocks.append(block)
        return sparse.csr_array(sparse.block_diag(blocks, "csr"))

    def _near(
        self, y: Array, damping: float = 0.0, anchor: Array | None = None, chords: bool = False
    ) -> Nodes:
        nodes = self.linear.nodes
        parts = []
        least = []
        for reaction in (self.inside, self.boundary):
            matrix = sparse.csr_array((len(y), len(y)))
            load = np.zeros(len(y))
            if reaction:
                slopes = reaction.chords(y) if chords else reaction.values(y, 1)
                if not np.isfinite(slopes).all():
                    raise ConvergenceError(
                        f"the derivative of {reaction.keyword} is not finite at a state of "
                        f"{largest(y):.3g}"
                    )
                matrix = reaction.jacobian(slopes)
                load = -reaction.load(y)
            least.append(slopes.min() if reaction else 0.0)
            parts.append((matrix, load))
        lumps = damping * self.linear.space.weights
        if self._loose.any():  # a slope of 0 would leave the level of a component open
            slopes = (parts[0][0] + parts[1][0]).diagonal()
            flat = abs(slopes[self._loose]).sum() < self._trace[self._loose].sum()
            lumps = lumps + flat * (self._trace if anchor is None else anchor) * self._loose
        (inside, source), (boundary, inflow) = parts
        inside = inside + sparse.diags_array(lumps) if lumps.any() else inside
        definite = (
            nodes.system.terms.potential.min() + least[0] + damping >= 0
            and min(self.linear.conditions.least_robin, least[1]) >= 0
        )
        return nodes.reacting(
            inside, source + inside @ y, boundary, inflow + boundary @ y, bool(definite)
        )

    @cached_property
    def _loose(self) -> Array:
        """The nodes that only the reaction holds in place."""
        linear = self.linear
        return np.isin(
            linear.space.components(np.arange(linear.space.n_nodes)),
            unanchored(linear.nodes, linear.conditions),
        )

    @cached_property
    def _trace(self) -> Array:
        return 1e-12 * self.linear.nodes.operator.diagonal()

    @cached_property
    def _anchor(self) -> Array:
        """A lumped potential that is small beside the lowest eigenvalue that is not 0."""
        space = self.linear.space
        return (
            0.1
            * self.linear.terms.diffusion.min()
            * space.weights
            / space.weights.sum() ** (2 / space.dimension)
        )

    def _residual(self, y: Array, free_load: Array) -> Array:
        nodes = self.linear.nodes
        with np.errstate(all="ignore"):
            return (
                free_load
                - nodes.block @ y[nodes.free]
                - np.sum([x.load(y) for x in self.reactions], axis=0)[nodes.free]
            )

    def _newton(self, y: Array, free_load: Array, when: str, persist: bool, peak: float) -> Array:
        if not np.isfinite(residual := self._residual(y, free_load)).all():
            raise ConvergenceError(
                f"the reaction is not finite at the state from which the solve{when} starts; give "
                "another initial=, or a function that is defined there"
            )
        steps = self._steps(y, residual, free_load, persist and not self.linear.time, peak)
        y, failure = run(steps, y, _MOST_STEPS if persist else _MOST_STEPS // 8)
        if failure or self._outgrows_the_step(y):
            raise ConvergenceError(self._failure(y, when), Field(self.linear.space.function(y)))
        return y

    def _steps(
        self, y: Array, residual: Array, free_load: Array, may_damp: bool, peak: float
    ) -> Steps[Array]:
        """Newton's method. Where a line search fails, pseudo-transient continuation takes over.

        A state that has decayed is accurate to the rounding errors of its `peak` so far.
        """
        free = self.linear.nodes.free
        damping = 0.0
        near = None
        step = np.zeros(len(y))
        while True:
            previous = largest(step)
            step = np.zeros(len(y))
            try:
                if near is not None:  # near the end, the last matrix still serves
                    step[free] = near.solver(residual)
                if near is None or largest(step) > min(1e-6 * largest(y), previous / 10):
                    near = self._near(y, damping)
                    step[free] = near.solver(residual)
                if any(x.overshoots(y, y + step) for x in self.reactions):
                    # Kačanov's iteration, with chords for tangents, keeps the sign of the state.
                    step[free] = self._near(y, damping, chords=True).solver(residual)
                    y = y + step
                    residual = self._residual(y, free_load)
                    near = None
                    yield Report(y, False)
                    continue
            except ProblemError:  # singular
                step[:] = np.nan
                near = None
            if not damping and largest(step) <= max(1e-11 * largest(y), 1e-15 * peak):
                yield Report(y + step, True)
            size = self._norm(residual)
            attempt = partial(self._attempt, y, step, free_load, size, bool(damping))
            trial, length = line_search(attempt, 60 if np.isfinite(step).all() else 0)
            if trial is not None and (length == 1 or length * largest(step) > 1e-4 * largest(y)):
                y = y + length * step
                residual = trial
                is_slight = damping <= 1e-6 * self._stiffness(y) if damping else True
                damping = 0.0 if is_slight else damping * min(self._norm(trial) / size, 1.0) / 2
            elif not damping and largest(step) <= 1e-11 * peak:
                yield Report(y, True)
            elif may_damp:
                damping = max(10 * damping, self._stiffness(y))
                near = None
            else:
                return "no step lowers the residual"
            yield Report(y, False)

    def _attempt(
        self, y: Array, step: Array, free_load: Array, size: float, damped: bool, length: float
    ) -> Array | None:
        """The residual after a step, if that is acceptable beside the present `size`."""
        if any(x.passes_pole(y, y + length * step) for x in self.reactions):
            return None
        residual = self._residual(y + length * step, free_load)
        is_rounding = largest(step) <= 1e-7 * largest(y)
        allowed = np.inf if is_rounding else size if damped else 0.0
        change = self._norm(residual) - size
        return residual if decreases_enough(change, length, -size, allowed) else None

    def _stiffness(self, y: Array) -> float:
        """A damping that outweighs the reaction's slope."""
        return max(largest(x.values(y, 1)) for x in self.reactions) or 1.0

    def _norm(self, residual: Array) -> float:
        with np.errstate(all="ignore"):
            size = float(linalg.norm(self._scale * residual, check_finite=False))  # no underflow
        return size if size < np.inf else np.nan

    def _outgrows_the_step(self, y: Array) -> bool:
        """Beyond this rate of growth, an implicit step has solutions that the equation has not."""
        if not (self.linear.time and self.inside):
            return False
        terms = self.linear.nodes.system.terms
        slope = self.inside.values(y, 1).min()
        return bool(terms.capacities.any() and slope + terms.potential.max() <= 0)

    def _failure(self, y: Array, when: str) -> str:
        cure = (
            "use more steps, or end earlier"
            if self.linear.time
            else "give a first guess as initial=, weaken the source or reaction, or solve in time"
        )
        return (
            f"the state blows up{when}, or Newton's method cannot find it: it has reached "
            f"{largest(y):.3g}; {cure}"
        )
