"""Show the keywords of one `TypedDict` in the signatures and docstrings of all that take them.

Each of its entries is ``Annotated[type, default]``, and its docstring has one entry for each.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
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
    definition: type,
    main: Iterable[str] = (),
    without: Iterable[str] = (),
    defaults: Mapping[str, Any] | None = None,
    changes: bool = False,
) -> Callable[[F], F]:
    """Return a decorator that lists the keywords of `definition` in a signature and a docstring.

    In the docstring, the line ``**keywords`` becomes the entries of the `main` keywords, and the
    line ``**others`` becomes the entries of the rest. A keyword that the docstring describes itself
    keeps that entry. The signature has the keywords in the same order.

    The keywords `without` are not shown. `defaults` has those defaults that differ from the
    definition's. If the keywords are `changes`, each shows the default ``...``, for "unchanged".
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        own = list(signature.parameters.values())[:-1]
        left_out = {*without, *signature.parameters}
        shown = {name: x for name, x in parameters(definition).items() if name not in left_out}
        for name, default in (dict.fromkeys(shown, ...) if changes else defaults or {}).items():
            shown[name] = shown[name].replace(default=default)
        function.__doc__ = text = _composed(function.__doc__ or "", definition, main, shown)
        more = [shown[name] for name in dict.fromkeys([*_names(text), *shown]) if name in shown]
        function.__signature__ = signature.replace(parameters=own + more)
        return function

    return decorate


def _composed(text: str, definition: type, main: Iterable[str], shown: Container[str]) -> str:
    """Return a docstring with entries in place of its lines ``**keywords`` and ``**others``."""
    text = inspect.cleandoc(text) + "\n"
    own = _names(text)
    entries = {name: x for name, x in _entries(definition) if name in shown and name not in own}
    first = "".join(entries.pop(name, "") for name in main)
    return text.replace("**keywords\n", first).replace("**others\n", "".join(entries.values()))


def _names(text: str) -> list[str]:
    """Return the names of the parameters that a docstring describes, in their order."""
    return re.findall(r"^(\w+) : ", text, re.M)


def _entries(definition: type) -> Iterator[tuple[str, str]]:
    """Yield the name and the docstring entry of each keyword, starting with the inherited ones."""
    yield from _entries(parent) if (parent := _PARENTS.get(definition)) else ()
    if definition.__doc__ and "----------\n" in definition.__doc__:
        section = textwrap.dedent(definition.__doc__.partition("----------\n")[2]).strip() + "\n"
        for entry in re.findall(r"^\S.*\n(?: .*\n)*", section, re.M):
            yield entry.partition(" : ")[0], entry


_PARENTS: dict[type, type] = {}


def extends(parent: type) -> Callable[[F], F]:
    """Return a decorator that notes the base of a `TypedDict`, which Python 3.11 forgets."""

    def note(definition: Any) -> Any:
        _PARENTS[definition] = parent
        return definition

    return note
