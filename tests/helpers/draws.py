"""Seeded combinations of graph, control and keywords, for graphpde and for the QP solver."""

from types import SimpleNamespace

import numpy as np

import graphpde as gp
from tests.helpers import oracle, qp

GRAPHS = ("network", "line", "Q1", "P1", "masked", "cube", "tetrahedra", "mesh")


def mesh(rng, shape):
    """A grid of simplices with its inner points moved, and its cells in any order and sense."""
    grid = gp.GridGraph(shape, element="P1")
    points, inner = np.array(grid.positions), ((grid.positions % 1) > 0).all(axis=1)
    points[inner] += rng.uniform(-0.2, 0.2, points[inner].shape) / max(shape)
    cells = rng.permuted(rng.permutation(grid.cells), axis=1)
    return gp.MeshGraph(points, cells, {"left": lambda p: p.x == 0})


def graph(name, rng, size=1):
    if name == "network":
        G = oracle.random_graph(rng, n=7 * size, extra=2 * size)
        return gp.MetricGraph.from_edges(
            G.edges, G.lengths, vertices=G.vertices, boundary=[0, 2, 3, 5, 6]
        )
    if name == "mesh":
        return mesh(rng, (6 * size, 6 * size))
    if name == "line":
        return gp.GridGraph(12 * size, (0, 1.5))
    if name in ("cube", "tetrahedra"):
        return gp.GridGraph((4 * size, 3 * size, 4), element="Q1" if name == "cube" else "P1")
    mask = (lambda p: (p.x < 0.5) | (p.y < 0.5)) if name == "masked" else None
    cut = (
        {"element": "P1", "diagonal": rng.choice(["rising", "falling"]).item()}
        if name == "P1"
        else {}
    )
    return gp.GridGraph((7 * size, 6 * size), ((0, 1), (0, 1.3)), mask=mask, **cut)


def problem(seed, size=1, **forced):
    """The graph, the kind, graphpde's keywords, and those of `qp.solve`."""
    rng = np.random.default_rng(seed)

    def pick(name, *choices):
        choice = choices[rng.integers(len(choices))]
        return forced.get(name, choice)

    name, kind = (
        pick("graph", *GRAPHS, "network"),
        pick("kind", "dirichlet", "neumann", "distributed"),
    )
    G, network, time = graph(name, rng, size), name == "network", pick("time", None, None, True)

    def x(p):
        return p.s / p.length if network else p.x + 0.3 * p.y - 0.2 * p.z

    def clock(p):
        return p.t if time else 0.0

    both = {
        "beta": pick("beta", 1e-1, 1e-2, 1e-3, 1e-5),
        "target": lambda p: 1.5 * np.sin(4 * x(p) + clock(p)),
        "source": pick("source", 0.0, lambda p: 0.3 * np.cos(3 * x(p)) * (1 + clock(p))),
        "potential": pick("potential", 0.0, 0.0, 1.0, lambda p: 2 + np.sin(5 * x(p))),
        "diffusion": pick("diffusion", 1.0, 0.3, lambda p: 1 + x(p) ** 2),
        "observe": pick("observe", True, True, lambda p: x(p) > 0.41),
        "mass": pick("mass", "consistent", "consistent", "lumped"),
        "bounds": pick("bounds", (None, None), (None, None), (-0.7, 0.9), (-3.0, None)),
    }
    both["sparsity"] = pick("sparsity", 0.0, 0.0, 1e-3, 0.03)
    if network:
        both["intervals"] = pick("intervals", 1, 3, 8) * size
    if time:
        both["time"] = gp.TimeGrid(0.6, 3, pick("rule", "rectangle", "trapezoid"))
        both["initial"] = pick("initial", 0.0, 0.2)
    if kind == "distributed" or (G.topology.cells and name != "line"):
        both["regularization"] = pick("regularization", "L2", "H1")
    if limits := pick("state_bounds", None, None, (-0.4, 0.6), (None, 0.5)):
        both |= {"state_bounds": limits, "penalty": pick("penalty", None, 1e-2, 1e-5)}
    ours, theirs = dict(both), dict(both)

    if kind == "distributed":
        controls = pick("controls", True, lambda p: x(p) < 0.63)
    else:
        controls = (
            [2, 3, 5] if network else pick("controls", lambda p: p.x > -1, lambda p: p.x > 0.4)
        )
    ours["controls"] = theirs["controls"] = controls
    whole = kind != "distributed" and not network and controls(type("P", (), {"x": 0.0}))
    condition = pick("condition", None, "dirichlet", "robin")
    if condition == "dirichlet" and not whole:
        ours["dirichlet"] = {0: 0.1} if network else {"left": 0.1}
        theirs |= {"fixed": [0] if network else lambda p: p.x == 0, "dirichlet": 0.1}
    elif condition == "robin" and not (whole and kind == "dirichlet"):
        for keywords in (ours, theirs):
            keywords |= {"robin": 0.7, "flux": -0.2}
    return G, kind, ours, theirs


