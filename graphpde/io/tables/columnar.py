"""Formats with a fixed row of numbers: SWC for neurons, and TNTP for traffic."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels
from graphpde.io.source import Source
from graphpde.io.tables.edge_list import read_nodes
from graphpde.io.tables.table import Options
from graphpde.topology import Draft
from graphpde.topology.attributes import column

_SWC = ("index", "type", "x", "y", "z", "radius", "parent")
_TNTP = (
    *("init_node", "term_node", "capacity", "length", "free_flow_time"),
    *("b", "power", "speed", "toll", "link_type"),
)


def _is_id(number: float) -> bool:
    return number.is_integer() and abs(number) < 2**53


def _numbers(
    file: Source,
    lines: Iterable[tuple[int, str]],
    names: tuple[str, ...],
    least: int,
    ids: tuple[int, ...],
) -> tuple[dict[str, Array], list[int]]:
    """The columns of rows that all have the same number of numbers, `least` or more.

    Those in the places `ids` must be whole.
    """
    rows: list[list[float]] = []
    numbers = []
    for number, line in lines:
        words = line.split()
        if not words:
            continue
        try:
            row = list(map(float, words))
        except ValueError:
            row = []
        if (
            len(row) < least
            or (rows and len(row) != len(rows[0]))
            or not all(_is_id(row[i]) for i in ids)
        ):
            wanted = ", ".join(names[: len(rows[0]) if rows else least])
            raise file.error(f"expected the numbers {wanted}; is the file truncated?", number)
        rows.append(row)
        numbers.append(number)
    if not rows:
        raise file.error("it has no rows")
    return dict(zip(names, np.array(rows).T, strict=False)), numbers


def read_swc(file: Source) -> Draft:
    """An edge from each point's parent to it, with the point's type and their mean radius."""
    lines = (line.partition("#")[0] for line in file.text.split("\n"))
    table, numbers = _numbers(file, enumerate(lines, 1), _SWC, len(_SWC), (0, 1, 6))
    ids = table["index"].astype(int)
    parents = table["parent"].astype(int)
    children = np.flatnonzero((parents > 0) | ((parents == 0) & (ids == 0).any()))
    if len(orphans := children[~np.isin(parents[children], ids)]):
        message = f"the parent {parents[orphans[0]]} is not in the file; a root has the parent -1"
        raise file.error(message, numbers[orphans[0]])
    labels, tails = numbered(parents[children].tolist(), ids.tolist(), complete=True)
    kind = table["type"].astype(int)
    radius = table["radius"]
    mean = (radius[tails] + radius[children]) / 2
    return Draft(
        labels,
        tails,
        children,
        False,
        {"type": column(kind[children]), "radius": column(mean), "diameter": column(2 * mean)},
        {"type": column(kind), "radius": column(radius)},
        np.column_stack([table[axis] for axis in "xyz"]),
        length="euclidean",
    )


def read_tntp(file: Source, *, nodes: Any = None) -> Draft:
    """The links of a network file, as arcs. `nodes` is by default ``NAME_node.tntp`` beside it."""
    lines = (re.sub(r"[~<;].*", "", line) for line in file.text.split("\n"))
    table, numbers = _numbers(file, enumerate(lines, 1), _TNTP, 4, (0, 1))
    declared = re.search(r"<NUMBER OF LINKS>\s*(\d{1,30})", file.text, re.I)
    if declared and int(declared[1]) != len(numbers):
        raise file.error(
            f"it declares {int(declared[1]):,} links and has {len(numbers):,}; "
            "it is truncated, or <NUMBER OF LINKS> is wrong"
        )
    if nodes is None:
        nodes = file.positions_beside(r"_net\b", "_node")
    known, vertices = ([], {}) if nodes is None else read_nodes(file, nodes, Options())
    ends = np.column_stack([table.pop("init_node"), table.pop("term_node")]).astype(int).ravel()
    listed = as_labels(known) or np.unique(ends).tolist()
    labels, places = numbered(ends.tolist(), listed, complete=True)
    attributes = {name: column(values) for name, values in table.items()}
    return Draft(labels, places[0::2], places[1::2], True, attributes, vertices, lines=numbers)
