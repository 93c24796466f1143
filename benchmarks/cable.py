"""4,000 steps of a passive neuron, against NEURON with the same compartments and step."""

from typing import Any

import numpy as np
from harness import run_parts, table, timed, verdict
from problems import read

import graphpde as gp

STEP, STEPS = 0.025, 4000  # ms
CURRENT = 0.1  # nA, into the root
RESISTIVITY, CAPACITANCE, LEAK = 150.0, 1.0, 5e-5  # Ω cm, µF/cm², S/cm²
TARGET = 1.5


def cylinders() -> tuple[gp.MetricGraph, np.ndarray]:
    """The graph, and the diameter of each edge."""
    graph = read("ca1_n120.swc")
    radii = np.asarray(graph.vertex_attributes["radius"])
    return graph, radii[graph.topology.tails] + radii[graph.topology.heads]


def by_graphpde(
    graph: gp.MetricGraph, diameters: np.ndarray, steps: int = STEPS, order: int = 1
) -> np.ndarray:
    """The voltage at the root, in µm, ms, mV and nA."""
    root = graph.vertices[0]
    voltage = graph.solve(
        capacity=1e-5 * CAPACITANCE * np.pi * diameters,
        diffusion=25 * np.pi * diameters**2 / RESISTIVITY,
        potential=1e-2 * LEAK * np.pi * diameters,
        flux={root: CURRENT},
        time=gp.TimeGrid(STEP * STEPS, steps, order=order),
        intervals=1,
        mass="lumped",
        record=[root],
    )
    return voltage.at_vertices()[:, 0]


def in_neuron(graph: gp.MetricGraph, diameters: np.ndarray, is_active: bool = False) -> Any:
    """A function that runs the model, which is built beforehand. An active one has channels."""
    from neuron import h

    tails, heads = graph.topology.tails, graph.topology.heads
    sections = [h.Section() for _ in tails]
    places = {0: sections[0](0)}
    for section, tail, head, length, diameter in zip(
        sections, tails, heads, graph.lengths, diameters, strict=True
    ):
        section.L, section.diam, section.Ra, section.cm = length, diameter, RESISTIVITY, CAPACITANCE
        section.insert("hh" if is_active else "pas")
        if not is_active:
            section.g_pas, section.e_pas = LEAK, 0.0
        parent, child = sorted((tail, head))
        if section is not sections[0]:
            section.connect(places[parent])
        places[child] = section(1)
    clamp = h.IClamp(places[0])
    clamp.amp, clamp.dur = 2.0 if is_active else CURRENT, 1e9
    trace = h.Vector().record(places[0]._ref_v)
    h.dt, h.secondorder = STEP, 2 * is_active
    context = h.ParallelContext()  # its loop is compiled, unlike that of the standard run system
    context.set_maxstep(10)

    def run(_: Any, kept: Any = (sections, clamp)) -> np.ndarray:
        h.finitialize(-65.0 * is_active)
        context.psolve(STEP * STEPS)
        return np.array(trace)

    return run


def speed() -> None:
    graph, diameters = cylinders()
    by_graphpde(graph, diameters)
    ours, voltage = timed(lambda g: by_graphpde(g, diameters), lambda: graph, 7)
    theirs, trace = timed(in_neuron(graph, diameters), lambda: None, 7)
    ratio = theirs / ours
    difference = f"{abs(voltage - trace).max():.0e} mV"
    row = f"{theirs:.3f} s", f"{ours:.3f} s", f"{ratio:.1f}", verdict(f"{TARGET}", ratio >= TARGET)
    table("A neuron", ("NEURON", "graphpde", "ratio", "target", "difference"), [[*row, difference]])


def orders() -> None:
    graph, diameters = cylinders()
    truth = by_graphpde(graph, diameters, 20_000, 2)[::200]

    def soonest(order: int) -> tuple[int, float]:
        """The fewest steps, in hundreds, that are within 0.01 mV at each millisecond."""
        steps = 100
        while (
            abs(by_graphpde(graph, diameters, steps, order)[:: steps // 100] - truth).max() > 0.01
        ):
            steps += 100
        return steps, timed(lambda g: by_graphpde(g, diameters, steps, order), lambda: graph, 9)[0]

    first, second = soonest(1), soonest(2)
    ratio = first[1] / second[1]
    cells = [f"{steps} steps, {1e3 * seconds:.1f} ms" for steps, seconds in (first, second)]
    row = *cells, f"{ratio:.1f}", verdict("5", ratio >= 5)
    table("To 0.01 mV", ("order 1", "order 2", "ratio", "target"), [row])


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed, "orders": orders})
