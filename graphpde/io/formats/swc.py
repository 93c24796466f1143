"""SWC, the format of NeuroMorpho.Org for the shapes of neurons (Cannon and others, 1998)."""

from __future__ import annotations

import re

import numpy as np

from graphpde.graphs.tables import numbered
from graphpde.io.cells import MISSING, is_numeric
from graphpde.io.source import Source
from graphpde.topology import Draft
from graphpde.topology.attributes import column, numbers

_COLUMNS = "index, type, x, y, z, radius, parent"
_SOMA = 1


def read_swc(file: Source) -> Draft:
    """Read an SWC file, with an edge from each point's parent to the point.

    An edge has the point's type and the mean radius of its two ends. An edge between the soma and a
    neurite has the neurite's radius.
    """
    table, lines = _rows(file)
    ids, kinds, parents = table[:, [0, 1, 6]].astype(int).T
    radii = table[:, 5]
    is_root = (parents < 0) | (parents == ids) | ((parents == 0) & (ids != 0).all())
    children = np.flatnonzero(~is_root)
    if len(orphans := children[~np.isin(parents[children], ids)]):
        message = f"the parent {parents[orphans[0]]} is not in the file; a root has the parent -1"
        raise file.error(message, lines[orphans[0]])
    labels, tails = numbered(parents[children].tolist(), ids.tolist(), complete=True)
    is_soma = kinds == _SOMA
    means = (radii[tails] + radii[children]) / 2
    for soma, neurite in ((tails, children), (children, tails)):
        means = np.where(is_soma[soma] & ~is_soma[neurite], radii[neurite], means)
    if is_soma.sum() == 1:
        file.notes.append(
            f"the soma is the one point {ids[is_soma][0]}, so no edge has its membrane, of about "
            f"{4 * np.pi * radii[is_soma][0] ** 2:.4g} square units; give that as storage= and "
            "robin="
        )
    if is_root.sum() != 1:
        file.notes.append(f"it has {is_root.sum()} roots, and so is not a single tree")
    if not (radii > 0).all():
        file.notes.append(f"{(~(radii > 0)).sum():,} points have no positive radius")
    scales = re.findall(r"^#\s*(?:SCALE|SHRINKAGE_CORRECTION)\b([ \t\d.]*)", file.text, re.M | re.I)
    if any(is_numeric(word) and float(word) != 1 for word in " ".join(scales).split()):
        file.notes.append("the coordinates are as they stand; the header's scale was not applied")
    return Draft(
        labels,
        tails,
        children,
        False,
        {"type": column(kinds[children]), "radius": column(means), "diameter": column(2 * means)},
        {"type": column(kinds), "radius": column(radii)},
        table[:, 2:5],
        length="euclidean",
    )


def _rows(file: Source) -> tuple[np.ndarray, list[int]]:
    """Return the first seven columns of an SWC file as numbers, and the line of each row.

    The cells may be separated by commas, and may have a header.
    """
    rows: list[list[str]] = []
    lines = []
    for number, line in enumerate(file.text.split("\n"), 1):
        words = line.partition("#")[0].replace(";", " ").split()
        words = (
            words
            if len(words) >= 7 and "," not in words[0]
            else " ".join(words).replace(",", " ").split()
        )
        if words and (rows or is_numeric(words[0].strip('"')) or len(words) < 7):
            rows.append([word.strip('"').replace(",", ".") for word in [*words, *["?"] * 7][:7]])
            lines.append(number)
    if not rows:
        raise file.error("it has no rows")
    cells = np.array(rows, object)
    table = numbers(cells.ravel()).reshape(cells.shape)
    is_good = np.isfinite(table)
    is_good[:, 5] |= [word in MISSING for word in cells[:, 5]]
    whole = np.nan_to_num(table[:, [0, 1, 6]])
    is_good = is_good.all(axis=1) & ((whole == np.floor(whole)) & (abs(whole) < 2**53)).all(axis=1)
    if not is_good.all():
        number = lines[is_good.argmin()]
        raise file.error(f"expected the numbers {_COLUMNS}{file.cut_off(number)}", number)
    return table, lines
