"""Show the keywords of one `TypedDict` in the signatures and docstrings of all that take them.

Each of its entries is ``Annotated[type, default]``, and its docstring lists them as parameters.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, TypeVar, get_type_hints

from graphpde.errors import suggestion

F = TypeVar("F", bound=Callable[..., Any])

REQUIRED = inspect.Parameter.empty


@cache
def parameters(definition: type) -> dict[str, inspect.Parameter]:
    """The keywords, each with its default and its type as it was written."""
    found = {}
    for name, hint in get_type_hints(definition, include_extras=True).items():
        source = definition.__annotations__[name].__forward_arg__
        annotation = source.removeprefix("Annotated[").rpartition(", ")[0]
        kind = inspect.Parameter.KEYWORD_ONLY
        found[name] = inspect.Parameter(
            name, kind, default=hint.__metadata__[0], annotation=annotation
        )
    return found


def with_defaults(definition: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """All keywords of a call. A name that is not among them is a `TypeError`."""
    known = parameters(definition)
    for name in given:
        if name not in known:
            raise TypeError(f"unexpected keyword {name!r}; {suggestion(name, known)}")
    return {name: given.get(name, parameter.default) for name, parameter in known.items()}


def spelled_out(
    definition: type, without: Iterable[str] = (), changes: bool = False
) -> Callable[[F], F]:
    """Put the keywords in place of ``**keywords``, which is also a line of the docstring.

    If they are `changes`, their default is to stay as they are.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        own = list(signature.parameters.values())[:-1]
        left_out = {*without, *signature.parameters}
        more = [x for name, x in parameters(definition).items() if name not in left_out]
        more = [x.replace(default=...) for x in more] if changes else more
        function.__signature__ = signature.replace(parameters=own + more)
        entries = "".join(x for x in _entries(definition) if re.split("[ ,]", x)[0] not in left_out)
        if function.__doc__:
            function.__doc__ = inspect.cleandoc(function.__doc__).replace("**keywords\n", entries)
        return function

    return decorate


def _entries(definition: type) -> Iterator[str]:
    """The documented parameters, also those that are inherited."""
    if definition.__doc__ and "----------\n" in definition.__doc__:
        section = textwrap.dedent(definition.__doc__.partition("----------\n")[2]).strip() + "\n"
        yield from re.findall(r"^\S.*\n(?: .*\n)*", section, re.M)
    yield from _entries(parent) if (parent := _PARENTS.get(definition)) else ()


_PARENTS: dict[type, type] = {}


def extends(parent: type) -> Callable[[F], F]:
    """Note the base of a `TypedDict`, which Python 3.11 forgets."""

    def note(definition: Any) -> Any:
        _PARENTS[definition] = parent
        return definition

    return note
