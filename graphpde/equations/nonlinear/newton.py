"""Damped Newton steps for one solve with reactions, on its assembled system."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse

from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Nodes
from graphpde.equations.nonlinear.reaction import Reaction
from graphpde.equations.null_space import unanchored
from graphpde.fields import Field
from graphpde.linalg.newton import Report, Steps, decreases_enough, line_search, run
from graphpde.support.arrays import Array, largest
from graphpde.support.errors import ConvergenceError, ProblemError

_MOST_STEPS = 200


class DampedNewton:
    """The reactions of the solve with this `number`, whose linear part is in `nodes`."""

    def __init__(self, data: EquationData, nodes: Nodes, number: int = 0) -> None:
        self.data = data
        self.nodes = nodes
        time = data.solve_times[number]
        reactions = {x: Reaction.in_system(law, time, nodes.system) for x, law in data.laws.items()}
        self._reactions = reactions.get("reaction"), reactions.get("boundary_reaction")
        self._present = list(reactions.values())
        self._scale = data.space.weights[nodes.free] ** -0.5
        self._when = (
            f" at t={data.time.times[number // data.scheme.stages + 1]:g}" if data.time else ""
        )

    def solve(self, y: Array, free_load: Array, persist: bool, peak: float) -> Array:
        """Return the state, from a first guess that has the given values.

        Unless the search is to `persist`, it is given up early. The state has been as large as its
        `peak` before.
        """
        if not np.isfinite(residual := self._residual(y, free_load)).all():
            raise ConvergenceError(
                f"the reaction is not finite at the state from which the solve{self._when} starts; "
                "give another initial=, or a function that is defined there"
            )
        steps = self._steps(y, residual, free_load, persist and not self.data.time, peak)
        y, failure = run(steps, y, _MOST_STEPS if persist else _MOST_STEPS // 8)
        if failure or self._outgrows_the_step(y):
            raise ConvergenceError(self._failure(y), Field(self.data.space.meshed.function(y)))
        return y

    def linearized(self, y: Array) -> Nodes:
        """Return the linear system whose solution and derivative agree with this one's at y."""
        return self._near(y, anchor=self.data.anchor * self.data.space.weights)

    def _near(
        self, y: Array, damping: float = 0.0, anchor: Array | None = None, chords: bool = False
    ) -> Nodes:
        parts = []
        least = []
        for reaction in self._reactions:
            matrix = sparse.csr_array((len(y), len(y)))
            load = np.zeros(len(y))
            if reaction:
                slopes = reaction.chords(y) if chords else reaction.values(y, 1)
                if not np.isfinite(slopes).all():
                    raise ConvergenceError(
                        f"the derivative of {reaction.law.keyword} is not finite at a state of "
                        f"{largest(y):.3g}"
                    )
                matrix = reaction.jacobian(slopes)
                load = -reaction.load(y)
            least.append(slopes.min() if reaction else 0.0)
            parts.append((matrix, load))
        lumps = damping * self.data.space.weights
        if self._loose.any():  # a slope of 0 would leave the level of a component open
            slopes = (parts[0][0] + parts[1][0]).diagonal()
            flat = abs(slopes[self._loose]).sum() < self._trace[self._loose].sum()
            lumps = lumps + flat * (self._trace if anchor is None else anchor) * self._loose
        (inside, source), (boundary, inflow) = parts
        inside = inside + sparse.diags_array(lumps) if lumps.any() else inside
        loads = source + inside @ y, inflow + boundary @ y
        return self.nodes.reacting(inside, boundary, least[0] + damping, least[1], loads)

    @cached_property
    def _loose(self) -> Array:
        """The mask of the nodes that only the reaction holds in place."""
        space = self.data.space
        return np.isin(space.components(np.arange(space.n_nodes)), unanchored(self.nodes))

    @cached_property
    def _trace(self) -> Array:
        return 1e-12 * self.nodes.operator.diagonal()

    def _residual(self, y: Array, free_load: Array) -> Array:
        free = self.nodes.free
        with np.errstate(all="ignore"):
            loads = np.sum([x.load(y) for x in self._present], axis=0)
            return free_load - self.nodes.block @ y[free] - loads[free]

    def _steps(
        self, y: Array, residual: Array, free_load: Array, may_damp: bool, peak: float
    ) -> Steps[Array]:
        """Take Newton steps. Where a line search fails, pseudo-transient continuation takes over.

        A state that has decayed is accurate to the rounding errors of its `peak` so far.
        """
        free = self.nodes.free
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
                if any(x.overshoots(y, y + step) for x in self._present):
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
        """Return the residual after a step, if that is acceptable beside the present `size`."""
        if any(x.passes_pole(y, y + length * step) for x in self._present):
            return None
        residual = self._residual(y + length * step, free_load)
        is_rounding = largest(step) <= 1e-7 * largest(y)
        allowed = np.inf if is_rounding else size if damped else 0.0
        change = self._norm(residual) - size
        return residual if decreases_enough(change, length, -size, allowed) else None

    def _stiffness(self, y: Array) -> float:
        """Return a damping that outweighs the reaction's slope."""
        return max(largest(x.values(y, 1)) for x in self._present) or 1.0

    def _norm(self, residual: Array) -> float:
        with np.errstate(all="ignore"):
            size = float(linalg.norm(self._scale * residual, check_finite=False))  # no underflow
        return size if size < np.inf else np.nan

    def _outgrows_the_step(self, y: Array) -> bool:
        """Return whether the growth is so fast that an implicit step has false solutions."""
        inside, terms = self._reactions[0], self.nodes.system.terms
        if not (self.data.time and inside and (terms.capacities.any() or self.data.is_wave)):
            return False
        return bool(inside.values(y, 1).min() + terms.potential.max() <= 0)

    def _failure(self, y: Array) -> str:
        cure = (
            "use more steps, or end earlier"
            if self.data.time
            else "give a first guess as initial=, weaken the source or reaction, or add time="
        )
        return (
            f"the state blows up{self._when}, or Newton's method cannot find it: it has reached "
            f"{largest(y):.3g}; {cure}"
        )
