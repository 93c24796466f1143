"""The keywords of a control problem, with their defaults and the checks that need no graph."""

from __future__ import annotations

import array
import copy
from collections.abc import Iterable, Iterator, KeysView, Mapping, ValuesView
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.arrays import is_integer, is_number
from graphpde.control.preconditioners import INNER_SOLVERS, SCHUR_APPROXIMATIONS
from graphpde.control.reduced import ReducedObjective
from graphpde.errors import ProblemError, check_choice, suggestion
from graphpde.spaces.labelled import is_table

#: The keywords on which the state equation and the misfit do not depend.
SOLUTION_KEYWORDS = frozenset(
    [
        "beta",
        "sparsity",
        "regularization",
        "bounds",
        "penalty",
        "control_cost",
        "refine",
        "method",
        "barrier",
        "solver",
        "preconditioner",
        "inner",
        "restart",
        "tol",
        "max_iterations",
        "progress",
    ]
)


def snapshot(value: Any) -> Any:
    """A copy of arrays and containers, so that later changes to the user's own do not show."""
    if (
        isinstance(value, np.ndarray | set)
        or is_table(value)
        or sparse.issparse(value)
        or hasattr(value, "coef")
    ):
        return copy.deepcopy(value)
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(map(snapshot, value))
    if isinstance(value, list | Iterator | KeysView | ValuesView | array.array):
        items = list(value)
        return items if set(map(type, items)) <= {int, float, str} else list(map(snapshot, items))
    return value.item() if isinstance(value, np.floating) else value


