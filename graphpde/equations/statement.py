"""From the users' keywords to a state equation, steady or in time."""

from __future__ import annotations

from typing import Any

from graphpde.equations.base import StateEquation
from graphpde.equations.conditions import Conditions
from graphpde.equations.nodes import Actuator
from graphpde.equations.parabolic import ParabolicEquation
from graphpde.equations.steady import SteadyEquation
from graphpde.spaces import Space
from graphpde.spaces.patches import Border
from graphpde.spaces.system import sample_terms
from graphpde.spaces.time import check_time


def state_equation(
    space: Space,
    actuator: Actuator | None = None,
    *,
    source: Any,
    diffusion: Any,
    potential: Any,
    dirichlet: Any,
    robin: Any,
    flux: Any,
    time: Any,
    initial: Any,
    target: Any = 0.0,
    observe: Any = None,
    whole: bool = False,
) -> StateEquation:
    """Sample and check all data. A `whole` equation keeps all nodes of the space."""
    time = check_time(time, initial)
    kind, patch = actuator = actuator or Actuator.none(space)
    border = patch if isinstance(patch, Border) else None
    conditions = Conditions.read(space, dirichlet, robin, flux, border, kind == "dirichlet", time)
    steady = {"source": source, "target": target} if time is None else {}
    terms = sample_terms(space, diffusion, potential, observe=observe, **steady)
    space.advise(terms)
    parts = space, terms, conditions, actuator, whole or kind == "distributed"
    if time is None:
        return SteadyEquation(*parts)
    return ParabolicEquation(*parts, time, source, target, initial)
