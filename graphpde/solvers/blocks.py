"""Newton steps of a steady problem, from a factorization with a block (u, y, p) for each node.

Whatever the keywords, the optimality system couples only neighbouring nodes. So on a network the
nodes inside the edges form chains, which are condensed to the vertices in each factorization. The
pattern never changes: a Newton system only adds to the diagonal.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.linalg.direct.block_matrix import BlockMatrix
from graphpde.linalg.operators import assembled
from graphpde.objectives.reduced import ReducedObjective
from graphpde.solvers.system import Monitor, NewtonStep, NewtonSystem
from graphpde.spaces.patches.inputs import Inputs
from graphpde.support.arrays import Array, largest

BLOCKS = "block factorization of the optimality system"

#: A diagonal entry so large that it holds its unknown at 0.
_HELD = 1e100
#: The least pivot of a control as a share of its curvature, once small pivots have lost digits.
#: Iterative refinement corrects the error of raising a pivot.
_LEAST_PIVOT = 1e-13
_MOST_GAIN = 1e5  # times beta; beyond it, the adjoint over beta would lose digits
_ACCURATE = 1e-11  # backward error
_ACCEPTABLE = 1e-9
_REFINEMENTS = 4
_CHECK_EVERY = 4  # factorizations, as long as none has needed refinement
_Y, _P = -2, -1  # the rows of the state and the adjoint


def block_order(objective: ReducedObjective) -> int | None:
    """Return the number of unknowns per node, or None if the problem has no block form.

    There are two if the control is the state's value, a load that acts and costs node by node, or
    a multiple of the adjoint. Otherwise there are three.
    """
    equation = objective.equation
    cost = objective.cost
    if equation.time or isinstance(cost.patch, Inputs):
        return None
    is_lumped = equation.space.lumped and not cost.smooths and equation.data.terms.advection is None
    is_pointwise = not cost.is_function or is_lumped
    is_watched = any(x.on_controls is not None for x in objective.quadratics)
    is_local = not is_watched and (is_pointwise or _follows_adjoint(objective))
    return 2 if equation.actuator.kind == "dirichlet" or is_local else 3


def _follows_adjoint(objective: ReducedObjective) -> bool:
    """Return whether the optimal control is the adjoint over beta, for a consistent mass matrix.

    That holds for a load without constraints, whose cost has the matrix by which it acts, if no
    term of the misfit reads the control. `block_order` checks that last condition.
    """
    equation, cost = objective.equation, objective.cost
    is_load = equation.actuator.kind != "dirichlet" and equation.data.terms.advection is None
    is_plain = cost.is_function and not (equation.space.lumped or cost.smooths or equation.balance)
    is_free = objective.admissible.is_everything
    return is_load and is_plain and is_free and objective.gain < _MOST_GAIN * cost.beta


class BlockSolver:
    """A linear solver that factors the optimality system with one block for each node.

    Its step is unconverged if the problem is not convex, or if small pivots lose too many digits.
    """

    def __init__(
        self, objective: ReducedObjective, monitor: Monitor, order: int | None = None
    ) -> None:
        self._objective = objective
        self._monitor = monitor
        self._nodes = nodes = objective.equation.assembly.nodes()
        self._b = order or block_order(objective) or 3
        self._is_value = nodes.actuator.kind == "dirichlet"
        self._follows = self._b == 2 and _follows_adjoint(objective)
        self._is_eliminated = self._b == 2 and not (self._is_value or self._follows)
        size = nodes.system.size
        is_everywhere = len(nodes.driven) == size and (np.diff(nodes.driven) > 0).all()
        self._driven: Any = slice(None) if is_everywhere else nodes.driven
        self._row = _Y if self._is_value else 0  # of the control, unless it is eliminated

        self._fixed = np.zeros((self._b, size))
        self._fixed[:_Y] = _HELD
        self._fixed[:_Y, self._driven] = 0.0
        self._fixed[_Y, nodes.fixed] = _HELD
        self._fixed[_P, nodes.fixed] = self._fixed[_P, nodes.controlled] = -_HELD
        sizes = np.full(size, 2)
        sizes[self._driven] = self._b
        self._matrix = BlockMatrix(self._parts(), sizes, nodes.first_vertex)
        self._last: NewtonSystem | None = None
        self._factorizations = 0
        self._was_accurate = True
        self._raises = False
        self._inverted = np.empty(0), np.empty(0)  # the last load, and the inverse mass times it

    def __call__(self, system: NewtonSystem, limit: float = np.inf) -> NewtonStep:
        if self._follows and system.control_diagonal is not None and system.control_diagonal.any():
            return self._with_controls(system)
        step = self._step(system)
        if step.converged or self._raises or not self._has_small_pivots:
            return step
        self._raises = True
        self._last = None
        return self._step(system)

    def _step(self, system: NewtonSystem) -> NewtonStep:
        objective = self._objective
        count = objective.cost.count
        null_space = objective.equation.null_space
        if not system.has_matrix_of(self._last):
            self._factor(system)
        if not self._is_convex:
            return NewtonStep(np.zeros(len(system.free)), 1, False)

        tangent, balanced = objective.tangent(system.free, system.control_diagonal)
        load = balanced(system.free * -system.gradient)
        rhs = np.zeros(self._fixed.shape)
        if system.loads is not None:
            rhs[_Y] = -system.loads[0]
        if null_space:
            rhs[_Y] += load[count:][null_space.group] * null_space.means
        if self._follows:
            rhs[_P, self._driven] = load / objective.cost.beta
        elif not self._is_eliminated:
            rhs[self._row, self._driven] += load[:count]
        x, step, solves, error = self._refined(rhs, load[:count])
        if self._follows:
            if not np.array_equal(load, self._inverted[0]):
                self._inverted = load, objective.cost.patch.mass_inverse(load)
            step = (self._inverted[1] + x[_P, self._driven]) / objective.cost.beta

        y = x[_Y]
        y[self._nodes.fixed] = 0.0
        step = step * system.free[:count]
        step = np.r_[step, null_space.levels(y)] if null_space else step
        return NewtonStep(tangent(step), solves, error <= _ACCEPTABLE, y[None], error <= _ACCURATE)

    @cached_property
    def _with_controls(self) -> BlockSolver:
        """The solver for damped systems, in which the control does not follow the adjoint."""
        return BlockSolver(self._objective, self._monitor, order=3)

    def _parts(self) -> dict[tuple[int, int], sparse.csr_array]:
        nodes = self._nodes
        cost = self._objective.cost
        size = nodes.system.size
        y, p = self._b - 2, self._b - 1
        parts = {(y, y): assembled(nodes.system.mass), (y, p): nodes.operator.matrix}
        if not nodes.operator.symmetric:
            parts[y, p] = parts[y, p].T.tocsr()
        driven = np.arange(len(nodes.driven) + 1)
        to_nodes = sparse.csc_array((np.ones(cost.count), nodes.driven, driven), (size, cost.count))
        is_everywhere = isinstance(self._driven, slice)

        def add(place: tuple[int, int], matrix: sparse.sparray) -> None:
            parts[place] = sparse.csr_array(parts[place] + matrix if place in parts else matrix)

        if not self._is_eliminated:
            block = (-1 / cost.beta if self._follows else cost.beta) * cost.block.matrix
            own = p if self._follows else y if self._is_value else 0
            add((own, own), block if is_everywhere else to_nodes @ block @ to_nodes.T)
        if self._b == 3:
            loads = -nodes.control_loads.T
            add((0, p), loads if is_everywhere else to_nodes @ loads)
        for quadratic in self._objective.quadratics:
            weighed = quadratic.weight @ quadratic.on_states
            add((y, y), quadratic.on_states.T @ weighed)
            if quadratic.on_controls is not None:
                spread = to_nodes @ quadratic.on_controls.T
                add((0, y), spread @ weighed)
                add((0, 0), spread @ quadratic.weight @ spread.T)
        return parts

    def _factor(self, system: NewtonSystem) -> None:
        objective = self._objective
        cost = objective.cost
        own = slice(cost.count)
        self._last = system
        self._diagonal = diagonal = self._fixed.copy()
        if system.state_diagonal is not None:
            diagonal[_Y] += system.state_diagonal[0]
        added = np.where(system.free[own], system.with_diagonal(np.zeros(cost.size))[own], _HELD)
        lacking = np.maximum(self._least_pivots - added, 0)
        self._has_small_pivots = bool(lacking.any())
        lacking *= self._raises | (cost.row_sums[own] + added == 0)
        if self._is_eliminated:
            self._pivots = cost.row_sums[own] + added
            self._raised = self._pivots + lacking
            factored = diagonal.copy()
            factored[_P, self._driven] -= cost.weights[own] ** 2 / self._raised
        else:
            diagonal[self._row, self._driven] += added
            factored = diagonal.copy()
            factored[self._row, self._driven] += lacking
        self._is_convex = self._matrix.factor(factored) == diagonal.shape[1]
        self._factorizations += 1
        self._is_raised = bool(lacking.any())
        self._was_accurate &= not self._has_small_pivots
        self._is_trusted = self._was_accurate and self._factorizations % _CHECK_EVERY != 1

    @cached_property
    def _least_pivots(self) -> Array:
        """The least diagonal that each control needs in addition to its cost."""
        objective = self._objective
        least = _LEAST_PIVOT * objective.sensitivity - objective.cost.row_sums
        return least[: objective.cost.count] * (not self._is_value)

    def _solve(self, rhs: Array, load: Array) -> tuple[Array, Array]:
        """Return the solution and its control. `load` is used only for an eliminated control."""
        if not self._is_eliminated:
            x = self._matrix.solve(rhs)
            return x, x[self._row, self._driven]
        weights = self._objective.cost.weights[: len(load)]
        rhs = rhs.copy()
        rhs[_P, self._driven] += weights * load / self._raised
        x = self._matrix.solve(rhs)
        return x, (load + weights * x[_P, self._driven]) / self._raised

    def _refined(self, rhs: Array, load: Array) -> tuple[Array, Array, int, float]:
        """Solve with iterative refinement. Return the solution, control, solve count and error.

        Factors that have needed no refinement are trusted from then on.
        """
        x, control = self._solve(rhs, load)
        previous = np.inf
        for solves in range(1, _REFINEMENTS + 2):
            if self._is_trusted:
                return x, control, solves, 0.0
            residual, left, error = self._residual(rhs, load, x, control)
            self._monitor.progress.step(error)
            self._is_trusted = solves == 1 and error <= _ACCURATE and not self._is_raised
            self._was_accurate &= error <= _ACCURATE
            if error <= _ACCURATE or not error < previous / 2 or solves > _REFINEMENTS:
                break
            previous = error
            correction = self._solve(residual, left)
            x, control = x + correction[0], control + correction[1]
        return x, control, solves, error

    def _residual(
        self, rhs: Array, load: Array, x: Array, control: Array
    ) -> tuple[Array, Array, float]:
        """Return the residuals of `rhs` and of `load`, and the backward error."""
        left = load
        error = 0.0
        if self._is_eliminated:
            weights = self._objective.cost.weights[: len(load)]
            rhs = rhs.copy()
            rhs[_P, self._driven] += weights * control
            terms = np.array([load, weights * x[_P, self._driven], -self._pivots * control])
            left = terms.sum(axis=0)
            error = _backward_error(left, abs(terms).sum(axis=0))
        residual, sizes = self._matrix.residual(self._diagonal, rhs, x)
        return residual, left, float(np.max([error, *map(_backward_error, residual, sizes)]))


def _backward_error(residual: Array, sizes: Array) -> float:
    """Return the largest entrywise backward error, discounting entries with negligible terms."""
    return largest(residual / (sizes + (1e-6 * sizes.max() or 1.0)))
