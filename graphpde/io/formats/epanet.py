"""EPANET's input files for water networks (EPANET 2.2 User Manual, appendix C)."""

from __future__ import annotations

from collections import defaultdict

from graphpde.io.foreign import refuse_epanet_binary
from graphpde.io.formats.epanet_quality import read_quality
from graphpde.io.formats.epanet_ranges import Assignment, assign
from graphpde.io.formats.pipe_network import PipeNetwork
from graphpde.io.formats.sections import (
    NAMES_NOTHING,
    Record,
    SectionRow,
    Sections,
    abridged,
    as_number,
)
from graphpde.io.source import Source
from graphpde.support.errors import counted
from graphpde.topology import Draft

_SECTIONS = (
    *("title", "junctions", "reservoirs", "tanks", "pipes", "pumps", "valves", "demands", "status"),
    *("emitters", "patterns", "quality", "sources", "reactions", "mixing", "options"),
    *("coordinates", "vertices", "tags", "backdrop"),
)
_US_FLOWS = ("GPM", "CFS", "MGD", "IMGD", "AFD")
_METRIC_FLOWS = ("LPS", "LPM", "MLD", "CMS", "CMH", "CMD", "SI")
_FORMULAS = {"H-W": "Hazen-Williams", "D-W": "Darcy-Weisbach", "C-M": "Chezy-Manning"}
_TANK_NUMBERS = ("initial_level", "min_level", "max_level", "tank_diameter", "min_volume")
_PIPE_STATES = ("open", "closed", "cv")


def read_epanet(file: Source) -> Draft:
    """Read a water network. Pipes become edges; the two ends of a pump or valve are merged."""
    refuse_epanet_binary(file)
    sections = Sections(file, {name[:4]: name for name in _SECTIONS})
    _check_complete(sections)
    flow = sections.option("UNIT", _US_FLOWS + _METRIC_FLOWS)
    is_metric = flow in _METRIC_FLOWS
    flow = "LPS" if flow == "SI" else flow
    formula = _headloss_formula(sections)
    network = PipeNetwork(sections)
    _read_nodes(network)
    _note_units(network, flow, formula, is_metric)
    _read_links(network)
    _read_status(network)
    _read_demands(network)
    _read_emitters(network, flow, is_metric)
    read_quality(network, formula, is_metric)
    if not sections.has_end:
        file.warn("it has no [END], so it may be truncated")
    _warn_of_mixing(network)
    return network.draft(("tank", "reservoir"))


def _warn_of_mixing(network: PipeNetwork) -> None:
    """Warn of the pumps and valves whose joined ends mix water that really stays apart.

    Joining is harmless if one end is a junction that only feeds the link, or is only fed by it.
    """
    around = network.neighbours()
    tanks, zones = [], []
    for link, *ends in network.joins():
        nodes = [network.nodes[x] for x in ends]
        if any(
            node["type"] == "junction"
            and not node["demand"]
            and len(around[own] - around[other]) <= 2
            for node, own, other in zip(nodes, ends, ends[::-1], strict=True)
        ):
            continue
        name = f"{link['type']} {link['id']}"
        stores = [
            f"{x['type']} {y}" for x, y in zip(nodes, ends, strict=True) if x["type"] != "junction"
        ]
        if any(node["type"] == "tank" for node in nodes):
            tanks.append(f"{name} ({' and '.join(stores)})")
        elif not stores:
            zones.append(name)
    effects = [f"mixes a tank with the water that passes it, at {abridged(tanks)}"] * bool(tanks)
    effects += [f"mixes the water of two zones, at {abridged(zones)}"] * bool(zones)
    if effects:
        network.sections.file.warn(
            f"joining the two ends of a pump or valve {', and '.join(effects)}; for water quality, "
            "use gp.hydraulics, which keeps the ends apart"
        )


def _check_complete(sections: Sections) -> None:
    """Refuse a file without links, or one that stops short within the row of a pipe."""
    file = sections.file
    if not any(map(sections.peek, ("pipes", "pumps", "valves"))):
        raise file.error(
            "it has no [PIPES], so it is not an EPANET network"
            + ", or is truncated" * (not sections.has_end)
        )
    pipes = sections.peek("pipes")
    if pipes and file.cut_off(pipes[-1].line):
        usual = max(6, *(min(len(row.words), 8) for row in pipes))
        if len(pipes[-1].words) < usual:
            raise file.error(
                "it stops within the row of a pipe, so it is truncated; if it is whole, end it "
                "with [END]",
                pipes[-1].line,
            )


