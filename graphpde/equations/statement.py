"""From the users' keywords to a state equation, steady or in time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from graphpde.arrays import Array, offsets
from graphpde.equations.advice import check_transport
from graphpde.equations.base import StateEquation
from graphpde.equations.conditions import Conditions
from graphpde.equations.evolution import EvolutionEquation, Given
from graphpde.equations.nodes import Actuator
from graphpde.equations.reaction import Reaction
from graphpde.equations.semilinear import Semilinear
from graphpde.equations.steady import SteadyEquation
from graphpde.equations.stepping.phases import COEFFICIENTS, Phases
from graphpde.equations.stepping.schemes import scheme_for
from graphpde.errors import ProblemError, warn
from graphpde.spaces.base import Space
from graphpde.spaces.data.terms import sample_terms
from graphpde.spaces.data.time import TimeGrid, check_time
from graphpde.spaces.patches.boundary import is_zero
from graphpde.spaces.patches.patch import Border
from graphpde.spaces.terms import Terms

_TRACE = 1e-6  # of the greatest flow


@dataclass(frozen=True, eq=False)
class Recipe:
    """Sampled and checked data, from which an equation is built, also with other coefficients."""

    space: Space
    keywords: Mapping[str, Any]
    phases: Phases
    actuator: Actuator
    whole: bool
    given: Given

    def build(self) -> tuple[StateEquation, Semilinear | None]:
        """The linear equation, and that with its reactions if there are any."""
        space = self.space
        names = "reaction", "boundary_reaction"
        reacts = any(self.keywords[name] is not None for name in names)
        common = self.actuator, self.whole
        linear: StateEquation
        if time := self.keywords["time"]:
            linear = EvolutionEquation(space, self.phases, *common, time, self.given, reacts)
        else:
            initial = 0.0 if self.given.initial is None else self.given.initial
            guess = None
            if reacts:
                guess = space.initial_values(space.at_nodes_or_corners(initial, "initial"))
            linear = SteadyEquation(
                space, self.phases.terms[0], self.phases.conditions[0], *common, guess
            )
        inside, boundary = (Reaction.read(linear.nodes.system, self.keywords[x], x) for x in names)
        return linear, Semilinear(linear, inside, boundary) if reacts else None


def read_recipe(
    space: Space, keywords: Mapping[str, Any], actuator: Actuator | None = None, whole: bool = False
) -> Recipe:
    """Interpret the keywords.

    A `whole` equation keeps all nodes of the space. If the target is None, nothing is observed.
    """
    reacts = keywords["reaction"] is not None or keywords["boundary_reaction"] is not None
    initial = keywords["initial"]
    time = check_time(keywords["time"], None if reacts else initial)
    kind, patch = actuator = actuator or Actuator.none(space)
    border = patch.place if isinstance(patch.place, Border) else None
    stages = scheme_for(time, keywords["inertia"] is not None).times if time else (1.0,)
    dirichlet, robin, flux = (keywords[name] for name in ("dirichlet", "robin", "flux"))
    by_value = kind == "dirichlet"
    conditions = Conditions.read(space, dirichlet, robin, flux, border, by_value, time, stages)

    source = keywords["source"]
    is_tracked = keywords.get("target", 0.0) is not None
    target = keywords.get("target", 0.0) if is_tracked else 0.0

    def sample(coefficients: dict[str, Any]) -> Terms:
        data = {} if time else {"source": source, "target": target}
        terms = sample_terms(space, **coefficients, **data, observe=keywords.get("observe"))
        return replace(
            terms,
            advection=_without_noise(space, terms, time) if time else terms.advection,
            observe=terms.observe * is_tracked,
            is_monotone=time is not None and time.order == 1,
            reacts=keywords["reaction"] is not None,
        )

    if time:
        phases = Phases.read(space, keywords, conditions, time, stages, sample)
    else:
        phases = Phases([sample({name: keywords[name] for name in COEFFICIENTS})], [conditions])
    terms = phases.terms[0]
    _check_time(keywords, time, reacts, changes=len(phases.terms) > 1)
    whole = whole or reacts or kind == "distributed" or terms.advection is not None
    space.advise(terms, may_be_exact=not (whole or time))
    if len(phases.terms) == 1:
        check_transport(space, terms, conditions, actuator, is_steady=not time)

    record = _recorded(keywords.get("record"), space, time)
    given = Given(source, target, initial, keywords["initial_velocity"], record)
    return Recipe(space, keywords, phases, actuator, whole, given)


def _without_noise(space: Space, terms: Terms, time: TimeGrid) -> Array | None:
    """A hydraulic solver leaves traces of flow in closed pipes.

    Those would fill a dead end with clean water at once, though they never flush its pipe.
    """
    flow = terms.advection
    if flow is None or not terms.is_flow or terms.diffusion.all():
        return flow
    capacity = space.per_element(terms.capacities)[offsets(space.resolution())[:-1]]
    is_trace = abs(flow) < _TRACE * abs(flow).max()
    return np.where(
        is_trace & (abs(flow) * time.end < capacity * space.topology.lengths), 0.0, flow
    )


def _check_time(
    keywords: Mapping[str, Any], time: TimeGrid | None, reacts: bool, changes: bool
) -> None:
    is_wave = keywords["inertia"] is not None
    for name in ("initial_velocity", "final_velocity"):
        if keywords.get(name) is not None and not (is_wave and time):
            raise ProblemError(
                f"{name}= belongs to a wave; give inertia= and time=, or leave it out"
            )
    if time is None:
        return
    for name in ("initial", "initial_velocity", "final_velocity") if time.periodic else ():
        is_default = name == "initial" and is_zero(keywords[name])
        if keywords.get(name) is not None and not is_default:
            raise ProblemError(
                f"a periodic state begins as it ends; leave out {name}=, or periodic=True"
            )
    if reacts and (is_wave or changes or time.periodic):
        raise ProblemError(
            "reactions do not go with waves, periods or changing coefficients; give a linear decay "
            "as potential=, or leave out one"
        )


def warn_if_timeless(keywords: Mapping[str, Any]) -> None:
    """Tell of terms that a steady state does not depend on. A flow treats tanks in its own way."""
    names = ("inertia", "capacity", "storage")[: 3 if keywords["flow"] is None else 2]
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