def hard_problem(seed, size=1):
    """Like `problem`, with beta down to 0, a wind, and now and then no target at all."""
    rng = np.random.default_rng([seed, 1])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    forced = {
        "beta": pick(1e-1, 1e-3, 1e-6, 1e-10, 0.0, 0.0),
        "sparsity": pick(0.0, 0.0, 1e-6, 1e-4, 1e-2),
        "potential": pick(0.0, 1.0, 30.0),
        "penalty": pick(None, None, None, 1e-4),
        "regularization": pick("L2", "L2", "H1"),
        "bounds": pick((None, None), (None, None), (-0.7, 0.9), (-3.0, None), (0, None), (-99, 99)),
    }
    G, kind, ours, theirs = problem(seed, size, **forced)
    both = {"observe": pick(ours["observe"], _corner(G))}
    is_free = not (ours["beta"] or ours["sparsity"]) and None in ours["bounds"]
    if is_free and (kind == "distributed" or both["observe"] is not True):
        both["bounds"] = (-9.0, 12.0)
    held = ours["potential"] or "time" in ours or "dirichlet" in ours or "robin" in ours
    if held and pick(False, True):
        count = G.dimension if G.topology.cells else G.n_edges
        both["advection"] = tuple(pick(0.3, 3.0, 30.0) * rng.uniform(-1, 1, count))
        if not G.topology.cells:  # a wind that piles up at junctions is a source of its own
            both["advection"] = tuple(
                np.array(both["advection"]) / max(map(abs, both["advection"]))
            )
    if held and not pick(*range(8)):  # the least effort that lifts the state
        both |= {"state_bounds": (0.05, pick(None, 3.0)), "penalty": None}
        both |= pick({"sparsity": 1.0}, {"control_cost": 1.0, "bounds": (0, None), "sparsity": 0})
        return G, kind, ours | both | _UNTRACKED, theirs | both | {"observe": 0}
    return G, kind, ours | both, theirs | both


def real_problem(seed):
    """Like `problem`, with capacities, tanks, flows, weights, sensors and final states."""
    rng = np.random.default_rng([seed, 2])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    forced = {"time": pick(None, True, True), "beta": pick(1e-1, 1e-3)}
    if pick(True, False):
        forced["graph"] = "network"
    G, kind, ours, theirs = problem(seed, **forced)
    network, time = not G.topology.cells, ours.get("time")

    def x(p):
        return p.s / p.length if network else p.x + 0.3 * p.y

    def some(count):
        return [G.vertices[k] for k in rng.choice(G.n_vertices, count, replace=False)]

    both = {"observe": pick(ours["observe"], 2.5, lambda p: 3 * x(p) ** 2)}
    if time:
        both["capacity"] = pick(
            1.0, 0.2, 0.0, lambda p: 0.1 + x(p) ** 2, lambda p: 2.0 * (x(p) > 0.41)
        )
        if pick(True, False) or both["capacity"] == 0:
            both["storage"] = dict(zip(some(3), rng.uniform(0.1, 2, 3), strict=True))
        if pick(True, False):
            both |= {"final": lambda p: np.cos(3 * x(p)), "final_weight": pick(1.0, 7.0)}
    if pick(True, False):
        readings = rng.uniform(-1, 1, (3, time.steps) if time else 3)
        readings[0, ...].flat[0] = np.nan
        both |= {
            "sensors": dict(zip(some(3), readings, strict=True)),
            "sensor_weight": pick(1.0, 5.0),
        }
    if network and pick(True, True, False):
        both["flow"] = tuple(rng.choice([-1, 1], G.n_edges) * rng.uniform(0.3, 3, G.n_edges))
        both["diffusion"] = pick(ours["diffusion"], 0.02, 0.0)
    if both.keys() & {"sensors", "final"} and pick(True, False):
        return G, kind, ours | both | _UNTRACKED, theirs | both | {"observe": 0}
    return G, kind, ours | both, theirs | both


_UNTRACKED = {"target": None, "observe": None}


