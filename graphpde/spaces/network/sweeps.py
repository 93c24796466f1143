"""Compiled sweeps along all edges, for data that varies along them.

Edge ``e`` has the intervals ``starts[e]`` to ``starts[e + 1] − 1``. Its inner nodes begin at
``starts[e] − e``, and its entries in an array with both ends of every edge at ``starts[e] + e``.
Data with one entry per edge is constant along it.

Elimination runs from tail to head, and leaves each inner node j as
``y[j] = to_tail[j] y_tail + to_next[j] y[j + 1] + offset[j]``. It carries conductances and shunts,
not diagonals, so that nothing cancels on short edges or fine meshes.
"""

from __future__ import annotations

import numpy as np

from graphpde.linalg.stencil import interval_mass
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel

_mass = kernel(interval_mass)


@kernel
def _at(data: Array, n_edges: int, edge: int, index: int) -> float:
    return data[edge] if len(data) == n_edges else data[index]


@kernel
def factor(
    starts: Array, steps: Array, diffusion: Array, potential: Array, overlap: float
) -> tuple[Array, Array]:
    """Factor the edges, and return the factors and the condensed edges.

    The factors have the rows (to_tail, to_next, 1/pivot) by inner node. The condensed edges have
    the rows (conductance, shunt at the tail, shunt at the head).
    """
    m = len(steps)
    inner = np.empty((3, starts[m] - m))
    ends = np.empty((3, m))
    for e in range(m):
        h = steps[e]
        link = 0.0
        shunt = 0.0
        tail_shunt = 0.0
        for cell in range(starts[e], starts[e + 1]):
            leak = _at(potential, m, e, cell) * h
            onward = _at(diffusion, m, e, cell) / h - leak * overlap
            if cell == starts[e]:
                link = onward
                shunt = leak / 2
                tail_shunt = leak / 2
                continue
            shunt += leak / 2
            inverse = 1 / (link + shunt + onward)
            to_tail, to_next = link * inverse, onward * inverse
            node = cell - e - 1
            inner[0, node] = to_tail
            inner[1, node] = to_next
            inner[2, node] = inverse
            tail_shunt += to_tail * shunt
            link = to_tail * onward
            shunt = leak / 2 + to_next * shunt
        ends[0, e] = link
        ends[1, e] = tail_shunt
        ends[2, e] = shunt
    return inner, ends


@kernel
def weigh(
    starts: Array, steps: Array, values: Array, weight: Array, overlap: float
) -> tuple[Array, Array]:
    """Return the weighted mass matrix times `values`, at the inner nodes and the edges' ends."""
    m = len(steps)
    inner = np.empty(starts[m] - m)
    ends = np.empty((2, m))
    for e in range(m):
        carried = 0.0
        for cell in range(starts[e], starts[e + 1]):
            h = steps[e] * _at(weight, m, e, cell)
            left, right = _at(values, m, e, cell + e), _at(values, m, e, cell + e + 1)
            left, right = _mass(overlap, h * left, h * right)
            here = carried + left
            carried = right
            if cell == starts[e]:
                ends[0, e] = here
            else:
                inner[cell - e - 1] = here
        ends[1, e] = carried
    return inner, ends


@kernel
def eliminate(starts: Array, factors: Array, inner: Array, ends: Array) -> None:
    """Move the loads `inner` onto `ends`, and overwrite `inner` with the offsets."""
    for e in range(len(starts) - 1):
        carried = 0.0
        at_tail = 0.0
        for node in range(starts[e] - e, starts[e + 1] - e - 1):
            load = inner[node] + carried
            at_tail += factors[0, node] * load
            carried = factors[1, node] * load
            inner[node] = factors[2, node] * load
        ends[0, e] += at_tail
        ends[1, e] += carried


@kernel
def substitute(
    starts: Array, factors: Array, offsets: Array, tail: Array, head: Array, out: Array
) -> None:
    """Fill in the inner nodes from the values at the ends."""
    for e in range(len(starts) - 1):
        value = head[e]
        for node in range(starts[e + 1] - e - 2, starts[e] - e - 1, -1):
            value = factors[0, node] * tail[e] + offsets[node] + factors[1, node] * value
            out[node] = value


@kernel
def integrate_shapes(
    starts: Array,
    steps: Array,
    factors: Array,
    offsets: Array,
    target: Array,
    observe: Array,
    overlap: float,
) -> Array:
    """Return rows by edge: the target at both ends, and ∫ φ₀², φ₁², φ₀φ₁, φ₀ρ, φ₁ρ, ρ².

    The symbols are those of `blocks.Misfit`.
    """
    m = len(steps)
    out = np.empty((8, m))
    for e in range(m):
        at_tail, at_head = _at(target, m, e, starts[e] + e), _at(target, m, e, starts[e + 1] + e)
        a1 = 0.0
        b1 = 1.0
        r1 = 0.0
        state = at_head  # φ₀, φ₁, ρ at an interval's right end
        aa = bb = ab = ar = br = rr = 0.0
        for cell in range(starts[e + 1] - 1, starts[e] - 1, -1):
            if cell == starts[e]:
                a0 = 1.0
                b0 = 0.0
                r0 = 0.0
            else:
                node = cell - e - 1
                to_tail, to_next = factors[0, node], factors[1, node]
                state = to_tail * at_tail + offsets[node] + to_next * state
                a0 = to_tail + to_next * a1
                b0 = to_next * b1
                r0 = state - _at(target, m, e, cell + e)
            h = steps[e] * _at(observe, m, e, cell)
            ma0, ma1 = _mass(overlap, h * a0, h * a1)
            mb0, mb1 = _mass(overlap, h * b0, h * b1)
            mr0, mr1 = _mass(overlap, h * r0, h * r1)
            aa += ma0 * a0 + ma1 * a1
            bb += mb0 * b0 + mb1 * b1
            ab += ma0 * b0 + ma1 * b1
            ar += ma0 * r0 + ma1 * r1
            br += mb0 * r0 + mb1 * r1
            rr += mr0 * r0 + mr1 * r1
            a1 = a0
            b1 = b0
            r1 = r0
        for row, value in enumerate((at_tail, at_head, aa, bb, ab, ar, br, rr)):
            out[row, e] = value
    return out
