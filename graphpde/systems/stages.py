"""Solve one implicit stage of a system, and the transpose of its derivative.

A stage of length h is the fixed point Y = B(base + h rates(Y)), where B is an implicit step of each
species' movement. Newton's method for it needs the inverse of I − h B J, for the Jacobian J of the
rates. The cheap stand-in inverts only the small block of J at each node. If that does not contract,
the whole matrix is factored, and the factor is kept for as long as it does.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from graphpde.linalg.direct.factorization import LU, SingularError
from graphpde.support.arrays import Array
from graphpde.support.errors import ConvergenceError
from graphpde.systems.model import Model, Moment
from graphpde.systems.poles import crosses_pole
from graphpde.systems.rates import Linearization

TOLERANCE = 1e-11
_ROUNDING = 1e-9  # an iteration that stalls below this has converged
_SLOW, _TOO_SLOW = 0.15, 0.7  # contractions at which the blocks are renewed, and given up
_MOST_ITERATIONS = 60


class StageError(ConvergenceError):
    """A stage has no solution that can be trusted. A shorter step may have one."""


class Blocks:
    """The inverse of I − h J at each node, by elimination on all nodes at once."""

    def __init__(self, linear: Linearization, moment: Moment, length: float, count: int) -> None:
        entries = {place: -length * slopes for place, slopes in linear.local.items()}
        for (i, j), own in entries.items():
            if (movement := moment.movements.get(i)) and len(movement.matrices.fixed):
                entries[i, j] = own = own + np.zeros(len(movement.load))
                own[movement.matrices.fixed] = 0.0
        self.pivots: list[Any] = []
        for k in range(count):
            self.pivots.append(1 + entries.pop((k, k), np.float64(0)))
            for i in [i for i in range(k + 1, count) if (i, k) in entries]:
                entries[i, k] = entries[i, k] / self.pivots[k]
                for j in [j for j in range(k + 1, count) if (k, j) in entries]:
                    entries[i, j] = entries.get((i, j), 0.0) - entries[i, k] * entries[k, j]
        self._lower = sorted((j, i, x) for (i, j), x in entries.items() if i > j)
        self._upper = [
            [(i, x) for (i, j), x in entries.items() if i < j == k] for k in range(count)
        ]

    def __call__(self, rows: Array) -> Array:
        for j, i, factor in self._lower:
            rows[i] -= factor * rows[j]
        for k in reversed(range(len(rows))):
            rows[k] /= self.pivots[k]
            for i, entry in self._upper[k]:
                rows[i] -= entry * rows[k]
        return rows

    def transposed(self, rows: Array) -> Array:
        """Apply the transpose, in place too."""
        for k in range(len(rows)):
            for i, entry in self._upper[k]:
                rows[k] -= entry * rows[i]
            rows[k] /= self.pivots[k]
        for j, i, factor in reversed(self._lower):
            rows[j] -= factor * rows[i]
        return rows


class Coupled:
    """The inverse of I − h B J, by a sparse factorization for all species and nodes."""

    def __init__(
        self, linear: Linearization, moment: Moment, length: float, shape: tuple[int, ...]
    ) -> None:
        self.length = length
        masses = np.ones(shape)
        steps = [sparse.eye_array(shape[1])] * shape[0]
        for k, (matrices, _, _) in moment.movements.items():
            is_free = np.zeros(shape[1])
            is_free[matrices.free] = 1.0
            whole = sparse.diags_array(matrices.mass) + length * matrices.stiffness
            scale = is_free / np.where(whole.diagonal() != 0, whole.diagonal(), 1.0)
            steps[k] = sparse.diags_array(scale) @ whole @ sparse.diags_array(
                is_free
            ) + sparse.diags_array(1 - is_free)
            masses[k] = scale * matrices.mass
        self._steps = sparse.block_diag(steps, "csr")
        reactions = sparse.diags_array(length * masses.ravel()) @ linear.matrix()
        self._factor = LU(sparse.csc_array(self._steps - reactions))

    def __call__(self, rows: Array) -> Array:
        return self._factor(self._steps @ rows.ravel()).reshape(rows.shape)

    def transposed(self, rows: Array) -> Array:
        """Apply the transpose."""
        return (self._factor.transposed(rows.ravel()) @ self._steps).reshape(rows.shape)


class Hints:
    """How far each stage's first guess was from its solution, in the last pass through time.

    The passes of an optimizer differ less and less, so that this saves many iterations.
    """

    def __init__(self, is_kept: bool) -> None:
        self._is_kept = is_kept
        self._misses: dict[Hashable, Array] = {}

    def improved(self, stage: Hashable, guess: Array) -> Array:
        """Return a guess with the last miss of its stage added."""
        return guess + self._misses[stage] if stage in self._misses else guess

    def note(self, stage: Hashable, guess: Array, solution: Array) -> None:
        """Keep the miss of a guess."""
        if self._is_kept:
            self._misses[stage] = solution - guess


class Stages:
    """The solver for the stages of one pass through time. numpy's warnings must be off."""

    def __init__(
        self, model: Model, tolerance: float = TOLERANCE, hints: Hints | None = None
    ) -> None:
        self._model = model
        self._hints = hints or Hints(is_kept=False)
        self._tolerance = tolerance
        self._coupled: Coupled | None = None
        #: The stand-in for the inverse of I − h B J that served the last stage.
        self.inverse: Callable[[Array], Array] = np.copy

    def solve(
        self, moment: Moment, length: float, base: Array, start: Array, guess: Array
    ) -> Array:
        """Return a stage of the step that begins with the state `start`."""
        if self._coupled and self._coupled.length != length:
            self._coupled = None
        key = moment.time, "forwards"
        state = self._iterated(moment, length, base, start, self._hints.improved(key, guess))
        if state is None or crosses_pole(self._model, moment, start, state):
            self._require_short(moment, length, start)
            try:
                state = self._by_newton(moment, length, base, start, is_damped=True)
            except StageError:  # damping stalls if a stiff species starts at 0
                state = self._by_newton(moment, length, base, start, is_damped=False)
        self._hints.note(key, guess, state)
        return state

    def transposed(
        self, moment: Moment, length: float, linear: Linearization, load: Array
    ) -> Array:
        """Return the derivative of ``load · stage`` by the stage's base."""
        if self._coupled and self._coupled.length != length:
            self._coupled = None
        inverse: Any = self._coupled or Blocks(linear, moment, length, len(load))
        if not load.any():
            return load
        key = moment.time, "backwards"
        for _ in range(2):
            guess, before = inverse.transposed(load.copy()), np.inf
            weights = guess if inverse is self._coupled else self._hints.improved(key, guess)
            for count in range(_MOST_ITERATIONS):
                moved = weights.copy()
                for k, movement in moment.movements.items():
                    moved[k] = movement.transposed_step(weights[k], length)
                change = inverse.transposed(load + length * linear.transposed(moved)[0] - weights)
                if count < 2:
                    scales = _scales(abs(weights) + abs(change))[:, None]
                size = _greatest(change / scales)
                if size <= 10 * self._tolerance or before / 2 < size < _ROUNDING:
                    self._hints.note(key, guess, weights)
                    return moved
                if not size < _TOO_SLOW * before:
                    break
                weights, before = weights + change, size if before < np.inf else 2 * size
            inverse = self._coupled = Coupled(linear, moment, length, load.shape)
        raise StageError(f"the adjoint was not found at t={moment.time:g}; use more steps")

    def _residual(
        self, moment: Moment, length: float, base: Array, state: Array, rates: Array
    ) -> Array:
        rates *= length
        rates += base
        for k, movement in moment.movements.items():
            rates[k] = movement.step(rates[k], length) if np.isfinite(rates[k].sum()) else np.nan
        rates -= state
        return rates

    def _iterated(
        self, moment: Moment, length: float, base: Array, start: Array, state: Array
    ) -> Array | None:
        """Return the stage by the kept factor or the blocks, or None if they do not contract."""
        before, contraction = np.inf, 1.0
        scales = _scales(np.maximum(abs(state), abs(base)))[:, None]
        for count in range(_MOST_ITERATIONS):
            evaluation = self._model.evaluation(state, moment)
            if self._coupled:
                self.inverse = self._coupled
            elif not count or (count > 1 and contraction > _SLOW and before > 1e-4):
                self.inverse = blocks = Blocks(evaluation.linearized(), moment, length, len(state))
                if not all(x.min() > 0 for x in blocks.pivots):
                    self._require_short(moment, length, start)
            change = self.inverse(self._residual(moment, length, base, state, evaluation.values()))
            state = state + change
            if count < 2:
                scales = np.maximum(scales, _scales(abs(state))[:, None])
            size = _greatest(change / scales)
            contraction = size / before if count else 1.0
            # Blocks know nothing of contacts, so their slow progress is no sign of rounding.
            rounding = 1e-13 if self._model.rates.slots and not self._coupled else _ROUNDING
            if size * min(2 * contraction, 1.0) <= self._tolerance or (
                count and size < rounding and contraction > _TOO_SLOW
            ):
                return state
            if not size < np.inf or (
                count > 1 and contraction > (_SLOW * 2 if self._coupled else _TOO_SLOW)
            ):
                break
            before = size
        return None

    def _by_newton(
        self, moment: Moment, length: float, base: Array, start: Array, is_damped: bool
    ) -> Array:
        """Return the stage by Newton's method, from the start of the step and not over a pole."""
        model, state = self._model, start
        evaluation = model.evaluation(state, moment)
        rates = evaluation.values()
        if not np.isfinite(rates).all():
            raise StageError(
                f"the rate of {model.worst(~np.isfinite(rates))} is not a finite number at "
                f"t={moment.time:g}; look for a division by 0, an overflow, or the root or "
                "logarithm of a negative value"
            )
        residual = change = self._residual(moment, length, base, state, rates)
        for _ in range(_MOST_ITERATIONS):
            try:
                inverse = Coupled(evaluation.linearized(), moment, length, state.shape)
            except (SingularError, ValueError, RuntimeError):
                break
            change = inverse(residual)
            scales = _scales(np.maximum(abs(state), abs(state + change)))[:, None]
            if (size := abs(change / scales).max()) <= _ROUNDING:
                self.inverse = self._coupled = inverse
                return state + change
            for share in 0.5 ** np.arange(24):
                trial = state + share * change
                if crosses_pole(model, moment, state, trial):
                    continue
                evaluation = model.evaluation(trial, moment)
                residual = self._residual(moment, length, base, trial, evaluation.values())
                if abs(inverse(residual) / scales).max() < (
                    (1 - share / 4) * size if is_damped else np.inf
                ):
                    break
            else:
                break
            state = trial
        self._give_up(moment, abs(change) / _scales(abs(start))[:, None])

    def _give_up(self, moment: Moment, errors: Array) -> NoReturn:
        raise StageError(
            f"the step to t={moment.time:g} finds no solution for {self._model.worst(errors)}. "
            "Either the state blows up or leaves the range in which its rate is defined, or the "
            "step is far too long; use more steps, or give tol="
        )

    def _require_short(self, moment: Moment, length: float, start: Array) -> None:
        """Refuse a step in which something grows so fast that the stage would be a false root."""
        linear = self._model.evaluation(start, moment).linearized()
        blocks = Blocks(linear, moment, length, len(start))
        growth, where = 0.0, start
        is_suspect = np.any(
            [np.broadcast_to(x <= 0, start.shape[1]) for x in blocks.pivots], axis=0
        )
        if len(nodes := np.flatnonzero(is_suspect)[:1000]):
            jacobians = np.zeros((len(nodes), len(start), len(start)))
            for (i, j), slopes in linear.local.items():
                jacobians[:, i, j] = slopes[nodes] if np.ndim(slopes) else slopes
            values, vectors = np.linalg.eig(np.nan_to_num(jacobians, posinf=0.0, neginf=0.0))
            node, fastest = np.unravel_index(values.real.argmax(), values.shape)
            growth, where = values[node, fastest].real, np.zeros(start.shape)
            where[:, nodes[node]] = abs(vectors[node, :, fastest])
        elif self._model.rates.slots:  # the power method, on what the blocks leave to the iteration
            mode = np.ones(start.shape)
            for _ in range(30):
                mode /= np.linalg.norm(mode)
                image = length * linear.times(mode)
                for k, movement in moment.movements.items():
                    image[k] = movement.step(image[k], length, is_forced=False)
                image = mode + blocks(image - mode)
                gain = float(np.vdot(mode, image))
                mode = mode + image
            growth, where = gain / length * (gain > 0.99 * np.linalg.norm(image)), mode
        if growth * length >= 1:
            raise StageError(
                f"the step to t={moment.time:g} is far too long for the growth of "
                f"{self._model.worst(where)}, at a rate of about {growth:.2g}; use steps below "
                f"{0.5 / growth:.2g}, or give tol="
            )


def _scales(sizes: Array) -> Array:
    """Return the size of each species. One that is 0 but for rounding counts as small."""
    scales = sizes.max(axis=1)
    return scales + (1e-9 * scales.max() + 1e-300)


def _greatest(values: Array) -> float:
    """Return the greatest magnitude, or NaN. The values are overwritten."""
    sizes = np.abs(values, out=values).ravel()
    return sizes.item(sizes.argmax())  # on short arrays, this is quicker than `max`
