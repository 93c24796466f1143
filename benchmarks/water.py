"""Two days of chlorine in EPANET's Net3, beside EPANET; and the least dosing that repeats daily."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import wntr
from harness import run_parts, table, timed, verdict
from wntr.epanet.toolkit import ENepanet

import graphpde as gp

DECAY = 0.5 / 86400
SOURCES = {"River": 1.0, "Lake": 0.8}  # mg/L
REPORT = 300  # s
BOOSTERS = ["61", "123", "237"]


def model(accurate: bool) -> Any:
    network = wntr.network.WaterNetworkModel("Net3")
    options = network.options
    options.time.duration = 48 * 3600
    options.time.report_timestep = options.time.hydraulic_timestep = REPORT
    options.quality.parameter = "CHEMICAL"
    options.reaction.bulk_coeff = -DECAY
    options.reaction.wall_coeff = 0.0
    if accurate:
        options.time.quality_timestep = 5
        options.quality.tolerance = 1e-6
    for name, value in SOURCES.items():
        network.get_node(name).initial_quality = value / 1000
    return network


def simulated(folder: str, accurate: bool) -> Any:
    return wntr.sim.EpanetSimulator(model(accurate)).run_sim(str(Path(folder) / "net3"))


def as_pipes(results: Any, rows: slice, repeat: int) -> tuple[gp.MetricGraph, dict[str, Any]]:
    """The graph and its equation, with `repeat` steps for each row of the hydraulics."""
    network = model(accurate=False)
    links = [link for _, link in network.links()]
    with warnings.catch_warnings(action="ignore", category=gp.GraphWarning):
        graph = gp.MetricGraph.from_edges(
            [(link.start_node_name, link.end_node_name) for link in links],
            [getattr(link, "length", 0.0) for link in links],
            attributes={"name": [link.name for link in links]},
        )
    names = graph.edge_attributes["name"].tolist()
    area = np.array([np.pi * network.get_link(name).diameter ** 2 / 4 for name in names])
    volumes = {
        name: np.pi
        * tank.diameter**2
        / 4
        * results.node["pressure"][name].to_numpy()[rows].repeat(repeat)
        for name, tank in network.tanks()
    }
    return graph, {
        "flow": results.link["flowrate"][names].to_numpy()[rows].repeat(repeat, axis=0),
        "diffusion": 0,
        "capacity": area,
        "potential": DECAY * area,
        "storage": volumes,
        "robin": {name: DECAY * volume for name, volume in volumes.items()},
    }


def two_days() -> None:
    def by_epanet(path: Path) -> None:
        toolkit = ENepanet()
        toolkit.ENopen(str(path), str(path.with_suffix(".rpt")), str(path.with_suffix(".bin")))
        toolkit.ENsolveH()
        toolkit.ENsolveQ()
        toolkit.ENclose()

    with tempfile.TemporaryDirectory() as folder:
        results = simulated(folder, accurate=True)
        truth = 1000 * results.node["quality"]
        default = 1000 * simulated(folder, accurate=False).node["quality"]
        theirs = timed(by_epanet, lambda: Path(folder) / "net3.inp", 5)[0]
    graph, pipes = as_pipes(results, slice(576), 4)
    passage = graph.lengths * pipes["capacity"] / (abs(pipes["flow"]).mean(axis=0) + 1e-9)
    keywords = {
        "time": gp.TimeGrid(48 * 3600, 4 * 576),
        "intervals": np.ceil(passage / 150).clip(1, 250),
    }
    ours, y = timed(
        lambda g: g.solve(**pipes, **keywords, dirichlet=SOURCES, record=truth.columns),
        lambda: graph,
        3,
    )
    errors = (abs(x - truth.to_numpy()).mean() for x in (default.to_numpy(), y.at_vertices()[::4]))
    row = (
        f"{theirs:.3f} s",
        f"{ours:.1f} s",
        f"{ours / theirs:.0f}",
        verdict("3", ours <= 3 * theirs),
    )
    header = "EPANET", "graphpde", "ratio", "at most", "mean errors, mg/L"
    table("48 hours", header, [[*row, " / ".join(f"{x:.4f}" for x in errors)]])


def dosing() -> None:
    with tempfile.TemporaryDirectory() as folder:
        results = simulated(folder, accurate=False)
    graph, pipes = as_pipes(results, slice(288, 576), 1)
    demands = results.node["demand"][model(accurate=False).junction_name_list]
    taps = demands.columns[demands.min() > 0]
    seconds, result = timed(
        lambda g: g.neumann_control(
            0,
            controls=BOOSTERS,
            control_cost=1,
            bounds=(0, None),
            state_bounds=(dict.fromkeys(taps, 0.2), dict.fromkeys(taps, 4.0)),
            target=None,
            dirichlet=dict.fromkeys(SOURCES, 0.3),
            time=gp.TimeGrid(86400, 288, periodic=True),
            intervals=4,
            **pipes,
        ),
        lambda: graph,
        1,
    )
    row = (
        len(taps),
        f"{result.objective / 1000:.2f} kg",
        f"{seconds:.0f} s",
        verdict("60 s", seconds < 60),
    )
    table("A daily schedule", ("taps", "chlorine in a day", "time", "at most"), [row])


if __name__ == "__main__":
    run_parts(__doc__, {"day": two_days, "dosing": dosing})
