"""Water quality beside EPANET: accuracy, speed, the least dosing with its replay, and a spill."""

import ctypes
import logging
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import wntr
from harness import first_call, run_parts, table, timed, verdict
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

import graphpde as gp

NETWORKS = ("Net1", "Net2", "Net3", "ky4", "ky10", "Net6")
HOUR, DAY, STEP = 3600, 86400, 300
DECAY = 0.5 / DAY
BOOSTERS = ["61", "123", "237"]
SENSORS = ["15", "35", "101", "105", "113", "125", "147", "167", "187", "203", "213", "219"]
SENSORS += ["225", "243", "255"]

os.environ["GRAPHPDE_COMPILE"] = "always"  # as in a process that has solved a large problem
logging.getLogger("wntr").setLevel(logging.ERROR)
logging.getLogger("graphpde").setLevel(logging.ERROR)


def model(name: str, quality: str = "CHEMICAL", duration: int = 2 * DAY) -> Any:
    """One of WNTR's networks, with 1 mg/L at its reservoirs and first-order bulk and wall decay."""
    network = wntr.network.WaterNetworkModel(name)
    options = network.options
    options.time.duration = duration
    options.time.report_timestep = options.time.hydraulic_timestep = STEP
    options.time.quality_timestep = STEP
    options.quality.parameter = quality
    options.quality.trace_node = None
    options.reaction.bulk_order = options.reaction.wall_order = options.reaction.tank_order = 1
    options.reaction.bulk_coeff, options.reaction.wall_coeff = -DECAY, -0.1 / DAY
    for _, node in network.nodes():
        node.initial_quality = 1e-3 * (quality == "CHEMICAL" and node.node_type == "Reservoir")
    return network


@contextmanager
def epanet(network: Any) -> Iterator[ENepanet]:
    """EPANET's toolkit, with the hydraulics of a model solved."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        wntr.network.write_inpfile(network, "run.inp")
        toolkit = ENepanet()
        toolkit.ENopen("run.inp", "run.rpt", "run.bin")
        toolkit.ENsolveH()
        yield toolkit
        toolkit.ENclose()


def by_epanet(network: Any, labels: list[str], step: int = STEP) -> np.ndarray:
    """EPANET's values in mg/L or seconds, by five minutes, quality step and label.

    With a step below five minutes, the tolerance within which it merges parcels is small too.
    """
    network = pickle.loads(pickle.dumps(network))
    options = network.options
    is_age = options.quality.parameter == "AGE"
    options.time.quality_timestep = step
    if step < STEP:  # in hours or mg/L; the large networks would take hours with less
        options.quality.tolerance = (1e-3 if is_age else 1e-4) * (10 if step > 10 else 1)
    with epanet(network) as toolkit:
        nodes = [toolkit.ENgetnodeindex(label) for label in labels]
        toolkit.ENopenQ()
        toolkit.ENinitQ(0)
        rows = []
        for _ in range(int(options.time.duration) // step):
            toolkit.ENrunQ()
            toolkit.ENlib.EN_stepQ(toolkit._project, ctypes.byref(ctypes.c_long()))
            rows.append([toolkit.ENgetnodevalue(node, EN.QUALITY) for node in nodes])
        toolkit.ENcloseQ()
    return np.reshape(rows, (-1, STEP // step, len(labels))) * (HOUR if is_age else 1)


def keywords(hydraulics: gp.Hydraulics, quality: str) -> dict[str, Any]:
    return hydraulics.age() if quality == "AGE" else hydraulics.chemical()


def accuracy() -> None:
    def rows() -> Iterator[list[str]]:
        for name, quality in product(NETWORKS, ("CHEMICAL", "AGE")):
            network = model(name, quality)
            junctions = network.junction_name_list
            junctions = junctions[:: -(-len(junctions) // 200)]
            fine = by_epanet(network, junctions, 5 if name in NETWORKS[:3] else 30)
            W = gp.hydraulics(network)
            ours = W.graph.solve(**keywords(W, quality)).at_vertices(junctions)[1:]
            theirs = by_epanet(network, junctions)[:, 0]
            row = [name, quality.lower()]
            for truth in fine.mean(axis=1), fine[:, -1]:
                other, own = (abs(x - truth).mean() / truth.mean() for x in (theirs, ours))
                row += [f"{other:.2%}", verdict(f"{own:.2%}", own < min(0.02, other))]
            yield row

    header = "network", "of", "means: EPANET", "graphpde", "ends of steps: EPANET", "graphpde"
    table("Mean errors at steps of 300 s, against EPANET with short steps", header, rows())


def epanet_seconds(network: Any) -> float:
    """The time of EPANET's quality run alone, on hydraulics that it has solved already."""
    with epanet(network) as toolkit:
        return timed(lambda _: toolkit.ENsolveQ(), lambda: None, 3)[0]


