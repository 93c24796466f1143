"""The optimality system for state, control and adjoint at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.equations.nodes import Nodes
from graphpde.linalg.operators import assembled, each
from graphpde.objectives.reduced import ReducedObjective
from graphpde.objectives.term import Quadratic
from graphpde.solvers.system import NewtonSystem
from graphpde.support.arrays import Array


class OptimalitySystem:
    """The symmetric saddle-point system for (y_F, u, −p_F), where F is the free nodes::

        [ M_FF  M_FD      Kᵀ ]
        [ M_DF  M_DD + R  Cᵀ ]
        [ K     C         0  ]

    R is the cost. A control that is the state's value on the nodes D has C = K_FD. Any other has
    no part in M, and C is minus the matrix that turns it into a load. In time, each of the three
    unknowns runs through all steps, the state and the adjoint through all their stages. K is then
    block triangular, but for a corner that closes a period, and the whole is multiplied by τ. Only
    `matrix` forms those blocks.

    See Stoll and Winkler (2021), section 4.2, and Barker, Rees and Stoll (2016), section 2.
    """

    def __init__(self, objective: ReducedObjective) -> None:
        self.objective = objective
        self.cost = objective.cost
        self.solves = objective.equation.solves
        space = objective.equation.space
        space.require_memory(170 * 3**space.dimension + 300 * self.solves, "the optimality system")
        self.equation = equation = objective.equation.keeping(whole=True)
        self.null_space = equation.null_space
        self.scale = equation.tau
        by_solve, linear, own, carried, self._known, self.weights, load, target = (
            equation.assembly.matrices()
        )
        linear = linear if equation.time else by_solve
        self.nodes = nodes = linear[0]
        self.definite = all(x.definite for x in by_solve)
        self.n_free = len(nodes.free)
        self._primal = np.concatenate([nodes.free, nodes.controlled])
        self._width = self.n_free + len(equation.actuator.patch.nodes)
        self.controls = slice(
            self.solves * self.n_free, self.solves * self.n_free + self.cost.count
        )
        self.size = self.controls.start + self.controls.stop
        self.rhs = self.scale * self._joined(self.on_primal(target), load)
        self.rhs[self.controls] -= self.cost.linear[: self.cost.count]

        # One solve's blocks, with the columns (y_F, u).
        self.mass = self.primal_block(assembled(nodes.system.mass))
        self.coupling = assembled(nodes.coupling)
        self._now = self._constraint_blocks(own, by_solve)
        #: Pairs of weights on the solves and matrices, as in `Matrices.carried`.
        self.carried = [(weights, self._constraint_blocks(blocks)) for weights, blocks in carried]

        #: For each solve, its diagonal block of K without reactions. Equal ones are one object.
        reach = equation.data.scheme.reach
        blocks = {x: x.block.matrix / reach if reach != 1 else x.block.matrix for x in set(linear)}
        self.stiffness = [blocks[x] for x in linear]
        #: For each solve, about what a reaction adds to `stiffness`, where that is positive.
        self.shifts = np.zeros((self.solves, self.n_free))
        for row, reacting, plain in zip(self.shifts, by_solve, linear, strict=True):
            if reacting is not plain:
                row[:] = (
                    np.maximum((reacting.block.matrix - plain.block.matrix).sum(axis=1), 0) / reach
                )
        quadratics = objective.on(equation).quadratics
        self._others = self._hessian_of(quadratics) if quadratics else None

    def _constraint_blocks(
        self, matrices: list[sparse.csr_array], by_solve: list[Nodes] | None = None
    ) -> list[sparse.csr_array]:
        """Return the free rows and the columns (y_F, u) of matrices on all nodes.

        With the nodes of each solve, they also get the load of a source or an inflow that is
        controlled.
        """
        blocks: dict[int, sparse.csr_array] = {}
        for number, matrix in enumerate(matrices):
            if id(matrix) not in blocks:
                block = sparse.csr_array(matrix)[self.nodes.free][:, self._primal]
                if by_solve and self.equation.actuator.kind != "dirichlet":
                    block = sparse.hstack([block, assembled(by_solve[number].coupling)], "csr")
                block.resize(self.n_free, self._width)
                blocks[id(matrix)] = block
        return [blocks[id(matrix)] for matrix in matrices]

    def _hessian_of(self, quadratics: list[Quadratic]) -> sparse.csr_array:
        """Return the Hessian of some further terms, and add their gradient to `rhs`."""
        known = self._known
        to_nodes = sparse.eye_array(known.shape[1], format="csr")[:, self._primal]
        to_nodes.resize(known.shape[1], self._width)
        states = sparse.kron(sparse.eye_array(self.solves), to_nodes, "csr") @ self._to_rows
        states.resize(known.size, self.size)
        controls = sparse.eye_array(self.cost.count, self.size, k=self.controls.start, format="csr")
        total = sparse.csr_array((self.size, self.size))
        for quadratic in quadratics:
            rows = quadratic.on_states @ states
            if quadratic.on_controls is not None:
                rows += quadratic.on_controls @ controls
            total += rows.T @ quadratic.weight @ rows
            residual = quadratic.residual(known, np.zeros(self.cost.count))
            self.rhs -= rows.T @ (quadratic.weight @ residual + quadratic.linear)
        return total

    def primal_block(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return the rows and columns (y_F, u) of a matrix on all nodes."""
        block = matrix[self._primal][:, self._primal]
        block.resize(self._width, self._width)
        return block

    def on_primal(self, rows: Array) -> Array:
        """Return the columns (y_F, u) of rows on all nodes."""
        return np.pad(rows[:, self._primal], ((0, 0), (0, self._width - len(self._primal))))

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the three unknowns: a row for each solve, or for the control one for each step."""
        state, control, adjoint = np.split(x, [self.controls.start, self.controls.stop])
        return (
            state.reshape(self.solves, -1),
            self.cost.rows(control),
            adjoint.reshape(self.solves, -1),
        )

    def rows(self, state: Array, control: Array) -> Array:
        """Return the row (y_F, u) of each solve."""
        return np.hstack([state, control.repeat(self.solves // len(control), axis=0)])

    def by_controls(self, primal: Array) -> Array:
        """Return the controls' columns of rows (y_F, u), summed over the solves that share them."""
        steps = self.cost.steps
        return primal[:, self.n_free :].reshape(steps, self.solves // steps, -1).sum(axis=1)

    def constraint(self, primal: Array) -> Array:
        """Return [K C] times rows (y_F, u)."""
        result = _times(self._now, primal)
        for weights, blocks in self.carried:
            result += _times(blocks, weights @ primal)
        return result

    def constraint_transposed(self, adjoint: Array) -> Array:
        """Apply the transpose of `constraint`."""
        result = _times(self._now, adjoint, is_transposed=True)
        for weights, blocks in self.carried:
            result += weights.T @ _times(blocks, adjoint, is_transposed=True)
        return result

    def apply(self, x: Array) -> Array:
        """Return the matrix times a vector."""
        state, control, adjoint = self.split(x)
        primal = self.rows(state, control)
        upper = self.weights[:, None] * each(self.mass, primal) + self.constraint_transposed(
            adjoint
        )
        costs = self.cost.beta * each(self.cost.block, control)
        upper[self.equation.ends, self.n_free :] += self.equation.by_step(costs.ravel())
        image = self.scale * self._joined(upper, self.constraint(primal))
        return image if self._others is None else image + self._others @ x

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The assembled matrix."""
        constraint = sparse.csr_array(sparse.block_diag(self._now, "csr"))
        for weights, blocks in self.carried:
            earlier = sparse.kron(weights, sparse.eye_array(self._width), "csr")
            constraint += sparse.block_diag(blocks, "csr") @ earlier
        constraint = constraint @ self._to_rows
        steps = self.equation.hold * sparse.eye_array(self.cost.steps)
        cost = sparse.kron(steps, self.cost.beta * self.cost.block.matrix, "csr")
        tracking = sparse.kron(sparse.diags_array(self.weights), self.mass, "csr")
        hessian = sparse.block_diag([sparse.csr_array((self.controls.start,) * 2), cost], "csr")
        hessian += self._to_rows.T @ tracking @ self._to_rows
        blocks = [[hessian, constraint.T], [constraint, None]]
        matrix = sparse.csr_array(self.scale * sparse.block_array(blocks))
        return matrix if self._others is None else matrix + self._others

    def unknowns(self, newton: NewtonSystem) -> Array:
        """Return the mask of the unknowns that a Newton step may change."""
        unknown = np.ones(self.size, bool)
        unknown[self.controls] = newton.free[: self.cost.count]
        return unknown

    def diagonal(self, newton: NewtonSystem) -> Array | None:
        """Return what a Newton step adds to the diagonal."""
        if newton.control_diagonal is None and newton.state_diagonal is None:
            return None
        added = np.zeros(self.size)
        if newton.state_diagonal is not None:
            rows = self.on_primal(self.equation.on_solves(newton.state_diagonal))
            added[: self.controls.stop] = self._joined(rows)
        if newton.control_diagonal is not None:
            added[self.controls] += newton.control_diagonal[: self.cost.count]
        return added

    def embedded(self, load: Array, loads: Array | None) -> Array:
        """Return the right-hand side for a step with loads on the controls and the solves."""
        rhs = np.zeros(self.size)
        rhs[self.controls] = load[: self.cost.count]
        if null_space := self.null_space:
            on_levels = load[self.cost.count :][null_space.group] * null_space.means
            rhs[: self.n_free] = on_levels[self.nodes.free]
        if loads is not None:
            rhs[: self.controls.stop] += self._joined(self.on_primal(loads))
        return rhs

    def states(self, solution: Array) -> Array:
        """Return the part of a solution that is the state, at each step and on all nodes."""
        primal = self.rows(*self.split(solution)[:2])[self.equation.ends]
        states = np.zeros((len(primal), self.nodes.system.size))
        states[:, self._primal] = primal[:, : len(self._primal)]
        return states

    def step(self, solution: Array) -> Array:
        """Return the part of a solution that is the control, with any levels."""
        if self.null_space is None:
            return solution[self.controls]
        return np.r_[solution[self.controls], self.null_space.levels(self.states(solution)[0])]

    @cached_property
    def _to_rows(self) -> sparse.csr_array:
        """The matrix of `rows`."""
        state, control, _ = self.split(np.arange(self.size))
        columns = self.rows(state, control).ravel()
        entries = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
        return sparse.csr_array(entries, (len(columns), self.controls.stop))

    def _joined(self, primal: Array, *adjoint: Array) -> Array:
        """Return the transpose of `rows` as one vector, followed by any `adjoint`."""
        return np.concatenate(
            [primal[:, : self.n_free], self.by_controls(primal), *adjoint], axis=None
        )


def _times(matrices: list[sparse.csr_array], rows: Array, is_transposed: bool = False) -> Array:
    """Return each row times its own matrix."""
    if all(matrix is matrices[0] for matrix in matrices):
        return np.array(each(matrices[0].T if is_transposed else matrices[0], rows))
    return np.array(
        [row @ x if is_transposed else x @ row for x, row in zip(matrices, rows, strict=True)]
    )
