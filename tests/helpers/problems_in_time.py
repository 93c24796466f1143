"""Problems in time that tests of several layers use, and the order of an error in the step."""

import numpy as np

import graphpde as gp
from graphpde import TimeGrid
from tests.helpers import oracle


def l_shape(**keywords):
    data = {"beta": 1e-2, "controls": range(2, 82, 4), "potential": 1, "source": 0.5}
    return gp.datasets.l_shape(13).control_problem(
        "dirichlet", **data | {"time": TimeGrid(1, 10)} | keywords
    )


def random_problem(seed):
    rng = np.random.default_rng(seed)
    G, steps = (
        oracle.random_graph(rng, lengths=(1, 1) if seed % 3 == 0 else (0.3, 3)),
        int(rng.integers(1, 7)),
    )
    keywords = {
        "beta": 10 ** rng.uniform(-4, 0),
        "controls": [4, 0, 2],
        "intervals": rng.integers(1, 9, G.n_edges) if seed % 3 == 1 else int(rng.integers(1, 7)),
        "time": TimeGrid(10 ** rng.uniform(-2, 1), steps, rng.choice(["rectangle", "trapezoid"])),
        "potential": (lambda p: 1 + np.sin(p.s)) if seed % 4 == 1 else rng.uniform(-0.05, 2),
    }
    options = {
        "source": lambda p: np.cos(p.t + p.s),
        "target": lambda p: p.edge % 3 + p.t,
        "initial": 0.7,
        "bounds": (-0.2, rng.uniform(0, 2, (steps, 3))),
        "observe": (lambda p: p.s < 0.7 * p.length)
        if seed % 4 == 1
        else np.arange(G.n_edges) % 2 == 0,
        "dirichlet": {1: lambda p: 1 + p.t, 3: 0.5},
        "robin": {5: 2.0},
        "flux": {6: lambda p: -p.t},
        "mass": "lumped",
    }
    return G, keywords | {name: value for name, value in options.items() if rng.random() < 0.5}


def order_of(error, steps=16):
    return np.log2(error(steps) / error(2 * steps))
