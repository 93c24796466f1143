"""Collect the nodes, links and map of an EPANET or SWMM file, and build a `Draft` of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels
from graphpde.io.formats.sections import (
    NAMES_NOTHING,
    Record,
    SectionRow,
    Sections,
    abridged,
    as_number,
)
from graphpde.topology import Draft
from graphpde.topology.attributes import columns
from graphpde.topology.crs import WGS84
from graphpde.topology.curves import Curves


class PipeNetwork:
    """The attributes of the `nodes` and `links` of a file, in dictionaries keyed by ``key(id)``."""

    def __init__(self, sections: Sections, key: Callable[[str], str] = str) -> None:
        self.sections = sections
        self.key = key
        self.nodes: dict[str, Record] = {}
        self.links: dict[str, Record] = {}
        self._names: list[str] = []
        self._link_rows: list[SectionRow] = []

    def add_node(self, row: SectionRow, record: Record) -> None:
        """Add the node that a row defines."""
        if self.nodes.setdefault(self.key(row.words[0]), record) is not record:
            raise self.sections.file.error(
                f"the vertex {row.words[0]!r} is listed more than once; list each once", row.line
            )
        self._names.append(row.words[0])

    def ends(self, row: SectionRow) -> list[Record]:
        """Return the two nodes that the row of a link names."""
        if len(row.words) < 3:
            raise self.sections.error(row, "lacks a node; write both ends after the link's id")
        for name in row.words[1:3]:
            if self.key(name) not in self.nodes:
                alike = [x for x in self._names if x.upper() == name.upper()]
                cure = f"ids keep their case, so write {alike[0]!r}" if alike else "add that node"
                raise self.sections.error(
                    row, f"ends at {name!r}, which the list of vertices lacks; {cure}"
                )
        return [self.nodes[self.key(name)] for name in row.words[1:3]]

    def add_link(self, row: SectionRow, record: Record) -> None:
        """Add the link that a row defines. A pipe and a pump share an id in some files."""
        self.ends(row)
        key = self.key(row.words[0])
        key = f"{key} {row.line}" if key in self.links else key
        self.links[key] = {"id": row.words[0], "length": 0.0, **record}
        self._link_rows.append(row)

    def about(
        self, section: str, items: Mapping[str, Record]
    ) -> Iterator[tuple[SectionRow, Record]]:
        """Yield the rows of a section, each with the node or link that its first word names."""
        for row in self.sections.rows(section):
            if (record := items.get(self.key(row.words[0]))) is not None:
                yield row, record
            else:
                self.sections.skip(row, NAMES_NOTHING, warn=True)

    def draft(self, ranks: Sequence[str]) -> Draft:
        """Return the network with its map, and add notes on everything that was not read.

        `ranks` lists types of node by increasing priority. When nodes are merged, the vertex takes
        the attributes of the node with the highest priority.
        """
        self._read_tags()
        ends = [self.key(word) for row in self._link_rows for word in row.words[1:3]]
        numbers = numbered(ends, list(self.nodes), complete=True)[1]
        curves = self._read_map(ends)
        units = [self.sections.setting(section, "UNIT") for section in ("backdrop", "map")]
        is_lonlat = any(row and row.keyword(1, ["DEG"]) for row in units)
        self._note_contracted()
        self.sections.note_unread()
        kinds = [record["type"] for record in self.nodes.values()]
        return Draft(
            as_labels(self._names),
            numbers[0::2],
            numbers[1::2],
            edge_attributes=columns(list(self.links.values())),
            vertex_attributes=columns(list(self.nodes.values())),
            curves=curves,
            crs=WGS84 if is_lonlat else None,
            lines=[row.line for row in self._link_rows],
            ranks=np.array([ranks.index(kind) + 1 if kind in ranks else 0 for kind in kinds]),
        )

    def _read_tags(self) -> None:
        kinds = {"NODE": self.nodes, "LINK": self.links}
        for row in self.sections.rows("tags"):
            record = kinds.get(row.keyword(0, kinds), {}).get(self.key(row.word(1)))
            if record is None:
                self.sections.skip(row, NAMES_NOTHING)
            elif row.word(2):
                record["tag"] = row.words[2]

    def _read_map(self, ends: list[str]) -> Curves | None:
        """Give the nodes their coordinates, and return the curves if any link has bends."""
        places = dict(self._points("coordinates", self.nodes))
        for key, (x, y) in places.items():
            self.nodes[key] |= {"x": x, "y": y}
        bends = defaultdict(list)
        for key, point in self._points("vertices", self.links):
            bends[key].append(point)
        if not bends:
            return None
        if not places.keys() >= set(ends):
            self.sections.file.notes.append(
                "the bends in [VERTICES] were not read, since some nodes have no [COORDINATES]"
            )
            return None
        paths = zip(ends[0::2], self.links, ends[1::2], strict=True)
        return Curves.through([[places[a], *bends[key], places[b]] for a, key, b in paths])

    def _points(
        self, section: str, items: Mapping[str, Record]
    ) -> Iterator[tuple[str, tuple[float, float]]]:
        """Yield the keys and points in a section of the map.

        Faulty rows are skipped, since they stop neither EPANET nor SWMM.
        """
        for row in self.sections.rows(section):
            x, y = as_number(row.word(1)), as_number(row.word(2))
            if x is None or y is None:
                if self.sections.file.cut_off(row.line):
                    raise self.sections.error(row, "lacks its x or y")
                self.sections.skip(row, "has no x and y with decimal points", warn=True)
            elif (key := self.key(row.words[0])) in items:
                yield key, (x, y)
            else:
                self.sections.skip(row, NAMES_NOTHING)

    def _note_contracted(self) -> None:
        notes = self.sections.file.notes
        links = [link for link in self.links.values() if not link["length"]]
        if links:
            names = abridged([f"{link['type']} {link['id']}" for link in links])
            notes.append(f"these links have no length, so their two ends were joined: {names}")
        if closed := [link["id"] for link in links if link.get("status") == "closed"]:
            notes.append(
                f"{', '.join(closed)}: closed at the start, but their ends were joined anyway"
            )

    def joins(self) -> list[tuple[Record, str, str]]:
        """Return the links without a length, each with the ids of its two nodes."""
        rows = zip(self.links.values(), self._link_rows, strict=True)
        return [(link, row.words[1], row.words[2]) for link, row in rows if not link["length"]]

    def neighbours(self) -> dict[str, set[str]]:
        """Return the nodes that a link joins to each node."""
        around = defaultdict(set)
        for row in self._link_rows:
            first, second = map(self.key, row.words[1:3])
            around[first].add(second)
            around[second].add(first)
        return around
