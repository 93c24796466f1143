"""The scales of an objective, and the residual that measures optimality on them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from graphpde.linalg.krylov import identity
from graphpde.objectives.objective import Objective, Point
from graphpde.support.arrays import Array, LinearMap, largest
from graphpde.support.errors import ProblemError

#: Values are stored with their offset, so a scale is at least this share of it. The default
#: tolerance then asks for 11 digits, which the state solvers have.
_OFFSET_SHARE = 1e-3
#: Values that are larger than so many times their spread have an offset.
_MOST_SPREADS = 100
_SMALL_STEP = 1e-2


class ReducedObjective(Objective):
    """An objective with its scales, which depend on neither the units nor an offset."""

    def moved(self, point: Point, step: Array, multipliers: Array) -> Point:
        """Return the point after a step: by `advanced` if the step is small, and else by `at`."""
        if largest(step) <= _SMALL_STEP * self.size(point.control):
            return self.advanced(point, step, multipliers)
        return self.at(point.control + step, multipliers)

    def project(self, control: Array) -> Array:
        """Return the nearest admissible control."""
        if self.admissible.balance is None:
            return np.clip(control, self.admissible.low, self.admissible.high)
        return self.admissible.project(control, self.curvature)

    def tangent(self, free: Array, added: Array | None) -> tuple[LinearMap, LinearMap]:
        """Return the projection onto the `free` steps that keep any balance, and its transpose.

        The projection is scaled to suit a Hessian to which the diagonal `added` is added.
        """
        if self.admissible.balance is None:
            return identity, identity
        metric = self.cost.weights + (self.cost.weights == 0)
        if added is not None:
            metric = self.least_curvature + added
        return self.admissible.tangent(free / metric, free)

    @cached_property
    def origin(self) -> Point:
        """The point with the control 0, or under a balance with the least control that keeps it."""
        control = np.zeros(self.cost.size)
        if self.admissible.balance:
            control = self.admissible.project(control, self.cost.weights + (self.cost.weights == 0))
        with np.errstate(over="ignore", invalid="ignore"):
            point = self.at(control)
        if not np.isfinite(point.value):
            raise ProblemError("the objective overflows; rescale the lengths or the data")
        return point

    @cached_property
    def reference(self) -> Point:
        """The admissible point nearest to doing nothing, from which all scales are measured.

        For a floating level or a Dirichlet control, doing nothing means taking the best constant.
        So if a constant is added to all data, it is added to this state too, and the scales stay.
        """
        origin = self.origin
        direction = np.ones(self.cost.size)
        if self.admissible.balance:
            count = self.cost.count
            moves = -origin.gradient[count:] / self.level_column[count:]
            control = np.r_[origin.control[:count], moves]
        elif self.equation.actuator.kind == "dirichlet" and self._on_constants.any():
            image = self._on_constants + self.cost.row_sums
            move = -origin.gradient.sum() / image.sum()
            control = move * direction
            if self.admissible.is_everything and not self.bounds:  # spare two solves
                value = origin.value + move * origin.gradient.sum() / 2
                return Point(control, value, origin.gradient + move * image)
        else:
            control = origin.control
        control = np.clip(control, self.admissible.low, self.admissible.high)
        return origin if np.array_equal(control, origin.control) else self.at(control)

    @cached_property
    def level_column(self) -> Array:
        """The Hessian times the vector that is 1 on all levels. Levels do not couple each other."""
        return self.misfit_hessian((np.arange(self.cost.size) >= self.cost.count).astype(float))

    @cached_property
    def local_curvature(self) -> Array:
        """A diagonal of the misfit's Hessian, counting only the state next to each control.

        See `StateEquation.local_curvature`. For a level, it is the Hessian's diagonal entry.
        """
        local = self.equation.local_curvature()
        if self.cost.size == self.cost.count:
            return local
        return np.r_[local, self.level_column[self.cost.count :]]

    @cached_property
    def convexity(self) -> Array:
        """A diagonal that is certainly below the Hessian. It may be 0."""
        cost = self.cost
        equation = self.equation
        # On an element of dimension d, the mass matrix is above 3^−d times its row sums.
        convexity = cost.row_sums / 3**cost.patch.dimension
        if equation.actuator.kind == "dirichlet" and equation.observed.all():
            vertices = equation.numbering.controlled - equation.numbering.first_vertex
            lumped = equation.collected(
                equation.step_weights * equation.space.vertex_weights[vertices]
            )
            lumped *= equation.observed.min()
            convexity += np.minimum(lumped, self.local_curvature) / 3**equation.space.dimension
        return convexity

    @cached_property
    def least_curvature(self) -> Array:
        """A positive diagonal that is roughly below the Hessian if everything is observed."""
        least = self.cost.row_sums + self.local_curvature / 2
        return np.where(least > 0, least, 1e-9 * self.curvature)

    @cached_property
    def gain(self) -> float:
        """An estimate of the largest ratio of the misfit's Hessian to the control's mass matrix."""
        weights = self.cost.weights
        scale = np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights > 0)
        if not self._needs_probes:
            return largest(scale * self._row_sums)
        # Two steps of the power method.
        probe = scale * self.misfit_hessian(
            np.random.default_rng(0).random(len(scale)) * (scale > 0)
        )
        return largest(scale * self.misfit_hessian(probe)) / (largest(probe) or 1.0)

    @property
    def _needs_probes(self) -> bool:
        """Whether row sums mislead: constants keep no balance, and in a wave the terms cancel."""
        return self.admissible.balance is not None or self.equation.data.terms.inertia is not None

    @cached_property
    def sensitivity(self) -> Array:
        """A positive diagonal roughly above the misfit's Hessian: at vertices, its row sums."""
        cost = self.cost
        above = (
            self.gain * cost.weights if cost.is_function or self._needs_probes else self._row_sums
        )
        above = np.maximum(above, self.local_curvature)
        if self.bounds or not above.any():
            above = np.maximum(above, self._price_curvature)
        return np.where(above > 0, above, cost.row_sums if cost.beta else above.max() or 1.0)

    @cached_property
    def _price_curvature(self) -> Array:
        """A stand-in for curvature: the linear costs divided by the size that the bounds suggest.

        A linear programme has no curvature of its own, and this takes its place in all metrics.
        """
        cost = self.cost
        admissible = self.admissible
        prices = abs(cost.linear) + (0.0 if admissible.slopes is None else admissible.slopes)
        if not self.gain:
            prices = prices + abs(self.origin.gradient - cost.linear)
        widths = admissible.high - admissible.low
        size = (
            self.state_size / self._response if self._response else largest(widths[widths < np.inf])
        )
        price = largest(prices[: cost.count] / cost.weights[: cost.count])
        return cost.weights * (price / size if size else 0.0)

    @cached_property
    def _response(self) -> float:
        """The root mean square by which a control of size 1 moves the bounded states, or 0."""
        if self.bounds is None:
            return 0.0
        weights = self.bounds.weights * self.bounds.is_bounded
        probe = np.random.default_rng(0).random(self.cost.size) * (self.cost.weights > 0)
        states = self.equation.states(2 * probe, homogeneous=True)
        return float(np.sqrt(np.vdot(weights, states**2) / weights.sum()))

    @cached_property
    def curvature(self) -> Array:
        """A diagonal that is roughly above the whole Hessian."""
        return self.sensitivity + np.maximum(self.cost.row_sums, self.cost.diagonal)

    @cached_property
    def acts_everywhere(self) -> bool:
        """Whether the control is a source on the whole graph, and the whole is observed."""
        equation = self.equation
        everywhere = len(self.cost.patch.nodes) == equation.space.n_nodes
        return (
            equation.actuator.kind == "distributed" and everywhere and bool(equation.observed.all())
        )

    @cached_property
    def least_damping(self) -> float:
        """The share of `sensitivity` that keeps a Newton step unique where beta does not."""
        seen = self.local_curvature.all() and self.equation.observed.all()
        return 0.0 if self.cost.beta or seen else 1e-10

    @cached_property
    def _on_constants(self) -> Array:
        """The misfit's Hessian times the control 1."""
        return self.misfit_hessian(np.ones(self.cost.size))

    @property
    def _row_sums(self) -> Array:
        return np.abs(self._on_constants)

    def scaled(self, gradient: Array) -> Array:
        """Return a gradient converted to the units of the control."""
        cost = self.cost
        scaled = gradient / self.curvature
        if cost.smooths:  # a diagonal would hide smooth errors on a fine mesh
            gain = float((self.sensitivity[: cost.count] / cost.weights[: cost.count]).min())
            smooth = cost.by_step(cost.smoother, gradient, 1 / (cost.tau * (cost.beta + gain)))
            scaled[: cost.count] = smooth[: cost.count]
        return scaled

    @cached_property
    def gross_misfit(self) -> float:
        """An estimate of the misfit of the state 0, including any offset in the target."""
        return float(self.curvature[: self.cost.count].sum()) * self._gross_size**2

    @cached_property
    def _gross_size(self) -> float:
        """The size of control that would be needed to bring the state from 0 to the target."""
        return largest(self.scaled(self.equation.target_gradient())[: self.cost.count])

    @cached_property
    def _wanted_size(self) -> float:
        """The size of the move from the reference point that the misfit asks for."""
        return largest(self.scaled(self.reference.gradient - self.cost.linear)[: self.cost.count])

    @cached_property
    def _data_size(self) -> float:
        """The size of control that the misfit or the state bounds ask for."""
        reference = self.reference
        own = slice(self.cost.count)
        sizes = [
            largest(reference.control[own]),
            self._wanted_size,
            _OFFSET_SHARE * self._gross_size,
        ]
        if self.bounds and self._response:
            sizes.append(largest(self.bounds.excess(reference.states)) / self._response)
        return max(sizes) or largest(self.scaled(self.cost.linear))

    def size(self, control: Array) -> float:
        """Return the scale on which errors in the control are judged."""
        return max(largest(control[: self.cost.count]), self._data_size) or 1.0

    def _resolved_size(self, control: Array) -> float:
        """Return `size`, or less if Dirichlet controls lie near each other and the target."""
        size = self.size(control)
        if self.equation.actuator.kind != "dirichlet":
            return size
        values = control.min(), control.max(), *self._target_range
        spread = max(max(values) - min(values), self._wanted_size)
        return min(size, max(_MOST_SPREADS * spread, _OFFSET_SHARE * size))

    @cached_property
    def _target_range(self) -> tuple[float, ...]:
        return self.equation.target_range()

    @cached_property
    def state_size(self) -> float:
        """The scale on which errors in the state are judged: how far apart its data lie."""
        reference = self.reference
        states = reference.states if self.bounds else self.equation.states(reference.control)
        values = [states.min(), states.max(), *self._target_range]
        if self.bounds:
            nearest = np.clip(states, self.bounds.low, self.bounds.high)
            values += [nearest.min(), nearest.max()]
        spread = max(float(np.ptp(values)), _OFFSET_SHARE * largest(np.array(values)))
        if self.bounds and not spread:
            slacks = np.r_[self.bounds.high - states, states - self.bounds.low]
            spread = float(slacks[slacks > 0].min(initial=np.inf))
        return spread if 0 < spread < np.inf else 1.0

    @cached_property
    def state_stiffness(self) -> float:
        """An estimate of the objective's curvature in the bounded states. The misfit's is 1."""
        assert self.bounds is not None
        volume = float(np.vdot(self.bounds.weights, self.bounds.is_bounded))
        curvature = float((self.sensitivity + self.cost.row_sums)[: self.cost.count].sum())
        return curvature / (volume * self._response**2) if self._response else 1.0

    def stiffness_at(self, point: Point) -> float:
        """Return `state_stiffness`, or more if the multipliers have outgrown that estimate."""
        assert self.bounds is not None
        pressure = largest(point.multipliers / self.bounds.weights)
        return max(self.state_stiffness, pressure / self.state_size)

    def residual(self, point: Point) -> float:
        """Return the optimality residual of a point, relative to the scales of the problem.

        This is the largest move of a scaled proximal gradient step, or the largest error in the
        condition of the state bounds if that is larger.
        """
        move = self.admissible.move(point.control, point.gradient, self.curvature)
        if self.cost.smooths:
            move = self.scaled(move * self.curvature)
        residual = largest(move[: self.cost.count]) / self._resolved_size(point.control)
        if self.admissible.balance:
            residual = max(residual, largest(move[self.cost.count :]) / self.state_size)
        if self.bounds is None:
            return residual
        error = self.bounds.error(point.states, point.multipliers, self.stiffness_at(point))
        return max(residual, error / max(self.state_size, _OFFSET_SHARE * largest(point.states)))
