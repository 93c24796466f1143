"""From the users' keywords to a state equation, steady or in time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from graphpde.equations.base import StateEquation
from graphpde.equations.conditions import Conditions
from graphpde.equations.nodes import Actuator
from graphpde.equations.parabolic import ParabolicEquation
from graphpde.equations.reaction import Reaction
from graphpde.equations.semilinear import Semilinear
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
    advection: Any = None,
    whole: bool = False,
    reacts: bool = False,
) -> StateEquation:
    """Sample and check all data. A `whole` equation keeps all nodes of the space.

    The `target` may be None, and then nothing is observed. One that `reacts` is for `semilinear`.
    """
    time = check_time(time, None if reacts else initial)
    kind, patch = actuator = actuator or Actuator.none(space)
    border = patch.place if isinstance(patch.place, Border) else None
    conditions = Conditions.read(space, dirichlet, robin, flux, border, kind == "dirichlet", time)
    tracked, target = target is not None, 0.0 if target is None else target
    steady = {"source": source, "target": target} if time is None else {}
    terms = sample_terms(
        space, diffusion, potential, observe=observe, advection=advection, **steady
    )
    terms = terms if tracked else replace(terms, observe=0 * terms.observe)
    whole = whole or reacts or kind == "distributed" or terms.advection is not None
    space.advise(terms, may_be_exact=not (whole or time))
    if time is None:
        guess = space.initial_values(0.0 if initial is None else initial) if reacts else None
        return SteadyEquation(space, terms, conditions, actuator, whole, guess)
    return ParabolicEquation(
        space, terms, conditions, actuator, whole, time, source, target, initial, reacts
    )


def semilinear(linear: StateEquation, reaction: Any, boundary_reaction: Any) -> Semilinear | None:
    """The equation with its reactions, if it has any."""
    inside = Reaction.read(linear.space, reaction, "reaction")
    rim = Reaction.read(linear.space, boundary_reaction, "boundary_reaction")
    return Semilinear(linear, inside, rim) if inside or rim else None
