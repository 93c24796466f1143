"""The grid graph: a box of equal cells, or a part of one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.graphs.filled import FilledGraph
from graphpde.spaces.data.points import CellPoints
from graphpde.spaces.data.sampling import at_places, truth
from graphpde.spaces.data.types import Region
from graphpde.support.arrays import Array, frozen, is_integer
from graphpde.support.errors import GraphError, ProblemError, check_choice, counted
from graphpde.topology import Topology
from graphpde.topology.domains.lattice import Lattice


class GridGraph(FilledGraph):
    """A uniform grid in one, two or three dimensions, with the PDE posed on its cells.

    A grid has the methods of `MetricGraph` for solving, control and fitting. Its vertex labels are
    index tuples in C order, and the first index runs along x. The `sides` are left and right (x),
    bottom and top (y), front and back (z), and inner for the boundary that a mask creates.

    Parameters
    ----------
    shape
        The number of vertices along each axis.
    extent
        A pair (low, high) for each axis, or one for all; (0, 1) by default.
    element : {"Q1", "P1"}
        Multilinear elements on the boxes, or linear ones on the simplices that they are cut into.
    diagonal : {"rising", "falling"}
        The diagonal along which the boxes are cut for "P1"; "rising" by default.
    mask
        The boxes to keep: a function of p that is true at their centres, or a boolean array. The
        array has an entry for each box, or for each vertex. With an entry for each vertex, a box is
        kept if all of its corners are true.

    Examples
    --------
    >>> import graphpde as gp
    >>> gp.GridGraph((33, 17), extent=((0, 2), (0, 1)))
    <GridGraph: 33 x 17 on [0, 2] x [0, 1], 561 vertices, 512 Q1 cells>
    >>> L = gp.GridGraph((5, 5), (-1, 1), mask=lambda p: (p.x > 0) | (p.y > 0))
    >>> L.n_vertices, L.sides["inner"]
    (21, ((0, 2), (1, 2), (2, 0), (2, 1), (2, 2)))
    """

    def __init__(
        self,
        shape: Any,
        extent: Any = None,
        element: str = "Q1",
        *,
        diagonal: str | None = None,
        mask: Region | None = None,
    ) -> None:
        counts = tuple(shape) if np.iterable(shape) else (shape,)
        if not 1 <= len(counts) <= 3 or not all(is_integer(n) and n >= 2 for n in counts):
            raise GraphError(
                f"shape is the number of vertices along one to three axes, each a whole number, 2 "
                f"or more, as in (65, 65); not {shape!r:.60}"
            )
        check_choice("element", element, ("Q1", "P1"), GraphError)
        if diagonal is not None:
            check_choice("diagonal", diagonal, ("rising", "falling"), GraphError)
            if element != "P1" or len(counts) == 1:
                raise GraphError(
                    "diagonal= cuts the boxes for element='P1' in 2D or 3D; leave it out"
                )
        cut = diagonal or "rising" if element == "P1" else None
        lattice = Lattice(tuple(map(int, counts)), _extent(extent, len(counts)), cut)
        if mask is not None and not (kept := _kept(mask, lattice)).all():
            lattice = replace(lattice, mask=frozen(kept))
        super().__init__(Topology.of_cells(lattice))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis, whether or not a mask leaves some out."""
        return self._lattice.shape

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        """The range (low, high) of each axis."""
        return tuple(map(tuple, self._lattice.extent.tolist()))

    def __repr__(self) -> str:
        box = " x ".join(f"[{low:g}, {high:g}]" for low, high in self.extent)
        cells = counted(self._lattice.count, "Q1 cell" if self._lattice.boxes else "P1 cell")
        vertices = counted(self.n_vertices, "vertex", "vertices")
        return f"<GridGraph: {' x '.join(map(str, self.shape))} on {box}, {vertices}, {cells}>"

    @property
    def _lattice(self) -> Lattice:
        assert isinstance(self.topology.cells, Lattice)
        return self.topology.cells


def _extent(extent: Any, dimension: int) -> Array:
    try:
        pairs = np.array((0, 1) if extent is None else extent, float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if (
        pairs.shape not in ((2,), (dimension, 2))
        or not np.isfinite(pairs).all()
        or (np.diff(pairs) <= 0).any()
    ):
        raise GraphError(
            f"extent must be a pair (low, high) with low < high, for each of the {dimension} axes "
            f"or one for all; not {extent!r:.60}"
        )
    return frozen(np.full((dimension, 2), pairs))


def _kept(mask: Any, lattice: Lattice) -> Array:
    shape = lattice.kept.shape
    try:
        if callable(mask):
            centres = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in lattice.axes), indexing="ij")
            points = CellPoints(len(shape), centres[0].size, centres.__getitem__)
            mask = at_places(mask, "mask", points).reshape(shape)
        if np.shape(mask) not in (shape, lattice.shape):
            raise ProblemError(
                f"mask has shape {np.shape(mask)}; give a function, or a truth value for each box "
                f"{shape} or each vertex {lattice.shape}"
            )
        kept = truth(np.asarray(mask), "mask").astype(bool)
    except ProblemError as error:
        raise GraphError(str(error)) from None
    if kept.shape != shape:
        windows = np.lib.stride_tricks.sliding_window_view(kept, (2,) * len(shape))
        kept = np.array(windows.reshape(*shape, -1).all(axis=-1))
    if not kept.any():
        raise GraphError("mask keeps no box; make it true for the boxes that belong to the domain")
    return kept
