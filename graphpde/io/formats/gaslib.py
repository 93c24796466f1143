"""The network files of GasLib (Schmidt and others, 2017)."""

from __future__ import annotations

from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels, is_numeric
from graphpde.io.source import Source
from graphpde.io.xml import xml_tree
from graphpde.topology import Draft
from graphpde.topology.attributes import columns

_METRES = {"km": 1e3, "m": 1.0, "meter": 1.0, "cm": 1e-2, "mm": 1e-3}
_RENAMED = {"geoWGS84Long": "lon", "geoWGS84Lat": "lat"}


def read_gaslib(file: Source) -> Draft:
    """Pipes are edges. Valves, compressors, resistors and short pipes join their ends."""
    root = xml_tree(file)
    nodes, links = root.findall("nodes/*"), root.findall("connections/*")
    if not links:
        raise file.error(
            f"it is XML of the kind <{root.tag}> without <connections>, and no GasLib network"
        )
    units: dict[str, str] = {}
    vertices, edges = ([_record(file, x, units) for x in items] for items in (nodes, links))
    try:
        ids = [str(node.attrib["id"]) for node in nodes]
        ends = [link.attrib[side] for link in links for side in ("from", "to")]
    except KeyError as error:
        raise file.error(f"a node or a connection lacks its {error}") from None
    for link, record in zip(links, edges, strict=True):
        record["id"] = link.get("id")
        record.setdefault("length", None if link.tag == "pipe" else 0.0)
    file.notes.append(
        "units are the file's: " + ", ".join(f"{x} in {unit}" for x, unit in units.items())
    )
    labels, numbers = numbered(ends, ids, complete=True)
    ranks = np.array([{"source": 2, "sink": 1}.get(node.tag, 0) for node in nodes])
    parts = numbers[0::2], numbers[1::2], False, columns(edges), columns(vertices)
    return Draft(as_labels(labels), *parts, ranks=ranks)


def _record(file: Source, item: Element, units: dict[str, str]) -> dict[str, Any]:
    """A quantity is kept in the unit that it first had."""
    texts = {
        _RENAMED.get(x, x): text for x, text in item.attrib.items() if x not in ("id", "from", "to")
    }
    texts |= {child.tag: child.get("value", "") for child in item}
    record: dict[str, Any] = {
        x: float(text) if is_numeric(text) and "," not in text else text
        for x, text in texts.items()
        if text
    }
    for child in item:
        if (unit := child.get("unit")) and (first := units.setdefault(child.tag, unit)) != unit:
            if {unit, first} <= _METRES.keys() and isinstance(record.get(child.tag), float):
                record[child.tag] *= _METRES[unit] / _METRES[first]
            elif (
                note := f"{child.tag} is in {first} at some places, and in {unit} at others"
            ) not in file.notes:
                file.warn(note)
    return {"type": item.tag, **record}
