"""The keywords of one problem, with the checks that need no graph."""

from __future__ import annotations

import array
import copy
from collections.abc import Iterable, Iterator, KeysView, Mapping, ValuesView
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.control.keywords import ProblemKeywords
from graphpde.control.signatures import parameters, with_defaults
from graphpde.objectives import KEYWORD_TERMS
from graphpde.solvers.options import Options
from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.timetables import match_tables
from graphpde.support.arrays import is_immutable, is_integer, is_number
from graphpde.support.errors import ProblemError, check_choice, positive

#: The keywords on which the state equation and the misfit do not depend.
SOLUTION_KEYWORDS = frozenset(
    {"beta", "sparsity", "regularization", "bounds", "penalty", "control_cost", "refine"}
    | {"tol", "max_iterations", "progress"}
    | {option.name for option in fields(Options)}
)
_IMMUTABLE = {int, float, str}
_OTHER_AIMS = ("sensors", "final", "final_velocity")  # these make the default target None


def snapshot(value: Any) -> Any:
    """Copy arrays and containers, so that the user's later changes do not affect a problem."""
    if isinstance(value, np.ndarray) and is_immutable(value):
        return value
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
        return value if set(map(type, value)) <= _IMMUTABLE else tuple(map(snapshot, value))
    if isinstance(value, list | Iterator | KeysView | ValuesView | array.array):
        items = list(value)
        return items if set(map(type, items)) <= _IMMUTABLE else list(map(snapshot, items))
    return value.item() if isinstance(value, np.floating) else value


class Keywords:
    """The checked keywords of a problem, with their defaults filled in.

    Each of `ProblemKeywords` is an attribute, and `options` gathers those about the method.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        values = with_defaults(ProblemKeywords, given)
        self.values = match_tables(values, values["time"])
        self.left_out = self.values.keys() - given.keys()
        if "beta" not in given:
            raise TypeError("the keyword beta, the cost of the control, is required; try beta=1e-2")
        if "target" not in given and any(self.values[x] is not None for x in _OTHER_AIMS):
            self.values["target"] = None
        self._check_numbers()
        self._check_companions()
        check_choice("regularization", self.regularization, ("L2", "H1"))
        self.options = Options(**{x.name: self.values[x.name] for x in fields(Options)})

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["values"][name]
        except KeyError:
            raise AttributeError(name) from None

    def refuse(self, names: Iterable[str], **allowed: Any) -> None:
        """Raise if a keyword that the discretization does not support differs from its default.

        The keywords `names` must have their defaults. `allowed` lists further values for others.
        """
        for name in (*names, *allowed):
            value = self.values[name]
            is_plain = value is None or isinstance(value, str | int | float)
            default = parameters(ProblemKeywords)[name].default
            if not (is_plain and value in (default, *allowed.get(name, ()))):
                given = f"{name}={value!r}" if is_plain else f"{name}="
                raise ProblemError(
                    f"{given} does not go with discretization={self.discretization!r}; leave out "
                    "one of the two"
                )

    def _check_numbers(self) -> None:
        for name in ("beta", "sparsity"):
            if not (is_number(value := self.values[name]) and 0 <= value < np.inf):
                raise ProblemError(f"{name} must be a finite number, 0 or more, not {value!r}")
        if not (is_number(self.tol) and 0 < self.tol < 1):
            raise ProblemError(f"tol must be a number between 0 and 1, not {self.tol!r}")
        for name, least in (("max_iterations", 1), ("restart", 1), ("refine", 0)):
            value = self.values[name]
            if value is not None and not (is_integer(value) and value >= least):
                raise ProblemError(f"{name} must be a whole number, {least} or more, not {value!r}")
        if self.progress not in (None, True, False):
            raise ProblemError(f"progress must be True, False or None, not {self.progress!r}")
        if self.penalty is not None:
            positive("penalty", self.penalty)

    def _check_companions(self) -> None:
        groups = [*(term.keywords for term in KEYWORD_TERMS), ("state_bounds", "penalty")]
        for first, *others in groups:
            for name in others:
                owners = [group[0] for group in groups if name in group]
                if self.values[name] is not None and all(self.values[x] is None for x in owners):
                    raise ProblemError(
                        f"{name}= has no effect without {first}=; give {first}=, or leave out "
                        f"{name}="
                    )
        aims = [first for first, *_ in groups]
        is_aimless = all(self.values[name] is None for name in aims)
        if self.target is None and is_aimless:
            raise ProblemError(
                "with target=None the objective does not depend on the state; give "
                f"{'= or '.join(aims)}="
            )
        if self.target is None and self.observe is not None:
            raise ProblemError(
                "observe= weighs the misfit of a target; give target=, or leave out observe="
            )
