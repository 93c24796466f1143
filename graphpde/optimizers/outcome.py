"""The result of an optimizer, and the history of its steps."""

from __future__ import annotations

from typing import NamedTuple

from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.support.portable import pickled_by_fields


@pickled_by_fields("step")
class Step(NamedTuple):
    """The record of one step of an optimizer."""

    objective: float
    residual: float
    active: int  # the controls that were held at a bound or at 0, and the states held at a bound
    solves: tuple[int, ...]  # the iterations of each linear solve

    @property
    def linear_iterations(self) -> int:
        return sum(self.solves)


class Outcome(NamedTuple):
    """An optimizer's last iterate, which is admissible, and the reason if it has failed."""

    point: Point
    history: tuple[Step, ...]
    failure: str | None
    gap: float | None = None  # the relative duality gap, if the optimizer has it
    linearized: ReducedObjective | None = None  # the problem at the point, under a reaction


def unconverged(iterations: int) -> str:
    return f"a linear solve ended unconverged after {iterations} iterations"
