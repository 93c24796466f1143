"""PDEs and optimal control on networks.

>>> import graphpde as gp
>>> G = gp.datasets.l_shape(13)
>>> r = G.dirichlet_control(beta=1e-2, controls=range(2, 82, 4), potential=1, source=0.5)
>>> round(r.objective, 2)
3.75
"""

from graphpde import datasets
from graphpde.control import ControlProblem, ControlResult
from graphpde.control.fitting.result import Fit
from graphpde.control.sweep import Sweep
from graphpde.fields import Field, TimeField
from graphpde.graphs import GridGraph, MeshGraph, MetricGraph
from graphpde.io import load, read_graph, released
from graphpde.spaces import ExtendedGraph
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.data.types import Data, Region
from graphpde.support.errors import ConvergenceError, GraphError, GraphWarning, ProblemError
from graphpde.systems import Species, System, SystemControl, SystemState, SystemSweep, sweep
from graphpde.water import Hydraulics, hydraulics

__version__ = "0.3.0"

released.install()

__all__ = [
    "ControlProblem",
    "ControlResult",
    "ConvergenceError",
    "Data",
    "ExtendedGraph",
    "Field",
    "Fit",
    "GraphError",
    "GraphWarning",
    "GridGraph",
    "Hydraulics",
    "MeshGraph",
    "MetricGraph",
    "ProblemError",
    "Region",
    "Species",
    "Sweep",
    "System",
    "SystemControl",
    "SystemState",
    "SystemSweep",
    "TimeField",
    "TimeGrid",
    "datasets",
    "hydraulics",
    "load",
    "read_graph",
    "sweep",
]
