"""One of each thing that users may have pickled.

``python tests/helpers/pickled.py FILE`` pickles them, with their figures, by the graphpde that it
finds.
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np

import graphpde as gp


def things():
    pipes = gp.MetricGraph.from_edges(
        [("well", 1), (1, 2), (1, 2), (2, 3)], [1.0, 2.5, 2.0, 0.3], attributes={"d": list("abcd")}
    )
    grid = gp.GridGraph((4, 4), element="P1")
    mesh = gp.MeshGraph([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)], {"floor": lambda p: p.y == 0})
    mesh = mesh.refined(2)
    time = gp.TimeGrid(1.0, 2)
    data = {"beta": 0.1, "potential": 1, "intervals": 2}
    whole = grid.distributed_control(0.1, time=time, discretization="space-time", refine=1)
    part = pipes.distributed_control(
        controls=["well", 1], target=lambda p: p.s * p.t, time=time, **data
    )
    exact = pipes.solve(1.0, dirichlet=0, intervals="exact")
    return {
        "graphs": [pipes, grid, mesh, gp.datasets.l_shape(5).simplify(), pipes.extended(2)],
        "parts": [time, part.controls, part.history, whole.meshes],
        "fields": [exact, exact - pipes.field(1.0, intervals=2), part.control, whole.state],
        "slice": [whole.state.at_time(0.3)],
        "results": [
            part,
            whole,
            pipes.neumann_control(0.1, source=-1.0, target=lambda p: p.s, intervals=2),
            pipes.neumann_control(inputs={"both": 1.0}, state_bounds=(None, 0.1), **data),
            pipes.dirichlet_control(outflow={3: 0.1}, state_cost=0.1, **data),
            pipes.place_controls(1, **data),
            mesh.neumann_control(0.1, controls="floor", reaction=(np.sinh, np.cosh, np.sinh)),
            grid.neumann_control(0.1, potential=1, bounds=(0, 0.2), discretization="variational"),
        ],
        "sweeps": [gp.sweep(x.problem, beta=[1, 0.5]) for x in (part, whole)],
    }


def figures(thing):
    if isinstance(thing, gp.Sweep):
        return [repr(thing), *figures(thing.result(1))]
    if isinstance(thing, gp.ControlResult):
        fields = figures(thing.state) + figures(thing.adjoint)
        return [thing.problem.solve().objective, np.sum(thing.control), len(thing.support), *fields]
    if isinstance(thing, gp.Field):
        return [np.sum(thing.values), np.sum(thing.at(0, 0.1))]
    if isinstance(thing, gp.MetricGraph):
        return [repr(thing), repr(thing.edges), thing.solve(1.0, dirichlet=0).integral()]
    return [repr(thing)]


if __name__ == "__main__":
    made = things()
    contents = {key: [(pickle.dumps(x), figures(x)) for x in group] for key, group in made.items()}
    Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(contents), mtime=0))