def _headloss_formula(sections: Sections) -> str:
    """Return the keyword of the formula that gives the roughness its meaning, if it is known."""
    row = sections.setting("options", "HEADL")
    if row and not row.keyword(1, _FORMULAS):
        sections.skip(row, f"names none of the formulas {', '.join(_FORMULAS)}", warn=True)
    return row.keyword(1, _FORMULAS) if row else "H-W"


def _note_units(network: PipeNetwork, flow: str, formula: str, is_metric: bool) -> None:
    notes = network.sections.file.notes
    length, diameter = ("metres", "mm") if is_metric else ("feet", "inches")
    notes.append(f"lengths are in {length} and diameters in {diameter}")
    roughness = f"{_FORMULAS[formula]}'s" if formula else "of an unknown formula"
    if formula == "D-W":
        roughness += ", in mm" if is_metric else ", in thousandths of a foot"
    notes.append(f"demands are in {flow}, and the roughness is {roughness}")
    if any("tank_diameter" in node for node in network.nodes.values()):
        notes.append(f"the levels and diameters of tanks are in {length}")
    if shaped := [key for key, node in network.nodes.items() if "volume_curve" in node]:
        notes.append(
            "these tanks have the shape of their 'volume_curve', whatever their 'tank_diameter' "
            f"and 'min_volume': {abridged(shaped)}"
        )


def _read_nodes(network: PipeNetwork) -> None:
    sections = network.sections
    for row in sections.rows("junctions"):
        numbers = sections.numbers(row, 1, (), ("elevation", "demand"))
        network.add_node(row, {"type": "junction", "elevation": 0.0, "demand": 0.0} | numbers)
    for row in (*sections.rows("reservoirs"), *sections.rows("tanks")):
        network.add_node(row, _tank_or_reservoir(sections, row))


def _tank_or_reservoir(sections: Sections, row: SectionRow) -> Record:
    """Return the attributes of a tank or a reservoir, told apart by the length of the row."""
    if len(row.words) <= (3 if row.section == "tanks" else 5):
        pattern = {"pattern": row.words[2]} if row.word(2) else {}
        return {"type": "reservoir", **sections.numbers(row, 1, ["elevation"]), **pattern}
    record = {"type": "tank", **sections.numbers(row, 1, ["elevation"], _TANK_NUMBERS)}
    record.setdefault("min_volume", 0.0)
    if record.get("tank_diameter") == 0:  # EPANET keeps the level of such a tank fixed
        record["type"] = "reservoir"
    if row.word(7) not in ("", "*"):
        record["volume_curve"] = row.words[7]
    if row.word(8):
        record["overflow"] = sections.choice(row, 8, "the overflow", ("YES", "NO")) == "YES"
    return record


def _read_links(network: PipeNetwork) -> None:
    sections = network.sections
    for row in sections.rows("pipes"):
        status = "open"
        if len(row.words) > 7:
            status = sections.choice(row, 7, "the status", _PIPE_STATES)
        elif len(row.words) > 4 and (keyword := row.keyword(len(row.words) - 1, _PIPE_STATES)):
            status, row = keyword, row._replace(words=row.words[:-1])
        numbers = sections.numbers(row, 3, ["length"], ("diameter", "roughness", "minor_loss"))
        numbers.setdefault("minor_loss", 0.0)
        network.add_link(row, {"type": "pipe", **numbers, "status": status})
    for row in sections.rows("pumps"):
        speeds = [row.word(k + 1) for k in range(3, len(row.words), 2) if row.keyword(k, ["SPEE"])]
        status = "closed" if speeds and as_number(speeds[-1]) == 0 else "open"
        network.add_link(row, {"type": "pump", "status": status})
    for row in sections.rows("valves"):
        network.add_link(row, {"type": "valve", **sections.numbers(row, 3, (), ["diameter"])})
    if kinds := [section for section in ("pumps", "valves") if sections.peek(section)]:
        sections.file.notes.append(f"the settings of the {' and '.join(kinds)} were not read")


