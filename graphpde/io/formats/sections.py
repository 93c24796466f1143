"""What the input files of EPANET and SWMM share: rows of words in [SECTIONS], and a map."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels, is_numeric, quoted_words
from graphpde.io.source import Source
from graphpde.topology import Draft
from graphpde.topology.attributes import columns
from graphpde.topology.crs import WGS84
from graphpde.topology.curves import Curves

Record = dict[str, Any]


class Row(NamedTuple):
    section: str
    words: list[str]
    line: int


class Sections:
    """A file's rows, and the `nodes` and `links` that a reader makes of them, by `key` of id."""

    def __init__(
        self, file: Source, key: Callable[[str], str] = str, stems: Collection[str] = ()
    ) -> None:
        """A section's name may be cut to the first four letters of one of the `stems`."""
        self.file = file
        self.key = key
        self.nodes: dict[str, Record] = {}
        self.links: dict[str, Record] = {}
        self.has_end = False
        self._names: list[str] = []
        self._rows: dict[str, list[Row]] = defaultdict(list)
        self._unread: dict[str, None] = {}
        self._ends: list[Row] = []
        section = ""
        for number, line in enumerate(file.text.split("\n"), 1):
            words = quoted_words(line.partition(";")[0])
            if words and words[0].startswith("["):
                section = words[0].strip("[]").lower()
                section = next((x for x in stems if x[:4] == section[:4]), section)
                if section == "end":
                    self.has_end = True
                    break
            elif words:
                self._rows[section].append(Row(section, words, number))
                self._unread[section] = None

    def rows(self, section: str) -> list[Row]:
        self._unread.pop(section, None)
        return self._rows[section]

    def option(self, section: str, *name: str) -> str:
        """The word after some others, in upper case; or nothing."""
        rows = ([word.upper() for word in row.words] for row in self.rows(section))
        found = [
            words[len(name)]
            for words in rows
            if tuple(words[: len(name)]) == name and words[len(name) :]
        ]
        return found[-1] if found else ""

    def numbers(
        self, row: Row, skipped: int, required: Sequence[str], optional: Sequence[str] = ()
    ) -> Record:
        """The numbers that follow some words. A star stands for none."""
        given = dict(zip((*required, *optional), row.words[skipped:], strict=False))
        given = {name: word for name, word in given.items() if word != "*" or name in required}
        is_short = len(row.words) < skipped + len(required)
        if is_short or not all(is_numeric(x) and "," not in x for x in given.values()):
            fields = ", ".join([*("id", "node1", "node2")[:skipped], *required, *optional])
            message = f"a row of [{row.section.upper()}] has {fields}, with decimal points"
            raise self.file.error(message + self.file.cut_off(row.line), row.line)
        return {name: float(word.replace("−", "-")) for name, word in given.items()}

    def add_node(self, row: Row, record: Record) -> None:
        if self.nodes.setdefault(self.key(row.words[0]), record) is not record:
            raise self.file.error(
                f"the vertex {row.words[0]!r} is listed more than once; list each once", row.line
            )
        self._names.append(row.words[0])

    def add_link(self, row: Row, record: Record) -> None:
        """Two links may have one id, as a pipe and a pump do in some files."""
        key = self.key(row.words[0])
        self.links[f"{key} {row.line}" if key in self.links else key] = {
            "id": row.words[0],
            "length": 0.0,
            **record,
        }
        self._ends.append(row)

    def about(
        self, section: str, items: Mapping[str, Record], place: int = 0
    ) -> Iterator[tuple[Row, Record]]:
        """The rows of a section, each with the node or link that it names."""
        for row in self.rows(section):
            if row.words[place:] and (record := items.get(self.key(row.words[place]))) is not None:
                yield row, record
            else:
                self.file.warn(
                    f"line {row.line}, in [{section.upper()}], names nothing in the network, and "
                    "was skipped"
                )

    def draft(self, ranks: Sequence[str], ignored: Collection[str]) -> Draft:
        """`ranks` has the types of node whose attributes hold in a contraction, the last most."""
        places = {
            self.key(row.words[0]): self.numbers(row, 1, "xy") for row in self.rows("coordinates")
        }
        bends = defaultdict(list)
        for row in self.rows("vertices"):
            bends[self.key(row.words[0])].append(self.numbers(row, 1, "xy"))
        for row in self.rows("tags"):
            items = {"NODE": self.nodes, "LINK": self.links}.get(row.words[0].upper(), {})
            if len(row.words) > 2:
                items.get(self.key(row.words[1]), {})["tag"] = row.words[2]
        is_lonlat = "DEGREES" in (self.option("backdrop", "UNITS"), self.option("map", "UNITS"))
        ends = [self.key(word) for row in self._ends for word in row.words[1:3]]
        numbers = numbered(ends, list(self.nodes), complete=True)[1]
        curves = None
        if bends and places.keys() >= set(ends):
            paths = [
                [places[ends[2 * k]], *bends[key], places[ends[2 * k + 1]]]
                for k, key in enumerate(self.links)
            ]
            curves = Curves.through([[(x["x"], x["y"]) for x in path] for path in paths])
        self._note_contracted()
        if unread := [
            f"[{x.upper()}]" for x in self._unread if re.fullmatch(r"\w+", x) and x not in ignored
        ]:
            self.file.notes.append(f"these sections were not read: {', '.join(unread)}")
        kinds = [record["type"] for record in self.nodes.values()]
        return Draft(
            as_labels(self._names),
            numbers[0::2],
            numbers[1::2],
            edge_attributes=columns(list(self.links.values())),
            vertex_attributes=columns([x | places.get(key, {}) for key, x in self.nodes.items()]),
            curves=curves,
            crs=WGS84 if is_lonlat else None,
            lines=[row.line for row in self._ends],
            ranks=np.array([ranks.index(kind) + 1 if kind in ranks else 0 for kind in kinds]),
        )

    def _note_contracted(self) -> None:
        links = [x for x in self.links.values() if not x["length"]]
        if links:
            names = ", ".join(f"{x['type']} {x['id']}" for x in links[:20]) + ", ..." * (
                len(links) > 20
            )
            self.file.notes.append(f"these have no length, and so join their ends: {names}")
        if closed := [x["id"] for x in links if x.get("status") == "closed"]:
            self.file.notes.append(
                f"{', '.join(closed)}: closed at the start, and joined all the same"
            )
