"""A uniform grid, of which a mask may keep only some boxes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations, product
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, frozen, is_integer
from graphpde.support.errors import GraphError
from graphpde.support.memory import require_memory
from graphpde.topology.cells import Cells, PerElement, PerVertex
from graphpde.topology.labels import Labels

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


@dataclass(frozen=True, eq=False)
class Lattice(Cells):
    """A uniform grid, with `shape` points along axes that span the rows (low, high) of `extent`.

    With a `diagonal`, each box is cut into the simplices around that diagonal. `mask` says which
    boxes exist, and is None if all do.
    """

    shape: tuple[int, ...]
    extent: Array
    diagonal: str | None = None
    mask: Array | None = None

    def __post_init__(self) -> None:
        size = math.prod(self.shape)
        what = f"a grid of {size:,} vertices"
        require_memory(250 * size, what, "use fewer along each axis", GraphError)

    @property
    def boxes(self) -> bool:  # type: ignore[override]
        return self.diagonal is None

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.kept)) * self._pieces

    @cached_property
    def steps(self) -> Array:
        """The width of a box along each axis."""
        return frozen(np.ptp(self.extent, axis=1) / (np.array(self.shape) - 1))

    @cached_property
    def axes(self) -> list[Array]:
        """The coordinates along each axis."""
        return [
            np.append(low + (high - low) * np.arange(n - 1) / (n - 1), high)
            for (low, high), n in zip(self.extent, self.shape, strict=True)
        ]

    @cached_property
    def kept(self) -> Array:
        """A mask of the boxes that exist."""
        return np.ones([n - 1 for n in self.shape], bool) if self.mask is None else self.mask

    @cached_property
    def numbers(self) -> Array:
        """The index of the vertex at each grid point, or −1 where the mask leaves none."""
        present = self._touched((0,) * self.dimension)
        return frozen(np.where(present, np.cumsum(present).reshape(self.shape) - 1, -1))

    @cached_property
    def points(self) -> Array:
        coordinates = np.array(np.meshgrid(*self.axes, indexing="ij", copy=False))
        return frozen(self._of_vertices(coordinates).T)

    @cached_property
    def corners(self) -> Array:
        return frozen(self._cut(self._box_corners(self.kept, self._offsets)))

    @property
    def facets(self) -> Array:
        return self._boundary[0]

    @property
    def sides(self) -> Mapping[str, Array]:
        return self._boundary[1]

    def locate(self, points: Array) -> tuple[Array, Array]:
        place = (points - self.extent[:, 0]) / self.steps
        box = np.zeros(place.shape, int)
        found = np.zeros(len(place), bool)
        for nudge in product((1e-9, -1e-9), repeat=self.dimension):  # either box at a face will do
            lost = np.flatnonzero(~found)
            trial = np.floor(np.clip(place[lost] + nudge, -1, self.shape)).astype(int)
            box[lost] = np.clip(trial, 0, np.array(self.kept.shape) - 1)
            found[lost] = (box[lost] == trial).all(axis=1) & self.kept[tuple(box[lost].T)]
        local = np.clip(place - box, 0, 1)
        corners = np.column_stack([self.numbers[tuple((box + x).T)] for x in self._offsets])
        local = np.abs(local - self._offsets[0])
        if self.boxes:
            weights = np.abs(1 - local[:, None] - self._offsets).prod(axis=2)
        else:
            order = np.argsort(-local, axis=1)
            weights = -np.diff(np.take_along_axis(local, order, 1), prepend=1, append=0)
            path = np.pad(np.cumsum(2 ** (self.dimension - 1 - order), axis=1), ((0, 0), (1, 0)))
            corners = np.take_along_axis(corners, path, 1)
        return corners, np.where(found[:, None], weights, np.nan)

    def record(self) -> dict[str, Any]:
        names = "shape", "extent", "diagonal", "mask"
        return {"grid": {name: getattr(self, name) for name in names}}

    def part(self, inside: Array) -> Lattice:
        mask = self.kept.copy()
        mask[self.kept] = inside[:: self._pieces]
        return replace(self, mask=mask)

    def flat(self, data: Any) -> Any:
        if not isinstance(data, list | np.ndarray):
            return data
        try:
            array = np.asanyarray(data)
        except ValueError:
            return data
        if array.shape[-self.dimension :] == self.shape:
            return _marked(self._of_vertices(array), PerVertex)
        if array.shape[-self.dimension :] == self.kept.shape:
            return _marked(np.repeat(array[..., self.kept], self._pieces, axis=-1), PerElement)
        return data

    def simplicial(self) -> Lattice:
        return replace(self, diagonal="rising") if self.boxes else self

    def coarser(self) -> Lattice | None:
        if max(self.shape) < 16:
            return None
        shape = tuple(n if n < 5 else n // 2 + 1 for n in self.shape)
        if self.mask is None:
            return replace(self, shape=shape)
        pairs = zip(shape, self.shape, strict=True)
        rows = [((np.arange(n - 1) + 0.5) * (fine - 1) / (n - 1)).astype(int) for n, fine in pairs]
        mask = self.mask[np.ix_(*rows)]
        return replace(self, shape=shape, mask=mask) if mask.any() else None

    def finer(self) -> Lattice:
        lattice = replace(self, shape=tuple(2 * n - 1 for n in self.shape), mask=None)
        if self.mask is None:
            return lattice
        return replace(lattice, mask=np.kron(self.mask, np.ones((2,) * self.dimension, bool)))

    def same(self, other: Cells) -> bool:
        return self is other or (
            isinstance(other, Lattice)
            and (self.shape, self.diagonal) == (other.shape, other.diagonal)
            and np.array_equal(self.extent, other.extent)
            and np.array_equal(self.kept, other.kept)
        )

    def skeleton(self) -> tuple[Labels, Array, Array, Array]:
        directions = [x for x in product((0, 1), repeat=self.dimension) if any(x)][::-1]
        directions = [x for x in directions if sum(x) == 1 or not self.boxes]
        tails = []
        heads = []
        lengths = []
        for direction in directions:
            present = self._touched(direction)
            start = self._offsets[0] * direction if sum(direction) > 1 else 0 * np.array(direction)
            first, second = self._box_corners(present, np.array([start, direction - start])).T
            tails.append(first)
            heads.append(second)
            lengths.append(np.full(len(first), np.linalg.norm(self.steps * direction)))
        labels = GridLabels(_IndexTuples(self.numbers))
        return labels, np.concatenate(tails), np.concatenate(heads), np.concatenate(lengths)

    @property
    def _pieces(self) -> int:
        return 1 if self.boxes else math.factorial(self.dimension)

    @cached_property
    def _offsets(self) -> Array:
        """The corners of a box, with its diagonal from the first to the last."""
        corners = np.array(list(product((0, 1), repeat=self.dimension)))
        corners[:, 0] ^= self.diagonal == "falling"
        return corners

    @cached_property
    def _boundary(self) -> tuple[Array, dict[str, Array]]:
        padded = np.pad(self.kept, 1)
        parts = []
        names = []
        for axis, end in product(range(self.dimension), (0, 1)):
            beyond = np.roll(padded, 1 - 2 * end, axis)[(slice(1, -1),) * self.dimension]
            exposed = self.kept & ~beyond
            outer = np.zeros_like(self.kept)
            np.moveaxis(outer, axis, 0)[-end] = True
            face = self._offsets[self._offsets[:, axis] == end]
            for name, where in ((SIDES[axis][end], outer), ("inner", ~outer)):
                parts.append(self._cut(self._box_corners(exposed & where, face)))
                names.append(name)
        owner = np.repeat(names, [len(part) for part in parts])
        order = [name for pair in (*SIDES, ["inner"]) for name in pair if name in owner]
        sides = {name: frozen(np.flatnonzero(owner == name)) for name in order}
        return frozen(np.concatenate(parts)), sides

    def _touched(self, direction: tuple[int, ...]) -> Array:
        """Return a mask of the edges with this direction that belong to some box.

        The direction may be diagonal. The zero direction gives a mask of the vertices.
        """
        touched = self.kept
        for axis in np.flatnonzero(np.array(direction) == 0):
            padded = np.insert(touched, 0, False, axis)
            touched = padded | np.roll(padded, -1, axis)
        return touched

    def _box_corners(self, chosen: Array, shifts: Array) -> Array:
        windows = [tuple(map(slice, shift, shift + chosen.shape)) for shift in shifts]
        return np.array([self.numbers[window][chosen] for window in windows]).T

    def _cut(self, boxes: Array) -> Array:
        """Cut boxes or their faces into simplices, if the lattice has a diagonal.

        Each simplex follows one order of the axes from the first corner to the last.
        """
        if self.boxes:
            return boxes
        digits = 2 ** np.arange(boxes.shape[1].bit_length() - 1)
        paths = [np.cumsum([0, *order]) for order in permutations(digits)]
        return boxes[:, np.array(paths)].reshape(-1, len(digits) + 1)

    def _of_vertices(self, array: Array) -> Array:
        if self.mask is None:
            return array.reshape(*array.shape[: -self.dimension], -1)
        return array[..., self.numbers >= 0]


class _IndexTuples(Sequence[tuple[int, ...]]):
    """The labels of a grid. Millions of tuples are slow to make, so they are made on demand."""

    def __init__(self, numbers: Array) -> None:
        self.numbers = numbers
        self._places = np.flatnonzero(numbers >= 0)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        indices = np.unravel_index(self._places[index], self.numbers.shape)
        if np.ndim(indices[0]):
            return tuple(zip(*(axis.tolist() for axis in indices), strict=True))
        return tuple(map(int, indices))

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return iter(self[:])


class _GridIndex(Mapping[Any, int]):
    def __init__(self, names: _IndexTuples) -> None:
        self._names = names

    def __getitem__(self, label: Any) -> int:
        numbers = self._names.numbers
        place = label if isinstance(label, tuple) else (label,)
        fits = len(place) == numbers.ndim and all(
            is_integer(i) and 0 <= i < n for i, n in zip(place, numbers.shape, strict=True)
        )
        if not fits or numbers[place] < 0:
            raise KeyError(label)
        return int(numbers[place])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@dataclass(frozen=True, eq=False)
class GridLabels(Labels):
    """The labels of a grid, which are index tuples. In one dimension, a bare index works too."""

    names: _IndexTuples

    @cached_property
    def _index(self) -> Mapping[Any, int]:
        return _GridIndex(self.names)

    def of(self, indices: Array) -> tuple[Any, ...]:
        return tuple(self.names[indices])


def _marked(values: Array, kind: type[np.ndarray]) -> Array:
    """Return the values viewed as `kind`. A masked array is returned as is, to keep its mask."""
    return values if np.ma.isMA(values) else values.view(kind)
