"""Newton steps by conjugate gradients on the controls, and the preconditioners for that."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import linalg

from graphpde.linalg import krylov
from graphpde.objectives.reduced import ReducedObjective
from graphpde.solvers.system import Monitor, NewtonStep, NewtonSystem
from graphpde.support.arrays import Array, LinearMap, largest

Preconditioner: TypeAlias = Callable[[NewtonSystem], LinearMap]

_EPS = float(np.finfo(float).eps)


class ReducedCG:
    """A linear solver that runs preconditioned CG on the controls.

    A `calibrated` preconditioner is so near the inverse that its result estimates the error.
    """

    def __init__(
        self,
        objective: ReducedObjective,
        preconditioner: Preconditioner,
        monitor: Monitor,
        calibrated: bool = False,
    ) -> None:
        self._objective = objective
        self._preconditioner = preconditioner
        self._monitor = monitor
        self._calibrated = calibrated

    def __call__(self, system: NewtonSystem, limit: float = np.inf) -> NewtonStep:
        objective = self._objective
        monitor = self._monitor
        free = system.free
        precondition = self._preconditioner(system)
        (tangent, balanced) = objective.tangent(system.free, system.control_diagonal)
        load = balanced(system.rhs(objective))
        limit = int(min(limit, monitor.max_iterations))
        # Against the least curvature, the residual bounds the error of the control itself.
        attainable = objective.curvature * min(_EPS / monitor.tol, 1)
        weights = 1 / np.maximum(system.with_diagonal(objective.least_curvature), attainable)
        goal = monitor.tol * objective.size(system.control) / 2
        iterates = krylov.cg(
            lambda v: balanced(system.apply(objective, v)),
            load,
            lambda r: tangent(free * precondition(r)),
            lambda r, z: (
                largest(z if self._calibrated else weights * r) <= goal * (not system.forcing)
            ),
        )
        solution = krylov.solve(iterates, len(free), system.forcing, limit, monitor.progress.step)
        return NewtonStep(*solution[:3])


def with_levels(objective: ReducedObjective, preconditioner: Preconditioner) -> Preconditioner:
    """Extend a preconditioner for the controls alone to the levels of floating components."""
    count = objective.cost.count
    if count == objective.cost.size:
        return preconditioner

    def precondition(system: NewtonSystem) -> LinearMap:
        solve = preconditioner(system)
        masses = objective.local_curvature[count:]
        if system.state_diagonal is not None:
            masses = masses + objective.equation.pull_back(system.state_diagonal)[count:]
        return lambda residual: np.r_[solve(residual[:count]), residual[count:] / masses]

    return precondition


def jacobi(objective: ReducedObjective) -> Preconditioner:
    """Return the preconditioner that divides by the diagonal `ReducedObjective.curvature`."""

    def precondition(system: NewtonSystem) -> LinearMap:
        diagonal = system.with_diagonal(objective.curvature)
        return lambda residual: residual / diagonal

    return precondition


class ByFrequency:
    """A preconditioner for time-dependent controls at vertices, diagonal in frequency.

    It uses the Hessian's row sums in space at each frequency, since the state responds more to a
    slow control than to a quick one. Away from the first and last steps the Hessian is Toeplitz, so
    one impulse measures this response, and cosine transforms invert it.
    """

    def __init__(self, objective: ReducedObjective) -> None:
        self._objective = objective
        self._fallback = jacobi(objective)

    def __call__(self, system: NewtonSystem) -> LinearMap:
        from scipy import fft

        objective = self._objective
        if system.state_diagonal is not None or system.control_diagonal is not None:
            return self._fallback(system)
        symbol = self._symbol

        def apply(residual: Array) -> Array:
            waves = fft.dct(objective.cost.rows(residual), axis=0, norm="ortho")
            return fft.idct(waves / symbol, axis=0, norm="ortho").ravel()

        return apply

    @cached_property
    def _symbol(self) -> Array:
        """The Hessian's row sums in space, with a row for each frequency."""
        from scipy import fft

        objective = self._objective
        cost = objective.cost
        impulse = np.zeros(cost.size)
        cost.rows(impulse)[0] = 1.0
        kernel = cost.rows(objective.misfit_hessian(impulse))
        taper = 1 - np.arange(cost.steps + 1)[:, None] / cost.steps  # Fejér's, against ringing
        symbol = fft.dct(taper * np.pad(kernel, ((0, 1), (0, 0))), 1, axis=0)[:-1]
        least = cost.rows(objective.least_curvature)[0]
        return np.maximum(cost.rows(cost.row_sums)[0] + symbol, least)


