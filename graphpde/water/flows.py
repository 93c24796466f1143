"""The flows and the volumes of tanks in equal steps, from EPANET's hydraulic steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.equations.data import trace_flows
from graphpde.support.arrays import Array, offsets
from graphpde.support.compiled import kernel
from graphpde.support.errors import ProblemError, listing
from graphpde.water.model import Model
from graphpde.water.toolkit import Run, clock

#: The flow in m³/s below which EPANET counts a node as stagnant: 0.005 gallons a minute.
STAGNANT = 3.15e-7
_UNMET = 1e-3  # of the greatest flow: a junction that lacks more is cut off
_DREGS = 1e-6  # m³ that an empty tank keeps, so that it stays a tank


class Flows(NamedTuple):
    """The hydraulics, with a row for each step."""

    along: Array  # the mean flow along each edge
    volumes: Array  # of each tank, at the start of the step
    final_volumes: Array  # the same at its end, before any overflow


def mean_matrix(run: Run, step: int) -> sparse.csr_array:
    """Return the matrix from a row for each of EPANET's steps to the means over equal steps."""
    cuts = np.union1d(run.times, np.arange(0, run.times[-1], step))
    places = cuts[:-1] // step, np.searchsorted(run.times, cuts[:-1], side="right") - 1
    return sparse.csr_array((np.diff(cuts) / step, places))


def incidence(model: Model) -> sparse.csr_array:
    """Return the matrix from flows along the edges to what arrives at each vertex, net."""
    topology = model.topology
    edges = np.arange(topology.n_edges)
    places = np.r_[topology.heads, topology.tails], np.r_[edges, edges]
    return sparse.csr_array((np.repeat([1.0, -1.0], len(edges)), places))


def flows_in_steps(model: Model, run: Run, step: int) -> Flows:
    """Return the mean flows over equal steps, after checking that they meet the demands."""
    topology, tanks = model.topology, model.tanks
    is_junction = np.ones(topology.n_vertices, bool)
    is_junction[tanks.vertices] = is_junction[model.reservoirs] = False
    _require_balance(model, run, is_junction)
    means = mean_matrix(run, step)
    along = np.ascontiguousarray(means @ run.flows)
    volumes = model.areas * topology.lengths
    greatest = abs(along).max()
    traces = trace_flows(greatest, np.where(volumes > 0, volumes, np.inf), run.times[-1])
    traces[volumes == 0] = np.minimum(traces[volumes == 0], STAGNANT)
    supplies = np.where(is_junction, np.maximum(means @ -run.demands, 0.0), np.inf)
    ends = np.column_stack([topology.tails, topology.heads]).ravel()
    around = offsets(np.bincount(ends)), np.argsort(ends, kind="stable")
    _balance(along, supplies, traces, ends, *around, np.empty((2, topology.n_vertices), np.int64))
    gained = step * (incidence(model)[tanks.vertices] @ along.T).T
    starts = np.empty(gained.shape)
    now = tanks.volumes
    for row, more in zip(starts, gained, strict=True):
        row[:] = np.clip(now, _DREGS, tanks.brims)
        now = row + more
    return Flows(along, starts, starts + gained)


def _require_balance(model: Model, run: Run, is_junction: Array) -> None:
    """Refuse hydraulics in which a junction does not get its demand, as behind a closed pipe."""
    lacking = (run.demands - (incidence(model) @ run.flows.T).T)[:, is_junction]
    lacking *= np.where(run.demands[:, is_junction] < 0, -1, 1)
    demands = abs(run.demands[:, is_junction])
    is_cut_off = lacking > np.maximum(_UNMET * abs(run.flows).max(), 100 * STAGNANT)
    is_cut_off |= (lacking > 0.9 * demands) & (demands > 100 * STAGNANT)
    if is_cut_off.any():
        row = int(is_cut_off.any(axis=1).argmax())
        labels = model.topology.labels.of(np.flatnonzero(is_junction)[is_cut_off[row]])
        raise ProblemError(
            f"EPANET's flows do not balance at {clock(run.times[row])}: {listing(labels)} cannot "
            "get the demand, as happens behind a closed link or an empty tank; correct the model, "
            "use pressure-driven demands, or give a shorter duration"
        )


@kernel(allocates=False, patience=1.5, work=lambda flows, *_: 10 * flows.size)
def _balance(
    flows: Array,
    supplies: Array,
    traces: Array,
    vertices: Array,
    starts: Array,
    ends: Array,
    scratch: Array,
) -> None:
    """Lower the flows out of each junction to what it gets, from upstream to downstream.

    EPANET's flows balance only to its accuracy, and water that came from nowhere would count as
    clean. `vertices` has the vertex at each edge's two ends, and ``ends[starts[v]:starts[v + 1]]``
    the places in that list which belong to v.
    """
    waiting, ready = scratch[0], scratch[1]
    for step in range(len(flows)):
        row = flows[step]
        for vertex in range(len(waiting)):
            waiting[vertex] = 0
        for edge in range(len(row)):
            if abs(row[edge]) < traces[edge]:
                row[edge] = 0.0
            if row[edge] != 0:
                waiting[vertices[2 * edge + (row[edge] > 0)]] += 1
        count = 0
        for vertex in range(len(waiting)):
            if waiting[vertex] == 0 or supplies[step, vertex] == np.inf:
                ready[count], waiting[vertex], count = vertex, -1, count + 1
        spare = 0
        for done in range(len(waiting)):
            while done == count:  # the rest lies in or below a loop, which is cut anywhere
                if waiting[spare] > 0:
                    ready[count], waiting[spare], count = spare, -1, count + 1
                spare += 1
            vertex = ready[done]
            got, sent = supplies[step, vertex], 0.0
            for end in ends[starts[vertex] : starts[vertex + 1]]:
                arriving = row[end >> 1] * (2 * (end & 1) - 1)
                got, sent = got + max(arriving, 0.0), sent + max(-arriving, 0.0)
            for end in ends[starts[vertex] : starts[vertex + 1]]:
                edge, other = end >> 1, vertices[end ^ 1]
                if row[edge] * (2 * (end & 1) - 1) >= 0:
                    continue
                row[edge] *= min(got / sent, 1.0)
                if abs(row[edge]) < traces[edge]:
                    row[edge] = 0.0
                waiting[other] -= 1
                if waiting[other] == 0:
                    ready[count], waiting[other], count = other, -1, count + 1
