"""Seeded combinations of graph, control and keywords, for graphpde and for the QP solver."""

import numpy as np
import oracle

import graphpde as gp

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
