"""Systems of species beside SciPy, NEURON and CasADi, at the same accuracy."""

from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
from cable import cylinders, in_neuron
from harness import run_parts, table, timed, verdict
from scipy import sparse
from scipy.integrate import solve_ivp

import graphpde as gp

RECOVERY = 0.2
TOLERANCES = 10.0 ** -np.arange(2, 8.1, 0.5)
HEADER = "peer", "its error", "graphpde", "our error", "ratio"


def sir(graph: gp.MetricGraph, rate: float) -> gp.System:
    species = {
        "S": gp.Species("-b*S*neighbours(I) - u*S", initial=0.99),
        "I": gp.Species("b*S*neighbours(I) - g*I", initial=0.01),
    }
    return graph.system(species, {"b": rate, "g": RECOVERY, "u": 0.0}, on="vertices")


def adjacency(graph: gp.MetricGraph) -> sparse.csr_array:
    ends, size = (graph.topology.tails, graph.topology.heads), graph.n_vertices
    arcs = sparse.csr_array((np.ones(graph.n_edges), ends), (size, size))
    return arcs + arcs.T


def loosest(run: Callable, right: np.ndarray, accuracy: float) -> float:
    """The loosest tolerance at which a solver has this accuracy."""
    return next(x for x in TOLERANCES if abs(run(x) - right).max() <= accuracy)


def race(theirs: Callable, ours: Callable, accuracy: float, target: float, repeats: int) -> list:
    right, row, seconds = theirs(1e-9), [], []
    for run in theirs, ours:
        tol = loosest(run, right, accuracy)
        took, found = timed(run, lambda tol=tol: tol, repeats)
        seconds.append(took)
        row += [f"{took:.3f} s", f"{abs(found - right).max():.0e}"]
    ratio = seconds[0] / seconds[1]
    return [*row, verdict(f"{ratio:.2f} ({target:g})", ratio >= target)]


def epidemic_solvers() -> tuple[Callable, Callable]:
    """SciPy's solver and ours, as functions of the tolerance."""
    graph, time, rate = gp.datasets.facebook_ego(), gp.TimeGrid(50, 100), 0.005
    matrix, size, system = adjacency(graph), graph.n_vertices, sir(graph, rate)

    def slope(_: float, y: np.ndarray) -> np.ndarray:
        new = rate * y[:size] * (matrix @ y[size:])
        return np.concatenate([-new, new - RECOVERY * y[size:]])

    def by_scipy(tol: float) -> np.ndarray:
        start = np.repeat([0.99, 0.01], size)
        return (
            solve_ivp(slope, (0, 50), start, t_eval=time.times, rtol=tol, atol=tol / 100).y[size:].T
        )

    return by_scipy, lambda tol: system.solve(time, tol=tol)["I"].values


def epidemic() -> None:
    table("SIR on Facebook, against RK45", HEADER, [race(*epidemic_solvers(), 1e-4, 1, 7)])


def roads_solvers() -> tuple[Callable, Callable]:
    """Prey and predators, which diffuse along the roads from a smooth start."""
    graph, time = gp.datasets.minnesota("geodesic"), gp.TimeGrid(10, 20)
    mesh = graph.extended(4, mass="lumped")
    prey = graph.solve(source=lambda p: 1 + np.sin(2 * p.x), potential=1, intervals=4)
    laplacian = sparse.diags_array(1 / mesh.mass.diagonal()) @ mesh.stiffness
    size = mesh.n_nodes
    species = {
        "u": gp.Species("u*(1 - u) - u*v", initial=prey, diffusion=10),
        "v": gp.Species("2*u*v - 0.5*v", initial=0.2, diffusion=2),
    }
    system = graph.system(species, intervals=4)
    start = np.r_[system.solve(gp.TimeGrid(1e-3, 1))["u"].values[0], np.full(size, 0.2)]
    moving = sparse.block_diag([-10 * laplacian, -2 * laplacian], "csr")

    def slope(_: float, y: np.ndarray) -> np.ndarray:
        u, v = y[:size], y[size:]
        return moving @ y + np.concatenate([u * (1 - u - v), v * (2 * u - 0.5)])

    def jacobian(_: float, y: np.ndarray) -> Any:
        u, v = y[:size], y[size:]
        diagonals = [np.r_[1 - 2 * u - v, 2 * u - 0.5], -u, 2 * v]
        return (moving + sparse.diags_array(diagonals, offsets=[0, size, -size])).tocsc()

    def by_scipy(tol: float) -> np.ndarray:
        settings = {"t_eval": time.times, "rtol": tol, "atol": tol / 100, "jac": jacobian}
        return solve_ivp(slope, (0, 10), start, "BDF", **settings).y[:size].T

    return by_scipy, lambda tol: system.solve(time, tol=tol)["u"].values


def roads() -> None:
    rows = (race(*roads_solvers(), accuracy, 10, 5) for accuracy in (1e-3, 1e-4))
    table("Two species on Minnesota's roads, against BDF", HEADER, rows)


