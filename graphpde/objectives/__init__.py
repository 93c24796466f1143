"""The terms of an objective, its constraints, and their sum as a function of the control."""

from graphpde.objectives.final_state import FinalState, FinalVelocity
from graphpde.objectives.outflow import Outflow
from graphpde.objectives.sensors import Sensors
from graphpde.objectives.state_cost import StateCost
from graphpde.objectives.term import KeywordTerm

__all__ = ["KEYWORD_TERMS"]

#: The terms on the state that a keyword adds to the tracking of the target.
KEYWORD_TERMS: tuple[type[KeywordTerm], ...] = (
    Sensors,
    FinalState,
    FinalVelocity,
    Outflow,
    StateCost,
)
