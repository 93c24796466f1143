"""TNTP, the format of the Transportation Networks for Research."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels, is_numeric
from graphpde.io.source import Source
from graphpde.io.tables.edge_list import read_nodes
from graphpde.io.tables.table import TableOptions
from graphpde.topology import Draft
from graphpde.topology.attributes import column, plain_name

#: The usual columns in their order, with what headers call them.
_COLUMNS = {
    "init_node": "init(node)?|tail|from(node)?|a(node)?",
    "term_node": "term(node)?|head|to(node)?",
    "capacity": "capacity.*",
    "length": "length.*",
    "free_flow_time": "freeflow(time)?.*|ff?tt?(ime)?",
    "b": "b",
    "power": "power",
    "speed": "speed(limit)?(mph|kmh|ftmin)?",
    "toll": "toll.*",
    "link_type": "(link)?type",
}


def read_tntp(file: Source, *, nodes: Any = None) -> Draft:
    """Read the links of a TNTP network file as directed edges.

    `nodes` is the file of coordinates, by default ``NAME_node.tntp`` beside this one.
    """
    if re.search(r"<TOTAL OD FLOW>|^[ \t]*Origin\s+\d", file.text, re.I | re.M):
        raise file.error("it is a TNTP file of trips; the network is in the file NAME_net.tntp")
    rows, lines = _rows(file)
    declared = _metadata(file, "NUMBER OF LINKS")
    if declared not in (None, len(rows)):
        fault = "it is truncated, or " * (len(rows) < (declared or 0))
        raise file.error(
            f"it declares {declared:,} links and has {len(rows):,}; {fault}<NUMBER OF LINKS> is "
            "wrong"
        )
    table = dict(zip(_names(file, len(rows[0])), np.array(rows).T, strict=True))
    if nodes is None:
        nodes = file.positions_beside(r"_net\b", "_node")
    known, vertices = ([], {}) if nodes is None else read_nodes(file, nodes, TableOptions())
    ends = np.column_stack([table.pop("init_node"), table.pop("term_node")])
    if (is_odd := ~((ends == np.floor(ends)) & (abs(ends) < 2**53)).all(axis=1)).any():
        raise file.error("expected the numbers of two nodes", lines[is_odd.argmax()])
    listed = as_labels(known) or np.unique(ends.astype(int)).tolist()
    labels, places = numbered(ends.astype(int).ravel().tolist(), listed, complete=True)
    if zones := _metadata(file, "NUMBER OF ZONES"):
        vertices["zone"] = column(isinstance(label, int) and label <= zones for label in labels)
    if (first := _metadata(file, "FIRST THRU NODE") or 1) > 1:
        file.notes.append(
            f"no route may pass through the nodes below {first}, but here they are vertices like "
            "any other"
        )
    attributes = {name: column(values) for name, values in table.items()}
    return Draft(labels, places[0::2], places[1::2], True, attributes, vertices, lines=lines)


def _metadata(file: Source, name: str) -> int | None:
    found = re.search(rf"<{name}>[ \t]*(\d{{1,30}})", file.text, re.I)
    return int(found[1]) if found else None


def _rows(file: Source) -> tuple[list[list[float]], list[int]]:
    """Return the rows as numbers, and the line of each. An empty cell between tabs is NaN."""
    texts = (re.sub(r"[~<;].*", "", line) for line in file.text.split("\n"))
    lines = {number: text for number, text in enumerate(texts, 1) if text.strip()}
    if lines and not is_numeric(next(iter(lines.values())).split()[0]):  # a header without its mark
        del lines[next(iter(lines))]
    if not lines:
        raise file.error("it has no rows")
    width = max(4, *(len(text.split()) for text in lines.values()))
    rows = []
    for number, text in lines.items():
        words = text.split()
        if len(words) < width:
            words = [word.strip() or "nan" for word in text.lstrip().split("\t")][:width]
        try:
            rows.append([float(words[k]) for k in range(width)])
        except (ValueError, IndexError):
            wanted = ", ".join(list(_COLUMNS)[:width])
            raise file.error(
                f"expected the numbers {wanted}{file.cut_off(number)}", number
            ) from None
    return rows, list(lines)


def _names(file: Source, width: int) -> list[str]:
    usual = [*_COLUMNS, *(f"column{k + 1}" for k in range(len(_COLUMNS), width))][:width]
    headers = re.findall(r"^[ \t]*+~?[ \t]*+([a-z][^;\n]*)", file.text[:100_000], re.I | re.M)
    headers = [text.strip() for text in headers if re.search("length|capacity", text, re.I)]
    for text in reversed(headers):
        for gap in (r"(?<!\s)[^\S\t]*+\t\s*", r"\s{2,}", r"\s+"):
            names = [_standard(word) for word in re.split(gap, text)]
            if len(set(names)) == len(names) == width:
                ends = [] if {"init_node", "term_node"} <= set(names) else usual[:2]
                return [*ends, *names[len(ends) :]]
    if headers:
        file.notes.append("its header does not fit its rows, so the columns have the usual names")
    return usual


def _standard(word: str) -> str:
    known = (name for name, pattern in _COLUMNS.items() if re.fullmatch(pattern, plain_name(word)))
    return next(known, re.sub(r"\W+", "_", word.lower()).strip("_"))
