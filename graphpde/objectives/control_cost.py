"""The quadratic cost of a control, and cheap ways to solve with its matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.equations.base import State, StateEquation
from graphpde.linalg.chebyshev import chebyshev
from graphpde.linalg.operators import Assembled, Operator, each
from graphpde.objectives.term import Derivative, Term
from graphpde.spaces.patches.patch import Subdomain
from graphpde.support.arrays import Array, LinearMap


class ControlCost(Term):
    """The cost ½ u · R u + linear · u, where R is the matrix of beta ‖u‖² for all steps.

    The H1 norm is that of Barker, Rees and Stoll (2016), equation (7). R is 0 on the levels of
    floating components. `weights` are its row sums for beta = 1, and so the weights of the L1 norm.
    If the control is held for several steps of the equation, those count as one step here.
    """

    def __init__(
        self,
        equation: StateEquation,
        beta: float,
        regularization: str,
        prices: Array | None = None,
        corner_prices: Array | None = None,
    ) -> None:
        """Set up the cost. `prices` are the loads of its linear part, by step or one row for all.

        A price that jumps also has `corner_prices`, its values at the corners of the elements.
        """
        prices, corner_prices = (_held(x, equation.hold) for x in (prices, corner_prices))
        self.corner_prices = corner_prices
        self.patch = equation.actuator.patch
        self.steps = equation.steps // equation.hold
        self.count = equation.n_controls
        self.size = len(equation.balance.shares) if equation.balance else self.count
        self.beta = beta
        self.tau = equation.tau * equation.hold
        self.is_function = self.patch.dimension > 0
        self.smooths = regularization == "H1" and beta > 0
        self.weights = self.padded(self.tau * self.patch.weights)
        self.prices = prices
        self.linear = (
            np.broadcast_to(0.0, self.size) if prices is None else self.padded(self.tau * prices)
        )

    def value(self, state: State) -> float:
        return float(state.control @ (self @ state.control / 2 + self.linear))

    def differentiate(self, state: State, total: Derivative) -> None:
        gradient = self @ state.control
        gradient += total.by_control
        total.by_control = gradient if state.homogeneous else gradient + self.linear

    def stretching(self, state: State) -> Array | float:
        """Return the derivative of the cost with respect to the length of each edge.

        Stretching an edge raises the integrals of values, and lowers that of a squared slope.
        """
        patch = self.patch
        if not isinstance(patch, Subdomain):
            return 0.0
        rows = self.rows(state.control)
        total = self.beta / 2 * patch.products(rows, rows, -1.0 if self.smooths else 0.0)
        if self.prices is not None:
            prices = self.corner_prices
            if prices is None:
                prices = np.array([patch.mass_inverse(row) for row in self.prices])
            total += patch.products(prices, rows)
        return self.tau * total

    @cached_property
    def block(self) -> Operator:
        """The matrix R of one step, for beta = 1 and τ = 1."""
        return self.patch.sobolev() if self.smooths else self.patch.mass

    @cached_property
    def row_sums(self) -> Array:
        return self.beta * self.weights

    @cached_property
    def diagonal(self) -> Array:
        if not self.is_function:
            return self.row_sums
        return self.padded(self.beta * self.tau * self.block.diagonal())

    def __matmul__(self, control: Array) -> Array:
        if not self.is_function:
            return self.row_sums * control
        if self.steps > 1 and self.block.is_small:
            return self.padded(self.beta * self.tau * each(self.block, self.rows(control)))
        return self.by_step(self.block.__matmul__, control, self.beta * self.tau)

    def by_step(self, apply: LinearMap, control: Array, factor: float = 1.0) -> Array:
        """Apply a linear map to the values of each step, and multiply the result by `factor`."""
        result = np.zeros(self.size)
        for out, row in zip(self.rows(result), self.rows(control), strict=True):
            np.multiply(apply(row), factor, out=out)
        return result

    def rows(self, control: Array) -> Array:
        """Return a view of the control with a row for each step, without the levels."""
        return control[: self.count].reshape(self.steps, -1)

    def padded(self, rows: Array) -> Array:
        """Return the control vector with these rows, or this row at each step, and levels 0."""
        result = np.zeros(self.size)
        self.rows(result)[:] = rows
        return result

    @cached_property
    def smoother(self) -> LinearMap:
        """An approximate inverse of `block`, for the H1 norm."""
        return self.block.rough_inverse()

    def inverse(
        self,
        free: Array,
        added: Array | None,
        error: float = 0.15,
        invert: Callable[[Operator], LinearMap] | None = None,
    ) -> LinearMap:
        """Approximate the inverse of R + diag(`added`) on the entries `free`, and give 0 elsewhere.

        A mass matrix is inverted to the relative `error`, and one with a Laplacian by `invert`.
        """
        free = free & (self.weights > 0)
        diagonal = self.diagonal if added is None else self.diagonal + added
        scale = np.divide(1.0, diagonal, out=np.zeros(self.size), where=free)
        if not self.is_function or not self.beta:
            return lambda residual: scale * residual
        if not self.smooths:
            apply = self.__matmul__ if added is None else lambda x: self @ x + added * x
            spectrum = self.patch.space.mass_spectrum(self.patch.dimension)
            return chebyshev(apply, scale, spectrum, error)
        if added is None and free[: self.count].all():
            solve = invert(self.block) if invert else self.smoother
            return lambda residual: self.by_step(solve, residual, 1 / (self.beta * self.tau))
        return self._restricted_inverse(free, added, invert or Assembled.rough_inverse)

    def _restricted_inverse(
        self, free: Array, added: Array | None, invert: Callable[[Assembled], LinearMap]
    ) -> LinearMap:
        matrix = self.beta * self.tau * self.block.matrix
        known = {}
        solvers = []
        extras = self.rows(np.zeros(self.size) if added is None else added)
        for chosen, extra in zip(self.rows(free), extras, strict=True):
            if (key := chosen.tobytes() + extra.tobytes()) not in known:
                block = sparse.csr_array(matrix + sparse.diags_array(extra))[chosen][:, chosen]
                known[key] = invert(Assembled(block, self.block.dimension))
            solvers.append((chosen, known[key]))

        def apply(residual: Array) -> Array:
            result = np.zeros(self.size)
            for out, row, (chosen, solve) in zip(
                self.rows(result), self.rows(residual), solvers, strict=True
            ):
                out[chosen] = solve(row[chosen])
            return result

        return apply


def _held(rows: Array | None, hold: int) -> Array | None:
    """Return the mean over each hold of data with a row for each step, or one for all."""
    if rows is None or len(rows) == 1 or hold == 1:
        return rows
    return rows.reshape(-1, hold, *rows.shape[1:]).mean(axis=1)
