"""SWMM's input files for sewers (Rossman and Simon, SWMM 5.2 User's Manual, appendix D)."""

from __future__ import annotations

from graphpde.io.formats.sections import Sections
from graphpde.io.source import Source
from graphpde.topology import Draft

_NODES = {"junctions": ("max_depth",), "outfalls": (), "dividers": (), "storage": ("max_depth",)}
_NO_MEANING = ("title", "labels", "report", "files", "polygons", "symbols", "profiles")
_CIRCULAR = ("circular", "force_main", "filled_circular")


def read_swmm(file: Source) -> Draft:
    """Conduits are edges. Pumps, orifices, weirs and outlets join their ends. Ids have no case."""
    sections = Sections(file, key=str.upper)
    for name, optional in _NODES.items():
        for row in sections.rows(name):
            values = sections.numbers(row, 1, ["elevation"], optional)
            sections.add_node(row, {"type": name.removesuffix("s"), **values})
    for row in sections.rows("conduits"):
        values = sections.numbers(
            row, 3, ["length"], ("roughness", "inlet_offset", "outlet_offset")
        )
        sections.add_link(row, {"type": "conduit", **values})
    if not sections.links:
        raise file.error("it is a SWMM file without [CONDUITS], so it has no network")
    for name in ("pumps", "orifices", "weirs", "outlets"):
        for row in sections.rows(name):
            sections.add_link(row, {"type": name[:-1], **sections.numbers(row, 3, ())})
    for row, link in sections.about("xsections", sections.links):
        link["shape"] = shape = "".join(row.words[1:2]).lower()
        if shape not in ("irregular", "street"):
            link |= sections.numbers(row, 2, ["height"], () if shape == "custom" else ["width"])
            link |= sections.numbers(row, 6, (), ["barrels"]) if row.words[6:] else {}
            link |= (
                {"diameter": link["height"], "width": link["height"]} if shape in _CIRCULAR else {}
            )
    for row, node in sections.about("dwf", sections.nodes):
        if "".join(row.words[1:2]).upper() == "FLOW":
            node |= sections.numbers(row, 2, ["inflow"])
    flow = sections.option("options", "FLOW_UNITS") or "CFS"
    unit = "metres" if flow in ("CMS", "LPS", "MLD") else "feet"
    file.notes.append(
        f"lengths and cross-sections are in {unit}, and dry-weather inflows in {flow}"
    )
    return sections.draft(("divider", "storage", "outfall"), _NO_MEANING)