class ByCost:
    """A preconditioner for controls that are functions: the inverse of the matrix of their cost.

    That leaves the few smooth controls to which the state responds strongly. If there are many, as
    with a small beta, and the control is a source everywhere, they are damped too. With S the map
    from control to state, the Hessian is about (I + g S)ᵀ R (I + g S) for g = beta^(−1/2), and the
    inverse of I + g S is I − g S', where S' belongs to the equation with g more potential. Under
    H1, g is beta^(−1/3), and the R in the middle has g times its mass.
    """

    def __init__(self, objective: ReducedObjective, damping_pays: Callable[[], bool]) -> None:
        self._objective = objective
        self._cost = objective.cost
        self._damping_pays = damping_pays

    def __call__(self, system: NewtonSystem) -> LinearMap:
        solve = self._chosen(system)
        cost = self._cost
        if cost.count == cost.size:
            return solve
        return lambda residual: solve(cost.padded(residual))[: cost.count]

    def _chosen(self, system: NewtonSystem) -> LinearMap:
        objective = self._objective
        cost = self._cost
        is_plain = system.control_diagonal is None and system.state_diagonal is None
        if is_plain and system.free.all() and self._damping_pays():
            return self._damped
        local = objective.local_curvature
        added = system.control_diagonal
        if local[: cost.count].any():
            added = local / 2 if added is None else added + local / 2
        controlled = objective.equation.numbering.controlled
        if system.state_diagonal is not None and len(controlled):  # these states are the controls
            own = cost.rows(objective.equation.collected(system.state_diagonal[:, controlled]))
            added = cost.padded(own) + (0 if added is None else added)
        return cost.inverse(system.free, added)

    @cached_property
    def _damped(self) -> LinearMap:
        equation = self._objective.equation
        cost = self._cost
        if cost.smooths:
            diffusion = float(equation.data.terms.diffusion.mean())
            shift = np.cbrt(diffusion / cost.beta)
            smoother = cost.patch.sobolev(1 + shift / diffusion).rough_inverse()
            middle: LinearMap = partial(cost.by_step, smoother, factor=1 / (cost.beta * cost.tau))
        else:
            shift = (equation.observed.mean() / cost.beta) ** 0.5
            middle = cost.inverse(np.ones(cost.size, bool), None)
        damped = equation.with_potential(equation.data.terms.potential + shift)

        def apply(residual: Array) -> Array:
            load = residual - shift * cost.padded(cost.rows(damped.pull_back(cost.rows(residual))))
            control = middle(load)
            return control - shift * cost.padded(
                damped.states(control[: cost.count], homogeneous=True)
            )

        return apply


class Dense:
    """A preconditioner for few controls: the Cholesky factor of the dense Hessian.

    The Hessian is computed column by column.
    """

    def __init__(self, objective: ReducedObjective, fallback: Preconditioner) -> None:
        self._objective = objective
        self._fallback = fallback
        self._last: NewtonSystem | None = None

    def __call__(self, system: NewtonSystem) -> LinearMap:
        if not system.has_matrix_of(self._last):
            self._last = system
            self._factor = self._factored(system)
        free = system.free
        factor = self._factor
        if factor is None:
            return self._fallback(system)

        def apply(residual: Array) -> Array:
            result = np.zeros(len(free))
            result[free] = linalg.cho_solve((factor, False), residual[free], check_finite=False)
            return result

        return apply

    def _factored(self, system: NewtonSystem) -> Array | None:
        """Return the upper Cholesky factor, or None if the Hessian is not positive definite."""
        free = system.free
        hessian = self._hessian[np.ix_(free, free)]
        if system.control_diagonal is not None:
            hessian[np.diag_indices_from(hessian)] += system.control_diagonal[free]
        stiff = np.empty((0, len(hessian)))
        if system.state_diagonal is not None:
            diagonal = system.state_diagonal.ravel()[self._bounded]
            held = np.flatnonzero(diagonal)
            rows = self._responses[np.ix_(free, held)]
            rows *= np.sqrt(diagonal[held])
            # Added to the Hessian, the rows of stiff bounds would round away the rest. So they
            # enter the factor by a QR update.
            is_stiff = (1 / self._objective.curvature[free]) @ rows**2 > 1 / len(held)
            stiff = rows[:, is_stiff].T
            rows = rows[:, ~is_stiff]
            hessian += rows @ rows.T
        try:
            factor = linalg.cholesky(hessian, overwrite_a=True)
        except linalg.LinAlgError:
            return None
        if stiff.size:
            factor = linalg.lapack.dtpqrt(0, min(len(factor), 32), factor, stiff)[0]
        return factor

    @cached_property
    def _hessian(self) -> Array:
        objective = self._objective
        cost = self._objective.cost
        whole = (
            np.array([cost @ x for x in np.eye(cost.size)])
            if cost.is_function
            else np.diag(cost.row_sums)
        )
        whole[np.diag_indices(cost.size)] += 1e-14 * objective.curvature  # against rounding
        return whole + np.array(list(map(objective.misfit_hessian, np.eye(cost.size))))

    @cached_property
    def _bounded(self) -> Array:
        assert self._objective.bounds is not None
        return np.flatnonzero(self._objective.bounds.is_bounded)

    @cached_property
    def _responses(self) -> Array:
        equation = self._objective.equation
        units = np.eye(self._objective.cost.size)
        return np.array(
            [equation.states(x, homogeneous=True).ravel()[self._bounded] for x in units]
        )
