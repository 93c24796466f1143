"""A control that is the pointwise projection of a function, and is never put on the mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from graphpde.spaces.base import MeshSpace, Timed
from graphpde.spaces.data.points import CellPoints, Points
from graphpde.spaces.data.sampling import at_places, function_in, on_edges
from graphpde.spaces.patches.confined import Confined
from graphpde.spaces.patches.cutting import Cutter, Places
from graphpde.spaces.patches.patch import Border, Patch, Subdomain
from graphpde.support.arrays import Array, is_number
from graphpde.topology.attributes import find_name
from graphpde.topology.cells import PerElement, PerVertex

#: A callable that gives data at some places. On a network it also needs their intervals.
Datum: TypeAlias = Callable[[Places, Array], Any]


@dataclass(frozen=True, eq=False)
class Interpolated:
    """Data that is interpolated between all nodes of the space.

    On a network it may instead have a row for each interval, with the values at both its ends.
    """

    values: Array

    def __call__(self, places: Places, intervals: Array) -> Array:
        corners = self.values[intervals if self.values.ndim == 2 else places.corners]
        with np.errstate(invalid="ignore"):
            values = corners[:, 0] + np.einsum("ij,ij->i", corners - corners[:, :1], places.shapes)
        if np.isnan(values).any():  # a bound that is infinite at a corner is so on the element
            values = np.where(
                np.isnan(values), np.where(np.isinf(corners), corners, 0).sum(axis=1), values
            )
        return values


def datum(
    patch: Patch, data: Any, nodal: Array, keyword: str, time: float | None, default: float
) -> tuple[Datum, bool]:
    """Return a `Datum` that samples the user's data, and whether it may be curved on an element.

    Data that cannot be sampled at arbitrary places is interpolated from its `nodal` values.
    """
    space = patch.space
    topology = patch.space.topology
    data = data.at_time(time) if isinstance(data, Timed) and time is not None else data
    by_edge = not topology.cells and (
        (isinstance(data, str) and not find_name(topology.vertex_attributes, data))
        or (isinstance(data, PerElement) and data.ndim == 1)
        or (
            not isinstance(data, PerVertex) and np.shape(data) == (topology.n_edges,) != nodal.shape
        )
    )
    fallback = Interpolated(patch.extended(nodal))
    function = None if isinstance(data, Timed) else function_in(data, topology, keyword)
    if function and space.jumps and not function.nodal:
        return Interpolated(function.on_elements(space.meshed)), False

    def at(points: Points) -> Points:
        return points if time is None else points.reading(lambda: time)

    def on_cells(places: Places, _: Array) -> Array:
        cells = topology.cells
        assert cells is not None
        points = CellPoints(
            cells.dimension, len(places.shapes), lambda a: places.interpolate(cells.points[:, a])
        )
        return at_places(data, keyword, at(points), infinite=True)

    def on_network(places: Places, intervals: Array) -> Array:
        counts = space.resolution()
        stops = np.cumsum(counts)
        edge = np.searchsorted(stops, intervals, side="right")
        points = Points(
            topology,
            edge,
            lambda: 1 + (intervals + places.shapes[:, 1] - stops[edge]) / counts[edge],
        )
        values = on_edges(data, keyword, topology, lambda: at(points), infinite=True)
        return values if callable(data) and len(values) == len(edge) else values[edge]

    if topology.cells and isinstance(data, Mapping):
        return _by_side(patch, data, fallback, keyword, time, default), True
    if by_edge or callable(data):
        return on_cells if topology.cells else on_network, callable(data)
    return fallback, False


def _by_side(
    patch: Patch,
    data: Mapping[Any, Any],
    rest: Interpolated,
    keyword: str,
    time: float | None,
    default: float,
) -> Datum:
    sides = []
    for name in (key for key in data if isinstance(key, str)):
        inside = np.isin(
            np.arange(patch.space.n_nodes), Border.read(patch.space, name, keyword).vertices
        )
        nodal = (
            np.full(len(patch.nodes), data[name])
            if is_number(data[name])
            else rest.values[patch.nodes]
        )
        sides.append(
            (inside, datum(patch, data[name], nodal, f"{keyword}[{name!r}]", time, default)[0])
        )

    def sample(places: Places, intervals: Array) -> Array:
        values = (
            np.full(len(places.shapes), default)
            if len(sides) == len(data)
            else rest(places, intervals)
        )
        for inside, own in sides:
            if (chosen := (inside[places.corners] | (places.shapes < 1e-13)).all(axis=1)).any():
                values[chosen] = own(
                    Places(places.corners[chosen], places.shapes[chosen]), intervals
                )
        return values

    return sample


class Integrals(NamedTuple):
    """The exact integrals of a projected control."""

    load: Array  # ∫ u φ for the nodes of the patch
    inactive: sparse.csr_array  # the mass matrix of the set where u is neither at a bound nor 0
    cost: float
    square: float


@dataclass(frozen=True, eq=False)
class Projection:
    """The formula u = clip(shrink(−(trace + price) / beta, sparsity / beta), low, high).

    It gives the control on a patch from the trace of the adjoint.
    """

    patch: Patch
    beta: float
    sparsity: float
    price: Datum
    low: Datum
    high: Datum
    curved: bool

    def at(self, trace: Array, places: Places, intervals: Array) -> tuple[Array, Array]:
        """Return the control at some places, and where it is inactive. `trace` is on all nodes."""
        wanted = self._wanted(trace, places, intervals)
        slack = self.sparsity / self.beta
        shrunk = wanted - np.clip(wanted, -slack, slack)
        control = np.clip(shrunk, self.low(places, intervals), self.high(places, intervals))
        return control, (control == shrunk) & (abs(wanted) >= slack)

    def integrated(self, trace: Array) -> Integrals:
        """Integrate the control that has this trace at the nodes of the patch."""
        (elements, numbers) = self.patch.elements
        whole = self.patch.extended(trace)
        cutter = Cutter(
            elements, lambda places, i: self._switches(whole, places, numbers[i]), self.curved
        )
        places, element, weights = cutter.rule()
        u, inactive = self.at(whole, places, numbers[element])
        count, k = places.shapes.shape
        rows = sparse.csr_array(
            (places.shapes.ravel(), places.corners.ravel(), np.arange(count + 1) * k),
            (count, elements.size),
        )
        rows = rows[:, self.patch.nodes]
        density = u * (
            self.beta * u / 2 + self.price(places, numbers[element])
        ) + self.sparsity * abs(u)
        mass = sparse.csr_array(rows.T @ sparse.diags_array(weights * inactive) @ rows)
        return Integrals(
            rows.T @ (weights * u), mass, float(weights @ density), float(weights @ u**2)
        )

    def _wanted(self, trace: Array, places: Places, intervals: Array) -> Array:
        return -(places.interpolate(trace) + self.price(places, intervals)) / self.beta

    def _switches(self, trace: Array, places: Places, intervals: Array) -> Array:
        """Return the values of smooth functions that change sign at the control's kinks."""
        wanted = self._wanted(trace, places, intervals)
        slack = self.sparsity / self.beta
        levels = [
            x + slack * np.sign(x)
            for x in (self.low(places, intervals), self.high(places, intervals))
        ]
        return np.array([wanted - level for level in (*levels, *[slack, -slack] * bool(slack))])