@dataclass(frozen=True, eq=False, kw_only=True)
class Keywords:
    """See `MetricGraph.dirichlet_control`."""

    beta: float
    sparsity: float = 0.0
    regularization: str = "L2"
    controls: Any = None
    inputs: Any = None
    control_cost: Any = None
    state_cost: Any = None
    target: Any = 1.0
    outflow: Any = None
    outflow_weight: float | None = None
    observe: Any = None
    source: Any = 0.0
    diffusion: Any = 1.0
    advection: Any = None
    potential: Any = 0.0
    reaction: Any = None
    boundary_reaction: Any = None
    dirichlet: Any = None
    robin: Any = 0.0
    flux: Any = 0.0
    bounds: Any = None
    state_bounds: Any = None
    penalty: float | None = None
    time: Any = None
    initial: Any = None
    intervals: Any = None
    h: Any = None
    mass: str = "consistent"
    discretization: str = "nodal"
    refine: int | None = None
    method: str = "auto"
    barrier: float | None = None
    solver: str = "auto"
    preconditioner: Any = "auto"
    inner: str | None = None
    restart: int | None = None
    tol: float = 1e-8
    max_iterations: int | None = None
    progress: bool | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Keywords:
        """Like the constructor, with better words for a wrong or missing name."""
        names = [field.name for field in fields(cls)]
        for name in given:
            if name not in names:
                raise TypeError(f"unexpected keyword {name!r}; {suggestion(name, names)}")
        if "beta" not in given:
            raise TypeError("the keyword beta, the cost of the control, is required; try beta=1e-2")
        return cls(**given)

    def __post_init__(self) -> None:
        for name in ("beta", "sparsity"):
            if not (is_number(value := getattr(self, name)) and 0 <= value < np.inf):
                raise ProblemError(f"{name} must be a finite number, 0 or more, not {value!r}")
        if self.barrier is not None:
            if not (is_number(self.barrier) and 0 < self.barrier < 1):
                raise ProblemError(
                    f"barrier must be a factor between 0 and 1, not {self.barrier!r}"
                )
            if self.method == "newton":
                raise ProblemError("barrier= belongs to method='interior-point'; leave one out")
        if not (is_number(self.tol) and 0 < self.tol < 1):
            raise ProblemError(f"tol must be a number between 0 and 1, not {self.tol!r}")
        for name in ("max_iterations", "restart"):
            value = getattr(self, name)
            if value is not None and not (is_integer(value) and value >= 1):
                raise ProblemError(f"{name} must be a whole number, 1 or more, not {value!r}")
        if self.progress not in (None, True, False):
            raise ProblemError(f"progress must be True, False or None, not {self.progress!r}")
        if self.penalty is not None:
            if not (is_number(self.penalty) and 0 < self.penalty < np.inf):
                raise ProblemError(
                    f"penalty must be a positive number or None, not {self.penalty!r}"
                )
            if self.state_bounds is None:
                raise ProblemError("penalty= softens state_bounds=; give those, or leave it out")
        if self.outflow_weight is not None:
            if not (is_number(self.outflow_weight) and 0 < self.outflow_weight < np.inf):
                raise ProblemError(
                    f"outflow_weight must be a positive number, not {self.outflow_weight!r}"
                )
            if self.outflow is None:
                raise ProblemError("outflow_weight= weighs outflow=; give that, or leave it out")
        aims = self.outflow, self.state_cost, self.state_bounds
        if self.target is None and (self.observe is not None or all(x is None for x in aims)):
            raise ProblemError(
                "with target=None the state is not tracked; give outflow=, state_cost= or "
                "state_bounds=, and leave out observe="
            )
        check_choice("discretization", self.discretization, ("nodal", "variational", "space-time"))
        check_choice("regularization", self.regularization, ("L2", "H1"))
        check_choice("method", self.method, ("auto", "newton", "interior-point"))
        check_choice("solver", self.solver, ("auto", "reduced", "direct", "minres", "gmres"))
        if self.inner is not None:
            check_choice("inner", self.inner, INNER_SOLVERS)
        if not (self.preconditioner is None or self.own_preconditioner):
            names = ("auto", "jacobi", *SCHUR_APPROXIMATIONS)
            check_choice("preconditioner", self.preconditioner, names)
        if self.refine is not None and not (is_integer(self.refine) and self.refine >= 0):
            raise ProblemError(f"refine must be a number of rounds, 0 or more, not {self.refine!r}")
        if self.discretization != "nodal" and not self.beta:
            raise ProblemError(
                f"a {self.discretization} control is its adjoint over beta; give a positive beta"
            )
        nodal = [
            "regularization",
            "state_bounds",
            "inputs",
            "mass",
            "barrier",
            "preconditioner",
            "inner",
            "restart",
        ]
        if self.discretization == "variational":
            self.refuse([*nodal, "refine"], method="newton", solver="reduced")
        elif self.discretization == "space-time":
            if self.time is None:
                raise ProblemError("discretization='space-time' needs time=gp.TimeGrid(end, steps)")
            others = ["advection", "outflow", "control_cost", "state_cost"]
            self.refuse(
                nodal + others,
                method="newton",
                solver="direct" if self.solver == "direct" else "gmres",
            )
            if getattr(self.time, "rule", "rectangle") != "rectangle":
                raise ProblemError(
                    "discretization='space-time' integrates exactly; leave out rule="
                )
        elif self.refine:
            raise ProblemError(
                "refine= belongs to discretization='space-time'; add that, or leave it out"
            )

    def refuse(self, names: Iterable[str], **allowed: Any) -> None:
        """Refuse keywords that the discretization has no use for, or has only one value for."""
        defaults = {field.name: field.default for field in fields(self)}
        for name in (*names, *allowed):
            value = getattr(self, name)
            is_plain = value is None or isinstance(value, str | int | float)
            if not (is_plain and value in (defaults[name], allowed.get(name, defaults[name]))):
                given = f"{name}={value!r}" if is_plain else f"{name}="
                raise ProblemError(
                    f"{given} does not go with discretization={self.discretization!r}; leave out "
                    "one"
                )

    @property
    def wants_interior_point(self) -> bool:
        return self.method == "interior-point" or self.barrier is not None

    @property
    def own_preconditioner(self) -> bool:
        """Whether the preconditioner is the user's function or matrix."""
        return callable(self.preconditioner) or np.ndim(self.preconditioner) == 2

    def best_block(self, objective: ReducedObjective) -> str:
        """The default among the block preconditioners."""
        if (
            self.solver == "gmres"
            and objective.cost.is_function
            and not objective.equation.terms.observe.all()
        ):
            return "permuted"
        if objective.cost.is_function or objective.bounds:
            return "robust"
        return "simple" if self.time is None else "scaled"

    def choose_solver(self, objective: ReducedObjective) -> tuple[str, Any]:
        """The solver, and its preconditioner. They must suit each other."""
        solver, preconditioner, count = self.solver, self.preconditioner, objective.cost.count
        if self.discretization == "space-time":
            return "direct" if solver == "direct" else "gmres", None
        name = preconditioner if isinstance(preconditioner, str) else None
        if solver == "auto":
            size = getattr(preconditioner, "shape", (count,))[0]
            whole = name in SCHUR_APPROXIMATIONS or self.inner or size != count
            solver = (
                "gmres" if self.restart or name == "permuted" else "minres" if whole else "reduced"
            )
        known = {"reduced": ("auto", "jacobi"), "direct": (None,)}.get(solver, SCHUR_APPROXIMATIONS)
        if name == "auto":
            preconditioner = name = known[0] if len(known) < 3 else self.best_block(objective)
        if solver == "direct" and preconditioner is not None:
            raise ProblemError("solver='direct' takes no preconditioner; leave one of them out")
        if name is not None and name not in known:
            raise ProblemError(
                f"preconditioner={name!r} does not fit solver={solver!r}, which takes "
                f"{', '.join(map(repr, known))}, None or a function"
            )
        if name == "permuted" and solver != "gmres":
            raise ProblemError("preconditioner='permuted' is not symmetric; use solver='gmres'")
        if self.inner and name not in SCHUR_APPROXIMATIONS:
            raise ProblemError(
                "inner= is part of the named preconditioners of solver='minres' and 'gmres'; "
                "choose one of those, or leave it out"
            )
        if self.restart and solver != "gmres":
            raise ProblemError("restart= belongs to solver='gmres'; choose that, or leave it out")
        return solver, preconditioner
