"""One species of a system: its rate, its start, and how it moves."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from graphpde.control.checks import snapshot
from graphpde.spaces.data.types import Data
from graphpde.support.arrays import is_number
from graphpde.support.errors import ProblemError
from graphpde.support.portable import pickled_by_fields


@pickled_by_fields("species")
@dataclass(frozen=True, eq=False, repr=False)
class Species:
    """One quantity in a `System`, such as a concentration, a voltage or a number of people.

    The species c stays in place unless you give `diffusion`, `flow` or `advection`. It solves
    ``capacity (∂c/∂t − rate) − div(diffusion ∇c) + flow · ∇c = source``, and at a vertex
    ``storage (∂c/∂t − rate) + Σ diffusion ∂c/∂n + robin c = flux``. All keywords are data, as in
    `MetricGraph.solve`. Each may also be the name of one of the system's parameters.

    Parameters
    ----------
    rate : str, default "0"
        A formula for the local rate of change, such as ``"b*S*I - g*I"``. It may read the species,
        the parameters, the time ``t`` and the graph's attributes.
    initial : Data, default 0
        The value at t = 0.
    diffusion : Data, default 0
        How easily the species spreads.
    flow, advection : Data, optional
        What carries the species along: a volume per time in each edge, or a velocity.
    capacity : Data, default 1
        The coefficient of ∂c/∂t along the edges or in the cells, such as a cross-section.
    storage : Data, optional
        The coefficient of ∂c/∂t at vertices, such as a tank's volume.
    source : Data, optional
        What is added along the edges or in the cells.
    dirichlet, flux, robin : Data, optional
        Fixed values, inflows and losses at vertices or on the boundary.
    """

    rate: str = "0"
    _: KW_ONLY
    initial: Data = 0.0
    diffusion: Data = 0.0
    flow: Data | None = None
    advection: Data | None = None
    capacity: Data | None = None
    storage: Data | None = None
    source: Data | None = None
    dirichlet: Data | None = None
    flux: Data | None = None
    robin: Data | None = None

    def __post_init__(self) -> None:
        if is_number(self.rate):
            object.__setattr__(self, "rate", repr(float(self.rate)))
        if not isinstance(self.rate, str):
            raise ProblemError(
                f"the rate of a species is a formula, such as 'b*S*I - g*I', not {self.rate!r:.60}"
            )
        for name, value in self._data.items():
            object.__setattr__(self, name, snapshot(value))

    @property
    def _data(self) -> dict[str, Any]:
        """The keywords that are given, by name."""
        given = {x.name: getattr(self, x.name) for x in fields(self)[1:]}
        if is_number(self.diffusion) and not self.diffusion:
            del given["diffusion"]
        return {name: value for name, value in given.items() if value is not None}

    def __repr__(self) -> str:
        data = (f", {name}={x if is_number(x) else '...'}" for name, x in self._data.items())
        return f"Species({self.rate!r}{''.join(data)})"
