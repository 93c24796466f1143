"""Tracking a target: ½‖y − target‖² on the observed region."""

from __future__ import annotations

from graphpde.equations.base import State
from graphpde.objectives.term import Derivative, Term


class Tracking(Term):
    """The term ½‖y − target‖² on the observed region.

    The space integrates it, so that it stays exact where edges are condensed.
    """

    def value(self, state: State) -> float:
        return state.equation.misfit(state)

    def differentiate(self, state: State, total: Derivative) -> None:
        total.of_misfit = True
