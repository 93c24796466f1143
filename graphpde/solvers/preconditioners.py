"""Block preconditioners for the optimality system, steady and in time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from itertools import groupby
from typing import TypeAlias

import numpy as np
from scipy import sparse

from graphpde.linalg import krylov
from graphpde.linalg.chebyshev import chebyshev
from graphpde.linalg.direct.factorization import cholesky, lu, transposed
from graphpde.linalg.multigrid import Multigrid
from graphpde.linalg.operators import Operator, each
from graphpde.linalg.shifted import ShiftedSolvers
from graphpde.linalg.sparse_solver import factored
from graphpde.solvers.kkt import OptimalitySystem
from graphpde.solvers.system import NewtonSystem
from graphpde.support.arrays import Array, LinearMap
from graphpde.support.errors import ProblemError

#: The weight of unobserved mass here, where the mass matrix must be regular.
_UNOBSERVED = 1e-4
_CYCLES = 3
_MASS_ERROR = 1e-3

#: For each solve, a shift and the solver of its block of K plus that shift.
Solvers: TypeAlias = list[tuple[Array, LinearMap]]


class BlockPreconditioner:
    """The preconditioner blockdiag(Y, U, S)⁻¹, for the Newton system that it is called with.

    Y is the state's block. U is the control's, with the diagonal of M_DD − M_DF diag(M_FF)⁻¹ M_FD
    in place of M_DD. S stands for the Schur complement K Y⁻¹ Kᵀ + C U⁻¹ Cᵀ, and is by `name`:

    - ``"simple"``: its first term.
    - ``"two-term"``: both, with the diagonal of U.
    - ``"matching"``: (K + N) Y⁻¹ (K + N)ᵀ, where N Y⁻¹ N matches the lumped second term.
    - ``"robust"``: G Y⁻¹ G (K + M)⁻¹ G with G = K + beta^(−1/3) M, for distributed control under
      H1. Elsewhere it is "matching", which under L2 is robust as it is.
    - ``"scaled"``: as "simple", but U is the row sums of the reduced Hessian. The diagonal above
      falls with h and beta, which moves one eigenvalue per control and step far out. MINRES hardly
      minds, but restarted GMRES has to find them again after each restart.

    "simple", "two-term" and "matching" are S₂, S₁ and S₃ of Stoll and Winkler (2021), section 4.3.
    "matching" is also equation (30) of Barker, Rees and Stoll (2016), and (4.8) of Pearson,
    Porcelli and Stoll (2020), whose section 4 also has ``"permuted"``.
    """

    def __init__(
        self, system: OptimalitySystem, name: str, inner: str, triangular: bool = False
    ) -> None:
        objective = system.objective
        equation = system.equation
        cost = objective.cost
        n = system.n_free
        self._system = system
        self._objective = objective
        self._cost = cost
        self._space = equation.space
        self._triangular = triangular
        self._distributed = equation.actuator.kind == "distributed" and cost.is_function
        self._name = (
            "matching" if name == "robust" and not (self._distributed and cost.smooths) else name
        )
        if inner == "amg" and not system.definite:
            raise ProblemError(
                "inner='amg' needs potential ≥ 0 and robin ≥ 0; use inner='factorization'"
            )
        self._exact = inner == "factorization"
        self._solvers = self._new_solvers()

        observed = equation.observed.all()
        mass = system.mass if observed else system.primal_block(equation.mass(_UNOBSERVED))
        if self._space.is_exact and equation.data.terms.is_flow:  # an outlet's value is on no edge
            lumps = _UNOBSERVED * equation.observed.max(initial=1.0) * self._space.weights
            mass = mass + system.primal_block(sparse.diags_array(lumps, format="csr"))
        self._mass = mass[:n, :n]
        # The misfit does not see a step's inner stages, so here they share its weight.
        by_step = system.weights[equation.ends, None]
        self._weights = by_step.repeat(equation.stages, axis=0) / equation.stages
        local = mass.diagonal()[n:] - mass[n:, :n].power(2) @ (1 / self._mass.diagonal())
        self._local = cost.rows(equation.collected(by_step * local))
        # The mass is lumped to its row sums; under values at vertices, to its diagonal.
        self._by_diagonal = equation.actuator.kind == "dirichlet" and not cost.is_function
        self._lumped = self._mass.diagonal() if self._by_diagonal else mass[:n].sum(axis=1)

    def __call__(self, newton: NewtonSystem) -> LinearMap:
        if self._name == "permuted":
            return self._permuted(newton)
        system = self._system
        (state, control, schur) = self._blocks(newton)
        free = self._cost.rows(newton.free)

        def apply(residual: Array) -> Array:
            first, second, third = system.split(residual / system.scale)
            y = state(first)
            u = free * control(second)
            p = schur(system.constraint(system.rows(y, u)) - third if self._triangular else third)
            return np.concatenate([y, u, p], axis=None)

        return apply

    def _diagonals(self, newton: NewtonSystem) -> tuple[Array | None, Array, Array]:
        """Return what is added to Y, what is added to the cost, and U lumped, all divided by τ."""
        system = self._system
        cost = self._cost
        added = self._system.diagonal(newton)
        state_diagonal, extra = (
            (None, 0.0) if added is None else system.split(added / system.scale)[:2]
        )
        state_diagonal = (
            state_diagonal if state_diagonal is not None and state_diagonal.any() else None
        )
        extra = extra + self._local
        diagonal = extra + cost.rows(cost.row_sums) / system.scale
        if cost.smooths:
            diagonal += (
                cost.rows(cost.diagonal) - cost.beta * cost.tau * cost.patch.mass.diagonal()
            ) / system.scale
        if self._name == "scaled":
            diagonal = extra - self._local + cost.rows(self._objective.curvature) / system.scale
        return state_diagonal, extra, diagonal

    def _blocks(self, newton: NewtonSystem) -> tuple[LinearMap, LinearMap, LinearMap]:
        """Return the inverses of Y, U and S without the factor τ, which act on rows."""
        system = self._system
        cost = self._cost
        free = self._cost.rows(newton.free)
        state_diagonal, extra, diagonal = self._diagonals(newton)
        if self._name == "two-term":
            schur = self._two_term(free, diagonal, state_diagonal)
        elif self._name == "matching":
            schur = self._matching(free / diagonal, state_diagonal)
        elif self._name == "robust":
            schur = self._robust(
                free / (extra + cost.rows(cost.row_sums) / system.scale), state_diagonal
            )
        else:
            schur = self._simple(state_diagonal)
        return self._state(state_diagonal), self._control(newton, extra, diagonal), schur

    def _state(self, state_diagonal: Array | None) -> LinearMap:
        if state_diagonal is None and self._exact and self._space.dimension == 1:
            return lambda rows: np.array([self._mass_factor(row) for row in rows]) / self._weights
        diagonal = self._weights * self._mass.diagonal() + (
            0.0 if state_diagonal is None else state_diagonal
        )
        return chebyshev(
            partial(self._weighed, state_diagonal),
            1 / diagonal,
            self._space.mass_spectrum(self._space.dimension),
            _MASS_ERROR,
        )

    def _control(self, newton: NewtonSystem, extra: Array, diagonal: Array) -> LinearMap:
        cost = self._cost
        scale = self._system.scale
        if not cost.is_function or self._name == "scaled":
            return lambda rows: rows / diagonal
        added = cost.padded(scale * extra) if extra.any() else None
        solve = cost.inverse(newton.free, added, _MASS_ERROR, self._smoother)
        return lambda rows: cost.rows(solve(cost.padded(scale * rows)))

    def _smoother(self, operator: Operator) -> LinearMap:
        return self._whole_smoother if operator is self._cost.block else self._inverted(operator)

    @cached_property
    def _whole_smoother(self) -> LinearMap:
        return self._inverted(self._cost.block)

    def _inverted(self, operator: Operator) -> LinearMap:
        if self._exact:
            return factored(operator.matrix, operator.dimension, True)
        return Multigrid(operator.matrix, _CYCLES)

    @cached_property
    def _mass_factor(self) -> LinearMap:
        return cholesky(self._mass)

    def _weighed(self, state_diagonal: Array | None, rows: Array) -> Array:
        """Return Y times rows."""
        weighed = self._weights * each(self._mass, rows)
        return weighed if state_diagonal is None else weighed + state_diagonal * rows

    def _lumped_state_block(self, state_diagonal: Array | None) -> Array:
        """Return Y, lumped."""
        return self._weights * self._lumped + (0.0 if state_diagonal is None else state_diagonal)

    def _second_term(self, gains: Array) -> Array:
        """Return C diag(`gains`) Cᵀ, lumped."""
        coupling = abs(self._system.coupling)
        equation = self._system.equation
        lumped = equation.hold * each(coupling, gains * coupling.sum(axis=0))
        return lumped.repeat(equation.hold * equation.stages, axis=0)

    def _simple(self, state_diagonal: Array | None) -> LinearMap:
        return self._product(self._plain, partial(self._weighed, state_diagonal))

    @cached_property
    def _plain(self) -> Solvers:
        """The solvers for the diagonal blocks of K."""
        return self._new_solvers()(self._grounded)

    @cached_property
    def _grounded(self) -> Array:
        """The shifts that make each step's K, or a regular matrix near it."""
        system = self._system
        shifts = self._system.shifts.copy()
        if null_space := system.null_space:
            shifts[:, null_space.pins] = system.stiffness[0].diagonal()[null_space.pins]
        return shifts

    def _new_solvers(self) -> Callable[..., Solvers]:
        """Return what gives the solvers for each solve's block of K plus a row of shifts."""
        factor = self._factored if self._exact else None
        runs = [list(run) for _, run in groupby(self._system.stiffness, id)]
        makers = [ShiftedSolvers(partial(self._shifted, run[0]), factor, _CYCLES) for run in runs]
        cuts = np.cumsum([len(run) for run in runs])[:-1]

        def solvers(shifts: Array, floor: Array | float = 0.0) -> Solvers:
            parts = zip(makers, np.split(shifts, cuts), strict=True)
            return [pair for make, part in parts for pair in make(part, floor)]

        return solvers

    def _matching(self, gains: Array, state_diagonal: Array | None) -> LinearMap:
        lumped = self._lumped_state_block(state_diagonal)
        # On a boundary, the paper takes the mass of a whole layer of cells where a node has half.
        layer = 2.0 if self._cost.is_function and not self._distributed else 1.0
        shifts = np.sqrt(layer * self._second_term(gains) * lumped)
        solvers = self._solvers(self._system.shifts + shifts, self._negligible)
        # Not the array's bound __mul__: numpy takes a large one for a temporary, and overwrites it.
        return self._product(
            solvers,
            partial(np.multiply, lumped)
            if self._by_diagonal
            else partial(self._weighed, state_diagonal),
        )

    def _robust(self, gains: Array, state_diagonal: Array | None) -> LinearMap:
        """Return the inverse of the robust S, in a form that stays symmetric under multigrid.

        It writes (K + M) G⁻¹ M as M − (g − 1) M G⁻¹ M.
        """
        lumped = self._lumped_state_block(state_diagonal)
        volumes = self._volumes
        diffusion = float(self._system.equation.data.terms.diffusion.mean())
        rates = np.cbrt(diffusion * self._second_term(gains) * lumped / volumes**2)
        solvers = self._solvers(self._system.shifts + rates * volumes, self._negligible)
        reaches = [np.sqrt(np.maximum(shift / volumes - diffusion, 0)) for shift, _ in solvers]
        roots = np.sqrt(lumped / volumes)
        mass = self._whole_mass

        def middle(rows: Array) -> Array:
            result = each(mass, roots * rows)
            for row, reach, (_, solve) in zip(result, reaches, solvers, strict=True):
                row -= mass @ (reach * solve(reach * row))
            return roots * result

        return self._product(solvers, middle)

    def _two_term(self, free: Array, diagonal: Array, state_diagonal: Array | None) -> LinearMap:
        """Return the inverse of the two-term S, by Woodbury's formula and CG on the controls."""
        system = self._system
        diagonal = diagonal.ravel()
        simple = self._simple(state_diagonal)

        def spread(v: Array) -> Array:
            return simple(self._by_control(free * v.reshape(free.shape)))

        def collect(rows: Array) -> Array:
            return (free * system.by_controls(system.constraint_transposed(rows))).ravel()

        def capacitance(v: Array) -> Array:
            return diagonal * v + collect(spread(v))

        scale = np.maximum(capacitance(np.ones(free.size)), diagonal)

        def apply(rows: Array) -> Array:
            first = simple(rows)
            iterates = krylov.cg(capacitance, collect(first), lambda v: v / scale)
            return first - spread(krylov.solve(iterates, free.size, 1e-13, 10 * free.size + 100).x)

        return apply

    def _product(self, solvers: Solvers, middle: LinearMap) -> LinearMap:
        """Return K⁻ᵀ middle K⁻¹, with these solvers on the diagonal of K."""
        return lambda rows: self._substitute(
            solvers, middle(self._substitute(solvers, rows)), backwards=True
        )

    def _substitute(self, solvers: Solvers, rows: Array, backwards: bool = False) -> Array:
        """Return K⁻¹ times rows, or K⁻ᵀ times them. The corner that closes a period is left out."""
        result = np.array(rows)
        for k in range(len(rows))[:: -1 if backwards else 1]:
            solve = solvers[k][1]
            for blocks, solves, weights in () if backwards else self._earlier[k]:
                result[k] -= blocks @ (weights @ result[solves])
            result[k] = (transposed(solve) if backwards and not self._symmetric else solve)(
                result[k]
            )
            for blocks, solves, weights in self._earlier[k] if backwards else ():
                result[solves] -= weights[:, None] * (result[k] @ blocks)
        return result

    def _by_control(self, control: Array) -> Array:
        """Return C times a row of controls for each step."""
        system = self._system
        return system.constraint(system.rows(np.zeros((system.solves, system.n_free)), control))

    def _permuted(self, newton: NewtonSystem) -> LinearMap:
        """Return block elimination with K as the first pivot, which needs no inverse of Y.

        Its Schur complement Kᵀ + Y K⁻¹ N, with N = C U⁻¹ Cᵀ, is taken as (Kᵀ + s Y) K⁻¹ (K + N/s).
        The number s makes both shifts about equally large.
        """
        system = self._system
        n = self._system.n_free
        free = self._cost.rows(newton.free)
        state_diagonal, extra, diagonal = self._diagonals(newton)
        control = self._control(newton, extra, diagonal)
        second = self._second_term(free / diagonal)
        observed = system.mass[:n, :n]
        lumped = self._weights * observed.sum(axis=1) + (
            0.0 if state_diagonal is None else state_diagonal
        )
        ratio = (
            np.sqrt(np.mean(second / self._volumes) / (np.mean(lumped / self._volumes) or 1.0))
            or 1.0
        )
        left, right = (
            solvers(self._grounded + shifts, self._negligible)
            for solvers, shifts in zip(
                (self._solvers, self._other_solvers), (ratio * lumped, second / ratio), strict=True
            )
        )

        def apply(residual: Array) -> Array:
            first, second, third = system.split(residual / system.scale)
            u = free * control(second)
            y = self._substitute(self._plain, third - self._by_control(u))
            load = (
                first
                - self._weights * each(observed, y)
                - (0.0 if state_diagonal is None else state_diagonal * y)
            )
            inner = np.pad(self._substitute(left, load, backwards=True), ((0, 0), (0, u.shape[1])))
            return np.concatenate(
                [y, u, self._substitute(right, system.constraint(inner))], axis=None
            )

        return apply

    @cached_property
    def _other_solvers(self) -> Callable[..., Solvers]:
        return self._new_solvers()

    @cached_property
    def _earlier(self) -> list[list[tuple[sparse.csr_array, Array, Array]]]:
        """For each solve, the matrices that multiply a weighted sum of some solves before it."""
        system = self._system
        result: list[list[tuple[sparse.csr_array, Array, Array]]] = [[] for _ in system.weights]
        for weights, blocks in system.carried:
            lower = sparse.tril(weights, -1, "csr")
            square = {id(x): x for x in blocks}
            square = {key: x[:, : system.n_free] for key, x in square.items()}
            rows = (np.split(x, lower.indptr[1:-1]) for x in (lower.indices, lower.data))
            for own, block, solves, factors in zip(result, blocks, *rows, strict=True):
                own += [(square[id(block)], solves, factors)] if len(solves) else []
        return result

    @property
    def _symmetric(self) -> bool:
        data = self._system.equation.data
        return self._system.nodes.block.symmetric and not {"flow", "advection"} & set(data.changing)

    @cached_property
    def _volumes(self) -> Array:
        return self._space.weights[self._system.nodes.free]

    @cached_property
    def _whole_mass(self) -> sparse.csr_array:
        """The mass matrix of the free nodes, whether or not they are observed."""
        system = self._system
        if system.equation.observed.all():
            return self._mass
        return system.equation.mass(1.0)[system.nodes.free][:, system.nodes.free]

    @cached_property
    def _negligible(self) -> Array:
        """A shift that is small beside the rest of the matrix."""
        nodes = self._system.nodes
        return 0.2 * np.maximum(nodes.operator @ np.ones(nodes.system.size), 0)[nodes.free]

    def _shifted(self, stiffness: sparse.csr_array, shift: Array) -> sparse.sparray:
        """Return K plus a mass matrix with about these row sums, if the control is a source."""
        if not self._distributed or self._name not in ("matching", "robust"):
            return stiffness + sparse.diags_array(shift)
        root = sparse.diags_array(np.sqrt(shift / self._volumes))
        return stiffness + root @ self._whole_mass @ root

    def _factored(self, matrix: sparse.sparray) -> LinearMap:
        if not self._system.definite:
            return lu(matrix)
        return factored(matrix, self._space.dimension, self._symmetric)
