"""The optimality system for state, control and adjoint at once, and its preconditioners."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap
from graphpde.equations.steady import SteadyEquation
from graphpde.errors import ProblemError
from graphpde.linalg.chebyshev import chebyshev
from graphpde.linalg.factorization import cholesky, lu
from graphpde.linalg.krylov import cg
from graphpde.linalg.multigrid import multigrid

SCHUR_APPROXIMATIONS = ("simple", "two-term", "matching")
INNER_SOLVERS = ("factorization", "amg")

#: The weight of unobserved mass in the preconditioner, whose mass matrix must be regular.
_UNOBSERVED = 1e-4


class OptimalitySystem:
    """The symmetric saddle-point system for (y_F, u, −p_F), where F is the free nodes::

    [ M_FF  M_FD         K_FF ]
    [ M_DF  M_DD + βI    K_DF ]
    [ K_FF  K_FD         0    ]
    """

    def __init__(self, equation: SteadyEquation, beta: float) -> None:
        equation.space.require_memory(800, "the optimality system")
        self.equation, self.beta, self.nodes = equation, beta, equation.assembled
        n_free, n_controls = len(self.nodes.free), len(self.nodes.controlled)
        self.controls = slice(n_free, n_free + n_controls)
        self.size = 2 * n_free + n_controls
        self._primal = np.concatenate([self.nodes.free, self.nodes.controlled])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        nodes = self.nodes
        constraint = sparse.hstack([nodes.block.matrix, nodes.coupling], format="csr")
        blocks = [[self._objective(nodes.system.mass), constraint.T], [constraint, None]]
        return sparse.block_array(blocks, format="csr")

    @cached_property
    def rhs(self) -> Array:
        target = -self.nodes.misfit_gradient(self.nodes.known)
        return np.concatenate([target[self._primal], self.nodes.load])

    def preconditioner(self, name: str, inner: str) -> Callable[[Array], LinearMap]:
        """Set up blockdiag(M_FF, D, S)⁻¹, as a function of the mask of controls that may move.

        D is the diagonal of M_DD + βI − M_DF diag(M_FF)⁻¹ M_FD, and S is, by `name`:

        - ``"simple"``: K_FF M_FF⁻¹ K_FF
        - ``"two-term"``: K_FF M_FF⁻¹ K_FF + K_FD D⁻¹ K_DF
        - ``"matching"``: (K_FF + N) diag(M_FF)⁻¹ (K_FF + N), with the diagonal N that matches the
          lumped second term.
        """
        if inner == "amg" and not self.equation.definite:
            raise ProblemError(
                "inner='amg' needs potential ≥ 0 and robin ≥ 0; use inner='factorization'"
            )
        invert = _multigrid if inner == "amg" else cholesky if self.equation.definite else lu
        n, stiffness, coupling = self.controls.start, self.nodes.block.matrix, self.nodes.coupling
        objective = self._objective(self.equation.regular_mass(_UNOBSERVED))
        mass, mass_diagonal = objective[:n, :n], objective.diagonal()[:n]
        diagonal = objective.diagonal()[n:] - objective[n:, :n].power(2) @ (1 / mass_diagonal)
        solve_mass = chebyshev(mass, 0.5, 1.5) if inner == "amg" else cholesky(mass)
        solver = cache(lambda: invert(stiffness))

        def simple(r: Array) -> Array:
            return solver()(mass @ solver()(r))

        def for_free(free: Array) -> LinearMap:
            if name == "simple":
                schur: LinearMap = simple
            elif name == "two-term":
                schur = _woodbury(simple, coupling[:, np.flatnonzero(free)], diagonal[free])
            else:
                lumped = abs(coupling) @ (free / diagonal * abs(coupling).sum(axis=0))
                solve = invert(stiffness + sparse.diags_array(np.sqrt(lumped * mass_diagonal)))
                schur = lambda r: solve(mass_diagonal * solve(r))  # noqa: E731

            def apply(r: Array) -> Array:
                state, control, adjoint = np.split(r, [n, self.controls.stop])
                return np.concatenate([solve_mass(state), control / diagonal, schur(adjoint)])

            return apply

        return for_free

    def _objective(self, mass: sparse.csr_array) -> sparse.csr_array:
        cost = np.zeros(len(self._primal))
        cost[self.controls] = self.beta
        return sparse.csr_array(mass[self._primal][:, self._primal] + sparse.diags_array(cost))


def _multigrid(matrix: sparse.sparray) -> LinearMap:
    return multigrid(matrix, cycles=3)


def _woodbury(inverse: LinearMap, columns: sparse.csr_array, diagonal: Array) -> LinearMap:
    """The inverse of A + columns diag⁻¹ columnsᵀ, from that of A and CG on the small system."""

    def capacitance(v: Array) -> Array:
        return diagonal * v + columns.T @ inverse(columns @ v)

    scale = np.maximum(capacitance(np.ones(len(diagonal))), diagonal)

    def apply(r: Array) -> Array:
        first, weights = inverse(r), np.zeros(len(diagonal))
        iterates = cg(capacitance, columns.T @ first, lambda v: v / scale)
        for iterate in islice(iterates, 10 * len(diagonal) + 100):
            weights = iterate.solution()
            if iterate.residual < 1e-13:
                break
        return first - inverse(columns @ weights)

    return apply
