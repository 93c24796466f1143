"""EPANET's input files for water networks (EPANET 2.2 User Manual, appendix C)."""

from __future__ import annotations

from graphpde.errors import counted
from graphpde.io.formats.sections import Sections
from graphpde.io.source import Source
from graphpde.topology import Draft

#: For each kind of node, the numbers that it must have, and those that it may.
_NODES = {
    "junctions": ((), ("elevation", "demand")),
    "reservoirs": (("elevation",), ()),
    "tanks": (
        ("elevation",),
        ("initial_level", "min_level", "max_level", "tank_diameter", "min_volume"),
    ),
}
_STEMS = (
    *_NODES,
    "pipes",
    "pumps",
    "valves",
    "demands",
    "status",
    "emitters",
    "coordinates",
    "vertices",
    "options",
)
_NO_MEANING = ("title", "labels", "report", "energy", "times")  # for the network
_METRIC = ("LPS", "LPM", "MLD", "CMS", "CMH", "CMD", "SI")
_ROUGHNESS = {"H-W": "Hazen-Williams", "D-W": "Darcy-Weisbach", "C-M": "Chezy-Manning"}


def read_epanet(file: Source) -> Draft:
    """Pipes are edges, closed ones too. Pumps and valves, having no length, join their ends."""
    sections = Sections(file, stems=_STEMS)
    if not sections.has_end and not file.text.endswith("\n"):
        raise file.error(
            "it stops within a line and has no [END], so it is truncated", file.text.count("\n") + 1
        )
    _read_nodes(sections)
    _read_links(sections)
    if not sections.links:
        raise file.error(
            "it has no [PIPES], so it is no EPANET network"
            + ", or is truncated" * (not sections.has_end)
        )
    if not sections.has_end:
        file.warn("it has no [END], so it may be truncated")
    _read_quality(sections)
    flow = sections.option("options", "UNITS") or "GPM"
    units = "metres and diameters in mm" if flow in _METRIC else "feet and diameters in inches"
    file.notes.append(f"lengths are in {units}")
    law = _ROUGHNESS.get(sections.option("options", "HEADLOSS") or "H-W", "unknown")
    file.notes.append(
        f"demands are in {'LPS' if flow == 'SI' else flow}, and the roughness is {law}'s"
    )
    if (factor := sections.option("options", "DEMAND", "MULTIPLIER")) and factor.rstrip(
        "0"
    ) not in ("1", "1."):
        file.notes.append(f"demands are without the demand multiplier {factor}")
    return sections.draft(("tank", "reservoir"), _NO_MEANING)


def _read_nodes(sections: Sections) -> None:
    for name, (required, optional) in _NODES.items():
        for row in sections.rows(name):
            if name == "tanks" and len(row.words) == 3:  # an old way to write a reservoir
                row = row._replace(words=row.words[:2])
            record = {"type": name[:-1], **sections.numbers(row, 1, required, optional)}
            pattern = row.words[1 + len(required) + len(optional) :][: name != "tanks"]
            sections.add_node(row, record | ({"pattern": pattern[0]} if pattern else {}))
    replaced = set()
    for row, node in sections.about("demands", sections.nodes):
        earlier = node["demand"] if row.words[0] in replaced else 0.0
        node["demand"] = earlier + sections.numbers(row, 1, ["demand"])["demand"]
        replaced.add(row.words[0])
    for row, node in sections.about("emitters", sections.nodes):
        node |= sections.numbers(row, 1, ["emitter"])


def _read_links(sections: Sections) -> None:
    for row in sections.rows("pipes"):
        status = (
            row.words.pop().lower() if row.words[-1].upper() in ("OPEN", "CLOSED", "CV") else "open"
        )
        values = sections.numbers(row, 3, ["length"], ("diameter", "roughness", "minor_loss"))
        sections.add_link(row, {"type": "pipe", **values, "status": status})
    for name, optional in (("pumps", ()), ("valves", ("diameter",))):
        for row in sections.rows(name):
            sections.add_link(row, {"type": name[:-1], **sections.numbers(row, 3, (), optional)})
    for row, link in sections.about("status", sections.links):
        if (status := row.words[-1].lower()) in ("open", "closed") and link.get("status") != "cv":
            link["status"] = status
    if closed := sum(
        x["type"] == "pipe" and x["status"] == "closed" for x in sections.links.values()
    ):
        sections.file.notes.append(
            f"the edges include {counted(closed, 'closed pipe')}; see the attribute 'status'"
        )


def _read_quality(sections: Sections) -> None:
    for row, node in sections.about("quality", sections.nodes):
        node |= sections.numbers(row._replace(words=row.words[-2:]), 1, ["quality"])
    for row, node in sections.about("sources", sections.nodes):
        has_type = row.words[1:2] and row.words[1].isalpha()
        node["source_type"] = row.words[1].lower() if has_type else "concen"
        node |= sections.numbers(row, 2 if has_type else 1, ["source_strength"])
    rates: dict[str, float] = {}
    for row in sections.rows("reactions"):
        first, second, *_ = (*(word.lower() for word in row.words), "")
        if first == "global":
            rates |= sections.numbers(row, 2, [second])
        elif first in ("bulk", "wall") and len(row.words) == 3:
            sections.links.get(row.words[1], {}).update(sections.numbers(row, 2, [first]))
    for name, rate in rates.items():
        if rate or any(name in link for link in sections.links.values()):
            for link in sections.links.values():
                link.setdefault(name, rate)
            order = sections.option("reactions", "ORDER", name.upper()) or "1"
            sections.file.notes.append(
                f"the attribute {name!r} is a rate of reaction per day, of order {order}"
            )
