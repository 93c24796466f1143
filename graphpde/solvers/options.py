"""The keywords with which a user chooses the method, and checks that they fit together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from graphpde.linalg import krylov
from graphpde.support.arrays import Array, LinearMap, is_number
from graphpde.support.errors import ProblemError, check_choice

BLOCK_PRECONDITIONERS = ("simple", "two-term", "matching", "robust", "scaled", "permuted")
INNER_SOLVERS = ("factorization", "amg")


@dataclass(frozen=True, eq=False)
class Options:
    """The user's keywords for the method. ``"auto"`` and None leave the choice to the policy."""

    method: str = "auto"
    barrier: float | None = None
    solver: str = "auto"
    preconditioner: Any = "auto"
    inner: str | None = None
    restart: int | None = None

    def __post_init__(self) -> None:
        if self.barrier is not None:
            if not (is_number(self.barrier) and 0 < self.barrier < 1):
                raise ProblemError(
                    f"barrier must be a factor between 0 and 1, not {self.barrier!r}"
                )
            if self.method == "newton":
                raise ProblemError("barrier= is only for method='interior-point'; leave one out")
        check_choice("method", self.method, ("auto", "newton", "interior-point"))
        check_choice("solver", self.solver, ("auto", "reduced", "direct", "minres", "gmres"))
        if self.inner is not None:
            check_choice("inner", self.inner, INNER_SOLVERS)
        if not (self.preconditioner is None or self.own_preconditioner):
            names = ("auto", "jacobi", *BLOCK_PRECONDITIONERS)
            check_choice("preconditioner", self.preconditioner, names)

    @property
    def wants_interior_point(self) -> bool:
        return self.method == "interior-point" or self.barrier is not None

    @property
    def own_preconditioner(self) -> bool:
        """Whether the preconditioner is the user's function or matrix."""
        return callable(self.preconditioner) or np.ndim(self.preconditioner) == 2

    @property
    def name(self) -> str | None:
        """The name of the preconditioner, or None if it is not given by name."""
        return self.preconditioner if isinstance(self.preconditioner, str) else None

    def implied_solver(self, n_controls: int) -> str:
        """Return the solver that the options name or imply, and raise if they conflict."""
        solver = self.solver
        name = self.name
        if solver == "auto":
            size = getattr(self.preconditioner, "shape", (n_controls,))[0]
            is_block = name in BLOCK_PRECONDITIONERS or self.inner or size != n_controls
            solver = "minres" if is_block else "reduced"
            solver = "gmres" if self.restart or name == "permuted" else solver
        if solver == "direct" and name != "auto" and self.preconditioner is not None:
            raise ProblemError("solver='direct' takes no preconditioner; leave one of them out")
        known = ("auto", "jacobi") if solver == "reduced" else BLOCK_PRECONDITIONERS
        if name not in (None, "auto", *known):
            raise ProblemError(
                f"preconditioner={name!r} does not fit solver={solver!r}, which takes "
                f"{', '.join(map(repr, known))}, None or a function"
            )
        if name == "permuted" and solver != "gmres":
            raise ProblemError("preconditioner='permuted' is not symmetric; use solver='gmres'")
        if self.inner and (name is None or solver not in ("minres", "gmres")):
            raise ProblemError(
                "inner= is part of the named preconditioners of solver='minres' and 'gmres'; "
                "choose one of those, or leave it out"
            )
        if self.restart and solver != "gmres":
            raise ProblemError("restart= is only for solver='gmres'; choose that, or leave it out")
        return solver


def guarded(preconditioner: Any, size: int, acts_on: str, definite: bool = True) -> LinearMap:
    """Wrap a user's preconditioner, a function or a matrix, in checks of its results."""
    if preconditioner is None:
        return krylov.identity
    function = preconditioner if callable(preconditioner) else preconditioner.__matmul__
    shape = getattr(preconditioner, "shape", (size, size))
    wanted = f"the preconditioner must map {size} values ({acts_on}) to as many finite ones"
    if tuple(shape) != (size, size):
        raise ProblemError(f"{wanted}, but has the shape {shape}")

    def apply(residual: Array) -> Array:
        result = np.array(function(residual.copy()), float).ravel()
        if len(result) != size or not np.isfinite(result).all():
            raise ProblemError(wanted)
        rounding = 1e-10 * np.linalg.norm(residual) * np.linalg.norm(result)
        if definite and residual.any() and not (result.any() and residual @ result >= -rounding):
            raise ProblemError(
                "the preconditioner is not positive definite, as CG and MINRES require; "
                "correct it, or use solver='gmres'"
            )
        return result

    return apply
