"""Tell the format of a file, and hand it to its reader."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from graphpde.errors import GraphError, check_choice, suggestion, warn
from graphpde.graphs import MetricGraph, graph_of
from graphpde.graphs.tables import with_length_column
from graphpde.io.epanet import read_epanet
from graphpde.io.geojson import read_geojson
from graphpde.io.gml import read_gml
from graphpde.io.gmsh import read_gmsh
from graphpde.io.graphml import read_graphml
from graphpde.io.matrices import read_matlab, read_matrix_market
from graphpde.io.pajek import read_pajek
from graphpde.io.saved import read_saved
from graphpde.io.source import FileError, Source
from graphpde.io.tables.columnar import read_swc, read_tntp
from graphpde.io.tables.edge_list import read_edge_list
from graphpde.spaces.data.types import Region
from graphpde.topology import Topology
from graphpde.topology.cleaning import MERGED


class Format(NamedTuple):
    """A reader, the ends of its files' names, and what their text starts with after comments."""

    read: Callable[..., Any]
    suffixes: tuple[str, ...] = ()
    opening: str | None = None


FORMATS = {
    "edgelist": Format(read_edge_list),
    "mtx": Format(read_matrix_market, (".mtx", ".mm")),
    "mat": Format(read_matlab, (".mat",)),
    "tntp": Format(read_tntp, (".tntp",), r"<(NUMBER OF|FIRST THRU|END OF METADATA)"),
    "graphml": Format(read_graphml, (".graphml", ".xml"), r"<(\?xml|!--|!DOCTYPE|graphml|html)"),
    "gml": Format(read_gml, (".gml",), r"((Creator|Version)\s.*\s+)*graph\s*\["),
    "pajek": Format(read_pajek, (".net", ".paj"), r"\*(vertices|network)\b"),
    "geojson": Format(read_geojson, (".geojson", ".json"), r'\{\s*"|\[\s*[\[{]'),
    "gmsh": Format(read_gmsh, (".msh",), r"\$MeshFormat"),
    "epanet": Format(read_epanet, (".inp",), r"\[(title|junctions|pipes|reservoirs|options)\]"),
    "swc": Format(read_swc, (".swc",), r"[01]\s+\d+(\s+[-+.\de]+){4}\s+-1[ \t]*\n"),
}


def read_graph(
    path_or_file: Any,
    format: str | None = None,
    *,
    length: Any = None,
    pos: Any = None,
    reciprocal: str | None = None,
    boundary: Region | None = None,
    encoding: str | None = None,
    **options: Any,
) -> MetricGraph:
    """Read a network or a mesh from a file, which may be compressed with gzip, bzip2 or xz.

    All that reading changed or assumed is in the graph's ``notes``.

    Parameters
    ----------
    path_or_file
        A path, or a file that is open for reading.
    format
        One of edgelist, mtx, mat, graphml, gml, pajek, geojson, epanet, swc, tntp and gmsh. By
        default it is told from the content and the name. Of a saved file, the graph is read.
    length, pos, reciprocal, boundary
        As in `MetricGraph.from_networkx`. The columns of a table are its attributes.
    encoding
        For text that is not Unicode or Windows-1252.
    **options
        Those of the format, which follow.
    source, target
        Edge lists: the columns with the two ends, by name or by number from 0.
    nodes
        Edge lists, Matrix Market and TNTP: a file with the coordinates of the vertices.
    delimiter, decimal, header, comments
        Edge lists, where the file leaves them open: the character between cells, ``"."`` or
        ``","``, whether there is a header, and the mark of a comment (``""`` for none).
    loops
        Matrices: as in `MetricGraph.from_scipy`.
    snap, crossings
        GeoJSON: as in `MetricGraph.from_lines`.

    Returns
    -------
    MetricGraph or MeshGraph

    Raises
    ------
    GraphError
        If the file is empty, truncated, ambiguous or past a limit. It names the file and the line.

    Examples
    --------
    >>> import io
    >>> G = read_graph(io.StringIO("From;To;Length\\nmill;pond;1,5\\npond;weir;2"))
    >>> G.edges, G.lengths
    ((('mill', 'pond'), ('pond', 'weir')), array([1.5, 2. ]))
    """
    options = {name: value for name, value in options.items() if value is not None}
    file = Source.open(path_or_file, encoding)
    if format is None and (file.content[:4] == b"PK\x03\x04" or file.suffix == ".gpde"):
        if options or any(x is not None for x in (length, pos, reciprocal, boundary, encoding)):
            raise file.error("a saved graph is read as it is; leave out the options")
        graph: MetricGraph = read_saved(file, graph_only=True)
        return graph
    format = format or _detect(file)
    check_choice("format", format, FORMATS, GraphError)
    if format == "geojson":  # where a line is cut, its length has to be shared out
        options["length"] = length
        length = None
    _check_options(file, format, options)
    if format == "gmsh" and any(x is not None for x in (length, pos, reciprocal, boundary)):
        raise file.error(
            "a mesh has its own lengths, positions and boundary; leave out the options"
        )
    try:
        if format == "gmsh":
            return graph_of(Topology.of_cells(read_gmsh(file)))
        draft = FORMATS[format].read(file, **options)
        if format == "edgelist" and length is None:
            draft = with_length_column(draft)
        draft = replace(draft, notes=(*file.notes, *draft.notes))
        network = draft.build(length, pos, reciprocal or "merge", boundary)
    except FileError:
        raise
    except GraphError as error:
        raise file.error(error) from None
    if format == "edgelist" and reciprocal is None:  # the file does not say that it is directed
        for note in (note for note in network.notes if note.startswith(MERGED)):
            warn(f"{file.name}: {note}; pass reciprocal='keep' to keep both, or 'merge' to confirm")
    return MetricGraph(network)


def _detect(file: Source) -> str:
    if file.content[:6] == b"MATLAB" or (file.suffix == ".mat" and b"\0" in file.content[:200]):
        return "mat"
    if file.content[:11] == b"$MeshFormat":
        return "gmsh"
    head = file.text[:200_000].lstrip()
    if re.match(r"%+MatrixMarket", head, re.I):
        return "mtx"
    if file.suffix in (".lgl", ".adjlist", ".gexf", ".dot") or re.search(
        r"^p [a-z]+ \d+ \d+$", head, re.M
    ):
        raise file.error("read_graph does not know its format; load it with networkx or igraph")
    head = re.sub(r"^[ \t]*[#%;~].*", "", head, flags=re.M).lstrip()
    for name, (_, _, opening) in FORMATS.items():
        if opening and re.match(opening, head, re.I):
            return name
    return next((name for name in FORMATS if file.suffix in FORMATS[name].suffixes), "edgelist")


def _check_options(file: Source, format: str, options: dict[str, Any]) -> None:
    takes = {
        name: list(inspect.signature(read).parameters)[1:] for name, (read, *_) in FORMATS.items()
    }
    known = {option for names in takes.values() for option in names}
    for option in options:
        if option not in known:
            raise TypeError(f"unexpected keyword {option!r}; {suggestion(option, sorted(known))}")
        if option not in takes[format]:
            raise file.error(f"{option}= does not apply to the format {format!r}; leave it out")
