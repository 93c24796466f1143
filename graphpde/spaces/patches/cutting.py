"""Quadrature on elements of dimension 1 or 2 that are cut where some functions change sign.

A segment is cut at its roots. A triangle or a box is swept by segments, and the sweep is cut where
a root passes one of its sides, so that every part has a smooth integrand.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from graphpde.spaces.elements import Elements
from graphpde.support.arrays import Array

_INSIDE = 1e-10  # data may jump between elements, so it is not sampled on their very boundaries


class Places(NamedTuple):
    """Points, each given by the nodes at the corners of its element and their weights."""

    corners: Array
    shapes: Array

    def interpolate(self, values: Array) -> Array:
        at = values[self.corners]
        return at[:, 0] + np.einsum("ij,ij->i", at - at[:, :1], self.shapes)


#: A callable that returns the functions at whose roots to cut, as an array (function, place).
Switches: TypeAlias = Callable[[Places, Array], Array]


class _Lines(NamedTuple):
    element: Array
    start: Array
    end: Array

    def at(self, line: Array, part: Array) -> Array:
        return self.start[line] + part[:, None] * (self.end - self.start)[line]


class Cutter:
    """A builder of quadrature rules on elements that are cut where the `switches` change sign.

    If they are `curved`, their roots are bracketed by sampling and found by iteration.
    """

    def __init__(self, elements: Elements, switches: Switches, curved: bool) -> None:
        self._elements = elements
        self._switches = switches
        self._curved = curved

    def rule(self) -> tuple[Places, Array, Array]:
        """Return the quadrature points, the element of each, and their weights."""
        elements = self._elements
        count = len(self._elements.corners)
        units = np.eye(elements.corners.shape[1])
        every = np.arange(count)

        def sides(first: int, last: int) -> _Lines:
            return _Lines(
                every, *np.broadcast_to(units[[first, last], None], (2, count, len(units)))
            )

        lines = sides(0, 1)
        weights = np.full(count, elements.sizes)
        if elements.order == 2:
            near, far = sides(0, 2), sides(1, 3 if elements.boxes else 2)
            line, part, share = self._pieces(
                count, *map(np.concatenate, zip(self._roots(near), self._roots(far), strict=True))
            )
            lines = _Lines(line, near.at(line, part), far.at(line, part))
            weights = weights[line] * share * (1 if elements.boxes else 2 * (1 - part))
        line, part, share = self._pieces(len(weights), *self._roots(lines))
        element = lines.element[line]
        return (
            Places(elements.corners[element], lines.at(line, part)),
            element,
            weights[line] * share,
        )

    def _values(self, lines: _Lines, line: Array, part: Array) -> Array:
        shapes = lines.at(line, part)
        element = lines.element[line]
        shapes += _INSIDE * (1 / shapes.shape[1] - shapes)
        return self._switches(Places(self._elements.corners[element], shapes), element)

    def _roots(self, lines: _Lines) -> tuple[Array, Array]:
        """Return the line of each change of sign, and its position on that line."""
        count = len(lines.element)
        samples = np.linspace(0, 1, 5 if self._curved else 2)
        values = self._values(lines, np.arange(count).repeat(len(samples)), np.tile(samples, count))
        values = values.reshape(-1, count, len(samples))
        switch, line, gap = np.nonzero((values[..., :-1] > 0) != (values[..., 1:] > 0))
        low, high = samples[gap], samples[gap + 1]
        if not self._curved or not len(line):
            first, last = np.clip(
                [values[switch, line, gap], values[switch, line, gap + 1]], -1e300, 1e300
            )
            return line, low + (high - low) * first / (first - last)
        from scipy.optimize.elementwise import find_root

        def crossing(part: Array, switch: Array, line: Array) -> Array:
            values = self._values(lines, line.astype(int), part)
            return np.clip(values[switch.astype(int), np.arange(len(part))], -1e300, 1e300)

        found = find_root(crossing, (low, high), args=(switch, line), tolerances={"xatol": 1e-14})
        return line, np.where(np.isfinite(found.x), found.x, low)

    def _pieces(self, count: int, line: Array, roots: Array) -> tuple[Array, Array, Array]:
        """Return the lines, positions and weights of Gauss points between the `roots`."""
        line = np.r_[np.arange(count).repeat(2), line]
        cuts = np.r_[np.tile([0.0, 1.0], count), roots]
        order = np.lexsort((cuts, line))
        line = line[order]
        cuts = cuts[order]
        first = np.flatnonzero((line[:-1] == line[1:]) & (cuts[:-1] < cuts[1:]))
        nodes, weights = np.polynomial.legendre.leggauss(3 + self._curved)
        half = (cuts[first + 1] - cuts[first])[:, None] / 2
        places = cuts[first, None] + half * (nodes + 1)
        return line[first].repeat(len(nodes)), places.ravel(), (half * weights).ravel()