def _read_status(network: PipeNetwork) -> None:
    """Apply [STATUS], where a number is the speed of a pump or the setting of a valve."""
    sections = network.sections
    links: dict[str, dict[str, Record]] = defaultdict(dict)
    for key, link in network.links.items():
        links["cv" if link.get("status") == "cv" else link["type"]][key] = link
    given: dict[str, list[Assignment]] = defaultdict(list)
    for row in sections.rows("status"):
        place = max(len(row.words) - 1, 1)
        ids = row.words[: min(place, 2)]
        if len(ids) == 1 and ids[0] not in network.links:
            sections.skip(row, NAMES_NOTHING, warn=True)
        elif len(ids) == 1 and ids[0] in links["cv"]:
            sections.skip(row, "names a check valve, whose status cannot be set")
        elif (number := as_number(row.word(place))) is not None:
            given["pump"].append(Assignment(row, ids, "open" if number else "closed"))
            given["valve"].append(Assignment(row, ids, "active"))
        else:
            status = sections.choice(row, place, "the status", ("open", "closed", "active"))
            for kind in ("valve",) if status == "active" else ("pipe", "pump", "valve"):
                given[kind].append(Assignment(row, ids, status))
    applied: set[int] = set()
    for kind, assignments in given.items():
        applied |= assign(links[kind], "status", assignments)
    for row, _, _ in given["valve"]:  # every row that was understood may apply to a valve
        if row.line not in applied:
            sections.skip(row, "sets the status of no link")
    if closed := sum(link["status"] == "closed" for link in links["pipe"].values()):
        sections.file.notes.append(
            f"the edges include {counted(closed, 'closed pipe')}; see the attribute 'status'"
        )


def _read_demands(network: PipeNetwork) -> None:
    """Give each junction the sum of its demands, and their pattern if they have only one."""
    sections = network.sections
    multiplier = sections.setting("options", "DEMA", "", unless="MODEL")
    categories: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for row in sections.rows("demands"):
        if row.words[0] in network.nodes:
            if _is_junction(network, row):
                categories[row.words[0]].append((sections.number(row, 1, "demand"), row.word(2)))
        elif not row.keyword(0, ["MULT"]):
            sections.skip(row, NAMES_NOTHING, warn=True)
        elif not multiplier or multiplier.line < row.line:  # the older form, MULTIPLY 1.5
            multiplier = row._replace(words=["DEMAND", *row.words])
    default = _default_pattern(sections)
    mixed = []
    for row in sections.rows("junctions"):
        node = network.nodes[row.words[0]]
        demands = categories.get(row.words[0], [(node["demand"], row.word(3))])
        node["demand"] = sum(demand for demand, _ in demands)
        patterns = {name or default for _, name in [x for x in demands if x[0]] or demands[:1]}
        if len(patterns) > 1:
            mixed.append(row.words[0])
        elif pattern := patterns.pop():
            node["pattern"] = pattern
    if mixed:
        sections.file.notes.append(
            "these junctions have demands with several patterns, so their 'demand' is the sum and "
            f"they have no 'pattern': {abridged(mixed)}"
        )
    if multiplier and sections.number(multiplier, 2, "demand multiplier") != 1:
        sections.file.notes.append(
            f"demands are without the demand multiplier {multiplier.words[2]}"
        )


def _default_pattern(sections: Sections) -> str:
    """Return the pattern of the demands that name none, or an empty string if they are constant."""
    row = sections.setting("options", "PATT")
    name = row.words[1] if row else "1"
    return name if any(row.words[0] == name for row in sections.peek("patterns")) else ""


def _read_emitters(network: PipeNetwork, flow: str, is_metric: bool) -> None:
    sections = network.sections
    for row, node in network.about("emitters", network.nodes):
        if _is_junction(network, row):
            node["emitter"] = sections.number(row, 1, "emitter coefficient")
    if any("emitter" in node for node in network.nodes.values()):
        pressure = "metres" if is_metric else "psi"
        if is_metric and (unit := sections.setting("options", "PRES", unless="EXP")):
            pressure = "kPa" if unit.keyword(1, ["KPA"]) else pressure
        exponent = sections.setting("options", "EMIT", "EXP")
        sections.file.notes.append(
            f"an emitter's flow in {flow} is the attribute 'emitter' times the pressure in "
            f"{pressure} to the power {exponent.words[2] if exponent else 0.5}"
        )


def _is_junction(network: PipeNetwork, row: SectionRow) -> bool:
    """Return whether a row names a junction, and record it as skipped if not."""
    if network.nodes[row.words[0]]["type"] == "junction":
        return True
    network.sections.skip(row, "names a tank or reservoir, for which EPANET ignores it")
    return False
