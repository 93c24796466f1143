"""The network files of GasLib (Schmidt and others, 2017)."""

from __future__ import annotations

from collections import defaultdict
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels
from graphpde.io.formats.sections import abridged, as_number
from graphpde.io.source import Source
from graphpde.io.xml import xml_tree
from graphpde.topology import Draft
from graphpde.topology.attributes import columns

#: For lengths, pressures, temperatures and flows, the factor and offset that take a unit to SI.
_SCALES: tuple[dict[str, tuple[float, float]], ...] = (
    {"km": (1e3, 0), "m": (1, 0), "meter": (1, 0), "cm": (1e-2, 0), "mm": (1e-3, 0)},
    {"Pa": (1, 0), "bar": (1e5, 0), "barg": (1e5, 101_325)},
    {"K": (1, 0), "Celsius": (1, 273.15), "Fahrenheit": (5 / 9, 273.15 - 32 * 5 / 9)},
    {"m_cube_per_s": (1, 0), "m_cube_per_hour": (1 / 3600, 0), "1000m_cube_per_hour": (1 / 3.6, 0)},
)
_RENAMED = {"geoWGS84Long": "lon", "geoWGS84Lat": "lat"}
_TEXTS = ("alias", "name", "fuelGasVertex")
_PRESSURE_DIFFERENCES = ("pressureLoss", "pressureDifferential")


def read_gaslib(file: Source) -> Draft:
    """Read a gas network. Pipes become edges; the two ends of other connections are merged."""
    root = xml_tree(file)
    nodes, links = root.findall("nodes/*"), root.findall("connections/*")
    if not links:
        raise file.error(
            f"it is XML of the kind <{root.tag}> without <connections>, and no GasLib network"
        )
    try:
        ids = [str(node.attrib["id"]) for node in nodes]
        ends = [link.attrib[side] for link in links for side in ("from", "to")]
    except KeyError as error:
        raise file.error(f"a node or a connection lacks its {error}") from None
    vertices, edges = list(map(_record, nodes)), list(map(_record, links))
    _unify_units(file, nodes + links, vertices + edges)
    for link, record in zip(links, edges, strict=True):
        record["id"] = link.get("id")
        record.setdefault("length", None if link.tag == "pipe" else 0.0)
    unread = [x for x in root if x.tag not in ("information", "nodes", "connections")]
    unread += [child for item in nodes + links for child in item if not child.get("value")]
    if unread:
        tags = dict.fromkeys(f"<{element.tag}>" for element in unread)
        file.notes.append(f"these elements were not read: {abridged(tags)}")
    labels, numbers = numbered(ends, ids, complete=True)
    ranks = np.array([{"source": 2, "sink": 1}.get(node.tag, 0) for node in nodes])
    parts = numbers[0::2], numbers[1::2], False, columns(edges), columns(vertices)
    return Draft(as_labels(labels), *parts, ranks=ranks)


def _record(item: Element) -> dict[str, Any]:
    """Return the attributes and quantities of a node or connection. Names stay text."""
    texts = {
        _RENAMED.get(x, x): text for x, text in item.attrib.items() if x not in ("id", "from", "to")
    }
    texts |= {child.tag: child.get("value", "") for child in item}
    record: dict[str, Any] = {"type": item.tag}
    for name, text in texts.items():
        if text:
            number = None if name in _TEXTS else as_number(text.strip())
            record[name] = text if number is None else number
    return record


def _unify_units(file: Source, items: list[Element], records: list[dict[str, Any]]) -> None:
    """Convert each quantity to the first unit that the file gives it, and note the units."""
    quantities = defaultdict(list)
    for item, record in zip(items, records, strict=True):
        for name, unit in {child.tag: child.get("unit") for child in item}.items():
            if isinstance(record.get(name), float):
                quantities[name].append((record, unit))
    units = []
    for name, places in quantities.items():
        if not (first := next((unit for _, unit in places if unit), None)):
            continue
        units.append(f"{name} in {first}")
        scales = next((scales for scales in _SCALES if first in scales), {})
        unconverted = {}
        for record, unit in places:
            if unit != first and unit in scales:
                (factor, offset), (first_factor, first_offset) = scales[unit], scales[first]
                shift = 0 if name.startswith(_PRESSURE_DIFFERENCES) else offset - first_offset
                record[name] = record[name] * (factor / first_factor) + shift / first_factor
            elif unit != first:
                unconverted[unit] = f"in {unit}" if unit else "without a unit"
        if unconverted:
            file.warn(
                f"{name} is in {first} at some places, and {abridged(unconverted.values())} at "
                "others, where it was not converted; give it one unit"
            )
    file.notes.append(
        f"units are the file's: {', '.join(units)}" if units else "the file names no units"
    )
