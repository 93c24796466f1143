"""Block-diagonal preconditioners for the optimality system, steady and in time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap
from graphpde.control.kkt import OptimalitySystem, each
from graphpde.control.reduced import ReducedObjective
from graphpde.errors import ProblemError
from graphpde.linalg.chebyshev import chebyshev
from graphpde.linalg.factorization import cholesky, lu
from graphpde.linalg.krylov import cg
from graphpde.linalg.multigrid import multigrid

SCHUR_APPROXIMATIONS = ("simple", "two-term", "matching", "scaled")
INNER_SOLVERS = ("factorization", "amg")

#: The weight of unobserved mass here, where the mass matrix must be regular.
_UNOBSERVED = 1e-4


class BlockPreconditioner:
    """blockdiag(M_FF, D, S)⁻¹. Call it with the mask of the controls that may move.

    D is the diagonal of M_DD + βI − M_DF diag(M_FF)⁻¹ M_FD, and S is, by `name`:

    - ``"simple"``: K_FF M_FF⁻¹ K_FFᵀ
    - ``"two-term"``: K_FF M_FF⁻¹ K_FFᵀ + K_FD D⁻¹ K_FDᵀ
    - ``"matching"``: (K_FF + N) diag(M_FF)⁻¹ (K_FF + N)ᵀ, with the diagonal N that matches the
      lumped second term.
    - ``"scaled"``: as "simple", but D is the row sums of the reduced Hessian. The paper's D falls
      with h and beta, which moves one eigenvalue per control and step far out. MINRES hardly minds,
      but restarted GMRES has to find them again after each restart.
    """

    def __init__(
        self, system: OptimalitySystem, objective: ReducedObjective, name: str, inner: str
    ) -> None:
        if inner == "amg" and not system.nodes.definite:
            raise ProblemError(
                "inner='amg' needs potential ≥ 0 and robin ≥ 0; use inner='factorization'"
            )
        self._system, self._name, n = system, name, system.n_free
        self._invert: Callable[[sparse.sparray], LinearMap] = (
            _multigrid if inner == "amg" else cholesky if system.nodes.definite else lu
        )
        observed = system.equation.terms.observe.all()
        mass = system.mass if observed else system.on_primal(system.equation.mass(_UNOBSERVED))
        self._mass, self._weights = mass[:n, :n], system.weights[:, None]
        local = mass.diagonal()[n:] - mass[n:, :n].power(2) @ (1 / self._mass.diagonal())
        self._diagonal = self._weights * local + system.beta
        if name == "scaled":
            self._diagonal = objective.curvature.reshape(system.steps, -1) / system.scale
        self._solve_mass = (
            chebyshev(self._mass, 0.5, 1.5) if inner == "amg" else cholesky(self._mass)
        )
        self._inertia = None if system.before is None else system.before[:, :n]

    def __call__(self, free: Array) -> LinearMap:
        system = self._system
        free = free.reshape(self._diagonal.shape)
        changing = {"two-term": self._two_term, "matching": self._matching}
        schur = changing[self._name](free) if self._name in changing else self._simple

        def apply(residual: Array) -> Array:
            state, control, adjoint = system.split(residual / system.scale)
            state = np.array([self._solve_mass(row) for row in state]) / self._weights
            return np.concatenate([state, control / self._diagonal, schur(adjoint)], axis=None)

        return apply

    @cached_property
    def _simple(self) -> LinearMap:
        return self._product(self._system.nodes.block.matrix, self._mass)

    def _matching(self, free: Array) -> LinearMap:
        """In time, N is that of the step with the most weight on each control."""
        coupling, lumped_mass = abs(self._system.nodes.coupling), self._mass.diagonal()
        lumped = coupling @ ((free / self._diagonal).max(axis=0) * coupling.sum(axis=0))
        matched = self._system.nodes.block.matrix + sparse.diags_array(
            np.sqrt(lumped * lumped_mass)
        )
        return self._product(matched, sparse.diags_array(lumped_mass))

    def _two_term(self, free: Array) -> LinearMap:
        """By the Woodbury formula, with CG on the system for the controls."""
        system, diagonal = self._system, self._diagonal.ravel()

        def spread(v: Array) -> Array:
            primal = np.pad(free * v.reshape(free.shape), ((0, 0), (system.n_free, 0)))
            return self._simple(system.constraint(primal))

        def collect(rows: Array) -> Array:
            return (free * system.constraint_transposed(rows)[:, system.n_free :]).ravel()

        def capacitance(v: Array) -> Array:
            return diagonal * v + collect(spread(v))

        scale = np.maximum(capacitance(np.ones(free.size)), diagonal)

        def apply(rows: Array) -> Array:
            first, amounts = self._simple(rows), np.zeros(free.size)
            for iterate in islice(
                cg(capacitance, collect(first), lambda v: v / scale), 10 * free.size + 100
            ):
                amounts = iterate.solution()
                if iterate.residual < 1e-13:
                    break
            return first - spread(amounts)

        return apply

    def _product(self, stiffness: sparse.sparray, mass: sparse.sparray) -> LinearMap:
        """K⁻ᵀ M K⁻¹, where K has `stiffness` on its diagonal: steps forwards, then backwards."""
        solve = self._invert(stiffness)

        def march(rows: Array) -> Array:
            result = np.empty_like(rows)
            for k, row in enumerate(rows):
                result[k] = solve(row + self._inertia @ result[k - 1] if k else row)
            return result

        return lambda rows: march((self._weights * each(mass, march(rows)))[::-1])[::-1]


def _multigrid(matrix: sparse.sparray) -> LinearMap:
    return multigrid(matrix, cycles=3)
