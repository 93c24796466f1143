"""From the users' keywords to a state equation, steady or in time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from graphpde.arrays import Array
from graphpde.equations.advice import check_transport
from graphpde.equations.base import StateEquation
from graphpde.equations.conditions import Conditions
from graphpde.equations.evolution import EvolutionEquation
from graphpde.equations.nodes import Actuator
from graphpde.equations.reaction import Reaction
from graphpde.equations.semilinear import Semilinear
from graphpde.equations.steady import SteadyEquation
from graphpde.errors import ProblemError, warn
from graphpde.spaces.base import Space
from graphpde.spaces.data.terms import sample_terms
from graphpde.spaces.data.time import TimeGrid, check_time
from graphpde.spaces.patches.patch import Border

_COEFFICIENTS = ("diffusion", "potential", "observe", "advection", "flow", "capacity", "storage")


def read_equation(
    space: Space, keywords: Mapping[str, Any], actuator: Actuator | None = None, whole: bool = False
) -> tuple[StateEquation, Semilinear | None]:
    """The linear equation, and that with its reactions if there are any.

    A `whole` equation keeps all nodes of the space. If the target is None, nothing is observed.
    """
    reacts = keywords["reaction"] is not None or keywords["boundary_reaction"] is not None
    initial = keywords["initial"]
    time = check_time(keywords["time"], None if reacts else initial)
    kind, patch = actuator = actuator or Actuator.none(space)
    border = patch.place if isinstance(patch.place, Border) else None
    dirichlet, robin, flux = (keywords[name] for name in ("dirichlet", "robin", "flux"))
    conditions = Conditions.read(space, dirichlet, robin, flux, border, kind == "dirichlet", time)

    source = keywords["source"]
    is_tracked = keywords.get("target", 0.0) is not None
    target = keywords.get("target", 0.0) if is_tracked else 0.0
    steady = {name: keywords.get(name) for name in _COEFFICIENTS}
    terms = sample_terms(space, **steady, **({} if time else {"source": source, "target": target}))
    terms = replace(terms, reacts=keywords["reaction"] is not None)
    terms = terms if is_tracked else replace(terms, observe=0 * terms.observe)
    whole = whole or reacts or kind == "distributed" or terms.advection is not None
    space.advise(terms, may_be_exact=not (whole or time))
    check_transport(space, terms, conditions, actuator, is_steady=not time)

    record = _recorded(keywords.get("record"), space, time)
    linear: StateEquation
    if time:
        parts = space, terms, conditions, actuator, whole
        linear = EvolutionEquation(*parts, time, source, target, initial, reacts, record)
    else:
        guess = space.initial_values(0.0 if initial is None else initial) if reacts else None
        linear = SteadyEquation(space, terms, conditions, actuator, whole, guess)
    inside, boundary = (
        Reaction.read(linear.nodes.system, keywords[x], x)
        for x in ("reaction", "boundary_reaction")
    )
    return linear, Semilinear(linear, inside, boundary) if reacts else None


def warn_if_timeless(keywords: Mapping[str, Any]) -> None:
    """Tell of terms that a steady state does not depend on. A flow treats tanks in its own way."""
    names = ("capacity", "storage") if keywords["flow"] is None else ("capacity",)
    given = [f"{name}=" for name in names if keywords[name] is not None]
    if given and keywords["time"] is None:
        warn(
            f"a steady state does not depend on {' or '.join(given)}; add "
            "time=gp.TimeGrid(end, steps), or leave that out"
        )


def _recorded(labels: Any, space: Space, time: TimeGrid | None) -> Array | None:
    if labels is None:
        return None
    if time is None:
        raise ProblemError("record= keeps a history; add time=gp.TimeGrid(end, steps)")
    return space.topology.select(labels, "record")
