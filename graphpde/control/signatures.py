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

from graphpde.support.errors import suggestion

F = TypeVar("F", bound=Callable[..., Any])

REQUIRED = inspect.Parameter.empty


@cache
def parameters(definition: type) -> dict[str, inspect.Parameter]:
    """Return the keywords of a `TypedDict`, each with its default and its type as written."""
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
    """Return all keywords, given or default. Raise `TypeError` for an unknown name."""
    known = parameters(definition)
    for name in given:
        if name not in known:
            raise TypeError(f"unexpected keyword {name!r}; {suggestion(name, known)}")
    return {name: given.get(name, parameter.default) for name, parameter in known.items()}


def spelled_out(
    definition: type, without: Iterable[str] = (), changes: bool = False
) -> Callable[[F], F]:
    """Return a decorator that lists the keywords of `definition` in place of ``**keywords``.

    It rewrites both the signature and the line ``**keywords`` of the docstring. If the keywords are
    `changes`, each shows the default ``...``, which leaves it as it is.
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
    """Yield the docstring entry of each parameter of `definition`, including inherited ones."""
    if definition.__doc__ and "----------\n" in definition.__doc__:
        section = textwrap.dedent(definition.__doc__.partition("----------\n")[2]).strip() + "\n"
        yield from re.findall(r"^\S.*\n(?: .*\n)*", section, re.M)
    yield from _entries(parent) if (parent := _PARENTS.get(definition)) else ()


_PARENTS: dict[type, type] = {}


def extends(parent: type) -> Callable[[F], F]:
    """Return a decorator that notes the base of a `TypedDict`, which Python 3.11 forgets."""

    def note(definition: Any) -> Any:
        _PARENTS[definition] = parent
        return definition

    return note
