"""Write the three larger sample networks again. All are invented, from seeded random numbers."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
from scipy.spatial import Delaunay

FOLDER = Path(__file__).parents[1] / "graphpde" / "datasets" / "samples"


def town() -> None:
    """Rings and spokes around a market, which fray towards the fields."""
    rng = np.random.default_rng(3)
    streets = nx.Graph()
    counts = [6, 12, 12, 24, 24, 24, 48, 48, 48]
    for ring, count in enumerate(counts):
        for k in range(count):
            here = ring + 1, k / count
            inward = (ring, k / count) if ring else (0, 0.0)
            if (not ring or inward in streets) and rng.random() > 0.03 * ring:
                streets.add_edge(inward, here)
            if rng.random() > 0.055 * ring:
                streets.add_edge(here, (ring + 1, (k + 1) % count / count))
    streets = streets.subgraph(nx.node_connected_component(streets, (0, 0.0)))
    features = []
    for (r0, a0), (r1, a1) in sorted(streets.edges):
        a0 = a0 if r0 else a1
        turn = (a1 - a0 + 0.5) % 1 - 0.5
        z = 110 * np.linspace(r0, r1, 4) * np.exp(2j * np.pi * np.linspace(a0, a0 + turn, 4))
        x = 1.3 * z.real + 70 * np.sin(z.imag / 260 + 1) + 25 * np.sin(z.real / 110)
        y = 0.9 * z.imag + 80 * np.sin(z.real / 330) + 20 * np.sin(z.imag / 90 + 2)
        points = np.column_stack([10 + x / 71_475, 50 + y / 111_195]).round(6).tolist()
        kind = {"lanes": 2 if r0 == r1 == 4 or (r0 != r1 and round(6 * a0, 6) % 1 == 0) else 1}
        shape = {"type": "LineString", "coordinates": points}
        features.append(json.dumps({"type": "Feature", "properties": kind, "geometry": shape}))
    text = '{"type": "FeatureCollection", "features": [\n' + ",\n".join(features) + "\n]}\n"
    (FOLDER / "town.geojson").write_text(text)


def mains() -> None:
    """A tree of pipes from the works, with a few loops. Each is sized for the water beyond it."""
    rng = np.random.default_rng(8)
    places = np.array([(x, y) for x in range(10) for y in range(5)]) * 450.0
    places = (places + rng.normal(0, 105, places.shape)).round()
    links = nx.Graph()
    for corners in Delaunay(places).simplices.tolist():
        for a, b in zip(corners, corners[1:] + corners[:1], strict=True):
            if (length := round(float(np.linalg.norm(places[a] - places[b])))) < 680:
                links.add_edge(a, b, weight=length)
    paths = nx.single_source_dijkstra_path(links, 2)
    demands = rng.uniform(0.2, 1.2, len(places)).round(1)
    flows: dict[tuple[int, int], float] = {}
    for vertex, path in paths.items():
        for pair in zip(path, path[1:], strict=False):  # noqa: RUF007
            flows[pair] = flows.get(pair, 0.0) + demands[vertex]
    spare = [pair for pair in links.edges if pair not in flows and pair[::-1] not in flows]
    flows |= {spare[k]: 0.1 for k in rng.choice(len(spare), 9, replace=False)}
    lines = ["[TITLE]", "The invented mains of a small town", "[JUNCTIONS]"]
    lines += [f"J{k + 1} 20 {demand}" for k, demand in enumerate(demands)]
    lines += ["[RESERVOIRS]", "Works 70", "[PIPES]", "P0 Works J3 600 300 120"]
    for k, ((a, b), flow) in enumerate(sorted(flows.items()), 1):
        diameter = 50 * int(np.clip(np.ceil(1.4 * flow**0.4), 2, 6))
        lines.append(f"P{k} J{a + 1} J{b + 1} {links[a][b]['weight']} {diameter} 120")
    lines += ["[COORDINATES]", f"Works {places[2, 0] - 600:g} {places[2, 1]:g}"]
    lines += [f"J{k + 1} {x:g} {y:g}" for k, (x, y) in enumerate(places)]
    (FOLDER / "mains.inp").write_text("\n".join([*lines, "[OPTIONS]", "Units LPS", "[END]\n"]))


_DAILY_OPERATION = """\
P59 J24 Tower 900 250 120
[PUMPS]
Pump Works Outlet HEAD Lift
[CURVES]
Lift 48 50
[PATTERNS]
Daily 0.45 0.4 0.35 0.35 0.45 0.8 1.35 1.6 1.45 1.2 1.1 1.1
Daily 1.15 1.05 0.95 0.95 1.1 1.35 1.55 1.5 1.3 1.1 0.8 0.6
[CONTROLS]
LINK Pump CLOSED AT CLOCKTIME 5 PM
LINK Pump OPEN AT CLOCKTIME 10 PM
[QUALITY]
Works 0.4
[REACTIONS]
Global Bulk -0.5
Global Wall -0.05
[TIMES]
Duration 168:00
Hydraulic Timestep 0:05
Quality Timestep 0:05
[COORDINATES]
Outlet -693 880
Tower 2050 2330
"""


def tower() -> None:
    """The same mains with a pump, a water tower, a daily pattern and chlorine."""
    text = (FOLDER / "mains.inp").read_text()
    for old, new in {
        "The invented mains of a small town": "An invented town with a pump and a water tower",
        "[RESERVOIRS]\nWorks 70\n": (
            "Outlet 20 0\n[RESERVOIRS]\nWorks 20\n[TANKS]\nTower 60 4 0.5 9 16 0\n"
        ),
        "P0 Works J3 600": "P0 Outlet J3 450",
        "[COORDINATES]\n": _DAILY_OPERATION,
        "Works -843 880": "Works -943 880",
        "Units LPS\n": "Units LPS\nPattern Daily\nQuality Chlorine mg/L\n",
    }.items():
        text = text.replace(old, new)
    (FOLDER / "tower.inp").write_text(text)


def pyramidal() -> None:
    """A soma, basal dendrites, and a trunk with side branches and a tuft."""
    rng = np.random.default_rng(5)
    rows = [(1, 1, 0.0, 0.0, 0.0, 8.0, -1)]

    def grow(parent: int, kind: int, angle: float, radius: float, steps: int, forks: int) -> int:
        for _ in range(steps):
            angle += rng.normal(0, 0.2 if radius < 1 else 0.05)
            x, y, z = np.add(
                rows[parent - 1][2:5], (14 * np.cos(angle), 14 * np.sin(angle), rng.normal(0, 3))
            )
            rows.append((len(rows) + 1, kind, x, y, z, radius, parent))
            parent = len(rows)
        for side in (-1, 1) if forks else ():
            grow(
                parent,
                kind,
                angle + side * rng.uniform(0.3, 0.6),
                0.7 * radius,
                rng.integers(3, 7),
                forks - 1,
            )
        return parent

    rows += [(2, 1, 0.0, 8.0, 0.0, 8.0, 1), (3, 1, 0.0, -8.0, 0.0, 8.0, 1)]
    for angle in (1.9, 2.8, 3.6, 4.4):
        grow(1, 3, angle, 0.8, 3, 2)
    trunk = 1
    for k in range(5):
        trunk = grow(trunk, 4, 0.0, 2.0 - 0.2 * k, 6, 0)
        grow(trunk, 4, (-1) ** k * 1.1, 0.5, 4, 1)
    grow(trunk, 4, 0.0, 1.0, 5, 3)
    lines = [" ".join(f"{round(x, 2):g}" for x in row) for row in rows]
    (FOLDER / "pyramidal.swc").write_text(
        "\n".join(["# An invented pyramidal cell, in micrometres", *lines, ""])
    )


if __name__ == "__main__":
    town()
    mains()
    tower()
    pyramidal()
