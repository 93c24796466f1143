"""From the users' keywords to a state equation, steady or in time."""

from __future__ import annotations

from typing import Any

from graphpde.arrays import Array
from graphpde.equations.base import StateEquation
from graphpde.equations.conditions import NO_VERTICES, Conditions
from graphpde.equations.parabolic import ParabolicEquation
from graphpde.equations.steady import SteadyEquation
from graphpde.spaces import Space
from graphpde.spaces.system import sample_terms
from graphpde.spaces.time import check_time


def state_equation(
    space: Space,
    controls: Array = NO_VERTICES,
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
) -> StateEquation:
    """Sample and check all data."""
    time = check_time(time, initial)
    conditions = Conditions.read(space.topology, dirichlet, robin, flux, controls, time)
    if time is None:
        terms = sample_terms(space, diffusion, potential, source, target, observe)
        return SteadyEquation(space, terms, conditions, controls)
    terms = sample_terms(space, diffusion, potential, observe=observe)
    return ParabolicEquation(space, terms, conditions, controls, time, source, target, initial)