def speed() -> None:
    def rows() -> Iterator[list[str]]:
        for name in NETWORKS:
            network = model(name)
            W = gp.hydraulics(network)
            given = W.chemical()

            def solve(graph: gp.MetricGraph, **changes: Any) -> Any:
                return graph.solve(**given | changes).at_vertices()  # noqa: B023

            solve(W.graph)
            theirs = epanet_seconds(network)
            first = timed(solve, partial(pickle.loads, pickle.dumps(W.graph)), 5)[0]
            other = {"dirichlet": dict.fromkeys(given["dirichlet"], 0.5)}
            again = timed(partial(solve, **other), lambda W=W: W.graph, 9)[0]
            rates = iter(DECAY * np.linspace(1, 2, 9))
            fresh = timed(
                lambda x, W=W: W.graph.solve(**x), lambda W=W, x=rates: W.chemical(next(x)), 9
            )[0]
            problem = W.graph.control_problem(
                "neumann", beta=1, controls=W.taps[:3], sensors={W.taps[-1]: 0.2}, **given
            )
            dosed = timed(problem.state, partial(np.ones, (W.time.steps, 3)), 9)[0]
            yield [
                name,
                f"{1000 * theirs:,.0f} ms",
                verdict(f"{theirs / first:.1f}", first <= theirs),
                verdict(f"{theirs / dosed:.0f}", 20 * dosed <= theirs),
                verdict(f"{theirs / again:.0f}", 20 * again <= theirs),
                verdict(f"{theirs / fresh:.0f}", 20 * fresh <= theirs),
            ]

    header = "network", "EPANET", "first solve (1)", "P.state (20)", "sources (20)", "decay (20)"
    table("Two days of chlorine: times faster than EPANET, with the targets", header, rows())


def two_days_of_net6() -> None:
    W = gp.hydraulics(model("Net6"))
    W.graph.solve(**W.chemical())


def memory() -> None:
    peak = first_call("water", "two_days_of_net6()")[1]
    row = "Net6", f"{peak:.2f} GB", verdict("1 GB", peak <= 1)
    table("Two days, with the hydraulics and all imports", ("network", "peak", "at most"), [row])


def dosing() -> None:
    network = model("Net3", duration=7 * DAY)
    network.options.reaction.wall_coeff = 0.0
    for name in network.reservoir_name_list:
        network.get_node(name).initial_quality = 0.3e-3
    day = gp.hydraulics(network).last(DAY, hold=12)
    bounds = dict.fromkeys(day.taps, 0.2), dict.fromkeys(day.taps, 4.0)
    given = day.chemical() | {"target": None, "control_cost": 1, "bounds": (0, None)}

    def solve(graph: gp.MetricGraph, **more: Any) -> gp.ControlResult:
        return graph.neumann_control(0, controls=BOOSTERS, state_bounds=bounds, **given, **more)

    solve(day.graph)
    copy = partial(pickle.loads, pickle.dumps(day.graph))
    seconds, result = timed(solve, copy, 3)
    by_interior_point = timed(partial(solve, method="interior-point"), copy, 1)[0]
    for name, doses in zip(result.controls, result.control[::12].T, strict=True):
        network.add_pattern(f"dose{name}", doses)
        network.add_source(name, name, "MASS", 1e-3, f"dose{name}")
    for name, value in result.state[0].to_pandas().drop(network.reservoir_name_list).items():
        network.get_node(name).initial_quality = value / 1000
    replayed = by_epanet(network, day.taps, 10).mean(axis=1)[-day.time.steps :]
    share = (replayed >= 0.19).mean()
    row = [
        f"{result.objective / 1000:.1f} kg",
        verdict(f"{seconds:.2f} s", seconds < 5),
        f"{by_interior_point:.1f} s",
        verdict(f"{share:.2%}", share >= 0.995),
        f"{replayed.min():.3f}",
    ]
    header = "a day", "time (5 s)", "interior point", "replayed above 0.19 (99.5%)", "least"
    table("The least hourly doses that keep 0.2 mg/L at Net3's taps", header, [row])


def spill() -> None:
    def rows() -> Iterator[list[str]]:
        for junction in ("111", "119", "151", "193", "265"):
            network = model("Net3")
            for name in network.reservoir_name_list:
                network.get_node(name).initial_quality = 0.0
            W = gp.hydraulics(network)
            network.add_pattern("spill", np.isin(np.arange(48), (3, 4)) * 1.0)
            network.add_source("spill", junction, "MASS", 1e-3, "spill")
            readings = by_epanet(network, SENSORS, 10).mean(axis=1)
            given = W.chemical() | {"sensors": dict(zip(SENSORS, readings.T, strict=True))}
            row = [junction]
            for hold in 12, 1:
                given["time"] = gp.TimeGrid(2 * DAY, W.time.steps, hold=hold)
                search = partial(
                    gp.MetricGraph.place_controls, k=1, beta=1e-6, bounds=(0, None), **given
                )
                seconds, result = timed(search, lambda W=W: W.graph, 1)
                best = ", ".join(
                    f"{x.controls[0]} ({x.objective:,.0f})"
                    for x in (result, *result.runners_up[:2])
                )
                row += [
                    verdict(best, result.controls == (junction,)),
                    verdict(f"{seconds:.1f} s", seconds < 10),
                ]
            yield row

    header = "spill at", "hourly: best (objective)", "time (10 s)", "each step: best", "time (10 s)"
    table("A spill of 1 g/s for two hours in Net3, from 48 hours at 15 sensors", header, rows())


if __name__ == "__main__":
    run_parts(__doc__, {x.__name__: x for x in (accuracy, speed, memory, dosing, spill)})
