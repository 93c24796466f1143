"""EPANET's input files for water networks."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import numpy as np

from graphpde.arrays import offsets
from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels, is_numeric, quoted_words
from graphpde.io.source import Source
from graphpde.topology import Draft
from graphpde.topology.attributes import columns
from graphpde.topology.curves import Curves

#: For each section: the words that start a row, the numbers that must follow, and those that may.
_LAYOUTS = {
    "junctions": (1, (), ("elevation", "demand")),
    "reservoirs": (1, ("elevation",), ()),
    "tanks": (1, ("elevation",), ()),
    "pipes": (3, ("length",), ("diameter", "roughness", "minor_loss")),
    "pumps": (3, (), ()),
    "valves": (3, (), ("diameter",)),
    "coordinates": (1, ("x", "y"), ()),
    "vertices": (1, ("x", "y"), ()),
}
_Row = tuple[list[str], dict[str, Any], int]


def read_epanet(file: Source) -> Draft:
    """Pipes are edges, closed ones too. Pumps and valves, having no length, join their ends."""
    sections = _sections(file)
    nodes = [
        (words[0], {"type": name[:-1], **values})
        for name in ("junctions", "reservoirs", "tanks")
        for words, values, _ in sections[name]
    ]
    links = [
        (words, {"id": words[0], "type": name[:-1], "length": 0.0, **values}, line)
        for name in ("pipes", "pumps", "valves")
        for words, values, line in sections[name]
    ]
    if not links:
        raise file.error("it has no [PIPES]; it is truncated, or no EPANET file")
    ends = [label for words, _, _ in links for label in words[1:3]]
    names, numbers = numbered(ends, [name for name, _ in nodes], complete=True)
    places = {words[0]: values for words, values, _ in sections["coordinates"]}
    records = [record | places.get(name, {}) for name, record in nodes]

    curves = None
    if sections["vertices"] and places.keys() >= set(ends):
        bends = defaultdict(list)
        for words, point, _ in sections["vertices"]:
            bends[words[0]].append(point)
        paths = [[places[words[1]], *bends[words[0]], places[words[2]]] for words, _, _ in links]
        points = np.array([(point["x"], point["y"]) for path in paths for point in path])
        curves = Curves(points, offsets(np.array([len(path) for path in paths])))
    metric = re.search(r"^\s*units\s+(LPS|LPM|MLD|CMS|CMH|CMD)\b", file.text, re.I | re.M)
    units = "metres and diameters in mm" if metric else "feet and diameters in inches"
    file.notes.append(f"lengths are in {units}")
    return Draft(
        as_labels(names),
        numbers[0::2],
        numbers[1::2],
        edge_attributes=columns([record for _, record, _ in links]),
        vertex_attributes=columns(records),
        curves=curves,
        lines=[line for _, _, line in links],
    )


def _sections(file: Source) -> dict[str, list[_Row]]:
    sections: dict[str, list[_Row]] = {name: [] for name in _LAYOUTS}
    section = ""
    for number, line in enumerate(file.text.split("\n"), 1):
        words = quoted_words(line.partition(";")[0])
        if words and words[0].startswith("["):
            if (section := words[0].strip("[]").lower()) == "end":
                return sections
        elif words and section in _LAYOUTS:
            count, required, optional = _LAYOUTS[section]
            if section == "pipes" and words[-1].upper() in ("OPEN", "CLOSED", "CV"):
                values: dict[str, Any] = {"status": words.pop().lower()}
            else:
                values = {"status": "open"} if section == "pipes" else {}
            given = dict(zip((*required, *optional), words[count:], strict=False))
            if len(words) < count + len(required) or not all(
                is_numeric(x) and "," not in x for x in given.values()
            ):
                fields = ", ".join([*("id", "node1", "node2")[:count], *required, *optional])
                raise file.error(
                    f"a row of [{section.upper()}] has {fields}, with decimal points", number
                )
            sections[section].append(
                (words, {k: float(x) for k, x in given.items()} | values, number)
            )
    if not file.text.endswith("\n"):
        raise file.error("it stops within a line and has no [END], so it is truncated", number)
    if sections["pipes"]:
        file.warn("it has no [END], so it may be truncated")
    return sections
