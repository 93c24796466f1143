"""Route the water through the pipes once, and note where and when each piece of it entered.

The result is the pattern of a sparse system. Its unknowns are, in this order:

- the value at each vertex at the start, and then in each step;
- for each step and tank, the mass that enters the tank, and the mean value that leaves it;
- one that is always 0, and stands for the initial water in the pipes;
- in a periodic problem, those values of the period before that are still on their way.

Each row gives one unknown as a weighted sum of others. The rows are sorted from upstream to
downstream, so that only the water that goes round a loop within one step refers to a later row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from graphpde.equations.transport.queues import Queues, pop, push
from graphpde.spaces.parcels.pipes import (
    HEAD,
    SLIVER,
    TAIL,
    Pipes,
    contents,
    flow_in,
    room_for_contents,
)
from graphpde.support.arrays import Array, frozen, offsets, places_in
from graphpde.support.compiled import kernel
from graphpde.support.errors import ProblemError
from graphpde.support.memory import require_memory
from graphpde.topology import Topology

#: The columns of `Pieces.table`.
VOLUME, EXIT, EXIT_SPAN, ENTRY, ENTRY_SPAN = range(5)
_UNSEEN, _OPEN, _FED_BACK, _DONE = range(4)  # the marks of the search for the order
_FEWER = "use fewer steps, or solve a shorter time and go on with initial=y[-1]"


class Pieces(NamedTuple):
    """The entries of the system. Each is a piece of a parcel that leaves a pipe in one step.

    A row of `table` has the piece's share of the flow through its vertex, or at a tank its flow.
    Then come the time at which it begins to leave the pipe and how long that takes, and the same
    for its entry. For initial water, the last two are shares of the pipe in place of times. The
    edge is −1 for an entry that is not water from a pipe.
    """

    sources: Array
    edges: Array
    table: Array


class Rows(NamedTuple):
    """The rows of the system. Row r gives ``unknowns[r]``, from the pieces from ``starts[r]`` on.

    A row of `loops` has the first row of a block whose rows depend on each other, the row after the
    block, and the place of the first of its unknowns in `feedback`. Those are the unknowns that are
    needed before their own row. One more row of `loops` ends the lists.
    """

    unknowns: Array
    starts: Array
    loops: Array
    feedback: Array


class Vertices(NamedTuple):
    """The first row, the inflow and the outflow of each vertex, with a row for each step."""

    rows: Array
    arriving: Array
    leaving: Array


class _Network(NamedTuple):
    """The edge ends at each vertex, as 2 edge + side, and the numbering of the unknowns."""

    starts: Array
    ends: Array
    tank_numbers: Array
    has_flow: Array  # in any step
    n_tanks: int
    first_of_tanks: int
    zero: int


@dataclass(frozen=True, eq=False)
class Routing:
    """The pattern of the system for some `pipes`, with tanks at the vertices `tanks`.

    The unknowns after `zero` are the `carried` ones in the period before.
    """

    pipes: Pipes
    tanks: Array
    rows: Rows
    pieces: Pieces
    vertices: Vertices
    zero: int
    carried: Array

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.zero + 1 + len(self.carried)

    def at_vertices(self, vector: Array) -> Array:
        """Return a view of the unknowns at the vertices, with a row for the start and each step."""
        steps, size = self.vertices.rows.shape
        return vector[: (steps + 1) * size].reshape(steps + 1, size)

    def places(self, vertices: Array) -> Array:
        """Return the numbers of the unknowns at some vertices, with a row for each step."""
        steps, size = self.vertices.rows.shape
        return size * np.arange(1, steps + 1)[:, None] + vertices

    @property
    def tank_inflows(self) -> Array:
        """The numbers of the unknowns for what enters the tanks. What leaves them is the next."""
        shape = self.pipes.steps, len(self.tanks)
        return np.arange(self.zero - 2 * shape[0] * shape[1], self.zero, 2).reshape(shape)


_last: WeakKeyDictionary[Topology, Routing] = WeakKeyDictionary()


def routing_of(topology: Topology, pipes: Pipes, tanks: Array) -> Routing:
    """Return the routing for these flows. The last one of each graph is kept, and used again."""
    known = _last.get(topology)
    if known and are_same((known.tanks, *known.pipes), (tanks, *pipes)):
        return known
    del known
    _last.pop(topology, None)
    routing = _last[topology] = _routed(pipes, tanks, topology.n_vertices)
    return routing


def are_same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    """Return whether two lists of arrays, which nobody changes, are equal."""
    return all(a is b or np.array_equal(a, b) for a, b in zip(these, those, strict=True))


def _routed(pipes: Pipes, tanks: Array, n_vertices: int) -> Routing:
    steps, n_edges = pipes.steps, len(pipes.volumes)
    what = f"{steps:,} steps of plug flow in {n_edges:,} pipes"
    require_memory(steps * (130.0 * n_edges + 60.0 * n_vertices), what, _FEWER)
    ends = np.column_stack([pipes.tails, pipes.heads]).ravel()
    has_flow = np.ones(n_vertices, bool)
    if pipes.is_periodic:
        has_flow = np.bincount(ends, pipes.flows_in(slice(None)).any(axis=0).repeat(2)) > 0
    first_of_tanks = (steps + 1) * n_vertices
    network = _Network(
        offsets(np.bincount(ends, minlength=n_vertices)),
        np.argsort(ends, kind="stable"),
        places_in(tanks, n_vertices).astype(np.int64),
        has_flow,
        len(tanks),
        first_of_tanks,
        first_of_tanks + 2 * steps * len(tanks),
    )
    found = room_for_contents(pipes)
    at_start = _count_parcels(pipes, found) if pipes.is_periodic else n_edges
    n_rows = network.zero - n_vertices
    most = 2 * steps * n_edges + at_start + n_rows + 2 * steps * len(tanks)
    if max(most, 2 * network.zero) >= 2**32:
        raise ProblemError(f"{what} are too many; {_FEWER}")
    pieces = Pieces(np.empty(most, np.uint32), np.empty(most, np.int32), np.empty((most, 5)))
    rows = Rows(
        np.empty(n_rows, np.uint32),
        np.zeros(n_rows + 1, np.uint32),
        np.empty((n_rows + 1, 3), np.int64),
        np.empty(n_rows, np.int64),
    )
    shape = steps, n_vertices
    vertices = Vertices(np.empty(shape, np.uint32), np.empty(shape), np.empty(shape))
    queues = Queues.empty(n_edges, steps * n_edges + at_start)
    scratch = np.empty((5, n_vertices), np.int64)
    n_loops = _route(pipes, network, queues, pieces, rows, vertices, found, scratch)
    loops = rows.loops[: n_loops + 1].copy()
    rows = rows._replace(loops=loops, feedback=rows.feedback[: loops[-1, 2]].copy())
    pieces = Pieces(*(x[: rows.starts[-1]] for x in pieces))
    carried = np.empty(0, np.int64)
    if pipes.is_periodic:
        is_carried = pieces.sources > network.zero
        carried, numbers = np.unique(pieces.sources[is_carried], return_inverse=True)
        pieces.sources[is_carried] = network.zero + 1 + numbers
        carried = carried.astype(np.int64) - network.zero
    for array in (*rows, *pieces, *vertices):
        frozen(array)
    return Routing(pipes, tanks, rows, pieces, vertices, network.zero, carried)


@kernel(allocates=False, work=lambda pipes, found: 4 * pipes.steps * len(pipes.volumes))
def _count_parcels(pipes: Pipes, found: Array) -> int:
    count = 0
    for edge in range(len(pipes.volumes)):
        count += contents(pipes, edge, 0, found)
    return count


@kernel(allocates=False, patience=3.0, work=lambda pipes, *_: 50 * pipes.steps * len(pipes.volumes))
def _route(
    pipes: Pipes,
    network: _Network,
    queues: Queues,
    pieces: Pieces,
    rows: Rows,
    vertices: Vertices,
    found: Array,
    scratch: Array,
) -> int:
    """Fill the `pieces`, the `rows` and the `vertices`, and return the number of loops."""
    _fill(pipes, network, queues, found)
    n_vertices = len(network.tank_numbers)
    order, loops_opened = scratch[0], scratch[1]
    row = count = n_loops = n_fed_back = depth = 0
    for step in range(pipes.steps):
        _sort(pipes, network, step, scratch, vertices)
        for place in range(n_vertices):
            is_fed_back = order[place] < 0
            vertex = ~order[place] if is_fed_back else order[place]
            if loops_opened[place] and not depth:
                rows.loops[n_loops, 0], rows.loops[n_loops, 2] = row, n_fed_back
            depth += loops_opened[place]
            vertices.rows[step, vertex] = row
            count = _arrivals(pipes, network, queues, pieces, vertices, step, vertex, count)
            own = (step + 1) * n_vertices + vertex
            outflow = _outflow(network, step, vertex)
            if outflow != own:  # a tank mixes what it had with what enters, for two more rows
                for unknown in (outflow - 1, outflow):
                    rows.unknowns[row], rows.starts[row + 1] = unknown, count
                    _link(pieces, count, _before(pipes, network, step, vertex))
                    _link(pieces, count + 1, outflow - 1)
                    row, count = row + 1, count + 2
            rows.unknowns[row], rows.starts[row + 1] = own, count
            row += 1
            if is_fed_back:
                rows.feedback[n_fed_back] = outflow
                n_fed_back, depth = n_fed_back + 1, depth - 1
                if not depth:
                    rows.loops[n_loops, 1] = row
                    n_loops += 1
    rows.loops[n_loops, 0], rows.loops[n_loops, 1], rows.loops[n_loops, 2] = row, row, n_fed_back
    return n_loops


@kernel(inline=True, allocates=False)
def _outflow(network: _Network, step: int, vertex: int) -> int:
    """Return the unknown for the value of the water that leaves a vertex in a step."""
    tank = network.tank_numbers[vertex]
    if tank < 0:
        return (step + 1) * len(network.tank_numbers) + vertex
    return network.first_of_tanks + 2 * (step * network.n_tanks + tank) + 1


@kernel(allocates=False)
def _before(pipes: Pipes, network: _Network, step: int, vertex: int) -> int:
    """Return the unknown for the value at a vertex when a step begins."""
    size = len(network.tank_numbers)
    if step == 0 and pipes.is_periodic:
        return network.zero + pipes.steps * size + vertex
    return step * size + vertex


@kernel(allocates=False)
def _fill(pipes: Pipes, network: _Network, queues: Queues, found: Array) -> None:
    """Put the parcels into the pipes that are there at the start."""
    for edge in range(len(pipes.volumes)):
        for k in range(contents(pipes, edge, 0, found)):
            origin = network.zero
            if found[k, 5] == TAIL or found[k, 5] == HEAD:
                vertex = pipes.tails[edge] if found[k, 5] == TAIL else pipes.heads[edge]
                origin += _outflow(network, int(found[k, 4]) % pipes.steps, vertex)
            push(queues, edge, 1, found[k, 1] - found[k, 0], found[k, 2], found[k, 3], origin)


@kernel(allocates=False)
def _sort(pipes: Pipes, network: _Network, step: int, scratch: Array, vertices: Vertices) -> None:
    """Sort the vertices for one step by a depth-first search upstream, and sum their flows.

    A vertex waits for another only if water gets from there to it within the step. Row 0 of
    `scratch` gets the order, with ~v for a vertex v that is needed before its turn. Row 1 gets the
    number of such vertices that are first needed at each place in the order.
    """
    order, opened, marks, stack, next_ends = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    arriving, leaving = vertices.arriving[step], vertices.leaving[step]
    for vertex in range(len(marks)):
        marks[vertex], opened[vertex], next_ends[vertex] = _UNSEEN, 0, network.starts[vertex]
        arriving[vertex] = leaving[vertex] = 0.0
    place = 0
    for root in range(len(marks)):
        if marks[root] != _UNSEEN:
            continue
        top, stack[0], marks[root] = 0, root, _OPEN
        while top >= 0:
            vertex = stack[top]
            if next_ends[vertex] == network.starts[vertex + 1]:
                order[place] = ~vertex if marks[vertex] == _FED_BACK else vertex
                marks[vertex] = _DONE
                place, top = place + 1, top - 1
                continue
            end = network.ends[next_ends[vertex]]
            next_ends[vertex] += 1
            edge, side = end >> 1, end & 1
            flow = flow_in(pipes, step, edge) * (2 * side - 1)
            arriving[vertex] += max(flow, 0.0)
            leaving[vertex] += max(-flow, 0.0)
            if flow > (1 - 1e-9) * pipes.volumes[edge]:
                other = pipes.tails[edge] if side else pipes.heads[edge]
                if marks[other] == _UNSEEN:
                    top += 1
                    stack[top], marks[other] = other, _OPEN
                elif marks[other] == _OPEN:
                    marks[other] = _FED_BACK
                    opened[place] += 1


@kernel(inline=True, allocates=False)
def _arrivals(
    pipes: Pipes,
    network: _Network,
    queues: Queues,
    pieces: Pieces,
    vertices: Vertices,
    step: int,
    vertex: int,
    count: int,
) -> int:
    """Move one step's water through the pipes that end at a vertex, and list what leaves them."""
    through = max(vertices.arriving[step, vertex], vertices.leaving[step, vertex])
    if network.tank_numbers[vertex] >= 0:
        through = 1.0
    elif through == 0:
        return _standing(pipes, network, queues, pieces, step, vertex, count)
    volumes, times = queues.volumes, queues.times
    for end in network.ends[network.starts[vertex] : network.starts[vertex + 1]]:
        edge, side = end >> 1, end & 1
        flow = flow_in(pipes, step, edge) * (2 * side - 1)
        if flow <= 0:
            continue
        origin = _outflow(network, step, pipes.tails[edge] if side else pipes.heads[edge])
        push(queues, edge, 1 - side, flow, float(step), step + 1.0, origin)
        left, sliver = flow, SLIVER * flow
        while left > sliver and queues.ends[edge, side] >= 0:
            parcel = queues.ends[edge, side]
            taken, entry = volumes[parcel], times[parcel, side]
            span = times[parcel, 1 - side] - entry
            pieces.sources[count], pieces.edges[count] = queues.origins[parcel], edge
            if taken > left + sliver:
                span *= left / taken
                volumes[parcel], times[parcel, side] = taken - left, entry + span
                taken = left
            else:
                pop(queues, edge, side)
            _list(pieces, count, taken / through, step + 1 - left / flow, taken / flow, entry, span)
            left, count = left - taken, count + 1
    return count


