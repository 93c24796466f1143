"""The force-directed layout of Fruchterman and Reingold (1991), in its variant with a grid.

igraph has it too, but draws from a random generator that belongs to the user and cannot be
restored.
"""

from __future__ import annotations

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel

_RANGE = 2.0  # of the repulsion, in ideal edge lengths


def untangled(points: Array, ends: Array, sweeps: int, temperature: float) -> Array:
    """Return the points after some sweeps of the force-directed layout.

    In a sweep, no point moves further than the temperature, which falls linearly to 0.
    """
    points = points.copy()
    for limit in np.linspace(temperature, 0, sweeps, endpoint=False):
        boxes = ((points - points.min(axis=0)) / _RANGE).astype(np.int64) + 1
        height = boxes[:, 1].max() + 2
        numbers = boxes[:, 0] * height + boxes[:, 1]
        order = np.argsort(numbers, kind="stable")
        forces = np.empty_like(points)
        forces[order] = _repulsion(points[order], numbers[order], height)
        spans = points[ends[:, 1]] - points[ends[:, 0]]
        pulls = spans * np.hypot(*spans.T)[:, None]
        for axis in range(2):
            forces[:, axis] += np.bincount(ends[:, 0], pulls[:, axis], len(points))
            forces[:, axis] -= np.bincount(ends[:, 1], pulls[:, axis], len(points))
        points += forces * (limit / np.maximum(np.hypot(*forces.T), limit))[:, None]
    return points


@kernel
def _repulsion(points: Array, boxes: Array, height: int) -> Array:
    """Return the repulsive force on each point from the points in neighbouring boxes.

    The points must be sorted by their boxes, which are numbered up each column in turn.
    """
    forces = np.zeros_like(points)
    for i in range(len(points)):
        for column in (boxes[i] - height, boxes[i], boxes[i] + height):
            for j in range(np.searchsorted(boxes, column - 1), np.searchsorted(boxes, column + 2)):
                dx = points[i, 0] - points[j, 0]
                dy = points[i, 1] - points[j, 1]
                square = dx * dx + dy * dy
                if 0 < square < _RANGE**2:
                    forces[i, 0] += dx / square
                    forces[i, 1] += dy / square
    return forces
