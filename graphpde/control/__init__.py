"""Control problems, their results, and the optimizers and preconditioners that solve them."""

from graphpde.control.problem import ControlProblem
from graphpde.control.result import ControlResult

__all__ = ["ControlProblem", "ControlResult"]
