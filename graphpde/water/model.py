"""The network and the water quality data of an EPANET project, in SI units and mg/L."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from graphpde.support.arrays import Array
from graphpde.topology import Draft, Topology
from graphpde.topology.attributes import columns
from graphpde.topology.curves import Curves
from graphpde.water.toolkit import FOOT, Project

DAY = 86400.0
#: The length of the edge that stands for a pump or a valve, in metres.
NOMINAL_LENGTH = 1.0
# The names of the toolkit's codes, in the order of their numbers.
_NODE_TYPES = ("junction", "reservoir", "tank")
_LINK_TYPES = ("pipe", "pipe", "pump", *["valve"] * 6)
_SOURCE_TYPES = ("CONCEN", "MASS", "SETPOINT", "FLOWPACED")
_MIXING_MODELS = ("MIXED", "2COMP", "FIFO", "LIFO")
_QUALITIES = ("NONE", "CHEMICAL", "AGE", "TRACE")
_US_FLOW_UNITS = 5  # they come first
_NODE_VALUES = {"elevation": 0, "initial": 4, "source": 5, "pattern": 6, "source type": 7}
_NODE_VALUES |= {"volume": 14, "mixing": 15, "bulk": 23, "most": 25, "overflows": 26}
_LINK_VALUES = {"diameter": 0, "length": 1, "bulk": 6, "wall": 7}
_OPTIONS = {"viscosity": 13, "diffusivity": 18, "bulk": 19, "wall": 20, "tank": 21, "limit": 22}
_PATTERN_STEP, _PATTERN_START = 3, 4
_VISCOSITY, _DIFFUSIVITY = 1.1e-5 * FOOT**2, 1.3e-8 * FOOT**2  # of water and of chlorine


class QualitySource(NamedTuple):
    """A source at a vertex, with its strength in mg/L or g/s in each period of its pattern."""

    vertex: int
    kind: str
    strengths: Array


class Tanks(NamedTuple):
    """The vertices that are tanks, and the data of each."""

    vertices: Array
    volumes: Array  # at the start
    brims: Array  # the volume at which a tank overflows, or infinity
    growth: Array  # the rate of the bulk reaction
    mixing: list[str]


@dataclass(frozen=True, eq=False)
class Model:
    """What water quality needs of a project. Rates have EPANET's sign, so a decay is negative.

    `initial` is in the units of the project's own kind of `quality`.
    """

    topology: Topology
    diameters: Array  # 0 for pumps and valves
    tanks: Tanks
    reservoirs: Array
    quality: str
    initial: Array
    sources: list[QualitySource]
    pattern_times: tuple[int, int]  # the start and the step
    bulk: Array
    wall: Array
    orders: dict[str, float]
    limit: float
    viscosity: float
    diffusivity: float

    @classmethod
    def read(cls, project: Project) -> Model:
        """Read an open project."""
        is_us = project.one("flowunits", "i") < _US_FLOW_UNITS
        metres, diameter_unit = (FOOT, 0.0254) if is_us else (1.0, 1e-3)
        nodes, links = (range(1, project.one("count", "i", code) + 1) for code in (0, 2))

        def values(getter: str, items: Any, code: int) -> Array:
            return np.array([project.one(getter, "d", int(x), code) or 0.0 for x in items])

        def at_nodes(name: str, chosen: Any = nodes) -> Array:
            return values("nodevalue", chosen, _NODE_VALUES[name])

        at_links = {name: values("linkvalue", links, x) for name, x in _LINK_VALUES.items()}
        options = {name: project.one("option", "d", x) for name, x in _OPTIONS.items()}
        node_types = np.array([_NODE_TYPES[project.one("nodetype", "i", x)] for x in nodes])
        link_types = np.array([_LINK_TYPES[project.one("linktype", "i", x)] for x in links])
        is_pipe = link_types == "pipe"
        diameters = is_pipe * diameter_unit * at_links["diameter"]
        edge_attributes = {
            "id": [project.one("linkid", "s", x) for x in links],
            "type": link_types.tolist(),
            "length": np.where(is_pipe, metres * at_links["length"], NOMINAL_LENGTH).tolist(),
            "diameter": diameters.tolist(),
        }
        elevations = (metres * at_nodes("elevation")).tolist()
        topology = _topology(project, edge_attributes, node_types.tolist(), elevations)

        quality, _, units, _ = project.get("qualinfo", "issi") or (0, "", "", 0)
        quality = _QUALITIES[quality]
        per_litre = (
            1e-3 if quality == "CHEMICAL" and units[:2].lower() in ("ug", "µg", "μg") else 1.0
        )
        tanks = np.flatnonzero(node_types == "tank")
        brims = metres**3 * at_nodes("most", tanks + 1)
        strengths = per_litre * at_nodes("source")
        return cls(
            topology,
            diameters,
            Tanks(
                tanks,
                metres**3 * at_nodes("volume", tanks + 1),
                np.where(at_nodes("overflows", tanks + 1) > 0, brims, np.inf),
                at_nodes("bulk", tanks + 1) / DAY,
                [_MIXING_MODELS[int(x)] for x in at_nodes("mixing", tanks + 1)],
            ),
            np.flatnonzero(node_types == "reservoir"),
            quality,
            at_nodes("initial") * (3600.0 if quality == "AGE" else per_litre),
            [_source(project, x, strengths[x]) for x in np.flatnonzero(strengths).tolist()],
            (
                project.one("timeparam", "l", _PATTERN_START),
                project.one("timeparam", "l", _PATTERN_STEP),
            ),
            is_pipe * at_links["bulk"] / DAY,
            is_pipe * metres * at_links["wall"] / DAY,
            {name: options[name] for name in ("bulk", "wall", "tank")},
            options["limit"],
            _VISCOSITY * options["viscosity"],
            _DIFFUSIVITY * options["diffusivity"],
        )

    @property
    def areas(self) -> Array:
        """The cross-section of each pipe."""
        return np.pi / 4 * self.diameters**2

    def strengths(self, source: QualitySource, times: Array) -> Array:
        """Return a source's strength from each of some times on."""
        start, step = self.pattern_times
        return source.strengths[(times + start) // step % len(source.strengths)]

    def wall_rates(self, flows: Array) -> Array:
        """Return the rate at which the wall changes the water, for rows of flows.

        The wall can take only what the water brings to it. That transfer of mass follows from the
        Sherwood number, as in section 13.2 of the EPANET 2.2 User Manual.
        """
        reacts = np.flatnonzero(self.wall)
        diameters, wall = self.diameters[reacts], self.wall[reacts]
        if self.diffusivity and len(reacts):
            reynolds = abs(flows[:, reacts]) * (diameters / (self.areas[reacts] * self.viscosity))
            schmidt = self.viscosity / self.diffusivity
            graetz = reynolds * (schmidt * diameters / self.topology.lengths[reacts])
            laminar = 3.65 + 0.0668 * graetz / (1 + 0.04 * graetz**0.667)
            turbulent = 0.0149 * schmidt**0.333 * reynolds**0.88
            sherwood = np.where(reynolds < 1, 2.0, np.where(reynolds < 2300, laminar, turbulent))
            transfer = sherwood * (self.diffusivity / diameters)
            wall = wall * transfer / (transfer + abs(wall))
        rates = np.zeros((*wall.shape[:-1], len(self.wall)))
        rates[..., reacts] = 4 / diameters * wall
        return rates


def _source(project: Project, vertex: int, strength: float) -> QualitySource:
    kind, pattern = (
        int(project.one("nodevalue", "d", vertex + 1, _NODE_VALUES[name]))
        for name in ("source type", "pattern")
    )
    periods = range(1, project.one("patternlen", "i", pattern) + 1) if pattern else ()
    factors = np.array([project.one("patternvalue", "d", pattern, x) for x in periods] or [1.0])
    unit = 1e-3 / 60 if _SOURCE_TYPES[kind] == "MASS" else 1.0  # a mass is given in mg/min
    return QualitySource(vertex, _SOURCE_TYPES[kind], unit * strength * factors)


def _topology(
    project: Project, by_edge: dict[str, list[Any]], types: list[str], elevations: list[float]
) -> Topology:
    """Return the graph, with the map if every node has a place on it."""
    nodes, links = (range(1, len(x) + 1) for x in (types, by_edge["id"]))
    ends = np.array([project.get("linknodes", "ii", x) for x in links]) - 1
    vertices: list[dict[str, Any]] = [
        {"type": kind, "elevation": height} for kind, height in zip(types, elevations, strict=True)
    ]
    places: list[Any] = [project.get("coord", "dd", x) for x in nodes]
    curves = None
    if all(places) and len(set(map(tuple, places))) > 1:
        for vertex, (x, y) in zip(vertices, places, strict=True):
            vertex |= {"x": x, "y": y}
        counts = [project.one("vertexcount", "i", x) for x in links]
        if any(counts):
            bends: list[Any] = [
                [project.get("vertex", "dd", link, k + 1) for k in range(count)]
                for link, count in zip(links, counts, strict=True)
            ]
            paths = zip(ends.tolist(), bends, strict=True)
            curves = Curves.through([[places[a], *between, places[b]] for (a, b), between in paths])
    edges = [dict(zip(by_edge, row, strict=True)) for row in zip(*by_edge.values(), strict=True)]
    note = (
        "lengths, diameters and elevations are in metres; pumps and valves are edges of length "
        f"{NOMINAL_LENGTH:g} and diameter 0"
    )
    draft = Draft(
        [project.one("nodeid", "s", x) for x in nodes],
        ends[:, 0],
        ends[:, 1],
        edge_attributes=columns(edges),
        vertex_attributes=columns(vertices),
        curves=curves,
        notes=(note,),
    )
    return draft.build("length", reciprocal="keep")
