"""The exceptions and the warning that graphpde raises, and helpers to word them."""

from __future__ import annotations

import difflib
import inspect
import logging
import math
import warnings
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any, ClassVar

from graphpde.support.arrays import is_number

logger = logging.getLogger("graphpde")


class GraphError(ValueError):
    """The input is not a valid graph or mesh, or a file cannot be read."""


class ProblemError(ValueError):
    """The arguments are invalid, or the problem that they state has no unique solution."""


class ConvergenceError(RuntimeError):
    """An iterative method stopped before it met its tolerance, or the state blew up.

    Attributes
    ----------
    result
        The last iterate. For a control problem it is a `ControlResult`.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class GraphWarning(UserWarning):
    """The input was changed or is ambiguous, or a result may not mean what you expect."""


def warn(message: str) -> None:
    """Issue a `GraphWarning` that points at the user's own line."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "graphpde":
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, GraphWarning, stacklevel=level)


def listing(items: Collection[Any], most: int = 5) -> str:
    """Return the first `most` items as text for a message, with the number of the rest."""
    shown = ", ".join(repr(item) for item in islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun: ``1 edge``, ``2,000 edges``."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def suggestion(name: Any, choices: Iterable[Any]) -> str:
    """Return advice for a name that was not found: the closest of the `choices`, or their list."""
    names = [str(choice) for choice in choices]
    if close := difflib.get_close_matches(str(name), names, n=1):
        return f"did you mean {close[0]!r}?"
    return f"choose from {listing(names, 12)}" if names else "there are none"


def check_choice(
    keyword: str, value: Any, choices: Collection[str], error: type[ValueError] = ProblemError
) -> None:
    """Raise `error` unless `value` is one of the names in `choices`."""
    if not (isinstance(value, str) and value in choices):
        raise error(f"{keyword}={value!r} is unknown; choose from {listing(choices, 12)}")


def positive(keyword: str, value: Any) -> float:
    """Return a keyword's value as a float, and raise unless it is a positive, finite number."""
    if not (is_number(value) and 0 < value < math.inf):
        raise ProblemError(f"{keyword} must be a positive number, not {value!r}")
    return float(value)


class Habits:
    """A mixin that answers attribute names from other libraries with graphpde's way to do it.

    `_habits` maps such names, separated by spaces, to the advice in the `AttributeError`.
    """

    _habits: ClassVar[Mapping[str, str]] = {}

    if not TYPE_CHECKING:  # a type checker would otherwise accept every misspelt name

        def __getattr__(self, name: str) -> Any:
            for names, way in self._habits.items():
                if name in names.split():
                    raise AttributeError(f"a {type(self).__name__} has no {name}; use {way}")
            return object.__getattribute__(self, name)
