"""Sample the users' keywords, and build the state equation from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from graphpde.equations.advice import check_transport
from graphpde.equations.base import StateEquation
from graphpde.equations.conditions import sample_conditions
from graphpde.equations.data import COEFFICIENTS, EquationData
from graphpde.equations.evolution import EvolutionEquation
from graphpde.equations.laws import read_law
from graphpde.equations.mixing import fitted_to_flow
from graphpde.equations.nodes import Actuator
from graphpde.equations.schemes import scheme_for
from graphpde.equations.steady import SteadyEquation
from graphpde.equations.transport.plug_flow import PlugFlowEquation
from graphpde.equations.transport.statement import check_data, check_keywords
from graphpde.spaces.base import Space
from graphpde.spaces.data.labelled import arranged, at_vertices
from graphpde.spaces.data.samples import Samples, sampled, sampled_at_vertices
from graphpde.spaces.data.terms import AT_VERTICES, sample_term, with_defaults
from graphpde.spaces.data.time import Clock, TimeGrid, at_start, check_time, rank_of
from graphpde.spaces.parcels.function import Parcels
from graphpde.spaces.patches.boundary import is_zero
from graphpde.spaces.patches.patch import Border
from graphpde.support.arrays import Array, is_number
from graphpde.support.errors import ProblemError, logger, warn

_REACTIONS = ("reaction", "boundary_reaction")


def read_data(
    space: Space, keywords: Mapping[str, Any], actuator: Actuator, is_kept: bool = True
) -> EquationData:
    """Sample and check the keywords. If the target is None, nothing is observed.

    Unless the data `is_kept`, what changes in time is only sampled when the time loop gets there.
    """
    reacts = any(keywords[name] is not None for name in _REACTIONS)
    time = check_time(keywords["time"], None if reacts else keywords["initial"])
    is_plug_flow = time is not None and space.is_exact
    if time and is_plug_flow:
        check_keywords(keywords, time, actuator)
    stages = scheme_for(time, keywords["inertia"] is not None).times if time else (1.0,)
    border = actuator.patch.place if isinstance(actuator.patch.place, Border) else None
    conditions = (keywords[name] for name in ("dirichlet", "robin", "flux"))
    by_value = actuator.kind == "dirichlet"
    samples = sample_conditions(space, *conditions, border, by_value, time, stages)  # type: ignore[call-arg]

    target = keywords.get("target", 0.0)
    given = {name: keywords.get(name) for name in (*COEFFICIENTS, "source", "observe")}
    for name, data in with_defaults(given | {"target": 0.0 if target is None else target}).items():
        clock = Clock(name, time, 1, stages) if time and name != "observe" else None
        if time and name == "target":
            clock = Clock(name, time, 0 if time.weights[0] else 1)
        elif time and name == "storage" and time.order == 1 and given["flow"] is not None:
            clock = Clock(name, time, 1, (0.0,))  # a tank keeps its mass if it starts a step so
        samples[name] = _sample(space, name, data, clock)
    if not samples["observe"].first.any():
        raise ProblemError(
            "observe is false in the middle of every interval or cell, so nothing is tracked; "
            "widen the region or refine the mesh"
        )
    if target is None:
        samples["observe"] = samples["observe"].map(np.zeros_like)
    _check_time(keywords, time, reacts)
    if time and is_plug_flow:
        return _plug_flow(EquationData(space, time, samples).kept(), keywords["initial"])
    if time and "flow" in samples and not samples["diffusion"].first.all():
        traces = EquationData(space, time, samples).traces
        samples["flow"] = samples["flow"].map(lambda rows: np.where(abs(rows) < traces, 0.0, rows))
    starts = {}
    if time or reacts:
        mesh = space.meshed
        for name in ("initial", "initial_velocity")[: 2 if time and "inertia" in samples else 1]:
            data = 0.0 if keywords[name] is None else keywords[name]
            starts[name] = mesh.source(at_start(data, name, time) if time else data, name)
    laws = {x: read_law(space, keywords[x], x, time) for x in _REACTIONS if keywords[x] is not None}
    if "reaction" in laws and "flow" in samples:
        laws["reaction"] = fitted_to_flow(
            laws["reaction"], space.meshed, samples, starts["initial"]
        )
    data = EquationData(space, time, samples, starts, laws)
    data = data.kept() if is_kept else data
    is_plain = not (time or reacts or actuator.kind == "distributed")
    space.advise(data.terms, may_be_exact=is_plain and data.terms.advection is None)
    if not data.changes:
        check_transport(data, actuator)
    return data


def equation_for(
    data: EquationData, actuator: Actuator, whole: bool = False, record: Array | None = None
) -> StateEquation:
    """Return the linear equation of some data. One that is `whole` keeps all nodes of its space."""
    if data.is_plug_flow:
        return PlugFlowEquation(data, actuator, record)
    whole = whole or bool(data.laws) or actuator.kind == "distributed"
    whole = whole or data.terms.advection is not None or not data.is_stationary
    if data.time:
        return EvolutionEquation(data, actuator, whole, record)
    return SteadyEquation(data, actuator, whole)


def _sample(space: Space, name: str, data: Any, clock: Clock | None) -> Samples:
    sample = partial(sample_term, space, name)
    if name in AT_VERTICES:
        return sampled_at_vertices(space, clock, at_vertices(data, name, space.topology), sample)
    return sampled(space, clock, _binder(space, name, data, clock), sample)


def _binder(space: Space, name: str, data: Any, clock: Clock | None) -> Callable[[], Any]:
    """Return what gives the data of the clock's current solve.

    On cells, a coefficient with several axes has a row for each step only if it is no steady data.
    """
    if clock is None:
        return lambda: data
    is_array = isinstance(data, list | tuple | np.ndarray)
    has_parts = name in ("diffusion", "advection")
    if space.has_facets and has_parts and _has_parts_in_time(data):
        return lambda: _by_parts(data, clock, ())
    if is_array and space.has_facets and name in COEFFICIENTS and (rank := rank_of(data)) > 1:
        with suppress(ProblemError):
            sample_term(space, name, data)
            return lambda: data
        if has_parts:
            return (
                partial(clock.bind, data, rank=rank) if len(data) in clock.lengths else lambda: data
            )
    return partial(clock.bind, arranged(data, name, space.topology))


def _has_parts_in_time(data: Any) -> bool:
    """Return whether a vector or a matrix is written out with an entry that may change."""
    return isinstance(data, list | tuple) and any(
        callable(x)
        or hasattr(x, "at_time")
        or getattr(x, "shape", ())[1:] == (1,)
        or _has_parts_in_time(x)
        for x in data[:3]
    )


def _by_parts(data: Any, clock: Clock, place: tuple[int, ...]) -> Any:
    if _has_parts_in_time(data):
        return [_by_parts(part, clock, (*place, k)) for k, part in enumerate(data)]
    return data if getattr(data, "shape", (0, 1))[1:] != (1,) else clock.bind(data, place)


def _plug_flow(data: EquationData, initial: Any) -> EquationData:
    """Check the data of a plug flow, and add the water that it starts with."""
    assert data.time is not None
    check_data(data)
    capacity = data.terms.capacities
    if data.time.periodic:
        return data
    initial = at_start(0.0 if initial is None else initial, "initial", data.time)
    initial = arranged(initial, "initial", data.space.topology)
    return replace(data, initial_water=Parcels.of(data.space, initial, "initial", capacity))


def _check_time(keywords: Mapping[str, Any], time: TimeGrid | None, reacts: bool) -> None:
    is_wave = keywords["inertia"] is not None
    for name in ("initial_velocity", "final_velocity"):
        if keywords.get(name) is not None and not (is_wave and time):
            raise ProblemError(
                f"{name}= applies only to a wave; give inertia= and time=, or leave out {name}="
            )
    for name in ("initial", "initial_velocity", "final_velocity") if time and time.periodic else ():
        is_allowed = name == "initial" and (reacts or is_zero(keywords[name]))  # a first guess
        if keywords.get(name) is not None and not is_allowed:
            raise ProblemError(
                "a periodic state has no initial or final condition, since it ends as it begins; "
                f"leave out {name}=, or leave out periodic=True"
            )


def warn_of_idle_terms(keywords: Mapping[str, Any]) -> None:
    """Warn of terms that do not act as their user may think.

    These are terms that a steady state does not depend on (under a flow, tanks do matter), and
    terms along edges that hold nothing.
    """
    names = ("inertia", "capacity", "storage")[: 3 if keywords["flow"] is None else 2]
    given = [f"{name}=" for name in names if keywords[name] is not None]
    if given and keywords["time"] is None:
        warn(
            f"a steady state does not depend on {' or '.join(given)}; add "
            "time=gp.TimeGrid(end, steps), or leave that out"
        )
    capacity = keywords["capacity"]
    if keywords["inertia"] is not None or not (is_number(capacity) and capacity == 0):
        return
    terms = {name: keywords.get(name) for name in ("reaction", "potential", "source")}
    acting = [f"{k}=" for k, x in terms.items() if x is not None and not (is_number(x) and x == 0)]
    if acting and keywords["time"] is not None:
        logger.warning(
            f"{' and '.join(acting)} would act along the edges, which store nothing with "
            "capacity=0, so each vertex gets a share in proportion to the length of its edges. "
            "For a model at the vertices, give robin= for a decay and flux= for a source, or use "
            "G.system(..., on='vertices') for any rate"
        )


def recorded_vertices(labels: Any, space: Space, time: TimeGrid | None) -> Array | None:
    """Interpret the keyword ``record``."""
    if labels is None:
        return None
    if time is None:
        raise ProblemError(
            "record= needs a time-dependent problem; add time=gp.TimeGrid(end, steps)"
        )
    return space.topology.select(labels, "record")
