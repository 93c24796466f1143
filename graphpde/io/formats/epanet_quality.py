"""Water quality in EPANET's input files: initial values, sources, mixing and reactions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from graphpde.io.formats.epanet_ranges import Assignment, assign
from graphpde.io.formats.pipe_network import PipeNetwork
from graphpde.io.formats.sections import NAMES_NOTHING, Record, Sections, as_number

_SOURCES = ("concen", "mass", "setpoint", "flowpaced")
_MIXING_MODELS = ("mixed", "2comp", "fifo", "lifo")
_RATES = ("bulk", "wall", "tank")
#: The settings in [REACTIONS] that hold for the whole network, by their shortest keywords.
_SETTINGS = {
    ("glob", "bulk"): "global bulk coefficient",
    ("glob", "wall"): "global wall coefficient",
    ("order", "bulk"): "bulk order",
    ("order", "wall"): "wall order",
    ("order", "tank"): "tank order",
    ("roug", ""): "roughness correlation",
    ("limit", ""): "limiting potential",
}


def read_quality(network: PipeNetwork, formula: str, is_metric: bool) -> None:
    """Add the attributes of water quality. `formula` is the keyword of the headloss formula."""
    tanks = {key: node for key, node in network.nodes.items() if node["type"] == "tank"}
    _read_initial_quality(network)
    _read_sources(network)
    _note_quality_units(network)
    _read_mixing(network, tanks)
    _read_reactions(network, tanks, formula, is_metric)


def _read_initial_quality(network: PipeNetwork) -> None:
    sections = network.sections
    assignments = []
    for row in sections.rows("quality"):
        place = min(len(row.words) - 1, 2)
        if not place:
            sections.skip(row, "has no value", warn=True)
        elif place == 1 and row.words[0] not in network.nodes:
            sections.skip(row, NAMES_NOTHING, warn=True)
        else:
            quality = sections.number(row, place, "quality")
            assignments.append(Assignment(row, row.words[:place], quality))
    if _assign_or_skip(sections, network.nodes, "quality", assignments, "node"):
        for node in network.nodes.values():
            node.setdefault("quality", 0.0)


def _read_sources(network: PipeNetwork) -> None:
    sections = network.sections
    for row, node in network.about("sources", network.nodes):
        has_type = as_number(row.word(1)) is None
        kind = sections.choice(row, 1, "the type", _SOURCES) if has_type else "concen"
        node["source_type"] = kind
        node["source_strength"] = sections.number(row, 1 + has_type, "strength")
        node.pop("source_pattern", None)  # a later source replaces an earlier one
        if (pattern := row.word(2 + has_type)) not in ("", "*"):
            node["source_pattern"] = pattern


def _note_quality_units(network: PipeNetwork) -> None:
    nodes = network.nodes.values()
    if not any("quality" in node or "source_type" in node for node in nodes):
        return
    note = "the water quality is a concentration in mg/L"
    if row := network.sections.setting("options", "QUAL"):
        note = {
            "NONE": "the file asks for no analysis of water quality, and gives it no unit",
            "AGE": "the water quality is the age in hours",
            "TRACE": f"the water quality is the percentage that comes from node {row.word(2)}",
            "": f"the water quality is {row.words[1]} in {row.word(2) or 'mg/L'}",
        }[row.keyword(1, ("NONE", "AGE", "TRACE"))]
    if any(node.get("source_type") == "mass" for node in nodes):
        note += "; the strength of a mass source is a mass per minute"
    network.sections.file.notes.append(note)


def _read_mixing(network: PipeNetwork, tanks: Mapping[str, Record]) -> None:
    sections = network.sections
    for row, node in network.about("mixing", network.nodes):
        if node["type"] == "tank" and (model := row.keyword(1, _MIXING_MODELS)):
            numbers = sections.numbers(row, 2, (), ["fraction"]) if model == "2comp" else {}
            node |= {"mixing": model, "mixing_fraction": numbers.get("fraction") or 1.0}
        else:
            sections.skip(row, "names no tank with a known mixing model")
    if any("mixing" in tank for tank in tanks.values()):
        for tank in tanks.values():
            tank.setdefault("mixing", "mixed")
            tank.setdefault("mixing_fraction", 1.0)


def _read_reactions(
    network: PipeNetwork, tanks: Mapping[str, Record], formula: str, is_metric: bool
) -> None:
    """Give every pipe and tank its own reaction rate or the global one, if there are reactions."""
    sections, notes = network.sections, network.sections.file.notes
    settings, own = _reaction_rows(sections)
    pipes = {key: link for key, link in network.links.items() if link["type"] == "pipe"}
    bulk = settings.get("global bulk coefficient", 0.0)
    for rate, name, kind, items in (
        ("bulk", "bulk", "pipe", pipes),
        ("tank", "tank_bulk", "tank", tanks),
    ):
        if _assign_or_skip(sections, items, name, own[rate], kind) or (bulk and items):
            for item in items.values():
                item.setdefault(name, bulk)
            notes.append(_bulk_note(name, settings.get(f"{rate} order", 1.0)))
    wall = settings.get("global wall coefficient", 0.0)
    factor = settings.get("roughness correlation", 0.0)
    if _assign_or_skip(sections, pipes, "wall", own["wall"], "pipe") or wall or factor:
        for pipe in pipes.values():
            pipe.setdefault("wall", _correlated_rate(pipe, factor, formula) if factor else wall)
        notes.append(_wall_note(settings.get("wall order", 1.0), factor, is_metric))
    for name in ("bulk", "wall"):
        if any(name in pipe for pipe in pipes.values()):
            for link in network.links.values():  # nothing reacts in a pump or a valve
                link.setdefault(name, 0.0)
    if limit := settings.get("limiting potential"):
        notes.append(
            f"bulk reactions stop at the limiting potential {limit:g}, which no attribute has"
        )


def _reaction_rows(sections: Sections) -> tuple[dict[str, float], dict[str, list[Assignment]]]:
    """Return the settings in [REACTIONS], and the rates that it gives to pipes and tanks."""
    settings = {}
    own = defaultdict(list)
    for row in sections.rows("reactions"):
        last = len(row.words) - 1
        names = [
            name
            for (first, second), name in _SETTINGS.items()
            if row.keyword(0, [first]) and row.keyword(1, [second]) == second
        ]
        if last < 2:
            sections.skip(row, "has fewer than three words", warn=True)
        elif names:
            settings[names[0]] = sections.number(row, last, names[0])
        elif rate := row.keyword(0, _RATES):
            coefficient = sections.number(row, last, f"{rate} coefficient")
            own[rate].append(Assignment(row, row.words[1 : min(last, 3)], coefficient))
        else:
            sections.skip(row, "has no keyword of that section", warn=True)
    return settings, own


def _correlated_rate(pipe: Record, factor: float, formula: str) -> float | None:
    """Return the wall coefficient that follows from a pipe's roughness, or None if none does."""
    roughness: float = pipe.get("roughness", 0.0)
    diameter: float = pipe.get("diameter", 0.0)
    if roughness <= 0:
        return None
    if formula == "D-W" and diameter > 0:  # EPANET divides the two without matching their units
        logarithm = abs(math.log(roughness) - math.log(diameter))
        return factor / logarithm if logarithm else None
    return {"H-W": factor / roughness, "C-M": factor * roughness}.get(formula)


def _bulk_note(name: str, order: float) -> str:
    note = f"the attribute {name!r} is a rate of reaction per day, of order {order:g}"
    if order < 0:
        return f"{note}, which stands for Michaelis-Menten kinetics"
    return note if order == 1 else f"{note}, so its unit is concentration^{1 - order:g} per day"


def _wall_note(order: float, factor: float, is_metric: bool) -> str:
    speed, area = ("metres", "square metre") if is_metric else ("feet", "square foot")
    unit = speed if order else f"mass per {area}"
    note = f"the attribute 'wall' is a coefficient of order {order:g}, in {unit} per day"
    if factor:
        note += f"; where a pipe has none, it follows from the roughness correlation {factor:g}"
    return note


def _assign_or_skip(
    sections: Sections,
    items: Mapping[str, Record],
    name: str,
    assignments: Sequence[Assignment],
    kind: str,
) -> bool:
    """Set an attribute, skip the rows that name no item, and return whether any names one."""
    applied = assign(items, name, assignments)
    for row, _, _ in assignments:
        if row.line not in applied:
            sections.skip(row, f"names no {kind}")
    return bool(applied)
