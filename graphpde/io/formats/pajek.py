"""Pajek networks.

networkx's reader takes a third vertex in ``*Edgeslist`` for a weight, and neither it nor igraph's
keeps arcs and edges apart in one file.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import takewhile
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from graphpde.io.cells import as_labels, is_numeric, quoted_words
from graphpde.io.source import Source
from graphpde.topology import Draft
from graphpde.topology.attributes import column, columns

_LINKS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_OBJECTS = ("*network", "*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


class _Block(NamedTuple):
    """One object in a Pajek project, with the number and the words of each of its lines."""

    kind: str
    name: str
    lines: list[tuple[int, list[str]]]


def _blocks(file: Source) -> list[_Block]:
    blocks = [_Block("*network", "", [])]
    for number, line in enumerate(file.text.split("\n"), 1):
        words = quoted_words(line)
        if not words or line.lstrip().startswith(("%", "#")):
            continue
        first = words[0].lower()
        if first in _OBJECTS:
            blocks.append(_Block(first, " ".join(words[1:]), []))
            continue
        if first == "*vertices" and blocks[-1].lines:  # a network needs no title
            blocks.append(_Block("*network", "", []))
        blocks[-1].lines.append((number, words))
    return [block for block in blocks if block.lines]


def read_pajek(file: Source) -> Draft:
    """Read a Pajek network or project.

    The labels are the vertices' names if these are all distinct, and otherwise their numbers from
    1. The partitions and vectors of a project become attributes of the vertices.
    """
    blocks = _blocks(file)
    networks = [block for block in blocks if block.kind == "*network"]
    if len(networks) > 1:
        file.warn(f"only the first network was read, up to line {networks[0].lines[-1][0]}")
    size = -1
    size_line = None
    section = ""
    row = 0
    vertices: dict[int, dict[str, Any]] = {}
    links: list[tuple[int, int, dict[str, Any], str, int]] = []
    for number, words in networks[0].lines if networks else ():
        try:
            if words[0].startswith("*"):
                section, _, relation = " ".join(words).partition(":")
                section = section.split()[0].lower()
                about = {"relation": relation.partition(" ")[2] or relation} if relation else {}
                row = 0
                if section == "*vertices":
                    size = int(words[1])
                    first_mode = int(words[2]) if len(words) > 2 else 0
                    size_line = number
                elif section not in _LINKS:
                    file.warn(f"{words[0]} and all after line {number} was not read")
                    break
            elif section == "*vertices":
                vertices[_index(words[0], size)] = _vertex(words[1:])
            elif section in _LINKS and size >= 0:
                row += 1
                found = (
                    _matrix_row(words, row, size, first_mode)
                    if section == "*matrix"
                    else _links(words, section, size)
                )
                links += [(a, b, about | x if about else x, section, number) for a, b, x in found]
            else:
                raise ValueError("expected *Vertices and their number first; see format=")
        except (ValueError, IndexError) as error:
            reason = error if isinstance(error, ValueError) else "it is incomplete"
            raise file.error(
                f"this is not a valid Pajek line: {reason}{file.cut_off(number)}", number
            ) from None
    file.check_vertex_count(size, len(vertices) + 2 * len(links), size_line)
    if section == "*matrix" and row != (first_mode or size):
        raise file.error("the matrix lacks rows, so the file is truncated")
    if not links:
        raise file.error("it has no arcs or edges")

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
    tails, heads, data, sections, lines = (list(map(itemgetter(k), links)) for k in range(5))
    on_edges = columns(data)
    on_vertices = columns(records) | _vectors(file, blocks, size)
    if first_mode:
        on_vertices["bipartite"] = column((np.arange(size) >= first_mode).astype(int))
    if "relation" in on_edges:
        file.notes.append("all its relations are edges of one graph; see the attribute 'relation'")
    if "times" in on_edges or "times" in on_vertices:
        file.warn("the network changes in time, and all of it was read; see the attribute 'times'")
    directed = np.isin(sections, ("*arcs", "*arcslist", *["*matrix"] * (not first_mode)))
    listed = {link[:2] for link in links if link[3] == "*edgeslist"}
    twins = np.array(
        [kind == "*edgeslist" and a != b and (b, a) in listed for a, b, _, kind, _ in links]
    )
    parts = np.array(tails), np.array(heads), directed, on_edges, on_vertices
    return Draft(labels, *parts, lines=lines, twins=twins if twins.any() else None)


def _vectors(file: Source, blocks: list[_Block], size: int) -> dict[str, Any]:
    found = {}
    for kind, name, lines in blocks:
        values = [word for _, words in lines if not words[0].startswith("*") for word in words]
        if (
            kind in ("*partition", "*vector")
            and len(values) == size
            and all(map(is_numeric, values))
        ):
            numbers = np.array([word.replace(",", ".") for word in values], float)
            name = re.sub(r"\.(clu|vec)$", "", name) or kind[1:]
            found[name] = column(numbers.astype(int) if kind == "*partition" else numbers)
        elif kind != "*network":
            file.notes.append(f"the {kind[1:]} {name!r} was not read")
    return found


def _without_times(words: list[str]) -> tuple[list[str], dict[str, str]]:
    """Split off the times at which a line holds, as in [1-5,8], and return both parts."""
    start = next((k for k, word in enumerate(words) if k and word.startswith("[")), len(words))
    has_times = re.fullmatch(r"\[[\d,*-]+\]", times := "".join(words[start:]))
    return (words[:start], {"times": times}) if has_times else (words, {})


def _index(word: str, size: int) -> int:
    if not 1 <= int(word) <= size:
        raise ValueError(f"there is no vertex {word} among {size}")
    return int(word) - 1


def _vertex(words: list[str]) -> dict[str, Any]:
    words, times = _without_times(words)
    coordinates = map(float, takewhile(is_numeric, words[1:4]))
    return dict(zip(("name", "x", "y", "z"), [*words[:1], *coordinates], strict=False)) | times


def _links(words: list[str], section: str, size: int) -> Iterator[tuple[int, int, dict[str, Any]]]:
    words, about = _without_times(words)
    if words[0].endswith(":"):
        about["relation"] = words[0][:-1]
        words = words[1:]
    tail = _index(words[0], size)
    if section.endswith("list"):
        yield from ((tail, _index(word.lstrip("-"), size), about) for word in words[1:])
        return
    weighted = len(words) > 2 and is_numeric(words[2])
    data: dict[str, Any] = {"weight": float(words[2]) if weighted else 1.0}
    rest = words[2 + weighted :]
    yield (
        tail,
        _index(words[1], size),
        about | data | dict(zip(rest[::2], rest[1::2], strict=False)),
    )


def _matrix_row(
    words: list[str], row: int, size: int, first_mode: int
) -> Iterator[tuple[int, int, dict[str, Any]]]:
    if len(words) != size - first_mode or row > (first_mode or size):
        raise ValueError(f"the matrix has {first_mode or size} rows of {size - first_mode} numbers")
    for head, weight in enumerate(map(float, words), first_mode):
        if weight:
            yield row - 1, head, {"weight": weight}
