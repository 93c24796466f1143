"""The interface behind which the nodal, variational and space-time discretizations stand."""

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
    """What an optimization gives: the least from which its result can be made."""

    @property
    def history(self) -> tuple[Step, ...]: ...

    @property
    def failure(self) -> str | None: ...

    @property
    def gap(self) -> float | None: ...


F = TypeVar("F", bound=Found)


class Figures(NamedTuple):
    """What a sweep shows of a solution."""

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
        """Refuse the keywords for which it has no use."""

    @classmethod
    @abstractmethod
    def space(cls, topology: Topology, keywords: Keywords) -> Space:
        """The space on which the data is sampled."""

    @abstractmethod
    def optimize(self, monitor: Monitor, near: Point | None = None) -> F:
        """Minimize, from a point that is `near` the optimum if one is known."""

    @abstractmethod
    def result(self, problem: P, found: F, methods: tuple[str, ...]) -> ControlResult[P]:
        """What users get."""

    @abstractmethod
    def figures(self, found: F) -> Figures: ...

    def start_near(self, earlier: Sequence[F], span: Span) -> Point | None:
        """A start from the optima for other costs. A sweep keeps their `span` from case to case."""
        return None

    def light(self, found: F) -> F:
        """The same without any factorization, so that many can be kept and sent."""
        return found
