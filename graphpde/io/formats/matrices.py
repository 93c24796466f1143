"""Adjacency matrices in Matrix Market and MATLAB files, which SciPy reads. Labels count from 0."""

from __future__ import annotations

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.graphs import convert
from graphpde.io.foreign import MATPOWER
from graphpde.io.formats.matlab_sizes import check_matlab
from graphpde.io.source import Source
from graphpde.support.files import unpacks_too_far
from graphpde.topology import Draft
from graphpde.topology.attributes import column


def read_matrix_market(
    file: Source, *, nodes: Any = None, loops: bool | None = None, bipartite: bool | None = None
) -> Draft:
    """Read an adjacency matrix from a Matrix Market file.

    `nodes` is a Matrix Market array of coordinates. By default, ``NAME_coord.mtx`` beside the file
    is used.
    """
    matrix = _matrix(file)
    if bipartite or (
        bipartite is None and re.search(r"^%.*kind: *bipartite", file.text[:5000], re.M)
    ):
        entries = sparse.coo_array(matrix)
        weights = Draft([], entries.row, entries.col, False, {"weight": column(entries.data)})
        return convert.bipartite(weights, entries.row, entries.col)
    if matrix.shape[0] != matrix.shape[1]:
        raise file.error(
            f"an adjacency matrix is square, and this has the shape {matrix.shape}; pass "
            "bipartite=True if its rows and columns are different vertices"
        )
    if "general" not in file.text[:200].lower().partition("\n")[0] and sparse.issparse(matrix):
        matrix = _listed_once(file, matrix)
    draft = _draft(file, matrix, loops)
    if nodes is None:
        nodes = file.positions_beside(r"\.mtx", "_coord.mtx")
    if nodes is None:
        return draft
    coordinates = _matrix(Source.open(nodes, file.encoding))
    if coordinates.shape[0] != matrix.shape[0] or coordinates.shape[1] > 3:
        raise file.error(
            f"its coordinates have the shape {coordinates.shape}; give a row of one to three for "
            f"each of its {matrix.shape[0]:,} vertices"
        )
    return replace(
        draft, positions=coordinates.toarray() if sparse.issparse(coordinates) else coordinates
    )


def _matrix(file: Source) -> Any:
    from scipy.io import mmread

    text = re.sub(r"\A\s*%+MatrixMarket", "%%MatrixMarket", file.text, flags=re.I)
    size = re.search(r"^[ \t]*(\d{1,30})[ \t]+(\d{1,30})(?:[ \t]+(\d{1,30}))?[ \t]*$", text, re.M)
    if not text.startswith("%%MatrixMarket") or not size:
        raise file.error("it lacks the two header lines of a Matrix Market file; see format=")
    if stray := re.compile(r"\n[ \t]*+[^%\n]").search(text, 0, size.start()):
        line = text.count("\n", 0, stray.end()) + 1
        raise file.error(
            "expected the numbers of rows, columns and entries, and nothing else", line
        )
    rows = int(size[1])
    columns = int(size[2])
    line = text.count("\n", 0, size.start()) + 1
    is_dense = size[3] is None or "array" in text.partition("\n")[0].lower()
    entries = rows * (columns - 1) // 2 if is_dense else int(size[3])
    if entries > len(text) / 2:
        raise file.error(
            f"it claims {entries:,} entries, and is too short for them: truncated?", line
        )
    file.check_vertex_count(max(rows, columns), 2 * entries, line)
    # SciPy takes no comments among the entries.
    banner, _, head = text[: size.end()].partition("\n")
    body = re.sub(
        r"(?<=[\d.])[dD](?=[+-]?\d)", "e", re.sub(r"%.*", "", text[size.end() :])
    )  # Fortran writes exponents with a D
    if "," in body:
        raise file.error("Matrix Market has no commas in its entries; write decimal points")
    if odd := re.search(
        r"[^\s\d.eE+-]|[\d.][+-]|\.\d*\.", re.sub("(?i)nan|inf(inity)?", "0", body)
    ):
        number = line + body.count("\n", 0, odd.start())  # SciPy would silently stop there
        raise file.error("this entry is not a number; correct it", number)
    banner = _corrected_banner(
        file, banner.lower().replace("%%matrixmarket", "%%MatrixMarket"), body
    )
    try:
        return mmread(io.BytesIO(f"{banner}\n{head}{body}\n".encode()), spmatrix=False)
    except (ValueError, OverflowError, RuntimeError) as error:
        is_cut = "Truncated" in str(error) or f"Line {text.count(chr(10)) + 1}:" in str(error)
        raise file.error(
            f"it is {'truncated' if is_cut else 'no valid Matrix Market file'}: {error!s:.200}"
        ) from None


