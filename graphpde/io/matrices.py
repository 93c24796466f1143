"""Adjacency matrices in Matrix Market and MATLAB files, which SciPy reads. Labels count from 0."""

from __future__ import annotations

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.graphs import convert
from graphpde.io.source import Source
from graphpde.memory import require_memory
from graphpde.topology import Draft


def read_matrix_market(file: Source, *, nodes: Any = None, loops: bool | None = None) -> Draft:
    """`nodes` is a Matrix Market array of coordinates; by default ``NAME_coord.mtx`` beside it."""
    draft = _draft(file, _matrix(file), loops)
    if nodes is None:
        nodes = file.positions_beside(r"\.mtx", "_coord.mtx")
    if nodes is None:
        return draft
    coordinates = _matrix(Source.open(nodes, file.encoding))
    return replace(
        draft, positions=coordinates.toarray() if sparse.issparse(coordinates) else coordinates
    )


def _matrix(file: Source) -> Any:
    from scipy.io import mmread

    text = re.sub(r"\A\s*%+MatrixMarket", "%%MatrixMarket", file.text, flags=re.I)
    size = re.search(r"^[ \t]*(\d{1,30})[ \t]+(\d{1,30})(?:[ \t]+(\d{1,30}))?[ \t]*$", text, re.M)
    if not text.startswith("%%MatrixMarket") or not size:
        raise file.error("it lacks the two header lines of a Matrix Market file; see format=")
    rows = int(size[1])
    columns = int(size[2])
    line = text.count("\n", 0, size.start()) + 1
    entries = rows * columns // 2 if size[3] is None else int(size[3])
    if entries > len(text) / 2:
        raise file.error(
            f"it claims {entries:,} entries, and is too short for them: truncated?", line
        )
    file.check_vertex_count(max(rows, columns), 2 * entries, line)
    # SciPy takes no comments among the entries.
    text = text[: size.end()] + re.sub(r"%.*", "", text[size.end() :]) + "\n"
    if "," in text[size.end() :]:
        raise file.error("Matrix Market has no commas in its entries; write decimal points")
    try:
        return mmread(io.BytesIO(text.encode()), spmatrix=False)
    except (ValueError, OverflowError, RuntimeError) as error:
        raise file.error(f"it is truncated or no valid Matrix Market file: {error}") from None


def read_matlab(file: Source, *, loops: bool | None = None) -> Draft:
    """The square matrix ``A``, or the only one; with ``xy``, ``coord`` or ``pos`` as positions."""
    from scipy.io import loadmat, whosmat

    try:
        data = io.BytesIO(file.content)  # type: ignore[arg-type]
        for _, shape, kind in whosmat(data):
            items = (
                max(shape, default=0) if kind == "sparse" else float(np.prod(shape, dtype=float))
            )
            require_memory(16 * items, "a variable in it", "it is past the limit")
        variables = loadmat(data, simplify_cells=True, spmatrix=False)
    except Exception as error:  # SciPy has many ways to say that it is damaged
        raise file.error(f"it is no readable MATLAB file of version 4 to 7.2: {error}") from None
    if isinstance(problem := variables.get("Problem"), dict):  # as SuiteSparse packs them
        variables = problem | problem.get("aux", {})
    shapes = {name: getattr(value, "shape", ()) for name, value in variables.items()}
    square = [name for name, shape in shapes.items() if len(shape) == 2 and len(set(shape)) == 1]
    if "A" not in square and len(square) != 1:
        raise file.error("it needs one square matrix, or one called A; see MetricGraph.from_scipy")
    draft = _draft(file, variables["A" if "A" in square else square[0]], loops)
    fitting = [(len(draft.labels), 2), (len(draft.labels), 3)]
    name = next(
        (name for name in ("xy", "xyz", "coord", "coords", "pos") if shapes.get(name) in fitting),
        None,
    )
    return replace(draft, positions=variables[name]) if name else draft


def _draft(file: Source, matrix: Any, loops: bool | None) -> Draft:
    draft = convert.from_scipy(matrix, None, loops)
    if sparse.issparse(matrix):
        entries = sparse.coo_array(matrix, copy=True)
        entries.sum_duplicates()
        if entries.nnz < matrix.nnz:
            file.warn("entries that stand twice in the matrix were summed into one edge")
        if not entries.data.all():
            file.warn("entries that are 0 were not read as edges")
    return draft
