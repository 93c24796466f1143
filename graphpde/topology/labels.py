"""The user's labels for vertices, and the lookup from a label to an index."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, count
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, is_mask
from graphpde.support.errors import GraphError, ProblemError, listing


def number_ends(ends: Iterable[Hashable], known: Iterable[Hashable] = ()) -> tuple[list, Array]:
    """Return the distinct labels, and the number of each end among them.

    The `known` labels are numbered first, and then the others in the order in which they appear.
    """
    known = list(known)
    first_seen: dict[Hashable, int] = {}
    try:
        places = np.fromiter(map(first_seen.setdefault, chain(known, ends), count()), np.intp)
    except TypeError as error:
        raise GraphError(
            f"a vertex label must be hashable, like a tuple or text: {error}"
        ) from None
    numbers = np.cumsum(places == np.arange(len(places))) - 1
    return list(first_seen), numbers[places[len(known) :]]


class _WithDigits(dict[Hashable, int]):
    """An index in which the text ``"10"`` finds the label 10, unless it is a label itself."""

    def __missing__(self, label: Any) -> int:
        if not self._is_digits(label):
            raise KeyError(label)
        return self[int(label)]

    def __contains__(self, label: Any) -> bool:
        return super().__contains__(label) or self._is_digits(label)

    def _is_digits(self, label: Any) -> bool:
        is_number = isinstance(label, str) and label.isdecimal() and len(label) < 32
        return is_number and str(int(label)) == label and super().__contains__(int(label))


@dataclass(frozen=True, eq=False)
class Labels:
    """One name for each vertex, and `aliases` for the vertices that were merged into others."""

    names: Sequence[Hashable]
    aliases: Mapping[Hashable, int] = field(default_factory=dict)

    @cached_property
    def _index(self) -> Mapping[Hashable, int]:
        index = dict(zip(self.names, range(len(self.names)), strict=True))
        index.update(self.aliases)
        return index

    def accept_text(self) -> None:
        """Let the digits of a number, as text, name its vertex too."""
        if not isinstance(self._index, _WithDigits):
            vars(self)["_index"] = _WithDigits(self._index)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, label: Any) -> bool:
        try:
            return label in self._index
        except TypeError:
            return False

    def index(self, label: Any) -> int:
        """Return the index of a label that is known to exist."""
        return self._index[label]

    def of(self, indices: Array) -> tuple[Hashable, ...]:
        """Return the names of the vertices with these indices."""
        return tuple(map(self.names.__getitem__, indices.tolist()))

    def find(self, labels: Any, keyword: str, error: type[ValueError] = ProblemError) -> Array:
        """Return the indices of one label, of many, or of a mask. A set gives sorted indices."""
        if is_mask(labels) and not any(isinstance(name, bool) for name in self.names[:2]):
            if np.shape(labels) != (len(self),):
                raise error(
                    f"{keyword} is a mask of True and False, but does not have one entry for each "
                    "vertex; give one for each, or give labels"
                )
            return np.flatnonzero(labels)
        wanted = self.as_list(labels)
        try:
            indices = np.fromiter(map(self._index.__getitem__, wanted), np.intp, len(wanted))
        except (KeyError, TypeError):
            unknown = [label for label in wanted if label not in self]
            first = unknown[0]
            is_number = isinstance(first, str) and first.isdecimal() and int(first) in self
            cure = (
                ", which are numbers and not text; convert yours, as by table.rename(columns=int)"
            )
            raise error(
                f"{keyword} names {listing(unknown)}, but the graph has no such vertex; "
                f"its labels are {listing(self.names)}{cure * is_number}"
            ) from None
        return np.sort(indices) if isinstance(labels, set | frozenset) else indices

    def find_distinct(
        self, labels: Any, keyword: str, error: type[ValueError] = ProblemError
    ) -> Array:
        """Return indices as `find` does, and raise if any vertex is named twice."""
        indices = self.find(labels, keyword, error)
        repeated = np.flatnonzero(np.bincount(indices) > 1)
        if len(repeated):
            merged = [alias for alias, index in self.aliases.items() if index == repeated[0]]
            reason = f" (a zero-length edge merged it with {listing(merged)})" if merged else ""
            raise error(
                f"{keyword} names the vertex {self.names[repeated[0]]!r} more than once{reason}; "
                "list each vertex once"
            )
        return indices

    def renumbered(self, new_index: Array, kept: Array) -> Labels:
        """Return the labels of the vertices `kept`, with aliases for those merged into them.

        `new_index` gives each old vertex its new index, or -1 if it is dropped.
        """
        gone = new_index >= 0
        gone[kept] = False
        merged = {self.names[i]: i for i in np.flatnonzero(gone).tolist()}
        aliases = {**self.aliases, **merged}
        return Labels(
            self.of(kept),
            {name: int(new_index[i]) for name, i in aliases.items() if new_index[i] >= 0},
        )

    def as_list(self, labels: Any) -> Sequence[Any]:
        """Return one label or many as a list."""
        if isinstance(labels, np.ndarray):
            return list(map(tuple, labels.tolist())) if labels.ndim > 1 else labels.ravel().tolist()
        if isinstance(labels, str | bytes) or not isinstance(labels, Iterable):
            return [labels]
        if isinstance(labels, tuple) and labels in self and not all(x in self for x in labels):
            return [labels]
        return list(labels)
