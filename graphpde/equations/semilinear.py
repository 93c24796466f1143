"""State equations with a reaction: damped Newton for the state, and the linear equation near it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from graphpde.arrays import Array, largest
from graphpde.equations.base import StateEquation
from graphpde.equations.floating import unanchored
from graphpde.equations.goals import Quadratic
from graphpde.equations.nodes import Nodes
from graphpde.equations.reaction import Reaction
from graphpde.errors import ConvergenceError, ProblemError
from graphpde.fields import Field
from graphpde.progress import Progress

_MOST_STEPS = 200


class Semilinear:
    """A `linear` equation on all nodes, to which reactions are added `inside` and on the `rim`."""

    def __init__(
        self, linear: StateEquation, inside: Reaction | None, rim: Reaction | None
    ) -> None:
        self.linear, self.inside, self.rim = linear, inside, rim
        self._reactions = [reaction for reaction in (inside, rim) if reaction]
        self._scale = linear.space.weights[linear.nodes.free] ** -0.5

    def solve(
        self, control: Array, guess: Array | None = None, progress: bool | None = False
    ) -> Array:
        """The states, or from a `guess` those near it, which are not sought for long."""
        linear, states, peak = self.linear, list[Array](), 0.0
        with Progress(progress, "time steps", linear.steps) as bar:
            for k, now in enumerate(control.reshape(linear.steps, -1)):
                load, values, previous = linear.step_load(k + 1, states[-1] if k else None)
                y = np.array(previous if guess is None else guess[k])
                y[linear.nodes.fixed] = values
                if len(linear.nodes.controlled):
                    y[linear.nodes.controlled] = now
                free_load = linear.nodes.free_load(
                    load, values, np.zeros(len(linear.conditions.robin))
                )
                when = f" at t={linear.time.times[k + 1]:g}" if linear.time else ""
                free_load -= linear.nodes.coupling @ now
                peak = max(peak, largest(y))
                states.append(self._newton(y, free_load, when, guess is None, peak))
                bar.step()
        return np.array(states)

    def linearized(self, states: Array) -> StateEquation:
        """The linear equation whose solution and derivative agree with this one's at `states`.

        Where the derivative is infinite, as that of a cube root at 0, it has a large one.
        """
        return self.linear.with_nodes([self._near(y, anchor=self._anchor) for y in states])

    def curved(
        self, model: StateEquation, states: Array, adjoints: Array, concave: float
    ) -> StateEquation:
        """A linearized equation, with the reactions' part of the Hessian in its objective.

        Where that part is negative, only the share `concave` of it is kept.
        """
        blocks, tau = [], model.time.step if model.time else 1.0
        for y, p in zip(states, adjoints, strict=True):
            weights = [
                (x, -tau * x.values(y, 2) * x.elements.at_points(p)) for x in self._reactions
            ]
            blocks.append(
                sum(x.mass(np.maximum(weight, concave * weight)) for x, weight in weights)
            )
        everything = sparse.eye_array(states.size, format="csr")
        return model.with_extra(
            Quadratic(everything, None, -states.ravel(), sparse.block_diag(blocks, "csr"))
        )

    def _near(
        self, y: Array, damping: float = 0.0, anchor: Array | None = None, chords: bool = False
    ) -> Nodes:
        nodes, parts, least = self.linear.nodes, [], []
        for reaction in (self.inside, self.rim):
            matrix, load = sparse.csr_array((len(y), len(y))), np.zeros(len(y))
            if reaction:
                slopes = reaction.chords(y) if chords else reaction.values(y, 1)
                if not np.isfinite(slopes).all():
                    raise ConvergenceError(
                        f"the derivative of {reaction.keyword} is not finite at a state of "
                        f"{largest(y):.3g}"
                    )
                matrix, load = reaction.mass(slopes), -reaction.load(y)
            least.append(slopes.min() if reaction else 0.0)
            parts.append((matrix, load))
        lumps = damping * self.linear.space.weights
        if self._loose.any():  # a slope of 0 would leave the level of a component open
            slopes = (parts[0][0] + parts[1][0]).diagonal()
            flat = abs(slopes[self._loose]).sum() < self._trace[self._loose].sum()
            lumps = lumps + flat * (self._trace if anchor is None else anchor) * self._loose
        (inside, source), (rim, inflow) = parts
        inside = inside + sparse.diags_array(lumps) if lumps.any() else inside
        definite = (
            nodes.system.terms.potential.min() + least[0] + damping >= 0
            and min(self.linear.conditions.least_robin, least[1]) >= 0
        )
        return nodes.reacting(inside, source + inside @ y, rim, inflow + rim @ y, bool(definite))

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
                - np.sum([x.load(y) for x in self._reactions], axis=0)[nodes.free]
            )

    def _newton(self, y: Array, free_load: Array, when: str, persist: bool, peak: float) -> Array:
        """Steps are halved until the residual falls; if it will not, they are in pseudo-time.

        A state that has decayed is accurate to the rounding errors of its `peak` so far.
        """
        nodes, damping = self.linear.nodes, 0.0
        residual, near = self._residual(y, free_load), None
        if not np.isfinite(residual).all():
            raise ConvergenceError(
                f"the reaction is not finite at the state from which the solve{when} starts; give "
                "another initial=, or a function that is defined there"
            )
        for _ in range(_MOST_STEPS if persist else _MOST_STEPS // 8):
            step, size = np.zeros(len(y)), self._norm(residual)
            try:
                if near is not None:  # near the end, the last matrix still serves
                    step[nodes.free] = near.solver(residual)
                if near is None or largest(step) > 1e-6 * largest(y):
                    near = self._near(y, damping)
                    step[nodes.free] = near.solver(residual)
                if any(x.overshoots(y, y + step) for x in self._reactions):
                    # Kačanov's iteration, with chords for tangents, keeps the sign of the state.
                    y = y.copy()
                    y[nodes.free] += self._near(y, damping, chords=True).solver(residual)
                    residual, near = self._residual(y, free_load), None
                    continue
            except ProblemError:  # singular
                step, near = np.full(len(y), np.nan), None
            if not damping and largest(step) <= max(1e-11 * largest(y), 1e-15 * peak):
                self._check_growth(y, when)
                return y + step
            for length in 0.5 ** np.arange(60 if np.isfinite(step).all() else 0):
                if any(x.passes_pole(y, y + length * step) for x in self._reactions):
                    continue
                trial = self._residual(y + length * step, free_load)
                tiny = largest(step) <= 1e-7 * largest(y)  # the residual is mere rounding by then
                if self._norm(trial) <= (
                    np.inf if tiny else 2 * size if damping else (1 - 1e-4 * length) * size
                ):
                    break
            else:
                length = 0.0
            if length * largest(np.nan_to_num(step)) > 1e-4 * largest(y) or length == 1:
                y, residual = y + length * step, trial
                damping = (
                    damping * min(self._norm(trial) / size, 1.0) / 2
                    if damping > 1e-6 * self._stiffness(y)
                    else 0.0
                )
            elif not damping and largest(step) <= 1e-11 * peak:
                return y
            elif self.linear.time or not persist:
                break
            else:
                damping, near = max(10 * damping, self._stiffness(y)), None
        raise ConvergenceError(self._failure(y, when), Field(self.linear.space.function(y)))

    def _stiffness(self, y: Array) -> float:
        """A damping that outweighs the reaction's slope."""
        return max(largest(x.values(y, 1)) for x in self._reactions) or 1.0

    def _norm(self, residual: Array) -> float:
        with np.errstate(all="ignore"):
            size = float(
                linalg.norm(self._scale * residual, check_finite=False)
            )  # it cannot underflow
        return size if size < np.inf else np.nan

    def _check_growth(self, y: Array, when: str) -> None:
        """Beyond this rate, an implicit Euler step has solutions that the equation does not."""
        if (
            self.linear.time
            and self.inside
            and self.inside.values(y, 1).min() + self.linear.nodes.system.terms.potential.max() <= 0
        ):
            raise ConvergenceError(self._failure(y, when), Field(self.linear.space.function(y)))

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
