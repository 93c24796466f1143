"""Edges with constant coefficients as a few coordinates each, whatever their intervals.

The sum and the difference of an edge's end values each drive half of its sine modes, and a solve
multiplies mode j by a number ρⱼ between 0 and 1. The loads that the edge returns, and its misfit,
depend only on the moments Σ weightⱼ ρⱼᵏ. A few steps of Lanczos's method give a tridiagonal matrix
that has the same moments to rounding, as Gauss quadrature does (Golub and Meurant, Matrices,
Moments and Quadrature, 2010).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from graphpde.linalg.direct.factorization import compressed
from graphpde.spaces.lanes import CHANNELS, Modes
from graphpde.spaces.network.subdivision import Subdivision
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, is_uniform, offsets, ragged
from graphpde.support.compiled import kernel

_ERROR = 1e-14  # of any moment, relative to the first
_MOST_ROWS = 64  # an edge that would need more is better swept


def edge_modes(space: Subdivision, terms: Terms, solves: int) -> Modes | None:
    """Return the modes for the shifted terms of a solve, unless an edge needs too many.

    Each edge has two channels, or if all edges are alike, each vertex has. A vertex with storage
    has one more, which only remembers its value.
    """
    topology = space.topology
    shift = terms.shift
    inertia = shift * terms.capacities
    data = space.steps, space.intervals, terms.diffusion, terms.potential, inertia
    are_alike = is_uniform(*data, terms.observe)
    h, intervals, diffusion, potential, inertia = (
        np.array(x[:1] if are_alike else x) for x in data
    )
    most = int(min(intervals.max() // 2 + 1, _MOST_ROWS))
    rows, weights, diagonal, beside = _lanczos(
        h, intervals, diffusion, potential, inertia, space.overlap, 2 * solves, most
    )
    if not rows.all():
        return None

    edges = np.arange(topology.n_edges)
    places = np.tile(edges, 2), np.concatenate([topology.tails, topology.heads])
    shape = topology.n_edges, topology.n_vertices
    halves = [
        sparse.csr_array((np.repeat([0.5, x], len(edges)), places), shape) for x in (0.5, -0.5)
    ]
    if are_alike:
        kinds = np.repeat([0, 1], topology.n_vertices)
        inputs = sparse.vstack([sparse.eye_array(topology.n_vertices)] * 2, "csr")
        outputs = sparse.vstack([half.T @ half for half in halves], "csr")
    else:
        kinds = np.arange(2 * len(edges))
        inputs = outputs = sparse.vstack(halves, "csr")
    outputs = sparse.diags_array(inertia[kinds % len(h)] * weights[kinds]) @ outputs
    observed = (terms.observe[: len(h)] / inertia)[kinds % len(h)]
    if terms.storage is not None:
        tanks = np.flatnonzero(terms.storage)
        units = sparse.eye_array(topology.n_vertices, format="csr")[tanks]
        inputs = sparse.vstack([inputs, units], "csr")
        outputs = sparse.vstack([outputs, units * (shift * terms.storage)], "csr")
        kinds = np.append(kinds, np.full(len(tanks), len(rows)))
        rows = np.append(rows, 1)
        diagonal, beside = (np.pad(x, ((0, 1), (0, 0))) for x in (diagonal, beside))
        observed = np.pad(observed, (0, len(tanks)))
    order = np.argsort(-rows[kinds], kind="stable")
    kinds = kinds[order]
    outputs = outputs[order]
    observed = np.resize(observed[order], -(-len(kinds) // CHANNELS) * CHANNELS)

    tiles = offsets(rows[kinds[::CHANNELS]])
    tile, row = ragged(np.diff(tiles))
    columns = np.resize(kinds, len(observed)).reshape(-1, CHANNELS)[tile]
    tables = diagonal[columns, row[:, None]], beside[columns, row[:, None]]
    return Modes(tiles, *tables, observed, compressed(inputs[order]), compressed(outputs.T.tocsr()))


@kernel(work=lambda h, intervals, *_: 10 * float(intervals.sum()))
def _lanczos(
    h: Array, intervals: Array, diffusion: Array, potential: Array,
    inertia: Array, overlap: float, moments: int, most: int,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """Return each channel's number of rows, the sum of its weights, and the two diagonals of J.

    The channels of the sums come first, then those of the differences. If `most` rows are too few
    for a channel, its number is 0.
    """
    edges = len(h)
    rows, totals = np.zeros(2 * edges, np.int64), np.empty(2 * edges)
    diagonal, beside = np.zeros((2 * edges, most)), np.zeros((2 * edges, most))
    work = np.empty((4, intervals.max() // 2 + 1))
    rates, vector, previous, squares = work[0], work[1], work[2], work[3]
    known = -1
    for channel in range(2 * edges):
        e, is_odd = channel % edges, channel // edges
        n = intervals[e]
        count = (n - is_odd) // 2 + 1
        if known != 2 * n + is_odd:
            known = 2 * n + is_odd
            for j in range(1, count):
                squares[j] = np.sin(np.pi * (2 * j - 1 + is_odd) / (2 * n)) ** 2
        # The first mode is what the mass of the ends adds. It is gone after one solve.
        rest = h[e] * (1 - 2 * overlap + (n == 1) * (2 - 4 * is_odd) * overlap)
        for j in range(1, count):
            mass = h[e] * (1 - 4 * overlap * squares[j])
            pivot = 4 * diffusion[e] / h[e] * squares[j] + potential[e] * mass
            share = 32 * squares[j] * (1 - squares[j]) / (mass * n)
            rates[j] = inertia[e] * mass / pivot
            vector[j] = share * (diffusion[e] / pivot) ** 2
            rest -= share * (overlap * h[e]) ** 2
        rates[0], vector[0] = 0.0, rest
        totals[channel] = vector[:count].sum()
        for j in range(count):
            vector[j] = np.sqrt(vector[j] / totals[channel])
            previous[j] = 0.0

        slowest = rates[:count].max()
        norm, by_decay, by_degree = 0.0, 1.0, 1.0  # two bounds on the error of the moments
        for row in range(most):
            mean = square = 0.0
            for j in range(count):
                mean += rates[j] * vector[j] ** 2
            for j in range(count):
                previous[j] = (rates[j] - mean) * vector[j] - norm * previous[j]
                square += previous[j] ** 2
            diagonal[channel, row] = mean
            by_decay *= square / (1 - slowest) ** 2
            by_degree *= square * max(moments - 2 * row, 0) ** 2 / ((2 * row + 1) * (2 * row + 2))
            if row + 1 == count or min(by_decay, by_degree) <= _ERROR:
                rows[channel] = row + 1
                break
            beside[channel, row] = norm = np.sqrt(square)
            for j in range(count):
                vector[j], previous[j] = previous[j] / norm, vector[j]
    return rows, totals, diagonal, beside
