"""The history of a state at a few vertices, with its final values everywhere."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from graphpde.fields.field import Field
from graphpde.fields.timed import TimeField
from graphpde.spaces.data.types import Region
from graphpde.support.arrays import Array, frozen, is_number, places_in
from graphpde.support.errors import ProblemError, counted, listing


class _OnlyLast(Sequence[Field]):
    def __init__(self, count: int, last: Field) -> None:
        self._count = count
        self._last = last

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if index not in (-1, self._count - 1):
            raise ProblemError(
                "record= kept only the history at its own vertices, y.at_vertices(labels), and "
                "the last state y[-1]; solve without record= to keep everything"
            )
        return self._last


class Recording(TimeField):
    """The result of `MetricGraph.solve` with ``record=``.

    It has the history of the recorded vertices only, and the final state everywhere.
    """

    def __init__(
        self, times: Array, last: Field, vertices: Array, traces: Array, inflows: Array | None
    ) -> None:
        self.times = frozen(times)
        self.frames = _OnlyLast(len(times), last)
        self.space = last.space
        self._topology = last.space.topology
        self._values = None
        self._vertices = vertices
        self._traces = frozen(traces)
        self._inflows = None if inflows is None else frozen(inflows)

    def at_vertices(self, vertices: Region | None = None) -> Array:
        return self._traces[:, self._columns(vertices)]

    def flux(self, vertices: Region | None = None, **equation: Any) -> Array:
        if equation or self._inflows is None:
            return super().flux(vertices, **equation)
        return self._inflows[:, self._columns(vertices)]

    def __repr__(self) -> str:
        return (
            f"<TimeField: {counted(len(self), 'time')} up to {self.times[-1]:g} at "
            f"{counted(len(self._vertices), 'vertex', 'vertices')}, and the last on "
            f"{self.space.describe()}>"
        )

    @property
    def _whole_frames(self) -> Sequence[Field]:
        return [self[-1]]

    @property
    def _labels(self) -> Sequence[Hashable]:
        return self._topology.labels.of(self._vertices)

    def _columns(self, labels: Any) -> Array | slice:
        if labels is None:
            return slice(None)
        topology = self._topology
        wanted = topology.select(labels, "vertices")
        columns = places_in(self._vertices, topology.n_vertices)[wanted]
        if (columns < 0).any():
            raise ProblemError(
                f"the history of {listing(topology.labels.of(wanted[columns < 0]))} was not kept; "
                "add those vertices to record=, or use y[-1] for the last state"
            )
        return columns

    def _record(self) -> dict[str, Any]:
        traces = [self._vertices, self._traces, self._inflows]
        return {"times": self.times, "last": self[-1]._record(), "traces": traces}

    def _combined(self, factor: float, other: Any, other_factor: float) -> Field:
        inflows: Array | None
        if is_number(other):
            last, traces, inflows = other, other, np.zeros(1)
        elif isinstance(other, Recording) and np.array_equal(other.times, self.times):
            labels = list(self._topology.labels.of(self._vertices))
            last, traces = other[-1], other.at_vertices(labels)
            inflows = None if other._inflows is None else other.flux(labels)
        else:
            return super()._combined(factor, other, other_factor)
        is_known = self._inflows is not None and inflows is not None
        return Recording(
            self.times,
            self[-1]._combined(factor, last, other_factor),
            self._vertices,
            factor * self._traces + other_factor * traces,
            factor * self._inflows + other_factor * inflows if is_known else None,  # type: ignore[operator, arg-type]
        )
