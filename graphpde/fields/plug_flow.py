"""The state of a plug flow: values at the vertices, from which those in the pipes follow."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from graphpde.fields.field import Field
from graphpde.fields.fluxes import Carriers
from graphpde.fields.timed import TimeField
from graphpde.spaces import Space, space_on
from graphpde.spaces.data.types import Region
from graphpde.spaces.parcels.function import FIRST, LAST, Parcels, Profiles
from graphpde.spaces.parcels.history import History
from graphpde.support.arrays import Array, frozen, is_number
from graphpde.topology import Topology
from graphpde.topology.records import finite, indices, require


@dataclass(frozen=True, eq=False)
class Frames(Sequence[Field]):
    """The fields of a `History` after the steps `moments`, times a `factor` and plus a `constant`.

    `values` and the result of `flux` have a row for each of them, and are scaled already.
    """

    space: Space
    history: History
    moments: Array
    values: Array
    flux: Callable[[], Array]
    is_adjoint: bool = False
    factor: float = 1.0
    constant: float = 0.0

    def __len__(self) -> int:
        return len(self.moments)

    def __getitem__(self, index: Any) -> Any:
        flux = cache(lambda: self.flux()[index])
        if isinstance(index, slice):
            return replace(self, moments=self.moments[index], values=self.values[index], flux=flux)
        now = int(self.moments[index])
        function = Parcels(self.space, self.values[index], partial(self._profiles, now))
        if self.is_adjoint:
            return Field(function, flux)
        flows = self.history.pipes.flows_in(np.array([max(now - 1, 0)]))[0]
        return Field(function, flux, Carriers(np.zeros(len(flows)), flows))

    def _profiles(self, now: int) -> Profiles:
        starts, table = self.history.profiles(now)
        table = table.copy()
        table[:, FIRST : LAST + 1] = self.factor * table[:, FIRST : LAST + 1] + self.constant
        return Profiles.of(starts, table)


class PlugFlowField(TimeField):
    """A `TimeField` that keeps the values at the vertices, and finds those in pipes on demand."""

    frames: Frames

    def __init__(self, times: Array, frames: Frames) -> None:
        self.times = frozen(times)
        self.frames = frames
        self._values = frozen(frames.values)
        self.space = frames.space
        self._topology = frames.space.topology

    def at_vertices(self, vertices: Region | None = None) -> Array:
        return self.frames.values[:, self._select(vertices)]

    def flux(self, vertices: Region | None = None, **equation: Any) -> Array:
        if equation:
            return super().flux(vertices, **equation)
        return frozen(self.frames.flux())[:, self._select(vertices)]

    @classmethod
    def read(cls, record: Mapping[str, Any], topology: Topology) -> PlugFlowField:
        """Check the record of such a field, and rebuild it."""
        history = History.read(record["history"], topology)
        moments = indices(record["moments"], history.pipes.steps + 1, "times")
        require(len(moments), "times")
        shape = len(moments), topology.n_vertices
        values, flux = (finite(record[name], shape, "values") for name in ("values", "flux"))
        factor, constant = finite(record["scale"], (2,), "values").tolist()
        frames = Frames(
            space_on(topology, "exact"),
            history,
            moments,
            values,
            lambda: flux,
            bool(record["is_adjoint"]),
            factor,
            constant,
        )
        return cls(finite(record["times"], shape[:1], "times"), frames)

    @property
    def _whole_frames(self) -> Sequence[Field]:
        return []

    def _record(self) -> dict[str, Any]:
        frames = self.frames
        return {
            "times": self.times,
            "history": frames.history.record(),
            "moments": frames.moments,
            "values": frames.values,
            "flux": frames.flux(),
            "is_adjoint": frames.is_adjoint,
            "scale": [frames.factor, frames.constant],
        }

    def _combined(self, factor: float, other: Any, other_factor: float) -> Field:
        if not is_number(other):
            return super()._combined(factor, other, other_factor)
        frames, constant = self.frames, other_factor * float(other)
        scaled = replace(
            frames,
            values=factor * frames.values + constant,
            flux=cache(lambda: factor * frames.flux()),
            factor=factor * frames.factor,
            constant=factor * frames.constant + constant,
        )
        return PlugFlowField(self.times, scaled)
