"""Pajek networks.

networkx's reader takes a third vertex in ``*Edgeslist`` for a weight, and neither it nor igraph's
keeps arcs and edges apart in one file.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np

from graphpde.io.cells import as_labels, is_numeric, quoted_words
from graphpde.io.source import Source
from graphpde.topology import Draft
from graphpde.topology.attributes import columns

_LINKS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


def read_pajek(file: Source) -> Draft:
    """The labels are the vertices' names if all have their own, and else their numbers from 1."""
    size = -1
    section = ""
    row = 0
    vertices: dict[int, dict[str, Any]] = {}
    links: list[tuple[int, int, dict[str, Any], bool, int]] = []
    for number, line in enumerate(file.text.split("\n"), 1):
        words = quoted_words(line)
        if not words or line.lstrip().startswith(("%", "#")):
            continue
        try:
            if words[0].startswith("*"):
                section = words[0].lower()
                row = 0
                if size >= 0 and section not in _LINKS:
                    file.warn(f"only the first network was read, up to line {number}")
                    break
                if section == "*vertices":
                    size = int(words[1])
                    first_mode = int(words[2]) if len(words) > 2 else 0
                    file.check_vertex_count(size, len(file.text), number)
            elif section == "*vertices":
                vertices[_index(words[0], size)] = _vertex(words[1:])
            elif section == "*matrix" and size >= 0:
                row += 1
                links += [
                    (*link, not first_mode, number)
                    for link in _matrix_row(words, row, size, first_mode)
                ]
            elif section in _LINKS and size >= 0:
                links += [
                    (*link, "arcs" in section, number) for link in _links(words, section, size)
                ]
            else:
                raise ValueError("expected *Vertices and their number first; see format=")
        except (ValueError, IndexError) as error:
            reason = error if isinstance(error, ValueError) else "it is incomplete"
            raise file.error(f"this is no valid Pajek line: {reason}", number) from None
    if section == "*matrix" and row != (first_mode or size):
        raise file.error("the matrix lacks rows, so the file is truncated")
    if not links:
        raise file.error("it has no arcs or edges, so it is empty or truncated")

    records = [vertices.get(index, {}) for index in range(size)]
    labels: Any = range(1, size + 1)
    if len({record.get("name") for record in records} - {None}) == size:
        labels = as_labels([record.pop("name") for record in records])
    if len({(record.get("x"), record.get("y")) for record in records}) == 1:  # mere placeholders
        records = [
            {key: x for key, x in record.items() if key not in tuple("xyz")} for record in records
        ]
    elif len({record.get("z") for record in records}) == 1:
        records = [{key: x for key, x in record.items() if key != "z"} for record in records]
    tails, heads, data, directed, lines = zip(*links, strict=True)
    ends = np.array(tails), np.array(heads)
    return Draft(labels, *ends, np.array(directed), columns(data), columns(records), lines=lines)


def _index(word: str, size: int) -> int:
    if not 1 <= int(word) <= size:
        raise ValueError(f"there is no vertex {word} among {size}")
    return int(word) - 1


def _vertex(words: list[str]) -> dict[str, Any]:
    coordinates = map(float, takewhile(is_numeric, words[1:4]))
    return dict(zip(("name", "x", "y", "z"), [*words[:1], *coordinates], strict=False))


def _links(words: list[str], section: str, size: int) -> Iterator[tuple[int, int, dict[str, Any]]]:
    if words[0].endswith(":"):  # the number of a relation
        words = words[1:]
    tail = _index(words[0], size)
    if section.endswith("list"):
        yield from ((tail, _index(word.lstrip("-"), size), {}) for word in words[1:])
        return
    weighted = len(words) > 2 and is_numeric(words[2])
    data: dict[str, Any] = {"weight": float(words[2]) if weighted else 1.0}
    rest = words[2 + weighted :]
    yield tail, _index(words[1], size), data | dict(zip(rest[::2], rest[1::2], strict=False))


def _matrix_row(
    words: list[str], row: int, size: int, first_mode: int
) -> Iterator[tuple[int, int, dict[str, Any]]]:
    if len(words) != size - first_mode or row > (first_mode or size):
        raise ValueError(f"the matrix has {first_mode or size} rows of {size - first_mode} numbers")
    for column, weight in enumerate(map(float, words), first_mode):
        if weight:
            yield row - 1, column, {"weight": weight}
