"""Find the two columns of a table that hold the ends of the edges, by their names and values."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

from graphpde.support.arrays import is_integer
from graphpde.support.errors import GraphError, listing, suggestion
from graphpde.topology.attributes import LENGTH_NAMES, find_name, plain_name

_SIDES = [
    pair.split("/")
    for pair in (  # noqa: SIM905
        "source/target from/to start/end src/dst src/dest src/tgt source/destination source/dest "
        "source/sink origin/destination origin/dest init/term begin/end tail/head parent/child "
        "upstream/downstream von/nach von/bis quelle/ziel de/vers inlet/outlet us/ds f/t u/v i/j "
        "1/2 a/b"
    ).split()
]
_FILLER = re.compile(r"node|vertex|id|name|label|index|bus|junction")
_QUANTITY = re.compile(
    r"depth|height|elev|invert|offset|diam|rat(e|ing)|speed|flow|capacity|pressure|volt"
)
_SAMPLE = 10_000  # rows
_ROW_IDS = ("", "id", "index", "no", "nr", "edge", "edgeid", "link", "linkid", "fid", "unnamed0")
_MEASURES = (*LENGTH_NAMES, "weight", "cost", "x", "y", "z", "lon", "lat")
_FRACTION = re.compile(r"-?\d+[.,]\d*[1-9]\d*")


def known_ends(names: Sequence[Any], surely: bool = False) -> list[tuple[int, int]]:
    """Return the pairs of columns whose names suggest ends, like from_node and to_node.

    The best pair comes first. `surely` leaves out the pairs that could just as well be labels, such
    as J1 and J2.
    """
    plain = [plain_name(name) for name in names[:100]]
    found = []
    for rank, (first, second) in enumerate(_SIDES):
        for i, name in enumerate(plain):
            for stem, partner in (
                (name.removeprefix(first), second + name.removeprefix(first)),
                (name.removesuffix(first), name.removesuffix(first) + second),
            ):
                if stem == name or partner not in plain:
                    continue
                rest = _FILLER.sub("", stem)
                if surely and (rest or (first in "1a" and not stem)) and len(first) < 3:
                    continue
                if rest not in ("x", "y", "z", "lon", "lat", "time", "date", "year"):
                    found.append((rest not in ("", "v", "n"), rank, i, plain.index(partner)))
    if surely:  # drop start_offset and end_offset if there are from and to
        found = [pair for pair in found if pair[:2] == min(found)[:2] or not pair[0]]
    return list(dict.fromkeys(pair[2:] for pair in sorted(found)))


def find_column(names: Sequence[Any], wanted: Any, keyword: str) -> int:
    """Return the index of a column that is given by its name, or else by its number from 0."""
    name = find_name(names, wanted.strip()) if isinstance(wanted, str) else wanted
    if name is not None and name in names:
        return list(names).index(name)
    if is_integer(wanted) and 0 <= wanted < len(names):
        return int(wanted)
    raise GraphError(
        f"{keyword}={wanted!r}, but there is no such column; {suggestion(wanted, names)}"
    )


def end_columns(table: Mapping[Any, Any], source: Any, target: Any) -> tuple[Any, Any]:
    """Return the names of the two columns that hold the ends of the edges."""
    names = list(table)
    if (source is None) != (target is None):
        raise GraphError("source= and target= name the two ends of an edge; give both, or neither")
    if source is not None:
        i = find_column(names, source, "source")
        j = find_column(names, target, "target")
        if i == j:
            raise GraphError("source= and target= name the same column")
        return names[i], names[j]
    pairs = known_ends(names)
    wanted = {*range(min(len(names), 12)), *(i for pair in pairs for i in pair)}
    samples = {i: _sample(table[names[i]]) for i in sorted(wanted)}
    sure = [(i, j) for i, j in known_ends(names, surely=True) if not _stem(names[i], names[j])]
    found = [(i, j) for i, j in sure if _may_be_ends(samples[i], samples[j], named=True)]
    found = (
        found if len({_FILLER.sub("", plain_name(names[i])) for i, _ in found}) > 1 else found[:1]
    )
    found = found or _by_values(names, samples, pairs)
    if len(found) == 1:
        return names[found[0][0]], names[found[0][1]]
    raise GraphError(
        f"it is not clear which of the columns {listing(names, 10)} hold the ends of the edges; "
        "name them with source= and target="
    )


def _sample(values: Any) -> list[str]:
    return [str(values[row]) for row in range(min(len(values), _SAMPLE))]


def _stem(first: Any, second: Any) -> str:
    """Return what is left of two names without their side (from, to) and fillers (node, id)."""
    a, b = plain_name(first), plain_name(second)
    stems = [
        cut(a, one)
        for one, other in _SIDES
        for cut in (str.removeprefix, str.removesuffix)
        if cut(a, one) == cut(b, other) != a
    ]
    return min((_FILLER.sub("", stem) for stem in stems), key=len, default="")


def _may_be_ends(tails: list[str], heads: list[str], named: bool) -> bool:
    """Return whether two columns could hold the ends of the edges.

    Ends are seldom fractions, and seldom mostly loops. Columns that are not `named` like ends must
    also share some labels.
    """
    do_share = not set(tails).isdisjoint(heads)
    has_fractions = any(map(_FRACTION.fullmatch, {*tails, *heads}))
    loops = sum(a == b for a, b in zip(tails, heads, strict=True))
    if named:
        return do_share or not has_fractions
    return do_share and not has_fractions and 2 * loops <= len(tails)


def _by_values(
    names: list[Any], samples: dict[int, list[str]], suggested: list[tuple[int, int]]
) -> list[tuple[int, int]]:
    """Return the pairs of columns that share labels, or else the only two that could be ends."""
    labels = {
        i: words
        for i, words in samples.items()
        if plain_name(names[i]) not in (*_ROW_IDS, *_MEASURES)
        and not _QUANTITY.search(plain_name(names[i]))
        and not any(map(_FRACTION.fullmatch, set(words)))
    }
    pairs = [
        (i, j)
        for i, j in combinations(labels, 2)
        if _may_be_ends(labels[i], labels[j], named=False)
    ]
    suggested = [pair for pair in suggested if labels.keys() >= set(pair)]
    plain = [(i, j) for i, j in suggested if _stem(names[i], names[j]) in ("", "v", "n")]
    texts = [(i, j) for i, j in suggested if not labels[i][0].isdigit()]
    for best in ([x for x in suggested if tuple(sorted(x)) in pairs] or plain or texts)[:1]:
        rivals = [pair for pair in pairs if not set(pair) & set(best)]
        return [best] if best in plain else [best, *rivals]
    kinds = {all(map(str.isdigit, words)) for words in labels.values()}
    if not pairs and len(labels) == 2 and (len(kinds) == 1 or len(names) == 2):
        first, second = labels
        return [(first, second)]
    return pairs