class Projected(Confined):
    """The control that is the projection of a `trace`. Its nodal `values` are only samples."""

    def __init__(self, projection: Projection, trace: Array) -> None:
        self.projection = projection
        self.trace = trace
        patch = projection.patch
        self._whole = patch.extended(trace)
        self._nodes = _node_places(patch)
        super().__init__(patch, projection.at(self._whole, *self._nodes)[0])

    @cached_property
    def integrals(self) -> Integrals:
        return self.projection.integrated(self.trace)

    @cached_property
    def load(self) -> Array:
        """The exact load. A saved control keeps it, and so acts exactly as it did."""
        return self.integrals.load

    def on_elements(self, space: MeshSpace) -> Array:
        """Return the values of the nodal control with the same load, which has the same state."""
        return Confined(self.patch, self.patch.mass_inverse(self.load)).on_elements(space)

    def evaluate(self, edge: Array, s: Array) -> Array:
        space = self.space
        topology = self.space.topology
        part = s / topology.lengths[edge]
        if topology.cells:
            places = Places(
                np.column_stack([topology.tails[edge], topology.heads[edge]]),
                np.column_stack([1 - part, part]),
            )
            return self._at(places, edge)
        assert isinstance(self.patch, Subdomain)
        intervals, part = self.patch.interval_at(edge, s)
        inside = intervals >= 0
        shapes = np.column_stack([1 - part, part])[inside]
        values = np.zeros(len(edge))
        values[inside] = self._at(
            Places(space.meshed.elements.corners[intervals[inside]], shapes), intervals[inside]
        )
        return values

    def at_points(self, points: Array) -> Array:
        super().at_points(points)  # refuses points outside the domain
        cells = self.space.topology.cells
        assert cells is not None
        return self._at(Places(*cells.locate(points)), np.zeros(len(points), int))

    def integral(self) -> float:
        return float(self.integrals.load.sum())

    def square(self, slopes: bool) -> float:
        """Return the squared L2 norm, plus that of the interpolant's gradient if `slopes`."""
        return self.integrals.square + (
            super().square(True) - super().square(False) if slopes else 0.0
        )

    def has_costs_of(self, other: Projection) -> bool:
        """Return whether `other` is on the same nodes, and gives this control the same cost."""
        own = self.projection
        if own is other:
            return True
        return (
            (own.beta, own.sparsity) == (other.beta, other.sparsity)
            and own.patch.space.topology.same_network(other.patch.space.topology)
            and np.array_equal(own.patch.nodes, other.patch.nodes)
            and np.allclose(own.price(*self._nodes), other.price(*self._nodes), 1e-10, 0)
        )

    def nodal_form(self) -> dict[str, Any]:
        """Return the formula with its data at the nodes, or at the ends of each interval."""
        projection = self.projection
        names = ("price", "low", "high")
        data = {name: self._sampled(getattr(projection, name)) for name in names}
        return {
            "load": self.load,
            "trace": self.trace,
            "beta": projection.beta,
            "sparsity": projection.sparsity,
            **data,
        }

    @classmethod
    def from_nodal_form(
        cls,
        patch: Patch,
        trace: Array,
        beta: float,
        sparsity: float,
        load: Array | None = None,
        **data: Array,
    ) -> Projected:
        """Return the control that a result of `nodal_form` describes."""
        samplers = {
            name: Interpolated(x if x.ndim == 2 else patch.extended(x)) for name, x in data.items()
        }
        control = cls(Projection(patch, beta, sparsity, curved=False, **samplers), trace)
        if load is not None:
            control.load = load
        return control

    def _sampled(self, datum: Datum) -> Array:
        if not self.space.jumps:
            return datum(*self._nodes) + 0 * self.trace
        elements, numbers = self.patch.elements
        values = np.zeros(self.space.meshed.elements.corners.shape)
        for end, shapes in enumerate(np.eye(2)):
            places = Places(elements.corners, np.tile(shapes, (len(numbers), 1)))
            values[numbers, end] = datum(places, numbers)
        return values

    def _at(self, places: Places, intervals: Array) -> Array:
        inside = abs(places.interpolate(self._indicator.values) - 1) < 1e-7
        values = np.zeros(len(inside))
        if inside.any():
            shapes = np.where(places.shapes[inside] < 1e-9, 0.0, places.shapes[inside])
            heaviest = np.take_along_axis(places.corners[inside], shapes.argmax(axis=1)[:, None], 1)
            corners = np.where(shapes > 0, places.corners[inside], heaviest)
            values[inside] = self.projection.at(
                self._whole, Places(corners, shapes), intervals[inside]
            )[0]
        return values


def _node_places(patch: Patch) -> tuple[Places, Array]:
    """Return the nodes of a patch as `Places`, and an element that has each as a corner."""
    elements, numbers = patch.elements
    k = elements.corners.shape[1]
    entry = np.zeros(elements.size, int)
    entry[elements.corners.ravel()] = np.arange(elements.corners.size)
    element, corner = np.divmod(entry[patch.nodes], k)
    return Places(elements.corners[element], np.eye(k)[corner]), numbers[element]
