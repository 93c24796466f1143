"""Detect the format of a file, and pass the file to the reader for that format."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from graphpde.graphs import MetricGraph, graph_of
from graphpde.io.foreign import refuse_foreign_bytes, refuse_foreign_text
from graphpde.io.formats import (
    epanet,
    gaslib,
    geojson,
    gexf,
    gis,
    gml,
    gmsh,
    graphml,
    matrices,
    pajek,
    swc,
    swmm,
    tntp,
)
from graphpde.io.saved import read_saved
from graphpde.io.source import FileError, Source
from graphpde.io.tables.adjacency import AS_MATRIX
from graphpde.io.tables.edge_list import read_edge_list, read_workbook
from graphpde.io.tables.workbook import is_workbook
from graphpde.spaces.data.types import Region
from graphpde.support.archive import MANIFEST
from graphpde.support.errors import GraphError, check_choice, suggestion, warn
from graphpde.topology import Topology
from graphpde.topology.cleaning import MERGED


class Format(NamedTuple):
    """A file format: its reader, its suffixes, and a pattern for its first text after comments."""

    read: Callable[..., Any]
    suffixes: tuple[str, ...] = ()
    opening: str | None = None


_XML = r"(?s)(?:(?><!--.*?-->|<(?!!--)[?!][^>]*>)\s*+)*+<(\w+:)?"
FORMATS = {
    "edgelist": Format(read_edge_list),
    "excel": Format(read_workbook, (".xlsx", ".xlsm")),
    "mtx": Format(matrices.read_matrix_market, (".mtx", ".mm")),
    "mat": Format(matrices.read_matlab, (".mat",)),
    "tntp": Format(tntp.read_tntp, (".tntp",), r"<(NUMBER OF|FIRST THRU|END OF METADATA)"),
    "gexf": Format(gexf.read_gexf, (".gexf",), rf"{_XML}gexf\b"),
    "gaslib": Format(gaslib.read_gaslib, (), rf"{_XML}network\b"),
    "graphml": Format(
        graphml.read_graphml, (".graphml", ".xml"), r"<(\?xml|!--|!DOCTYPE|graphml|html)"
    ),
    "gml": Format(gml.read_gml, (".gml",), r"(?s)((Creator|Version)\s(.*?\s)?)?graph\s*\["),
    "pajek": Format(pajek.read_pajek, (".net", ".paj"), r"\*(vertices|network|partition|vector)\b"),
    "geojson": Format(geojson.read_geojson, (".geojson", ".json"), r'\{\s*"|\[\s*[\[{]'),
    "node-link": Format(geojson.read_node_link),
    "shapefile": Format(gis.read_shapefile),
    "geopackage": Format(gis.read_geopackage),
    "gmsh": Format(gmsh.read_gmsh, (".msh",), r"\$MeshFormat"),
    "epanet": Format(
        epanet.read_epanet,
        (".inp",),
        r"\[(titl|junc|pipe|rese|tank|opti|patt|curv|time|conduit|outfall)[a-z]*\]",
    ),
    "swmm": Format(swmm.read_swmm),
    "swc": Format(swc.read_swc, (".swc",), r"[01]\s+\d+(\s+[-+.\de]+){4}\s+-1[ \t]*\n"),
}
_OF_LINES = ("geojson", "shapefile", "geopackage")
_OF_TABLES = ("edgelist", "excel")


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
    """Read a network or a mesh from a file.

    The format is detected automatically. The file may be compressed with gzip, bzip2, xz or zip.
    The graph's ``notes`` list everything that the reader changed or assumed.

    Parameters
    ----------
    path_or_file : str, path or file
        A path, or a file that is open for reading. From a file that graphpde saved, only the graph
        is read.
    format : str, optional
        One of edgelist, excel, mtx, mat, graphml, gexf, gml, node-link, pajek, geojson, shapefile,
        geopackage, epanet, swmm, gaslib, swc, tntp and gmsh. By default it is detected from the
        file's content and name.
    length, pos : optional
        The edge lengths and the vertex positions, as in `MetricGraph.from_networkx`. The columns of
        a table count as attributes.

    Returns
    -------
    MetricGraph or MeshGraph

    Raises
    ------
    GraphError
        If the file is empty, truncated or ambiguous, or exceeds a size limit. The message names the
        file and the line.

    Examples
    --------
    >>> import io
    >>> G = read_graph(io.StringIO("From;To;Length\\nmill;pond;1,5\\npond;weir;2"))
    >>> G.edges, G.lengths
    ((('mill', 'pond'), ('pond', 'weir')), array([1.5, 2. ]))

    Other Parameters
    ----------------
    reciprocal, boundary : optional
        As in `MetricGraph.from_networkx`.
    encoding : str, optional
        The encoding of a text file that is neither Unicode nor Windows-1252.
    **options
        The keywords below, each of which applies only to some formats.
    source, target : str or int, optional
        Edge lists: the columns with the two ends of each edge, by name or by number from 0.
    nodes : str, path or file, optional
        Edge lists, Matrix Market and TNTP: a file with the coordinates of the vertices.
    delimiter, decimal, header, comments : optional
        Edge lists, if the detection fails: the character between cells, the decimal mark (``"."``
        or ``","``), whether there is a header, and the character that starts a comment (``""`` for
        none).
    loops : bool, optional
        Matrices: whether entries on the diagonal are loops, as in `MetricGraph.from_scipy`.
    bipartite : bool, optional
        Edge lists and Matrix Market: whether sources and targets are separate sets of vertices,
        even where their ids are equal.
    sheet : str, optional
        Excel: the sheet with the edges. Excel files also take the options of edge lists.
    snap, crossings : optional
        GeoJSON, shapefiles and GeoPackages: as in `MetricGraph.from_lines`.
    layer : str, optional
        Shapefiles in a zip, and GeoPackages: the layer with the lines.
    """
    options = {name: value for name, value in options.items() if value is not None}
    file = Source.open(path_or_file, encoding)
    file = _only_member(file) if file.is_zip and file.suffix != ".gpde" else file
    if format is None and (
        file.suffix == ".gpde" or (file.is_zip and MANIFEST in file.archive.namelist())
    ):
        if options or any(x is not None for x in (length, pos, reciprocal, boundary, encoding)):
            raise file.error("a saved graph is read as it is; leave out the options")
        graph: MetricGraph = read_saved(file, graph_only=True)
        return graph
    format = format or _detect(file)
    check_choice("format", format, FORMATS, GraphError)
    if format in _OF_LINES:  # the reader divides a length among the pieces of a cut line
        options["length"] = length
        length = None
    _check_options(file, format, options)
    if format == "gmsh" and any(x is not None for x in (length, pos, reciprocal, boundary)):
        raise file.error(
            "a mesh has its own lengths, positions and boundary; leave out the options"
        )
    try:
        if format == "gmsh":
            return graph_of(Topology.of_cells(gmsh.read_gmsh(file)))
        draft = FORMATS[format].read(file, **options)
        draft = replace(draft, notes=(*file.notes, *draft.notes))
        network = draft.build(length, pos, reciprocal, boundary, repeats="merge")
    except FileError:
        raise
    except GraphError as error:
        raise file.error(error) from None
    is_list = format in _OF_TABLES and np.all(draft.directed) and AS_MATRIX not in file.notes
    if is_list and reciprocal is None:  # the file does not say that it is directed
        for note in (note for note in network.notes if note.startswith(MERGED)):
            warn(f"{file.name}: {note}; pass reciprocal='keep' to keep both, or 'merge' to confirm")
    return MetricGraph(network)


def _only_member(file: Source) -> Source:
    """Return the only file in a zip archive, or the archive itself if it has several."""
    names = [x for x in file.archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", x)]
    return file.member(names[0]) if len(names) == 1 and names != [MANIFEST] else file


def _detect(file: Source) -> str:
    refuse_foreign_bytes(file)
    if is_workbook(file):
        return "excel"
    if file.is_zip and not any(name.lower().endswith(".shp") for name in file.archive.namelist()):
        raise file.error(
            "this zip file has several files, and was not saved by graphpde; unpack it first"
        )
    if file.is_zip or file.content[:4] == gis.SHAPEFILE:
        return "shapefile"
    if file.content[:16] == gis.SQLITE:
        return "geopackage"
    if file.content[:6] == b"MATLAB" or (file.suffix == ".mat" and b"\0" in file.content[:200]):
        return "mat"
    if file.content[:11] == b"$MeshFormat":
        return "gmsh"
    head = file.text[:200_000].lstrip()
    if re.match(r"%+MatrixMarket", head, re.I):
        return "mtx"
    head = re.sub(r"^[ \t]*[#%;~].*", "", head, flags=re.M).lstrip()
    by_text = (name for name, (_, _, x) in FORMATS.items() if x and re.match(x, head, re.I))
    by_name = (name for name in FORMATS if file.suffix in FORMATS[name].suffixes)
    name = next(by_text, "")
    if not name or (name == "graphml" and "<graphml" not in head):
        refuse_foreign_text(file)
    name = name or next(by_name, "edgelist")
    if name == "epanet" and re.search(
        r"^[ \t]*(\[(CONDUIT|SUBCATCHMENT|OUTFALL)|FLOW_UNITS\s)", file.text, re.I | re.M
    ):
        return "swmm"
    return "node-link" if name == "geojson" and geojson.is_node_link(file) else name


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
