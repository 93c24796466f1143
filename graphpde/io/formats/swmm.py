"""SWMM's input files for sewers (Rossman and Simon, SWMM 5.2 User's Manual, appendix D)."""

from __future__ import annotations

from graphpde.io.formats.pipe_network import PipeNetwork
from graphpde.io.formats.sections import Record, SectionRow, Sections, abridged
from graphpde.io.formats.swmm_shapes import read_cross_sections
from graphpde.io.source import Source
from graphpde.topology import Draft

_REGULATORS = ("pumps", "orifices", "weirs", "outlets")
_STEMS = {"junc": "junctions", "xsect": "xsections", "pollut": "pollutants"} | {
    name.removesuffix("s"): name
    for name in (
        *("title", "options", "outfalls", "dividers", "storage", "conduits", *_REGULATORS, "dwf"),
        *("coordinates", "vertices", "tags", "map", "backdrop"),
    )
}
_US_FLOWS = ("CFS", "GPM", "MGD")
_METRIC_FLOWS = ("CMS", "LPS", "MLD")
_DEPTHS = ("max_depth", "initial_depth", "surcharge_depth", "ponded_area")
#: For each type of divider, the number of words between that type and the depths.
_DIVIDERS = {"OVERFLOW": 0, "CUTOFF": 1, "TABULAR": 1, "WEIR": 3}
_OFFSETS = ("inlet_offset", "outlet_offset")
_FLOWS = ("initial_flow", "max_flow")
#: What is left out of the sections that are read in part.
_LEFT_OUT = {
    "outfalls": "the boundary conditions of the outfalls",
    "dividers": "the diversion rules of the dividers",
    "storage": "the shapes, surcharge depths and losses of the storage units",
} | {name: f"the settings of the {name}" for name in _REGULATORS}


def read_swmm(file: Source) -> Draft:
    """Read a sewer network. Conduits become edges; the two ends of other links are merged."""
    sections = Sections(file, _STEMS)
    if not sections.peek("conduits"):
        raise file.error("it is a SWMM file without [CONDUITS], so it has no network")
    flow = sections.option("FLOW_UNITS", _US_FLOWS + _METRIC_FLOWS)
    is_metric = flow in _METRIC_FLOWS
    unit = "metres" if is_metric else "feet"
    file.notes.append(
        f"lengths and cross-sections are in {unit}, and dry-weather inflows in {flow}"
    )
    network = PipeNetwork(sections, key=str.upper)
    for name in ("junctions", "outfalls", "dividers", "storage"):
        for row in sections.rows(name):
            network.add_node(row, _node(sections, row))
    if any(node.get("max_depth") == 0 for node in network.nodes.values() if "ponded_area" in node):
        file.notes.append("a 'max_depth' of 0 stands for the top of the highest link at that node")
    _read_conduits(network)
    for name in _REGULATORS:
        for row in sections.rows(name):
            network.add_link(row, {"type": name[:-1]})
    read_cross_sections(network, is_metric)
    _read_dry_weather_flows(network)
    if left_out := [words for name, words in _LEFT_OUT.items() if sections.peek(name)]:
        file.notes.append(f"these were not read: {'; '.join(left_out)}")
    return network.draft(("divider", "storage", "outfall"))


def _node(sections: Sections, row: SectionRow) -> Record:
    """Return the attributes of a junction, outfall, divider or storage unit."""
    record = {"type": row.section.removesuffix("s"), **sections.numbers(row, 1, ["elevation"])}
    names = {"outfalls": (), "storage": _DEPTHS[:2]}.get(row.section, _DEPTHS)
    start = 2
    if row.section == "dividers":
        kind = sections.choice(row, 3, "the type", _DIVIDERS) if row.word(3) else "OVERFLOW"
        start = 4 + _DIVIDERS[kind]
    return record | dict.fromkeys(names, 0.0) | sections.numbers(row, start, (), names)


def _read_conduits(network: PipeNetwork) -> None:
    """Add the conduits, with their offsets as heights above the inverts of their nodes."""
    sections = network.sections
    are_elevations = sections.option("LINK_OFFSETS", ("DEPTH", "ELEVATION")) == "ELEVATION"
    raised = {}
    for row in sections.rows("conduits"):
        numbers = sections.numbers(row, 3, ["length"], ("roughness", *_OFFSETS, *_FLOWS))
        for name, node in zip(_OFFSETS, network.ends(row), strict=True):
            invert: float = node["elevation"] if are_elevations else 0.0
            # The rounding takes off the error of the subtraction, as in 10.3 - 10.
            offset = round(numbers.get(name, invert) - invert, 10)
            numbers[name] = max(offset, 0.0)
            if offset < 0:
                raised[row.line] = row.words[0]
        flows = {name: numbers.pop(name, 0.0) for name in _FLOWS}
        network.add_link(row, {"type": "conduit", **numbers, **flows})
    if are_elevations:
        sections.file.notes.append(
            "the file gives offsets as elevations, and they were turned into heights above the "
            "inverts of their nodes"
        )
    if raised:
        sections.file.notes.append(
            "these conduits end below the invert of a node, so that offset is 0, as in SWMM: "
            + abridged(raised.values())
        )


def _read_dry_weather_flows(network: PipeNetwork) -> None:
    sections = network.sections
    pollutants = {row.words[0].upper() for row in sections.peek("pollutants")}
    has_patterns = False
    for row, node in network.about("dwf", network.nodes):
        if row.keyword(1, ["FLOW"]) and row.words[1].upper() not in pollutants:
            node["inflow"] = sections.number(row, 2, "inflow")
            has_patterns |= any(row.words[3:])
        else:
            sections.skip(row, "is about a pollutant" if row.word(1) else "has no constituent")
    if has_patterns:
        sections.file.notes.append("the inflows are averages, without their patterns in [DWF]")