def _corner(G):
    """A small part of the graph."""
    if not G.topology.cells:
        return lambda p: p.edge % 4 == 1
    return lambda p: (p.x < 0.353) & (p.y < 0.553)


def in_other_units(G, kind, keywords, length, value, duration):
    """The same problem with lengths, values and times multiplied, and its objective's factor."""
    cells, network = G.topology.cells, not G.topology.cells
    length = 1.0 if keywords.get("regularization") == "H1" else length

    def old(p):
        names = ("s", "length") if network else ("x", "y", "z")
        return SimpleNamespace(
            **{name: getattr(p, name) / length for name in names}, edge=network and p.edge
        )

    def scaled(data, factor, timed=False):
        if isinstance(data, dict):
            return {key: factor * x for key, x in data.items()}
        if isinstance(data, tuple):
            return tuple(scaled(x, factor) for x in data)
        if callable(data):
            clock = (lambda p: p.t / duration) if timed and "time" in keywords else lambda p: 0.0
            return lambda p: factor * data(SimpleNamespace(**vars(old(p)), t=clock(p)))
        return data if data is None or isinstance(data, bool | list) else factor * data

    if network:
        H = gp.MetricGraph.from_edges(
            G.edges, length * G.lengths, vertices=G.vertices, boundary=G.boundary
        )
    elif isinstance(G, gp.GridGraph):
        cut = {"element": "P1", "diagonal": cells.diagonal} if cells.diagonal else {}
        mask = None if cells.mask is None else lambda p: (old(p).x < 0.5) | (old(p).y < 0.5)
        H = gp.GridGraph(G.shape, length * np.array(G.extent), mask=mask, **cut)
    else:
        H = gp.MeshGraph(length * G.positions, G.cells, {"left": lambda p: p.x == 0})

    volume = length ** (1 if network else G.dimension)
    place = volume if kind == "distributed" else volume / length
    control = value * {"dirichlet": 1, "neumann": length, "distributed": 1}[kind]
    control /= 1 if kind == "dirichlet" else duration
    worth = value**2 * volume * (1 if keywords["target"] is not None else 1e5)
    factors = {
        **dict.fromkeys(["target", "dirichlet", "initial", "state_bounds"], value),
        **dict.fromkeys(["sensors", "final"], value),
        **dict.fromkeys(["sparsity", "control_cost"], worth / (control * place)),
        **dict.fromkeys(["advection", "flow", "robin"], length / duration),
        **dict.fromkeys(["observe", "controls"], 1),
        "beta": worth / (control**2 * place),
        "bounds": control,
        "capacity": 1,
        "penalty": value**2 * volume / worth,
        "storage": volume,
        "sensor_weight": worth / value**2,
        "final_weight": worth * duration / (value**2 * volume),
        "source": value / duration,
        "flux": value * length / duration,
        "diffusion": length**2 / duration,
        "potential": 1 / duration,
    }
    changed = {
        name: scaled(data, factors[name], name in ("source", "target")) if name in factors else data
        for name, data in keywords.items()
    }
    if time := keywords.get("time"):
        changed["time"] = gp.TimeGrid(duration * time.end, time.steps, time.rule)
        worth *= duration
    return H, changed, worth


def with_offset(G, kind, keywords, offset):
    """The keywords under which the state is higher by `offset`; so is a Dirichlet control."""

    def raised(data, amount=offset):
        if isinstance(data, dict):
            return {key: x + amount for key, x in data.items()}
        if isinstance(data, tuple):
            return tuple(map(raised, data))
        return (
            (lambda p: data(p) + amount)
            if callable(data)
            else data
            if data is None
            else data + amount
        )

    values = ["target", "dirichlet", "initial", "state_bounds"] + ["bounds"] * (kind == "dirichlet")
    changed = {name: raised(x) if name in values else x for name, x in keywords.items()}
    changed["source"] = raised(keywords["source"], offset * keywords["potential"])
    if "robin" in keywords:
        changed["flux"] += offset * keywords["robin"]
    if "advection" in keywords and not G.topology.cells:
        held = (
            {*keywords.get("dirichlet", ()), *keywords["controls"]}
            if kind == "dirichlet"
            else {*keywords.get("dirichlet", ())}
        )
        piles = zip(G.vertices, qp.arrivals(G, keywords["advection"]), strict=True)
        plain = changed.get("flux", 0.0)
        changed["flux"] = {
            v: plain * (v in G.boundary) - offset * x for v, x in piles if v not in held
        }
    return changed