def _listed_once(file: Source, matrix: Any) -> Any:
    """Remove the duplicate entries of a symmetric file that lists both triangles.

    SciPy mirrors each triangle, so every entry off the diagonal would count twice.
    """
    entries = np.column_stack([matrix.row, matrix.col, matrix.data.real])
    _, first, counts = np.unique(entries, axis=0, return_index=True, return_counts=True)
    is_off = matrix.row[first] != matrix.col[first]
    if not is_off.any() or (counts[is_off] != 2).any():
        return matrix
    file.notes.append(
        "it is symmetric, and yet lists each entry from both ends; those are one edge"
    )
    return sparse.coo_array(
        (matrix.data[first], (matrix.row[first], matrix.col[first])), matrix.shape
    )


def _corrected_banner(file: Source, banner: str, body: str) -> str:
    """Return the file's first line, corrected if the entries are not of the type it declares."""
    if "coordinate" not in banner:
        return banner
    if "pattern" in banner and len(body.lstrip().partition("\n")[0].split()) > 2:
        file.notes.append("its header says 'pattern', but the entries have values, which were read")
        banner = banner.replace("pattern", "real")
    if "integer" in banner and re.search("[.eE]", body):
        banner = banner.replace("integer", "real")
    if "complex" in banner:
        file.notes.append("the weights are complex")
    return banner


def read_matlab(file: Source, *, loops: bool | None = None) -> Draft:
    """Read an adjacency matrix from a MATLAB file: ``A``, or else the only square matrix.

    A variable called ``xy``, ``coord`` or ``pos`` gives the positions.
    """
    from scipy.io import loadmat

    check_matlab(file)
    try:
        data = io.BytesIO(file.binary)
        variables = loadmat(data, simplify_cells=True, spmatrix=False)
    except Exception as error:  # SciPy has many ways to say that it is damaged
        raise file.error(f"it is not a readable MATLAB file of version 4 to 7.2: {error}") from None
    if "mpc" in variables:
        raise file.error(f"it is {MATPOWER}")
    if isinstance(problem := variables.get("Problem"), dict):  # as SuiteSparse packs them
        variables = problem | problem.get("aux", {})
    shapes = {name: getattr(value, "shape", ()) for name, value in variables.items()}
    square = [name for name, shape in shapes.items() if len(shape) == 2 and len(set(shape)) == 1]
    if "A" not in square and len(square) != 1:
        raise file.error("it needs one square matrix, or one called A; see MetricGraph.from_scipy")
    matrix = variables["A" if "A" in square else square[0]]
    _check_entries(file, matrix)
    draft = _draft(file, matrix, loops)
    fitting = [(len(draft.labels), 2), (len(draft.labels), 3)]
    name = next(
        (name for name in ("xy", "xyz", "coord", "coords", "pos") if shapes.get(name) in fitting),
        None,
    )
    return replace(draft, positions=variables[name]) if name else draft


def _check_entries(file: Source, matrix: Any) -> None:
    """Refuse a MATLAB matrix that is damaged, or makes a graph out of proportion to its file."""
    if getattr(matrix, "format", None) == "csc":
        try:
            matrix.check_format()
        except ValueError as error:
            raise file.error(f"its sparse matrix is damaged ({error}); save it again") from None
    entries = matrix.nnz if sparse.issparse(matrix) else int(np.count_nonzero(matrix))
    file.check_vertex_count(matrix.shape[0], 2 * entries)
    if unpacks_too_far(file.packed_size, 8 * entries):
        raise file.error(
            f"its matrix has {entries:,} entries that are not 0, which is past the limit for a "
            "file of its size; if you trust it, save it without compression"
        )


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
