"""Seven graphs, and for each a dozen problems that differ from the plain one by a keyword.

The networks and the mesh are read from the folder that ``GRAPHPDE_DATA`` names.
"""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import graphpde as gp


def read(name: str) -> gp.MetricGraph:
    found = list(Path(os.environ.get("GRAPHPDE_DATA", "datasets")).rglob(name))
    if not found:
        raise gp.GraphError(f"put {name} into the folder that GRAPHPDE_DATA names")
    return gp.read_graph(found[0])


#: How to build each graph, and the reach of its state: 1 / √potential.
GRAPHS: dict[str, tuple[Callable[[], Any], float]] = {
    "net3": (lambda: read("Net3.inp"), 1e4),
    "neuron": (lambda: read("ca1_n120.swc"), 200.0),
    "minnesota": (lambda: gp.datasets.minnesota("geodesic"), 30.0),
    "facebook": (gp.datasets.facebook_ego, 1.0),
    "square": (lambda: gp.GridGraph((129, 129)), 1.0),
    "cube": (lambda: gp.GridGraph((33, 33, 33)), 1.0),
    "mesh": (lambda: read("annulus.msh").refined(5), 1.0),
}
NETWORKS = list(GRAPHS)[:4]


def wavy(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 1 + np.sin(5 * x) * np.cos(4 * y)


def on_network(graph: gp.MetricGraph, reach: float) -> dict[str, Any]:
    """The wind is the potential flow between random heads at the leaves, so it balances."""
    tails, heads = graph.topology.tails, graph.topology.heads
    if graph.positions is None:
        middles = np.column_stack([(tails + heads) / 2, tails]) / graph.n_vertices
    else:
        plane = graph.positions[:, :2]
        middles = ((plane[tails] + plane[heads]) / 2 - plane.min(axis=0)) / np.ptp(plane, axis=0)
    distances = np.linalg.norm(middles - np.median(middles, axis=0), axis=1)
    levels = np.random.default_rng(0).random(len(graph.boundary))
    head = graph.solve(dirichlet=levels, potential=1e-12 / reach**2, intervals=1).at_vertices()
    flow = (head[tails] - head[heads]) / graph.lengths
    return {
        "target": wavy(*middles.T),
        "observe": distances <= np.quantile(distances, 0.05),
        "advection": flow * 1e3 / (reach * np.quantile(abs(flow), 0.9)),
        "intervals": 16 if graph.n_edges < 50_000 else 4,
    }


def on_cells(graph: gp.GridGraph | gp.MeshGraph) -> dict[str, Any]:
    return {
        "target": lambda p: wavy(p.x, p.y),
        "observe": lambda p: np.maximum(abs(p.x - 0.35), abs(p.y - 0.2)) < 0.1,
        "advection": (1000.0, 500.0, 300.0)[: graph.dimension],
        "intervals": None,
    }


def problems(name: str) -> tuple[Any, dict[str, dict[str, Any]]]:
    """A graph, and the keywords of `control_problem` by name. Costs have the reach's units."""
    with warnings.catch_warnings(action="ignore", category=gp.GraphWarning):
        graph = GRAPHS[name][0]()
    reach = GRAPHS[name][1]
    data = on_network(graph, reach) if name in NETWORKS else on_cells(graph)
    common = {"potential": reach**-2, "target": data["target"], "intervals": data["intervals"]}
    values = common | {"kind": "dirichlet", "beta": 1e-2 * reach}
    inflows = common | {"kind": "neumann", "beta": 1e-2 * reach**3}
    sources = common | {"kind": "distributed", "beta": 1e-2 * reach**4}
    cheap = sources | {"beta": 1e-6 * reach**4}
    timed = values | {"time": gp.TimeGrid(reach**2, 100)}
    everywhere = {"beta": 1e-6 * reach**3, "controls": graph.vertices, "sparsity": reach**2 / 100}
    return graph, {
        "plain": values,
        **({"sparse at all vertices": inflows | everywhere} if name in NETWORKS else {}),
        "state bound, Dirichlet": values | {"state_bounds": (None, 1.2)},
        "state bound, Neumann": inflows | {"state_bounds": (None, 1.0)},
        "state bound, distributed": sources | {"state_bounds": (None, 1.0)},
        "bounded distributed": cheap | {"bounds": (0.2 / reach**2, 1.3 / reach**2)},
        "sparse distributed": sources | {"beta": 1e-4 * reach**4, "sparsity": reach**2 / 20},
        "partly observed": cheap | {"observe": data["observe"]},
        "wind": values | {"advection": data["advection"]},
        "reaction": values | {"reaction": np.polynomial.Polynomial([0, 0, 0, reach**-2])},
        "100 steps": timed,
        "100 steps, bounded": timed | {"bounds": (0.2, 1.3)},
    }
