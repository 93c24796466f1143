"""Generated networks. All have unit lengths, and the labels 0, 1, ..."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.graphs import MetricGraph
from graphpde.support.arrays import is_integer, is_number
from graphpde.support.errors import GraphError
from graphpde.support.memory import require_memory
from graphpde.topology import Draft


def _check_size(name: str, value: Any, least: int) -> None:
    if not is_integer(value) or value < least:
        raise GraphError(f"{name} must be a whole number, at least {least}, not {value!r}")


def _check_memory(items: float) -> None:
    require_memory(150 * items, "this graph", "make it smaller", GraphError)


def star(leaves: int = 12) -> MetricGraph:
    """Return a star: the centre 0, joined to the leaves 1 to `leaves`, which are the boundary.

    Parameters
    ----------
    leaves : int
        The number of edges.

    Returns
    -------
    MetricGraph

    Examples
    --------
    >>> star(5)
    <MetricGraph: 6 vertices, 5 edges, total length 5>
    """
    _check_size("leaves", leaves, 1)
    _check_memory(leaves)
    ends = np.arange(1, leaves + 1)
    angles = 2 * np.pi * (ends - 1) / leaves
    positions = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    draft = Draft(range(leaves + 1), np.zeros_like(ends), ends, positions=positions)
    return MetricGraph(draft.build(1.0, boundary=ends))


def l_shape(n: int = 13) -> MetricGraph:
    """Return the finite difference graph of an L-shaped domain, as MATLAB's ``numgrid('L', n)``.

    The vertices are the inner points of an n x n grid on [−1, 1]² that have x > 0 or y > 0,
    numbered down each column from the left. Vertices with fewer than four neighbours form the
    boundary.

    Parameters
    ----------
    n : int
        The points along each side of the square.

    Returns
    -------
    MetricGraph

    Examples
    --------
    >>> l_shape(13)
    <MetricGraph: 85 vertices, 148 edges, total length 148>
    """
    _check_size("n", n, 4)
    _check_memory(2 * n * n)
    ticks = (2 * np.arange(1, n - 1) - (n - 1)) / (n - 1)
    x, y = np.meshgrid(ticks, ticks[::-1], indexing="ij")
    inside = (x > 0) | (y > 0)
    number = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
    down = np.stack([number[:, :-1], number[:, 1:]], axis=-1).reshape(-1, 2)
    across = np.stack([number[:-1], number[1:]], axis=-1).reshape(-1, 2)
    edges = np.unique(np.vstack([down, across]), axis=0)
    tails, heads = edges[(edges >= 0).all(axis=1)].T
    positions = np.column_stack([x[inside], y[inside]])
    network = Draft(range(len(positions)), tails, heads, positions=positions).build(1.0)
    return MetricGraph(replace(network, marked=np.flatnonzero(network.degrees < 4)))


def erdos_renyi(n: int = 150, p: float = 0.1, seed: Any = 0) -> MetricGraph:
    """Return a random graph on `n` vertices, in which each pair is joined with probability `p`.

    Isolated vertices are dropped. The boundary consists of the leaves, the tenth of the vertices
    with the lowest degrees, and one vertex of any component that would otherwise have none.

    Parameters
    ----------
    n : int
        The number of vertices.
    p : float
        The probability of each edge.
    seed : int or numpy Generator
        The seed of the random numbers.

    Returns
    -------
    MetricGraph
    """
    _check_size("n", n, 2)
    if not (is_number(p) and 0 < p <= 1):
        raise GraphError(f"p must be a probability above 0, not {p!r}")
    pairs = int(n) * (int(n) - 1) // 2
    _check_memory(n + pairs * p)
    generator = np.random.default_rng(seed)
    chosen = np.sort(generator.choice(pairs, generator.binomial(pairs, p), replace=False))
    before = np.arange(n) * (2 * n - np.arange(n) - 1) // 2  # the pairs of all earlier tails
    tails = np.searchsorted(before, chosen, side="right") - 1
    network = Draft(range(n), tails, chosen - before[tails] + tails + 1).build(1.0)

    order = np.argsort(network.degrees, kind="stable")
    marked = network.degrees == 1
    marked[order[: len(order) // 10]] = True
    marked[order[np.unique(network.components[order], return_index=True)[1]]] = True
    return MetricGraph(replace(network, marked=np.flatnonzero(marked)))
