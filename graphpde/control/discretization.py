"""The common interface of the nodal, variational and space-time discretizations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from graphpde.control.checks import Keywords
from graphpde.control.result import ControlResult, P
from graphpde.control.statement import Statement
from graphpde.objectives.objective import Point
from graphpde.optimizers.outcome import Step
from graphpde.optimizers.starts import Span
from graphpde.solvers.system import Monitor
from graphpde.spaces.base import Space
from graphpde.topology import Topology


class Found(Protocol):
    """The raw outcome of an optimization: just enough to build a `ControlResult` from."""

    @property
    def history(self) -> tuple[Step, ...]: ...

    @property
    def failure(self) -> str | None: ...

    @property
    def gap(self) -> float | None: ...


F = TypeVar("F", bound=Found)


class Figures(NamedTuple):
    """The numbers that a sweep shows for one solution."""

    objective: float
    misfit: float
    control_norm: float
    support: int


class Discretization(ABC, Generic[F]):
    """A problem as finitely many unknowns, with the method that solves it."""

    #: The name of the linear solver, as results give it.
    solver: str

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.keywords = statement.keywords

    @classmethod
    @abstractmethod
    def check(cls, kind: str, keywords: Keywords) -> None:
        """Raise if a keyword is given that this discretization does not support."""

    @classmethod
    @abstractmethod
    def space(cls, topology: Topology, keywords: Keywords) -> Space:
        """Return the space on which the data is sampled."""

    @abstractmethod
    def optimize(self, monitor: Monitor, near: Point | None = None) -> F:
        """Minimize the objective, starting from a point `near` the optimum if one is known."""

    @abstractmethod
    def result(self, problem: P, found: F, methods: tuple[str, ...]) -> ControlResult[P]:
        """Build the result that users get from the outcome of `optimize`."""

    @abstractmethod
    def figures(self, found: F) -> Figures: ...

    def start_near(self, earlier: Sequence[F], span: Span) -> Point | None:
        """Return a starting point made from the `earlier` optima for other costs, or None.

        A sweep keeps the `span` of those optima from case to case.
        """
        return None

    def light(self, found: F) -> F:
        """Return the outcome without factorizations, so that many can be kept and pickled."""
        return found
