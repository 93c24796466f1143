"""The sampled values of one keyword in all solves of a problem.

Tables are read many rows at a time, and functions are called when their values are needed. So a
run that keeps no history needs no memory for its data beyond the user's own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from graphpde.spaces.base import Space
from graphpde.spaces.data.points import vertex_points
from graphpde.spaces.data.sampling import Sampled, function_values, on_vertices
from graphpde.spaces.data.time import Clock, Series
from graphpde.support.arrays import Array, is_immutable
from graphpde.support.errors import ProblemError
from graphpde.support.memory import require_memory
from graphpde.topology import Topology
from graphpde.topology.cells import PerVertex


@dataclass(frozen=True, eq=False)
class Samples:
    """An array for each of `count` solves. Data that does not change has only the `first`.

    For data at `vertices`, the array starts with a value for each of them, and the data is 0 at all
    others.
    """

    first: Array
    count: int = 1
    read: Callable[[Array], Array] | None = None  # gives the rows of some solves
    vertices: Array | None = None
    table: Array | None = None  # all rows, if they are known and cannot change any more

    @classmethod
    def of(cls, rows: Array, vertices: Array | None = None) -> Samples:
        """Return the samples with these rows. If all are equal, the data does not change."""
        if (rows[[-1, len(rows) // 2]] == rows[0]).all() and (rows == rows[0]).all():
            return cls(rows[0].copy(), vertices=vertices)
        return cls(rows[0], len(rows), rows.__getitem__, vertices, rows)

    @property
    def changes(self) -> bool:
        """Whether the data depends on the time."""
        return self.read is not None

    @property
    def rows(self) -> Array:
        """A row for each solve, or one for all."""
        return self.take(np.arange(self.count)) if self.table is None else self.table

    def take(self, numbers: Array) -> Array:
        """Return a row for each of some solves, or one for all."""
        return self.first[None] if self.read is None else self.read(numbers)

    def at(self, number: int) -> Array:
        """Return the array of one solve. A negative number counts from the end."""
        number %= self.count
        return self.take(np.array([number]))[0] if number else self.first

    def kept(self, keyword: str) -> Samples:
        """Return the samples with all rows computed, and independent of the user's data."""
        if not self.changes or (self.table is not None and self.vertices is None):
            return self
        size = self.first.nbytes * self.count
        require_memory(size, f"{keyword} at all times", "use fewer steps or intervals")
        rows = self.rows
        if self.vertices is None or keyword.startswith("dirichlet"):
            return Samples.of(rows, self.vertices)
        is_used = np.r_[
            rows[:, : len(self.vertices)].any(axis=0),
            np.ones(rows.shape[1] - len(self.vertices), bool),
        ]
        return Samples.of(rows[:, is_used], self.vertices[is_used[: len(self.vertices)]])

    def map(self, change: Callable[[Array], Array]) -> Samples:
        """Return the samples after a change, which takes and gives some rows."""
        read = self.read
        changed = None if read is None else lambda numbers: change(read(numbers))
        return replace(self, first=change(self.first[None])[0], read=changed, table=None)

    def alternating(self) -> tuple[Samples, Samples]:
        """Return the samples of the even rows, and those of the odd ones."""
        if (read := self.read) is None:
            return self, self
        even, odd = (
            Samples(self.at(k), self.count // 2, lambda x, k=k: read(2 * x + k), self.vertices)  # type: ignore[misc]
            for k in (0, 1)
        )
        return even, odd

    def chunks(self) -> Iterator[Array]:
        """Yield all rows, some at a time."""
        if self.table is not None:
            yield self.table
            return
        size = max(2**18 // max(self.first.size, 1), 1)
        for first in range(0, self.count, size):
            yield self.take(np.arange(first, min(first + size, self.count)))

    def spread(self, rows: Array, vertices: Array) -> Array:
        """Return some of the rows of data at vertices, with a column for each of other vertices."""
        assert self.vertices is not None
        if np.array_equal(self.vertices, vertices):
            return rows[:, : len(vertices)]
        _, own, others = np.intersect1d(self.vertices, vertices, True, return_indices=True)
        result = np.zeros((len(rows), len(vertices)))
        result[:, others] = rows[:, own]
        return result

    def dense(self, number: int, size: int) -> tuple[Array, Array]:
        """Return data at vertices in one solve: at all `size` vertices, and on any facets."""
        assert self.vertices is not None
        values = np.zeros(size)
        values[self.vertices], on_facets = np.split(self.at(number), [len(self.vertices)])
        return values, on_facets


def sampled(
    space: Space, clock: Clock | None, bind: Callable[[], Any], sample: Callable[[Any], Array]
) -> Samples:
    """Sample data on the edges, cells or nodes. `bind` gives that of the clock's current solve."""
    if clock is None:
        return Samples(sample(bind()))
    first = sample(bind())
    if not clock.was_read:
        return Samples(first)
    one_by_one = partial(_one_by_one, clock, lambda: sample(bind()), first, space)
    table = clock.last_table
    is_by_edge = (
        (space.jumps or space.is_exact)
        and table is not None
        and _has_plain_numbers(table)
        and not isinstance(table, PerVertex)
        and table.shape[1] in (1, space.topology.n_edges)
    )
    if table is None or not is_by_edge:
        return Samples(first, clock.count, one_by_one)

    is_ready = table.shape == (clock.count, len(first)) == (clock.time.steps, len(first))
    if is_ready and table.dtype == float and is_immutable(table) and np.isfinite(table.sum()):
        return Samples.of(table)

    def read(numbers: Array) -> Array:
        rows = _table_rows(clock, table, numbers, one_by_one)
        return np.broadcast_to(rows, (len(rows), len(first)))

    return Samples(first, clock.count, read)


def sampled_at_vertices(
    space: Space,
    clock: Clock | None,
    data: Any,
    sample: Callable[[Any], Array],
    absent: float = 0.0,
) -> Samples:
    """Sample data at vertices, and keep only the vertices at which it can be other than `absent`.

    `sample` gives a value for every vertex, which may be followed by values on the facets.
    """
    topology = space.topology
    size = topology.n_vertices
    whole = sample(clock.bind(data) if clock else data)
    is_present = ~np.isnan(whole[:size]) if np.isnan(absent) else whole[:size] != absent
    if clock is None or not clock.was_read:
        vertices = np.flatnonzero(is_present)
        return Samples(np.r_[whole[vertices], whole[size:]], vertices=vertices)
    if isinstance(data, Mapping) and not space.has_facets:
        return _by_label(topology, clock, data, whole)
    vertices = np.flatnonzero(is_present) if np.isnan(absent) else np.arange(size)

    def narrowed(row: Array) -> Array:
        return np.r_[row[vertices], row[size:]]

    first = narrowed(whole)
    if clock.keyword == "robin" and len(whole) == size:  # it may act on the facets later on
        facets = space.facets()
        first = np.pad(first, (0, len(facets.corners) * len(facets.rule.weights)))
    read = partial(_one_by_one, clock, lambda: narrowed(sample(clock.bind(data))), first, None)
    return Samples(first, clock.count, read, vertices)


def _by_label(topology: Topology, clock: Clock, data: Mapping[Any, Any], whole: Array) -> Samples:
    """Sample a dictionary by vertex one label at a time, which is quick for long tables."""
    places = topology.labels.find_distinct(list(data), clock.keyword)
    readers = {
        vertex: _vertex_reader(topology, clock, label, value, vertex)
        for (label, value), vertex in zip(data.items(), places.tolist(), strict=True)
    }
    vertices = np.sort(places)

    def read(numbers: Array) -> Array:
        rows = np.tile(whole[vertices], (len(numbers), 1))
        for column, vertex in zip(rows.T, vertices.tolist(), strict=True):
            if reader := readers[vertex]:
                column[:] = reader(numbers)
        return rows

    return Samples(whole[vertices], clock.count, read, vertices)


def _vertex_reader(
    topology: Topology, clock: Clock, label: Any, value: Any, vertex: int
) -> Callable[[Array], Array] | None:
    """Return the function that gives one label's value in some solves, unless it is a number."""
    if isinstance(value, int | float):
        return None
    name = f"{clock.keyword}[{label!r}]"
    place = np.array([vertex])
    points = vertex_points(topology, place) if callable(value) else None

    def one() -> Array:
        now = clock.bind(value, label, 1)
        if isinstance(now, float) and np.isfinite(now):
            return np.array([now])
        if points and np.isfinite(found := function_values(now, name, points)).all():
            return found.reshape(1)
        return on_vertices(now, name, topology, place)

    def one_by_one(numbers: Array) -> Array:
        return _one_by_one(clock, one, None, None, numbers)[:, 0]

    table = None if isinstance(value, Series | Sampled) else clock.table(value, label, 1)
    if table is None or not _has_plain_numbers(table):
        return one_by_one
    return lambda numbers: _table_rows(clock, table, numbers, one_by_one)


def _has_plain_numbers(table: Array) -> bool:
    return table.dtype.kind in "iufb" and not np.ma.isMA(table)


def _table_rows(
    clock: Clock, table: Any, numbers: Array, one_by_one: Callable[[Array], Any]
) -> Array:
    """Return rows of a table. Sampling a faulty row on its own gives the message for it."""
    rows = np.asarray(clock.rows(table, numbers), float)
    if not np.isfinite(rows).all():
        one_by_one(numbers[~np.isfinite(rows).reshape(len(rows), -1).all(axis=1)])
    return rows


def _one_by_one(
    clock: Clock,
    sample: Callable[[], Array],
    first: Array | None,
    space: Space | None,
    numbers: Array,
) -> Array:
    """Sample some solves in turn, and widen rows that are constant on each edge."""
    rows = []
    for clock.number in numbers.tolist():
        try:
            rows.append(sample() if clock.number or first is None else first)
        except ProblemError as error:
            raise ProblemError(f"at t={clock.times[clock.number]:g}, {error}") from None
    widest = max(rows if first is None else [*rows, first], key=lambda row: (row.ndim, row.size))
    return np.array([x if x.shape == widest.shape else _widened(x, widest, space) for x in rows])


def _widened(row: Array, like: Array, space: Space | None) -> Array:
    if space is None:  # data on the facets is left out where it is 0
        return np.pad(row, (0, len(like) - len(row)))
    if like.ndim == 3 and row.ndim == 1:  # a diffusion that is a number at some times
        row = row[:, None, None] * np.eye(like.shape[1])
    if row.ndim < like.ndim and like.shape == space.meshed.elements.corners.shape:
        return space.meshed.per_corner(row)
    if not space.jumps:
        return np.broadcast_to(row.T, like.T.shape).T
    return (
        space.meshed.per_element(row)
        if len(like) == len(space.meshed.owners)
        else space.meshed.unfolded(row)
    )
