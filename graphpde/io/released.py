"""Open the pickles of earlier releases, which name classes by the modules that they were in.

Those of version 0.1.0 restore attributes directly, so the classes below must still be able to live
with those attributes. The fixtures in ``tests/saved`` check that. Later pickles hold records; see
`graphpde.support.portable`.
"""

from __future__ import annotations

import sys
from functools import partial
from types import ModuleType
from typing import Any

from graphpde.control import ControlProblem, ControlResult
from graphpde.control.spacetime.result import Level, SpaceTimeResult
from graphpde.equations.laws import Unsaved
from graphpde.objectives.objective import Point
from graphpde.optimizers.outcome import Outcome, Step
from graphpde.spaces.cells.space import CellFunction, CellSpace
from graphpde.spaces.combination import Combination
from graphpde.spaces.data.sampling import Sampled
from graphpde.spaces.data.time import Series, TimeGrid
from graphpde.spaces.network.exact import ExactFunction, ExactSpace
from graphpde.spaces.network.extended import ExtendedGraph
from graphpde.spaces.network.piecewise import Piecewise
from graphpde.spaces.network.subdivision import InnerNode
from graphpde.spaces.patches.confined import Confined
from graphpde.spaces.patches.inputs import Inputs
from graphpde.spaces.patches.patch import Border, Subdomain
from graphpde.spaces.patches.projected import Projected
from graphpde.spaces.spacetime.slices import Slice
from graphpde.spaces.spacetime.space import SpaceTime
from graphpde.support import errors, portable
from graphpde.topology.domains.cylinder import Cylinder
from graphpde.topology.domains.lattice import GridLabels, Lattice, _IndexTuples
from graphpde.topology.domains.simplices import Simplices

_MOVED: dict[str, dict[str, type]] = {
    "control.reduced": {"Point": Point},
    "control.spacetime.problem": {
        "SpaceTimeProblem": ControlProblem,
        "SpaceTimeResult": SpaceTimeResult,
    },
    "equations.reaction": {"Unsaved": Unsaved},
    "control.steps": {"Level": Level, "Outcome": Outcome, "Step": Step},
    "spaces.cells": {"CellFunction": CellFunction, "CellSpace": CellSpace},
    "spaces.confined": {"Confined": Confined},
    "spaces.data": {"Sampled": Sampled},
    "spaces.exact": {"ExactFunction": ExactFunction, "ExactSpace": ExactSpace},
    "spaces.extended": {"ExtendedGraph": ExtendedGraph, "InnerNode": InnerNode},
    "spaces.functions": {"Combination": Combination, "Piecewise": Piecewise},
    "spaces.inputs": {"Inputs": Inputs},
    "spaces.patches": {"Border": Border, "Region": Subdomain},
    "spaces.projected": {"Projected": Projected},
    "spaces.slices": {"Slice": Slice},
    "spaces.spacetime": {"SpaceTime": SpaceTime},
    "spaces.time": {"Series": Series, "TimeGrid": TimeGrid},
    "topology.cylinder": {"Cylinder": Cylinder},
    "topology.lattice": {
        "GridLabels": GridLabels,
        "Lattice": Lattice,
        "_IndexTuples": _IndexTuples,
    },
    "topology.simplices": {"Simplices": Simplices},
}


def _restore_result(result: ControlResult[Any], state: dict[str, Any]) -> None:
    """Restore an old result, which held its adjoint or else the optimizer's last point."""
    point = state.pop("_point", None)
    adjoint = state.pop("adjoint", None)
    if adjoint is None:
        adjoint = partial(state["problem"]._discretization.adjoint, Outcome(point, (), None))
    vars(result).update(state, _adjoint=adjoint)


def install() -> None:
    """Make the old names findable."""
    for path, classes in _MOVED.items():
        name = f"graphpde.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
    sys.modules.update({"graphpde.errors": errors, "graphpde.portable": portable})
    ControlResult.__setstate__ = _restore_result  # type: ignore[attr-defined]
