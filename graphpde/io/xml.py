"""Parse XML within the limits on entities and nesting."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from graphpde.io.source import DEEPEST_NESTING, Source

_CUT_OFF = ("no element found", "unclosed token", "partial character", "unclosed CDATA section")


def parse_xml(
    file: Source,
    start: Callable[[str, dict[str, str], int], Any],
    end: Callable[[str, int], Any],
    text: Callable[[str], Any],
) -> None:
    """Parse an XML file, calling `start` and `end` for each element and `text` for its text.

    `start` and `end` receive the tag without its namespace, and the line number. `start` also
    receives the attributes.
    """
    parser = expat.ParserCreate("utf-8")
    depth = 0

    def opened(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > DEEPEST_NESTING + 1:
            message = f"it is nested more than {DEEPEST_NESTING} deep, which is past the limit"
            raise file.error(message, parser.CurrentLineNumber)
        start(tag.rpartition(":")[2], attributes, parser.CurrentLineNumber)

    def closed(tag: str) -> None:
        nonlocal depth
        depth -= 1
        end(tag.rpartition(":")[2], parser.CurrentLineNumber)

    def refuse(*_: Any) -> None:
        message = "it declares an XML entity, which could grow without limit; take it out"
        raise file.error(message, parser.CurrentLineNumber)

    def refuse_default(_tag: str, _name: str, _kind: str, default: str | None, _: int) -> None:
        if default is not None:
            message = "its DOCTYPE gives an attribute a default, which could grow without limit"
            raise file.error(f"{message}; take it out", parser.CurrentLineNumber)

    parser.buffer_text = True
    parser.StartElementHandler = opened
    parser.EndElementHandler = closed
    parser.CharacterDataHandler = text
    parser.EntityDeclHandler = refuse
    parser.AttlistDeclHandler = refuse_default
    try:
        parser.Parse(file.text.lstrip().encode(), True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        fault = "truncated" if reason in _CUT_OFF else "no valid XML"
        raise file.error(f"it is {fault} ({reason})", error.lineno) from None
    except KeyError as error:
        raise file.error(
            f"this element lacks or misnames its {error}", parser.CurrentLineNumber
        ) from None


def check_xml(file: Source) -> None:
    """Raise if an XML file exceeds the limits, before another library parses it."""
    parse_xml(file, lambda *_: None, lambda *_: None, lambda _: None)


def xml_tree(file: Source) -> Element:
    """Parse an XML file, and return its root element."""
    builder = TreeBuilder()
    parse_xml(
        file,
        lambda tag, attributes, _: builder.start(tag, attributes),
        lambda tag, _: builder.end(tag),
        builder.data,
    )
    return builder.close()