def hodgkin_huxley(graph: gp.MetricGraph, diameters: np.ndarray) -> gp.System:
    """The squid's channels on a cell, in µm, ms, mV and nA, with 2 nA into its root."""
    gates = {
        "m": ("0.1*(V + 40)/(1 - exp(-(V + 40)/10))", "4*exp(-(V + 65)/18)", 0.0529325),
        "h": ("0.07*exp(-(V + 65)/20)", "1/(1 + exp(-(V + 35)/10))", 0.5961208),
        "n": ("0.01*(V + 55)/(1 - exp(-(V + 55)/10))", "0.125*exp(-(V + 65)/80)", 0.3176769),
    }
    voltage = gp.Species(
        "-120*m**3*h*(V - 50) - 36*n**4*(V + 77) - 0.3*(V + 54.3)",
        initial=-65,
        diffusion=np.pi * diameters**2 / 6,
        capacity=1e-5 * np.pi * diameters,
        flux={graph.vertices[0]: 2.0},
    )
    species = {
        x: gp.Species(f"{opening}*(1 - {x}) - {closing}*{x}", initial=rest)
        for x, (opening, closing, rest) in gates.items()
    }
    return graph.system({"V": voltage} | species, intervals=1)


def spike_times(voltage: np.ndarray, step: float) -> np.ndarray:
    before = np.flatnonzero((voltage[:-1] < 0) & (voltage[1:] >= 0))
    return step * (before + voltage[before] / (voltage[before] - voltage[before + 1]))


def spikes() -> None:
    graph, diameters = cylinders()
    system, time = hodgkin_huxley(graph, diameters), gp.TimeGrid(100, 4000, order=2)
    ours, state = timed(lambda x: x.solve(time, record=graph.vertices[:1]), lambda: system, 5)
    theirs, trace = timed(in_neuron(graph, diameters, is_active=True), lambda: None, 3)
    found = spike_times(state["V"].at_vertices()[:, 0], time.step)
    apart = abs(found - spike_times(trace, time.step)).max()
    row = [
        f"{theirs:.2f} s",
        f"{ours:.2f} s",
        verdict(f"{theirs / ours:.2f} (2)", theirs >= 2 * ours),
    ]
    row += [f"{apart:.3f} ms", " ".join(f"{x:.3f}" for x in found)]
    header = "NEURON", "graphpde", "ratio", "spikes apart", "our spikes"
    table("Hodgkin and Huxley's channels on the CA1 cell", header, [row])


def by_casadi(graph: gp.MetricGraph, rate: float, time: gp.TimeGrid) -> float:
    """The least cost of the same implicit Euler steps, with all states as unknowns.

    IPOPT starts from a simulation without vaccination, by explicit steps.
    """
    import casadi

    contacts, guess = adjacency(graph), [np.repeat([[0.99], [0.01]], graph.n_vertices, axis=1)]
    for _ in range(time.steps):
        healthy, ill = guess[-1]
        caught = healthy * -np.expm1(-time.step * rate * (contacts @ ill))
        guess.append(np.array([healthy - caught, ill * (1 - time.step * RECOVERY) + caught]))

    matrix, shape = casadi.DM(sparse.csc_matrix(contacts)), (graph.n_vertices, time.steps)
    problem = casadi.Opti()
    s, i, u = (problem.variable(*shape) for _ in range(3))
    new = rate * s * (matrix @ i)
    for x, start, slope in (s, 0.99, -new - u * s), (i, 0.01, new - RECOVERY * i):
        before = casadi.horzcat(np.full((shape[0], 1), start), x[:, :-1])
        problem.subject_to(casadi.vec(x - before - time.step * slope) == 0)
        problem.subject_to(casadi.vec(x) >= 0)  # the steps have false roots below 0
    for x, values in zip((s, i), np.transpose(guess[1:], (1, 2, 0)), strict=True):
        problem.set_initial(x, values)
    problem.subject_to(problem.bounded(0, casadi.vec(u), 0.2))
    problem.minimize(cost := time.step * casadi.sum1(casadi.sum2(i + 4 * u**2)))
    settings = {"print_time": False, "detect_simple_bounds": True}
    problem.solver("ipopt", settings, {"print_level": 0, "sb": "yes", "tol": 1e-6})
    return float(problem.solve().value(cost))


def vaccinated(system: gp.System, time: gp.TimeGrid) -> float:
    return system.control("u", "I + 4*u**2", by="vertex", bounds=(0, 0.2), time=time).objective


def vaccination() -> None:
    time = gp.TimeGrid(20, 20)

    def row(size: int) -> list[str]:
        graph = gp.MetricGraph.from_networkx(
            nx.connected_watts_strogatz_graph(size, 6, 0.1, seed=0)
        )
        ours, cost = timed(lambda x: vaccinated(x, time), lambda: sir(graph, 0.08), 3)
        theirs, least = timed(lambda g: by_casadi(g, 0.08, time), lambda: graph, 1)
        ratio = verdict(f"{theirs / ours:.1f} (5)", theirs >= 5 * ours)
        return [str(size), f"{theirs:.2f} s", f"{least:.5f}", f"{ours:.2f} s", f"{cost:.5f}", ratio]

    header = "vertices", "CasADi", "its cost", "graphpde", "our cost", "ratio"
    table("Vaccination for each vertex and step", header, map(row, (60, 500)))


def large_vaccination() -> None:
    system, time = sir(gp.datasets.facebook_ego(), 0.002), gp.TimeGrid(40, 40)
    once = timed(lambda x: x.solve(time), lambda: system, 5)[0]
    seconds = timed(lambda x: vaccinated(x, time), lambda: system, 1)[0]
    row = (
        f"{once:.2f} s",
        f"{seconds:.1f} s",
        verdict(f"{seconds / once:.0f} (200)", seconds <= 200 * once),
    )
    table("Vaccination on Facebook", ("a simulation", "the control", "ratio"), [row])


if __name__ == "__main__":
    parts = epidemic, roads, spikes, vaccination, large_vaccination
    run_parts(__doc__, {x.__name__: x for x in parts})
