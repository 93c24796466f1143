"""Random problems of plug flow, and their solution by following single drops back in time.

All flows and volumes are whole numbers, so the water moves in cells of volume 1, inside each of
which it is smooth. Gauss's rule over such a cell is then exact to rounding.
"""

import numpy as np
from scipy.integrate import solve_ivp

import graphpde as gp

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(8)
POINTS, WEIGHTS = (POINTS + 1) / 2, WEIGHTS / 2
TANK, WORKS, DOSED, LEAKY = 1, 0, 2, 3


def random_flow(seed, steps=9, changing=True, whole=True):
    """Return a network with loops and a pump, and keywords with flows that stop and reverse."""
    rng = np.random.default_rng(seed)
    edges = [(0, 1), (1, 2), (2, 3), (3, 1), (3, 4), (4, 5), (5, 2), (5, 6), (4, 4), (2, 3)]
    lengths = rng.uniform(0.5, 2, len(edges))
    volumes = (
        rng.integers(1, 5, len(edges)).astype(float) if whole else rng.uniform(0.2, 4, len(edges))
    )
    volumes[4] = 0.0
    capacity = volumes / lengths
    shape = steps, len(edges)
    flow = rng.integers(-3, 5, shape) if whole else rng.uniform(-3, 4, shape)
    flow = flow * (rng.random(shape) < 0.7)
    flow[2, [2, 1, 6, 9, 7]] = 0
    net = flow[:, 0] - flow[:, 1] + flow[:, 3]
    levels = np.r_[0, np.cumsum(net)]
    rows = shape if changing else len(edges)
    keywords = {
        "time": gp.TimeGrid(steps, steps),
        "intervals": "exact",
        "flow": flow,
        "diffusion": 0,
        "capacity": capacity,
        "potential": capacity * rng.uniform(0, 0.6, rows),
        "source": capacity * rng.uniform(0, 1, rows),
        "storage": {TANK: (levels - levels.min() + 2.5)[:-1]},
        "robin": {TANK: 0.3, LEAKY: 0.2},
        "dirichlet": {WORKS: rng.random(steps)},
        "flux": {DOSED: rng.random(steps), TANK: rng.random(steps)},
    }
    return gp.MetricGraph.from_edges(edges, lengths, vertices=range(7)), keywords


def drop(graph, keywords, initial, edge, place, time):
    """Return the step and vertex at which a drop entered, and its value as (factor, constant)."""
    volume = keywords["capacity"][edge] * graph.lengths[edge]
    volume = round(volume)
    flows = keywords["flow"][:, edge]
    rates, sources = (
        np.broadcast_to(keywords[x], keywords["flow"].shape)[:, edge]
        / (keywords["capacity"][edge] or 1)
        for x in ("potential", "source")
    )
    factor, constant = 1.0, 0.0
    while time > 0:
        step = int(np.ceil(time)) - 1
        flow, stay, side = flows[step], time - step, None
        if flow > 0 and place < flow * stay:
            stay, side = place / flow, 0
        elif flow < 0 and volume - place < -flow * stay:
            stay, side = (volume - place) / -flow, 1
        if rates[step]:
            constant += factor * sources[step] * -np.expm1(-rates[step] * stay) / rates[step]
        else:
            constant += factor * sources[step] * stay
        factor *= np.exp(-rates[step] * stay)
        if side is not None:
            return (step, graph.edges[edge][side]), factor, constant
        place, time = place - flow * stay, step
    return None, 0.0, constant + factor * initial(edge, place / volume)


def by_drops(graph, keywords, initial, at_start):
    """Return the values at the vertices in each step, and those of the water that leaves them."""
    steps, size = len(keywords["flow"]), graph.n_vertices
    values, leaving = np.tile(at_start, (steps + 1, 1)), np.zeros((steps, size))
    waiting = np.zeros(size)
    for step, flows in enumerate(keywords["flow"]):
        # What arrives at each vertex, as an affine function of what leaves them in this step.
        brought, around = np.zeros((2, size, size + 1))
        inflow, outflow, pipes = np.zeros((3, size))

        def value(edge, place, time, step=step):
            origin, factor, constant = drop(graph, keywords, initial, edge, place, time)
            row = np.r_[np.zeros(size), constant]
            if origin and origin[0] == step:
                row[origin[1]] = factor
            elif origin:
                row[-1] += factor * leaving[origin]
            return row

        for edge, (ends, flow) in enumerate(zip(graph.edges, flows, strict=True)):
            volume = round(keywords["capacity"][edge] * graph.lengths[edge])
            for side, vertex in enumerate(ends):
                towards = flow * (2 * side - 1)
                inflow[vertex] += max(towards, 0)
                outflow[vertex] += max(-towards, 0)
                for cell in range(max(towards, 0)):
                    for point, weight in zip(POINTS, WEIGHTS, strict=True):
                        time = step + (cell + point) / towards
                        brought[vertex] += weight * value(edge, side * volume, time)
                if volume and not flow:
                    around[vertex] += value(edge, abs(side * volume - 1e-12), step + 1)
                    pipes[vertex] += 1
        out, last = np.zeros((2, size, size + 1))
        for vertex in range(size):
            robin = keywords["robin"].get(vertex, 0)
            waiting[vertex] += keywords["flux"].get(vertex, np.zeros(steps))[step]
            through = max(inflow[vertex], outflow[vertex]) + robin
            if vertex in keywords["dirichlet"]:
                out[vertex, -1] = last[vertex, -1] = keywords["dirichlet"][vertex][step]
            elif vertex in keywords["storage"] or through:
                mass = brought[vertex] + np.eye(size + 1)[-1] * waiting[vertex]
                waiting[vertex] = 0
                if vertex in keywords["storage"]:
                    volume = keywords["storage"][vertex][step]
                    first = np.eye(size + 1)[-1] * values[step, vertex]
                    last[vertex], out[vertex] = _tank(
                        first, mass, volume, inflow[vertex], outflow[vertex], robin
                    )
                else:
                    out[vertex] = last[vertex] = mass / through
            else:
                out[vertex] = last[vertex] = around[vertex] / pipes[vertex]
        leaving[step] = np.linalg.solve(np.eye(size) - out[:, :-1], out[:, -1])
        values[step + 1] = last @ np.r_[leaving[step], 1]
    return values, leaving


def _tank(first, mass, volume, inflow, outflow, robin):
    def change(t, y):
        value = y[: len(first)]
        return np.r_[(mass - (inflow + robin) * value) / (volume + (inflow - outflow) * t), value]

    found = solve_ivp(change, (0, 1), np.r_[first, 0 * first], "DOP853", rtol=1e-12, atol=1e-13)
    return np.split(found.y[:, -1], 2)
