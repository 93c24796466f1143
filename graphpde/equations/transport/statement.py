"""Refuse what plug flow without a mesh cannot do, and name the way that can."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Actuator
from graphpde.spaces.data.time import TimeGrid
from graphpde.support.errors import ProblemError

_MESH = "give a number of intervals"
_NEED_A_MESH = ("advection", "inertia", "reaction", "boundary_reaction", "final", "outflow")


def check_keywords(keywords: Mapping[str, Any], time: TimeGrid, actuator: Actuator) -> None:
    """Refuse the keywords that need a mesh."""
    if keywords["flow"] is None:
        raise ProblemError(
            "intervals='exact' with time= is only for plug flow; give flow= and diffusion=0, or "
            f"{_MESH}"
        )
    for name in _NEED_A_MESH:
        if keywords.get(name) is not None:
            raise ProblemError(
                f"{name}= does not go with intervals='exact' in a time-dependent problem; {_MESH}"
            )
    if time.order != 1:
        raise ProblemError(
            "with intervals='exact', a value is the mean over a step, and there is no scheme to "
            f"choose; leave out order=, or {_MESH}"
        )
    if actuator.kind == "distributed":
        raise ProblemError(f"intervals='exact' takes controls at vertices only; {_MESH}")
    if keywords.get("target") is not None:
        raise ProblemError(
            "with intervals='exact' and time=, no target is tracked along the edges; give "
            "target=None, and state your goal at vertices with sensors= or state_bounds=, or "
            f"{_MESH}"
        )


def check_data(data: EquationData) -> None:
    """Refuse the coefficients that need a mesh."""
    samples = data.samples
    if samples["diffusion"].rows.any():
        raise ProblemError(
            "intervals='exact' with time= is only for plug flow, which has no diffusion; give "
            f"diffusion=0, or {_MESH}"
        )
    if samples["capacity"].changes:
        raise ProblemError(
            f"with intervals='exact', the capacity of a pipe cannot change in time; {_MESH}"
        )
    is_void = samples["capacity"].first == 0
    for name in ("potential", "source") if is_void.any() else ():
        if (acts := samples[name].rows[:, is_void].any(axis=0)).any():
            edge = data.space.topology.edge_name(int(is_void.nonzero()[0][acts.argmax()]))
            raise ProblemError(
                f"{name} acts on {edge}, which has no capacity and so holds no water; make it 0 "
                f"there (for example, give the capacity times a rate), or {_MESH}"
            )