@kernel(allocates=False)
def _standing(
    pipes: Pipes,
    network: _Network,
    queues: Queues,
    pieces: Pieces,
    step: int,
    vertex: int,
    count: int,
) -> int:
    """List the water around a vertex that nothing passes. Without any, it keeps its value."""
    first = count
    for end in network.ends[network.starts[vertex] : network.starts[vertex + 1]]:
        edge, side = end >> 1, end & 1
        parcel = queues.ends[edge, side]
        if parcel >= 0:
            pieces.sources[count], pieces.edges[count] = queues.origins[parcel], edge
            _list(pieces, count, 1.0, step + 1.0, 0.0, queues.times[parcel, side], 0.0)
            count += 1
    for piece in range(first, count):
        pieces.table[piece, VOLUME] /= count - first
    if count == first and network.has_flow[vertex]:
        _link(pieces, count, _before(pipes, network, step, vertex))
        count += 1
    return count


@kernel(inline=True, allocates=False)
def _list(
    pieces: Pieces,
    piece: int,
    volume: float,
    exit: float,
    duration: float,
    entry: float,
    span: float,
) -> None:
    table = pieces.table
    table[piece, VOLUME], table[piece, EXIT], table[piece, EXIT_SPAN] = volume, exit, duration
    table[piece, ENTRY], table[piece, ENTRY_SPAN] = entry, span


@kernel(allocates=False)
def _link(pieces: Pieces, piece: int, source: int) -> None:
    pieces.sources[piece], pieces.edges[piece] = source, -1
    _list(pieces, piece, 1.0, 0.0, 0.0, 0.0, 0.0)
